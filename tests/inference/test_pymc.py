"""`to_pymc()` is the density that `sample()` samples, and both agree with models written in plain PyMC."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from pymc.model.transform.conditioning import remove_value_transforms
from scipy import stats

import bayes_ldv as ldv
from bayes_ldv._inference.optimise import explore
from bayes_ldv._inference.posterior.preconditioning import FoldedTarget, laplace_approximations
from bayes_ldv._inference.posterior.sampling import SamplerOptions, _run, sample_posterior
from bayes_ldv._inference.priors.distributions import Distribution
from bayes_ldv._inference.priors.draws import sample_prior
from tests import cases
from tests.seeds import shifted
from tests.zoo import ZOO, simulated

INTERPRETED = "FAST_COMPILE"
OWN_PRIORS = [
    ("heckman", "flat"),
    (
        "heckman",
        {
            "rho": "2 * Beta(3, 5) - 1",
            "beta[x]": "Gamma(2, 2)",
            "gamma": "StudentT(4, sigma=2)",
            "sigma": "Normal(1, 1)",
        },
    ),
    ("heckman", {"rho": "Uniform(0, 0.8)", "beta": "MvNormal([0, 1], [[1, 0.5], [0.5, 2]])", "gamma[z]": "flat"}),
    ("two_regimes", {"rho_p[b]": "Normal(0, 0.3)"}),
    ("ordered_probit", {"cutpoints": "Laplace(0, 2)"}),
    ("probit_scale", {"beta[z]": "Normal(1, 0.5)"}),
]


def pymc_point(model, sampled):
    """The values of the PyMC model's free variables."""
    blocks = model._family.parameters.blocks.items()
    return {model._prior.sampled_name(name): sampled[block.positions].reshape(block.shape) for name, block in blocks}


@pytest.mark.parametrize(("name", "priors"), [*((name, None) for name in ZOO), *OWN_PRIORS])
def test_the_sampler_and_pymc_have_one_density(name, priors):
    model = ZOO[name].build(simulated(name, 300), weights="w", priors=priors)
    pymc_logp = remove_value_transforms(model.to_pymc()).compile_logp(mode=INTERPRETED)
    landscape = explore(model._family, model._prior, search=False, jacobian=True)
    target = landscape.target.on(model._family.likelihood.finer(6) or model._family.likelihood)
    space, (normal,), gaps = target.space, laplace_approximations(landscape), []
    # The very function that nutpie calls, less the Jacobian of its coordinates, which is taken numerically.
    sampler = FoldedTarget(target, [normal])
    for x in np.random.default_rng(shifted(0)).normal(size=(3, sampler.size)):
        moves = 1e-5 * np.eye(sampler.size)
        centre, *moved = space.transform.of_draws(
            space.origin + (normal.centre + np.vstack([x, x + moves, x - moves]) @ normal.root.T) @ space.axes.T
        )
        slopes = np.subtract(*np.split(np.array(moved), 2)) / 2e-5
        gaps.append(sampler.terms(x)[0] - np.linalg.slogdet(slopes)[1] - pymc_logp(pymc_point(model, centre)))
    assert np.ptp(gaps) < (2e-3 if "panel" in name else 1e-6)


@pytest.mark.parametrize(
    ("name", "priors"), [("two_regimes", None), ("panel_ordered_scale", None), ("nested", None), OWN_PRIORS[1]]
)
def test_map_agrees_with_find_map(name, priors):
    model = ZOO[name].build(simulated(name, 600), priors=priors)
    fit = model.map()
    with model.to_pymc():
        found = pm.find_MAP(
            progressbar=False, jitter=False, return_inferencedata=True, compile_kwargs={"mode": INTERPRETED}, tol=1e-13
        ).posterior
    values = np.concatenate([found[block].to_numpy().ravel() for block in model._family.parameters.blocks])
    assert_allclose((values - fit.params) / fit.se, 0, atol=5e-3)


