"""Which dependences stand for selection, and what the slopes would be without them."""

import numpy as np
import pandas as pd

from bayes_ldv._data.regressors import INTERCEPT
from bayes_ldv._errors import DataError, SpecificationError
from bayes_ldv._families.base import Family
from bayes_ldv._families.estimate import FIXED
from bayes_ldv._families.groups.family import between_groups
from bayes_ldv._families.recursive.family import JointFamily
from bayes_ldv._inference.optimise import explore
from bayes_ldv._inference.priors.joint import FLAT, Prior
from bayes_ldv._inference.result import Result
from bayes_ldv._numerics.compiler import Array

# The least Bayes factor that counts as evidence.
MODERATE_FACTOR = 3.0


def selection_positions(family: Family) -> list[int]:
    """The dependences that stand for selection on an outcome, or for endogeneity. Failing those, all of them."""
    labels, dependence = family.parameters.labels, family.dependence
    found = [k for k in family.searched() if k in dependence and "_selection[" not in labels[k]]
    return [*found, *_through_groups(family, found)] or list(dependence)


def _through_groups(family: Family, positions: list[int]) -> list[int]:
    """The correlations between the group effects of the equations whose errors these join."""
    if not (isinstance(family, JointFamily) and (effects := family.effects)):
        return []
    numbers = [effects.number_of(outcome.variable) for outcome in family.equations.outcomes]
    joined = [{numbers[j] for j in family.parameters.joined[k]} for k in positions]
    return [k for k in between_groups(family) if {effects.owners[j] for j in effects.pairs[k]} in joined]


def slope_labels(family: Family) -> list[str]:
    """Of every equation's mean, the outcomes' first."""
    blocks = [name for name, terms in family.terms.items() if terms.names and not name.startswith("delta")]
    labels = [label for name in blocks for label in family.parameters.blocks[name].labels]
    return [label for label in labels if not label.endswith(f"[{INTERCEPT}]")]


def _without_selection(result: Result) -> Array:
    """The maximum under the fit's own priors and fixed values, with independent errors."""
    family, size = result.family, len(result.theta)
    held = np.where(result.estimate.has(FIXED)[:size], result.theta, np.nan)
    for k in selection_positions(family):
        held[k] = family.dependence[k].independence if np.isnan(held[k]) else held[k]
    has_prior = result.estimate.method in ("map", "posterior")
    landscape = explore(family, result.prior if has_prior else Prior(family.parameters, FLAT), fixed=held, search=False)
    peak = landscape.peaks[0]
    return landscape.target.space.theta(peak.z) if peak.converged else np.full(size, np.nan)


def slopes_without_selection(result: Result) -> pd.DataFrame | None:
    """The outcomes' slopes with their standard errors, and their values `without` selection."""
    if result.extension:  # a refit would lack what the user added in PyMC
        return None
    labels, estimate = slope_labels(result.family), result.estimate
    labels = [label for label in labels if label.startswith("beta")] or labels
    try:
        without = np.mean([_without_selection(part) for part in result.parts or [result]], axis=0)
    except (DataError, SpecificationError):
        return None
    table = pd.DataFrame({"estimate": estimate.reported, "se": estimate.se}, index=estimate.labels)
    table = table.assign(without=pd.Series(without, result.family.parameters.labels)).loc[labels].dropna()
    return table if len(table) else None
