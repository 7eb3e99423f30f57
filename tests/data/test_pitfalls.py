"""Inputs that hurt the users of other libraries."""

import re

import mpmath
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import bayes_ldv as ldv
from bayes_ldv._inference.priors.draws import sample_prior
from bayes_ldv._numerics.kernels import standard
from tests import cases
from tests.zoo import LONG, ZOO, choices, regressors, simulated

WAGE, WORK = "lwage ~ educ + exper", "inlf ~ educ + exper + age + kidslt6 + nwifeinc"


def selected_sample(n, rho, seed, excluded=1.0):
    rng = np.random.default_rng(seed)
    x, z, u, e = rng.normal(size=(4, n))
    s = 0.3 + x + excluded * z + u > 0
    return pd.DataFrame({"x": x, "z": z, "s": s, "y": np.where(s, 1 + x + rho * u + np.sqrt(1 - rho**2) * e, np.nan)})


@pytest.mark.parametrize(("index", "loglik", "slope"), [(9, -43.628, -9.109), (40, -804.608, -40.025)])
def test_a_wrong_prediction_far_in_the_tail(index, loglik, slope):
    model = ldv.probit("y ~ 0 + x", pd.DataFrame({"y": [0, 1], "x": [1.0, 0.0]}))
    at = [model.loglik({"beta": index + step}) - np.log(0.5) for step in (0, 1e-5, -1e-5)]
    assert at[0] == pytest.approx(loglik, abs=1e-3)
    assert (at[1] - at[2]) / 2e-5 == pytest.approx(slope, abs=1e-3)


@given(st.floats(-60, 60), st.floats(-12, 2))
def test_an_interval_of_any_width_anywhere(middle, log_width):
    def exact(cdf, m, w):
        m = -abs(m)
        return mpmath.log(cdf(m + w / 2) - cdf(m - w / 2))

    with mpmath.workdps(60):
        m, w = mpmath.mpf(middle), mpmath.mpf(10.0**log_width)
        for kernel, cdf in [(standard.NormalBetween(), mpmath.ncdf), (standard.LogisticBetween(), mpmath.sigmoid)]:
            expected = [
                exact(cdf, m, w),
                *(mpmath.diff(lambda a, b, cdf=cdf: exact(cdf, a, b), (m, w), order) for order in ((1, 0), (0, 1))),
            ]
            assert_allclose(
                kernel(np.array([[middle], [float(w)]]))[:, 0], np.array(expected, float), rtol=1e-8, atol=1e-9
            )


@given(st.floats(-800, 30))
def test_cloglog_in_both_tails(index):
    model = ldv.cloglog("y ~ 0 + x", pd.DataFrame({"y": [1, 0], "x": [1.0, 0.0]}))
    assert model.loglik({"beta": index}) == pytest.approx(
        float(mpmath.log(-mpmath.expm1(-mpmath.exp(index))) - 1), rel=1e-12
    )


def test_ordered_censored_and_selection_terms_in_the_tail():
    frame = pd.DataFrame({"y": [0, 1, 2, 0], "x": [40.0, 40, 0, 0]})
    ordered = ldv.ordered_probit("y ~ x", frame).loglik({"beta": 1, "cutpoints": [0, 1]})
    assert ordered == pytest.approx(special.log_ndtr([-40, -39, -1, 0]).sum())
    tobit = ldv.tobit("y ~ 0 + x", frame).loglik({"beta": 1, "sigma": 1})
    assert tobit == pytest.approx(special.log_ndtr([-40, 0]).sum() + stats.norm.logpdf([39, 2]).sum())
    data = selected_sample(40, 0.5, 0)
    found = ldv.heckman("y ~ x", data, selection="s ~ z").loglik(
        {"beta": [0, 1], "gamma": [0, 40], "sigma": 1, "rho": 0.6}
    )
    e = data.y - data.x
    terms = np.where(
        data.s, stats.norm.logpdf(e) + special.log_ndtr((40 * data.z + 0.6 * e) / 0.8), special.log_ndtr(-40 * data.z)
    )
    assert found == pytest.approx(terms.sum(), rel=1e-12)


@pytest.mark.parametrize("factory", ["tobit", "truncated"])
def test_an_infinite_limit_in_some_rows(factory):
    frame = pd.DataFrame({"y": [5.0 if factory == "tobit" else 4.5, 7.0, 3.0], "top": [5, np.inf, 5]})
    found = getattr(ldv, factory)("y ~ 1", frame, lower=None, upper="top")
    density, below = stats.norm(4, 2).logpdf(frame.y), stats.norm(4, 2).logcdf(5)
    expected = stats.norm(4, 2).logsf(5) + density[1:].sum() if factory == "tobit" else density.sum() - 2 * below
    assert found.loglik({"beta": 4, "sigma": 2}) == pytest.approx(expected)
    assert np.isfinite(found.mle().se).all()


