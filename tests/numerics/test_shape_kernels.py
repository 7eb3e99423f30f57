"""The Student t and copula kernels, against their textbook formulas in arithmetic of many digits."""

import itertools
from functools import cache

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from bayes_ldv._families.latent.copula import COPULAS
from bayes_ldv._numerics.kernels.student import StudentCdf, StudentPair


def with_slopes(function, point, step):
    point = [mp.mpf(float(x)) for x in point]
    value = function(*point)
    moved = [function(*point[:k], x + step, *point[k + 1 :]) for k, x in enumerate(point)]
    return [float(value), *(float((other - value) / step) for other in moved)]


def t_log_density(x, nu):
    constant = mp.loggamma((nu + 1) / 2) - mp.loggamma(nu / 2) - mp.log(nu * mp.pi) / 2
    return constant - (nu + 1) / 2 * mp.log1p(x * x / nu)


def t_log_cdf(x, nu):
    tail = mp.betainc(nu / 2, 0.5, 0, nu / (nu + x * x), regularized=True) / 2
    return mp.log(tail) if x < 0 else mp.log1p(-tail)


@pytest.mark.parametrize("nu", [2.0, 3.7, 15.0, 61.0, 700.0])
def test_the_t_cdf_is_exact_in_both_tails_and_where_its_two_methods_meet(nu):
    meeting = np.sqrt(9 * nu / (nu + 15))
    x = np.outer([-1, 1], [0, 0.3, meeting * 0.999, meeting * 1.001, 5, 40, 1e4]).ravel()
    with mp.workdps(60):
        expected = [with_slopes(t_log_cdf, (one, nu), mp.mpf(10) ** -20) for one in x]
    assert_allclose(StudentCdf()(x[None], [nu]).T, expected, rtol=2e-10, atol=1e-300)


@pytest.mark.parametrize("nu", [1e8, 1e11])
def test_a_huge_nu_keeps_the_digits_of_its_slope(nu):
    """Fisher's expansion: T(x) = Phi(x) - phi(x) (x**3 + x) / (4 nu), to first order."""
    x = np.array([-6.0, -3.1, -2.0, 0.5, 2.9, 4.0])
    value, mills, by_nu = StudentCdf()(x[None], [nu])
    assert_allclose(value, [float(mp.log(mp.ncdf(one))) for one in x], rtol=1e-5)
    assert_allclose(by_nu * nu**2, mills * (x**3 + x) / 4, rtol=1e-3)


@pytest.mark.parametrize(("sign", "rho", "nu"), [(-1, 0.6, 4.5), (1, -0.999, 2.2), (-1, 0.0, 90.0)])
def test_the_t_pair(sign, rho, nu):
    def expected(limit, e, rho, nu):
        x = (limit - sign * rho * e) * mp.sqrt((nu + 1) / ((nu + e * e) * (1 - rho**2)))
        return t_log_density(e, nu) + t_log_cdf(x, nu + 1)

    points = np.array(list(itertools.product([-40, -1.2, 0.4, 40], [-40, 0.7, 40])))
    with mp.workdps(60):
        wanted = [with_slopes(expected, (*point, rho, nu), mp.mpf(10) ** -25) for point in points]
    assert_allclose(StudentPair(cdf=StudentCdf(), sign=sign)(points.T, [rho, nu]).T, wanted, rtol=1e-9, atol=1e-20)


def frank(u, v, theta):
    # The usual denominator, multiplied out so that no large theta cancels.
    a, b = mp.exp(-theta * u), mp.exp(-theta * v)
    return b * mp.expm1(-theta * u) / (mp.exp(-theta) + a * b - a - b)


def clayton(u, v, theta):
    return v ** (-theta - 1) * (u**-theta + v**-theta - 1) ** (-1 - 1 / theta)


def gumbel(u, v, theta):
    a = ((-mp.log(u)) ** theta + (-mp.log(v)) ** theta) ** (1 / theta)
    return mp.exp(-a) * (-mp.log(v) / a) ** (theta - 1) / v


def joe(u, v, theta):
    p, q = (1 - u) ** theta, (1 - v) ** theta
    return (1 - v) ** (theta - 1) * (1 - p) * (p + q - p * q) ** (1 / theta - 1)


def rotated(conditional, rotation, u, v, theta):
    """dC/dv, for VineCopula's rotations: v - C(1 - u, v), u + v - 1 + C(1 - u, 1 - v) and u - C(u, 1 - v)."""
    if rotation == 90:
        return 1 - conditional(1 - u, v, -theta)
    if rotation == 180:
        return 1 - conditional(1 - u, 1 - v, theta)
    return conditional(u, 1 - v, -theta) if rotation == 270 else conditional(u, v, theta)


@cache
def cdf(x, digits):
    """A thousand digits of it are slow, and the same few are needed again and again."""
    return mp.ncdf(x)


def check_copula(option, theta, points, digits):
    copula = COPULAS[option]
    conditional = {"frank": frank, "clayton": clayton, "gumbel": gumbel, "joe": joe}[copula.name]
    for sign in (1, -1):

        def expected(limit, score, theta, sign=sign):
            below = rotated(conditional, copula.rotation, cdf(sign * limit, digits), cdf(score, digits), theta)
            return mp.log(mp.npdf(score) * (below if sign > 0 else 1 - below))

        with mp.workdps(digits):
            # The formulas are 0 / 0 at a theta of 0.
            wanted = [with_slopes(expected, (*point, theta or 1e-30), mp.mpf(10) ** -40) for point in points]
        assert_allclose(copula.kernel(sign)(np.array(points).T, [theta]).T, wanted, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("option", COPULAS)
def test_every_rotation(option):
    check_copula(option, 2.5 * (COPULAS[option].side or -1), [(-2.0, 0.4), (0.3, -1.1), (1.5, 3.0)], 100)


@pytest.mark.parametrize("excess", [0.0, 1e-9, 2e-3, 25.0])
@pytest.mark.parametrize("option", ["frank", "clayton", "gumbel", "joe"])
def test_copulas_at_and_far_from_independence(option, excess):
    check_copula(option, COPULAS[option].independence + excess, [(-2.0, 0.4), (0.3, -1.1), (3.5, 3.0)], 250)


@pytest.mark.parametrize("option", ["frank", "clayton", "gumbel", "joe"])
def test_copulas_are_exact_at_an_index_of_40(option):
    points = [(-40.0, 0.5), (40.0, 0.5), (-40.0, 40.0), (40.0, -40.0), (-40.0, -39.9), (40.0, 39.9), (0.2, 40.0)]
    check_copula(option, 1.3, points, 1000)
