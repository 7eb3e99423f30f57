"""The joint normal density of two outcomes that are both observed."""

import math

from bayes_ldv._numerics.kernel import Kernel, Named, Row, data, index, parameter
from bayes_ldv._numerics.normal import LOG_SQRT_2PI


class BivariateDensity(Kernel):
    mean_a, mean_b = index(), index()
    sigma_a, sigma_b, rho = parameter(), parameter(), parameter()
    y_a, y_b = data(), data()

    def loglik(self, n: int, row: Named, shared: Named, value: Row, slope: Named) -> None:
        scale_a, scale_b, rho = 1.0 / shared.sigma_a, 1.0 / shared.sigma_b, shared.rho
        precision = 1.0 / ((1.0 - rho) * (1.0 + rho))
        constant = math.log(scale_a) + math.log(scale_b) + 0.5 * math.log(precision) - 2.0 * LOG_SQRT_2PI
        for i in range(n):
            a, b = (row.y_a[i] - row.mean_a[i]) * scale_a, (row.y_b[i] - row.mean_b[i]) * scale_b
            pull_a, pull_b = (a - rho * b) * precision, (b - rho * a) * precision
            value[i] = constant - 0.5 * (a * pull_a + b * pull_b)
            slope.mean_a[i], slope.mean_b[i] = pull_a * scale_a, pull_b * scale_b
            slope.sigma_a[i], slope.sigma_b[i] = (a * pull_a - 1.0) * scale_a, (b * pull_b - 1.0) * scale_b
            slope.rho[i] = rho * precision + pull_a * pull_b
