"""The marginal likelihood of groups that share a normal effect, by adaptive quadrature.

The effect is sigma_u times a standard normal v, and is added to the first index of any row kernel.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import field, replace
from functools import partial
from typing import Any, Self

import numpy as np

from bayes_ldv._numerics.compiler import Array, Indices, Matrix, Vector, compiled, routine, scratch
from bayes_ldv._numerics.elementary import exp
from bayes_ldv._numerics.kernel import TILE
from bayes_ldv._numerics.likelihood import CompiledLikelihood, Likelihood
from bayes_ldv._numerics.panel_nodes import (
    MOST_HERMITE_NODES,
    NODE_COUNTS,
    VALUE,
    Batch,
    Inputs,
    find_modes,
    find_spans,
    nodes_and_weights,
    shift_and_sum,
)
from bayes_ldv._numerics.tiles import PackedSegment, Segment, chain, fill_inputs, fill_weights

_BATCH_ROWS = 2048
_nothing = partial(np.empty, 0)


@compiled
def _integrate(terms: Array, log_integral: Array, total: Array) -> None:
    """Sum the nodes' terms, which come as logs, and leave each node's share in their place."""
    n_nodes, n_groups = terms.shape
    for g in range(n_groups):
        log_integral[g], total[g] = -math.inf, 0.0
    for q in range(n_nodes):
        for g in range(n_groups):
            log_integral[g] = terms[q, g] if terms[q, g] > log_integral[g] else log_integral[g]
    for q in range(n_nodes):
        for g in range(n_groups):
            terms[q, g] = exp(terms[q, g] - log_integral[g])
            total[g] += terms[q, g]
    for q in range(n_nodes):
        for g in range(n_groups):
            terms[q, g] /= total[g]
    for g in range(n_groups):
        log_integral[g] += math.log(total[g])


class _CompiledPanel(CompiledLikelihood):
    batches: Sequence[Batch]
    # The position of sigma_u among the parameters.
    sigma_u: int
    nodes: Vector
    log_weights: Vector
    # Where the search for each group's mode starts.
    anchors: Vector
    # If given, these receive the mode, the mean and the standard deviation of each group's v.
    modes: Vector = field(default_factory=_nothing)
    means: Vector = field(default_factory=_nothing)
    sds: Vector = field(default_factory=_nothing)

    @routine
    def evaluate(self, parameters: Vector, weights: Vector, gradient: Vector, by_unit: Vector, scores: Matrix) -> float:
        most, nodes, n_nodes, total = self.most_inputs, self.nodes, len(self.nodes), 0.0
        mean, share, by_node, row_weights = scratch(most, TILE), scratch(TILE), scratch(TILE), scratch(TILE)
        for b in range(len(self.batches)):
            batch = self.batches[b]
            n_tiles, first, n_groups = len(batch.tiles), batch.first_group, batch.n_groups
            inputs = Inputs(
                indices=scratch(n_tiles, most, TILE),
                shared=scratch(n_tiles, most),
                unshifted=scratch(n_tiles, TILE),
                multipliers=scratch(n_tiles, TILE),
                sigma_u=parameters[self.sigma_u],
            )
            slopes, terms = scratch(n_nodes, n_tiles, most, TILE), scratch(n_nodes, n_groups)
            centre, spread, v, log_integral = scratch(n_groups), scratch(n_groups), scratch(n_groups), scratch(n_groups)
            for k in range(n_tiles):
                segment, t = batch.segments[k], batch.tiles[k]
                fill_inputs(segment, t, parameters, inputs.indices[k], inputs.shared[k])
                fill_weights(segment, t, scratch(0), inputs.multipliers[k])
                for i in range(segment.sizes[t]):
                    inputs.unshifted[k, i] = inputs.indices[k, 0, i]
            for g in range(n_groups):
                centre[g] = self.anchors[first + g]
            find_modes(batch, inputs, slopes[0], centre, spread)
            for g in range(n_groups if len(self.modes) else 0):
                self.modes[first + g] = centre[g]
            if n_nodes > MOST_HERMITE_NODES:
                find_spans(batch, inputs, slopes[0], centre, spread)

            for q in range(n_nodes):
                for g in range(n_groups):
                    v[g] = centre[g] + spread[g] * nodes[q]
                shift_and_sum(batch, inputs, v, slopes[q], VALUE, terms[q])
                for g in range(n_groups):
                    terms[q, g] += self.log_weights[q] - 0.5 * v[g] * v[g]
            _integrate(terms, log_integral, v)
            for g in range(n_groups):
                value = (log_integral[g] + math.log(spread[g])) * (weights[first + g] if len(weights) else 1.0)
                total += value
                if len(by_unit):
                    by_unit[first + g] += value
                if len(self.modes):
                    shift, square = 0.0, 0.0
                    for q in range(n_nodes):
                        shift += terms[q, g] * nodes[q]
                        square += terms[q, g] * nodes[q] * nodes[q]
                    self.means[first + g] = centre[g] + spread[g] * shift
                    self.sds[first + g] = spread[g] * math.sqrt(square - shift * shift)

            # The score of the marginal likelihood is the mean score over the nodes, under their shares.
            for k in range(n_tiles):
                segment, t = batch.segments[k], batch.tiles[k]
                n, groups, n_inputs = (
                    segment.sizes[t],
                    segment.units[t],
                    segment.kernel.n_indices + segment.kernel.n_shared,
                )
                for j in range(n_inputs):
                    for i in range(n):
                        mean[j, i] = by_node[i] = 0.0
                for q in range(n_nodes):
                    for i in range(n):
                        share[i] = terms[q, np.uint64(groups[i] - first)]
                    for j in range(n_inputs):
                        node = nodes[q] if j == 0 else 0.0
                        for i in range(n):
                            term = share[i] * slopes[q, k, j, i] if share[i] != 0.0 else 0.0
                            mean[j, i] += term
                            by_node[i] += term * node
                fill_weights(segment, t, weights, row_weights)
                for i in range(n):
                    g = groups[i] - first
                    by_sigma_u = row_weights[i] * (centre[g] * mean[0, i] + spread[g] * by_node[i])
                    gradient[self.sigma_u] += by_sigma_u
                    if len(scores):
                        scores[groups[i], self.sigma_u] += by_sigma_u
                chain(segment, t, mean, row_weights, gradient, scores)
        return total


class PanelLikelihood(Likelihood):
    """A likelihood whose units are groups, with their effects integrated out."""

    compiled: _CompiledPanel

    def __init__(
        self,
        segments: Sequence[Segment],
        n_parameters: int,
        groups: Indices,
        sigma_u: int,
        constants: Array | None,
        weights: Array | None = None,
    ) -> None:
        sizes = np.bincount(groups)
        _, first_groups, batch = np.unique(np.cumsum(sizes) // _BATCH_ROWS, return_index=True, return_inverse=True)
        super().__init__(
            segments, n_parameters, len(sizes), weights, units=groups, batches=batch[groups], constants=constants
        )
        nodes, log_weights = nodes_and_weights(NODE_COUNTS[0])
        self.compiled = _CompiledPanel(
            **vars(self.compiled),
            batches=self._batches(first_groups),
            sigma_u=sigma_u,
            nodes=nodes,
            log_weights=log_weights,
            anchors=np.zeros(len(sizes)),
        )

    def _batches(self, first_groups: Indices) -> list[Batch]:
        members: list[list[tuple[PackedSegment, int]]] = [[] for _ in first_groups]
        for segment in self.segments:
            for tile, batch in enumerate(segment.batches.tolist()):
                members[batch].append((segment, tile))
        return [
            Batch(
                first_group=first,
                n_groups=count,
                segments=[segment for segment, _ in own],
                tiles=np.array([tile for _, tile in own], dtype=np.int64),
            )
            for first, count, own in zip(first_groups, np.diff(first_groups, append=self.n_units), members, strict=True)
        ]

    @property
    def n_nodes(self) -> int:
        return len(self.compiled.nodes)

    def _varied(self, **changes: Any) -> Self:
        other = copy.copy(self)
        other.compiled = replace(self.compiled, **changes)
        return other

    def _differences_rows(self) -> bool:
        return False

    def with_nodes(self, n_nodes: int) -> Self:
        nodes, log_weights = nodes_and_weights(n_nodes)
        return self._varied(nodes=nodes, log_weights=log_weights)

    def finer(self, rungs: int = 1) -> Self | None:
        more = [count for count in NODE_COUNTS if count > self.n_nodes]
        return self.with_nodes(more[min(rungs, len(more)) - 1]) if more else None

    def centred(self, parameters: Array) -> Self:
        modes, _, _ = self._moments(parameters)
        return self._varied(anchors=modes)

    def effects(self, parameters: Array) -> tuple[Array, Array]:
        """The mean and standard deviation of each group's effect, given its data and these parameters."""
        _, mean, sd = self._moments(parameters) * parameters[self.compiled.sigma_u]
        return mean, sd

    def _moments(self, parameters: Array) -> Array:
        modes, means, sds = moments = np.empty((3, self.n_units))
        self._varied(modes=modes, means=means, sds=sds)(parameters)
        return moments
