"""Each test has the null that its reader assumes, and follows a variable through its terms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_ldv as ldv
from bayes_ldv._reporting.selection.answer import answer


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(5)
    frame = pd.DataFrame(rng.normal(size=(400, 3)), columns=["x", "xx", "noise"])
    frame["region"], frame["k"] = rng.choice(["n", "e:x", "s]", "w"], 400), rng.integers(3, size=400)
    return frame.assign(y=frame.x + rng.normal(size=400) > 0, w=frame.x + rng.normal(size=400), **{"a b": frame.xx**3})


@pytest.mark.parametrize(
    ("terms", "name", "df"),
    [
        ("region", "region", 3),
        ("C(k)", "k", 2),
        ("C(k)", "C(k)", 2),
        ("bs(x, df=4)", "x", 4),
        ("bs(x, df=4)", "bs(x,df=4)", 4),
        ("x + I(x**2) + x:xx", "x", 3),
        ("x + x:region", "x", 4),
        ("`a b` + log(abs(`a b`))", "a b", 2),
        ("C(k) * region", ["k", "region"], 11),
    ],
)
def test_wald_of_a_whole_variable_is_the_f_test_of_leaving_it_out(data, terms, name, df):
    small, large = (ldv.linear(f"w ~ xx + {more}", data).mle() for more in ("1", terms))
    test = large.wald(name)
    assert test.df == df
    assert test.statistic == pytest.approx(len(data) * ((small.params["sigma"] / large.params["sigma"]) ** 2 - 1), 1e-4)


def test_wald_of_one_term_or_label_leaves_the_others(data):
    fit = ldv.linear("w ~ x * region + I(x**2)", data).mle()
    assert [fit.wald(name).df for name in ("region:x", "beta[x]", "I(x**2)", "region", "x")] == [3, 1, 1, 6, 5]
    assert len(ldv.table(fit, parameters="region").to_frame()) == 3


def test_wald_follows_a_variable_into_every_equation(data):
    assert ldv.multinomial_logit("k ~ x + region", data).mle().wald("region").df == 6
    assert ldv.linear("w ~ x + C(k)", data, scale="~ k").mle().wald("k").df == 3


def test_derived_tests_zero_only_where_zero_can_be(data):
    fit = ldv.linear("w ~ x + noise", data).mle()
    never = ["exp(beta[noise])", "sigma**2", "invlogit(beta[x])", "abs(beta[x])", "-exp(beta[x]) / sigma"]
    assert fit.derived(never)["pvalue"].isna().all()
    can = ["exp(beta[noise]) - 1", "beta[x] / sigma", "log(sigma)", "beta[x] - 20", "sigma - 3"]
    table = fit.derived(can)
    assert_allclose(table["z"], table["estimate"] / table["se"])
    assert fit.derived({"ratio": never[0]}, null={"ratio": 1})["z"].iloc[0] == pytest.approx(table["z"].iloc[0])
    with pytest.raises(ldv.SpecificationError, match="null="):
        fit.derived("sigma", null={"sigm": 1})


@pytest.mark.filterwarnings("ignore::bayes_ldv.BoundaryWarning", "ignore::bayes_ldv.MultipleModesWarning")
@pytest.mark.parametrize("scaled", [True, False])
def test_tau_is_tested_against_one(scaled):
    nests, travel = {"fly": ["air"], "ground": ["train", "bus", "car"]}, ldv.datasets.load("travel_mode")
    fit = ldv.nested_logit(
        "chosen ~ gcost + wait", travel, case="id", alternative="mode", nests=nests, scaled=scaled
    ).mle()
    row = fit.coefficients().loc["tau[ground]"]
    assert row.z == pytest.approx((row.estimate - 1) / row.se)
    assert fit.wald("tau[ground]").pvalue == pytest.approx(row.pvalue)
    assert "against 1" in str(fit.summary())
    assert "against 1" in str(ldv.table(fit, stars=True))


@pytest.mark.parametrize("prior", ["HalfNormal(1)", "Normal(1, 0.02)", "StudentT(4, mu=1, sigma=0.02)"])
@pytest.mark.filterwarnings("ignore::bayes_ldv.BoundaryWarning", "ignore::bayes_ldv.PriorWarning")
def test_no_star_is_earned_by_the_prior_alone(data, prior):
    model = ldv.linear("w ~ x + noise", data, priors={"beta[noise]": prior, "beta[x]": "Normal(0.3, 1)"})
    fits = {"map": model.map()}
    if prior.startswith("Half"):
        fits["posterior"] = model.sample(seed=1, chains=2, cores=1, progress=False)
    table = ldv.table(fits, stars=True)
    stars = table.to_frame().xs("stars", axis=1, level="quantity")
    assert (stars.loc["beta[noise]"] == "").all()
    assert (stars.loc["beta[x]"] == "***").all()
    assert "alone would pass" in str(table)


def test_a_fit_on_a_boundary_is_not_nested_in_a_model_without_that_parameter(data):
    # Errors that cancel within each pair leave no room for a group effect.
    frame = data.assign(
        id=np.arange(400) // 2, w=data.x + np.repeat(data.w[:200].to_numpy(), 2) * np.tile([1, -1], 200)
    )
    with pytest.warns(ldv.BoundaryWarning):
        small, large = (ldv.linear(formula, frame, group="id").mle() for formula in ("w ~ x", "w ~ x + xx + noise"))
    with pytest.raises(ldv.SpecificationError, match="lacks 'sigma_u'"):
        ldv.lr_test(small, ldv.linear("w ~ x + xx + noise", frame).mle())
    with pytest.raises(ldv.SpecificationError, match="not nested"):
        ldv.lr_test(small, large.model.mle(fix={"sigma_u": 0}))
    assert ldv.lr_test(small, large).df == 2


def test_a_slope_that_happens_to_be_zero_does_not_make_a_model_nested(data):
    residual = data.w - np.polyval(np.polyfit(data.x, data.w, 1), data.x)
    frame = data.assign(idle=data.noise - residual * (data.noise @ residual) / (residual @ residual))
    small, large = ldv.linear("w ~ x + idle", frame).mle(), ldv.linear("w ~ x + region", frame)
    assert abs(small.params["beta[idle]"]) < 1e-6
    for test in (lambda: ldv.lr_test(small, large.mle()), lambda: ldv.lm_test(small, large)):
        with pytest.raises(ldv.SpecificationError, match="idle"):
            test()


def test_skew_and_tail_are_tested_against_the_normal_and_not_at_their_limits(data):
    frame = data.assign(w=data.x - np.exp(0.4 * data.noise))
    model, normal = ldv.linear("w ~ x", frame, margin="flexible"), ldv.linear("w ~ x", frame).mle()
    fit = model.mle()
    table = fit.coefficients().loc[["skew", "tail"]]
    assert_allclose(table.z, (table.estimate - [0, 1]) / table.se)
    assert_allclose(table.lower, table.estimate - 1.959964 * table.se, rtol=1e-6)
    assert fit.wald("skew").statistic == pytest.approx(table.z["skew"] ** 2)
    assert fit.derived("skew").z.item() == pytest.approx(table.z["skew"])
    test = ldv.lr_test(normal, fit)
    assert (test.null, test.df, test.boundary) == ("skew = 0 and tail = 1", 2, False)
    assert ldv.lm_test(normal, model, "opg").df == 2
    for label in ("skew", "tail"):
        for end in model.profile(label).intervals[0]:
            assert 2 * (fit.loglik - model.mle(fix={label: end}).loglik) == pytest.approx(3.8415, abs=0.01)


def test_a_surveys_warning_advises_only_what_a_survey_can_do(data):
    frame = data.assign(id=np.arange(400) // 2, w=np.repeat(data.noise[:200].to_numpy(), 2) * np.tile([1, -1], 200))
    for survey, advice in ((None, r"use model.profile\('sigma_u'\) or"), ({"psu": "id"}, r"use model.sample\(\)")):
        with pytest.warns(ldv.BoundaryWarning, match=advice):
            ldv.linear("w ~ x", frame, group="id", survey=survey).mle()


@pytest.fixture(scope="module")
def panel():
    """Selection acts on the groups' effects alone."""
    rng, ids = np.random.default_rng(1), np.arange(600) // 4
    frame = pd.DataFrame(rng.normal(size=(600, 2)), columns=["x", "z"]).assign(id=ids, c=np.log(3))
    shared, first, second = rng.normal(size=(3, 150))[:, ids]
    frame["s"] = 0.5 + frame.z + shared + 0.5 * first + rng.normal(size=600) > 0
    frame["g"] = frame.x + shared + 0.5 * second + rng.normal(size=600)
    return frame.assign(y=frame.g.where(frame.s))


