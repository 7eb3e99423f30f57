"""Functions of the parameters: their intervals, Wald tests of them, and the posterior probability of statements."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayes_ldv._analysis.chi_square import TestResult
from bayes_ldv._analysis.effects.evaluation_rows import distinct
from bayes_ldv._analysis.expressions import Expression, Node, named
from bayes_ldv._analysis.uncertainty import Function, Uncertainty, slopes
from bayes_ldv._errors import IdentificationWarning, SpecificationError, listing, suggestion, warn
from bayes_ldv._families.choice.conditional import Conditional
from bayes_ldv._families.estimate import BOUNDARY, DERIVED, ESTIMATED, FIXED, SEPARATED, UNIDENTIFIED
from bayes_ldv._inference.result import Result
from bayes_ldv._numerics.compiler import Array

# Nothing here is itself a difference, so the step can be small enough for a ratio with an uncertain denominator.
_STEP = 1e-5


def _of_params(function: Any, labels: Sequence[str]) -> Node:
    """A user's function of a Series like `fit.params`."""
    index = pd.Index(labels)
    return lambda values: function(pd.Series(values, index))


def _stacked(nodes: Sequence[Node]) -> Function:
    return lambda values: np.concatenate([np.asarray(node(values), dtype=float).ravel() for node in nodes])


def _with(values: Array, position: Any, value: float) -> Array:
    return np.where(np.arange(len(values)) == position, value, values)


def _lacking(result: Result, function: Function, *statuses: str) -> tuple[Array, str]:
    """Which values read a parameter with one of these statuses, and those parameters in words."""
    estimate, culprits = result.estimate, []
    value = function(estimate.values)
    reads = np.zeros(len(value), dtype=bool)
    for position in np.flatnonzero(estimate.has(*statuses)):
        # Any change counts, since a sum in pandas skips NaN.
        own = ~np.isnan(value) & (function(_with(estimate.values, position, np.nan)) != value)
        reads |= own
        culprits += [f"{estimate.labels[position]} ({estimate.status[position]})"] * bool(own.any())
    return reads, ", ".join(culprits)


def _nodes(expression: Any, labels: Sequence[str], values: Array) -> tuple[list[str], list[Node]]:
    if isinstance(expression, str):
        return [expression], [Expression(expression, labels).number()]
    if callable(expression):
        node, name = _of_params(expression, labels), getattr(expression, "__name__", "<lambda>")
        value, name = node(values), "derived" if name == "<lambda>" else name
        if isinstance(value, pd.Series):
            return list(map(str, value.index)), [node]
        return [name] if np.size(value) == 1 else [f"{name}[{k}]" for k in range(np.size(value))], [node]
    if not isinstance(expression, Mapping | list | tuple) or not expression:
        raise SpecificationError("derived() takes an expression, a function of the params, or a list or dict of those.")
    names, nodes = [], []
    for key, each in expression.items() if isinstance(expression, Mapping) else ((None, e) for e in expression):
        own, more = _nodes(each, labels, values)
        names += own if key is None else [str(key)] if len(own) == 1 else [f"{key}: {name}" for name in own]
        nodes += more
    return names, nodes


def _table(result: Result, names: pd.Index, function: Function, level: float, quantity: str) -> pd.DataFrame:
    with np.errstate(all="ignore"), Uncertainty(result, level) as summarise:
        if result.thetas is None:
            values = summarise.delta(function, result.estimate.values, step=_STEP)
        else:
            values = summarise(function)
        for statuses, first, outcome in (
            ((SEPARATED, UNIDENTIFIED), 0, "no estimate"),
            ((BOUNDARY, DERIVED), 1, "no standard error"),
        ):
            reads, culprits = _lacking(result, function, *statuses)
            if (reads := reads & ~np.isnan(values[:, first])).any():
                values[reads, first:] = np.nan
                warn(f"{listing(names[reads])} has {outcome}, since {culprits} has none.", IdentificationWarning)
    return summarise.table(values, names, quantity)


