"""Assemble the kernel of log P(X <= b) for a dimension and an accuracy."""

from functools import cache

from bayes_ldv._numerics.kernel import Kernel
from bayes_ldv._numerics.kernels.normal_cdf import normal_cdf
from bayes_ldv._numerics.orthant.asymptote import asymptote
from bayes_ldv._numerics.orthant.bivariate_tail import bivariate_tail
from bayes_ldv._numerics.orthant.dispatch import orthant
from bayes_ldv._numerics.orthant.plackett import closing, plackett, reducing
from bayes_ldv._numerics.orthant.trivariate_tail import trivariate_tail

MAX_DIMENSION = 10
DEFAULT_ACCURACY = 1e-3


@cache
def orthant_kernel(dimension: int, accuracy: float = DEFAULT_ACCURACY) -> Kernel:
    if dimension == 1:
        return Kernel(normal_cdf)
    if dimension > 3:
        raise NotImplementedError
    probability = Kernel(closing) if dimension == 2 else Kernel(reducing, (Kernel(closing), Kernel(reducing)))
    tail = Kernel(bivariate_tail) if dimension == 2 else Kernel(trivariate_tail, (orthant_kernel(2),))
    return Kernel(
        orthant, (dimension, Kernel(plackett, (dimension, probability)), tail, Kernel(asymptote, (dimension,)))
    )
