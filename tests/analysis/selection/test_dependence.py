"""Tests, intervals and profiles of a copula's theta and of nu, whose simpler model is at the end of their range."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_ldv as ldv
from bayes_ldv._families.latent.copula import COPULAS
from tests.zoo import ZOO, regressors

HECKMAN = ZOO["heckman"]


def sample(rho, n=600, errors="normal"):
    """A fixed case. Uniform errors have lighter tails than the normal's."""
    rng, frame = np.random.default_rng(4), regressors(n)
    u, own = rng.normal(size=(2, n)) if errors == "normal" else rng.uniform(-1.7, 1.7, (2, n))
    return frame.assign(a=(frame.z + u > -0.2).astype(int), y=frame.x + rho * u + np.sqrt(1 - rho**2) * own)


@pytest.mark.parametrize("option", ["clayton", "gumbel180", "joe90", "frank"])
def test_the_lr_test_is_a_mixture_where_independence_is_a_boundary(option):
    copula = COPULAS[option]
    frame = sample(0.35 * (copula.side or 1))
    model, null = HECKMAN.build(frame, copula=option), HECKMAN.build(frame).mle(fix={"rho": 0})
    fit = model.mle()
    row, statistic = fit.correlations().loc["theta"], 2 * (fit.loglik - null.loglik)
    expected = stats.chi2.sf(statistic, 1) / (1 + copula.is_boundary)
    own_null = model.mle(fix={"theta": copula.independence})
    assert_allclose([row["pvalue"], ldv.lr_test(null, fit).pvalue, ldv.lr_test(own_null, fit).pvalue], expected, 1e-5)
    assert row["tau_lower"] < row["tau"] < row["tau_upper"] and np.sign(row["tau"]) == (copula.side or 1)
    assert np.isnan(fit.coefficients().loc["theta", "pvalue"]) == copula.is_boundary
    robust = model.mle(cov="robust").correlations().loc["theta"]
    assert robust["pvalue"] == pytest.approx(stats.chi2.sf(robust["statistic"], 1) / (1 + copula.is_boundary))


@pytest.mark.parametrize("option", ["clayton90", "gumbel270", "joe90"])
def test_dependence_of_the_wrong_sign_is_a_boundary_with_a_usable_fit(option):
    frame = sample(0.6)
    model, independence = HECKMAN.build(frame, copula=option), COPULAS[option].independence
    with pytest.warns(ldv.BoundaryWarning, match="allows only negative dependence"):
        fit, robust = model.mle(), model.mle(cov="robust")
    assert fit.converged and fit.status["theta"] == "boundary" and fit.params["theta"] == independence
    assert_allclose(fit.se[:-1], HECKMAN.build(frame).mle(fix={"rho": 0}).se[:-1], rtol=1e-4)
    assert fit.correlations().loc["theta", "pvalue"] == robust.correlations().loc["theta", "pvalue"] == 1
    assert fit.effects().notna().all().all()
    assert model.profile().intervals[-1][1] == independence


def test_nu_runs_to_the_normal_model_on_light_tails():
    frame = sample(0.4, errors="uniform")
    model, normal = HECKMAN.build(frame, errors="t"), HECKMAN.build(frame).mle(fix={"rho": 0.3})
    with pytest.warns(ldv.BoundaryWarning, match="this is the normal model"):
        fit = model.mle(fix={"rho": 0.3})
    assert fit.converged and fit.status["nu"] == "boundary"
    assert_allclose(fit.coefficients().iloc[:-1], normal.coefficients(), rtol=1e-4, atol=1e-6)
    test = ldv.lr_test(normal, fit)
    assert (test.null, test.boundary, test.pvalue) == ("nu = inf", True, 1)
    assert model.profile("nu").intervals[-1][1] == np.inf
    with pytest.raises(ldv.SpecificationError, match="LM test fails"):
        ldv.lm_test(normal, model)


def test_a_maximum_next_to_the_normal_model_leaves_the_others_estimated():
    """Tails are stretched until the slope in 1 / nu at the normal model is barely positive."""
    frame = sample(0.0)

    def stretched(power):
        error = frame.y - frame.x
        return HECKMAN.build(frame.assign(y=frame.x + np.sign(error) * error.abs() ** power), errors="t")

    low, high = 0.7, 1.4
    with pytest.warns(ldv.BoundaryWarning):
        fits = []
        for _ in range(16):
            fits.append(fit := stretched(middle := (low + high) / 2).mle())
            low, high = (middle, high) if fit.params["nu"] > 1e7 else (low, middle)
    assert any(1e3 < fit.params["nu"] < 1e7 for fit in fits)
    assert all(fit.converged and fit.status[:-1].eq("estimated").all() for fit in fits)


@pytest.mark.parametrize("option", ["frank", "clayton", "gumbel", "joe"])
def test_perfect_dependence_is_a_boundary_and_not_separation(option):
    with pytest.warns(ldv.LdvWarning) as caught:
        fit = HECKMAN.build(sample(1.0, 300), copula=option).mle()
    assert {each.category for each in caught} <= {ldv.BoundaryWarning, ldv.MultipleModesWarning}
    assert fit.converged and fit.status["theta"] == "boundary"


def test_profile_and_sensitivity_hold_theta():
    model = HECKMAN.build(sample(-0.6), copula="gumbel90")
    fit = model.mle()
    for end in model.profile().intervals[0]:
        assert 2 * (fit.loglik - model.mle(fix={"theta": end}).loglik) == pytest.approx(3.841459, abs=1e-3)
    table = model.sensitivity(of="beta[x]", grid=[-2, -1]).table
    assert table.loc[-1, "estimate"] == pytest.approx(model.mle(fix={"theta": -1}).params["beta[x]"], rel=1e-6)
    for restriction in ("theta", "theta = -1"):
        with pytest.raises(ldv.SpecificationError, match="theta = -1 is a boundary"):
            fit.wald(restriction)


@pytest.mark.parametrize(("option", "scale"), [("clayton", 1.0), ("gumbel180", 0.5), ("frank", 3.0)])
def test_the_bayes_factor_is_the_ratio_of_marginal_likelihoods(option, scale):
    """Laplace's method integrates out the other parameters, at each theta of a grid."""
    copula, model = COPULAS[option], HECKMAN.build(sample(0.1), copula=option)
    excess = scale * np.linspace(0 if copula.side else -1.5, 1.5, 31)
    fits = [model.mle(fix={"theta": copula.independence + each}) for each in excess]
    logs = np.array([fit.loglik + np.linalg.slogdet(fit.cov.iloc[:-1, :-1])[1] / 2 for fit in fits])
    prior = stats.t.pdf(excess, 3, scale=scale) * (1 + copula.is_boundary)
    expected = np.trapezoid(np.exp(logs - logs[np.abs(excess).argmin()]) * prior, excess)
    row = model.sample(seed=1, progress=False).correlations().loc["theta"]
    assert np.log(row["bayes_factor"] / expected) == pytest.approx(0, abs=0.5)


@pytest.mark.parametrize("options", [{"errors": "t"}, {"copula": "frank"}])
def test_a_flat_prior_leaves_no_posterior(options):
    with pytest.raises(ldv.SpecificationError, match="does not vanish"):
        HECKMAN.build(sample(0.3), priors="flat", **options).sample(progress=False)
