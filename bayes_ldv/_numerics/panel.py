"""The marginal likelihood of groups that share a normal effect, by adaptive Gauss-Hermite quadrature.

The effect is sigma_u times a standard normal v, and is added to the first index of any row kernel. Each group's
nodes are centred at the mode of its integrand and scaled by its curvature there (Liu and Pierce, 1994).
"""

import copy
import math
from collections.abc import Sequence
from functools import cache
from typing import Self

import numpy as np
from scipy.special import roots_hermitenorm

from bayes_ldv._numerics.compiler import Array, Indices, address_of, at, compiled, floats, integers, keep, routine
from bayes_ldv._numerics.elementary import exp
from bayes_ldv._numerics.kernel import TILE
from bayes_ldv._numerics.likelihood import HEADER, MOST_INPUTS, N_PARAMETERS, TABLE, Likelihood
from bayes_ldv._numerics.normal import LOG_SQRT_2PI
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
    run_kernel,
)

NODE_COUNTS = (7, 10, 14, 20, 28, 40, 56, 80, 112, 160, 224, 320, 450, 640, 900, 1280)
_WORDS = HEADER + 8
_SIGMA_U, _N_NODES, _RULE, _N_BATCHES, _BATCHES, _N_GROUPS, _ANCHORS, _MOMENTS = range(HEADER, _WORDS)
_BATCH_ROWS = 2048
_MOST_STEPS = 200
# The nodes need only sit near the mode: this is the last Newton step, in standard deviations.
_CLOSE_ENOUGH = 0.1
_NUDGE = 1e-3


@compiled
def _shift_and_sum(
    tiles: Indices, inputs: Array, first: int, sigma_u: float, v: Array, outputs: Array, row: int, sums: Array
) -> None:
    """Run the kernels with each group's effect at sigma_u * v, and add up one row of their output by group.

    A tile's inputs end with two more rows: the multipliers, and the first index without the effect.
    """
    for g in range(len(sums)):
        sums[g] = 0.0
    for t in range(len(tiles)):
        n, groups = tiles[t, SIZE], integers(tiles[t, UNITS], TILE)
        shifted, multipliers, plain, output = inputs[t, 0], inputs[t, -2], inputs[t, -1], outputs[t, row]
        for i in range(n):
            shifted[i] = plain[i] + sigma_u * v[np.uint64(groups[i] - first)]
        run_kernel(tiles[t], at(shifted), at(outputs[t]))
        for i in range(n):
            sums[np.uint64(groups[i] - first)] += multipliers[i] * output[i]


@compiled
def _find_modes(
    tiles: Indices, inputs: Array, first: int, sigma_u: float, outputs: Array, mode: Array, spread: Array
) -> None:
    """Newton's method on a concave function, kept inside a bracket of its maximum."""
    work = np.empty((5, len(mode)))
    slope, nudged_slope, nudged, low, high = work[0], work[1], work[2], work[3], work[4]
    for g in range(len(mode)):
        low[g], high[g], spread[g] = -1e3, 1e3, 1.0
    for _ in range(_MOST_STEPS):
        for g in range(len(mode)):
            nudged[g] = mode[g] + _NUDGE * spread[g]
        _shift_and_sum(tiles, inputs, first, sigma_u, mode, outputs, 1, slope)
        _shift_and_sum(tiles, inputs, first, sigma_u, nudged, outputs, 1, nudged_slope)
        settled = True
        for g in range(len(mode)):
            rise = sigma_u * slope[g] - mode[g]
            curvature = 1.0 + sigma_u * (slope[g] - nudged_slope[g]) / (_NUDGE * spread[g])
            spread[g] = 1.0 / math.sqrt(curvature) if 1.0 < curvature < math.inf else 1.0
            if rise > 0.0:
                low[g] = mode[g]
            else:
                high[g] = mode[g]
            step = rise * spread[g] * spread[g]
            if abs(step) <= _CLOSE_ENOUGH * spread[g]:
                mode[g] += step
            else:
                settled = False
                mode[g] = mode[g] + step if low[g] < mode[g] + step < high[g] else 0.5 * (low[g] + high[g])
        if settled:
            break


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
        mode, spread, v, log_integral = by_group[0], by_group[1], by_group[2], by_group[3]
        for t in range(n_tiles):
            fill_inputs(tiles[t], parameters, at(inputs[t]))
            fill_weights(tiles[t], nothing, inputs[t, -2])
            for i in range(tiles[t, SIZE]):
                inputs[t, most + 2, i] = inputs[t, 0, i]
        for g in range(n_groups):
            mode[g] = anchors[first + g]
        _find_modes(tiles, inputs, first, sigma_u, outputs[0], mode, spread)

        for q in range(n_nodes):
            for g in range(n_groups):
                v[g] = mode[g] + spread[g] * rule[0, q]
            _shift_and_sum(tiles, inputs, first, sigma_u, v, outputs[q], nothing, terms[q])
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
                moments[0, first + g], moments[1, first + g] = mode[g], mode[g] + spread[g] * shift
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
                by_sigma_u = weights[i] * (mode[g] * mean[0, i] + spread[g] * by_node[i])
                gradient[header[_SIGMA_U]] += by_sigma_u
                if scores_at:
                    scores[groups[i], header[_SIGMA_U]] += by_sigma_u
            chain(tiles[t], at(mean), weights, gradient, scores_at)
        keep(inputs)
    return total


@cache
def _rule(n_nodes: int) -> Array:
    """Nodes, and the log weights that integrate exp(-v**2 / 2) f(v) / sqrt(2 pi) after a change of variable."""
    nodes, weights = roots_hermitenorm(n_nodes)
    # The outermost weights of a large rule underflow. Their nodes lie 36 standard deviations out.
    nodes, weights = nodes[weights > 1e-290], weights[weights > 1e-290]
    return np.array([nodes, np.log(weights) + nodes**2 / 2 - LOG_SQRT_2PI])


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
        rule = [_rule(self.n_nodes).shape[1], address_of(_rule(self.n_nodes))]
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
