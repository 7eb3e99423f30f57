"""Factories of the models with one equation."""

from collections.abc import Mapping, Sequence
from typing import Any

from bayes_ldv._api.factory import Definition, factory
from bayes_ldv._data.sample import Screen
from bayes_ldv._families.latent.variable import Shape
from bayes_ldv._families.links import CLOGLOG, LOGIT, PROBIT
from bayes_ldv._families.single.binary import Binary
from bayes_ldv._families.single.censored import Tobit, Truncated
from bayes_ldv._families.single.continuous import Interval, Linear
from bayes_ldv._families.single.hurdle import Hurdle
from bayes_ldv._families.single.latent import Extras
from bayes_ldv._families.single.limits import Limits
from bayes_ldv._families.single.ordered import Ordered


@factory
def linear(
    formula: str,
    data: Any,
    *,
    scale: str | None = None,
    margin: str = "normal",
    group: str | None = None,
    mundlak: Sequence[str] | None = None,
    priors: Any = None,
    weights: str | None = None,
    survey: Mapping[str, Any] | None = None,
    missing: str = "drop",
) -> Definition:
    """Normal linear regression: the naive baseline, and the linear probability model.

    Its `mle` divides by n, not by n - k, and uses normal rather than t intervals.

    Parameters
    ----------
    formula
        Such as ``'y ~ x1 + x2'``.
    """
    screen = Screen(data, weights, missing, survey)
    return Linear(formula, screen, Extras(scale, group, mundlak, margin)), priors


@factory
def probit(
    formula: str,
    data: Any,
    *,
    trials: str | None = None,
    scale: str | None = None,
    group: str | None = None,
    mundlak: Sequence[str] | None = None,
    priors: Any = None,
    weights: str | None = None,
    survey: Mapping[str, Any] | None = None,
    missing: str = "drop",
) -> Definition:
    """Probit: P(event) = Phi(x'beta).

    Parameters
    ----------
    formula
        Such as ``'y ~ x1 + x2'``. Of the response's two values, the later (1, True, the later label) is the event.
    """
    screen = Screen(data, weights, missing, survey)
    return Binary(PROBIT, formula, screen, Extras(scale, group, mundlak), trials), priors


@factory
def logit(
    formula: str,
    data: Any,
    *,
    trials: str | None = None,
    scale: str | None = None,
    group: str | None = None,
    mundlak: Sequence[str] | None = None,
    priors: Any = None,
    weights: str | None = None,
    survey: Mapping[str, Any] | None = None,
    missing: str = "drop",
) -> Definition:
    """Logit: P(event) = 1 / (1 + exp(-x'beta)).

    Parameters
    ----------
    formula
        Such as ``'y ~ x1 + x2'``. Of the response's two values, the later (1, True, the later label) is the event.
    """
    screen = Screen(data, weights, missing, survey)
    return Binary(LOGIT, formula, screen, Extras(scale, group, mundlak), trials), priors


@factory
def cloglog(
    formula: str,
    data: Any,
    *,
    trials: str | None = None,
    scale: str | None = None,
    group: str | None = None,
    mundlak: Sequence[str] | None = None,
    priors: Any = None,
    weights: str | None = None,
    survey: Mapping[str, Any] | None = None,
    missing: str = "drop",
) -> Definition:
    """Complementary log-log: P(event) = 1 - exp(-exp(x'beta)).

    Parameters
    ----------
    formula
        Such as ``'y ~ x1 + x2'``. Of the response's two values, the later (1, True, the later label) is the event.
    """
    screen = Screen(data, weights, missing, survey)
    return Binary(CLOGLOG, formula, screen, Extras(scale, group, mundlak), trials), priors


@factory
def ordered_probit(
    formula: str,
    data: Any,
    *,
    order: Sequence[Any] | None = None,
    scale: str | None = None,
    group: str | None = None,
    mundlak: Sequence[str] | None = None,
    priors: Any = None,
    weights: str | None = None,
    survey: Mapping[str, Any] | None = None,
    missing: str = "drop",
) -> Definition:
    """Ordered probit: P(y <= j) = Phi(c_j - x'beta).

    Parameters
    ----------
    formula
        Such as ``'y ~ x1 + x2'``. There is no intercept: the cutpoints take its place.
    """
    screen = Screen(data, weights, missing, survey)
    return Ordered(PROBIT, formula, screen, Extras(scale, group, mundlak), order), priors


