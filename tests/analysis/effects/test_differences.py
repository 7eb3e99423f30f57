"""Differences between effects and between margins, and the keys of at= in choice data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import bayes_ldv as ldv
from tests.zoo import ZOO, simulated

COLUMNS = ["estimate", "se", "lower", "upper"]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(3)
    frame = pd.DataFrame({"x": rng.normal(size=300), "g": rng.integers(2, size=300), "k": rng.choice(list("abc"), 300)})
    return frame.assign(y=rng.random(300) < expit(frame.x + frame.g), w=frame.x * frame.g + rng.normal(size=300))


def test_a_difference_between_groups_has_the_error_of_its_closed_form(data):
    fit = ldv.logit("y ~ x + g", data).mle(cov="robust")

    def gap(b):
        p = expit(b.iloc[0] + b.iloc[1] * data.x + b.iloc[2] * data.g)
        return (b.iloc[1] * p * (1 - p)).groupby(data.g).mean().diff().iloc[1]

    table = fit.effects(variables="x", by="g", difference="g")
    assert_allclose(table, fit.derived(gap), rtol=1e-4)
    assert "g = 1 less g = 0" in str(table)
    assert_allclose(fit.effects(variables="x", by="g", difference={"g": 1}).z, -table.z)


def test_a_difference_of_margins_is_the_discrete_effect(data):
    model = ldv.logit("y ~ x + g + k", data)
    for fit in (model.mle(), model.sample(seed=1, chains=2, cores=1, progress=False)):
        table = fit.margins(at={"k": ["a", "b", "c"]}, difference=True)
        assert table.index.tolist() == ["b vs a", "c vs a"]
        assert_allclose(table[COLUMNS], fit.effects(variables="k")[COLUMNS], rtol=1e-6)
    assert table["p_positive"].between(0, 1).all()


def test_differences_of_differences_are_a_linear_models_interactions(data):
    fit = ldv.linear("w ~ x * g + g * k", data).mle()
    expected = fit.coefficients()
    table = fit.margins(at={"x": [0, 1], "g": [0, 1]}, difference=["x", "g"])
    assert_allclose(table, expected.loc[["beta[x:g]"]], rtol=1e-6)
    table = fit.effects(variables="k", at={"g": [0, 1]}, difference="g")
    assert table.contrast.tolist() == ["b vs a", "c vs a"]
    assert_allclose(table.z, expected.z.filter(like="g:k"), rtol=1e-6)


def test_treatment_effects_by_group():
    fit = ZOO["switching"].build(simulated("switching").assign(high=lambda d: d.x > 0)).two_step()
    each = fit.treatment_effects(by="high").estimate.unstack()
    assert_allclose(fit.treatment_effects(by="high", difference=True).estimate, each[True] - each[False])


@pytest.mark.parametrize(
    "options", [{"difference": True}, {"by": "g", "difference": "k"}, {"at": {"x": 1}, "difference": "x"}]
)
def test_a_difference_needs_two_rows(data, options):
    with pytest.raises(ldv.SpecificationError, match="difference="):
        ldv.logit("y ~ x + g", data).mle().margins(**options)


def choice(frame):
    fit = ldv.conditional_logit("chosen ~ gcost + wait", frame, case="id", alternative="mode").mle()

    def shares(cost):
        constants = np.array([fit.params.get(f"alpha[{mode}, Intercept]", 0) for mode in frame["mode"]])
        odds = np.exp(constants + fit.params["beta[gcost]"] * cost + fit.params["beta[wait]"] * frame.wait)
        return (odds / odds.groupby(frame.id).transform("sum"))[frame["mode"] == "air"]

    return fit, shares


def test_keys_of_at_act_together_in_any_order():
    travel = ldv.datasets.load("travel_mode")
    fit, shares = choice(travel)
    expected = [shares(np.where(travel["mode"] == "air", fare, 80)).mean() for fare in (50, 200)]
    for at in ({("gcost", "air"): [50, 200], "gcost": 80}, {"gcost": 80, ("gcost", "air"): [50, 200]}):
        assert_allclose(fit.margins(at=at).estimate.xs("air", level="alternative"), expected)
    with pytest.raises(ldv.SpecificationError, match="twice"):
        fit.margins(at={"gcost": 80, ("gcost", None): 90})


def test_a_cross_elasticity_is_over_the_cases_that_offer_both():
    travel = ldv.datasets.load("travel_mode").query("mode != 'air' or chosen == 1 or id % 2 == 1")
    fit, shares = choice(travel)
    expected = (-fit.params["beta[gcost]"] * travel.gcost * shares(travel.gcost)).mean()
    assert fit.effects(variables="gcost", elasticity=True).estimate["gcost", "air", "car"] == pytest.approx(
        expected, 1e-5
    )
