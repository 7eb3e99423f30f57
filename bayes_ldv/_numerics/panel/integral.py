"""The compiled sum over nodes. It keeps running sums, so its memory does not grow with their number."""

# mypy: disable-error-code="union-attr, attr-defined, arg-type"

import math
from collections.abc import Sequence
from dataclasses import field
from functools import partial
from typing import Any

import numpy as np

from bayes_ldv._numerics.compiler import Array, Matrix, Vector, compiled, routine, scratch
from bayes_ldv._numerics.elementary import exp, log
from bayes_ldv._numerics.kernel import TILE, copy_rows
from bayes_ldv._numerics.likelihood import CompiledLikelihood
from bayes_ldv._numerics.panel.batches import Batch, Workspace, add_multiple, add_product, by_row, fill, log_integrand
from bayes_ldv._numerics.panel.effects import Covariance, Cube
from bayes_ldv._numerics.panel.placement import find_modes, find_spans, onto_spans
from bayes_ldv._numerics.panel.tailoring import OwnRules, chain_frames, correction, follow
from bayes_ldv._numerics.tiles import chain, fill_inputs, fill_weights

# The sums are in units of the first node's term, until another is larger by this much in logs.
_HEADROOM = 200.0


def _absent(dimensions: int) -> Any:
    return field(default_factory=partial(np.empty, (0,) * dimensions))


@compiled
def _add_slopes(batch: Batch, slopes: Array, shares: Array, sums: Array) -> None:
    """Add to each row's sums its slopes, times its group's share. Those of a node with no share may be NaN."""
    share = scratch(TILE)
    for k in range(len(batch.tiles)):
        segment, t = batch.segments[k], batch.tiles[k]
        by_row(segment, t, batch.first_group, shares, share)
        for j in range(segment.kernel.n_indices + segment.kernel.n_shared):
            own, slope = sums[k, j], slopes[k, j]
            for i in range(segment.sizes[t]):
                own[i] += share[i] * slope[i] if share[i] != 0.0 else 0.0


@compiled
def _rescale(batch: Batch, factors: Array, of_rows: Array, of_groups: Array) -> None:
    factor = scratch(TILE)
    for k in range(len(batch.tiles)):
        segment, t = batch.segments[k], batch.tiles[k]
        by_row(segment, t, batch.first_group, factors, factor)
        for j in range(segment.kernel.n_indices + segment.kernel.n_shared):
            for i in range(segment.sizes[t]):
                of_rows[k, j, i] *= factor[i]
    for j in range(len(of_groups)):
        for g in range(len(factors)):
            of_groups[j, g] *= factors[g]


