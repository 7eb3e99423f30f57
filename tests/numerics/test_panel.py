"""The integral over vectors of effects, against brute force and finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from bayes_ldv._data.regressors import Regressors
from bayes_ldv._numerics.kernels.standard import LogisticCdf, NormalDensity
from bayes_ldv._numerics.panel.effects import Effect
from bayes_ldv._numerics.panel.likelihood import PanelLikelihood
from bayes_ldv._numerics.panel.rules import LATTICE, Rule
from bayes_ldv._numerics.tiles import Index, Segment

ROWS, GROUPS = 150, 25


def problem(d, kernel, lognormal=False, **options):
    """The parameters are a constant, the sds, the first two effects' correlation, and the last one's log mean."""
    rng = np.random.default_rng(d)
    groups, loadings = rng.permutation(np.arange(ROWS) % GROUPS), rng.normal(size=(d, ROWS))
    ones = Regressors("ones", ["Intercept"], [np.ones(ROWS)], np.arange(ROWS), None)
    segments = [Segment(kernel, rows, x=Index(ones, np.array([0]))) for rows in np.split(rng.permutation(ROWS), 2)]
    effects = [
        Effect(1 + e, lambda _, rows, e=e: loadings[e, rows], d + 2 if lognormal and e == d - 1 else None)
        for e in range(d)
    ]
    likelihood = PanelLikelihood(
        segments, d + 3, groups, effects, correlations={d + 1: (1, 0)} if d > 1 else {}, **options
    )
    theta, correlations = np.array([0.3, *np.linspace(0.5, 0.8, d), -0.4, -0.5]), np.eye(d)
    correlations[[0, -1 + min(d, 2)], [-1 + min(d, 2), 0]] = -0.4 if d > 1 else 1
    return likelihood, theta, groups, loadings, theta[1 : d + 1, None] * np.linalg.cholesky(correlations)


def differences(likelihood, theta):
    return [(likelihood(theta + h)[0] - likelihood(theta - h)[0]) / 2e-5 for h in 1e-5 * np.eye(len(theta))]


@pytest.mark.parametrize(("d", "lognormal", "step"), [(1, True, 0.05), (2, True, 0.1), (3, False, 0.5)])
def test_quadrature_matches_a_plain_grid(d, lognormal, step):
    likelihood, theta, groups, loadings, root = problem(d, LogisticCdf(), lognormal)
    v = np.array(np.meshgrid(*[np.arange(-6, 6.01, step)] * d)).reshape(d, -1)
    u = root @ v
    u[-1] = np.exp(theta[-1] + u[-1]) if lognormal else u[-1]
    terms = np.eye(GROUPS)[groups].T @ special.log_expit(theta[0] + loadings.T @ u) + stats.norm.logpdf(v).sum(axis=0)
    fine = likelihood.finer(7)
    assert_allclose(fine.by_unit(theta), special.logsumexp(terms, axis=1) + d * np.log(step), atol=2e-6)
    assert_allclose(fine.effects(theta)[0], u @ special.softmax(terms, axis=1).T, atol=1e-3)
    assert_allclose(fine(theta)[1], differences(fine, theta), atol=1e-4)
    assert_allclose(fine.scores(theta).sum(axis=0), fine(theta)[1], atol=1e-10)


@pytest.mark.parametrize("d", [1, 2, 5, 8])
def test_normal_rows_have_the_closed_form_and_every_rule_agrees(d):
    exact, theta, groups, loadings, root = problem(d, NormalDensity(), is_normal=True)
    covariances = [
        own.T @ root @ root.T @ own + np.eye(own.shape[1]) for own in (loadings[:, groups == g] for g in range(GROUPS))
    ]
    expected = [stats.multivariate_normal(cov=own).logpdf(np.full(len(own), theta[0])) for own in covariances]
    assert exact.finer() is None
    assert_allclose(exact.by_unit(theta), expected, atol=1e-9)
    assert_allclose(exact(theta)[1], differences(exact, theta), atol=1e-6)
    general = problem(d, NormalDensity())[0]
    assert_allclose(general.by_unit(theta), expected, atol=1e-8)
    assert_allclose(general(theta)[1], exact(theta)[1], atol=1e-6)


@pytest.mark.parametrize(("d", "step", "tolerance"), [(2, 0.04, 1e-5), (3, 0.16, 5e-4)])
def test_a_lattice_integrates_effects_that_dwarf_the_error(d, step, tolerance):
    likelihood, theta, groups, loadings, root = problem(d, LogisticCdf())
    theta[1 : d + 1] *= 6
    v = np.array(np.meshgrid(*[np.arange(-6, 6.01, step)] * d)).reshape(d, -1)
    prior, u = stats.norm.logpdf(v).sum(axis=0) + d * np.log(step), 6 * root @ v
    expected = [
        special.logsumexp(special.log_expit(theta[0] + loadings[:, groups == g].T @ u).sum(axis=0) + prior)
        for g in range(GROUPS)
    ]
    finest = likelihood.finer(99)
    assert finest.rule.kind == LATTICE
    assert_allclose(finest.by_unit(theta), expected, atol=tolerance)


@pytest.mark.parametrize(("d", "count"), [(2, 56), (2, 112), (3, 38)])
def test_the_counts_in_saved_fits_keep_their_meaning(d, count):
    assert Rule(d, count).describe() == f"adaptive Gauss-Hermite, {' x '.join([str(count)] * d)} nodes"


def test_quasi_random_points_match_a_product_rule_and_have_their_own_gradient():
    likelihood, theta, groups, loadings, root = problem(4, LogisticCdf())
    nodes, weights = special.roots_hermitenorm(12)
    grid = np.indices([12] * 4).reshape(4, -1)
    terms = np.eye(GROUPS)[groups].T @ special.log_expit(theta[0] + loadings.T @ root @ nodes[grid])
    expected = special.logsumexp(terms, b=(weights / weights.sum())[grid].prod(axis=0), axis=1)
    assert_allclose(likelihood.finer(5).by_unit(theta), expected, atol=2e-3)
    frozen = likelihood.centred(theta)
    assert_allclose(frozen(theta + 0.05)[1], differences(frozen, theta + 0.05), atol=1e-6)


@pytest.mark.parametrize("d", [1, 2, 3])
@pytest.mark.parametrize("in_u", [False, True])
def test_a_tailored_rule_stands_in_nearby(d, in_u, monkeypatch):
    bends = iter([1.0, 0.0] if in_u else [0.0, 1.0])
    monkeypatch.setattr("bayes_ldv._numerics.panel.likelihood.bend_of", lambda _: next(bends))
    likelihood, theta, *_ = problem(d, LogisticCdf())
    fine, moves = likelihood.finer(3), 0.1 * np.eye(len(theta))
    (quick,) = fine.tailored(theta, moves, [4])
    assert quick.compiled.own.in_u == in_u
    near = theta + moves @ np.random.default_rng(0).uniform(-1, 1, len(theta))
    assert quick(theta)[0] == pytest.approx(fine(theta)[0], abs=1e-9)
    assert quick(near)[0] == pytest.approx(fine(near)[0], abs=5e-3)
    assert_allclose(quick(near)[1], differences(quick, near), atol=1e-6)
