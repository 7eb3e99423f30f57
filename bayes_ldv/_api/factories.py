"""The model factories. Each takes a formula and data, checks them, and returns a `Model`."""

import copy
import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from bayes_ldv._api.model import Model
from bayes_ldv._api.specification import Specification
from bayes_ldv._errors import SpecificationError, listing, suggestion

FACTORIES: dict[str, Callable[..., Model]] = {}

_SHARED_DOCS = {
    "data": "A pandas or polars data frame, or the path of a file that `read` opens. It is never changed.",
    "scale": "A formula such as ``'~ z'``. The error's sd is multiplied by ``exp(z'delta)``.",
    "group": "A column of ids. Each group gets a normal effect, with sd ``sigma_u``.",
    "mundlak": "Columns whose group means join the regressors, as ``beta[mean(x)]``. It needs `group`.",
    "trials": "A column with each row's number of trials. The response is then the count of successes.",
    "order": "The levels, from the lowest to the highest. Needed for text; numbers and ordered categoricals have one.",
    "lower": "The lower limit: a number, a column, or None. A column may hold ``-inf``.",
    "upper": "The upper limit: a number, a column, or None. A column may hold ``inf``.",
    "case": "The column that identifies each choice situation.",
    "alternative": "The column that names each row's alternative.",
    "individual": "A formula for what describes the person. Each term gets a coefficient for each alternative.",
    "base": "The alternative whose coefficients are 0. By default the first, in the column's order.",
    "accuracy": (
        "The error aimed at in the log of a pattern's probability, 1e-3 by default. Up to four rules do far better."
    ),
    "priors": "``'flat'``, or a dict from a block or label to a PyMC distribution, its text, or ``'flat'``.",
    "weights": "A column of frequency weights: the fit is that of the repeated rows.",
    "missing": "``'drop'`` leaves out rows with an empty cell, and reports them. ``'raise'`` refuses them.",
}


class UnknownOptionError(SpecificationError, TypeError):
    """A `TypeError` as well, which is what Python raises for a keyword that a function lacks."""


def _factory[**P](function: Callable[P, Model]) -> Callable[P, Model]:
    """Register a factory, explain an option that it lacks or needs, and document the options that it shares."""
    name, options = function.__name__, inspect.signature(function).parameters

    @functools.wraps(function)
    def checked(*arguments: P.args, **given: P.kwargs) -> Model:
        for option in given.keys() - options.keys():
            others = [other for other, factory in FACTORIES.items() if option in inspect.signature(factory).parameters]
            hint = f"It works with {listing(others, most=12)}." if others else suggestion(option, options)
            raise UnknownOptionError(f"{name}() does not take {option}=. {hint}")
        for option, parameter in list(options.items())[len(arguments) :]:
            if parameter.default is parameter.empty and option not in given:
                raise UnknownOptionError(f"{name}() needs {option}=. See help(ldv.{name}).")
        return function(*arguments, **given)

    own = inspect.cleandoc(function.__doc__ or "")
    shared = [
        f"{option}\n    {text}"
        for option, text in _SHARED_DOCS.items()
        if option in options and f"\n{option}\n" not in own
    ]
    checked.__doc__ = "\n".join([own, *shared])
    FACTORIES[name] = checked
    return checked


def _model(factory: str, given: dict[str, Any]) -> Model:
    options = copy.deepcopy({name: value for name, value in given.items() if name not in ("data", "priors")})
    formula, weights, missing = (options.pop(name) for name in ("formula", "weights", "missing"))
    return Model._build(Specification(factory, formula, options, weights, missing), given["data"], given["priors"])


@_factory
def linear(
    formula: str,
    data: Any,
    *,
    scale: str | None = None,
    group: str | None = None,
    mundlak: Sequence[str] | None = None,
    priors: Any = None,
    weights: str | None = None,
    missing: str = "drop",
) -> Model:
    """Normal linear regression: the naive baseline, and the linear probability model.

    Its `mle` divides by n, not by n - k, and uses normal rather than t intervals.

    Parameters
    ----------
    formula
        Such as ``'y ~ x1 + x2'``.
    """
    return _model("linear", locals())


@_factory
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
    missing: str = "drop",
) -> Model:
    """Probit: P(event) = Phi(x'beta).

    Parameters
    ----------
    formula
        Such as ``'y ~ x1 + x2'``. Of the response's two values, the later (1, True, the later label) is the event.
    """
    return _model("probit", locals())


@_factory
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
    missing: str = "drop",
) -> Model:
    """Logit: P(event) = 1 / (1 + exp(-x'beta)).

    Parameters
    ----------
    formula
        Such as ``'y ~ x1 + x2'``. Of the response's two values, the later (1, True, the later label) is the event.
    """
    return _model("logit", locals())


@_factory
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
    missing: str = "drop",
) -> Model:
    """Complementary log-log: P(event) = 1 - exp(-exp(x'beta)).

    Parameters
    ----------
    formula
        Such as ``'y ~ x1 + x2'``. Of the response's two values, the later (1, True, the later label) is the event.
    """
    return _model("cloglog", locals())


@_factory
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
    missing: str = "drop",
) -> Model:
    """Ordered probit: P(y <= j) = Phi(c_j - x'beta).

    Parameters
    ----------
    formula
        Such as ``'y ~ x1 + x2'``. There is no intercept: the cutpoints take its place.
    """
    return _model("ordered_probit", locals())


