"""Where a rule's nodes z go for each group: v = centre + axes @ z.

They are centred at the mode of the integrand and scaled by its curvature there (Liu and Pierce, 1994).
"""

import math

from bayes_ldv._numerics.compiler import Array, compiled, integer_scratch, scratch
from bayes_ldv._numerics.elementary import exp, log
from bayes_ldv._numerics.panel.batches import Batch, Workspace, add_multiple, fill, log_integrand

_MOST_STEPS = 200
# The nodes need only sit near the mode: this is the last Newton step, in standard deviations.
_CLOSE_ENOUGH = 0.1
_NUDGE = 1e-3
# A span ends where the log integrand has fallen by this much. The effect's own density takes it there within the reach.
_FALL, _REACH, _BISECTIONS, _POLISHES = 23.0, 7.5, 7, 4
# The nodes crowd towards a point beyond each end, by as far as the log integrand would fall this much at its slope.
_OVERHANG = 27.0


@compiled
def _whiten(g: int, curvature: Array, axes: Array, rise: Array) -> None:
    """Change a group's upper triangular axes, and the slopes along them, to those in which the curvature is 1.

    The effects' own density alone has that curvature in v. Where the likelihood takes from it, it stands in.
    """
    d = len(rise)
    for f in range(d):
        pivot, least = curvature[f, f], axes[f, f, g] * axes[f, f, g]
        is_sound = 0.25 * least < pivot < math.inf
        inverse = 1.0 / math.sqrt(max(pivot, least) if is_sound else least)
        rise[f] *= inverse
        for e in range(f + 1):
            axes[e, f, g] *= inverse
        for later in range(f + 1, d if is_sound else 0):
            share = curvature[later, f] * inverse
            rise[later] -= share * rise[f]
            for e in range(f + 1):
                axes[e, later, g] -= share * axes[e, f, g]
            for other in range(later, d):
                curvature[other, later] -= share * curvature[other, f] * inverse


@compiled
def find_modes(batch: Batch, work: Workspace, centre: Array, axes: Array) -> None:
    """Newton's method from the given centres and axes. A step that does not climb is shortened."""
    d, size = centre.shape
    step, v, rises = scratch(d, size), scratch(d, size), scratch(d + 1, d, size)
    top, heights, length, is_open = scratch(size), scratch(d + 1, size), scratch(size), integer_scratch(size)
    curvature, rise = scratch(d, d), scratch(d)
    for g in range(size):
        top[g], length[g], is_open[g] = -math.inf, 0.0, 1
    for e in range(d):
        fill(step[e], 0.0)
    for _ in range(_MOST_STEPS):
        # The slopes in v at a nudge along each axis, and last at the point itself.
        for f in range(d + 1):
            for e in range(d):
                for g in range(size):
                    v[e, g] = centre[e, g] + step[e, g]
                if f < d:
                    add_multiple(v[e], _NUDGE, axes[e, f])
            log_integrand(batch, work, v, heights[f])
            for e in range(d):
                for g in range(size):
                    rises[f, e, g] = -v[e, g]
                for later in range(e, d):
                    add_multiple(rises[f, e], work.root[later, e], work.by_effect[later])
        n_open = 0
        for g in range(size):
            if not is_open[g]:
                continue
            if heights[d, g] > top[g]:
                for f in range(d):
                    rise[f] = 0.0
                    for other in range(f + 1):
                        rise[f] += axes[other, f, g] * rises[d, other, g]
                        curvature[f, other] = 0.0
                        for e in range(f + 1):
                            curvature[f, other] += axes[e, f, g] * (rises[d, e, g] - rises[other, e, g]) / _NUDGE
                _whiten(g, curvature, axes, rise)
                top[g], length[g] = heights[d, g], 0.0
                for e in range(d):
                    centre[e, g], step[e, g] = v[e, g], 0.0
                    length[g] += rise[e] * rise[e]
                    for f in range(e, d):
                        step[e, g] += axes[e, f, g] * rise[f]
                is_open[g] = _CLOSE_ENOUGH**2 < length[g] < math.inf
                for e in range(d if length[g] <= _CLOSE_ENOUGH**2 else 0):
                    centre[e, g], step[e, g] = centre[e, g] + step[e, g], 0.0
            else:
                length[g] /= 9.0
                is_open[g] = length[g] > _NUDGE**2
                for e in range(d):
                    step[e, g] /= 3.0
            n_open += is_open[g]
        if not n_open:
            break


@compiled
def find_spans(batch: Batch, work: Workspace, centre: Array, spread: Array, poles: Array) -> None:
    """For one effect, the span in which the integrand matters, as v = low + (high - low) / (1 + exp(-t)).

    `poles` get low and high, and each mode and spread become the middle and half the width of the span in t. Even
    steps in t crowd towards an end as its slope is steep, so a cliff there costs only the log of its steepness.
    """
    size, mode = len(spread), centre[0]
    top, height, v, ends = scratch(size), scratch(size), scratch(1, size), scratch(2, size)
    near, far = scratch(size), scratch(size)
    log_integrand(batch, work, centre, top)
    for side in range(2):
        sign = 2.0 * side - 1.0
        for g in range(size):
            near[g], far[g] = 0.5 * spread[g], _REACH
        for step in range(_BISECTIONS + _POLISHES):
            for g in range(size):
                v[0, g] = mode[g] + sign * (math.sqrt(near[g] * far[g]) if step < _BISECTIONS else far[g])
            log_integrand(batch, work, v, height)
            for g in range(size):
                excess, distance = top[g] - height[g] - _FALL, abs(v[0, g] - mode[g])
                if step < _BISECTIONS:
                    near[g], far[g] = (distance, far[g]) if excess < 0.0 else (near[g], distance)
                    continue
                # Newton's method, which stays outside the span where the log integrand is concave.
                slope = sign * (v[0, g] - work.root[0, 0] * work.by_effect[0, g])
                slope = slope if 1.0 < slope < math.inf else 1.0
                far[g] = max(distance - excess / slope, near[g]) if 0.0 < excess < math.inf else distance
                ends[side, g] = mode[g] + sign * far[g]
                poles[side, g] = ends[side, g] + sign * _OVERHANG / slope
    for g in range(size):
        first = math.log((ends[0, g] - poles[0, g]) / (poles[1, g] - ends[0, g]))
        last = math.log((ends[1, g] - poles[0, g]) / (poles[1, g] - ends[1, g]))
        mode[g], spread[g] = 0.5 * (first + last), 0.5 * (last - first)


@compiled
def onto_spans(poles: Array, v: Array, log_slopes: Array) -> None:
    """Turn t into v, and add the log of dv / dt."""
    for g in range(len(v)):
        odds, width = exp(-v[g]), poles[1, g] - poles[0, g]
        v[g] = poles[0, g] + width / (1.0 + odds)
        log_slopes[g] += log(width * odds / ((1.0 + odds) * (1.0 + odds)))
