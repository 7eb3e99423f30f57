"""Each unit's log-likelihood under every draw, a few units at a time, so that memory does not grow with the data."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from bayes_ldv._numerics.compiler import Array
from bayes_ldv._numerics.likelihood import Likelihood
from bayes_ldv._numerics.panel.likelihood import PanelLikelihood
from bayes_ldv._numerics.tiles import PackedSegment

# Log-likelihoods held at once. Groups are integrated all together, again for each block, so theirs are larger.
_CELLS, _GROUP_CELLS = 8_000_000, 50_000_000
_BY_TILE = ("sizes", "batches", "design", "data", "offsets", "free_places")


def blocks(likelihood: Likelihood, points: Sequence[Array]) -> Iterator[Array]:
    """For each run of units in turn, their values by point and unit. The next block overwrites this one."""
    is_grouped, n_units = isinstance(likelihood, PanelLikelihood), likelihood.n_units
    step = min(max((_GROUP_CELLS if is_grouped else _CELLS) // len(points), 1), n_units)
    values = np.empty((len(points), step))
    for first in range(0, n_units, step):
        units = slice(first, min(first + step, n_units))
        by_unit, block = _restricted(likelihood, units), values[:, : units.stop - first]
        for row, point in zip(block, points, strict=True):
            row[:] = by_unit(point)
        yield block


def _restricted(likelihood: Likelihood, units: slice) -> Callable[[Array], Array]:
    if isinstance(likelihood, PanelLikelihood):
        return lambda point: likelihood.by_unit(point)[units]
    segments = [own for segment in likelihood.segments if len((own := _tiles_of(segment, units)).sizes)]
    compiled, size = replace(likelihood.compiled, segments=segments), units.stop - units.start
    start = np.append(np.zeros(size) if likelihood.constants is None else likelihood.constants[units], 0.0)

    def by_unit(point: Array) -> Array:
        values = start.copy()
        compiled.evaluate(point, None, np.zeros(len(point)), values, None)
        return values[:size]

    return by_unit


def _tiles_of(segment: PackedSegment, units: slice) -> PackedSegment:
    """The tiles that have any of these units, numbered from 0. All other units in them share the next number."""
    inside = (segment.units >= units.start) & (segment.units < units.stop)
    tiles = inside.any(axis=1)
    numbers = np.where(inside[tiles], segment.units[tiles], units.stop) - units.start
    names = [*_BY_TILE, *["multipliers"] * bool(len(segment.multipliers))]
    return replace(segment, units=numbers, **{name: getattr(segment, name)[tiles] for name in names})