def test_dollars_years_and_millions(mroz):
    raw = mroz.assign(year=1975 - mroz.age, pay=mroz.lwage * 1e6)
    tidy = mroz.assign(year=-mroz.age / 10, pay=mroz.lwage, faminc=mroz.nwifeinc / 10)
    raw["faminc"] = mroz.nwifeinc * 1000
    selection = "inlf ~ educ + exper + kidslt6 + year + I(year**2) + faminc + I(faminc**2)"
    wild, tame = (ldv.heckman("pay ~ educ + exper + expersq", frame, selection=selection) for frame in (raw, tidy))
    factors = pd.Series(
        {"beta[educ]": 1e-6, "sigma": 1e-6, "rho": 1, "gamma[I(year ** 2)]": 100, "gamma[I(faminc ** 2)]": 1e8}
    )
    for estimator, tolerance in [
        (lambda m: m.mle(), 1e-5),
        (lambda m: m.two_step(), 1e-5),
        (lambda m: m.sample(seed=1, progress=False), 0.1),
    ]:
        first, second = estimator(wild), estimator(tame)
        labels = factors.index[second.se[factors.index].notna()]
        assert_allclose(((first.params * factors - second.params) / second.se)[labels], 0, atol=tolerance)
        assert_allclose((first.se * factors)[labels], second.se[labels], rtol=tolerance)


def test_powers_of_integers_do_not_overflow(mroz):
    cents = mroz.assign(income=(mroz.faminc * 100).astype("int32"))
    expected = ldv.probit("inlf ~ faminc + I(faminc**3)", mroz).mle().loglik
    assert ldv.probit("inlf ~ income + I(income**3)", cents).mle().loglik == pytest.approx(expected)


def test_one_wild_regressor_value_is_not_separation():
    frame = simulated("probit")
    clean = ldv.probit("a ~ x", frame[1:]).mle()
    for wild in (1e4, 1e7):
        frame.loc[0, ["a", "x"]] = 1, wild
        fit = ldv.probit("a ~ x", frame).mle()
        assert_allclose(fit.params, clean.params, rtol=1e-4)
        assert_allclose(fit.se, clean.se, rtol=1e-2)
        assert_allclose((fit.model.map().params - clean.params) / clean.se, 0, atol=0.05)


def test_a_default_prior_that_moves_the_answer_says_so():
    with pytest.warns(ldv.PriorWarning, match=r"move .*beta\[cc\]"):
        ldv.probit("jg ~ cc + cm", ldv.datasets.load("loans")).map()


@pytest.mark.parametrize("seed", range(4))
def test_one_shared_error_puts_rho_on_the_boundary(seed):
    model = ldv.heckman("y ~ x", selected_sample(100, 1.0, seed), selection="s ~ x + z")
    with pytest.warns(ldv.LdvWarning) as caught:
        fit = model.mle()
    assert re.search(r"rho = 1 .*profile.*sample", str(caught.pop(ldv.BoundaryWarning).message))
    assert fit.status["rho"] == "boundary"
    assert fit.coefficients().loc["rho"].drop("estimate").isna().all()


def test_a_two_step_rho_out_of_range():
    with pytest.warns(ldv.IdentificationWarning, match="normal"):
        model = ldv.heckman("y ~ x", selected_sample(60, 0.95, 2, excluded=0), selection="s ~ x")
    with pytest.warns(ldv.BoundaryWarning, match="outside"):
        fit = model.two_step()
    assert abs(fit.params["rho"]) > 1
    assert fit.params["rho"] == pytest.approx(fit.params["lambda"] / fit.params["sigma"])
    assert (fit.se.drop(["sigma", "rho"]) > 0).all()
    with pytest.warns(ldv.LdvWarning):
        assert model.mle().converged


def test_the_textbook_maximum_is_only_local(mroz):
    mroz["kids"] = mroz.kidslt6 + mroz.kidsge6 > 0
    model = ldv.heckman(
        "wage ~ exper + expersq + educ + city", mroz, selection="inlf ~ age + I(age**2) + faminc + kids + educ"
    )
    with pytest.warns(ldv.MultipleModesWarning, match="-1581.26"), pytest.warns(ldv.AssumptionWarning):
        fit = model.mle()
    assert (round(fit.loglik, 2), round(fit.params["rho"], 3)) == (-1479.65, 0.993)
    assert fit.other_maxima[["loglik", "rho"]].round(2).to_numpy().tolist() == [[-1581.26, -0.13]]


