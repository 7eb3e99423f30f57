"""Likelihood ratio and Lagrange multiplier tests of a model within a larger one."""

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular

from bayes_ldv._analysis.chi_square import TestResult, require_likelihood_based
from bayes_ldv._analysis.fit_statistics import free_parameters
from bayes_ldv._analysis.hypotheses.expected_information import expected_information
from bayes_ldv._analysis.nulls import null_values
from bayes_ldv._errors import BoundaryWarning, DataError, SpecificationError, listing, suggestion, warn
from bayes_ldv._families.base import Family
from bayes_ldv._families.estimate import BOUNDARY, FIXED, SEPARATED, UNIDENTIFIED
from bayes_ldv._families.groups.family import labels_within
from bayes_ldv._inference.result import Result, settled_loglik
from bayes_ldv._numerics.compiler import Array, Mask
from bayes_ldv._numerics.likelihood import Likelihood

# It stands for an infinite nu.
_HUGE = 1e15
_INFORMATION = {
    "observed": "observed information",
    "expected": "expected information",
    "opg": "outer product of scores",
}


def _require_same_rows(small: Family, large: Family) -> None:
    if small.nobs != large.nobs or not np.isclose(small.total_weight, large.total_weight):
        raise DataError(
            f"The models use different rows or weights: {small.nobs:,} rows counting as {small.total_weight:g}, and "
            f"{large.nobs:,} counting as {large.total_weight:g}. Empty cells in the added variables are the usual "
            "cause: drop those rows before fitting either."
        )


def carried_over(small: Family, point: Array, large: Family) -> Array:
    """A point of the small model in the large one's parameters: by label, or by regression on the other's terms."""
    own, parameters = small.parameters, large.parameters
    ends = np.minimum(parameters.simpler, _HUGE)
    nulls = pd.Series(np.where(np.isnan(ends), null_values(parameters.labels), ends), parameters.labels)
    theta = pd.Series(point, labels_within(small, large)).reindex(parameters.labels).fillna(nulls).to_numpy(copy=True)
    for block, terms in large.terms.items():
        fewer = small.terms.get(block)
        if fewer is None or not terms.names:
            continue
        if set(fewer.names) <= set(terms.names) and fewer.formula.offsets == terms.formula.offsets:
            continue
        new = parameters.blocks[block].positions.reshape(-1, len(terms.names))
        old = (
            point[own.blocks[block].positions].reshape(-1, len(fewer.names)) if fewer.names else np.empty((len(new), 0))
        )
        index = old.astype(float) @ np.reshape(fewer.columns, (-1, len(small.sample)))
        # The larger model may estimate the coefficient that an offset holds at 1.
        index += (0 if fewer.offset is None else fewer.offset) - (0 if terms.offset is None else terms.offset)
        design, index = np.array(terms.columns).T[terms.rows], index.T[terms.rows]
        if len(old) != len(new) or not np.isfinite(index).all():
            continue
        # Cutpoints absorb a constant, and in a choice between alternatives it cancels.
        cutpoints = parameters.cutpoints_of(block)
        if len(cutpoints) or (block == "beta" and large.unit_name == "case"):
            design = np.column_stack([design, np.ones(len(design))])
        sizes = np.linalg.norm(design, axis=0)
        solution = np.linalg.lstsq(design / sizes, index)[0].T / sizes
        theta[new] = solution[:, : len(terms.names)]
        theta[cutpoints] -= solution[0, -1]
    return large.as_own(small, theta)


def _elsewhere(small: Result) -> Array:
    """Another point of the small model, with each free parameter moved, and off its boundary if it was on one."""
    theta, estimate, parameters = small.theta, small.estimate, small.family.parameters
    free, positive = ~_held(small.family, estimate.has(FIXED)), np.isin(parameters.kinds, ("positive", "ratio"))
    root = np.where(estimate.has_se[:, None], estimate.root, 0.0)
    shifted = theta + root @ np.random.default_rng(0).uniform(0.5, 1.0, root.shape[1])
    widened = 1.1 * theta + 0.3 * parameters.units * estimate.has(BOUNDARY)
    moved = np.select([positive, parameters.kinds == "correlation"], [widened, 0.9 * theta], shifted)
    point = np.where(free, moved, theta)
    definite = not parameters.pairs or np.linalg.eigvalsh(parameters.correlation_matrices(point)).min() > 0
    return point if definite and not parameters.out_of_range(point).any() else np.where(positive, point, theta)


