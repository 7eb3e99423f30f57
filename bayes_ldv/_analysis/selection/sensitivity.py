"""An estimate as a correlation is held along a grid, and the values at which its conclusion turns."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from bayes_ldv._analysis.progress import Bar
from bayes_ldv._analysis.selection.constrained_fits import ConstrainedFits, one_parameter
from bayes_ldv._analysis.selection.correlations import require_correlations
from bayes_ldv._analysis.selection.profile import critical_value
from bayes_ldv._analysis.uncertainty import COLUMNS
from bayes_ldv._errors import BoundaryWarning, ConvergenceWarning, DataError, SpecificationError, listing
from bayes_ldv._families.base import Family
from bayes_ldv._families.dependence import Dependence
from bayes_ldv._families.estimate import BOUNDARY, Estimate, Note
from bayes_ldv._families.parameters import Parameters
from bayes_ldv._numerics.compiler import Array

# Gives the COLUMNS of the quantity of interest, for a fit.
type Measure = Callable[[Estimate], Array]


@dataclass(frozen=True)
class Path:
    label: str
    of: str
    level: float
    # The ML estimate of the correlation.
    centre: float
    # By value: the COLUMNS, loglik and lr.
    table: pd.DataFrame
    sign_changes: list[float]
    significance_changes: list[float]
    # The stretches of the grid that an LR test does not reject, where that test holds.
    plausible: list[tuple[float, float]] | None
    notes: list[Note]


def one_correlation(family: Family, label: str) -> int:
    positions, position = require_correlations(family), one_parameter(family, label, "sensitivity()")
    if position not in positions:
        raise SpecificationError(
            f"sensitivity() holds a correlation, and {label!r} is not one. Choose from "
            f"{listing(family.parameters.labels[k] for k in positions)}, and name the estimate to follow with of=."
        )
    return position


def default_grid(dependence: Dependence, estimate: float) -> list[float]:
    """It goes further on the side of an estimate that is near an end."""
    centre = dependence.as_correlation(estimate)
    further = np.sign(centre) * np.array([0.97, 0.98, 0.99, 0.995, 0.999]) if abs(centre) > 0.9 else []
    values = dependence.from_correlation(np.array([*np.arange(-19, 20) / 20, *further]))
    return sorted({float(f"{value:.3g}") for value in values})


def read_grid(grid: Any, parameters: Parameters, position: int) -> list[float]:
    try:
        values = np.unique(np.asarray(grid, dtype=float))
    except (TypeError, ValueError):
        values = np.empty(0)
    (lower, upper), end = parameters.bounds[:, position], parameters.simpler[position]
    if len(values) < 2 or not (((values > lower) & (values < upper)) | (values == end)).all():
        raise SpecificationError(
            f"grid={grid!r} is not valid. Give two or more values {'strictly ' * bool(np.isnan(end))}between {lower:g} "
            f"and {upper:g}."
        )
    return values.tolist()


def sensitivity(
    refit: ConstrainedFits, of: str, measure: Measure, grid: list[float], level: float, bar: Bar, *, has_lr: bool
) -> Path:
    centre = float(refit.best.values[refit.position])
    # Set out from the highest maximum in both directions. The others start the branches that they lie on.
    for side in ([value for value in grid if value >= centre], [value for value in grid[::-1] if value < centre]):
        start = refit.best.values
        for value in bar.each(side, 0.6 * len(side) / len(grid)):
            start = start if (fit := refit.fit(value, start)) is None else fit.values
    for theta, _ in refit.peaks[1:]:
        refit.fit(min(grid, key=lambda value: abs(value - theta[refit.position])), theta)
    refit.join_branches()

    @cache
    def figures(fit: Estimate) -> Array:
        return np.array([*measure(fit), fit.loglik, refit.deviance(fit)]) if fit.converged else np.full(6, np.nan)

    reached = [value for value in grid if value in refit.fits]
    if len(reached) < 2:
        raise DataError(f"The likelihood is zero with {refit.label} held along this grid. Give values nearer to 0.")
    rows = [figures(refit.fits[value]) for value in bar.each(reached, 0.3)]
    table = pd.DataFrame(rows, reached, [*COLUMNS, "loglik", "lr"], dtype=float).reindex(grid).rename_axis(refit.label)
    if not has_lr:
        table["lr"] = np.nan
    signs, lowers, uppers = (refit.crossings(_entry(figures, k), reached) for k in (0, 2, 3))
    # Where an effect vanishes together with its standard error, both ends cross 0 and nothing else turns.
    turns = [value for value in lowers if not np.isclose(value, uppers, rtol=0, atol=1e-5).any()]
    turns += [value for value in uppers if not np.isclose(value, lowers, rtol=0, atol=1e-5).any()]
    notes = []
    if len(failed := table.index[table["loglik"].isna()]):
        text = f"ML failed with {refit.label} held at {listing(failed)}, so those rows are empty. Narrow grid=."
        notes.append(Note(ConvergenceWarning, text))
    if pressed := [value for value in reached if refit.fits[value].has(BOUNDARY).any()]:
        text = (
            f"With {refit.label} held at {listing(pressed)}, another parameter is on its boundary, so the standard "
            "errors in those rows are too small. Narrow grid=."
        )
        notes.append(Note(BoundaryWarning, text))
    if refit.family.design is not None:
        table["loglik"] = np.nan
    plausible = _plausible(refit, reached, critical_value(level)) if has_lr else None
    return Path(refit.label, of, level, centre, table, signs, sorted(turns), plausible, notes)


def _plausible(refit: ConstrainedFits, grid: list[float], critical: float) -> list[tuple[float, float]]:
    # A narrow peak can fall between two values of the grid.
    for theta, _ in refit.peaks:
        if grid[0] < theta[refit.position] < grid[-1]:
            refit.fit(float(theta[refit.position]), theta)
    return refit.not_rejected(critical, (grid[0], grid[-1]))


def _entry(figures: Measure, column: int) -> Callable[[Estimate], float]:
    return lambda fit: float(figures(fit)[column])
