"""What each estimate is tested against, and where such a test would only repeat the prior."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayes_ldv._analysis.freedom import two_sided
from bayes_ldv._families.parameters import Parameters
from bayes_ldv._inference.result import Result
from bayes_ldv._numerics.compiler import Array, Mask

# The weakest customary star. A prior that gives one side of the null less than half of this earns it without data.
_STAR = 0.1
_PRIOR_DRAWS = 4000


def null_values(labels: Sequence[str]) -> Array:
    """The value of no effect: 1 for a nest's tau and a margin's tail, and otherwise 0."""
    return np.array([float(label == "tail" or label.startswith(("tau[", "tail_"))) for label in labels])


def is_untested(parameters: Parameters) -> Mask:
    """A sigma, nu and a one-signed copula's theta have no null inside their range, and nor has a coefficient's log."""
    untested = (parameters.kinds == "positive") | ~np.isnan(parameters.simpler)
    untested[parameters.logs] = True
    return untested


def with_tests(table: pd.DataFrame, draws: Array | None, nulls: Array | float = 0.0) -> pd.DataFrame:
    """Add each row's z and p-value against its null, or from draws its median and its chance of being above the null.

    A null of NaN stands for no test.
    """
    if draws is None:
        z = ((table["estimate"] - nulls) / table["se"]).where(table["se"] > 0)
        return table.assign(z=z, pvalue=two_sided(z, table.get("df", np.inf)))
    above = np.where(np.isnan(nulls), np.nan, (draws > nulls).mean(axis=0))
    return table.assign(median=np.median(draws, axis=0), p_positive=above).where(table["estimate"].notna(), axis=0)


def decided_by_prior(result: Result) -> list[str]:
    """The parameters that the user's prior alone puts on one side of their null."""
    prior, parameters = result.prior, result.family.parameters
    if result.estimate.method not in ("map", "posterior"):
        return []
    nulls, above = null_values(parameters.labels), np.full(len(parameters), 0.5)
    for distribution, positions, governs in prior.own:
        own = positions[governs]
        lower, upper = prior.lower[own], prior.upper[own]
        if ((lower >= nulls[own]) | (upper <= nulls[own])).all():
            above[own] = lower >= nulls[own]
        elif prior.is_normal[own].all() and np.isinf([lower, upper]).all():
            above[own] = ndtr((prior.mean[own] - nulls[own]) / prior.sd[own])
        else:
            draws = distribution.draw(np.random.default_rng(0), _PRIOR_DRAWS)[:, governs]
            inside = (draws >= lower) & (draws <= upper)
            above[own] = (inside & (draws > nulls[own])).sum(axis=0) / np.maximum(inside.sum(axis=0), 1)
    decided = (2 * np.minimum(above, 1 - above) < _STAR) & ~is_untested(parameters)
    return [label for label, found in zip(parameters.labels, decided, strict=True) if found]


def posterior_tails(result: Result) -> Array:
    """Twice the posterior's mass on the far side of each null: what a star stands for. NaN where there is no test."""
    assert result.thetas is not None
    labels = result.estimate.labels
    above = (result.thetas > null_values(labels)).mean(axis=0)
    tested = result.estimate.has_se & ~is_untested(result.family.parameters)
    return np.where(tested & ~np.isin(labels, decided_by_prior(result)), 2 * np.minimum(above, 1 - above), np.nan)


def null_remarks(results: Sequence[Result]) -> list[str]:
    """What a reader of these fits' tests would not assume."""
    remarks = []
    against_one = [label for result in results for label in result.estimate.labels if null_values([label])[0]]
    if any(label.startswith("tau") for label in against_one):
        remarks.append("A tau is tested against 1, where its nest makes no difference.")
    if any(label.startswith("tail") for label in against_one):
        remarks.append("A tail is tested against 1, which is the normal's. Below 1 the tails are heavier.")
    if logs := dict.fromkeys(result.estimate.labels[k] for result in results for k in result.family.parameters.logs):
        remarks.append(f"Not tested, as the log of a coefficient that is positive by assumption: {', '.join(logs)}.")
    if decided := dict.fromkeys(label for result in results for label in decided_by_prior(result)):
        remarks.append(f"Not tested under a prior that alone would pass the test: {', '.join(decided)}.")
    return remarks
