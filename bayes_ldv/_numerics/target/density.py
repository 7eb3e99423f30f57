"""The log density that optimisers and the sampler see: likelihood, prior and Jacobian, in one compiled call.

    z --affine--> free --transform--> parameters as the prior sees them --gain--> centred --basis--> the kernels'

The gain moves parameters to the centre of a `scale=` equation: it multiplies each by exp(gain @ parameters).
"""

# Compiled code asks `has_x` before it reads an optional field, which mypy cannot follow.
# mypy: disable-error-code="attr-defined, union-attr, misc"

import math

from bayes_ldv._numerics.compiler import Array, Matrix, Record, Vector, compiled, routine, scratch
from bayes_ldv._numerics.elementary import dot
from bayes_ldv._numerics.likelihood import CompiledLikelihood
from bayes_ldv._numerics.target.prior import PriorDensity
from bayes_ldv._numerics.target.transform import Transform


@compiled
def add_product(matrix: Array, vector: Array, out: Array) -> None:
    for row in range(len(matrix)):
        out[row] += dot(matrix.shape[1], matrix[row], vector)


@compiled
def add_transposed_product(matrix: Array, vector: Array, out: Array) -> None:
    for row in range(len(matrix)):
        factor = vector[row]
        for column in range(matrix.shape[1]):
            out[column] += factor * matrix[row, column]


class Density(Record):
    @routine
    def evaluate(self, z: Vector, gradient: Vector) -> float:
        """The log density, which is -inf wherever it is not finite. The gradient is overwritten."""
        raise NotImplementedError


class ModelDensity(Density):
    origin: Vector
    axes: Matrix
    transform: Transform | None
    with_jacobian: bool
    prior: PriorDensity | None
    # It has no rows if nothing is to be moved.
    gain: Matrix
    basis: Matrix
    # Without a likelihood, `slope` stands in for its gradient.
    likelihood: CompiledLikelihood | None
    weights: Vector | None
    # With a likelihood these receive the centred parameters and its gradient. They must be empty for threads to share.
    centred: Vector
    slope: Vector

    @routine
    def evaluate(self, z: Vector, gradient: Vector) -> float:
        size, count = len(self.origin), len(self.transform.positions) if self.has_transform else 0
        free, point, centred, growth = scratch(size), scratch(size), scratch(size), scratch(size)
        rotated, slope, by_point = scratch(size), scratch(size), scratch(size)
        jacobian, log_jacobian_slope, by_constrained = scratch(count, count), scratch(count), scratch(count)
        for j in range(size):
            free[j], rotated[j], by_point[j] = self.origin[j], 0.0, 0.0
            slope[j] = 0.0 if self.has_likelihood else self.slope[j]
        for j in range(len(gradient)):
            gradient[j] = 0.0

        add_product(self.axes, z, free)
        for j in range(size):
            point[j] = free[j]
        total = 0.0
        if count:
            log_jacobian = self.transform.constrain(free, point, jacobian, log_jacobian_slope)
            if math.isnan(log_jacobian):
                return -math.inf
            total = self.with_jacobian * log_jacobian
        for j in range(size):
            growth[j] = math.exp(dot(size, self.gain[j], point)) if len(self.gain) else 1.0
            centred[j] = point[j] * growth[j]
        if self.has_likelihood:
            add_product(self.basis, centred, rotated)
            total += self.likelihood.evaluate(rotated, self.weights, slope, None, None)
            for j in range(len(self.centred)):
                self.centred[j], self.slope[j] = centred[j], slope[j]

        add_transposed_product(self.basis, slope, by_point)
        by_log_growth = scratch(size)
        for j in range(size):
            by_log_growth[j], by_point[j] = by_point[j] * centred[j], by_point[j] * growth[j]
        add_transposed_product(self.gain, by_log_growth, by_point)
        if self.has_prior:
            total += self.prior.add(point, by_point)
        if count:
            positions = self.transform.positions
            for k in range(count):
                by_constrained[k] = by_point[positions[k]]
            for k in range(count):
                by_point[positions[k]] = dot(count, jacobian[k], by_constrained)
                by_point[positions[k]] += self.with_jacobian * log_jacobian_slope[k]
        add_transposed_product(self.axes, by_point, gradient)
        return total if math.isfinite(total) else -math.inf
