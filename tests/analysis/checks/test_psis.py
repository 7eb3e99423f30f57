"""Smoothing against ArviZ's, and blocks of pointwise log-likelihoods against the whole."""

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy.special import logsumexp

import bayes_ldv as ldv
from bayes_ldv._analysis.checks import pointwise
from bayes_ldv._analysis.checks.psis import left_out
from tests import zoo


@pytest.mark.parametrize(("draws", "efficiency"), [(4000, 1.3), (1000, 0.4), (300, 0.5), (40, 1.0)])
def test_smoothing_is_arvizs(draws, efficiency):
    rng = np.random.default_rng(draws)
    spreads = np.geomspace(1e-4, 30, 12)[:, None]
    normal = spreads * rng.normal(size=(12, draws))
    # Light and heavy tails, the ties of a chain that sticks, and one draw that outweighs all others.
    values = np.vstack([normal, -(normal**2), -np.abs(normal) - 1000, normal[:, : draws // 2].repeat(2, axis=1)])
    values[0, 0] = -900
    with np.errstate(all="ignore"):
        log_weights, shape = array_stats.psislw(values, r_eff=efficiency, axis=-1)
    elpd, k, effective = left_out(values, efficiency).T
    np.testing.assert_allclose(elpd, logsumexp(log_weights + values, axis=1), rtol=1e-9, atol=1e-11)
    np.testing.assert_allclose(k, np.where(np.isnan(shape), np.inf, shape), rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(elpd + effective, logsumexp(values, axis=1) - np.log(draws), atol=1e-11)


def test_without_a_tail_the_weights_stay_raw():
    few = np.random.default_rng(0).normal(size=(1, 12))
    np.testing.assert_allclose(left_out(few, 1.0)[0, :2], [-np.log(np.exp(-few).mean()), np.inf])
    np.testing.assert_allclose(left_out(np.full((1, 500), -0.7), 1.0), [[-0.7, 0, 0]])


@pytest.mark.parametrize("name", ["heckman", "conditional", "panel_probit", "trials"])
def test_blocks_make_up_the_whole(name, monkeypatch):
    if name == "trials":
        model = ldv.logit("a ~ x + offset(z)", zoo.simulated("panel_logit_trials"), trials="n")
    else:
        model = zoo.ZOO[name].build(zoo.simulated(name))
    family, theta = model._family, model.mle().params.to_numpy()
    points = [family.parameters.for_kernels(share * theta) for share in (1.0, 0.9)]
    for limit in ("_CELLS", "_GROUP_CELLS"):
        monkeypatch.setattr(pointwise, limit, 2 * 97)
    found = [block.copy() for block in pointwise.blocks(family.likelihood, points)]
    assert len(found) > 1
    np.testing.assert_allclose(np.hstack(found), [family.likelihood.by_unit(point) for point in points], rtol=1e-12)
