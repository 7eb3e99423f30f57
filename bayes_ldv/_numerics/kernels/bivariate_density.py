"""The joint normal density of two outcomes that are both observed."""

import math

from bayes_ldv._numerics.compiler import floats, procedure
from bayes_ldv._numerics.kernel import TILE
from bayes_ldv._numerics.normal import LOG_SQRT_2PI


@procedure
def bivariate_density(n: int, index: int, shared: int, data: int, options: int, out: int) -> int:
    """index: the two means. shared: the two sigmas and rho. data: the two outcomes."""
    mean, scalars, y = floats(index, (2, TILE)), floats(shared, 3), floats(data, (2, TILE))
    result = floats(out, (6, TILE))
    first, second, rho = 1.0 / scalars[0], 1.0 / scalars[1], scalars[2]
    precision = 1.0 / ((1.0 - rho) * (1.0 + rho))
    constant = math.log(first) + math.log(second) + 0.5 * math.log(precision) - 2.0 * LOG_SQRT_2PI
    for i in range(n):
        a, b = (y[0, i] - mean[0, i]) * first, (y[1, i] - mean[1, i]) * second
        pull_a, pull_b = (a - rho * b) * precision, (b - rho * a) * precision
        result[0, i] = constant - 0.5 * (a * pull_a + b * pull_b)
        result[1, i], result[2, i] = pull_a * first, pull_b * second
        result[3, i], result[4, i] = (a * pull_a - 1.0) * first, (b * pull_b - 1.0) * second
        result[5, i] = rho * precision + pull_a * pull_b
    return 0
