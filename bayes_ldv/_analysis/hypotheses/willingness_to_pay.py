"""Willingness to pay: an attribute's marginal utility over the cost's, through every term that either enters."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayes_ldv._analysis.effects.evaluation_rows import distinct, is_attribute, regressors_of
from bayes_ldv._analysis.effects.perturbations import Contrast, Number, changes_of
from bayes_ldv._analysis.hypotheses.derived import function_table
from bayes_ldv._analysis.hypotheses.willingness_spread import spread_of_ratios
from bayes_ldv._analysis.term_columns import factors_by_column
from bayes_ldv._analysis.uncertainty import Function
from bayes_ldv._errors import DataWarning, IdentificationWarning, SpecificationError, suggestion, warn
from bayes_ldv._families.choice.conditional import Conditional
from bayes_ldv._families.choice.mixed import MixedLogit
from bayes_ldv._inference.result import Result
from bayes_ldv._numerics.compiler import Array, Indices

# Slopes that agree to this share are one slope, which differencing has blurred.
_ROUNDING = 1e-8


def _columns(family: Conditional) -> list[str]:
    return [name for name in regressors_of(family) if name in family.terms["beta"].formula.columns]


def _design_change(family: Conditional, name: str, change: Number | Contrast) -> Array:
    """How each row's regressors and offsets move for one more unit of a number, or from one level to another."""
    frame, terms = family.sample.frame, family.terms["beta"]
    ends: Any = (change.start, change.end) if isinstance(change, Contrast) else change.bracket(frame)
    low, high = (terms.values_on(frame.assign(**{name: end})) for end in ends)
    return high - low if isinstance(change, Contrast) else (high - low) / (ends[1] - ends[0])[:, None]


def _one_term(family: Conditional, name: str) -> Array:
    return np.tile(np.array(list(family.terms["beta"].values)) == name, (len(family.sample), 1)).astype(float)


def _attribute_changes(family: Conditional, name: str) -> dict[str, Array]:
    if isinstance(changes := changes_of(family, name, False), Number):
        return {name: _design_change(family, name, changes)}
    found = {}
    for contrast in changes:
        moved = _design_change(family, name, contrast)
        # A level goes by the label of its own dummy, where it has one.
        dummies = np.flatnonzero((moved == 1).all(axis=0))
        has_dummy = (
            len(dummies) == 1 and dummies[0] < len(family.terms["beta"].names) and not (moved < 0).all(axis=0).any()
        )
        found[family.terms["beta"].names[dummies[0]] if has_dummy else f"{name}[{contrast.label}]"] = moved
    return found


def _is_by_alternative(family: Conditional, name: str) -> bool:
    """Whether an attribute has just one slope for each alternative, as in wait:mode, so that each is its own answer."""
    terms = [term for term in family.terms["beta"].formula.factors_by_term if any(name in f.columns for f in term)]
    if any(name in offset.columns for offset in family.terms["beta"].formula.offsets):
        return False
    return len(terms) == 1 and {factor.coded_column for factor in terms[0]} == {name, family.alternative_column}


def _changes(family: Conditional, cost: str, variables: Any) -> dict[str, Array]:
    """What is valued: each attribute, and each term that reads none, such as an alternative's dummy."""
    terms, attributes = family.terms["beta"], [name for name in _columns(family) if is_attribute(family, name)]
    if variables is None:
        variables, whole = [], [name for name in attributes if not _is_by_alternative(family, name)]
        for column, factors in factors_by_column(terms).items():
            read = [name for name in [*whole, cost] if any(name in each.columns for each in factors)]
            variables += [name for name in read or [column] if name != cost]
        variables += [name for name in whole if name != cost]
    found: dict[str, Array] = {}
    for name in distinct(variables):
        if name not in (known := [*attributes, *terms.names]):
            raise SpecificationError(
                f"{name!r} is not a term of the formula, or an attribute. {suggestion(name, known)}"
            )
        found |= _attribute_changes(family, name) if name in attributes else {name: _one_term(family, name)}
    if not found:
        raise SpecificationError(f"Willingness to pay needs another attribute beside {cost!r}. Add one to the formula.")
    return found


def _cost_slopes(family: Conditional, cost: str) -> Array:
    if any(cost in offset.columns for offset in family.terms["alpha"].formula.offsets):
        raise SpecificationError(f"The cost {cost!r} is in an offset of individual=. Move that to the formula.")
    if cost not in (columns := _columns(family)):
        raise SpecificationError(f"The cost {cost!r} is not a column of the formula. {suggestion(cost, columns)}")
    if not isinstance(change := changes_of(family, cost, False), Number):
        raise SpecificationError(f"The cost {cost!r} enters through levels or steps, and must enter as a number.")
    return _design_change(family, cost, change)