class PanelIntegral(CompiledLikelihood):
    batches: Sequence[Batch]
    covariance: Covariance
    nodes: Matrix
    log_weights: Vector
    over_span: bool
    # Each group's centre and upper triangular axes: where the search for its mode starts, if there is to be one.
    centres: Matrix
    axes: Cube
    searches: bool = True
    rotations: Cube = _absent(3)
    # In place of all that, a rule for each group.
    own: OwnRules | None = None
    # If given, these receive each group's centre and axes; its effects' means and sds; and each node's v and log term.
    found_centres: Matrix = _absent(2)
    found_axes: Cube = _absent(3)
    moments: Cube = _absent(3)
    found_nodes: Cube = _absent(3)
    found_terms: Matrix = _absent(2)

    @routine
    def evaluate(self, parameters: Vector, weights: Vector, gradient: Vector, by_unit: Vector, scores: Matrix) -> float:
        most, d, positions, total = self.most_inputs, len(self.centres), self.covariance.positions, 0.0
        root, root_slopes, row_weights = scratch(d, d + 1), scratch(len(positions), d, d + 1), scratch(TILE)
        self.covariance.factorise(parameters, root, root_slopes)
        has_own, n_moments = self.has_own, d if len(self.moments) else 0
        for b in range(len(self.batches)):
            batch = self.batches[b]
            n_tiles, first, size = len(batch.tiles), batch.first_group, batch.n_groups
            work = Workspace(
                indices=scratch(n_tiles, most, TILE),
                shared=scratch(n_tiles, most),
                unshifted=scratch(n_tiles, most, TILE),
                slopes=scratch(n_tiles, most, TILE),
                root=root,
                log_means=self.covariance.log_means,
                effects=scratch(d, size),
                by_effect=scratch(d, size),
            )
            # The sums over nodes. By row, the slopes. By group: 1, the slopes in the root, and then either those in
            # an own rule's frame or the effects' moments.
            of_rows, of_groups = (
                scratch(n_tiles, most, TILE),
                scratch(1 + d * (d + 1) * (1 + has_own) + 2 * n_moments, size),
            )
            for k in range(n_tiles):
                segment, t = batch.segments[k], batch.tiles[k]
                fill_inputs(segment, t, parameters, work.indices[k], work.shared[k])
                copy_rows(segment.sizes[t], work.indices[k, : segment.kernel.n_indices], work.unshifted[k])
                for j in range(segment.kernel.n_indices + segment.kernel.n_shared):
                    fill(of_rows[k, j], 0.0)
            for j in range(len(of_groups)):
                fill(of_groups[j], 0.0)
            centre, axes, v, origin = scratch(d, size), scratch(d, d, size), scratch(d, size), scratch(d, size)
            log_volume, level, terms, shares = scratch(size), scratch(size), scratch(size), scratch(size)
            poles = scratch(2, size)
            _place(self, batch, work, parameters, centre, axes, poles, log_volume)

            for q in range(len(self.own.nodes) if has_own else len(self.nodes)):
                for e in range(d):
                    fill(v[e], 0.0)
                    add_multiple(v[e], 1.0, centre[e])
                    for f in range(d):
                        if has_own:
                            add_product(size, v[e], self.own.nodes[q, f, first:], axes[e, f])
                        else:
                            add_multiple(v[e], self.nodes[q, f], axes[e, f])
                fill(shares, 0.0)
                add_multiple(shares, 1.0, log_volume)
                if has_own:
                    add_multiple(shares, 1.0, self.own.log_weights[q, first:])
                elif self.over_span:
                    onto_spans(poles, v[0], shares)
                log_integrand(batch, work, v, terms)
                add_multiple(terms, 1.0, shares)
                log_weight, n_above = (0.0 if has_own else self.log_weights[q]), 0
                for g in range(size):
                    terms[g] = terms[g] + log_weight if terms[g] > -math.inf else -math.inf
                    level[g] = level[g] if q else terms[g]
                    n_above += terms[g] > level[g] + _HEADROOM
                if n_above:
                    for g in range(size):
                        shares[g] = exp(level[g] - terms[g]) if terms[g] > level[g] else 1.0
                        level[g] = max(level[g], terms[g])
                    _rescale(batch, shares, of_rows, of_groups)
                for g in range(size):
                    shares[g] = exp(terms[g] - level[g]) if terms[g] > -math.inf else 0.0
                add_multiple(of_groups[0], 1.0, shares)
                _add_slopes(batch, work.slopes, shares, of_rows)
                for e in range(d):
                    by_effect = work.by_effect[e]
                    for g in range(size):
                        by_effect[g] = by_effect[g] * shares[g] if shares[g] != 0.0 else 0.0
                    for f in range(e + 1):
                        add_product(size, of_groups[1 + e * (d + 1) + f], by_effect, v[f])
                    add_multiple(of_groups[1 + e * (d + 1) + d], 1.0, by_effect)
                if has_own:
                    _add_frame_slopes(self.own, q, first, work, v, shares, of_groups[1 + d * (d + 1) :])
                for e in range(n_moments):
                    for g in range(size):
                        origin[e, g] = origin[e, g] if q else work.effects[e, g]
                        gap = work.effects[e, g] - origin[e, g] if shares[g] != 0.0 else 0.0
                        of_groups[1 + d * (d + 1) + e, g] += shares[g] * gap
                        of_groups[1 + d * (d + 2) + e, g] += shares[g] * gap * gap
                for g in range(size if len(self.found_terms) else 0):
                    self.found_terms[q, first + g] = terms[g]
                    for e in range(d):
                        self.found_nodes[q, e, first + g] = v[e, g]

            # The score of the marginal likelihood is the mean score over the nodes, under their shares.
            for g in range(size):
                weight = weights[first + g] if len(weights) else 1.0
                terms[g], shares[g] = weight * (level[g] + log(of_groups[0, g])), weight / of_groups[0, g]
            for g in range(size):
                total += terms[g]
                if len(by_unit):
                    by_unit[first + g] += terms[g]
            _rescale(batch, shares, of_rows, of_groups)
            for k in range(n_tiles):
                fill_weights(batch.segments[k], batch.tiles[k], scratch(0), row_weights)
                chain(batch.segments[k], batch.tiles[k], of_rows[k], row_weights, gradient, scores)
            if has_own:
                for e in range(d):
                    for g in range(size):
                        of_groups[1 + d * (d + 1) + e * (d + 2), g] += of_groups[0, g] / axes[e, e, g]
                chain_frames(self.own, root, first, centre, axes, of_groups[1:], gradient)
            for p in range(len(positions)):
                fill(terms, 0.0)
                for j in range(d * (d + 1)):
                    slope = root_slopes[p, j // (d + 1), j % (d + 1)]
                    if slope != 0.0:
                        add_multiple(terms, slope, of_groups[1 + j])
                for g in range(size):
                    gradient[positions[p]] += terms[g]
                    if len(scores):
                        scores[first + g, positions[p]] += terms[g]
            for e in range(n_moments):
                for g in range(size):
                    gap, square = of_groups[1 + d * (d + 1) + e, g], of_groups[1 + d * (d + 2) + e, g]
                    self.moments[0, e, first + g] = origin[e, g] + gap / of_groups[0, g]
                    self.moments[1, e, first + g] = (
                        math.sqrt(max(square * of_groups[0, g] - gap * gap, 0.0)) / of_groups[0, g]
                    )
        return total + correction(self.own, parameters, gradient) if has_own else total


@compiled
def _add_frame_slopes(
    rules: OwnRules, q: int, first: int, work: Workspace, v: Array, shares: Array, sums: Array
) -> None:
    """The workspace's slopes in u have been multiplied by the shares."""
    d, size = v.shape
    rise = scratch(size)
    for e in range(d):
        for g in range(size):
            rise[g] = -shares[g] * v[e, g]
        for later in range(e, d):
            add_multiple(rise, work.root[later, e], work.by_effect[later])
        for f in range(e + 1):
            add_product(size, sums[e * (d + 1) + f], rise, rules.nodes[q, f, first:])
        add_multiple(sums[e * (d + 1) + d], 1.0, rise)


@compiled
def _place(
    integral: PanelIntegral,
    batch: Batch,
    work: Workspace,
    parameters: Array,
    centre: Array,
    axes: Array,
    poles: Array,
    log_volume: Array,
) -> None:
    d, size, first = len(centre), batch.n_groups, batch.first_group
    for e in range(d):
        for g in range(size):
            centre[e, g] = integral.centres[e, first + g]
            for f in range(d):
                axes[e, f, g] = integral.axes[e, f, first + g]
    if integral.has_own:
        follow(integral.own, parameters, work.root, first, centre, axes)
    elif integral.searches:
        find_modes(batch, work, centre, axes)
    for e in range(len(integral.found_centres)):
        for g in range(size):
            integral.found_centres[e, first + g] = centre[e, g]
            for f in range(d):
                integral.found_axes[e, f, first + g] = axes[e, f, g]
    if integral.over_span and not integral.has_own:
        find_spans(batch, work, centre, axes[0, 0], poles)
    fill(log_volume, 0.0)
    for e in range(d):
        for g in range(size):
            log_volume[g] += log(axes[e, e, g])
    turned = scratch(d, size)
    for e in range(len(integral.rotations)):
        for f in range(d):
            fill(turned[f], 0.0)
            for j in range(e, d):
                add_product(size, turned[f], axes[e, j], integral.rotations[j, f, first:])
        copy_rows(size, turned, axes[e])
