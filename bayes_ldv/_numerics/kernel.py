"""Row kernels: the log-likelihood of a tile of n <= TILE rows, and its derivatives.

A kernel is a class that declares its settings and its entries once, by name:

    class Normal(Kernel):
        has_sigma: bool = True                                # a setting: any field of a record, or another kernel

        mean = index()                                        # a linear index, which differs by row
        sigma = parameter(when="has_sigma", otherwise=1.0)    # the same in every row
        y = data()                                            # observed

        def loglik(self, n: int, row: Named, shared: Named, value: Row, slope: Named) -> None:
            e = scratch(TILE)
            for i in range(n):
                e[i] = (row.y[i] - row.mean[i]) / shared.sigma
                value[i] = -0.5 * e[i] * e[i] - log(shared.sigma) - LOG_SQRT_2PI
                slope.mean[i] = e[i] / shared.sigma
            if self.has_sigma:
                for i in range(n):
                    slope.sigma[i] = (e[i] * e[i] - 1.0) / shared.sigma

    Segment(Normal(), rows, mean=Index(equation, beta), sigma=position, y=outcome[rows])

`row` holds the indices and data, `shared` the parameters, and `slope` a row for each index and parameter. The body
fills `value` and every slope, leaves its inputs unchanged, and keeps no state, so that threads can share it.

An entry with `when=` is optional, and one with `count=` is a block of any length: `row.limits[k, i]`, `shared.cuts[k]`,
`slope.cuts[k, i]`. Either option is the name of a setting or property, or a function of the kernel. The rows of an
absent entry are empty.

A kernel calls another, which it holds as a setting, with blocks whose rows follow the inner one's declaration:

    self.inner.evaluate(n, index=limits, shared=correlations, value=log_p, by_index=by_limit, by_shared=by_pair)

Leave out the blocks that it has no use for, `data=` here. One row may stand for a block. A kernel that wraps any other
takes its counts from the inner one's `n_indices`, `n_shared` and `n_data`.

Loops vectorise if they are short, branch only by `a if c else b`, and call only `inlined` helpers, such as those of
`elementary`. Test a new kernel with BAYES_LDV_CHECK_BOUNDS=1.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import field, replace
from functools import cache
from typing import Annotated, Any

import numpy as np

from bayes_ldv._numerics.compiler import Array, IntegerVector, Matrix, Record, Shaped, Vector, inlined, routine, scratch
from bayes_ldv._numerics.native.entries import DATA, INDEX, SHARED, Entry, KernelRoutine

TILE = 256
type Row = Annotated[Array, Shaped(TILE)]
type Rows = Annotated[Array, Shaped(None, TILE)]
# A kernel's entries, as attributes.
type Named = Any
type _Rule = str | Callable[[Any], int] | None


def index(*, when: _Rule = None, count: _Rule = None) -> Any:
    return Entry(INDEX, when, count)


def parameter(*, when: _Rule = None, count: _Rule = None, otherwise: float = np.nan) -> Any:
    return Entry(SHARED, when, count, otherwise)


def data(*, when: _Rule = None, count: _Rule = None) -> Any:
    return Entry(DATA, when, count)


class Kernel(Record):
    n_indices: int = field(init=False)
    n_shared: int = field(init=False)
    n_data: int = field(init=False)
    # How many rows or numbers each entry has, under these settings.
    counts: IntegerVector = field(init=False)

    @routine
    def evaluate(
        self, n: int, index: Rows, shared: Vector, data: Rows, value: Row, by_index: Rows, by_shared: Rows
    ) -> None:
        """How every kernel is called. A subclass's `loglik` gets these blocks cut into its entries."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if hasattr(cls, "loglik"):
            cls.evaluate = KernelRoutine(cls, cls.loglik, Kernel.evaluate.signature, TILE)  # type: ignore[method-assign]

    @classmethod
    @cache
    def entries(cls) -> dict[str, Entry]:
        declared = {name: value for base in reversed(cls.__mro__) for name, value in vars(base).items()}
        return {name: value for name, value in declared.items() if isinstance(value, Entry)}

    def __post_init__(self) -> None:
        counts, totals = [], dict.fromkeys([INDEX, SHARED, DATA], 0)
        for entry in self.entries().values():
            counts.append(entry.size(self))
            totals[entry.role] += counts[-1]
        vars(self).update(
            n_indices=totals[INDEX], n_shared=totals[SHARED], n_data=totals[DATA], counts=np.array(counts, np.int64)
        )

    def roughened(self, accuracy: float) -> "Kernel":
        """A quicker version that aims at this relative error, for a sampler to check. This one, if there is none."""
        inner = {name: own for name, own in vars(self).items() if isinstance(own, Kernel)}
        rough: dict[str, Any] = {name: own.roughened(accuracy) for name, own in inner.items()}
        return self if rough == inner else replace(self, **rough)

    def arrange(
        self, given: dict[str, Any], fault: Callable[[str, Any], str | None]
    ) -> tuple[list[Any], list[Any], list[Any]]:
        """Indices, shared parameters and data in the kernel's order, from values by name. None is an absent one.

        `fault(role, value)` says what a value should have been, if it will not do.
        """
        entries, kernel = self.entries(), type(self).__name__
        if unknown := [name for name in given if name not in entries]:
            raise TypeError(f"{kernel} has no entry {unknown[0]!r}. It has {', '.join(entries)}.")
        blocks: dict[str, list[Any]] = {INDEX: [], SHARED: [], DATA: []}
        for (name, entry), count in zip(entries.items(), self.counts.tolist(), strict=True):
            value = given.get(name)
            if entry.count and not isinstance(value, Iterable | None):
                raise TypeError(f"{kernel} takes a sequence for {name!r}.")
            values = [] if value is None else list(value) if entry.count else [value]
            if len(values) != count:
                raise TypeError(f"{kernel} with these settings takes {count} of {name!r}, not {len(values)}.")
            if wanted := next(filter(None, (fault(entry.role, one) for one in values)), None):
                raise TypeError(f"{kernel} takes {wanted} for {name!r}.")
            blocks[entry.role] += values
        return blocks[INDEX], blocks[SHARED], blocks[DATA]

    def __call__(self, index: Array, shared: Sequence[float] | Array = (), data: Array | None = None) -> Array:
        """The value, and then the slopes, at any number of rows. Rows run along the last axis of every array."""
        index, shared = np.ascontiguousarray(index, dtype=float), np.ascontiguousarray(shared, dtype=float)
        n = index.shape[-1]
        data = np.empty((0, n)) if data is None else np.ascontiguousarray(data, dtype=float)
        found, wanted = (
            (index.shape, shared.shape, data.shape),
            ((self.n_indices, n), (self.n_shared,), (self.n_data, n)),
        )
        if found != wanted:
            raise TypeError(f"{type(self).__name__} takes arrays of shapes {wanted}, not {found}.")
        out = np.empty((1 + self.n_indices + self.n_shared, n))
        _apply(self, index, shared, data, out)
        return out


@inlined
def _copy(n: int, source: Array, source_start: int, target: Array, target_start: int) -> None:
    for k in range(len(source)):
        here, there = source[k, source_start:], target[k, target_start:]
        for i in range(n):
            there[i] = here[i]


@inlined
def copy_rows(n: int, source: Array, target: Array) -> None:
    """The first n entries of each of the source's rows, to the target's first rows."""
    _copy(n, source, 0, target, 0)


@routine
def _apply(kernel: Kernel, index: Matrix, shared: Vector, data: Matrix, out: Matrix) -> None:
    tile_index, tile_data, tile_out = scratch(len(index), TILE), scratch(len(data), TILE), scratch(len(out), TILE)
    value, by_index, by_shared = tile_out[0], tile_out[1 : 1 + len(index)], tile_out[1 + len(index) :]
    for start in range(0, out.shape[1], TILE):
        n = min(TILE, out.shape[1] - start)
        _copy(n, index, start, tile_index, 0)
        _copy(n, data, start, tile_data, 0)
        kernel.evaluate(n, tile_index, shared, tile_data, value, by_index, by_shared)
        _copy(n, tile_out, 0, out, start)
