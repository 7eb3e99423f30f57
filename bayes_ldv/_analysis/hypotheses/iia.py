"""The Hausman-McFadden test of independence from irrelevant alternatives."""

from typing import Any

import numpy as np

from bayes_ldv._analysis.chi_square import TestResult, require_likelihood_based
from bayes_ldv._data.responses import position_of
from bayes_ldv._errors import DataError, IdentificationWarning, SpecificationError, listing, warn
from bayes_ldv._families.choice.conditional import Conditional
from bayes_ldv._families.choice.multinomial import Multinomial
from bayes_ldv._families.estimate import ESTIMATED
from bayes_ldv._inference.result import Result
from bayes_ldv._numerics.compiler import Array, Mask
from bayes_ldv._numerics.kernels.choice import BASE, LogitChoice
from bayes_ldv._numerics.likelihood import Likelihood
from bayes_ldv._numerics.tiles import Index, Segment

_MOST_STEPS = 50


def _multinomial(family: Multinomial, kept: Mask) -> list[Segment]:
    indices = [Index(family.equation, at) for at, level in zip(family.beta, family.others, strict=True) if kept[level]]
    levels, has_base = [level for level in family.others if kept[level]], bool(kept[family.base])
    slots = [(BASE, family.base)] * has_base + list(enumerate(levels))
    return [
        Segment(
            LogitChoice(size=len(indices), has_base=has_base, chosen=slot),
            np.flatnonzero(family.response.values == j),
            utility=indices,
        )
        for slot, j in slots
    ]


def _conditional(family: Conditional, kept: Mask) -> list[Segment]:
    segments = []
    for whole in family.segments():
        # The first slot is the chosen alternative's.
        rows = np.array([index.rows for index in whole.indices])
        offered = kept[family.sets.alternative[rows]]
        rows = np.take_along_axis(rows, np.argsort(~offered, axis=0, kind="stable"), axis=0)
        sizes = offered.sum(axis=0) * offered[0]
        for size in np.unique(sizes[sizes > 1]).tolist():
            indices = [Index(family.regressors, family.coefficients, own[sizes == size]) for own in rows[:size]]
            segments.append(Segment(LogitChoice(size=size), whole.rows[sizes == size], utility=indices))
    return segments


def _climb(likelihood: Likelihood, start: Array, axes: Array, room: Array) -> tuple[Array, Array] | None:
    """Newton's method within the span of `axes`: the move from `start`, and the information at its end."""
    move = np.zeros(axes.shape[1])
    for _ in range(_MOST_STEPS):
        value, gradient = likelihood(at := start + axes @ move)
        information = axes.T @ likelihood.information(at, room) @ axes
        if np.linalg.eigvalsh(information)[0] < 1e-6:
            return None
        step = np.linalg.solve(information, gradient @ axes)
        if np.abs(step).max() < 1e-7:
            return move + step, information
        while likelihood(at + axes @ step)[0] < value - 1e-9 * abs(value):
            step /= 2
        move += step
    return None


def iia_test(result: Result, drop: Any) -> TestResult:
    """Compares whatever the smaller choice sets still identify, so it does not matter whether the base is dropped."""
    family, estimate = result.family, result.estimate
    if not isinstance(family, Multinomial | Conditional) or {"tau", "sigma_u"} & family.parameters.blocks.keys():
        raise SpecificationError(f"The IIA test is for multinomial and conditional logits, not {family.title}.")
    require_likelihood_based(result, "The Hausman-McFadden test")
    if not estimate.has(ESTIMATED).all():
        raise SpecificationError("The Hausman-McFadden test needs every parameter to be estimated. See fit.status.")
    labels = family.response.labels if isinstance(family, Multinomial) else family.sets.labels
    dropped = [
        position_of(each, labels, "drop=") for each in (drop if isinstance(drop, list | tuple | set) else [drop])
    ]
    kept = ~np.isin(np.arange(len(labels)), dropped)
    if kept.all() or kept.sum() < 2:
        raise SpecificationError(f"drop= must name at least one of {listing(labels)}, and leave at least two.")
    segments = _multinomial(family, kept) if isinstance(family, Multinomial) else _conditional(family, kept)
    if not segments:
        raise DataError("After drop=, no case has a choice left to make. Drop other alternatives.")
    at, room = family.parameters.for_kernels(result.theta), family.parameters.units
    restricted = Likelihood(segments, len(at), family.n_units, family.unit_weights)
    # In these coordinates the full fit's covariance is the identity.
    whiten = np.linalg.inv(np.linalg.cholesky(family.likelihood.information(at, room))).T
    shares, axes = np.linalg.eigh(whiten.T @ restricted.information(at, room) @ whiten)
    identified = shares > 1e-6
    if not identified.any() or (top := _climb(restricted, at, whiten @ axes[:, identified], room)) is None:
        raise DataError("After drop=, the model has no finite estimates to compare. Drop other alternatives.")
    move, information = top
    sizes, axes = np.linalg.eigh(np.linalg.inv(information) - np.eye(len(move)))
    tested = np.abs(sizes) > 1e-7
    if not tested.any():
        raise DataError("The remaining coefficients cannot differ between the two fits, so IIA has no test here.")
    statistic = float(np.sum((move @ axes[:, tested]) ** 2 / sizes[tested]))
    if sizes[tested].min() < 0:
        warn(
            "The difference of the two covariances is not positive definite, so the Hausman-McFadden statistic "
            f"({statistic:.3f}) is unreliable; a negative one is given a p-value of 1. An LR test against a nested "
            "logit does not have this fault.",
            IdentificationWarning,
        )
    null = f"the odds among the other alternatives do not depend on {listing(labels[k] for k in dropped)} (IIA)"
    return TestResult("Hausman-McFadden test", null, statistic, int(tested.sum()))
