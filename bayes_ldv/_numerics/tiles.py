"""Lay rows out in cache-sized tiles, and chain a kernel's derivatives to the coefficients.

A `Segment` is a set of rows that share a kernel. Packing cuts it into tiles, and describes each tile by one row of
an integer table, which is all that compiled code sees.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from bayes_ldv._numerics.compiler import (
    Array,
    Indices,
    address_of,
    call_procedure,
    compiled,
    floats,
    inlined,
    integers,
)
from bayes_ldv._numerics.elementary import dot
from bayes_ldv._numerics.kernel import TILE, Kernel

FIELDS = 12
KERNEL, OPTIONS, SIZE, N_INDICES, N_SHARED, N_LINKS, LINKS, DESIGN, DATA, UNITS, MULTIPLIERS, BATCH = range(FIELDS)
_TILES_AT_ONCE = 32


class Columns(Protocol):
    def orthogonal(self, rows: Indices) -> Array:
        """The given rows of a well-conditioned design matrix, transposed."""


@dataclass(frozen=True)
class Index:
    """A linear index: columns times the parameters at `positions`. It reads its segment's rows unless given others."""

    columns: Columns
    positions: Indices
    rows: Indices | None = None


@dataclass(frozen=True)
class Segment:
    """Rows that share a kernel. Each adds its log-likelihood, times its multiplier, to that of its unit."""

    kernel: Kernel
    rows: Indices
    indices: Sequence[Index]
    shared: Sequence[int] | Indices = ()
    data: Sequence[Array] = field(default_factory=tuple)
    multiplier: Array | None = None


