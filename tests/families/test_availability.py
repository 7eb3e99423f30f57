"""Availability columns in any coding."""

import numpy as np
import pandas as pd
import pytest

import bayes_ldv as ldv

HAS_C = np.arange(60) % 3 > 0
WIDE = pd.DataFrame({"cost_a": 1.0, "cost_b": 2.0, "cost_c": 3.0, "pick": np.where(HAS_C, ["a", "c"] * 30, "b")})


def reshaped(yes, no, **columns):
    frame = WIDE.assign(**{"av_a": yes, "av_b": yes, "av_c": pd.Series([no, yes])[HAS_C * 1].to_list()} | columns)
    return ldv.wide_to_long(frame, choice="pick", alternatives=list("abc"), varying=["cost"], available="av_{}")


@pytest.mark.parametrize("coding", [("yes", "no"), ("1", "0"), ("TRUE", " False"), (True, None), ("Y", ""), (1.0, "0")])
def test_words_and_numbers_say_what_is_on_offer(coding):
    long = reshaped(*coding)
    assert long.case[long.alternative == "c"].tolist() == list(1 + np.flatnonzero(HAS_C))
    assert len(long) == 120 + HAS_C.sum()


@pytest.mark.parametrize("coding", [(1, 2), (2, 1), (1, -9), ("ja", "nein")])
def test_another_coding_is_read_from_the_choices_and_said(coding):
    with pytest.warns(ldv.DataWarning, match=f"took '{coding[0]}' to mean on offer"):
        pd.testing.assert_frame_equal(reshaped(*coding), reshaped(1, 0))


def test_a_count_is_on_offer_unless_it_is_zero():
    pd.testing.assert_frame_equal(reshaped(1, 0, av_a=2), reshaped(1, 0))


def test_an_unclear_coding_is_refused_and_an_impossible_choice_questioned():
    with pytest.raises(ldv.DataError, match="not clear"):
        reshaped(1, 0, av_c=[1, 0, -9] * 20)
    with pytest.warns(ldv.DataWarning, match="chose an alternative that is not on offer"):
        reshaped(0, 1)
