"""What a random-effects panel says about its groups."""

from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_ldv._analysis.chi_square import TestResult, why_not_likelihood_based
from bayes_ldv._analysis.coefficients import tails
from bayes_ldv._analysis.uncertainty import Uncertainty, spread_along, thinned
from bayes_ldv._errors import SpecificationError
from bayes_ldv._families.estimate import BOUNDARY, FIXED
from bayes_ldv._families.links import LOGIT
from bayes_ldv._families.single.latent import LatentFamily
from bayes_ldv._inference.optimise import plain_fit
from bayes_ldv._inference.result import Result
from bayes_ldv._numerics.compiler import Array
from bayes_ldv._numerics.panel import PanelLikelihood

# Each draw costs a pass of quadrature, and this many leave a Monte Carlo error far below a group's own uncertainty.
_MOST_DRAWS = 500
_pooling: WeakKeyDictionary[Result, TestResult | str] = WeakKeyDictionary()


def is_panel(result: Result) -> bool:
    return "sigma_u" in result.family.parameters.blocks and isinstance(result.family, LatentFamily)


def _panel(result: Result, what: str) -> LatentFamily:
    if not is_panel(result):
        raise SpecificationError(f"{what} is for random-effects panels. Pass group= when you build the model.")
    assert isinstance(result.family, LatentFamily)
    return result.family


def icc_values(result: Result, summarise: Uncertainty) -> Array:
    family = _panel(result, "icc()")
    values = summarise(lambda theta: np.array([family.intraclass_correlation(theta)]), LOGIT)[0]
    if result.estimate.status[family.sigma_u] == BOUNDARY:
        return np.array([0.0, np.nan, np.nan, np.nan])
    return values if values[1] > 0 else values * [1, np.nan, np.nan, np.nan]


def icc(result: Result, level: float) -> pd.Series:
    with Uncertainty(result, level) as summarise:
        table = summarise.table(icc_values(result, summarise), pd.Index(["icc"]), "intraclass correlation")
    return table.iloc[0].rename(f"intraclass correlation, with a {100 * level:g}% interval")


def group_effects(result: Result, level: float) -> pd.DataFrame:
    """The variance is that given the parameters, plus that of the mean as the parameters vary."""
    result.refuse_pooled("group_effects()")
    family, likelihood, estimate = _panel(result, "group_effects()"), result.likelihood, result.estimate
    assert isinstance(likelihood, PanelLikelihood)

    def moments(theta: Array) -> Array:
        return np.array(likelihood.effects(family.parameters.for_kernels(theta)))

    with Uncertainty(result, level) as summarise:
        if (thetas := thinned(result, _MOST_DRAWS).thetas) is None:
            mean, sd = moments(result.theta)
            variance = sd**2 + spread_along(lambda theta: moments(theta)[0], result.theta, estimate.root) ** 2
            if not estimate.converged or estimate.status[family.sigma_u] == BOUNDARY:
                variance = np.full(len(mean), np.nan)
        else:
            sums = np.zeros((2, family.n_units))
            for own, sd in map(moments, summarise.each(thetas)):
                sums += own, own**2 + sd**2
            mean, square = sums / len(thetas)
            variance = square - mean**2
    se = np.sqrt(variance)
    values = np.column_stack([mean, se, *(mean + ndtri(tail) * se for tail in tails(level))])
    return summarise.table(values, family.unit_ids, "group effect")


def pooling_or_reason(result: Result) -> TestResult | str:
    """The test of sigma_u = 0, or why there is none."""
    if result not in _pooling:
        _pooling[result] = why_not_likelihood_based(result, "The pooling test") or _pool(result)
    return _pooling[result]


def _pool(result: Result) -> TestResult | str:
    family, estimate, statistic = _panel(result, "pooling_test()"), result.estimate, 0.0
    if estimate.status[family.sigma_u] == FIXED:
        return "The pooling test needs sigma_u to be estimated, and fix= holds it. Fit again without that."
    if estimate.status[family.sigma_u] != BOUNDARY:
        held = {estimate.labels[k]: float(estimate.values[k]) for k in np.flatnonzero(estimate.has(FIXED))}
        if not (pooled := plain_fit(family, held | {"sigma_u": 0.0})).converged:
            return "The pooled model did not converge, so there is nothing to compare with. Simplify the model."
        statistic = max(2 * float(estimate.loglik - pooled.loglik), 0.0)
    return TestResult("Likelihood ratio test", "sigma_u = 0: the groups have no effects", statistic, 1, boundary=True)


def pooling_test(result: Result) -> TestResult:
    _panel(result, "pooling_test()")
    if isinstance(test := pooling_or_reason(result), str):
        raise SpecificationError(test)
    return test
