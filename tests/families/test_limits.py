"""A limit in other units than the response's."""

import numpy as np
import pandas as pd
import pytest

import bayes_ldv as ldv


def incomes(seed, n=500):
    x, error = np.random.default_rng(seed).normal(size=(2, n))
    return pd.DataFrame({"x": x, "w": np.exp(1 + 0.5 * x + 0.7 * error)})


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(
    ("build", "right", "wrong"),
    [
        (lambda d, top: ldv.tobit("log1p(w) ~ x", d.assign(w=np.clip(d.w - 1, 0, 4)), upper=top), np.log(5), 4),
        (lambda d, top: ldv.tobit("w ~ x", d.assign(w=np.clip(d.w - 1, 0, 4)), upper=top), 4, 4000),
        (lambda d, top: ldv.tobit("w ~ x", d.assign(w=np.clip(d.w - 1, 0, 4), t=top), upper="t"), 4, 4.5),
        (lambda d, top: ldv.truncated("log(w) ~ x", d[d.w < 5], lower=None, upper=top), np.log(5), 5),
        (lambda d, low: ldv.truncated("w ~ x", d[d.w > 2], lower=low), 2, 0),
    ],
)
def test_a_limit_that_no_row_comes_near_is_questioned(seed, build, right, wrong):
    assert build(incomes(seed), right).nobs
    with pytest.warns(ldv.DataWarning, match=f"No row comes near (upper|lower)={wrong}.*other units"):
        build(incomes(seed), wrong)


def test_a_limit_that_the_tail_just_fails_to_reach_is_not():
    frame = incomes(0).assign(w=lambda d: np.maximum(d.w - 1, 0))
    with pytest.warns(ldv.AssumptionWarning):
        fit = ldv.tobit("w ~ x", frame, upper=frame.w.max() + 1).mle()
    assert len(fit.warnings) == 1


@pytest.mark.parametrize("limit", [np.log(3), -0.1, 1234.567])
def test_two_steps_do_not_depend_on_where_the_limit_is(limit):
    rng = np.random.default_rng(0)
    x = rng.normal(size=600)
    frame = pd.DataFrame({"x": x, "y": np.maximum(1 + x + rng.normal(size=600), 0)})
    plain = ldv.tobit("y ~ x", frame).two_step()
    moved = ldv.tobit("y ~ x", frame.assign(y=frame.y + limit), lower=float(limit)).two_step()
    np.testing.assert_allclose(moved.params - [limit, 0, 0], plain.params, rtol=1e-5)
    np.testing.assert_allclose(moved.se, plain.se, rtol=1e-4)
