"""What every method for an orthant probability takes."""

import math

from bayes_ldv._numerics.kernel import Kernel, index, parameter


class OrthantKernel(Kernel):
    """log P(X <= limits) for a standard normal vector X of dimension d."""

    d: int

    limits = index(count="d")
    # The upper triangle by rows.
    correlations = parameter(count=lambda self: math.comb(self.d, 2))
