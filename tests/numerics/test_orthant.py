"""The normal orthant probability, against tables, independent quadrature and its own identities."""

import csv
import itertools
import pickle
from pathlib import Path

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.polynomial.legendre import leggauss
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import brentq
from scipy.special import log_ndtr, logsumexp

from bayes_ldv._numerics.orthant.select import DEFAULT_ACCURACY, MAX_DIMENSION, orthant_kernel

REFERENCE = Path(__file__).parents[1] / "reference"
NODES, WEIGHTS = leggauss(12)
quick = settings(derandomize=True, max_examples=60, deadline=None, database=None)


def triangle(matrix):
    return matrix[np.triu_indices(len(matrix), 1)]


def evaluate(limits, correlations, accuracy=DEFAULT_ACCURACY):
    return orthant_kernel(len(limits), accuracy)(np.array(limits, dtype=float)[:, None], correlations)[:, 0]


def random_matrix(rng, d, spare=4):
    root = rng.normal(size=(d, d + spare))
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    return root @ root.T


def one_factor(limits, loadings):
    """log P when the correlations are products of loadings: a single integral, on a mesh graded at its cliffs."""
    scales = np.sqrt((1 - loadings) * (1 + loadings))

    def log_f(x):
        return log_ndtr((limits - x[:, None] * loadings) / scales).sum(axis=1) - x * x / 2

    low, high = -1e5, 1e5
    for _ in range(8):
        x = np.linspace(low, high, 101)
        values = log_f(x)
        inside = np.flatnonzero(values > values.max() - 45)
        low, high = x[max(inside[0] - 1, 0)], x[min(inside[-1] + 1, 100)]
    steps = (high - low) * 0.5 ** np.arange(4, 26)
    cliffs = np.add.outer(limits / loadings, np.r_[steps, -steps]).ravel()
    edges = np.unique(np.clip(np.r_[np.linspace(low, high, 60), cliffs], low, high))
    half = np.diff(edges)[:, None] / 2
    x = edges[:-1, None] + half * (1 + NODES)
    return logsumexp(log_f(x.ravel()), b=(half * WEIGHTS).ravel()) - np.log(2 * np.pi) / 2


def differences(limits, correlations, accuracy=DEFAULT_ACCURACY, step=1e-6):
    d, point = len(limits), np.r_[limits, correlations]
    values = [evaluate(x[:d], x[d:], accuracy)[0] for h in step * np.eye(len(point)) for x in (point + h, point - h)]
    return (np.array(values[::2]) - values[1::2]) / (2 * step)


@pytest.mark.parametrize(("d", "name"), [(2, "bivariate"), (3, "trivariate")])
def test_low_dimensions_match_the_tables(d, name):
    end = d * (d + 1) // 2
    for row in np.loadtxt(REFERENCE / f"{name}_normal_cdf.csv", delimiter=",", skiprows=1):
        assert evaluate(row[:d], row[d:end])[0] == pytest.approx(row[end], rel=1e-10, abs=1e-10), row


@pytest.mark.parametrize("accuracy", [DEFAULT_ACCURACY, 1e-5])
def test_higher_dimensions_match_the_table(accuracy):
    for row in csv.DictReader((REFERENCE / "multivariate_normal_cdf.csv").read_text().splitlines()):
        limits, correlations = (np.array(row[key].split(), dtype=float) for key in ("upper", "correlations"))
        tolerance = 1e-9 if len(limits) == 4 else accuracy
        assert evaluate(limits, correlations, accuracy)[0] == pytest.approx(float(row["log_cdf"]), abs=tolerance), row


@pytest.mark.parametrize(
    ("h", "k", "rho"),
    [(-1.3, 0.4, 0.6), (-2.5, -2.9, -0.8), (-7, 7, -0.5), (0.02, -0.021, -0.999999), (-40, -40.01, 0.9999)],
)
def test_bivariate_value_and_gradient_match_mpmath(h, k, rho):
    with mpmath.workdps(25):
        x, y, r = map(mpmath.mpf, (h, k, rho))
        s = mpmath.sqrt(1 - r * r)

        def edge(first, second):
            return mpmath.npdf(first) * mpmath.ncdf((second - r * first) / s)

        # Relative to the integrand at the limit, since `quad` stops at an absolute error.
        height, mesh = edge(x, y), [x - mpmath.mpf(2) ** power for power in range(4, -13, -1)]
        p = height * mpmath.quad(lambda z: edge(z, y) / height, [*mesh, x], method="gauss-legendre")
        density = mpmath.npdf(x) * mpmath.npdf((y - r * x) / s) / s
        expected = [float(value) for value in (mpmath.log(p), height / p, edge(y, x) / p, density / p)]
    assert_allclose(evaluate([h, k], [rho]), expected, rtol=1e-10)


