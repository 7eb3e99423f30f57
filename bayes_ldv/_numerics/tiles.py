"""Lay rows out in cache-sized tiles, and chain a kernel's derivatives to the coefficients.

A `Segment` is a set of rows that share a kernel. Packing cuts it into tiles, which is all that compiled code sees.
The helpers here take a packed segment and the number t of one of its tiles.
"""

from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, Protocol

import numpy as np

from bayes_ldv._numerics.compiler import Array, Indices, IntegerVector, Record, Shaped, compiled, inlined
from bayes_ldv._numerics.elementary import dot
from bayes_ldv._numerics.kernel import TILE, Kernel, Rows
from bayes_ldv._numerics.native.entries import INDEX, SHARED

# Each has one entry for each tile.
type _Blocks = Annotated[Array, Shaped(None, None, TILE)]
type _IntegerBlocks = Annotated[Indices, Shaped(None, None, TILE, dtype=np.int64)]
type _IntegerRows = Annotated[Indices, Shaped(None, TILE, dtype=np.int64)]
NO_COLUMN = -1
_TILES_AT_ONCE = 32


@dataclass(eq=False)
class FreeOffset:
    """An offset that is not data. Its numbers follow the parameters in their vector, and have a gradient as they do."""

    # Their positions, by layer and row, once the index is opened to such an offset.
    places: Indices | None = None


class Columns(Protocol):
    # What adds to the index without a coefficient, by row.
    offset: Array | None
    free_offset: FreeOffset

    def orthogonal(self, rows: Indices) -> Array:
        """The given rows of a well-conditioned design matrix, transposed."""


@dataclass(frozen=True)
class Index:
    """A linear index: columns times the parameters at `positions`, plus the columns' offsets.

    It reads its segment's rows unless given others. `layer` numbers the indices that one block has in a row.
    """

    columns: Columns
    positions: Indices
    rows: Indices | None = None
    layer: int = 0


class Segment:
    """Rows that share a kernel. Each adds its log-likelihood, times its multiplier, to that of its unit.

    The kernel's entries are given by name: an `Index` for an index, a position in the parameter vector for a parameter,
    and a number for each row for data. One with a count takes a sequence of those, and an absent one may be None.
    """

    def __init__(self, kernel: Kernel, rows: Indices, /, *, multiplier: Array | None = None, **entries: Any) -> None:
        self.kernel, self.rows, self.multiplier, self.entries = kernel, rows, multiplier, entries
        self.indices, self.shared, self.data = kernel.arrange(entries, partial(_fault, len(rows)))
        if multiplier is not None and np.shape(multiplier) != (len(rows),):
            raise TypeError(f"The multiplier must be {len(rows)} numbers, one for each row.")


def _fault(n_rows: int, role: str, value: Any) -> str | None:
    """What the value should have been, if it does not suit its role."""
    if role == INDEX:
        fits = isinstance(value, Index) and (value.rows is None or len(value.rows) == n_rows)
        return None if fits else f"an Index of {n_rows} rows"
    if role == SHARED:
        return None if isinstance(value, int | np.integer) and value >= 0 else "a parameter's position"
    return None if np.shape(value) == (n_rows,) else f"a vector of {n_rows} numbers"


class PackedSegment(Record):
    """A segment's numbers, tile by tile. A short tile repeats its last row."""

    kernel: Kernel
    sizes: IntegerVector
    batches: IntegerVector
    design: _Blocks
    data: _Blocks
    units: _IntegerRows
    # Empty where all are 1.
    multipliers: Rows
    # A link says that a parameter, times a column of the design, adds to one of the kernel's inputs. The inputs are
    # its indices and then its shared parameters, which have NO_COLUMN. Links come in the order of their inputs.
    link_input: IntegerVector
    link_column: IntegerVector
    link_parameter: IntegerVector
    # The indices that have an offset, and its numbers. Then those that have a free one, and its places.
    offset_input: IntegerVector
    offsets: _Blocks
    free_input: IntegerVector
    free_places: _IntegerBlocks


def pack(segment: Segment, units: Indices | None, batches: Indices | None) -> PackedSegment:
    """`units` and `batches` are by row. No tile spans two batches."""
    source, sizes, batch_of_tile = _lay_out(segment.rows, units, batches)
    rows, data = segment.rows[source], np.empty((len(source), len(segment.data), TILE))
    for k, column in enumerate(segment.data):
        data[:, k] = column[source]
    design, (link_input, link_column, link_parameter) = _pack_design(segment, source)
    indices = list(enumerate(segment.indices))
    known = {k: index.columns.offset for k, index in indices if index.columns.offset is not None}
    free = {k: at[index.layer] for k, index in indices if (at := index.columns.free_offset.places) is not None}
    return PackedSegment(
        kernel=segment.kernel,
        sizes=sizes,
        batches=batch_of_tile,
        design=design,
        data=data,
        units=rows if units is None else units[rows],
        multipliers=np.empty((0, TILE))
        if segment.multiplier is None
        else np.asarray(segment.multiplier, dtype=float)[source],
        link_input=link_input,
        link_column=link_column,
        link_parameter=link_parameter,
        offset_input=np.array(list(known), dtype=np.int64),
        offsets=_pack_by_index(segment, source, known, np.float64),
        free_input=np.array(list(free), dtype=np.int64),
        free_places=_pack_by_index(segment, source, free, np.int64),
    )