@pytest.mark.parametrize("filler", [np.nan, 0, -999, np.inf])
def test_what_the_unselected_hold_does_not_matter(mroz, filler):
    formula = "log(wage) ~ educ + center(huswage) + C(city)"
    with pytest.warns(ldv.AssumptionWarning):
        expected = ldv.heckman(formula, mroz, selection=WORK).mle()
    for column in ("wage", "huswage", "city"):
        mroz[column] = mroz[column].where(mroz.inlf == 1, filler)
    with pytest.warns(ldv.AssumptionWarning):
        fit = ldv.heckman(formula, mroz, selection=WORK).mle()
    assert fit.nobs == 753
    pd.testing.assert_series_equal(fit.params, expected.params)


def test_a_selected_row_without_an_outcome_is_reported(mroz):
    mroz.loc[[3, 5], "lwage"] = np.nan
    with pytest.warns(ldv.DataWarning, match="2 where 'lwage' is empty in a selected row"):
        fit = ldv.heckman(WAGE, mroz, selection=WORK).mle()
    assert fit.nobs == 751
    assert "2 where 'lwage' is empty" in fit.summary()
    with pytest.raises(ldv.DataError, match=r"lwage.*row 3"):
        ldv.heckman(WAGE, mroz, selection=WORK, missing="raise")


def test_dropping_rows_keeps_clusters_and_weights_aligned(mroz):
    frame = mroz.assign(town=[f"t{k % 41}" for k in range(753)], w=np.arange(753) % 4).sample(frac=1, random_state=0)
    frame.index = np.arange(753) // 3
    frame["educ"] = frame.educ.astype("Int64").mask(np.arange(753) % 50 == 0)
    before = frame.copy()
    with pytest.warns(ldv.DataWarning, match="educ"):
        fit = ldv.heckman(WAGE, frame, selection=WORK, weights="w").mle(cov="cluster", cluster="town")
    clean = frame[frame.educ.notna() & (frame.w > 0)].reset_index(drop=True)
    expected = ldv.heckman(WAGE, clean, selection=WORK, weights="w").mle(cov="cluster", cluster="town")
    pd.testing.assert_frame_equal(fit.cov, expected.cov)
    pd.testing.assert_frame_equal(frame, before)


def test_changing_the_frame_afterwards_does_not_change_the_model(mroz):
    model = ldv.probit("inlf ~ nwifeinc", mroz)
    expected = ldv.probit("inlf ~ nwifeinc", mroz.copy()).mle().params
    mroz.loc[:, "nwifeinc"] = 0.0
    pd.testing.assert_series_equal(model.mle().params, expected)


@pytest.mark.parametrize(
    ("recode", "event"),
    [
        (lambda y: 2 * y - 1, "1"),
        (lambda y: y == 1, "True"),
        (lambda y: (y == 1).astype("boolean"), "True"),
        (lambda y: y.astype("int64[pyarrow]"), "1"),
        (lambda y: y.map({0: "no", 1: "Yes"}), "Yes"),
        (lambda y: pd.Categorical(y.map({0: "out", 1: "in"}), ["out", "in", "unused"]), "in"),
    ],
)
def test_codings_of_a_binary_response(mroz, recode, event):
    model = ldv.logit("y ~ educ", mroz.assign(y=recode(mroz.inlf)))
    fit = model.mle()
    assert fit.loglik == ldv.logit("inlf ~ educ", mroz).mle().loglik
    assert f"y = {event} (428 of 753)" in fit.summary()
    assert f"y = {event} (" in ldv.logit("y ~ educ", model.simulate(fit.params, seed=0)).summary()


