"""Another sample would have other regressors. Under a survey design, that is part of an average's uncertainty.

Everything here is in the columns of `Design.deviations`, where it adds to what the estimates contribute (Graubard and
Korn, 1999).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from bayes_ldv._analysis.effects.evaluation_rows import EvaluationRows
from bayes_ldv._analysis.effects.tangents import Side
from bayes_ldv._analysis.uncertainty import Function
from bayes_ldv._numerics.compiler import Array, Indices, Mask

# In standard errors of a regressor's mean.
_STEP = 0.05


def _of_totals(population: EvaluationRows, cell: Indices, n_cells: int, values: Array) -> Array:
    """The deviations of each cell's weighted total."""
    family = population.family
    assert family.design is not None
    units = population.rows if family.units is None else family.units[population.rows]
    return family.design.deviations(csr_array((values, (units, cell)), (family.n_units, n_cells)))


@dataclass(frozen=True, eq=False)
class Average:
    """The mean of `by_row` in each cell, by output, as a function of the parameters. See `EvaluationRows.averager`."""

    population: EvaluationRows
    by_row: Function
    usable: Mask
    shares: bool = False
    # `by_row` as a sum of predictions, each with the rows that it reads, if it is one.
    sides: Sequence[Side] = ()

    @cached_property
    def averager(self) -> Function:
        return self.population.averager(self.usable, shares=self.shares)

    def __call__(self, theta: Array) -> Array:
        return self.averager(self.by_row(theta))

    def deviations(self, theta: Array) -> Array:
        """By cell, output and the design's column, with the parameters held as they are."""
        population, n_cells = self.population, len(self.population.cells)
        values = np.where(self.usable[:, None], self.by_row(theta), 0.0)
        base, counts, per_base = population.denominators(self.usable, shares=self.shares)
        sizes = np.bincount(base, counts * population.weights, n_cells // per_base).repeat(per_base)
        of_sizes = _of_totals(population, base, n_cells // per_base, counts).repeat(per_base, axis=0)
        of_sums = np.stack([_of_totals(population, population.cell, n_cells, own) for own in values.T], axis=1)
        return (of_sums - self.averager(values)[..., None] * of_sizes[:, None]) / sizes[:, None, None]


def through_means(population: EvaluationRows, average_on: Callable[[EvaluationRows], Array]) -> Array | float:
    """What the regressors' means add under at='means', in the shape of `Average.deviations`."""
    if population.observed is None:
        return 0.0
    observed = replace(population, frame=population.frame.assign(**population.observed))
    total, n_groups = np.zeros(()), len(population.group_keys)
    for name in population.observed:
        values, means, now = observed.numbers(name), observed.mean(name), population.numbers(name)
        cell, counts, per_group = observed.mean_cells(name)
        sizes = np.bincount(cell, counts * population.weights, n_groups * per_group)
        sums = _of_totals(population, cell, len(sizes), counts * np.nan_to_num(values - means))
        deviations = np.nan_to_num(sums / sizes[:, None]).reshape(n_groups, per_group, -1)
        for place in range(per_group):
            # A value that at= has set is no longer a mean.
            moves = (cell % per_group == place) & (now == means)
            if not (step := _STEP * np.linalg.norm(deviations[:, place], axis=1).max()) or not moves.any():
                continue
            up, down = (
                average_on(replace(population, frame=population.with_value(name, now + sign * step * moves)))
                for sign in (1, -1)
            )
            by_cell = deviations[:, place].repeat(len(up) // n_groups, axis=0)
            total = total + (up - down)[..., None] / (2 * step) * by_cell[:, None]
    return total