@pytest.mark.parametrize("name", ["heckman", "two_regimes", "ordered_scale", "nested", "panel_tobit", "interval"])
def test_predictive_sampling_and_pointwise_loglik(name):
    model = ZOO[name].build(simulated(name, 300))
    idata = model._wrap(
        sample_posterior(model._family, model._prior, SamplerOptions(10, 2, 1, progress=False, target_accept=0.8))
    ).idata
    (observed,) = idata.observed_data
    options = {"compile_kwargs": {"mode": INTERPRETED}}
    with model.to_pymc():
        prior = pm.sample_prior_predictive(20, random_seed=1, **options)
        replicated = pm.sample_posterior_predictive(
            idata, random_seed=1, progressbar=False, **options
        ).posterior_predictive
        pointwise = pm.compute_log_likelihood(idata, extend_inferencedata=False, progressbar=False, **options)
    assert set(idata.posterior) == set(prior.prior)
    assert (
        prior.prior_predictive[observed].shape[2:]
        == replicated[observed].shape[2:]
        == idata.observed_data[observed].shape
    )
    assert replicated[observed].std("draw").max() > 0
    assert_allclose(pointwise[observed], idata.log_likelihood[observed], atol=2e-3 if "panel" in name else 1e-10)


def assert_same_posterior(posterior, idata, names):
    theirs, ours = (az.summary(tree, var_names=names, round_to="none") for tree in (idata, posterior.idata))
    for moment in ("mean", "sd"):
        error = np.hypot(theirs[f"mcse_{moment}"].to_numpy(), ours[f"mcse_{moment}"].to_numpy())
        assert_allclose((theirs[moment].to_numpy() - ours[moment].to_numpy()) / error, 0, atol=4)


def test_heckman_matches_plain_pymc(mroz):
    mroz["one"], works = 1.0, mroz.inlf == 1
    x = mroz[["one", "educ", "exper", "expersq"]].to_numpy()
    z = mroz[["one", "nwifeinc", "educ", "exper", "expersq", "age", "kidslt6", "kidsge6"]].to_numpy()
    with pm.Model():
        beta, gamma = pm.Normal("beta", 0, 2, shape=4), pm.Normal("gamma", 0, 2, shape=8)
        sigma, rho = pm.HalfNormal("sigma", 2), pm.Deterministic("rho", 2 * pm.Beta("half", 2, 2) - 1)
        error, standard = (mroz.lwage[works].to_numpy() - x[works] @ beta) / sigma, pm.Normal.dist()
        seen = (
            pm.logp(standard, error)
            - pm.math.log(sigma)
            + pm.logcdf(standard, (z[works] @ gamma + rho * error) / pm.math.sqrt(1 - rho**2))
        )
        pm.Potential("likelihood", seen.sum() + pm.logcdf(standard, -z[~works] @ gamma).sum())
        plain = pm.sample(
            600, tune=400, chains=2, cores=2, random_seed=1, progressbar=False, compute_convergence_checks=False
        )
    priors = {"beta": pm.Normal.dist(0, 2), "gamma": pm.Normal.dist(0, 2), "sigma": pm.HalfNormal.dist(2)}
    assert_same_posterior(
        cases.model("mroz_heckman", priors=priors).sample(seed=1, progress=False),
        plain,
        ["beta", "gamma", "sigma", "rho"],
    )


def test_a_panel_matches_plain_pymc_with_the_effects_as_parameters():
    frame = simulated("panel_probit", 300)
    codes, ids = frame.id.factorize()
    with pm.Model():
        beta, sigma_u = pm.Normal("beta", 0, 2, shape=2), pm.HalfNormal("sigma_u", 2.5)
        index = beta[0] + beta[1] * frame.x.to_numpy() + sigma_u * pm.Normal("v", shape=len(ids))[codes]
        pm.Bernoulli("a", pm.math.invprobit(index), observed=frame.a)
        plain = pm.sample(
            1500, tune=400, chains=2, cores=2, random_seed=1, progressbar=False, compute_convergence_checks=False
        )
    ours = ZOO["panel_probit"].build(frame, priors={"beta": "Normal(0, 2)"}).sample(seed=1, progress=False)
    assert_same_posterior(ours, plain, ["beta", "sigma_u"])


