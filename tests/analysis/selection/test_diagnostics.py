"""Correlations, identification, profiles and sensitivity, against integration, refits and statsmodels."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.special import log_ndtr, logsumexp

import bayes_ldv as ldv
from bayes_ldv._analysis.selection.prior_density import correlation_margin, log_prior
from bayes_ldv._inference.optimise import plain_fit
from bayes_ldv._inference.priors.draws import sample_prior
from bayes_ldv._inference.space import Space
from bayes_ldv._inference.target import Target
from tests import zoo

CRITICAL = stats.chi2.ppf(0.95, 1)
MROZ = ldv.datasets.load("mroz")


@pytest.fixture(scope="module")
def heckman():
    return ldv.heckman("lwage ~ educ + exper", MROZ, selection="inlf ~ educ + exper + I(age**2) + C(kidslt6 > 0)")


@pytest.fixture(scope="module")
def two_maxima():
    data = MROZ.assign(kids=MROZ.kidslt6 + MROZ.kidsge6 > 0)
    return ldv.heckman(
        "wage ~ exper + expersq + educ + city", data, selection="inlf ~ age + I(age**2) + faminc + kids + educ"
    )


def table_of_counts(counts, priors):
    """A bivariate probit with intercepts only: three parameters, which a grid can integrate."""
    cells = pd.DataFrame({"a": [1, 1, 0, 0], "b": [1, 0, 1, 0], "n": counts})
    intercepts = {"gamma_a": "Normal(0, 1)", "gamma_b": "Normal(0, 1)"}
    return ldv.multivariate_probit(["a ~ 1", "b ~ 1"], cells, weights="n", priors=intercepts | priors)


def log_marginal_likelihood(counts, rho):
    """P(1, 1) comes from Plackett's identity, which integrates the normal density over the correlation."""
    a, b = np.meshgrid(*[np.linspace(-1.2, 1.2, 41)] * 2)
    nodes, weights = np.polynomial.legendre.leggauss(24)
    r = (rho * (nodes + 1) / 2)[:, None, None]
    density = np.exp(-(a**2 - 2 * r * a * b + b**2) / (2 * (1 - r**2))) / (2 * np.pi * np.sqrt(1 - r**2))
    first, second = stats.norm.cdf([a, b])
    both = first * second + rho / 2 * np.tensordot(weights, density, 1)
    cells = np.array([both, first - both, second - both, 1 - first - second + both]).clip(1e-300)
    return logsumexp(np.tensordot(counts, np.log(cells), 1) - (a**2 + b**2) / 2)


RHO = np.linspace(-0.995, 0.995, 200)


def exact(counts, prior):
    ratios = np.exp([log_marginal_likelihood(counts, rho) - log_marginal_likelihood(counts, 0.0) for rho in RHO])
    masses = prior.pdf(RHO) / prior.pdf(RHO).sum()
    return masses @ ratios, masses, masses * ratios / (masses @ ratios)


@pytest.mark.parametrize(
    ("counts", "given", "prior"),
    [
        ([20, 20, 20, 20], None, stats.beta(2, 2, -1, 2)),
        ([25, 15, 16, 24], None, stats.beta(2, 2, -1, 2)),
        ([23, 17, 18, 22], "flat", stats.uniform(-1, 2)),
        ([23, 17, 18, 22], "Normal(0.3, 0.2)", stats.norm(0.3, 0.2)),
        ([23, 17, 18, 22], "HalfNormal(0.5)", stats.halfnorm(0, 0.5)),
        ([23, 17, 18, 22], "Laplace(0, 0.2)", stats.laplace(0, 0.2)),
    ],
)
def test_correlations_match_numerical_integration(counts, given, prior):
    model = table_of_counts(counts, {"rho_selection": given} if given else {})
    # At 4,000 effective draws the factor's relative error is up to 0.046, and 0.069 where the prior has its edge at 0.
    # These draws put the tolerance beyond four such errors.
    draws = 12_000 if prior.support()[0] == 0 else 5000
    row = model.sample(draws=draws, seed=1, progress=False).correlations(rope=0.2).iloc[0]
    factor, before, after = exact(counts, prior)
    assert not row["bayes_factor_is_bound"]
    assert row["bayes_factor"] == pytest.approx(factor, rel=0.12)
    assert row["mean"] == pytest.approx(after @ RHO, abs=0.015)
    assert row["p_positive"] == pytest.approx(after[RHO > 0].sum(), abs=0.03)
    assert row["p_practically_zero"] == pytest.approx(after[np.abs(RHO) < 0.2].sum(), abs=0.03)
    assert row["prior_overlap"] == pytest.approx(np.minimum(before, after).sum(), abs=0.04)


def test_an_unresolved_bayes_factor_is_a_marked_bound():
    counts = [34, 6, 7, 33]
    table = table_of_counts(counts, {}).sample(seed=1, progress=False).correlations()
    assert table["bayes_factor_is_bound"].all()
    assert 10 < table["bayes_factor"].iloc[0] < exact(counts, stats.beta(2, 2, -1, 2))[0]
    assert "Bayes factor >" in " ".join(str(table).split())


