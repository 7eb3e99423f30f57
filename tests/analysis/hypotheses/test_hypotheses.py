"""Wald, LR, LM and Hausman tests, functions of the parameters, and what a panel says about its groups."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chi2, norm

import bayes_ldv as ldv
from bayes_ldv._analysis.hypotheses.expected_information import expected_information
from tests import cases

CHILDREN, *HETEROSKEDASTICITY = json.loads((cases.REFERENCE / "effects.json").read_text())["tests"]
MROZ, TRAVEL = cases.data("mroz"), ldv.datasets.load("travel_mode")
WAGEPAN = ldv.datasets.load("wagepan").iloc[:1200]
FEWER = "inlf ~ nwifeinc + educ + exper + expersq + age"


@pytest.fixture(scope="module")
def fit():
    return cases.model("mroz_probit").mle()


@pytest.mark.parametrize(
    "hypothesis",
    [
        CHILDREN["hypothesis"],
        ["beta[kidslt6]", "kidsge6"],
        "beta[ kidslt6 ] == 0, beta[kidsge6] = 0",
        {"beta[kidslt6]": 0, "beta[kidsge6]": 0},
        ["kidslt6 = kidsge6", "kidslt6 = 0", "kidsge6 = 0"],
        lambda params: params[["beta[kidslt6]", "beta[kidsge6]"]],
    ],
)
def test_wald(fit, hypothesis):
    test = fit.wald(hypothesis)
    assert (test.statistic, test.df) == pytest.approx((CHILDREN["wald"], 2), rel=1e-6)
    assert test.pvalue == pytest.approx(chi2.sf(CHILDREN["wald"], 2), rel=1e-4)


@given(st.floats(-5, 5), st.floats(-5, 5))
def test_a_ratio_by_the_delta_method(fit, factor, value):
    names = ["beta[educ]", "beta[age]"]
    a, b = fit.params[names]
    gradient = np.array([1 / b, -a / b**2 + factor])
    se, estimate = np.sqrt(gradient @ fit.cov.loc[names, names] @ gradient), a / b + factor * b
    text = f"beta[educ] / beta[age] + {factor} * beta[age]"
    np.testing.assert_allclose(fit.derived(text).iloc[0, :2], [estimate, se], rtol=1e-6)
    assert fit.wald(f"{text} = {value}").statistic == pytest.approx(((estimate - value) / se) ** 2, rel=1e-6)


def test_powers_and_functions(fit):
    b = fit.params["beta[educ]"]
    table = fit.derived(["-educ**2", "2^educ * 1e-1", "normal(log(beta[educ]))"])
    np.testing.assert_allclose(table["estimate"], [-(b**2), 2**b / 10, norm.cdf(np.log(b))])


def test_labels_with_brackets_commas_and_operators():
    data = cases.data("beps").assign(old=lambda d: np.where(d.age > 50, "a, b = c", "a"))
    fit = ldv.multinomial_logit("vote ~ old + I(europe**2)", data).mle()
    for label, z in fit.coefficients()["z"].items():
        assert fit.wald(f"2 * {label} = 0").statistic == pytest.approx(z**2)
    assert fit.wald("I(europe ** 2)").df == 2


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        ("beta[edu] = 0", r"Did you mean 'beta\[educ\]'"),
        ("beta[educ] > 0", "not an equality"),
        ("beta[educ] = ", "Cannot read"),
        ("open('x') = 0", "not one parameter"),
        (["educ = 0", "educ = 1"], "contradict"),
        ("1 = 1", "no estimated parameter"),
        ([], "takes restrictions"),
    ],
)
def test_wald_refuses(fit, hypothesis, message):
    with pytest.raises(ldv.SpecificationError, match=message):
        fit.wald(hypothesis)


def test_two_steps_test_lambda_and_not_rho():
    fit = cases.model("mroz_heckman_two_step").two_step()
    assert fit.wald("lambda = 0").statistic == pytest.approx((fit.params["lambda"] / fit.se["lambda"]) ** 2)
    with pytest.raises(ldv.SpecificationError, match="test lambda"):
        fit.wald("rho")
    with pytest.warns(ldv.IdentificationWarning, match="no standard error"):
        assert np.isnan(fit.derived("2 * sigma")["se"].item())


def test_lr_and_lm_however_the_null_is_written(fit):
    for small in (ldv.probit(FEWER, MROZ).mle(), fit.model.mle(fix={"beta[kidslt6]": 0, "beta[kidsge6]": 0})):
        test = ldv.lr_test(small, fit)
        assert (test.statistic, test.df) == pytest.approx((CHILDREN["lr"], 2))
        assert test.null == "beta[kidslt6] = 0 and beta[kidsge6] = 0"
        for information, statistic in CHILDREN["lm"].items():
            assert ldv.lm_test(small, fit.model, information).statistic == pytest.approx(statistic, rel=1e-5)


@pytest.mark.parametrize("entry", HETEROSKEDASTICITY, ids=lambda entry: str(entry["df"]))
def test_heteroskedasticity(fit, entry):
    for information, statistic in entry["lm"].items():
        test = fit.heteroskedasticity_test(entry["scale"] if entry["df"] == 2 else None, information)
        assert (test.statistic, test.df) == pytest.approx((statistic, entry["df"]), rel=1e-5)


def test_lm_uses_the_hessian_of_the_natural_parameters():
    large = ldv.probit("inlf ~ educ + kidsge6", MROZ, scale="~ nwifeinc")
    small = ldv.probit("inlf ~ educ", MROZ).mle()
    theta, steps = np.array([*small.params, 0, 0]), np.diag([1e-3, 1e-4, 1e-3, 1e-4])
    gradient = np.array([large.loglik(theta + a) - large.loglik(theta - a) for a in steps]) / 2
    second = [
        [sum(i * j * large.loglik(theta + i * a + j * b) for i in (1, -1) for j in (1, -1)) for a in steps]
        for b in steps
    ]
    expected = -gradient @ np.linalg.solve(np.array(second) / 4, gradient)
    assert ldv.lm_test(small, large).statistic == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    "name",
    [
        "affairs_tobit_two_limit",
        "mroz_truncated",
        "wine_ordered_logit_scale",
        "travel_conditional_logit",
        "nmes_bivariate_probit",
    ],
)
def test_expected_information_is_the_variance_of_simulated_scores(name):
    fit = cases.model(name).mle()
    family, theta, root = fit.model._family, fit.params.to_numpy(), fit._estimate.root
    chain = family.parameters.basis @ family.parameters.centring_jacobian(theta) @ root
    repeats = 30_000 // len(family.sample)
    frames = [fit.model.simulate(fit.params, seed) for seed in range(repeats)]
    frames = [frame.assign(id=frame["id"] + 1000 * k) if "id" in frame else frame for k, frame in enumerate(frames)]
    again = cases.model(name, pd.concat(frames))._family
    scores = again.likelihood.scores(again.parameters.for_kernels(theta))
    scores = scores @ again.parameters.basis @ np.linalg.solve(family.parameters.basis, chain)
    outer = scores.T @ scores / repeats
    np.testing.assert_allclose(expected_information(family, theta, root), outer, atol=0.1)


def test_lr_checks_that_the_models_are_nested(fit):
    small = ldv.probit(FEWER, MROZ).mle()
    pairs = {
        "special case": (ldv.probit("inlf ~ I(educ * age)", MROZ).mle(), fit),
        "families": (ldv.logit(FEWER, MROZ).mle(), fit),
        "different rows": (ldv.probit(FEWER, MROZ.iloc[1:]).mle(), fit),
        "smaller one first": (fit, small),
        "robust": (small, fit.model.mle(cov="robust")),
        "maximum likelihood": (small, fit.model.map()),
    }
    for message, pair in pairs.items():
        with pytest.raises(ValueError, match=message):
            ldv.lr_test(*pair)
    line, curve = (ldv.ordered_probit(f"kidslt6 ~ {terms}", MROZ).mle() for terms in ("age", "poly(age, 2)"))
    assert ldv.lr_test(line, curve).statistic == pytest.approx(2 * (curve.loglik - line.loglik))


def hausman(full, restricted, labels):
    gap = restricted.params[labels] - full.params[labels]
    return gap @ np.linalg.solve(restricted.cov.loc[labels, labels] - full.cov.loc[labels, labels], gap)


def test_iia_is_the_hausman_test_of_a_refit():
    options = {"case": "id", "alternative": "mode", "base": "car"}
    full = ldv.conditional_logit("chosen ~ gcost + wait + income_air", TRAVEL, **options).mle()
    flew = TRAVEL["id"][(TRAVEL["mode"] == "air") & (TRAVEL.chosen == 1)]
    ground = TRAVEL[(TRAVEL["mode"] != "air") & ~TRAVEL["id"].isin(flew)]
    restricted = ldv.conditional_logit("chosen ~ gcost + wait", ground, **options).mle()
    test = full.iia_test("air")
    assert (test.statistic, test.df) == pytest.approx((hausman(full, restricted, restricted.params.index), 4), rel=1e-5)


@pytest.mark.filterwarnings("ignore::bayes_ldv.IdentificationWarning")
def test_iia_does_not_depend_on_the_base():
    data, formula = cases.data("beps"), "vote ~ age + blair"
    full, other = (ldv.multinomial_logit(formula, data, base=base).mle() for base in ("labour", "libdem"))
    restricted = ldv.multinomial_logit(formula, data[data.vote != "libdem"], base="labour").mle()
    expected = hausman(full, restricted, restricted.params.index)
    assert [fit.iia_test("libdem").statistic for fit in (full, other)] == pytest.approx([expected] * 2, rel=1e-3)


def test_classification(fit):
    result = fit.classification()

    np.testing.assert_array_equal(result.table, pd.crosstab(MROZ.inlf, fit.predict()["estimate"] >= 0.5))


def test_a_panels_icc_and_pooling_test():
    panel, pooled = (ldv.probit("union ~ married", WAGEPAN, group=group).mle() for group in ("nr", None))
    sigma_u, se = panel.params["sigma_u"], panel.se["sigma_u"]
    ends = panel.coefficients().loc["sigma_u", ["lower", "upper"]] ** 2
    expected = [sigma_u**2 / (1 + sigma_u**2), 2 * sigma_u * se / (1 + sigma_u**2) ** 2, *(ends / (1 + ends))]
    np.testing.assert_allclose(panel.icc(), expected, rtol=1e-5)
    statistic = 2 * (panel.loglik - pooled.loglik)
    for test in (panel.pooling_test(), ldv.lr_test(pooled, panel)):
        assert (test.statistic, test.pvalue) == pytest.approx((statistic, chi2.sf(statistic, 1) / 2), rel=1e-5, abs=0)
    assert f"{statistic:.2f}"[:-1] in panel.summary()
    assert f"{expected[0]:.4f}" in panel.summary()
    with pytest.raises(ldv.SpecificationError, match="pooling_test"):
        panel.wald("sigma_u = 0")


def test_a_panel_without_group_effects():
    data = pd.DataFrame({"y": np.tile([0, 1], 50), "id": np.arange(100) // 2})
    with pytest.warns(ldv.BoundaryWarning):
        fit = ldv.probit("y ~ 1", data, group="id").mle()
    assert (fit.icc()["estimate"], fit.pooling_test().pvalue) == (0, 1)
    assert fit.group_effects()["se"].isna().all()


def test_a_linear_panels_group_effects_are_the_shrunken_residuals():
    fit = ldv.linear("lwage ~ 1", WAGEPAN, group="nr").mle()
    means = WAGEPAN.groupby("nr").lwage.mean().to_numpy()
    mean, sigma, sigma_u = np.random.default_rng(0).multivariate_normal(fit.params, fit.cov, 20_000).T[:, :, None]
    share = sigma_u**2 / (sigma_u**2 + sigma**2 / 8)
    effects, table = share * (means - mean), fit.group_effects()
    np.testing.assert_allclose(table["estimate"], effects.mean(axis=0), atol=5e-3)
    np.testing.assert_allclose(table["se"], np.sqrt(effects.var(axis=0) + (sigma_u**2 * (1 - share)).mean()), rtol=0.01)
    np.testing.assert_allclose(table["upper"] - table["estimate"], norm.ppf(0.975) * table["se"])


def test_a_sum_that_skips_nan_hides_no_parameter(mroz):
    with pytest.warns(ldv.AssumptionWarning):
        fit = ldv.tobit("hours ~ educ + age", mroz).mle()
    expected = fit.params.iloc[1:3].sum() ** 2 / fit.cov.iloc[1:3, 1:3].sum(axis=None)
    assert fit.wald(lambda params: params.iloc[1:3].sum()).statistic == pytest.approx(expected)
    assert fit.wald("beta[educ] * sigma = 0").df == 1
    with pytest.warns(ldv.SeparationWarning):
        fit = ldv.probit("inlf ~ educ + sure", mroz.assign(sure=(mroz.hours > 2500) * 1)).mle()
    with pytest.raises(ldv.SpecificationError, match="separated"):
        fit.wald(lambda params: params.iloc[1:].sum())


def test_a_clustered_fit_prints_no_likelihood_ratio(mroz):
    model = ldv.probit("inlf ~ educ", mroz)
    assert "LR statistic" in model.mle().summary()
    assert "LR statistic" not in model.mle("cluster", "age").summary()
