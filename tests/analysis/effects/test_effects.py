"""Predictions and effects against formulas written out by hand, and against simulation."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit
from scipy.stats import norm

import bayes_ldv as ldv
from bayes_ldv._analysis.effects import evaluation_rows, predictions
from tests import cases

MROZ = ldv.datasets.load("mroz").assign(
    area=lambda d: np.where(d.city == 1, "city", np.where(d.unem > 7.5, "town", "farm")), young=lambda d: d.kidslt6 > 0
)
TRAVEL = ldv.datasets.load("travel_mode")


def probit(terms, data=MROZ, **options):
    return ldv.probit(f"inlf ~ {terms}", data, **options).mle()


def average(fit, what=None, **values):
    return fit.predict(MROZ.assign(**values), what)["estimate"].mean()


def test_one_new_row_has_its_in_sample_prediction():
    fit = probit("center(educ) + area + poly(age, 2)")
    row = {name: MROZ.loc[40, name] for name in ("educ", "area", "age")}
    np.testing.assert_allclose(fit.predict(row).iloc[0], fit.predict().loc[40], rtol=1e-8)
    with pytest.raises(ldv.DataError, match=r"'area'.*'moon'"):
        fit.predict(row | {"area": "moon"})


def test_a_probits_interval_is_its_indexs():
    fit = probit("educ + age")
    x = np.column_stack([np.ones(len(MROZ)), MROZ.educ, MROZ.age])
    index, se = x @ fit.params, np.sqrt(np.einsum("ni,ij,nj->n", x, fit.cov, x))
    ends = [norm.cdf(index + z * se) for z in norm.ppf([0.05, 0.95])]
    np.testing.assert_allclose(fit.predict(level=0.9).T, [norm.cdf(index), norm.pdf(index) * se, *ends], rtol=1e-6)


def test_extreme_nested_utilities_sum_to_one():
    fit = cases.model("travel_nested_logit").mle()
    case = fit.model._family.sample.frame.iloc[:4].assign(gcost=[-53400.0, -53330.0, 0.0, 1e5])
    table = fit.predict(case)
    assert np.isfinite(table).all(axis=None)
    assert table["estimate"].sum() == pytest.approx(1)


def test_one_effect_through_every_term():
    fit = probit("age + I(age**2) + age:young + young + area + C(kidsge6 > 1)")
    table = fit.effects()
    assert list(table.index) == ["age", "young", "area", "area", "kidsge6"]
    assert list(table["contrast"]) == ["", "True vs False", "farm vs city", "town vs city", "2 to 8 vs 0 to 1"]
    expected = [
        (average(fit, age=MROZ.age + 1e-3) - average(fit, age=MROZ.age - 1e-3)) / 2e-3,
        average(fit, young=True) - average(fit, young=False),
        average(fit, area="farm") - average(fit, area="city"),
        average(fit, area="town") - average(fit, area="city"),
        average(fit, kidsge6=5) - average(fit, kidsge6=1),
    ]
    np.testing.assert_allclose(table["estimate"], expected, rtol=1e-6)


def test_text_inside_an_expression_is_a_factor():
    fit = probit("educ + I(area == 'farm')")
    expected = average(fit, educ=MROZ.educ.mean(), area="farm") - average(fit, educ=MROZ.educ.mean(), area="city")
    np.testing.assert_allclose(fit.effects(at="means").loc["area", "estimate"], [expected, 0])


def test_a_negative_two_step_sigma_predicts_nothing():
    with pytest.warns(ldv.BoundaryWarning):
        fit = ldv.tobit("hours ~ educ + age", MROZ).two_step()
    with pytest.raises(ldv.SpecificationError, match="sigma is negative"):
        fit.predict()


def test_a_fit_that_has_not_converged_has_no_standard_errors():
    fit = probit("educ")
    stopped = fit.model._wrap(replace(fit._estimate, converged=False))
    for call in (stopped.predict, stopped.effects):
        with pytest.warns(ldv.ConvergenceWarning):
            assert call()[["se", "lower", "upper"]].isna().all(axis=None)


def test_rows_on_a_step_keep_their_slope():
    fit = probit("educ + I(educ > 12) + I(educ >= 16)")
    with pytest.warns(ldv.DataWarning, match="step"):
        effect = fit.effects()["estimate"].item()
    index = fit.predict(what="latent")["estimate"]
    assert effect == pytest.approx(norm.pdf(index).mean() * fit.params["beta[educ]"], rel=1e-4)


def test_logs_of_tiny_values_and_roots_of_zero():
    data = MROZ.assign(size=np.exp(MROZ.educ))
    fit = probit("log(size) + sqrt(exper)", data)
    density = norm.pdf(fit.predict(what="latent")["estimate"])
    with pytest.warns(ldv.DataWarning, match=f"'exper' leaves out {(data.exper == 0).sum()} row"):
        table = fit.effects()
    expected = [density / data["size"], (density / 2 / np.sqrt(data.exper))[data.exper > 0]]
    np.testing.assert_allclose(table["estimate"], fit.params.iloc[1:] * [e.mean() for e in expected], rtol=1e-5)


@settings(max_examples=5)
@given(st.integers(-6, 6), st.sampled_from([0, 1970]))
def test_effects_follow_a_change_of_units(power, origin):
    terms, unit = "age + I(age**2) + educ", 10.0**power
    plain, moved = (probit(terms, data).effects() for data in (MROZ, MROZ.assign(age=(MROZ.age + origin) * unit)))
    np.testing.assert_allclose(moved.iloc[:, :2] * np.array([[unit], [1]]), plain.iloc[:, :2], rtol=1e-4)


@settings(max_examples=5)
@given(st.integers(0, 1000))
def test_weights_are_repeated_rows(seed):
    data = MROZ.assign(w=np.random.default_rng(seed).integers(1, 4, len(MROZ)))
    fits = probit("educ * age", data, weights="w"), probit("educ * age", data.loc[data.index.repeat(data.w)])
    for options in ({"by": "area"}, {"at": "means"}):
        pd.testing.assert_frame_equal(*(fit.effects(**options) for fit in fits), rtol=1e-5)


def test_at_by_rows_and_elasticities():
    fit = ldv.logit("inlf ~ educ + age", MROZ).mle()
    a, b, c = fit.params
    p = expit(a + b * MROZ.educ + c * MROZ.age)
    slope = b * p * (1 - p)

    def effect(**options):
        return fit.effects(variables="educ", **options)["estimate"].to_numpy()

    at = expit(a + b * MROZ.educ.mean() + c * np.array([MROZ.age.mean(), 30, 50]))
    np.testing.assert_allclose([*effect(at="means"), *effect(at=["means", {"age": [30, 50]}])], b * at * (1 - at), 1e-6)
    np.testing.assert_allclose(effect(by="area"), slope.groupby(MROZ.area).mean(), 1e-6)
    for rows in (MROZ.age > 40, (MROZ.age > 40).sample(frac=1, random_state=0), lambda data: data.age > 40):
        np.testing.assert_allclose(effect(rows=rows), slope[MROZ.age > 40].mean(), 1e-6)
    for form, factor in ((True, MROZ.educ / p), ("eydx", 1 / p), ("dyex", MROZ.educ)):
        np.testing.assert_allclose(effect(elasticity=form), (slope * factor).mean(), 1e-6)
    curve = fit.margins(at={"educ": [16, 12]})["estimate"]
    np.testing.assert_allclose(curve, [average(fit, educ=16), average(fit, educ=12)])
    np.testing.assert_allclose(effect(discrete={"educ": (12, 16)}), curve[16] - curve[12])


def test_a_regressor_that_is_also_the_number_of_trials():
    data = MROZ.assign(n=MROZ.educ, y=np.minimum(MROZ.kidsge6, MROZ.educ))
    fit = ldv.logit("y ~ n + age", data, trials="n").mle()
    a, b, c = fit.params
    p = expit(a + b * data.n + c * data.age)
    expected = [(p + data.n * b * p * (1 - p)).mean(), (data.n * c * p * (1 - p)).mean()]
    np.testing.assert_allclose(fit.effects("mean")["estimate"], expected, rtol=1e-6)


def test_a_grid_of_values_by_group_is_each_value_alone(monkeypatch):
    monkeypatch.setattr(evaluation_rows, "_STACKED_ROWS", 2 * len(MROZ))
    data = MROZ.assign(category=MROZ.area)
    fit = ldv.ordered_probit("kidslt6 ~ educ + age", data).mle()
    table = fit.margins(at={"age": [50, 30, 40]}, by="category")["estimate"]
    assert table.index.names == ["age", "category", "category_"]
    for age in (50, 30, 40):
        by_row = fit.predict(data.assign(age=age))["estimate"].unstack()
        np.testing.assert_allclose(table[age].unstack(), by_row.groupby(data.area).mean())


def test_rows_without_outcome_regressors_are_counted():
    data = MROZ.assign(exper=MROZ.exper.where(MROZ.inlf == 1))
    fit = ldv.heckman("lwage ~ educ + exper", data, selection="inlf ~ educ + age + kidslt6").two_step()
    for call in (fit.predict, fit.effects, lambda: fit.margins(at={"educ": [8, 12]}), fit.margins):
        with pytest.warns(ldv.DataWarning, match="325 of 753 row.*'exper' is empty"):
            table = call()
    np.testing.assert_allclose(table, fit.margins(rows="selected"))
    assert fit.effects("probability").loc["exper", "estimate"] == 0


def test_separation_hides_only_what_it_touches():
    data = MROZ.assign(sure=(MROZ.hours > 2500) * 1)
    with pytest.warns(ldv.SeparationWarning):
        fit = probit("educ + sure", data)
    with pytest.warns(ldv.IdentificationWarning, match="1 value"):
        table = fit.effects()
    assert table.loc["sure"].isna().all()
    rest = probit("educ", data[data.sure == 0]).effects().loc["educ"]
    np.testing.assert_allclose(table.loc["educ"], rest * (data.sure == 0).mean(), rtol=1e-4)
    table = fit.predict()
    assert table["estimate"].notna().all() and (table["lower"].isna() == data.sure).all()
    assert "treat 'beta[sure]' as known" in repr(fit.effects(discrete=True))


def test_selection_effects_match_simulated_conditional_means():
    fit = cases.model("sim_multi_selection_two_regimes").mle()
    p, rng = fit.params, np.random.default_rng(0)
    among, first, second = p["rho_selection[work|answer]"], p["rho_b[work]"], p["rho_b[answer]"]
    u = rng.multivariate_normal([0] * 3, [[1, among, first], [among, 1, second], [first, second, 1]], 1_000_000).T

    def terms(x1):
        """The mean of the outcome's error in the pattern, after each rule's term in it."""
        work = p["gamma_work[Intercept]"] + p["gamma_work[x1]"] * x1 + u[0] > 0
        answer = p["gamma_answer[Intercept]"] + p["gamma_answer[x1]"] * x1 + u[1] > 0
        means = p["sigma_b"] * u[:, work & ~answer].mean(axis=1)
        return np.array([*([first, second] * np.linalg.solve([[1, among], [among, 1]], means[:2])), means[2]])

    *parts, whole = (terms(0.3) - terms(-0.3)) / 0.6
    at = dict.fromkeys(["x1", "x2", "z1", "z2"], 0)
    table = fit.effects(variables="x1", at=["means", at], pattern=[1, 0], split=True).loc["x1", "estimate"]
    assert list(table.index) == ["direct", "work", "answer", "total"]
    np.testing.assert_allclose(table, [p["beta_b[x1]"], *parts, p["beta_b[x1]"] + whole], atol=4e-3)


def test_treatment_effects_have_the_textbook_form():
    fit = cases.model("sim_switching").mle()
    p, family = fit.params, fit.model._family
    data, treated = family.sample.frame.assign(Intercept=1), family.responses[0].values == 1

    def index(block):
        return sum(data[name] * p[f"{block}[{name}]"] for name in family.terms[block].names)

    gain, z, slope = index("beta_1") - index("beta_0"), index("gamma"), p.sigma_1 * p.rho_1 - p.sigma_0 * p.rho_0
    att, atu = gain + slope * norm.pdf(z) / norm.cdf(z), gain - slope * norm.pdf(z) / norm.cdf(-z)
    expected = [gain.mean(), att[treated].mean(), atu[~treated].mean()]
    np.testing.assert_allclose(fit.treatment_effects()["estimate"], expected)
    np.testing.assert_allclose(-fit.treatment_effects(treated=0)["estimate"], np.array(expected)[[0, 2, 1]])


def test_own_and_cross_elasticities_and_willingness_to_pay():
    fit = ldv.conditional_logit("chosen ~ gcost + wait", TRAVEL, case="id", alternative="mode").mle()
    cost, wait, air = fit.params["beta[gcost]"], fit.params["beta[wait]"], TRAVEL["mode"] == "air"
    p, x = fit.predict()["estimate"][air], TRAVEL.gcost[air]
    table = fit.effects(elasticity=True).loc[("gcost", "air"), "estimate"]
    assert table["air"] == pytest.approx((cost * x * (1 - p)).mean())
    np.testing.assert_allclose(table.drop("air"), -(cost * x * p).mean(), rtol=1e-6)
    shares = fit.margins(at={("gcost", "air"): 60})["estimate"]
    assert shares[60, "air"] == pytest.approx(
        fit.predict(TRAVEL.assign(gcost=TRAVEL.gcost.mask(air, 60)))[air].estimate.mean()
    )
    gradient = np.array([wait / cost**2, -1 / cost])
    expected = [-wait / cost, np.sqrt(gradient @ fit.cov.iloc[:2, :2] @ gradient)]
    np.testing.assert_allclose(fit.willingness_to_pay("gcost").loc["wait"].iloc[:2], expected, rtol=1e-6)


def test_a_posteriors_willingness_to_pay_is_a_median():
    model = ldv.conditional_logit("chosen ~ gcost + wait", TRAVEL, case="id", alternative="mode")
    posterior = model.sample(seed=1, progress=False)
    ratios = -posterior.draws["beta[wait]"] / posterior.draws["beta[gcost]"]
    expected = [ratios.median(), (ratios.quantile(0.8413) - ratios.quantile(0.1587)) / 2]
    np.testing.assert_allclose(posterior.willingness_to_pay("gcost").loc["wait"].iloc[:2], expected, rtol=1e-3)


def test_panel_effects_average_over_the_group_effect_and_hold_mundlak_means():
    data = ldv.datasets.load("wagepan").iloc[:1200]
    fit = ldv.logit("union ~ lwage", data, group="nr", mundlak=["lwage"]).mle()
    a, b, c, sigma_u = fit.params
    index = (a + b * data.lwage + c * data.groupby("nr").lwage.transform("mean")).to_numpy()
    p = expit(index + sigma_u * np.random.default_rng(0).normal(size=(2000, len(data))))
    assert fit.margins()["estimate"].item() == pytest.approx(p.mean(), abs=1e-3)
    assert fit.effects()["estimate"].item() == pytest.approx(b * (p * (1 - p)).mean(), rel=5e-3)


def test_a_posterior_summarises_each_draws_value(monkeypatch):
    posterior = ldv.probit("inlf ~ educ", MROZ).sample(chains=2, seed=1, progress=False)
    a, b = posterior.draws.to_numpy().T[:, :, None]
    index = a + b * MROZ.educ.to_numpy()

    def summary(draws):
        return np.array([draws.mean(axis=0), draws.std(axis=0, ddof=1), *np.quantile(draws, [0.025, 0.975], axis=0)]).T

    monkeypatch.setattr(predictions, "_CELLS_AT_ONCE", 500_000)
    np.testing.assert_allclose(posterior.predict(), summary(norm.cdf(index)))
    np.testing.assert_allclose(posterior.effects().iloc[0], summary((b * norm.pdf(index)).mean(axis=1)), rtol=1e-6)
    ratio = (-a / b).ravel()
    np.testing.assert_allclose(posterior.derived("-beta[Intercept] / beta[educ]").iloc[0, :4], summary(ratio))
    np.testing.assert_allclose(posterior.derived(lambda p: -p.iloc[0] / p.iloc[1], draws=True)["derived"], ratio)
    expected = np.mean((b > 0.1) & (a > -1.2) & (a < -1))
    assert posterior.probability("beta[educ] > 0.1 and -1.2 < beta[Intercept] < -1") == expected
    with pytest.raises(ldv.SpecificationError, match="no Wald test"):
        posterior.wald("educ")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"what": "probabilty"}, "Did you mean 'probability'"),
        ({"what": "educ"}, r"effects\(variables='educ'\)"),
        ({"variables": "edu"}, "Did you mean 'educ'"),
        ({"at": {"hours": 1}}, "not a column among"),
        ({"at": {"area": "moon"}}, "not one of its levels"),
        ({"at": "medians"}, "at="),
        ({"pattern": [1]}, "pattern="),
        ({"split": True}, "selection models"),
        ({"rows": "selected"}, "selection models"),
        ({"rows": [1, 2]}, "rows= takes"),
        ({"variables": "area", "elasticity": True}, "no elasticity"),
        ({"what": "latent", "elasticity": True}, "negative"),
        ({"level": 95}, "level="),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ldv.SpecificationError, match=message):
        probit("educ + area").effects(**options)


@pytest.mark.parametrize("group", ["new", "known"])
def test_the_means_of_a_panel_keep_every_known_group_and_take_a_random_slopes_regressor(group):
    rng, ids = np.random.default_rng(0), np.arange(300) // 6
    frame = pd.DataFrame(rng.normal(size=(300, 2)), columns=["x", "z"]).assign(id=ids)
    level, slope = rng.normal(size=(2, 50))[:, ids]
    frame["y"] = 0.5 + frame.x + level + slope * frame.z + rng.normal(size=300) > 0
    fit = ldv.probit("y ~ x + (1 + z | id)", frame).mle()
    expected = fit.predict(frame.assign(x=frame.x.mean(), z=frame.z.mean()), group=group).estimate.mean()
    assert fit.margins(at="means", group=group).estimate.item() == pytest.approx(expected, rel=1e-6)
