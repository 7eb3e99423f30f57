"""Degrees of freedom, which a survey's design and multiple imputation make finite, and the t distribution on them."""

from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from bayes_ldv._families.estimate import Estimate
from bayes_ldv._numerics.compiler import Array


def reach(tails: Any, se: Array, df: Any) -> Array:
    """How far each end of a Wald interval lies from the estimate, along a new first axis."""
    tails = np.reshape(tails, (-1, *[1] * np.ndim(se)))
    return (ndtri(tails) if np.isinf(df).all() else stdtrit(df, tails)) * se


def two_sided(statistic: Any, df: Any) -> Any:
    """The p-value of a z, or of a t."""
    return 2 * (ndtr(-np.abs(statistic)) if np.isinf(df).all() else stdtr(df, -np.abs(statistic)))


def share_between(se: Array, between: Array) -> Array:
    """The share of a pooled variance that comes from the differences between imputations."""
    return np.divide(between, se, out=np.zeros(np.shape(se)), where=se > 0) ** 2


def observed_freedom(complete: float, share: Any) -> Any:
    """What is left of the complete data's degrees of freedom (Barnard and Rubin, 1999)."""
    return complete * (complete + 1) / (complete + 3) * (1 - share)


def freedom(estimate: Estimate, se: Array, between: Array) -> Any:
    """Those of quantities with these standard errors, of which `between` is the part along `estimate.between`."""
    if not estimate.imputations:
        return estimate.df
    share = share_between(se, between)
    with np.errstate(divide="ignore"):
        return 1 / (share**2 / (estimate.imputations - 1) + 1 / observed_freedom(estimate.df, share))