@pytest.mark.parametrize("d", [2, 3, 4])
def test_nearly_singular_matrices_and_deep_tails(d):
    rng = np.random.default_rng(d)
    for _ in range(120):
        loadings = rng.choice([-1, 1], d) * (1 - 10 ** rng.uniform(-5, 0, d))
        limits = rng.normal(size=d) * rng.choice([0.01, 1, 3, 30, 1000])
        if rng.random() < 0.4:
            limits[1] = rng.choice([-1, 1]) * limits[0] + rng.normal() * 10 ** rng.uniform(-8, 0)
        value = evaluate(limits, triangle(np.outer(loadings, loadings)))[0]
        assert value == pytest.approx(one_factor(limits, loadings), rel=1e-9, abs=1e-9), (limits, loadings)


def test_a_narrow_peak_between_nodes_is_found():
    value = evaluate([-32.64, 28.23, 64.66], [0.99842808, 0.99692155, 0.99556126])[0]
    assert value == pytest.approx(log_ndtr(-32.64), rel=1e-12)


@pytest.mark.parametrize("d", [5, 7])
def test_a_binding_limit_may_come_last(d):
    limits, loadings = np.r_[np.linspace(8, 12, d - 1), -24], np.full(d, 0.999)
    value = evaluate(limits, triangle(np.outer(loadings, loadings)))[0]
    assert value == pytest.approx(log_ndtr(-24), abs=1e-4)


@pytest.mark.parametrize("d", range(5, MAX_DIMENSION + 1))
def test_default_accuracy_in_high_dimensions(d):
    rng = np.random.default_rng(d)
    for centre in (0.5, -1, -4):
        limits, loadings = rng.normal(centre, 1, d), rng.uniform(-0.95, 0.95, d)
        value = evaluate(limits, triangle(np.outer(loadings, loadings)))[0]
        assert value == pytest.approx(one_factor(limits, loadings), abs=DEFAULT_ACCURACY)


@pytest.mark.parametrize("d", [1, 2, 3, 4, 5, 6, 9])
@pytest.mark.parametrize("centre", [0.5, -1.5, -7])
def test_gradient_matches_differences(d, centre):
    rng = np.random.default_rng(d)
    limits, correlations = rng.normal(centre, 1, d), triangle(random_matrix(rng, d))
    # A coarse rule shows that the gradient belongs to the rule itself.
    gradient = evaluate(limits, correlations, 0.1)[1:]
    assert_allclose(gradient, differences(limits, correlations, 0.1), atol=1e-7 * max(1, abs(gradient).max()))


@pytest.mark.parametrize("level", [-18.9, -19.0, -20.0, -21.0, -22.5, -23.0])
def test_gradient_holds_where_two_methods_are_blended(level):
    limits, correlations = np.linspace(0, 1, 5), np.full(10, 0.4)
    limits += brentq(lambda shift: evaluate(limits + shift, correlations, 0.1)[0] - level, -10, 0)
    assert_allclose(evaluate(limits, correlations, 0.1)[1:], differences(limits, correlations, 0.1), atol=1e-6)


@pytest.mark.parametrize("d", [2, 3, 4])
def test_the_gradient_does_not_jump_between_methods(d):
    rng = np.random.default_rng(d)
    for _ in range(15):
        kernel, correlations = orthant_kernel(d), triangle(random_matrix(rng, d))
        limits = rng.normal(size=(d, 1)) + np.linspace(-4, 1, 80)
        result, tail = kernel(limits, correlations), kernel.tail(limits, correlations)
        assert (abs(result - tail) <= 5e-10 * np.maximum(abs(tail[1:]).max(axis=0), 1)).all()


@pytest.mark.parametrize("d", range(1, 8))
def test_pattern_probabilities_sum_to_one(d):
    rng = np.random.default_rng(d)
    limits, matrix = rng.normal(size=d), random_matrix(rng, d)
    patterns = np.array(list(itertools.product([-1, 1], repeat=d)))
    logs = [evaluate(signs * limits, triangle(matrix * np.outer(signs, signs)))[0] for signs in patterns]
    assert logsumexp(logs) == pytest.approx(0, abs=1e-12 if d < 7 else 1e-4)


@quick
@given(d=st.integers(2, 6), seed=st.integers(0, 10**6), spread=st.sampled_from([0.5, 2, 8]))
def test_the_order_of_the_variables_does_not_matter(d, seed, spread):
    rng = np.random.default_rng(seed)
    limits, matrix, order = spread * rng.normal(size=d), random_matrix(rng, d), rng.permutation(d)
    first, second = evaluate(limits, triangle(matrix)), evaluate(limits[order], triangle(matrix[order][:, order]))
    if d <= 4 or first[0] > -14:
        assert_allclose(second[: d + 1], np.r_[first[0], first[1 + order]], rtol=1e-8, atol=1e-8)
    else:
        assert second[0] == pytest.approx(first[0], abs=2 * DEFAULT_ACCURACY)


