"""Wald tests of restrictions on the parameters."""

from collections.abc import Iterable
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayes_ldv._analysis.chi_square import TestResult, joint_test
from bayes_ldv._analysis.expressions import Expression, Node, named
from bayes_ldv._analysis.freedom import freedom, observed_freedom
from bayes_ldv._analysis.hypotheses.derived import STEP, lacking, of_params, stacked, with_value
from bayes_ldv._analysis.nulls import null_values
from bayes_ldv._analysis.term_columns import entered_positions
from bayes_ldv._analysis.uncertainty import Function, slopes
from bayes_ldv._errors import SpecificationError
from bayes_ldv._families.estimate import DERIVED, ESTIMATED, FIXED, Estimate
from bayes_ldv._inference.result import Result
from bayes_ldv._numerics.compiler import Array


def _whole(name: str, result: Result) -> list[int]:
    """What a bare name stands for: a label or a block, else a variable in all its terms, else one term."""
    family, labels = result.family, result.estimate.labels
    if name in labels or name in family.parameters.blocks:
        return named(name, labels)
    entered = entered_positions(family, name.strip())
    return entered if name.strip(" `") in family.variables else named(name, labels) or entered


def _restrictions(given: Any, result: Result) -> tuple[list[str], list[Node]]:
    """A hypothesis in words, and the functions that it sets to 0."""
    labels = result.estimate.labels
    if callable(given):
        name = getattr(given, "__name__", "<lambda>")
        return [f"{'f' if name == '<lambda>' else name}(params) = 0"], [of_params(given, labels)]
    if isinstance(given, str) and not (positions := _whole(given, result)):
        expression = Expression(given, labels)
        return [given if expression.is_equation else f"{given} = 0"], expression.restrictions()
    if isinstance(given, str):
        _refuse_simpler_ends(result, positions)
        if logs := [labels[k] for k in positions if k in result.family.parameters.logs]:
            raise SpecificationError(
                f"{logs[0]} is the log of a coefficient that is positive by assumption, so no value of it means no "
                "effect. Test the term with a 'normal' coefficient, or write an equation for the log."
            )
        nulls = null_values(labels)
        return [f"{labels[k]} = {nulls[k]:g}" for k in positions], [lambda values: (values - nulls)[positions]]
    if hasattr(given, "items"):
        if not all(isinstance(value, Real) for _, value in given.items()):
            raise SpecificationError("A dict for wald() maps each label to one number. For anything else, write text.")
        parts: list[Any] = [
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
    each = [_restrictions(part, result) for part in parts]
    return [text for texts, _ in each for text in texts], [node for _, nodes in each for node in nodes]


def _refuse_simpler_ends(result: Result, positions: Iterable[int]) -> None:
    parameters = result.family.parameters
    for k in set(positions).intersection(np.flatnonzero(~np.isnan(parameters.simpler)).tolist()):
        raise SpecificationError(
            f"{parameters.labels[k]} = {parameters.simpler[k]:g} is a boundary, where a Wald test is not valid. "
            + ("Use correlations()." if k in parameters.dependence else "Use ldv.lr_test() on the normal model.")
        )


def _refuse_boundaries(result: Result, function: Function) -> None:
    values, parameters = result.estimate.values, result.family.parameters
    for position in np.flatnonzero(np.isfinite(parameters.simpler)).tolist():
        if (function(with_value(np.nan * values, position, parameters.simpler[position])) == 0).any():
            _refuse_simpler_ends(result, [position])
    for position in np.flatnonzero(parameters.kinds == "positive").tolist():
        # The restriction holds at 0 whatever the other parameters are, which rho * sigma = 0 does not pass for.
        alone, among_others = (function(with_value(rest, position, 0.0)) == 0 for rest in (np.nan * values, values))
        if (alone & among_others).any():
            remedy = (
                "Use pooling_test(), or ldv.lr_test()."
                if parameters.may_be_zero[position]
                else "Read its interval instead."
            )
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
    texts, nodes = _restrictions(hypothesis, result)
    function, null = stacked(nodes), " and ".join(texts)
    with np.errstate(all="ignore"):
        reads, culprits = lacking(result, function, *({*estimate.status} - {ESTIMATED, FIXED}))
        if reads.any():
            other = "Use ldv.lr_test() or sample()." if result.has_likelihood else "Use sample()."
            remedy = "After two steps, test lambda for rho." if DERIVED in culprits else other
            raise SpecificationError(f"{culprits} has no standard error, so it has no Wald test. {remedy}")
        _refuse_boundaries(result, function)
        gaps, root = (
            function(estimate.values),
            np.array(list(slopes(function, estimate.values, estimate.root, STEP))).T,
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
            f"The restrictions {null!r} contradict one another, or outnumber the clusters or PSUs. Remove some of them."
        )
    name, whitened = f"Wald test (standard errors: {estimate.covariance})", along / sizes[kept]
    if estimate.imputations:
        return _pooled_test(name, null, estimate, whitened, (axes[:, kept] / sizes[kept]).T @ (root / se[:, None]))
    return joint_test(name, null, float(whitened @ whitened), len(whitened), estimate.df)


def _pooled_test(name: str, null: str, estimate: Estimate, gaps: Array, root: Array) -> TestResult:
    """The test of Li, Raghunathan and Rubin (1991), since few imputations estimate a whole covariance matrix badly."""
    k, m = len(gaps), estimate.imputations
    within, between = np.split(root, [-m], axis=1)
    solved = np.linalg.lstsq(within, np.column_stack([gaps, between]))[0]
    increase, t = np.sum(solved[:, 1:] ** 2) / k, k * (m - 1)
    complete = joint_test(name, null, float(solved[:, 0] @ solved[:, 0] / (1 + increase)), k, estimate.df)
    assert complete.denominator_df is not None
    if k == 1:
        df = freedom(estimate, np.linalg.norm(root, axis=1), np.linalg.norm(between, axis=1))[0]
        return replace(complete, denominator_df=float(df))
    with np.errstate(divide="ignore", over="ignore"):
        if t > 4:
            large = 4 + (t - 4) * (1 + (1 - 2 / t) / increase) ** 2
        else:
            large = t * (1 + 1 / k) * (1 + 1 / increase) ** 2 / 2
    observed = observed_freedom(complete.denominator_df, increase / (1 + increase))
    return replace(complete, denominator_df=float(1 / (1 / large + 1 / observed)))