def _question_sign(result: Result, cost: str, slopes: Array, positions: Indices) -> None:
    estimate = result.estimate
    with np.errstate(all="ignore"):
        root = np.vstack([estimate.root, np.zeros(estimate.root.shape[1])])[positions]
        z = slopes @ np.append(estimate.values, 1.0)[positions] / np.linalg.norm(slopes @ root, axis=1)
    if (z > -2).any():
        where = f" in {(z > -2).sum():,} of {len(z):,} rows" if len(z) > 1 else ""
        warn(
            f"The effect of {cost!r} on utility is not clearly negative{where} (z = {np.nanmax(z):.2f}), so ratios to "
            "it are unstable and their means and standard errors mislead. Check that it is a cost.",
            IdentificationWarning,
        )


def _is_constant(by_row: Array) -> bool:
    return bool((np.ptp(by_row, axis=0) <= _ROUNDING * np.abs(by_row).max(axis=0)).all())


def _ratios(moves: Array, prices: Array, beta: Indices) -> Function:
    # Each ratio reads only its own coefficients, so that another's want of an estimate does not spread.
    priced, read = prices.any(axis=0), moves.any(axis=1)
    prices, parts = prices[:, priced], [(move[:, own], beta[own]) for move, own in zip(moves, read, strict=True)]

    def ratios(values: Array) -> Array:
        values = np.append(values, 1.0)
        money = -1 / (prices @ values[beta[priced]])
        return np.array([money @ move @ values[own] for move, own in parts])

    return ratios


def willingness_to_pay(result: Result, cost: str, variables: Any, level: float) -> pd.DataFrame:
    family = result.family
    if not isinstance(family, Conditional):
        raise SpecificationError(f"Willingness to pay is for conditional, nested and mixed logits, not {family.title}.")
    prices = _cost_slopes(family, cost)
    changes, terms = _changes(family, cost, variables), family.terms["beta"]
    # An offset's coefficient is the 1 that is appended to the parameters.
    beta = np.append(family.coefficients[: len(terms.names)], np.full(len(terms.formula.offsets), -1))
    moves = np.array(list(changes.values()))
    usable = np.isfinite(moves).all(axis=(0, 2)) & np.isfinite(prices).all(axis=1) & prices.any(axis=1)
    if not usable.all():
        warn(
            f"Willingness to pay leaves out {(~usable).sum():,} row(s) where a term has no derivative, or {cost!r} has "
            "no effect on utility.",
            DataWarning,
        )
    moves, prices, weights = moves[:, usable], prices[usable], family.sample.frequencies[usable]
    averaged = "" if all(map(_is_constant, (prices, *moves))) else ", averaged over the rows"
    moves *= (weights / weights.sum())[:, None]
    if _is_constant(prices):
        moves, prices = moves.sum(axis=1, keepdims=True), prices.mean(axis=0, keepdims=True)
    index = pd.Index(list(changes), name="variable")
    if isinstance(family, MixedLogit):
        if len(prices) > 1:
            raise SpecificationError(
                f"In a mixed logit, willingness to pay needs {cost!r} to have one slope. Simplify it."
            )
        statistics, ratios = spread_of_ratios(family.effects, moves[:, 0], prices[0], beta)
        index = pd.MultiIndex.from_product([index, pd.Index(statistics, name="over people")])
        # A lognormal coefficient is positive, whatever the sign of its log.
        certain = np.isin(beta, family.effects.means[family.effects.is_lognormal])
        if (prices[0, certain] > 0).any():
            raise SpecificationError(f"{cost!r} raises utility, so it is no cost. Write I(-cost) in the formula.")
        doubtful = prices.any(axis=0) & ~prices[0, certain].any()
    else:
        ratios, doubtful = _ratios(moves, prices, beta), prices.any(axis=0)
    if doubtful.any():
        _question_sign(result, cost, prices[:, doubtful], beta[doubtful])
    table = function_table(result, index, ratios, level, f"willingness to pay, in {cost}{averaged}")
    if result.thetas is not None:
        # A ratio has no posterior mean or sd: one draw of the cost near 0 would decide both.
        below, median, above = np.quantile(list(map(ratios, result.thetas)), ndtr([-1, 0, 1]), axis=0)
        table["estimate"], table["se"] = median, (above - below) / 2
        table.attrs["quantity"] += " (the median, and half the central 68% range)"
    return table
