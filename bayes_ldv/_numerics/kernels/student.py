"""Student t errors: a rule's alone, or with an outcome's (Marchenko and Genton, 2012). nu may be of any size."""

import math

from bayes_ldv._numerics.compiler import Array, compiled, scratch, wide_vectors
from bayes_ldv._numerics.elementary import exp, log, log1p
from bayes_ldv._numerics.kernel import TILE, Kernel, Named, Row, index, parameter
from bayes_ldv._numerics.normal import LOG_SQRT_2PI

# The series and the continued fraction both reach 14 digits with this many terms, where they meet.
_TERMS = 40


@compiled
def _log_constant(nu: float) -> tuple[float, float]:
    """The log density at 0 and its slope, by Stirling's series. Differences of lgamma lose a large nu's digits."""
    a, value, slope = 0.5 * nu, -LOG_SQRT_2PI, 0.0
    while a < 20.0:
        value += 0.5 * math.log1p(-0.25 / (a + 0.5) ** 2)
        slope += 0.25 / (a * (a + 0.5) * (a + 1.0))
        a += 1.0
    r = 1.0 / (a * a)
    value -= (1 / 8 - r * (1 / 192 - r * (1 / 640 - r * (17 / 14336 - r * 31 / 18432)))) / a
    slope += (1 / 8 - r * (3 / 192 - r * (5 / 640 - r * (119 / 14336 - r * 279 / 18432)))) * r
    return value, 0.5 * slope


@compiled
def _log_density(n: int, nu: float, x: Array, value: Array, by_nu: Array) -> None:
    wide_vectors()
    constant, constant_by_nu = _log_constant(nu)
    for i in range(n):
        ratio = x[i] * x[i] / nu
        growth = log1p(ratio)
        value[i] = constant - 0.5 * (nu + 1.0) * growth
        by_nu[i] = constant_by_nu + 0.5 * ((1.0 + 1.0 / nu) * ratio / (1.0 + ratio) - growth)


@compiled
def _centre(n: int, nu: float, x: Array, total: Array, log_by_nu: Array) -> None:
    """(T(x) - 1/2) / (x t(x)), a hypergeometric series of positive terms, and the slope of its log."""
    wide_vectors()
    term, share, inverse = scratch(TILE), scratch(TILE), scratch(TILE)
    for i in range(n):
        inverse[i] = 1.0 / (nu + x[i] * x[i])
        term[i], share[i], total[i], log_by_nu[i] = 1.0, x[i] * x[i] * inverse[i], 1.0, 0.0
    harmonic = 0.0
    for m in range(1, _TERMS):
        ratio = (nu + 2 * m - 1) / (2 * m + 1)
        harmonic += 1.0 / (nu + 2 * m - 1)
        for i in range(n):
            term[i] *= ratio * share[i]
            total[i] += term[i]
            log_by_nu[i] += term[i] * (harmonic - m * inverse[i])
    for i in range(n):
        log_by_nu[i] /= total[i]


@compiled
def _tail(n: int, nu: float, x: Array, ratio: Array, log_by_nu: Array) -> None:
    """T(-|x|) / t(x), by Gauss's continued fraction for 2F1(1/2, 1; nu/2 + 1; -nu/x**2), and the slope of its log."""
    wide_vectors()
    inverse, upper, lower, upper_by_nu, lower_by_nu = scratch(TILE), scratch(TILE), scratch(TILE), log_by_nu, ratio
    for i in range(n):
        inverse[i], upper[i], lower[i], upper_by_nu[i], lower_by_nu[i] = 1.0 / (x[i] * x[i]), 1.0, 1.0, 0.0, 0.0
    for k in range(_TERMS, 0, -1):
        first, second = nu + 2 * k - 2, nu + 2 * k
        factor = k * nu / first * (nu + k - 1) / second
        factor_by_nu = factor * ((2 * k - 2) / (nu * first) + (k + 1) / ((nu + k - 1) * second))
        for i in range(n):
            below, below_by_nu = lower[i] * inverse[i], lower_by_nu[i] * inverse[i]
            lower[i], lower_by_nu[i] = upper[i], upper_by_nu[i]
            upper[i] += factor * below
            upper_by_nu[i] += factor * below_by_nu + factor_by_nu * below
    for i in range(n):
        spread = 1.0 / abs(x[i]) + abs(x[i]) / nu
        log_by_nu[i] = lower_by_nu[i] / lower[i] - upper_by_nu[i] / upper[i] - abs(x[i]) / (nu * nu * spread)
        ratio[i] = spread * lower[i] / upper[i]