def derived(result: Result, expression: Any, level: float) -> pd.DataFrame:
    estimate = result.estimate
    with np.errstate(all="ignore"):
        names, nodes = _nodes(expression, estimate.labels, estimate.values)
        function = _stacked(nodes)
        table = _table(result, pd.Index(names), function, level, "function of the parameters")
        if not (finite := np.isfinite(function(estimate.values))).all():
            raise SpecificationError(f"{listing(table.index[~finite])} is not finite at the estimates. Restate it.")
        if (thetas := result.thetas) is None:
            z = (table["estimate"] / table["se"]).where(table["se"] > 0)
            return table.assign(z=z, pvalue=2 * ndtr(-z.abs()))
        draws = np.array([function(theta) for theta in thetas])
    if (undefined := np.isnan(draws).any(axis=0)).any():
        raise SpecificationError(f"{listing(table.index[undefined])} is undefined in some draws. Restate it.")
    known = table["estimate"].notna()
    return table.assign(median=np.median(draws, axis=0), p_positive=(draws > 0).mean(axis=0)).where(known, axis=0)


def derived_draws(result: Result, expression: Any) -> pd.DataFrame:
    estimate = result.estimate
    if estimate.draws is None:
        raise SpecificationError("draws=True needs a posterior. Use model.sample(), or leave it out.")
    with np.errstate(all="ignore"):
        names, nodes = _nodes(expression, estimate.labels, estimate.values)
        values = list(map(_stacked(nodes), _reported_draws(result)))
    index = pd.MultiIndex.from_product(map(range, estimate.draws.shape[:2]), names=["chain", "draw"])
    return pd.DataFrame(values, index, names)


def _reported_draws(result: Result) -> Array:
    assert result.thetas is not None
    return np.where(np.isnan(result.estimate.reported), np.nan, result.thetas)


def probability(result: Result, statement: Any) -> float:
    labels = result.estimate.labels
    if result.thetas is None:
        raise SpecificationError("Only a posterior gives a statement a probability. Use model.sample(), or wald().")
    if not (isinstance(statement, str) or callable(statement)):
        raise SpecificationError(f"probability() takes a statement such as '{labels[-1]} > 0', or a function.")
    draws = _reported_draws(result)
    with np.errstate(all="ignore"), Uncertainty(result, 0.95):
        if isinstance(statement, str):
            return float(np.mean(Expression(statement, labels).statement()(draws.T)))
        holds = _of_params(statement, labels)
        truths = np.array(list(map(holds, draws)))
        # A comparison with NaN would pass for false.
        if (hidden := result.estimate.has(UNIDENTIFIED)).any() and np.any(truths != list(map(holds, result.thetas))):
            raise SpecificationError(
                f"The statement depends on {listing(np.array(labels)[hidden].tolist())}, which the data do not "
                "identify. Leave that out."
            )
    if truths.dtype != bool or truths.ndim != 1:
        raise SpecificationError("The function given to probability() must return one True or False for each draw.")
    return float(truths.mean())


def _restrictions(given: Any, labels: Sequence[str]) -> tuple[list[str], list[Node]]:
    """A hypothesis in words, and the functions that it sets to 0."""
    if callable(given):
        name = getattr(given, "__name__", "<lambda>")
        return [f"{'f' if name == '<lambda>' else name}(params) = 0"], [_of_params(given, labels)]
    if isinstance(given, str) and not named(given, labels):
        expression = Expression(given, labels)
        return [given if expression.is_equation else f"{given} = 0"], expression.restrictions()
    if isinstance(given, str):
        parts: Any = [f"{labels[k]} = 0" for k in named(given, labels)]
    elif hasattr(given, "items"):
        if not all(isinstance(value, Real) for _, value in given.items()):
            raise SpecificationError("A dict for wald() maps each label to one number. For anything else, write text.")
        parts = [
            f"{name} = {float(value)!r}"
            for key, value in given.items()
            for name in [labels[k] for k in named(str(key), labels)] or [key]
        ]
    else:
        parts = list(given) if pd.api.types.is_list_like(given) else []
    if not parts:
        raise SpecificationError(
            f"wald() takes restrictions such as '{labels[-1]} = 1', labels, a dict of values or a function of the "
            f"params, not {given!r}."
        )
    each = [_restrictions(part, labels) for part in parts]
    return [text for texts, _ in each for text in texts], [node for _, nodes in each for node in nodes]