def _reproduces(small: Family, point: Array, large: Family) -> bool:
    theta, own = carried_over(small, point, large), settled_loglik(small, point)
    valid = not large.parameters.out_of_range(theta).any()
    return valid and abs(settled_loglik(large, theta) - own) <= 1e-5 + 1e-7 * abs(own)


def embedded(small: Result, large: Family) -> Array:
    """The point at which the large model is the small fit.

    Equal likelihoods there are not enough to show that the two are nested: a panel fit with sigma_u = 0 is a pooled
    one, though its model is not. So they must be equal at a second point too.
    """
    _require_same_rows(small.family, large)
    if not all(_reproduces(small.family, point, large) for point in (small.theta, _elsewhere(small))):
        extra = [label for label in labels_within(small.family, large) if label not in large.parameters.labels]
        cause = f"The larger lacks {listing(extra)}" if extra else "Their data, families or options differ"
        raise SpecificationError(
            f"The first model is not a special case of the second, on the same data. {cause}. Pass the smaller one "
            "first; for models that are not nested, compare AIC or use ldv.compare()."
        )
    return carried_over(small.family, small.theta, large)


def _null(small: Result, large: Family, theta: Array, held: Mask) -> tuple[str, list[str]]:
    """The null in words, and the labels that it restricts."""
    status = dict(zip(labels_within(small.family, large), small.estimate.status, strict=True))
    labels = large.parameters.labels
    tested = [k for k, label in enumerate(labels) if status.get(label, FIXED) == FIXED and not held[k]]
    # A special case that ties parameters together, as the tobit does a hurdle's, holds none at a value.
    if set(status) <= set(labels) and large.as_own(small.family, theta) is theta:
        shown = np.where(theta == _HUGE, np.inf, theta.round(10) + 0)
        return " and ".join(f"{labels[k]} = {shown[k]:g}" for k in tested), [labels[k] for k in tested]
    formulas = "; ".join(terms.formula.text for terms in small.family.terms.values() if terms.names)
    return f"the smaller model ({small.family.title}: {formulas}) holds", [labels[k] for k in tested]


def _at_simpler_end(large: Family, theta: Array, tested: list[str]) -> list[str]:
    """The tested parameters that the null puts at the end of their range: at independence, or at the normal."""
    parameters = large.parameters
    ends = theta == np.minimum(parameters.simpler, _HUGE)
    return [label for label in tested if ends[parameters.labels.index(label)]]


def _vanishing(family: Family, theta: Array, tested: list[str]) -> list[str]:
    """The effects' sds that the null puts at 0."""
    at_zero = np.flatnonzero(family.parameters.may_be_zero & (theta == 0))
    return [label for k in at_zero if (label := family.parameters.labels[k]) in tested]


def _held(family: Family, fixed: Mask) -> Mask:
    return fixed | np.isin(np.arange(len(fixed)), family.parameters.hidden)


def _require_more_parameters(df: int) -> None:
    if df < 1:
        raise SpecificationError(
            "The second model has no more free parameters than the first, so there is nothing to test. Pass the "
            "smaller one first."
        )


def lr_test(small: Result, large: Result) -> TestResult:
    for result in (small, large):
        require_likelihood_based(result, "An LR test")
    _require_same_rows(small.family, large.family)
    _require_more_parameters(df := free_parameters(large) - free_parameters(small))
    theta, fixed = embedded(small, large.family), large.estimate.has(FIXED)
    points = [theta, carried_over(small.family, _elsewhere(small), large.family)]
    if (differ := fixed & ~np.isclose(points, large.theta, rtol=1e-9, atol=1e-12).all(axis=0)).any():
        raise SpecificationError(
            f"The second fit holds {listing(np.array(large.estimate.labels)[differ].tolist())} at a value that the "
            "first does not have, so they are not nested. Use the same fix= in both."
        )
    statistic = 2 * (large.estimate.loglik - small.estimate.loglik)
    if statistic < -1e-3:
        raise SpecificationError(
            f"The larger model's log-likelihood is {-statistic / 2:.4g} lower, so it stopped at a lesser maximum. Fit "
            "it again with start= the smaller fit's params."
        )
    null, tested = _null(small, large.family, theta, _held(large.family, fixed))
    if any(result.estimate.has(SEPARATED).any() for result in (small, large)):
        warn(
            "Some coefficients have no finite estimate, so this test's chi-square distribution is a rough guide.",
            BoundaryWarning,
        )
    boundary = _vanishing(large.family, theta, tested)
    boundary = boundary or _at_simpler_end(large.family, theta, tested)
    return TestResult("Likelihood ratio test", null, _beyond_rounding(statistic), df, bool(boundary))


