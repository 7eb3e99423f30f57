"""Factories of the selection models."""

from collections.abc import Mapping, Sequence
from typing import Any

from bayes_ldv._api.factory import Definition, factory
from bayes_ldv._data.sample import Screen
from bayes_ldv._families.latent.variable import Shape
from bayes_ldv._families.selection import build
from bayes_ldv._families.selection.tobit3 import Tobit3


@factory
def heckman(
    formula: str,
    data: Any,
    *,
    selection: str,
    outcome: str = "continuous",
    scale: str | None = None,
    margin: str = "normal",
    errors: str = "normal",
    copula: str = "normal",
    group: str | None = None,
    mundlak: Sequence[str] | None = None,
    priors: Any = None,
    weights: str | None = None,
    survey: Mapping[str, Any] | None = None,
    missing: str = "drop",
) -> Definition:
    """Heckman's selection model: the outcome is seen only where the rule holds, and ``rho`` joins their errors.

    Parameters
    ----------
    formula
        The outcome's formula. The outcome and its own regressors may be empty in unselected rows.
    selection
        The rule's formula, such as ``'works ~ age + children'``.
    outcome
        ``'continuous'``, or ``'binary'`` for a probit with sample selection.
    group
        A column of ids. Each group gets an effect in each equation, with sds ``sigma_u`` and ``sigma_u_selection``.
        Their correlation, ``rho_u``, is selection on the group; ``rho`` is then selection on the occasion.
    """
    screen = Screen(data, weights, missing, survey)
    return build.heckman(
        formula, screen, selection, outcome, Shape.read(scale, margin, errors, copula), (group, mundlak)
    ), priors


@factory
def tobit3(
    formula: str,
    data: Any,
    *,
    selection: str,
    scale: str | None = None,
    margin: str = "normal",
    priors: Any = None,
    weights: str | None = None,
    survey: Mapping[str, Any] | None = None,
    missing: str = "drop",
) -> Definition:
    """Type 3 tobit: the outcome is seen only where a second outcome, censored at 0, is positive.

    Parameters
    ----------
    formula
        The outcome's formula, such as ``'wage ~ educ'``.
    selection
        The censored variable's formula, such as ``'hours ~ age + children'``.
    """
    screen = Screen(data, weights, missing, survey)
    return Tobit3(formula, screen, selection, Shape.read(scale, margin)), priors


@factory
def switching(
    formula: str | Mapping[Any, str],
    data: Any,
    *,
    selection: str,
    scale: str | None = None,
    margin: str = "normal",
    errors: str = "normal",
    copula: str = "normal",
    group: str | None = None,
    mundlak: Sequence[str] | None = None,
    priors: Any = None,
    weights: str | None = None,
    survey: Mapping[str, Any] | None = None,
    missing: str = "drop",
) -> Definition:
    """Endogenous switching regression (Roy's model, type 5 tobit): one outcome equation on each side of a rule.

    Parameters
    ----------
    formula
        One formula for both regimes, or ``{0: formula, 1: formula}``.
    selection
        The rule's formula, such as ``'works ~ age + children'``.
    """
    screen = Screen(data, weights, missing, survey)
    return build.switching(
        formula, screen, selection, Shape.read(scale, margin, errors, copula), (group, mundlak)
    ), priors


@factory
def multivariate_probit(
    formula: Sequence[str],
    data: Any,
    *,
    accuracy: float | None = None,
    group: str | None = None,
    mundlak: Sequence[str] | None = None,
    priors: Any = None,
    weights: str | None = None,
    survey: Mapping[str, Any] | None = None,
    missing: str = "drop",
) -> Definition:
    """Two to eight probits with correlated errors.

    Parameters
    ----------
    formula
        A list with one formula for each response.
    """
    screen = Screen(data, weights, missing, survey)
    return build.multivariate_probit(formula, screen, accuracy, (group, mundlak)), priors


@factory
def multi_selection(
    formula: str | Mapping[Any, str],
    data: Any,
    *,
    selection: Sequence[str],
    regimes: Mapping[str, Sequence[Sequence[int | None]]] | None = None,
    accuracy: float | None = None,
    scale: str | None = None,
    margin: str = "normal",
    errors: str = "normal",
    copula: str = "normal",
    group: str | None = None,
    mundlak: Sequence[str] | None = None,
    priors: Any = None,
    weights: str | None = None,
    survey: Mapping[str, Any] | None = None,
    missing: str = "drop",
) -> Definition:
    """Kossova and Potanin's selection system: up to eight binary rules, and any number of outcome regimes.

    Parameters
    ----------
    formula
        One formula for all regimes, or one for each regime by name.
    selection
        A list with each rule's formula. An empty cell is a rule that was never reached, and is integrated out.
    regimes
        Each regime's name and its patterns, such as ``{'a': [[1, 1]], 'b': [[1, 0], [0, None]]}``, where None
        stands for either value or none. By default there is one regime, where every rule is 1.
    """
    screen = Screen(data, weights, missing, survey)
    return build.multi_selection(
        formula, screen, selection, regimes, accuracy, Shape.read(scale, margin, errors, copula), (group, mundlak)
    ), priors