@factory
def ordered_logit(
    formula: str,
    data: Any,
    *,
    order: Sequence[Any] | None = None,
    scale: str | None = None,
    group: str | None = None,
    mundlak: Sequence[str] | None = None,
    priors: Any = None,
    weights: str | None = None,
    survey: Mapping[str, Any] | None = None,
    missing: str = "drop",
) -> Definition:
    """Ordered logit: P(y <= j) = 1 / (1 + exp(x'beta - c_j)).

    Parameters
    ----------
    formula
        Such as ``'y ~ x1 + x2'``. There is no intercept: the cutpoints take its place.
    """
    screen = Screen(data, weights, missing, survey)
    return Ordered(LOGIT, formula, screen, Extras(scale, group, mundlak), order), priors


@factory
def tobit(
    formula: str,
    data: Any,
    *,
    lower: float | str | None = 0,
    upper: float | str | None = None,
    scale: str | None = None,
    margin: str = "normal",
    group: str | None = None,
    mundlak: Sequence[str] | None = None,
    priors: Any = None,
    weights: str | None = None,
    survey: Mapping[str, Any] | None = None,
    missing: str = "drop",
) -> Definition:
    """Tobit: a normal outcome that is recorded as its limit wherever it lies beyond it.

    Parameters
    ----------
    formula
        Such as ``'y ~ x1 + x2'``.
    """
    screen = Screen(data, weights, missing, survey)
    return Tobit(formula, screen, Extras(scale, group, mundlak, margin), Limits(lower, upper)), priors


@factory
def truncated(
    formula: str,
    data: Any,
    *,
    lower: float | str | None = 0,
    upper: float | str | None = None,
    scale: str | None = None,
    margin: str = "normal",
    group: str | None = None,
    mundlak: Sequence[str] | None = None,
    priors: Any = None,
    weights: str | None = None,
    survey: Mapping[str, Any] | None = None,
    missing: str = "drop",
) -> Definition:
    """Truncated regression: a normal outcome, in a sample that lacks the rows beyond the limits.

    Parameters
    ----------
    formula
        Such as ``'y ~ x1 + x2'``.
    """
    screen = Screen(data, weights, missing, survey)
    return Truncated(formula, screen, Extras(scale, group, mundlak, margin), Limits(lower, upper)), priors


@factory
def interval(
    formula: str,
    data: Any,
    *,
    scale: str | None = None,
    margin: str = "normal",
    group: str | None = None,
    mundlak: Sequence[str] | None = None,
    priors: Any = None,
    weights: str | None = None,
    survey: Mapping[str, Any] | None = None,
    missing: str = "drop",
) -> Definition:
    """Interval regression: a normal outcome that is known only to lie between two ends.

    Parameters
    ----------
    formula
        Such as ``'low + high ~ x'``. An empty end is open, and equal ends are an exact value.
    """
    screen = Screen(data, weights, missing, survey)
    return Interval(formula, screen, Extras(scale, group, mundlak, margin)), priors


@factory
def hurdle(
    formula: str,
    data: Any,
    *,
    selection: str | None = None,
    amount: str = "truncated",
    scale: str | None = None,
    margin: str = "normal",
    priors: Any = None,
    weights: str | None = None,
    survey: Mapping[str, Any] | None = None,
    missing: str = "drop",
) -> Definition:
    """Cragg's hurdle, or two-part, model: a probit for a positive outcome, and an independent model of its amount.

    Parameters
    ----------
    formula
        The amount's formula, such as ``'hours ~ educ'``. The outcome is 0 or positive.
    selection
        The probit's regressors, such as ``'~ educ + children'``. By default, the amount's.
    amount
        ``'truncated'`` for a normal amount that is truncated at 0, or ``'lognormal'``.
    """
    screen = Screen(data, weights, missing, survey)
    return Hurdle(formula, screen, selection, amount, Shape.read(scale, margin)), priors