def _pack_by_index(segment: Segment, source: Indices, by_index: dict[int, np.ndarray], dtype: type) -> Any:
    packed: np.ndarray = np.empty((len(source), len(by_index), TILE), dtype)
    for j, (k, values) in enumerate(by_index.items()):
        rows = segment.indices[k].rows
        packed[:, j] = values[(segment.rows if rows is None else rows)[source]]
    return packed


def _lay_out(rows: Indices, units: Indices | None, batches: Indices | None) -> tuple[Indices, Indices, Indices]:
    """Which of the segment's rows goes to each place of each tile, and each tile's size and batch."""
    if units is None or batches is None:
        order, names, counts = np.arange(len(rows)), np.zeros(1, dtype=np.int64), np.array([len(rows)])
    else:
        order = np.argsort(units[rows], kind="stable")
        names, counts = np.unique(batches[rows], return_counts=True)
    ends = np.cumsum(counts)
    starts = np.concatenate([np.arange(end - count, end, TILE) for end, count in zip(ends, counts, strict=True)])
    sizes = np.diff(starts, append=len(rows))
    source = order[starts[:, None] + np.minimum(np.arange(TILE), sizes[:, None] - 1)]
    return source, sizes, np.repeat(names, -(-counts // TILE))


def _pack_design(segment: Segment, source: Indices) -> tuple[Array, Indices]:
    """The design, in which indices with the same columns and rows share their place, and the links."""
    stored: dict[tuple[int, int], tuple[int, Index]] = {}
    links, width = [], 0
    for k, index in enumerate(segment.indices):
        key = id(index.columns), id(index.rows)
        if key not in stored:
            stored[key] = width, index
            width += len(index.positions)
        links += [(k, stored[key][0] + j, position) for j, position in enumerate(index.positions)]
    links += [(k, NO_COLUMN, position) for k, position in enumerate(segment.shared, start=len(segment.indices))]
    design = np.empty((len(source), width, TILE))
    for first, index in stored.values():
        rows, count = (segment.rows if index.rows is None else index.rows), len(index.positions)
        for start in range(0, len(source) if count else 0, _TILES_AT_ONCE):
            tiles = slice(start, start + _TILES_AT_ONCE)
            values = index.columns.orthogonal(rows[source[tiles].ravel()])
            design[tiles, first : first + count] = values.reshape(count, -1, TILE).swapaxes(0, 1)
    return design, np.array(links, dtype=np.int64).reshape(-1, 3).T.copy()


@compiled
def fill_inputs(segment: PackedSegment, t: int, parameters: Array, index: Array, shared: Array) -> None:
    n, n_indices = segment.sizes[t], segment.kernel.n_indices
    for k in range(n_indices):
        for i in range(n):
            index[k, i] = 0.0
    for link in range(len(segment.link_input)):
        k, value = segment.link_input[link], parameters[segment.link_parameter[link]]
        if k < n_indices:
            own, column = index[k], segment.design[t, segment.link_column[link]]
            for i in range(n):
                own[i] += value * column[i]
        else:
            shared[k - n_indices] = value
    for j in range(len(segment.offset_input)):
        own, column = index[segment.offset_input[j]], segment.offsets[t, j]
        for i in range(n):
            own[i] += column[i]
    for j in range(len(segment.free_input)):
        own, places = index[segment.free_input[j]], segment.free_places[t, j]
        for i in range(n):
            own[i] += parameters[np.uint64(places[i])]


@inlined
def run_kernel(segment: PackedSegment, t: int, index: Array, shared: Array, value: Array, slopes: Array) -> None:
    """`slopes` gets a row for each of the kernel's inputs."""
    kernel = segment.kernel
    kernel.evaluate(segment.sizes[t], index, shared, segment.data[t], value, slopes, slopes[kernel.n_indices :])


@compiled
def fill_weights(segment: PackedSegment, t: int, unit_weights: Array, weights: Array) -> None:
    """Each row's multiplier, times its unit's weight unless there are none."""
    n, units = segment.sizes[t], segment.units[t]
    for i in range(n):
        weights[i] = segment.multipliers[t, i] if len(segment.multipliers) else 1.0
    if len(unit_weights):
        for i in range(n):
            weights[i] *= unit_weights[units[i]]


@compiled
def chain(segment: PackedSegment, t: int, slopes: Array, weights: Array, gradient: Array, scores: Array) -> None:
    """Add the weighted slopes to the gradient, and to each unit's score unless there are none. Spoils the slopes."""
    n, units = segment.sizes[t], segment.units[t]
    for k in range(segment.kernel.n_indices):
        for i in range(n):
            slopes[k, i] *= weights[i]
    for link in range(len(segment.link_input)):
        slope, position, j = slopes[segment.link_input[link]], segment.link_parameter[link], segment.link_column[link]
        column = weights if j == NO_COLUMN else segment.design[t, j]
        gradient[position] += dot(n, slope, column)
        if len(scores):
            for i in range(n):
                scores[units[i], position] += slope[i] * column[i]
    for j in range(len(segment.free_input)):
        slope, places = slopes[segment.free_input[j]], segment.free_places[t, j]
        for i in range(n):
            gradient[np.uint64(places[i])] += slope[i]
