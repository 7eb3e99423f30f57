"""Assemble the kernel of log P(X <= b) for a dimension and an accuracy."""

import math
from functools import cache

from bayes_ldv._numerics.kernel import Kernel
from bayes_ldv._numerics.kernels.normal_cdf import NormalCdf
from bayes_ldv._numerics.orthant.bivariate_tail import BivariateTail
from bayes_ldv._numerics.orthant.dispatch import Orthant
from bayes_ldv._numerics.orthant.ghk import BLOCK, Ghk
from bayes_ldv._numerics.orthant.nested_tail import NestedTail
from bayes_ldv._numerics.orthant.ordering import Reordered
from bayes_ldv._numerics.orthant.plackett import Closing, Plackett, Reducing
from bayes_ldv._numerics.orthant.points import log_points

MAX_DIMENSION = 10
DEFAULT_ACCURACY = 1e-3

# Beyond this, Plackett's reduction costs more than the fixed points.
_MOST_REDUCED = 6
_FINEST = {1: 1e-12, 2: 1e-9, 3: 1e-7, 4: 1e-7, 5: 1e-6, 6: 1e-5, 7: 1e-4, 8: 1e-4, 9: 2.5e-4, 10: 2.5e-4}
# log2 of the number of points at the default accuracy, and the order at which the error falls with more.
_POINTS = {5: (11, 1.5), 6: (13, 1.2), 7: (14, 0.8), 8: (15, 0.8), 9: (16, 0.8), 10: (17, 0.8)}


def _fixed_point_rule(dimension: int, accuracy: float) -> Kernel:
    power, order = _POINTS[dimension]
    count = 2 ** max(power + math.ceil(math.log2(DEFAULT_ACCURACY / accuracy) / order), 8)
    return Ghk(d=dimension, points=log_points(dimension, count, BLOCK))


@cache
def orthant_kernel(dimension: int, accuracy: float = DEFAULT_ACCURACY) -> Kernel:
    """The kernel of log P(X <= b) for a standard normal vector X.

    Its indices are the limits b, and its shared parameters the correlations, as the upper triangle by rows.
    `accuracy` is the error aimed at in log P. It sets the number of points from dimension 5, and below that the
    result is always as exact as it can be. A NaN, or a matrix that is not positive definite, gives NaN.
    """
    if dimension not in _FINEST:
        raise ValueError(f"Normal probabilities are available in 1 to {MAX_DIMENSION} dimensions, not {dimension}.")
    if not _FINEST[dimension] <= accuracy < 1:
        raise ValueError(
            f"accuracy must be at least {_FINEST[dimension]:g} and below 1 for a normal probability in "
            f"{dimension} dimensions, not {accuracy:g}."
        )
    if dimension == 1:
        return NormalCdf()
    ordinary: Kernel = Plackett(d=dimension, method=Closing() if dimension == 2 else Reducing())
    if dimension == 2:
        tail: Kernel = BivariateTail()
    elif dimension <= 4:
        tail = NestedTail(d=dimension, inner=orthant_kernel(dimension - 1))
    else:
        rule = _fixed_point_rule(dimension, accuracy)
        tail = Reordered(d=dimension, inner=rule)
        ordinary = ordinary if dimension <= _MOST_REDUCED else rule
    return Orthant(d=dimension, ordinary=ordinary, tail=tail)
