"""The marginal likelihood of groups that share a normal effect, by adaptive quadrature.

The effect is sigma_u times a standard normal v, and is added to the first index of any row kernel.
"""

import copy
import math
from collections.abc import Sequence
from typing import Self

import numpy as np

from bayes_ldv._numerics.compiler import Array, Indices, address_of, at, compiled, floats, integers, keep, routine
from bayes_ldv._numerics.elementary import exp
from bayes_ldv._numerics.kernel import TILE
from bayes_ldv._numerics.likelihood import HEADER, MOST_INPUTS, N_PARAMETERS, TABLE, Likelihood
from bayes_ldv._numerics.panel_nodes import (
    MOST_HERMITE_NODES,
    NODE_COUNTS,
    find_modes,
    find_spans,
    nodes_and_weights,
    shift_and_sum,
)
from bayes_ldv._numerics.tiles import (
    BATCH,
    FIELDS,
    N_INDICES,
    N_SHARED,
    SIZE,
    UNITS,
    Segment,
    chain,
    fill_inputs,
    fill_weights,
)

_WORDS = HEADER + 8
_SIGMA_U, _N_NODES, _RULE, _N_BATCHES, _BATCHES, _N_GROUPS, _ANCHORS, _MOMENTS = range(HEADER, _WORDS)
_BATCH_ROWS = 2048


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


@routine
def _evaluate(
    context: int, parameters_at: int, weights_at: int, gradient_at: int, units_at: int, scores_at: int
) -> float:
    header = integers(context, _WORDS)
    size, most, n_nodes, all_groups = header[N_PARAMETERS], header[MOST_INPUTS], header[_N_NODES], header[_N_GROUPS]
    parameters, gradient = floats(parameters_at, size), floats(gradient_at, size)
    rule, batches = floats(header[_RULE], (2, n_nodes)), integers(header[_BATCHES], (header[_N_BATCHES] + 1, 2))
    anchors, moments = floats(header[_ANCHORS], all_groups), floats(header[_MOMENTS], (3, all_groups))
    by_unit, scores = floats(units_at, all_groups), floats(scores_at, (all_groups, size))
    unit_weights, sigma_u, total = floats(weights_at, all_groups), parameters[header[_SIGMA_U]], 0.0
    # A literal 0 would make Numba compile the helpers a second time.
    nothing = size - size
    for batch in range(header[_N_BATCHES]):
        n_tiles, first = batches[batch + 1, 0] - batches[batch, 0], batches[batch, 1]
        n_groups = batches[batch + 1, 1] - first
        tiles = integers(header[TABLE] + 8 * FIELDS * batches[batch, 0], (n_tiles, FIELDS))
        inputs, outputs = np.empty((n_tiles, most + 3, TILE)), np.empty((n_nodes, n_tiles, most + 1, TILE))
        terms, by_group, mean = np.empty((n_nodes, n_groups)), np.empty((4, n_groups)), np.empty((most + 3, TILE))
        centre, spread, v, log_integral = by_group[0], by_group[1], by_group[2], by_group[3]
        for t in range(n_tiles):
            fill_inputs(tiles[t], parameters, at(inputs[t]))
            fill_weights(tiles[t], nothing, inputs[t, -2])
            for i in range(tiles[t, SIZE]):
                inputs[t, most + 2, i] = inputs[t, 0, i]
        for g in range(n_groups):
            centre[g] = anchors[first + g]
        find_modes(tiles, inputs, first, sigma_u, outputs[0], centre, spread)
        for g in range(n_groups if header[_MOMENTS] else 0):
            moments[0, first + g] = centre[g]
        if n_nodes > MOST_HERMITE_NODES:
            find_spans(tiles, inputs, first, sigma_u, outputs[0], centre, spread)

        for q in range(n_nodes):
            for g in range(n_groups):
                v[g] = centre[g] + spread[g] * rule[0, q]
            shift_and_sum(tiles, inputs, first, sigma_u, v, outputs[q], nothing, terms[q])
            for g in range(n_groups):
                terms[q, g] += rule[1, q] - 0.5 * v[g] * v[g]
        _integrate(terms, log_integral, v)
        for g in range(n_groups):
            value = (log_integral[g] + math.log(spread[g])) * (unit_weights[first + g] if weights_at else 1.0)
            total += value
            if units_at:
                by_unit[first + g] += value
            if header[_MOMENTS]:
                shift, square = 0.0, 0.0
                for q in range(n_nodes):
                    shift += terms[q, g] * rule[0, q]
                    square += terms[q, g] * rule[0, q] * rule[0, q]
                moments[1, first + g] = centre[g] + spread[g] * shift
                moments[2, first + g] = spread[g] * math.sqrt(square - shift * shift)

        # The score of the marginal likelihood is the mean score over the nodes, under their shares.
        share, by_node, weights = mean[most], mean[most + 1], mean[most + 2]
        for t in range(n_tiles):
            n, groups = tiles[t, SIZE], integers(tiles[t, UNITS], TILE)
            for k in range(most + 2):
                for i in range(n):
                    mean[k, i] = 0.0
            for q in range(n_nodes):
                for i in range(n):
                    share[i] = terms[q, np.uint64(groups[i] - first)]
                for k in range(tiles[t, N_INDICES] + tiles[t, N_SHARED]):
                    slope, node = outputs[q, t, 1 + k], (rule[0, q] if k == 0 else 0.0)
                    for i in range(n):
                        term = share[i] * slope[i] if share[i] != 0.0 else 0.0
                        mean[k, i] += term
                        by_node[i] += term * node
            fill_weights(tiles[t], weights_at, weights)
            for i in range(n):
                g = groups[i] - first
                by_sigma_u = weights[i] * (centre[g] * mean[0, i] + spread[g] * by_node[i])
                gradient[header[_SIGMA_U]] += by_sigma_u
                if scores_at:
                    scores[groups[i], header[_SIGMA_U]] += by_sigma_u
            chain(tiles[t], at(mean), weights, gradient, scores_at)
        keep(inputs)
    return total


