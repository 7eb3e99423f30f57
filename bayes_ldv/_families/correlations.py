"""A correlation matrix whose entries are parameters, and the walk through it that keeps it positive definite."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayes_ldv._numerics.compiler import Array, Indices


@dataclass(eq=False)
class CorrelationMatrix:
    """The correlations between variables that are numbered from 0.

    pairs  for each correlation's position among the parameters, its two variables, the later one first
    order  the variables that are all correlated with one another (a full matrix has no others), in the order in which
           the Cholesky factor takes them. Put first those that are always seen: then a correlation that no row informs
           can stay at a partial correlation of 0 and restrict no other.

    Any further variable is a regime's outcome. It is correlated with those in `order`, and with no other outcome.
    """

    pairs: dict[int, tuple[int, int]] = field(default_factory=dict)
    order: list[int] = field(default_factory=list)

    @property
    def positions(self) -> list[int]:
        return list(self.pairs)

    def places(self) -> Indices:
        """Each entry's position among the parameters, or -1 on the diagonal, in the shape of `matrices`."""
        m = len(self.order)
        n_regimes = 1 + max(later for later, _ in self.pairs.values()) - m
        side = m + (n_regimes > 0)
        places = np.full((max(n_regimes, 1), side, side), -1)
        for position, (later, earlier) in self.pairs.items():
            which, row = (slice(None), later) if later < m else (later - m, m)
            places[which, row, earlier] = places[which, earlier, row] = position
        return places

    def matrices(self, theta: Array) -> Array:
        """One matrix for each regime, with its outcome last; or a stack of just one, if there is no regime."""
        return np.append(theta, 1.0)[self.places()]

    def smallest_eigenvalue(self, theta: Array) -> float:
        return float(np.linalg.eigvalsh(self.matrices(theta)).min())

    def cholesky_cells(self, order: Sequence[int] | None = None) -> dict[int, tuple[int, int]]:
        """Each correlation's row and column in the Cholesky factor, row by row."""
        rank = {variable: place for place, variable in enumerate(order or self.order)}
        ranks = {position: [rank.get(each, each) for each in pair] for position, pair in self.pairs.items()}
        cells = {position: (max(both), min(both)) for position, both in ranks.items()}
        return dict(sorted(cells.items(), key=lambda entry: entry[1]))

    def walk(self, choose: Callable[[int, Any, Any], Any], only: Collection[int] | None = None) -> None:
        """Ask `choose(position, centre, squared_reach)` for each correlation in turn, as a number, array or tensor.

        Given the earlier ones, the matrix stays positive definite within centre +- reach, and at the centre the partial
        correlation is 0. With `only`, rows of the factor that those correlations do not rest on are left out.
        """
        cells = self.cholesky_cells()
        rows = {cells[position][0] for position in (cells if only is None else only)} | set(range(len(self.order)))
        # The matrix is L D L', where D holds each variable's variance given the ones before it.
        factor: dict[tuple[int, int], Any] = {}
        variance: dict[int, Any] = dict.fromkeys(rows, 1.0)
        for position, (row, column) in cells.items():
            if row in rows:
                centre = sum(factor[row, j] * factor[column, j] * variance[j] for j in range(column))
                covariance = choose(position, centre, variance[row] * variance[column]) - centre
                factor[row, column] = covariance / variance[column]
                variance[row] = variance[row] - covariance * factor[row, column]
