"""Random-effects panels, against brute-force integration and a closed form."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import bayes_ldv as ldv
from tests.zoo import ZOO, regressors, simulated

# Each row's log-likelihood at the zoo's true values, given the mean with the group's effect in it.
ROW_LOGLIK = {
    "panel_probit": lambda f, u: special.log_ndtr((2 * f["a"] - 1) * (-0.3 + 0.7 * f["x"] + u)),
    "panel_cloglog": lambda f, u: np.where(
        f["a"], stats.gumbel_l.logcdf(-0.3 + 0.7 * f["x"] + u), -np.exp(-0.3 + 0.7 * f["x"] + u)
    ),
    "panel_logit_trials": lambda f, u: stats.binom.logpmf(f["a"], f["n"], special.expit(-0.3 + 0.7 * f["x"] + u)),
    "panel_tobit": lambda f, u: np.where(
        f["hours"] > 0,
        *(getattr(stats.norm(0.4 + 0.7 * f["x"] + u, 0.9), kind)(f["hours"]) for kind in ("logpdf", "logcdf")),
    ),
    "panel_truncated": lambda f, u: (
        stats.norm(0.4 + 0.7 * f["x"] + u, 0.9).logpdf(f["y"]) - stats.norm(0.4 + 0.7 * f["x"] + u, 0.9).logsf(0)
    ),
}


def brute_force(frame, row_loglik, sigma_u):
    grid = np.linspace(-9, 9, 3001)
    rows = row_loglik({name: column.to_numpy()[:, None] for name, column in frame.items()}, sigma_u * grid)
    by_group = pd.DataFrame(rows).groupby(frame.id.to_numpy()).sum()
    return special.logsumexp(by_group + stats.norm.logpdf(grid), b=grid[1] - grid[0], axis=1).sum()


@pytest.mark.parametrize("name", ROW_LOGLIK)
@pytest.mark.parametrize("sigma_u", [0.0, 0.8, 3.0, 10.0])
def test_the_marginal_likelihood_matches_brute_force(name, sigma_u):
    frame = simulated(name, 200)
    found = ZOO[name].build(frame).loglik(ZOO[name].truth | {"sigma_u": sigma_u})
    assert found == pytest.approx(brute_force(frame, ROW_LOGLIK[name], sigma_u), abs=1e-5)


def test_the_linear_panel_matches_statsmodels():
    import statsmodels.formula.api as smf

    frame = simulated("panel_linear")
    expected, fit = (
        smf.mixedlm("y ~ x", frame, groups="id").fit(reml=False, gtol=1e-9),
        ZOO["panel_linear"].build(frame).mle(),
    )
    assert fit.loglik == pytest.approx(expected.llf, abs=1e-6)
    assert_allclose(
        fit.params, [*expected.fe_params, np.sqrt(expected.scale), np.sqrt(expected.cov_re.iloc[0, 0])], rtol=1e-4
    )


def rare_outcome(sigma_u, seed=0):
    rng = np.random.default_rng(seed)
    ids = np.repeat(np.arange(120), np.geomspace(1, 200, 120).round().astype(int))
    x = rng.normal(size=len(ids))
    y = -1.6 * np.hypot(1, sigma_u) + 0.5 * x + sigma_u * rng.normal(size=120)[ids] + rng.normal(size=len(ids)) > 0
    return pd.DataFrame({"id": [f"firm {k}" for k in ids], "x": x, "a": y.astype(int)}).sample(frac=1, random_state=0)


@pytest.mark.parametrize("sigma_u", [2.0, 4.0])
def test_a_rare_outcome_with_large_effects_gets_more_nodes(sigma_u):
    frame = rare_outcome(sigma_u)
    fit = ldv.probit("a ~ x", frame, group="id").mle()
    constant, slope, found = fit.params
    exact = brute_force(frame, lambda f, u: special.log_ndtr((2 * f["a"] - 1) * (constant + slope * f["x"] + u)), found)
    assert fit.converged
    assert fit._estimate.nodes > 20
    assert fit.loglik == pytest.approx(exact, abs=1e-3)


def test_no_group_variance_is_a_boundary():
    frame = regressors(600).assign(id=np.arange(600) // 2, a=np.arange(600) % 2)
    with pytest.warns(ldv.BoundaryWarning, match="sigma_u is on its boundary"):
        fit = ldv.probit("a ~ x", frame, group="id").mle()
    pooled = ldv.probit("a ~ x", frame).mle()
    assert fit.params["sigma_u"] < 1e-5
    assert np.isnan(fit.se["sigma_u"])
    assert_allclose(fit.params[:2], pooled.params, atol=1e-6)
    assert_allclose(fit.se[:2], pooled.se, rtol=1e-5)


def test_a_response_that_never_varies_within_groups_does_not_look_fitted():
    frame = regressors(300).assign(id=np.arange(300) // 5, a=np.arange(300) // 5 % 2)
    with pytest.warns(ldv.LdvWarning):
        assert ldv.probit("a ~ x", frame, group="id").mle().se.isna()["sigma_u"]


@pytest.mark.parametrize("sigma_u", [0.0, 3.0])
def test_nuts_has_no_funnel(sigma_u):
    template = ZOO["panel_probit"].build(regressors(400))
    model = ZOO["panel_probit"].build(template.simulate({"beta": [-0.3, 0.7], "sigma_u": sigma_u}, seed=2))
    posterior = model.sample(seed=1, progress=False)
    assert posterior.converged
    assert abs(posterior.params["sigma_u"] - sigma_u) < 3 * posterior.se["sigma_u"]
    assert posterior.idata.log_likelihood["a"].shape == (4, 1000, model._family.n_units)


def test_mundlak_adds_the_group_means():
    frame = simulated("panel_mundlak").drop(columns="mean(x)")
    by_hand = ldv.probit("a ~ x + m", frame.assign(m=frame.groupby("id").x.transform("mean")), group="id").mle()
    assert_allclose(ZOO["panel_mundlak"].build(frame).mle().params, by_hand.params)


def test_a_high_target_acceptance_gets_the_nodes_that_it_needs():
    # With too few, the quadrature's error would cap the acceptance, and the step size would shrink without end.
    template = ZOO["panel_probit"].build(regressors(200))
    model = ZOO["panel_probit"].build(template.simulate({"beta": [-0.3, 0.7], "sigma_u": 3.0}, seed=2))
    posterior = model.sample(seed=1, target_accept=0.995, progress=False)
    assert posterior.idata.sample_stats["n_steps"].mean() < 30


def test_the_samplers_quick_rule_does_not_cut_off_the_tail_of_a_large_sigma_u():
    template = ZOO["panel_probit"].build(regressors(200))
    model = ZOO["panel_probit"].build(template.simulate({"beta": [-0.3, 0.7], "sigma_u": 3.0}, seed=1002))
    # The quick rule that is made for these data collapses above a sigma_u of 5.7. About 2% of the posterior lies there.
    assert model.sample(seed=1001, target_accept=0.995, progress=False).draws.sigma_u.max() > 5.9
