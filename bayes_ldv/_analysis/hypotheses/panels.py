"""What a random-effects panel says about its groups."""

from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_ldv._analysis.chi_square import TestResult, why_not_likelihood_based
from bayes_ldv._analysis.coefficients import tails
from bayes_ldv._analysis.uncertainty import Uncertainty, spread_along, thinned
from bayes_ldv._errors import SpecificationError, listing
from bayes_ldv._families.choice.tastes import Tastes
from bayes_ldv._families.estimate import BOUNDARY, FIXED
from bayes_ldv._families.groups.effects import GroupEffects
from bayes_ldv._families.groups.family import Groupable
from bayes_ldv._families.links import LOGIT
from bayes_ldv._inference.extension import for_kernels
from bayes_ldv._inference.optimise import searching_fit
from bayes_ldv._inference.result import Result
from bayes_ldv._numerics.compiler import Array
from bayes_ldv._numerics.panel.likelihood import PanelLikelihood

# Each draw costs a pass of quadrature, and this many leave a Monte Carlo error far below a group's own uncertainty.
_MOST_DRAWS = 500
_pooling: WeakKeyDictionary[Result, TestResult | str] = WeakKeyDictionary()


def is_panel(result: Result) -> bool:
    return isinstance(result.family, Groupable) and result.family.effects is not None


def _effects(result: Result, what: str) -> GroupEffects:
    if not (isinstance(result.family, Groupable) and result.family.effects):
        raise SpecificationError(f"{what} is for random-effects panels. Pass group= when you build the model.")
    return result.family.effects


def icc_values(result: Result, summarise: Uncertainty) -> dict[str, Array]:
    """By the name of each equation."""
    effects, at_edge = _effects(result, "icc()"), result.estimate.has(BOUNDARY)
    if not effects.parts:
        return {}
    values = summarise(effects.intraclass_correlations, LOGIT)
    for number, own in enumerate(values):
        if at_edge[effects.sds_of(number)].all():
            own[:] = 0.0, np.nan, np.nan, np.nan
        elif not own[1] > 0:
            own[1:] = np.nan
    return {part.name: own for part, own in zip(effects.parts, values, strict=True)}


def icc(result: Result, level: float) -> pd.Series | pd.DataFrame:
    if not _effects(result, "icc()").parts:
        raise SpecificationError(f"{result.family.title} has no one latent variable to share out. See sigma_u instead.")
    with Uncertainty(result, level) as summarise:
        values = icc_values(result, summarise)
        index = pd.Index(list(values), name="equation")
        table = summarise.table(np.array(list(values.values())), index, "intraclass correlation")
    return (
        table if len(table) > 1 else table.iloc[0].rename(f"intraclass correlation, with a {100 * level:g}% interval")
    )


def group_effects(result: Result, level: float) -> pd.DataFrame:
    """The variance is that given the parameters, plus that of the mean as the parameters vary."""
    result.refuse_pooled("group_effects()")
    effects, family = _effects(result, "group_effects()"), result.family
    likelihood, estimate = result.likelihood, result.estimate
    assert isinstance(likelihood, PanelLikelihood)

    def moments(theta: Array) -> Array:
        found = likelihood.effects(for_kernels(family, theta)).swapaxes(1, 2)
        if isinstance(effects, Tastes):
            found[0] += effects.centres(theta)
        return found.reshape(2, -1)

    with Uncertainty(result, level) as summarise:
        if (thetas := thinned(result.whole, _MOST_DRAWS).thetas) is None:
            mean, sd = moments(result.theta)
            variance = sd**2 + spread_along(lambda theta: moments(theta)[0], result.theta, estimate.root) ** 2
            variance[np.tile(estimate.has(BOUNDARY)[effects.sds] | (not estimate.converged), family.n_units)] = np.nan
        else:
            sums = np.zeros((2, family.n_units * len(effects)))
            for own, sd in map(moments, summarise.each(thetas)):
                sums += own, own**2 + sd**2
            mean, square = sums / len(thetas)
            variance = square - mean**2
    se = np.sqrt(variance)
    values = np.column_stack([mean, se, *(mean + ndtri(tail) * se for tail in tails(level))])
    index = effects.groups.ids
    if len(effects) > 1 or not effects.is_plain:
        index = pd.MultiIndex.from_product([index, pd.Index(effects.names, name="effect")])
    return summarise.table(values, index, "own coefficient" if isinstance(effects, Tastes) else "group effect")


def pooling_or_reason(result: Result) -> TestResult | str:
    """The test of sigma_u = 0, or why there is none."""
    if result not in _pooling:
        _pooling[result] = why_not_likelihood_based(result, "The pooling test") or _pool(result)
    return _pooling[result]


def _pool(result: Result) -> TestResult | str:
    """With several effects the mixture of chi-squares is an upper bound on the p-value (Kodde and Palm, 1986)."""
    effects, estimate, statistic = _effects(result, "pooling_test()"), result.estimate, 0.0
    labels, fixed, tested = estimate.labels, estimate.has(FIXED), [*effects.sds, *effects.pairs]
    if held := [labels[k] for k in effects.sds if fixed[k] and (estimate.values[k] or fixed[effects.sds].all())]:
        return f"The pooling test needs {listing(held)} to be estimated, and fix= holds it. Fit again without that."
    if not estimate.has(BOUNDARY, FIXED)[effects.sds].all():
        values = {labels[k]: float(estimate.values[k]) for k in np.flatnonzero(fixed)}
        if not (pooled := searching_fit(result.family, values | {labels[k]: 0.0 for k in tested})).converged:
            return "The pooled model did not converge, so there is nothing to compare with. Simplify the model."
        statistic = max(2 * float(estimate.loglik - pooled.loglik), 0.0)
    void = [k for k, pair in effects.pairs.items() if fixed[effects.sds[list(pair)]].any()]
    df = sum(not fixed[k] and k not in void for k in tested)
    name = "Likelihood ratio test" + " (conservative)" * (df > 1)
    meaning = "everyone has the same coefficients" if isinstance(effects, Tastes) else "the groups have no effects"
    null = " = ".join(labels[k] for k in effects.sds) + f" = 0: {meaning}"
    return TestResult(name, null, statistic, df, boundary=True)


def pooling_test(result: Result) -> TestResult:
    _effects(result, "pooling_test()")
    if isinstance(test := pooling_or_reason(result), str):
        raise SpecificationError(test)
    return test
