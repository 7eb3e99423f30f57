"""Measures of fit for maximum likelihood."""

from weakref import WeakKeyDictionary

import numpy as np
from scipy.special import chdtrc

from bayes_ldv._analysis.chi_square import is_sandwich
from bayes_ldv._families.estimate import FIXED, UNIDENTIFIED
from bayes_ldv._families.single.continuous import Continuous
from bayes_ldv._inference.optimise import plain_fit
from bayes_ldv._inference.result import Result

_known: WeakKeyDictionary[Result, dict[str, float]] = WeakKeyDictionary()


def free_parameters(result: Result) -> int:
    counted = ~result.estimate.has(FIXED)
    counted[result.family.parameters.hidden] = False
    return int(counted.sum())


def fit_statistics(result: Result) -> dict[str, float]:
    """The criteria are totals, and their n is the sum of the weights. EViews prints them divided by n."""
    if result not in _known:
        applies = result.estimate.method == "mle" and result.estimate.converged and result.has_likelihood
        _known[result] = _compute(result) if applies else {}
    return _known[result]


def _compute(result: Result) -> dict[str, float]:
    family, loglik, k, n = result.family, result.estimate.loglik, free_parameters(result), result.family.total_weight
    penalties = {"aic": 2.0, "bic": np.log(n), "hq": 2 * np.log(np.log(n)) if n > 1 else np.nan}
    statistics = {"loglik": loglik, "parameters": k, "n": n} | {
        name: k * each - 2 * loglik for name, each in penalties.items()
    }
    restrictions = family.null_restrictions()
    if restrictions and not result.estimate.has(FIXED).any() and (null := plain_fit(family, restrictions)).converged:
        statistics["restricted_loglik"], lr = null.loglik, 2 * (loglik - null.loglik)
        if not (is_sandwich(result) or result.estimate.has(UNIDENTIFIED).any()):
            statistics |= {"lr": lr, "lr_df": len(restrictions), "lr_pvalue": chdtrc(len(restrictions), max(lr, 0))}
        # A density changes with the outcome's units, and this ratio would change with it.
        if not isinstance(family, Continuous) and null.loglik < 0:
            # Without the binomial coefficients, so that grouping the same trials does not change it.
            constant = family.likelihood.constant
            statistics["mcfadden_r2"] = 1 - (loglik - constant) / (null.loglik - constant)
    return statistics