def _refuse_a_zero_sd(result: Result, function: Function) -> None:
    values, parameters = result.estimate.values, result.family.parameters
    for position in np.flatnonzero(parameters.kinds == "positive"):
        # The restriction holds at 0 whatever the other parameters are, which rho * sigma = 0 does not pass for.
        alone, among_others = (function(_with(rest, position, 0.0)) == 0 for rest in (np.nan * values, values))
        if (alone & among_others).any():
            remedy = "Use pooling_test()." if parameters.labels[position] == "sigma_u" else "Read its interval instead."
            raise SpecificationError(
                f"{parameters.labels[position]} = 0 is a boundary, where a Wald test is not valid. {remedy}"
            )


def wald(result: Result, hypothesis: Any) -> TestResult:
    estimate = result.estimate
    if estimate.draws is not None:
        raise SpecificationError("A posterior has no Wald test. Use probability() or derived(), or test model.mle().")
    if not estimate.converged:
        raise SpecificationError(
            "The fit has not converged, so it has no standard errors to test with. See fit.warnings."
        )
    texts, nodes = _restrictions(hypothesis, estimate.labels)
    function, null = _stacked(nodes), " and ".join(texts)
    with np.errstate(all="ignore"):
        reads, culprits = _lacking(result, function, *({*estimate.status} - {ESTIMATED, FIXED}))
        if reads.any():
            remedy = (
                "After two steps, test lambda for rho." if DERIVED in culprits else "Use ldv.lr_test() or sample()."
            )
            raise SpecificationError(f"{culprits} has no standard error, so it has no Wald test. {remedy}")
        _refuse_a_zero_sd(result, function)
        gaps, root = (
            function(estimate.values),
            np.array(list(slopes(function, estimate.values, estimate.root, _STEP))).T,
        )
    if not (np.isfinite(gaps).all() and np.isfinite(root).all()):
        raise SpecificationError(f"{null!r} is not finite at the estimates. Restate it.")
    se = np.linalg.norm(root, axis=-1)
    if not root.size or not se.all():
        raise SpecificationError(f"Part of {null!r} involves no estimated parameter: fix= may hold it. Leave that out.")
    axes, sizes, _ = np.linalg.svd(root / se[:, None], full_matrices=False)
    kept, z = sizes > 1e-8, gaps / se
    along = axes[:, kept].T @ z
    # A restriction that follows from the others adds nothing, and is dropped. One that does not follow is an error.
    if np.linalg.norm(z - axes[:, kept] @ along) > 1e-6 * (1 + np.linalg.norm(z)):
        raise SpecificationError(
            f"The restrictions {null!r} contradict one another, or outnumber the clusters. Remove some of them."
        )
    statistic = float(np.sum((along / sizes[kept]) ** 2))
    return TestResult(f"Wald test (standard errors: {estimate.covariance})", null, statistic, int(kept.sum()))


def willingness_to_pay(result: Result, cost: str, variables: Any, level: float) -> pd.DataFrame:
    family = result.family
    if not isinstance(family, Conditional):
        raise SpecificationError(f"Willingness to pay is for conditional and nested logits, not {family.title}.")
    terms = family.terms["beta"]
    names = [name for name in terms.names if name != cost] if variables is None else distinct(variables)
    for name in (cost, *names):
        if name not in terms.names:
            raise SpecificationError(f"{name!r} is not a term of the formula. {suggestion(name, terms.names)}")
    uses = [term for term in terms.formula.factors_by_term if any(cost in factor.columns for factor in term)]
    if len(uses) != 1 or not names:
        raise SpecificationError(
            f"Willingness to pay needs {cost!r} to be a column that enters once, as itself, beside other attributes. "
            "For another form, write the ratio in derived()."
        )
    price, *others = (family.parameters.labels.index(f"beta[{name}]") for name in (cost, *names))
    z = result.estimate.values[price] / result.estimate.se[price]
    if z > -2:
        warn(
            f"The coefficient of {cost!r} is not clearly negative (z = {z:.2f}), so ratios to it are unstable and "
            "their means and standard errors mislead. Check that it is a cost.",
            IdentificationWarning,
        )
    index = pd.Index(names, name="variable")

    def ratios(values: Array) -> Array:
        return -values[others] / values[price]

    table = _table(result, index, ratios, level, f"willingness to pay, in {cost}")
    if result.thetas is not None:
        # A ratio has no posterior mean or sd: one draw of the cost near 0 would decide both.
        below, median, above = np.quantile(ratios(result.thetas.T), ndtr([-1, 0, 1]), axis=1)
        table["estimate"], table["se"] = median, (above - below) / 2
        table.attrs["quantity"] += " (the median, and half the central 68% range)"
    return table