class StudentCdf(Kernel):
    x, nu = index(), parameter()

    def loglik(self, n: int, row: Named, shared: Named, value: Row, slope: Named) -> None:
        nu, log_density, density_by_nu, density = shared.nu, scratch(TILE), scratch(TILE), scratch(TILE)
        series, series_by_nu, ratio, ratio_by_nu = scratch(TILE), scratch(TILE), scratch(TILE), scratch(TILE)
        _log_density(n, nu, row.x, log_density, density_by_nu)
        _centre(n, nu, row.x, series, series_by_nu)
        _tail(n, nu, row.x, ratio, ratio_by_nu)
        meeting = math.sqrt(9.0 * nu / (nu + 15.0))
        for i in range(n):
            density[i] = exp(log_density[i])
        for i in range(n):
            x = row.x[i]
            is_central, is_left = abs(x) < meeting, x <= -meeting
            # The cdf is 1/2 or 1, plus this part. On the left it is the density times the ratio, kept in logs.
            part = density[i] * (x * series[i] if is_central else -ratio[i])
            argument = ratio[i] if is_left else part + (0.5 if is_central else 1.0)
            inverse = 1.0 / argument
            rounding = 0.0 if is_central else (part - (argument - 1.0)) * inverse
            value[i] = log(argument) + (log_density[i] if is_left else rounding)
            slope.x[i] = inverse * (1.0 if is_left else density[i])
            log_by_nu = density_by_nu[i] + (series_by_nu[i] if is_central else ratio_by_nu[i])
            slope.nu[i] = log_by_nu * (1.0 if is_left else part * inverse)


class StudentPair(Kernel):
    """The outcome's error is seen, and `sign` times the rule's is below a limit. Given one, the other is t too."""

    cdf: Kernel
    sign: float

    limit, error = index(), index()
    rho, nu = parameter(), parameter()

    def loglik(self, n: int, row: Named, shared: Named, value: Row, slope: Named) -> None:
        nu, rho = shared.nu, self.sign * shared.rho
        unexplained = (1.0 - rho) * (1.0 + rho)
        x, inverse_sd, log_p, by_x, by_freedom = (
            scratch(TILE),
            scratch(TILE),
            scratch(TILE),
            scratch(TILE),
            scratch(TILE),
        )
        freedom = scratch(1)
        freedom[0] = nu + 1.0
        for i in range(n):
            inverse_sd[i] = math.sqrt((nu + 1.0) / (unexplained * (nu + row.error[i] ** 2)))
            x[i] = (row.limit[i] - rho * row.error[i]) * inverse_sd[i]
        self.cdf.evaluate(n, x, freedom, value=log_p, by_index=by_x, by_shared=by_freedom)
        _log_density(n, nu, row.error, value, slope.nu)
        for i in range(n):
            value[i] += log_p[i]
            slope.limit[i] = by_x[i] * inverse_sd[i]
        for i in range(n):
            e, stretch = row.error[i], by_x[i] * x[i]
            inverse = 1.0 / (nu + e * e)
            slope.error[i] = -rho * slope.limit[i] - (stretch + nu + 1.0) * e * inverse
            slope.rho[i] = self.sign * (stretch * rho / unexplained - e * slope.limit[i])
            slope.nu[i] += by_freedom[i] + stretch * (e * e - 1.0) * inverse * (0.5 / (nu + 1.0))
