"""Climb to one peak of a target. A panel's quadrature is refined on the way, until more nodes would change nothing."""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from bayes_ldv._families.groups.family import has_walls
from bayes_ldv._inference.target import Target
from bayes_ldv._numerics.compiler import Array
from bayes_ldv._numerics.newton import TIGHT, Peak, maximise
from bayes_ldv._numerics.panel.likelihood import PanelLikelihood
from bayes_ldv._numerics.panel.rules import HERMITE, LATTICE, SPAN

# More nodes may change the log-likelihood by this much for every thousand groups, and move an estimate by this many se.
_TOLERANCE = 2e-4
_FIRST_TOLERANCE, _SAMPLER_TOLERANCE, _LOOSEST, _MOST_REFINEMENTS = 0.2, 0.05, 0.1, 20
_CLEAR_FAILURE = 1.5
# A coarser Gauss-Hermite rule serves for the information if it is this close in all, and the groups' scores have this
# relative error at most. The first alone lets a standard error be off by 7% where groups are few.
_CURVATURE_TOLERANCE, _SCORE_TOLERANCE = 0.02, 0.001
# Nodes that slide over a cliff ripple the error so finely that the curvature can be far off while the slope is right.
# So with one effect or a large lattice it is compared too, over this many se. Its relative error counts for this much.
_RIPPLE_STEP, _RIPPLE_WEIGHT = 1e-3, 0.25
# On a costly rule a climb ends this share of the rule's own error from the top, and within this many se.
_NEAR_TOP, _FARTHEST_FROM_TOP = 0.2, 1e-3
# A costly rule's check holds within this distance in every coordinate.
_NEARBY = 0.05
# With this much error left in a large grid, even the finest would not settle.
_MOST_RESTARTS, _HOPELESS = 2, 0.5
# An sd below this share of its unit.
_VANISHED = 1e-3


def climb(target: Target, z: Array, **options: Any) -> Peak:
    # A climb that runs off to overflow stops there, and is reported as not converged.
    with np.errstate(over="ignore", invalid="ignore"):
        return maximise(target, z, target.space.lower, target.space.upper, **options)


def is_at_walls(target: Target, peak: Peak) -> bool:
    return has_walls(target.space.parameters, target.space.theta(peak.z))


def climb_panel(target: Target, start: Array, *, exactly: bool) -> tuple[Target, Peak, bool]:
    """The target on its final rule, the peak, and whether the rule settled. A sampler's start need not be exact.

    An sd that has shrunk to 0 takes with it the pull on its correlations, so it gets a second start without them.
    """
    found = _climb_with_enough_nodes(target, start, exactly)
    space, parameters, peak = target.space, target.space.parameters, found[1]
    theta = space.theta(peak.z)
    vanished = space.is_free & parameters.may_be_zero & (theta < _VANISHED * parameters.units)
    among = [k for matrix in parameters.matrices if matrix is not parameters.errors for k in matrix.pairs]
    if not (vanished.any() and space.is_free[among].any()):
        return found
    theta[vanished], theta[among] = 0.1 * parameters.units[vanished], 0.0
    again = _climb_with_enough_nodes(found[0], space.z_of(theta), exactly)
    return again if again[1].converged and (again[1].value > peak.value + 1e-6 or not peak.converged) else found