@pytest.mark.parametrize(
    ("levels", "options", "shown"),
    [
        ([1, 2, 10], {}, "1 (.*) < 2 (.*) < 10"),
        ([-5, -1, 0.5], {}, "-5 (.*) < -1 (.*) < 0.5"),
        (["low", "mid", "high"], {"order": ["low", "mid", "high"]}, "low (.*) < mid (.*) < high"),
        (
            pd.Categorical(["low", "mid", "high"], ["low", "mid", "high"], ordered=True),
            {},
            "low (.*) < mid (.*) < high",
        ),
    ],
)
def test_ordered_levels(levels, options, shown):
    frame = cases.data("pension")
    expected = ldv.ordered_probit("pctstck ~ age", frame).mle()
    frame["y"] = pd.Series(levels).iloc[frame.pctstck // 50].array
    fit = ldv.ordered_probit("y ~ age", frame, **options).mle()
    assert_allclose(fit.params, expected.params)
    assert re.search(shown, fit.summary())


def test_rare_ordered_levels_converge_and_have_sorted_prior_draws():
    frame = pd.DataFrame({"y": np.repeat([1, 2, 3, 4], [90, 5, 3, 2]), "x": np.random.default_rng(0).normal(size=100)})
    model = ldv.ordered_probit("y ~ x", frame)
    assert model.mle().converged
    assert model.sample(seed=1, progress=False).converged
    assert (np.diff(sample_prior(model._prior, np.random.default_rng(0), 200)[:, 1:]) > 0).all()


def test_the_textbook_form_of_an_ordered_model():
    fit = cases.model("pension_ordered_probit").mle()
    first, second = fit.params[["cutpoints[0|50]", "cutpoints[50|100]"]]
    lines = {line.split()[0]: line.split()[1:] for line in fit.summary(textbook=True).splitlines() if line}
    assert float(lines["beta[Intercept]"][0]) == pytest.approx(-first, rel=1e-3)
    assert lines["threshold[0|50]"] == ["0", "(fixed)"]
    assert float(lines["threshold[50|100]"][0]) == pytest.approx(second - first, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "formula", "marked", "label"),
    [
        ("probit", "a ~ x + rare", "a == 1", "beta[rare]"),
        ("logit", "a ~ x + rare", "a == 0", "beta[rare]"),
        ("cloglog", "a ~ x + rare", "a == 1", "beta[rare]"),
        ("cloglog", "a ~ x + rare", "a == 0", "beta[rare]"),
        ("ordered_logit", "level ~ x + rare", "level == 3", "beta[rare]"),
        ("tobit", "hours ~ x + rare", "hours == 0", "beta[rare]"),
        ("panel_probit", "a ~ x + rare", "a == 1", "beta[rare]"),
        ("multinomial", "level ~ x + rare", "level != 2", "beta[2, rare]"),
        ("heckman", "a ~ x + z + rare", "a == 1", "gamma[rare]"),
        ("heckman", "a ~ x + z + rare", "a == 0", "gamma[rare]"),
    ],
)
def test_a_dummy_that_predicts_perfectly(name, formula, marked, label):
    frame, species = simulated(name, 500), ZOO[name]
    frame["rare"] = frame.eval(marked) & (frame.t > 1)
    arguments = {"formula": species.formula, "selection": formula} if name == "heckman" else {"formula": formula}
    model = getattr(ldv, species.factory)(data=frame, **(species.options | arguments))
    with pytest.warns(ldv.SeparationWarning, match="rare"):
        fit = model.mle()
    assert fit.params.isna().to_dict() == {other: other == label for other in model.labels}
    assert np.isnan(fit.se[label])
    if species.factory in ("probit", "logit", "cloglog", "tobit", "ordered_logit"):
        rest = species.build(frame[~frame.rare]).mle()
        assert_allclose(fit.params.drop(label), rest.params, rtol=1e-3)
        assert_allclose(fit.se.drop(label), rest.se, rtol=1e-3)
    with pytest.warns(ldv.PriorWarning, match=r"prior decides .*rare"):
        assert model.sample(seed=1, progress=False).converged


def test_complete_separation_by_a_number():
    frame = regressors(80).assign(a=lambda f: f.x + f.z > 1)
    with pytest.warns(ldv.SeparationWarning):
        assert ldv.logit("a ~ x + z", frame).mle().params.isna().all()
    with pytest.raises(ldv.SpecificationError, match="no posterior"):
        ldv.logit("a ~ x + z", frame, priors="flat").sample(progress=False)


def test_a_truncated_model_without_a_maximum_does_not_look_fitted():
    frame = pd.DataFrame({"y": np.random.default_rng(0).pareto(3, 300)})
    with pytest.warns(ldv.LdvWarning):
        fit = ldv.truncated("y ~ 1", frame).mle()
    assert fit.se.isna().all()


def test_a_nest_of_one_has_no_tau():
    model = cases.model("travel_nested_logit")
    assert "tau[fly]" not in model.labels
    assert "tau fixed at 1" in model.summary()