def test_the_model_can_be_extended_and_sampled_by_pymc():
    frame = simulated("probit", 300)
    with ZOO["probit"].build(frame, priors={"beta": "Normal(0, 3)"}).to_pymc() as extended:
        pm.Normal("earlier_study", extended["beta"][1], 0.05, observed=0.4)
        idata = pm.sample(1000, tune=300, chains=2, cores=2, random_seed=1, progressbar=False)
        replicated = pm.sample_posterior_predictive(
            idata.isel(draw=slice(50)), var_names=["a"], random_seed=1, progressbar=False
        )
    # The earlier study times the N(0, 3) prior is this normal prior.
    precision = 1 / 0.05**2 + 1 / 9
    same = {"beta": pm.Normal.dist([0, 0.4 / 0.05**2 / precision], [3, precision**-0.5])}
    assert_same_posterior(ZOO["probit"].build(frame, priors=same).sample(seed=1, progress=False), idata, ["beta"])
    assert replicated.posterior_predictive["a"].mean() == pytest.approx(frame.a.mean(), abs=0.02)


def test_every_correlation_has_the_same_symmetric_prior():
    model = ZOO["two_regimes"].build(simulated("two_regimes", 300))
    draws = sample_prior(model._prior, np.random.default_rng(shifted(0)), 4000)
    assert set(model.priors.filter(like="rho")) == {"Beta(2.5, 2.5) on (-1, 1), from LKJ(2)"}
    for column in draws[:, -5:].T:
        assert stats.kstest(column, stats.beta(2.5, 2.5, -1, 2).cdf).pvalue > 0.001
    assert min(np.linalg.eigvalsh(model._family.parameters.correlation_matrices(draw)).min() for draw in draws) > 0


@pytest.mark.parametrize(
    ("name", "priors"),
    [
        ("trivariate_probit", None),
        ("two_regimes", None),
        ("ordered_scale", None),
        ("nested", None),
        *OWN_PRIORS[1::2],
        ("ordered_probit", {"cutpoints": "Normal(0, 2)", "beta": "Normal(0, 0.3)"}),
    ],
)
def test_prior_draws_follow_the_sampled_prior(name, priors):
    """With weights near 0 the posterior is the prior."""
    with pytest.warns(ldv.DataWarning, match="weights sum to"):
        model = ZOO[name].build(simulated(name, 120).assign(w=1e-14), weights="w", priors=priors)
    landscape = explore(
        model._family,
        model._prior,
        anchor=sample_prior(model._prior, np.random.default_rng(1), 1)[0],
        search=False,
        jacobian=True,
    )
    sampled = _run(
        landscape.target,
        laplace_approximations(landscape),
        SamplerOptions(1500, 2, 1, False, 300, 0.9),
        1,
        np.random.default_rng(shifted(0)),
        largest_step=None,
        may_continue=False,
    ).draws
    drawn = sample_prior(model._prior, np.random.default_rng(shifted(0)), 3000)
    for label, first, second in zip(model.labels, sampled.reshape(3000, -1).T, drawn.T, strict=True):
        assert stats.ks_2samp(first, second).statistic < 0.07, label


@pytest.mark.parametrize(
    "given",
    [
        pm.Gamma.dist(mu=2, sigma=1),
        pm.HalfNormal.dist(2),
        pm.Exponential.dist(4),
        2 * pm.Beta.dist(3, 5) - 1,
        pm.StudentT.dist(3, sigma=0.5),
        pm.TruncatedNormal.dist(0, 1, lower=0),
        pm.Weibull.dist(2, 3),
        pm.LogNormal.dist(0, 0.5),
        pm.HalfCauchy.dist(2),
        pm.Uniform.dist(-1, 2),
    ],
    ids=str,
)
def test_a_prior_survives_being_written_as_text(given):
    original, at = Distribution.of(given, "x", ()), np.array([[0.1], [0.7]])
    assert_allclose(Distribution.of(original.text, "x", ()).evaluate(at), original.evaluate(at))


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ("weak", "not an option"),
        ({"roh": "Normal(0, 1)"}, "Did you mean 'rho'"),
        ({"rho": 0.5}, "fix="),
        ({"rho": "Uniform(2, 3)"}, "no weight"),
        ({"beta": pm.Normal.dist([0, 0, 0], 1)}, "shape"),
        ({"beta": pm.Poisson.dist(1)}, "discrete"),
        ({"beta": pm.Normal.dist(0, pm.HalfNormal.dist(1))}, "to_pymc"),
        ({"beta": "Normal(0, -1)"}, "not a valid distribution"),
        ({"beta": "print(1)"}, "not a distribution"),
    ],
)
def test_bad_priors_are_refused(priors, message):
    with pytest.raises(ldv.SpecificationError, match=message):
        ZOO["heckman"].build(simulated("heckman", 300), priors=priors)
