"""Two correlated standard normal errors: a rule's, seen in a tail, and an outcome's, seen exactly."""

import math

from bayes_ldv._numerics.compiler import scratch
from bayes_ldv._numerics.kernel import TILE, Kernel, Named, Row, index, parameter
from bayes_ldv._numerics.normal import LOG_SQRT_2PI, log_cdf_rows


class TailAndValue(Kernel):
    """What `JointNormal` gives for most rows of a selection model, in two passes over the rows where it makes ten."""

    # 1 for a lower tail. For an upper one it is -1, and the limit comes negated.
    sign: float

    limit, error = index(), index()
    rho = parameter()

    def loglik(self, n: int, row: Named, shared: Named, value: Row, slope: Named) -> None:
        sign, rho = self.sign, self.sign * shared.rho
        inverse_sd = 1.0 / math.sqrt((1.0 - rho) * (1.0 + rho))
        given, mills = scratch(TILE), scratch(TILE)
        for i in range(n):
            given[i] = inverse_sd * (row.limit[i] - rho * row.error[i])
        log_cdf_rows(n, given, value, mills)
        for i in range(n):
            error, by_limit = row.error[i], inverse_sd * mills[i]
            value[i] -= 0.5 * error * error + LOG_SQRT_2PI
            slope.limit[i] = by_limit
            slope.error[i] = -error - rho * by_limit
            slope.rho[i] = sign * by_limit * (rho * inverse_sd * given[i] - error)
