"""A rule's values are named as the user coded them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_ldv as ldv
from tests.zoo import simulated

RULES = ["a ~ x + z", "b ~ v"]


def recoded(frame, **codings):
    return frame.assign(**{name: frame[name].map(dict(enumerate(values))) for name, values in codings.items()})


def switching(coding, formula="y ~ x"):
    frame = simulated("switching")
    return ldv.switching(formula, recoded(frame.astype({"a": int}), a=coding), selection="a ~ x + z").two_step()


@pytest.fixture(scope="module")
def two_rules():
    return simulated("two_regimes").astype({"a": int, "b": int})


@pytest.mark.parametrize("coding", [(2, 1), (1, 2), ("no", "yes"), ("with", "without"), (1, -1), (0, -1), (5, 0)])
def test_treatment_effects_do_not_depend_on_the_coding(coding):
    plain, fit = switching((0, 1)), switching(coding)
    control, treated = coding
    for table in (fit.treatment_effects(treated, control), fit.treatment_effects(f"a = {treated}")):
        assert_allclose(table, plain.treatment_effects(), rtol=1e-4, atol=1e-7)
        assert f"(a = {treated}) less regime" in str(table)
        assert f"(a = {control})" in str(table)
    for side, value in enumerate(coding):
        expected = plain.margins(regime=side, rows="selected")
        assert_allclose(fit.margins(regime={"a": value}, rows="selected"), expected, rtol=1e-4)
        assert_allclose(fit.margins(pattern=[f"a={value}"], rows="selected"), expected, rtol=1e-4)


def test_a_value_that_could_mean_either_side_is_refused():
    fit = switching((2, 1))
    for call in (
        lambda: fit.treatment_effects(treated=1),
        lambda: fit.treatment_effects(control="1"),
        lambda: fit.predict(regime=1.0),
        lambda: fit.effects(pattern=[1]),
    ):
        with pytest.raises(ldv.SpecificationError, match="'a = 1' or 'a = 2'"):
            call()
    assert_allclose(fit.treatment_effects(treated=2), fit.treatment_effects(treated=1, control=0))
    with pytest.raises(ldv.SpecificationError, match="no value of the rule"):
        fit.predict(regime=3)


def test_formulas_go_by_the_rules_own_values():
    fit = switching((2, 1), {1: "y ~ x + v", 2: "y ~ x"})
    assert "beta_0[v]" in fit.params
    with pytest.raises(ldv.SpecificationError, match="twice"):
        switching(("no", "yes"), {"yes": "y ~ x", 1: "y ~ v", "no": "y ~ x"})


@pytest.mark.parametrize(
    "regimes",
    [
        {"p": [[1, "yes"]], "q": [[1, "no"], [2, "yes"]]},
        {"p": {"a": 1, "b": "yes"}, "q": [{"b": "no", "a": 1}, ["a=2", "b = yes"]]},
        {"p": [[0, 1]], "q": [[0, 0], [1, 1]]},
    ],
)
def test_regimes_take_the_users_values(two_rules, regimes):
    plain = ldv.multi_selection("y ~ x", two_rules, selection=RULES, regimes={"p": [[1, 1]], "q": [[1, 0], [0, 1]]})
    frame = recoded(two_rules, a=(2, 1), b=("no", "yes"))
    model = ldv.multi_selection("y ~ x", frame, selection=RULES, regimes=regimes)
    assert model.two_step().params["beta_p[x]"] == pytest.approx(plain.two_step().params["beta_p[x]"], rel=1e-5)
    assert model.patterns().set_index(["a", "b"]).loc[(1, "yes"), "regime"] == "p"


def test_the_probability_of_a_pattern_is_near_its_share(two_rules):
    frame = recoded(two_rules, a=(2, 1), b=("no", "yes"))
    table = ldv.multivariate_probit(RULES, frame).mle().margins(pattern=[1, "no"])
    assert "[a = 1, b = no]" in str(table)
    assert abs(table.estimate.iloc[0] - ((frame.a == 1) & (frame.b == "no")).mean()) < table.se.iloc[0]


def test_a_rule_filled_in_for_those_who_never_reached_it_is_questioned():
    frame = simulated("sequential")
    with pytest.warns(ldv.DataWarning, match=r"No row has \(a = 0, after_a = 1\)"):
        ldv.multi_selection("y ~ x", frame.fillna({"after_a": 0}), selection=["a ~ x + z", "after_a ~ v"])


def test_a_rule_reached_through_either_of_two_is_questioned():
    a, b, c = np.random.default_rng(0).random((3, 600)) < 0.5
    frame = pd.DataFrame({"a": a, "b": b, "c": c & (a | b)}).astype(int)
    with pytest.warns(ldv.DataWarning, match=r"No row has \(a = 0, b = 0, c = 1\)"):
        ldv.multivariate_probit(["a ~ 1", "b ~ 1", "c ~ 1"], frame)


def test_a_labelled_rule_goes_by_its_codes_and_its_labels(tmp_path):
    frame = recoded(simulated("switching").astype({"a": int}), a=(2, 1))[["y", "x", "z", "a"]]
    frame.to_stata(tmp_path / "a.dta", write_index=False, value_labels={"a": {1: "trained", 2: "not"}})
    fit = ldv.switching("y ~ x", ldv.read(tmp_path / "a.dta"), selection="a ~ x + z").two_step()
    for table in (fit.treatment_effects("trained"), fit.treatment_effects(1, 2), fit.treatment_effects("a = 1")):
        assert_allclose(table, switching((0, 1)).treatment_effects(), rtol=1e-4)
    with pytest.raises(ldv.SpecificationError, match="could mean"):
        fit.treatment_effects(treated=1)


def test_a_fit_saved_when_patterns_were_only_codes_keeps_its_meaning(two_rules, tmp_path):
    frame = recoded(two_rules, a=(1, 2), b=(1, 2))
    fit = ldv.multi_selection("y ~ x", frame, selection=RULES, regimes={"p": [[2, 2]]}).two_step()
    fit._specification = fit._specification.changed(regimes={"p": [[1, 1]]})
    fit.save(tmp_path / "old.nc")
    assert_allclose(ldv.load(tmp_path / "old.nc").margins(), fit.margins())
