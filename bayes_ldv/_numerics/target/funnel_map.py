"""A change of variable that straightens a curved posterior and evens out a funnel.

The last coordinates t are logs of scales. Each other coordinate is stretched by exp(powers't), and moved by
slopes'(exp(t) - 1), which is a straight line in the scales themselves.
"""

import math

import numpy as np

from bayes_ldv._numerics.compiler import Array, Matrix, Vector, routine, scratch
from bayes_ldv._numerics.elementary import dot
from bayes_ldv._numerics.target.density import Density, add_transposed_product


def to_funnel(straight: Array, powers: Array, slopes: Array) -> Array:
    """One point for each row."""
    rest, t = np.split(straight, [len(powers)], axis=1)
    return np.hstack([rest * np.exp(t @ powers.T) + np.expm1(t) @ slopes.T, t])


class StraightenedDensity(Density):
    """The density of z, where to_funnel(centre + root @ z) has the `inner` one."""

    inner: Density
    centre: Vector
    root: Matrix
    powers: Matrix
    slopes: Matrix

    @routine
    def evaluate(self, z: Vector, gradient: Vector) -> float:
        size, powers, slopes = len(z), self.powers, self.slopes
        rest, n_scales = powers.shape
        straight, point, by_point, stretch = scratch(size), scratch(size), scratch(size), scratch(rest)
        for i in range(size):
            straight[i] = point[i] = self.centre[i] + dot(size, self.root[i], z)
            gradient[i] = 0.0
        t, total = straight[rest:], 0.0
        for i in range(rest):
            log_stretch = dot(n_scales, powers[i], t)
            total += log_stretch
            stretch[i] = math.exp(log_stretch)
            point[i] *= stretch[i]
            for k in range(n_scales):
                point[i] += slopes[i, k] * math.expm1(t[k])

        total += self.inner.evaluate(point, by_point)
        for i in range(rest):
            for k in range(n_scales):
                by_scale = powers[i, k] * stretch[i] * straight[i] + slopes[i, k] * math.exp(t[k])
                by_point[rest + k] += powers[i, k] + by_point[i] * by_scale
            by_point[i] *= stretch[i]
        add_transposed_product(self.root, by_point, gradient)
        return total if math.isfinite(total) else -math.inf
