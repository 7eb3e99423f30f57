"""Predictions, effects and treatment effects of systems, against brute-force simulation."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtr

import bayes_ldv as ldv
from tests import cases
from tests.system.brute_force import DOSING, DRAWS, SCHOOLING, TRAINING, World, assert_is_mean, errors

ROW = pd.Series({"x": 0.6, "z": -0.3, "v": 0.2, "u": 0.8})
at_truth = cache(World.at_truth)


def predicted(world, fixed=None, **options):
    return at_truth(world).predict(dict(ROW) | (fixed or {}), **options).estimate.to_numpy()


def everyone(world, fixed=None, **changes):
    """Many people like each row of the data, with the same errors in every call."""
    rows = world.data().iloc[np.arange(DRAWS) % 400].reset_index(drop=True)
    moved = rows.assign(**{name: rows[name] + step for name, step in changes.items()})
    return rows, pd.DataFrame(world.respond(moved, errors(world.truth["rho"], DRAWS, 9), fixed or {}))


@pytest.mark.parametrize(
    ("world", "fixed", "options", "answer"),
    [
        (SCHOOLING, {"school": 2}, {"equation": "work"}, "work"),
        (SCHOOLING, {"school": 2}, {}, "wage"),
        (SCHOOLING, {"school": 2}, {"what": "conditional"}, "wage[work == 1]"),
        (SCHOOLING, {"school": 2}, {"given": {"work": 0}}, "wage[work == 0]"),
        (SCHOOLING, {}, {"equation": "work", "total": True}, "work"),
        (SCHOOLING, {}, {"what": "conditional", "total": True}, "wage[work == 1]"),
        (SCHOOLING, {}, {"equation": "school", "given": {"work": 1}}, "school[work == 1]"),
        (SCHOOLING, {}, {"equation": "work", "given": {"school": 1.5}}, "work[abs(school - 1.5) < 0.04]"),
        (SCHOOLING, {}, {"equation": "work", "given": {"wage": 2}, "total": True}, "work[abs(wage - 2) < 0.04]"),
        (DOSING, {"dose": 20}, {"equation": "hours"}, "hours"),
        (DOSING, {}, {"equation": "hours", "total": True}, "hours"),
        (DOSING, {}, {"equation": "hours", "total": True, "what": "conditional"}, "hours[0 < hours < 2.5]"),
        (
            DOSING,
            {},
            {"equation": "hours", "given": {"dose": [20, 40]}, "what": "probability"},
            "(0 < hours < 2.5)[dose > 10]",
        ),
        (DOSING, {"dose": 40, "hours": 1}, {"what": "mean"}, "grade"),
        (DOSING, {}, {"what": "mean", "total": True}, "grade"),
        (DOSING, {}, {"what": "mean", "given": {"dose": 20, "hours": 0}}, "grade[dose == 20 & hours == 0]"),
        (DOSING, {}, {"what": "mean", "total": True, "given": {"hours": "uncensored"}}, "grade[0 < hours < 2.5]"),
        (DOSING, {}, {"equation": "hours", "total": True, "given": {"grade": 2}}, "hours[grade == 2]"),
        (TRAINING, {"trained": 1}, {"equation": "pay"}, "pay"),
        (TRAINING, {}, {"equation": "pay", "given": {"trained": 1}}, "pay[trained == 1]"),
        (TRAINING, {}, {"total": True}, "owns"),
        (TRAINING, {}, {"equation": "trained", "given": {"pay": 0.5}}, "trained[abs(pay - 0.5) < 0.02]"),
        (TRAINING, {}, {"equation": "trained", "given": {"owns": 1}, "total": True}, "trained[owns == 1]"),
    ],
)
def test_a_prediction_is_the_mean_among_simulated_people(world, fixed, options, answer):
    people, (value, _, condition) = world.people_like(ROW, fixed), answer.rstrip("]").partition("[")
    assert_is_mean(
        predicted(world, fixed, **options)[0], (people.query(condition) if condition else people).eval(value)
    )


def test_each_level_has_its_probability():
    people, found = DOSING.people_like(ROW), predicted(DOSING, total=True)
    for level, probability in enumerate(found, 1):
        assert_is_mean(probability, people.grade == level)
    assert found.sum() == pytest.approx(1)


def test_own_values_are_each_rows_values():
    fit, rows = at_truth(DOSING), DOSING.data().head(12)
    own = fit.predict(rows, "mean", given=["dose", "hours"]).estimate
    for label, row in rows.iterrows():
        one = fit.predict(rows.loc[[label]], "mean", given={"dose": row.dose, "hours": row.hours})
        assert one.estimate.iloc[0] == pytest.approx(own[label])


@pytest.mark.filterwarnings("default::bayes_ldv.AssumptionWarning")
def test_the_probability_given_an_endogenous_regressor_is_the_control_function():
    fit, data = cases.model("system_mroz_iv_probit").mle(), cases.data("mroz_iv")
    income, index = (fit.predict(what="latent", equation=name).estimate for name in ("nwifeinc", "inlf"))
    rho, score = fit.params["rho[nwifeinc|inlf]"], (data.nwifeinc - income) / fit.params["sigma_nwifeinc"]
    assert_allclose(fit.predict(given="nwifeinc").estimate, ndtr((index + rho * score) / np.sqrt(1 - rho**2)))
    assert_allclose(fit.predict().estimate, ndtr(index))


def test_a_condition_far_in_a_tail_keeps_its_digits():
    found = predicted(SCHOOLING, {"school": -80}, what="conditional")[0]
    index = 0.2 - 40 - 0.3 * ROW.x + 0.8 * ROW.v
    assert found == pytest.approx(1 - 56 + 0.2 * ROW.x + 0.4 * (-index - 1 / index + 2 / index**3), rel=1e-8)


@pytest.mark.parametrize(
    ("world", "equation", "variable"),
    [(SCHOOLING, "work", "z"), (SCHOOLING, "work", "x"), (DOSING, "grade", "z"), (TRAINING, "owns", "x")],
)
def test_a_total_effect_runs_through_the_other_responses(world, equation, variable):
    low, high = (everyone(world, **{variable: step})[1][equation] for step in (-0.1, 0.1))
    table = at_truth(world).effects("mean", variable, equation=equation, total=True)
    assert_is_mean(table.estimate.iloc[0], (high - low) / 0.2)


def test_a_response_that_is_moved_or_set_no_longer_follows_its_equation():
    fit, (low, high) = at_truth(DOSING), (everyone(DOSING, {"dose": dose})[1].grade for dose in (10, 40))
    assert_is_mean(fit.margins("mean", {"dose": 40}, total=True).estimate.iloc[0], high)
    assert_is_mean(fit.effects("mean", "dose", total=True).estimate.iloc[-1], high - low)


def test_linear_effects_are_sums_of_products():
    direct, total = (at_truth(SCHOOLING).effects(total=total).estimate for total in (False, True))
    assert direct.to_dict() == pytest.approx({"school": 0.7, "x": 0.2})
    assert total.to_dict() == pytest.approx({"school": 0.7, "x": 0.2 + 0.7 * 0.4, "z": 0.7 * 0.9})


@pytest.mark.parametrize(
    ("world", "outcome", "name", "treated", "control"),
    [(TRAINING, "owns", "trained", 1, 0), (TRAINING, "pay", "trained", 1, 0), (DOSING, "grade", "dose", 40, 20)],
)
def test_treatment_effects_are_gains_among_those_who_chose_each_level(world, outcome, name, treated, control):
    table = at_truth(world).treatment_effects(treated, control, equation=outcome, what="mean").estimate
    rows, chosen = everyone(world)
    gain = everyone(world, {name: treated})[1][outcome] - everyone(world, {name: control})[1][outcome]
    assert_is_mean(table["ATE"], gain)
    for effect, level in (("ATT", treated), ("ATU", control)):
        # Each row of the data counts once, however many people like it choose as it did.
        alike = gain[(rows[name] == level) & (chosen[name] == level)]
        by_row = alike.groupby(alike.index % 400)
        error = np.sqrt((alike.var() / by_row.size()).sum()) / by_row.ngroups
        assert table[effect] == pytest.approx(by_row.mean().mean(), abs=5 * error)


def test_an_ordered_treatment_has_a_row_for_each_level_and_category():
    table = at_truth(DOSING).treatment_effects()
    assert table.index.names == ["effect", "dose", "category"]
    assert_allclose(table.estimate.groupby(["effect", "dose"]).sum(), 0, atol=1e-9)
    assert "less that with dose = 10" in table.attrs["quantity"]


@pytest.mark.filterwarnings("default::bayes_ldv.AssumptionWarning")
def test_a_treatment_goes_by_the_users_own_values():
    data = cases.data("catholic")
    usual = cases.model("system_catholic_treatment").mle().treatment_effects()
    fit = cases.model("system_catholic_treatment", data.assign(cathhs=data.cathhs + 1)).mle()
    assert_allclose(fit.treatment_effects(treated=2), usual, rtol=1e-5)
    assert_allclose(fit.treatment_effects(treated=1).estimate, -usual.estimate, rtol=1e-5)
    with pytest.raises(ldv.SpecificationError, match="names 0"):
        fit.treatment_effects(control=0)


def test_recursive_selection_models_answer_as_the_same_system_does():
    system = cases.model("system_nmes_recursive_probit").mle()
    formulas = [entry["formula"] for entry in cases.case("system_nmes_recursive_probit")["args"]["formula"]]
    probits = ldv.multivariate_probit(formulas, cases.data("nmes")).mle()
    assert_allclose(probits.effects(total=True), system.effects(total=True), rtol=1e-4)
    assert_allclose(probits.treatment_effects(), system.treatment_effects(), rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"equation": "wages"}, "not the response of an equation"),
        ({"what": "probability"}, "continuous equation of 'wage'"),
        ({"given": {"wage": 1}}, "what is predicted"),
        ({"given": {"work": 2}}, "names 2"),
        ({"given": {"school": "high"}}, "Give a number"),
        ({"given": {"work": 0}, "what": "conditional"}, "contradicts"),
        ({"given": "school", "variables": "school"}, "cannot be set or moved"),
        ({"given": "work", "at": "means"}, "leaves no row"),
        ({"total": "yes"}, "True or False"),
        ({"split": True}, "does not apply to one equation"),
        ({"pattern": [1]}, "does not apply to one equation"),
    ],
)
def test_a_question_without_an_answer_is_refused(options, message):
    with pytest.raises(ldv.SpecificationError, match=message):
        at_truth(SCHOOLING).effects(**options)


def test_a_step_in_an_endogenous_regressor_is_not_averaged_roughly():
    formula = {"school ~ x + z": "continuous", "work ~ I(school > 1) + x": "binary"}
    with pytest.raises(ldv.SpecificationError, match="Cannot average accurately over 'school'"):
        ldv.system(formula, SCHOOLING.data()).mle().margins(total=True)


def test_other_families_refuse_the_options_by_name():
    with pytest.raises(ldv.SpecificationError, match="total= is for system"):
        cases.model("mroz_heckman").two_step().effects(total=True)
