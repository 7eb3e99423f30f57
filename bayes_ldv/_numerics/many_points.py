"""The log-likelihood at many points in one pass over the data: each tile serves them all while it is in the cache."""

import numpy as np

from bayes_ldv._numerics.compiler import Array, Matrix, Vector, routine, scratch
from bayes_ldv._numerics.elementary import dot
from bayes_ldv._numerics.kernel import TILE
from bayes_ldv._numerics.likelihood import CompiledLikelihood, Likelihood
from bayes_ldv._numerics.tiles import fill_inputs, fill_weights, run_kernel


@routine
def _add_values(likelihood: CompiledLikelihood, points: Matrix, weights: Vector, totals: Vector) -> None:
    most = likelihood.most_inputs
    index, shared, unused_slopes = scratch(most, TILE), scratch(most), scratch(most, TILE)
    value, row_weights = scratch(TILE), scratch(TILE)
    for s in range(len(likelihood.segments)):
        segment = likelihood.segments[s]
        for t in range(len(segment.sizes)):
            fill_weights(segment, t, weights, row_weights)
            for k in range(len(points)):
                fill_inputs(segment, t, points[k], index, shared)
                run_kernel(segment, t, index, shared, value, unused_slopes)
                totals[k] += dot(segment.sizes[t], value, row_weights)


def values_at(likelihood: Likelihood, points: Array) -> Array:
    """One for each row of `points`. A likelihood that is no plain sum over rows takes a pass for each."""
    if type(likelihood.compiled) is not CompiledLikelihood or points.shape[1] < likelihood.reach:
        return np.array([likelihood(point)[0] for point in points])
    totals = np.full(len(points), likelihood.constant)
    _add_values(likelihood.compiled, np.ascontiguousarray(points), likelihood.weights, totals)
    return totals
