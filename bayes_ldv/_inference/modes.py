"""Find a target's highest peak, and any others, with quadrature that has been checked there."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from bayes_ldv._families.base import Family
from bayes_ldv._inference.climbing import climb, climb_panel, is_at_walls
from bayes_ldv._inference.space import Space
from bayes_ldv._inference.target import Target
from bayes_ldv._numerics.compiler import Array
from bayes_ldv._numerics.newton import Peak, maximise
from bayes_ldv._numerics.panel.likelihood import PanelLikelihood

# Correlations of about 0, 0.46, 0.8, 0.95, 0.99 and 0.999, as their atanh.
_GRID = np.array([-3.8, -2.6, -1.8, -1.1, -0.5, 0.0, 0.5, 1.1, 1.8, 2.6, 3.8])
# A copula that has one sign only is also tried close to independence, as the correlation here.
_NEARLY_NONE = 0.03
_ROUGH, _ROUGH_PANEL = 1e-2, 0.2
_MOST_ROUNDS = 3
# The part of a grid on which a panel is searched.
_WITHOUT_WALLS = slice(2, -2)
_RIVAL_AT_EDGE = 3.0

# Whether to look for other maxima: always, never, or only if the first climb converges.
type Search = bool | Literal["from a peak"]


@dataclass(frozen=True)
class Landscape:
    target: Target
    # The best converged peak first, if any converged.
    peaks: list[Peak]
    quadrature_settled: bool = True


def survey(family: Family, target: Target, start: Array, *, search: Search, exactly: bool = True) -> Landscape:
    settled, is_panel = True, isinstance(target.likelihood, PanelLikelihood)
    if is_panel:
        target, peak, settled = climb_panel(target, start, exactly=exactly)
    else:
        peak = climb(target, start)
    if search == "from a peak":
        search = peak.converged and settled
    peaks = [peak]
    space = target.space
    grids = {space.coordinate(k): _grid(space, k) for k in family.searched() if space.is_free[k]} if search else {}
    if isinstance(likelihood := target.likelihood, PanelLikelihood):
        grids = {coordinate: grid[_WITHOUT_WALLS] for coordinate, grid in grids.items()}
        # A rule that has not settled is a costly one, and no better for a search.
        searched = target if settled else target.on(likelihood.with_nodes(likelihood.rule.coarse.count))
    else:
        searched = target
    # With several correlations the search is long, so it turns back from a valley too deep for a second peak.
    is_short = not is_panel and len(space.parameters.rule_order) == 1 and len(space.parameters.matrices) < 2
    deepest = np.inf if is_short else 20 + 0.03 * family.total_weight
    for _ in range(_MOST_ROUNDS):
        best = peaks[0]
        for coordinate, grid in grids.items():
            for direction in (1, -1):
                _sweep(searched, best, coordinate, grid, direction, peaks, deepest)
        peaks.sort(key=lambda peak: (peak.converged, peak.value), reverse=True)
        if peaks[0] is best or len(grids) < 2:
            break
    if is_panel and peaks[0] is not peak and exactly:
        target, peaks[0], settled = climb_panel(searched, peaks[0].z, exactly=True)
    return Landscape(target, [peaks[0], *(peak for peak in peaks[1:] if _is_rival(peak, peaks[0]))], settled)


def _grid(space: Space, position: int) -> Array:
    """A copula's theta is tried where Kendall's tau is that of the correlations."""
    copula = space.parameters.dependence.get(position)
    if copula is None or space.prior.is_correlation[position]:
        return _GRID
    return space.places(position, copula.from_correlation(np.tanh(_GRID) + copula.side * _NEARLY_NONE * (_GRID == 0)))


def _is_rival(peak: Peak, best: Peak) -> bool:
    """Small samples nearly always have a low peak against a boundary, which no one would take for the estimate."""
    if not peak.converged:
        return peak.value > best.value + 1e-3
    at_edge = (
        (~peak.free & best.free).any() or peak.flat.size > best.flat.size or (~peak.free & (peak.z * best.z < 0)).any()
    )
    return not at_edge or peak.value > best.value - _RIVAL_AT_EDGE


def _sweep(
    target: Target, origin: Peak, coordinate: int, grid: Array, direction: int, peaks: list[Peak], deepest: float
) -> None:
    """Follow the profile away from a peak, and climb from wherever it turns upwards again."""
    lower, upper, point = target.space.lower.copy(), target.space.upper.copy(), origin
    for value in grid[::direction]:
        if (value - point.z[coordinate]) * direction < 0.25:
            continue
        lower[coordinate] = upper[coordinate] = value
        previous, point = point, _along_profile(target, point, lower, upper)
        if not np.isfinite(point.value) or point.value < peaks[0].value - deepest:
            return
        if point.gradient[coordinate] * direction > 0 or point.value > previous.value:
            found = climb(target, point.z, rough=_ROUGH)
            if isinstance(target.likelihood, PanelLikelihood) and is_at_walls(target, found):
                peaks += [replace(found, converged=False)] * (found.value > peaks[0].value and peaks[0].converged)
                return
            if not _is_known(found, peaks) and not _is_known(found := climb(target, found.z), peaks):
                peaks.append(found)
            if (found.z[coordinate] - value) * direction > 0:
                point = found


def _along_profile(target: Target, last: Peak, lower: Array, upper: Array) -> Peak:
    """A panel's next point is found with a few fixed nodes, and its height and slope there with the usual ones."""
    if not isinstance(likelihood := target.likelihood, PanelLikelihood):
        return maximise(target, last.z, lower, upper, rough=_ROUGH, guess=last.information)
    space, z = target.space, np.clip(last.z, lower, upper)
    rough = target.on(likelihood.roughly(space.for_kernels(z)))
    point = maximise(rough, z, lower, upper, rough=_ROUGH_PANEL, guess=last.information)
    value, gradient = target.on(likelihood.centred(space.for_kernels(point.z)))(point.z)
    return replace(point, value=value, gradient=gradient)


def _is_known(found: Peak, peaks: list[Peak]) -> bool:
    for peak in peaks:
        gap = found.z - peak.z
        if abs(found.value - peak.value) < 1e-6 or (
            gap @ peak.information @ gap < 0.1 and abs(found.value - peak.value) < 0.05
        ):
            return True
    return False
