"""Where the quadrature's nodes go for each group of a panel.

Gauss-Hermite nodes are centred at the mode of the integrand and scaled by its curvature there (Liu and Pierce, 1994).
Where the effects dwarf the error, a group whose outcome never changes has an integrand with a cliff, and the number of
those nodes that it needs grows as sigma_u squared. So the larger rules are trapezoid rules over the span in which the
integrand matters, for which it grows as sigma_u.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import roots_hermitenorm

from bayes_ldv._numerics.compiler import Array, IntegerVector, Record, compiled, scratch
from bayes_ldv._numerics.kernel import TILE
from bayes_ldv._numerics.normal import LOG_SQRT_2PI
from bayes_ldv._numerics.tiles import PackedSegment, run_kernel

NODE_COUNTS = (7, 10, 14, 20, 28, 40, 56, 80, 112, 160, 224, 320, 450, 640, 900, 1280)
MOST_HERMITE_NODES = 40
# What `shift_and_sum` adds up. Numba would compile it once for each of Python's own True and False.
VALUE, SLOPE = np.False_, np.True_
_MOST_STEPS = 200
# The nodes need only sit near the mode: this is the last Newton step, in standard deviations.
_CLOSE_ENOUGH = 0.1
_NUDGE = 1e-3
# A span ends where the log integrand has fallen by this much. The effect's own density takes it there within the reach.
_FALL, _REACH, _BISECTIONS = 23.0, 7.5, 7


@cache
def nodes_and_weights(n_nodes: int) -> Array:
    """Nodes, and the log weights that integrate exp(-v**2 / 2) f(v) / sqrt(2 pi) after a change of variable."""
    if n_nodes > MOST_HERMITE_NODES:
        return np.array([np.linspace(-1, 1, n_nodes), np.full(n_nodes, np.log(2 / (n_nodes - 1)) - LOG_SQRT_2PI)])
    nodes, weights = roots_hermitenorm(n_nodes)
    return np.array([nodes, np.log(weights) + nodes**2 / 2 - LOG_SQRT_2PI])


class Batch(Record):
    """Consecutive groups, and the tiles that hold their rows: each is tile `tiles[k]` of `segments[k]`."""

    first_group: int
    n_groups: int
    segments: Sequence[PackedSegment]
    tiles: IntegerVector


class Inputs(NamedTuple):
    """What the kernels take, for each tile of a batch."""

    indices: Array
    shared: Array
    # The first index without the effect.
    unshifted: Array
    multipliers: Array
    sigma_u: float


@compiled
def shift_and_sum(batch: Batch, inputs: Inputs, v: Array, slopes: Array, of_slope: np.bool_, sums: Array) -> None:
    """Run the kernels with each group's effect at sigma_u * v, and add up by group their value or first slope."""
    value, first = scratch(TILE), batch.first_group
    for g in range(len(sums)):
        sums[g] = 0.0
    for k in range(len(batch.tiles)):
        segment, t = batch.segments[k], batch.tiles[k]
        n, groups, index = segment.sizes[t], segment.units[t], inputs.indices[k]
        unshifted, multipliers, output = (
            inputs.unshifted[k],
            inputs.multipliers[k],
            (slopes[k, 0] if of_slope else value),
        )
        for i in range(n):
            index[0, i] = unshifted[i] + inputs.sigma_u * v[np.uint64(groups[i] - first)]
        run_kernel(segment, t, index, inputs.shared[k], value, slopes[k])
        for i in range(n):
            sums[np.uint64(groups[i] - first)] += multipliers[i] * output[i]


@compiled
def find_modes(batch: Batch, inputs: Inputs, slopes: Array, mode: Array, spread: Array) -> None:
    """Newton's method on a concave function, kept inside a bracket of its maximum."""
    size, sigma_u = len(mode), inputs.sigma_u
    slope, nudged_slope, nudged, low, high = scratch(size), scratch(size), scratch(size), scratch(size), scratch(size)
    for g in range(len(mode)):
        low[g], high[g], spread[g] = -1e3, 1e3, 1.0
    for _ in range(_MOST_STEPS):
        for g in range(len(mode)):
            nudged[g] = mode[g] + _NUDGE * spread[g]
        shift_and_sum(batch, inputs, mode, slopes, SLOPE, slope)
        shift_and_sum(batch, inputs, nudged, slopes, SLOPE, nudged_slope)
        settled = True
        for g in range(len(mode)):
            rise = sigma_u * slope[g] - mode[g]
            curvature = 1.0 + sigma_u * (slope[g] - nudged_slope[g]) / (_NUDGE * spread[g])
            spread[g] = 1.0 / math.sqrt(curvature) if 1.0 < curvature < math.inf else 1.0
            if rise > 0.0:
                low[g] = mode[g]
            else:
                high[g] = mode[g]
            step = rise * spread[g] * spread[g]
            if abs(step) <= _CLOSE_ENOUGH * spread[g]:
                mode[g] += step
            else:
                settled = False
                mode[g] = mode[g] + step if low[g] < mode[g] + step < high[g] else 0.5 * (low[g] + high[g])
        if settled:
            break


@compiled
def find_spans(batch: Batch, inputs: Inputs, slopes: Array, mode: Array, spread: Array) -> None:
    """Replace each mode and spread by the middle and half the width of the span, found by bisection in logs."""
    size = len(mode)
    top, height, v, reach = scratch(size), scratch(size), scratch(size), scratch(2, size)
    near, far, near_fall, far_fall = scratch(size), scratch(size), scratch(size), scratch(size)
    shift_and_sum(batch, inputs, mode, slopes, VALUE, top)
    for side in range(2):
        for g in range(len(mode)):
            near[g], far[g], near_fall[g], far_fall[g] = 0.5 * spread[g], _REACH, 0.125, 0.5 * _REACH * _REACH
        for _ in range(_BISECTIONS):
            for g in range(len(mode)):
                v[g] = mode[g] + (2 * side - 1) * math.sqrt(near[g] * far[g])
            shift_and_sum(batch, inputs, v, slopes, VALUE, height)
            for g in range(len(mode)):
                fall = top[g] - height[g] + 0.5 * (v[g] * v[g] - mode[g] * mode[g])
                if fall < _FALL:
                    near[g], near_fall[g] = abs(v[g] - mode[g]), fall
                else:
                    far[g], far_fall[g] = abs(v[g] - mode[g]), fall if fall == fall else math.inf
        for g in range(len(mode)):
            # Never short of the far end, and with no jump as the parameters move the answer to the next interval.
            share = (_FALL - near_fall[g]) / (far_fall[g] - near_fall[g])
            reach[side, g] = far[g] * (far[g] / near[g]) ** share
    for g in range(len(mode)):
        mode[g], spread[g] = mode[g] + 0.5 * (reach[1, g] - reach[0, g]), 0.5 * (reach[1, g] + reach[0, g])
