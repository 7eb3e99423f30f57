"""log Phi, and the elementary functions beneath it."""

from pathlib import Path

import mpmath
import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bayes_ldv._numerics.elementary import exp, log, log1p, one_minus_exp
from bayes_ldv._numerics.kernels.normal_cdf import NormalCdf

REFERENCE = Path(__file__).parents[1] / "reference"


@pytest.fixture(scope="module")
def elementary():
    @numba.njit(error_model="numpy", fastmath={"contract"})
    def rows(x):
        out = np.empty((4, len(x)))
        for i in range(len(x)):
            out[0, i], out[1, i], out[2, i], out[3, i] = exp(x[i]), log(x[i]), log1p(x[i]), one_minus_exp(x[i])
        return out

    return lambda name, x: rows(np.array(x, dtype=float))[["exp", "log", "log1p", "one_minus_exp"].index(name)]


def test_log_cdf_matches_the_table():
    x, log_cdf, mills = np.loadtxt(REFERENCE / "normal_cdf.csv", delimiter=",", skiprows=1).T
    result = NormalCdf()(x[None])
    # On the right, the rounding of x**2 / 2 is magnified by the exponential.
    tolerance = 1e-14 + 2e-16 * np.maximum(x, 0) ** 2
    assert (abs(result[0] - log_cdf) <= tolerance * abs(log_cdf) + 1e-306).all()
    assert (abs(result[1] - mills) <= tolerance * mills + 1e-306).all()


def test_log_cdf_passes_on_nan_and_infinity():
    assert_array_equal(NormalCdf()(np.array([[np.nan, np.inf, -np.inf]]))[0], [np.nan, 0, -np.inf])


@pytest.mark.parametrize(
    ("name", "exact", "x"),
    [
        ("exp", mpmath.exp, np.r_[np.linspace(-708, 709, 501), np.linspace(-1, 1, 201)]),
        ("log", mpmath.log, np.r_[np.geomspace(1e-307, 1e308, 501), np.linspace(0.5, 2, 201), 1 + 1e-15, 1 - 1e-15]),
        ("log1p", mpmath.log1p, np.r_[np.geomspace(1e-30, 1e30, 301), -np.geomspace(1e-30, 1 - 1e-12, 301)]),
        ("one_minus_exp", lambda x: -mpmath.expm1(x), -np.r_[np.geomspace(1e-30, 800, 301), np.linspace(0, 1, 201)]),
    ],
)
def test_elementary_functions_match_mpmath(elementary, name, exact, x):
    with mpmath.workdps(40):
        expected = [float(exact(mpmath.mpf(value))) for value in x]
    assert_allclose(elementary(name, x), expected, rtol=1e-15, atol=0)


def test_elementary_functions_at_the_edges(elementary):
    assert_array_equal(elementary("exp", [-np.inf, -800, 0, 800, np.inf, np.nan]), [0, 0, 1, np.inf, np.inf, np.nan])
    assert_array_equal(elementary("log", [-1, 0, 1, np.inf, np.nan]), [np.nan, -np.inf, 0, np.inf, np.nan])
    assert_array_equal(elementary("one_minus_exp", [0, -np.inf, np.nan]), [0, 1, np.nan])
