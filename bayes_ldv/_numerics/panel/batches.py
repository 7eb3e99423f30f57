"""Batches of whole groups, and one pass of the kernels over a batch with each group's effects at a point.

In every array here and in the modules that use it, the groups run along the last axis, so that loops vectorise.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayes_ldv._numerics.compiler import Array, Indices, IntegerVector, Record, compiled, inlined, scratch
from bayes_ldv._numerics.elementary import exp
from bayes_ldv._numerics.kernel import TILE
from bayes_ldv._numerics.panel.effects import NONE, Cube, Effect
from bayes_ldv._numerics.tiles import PackedSegment, Segment, run_kernel

_BATCH_ROWS = 2048


class ShiftedSegment(PackedSegment):
    """A shift says that an effect, times a loading, adds to an index. Shifts come in the order of their effects."""

    shift_effect: IntegerVector
    shift_index: IntegerVector
    # Whether no earlier shift moves its index.
    shift_is_first: IntegerVector
    # By tile, shift and row.
    loadings: Cube


class Batch(Record):
    """Consecutive groups, and the tiles that hold their rows: each is tile `tiles[k]` of `segments[k]`."""

    first_group: int
    n_groups: int
    segments: Sequence[ShiftedSegment]
    tiles: IntegerVector


class Layout:
    """Within a batch the groups take turns, so that adding one row to its group's sum never waits for the last."""

    def __init__(self, groups: Indices) -> None:
        self.groups, sizes = groups, np.bincount(groups)
        _, self._firsts, batch = np.unique(np.cumsum(sizes) // _BATCH_ROWS, return_index=True, return_inverse=True)
        self.batch_of_row, self.n_groups = batch[groups], len(sizes)
        turns = np.empty_like(groups)
        turns[np.argsort(groups, kind="stable")] = np.arange(len(groups)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        self._order = np.lexsort((groups, turns, self.batch_of_row))
        # Packing sorts by these, and leaves them as the units: that tells which row went where.
        self.ranks = np.argsort(self._order)

    def shifted(self, segment: Segment, packed: PackedSegment, effects: Sequence[Effect]) -> ShiftedSegment:
        rows, shifts, loadings = self._order[packed.units], list[tuple[int, int, bool]](), []
        place = np.empty(len(self.groups), dtype=np.int64)
        place[segment.rows] = np.arange(len(segment.rows))
        for e, effect in enumerate(effects):
            for k, index in enumerate(segment.indices):
                loading = effect.loading(index, segment.rows if index.rows is None else index.rows)
                if loading is not None:
                    shifts.append((e, k, all(earlier != k for _, earlier, _ in shifts)))
                    loadings.append(np.broadcast_to(np.asarray(loading, dtype=float), len(segment.rows))[place[rows]])
        effect_of, index_of, is_first = np.array(shifts, dtype=np.int64).reshape(-1, 3).T.copy()
        return ShiftedSegment(
            **vars(replace(packed, units=self.groups[rows])),
            shift_effect=effect_of,
            shift_index=index_of,
            shift_is_first=is_first,
            loadings=np.stack(loadings, axis=1) if loadings else np.empty((len(rows), 0, TILE)),
        )

    def batches(self, segments: Sequence[ShiftedSegment]) -> list[Batch]:
        members: list[list[tuple[ShiftedSegment, int]]] = [[] for _ in self._firsts]
        for segment in segments:
            for tile, batch in enumerate(segment.batches.tolist()):
                members[batch].append((segment, tile))
        return [
            Batch(
                first_group=first,
                n_groups=count,
                segments=[segment for segment, _ in own],
                tiles=np.array([tile for _, tile in own], dtype=np.int64),
            )
            for first, count, own in zip(
                self._firsts, np.diff(self._firsts, append=self.n_groups), members, strict=True
            )
        ]


class Workspace(NamedTuple):
    # For each tile: what its kernel takes, the indices without the effects, and the slopes that the kernel gave.
    indices: Array
    shared: Array
    unshifted: Array
    slopes: Array
    # As `Covariance` has them.
    root: Array
    log_means: Indices
    # For each group: what the loadings were multiplied by, and the log-likelihood's slopes in u.
    effects: Array
    by_effect: Array


@inlined
def fill(target: Array, value: float) -> None:
    for i in range(len(target)):
        target[i] = value


@inlined
def add_multiple(target: Array, factor: float, source: Array) -> None:
    for i in range(len(target)):
        target[i] += factor * source[i]


@inlined
def add_product(n: int, target: Array, left: Array, right: Array) -> None:
    for i in range(n):
        target[i] += left[i] * right[i]


@inlined
def by_row(segment: ShiftedSegment, t: int, first: int, of_groups: Array, of_rows: Array) -> None:
    groups = segment.units[t]
    for i in range(segment.sizes[t]):
        of_rows[i] = of_groups[np.uint64(groups[i] - first)]


@inlined
def _add_by_group(segment: ShiftedSegment, t: int, first: int, of_rows: Array, of_groups: Array) -> None:
    n, groups = segment.sizes[t], segment.units[t]
    for i in range(n if len(segment.multipliers) else 0):
        of_rows[i] *= segment.multipliers[t, i]
    for i in range(n):
        of_groups[np.uint64(groups[i] - first)] += of_rows[i]


@compiled
def log_integrand(batch: Batch, work: Workspace, v: Array, heights: Array) -> None:
    """Each group's log-likelihood at its own v, less |v|**2 / 2. It leaves the slopes in the workspace."""
    d, size, first, own = len(v), len(heights), batch.first_group, scratch(TILE)
    fill(heights, 0.0)
    for e in range(d):
        effect = work.effects[e]
        fill(effect, work.root[e, d])
        fill(work.by_effect[e], 0.0)
        for f in range(e + 1):
            add_multiple(effect, work.root[e, f], v[f])
        for g in range(0 if work.log_means[e] == NONE else size):
            effect[g] = exp(effect[g])
        for g in range(size):
            heights[g] -= 0.5 * v[e, g] * v[e, g]
    for k in range(len(batch.tiles)):
        segment, t = batch.segments[k], batch.tiles[k]
        n, effect_of, n_shifts = segment.sizes[t], segment.shift_effect, len(segment.shift_effect)
        for s in range(n_shifts):
            if s == 0 or effect_of[s] != effect_of[s - 1]:
                by_row(segment, t, first, work.effects[effect_of[s]], own)
            index, loading = work.indices[k, segment.shift_index[s]], segment.loadings[t, s]
            if segment.shift_is_first[s]:
                unshifted = work.unshifted[k, segment.shift_index[s]]
                for i in range(n):
                    index[i] = unshifted[i] + own[i] * loading[i]
            else:
                add_product(n, index, own, loading)
        run_kernel(segment, t, work.indices[k], work.shared[k], own, work.slopes[k])
        _add_by_group(segment, t, first, own, heights)
        for s in range(n_shifts):
            if s == 0 or effect_of[s] != effect_of[s - 1]:
                fill(own, 0.0)
            add_product(n, own, work.slopes[k, segment.shift_index[s]], segment.loadings[t, s])
            if s == n_shifts - 1 or effect_of[s] != effect_of[s + 1]:
                _add_by_group(segment, t, first, own, work.by_effect[effect_of[s]])
    for e in range(d):
        for g in range(0 if work.log_means[e] == NONE else size):
            work.by_effect[e, g] *= work.effects[e, g]