def test_a_prior_far_from_zero_gives_no_bayes_factor_and_is_noticed():
    posterior = table_of_counts([20] * 4, {"rho_selection": "Normal(0.6, 0.05)"}).sample(seed=1, progress=False)
    row = posterior.correlations().iloc[0]
    assert np.isnan(row["bayes_factor"])
    assert row["prior_sensitivity"] > 0.05
    assert "prior matters" in posterior.cross_check()["verdict"].iloc[-1]


def test_the_joint_prior_and_its_margins():
    prior = zoo.ZOO["two_regimes"].build(zoo.simulated("two_regimes"))._prior
    draws, positions = sample_prior(prior, np.random.default_rng(0), 20_000), list(prior.parameters.pairs)
    for position in positions:
        assert correlation_margin(prior, position).within(0.3) == pytest.approx(
            np.mean(np.abs(draws[:, position]) < 0.3), abs=0.015
        )

    def by_hand(theta):
        """The rules' correlation, then each regime's first correlation and its partial one."""
        among, *rest = theta[positions]
        total = stats.beta(2.5, 2.5, -1, 2).logpdf(among)
        for first, second in (rest[:2], rest[2:]):
            reach = np.sqrt((1 - among**2) * (1 - first**2))
            total += stats.beta(2.5, 2.5, -1, 2).logpdf(first)
            total += stats.beta(2, 2, among * first - reach, 2 * reach).logpdf(second)
        return total

    thetas = np.where(prior.is_correlation, draws[:5], draws[0])
    assert np.ptp(log_prior(prior, thetas) - [by_hand(theta) for theta in thetas]) < 1e-9


@pytest.mark.parametrize("name", ["sequential", "nested", "ordered_scale"])
def test_the_prior_at_the_draws_is_the_one_that_was_sampled(name):
    model = zoo.ZOO[name].build(zoo.simulated(name))
    family, truth = model._family, zoo.true_values(name, model).to_numpy()
    space = Space(model._prior, truth, np.nan * truth, for_sampling=True)
    target = Target(family.likelihood, space, jacobian=False)
    points = space.z_of(truth) + np.random.default_rng(0).normal(0, 0.1, (5, len(truth)))
    compiled = [target(z)[0] - family.likelihood(family.parameters.for_kernels(space.theta(z)))[0] for z in points]
    assert np.ptp(log_prior(model._prior, space.theta(points)) - compiled) < 1e-9


def test_a_renamed_regressor_is_not_an_excluded_variable():
    with pytest.warns(ldv.IdentificationWarning):
        model = ldv.heckman("lwage ~ educ + age", MROZ.assign(born=1975 - MROZ.age), selection="inlf ~ educ + born")
    text = " ".join(model._wrap(model._family.two_step(plain_fit)).identification().split())
    assert "only the assumption of normal errors" in text


def test_the_options_of_sensitivity(heckman):
    held = heckman.sensitivity(of="beta[educ]", grid=[0, 0.3], cov="robust", progress=False)
    assert held.table.loc[0.3, "se"] == pytest.approx(heckman.mle("robust", fix={"rho": 0.3}).se["beta[educ]"], 1e-4)
    assert held.table["lr"].isna().all()
    assert "estimate is 0" in repr(heckman.sensitivity(of="age", what="latent", grid=[0, 0.3]))
    with pytest.raises(ldv.SpecificationError, match="Did you mean 'what'"):
        heckman.sensitivity(of="age", wat="latent")


def test_point_fits_test_zero(heckman):
    fit, steps, robust = heckman.mle(), heckman.two_step(), heckman.mle(cov="robust")
    lr = 2 * (fit.loglik - heckman.mle(fix={"rho": 0}).loglik)
    assert fit.correlations().loc["rho", "pvalue"] == pytest.approx(stats.chi2.sf(lr, 1), abs=1e-6)
    assert steps.correlations().loc["rho", "statistic"] == pytest.approx((steps.params / steps.se)["lambda"] ** 2)
    assert robust.correlations().loc["rho", "statistic"] == pytest.approx(robust.wald("atanh(rho) = 0").statistic)
    assert np.isnan(heckman.mle(fix={"rho": 0.3}).correlations().loc["rho", "pvalue"])


def test_an_edited_table_prints_what_it_holds(heckman):
    table = heckman.mle().correlations()
    table.loc["rho", "estimate"] = 0.777
    assert "0.777" in repr(table)


def test_identification_matches_a_wald_test_and_a_regression(heckman):
    fit, workers = heckman.mle(), MROZ[MROZ.inlf == 1]
    text, gamma = " ".join(fit.identification().split()), fit.params.filter(like="gamma")
    tested = [label for label in gamma.index if "age" in label or "kids" in label]
    assert f"chi2(2) = {gamma[tested] @ np.linalg.solve(fit.cov.loc[tested, tested], gamma[tested]):.1f}" in text
    design = np.column_stack([np.ones(428), workers.educ, workers.exper, workers.age**2, workers.kidslt6 > 0])
    mills = np.exp(stats.norm.logpdf(design @ gamma) - log_ndtr(design @ gamma))
    assert f"explain {sm.OLS(mills, design[:, :3]).fit().rsquared:.1%}" in text
    assert "428 of 753" in text