class _Ladder:
    """The rules from one on, compared at a peak. Each is evaluated once at most."""

    def __init__(self, target: Target, coarsest: PanelLikelihood, peak: Peak) -> None:
        self._target, self._peak = target, peak
        self.first = first = coarsest.centred(target.space.for_kernels(peak.z))
        self._inverse = np.linalg.pinv(peak.information, hermitian=True)
        on = cache(lambda count: target.on(first.with_nodes(count)))
        beside = peak.z + _RIPPLE_STEP * peak.free / np.sqrt(np.maximum(peak.information.diagonal(), 1.0))
        self._at_peak = cache(lambda count: on(count)(peak.z))
        self._turn = cache(lambda count: (on(count)(beside)[1] - self._at_peak(count)[1]) / _RIPPLE_STEP)

    def _in_se(self, change: Array) -> float:
        """How far such a change of the gradient would move the peak."""
        return float(abs(change @ self._inverse @ change)) ** 0.5

    def gap(self, coarse: PanelLikelihood, fine: PanelLikelihood) -> float:
        (value, gradient), (finer_value, finer_gradient) = (self._at_peak(each.n_nodes) for each in (coarse, fine))
        gap = max(abs(finer_value - value) / max(1, coarse.n_units / 1000), self._in_se(finer_gradient - gradient))
        if coarse.rule.dimension > 1 and not (coarse.is_large_grid and coarse.rule.kind == LATTICE):
            return gap
        return max(gap, _RIPPLE_WEIGHT * self._in_se(self._turn(fine.n_nodes) - self._turn(coarse.n_nodes)))

    def is_placed(self, allowed: float) -> bool:
        """Nodes that stay put must have been put near the peak."""
        if not self.first.is_frozen:
            return True
        gradient, free = self._at_peak(self.first.n_nodes)[1], self._peak.free
        return float(gradient[free] @ (self._inverse @ gradient)[free]) < allowed**2

    def _with_cheapest_curvature(
        self, final: PanelLikelihood, coarser: list[PanelLikelihood], judge: PanelLikelihood
    ) -> PanelLikelihood:
        if not final.is_costly:
            return final
        close = [each for each in coarser if self.gap(each, judge) < _CURVATURE_TOLERANCE]
        if not close:
            return final
        at = self._target.space.for_kernels(self._peak.z)
        roots = 1.0 if final.weights is None else np.sqrt(final.weights)[:, None]
        scores = roots * final.scores(at)
        # Each direction counts alike, however few groups inform it.
        whiten = np.linalg.pinv(np.linalg.qr(scores, mode="r"), rtol=1e-8)
        errors = ((each, np.linalg.norm((roots * each.scores(at) - scores) @ whiten, 2)) for each in close)
        return final.curved_as(next((each for each, error in errors if error < _SCORE_TOLERANCE), final))

    def enough(self, allowed: float) -> tuple[PanelLikelihood, bool | None]:
        """The first rule that is this close to a finer one, and whether it is. None if there is no hope of one."""
        likelihood, tried = self.first, list[PanelLikelihood]()
        while (finer := likelihood.finer(2)) is not None:
            # The last two rules are the best check that there is, and a looser tolerance serves, but not for curvature.
            limit = allowed if finer.finer() else max(allowed, min(50 * allowed, _LOOSEST))
            following = likelihood.finer() or finer
            # The next rule is cheaper, and often enough to show that this one fails.
            error = self.gap(likelihood, following)
            error = error if error > _CLEAR_FAILURE * limit else self.gap(likelihood, finer)
            if allowed <= error < limit:
                return likelihood.curved_as(finer), True
            if error < limit:
                return self._with_cheapest_curvature(likelihood, tried, finer), True
            if likelihood.is_large_grid and (error > _HOPELESS or is_at_walls(self._target, self._peak)):
                return likelihood, None
            tried += [likelihood] * (likelihood.rule.kind == HERMITE)
            likelihood = following
        return likelihood, not likelihood.n_nodes


def _climb_with_enough_nodes(target: Target, start: Array, exactly: bool) -> tuple[Target, Peak, bool]:
    """Raise the number of nodes until more of them would change neither the maximum nor where it is."""
    peak, first = climb(target, start, rough=1.0), target.likelihood
    assert isinstance(first, PanelLikelihood)
    allowed, likelihood = _TOLERANCE * first.rule.leniency if exactly else _SAMPLER_TOLERANCE, first
    # A climb stalls where too few nodes leave the slope at odds with the height. No rule can be judged at such a point.
    for _ in range(_MOST_RESTARTS):
        if peak.converged or (finer := target.likelihood.finer(2)) is None:
            break
        target = target.on(finer.centred(target.space.for_kernels(peak.z)))
        peak = climb(target, peak.z, rough=1.0)
    for step in range(_MOST_REFINEMENTS):
        # The first peak may be far off, and need more nodes than the true one. So they are counted afresh after it.
        ladder, checked_at = _Ladder(target, first if step < 2 else likelihood, peak), peak.z
        likelihood, settled = ladder.enough(allowed if step else max(allowed, _FIRST_TOLERANCE))
        if settled is None:
            return target.on(likelihood), replace(peak, converged=False), False
        has_stalled = not peak.converged and likelihood.rule.kind in (SPAN, LATTICE)
        if has_stalled and 1 < step <= 1 + _MOST_RESTARTS and likelihood.n_nodes == ladder.first.n_nodes:
            likelihood = likelihood.finer(2) or likelihood
        if step > 1 and likelihood.n_nodes == ladder.first.n_nodes and ladder.is_placed(allowed):
            return target, peak, settled
        target = target.on(likelihood)
        tight = min(_NEAR_TOP * allowed, _FARTHEST_FROM_TOP) ** 2 if likelihood.is_costly else TIGHT
        peak = climb(target, peak.z, guess=peak.information, rough=0.0 if step else _FIRST_TOLERANCE**2, tight=tight)
        is_nearby = likelihood.is_costly and np.abs(peak.z - checked_at).max(initial=0.0) < _NEARBY
        if step and settled and peak.converged and is_nearby and not likelihood.is_frozen:
            return target, peak, True
    return target, peak, False
