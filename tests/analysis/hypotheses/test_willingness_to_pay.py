"""Willingness to pay, against the marginal utilities worked out by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayes_ldv as ldv


@pytest.fixture(scope="module")
def travel():
    frame = ldv.datasets.load("travel_mode")
    return frame.assign(seat=np.random.default_rng(1).choice(["hard", "soft", "wide"], len(frame)))


def fitted(terms, frame):
    return ldv.conditional_logit(f"chosen ~ {terms}", frame, case="id", alternative="mode").mle()


@pytest.mark.parametrize(
    ("terms", "by_hand"),
    [
        ("gcost + wait + I(wait**2)", lambda b, d: -(b[1] + 2 * b[2] * d.wait) / b[0]),
        ("log(gcost) + wait", lambda b, d: -b[1] * d.gcost / b[0]),
        ("gcost + wait + wait:income", lambda b, d: -(b[1] + b[2] * d.income) / b[0]),
        ("I(gcost / sqrt(income)) + log1p(wait)", lambda b, d: -b[1] / (1 + d.wait) * np.sqrt(d.income) / b[0]),
    ],
)
@pytest.mark.filterwarnings("ignore::bayes_ldv.IdentificationWarning")
def test_attributes_and_the_cost_are_followed_through_their_terms(travel, terms, by_hand):
    fit = fitted(terms, travel)
    table = fit.willingness_to_pay("gcost")
    assert table.index.tolist() == ["wait"]
    assert_allclose(
        table, fit.derived(lambda params: by_hand(params.to_numpy(), travel).mean())[table.columns], rtol=1e-5
    )


def test_a_level_keeps_its_dummys_label_and_counts_its_interactions(travel):
    fit = fitted("gcost + wait * seat", travel)
    b, table = fit.params, fit.willingness_to_pay("gcost", "seat")
    expected = -(b["beta[seat[T.soft]]"] + b["beta[wait:seat[T.soft]]"] * travel.wait.mean()) / b["beta[gcost]"]
    assert table.loc["seat[T.soft]", "estimate"] == pytest.approx(expected)


def test_an_attribute_with_a_slope_for_each_alternative_has_a_row_for_each(travel):
    fit = fitted("gcost + time:mode", travel.assign(time=np.sin(np.arange(len(travel)))))
    expected = -fit.params.filter(like="time") / fit.params["beta[gcost]"]
    assert_allclose(fit.willingness_to_pay("gcost").estimate, expected)
