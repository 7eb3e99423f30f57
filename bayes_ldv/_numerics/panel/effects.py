"""A group's effects, u = root @ v for a standard normal v, and where their parameters stand."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from bayes_ldv._numerics.compiler import Array, Indices, IntegerVector, Matrix, Record, Shaped, Vector, routine, scratch
from bayes_ldv._numerics.tiles import Index

type Cube = Annotated[Array, Shaped(None, None, None)]
NONE = -1


@dataclass(frozen=True)
class Effect:
    """One of a group's effects. It adds u times a loading to an index, or exp(mean + u) times it."""

    # The position of its standard deviation among the parameters.
    sd: int
    # From one of a segment's indices and the rows that it reads: the loading, or None if this effect leaves it alone.
    loading: Callable[[Index, Indices], Array | float | None]
    # The position of that mean, for a lognormal effect.
    log_mean: int | None = None


class Covariance(Record):
    # The effects' sds, then their correlations, then the lognormal ones' means.
    positions: IntegerVector
    # For each pair of effects, and for each effect's mean: its place in `positions`, or NONE.
    pairs: Annotated[Indices, Shaped(None, None, dtype=np.int64)]
    log_means: IntegerVector

    @classmethod
    def of(cls, effects: Sequence[Effect], correlations: Mapping[int, tuple[int, int]]) -> "Covariance":
        means = [effect.log_mean for effect in effects if effect.log_mean is not None]
        positions = [*(effect.sd for effect in effects), *correlations, *means]
        pairs = np.full((len(effects), len(effects)), NONE)
        for position, (first, second) in correlations.items():
            pairs[first, second] = pairs[second, first] = positions.index(position)
        log_means = [NONE if effect.log_mean is None else positions.index(effect.log_mean) for effect in effects]
        return cls(positions=np.array(positions), pairs=pairs, log_means=np.array(log_means))

    def root(self, parameters: Array) -> Array:
        d = len(self.pairs)
        self.factorise(parameters, root := np.empty((d, d + 1)), np.empty((len(self.positions), d, d + 1)))
        return root[:, :d]

    @routine
    def factorise(self, parameters: Vector, root: Matrix, slopes: Cube) -> None:
        """The lower Cholesky factor with the means as a last column, and its derivative in each of `positions`."""
        d, positions = len(self.pairs), self.positions
        factor, moved = scratch(d, d), scratch(d, d)
        for p in range(len(positions)):
            for e in range(d):
                sd = parameters[positions[e]]
                for f in range(e + 1):
                    pair = self.pairs[e, f]
                    rest = 1.0 if e == f else 0.0 if pair == NONE else parameters[positions[pair]]
                    change = 1.0 if pair == p else 0.0
                    for j in range(f):
                        rest -= factor[e, j] * factor[f, j]
                        change -= moved[e, j] * factor[f, j] + factor[e, j] * moved[f, j]
                    factor[e, f] = math.sqrt(rest) if e == f else rest / factor[f, f]
                    moved[e, f] = (0.5 * change if e == f else change - factor[e, f] * moved[f, f]) / factor[f, f]
                    root[e, f], slopes[p, e, f] = sd * factor[e, f], factor[e, f] if p == e else sd * moved[e, f]
                for f in range(e + 1, d):
                    root[e, f] = slopes[p, e, f] = 0.0
                mean = self.log_means[e]
                root[e, d] = 0.0 if mean == NONE else parameters[positions[mean]]
                slopes[p, e, d] = 1.0 if mean == p else 0.0
