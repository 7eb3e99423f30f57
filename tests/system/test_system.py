"""ldv.system: its rows, its special cases, what identifies it, and bad input."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_ldv as ldv
from bayes_ldv._api.untrusted import require_safe_arguments
from tests import cases
from tests.system.brute_force import DOSING, SCHOOLING, TRAINING, errors, population
from tests.zoo import ZOO, simulated

IV = {"school ~ x + z": "continuous", "work ~ school + x": "binary"}


@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("heckman", {"y ~ x": "continuous", "a ~ x + z": "binary"}),
        ("heckman_binary", {"b ~ x": "binary", "a ~ x + z": "binary"}),
        ("tobit3", {"y ~ x": "continuous", "hours ~ x + z": "censored"}),
        ("interval", {"lo + hi ~ x": "interval"}),
        ("ordered_scale", {"level ~ x": {"kind": "ordered", "scale": "~ x"}}),
        (
            "heckman_flexible",
            {"y ~ x": {"kind": "continuous", "scale": "~ x", "margin": "flexible"}, "a ~ x + z": "binary"},
        ),
    ],
)
def test_the_other_models_are_special_cases(name, formula):
    special, general = ZOO[name].build(simulated(name)), ldv.system(formula, simulated(name))
    assert general.mle().loglik == pytest.approx(special.mle().loglik, abs=1e-6)
    assert_allclose(np.sort(general.map().params), np.sort(special.map().params), atol=2e-3)


def test_the_likelihood_of_an_interval_with_a_treatment_is_the_integral():
    rows, e = population(40, 1), errors([0.6], 40, 2)
    rows["d"] = 1 * (rows.z + e[0] > 0)
    low = np.floor(rows.d + rows.x + e[1]).clip(-2, 2)
    rows["low"], rows["high"] = low.where(low > -2), (low + 1).where(low < 2)
    model = ldv.system({"d ~ z": "binary", "low + high ~ d + x": "interval"}, rows)
    normal, mean = stats.multivariate_normal(cov=[[1, 0.6], [0.6, 1]]), rows.d + rows.x
    lower = np.column_stack([np.where(rows.d, -rows.z, -np.inf), rows.low.fillna(-np.inf) - mean])
    upper = np.column_stack([np.where(rows.d, np.inf, -rows.z), rows.high.fillna(np.inf) - mean])
    expected = sum(np.log(normal.cdf(high, lower_limit=low)) for low, high in zip(lower, upper, strict=True))
    truth = {"beta_d": [0, 1], "beta_low": [0, 1, 1], "sigma_low": 1, "rho": 0.6}
    assert model.loglik(truth) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("world", [SCHOOLING, DOSING, TRAINING])
def test_simulation_is_that_of_the_system_written_by_hand(world):
    data = world.data(20_000)
    drawn = ldv.system(world.formula, data).simulate(world.truth, seed=3)
    for name in data.columns[4:]:
        assert stats.ks_2samp(data[name].fillna(-99), drawn[name].fillna(-99)).pvalue > 1e-4
    assert_allclose(drawn.corr(), data.corr(), atol=0.05)


@pytest.mark.parametrize("rule", ["a == 1", "a == 1 & b == 0", "a == 1 | b == 1", "level > 1", "hours > 0"])
@pytest.mark.parametrize("holes", [0, 15])
def test_simulation_keeps_the_rule_that_the_data_show(rule, holes):
    data = simulated("tobit", 600)
    data["y"] = data.y.where(data.eval(rule) & (data.index >= holes))
    formula = {
        "a ~ z": "binary",
        "b ~ v": "binary",
        "level ~ u": "ordered",
        "hours ~ t": "censored",
        "y ~ x": "continuous",
    }
    model = ldv.system(formula, data)
    truth = pd.Series(0.0, model.labels)
    truth[["cutpoints_level[0|1]", "cutpoints_level[2|3]", "sigma_hours", "sigma_y"]] = [-1, 1, 1, 1]
    drawn = model.simulate(truth, seed=1)
    assert (drawn.y.notna() == (drawn.eval(rule) & ~(data.y.isna() & data.eval(rule)))).all()


def test_a_regressor_is_needed_only_where_its_equation_is_present():
    data = SCHOOLING.data().assign(w=lambda frame: frame.u.where(frame.work == 1))
    formula = {"work ~ v": "binary", "wage ~ w": "continuous"}
    assert ldv.system(formula, data).nobs == len(data)
    data.loc[data.work.idxmax(), "w"] = np.nan
    with pytest.warns(ldv.DataWarning, match="1 where 'w' is empty and 'wage' is seen"):
        assert ldv.system(formula, data).nobs == len(data) - 1


def test_a_row_whose_regressor_is_an_absent_response_stays_in_the_other_equations():
    data, formula = SCHOOLING.data(), {"work ~ v": "binary", "wage ~ z": "continuous", "u ~ wage": "continuous"}
    with pytest.warns(ldv.DataWarning, match="their 'u' is not used"):
        model = ldv.system(formula, data)
    assert model.mle().loglik == ldv.system(formula, data.assign(u=data.u.where(data.work == 1))).mle().loglik
    with pytest.raises(ldv.DataError, match="'wage' is empty where 'u' is seen"):
        ldv.system(formula, data, missing="raise")


def test_two_equations_never_seen_together_are_a_switching_regression():
    data = simulated("switching")
    data = data.assign(y0=data.y.where(data.a == 0), y1=data.y.where(data.a == 1))
    with pytest.warns(ldv.IdentificationWarning, match=r"rho\[y0\|y1\]"):
        fit = ldv.system({"y0 ~ x": "continuous", "y1 ~ x + v": "continuous", "a ~ x + z": "binary"}, data).mle()
    assert fit.status["rho[y0|y1]"] == "unidentified"
    assert fit.loglik == pytest.approx(ZOO["switching"].build(data).mle().loglik, abs=1e-6)
    with pytest.raises(ldv.SpecificationError, match="do not identify"):
        fit.margins(equation="y0", given={"y1": 1})


@pytest.mark.filterwarnings("default::bayes_ldv.AssumptionWarning")
def test_the_first_stage_statistic_is_that_of_least_squares():
    data = cases.data("mroz_iv")
    controls = data[["educ", "exper", "expersq", "age", "kidslt6", "kidsge6"]].assign(one=1)
    small, large = (np.linalg.lstsq(x, data.nwifeinc)[1][0] for x in (controls, controls.assign(z=data.huseduc)))
    fit = cases.model("system_mroz_iv_probit").mle()
    assert f"F(1, 745) = {(small - large) / large * 745:.2f}" in fit.identification()
    assert "nwifeinc is exogenous" in str(fit.correlations())


def test_weak_instruments_are_warned_of():
    data = SCHOOLING.data()
    noise = data.u - np.polyval(np.polyfit(data.school, data.u, 1), data.school) + 0.05 * data.z
    model = ldv.system({"school ~ noise": "continuous", "v ~ school": "continuous"}, data.assign(noise=noise))
    with pytest.warns(ldv.IdentificationWarning, match="are weak"):
        assert "its instruments are weak" in model.mle().identification()


def test_one_strong_instrument_does_not_serve_two_regressors():
    data = population(500, 3).assign(a=lambda f: f.z + errors([0], 500, 4)[0], b=lambda f: f.z + errors([0], 500, 4)[1])
    model = ldv.system({"a ~ z + v": "continuous", "b ~ z + v": "continuous", "x ~ a + b": "continuous"}, data)
    assert all(stage.statistic < 15 for stage in model._family.instruments.first_stages.values())
    with pytest.raises(ldv.SpecificationError, match=r"too few excluded instruments \('z'\)"):
        ldv.system({"a ~ z": "continuous", "b ~ z": "continuous", "x ~ a + b": "continuous"}, data)


@pytest.mark.parametrize("first", ["school ~ x", "school ~ copy", "school ~ 1"])
def test_a_continuous_regressor_without_an_instrument_is_refused(first):
    data = SCHOOLING.data().assign(copy=lambda frame: 1e6 * frame.x + 2e9)
    with pytest.raises(ldv.SpecificationError, match="no excluded instrument"):
        ldv.system({first: "continuous", "work ~ school + x": "binary"}, data)


@pytest.mark.parametrize(
    "formula",
    [
        {"school ~ x + I(x**2)": "continuous", "work ~ school + x": "binary"},
        {"school ~ x": {"kind": "continuous", "scale": "~ x"}, "work ~ school + x": "binary"},
        {"work ~ x": "binary", "school ~ work + x": "continuous"},
        {"work ~ x": "binary", "wage ~ x": "continuous"},
    ],
)
def test_identification_by_functional_form_is_warned_of(formula):
    with pytest.warns(ldv.IdentificationWarning, match="assumption of normal errors"):
        ldv.system(formula, SCHOOLING.data())


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ({"school ~ work + z": "continuous", "work ~ school + x": "binary"}, "circle"),
        ({"school ~ x": "binary"}, "binary equation of 'school'.*two values"),
        ({"school ~ x": "ordered"}, "ordered equation of 'school'.*continuous"),
        ({"rounded ~ x": "ordered"}, "levels in"),
        ({"school ~ x": "censored"}, "beyond a limit"),
        ({"word ~ x": "continuous"}, "continuous equation of 'word'"),
        ({"word ~ x": "ordered"}, "no order of their own"),
        ({"school ~ x": "interval"}, "two columns"),
        ({"work ~ x": "probit"}, "Did you mean 'binary'"),
        ({"work ~ x": "binary", "nothing ~ x": "continuous"}, "has no rows"),
        ({"work ~ x": "binary", "wage ~ nothing": "continuous"}, "has no rows"),
        ({"work ~ x": "binary", "work ~ z": "binary"}, "several equations for 'work'"),
        ([{"formula": "work ~ x", "kind": "binary", "lower": 0}], "does not take 'lower'"),
        ([{"formula": "work ~ x", "kind": "binary", "scales": "~ z"}], "Did you mean 'scale'"),
        ([{"formula": "work ~ x"}], "no kind"),
        (["work ~ x"], "An equation is a dict"),
        ("work ~ x", "takes a dict"),
        ({f"level{k} ~ x": "ordered" for k in range(5)}, "too many latent dimensions"),
        ({f"I(level{k} > 0) ~ x": "binary" for k in range(9)}, "too many latent dimensions"),
    ],
)
def test_bad_input_is_named(formula, message):
    data = SCHOOLING.data(250).assign(**{f"level{k}": np.random.default_rng(k).integers(3, size=250) for k in range(9)})
    data = data.assign(nothing=np.nan, word=data.level0.map(dict(enumerate("abc"))), rounded=(data.school * 30).round())
    with pytest.raises((ldv.SpecificationError, ldv.DataError), match=message):
        ldv.system(formula, data)


@pytest.mark.parametrize(
    ("formula", "message"),
    [({"work ~ x": "continuous"}, "two values"), ({"work ~ v": "binary", "filled ~ x": "continuous"}, "is 0 in all")],
)
def test_doubtful_input_is_questioned(formula, message):
    with pytest.warns(ldv.DataWarning, match=message):
        ldv.system(formula, SCHOOLING.data().assign(filled=lambda frame: frame.wage.fillna(0)))


@pytest.mark.parametrize(
    "formula",
    [
        {"y ~ I(open('f'))": "binary"},
        {"y ~ x": {"kind": "binary", "scale": "I(open('f'))"}},
        [{"formula": "y ~ I(open('f'))", "kind": "binary"}],
        [{"formula": "y ~ x", "kind": "binary", "scale": "~ I(open('f'))"}],
        {"order": "y ~ I(open('f'))"},
    ],
)
def test_a_formula_from_a_file_is_checked_wherever_it_stands(formula):
    with pytest.raises(ldv.SpecificationError, match="open"):
        require_safe_arguments({"formula": formula}, population(5, 0))


def test_a_saved_fit_keeps_its_levels_and_answers(tmp_path):
    data = DOSING.data().assign(grade=lambda frame: frame.grade.map({1: "so-so (low)", 2: "fair", 3: "good"}))
    formula = [*DOSING.formula[:2], DOSING.formula[2] | {"order": ["so-so (low)", "fair", "good"]}]
    fit = ldv.system(formula, data).mle()
    fit.save(tmp_path / "fit.nc")
    assert_allclose(ldv.load(tmp_path / "fit.nc").margins(given={"dose": 20}), fit.margins(given={"dose": 20}))
    check = fit.predictive_check(draws=100)
    assert "correlation of dose and grade" in check.index
    assert check.p_greater.between(0.005, 0.995).mean() > 0.9
