"""The kernel of jointly normal errors, against one-factor integrals, SciPy and finite differences."""

import itertools

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from bayes_ldv._numerics.kernels.latent import ABOVE, BELOW, BETWEEN, EXACT
from bayes_ldv._numerics.orthant.rectangle import normal_kernel

KINDS = (BELOW, ABOVE, BETWEEN, EXACT)
PATTERNS = [
    *itertools.product(KINDS, repeat=2),
    *[(EXACT, ABOVE, EXACT), (ABOVE, BELOW, EXACT), (BETWEEN, EXACT, BETWEEN), (ABOVE, BETWEEN, BETWEEN)],
    *[(EXACT, BETWEEN, ABOVE, EXACT), (EXACT, EXACT, EXACT), (BETWEEN, BETWEEN, BETWEEN)],
]


def indices(seen, points, widths):
    rows = [[p, w] if kind == BETWEEN else [p] for kind, p, w in zip(seen, points, widths, strict=True)]
    return np.array([row for own in rows for row in own])


def one_factor(seen, points, widths, loadings):
    """Given the common factor the errors are independent, which leaves an integral in one dimension."""
    factor = np.linspace(-60, 60, 24001)[:, None]
    total = stats.norm.logpdf(factor)
    for kind, point, width, loading in zip(seen, points, widths, loadings, strict=True):
        sd, mean = np.sqrt(1 - loading**2), loading * factor
        if kind == EXACT:
            total = total + stats.norm.logpdf(point, mean, sd)
        elif kind == BETWEEN:
            low, high = (special.log_ndtr((side * width / 2 - np.abs(point - mean)) / sd) for side in (-1, 1))
            total = total + high + np.log(-np.expm1(low - high))
        else:
            total = total + special.log_ndtr((point - mean * (1 if kind == BELOW else -1)) / sd)
    return special.logsumexp(total, axis=0) + np.log(0.005)


@pytest.mark.parametrize("spread", [1.0, 7.0])
@pytest.mark.parametrize("seen", PATTERNS, ids=str)
def test_values_and_slopes_in_the_bulk_and_in_the_tails(seen, spread):
    rng = np.random.default_rng(sum(seen))
    loadings = rng.uniform(0.3, 0.97, len(seen)) * rng.choice([-1, 1], len(seen))
    points, widths = spread * rng.normal(size=(len(seen), 12)), np.exp(rng.uniform(-5, 2.5, (len(seen), 12)))
    correlations = np.array([a * b for a, b in itertools.combinations(loadings, 2)])
    kernel, at = normal_kernel(seen), indices(seen, points, widths)
    value, *slopes = kernel(at, correlations)
    assert_allclose(value, one_factor(seen, points, widths, loadings), rtol=1e-9, atol=1e-9)
    for move, slope in zip(1e-5 * np.eye(len(slopes)), slopes, strict=True):
        up, down = (kernel(at + s * move[: len(at), None], correlations + s * move[len(at) :])[0] for s in (1, -1))
        assert_allclose(slope, (up - down) / 2e-5, rtol=1e-4, atol=1e-4 * (1 + np.abs(value).max() / 100))


@pytest.mark.parametrize("rho", [-0.999, -0.4, 0.0, 0.7, 0.999])
@pytest.mark.parametrize("tail", [BELOW, ABOVE])
def test_the_shortcut_for_a_tail_and_a_value_agrees_with_the_general_kernel(tail, rho):
    points = 6 * np.random.default_rng(0).normal(size=(2, 300))
    # With the exact error first, there is no shortcut.
    general = normal_kernel((EXACT, tail))(points[::-1], [rho])
    assert_allclose(normal_kernel((tail, EXACT))(points, [rho]), general[[0, 2, 1, 3]], rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize(
    ("low", "high", "limit", "rho"),
    [(9, 9 + 1e-9, 3, 0.5), (8, 1000, 30, 0.3), (30, 31, -30, -0.999), (2.5, 4, 3.999, 0.999999), (3, 3.001, -8, 0.9)],
)
def test_an_interval_far_out_is_no_difference_of_equal_numbers(low, high, limit, rho):
    with mpmath.workdps(30):
        sd = mpmath.sqrt(1 - mpmath.mpf(rho) ** 2)
        stop = min(high, low + 12)
        knots = sorted({*np.linspace(low, stop, 25), *np.clip(limit / rho + float(sd) * np.arange(-6, 7), low, stop)})
        mass = mpmath.quad(lambda x: mpmath.exp((low**2 - x**2) / 2) * mpmath.ncdf((limit - rho * x) / sd), knots)
        expected = float(mpmath.log(mass / mpmath.sqrt(2 * mpmath.pi)) - low**2 / 2)
    found = normal_kernel((BETWEEN, BELOW))(np.array([[(low + high) / 2], [high - low], [limit]]), [rho])[0, 0]
    assert found == pytest.approx(expected, rel=1e-9)