def _beyond_rounding(statistic: float) -> float:
    return float(statistic) if statistic > 1e-6 else 0.0


def _observed(
    family: Family, likelihood: Likelihood, theta: Array, gradient: Array, directions: Array, for_kernels: Array
) -> Array:
    """Minus the Hessian in the natural parameters. Away from a maximum, the centring of scale= adds curvature."""
    parameters = family.parameters
    centred = parameters.centred(theta)
    information = (
        for_kernels.T @ likelihood.information(parameters.basis @ centred, parameters.room(centred)) @ for_kernels
    )
    if not parameters.gain.any():
        return information
    pull, growth = (gradient @ parameters.basis) * np.exp(parameters.gain @ theta), parameters.gain @ directions
    mixed = (directions.T * pull) @ growth
    return information - mixed - mixed.T - (growth.T * pull * theta) @ growth


def lm_test(small: Result, large: Family, information: str, *, keep_fixed: bool = False) -> TestResult:
    """With `keep_fixed`, what the small fit holds with fix= is held in the large model too."""
    if not isinstance(information, str) or information not in _INFORMATION:
        raise SpecificationError(
            f"information={information!r} is not an option. {suggestion(information, _INFORMATION)}"
        )
    require_likelihood_based(small, "An LM test")
    estimate, parameters = small.estimate, large.parameters
    if (irregular := estimate.has(BOUNDARY, SEPARATED, UNIDENTIFIED) & ~_held(small.family, estimate.has(FIXED))).any():
        raise SpecificationError(
            f"An LM test needs an interior maximum, which {listing(np.array(estimate.labels)[irregular].tolist())} "
            "does not have (see fit.status). Use ldv.lr_test()."
        )
    theta = embedded(small, large)
    held = _held(large, np.isin(parameters.labels, np.array(estimate.labels)[estimate.has(FIXED)]) & keep_fixed)
    _require_more_parameters(df := int((~held).sum()) - free_parameters(small))
    null, tested = _null(small, large, theta, held)
    if sds := _vanishing(large, theta, tested):
        raise SpecificationError(
            f"{sds[0]} = 0 is a boundary, where its score gives no test. Use the panel fit's pooling_test(), or "
            "ldv.lr_test()."
        )
    if edge := _at_simpler_end(large, theta, tested):
        raise SpecificationError(
            f"The null puts {listing(edge)} on a boundary, where an LM test fails. Use ldv.lr_test()."
        )

    # Directions in which the regressors are uncorrelated, so that a year and its square lose no digits.
    jacobian = parameters.basis @ parameters.centring_jacobian(theta)
    directions = np.zeros((len(theta), (~held).sum()))
    root = np.linalg.qr(jacobian[:, ~held] / parameters.units[:, None], mode="r")
    directions[~held] = solve_triangular(root, np.eye(len(root)))
    for_kernels, at = jacobian @ directions, parameters.for_kernels(theta)
    likelihood = large.likelihood
    while getattr(likelihood, "n_nodes", 0) < (estimate.nodes or 0) and (finer := likelihood.finer()) is not None:
        likelihood = finer
    gradient = likelihood(at)[1]
    if information == "observed":
        matrix = _observed(large, likelihood, theta, gradient, directions, for_kernels)
    elif information == "opg":
        scores = likelihood.scores(at) @ for_kernels
        matrix = scores.T @ (scores if large.unit_weights is None else scores * large.unit_weights[:, None])
    else:
        matrix = expected_information(large, theta, directions)
    sizes, axes = np.linalg.eigh(matrix)
    if not sizes[0] > 1e-9 * sizes[-1]:
        raise DataError(
            f"The larger model's {_INFORMATION[information]} is not positive definite under the null ({null}), so the "
            "statistic would mean nothing. Try another information=, or ldv.lr_test(); if all fail, the larger model "
            "is not identified there."
        )
    statistic = float(np.sum((gradient @ for_kernels @ axes) ** 2 / sizes))
    return TestResult(f"Lagrange multiplier test ({_INFORMATION[information]})", null, statistic, df)