class PanelLikelihood(Likelihood):
    """A likelihood whose units are groups, with their effects integrated out."""

    evaluate = _evaluate

    def __init__(
        self, segments: Sequence[Segment], n_parameters: int, groups: Indices, sigma_u: int, constants: Array | None
    ) -> None:
        sizes = np.bincount(groups)
        _, first_groups, batch = np.unique(np.cumsum(sizes) // _BATCH_ROWS, return_index=True, return_inverse=True)
        super().__init__(segments, n_parameters, len(sizes), units=groups, batches=batch[groups], constants=constants)
        first_tiles = np.searchsorted(self.table[:, BATCH], np.arange(len(first_groups) + 1))
        self._batches = np.column_stack([first_tiles, np.append(first_groups, len(sizes))])
        self._sigma_u, self._anchors, self.n_nodes = sigma_u, np.zeros(len(sizes)), NODE_COUNTS[0]

    def _own_words(self) -> list[int]:
        rule = [self.n_nodes, address_of(nodes_and_weights(self.n_nodes))]
        batches = [len(self._batches) - 1, address_of(self._batches)]
        return [self._sigma_u, *rule, *batches, self.n_units, address_of(self._anchors), 0]

    def _differences_rows(self) -> bool:
        return False

    def with_nodes(self, n_nodes: int) -> Self:
        other = copy.copy(self)
        other.n_nodes = n_nodes
        return other

    def finer(self, rungs: int = 1) -> Self | None:
        more = [count for count in NODE_COUNTS if count > self.n_nodes]
        return self.with_nodes(more[min(rungs, len(more)) - 1]) if more else None

    def centred(self, parameters: Array) -> Self:
        other = copy.copy(self)
        other._anchors = self._moments(parameters)[0].copy()
        return other

    def effects(self, parameters: Array) -> tuple[Array, Array]:
        """The mean and standard deviation of each group's effect, given its data and these parameters."""
        _, mean, sd = self._moments(parameters) * parameters[self._sigma_u]
        return mean, sd

    def _moments(self, parameters: Array) -> Array:
        moments, context = np.empty((3, self.n_units)), self.context.copy()
        context[_MOMENTS] = address_of(moments)
        self.evaluate(context, parameters, None, np.zeros(self.n_parameters), None, None)
        return moments