def test_identification_without_an_excluded_variable():
    with pytest.warns(ldv.IdentificationWarning):
        model = ldv.heckman("lwage ~ educ + exper", MROZ, selection="inlf ~ educ + exper")
    assert "only the assumption of normal errors" in " ".join(model.two_step().identification().split())


def test_a_rule_seen_only_after_another_needs_an_excluded_variable_too():
    with warnings.catch_warnings(category=ldv.LdvWarning, action="ignore"):
        fit = ldv.multi_selection("y ~ x", zoo.simulated("sequential"), selection=["a ~ z", "after_a ~ z + v"]).mle()
    assert "after_a]: fragile, because only the assumption of normal errors" in " ".join(fit.identification().split())


@pytest.mark.parametrize("label", ["rho", "beta[educ]", "sigma"])
def test_profile_matches_refits(heckman, label):
    profile, top = heckman.profile(label), heckman.mle().loglik
    ((lower, upper),) = profile.intervals
    for end in (lower, upper):
        assert 2 * (top - heckman.mle(fix={label: end}, check=False).loglik) == pytest.approx(CRITICAL, abs=1e-3)
    value = profile.table.index[len(profile.table) // 3]
    assert profile.table.loc[value, "loglik"] == pytest.approx(
        heckman.mle(fix={label: value}, check=False).loglik, abs=1e-5
    )


def test_profile_with_two_maxima(two_maxima):
    profile = two_maxima.profile("rho")
    assert profile.estimate == pytest.approx(0.993, abs=1e-3)
    assert np.interp(-0.13, profile.table.index, profile.table["loglik"]) == pytest.approx(-1581.26, abs=0.01)
    # The likelihood rises again on the way to 1.
    (lower, upper), (again, end) = profile.intervals
    assert end == 1
    for value in (lower, upper, again):
        assert 2 * (-1479.654 - two_maxima.mle(fix={"rho": value}, check=False).loglik) == pytest.approx(
            CRITICAL, abs=0.01
        )


def test_profile_reaches_boundaries_and_infinity():
    rng = np.random.default_rng(3)
    x, z, error = rng.normal(size=(3, 100))
    data = pd.DataFrame({"x": x, "z": z, "s": z + error > 0, "y": x + error, "id": np.arange(100) // 2})
    assert ldv.heckman("y ~ x", data, selection="s ~ z").profile("rho").intervals[-1][1] == 1
    assert ldv.linear("y ~ x", data, group="id").profile("sigma_u").intervals[0][0] == 0
    model = ldv.probit("s ~ d", data.assign(d=(data.s & (x > 1)) * 1.0))
    ((lower, upper),) = model.profile("beta[d]").intervals
    rest = data.s[~(data.s & (x > 1))]
    top = len(rest) * -stats.bernoulli(rest.mean()).entropy()
    assert upper == np.inf
    assert 2 * (top - model.mle(fix={"beta[d]": lower}).loglik) == pytest.approx(CRITICAL, abs=1e-3)


def test_sensitivity_finds_where_the_conclusion_turns(heckman):
    found = heckman.sensitivity("rho", of="beta[exper]", cov="robust")
    assert found.sign_changes
    for value in found.sign_changes:
        assert heckman.mle(fix={"rho": value}, check=False).params["beta[exper]"] == pytest.approx(0, abs=1e-7)
    assert found.significance_changes
    for value in found.significance_changes:
        row = heckman.mle(fix={"rho": value}, cov="robust", check=False).coefficients().loc["beta[exper]"]
        assert row["pvalue"] == pytest.approx(0.05, abs=1e-5)


def test_sensitivity_of_an_effect(heckman):
    found = heckman.sensitivity("rho", of="age", what="conditional", grid=[-0.5, 0.1, 0.5])
    expected = heckman.mle(fix={"rho": 0.5}).effects("conditional", "age").iloc[0]
    np.testing.assert_allclose(found.table.loc[0.5, ["estimate", "se"]], expected[["estimate", "se"]], rtol=1e-4)
    # Age acts through selection alone.
    assert found.sign_changes == pytest.approx([0], abs=1e-5)
    assert not found.significance_changes


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda model: model.profile("beta"), "has several"),
        (lambda model: model.profile("roh"), "Did you mean 'rho'"),
        (lambda model: model.sensitivity("sigma", of="beta[educ]"), "holds a correlation"),
        (lambda model: model.sensitivity(of="edcu"), "Did you mean 'educ'"),
        (lambda model: model.sensitivity(of="beta[educ]", what="mean"), "is for an effect"),
        (lambda model: model.sensitivity(of="beta[educ]", grid=[0, 1]), "strictly between"),
        (lambda _: ldv.probit("inlf ~ educ", MROZ).mle().correlations(), "no correlation"),
    ],
)
def test_refusals(heckman, call, words):
    with pytest.raises(ldv.SpecificationError, match=words):
        call(heckman)