def test_nested_utilities_that_would_overflow():
    frame = pd.DataFrame(
        {"case": np.repeat([1, 2], 3), "alt": list("pqr") * 2, "a": [0, 1, 0, 0, 0, 1], "x": [800.0, 799, 0, 0, 0, 0]}
    )
    model = ldv.nested_logit("a ~ x", frame, **LONG, individual="~ 0", nests={"near": ["p", "q"], "far": ["r"]})
    assert model.loglik({"beta": 1, "tau": 0.05}) == pytest.approx(-20 - np.log1p(np.exp(-20)) - np.log1p(2**0.05))


def spoil(frame, row, **cells):
    frame = frame.astype({name: object for name, value in cells.items() if isinstance(value, str)})
    for name, value in cells.items():
        frame.loc[row, name] = value
    return frame


WIDE, SETS = regressors(100), choices(40)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ldv.probit("a ~ x", WIDE.assign(a=1)), "'a' is 1 in every row"),
        (lambda: ldv.probit("a ~ x", spoil(WIDE, 7, a=9)), "two values.*'9' is in row 7"),
        (
            lambda: ldv.probit("a ~ x + z + sum", WIDE.assign(sum=WIDE.x + 2 * WIDE.z)),
            "'sum' is collinear with 'x', 'z'",
        ),
        (lambda: ldv.probit("a ~ b + not_b", WIDE.assign(not_b=1 - WIDE.b)), "'not_b' is collinear with 'b'"),
        (lambda: ldv.probit("a ~ x + k", WIDE.assign(k=0.1)), "'k' is 0.1 in every row"),
        (lambda: ldv.ordered_probit("level ~ x + k", WIDE.assign(k=3)), "'k' is 3 in every row"),
        (lambda: ldv.linear("y ~ x + z + v + u", WIDE[:4]), "5 coefficients .* only 4 rows"),
        (lambda: ldv.linear("y ~ x", WIDE.assign(y=2 * WIDE.x)), "exact function"),
        (lambda: ldv.linear("y ~ x", spoil(WIDE, 4, x=np.inf)), "'x' is inf in row 4"),
        (lambda: ldv.linear("y ~ x", spoil(WIDE, 4, y=-np.inf)), "'y' is -inf in row 4"),
        (lambda: ldv.linear("y ~ log(hours)", WIDE), r"'log\(hours\)' is -inf"),
        (lambda: ldv.linear("y ~ houres", WIDE), "no column 'houres'.*Did you mean 'hours'"),
        (lambda: ldv.linear("y ~ lgo(n)", WIDE), "lgo.*Did you mean 'log'"),
        (lambda: ldv.linear("y ~ x", spoil(WIDE, 9, x="n/a")), "'x' holds numbers, but row 9 has the text 'n/a'"),
        (lambda: ldv.linear("y ~ n", WIDE.astype({"n": str})), "numbers stored as text"),
        (lambda: ldv.linear("y ~ C(x)", regressors(3000)), "3,000 levels"),
        (lambda: ldv.linear("y ~ id:C(k)", regressors(3000).assign(k=np.arange(3000) % 99)), "limits are"),
        (lambda: ldv.linear("y ~ x +", WIDE), "Cannot read"),
        (lambda: ldv.linear("y ~ x | id", WIDE), "Cannot read"),
        (lambda: ldv.linear("y ~ I((x > 0) + (z > 0))", WIDE), "adds or negates conditions"),
        (lambda: ldv.linear("y ~ I(x > x.median())", WIDE).mle().predict(WIDE[:1]), "depends on other rows"),
        (lambda: ldv.linear("y ~ x", {"y": [1, 2], "x": [1]}), "one length"),
        (
            lambda: ldv.tobit("hours ~ x", simulated("tobit_scale").assign(t=lambda f: f.x + 2000), scale="~ t").mle(),
            "center",
        ),
        (lambda: ldv.multivariate_probit(["a ~ x + b", "b ~ z + a"], WIDE), "one another's equations"),
        (lambda: ldv.heckman("y ~ x", WIDE, selection="a ~ z + y"), "outcome 'y' is also a regressor"),
        (lambda: ldv.linear("y ~ x + x^2", WIDE), r"write I\(x\*\*2\)"),
        (lambda: ldv.linear("y ~ I(x^2)", WIDE), "not a power"),
        (lambda: ldv.linear("y ~ factor(n)", WIDE), "Did you mean 'C'"),
        (lambda: ldv.linear("x + z", WIDE), "one response"),
        (lambda: ldv.linear("y ~ x", WIDE, weights="z"), "not negative"),
        (lambda: ldv.linear("y ~ x", WIDE, missing="keep"), "missing="),
        (lambda: ldv.linear("y ~ x", WIDE, mundlak=["x"]), "needs group="),
        (lambda: ldv.linear("y ~ x", WIDE[:0]), "no rows"),
        (lambda: ldv.linear("y ~ x", WIDE.assign(x=np.nan)), "No rows are left.*'x'"),
        (lambda: ldv.linear("y ~ x", WIDE).mle(cov="cluster"), "cluster="),
        (lambda: ldv.linear("y ~ x", WIDE).mle(cluster="id"), "cov='cluster'"),
        (lambda: ldv.linear("y ~ x", WIDE).mle(fix={"sigma": -1}), "out of range"),
        (lambda: ldv.linear("y ~ x", WIDE).mle(fix={"sigm": 1}), "Did you mean 'sigma'"),
        (lambda: ldv.linear("y ~ x", WIDE).loglik({"sigma": 1}), r"no value for 'beta\[Intercept\]'"),
        (lambda: ldv.linear("y ~ x", WIDE).two_step(), "no two-step"),
        (lambda: ldv.linear("y ~ x", WIDE).sample(draws=0), "draws=0"),
        (lambda: ldv.tobit3("y ~ x", WIDE, selection="hours ~ z", group="id"), "does not take group=.*'probit'"),
        (lambda: ldv.heckman("y ~ x", WIDE), "needs selection="),
        (lambda: ldv.probit("a ~ x", WIDE, wieghts="w"), "Did you mean 'weights'"),
        (lambda: ldv.probit("a ~ x", WIDE).min_chi2(), "grouped data"),
        (lambda: ldv.probit("n ~ x", WIDE, trials="w"), "successes from 0 to trials"),
        (lambda: ldv.probit("a ~ x", spoil(WIDE, 3, id=""), group="id"), "'id', which is empty in 1 row"),
        (lambda: ldv.probit("a ~ x", WIDE.assign(id=range(100)), group="id"), "one row"),
        (lambda: ldv.probit("a ~ x", WIDE, group="id").mle(cov="cluster", cluster="w"), "several clusters"),
        (lambda: ldv.ordered_logit("id ~ x", WIDE), "order="),
        (lambda: ldv.ordered_logit("level ~ x", WIDE, order=[0, 1, 2, 7, 3]), "level '7'"),
        (lambda: ldv.ordered_logit("level ~ x", WIDE, order=[0, 1, 2]), "leaves out '3'"),
        (lambda: ldv.tobit("x ~ z", WIDE), "beyond a limit"),
        (lambda: ldv.truncated("hours ~ z", WIDE), "at or beyond a limit"),
        (lambda: ldv.interval("hi + lo ~ x", WIDE), "'hi' must be the lower end"),
        (lambda: ldv.conditional_logit("a ~ x + z", SETS, **LONG), "'z' is the same .* individual="),
        (lambda: ldv.conditional_logit("a ~ x", SETS, **LONG, individual="~ v"), "'v' varies within case"),
        (lambda: ldv.conditional_logit("a ~ x", spoil(SETS, 1, a=1), **LONG), "Case 0 has several chosen"),
        (lambda: ldv.conditional_logit("a ~ x", spoil(SETS, 0, a=0), **LONG), "Case 0 has no chosen"),
        (lambda: ldv.conditional_logit("a ~ x", SETS, **LONG, base="pp"), "Did you mean 'p'"),
        (lambda: ldv.nested_logit("a ~ x", SETS, **LONG, nests={"m": ["p", "q"], "n": ["r", "s"]}), "leaves out 't'"),
        (
            lambda: ldv.multi_selection(
                "y ~ x", WIDE, selection=["a ~ z", "b ~ v"], regimes={"p": [[1, None]], "q": [[1, 0]]}
            ),
            r"\[1, 0\] is in regime 'p'",
        ),
        (
            lambda: ldv.multi_selection("y ~ x", WIDE, selection=["a ~ z", "after_a ~ v"], regimes={"p": [[0, 1]]}),
            "Regime 'p'.* 0 row",
        ),
        (
            lambda: ldv.multi_selection("y ~ x", WIDE, selection=["a ~ z", "b ~ v"], regimes={"p": [[1, 1, 0]]}),
            "one value for each",
        ),
        (lambda: ldv.multivariate_probit([f"y{k} ~ x" for k in range(9)], WIDE), "limit is 8"),
    ],
)
def test_bad_input_names_its_cause(build, message):
    with pytest.raises((ldv.DataError, ldv.SpecificationError), match=message):
        build()