@pytest.mark.parametrize(("factory", "response"), [(ldv.linear, "g"), (ldv.probit, "s")])
def test_a_constant_offset_of_the_spread_leaves_the_intraclass_correlation(panel, factory, response):
    plain, moved = (factory(f"{response} ~ z", panel, group="id", scale=own) for own in ("~ x", "~ x + offset(c)"))
    assert_allclose(moved.mle().icc(), plain.mle().icc(), rtol=1e-3)


def test_the_intraclass_correlation_takes_the_variance_of_t_errors(panel):
    model = ldv.heckman("y ~ x", panel, selection="s ~ z", group="id", errors="t")
    params = {"beta": [0, 1], "gamma": [0, 1], "sigma": 2, "rho": 0, "nu": 4}
    theta = model._family.parameters.complete(params | {"sigma_u": 1, "sigma_u_selection": 3, "rho_u": 0})
    variance = stats.t(4).var()
    assert_allclose(model._family.effects.intraclass_correlations(theta), [1 / (1 + 4 * variance), 9 / (9 + variance)])


def test_selection_through_the_groups_effects_is_selection(panel):
    fit = ldv.heckman("y ~ x", panel, selection="s ~ z", group="id").mle(fix={"rho": 0}, check=False)
    assert answer(fit._result, 0.95)[0].startswith("There is evidence of selection (rho_u = ")
