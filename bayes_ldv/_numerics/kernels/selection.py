"""One pattern of binary rules, jointly with the outcome where there is one (Kossova and Potanin, 2018)."""

import math

from bayes_ldv._numerics.compiler import Vector, scratch
from bayes_ldv._numerics.kernel import TILE, Kernel, Named, Row, data, index, parameter
from bayes_ldv._numerics.normal import LOG_SQRT_2PI


class Selection(Kernel):
    """The outcome's density times the orthant probability of the observed rules, given the outcome's error."""

    orthant: Kernel
    # 1 for each rule that is passed, and -1 for each that is failed.
    signs: Vector
    has_outcome: bool

    rules, mean = index(count=lambda self: len(self.signs)), index(when="has_outcome")
    # The rules' correlations with one another, as the upper triangle by rows.
    among = parameter(count=lambda self: math.comb(len(self.signs), 2))
    sigma = parameter(when="has_outcome", otherwise=1.0)
    rho = parameter(when="has_outcome", count=lambda self: len(self.signs))
    y = data(when="has_outcome")

    def loglik(self, n: int, row: Named, shared: Named, value: Row, slope: Named) -> None:
        d, pairs, sigma = len(self.signs), len(shared.among), shared.sigma
        e, by_e, rho, stretch = scratch(TILE), scratch(TILE), scratch(d), scratch(d)
        # The limits and correlations given the error.
        limits, given, by_limit, by_given = scratch(d, TILE), scratch(pairs), scratch(d, TILE), scratch(pairs, TILE)

        for i in range(n):
            e[i] = (row.y[i] - row.mean[i]) * (1.0 / sigma) if self.has_outcome else 0.0
        for k in range(d):
            rho[k] = shared.rho[k] if self.has_outcome else 0.0
            stretch[k] = self.signs[k] / math.sqrt((1.0 - rho[k]) * (1.0 + rho[k]))
            factor, r = stretch[k], rho[k]
            for i in range(n):
                limits[k, i] = factor * (row.rules[k, i] + r * e[i])
        pair = 0
        for k in range(d):
            for j in range(k + 1, d):
                given[pair] = (shared.among[pair] - rho[k] * rho[j]) * stretch[k] * stretch[j]
                pair += 1

        self.orthant.evaluate(n, index=limits, shared=given, value=value, by_index=by_limit, by_shared=by_given)

        constant = LOG_SQRT_2PI + math.log(sigma) if self.has_outcome else 0.0
        for i in range(n):
            value[i] = value[i] - 0.5 * e[i] * e[i] - constant
            by_e[i] = -e[i]
        for k in range(d):
            factor, r = stretch[k], rho[k]
            for i in range(n):
                slope.rules[k, i] = factor * by_limit[k, i]
                by_e[i] += r * slope.rules[k, i]
            if self.has_outcome:
                for i in range(n):
                    slope.rho[k, i] = slope.rules[k, i] * (e[i] + limits[k, i] * r * factor)
        if self.has_outcome:
            for i in range(n):
                slope.mean[i] = by_e[i] * (-1.0 / sigma)
                slope.sigma[i] = (1.0 + e[i] * by_e[i]) * (-1.0 / sigma)
        pair = 0
        for k in range(d):
            for j in range(k + 1, d):
                factor = stretch[k] * stretch[j]
                for i in range(n):
                    slope.among[pair, i] = factor * by_given[pair, i]
                for side in range(2 * self.has_outcome):
                    own, other = (k, j) if side else (j, k)
                    rate = given[pair] * rho[own] * stretch[own] * stretch[own] - factor * rho[other]
                    for i in range(n):
                        slope.rho[own, i] += rate * by_given[pair, i]
                pair += 1