def test_names_in_any_script_or_with_spaces(mroz):
    expected = ldv.probit("inlf ~ log(educ) + I(age + exper) + C(city) + exper", mroz).mle().params
    names = {"inlf": "работает", "educ": "g", "age": "a b c", "exper": "a b", "city": "城市 (1/0)"}
    formula = "работает ~ log(`g`) + I(`a b c` + `a b`) + C(`城市 (1/0)`) + `a b`"
    assert_allclose(ldv.probit(formula, mroz.rename(columns=names)).mle().params, expected)


def test_polars_and_arrow_frames(mroz):
    import polars as pl

    frame = mroz.assign(town=mroz.city.map({0: "rural", 1: "urban"}), young=mroz.age < 40)
    expected = ldv.heckman("lwage ~ educ + town + young", frame, selection=WORK).mle().params
    for other in (pl.from_pandas(frame), frame.convert_dtypes(), frame.convert_dtypes(dtype_backend="pyarrow")):
        pd.testing.assert_series_equal(
            ldv.heckman("lwage ~ educ + town + young", other, selection=WORK).mle().params, expected
        )


@pytest.mark.parametrize("factory", ["ordered_probit", "ordered_logit"])
def test_separation_that_pulls_cutpoints_apart(factory):
    frame = simulated("ordered_probit", 300).assign(high=lambda f: f.level >= 2, exact=lambda f: f.level + f.y / 3)
    with pytest.warns(ldv.SeparationWarning):
        assert getattr(ldv, factory)("level ~ exact", frame).mle().params.isna().all()
    model = getattr(ldv, factory)("level ~ x + high", frame)
    with pytest.warns(ldv.SeparationWarning, match="high"):
        assert model.mle().params.notna().to_dict() == {
            label: label in ("beta[x]", "cutpoints[0|1]") for label in model.labels
        }
    with pytest.warns(ldv.PriorWarning, match="decides"):
        model.map()


