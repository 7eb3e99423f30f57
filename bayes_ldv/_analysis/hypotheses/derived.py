"""Functions of the parameters: their intervals and tests, and the posterior probability of statements."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayes_ldv._analysis.expressions import Expression, Node
from bayes_ldv._analysis.nulls import null_values, with_tests
from bayes_ldv._analysis.uncertainty import Function, Uncertainty, freedom_of
from bayes_ldv._errors import IdentificationWarning, SpecificationError, listing, suggestion, warn
from bayes_ldv._families.estimate import BOUNDARY, DERIVED, SEPARATED, UNIDENTIFIED
from bayes_ldv._inference.result import Result
from bayes_ldv._numerics.compiler import Array, Mask

# Nothing here is itself a difference, so the step can be small enough for a ratio with an uncertain denominator.
STEP = 1e-5
_PROBES = 40


def of_params(function: Any, labels: Sequence[str]) -> Node:
    """A user's function of a Series like `fit.params`."""
    index = pd.Index(labels)
    return lambda values: function(pd.Series(values, index))


def stacked(nodes: Sequence[Node]) -> Function:
    return lambda values: np.concatenate([np.asarray(node(values), dtype=float).ravel() for node in nodes])


def with_value(values: Array, position: Any, value: float) -> Array:
    return np.where(np.arange(len(values)) == position, value, values)


def lacking(result: Result, function: Function, *statuses: str) -> tuple[Array, str]:
    """Which values read a parameter with one of these statuses, and those parameters in words."""
    estimate, culprits = result.estimate, []
    value = function(estimate.values)
    reads = np.zeros(len(value), dtype=bool)
    for position in np.flatnonzero(estimate.has(*statuses)):
        # Any change counts, since a sum in pandas skips NaN.
        own = ~np.isnan(value) & (function(with_value(estimate.values, position, np.nan)) != value)
        reads |= own
        culprits += [f"{estimate.labels[position]} ({estimate.status[position]})"] * bool(own.any())
    return reads, ", ".join(culprits)


def _nodes(expression: Any, labels: Sequence[str], values: Array) -> tuple[list[str], list[Node]]:
    if isinstance(expression, str):
        return [expression], [Expression(expression, labels).number()]
    if callable(expression):
        node, name = of_params(expression, labels), getattr(expression, "__name__", "<lambda>")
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


def function_table(result: Result, names: pd.Index, function: Function, level: float, quantity: str) -> pd.DataFrame:
    with np.errstate(all="ignore"), Uncertainty(result, level) as summarise:
        if result.thetas is None:
            values = summarise.delta(function, result.estimate.values, step=STEP)
        else:
            values = summarise(function)
        for statuses, first, outcome in (
            ((SEPARATED, UNIDENTIFIED), 0, "no estimate"),
            ((BOUNDARY, DERIVED), 1, "no standard error"),
        ):
            reads, culprits = lacking(result, function, *statuses)
            if (reads := reads & ~np.isnan(values[:, first])).any():
                values[reads, first:] = np.nan
                warn(f"{listing(names[reads])} has {outcome}, since {culprits} has none.", IdentificationWarning)
    return summarise.table(values, names, quantity)


def _takes_both_signs(result: Result, function: Function) -> Mask:
    """Found by moving the parameters widely within their ranges. exp(beta) and sigma cannot be 0 or less."""
    estimate, rng = result.estimate, np.random.default_rng(0)
    kinds = np.array([*result.family.parameters.kinds, *["real"] * (len(estimate.labels) - len(result.theta))])
    positive = np.isin(kinds, ("positive", "ratio")) | (null_values(estimate.labels) != 0)
    # nu and a one-signed copula's theta keep to their side of this end of their range.
    end = np.full(len(kinds), np.nan)
    for k in np.flatnonzero(~np.isnan(result.family.parameters.simpler)):
        end[k] = min(result.family.parameters.bounds[:, k], key=abs)
    size, signs = np.fmax(np.abs(estimate.values), estimate.se), np.sign(function(estimate.values))
    below, above = signs < 0, signs > 0
    for reach in np.geomspace(0.3, 300, _PROBES):
        shock = rng.normal(size=len(size))
        for move in (reach * shock, -reach * shock):
            bounded = [size * np.exp(np.arcsinh(move)), move / (1 + np.abs(move))]
            bounded.append(end + (estimate.values - end) * np.exp(np.arcsinh(move)))
            # The user's own function may refuse values so far from the estimates.
            with suppress(ValueError, ArithmeticError):
                value = function(np.select([positive, kinds == "correlation", ~np.isnan(end)], bounded, size * move))
                below, above = below | (value < 0), above | (value > 0)
        if (below & above).all():
            break
    return below & above


def _nulls(result: Result, function: Function, names: list[str], null: Any) -> Array:
    """What each value is tested against: as given, or else 0 if it can be on either side of that. NaN for no test."""
    given = {} if null is None else dict(null) if isinstance(null, Mapping) else dict.fromkeys(names, null)
    for name, value in given.items():
        if name not in names:
            raise SpecificationError(f"null= names {name!r}, which is no row of the table. {suggestion(name, names)}")
        if not isinstance(value, Real) or not np.isfinite(float(value)):
            raise SpecificationError(f"null= takes a finite number, or one for each name, not {value!r}.")
    default = np.where(_takes_both_signs(result, function), 0.0, np.nan)
    return np.array([given.get(name, own) for name, own in zip(names, default, strict=True)], dtype=float)


def derived(result: Result, expression: Any, level: float, null: Any = None) -> pd.DataFrame:
    estimate = result.estimate
    with np.errstate(all="ignore"):
        names, nodes = _nodes(expression, estimate.labels, estimate.values)
        function = stacked(nodes)
        table = function_table(result, pd.Index(names), function, level, "function of the parameters")
        if not (finite := np.isfinite(function(estimate.values))).all():
            raise SpecificationError(f"{listing(table.index[~finite])} is not finite at the estimates. Restate it.")
        draws = None if result.thetas is None else np.array([function(theta) for theta in result.thetas])
        nulls = _nulls(result, function, names, null)
    if draws is not None and (undefined := np.isnan(draws).any(axis=0)).any():
        raise SpecificationError(f"{listing(table.index[undefined])} is undefined in some draws. Restate it.")
    if not np.isnan(nulls).all():
        against = "its null" if np.nanmax(nulls) > np.nanmin(nulls) else f"{np.nanmax(nulls):g}"
        table.attrs["quantity"] += f", compared with {against}"
    if draws is None and np.isfinite(estimate.df):
        table["df"] = freedom_of(estimate, function, estimate.values, table["se"].to_numpy(), STEP)
    table = with_tests(table, draws, nulls)
    return table if null is None else table.assign(null=nulls)


def derived_draws(result: Result, expression: Any) -> pd.DataFrame:
    estimate = result.estimate
    if estimate.draws is None:
        raise SpecificationError("draws=True needs a posterior. Use model.sample(), or leave it out.")
    with np.errstate(all="ignore"):
        names, nodes = _nodes(expression, estimate.labels, estimate.values)
        values = list(map(stacked(nodes), _reported_draws(result)))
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
        holds = of_params(statement, labels)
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