class PackedSegment:
    """A segment's numbers, tile by tile. `units` and `batches` are by row; no tile spans two batches."""

    def __init__(self, segment: Segment, units: Indices | None, batches: Indices | None) -> None:
        self.kernel, self.n_indices, self.n_shared = segment.kernel, len(segment.indices), len(segment.shared)
        source = self._lay_out(segment.rows, units, batches)
        rows = segment.rows[source]
        self.units = rows if units is None else units[rows]
        self.multipliers = None if segment.multiplier is None else np.asarray(segment.multiplier, dtype=float)[source]
        self.data = np.empty((len(source), len(segment.data), TILE))
        for k, column in enumerate(segment.data):
            self.data[:, k] = column[source]
        self._pack_design(segment, source)

    def _lay_out(self, rows: Indices, units: Indices | None, batches: Indices | None) -> Indices:
        """Which of the segment's rows goes to each place of each tile. A short tile repeats its last row."""
        if units is None or batches is None:
            order, names, counts = np.arange(len(rows)), np.zeros(1, dtype=np.int64), np.array([len(rows)])
        else:
            order = np.argsort(units[rows], kind="stable")
            names, counts = np.unique(batches[rows], return_counts=True)
        ends = np.cumsum(counts)
        starts = np.concatenate([np.arange(end - count, end, TILE) for end, count in zip(ends, counts, strict=True)])
        self.sizes = np.diff(starts, append=len(rows))
        self.batches = np.repeat(names, -(-counts // TILE))
        return order[starts[:, None] + np.minimum(np.arange(TILE), self.sizes[:, None] - 1)]

    def _pack_design(self, segment: Segment, source: Indices) -> None:
        stored: dict[tuple[int, int], tuple[int, Index]] = {}
        links, width = [], 0
        for k, index in enumerate(segment.indices):
            key = id(index.columns), id(index.rows)
            if key not in stored:
                stored[key] = width, index
                width += len(index.positions)
            links += [(k, stored[key][0] + j, position) for j, position in enumerate(index.positions)]
        links += [(self.n_indices + k, -1, position) for k, position in enumerate(segment.shared)]
        # One link for each (kernel input, design column, parameter). A shared parameter has no column.
        self.links = np.array(links, dtype=np.int64).reshape(-1, 3)
        self.design = np.empty((len(source), width, TILE))
        for first, index in stored.values():
            rows, count = (segment.rows if index.rows is None else index.rows), len(index.positions)
            for start in range(0, len(source) if count else 0, _TILES_AT_ONCE):
                tiles = slice(start, start + _TILES_AT_ONCE)
                values = index.columns.orthogonal(rows[source[tiles].ravel()])
                self.design[tiles, first : first + count] = values.reshape(count, -1, TILE).swapaxes(0, 1)

    def table(self) -> Indices:
        table = np.zeros((len(self.sizes), FIELDS), dtype=np.int64)
        table[:, [KERNEL, OPTIONS]] = self.kernel.addresses
        table[:, [N_INDICES, N_SHARED, N_LINKS]] = self.n_indices, self.n_shared, len(self.links)
        table[:, SIZE], table[:, BATCH], table[:, LINKS] = self.sizes, self.batches, address_of(self.links)
        by_tile = {DESIGN: self.design, DATA: self.data, UNITS: self.units, MULTIPLIERS: self.multipliers}
        for column, array in by_tile.items():
            if array is not None:
                table[:, column] = address_of(array) + np.arange(len(table)) * array[0].nbytes
        return table


@inlined
def design_column(tile: Indices, column: int) -> Array:
    return floats(tile[DESIGN] + 8 * TILE * column, TILE)


@compiled
def fill_inputs(tile: Indices, parameters: Array, inputs_at: int) -> None:
    """Write a tile's indices, one a row, and its shared parameters in the row after them."""
    n, n_indices, links = tile[SIZE], tile[N_INDICES], integers(tile[LINKS], (tile[N_LINKS], 3))
    inputs = floats(inputs_at, (n_indices + 1, TILE))
    for k in range(n_indices):
        for i in range(n):
            inputs[k, i] = 0.0
    for link in range(len(links)):
        k, value = links[link, 0], parameters[links[link, 2]]
        if k < n_indices:
            index, column = inputs[k], design_column(tile, links[link, 1])
            for i in range(n):
                index[i] += value * column[i]
        else:
            inputs[n_indices, k - n_indices] = value


@inlined
def run_kernel(tile: Indices, inputs_at: int, out_at: int) -> None:
    shared_at = inputs_at + 8 * TILE * tile[N_INDICES]
    call_procedure(tile[KERNEL], (tile[SIZE], inputs_at, shared_at, tile[DATA], tile[OPTIONS], out_at))


@compiled
def fill_weights(tile: Indices, unit_weights_at: int, weights: Array) -> None:
    """Each row's multiplier, times its unit's weight unless that address is 0."""
    n, units = tile[SIZE], integers(tile[UNITS], TILE)
    multipliers, unit_weights = floats(tile[MULTIPLIERS], TILE), floats(unit_weights_at, 1 << 40)
    for i in range(n):
        weights[i] = multipliers[i] if tile[MULTIPLIERS] else 1.0
    if unit_weights_at:
        for i in range(n):
            weights[i] *= unit_weights[units[i]]


@compiled
def chain(tile: Indices, slopes_at: int, weights: Array, gradient: Array, scores_at: int) -> None:
    """Add the weighted derivatives to the gradient, and to each unit's score unless that address is 0."""
    n, links, units = tile[SIZE], integers(tile[LINKS], (tile[N_LINKS], 3)), integers(tile[UNITS], TILE)
    slopes, scores = floats(slopes_at, (1 << 20, TILE)), floats(scores_at, (1 << 40, len(gradient)))
    for k in range(tile[N_INDICES]):
        for i in range(n):
            slopes[k, i] *= weights[i]
    for link in range(len(links)):
        slope, position = slopes[links[link, 0]], links[link, 2]
        column = design_column(tile, links[link, 1]) if links[link, 1] >= 0 else weights
        gradient[position] += dot(n, slope, column)
        if scores_at:
            for i in range(n):
                scores[units[i], position] += slope[i] * column[i]
