"""The calling convention of a row kernel.

A kernel is a `procedure` of `(n, index, shared, data, options, out)` that works on one tile of n <= TILE rows:

    index    floats (indices, TILE)               the linear indices of each row
    shared   floats (shared,)                     parameters that are the same in every row, such as sigma
    data     floats (columns, TILE)               observed values, such as outcomes and limits
    options  integers                             the kernel's own settings
    out      floats (1 + indices + shared, TILE)  the log-likelihood, then its derivative in each input

It leaves its inputs unchanged, and keeps no state, so that threads can share it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayes_ldv._numerics.compiler import (
    Array,
    Indices,
    Routine,
    address_of,
    at,
    call_procedure,
    floats,
    keep,
    procedure,
)

TILE = 256


@dataclass(frozen=True, eq=False)
class Kernel:
    """A kernel with its settings. An array among them is passed as its address, and a kernel as two addresses:
    its routine's and its options'."""

    routine: Routine
    settings: tuple["int | Array | Kernel", ...] = ()

    def __reduce__(self) -> tuple[Any, ...]:
        # Addresses mean nothing in another process.
        return Kernel, (self.routine, self.settings)

    @cached_property
    def options(self) -> Indices:
        words: list[int] = []
        for setting in self.settings:
            words += setting.addresses if isinstance(setting, Kernel) else [address_of(setting)]
        return np.array([*words, 0], dtype=np.int64)

    @property
    def addresses(self) -> list[int]:
        return [self.routine.address, address_of(self.options)]

    def __call__(self, index: Array, shared: Sequence[float] | Array = (), data: Array | None = None) -> Array:
        """Apply the kernel to any number of rows, which run along the last axis of `index`, `data` and the result."""
        index = np.ascontiguousarray(index, dtype=float)
        shared = np.ascontiguousarray(shared, dtype=float)
        n_indices, n = index.shape
        inputs = index if data is None else np.ascontiguousarray(np.vstack([index, data]))
        out = np.empty((1 + n_indices + len(shared), n))
        _apply(*self.addresses, n, n_indices, len(inputs), len(out), inputs, shared, out)
        return out


@procedure
def _apply(
    kernel: int,
    options: int,
    n: int,
    n_indices: int,
    n_inputs: int,
    n_outputs: int,
    inputs_at: int,
    shared_at: int,
    out_at: int,
) -> int:
    inputs, out = floats(inputs_at, (n_inputs, n)), floats(out_at, (n_outputs, n))
    work = np.empty((n_inputs + n_outputs, TILE))
    for start in range(0, n, TILE):
        size = min(TILE, n - start)
        for k in range(n_inputs):
            source, target = inputs[k, start:], work[k]
            for i in range(size):
                target[i] = source[i]
        call_procedure(kernel, (size, at(work), shared_at, at(work[n_indices]), options, at(work[n_inputs])))
        for k in range(n_outputs):
            source, target = work[n_inputs + k], out[k, start:]
            for i in range(size):
                target[i] = source[i]
    keep(work)
    return 0
