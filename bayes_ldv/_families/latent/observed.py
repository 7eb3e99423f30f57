"""What each row shows of some latent variables, and the one likelihood that follows from that.

In a row, each variable is absent, seen exactly, or known to lie in a tail or an interval. Rows that agree in this share
a kernel: each variable is standardised and mapped to its score, and then the errors' joint kernel is called.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from bayes_ldv._families.latent.variable import LatentVariable
from bayes_ldv._numerics.compiler import Array, Indices, Mask
from bayes_ldv._numerics.kernel import Kernel
from bayes_ldv._numerics.kernels.latent import ABOVE, BELOW, BETWEEN, EXACT, Latent
from bayes_ldv._numerics.tiles import Index, Segment

ABSENT = -1
# Kernels keep no state, so the models of a bootstrap or a study can all use the same few.
_shared_latent = lru_cache(maxsize=64)(Latent)

# From what is seen of the variables that are present, and their numbers: the errors' kernel and its shared parameters.
type ErrorKernel = Callable[[tuple[int, ...], list[int]], tuple[Kernel, list[int]]]


@dataclass(frozen=True, eq=False)
class Observed:
    variable: LatentVariable
    # By row: ABSENT; or the level, if the variable has cutpoints; or else what is seen, such as EXACT.
    state: Indices
    low: Array | None = None
    high: Array | None = None

    @classmethod
    def within(cls, variable: LatentVariable, low: Array, high: Array) -> "Observed":
        """Equal ends are an exact value, and an infinite one is open. NaN, or two open ends, is absent."""
        open_low, open_high = low == -np.inf, high == np.inf
        cases = [low == high, np.isnan(low) | np.isnan(high) | (open_low & open_high), open_low, open_high]
        return cls(variable, np.select(cases, [EXACT, ABSENT, BELOW, ABOVE], BETWEEN), low, high)

    @classmethod
    def sign(cls, variable: LatentVariable, is_positive: Array) -> "Observed":
        """1, 0, or NaN for absent."""
        zeros = np.zeros(len(is_positive))
        return cls(variable, np.where(is_positive == 1, ABOVE, np.where(is_positive == 0, BELOW, ABSENT)), zeros, zeros)

    @classmethod
    def level(cls, variable: LatentVariable, levels: Array) -> "Observed":
        """The number of cutpoints below the variable, or NaN for absent."""
        return cls(variable, np.nan_to_num(levels, nan=ABSENT).astype(np.int64))

    @property
    def is_exact(self) -> Mask:
        return (self.state == EXACT) & (self.low is not None)

    @property
    def is_two_sided(self) -> Mask:
        if self.low is None:
            return (self.state > 0) & (self.state < len(self.variable.cutpoints))
        return self.state == BETWEEN

    def in_rows(self, rows: Indices) -> tuple[int, dict[str, Any]]:
        """What is seen in these rows, which share one state, and the entries of `Latent` that say where."""
        state, cutpoints = int(self.state[rows[0]]), self.variable.cutpoints
        if self.low is None or self.high is None:
            seen = BELOW if state == 0 else ABOVE if state == len(cutpoints) else BETWEEN
            return seen, {"cuts": cutpoints[max(state - 1, 0) : state + 1]}
        if state == BETWEEN:
            return state, {"point": (self.low[rows] + self.high[rows]) / 2, "width": self.high[rows] - self.low[rows]}
        return state, {"point": (self.high if state == BELOW else self.low)[rows]}


def segments_of(observed: Sequence[Observed], errors: ErrorKernel, multiplier: Array | None = None) -> list[Segment]:
    """`multiplier` is by row, as the states are. A row in which every variable is absent adds nothing."""
    key = observed[0].state - ABSENT
    for other in observed[1:]:
        key = pd.factorize(key * (other.state.max() - ABSENT + 1) + other.state - ABSENT, sort=True)[0]
    segments = []
    for own in np.flatnonzero(np.bincount(key)):
        rows = np.flatnonzero(key == own)
        if present := [k for k, each in enumerate(observed) if each.state[rows[0]] != ABSENT]:
            kernel, entries = _nested(observed, present, rows, errors)
            segments.append(
                Segment(kernel, rows, multiplier=None if multiplier is None else multiplier[rows], **entries)
            )
    return segments


def _nested(
    observed: Sequence[Observed], present: list[int], rows: Indices, errors: ErrorKernel
) -> tuple[Kernel, dict[str, Any]]:
    """Wrap the errors' kernel in a `Latent` for each variable, from the last to the first."""
    sights = [observed[k].in_rows(rows) for k in present]
    kernel, shared = errors(tuple(seen for seen, _ in sights), present)
    indices: list[Index] = []
    data: list[Array] = []
    for k, (seen, limits) in zip(present[::-1], sights[::-1], strict=True):
        variable, scale = observed[k].variable, observed[k].variable.scale
        kernel = _shared_latent(
            error=variable.margin.around(kernel, seen),
            seen=seen,
            has_scale=scale is not None,
            has_sigma=variable.sigma is not None,
            n_cuts=len(limits.get("cuts", ())),
        )
        mean, log_scale = Index(variable.equation, variable.beta), Index(scale, variable.delta) if scale else None
        shared = [*variable.margin.positions, *shared]
        entries = limits | {"mean": mean, "log_scale": log_scale, "sigma": variable.sigma}
        entries |= {"other_indices": indices, "other_shared": shared, "other_data": data}
        # To the next kernel out, all of these are another's entries.
        indices = [mean, *([log_scale] if log_scale else []), *indices]
        shared = [*([] if variable.sigma is None else [variable.sigma]), *limits.get("cuts", ()), *shared]
        data = [*(limits[name] for name in ("point", "width") if name in limits), *data]
    return kernel, entries
