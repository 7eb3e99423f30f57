"""Learn how the other parameters move and spread with a nested logit's taus, so that NUTS need not follow that.

Choices within a nest show only coefficients divided by tau. Where tau is vague, the posterior is therefore a cone.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from bayes_ldv._inference.target import Target
from bayes_ldv._numerics.compiler import Array, Mask
from bayes_ldv._numerics.newton import maximise
from bayes_ldv._numerics.target.funnel_map import to_funnel

# How far each log tau is moved to either side, in standard deviations, and at most.
_REACH, _FARTHEST = 1.5, 1.0


@dataclass(frozen=True)
class FunnelMap:
    """z = origin + axes @ to_funnel(w)."""

    origin: Array
    axes: Array
    powers: Array
    slopes: Array

    def z(self, straight: Array) -> Array:
        return self.origin + to_funnel(straight, self.powers, self.slopes) @ self.axes.T


def learn_funnel_map(target: Target, centre: Array, root: Array) -> tuple[FunnelMap, Array] | None:
    """The map, and a root of the covariance of its w. None if there is no tau, or it cannot be learnt."""
    is_scale = (target.space.parameters.kinds == "ratio") & (target.space.ends == 1)
    if not is_scale.any():
        return None
    covariance = root[is_scale] @ root[is_scale].T
    reach = np.minimum(_REACH * np.sqrt(covariance.diagonal()), _FARTHEST)
    if not (funnel := _map_at(target, centre, is_scale, reach)):
        return None
    # The cone is wider at one end, so most of its mass lies to that side of the mode. Learn it again there.
    shift = np.clip(covariance @ funnel.powers.sum(axis=0), -2 * _FARTHEST, 2 * _FARTHEST)
    middle = funnel.z(np.append(np.zeros(len(funnel.powers)), shift)[None])[0]
    spread = block_diag(np.eye(len(funnel.powers)), np.linalg.cholesky(covariance))
    return _map_at(target, middle, is_scale, reach) or funnel, spread


def _given_scales(target: Target, start: Array, is_scale: Mask) -> tuple[Array, Array] | None:
    """The mode with the taus fixed, and the information on the other parameters there."""
    peak = maximise(
        target, start, *(np.where(is_scale, start, end) for end in (target.space.lower, target.space.upper))
    )
    return (peak.z, peak.information[np.ix_(~is_scale, ~is_scale)]) if peak.converged and not peak.flat.size else None


def _map_at(target: Target, start: Array, is_scale: Mask, reach: Array) -> FunnelMap | None:
    if not (middle := _given_scales(target, start, is_scale)):
        return None
    origin, whiten = middle[0], np.linalg.inv(np.linalg.cholesky(middle[1])).T
    moves, changes, own_axes = [], [], np.eye(len(start))[is_scale]
    for axis, step in zip(own_axes, reach, strict=True):
        below, above = (_given_scales(target, origin + move * axis, is_scale) for move in (-step, step))
        if not (below and above):
            return None
        moves.append((above[0] - below[0])[~is_scale] / (2 * np.sinh(step)))
        spectra = [np.linalg.eigh(whiten.T @ information @ whiten) for _, information in (below, above)]
        logs = [vectors * np.log(curvatures) @ vectors.T for curvatures, vectors in spectra]
        changes.append((logs[0] - logs[1]) / (4 * step))

    # Unequal weights keep apart the directions that belong to different nests.
    turn = np.linalg.eigh(sum(change * (1 + k / len(changes)) for k, change in enumerate(changes)))[1]
    axes = np.hstack([np.eye(len(start))[:, ~is_scale] @ whiten @ turn, own_axes.T])
    powers = np.column_stack([np.diag(turn.T @ change @ turn) for change in changes])
    return FunnelMap(origin, axes, powers, np.ascontiguousarray(np.linalg.solve(whiten @ turn, np.column_stack(moves))))
