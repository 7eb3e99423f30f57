"""The figure of a prediction, or of an effect, along one variable."""

from typing import TYPE_CHECKING, Any

import numpy as np

from bayes_ldv._analysis.effects.averages import effects, margins
from bayes_ldv._analysis.effects.evaluation_rows import is_attribute, levels_of, read_at, require_regressor
from bayes_ldv._analysis.effects.predictions import Quantity
from bayes_ldv._analysis.uncertainty import thinned
from bayes_ldv._data.frames import as_numbers
from bayes_ldv._data.given_columns import column_name
from bayes_ldv._errors import SpecificationError
from bayes_ldv._families.choice.conditional import Conditional
from bayes_ldv._inference.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Each point costs a pass over the rows for every draw, and a band needs no more draws than this.
_POINTS, _DRAWS = 15, 1000


def curve_figure(
    result: Result, quantity: Quantity, variable: Any, values: Any, at: Any, *, slope: bool, **options: Any
) -> "Figure":
    from bayes_ldv._reporting.plots.estimates import plot_curves

    family = result.family
    variable = column_name(variable, family.sample.frame.copy(deep=False), "variable=", family.sample.kept)
    name, alternative = variable if isinstance(variable, tuple) and len(variable) == 2 else (variable, None)
    if name in family.quantities and name not in family.variables:
        raise SpecificationError(
            f"The first argument of plot_effects() is the regressor to plot along. Name one, and add what={name!r}."
        )
    require_regressor(family, name, "plot_effects()")
    column, levels = as_numbers(family.sample.frame[name]), levels_of(family, name)
    if isinstance(family, Conditional):
        if alternative is None and is_attribute(family, name):
            raise SpecificationError(
                f"{name!r} differs between alternatives. Say whose to move, as in {(name, family.sets.labels[0])!r}."
            )
        if str(alternative) in family.sets.labels:
            column = column[family.sets.alternative == family.sets.labels.index(str(alternative))]
    if slope and levels is not None:
        raise SpecificationError(f"{name!r} has levels, so it has no slope. Leave out slope=, or use effects().")
    if values is None:
        values = levels or np.unique(column.dropna()).tolist()
        if levels is None and len(values) > _POINTS:
            low, high = np.nanquantile(column, [0.01, 0.99])
            values = np.unique(np.linspace(low, high, _POINTS)).tolist()
    if np.ndim(values) != 1 or len(set(values)) < 2:
        raise SpecificationError(f"A curve needs two or more values of {name!r}. Give them with values=.")
    means, given = read_at(at)
    if variable in given:
        raise SpecificationError(f"at= sets {name!r}, which the curve runs along. Give its values with values=.")
    grid = {variable: list(values) if levels else sorted(values)}
    at, result = [*["means"] * means, grid | given], thinned(result, _DRAWS)
    if slope:
        table = effects(result, quantity, name, at, **options).droplevel("variable")
        if "changed" in table.index.names:
            table = table.xs("all" if alternative is None else str(alternative), level="changed")
    else:
        table = margins(result, quantity, at, **options)
    label = name if alternative is None else f"{name}[{alternative}]"
    title = table.attrs["quantity"] + " (NOT CONVERGED)" * (not result.estimate.converged)
    joined = levels is None and len(values) > 2
    return plot_curves(table, label, title, options["level"], joined=joined, zero=slope, remark=result.remark)
