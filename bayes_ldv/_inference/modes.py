"""Find a target's highest peak, and any others, with quadrature that has been checked there."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from bayes_ldv._families.base import Family
from bayes_ldv._families.groups.family import has_walls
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
# More nodes may change the log-likelihood by this much for every thousand groups, and move an estimate by this many se.
_QUADRATURE_TOLERANCE = 2e-4
_FIRST_TOLERANCE, _SAMPLER_TOLERANCE, _LOOSEST, _MOST_REFINEMENTS = 0.2, 0.05, 0.1, 20
# With this much error left in a large grid, even the finest would not settle.
_MOST_RESTARTS, _HOPELESS = 2, 0.5
# An sd below this share of its unit.
_VANISHED = 1e-3

# Whether to look for other maxima: always, never, or only if the first climb converges.
type Search = bool | Literal["from a peak"]


@dataclass(frozen=True)
class Landscape:
    target: Target
    # The best converged peak first, if any converged.
    peaks: list[Peak]
    quadrature_settled: bool = True


def _climb(target: Target, z: Array, **options: object) -> Peak:
    # A climb that runs off to overflow stops there, and is reported as not converged.
    with np.errstate(over="ignore", invalid="ignore"):
        return maximise(target, z, target.space.lower, target.space.upper, **options)  # type: ignore[arg-type]


def survey(family: Family, target: Target, start: Array, *, search: Search, check_quadrature: bool = True) -> Landscape:
    settled, is_panel = True, isinstance(target.likelihood, PanelLikelihood)
    if is_panel:
        target, peak, settled = _climb_panel(target, start, _QUADRATURE_TOLERANCE if check_quadrature else None)
    else:
        peak = _climb(target, start)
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
    if is_panel and peaks[0] is not peak and check_quadrature:
        target, peaks[0], settled = _climb_panel(searched, peaks[0].z, _QUADRATURE_TOLERANCE)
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
            found = _climb(target, point.z, rough=_ROUGH)
            if isinstance(target.likelihood, PanelLikelihood) and _has_walls(target, found):
                peaks += [replace(found, converged=False)] * (found.value > peaks[0].value and peaks[0].converged)
                return
            if not _is_known(found, peaks) and not _is_known(found := _climb(target, found.z), peaks):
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


def _has_walls(target: Target, peak: Peak) -> bool:
    return has_walls(target.space.parameters, target.space.theta(peak.z))


def _climb_panel(target: Target, start: Array, tolerance: float | None) -> tuple[Target, Peak, bool]:
    """An sd that has shrunk to 0 takes with it the pull on its correlations, so it gets a second start without them."""
    found = _climb_with_enough_nodes(target, start, tolerance)
    space, parameters, peak = target.space, target.space.parameters, found[1]
    theta = space.theta(peak.z)
    vanished = space.is_free & parameters.may_be_zero & (theta < _VANISHED * parameters.units)
    among = [k for matrix in parameters.matrices if matrix is not parameters.errors for k in matrix.pairs]
    if not (vanished.any() and space.is_free[among].any()):
        return found
    theta[vanished], theta[among] = 0.1 * parameters.units[vanished], 0.0
    again = _climb_with_enough_nodes(found[0], space.z_of(theta), tolerance)
    return again if again[1].converged and (again[1].value > peak.value + 1e-6 or not peak.converged) else found


def _climb_with_enough_nodes(target: Target, start: Array, tolerance: float | None) -> tuple[Target, Peak, bool]:
    """Raise the number of nodes until more of them would change neither the maximum nor where it is.

    Without a tolerance the peak is only a sampler's start, which checks the nodes for itself.
    """
    peak, settled, first = _climb(target, start, rough=1.0), True, target.likelihood
    # A climb stalls where too few nodes leave the slope at odds with the height. No rule can be judged at such a point.
    for _ in range(_MOST_RESTARTS):
        if peak.converged or (finer := target.likelihood.finer(2)) is None:
            break
        target = target.on(finer.centred(target.space.for_kernels(peak.z)))
        peak = _climb(target, peak.z, rough=1.0)
    for step in range(_MOST_REFINEMENTS):
        # The first peak may be far off, and need more nodes than the true one. So they are counted afresh after it.
        likelihood = (first if step < 2 else target.likelihood).centred(target.space.for_kernels(peak.z))
        assert isinstance(likelihood, PanelLikelihood)
        used, inverse = likelihood, np.linalg.pinv(peak.information, hermitian=True)
        allowed = _SAMPLER_TOLERANCE if tolerance is None else tolerance * likelihood.rule.leniency
        allowed = allowed if step else max(allowed, _FIRST_TOLERANCE)
        value, gradient = target.on(likelihood)(peak.z)
        # Nodes that stay put must have been put near the peak.
        is_placed = (
            not likelihood.is_frozen or float(gradient[peak.free] @ (inverse @ gradient)[peak.free]) < allowed**2
        )
        while (finer := likelihood.finer(2)) is not None:
            finer_value, finer_gradient = target.on(finer)(peak.z)
            change = finer_gradient - gradient
            error = max(
                abs(finer_value - value) / max(1, likelihood.n_units / 1000),
                float(abs(change @ inverse @ change)) ** 0.5,
            )
            # The last two rules are the best check that there is, and a looser tolerance serves.
            if settled := error < (allowed if finer.finer() else max(allowed, min(50 * allowed, _LOOSEST))):
                break
            if likelihood.is_large_grid and (error > _HOPELESS or _has_walls(target, peak)):
                return target.on(likelihood), replace(peak, converged=False), False
            likelihood = likelihood.finer() or likelihood
            value, gradient = target.on(likelihood)(peak.z)
        if step > 1 and likelihood is used and is_placed:
            return target, peak, settled
        target = target.on(likelihood)
        peak = _climb(target, peak.z, guess=peak.information, rough=0.0 if step else _FIRST_TOLERANCE**2)
    return target, peak, False
