"""Factories of the models of a choice among unordered alternatives."""

from collections.abc import Mapping, Sequence
from typing import Any

from bayes_ldv._api.factory import Definition, factory
from bayes_ldv._data.sample import Screen
from bayes_ldv._families.choice.conditional import Conditional
from bayes_ldv._families.choice.mixed import MixedLogit
from bayes_ldv._families.choice.multinomial import Multinomial
from bayes_ldv._families.choice.nested import Nested


@factory
def multinomial_logit(
    formula: str,
    data: Any,
    *,
    base: Any = None,
    priors: Any = None,
    weights: str | None = None,
    survey: Mapping[str, Any] | None = None,
    missing: str = "drop",
) -> Definition:
    """Multinomial logit, with one row for each person and coefficients ``beta[alternative, term]``.

    Parameters
    ----------
    formula
        Such as ``'y ~ x1 + x2'``.
    """
    screen = Screen(data, weights, missing, survey)
    return Multinomial(formula, screen, base), priors


@factory
def conditional_logit(
    formula: str,
    data: Any,
    *,
    case: str,
    alternative: str,
    individual: str = "~ 1",
    base: Any = None,
    priors: Any = None,
    weights: str | None = None,
    survey: Mapping[str, Any] | None = None,
    missing: str = "drop",
) -> Definition:
    """Conditional logit, on long data: one row for each alternative of each case. See `wide_to_long`.

    Parameters
    ----------
    formula
        Such as ``'chosen ~ cost + time'``: the response marks the chosen row, and the terms vary among alternatives.
    """
    screen = Screen(data, weights, missing, survey)
    return Conditional(formula, screen, case, alternative, individual, base), priors


@factory
def nested_logit(
    formula: str,
    data: Any,
    *,
    case: str,
    alternative: str,
    nests: Mapping[str, Sequence[Any]],
    individual: str = "~ 1",
    base: Any = None,
    scaled: bool = True,
    priors: Any = None,
    weights: str | None = None,
    survey: Mapping[str, Any] | None = None,
    missing: str = "drop",
) -> Definition:
    """Nested logit, on long data, with a parameter ``tau[nest]`` for each nest.

    Parameters
    ----------
    formula
        Such as ``'chosen ~ cost + time'``: the response marks the chosen row, and the terms vary among alternatives.
    nests
        Each nest's name and its alternatives.
    scaled
        True divides utilities by tau, as utility maximisation implies. False is the non-normalised form.
    """
    screen = Screen(data, weights, missing, survey)
    return Nested(
        formula,
        screen,
        case=case,
        alternative=alternative,
        nests=nests,
        individual=individual,
        base=base,
        scaled=scaled,
    ), priors


@factory
def mixed_logit(
    formula: str,
    data: Any,
    *,
    case: str,
    alternative: str,
    random: Mapping[str, str],
    individual: str = "~ 1",
    base: Any = None,
    group: str | None = None,
    correlated: bool = False,
    priors: Any = None,
    weights: str | None = None,
    survey: Mapping[str, Any] | None = None,
    missing: str = "drop",
) -> Definition:
    """Mixed logit, on long data: a conditional logit whose coefficients differ between people.

    Parameters
    ----------
    formula
        Such as ``'chosen ~ I(-cost) + time'``, as in `conditional_logit`.
    random
        The terms with random coefficients, such as ``{'I(-cost)': 'lognormal', 'time': 'normal'}``. Each has the mean
        ``beta[term]`` and the sd ``sigma_u[term]``, which for a lognormal are those of its log.
    group
        A column of ids of people who choose several times, and keep their coefficients. By default, each case.
    correlated
        Whether the random coefficients are correlated, by ``rho_u[a|b]``.
    """
    screen = Screen(data, weights, missing, survey)
    return MixedLogit(
        formula,
        screen,
        case=case,
        alternative=alternative,
        individual=individual,
        base=base,
        group=group,
        random=random,
        correlated=correlated,
    ), priors