def test_boolean_rules_and_outcomes_with_a_dropped_row():
    frame = spoil(simulated("heckman_binary"), 0, z=np.nan)
    with pytest.warns(ldv.DataWarning):
        fits = [
            ldv.heckman(f"{y} ~ x", frame, selection=f"{s} ~ x + z", outcome="binary").mle()
            for y, s in [("b", "a"), ("I(b > 0)", "I(a > 0)")]
        ]
    assert_allclose(fits[0].params, fits[1].params)


def test_a_negated_boolean_is_a_number():
    frame = WIDE.assign(flag=WIDE.a == 1)
    assert_allclose(ldv.linear("y ~ I(-flag)", frame).mle().params, ldv.linear("y ~ I(-a)", frame).mle().params)


def test_ids_too_long_for_a_float_stay_distinct():
    frame = simulated("panel_probit")
    long_ids = pd.Series([10**17 + int(name[1:]) for name in frame.id], dtype=object)
    assert ZOO["panel_probit"].build(frame.assign(id=long_ids)).mle().loglik == pytest.approx(
        ZOO["panel_probit"].build(frame).mle().loglik
    )


def test_values_for_a_block_are_read_by_name():
    model = ldv.probit("a ~ x", WIDE)
    expected = model.loglik({"beta": [2, 1]})
    assert model.loglik({"beta": pd.Series({"x": 1, "Intercept": 2})}) == expected
    assert model.loglik({"beta[x]": 1, "beta": 2}) == expected


def test_a_prior_whose_range_excludes_the_start():
    frame = simulated("probit")
    fit = ldv.probit("a ~ x", frame, priors={"beta[x]": "LogNormal(-0.35, 0.1)"}).map()
    assert fit.params["beta[x]"] == pytest.approx(0.7, abs=0.1)


def test_a_level_ridge_under_scale_is_not_called_separation(mroz):
    with pytest.warns(ldv.IdentificationWarning, match="do not identify"):
        fit = ldv.probit("inlf ~ small", mroz.assign(small=mroz.kidslt6 > 0), scale="~ small").mle()
    assert fit.status.tolist() == ["estimated", "unidentified", "unidentified"]


def test_a_scale_regressor_far_from_zero_is_reported(mroz):
    with pytest.warns(ldv.DataWarning, match=r"center\(z\)"):
        ldv.probit("inlf ~ educ + kidslt6", mroz.assign(born=1975 - mroz.age), scale="~ born").mle()