@quick
@given(
    limits=st.lists(st.floats(-10, 10) | st.floats(-1e12, 1e12), min_size=2, max_size=5),
    seed=st.integers(0, 10**6),
    spare=st.integers(0, 3),
)
def test_any_limits_give_a_finite_result_below_every_margin(limits, seed, spare):
    d = len(limits)
    result = evaluate(limits, triangle(random_matrix(np.random.default_rng(seed), d, spare)))
    assert np.isfinite(result).all()
    assert result[0] <= log_ndtr(min(limits)) * (1 - 1e-9) + (1e-9 if d <= 4 else DEFAULT_ACCURACY)
    assert (result[1:] > -1e-7).all()


@pytest.mark.parametrize("d", [2, 3, 4, 5, 7])
@pytest.mark.parametrize("limit", [-1e3, -1e6, -1e12])
def test_huge_limits_approach_the_density_at_the_corner(d, limit):
    matrix = np.eye(d) * 1.1 - 0.1
    pull = np.linalg.solve(matrix, np.full(d, -limit))
    expected = np.r_[limit * pull.sum() / 2, pull, triangle(np.outer(pull, pull))]
    assert_allclose(evaluate(np.full(d, limit), triangle(matrix)), expected, rtol=1e-4)


@pytest.mark.parametrize("d", [2, 3, 4, 5])
@pytest.mark.parametrize("centre", [0, -9])
def test_an_infinite_limit_drops_its_variable(d, centre):
    rng = np.random.default_rng(d)
    limits, matrix = rng.normal(centre, 1, d - 1), random_matrix(rng, d)
    result, expected = evaluate([np.inf, *limits], triangle(matrix)), evaluate(limits, triangle(matrix[1:, 1:]))
    expected = np.r_[expected[0], 0, expected[1:d], np.zeros(d - 1), expected[d:]]
    assert_allclose(result, expected, atol=1e-8 if d <= 4 else DEFAULT_ACCURACY)


@pytest.mark.parametrize("d", [2, 3, 4, 5, 7])
def test_bad_input_gives_nan_and_spares_other_rows(d):
    kernel, pairs, limits = orthant_kernel(d), d * (d - 1) // 2, np.zeros((d, 3))
    for bad in (np.nan, 1.0, -1.0, 1.5, np.inf, -1.01 / (d - 1)):
        assert np.isnan(kernel(limits, np.full(pairs, bad))).all()
    limits[-1, :2] = np.nan, -np.inf
    assert_allclose(kernel(limits, np.full(pairs, 0.5))[0], [np.nan, -np.inf, -np.log(d + 1)], atol=1e-3)


@pytest.mark.parametrize("d", [2, 3, 4, 5])
def test_rows_do_not_affect_each_other(d):
    rng = np.random.default_rng(d)
    limits, correlations = rng.normal(-2, 3, (d, 300)), triangle(random_matrix(rng, d))
    alone = np.transpose([evaluate(row, correlations) for row in limits.T])
    assert_allclose(orthant_kernel(d)(limits, correlations), alone, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("d", [3, 5])
def test_kernels_survive_pickling(d):
    kernel, limits, correlations = orthant_kernel(d), np.tile([0.0, -9.0], (d, 1)), np.full(d * (d - 1) // 2, 0.2)
    assert_array_equal(pickle.loads(pickle.dumps(kernel))(limits, correlations), kernel(limits, correlations))


def test_requests_out_of_reach_are_refused():
    for d in (0, MAX_DIMENSION + 1):
        with pytest.raises(ValueError, match=f"1 to {MAX_DIMENSION} dimensions"):
            orthant_kernel(d)
    for d, accuracy in [(2, 1e-15), (9, 1e-6), (5, 0.0), (5, np.nan), (5, 2.0)]:
        with pytest.raises(ValueError, match="accuracy must be at least"):
            orthant_kernel(d, accuracy)


@quick
@given(st.integers(0, 2**32), st.integers(0, 10), st.sampled_from([1e-3, 1e-5, 1e-7]))
def test_the_rough_trivariate_is_near_the_accuracy_that_it_aims_at(seed, spare, accuracy):
    rng = np.random.default_rng(seed)
    correlations, limits = triangle(random_matrix(rng, 3, spare)), rng.normal(0, 2, size=(3, 100))
    limits[:, :4] = [[np.inf, np.inf, -np.inf, np.nan], [0.3, np.inf, 0, 0], [-0.2, 1, 0, 0]]
    exact, rough = (each(limits, correlations) for each in (orthant_kernel(3), orthant_kernel(3).roughened(accuracy)))
    assert_allclose(rough[0], exact[0], rtol=0, atol=20 * accuracy)
    assert_allclose(rough[1:], exact[1:], rtol=200 * accuracy, atol=200 * accuracy)


def test_the_rough_trivariate_leaves_nearly_singular_matrices_and_other_dimensions_alone():
    limits, correlations = np.array([[0.3], [0.1], [-0.4]]), np.array([0.99999, 0.5, 0.5])
    assert_array_equal(orthant_kernel(3).roughened(1e-3)(limits, correlations), orthant_kernel(3)(limits, correlations))
    assert all(orthant_kernel(d).roughened(1e-3) is orthant_kernel(d) for d in (1, 2, 4))
