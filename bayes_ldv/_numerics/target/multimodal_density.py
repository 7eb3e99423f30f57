"""The sampler's target: a density, folded so that all of its modes lie on top of one another at x = 0.

Mode k has the normal approximation z = centre_k + root_k x. A mixture of those shares each z out among the modes, and
the target is the sum over modes of their shares (the Warp-U map of Wang, Jones and Meng, 2022). To unfold a draw, pick
a mode in proportion to its term. That is exact however poor the approximations are, and every chain visits every mode
as often as its mass demands. With one mode it is a plain change of variable.
"""

import math
from collections.abc import Sequence
from typing import Annotated

import numpy as np

from bayes_ldv._numerics.compiler import Array, Record, Shaped, Vector, floats, routine, scratch
from bayes_ldv._numerics.elementary import dot
from bayes_ldv._numerics.target.density import Density, add_transposed_product


class FoldedDensity(Record):
    # The density in each mode's own coordinates, less the log determinant of its root.
    modes: Sequence[Density]
    log_determinants: Vector
    log_weights: Vector
    # The point at x in mode k's coordinates is at offsets[k, j] + maps[k, j] @ x in mode j's.
    offsets: Annotated[Array, Shaped(None, None, None)]
    maps: Annotated[Array, Shaped(None, None, None, None)]

    @routine
    def evaluate(self, x: Vector, gradient: Vector, terms: Vector) -> float:
        """The log density. `terms` receives each mode's log term of it, unless it is empty."""
        size, count = len(x), len(self.modes)
        slope, elsewhere = scratch(size), scratch(size)
        log_normal, normal_descent = scratch(count), scratch(count, size)
        total = -math.inf
        for i in range(size):
            gradient[i] = 0.0
        for k in range(count):
            value = self.modes[k].evaluate(x, slope) + self.log_determinants[k]
            if count > 1:
                log_mixture = -math.inf
                for j in range(count):
                    for i in range(size):
                        elsewhere[i] = self.offsets[k, j, i] + dot(size, self.maps[k, j, i], x)
                        normal_descent[j, i] = 0.0
                    add_transposed_product(self.maps[k, j], elsewhere, normal_descent[j])
                    log_normal[j] = self.log_weights[j] - self.log_determinants[j] - dot(size, elsewhere, elsewhere) / 2
                    log_mixture = np.logaddexp(log_mixture, log_normal[j])
                value += log_normal[k] - log_mixture
                for j in range(count):
                    weight = math.exp(log_normal[j] - log_mixture) - (1.0 if j == k else 0.0)
                    for i in range(size):
                        slope[i] += weight * normal_descent[j, i]
            if len(terms):
                terms[k] = value
            if value > -math.inf:
                total = np.logaddexp(total, value)
                share = math.exp(value - total)
                for i in range(size if share else 0):
                    gradient[i] += share * (slope[i] - gradient[i])
        return total


# nutpie calls the two that follow as C functions, with bare pointers.


@routine
def density_for_nutpie(size: int, x_at: int, gradient_at: int, value_at: int, density: FoldedDensity) -> int:
    """A positive status marks a point to turn back from."""
    gradient, value = floats(gradient_at, size), floats(value_at, 1)
    value[0] = density.evaluate(floats(x_at, size), gradient, None)
    return 0 if math.isfinite(value[0] + dot(size, gradient, gradient)) else 3


@routine
def copy_draw(size: int, expanded: int, x_at: int, out_at: int, context: int) -> int:
    """What nutpie stores of a draw: x itself."""
    for i in range(size):
        floats(out_at, size)[i] = floats(x_at, size)[i]
    return 0