@_factory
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
    missing: str = "drop",
) -> Model:
    """Ordered logit: P(y <= j) = 1 / (1 + exp(x'beta - c_j)).

    Parameters
    ----------
    formula
        Such as ``'y ~ x1 + x2'``. There is no intercept: the cutpoints take its place.
    """
    return _model("ordered_logit", locals())


@_factory
def multinomial_logit(
    formula: str, data: Any, *, base: Any = None, priors: Any = None, weights: str | None = None, missing: str = "drop"
) -> Model:
    """Multinomial logit, with one row for each person and coefficients ``beta[alternative, term]``.

    Parameters
    ----------
    formula
        Such as ``'y ~ x1 + x2'``.
    """
    return _model("multinomial_logit", locals())


@_factory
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
    missing: str = "drop",
) -> Model:
    """Conditional logit, on long data: one row for each alternative of each case. See `wide_to_long`.

    Parameters
    ----------
    formula
        Such as ``'chosen ~ cost + time'``: the response marks the chosen row, and the terms vary among alternatives.
    """
    return _model("conditional_logit", locals())


@_factory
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
    missing: str = "drop",
) -> Model:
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
    return _model("nested_logit", locals())


@_factory
def tobit(
    formula: str,
    data: Any,
    *,
    lower: float | str | None = 0,
    upper: float | str | None = None,
    scale: str | None = None,
    group: str | None = None,
    mundlak: Sequence[str] | None = None,
    priors: Any = None,
    weights: str | None = None,
    missing: str = "drop",
) -> Model:
    """Tobit: a normal outcome that is recorded as its limit wherever it lies beyond it.

    Parameters
    ----------
    formula
        Such as ``'y ~ x1 + x2'``.
    """
    return _model("tobit", locals())


@_factory
def truncated(
    formula: str,
    data: Any,
    *,
    lower: float | str | None = 0,
    upper: float | str | None = None,
    scale: str | None = None,
    group: str | None = None,
    mundlak: Sequence[str] | None = None,
    priors: Any = None,
    weights: str | None = None,
    missing: str = "drop",
) -> Model:
    """Truncated regression: a normal outcome, in a sample that lacks the rows beyond the limits.

    Parameters
    ----------
    formula
        Such as ``'y ~ x1 + x2'``.
    """
    return _model("truncated", locals())


@_factory
def interval(
    formula: str,
    data: Any,
    *,
    scale: str | None = None,
    group: str | None = None,
    mundlak: Sequence[str] | None = None,
    priors: Any = None,
    weights: str | None = None,
    missing: str = "drop",
) -> Model:
    """Interval regression: a normal outcome that is known only to lie between two ends.

    Parameters
    ----------
    formula
        Such as ``'low + high ~ x'``. An empty end is open, and equal ends are an exact value.
    """
    return _model("interval", locals())


@_factory
def heckman(
    formula: str,
    data: Any,
    *,
    selection: str,
    outcome: str = "continuous",
    priors: Any = None,
    weights: str | None = None,
    missing: str = "drop",
) -> Model:
    """Heckman's selection model: the outcome is seen only where the rule holds, and ``rho`` joins their errors.

    Parameters
    ----------
    formula
        The outcome's formula. The outcome and its own regressors may be empty in unselected rows.
    selection
        The rule's formula, such as ``'works ~ age + children'``.
    outcome
        ``'continuous'``, or ``'binary'`` for a probit with sample selection.
    """
    return _model("heckman", locals())


@_factory
def tobit3(
    formula: str, data: Any, *, selection: str, priors: Any = None, weights: str | None = None, missing: str = "drop"
) -> Model:
    """Type 3 tobit: the outcome is seen only where a second outcome, censored at 0, is positive.

    Parameters
    ----------
    formula
        The outcome's formula, such as ``'wage ~ educ'``.
    selection
        The censored variable's formula, such as ``'hours ~ age + children'``.
    """
    return _model("tobit3", locals())


@_factory
def switching(
    formula: str | Mapping[Any, str],
    data: Any,
    *,
    selection: str,
    priors: Any = None,
    weights: str | None = None,
    missing: str = "drop",
) -> Model:
    """Endogenous switching regression (Roy's model, type 5 tobit): one outcome equation on each side of a rule.

    Parameters
    ----------
    formula
        One formula for both regimes, or ``{0: formula, 1: formula}``.
    selection
        The rule's formula, such as ``'works ~ age + children'``.
    """
    return _model("switching", locals())


@_factory
def multivariate_probit(
    formula: Sequence[str],
    data: Any,
    *,
    accuracy: float | None = None,
    priors: Any = None,
    weights: str | None = None,
    missing: str = "drop",
) -> Model:
    """Two to eight probits with correlated errors.

    Parameters
    ----------
    formula
        A list with one formula for each response.
    """
    return _model("multivariate_probit", locals())


@_factory
def multi_selection(
    formula: str | Mapping[Any, str],
    data: Any,
    *,
    selection: Sequence[str],
    regimes: Mapping[str, Sequence[Sequence[int | None]]] | None = None,
    accuracy: float | None = None,
    priors: Any = None,
    weights: str | None = None,
    missing: str = "drop",
) -> Model:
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
    return _model("multi_selection", locals())
