"""The one number, `of=`, that `sensitivity` and `robustness` follow from fit to fit."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from bayes_ldv._analysis.coefficients import coefficient_table
from bayes_ldv._analysis.effects.evaluation_rows import regressors_of
from bayes_ldv._analysis.selection.constrained_fits import one_parameter
from bayes_ldv._analysis.uncertainty import COLUMNS
from bayes_ldv._api.fit import Fit
from bayes_ldv._api.specification import Specification
from bayes_ldv._errors import SpecificationError, listing, suggestion
from bayes_ldv._families.recursive.questions import OPTIONS
from bayes_ldv._inference.result import Result
from bayes_ldv._numerics.compiler import Array

_EFFECT_OPTIONS = ("what", "at", "by", "rows", "elasticity", "discrete", "split", "pattern", "regime", *OPTIONS)


@dataclass(frozen=True)
class Measure:
    name: str
    # Gives the COLUMNS.
    read: Callable[[Result], Array]
    # Where it stands, if it is a parameter.
    position: int | None = None


def measure_of(
    specification: Specification, first: Result, of: Any, level: float, effect: Mapping[str, Any], caller: str
) -> Measure:
    """A parameter by its label, or a regressor's effect. `first` is any fit of the model."""
    family = first.family
    labels, variables = family.parameters.labels, regressors_of(family)
    if unknown := [name for name in effect if name not in _EFFECT_OPTIONS]:
        raise SpecificationError(f"{caller} has no option {unknown[0]}=. {suggestion(unknown[0], _EFFECT_OPTIONS)}")
    if isinstance(of, str) and of in variables and (effect or of not in labels):

        def effects(result: Result) -> pd.DataFrame:
            return Fit(None, specification, result).effects(variables=of, level=level, progress=False, **effect)

        if len(table := effects(first)) > 1:
            raise SpecificationError(
                f"The effect of {of!r} has {len(table)} rows here, and {caller} follows one number. Narrow it "
                f"with regime=, pattern=, one value in at=, or discrete={{{of!r}: (from, to)}}."
            )
        return Measure(f"{of}: {table.attrs['quantity']}", lambda result: effects(result)[COLUMNS].to_numpy()[0])
    if not isinstance(of, str) or ("[" not in of and of not in family.parameters.blocks):
        raise SpecificationError(
            f"of={of!r} is neither a parameter's label nor a regressor. {suggestion(of, [*variables, *labels])}"
        )
    if effect:
        raise SpecificationError(
            f"{listing(f'{name}=' for name in effect)} is for an effect, but {of!r} is a parameter. Name a column."
        )
    label = labels[position := one_parameter(family, of, "of=")]
    return Measure(
        label, lambda result: coefficient_table(result, level).reindex([label])[COLUMNS].to_numpy()[0], position
    )