def test_a_second_step_that_contradicts_the_first_is_reported():
    # A hurdle: the amount has a mean of its own, far above the limit.
    rng = np.random.default_rng(0)
    x, u, e = rng.normal(size=(3, 2000))
    frame = pd.DataFrame({"x": x, "y": np.where(x + u > 0, 40 + u + e, 0)})
    with pytest.warns(ldv.IdentificationWarning, match="imply that 100% of the rows are uncensored"):
        ldv.tobit("y ~ x", frame).two_step()


def test_a_limit_typed_with_too_few_digits_is_reported(mroz):
    frame = mroz.assign(y=np.log(mroz.faminc.clip(10_000, 40_000)))
    with pytest.warns(ldv.DataWarning, match=f"lower=9.21, but is 9.21034.* in {(mroz.faminc <= 10_000).sum()} rows"):
        ldv.tobit("y ~ educ", frame, lower=9.21, upper=np.log(40_000))


@pytest.mark.parametrize("value", [0, 1])
def test_separation_in_a_rule_is_named_whichever_way_it_goes(mroz, value):
    frame = mroz.assign(marked=(mroz.inlf == value) & (mroz.index % 4 == 0))
    with pytest.warns(ldv.SeparationWarning, match="marked"):
        ldv.heckman(WAGE, frame, selection=f"{WORK} + marked").mle()


def test_what_grows_with_a_separated_number_is_not_reported():
    # The smallest positive amount is tiny beside the largest, so the coefficient has far to go.
    rng = np.random.default_rng(0)
    x, spent = rng.normal(size=600), np.where(np.arange(600) % 2, np.geomspace(0.05, 3000, 600), 0)
    frame = pd.DataFrame({"x": x, "spent": spent, "y": (spent > 0) | (x + rng.logistic(size=600) > 1)})
    with pytest.warns(ldv.SeparationWarning):
        fit = ldv.logit("y ~ x + spent", frame).mle()
    with pytest.warns(ldv.IdentificationWarning):
        effects = fit.effects()["estimate"]
    rest = ldv.logit("y ~ x", frame[spent == 0]).mle().effects()["estimate"]
    assert np.isnan(effects["spent"])
    assert effects["x"] == pytest.approx(rest["x"] / 2, rel=1e-4)


@pytest.mark.parametrize("rule", ["lwage.notna()", "I(~lwage.isna())", "np.isfinite(lwage)"])
def test_selection_by_whether_the_outcome_is_there(mroz, rule, tmp_path):
    ldv.heckman(WAGE, mroz, selection=WORK.replace("inlf", rule)).mle().save(tmp_path / "fit.nc")
    found, expected = ldv.load(tmp_path / "fit.nc"), ldv.heckman(WAGE, mroz, selection=WORK).mle()
    assert_allclose(found.effects()["estimate"], expected.effects()["estimate"])


def test_brackets_are_a_factor(mroz):
    frame = mroz.assign(band=np.select([mroz.age < 40, mroz.age > 45], ["<40", ">45"], "40-45"))
    assert len(ldv.probit("inlf ~ band", frame).labels) == 3


def test_contrasts_start_from_the_chosen_base(mroz):
    frame = mroz.assign(kids=mroz.kidsge6.clip(upper=2))
    fit = ldv.linear("hours ~ C(kids, Treatment(2))", frame).mle()
    assert_allclose(fit.effects()["estimate"], fit.params[1:3])


def test_a_category_that_no_row_has_does_not_stop_predictions(mroz):
    frame = mroz.assign(area=pd.Categorical(np.where(mroz.city, "city", "farm"), ["none", "farm", "city"]))
    fit = ldv.linear("hours ~ area + C(kidslt6 > 1)", frame).mle()
    assert fit.predict(frame.copy())["estimate"].mean() == pytest.approx(mroz.hours.mean())


def test_mcfaddens_r2_is_the_same_for_grouped_trials(mroz):
    cells = mroz.groupby("educ", as_index=False).inlf.agg(["sum", "size"])
    grouped, single = ldv.logit("sum ~ educ", cells, trials="size").mle(), ldv.logit("inlf ~ educ", mroz).mle()
    assert grouped.statistics["mcfadden_r2"] == pytest.approx(single.statistics["mcfadden_r2"])


def test_statas_factor_mark_gets_its_translation(mroz):
    with pytest.raises(ldv.SpecificationError, match=re.escape("Write C(educ)")):
        ldv.probit("inlf ~ i.educ", mroz)
