"""Hurdle models, against their two parts fitted alone, simulation and the tobit."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_ldv as ldv
from tests.zoo import regressors

TERMS = "educ + exper + age + kidslt6"


def test_the_likelihood_is_a_probit_times_the_amount(mroz):
    probit, workers = ldv.probit(f"inlf ~ {TERMS}", mroz).mle(), mroz[mroz.hours > 0]
    amount = ldv.linear(f"log(hours) ~ {TERMS}", workers).mle()
    fit = ldv.hurdle(f"hours ~ {TERMS}", mroz, amount="lognormal").mle()
    assert fit.loglik == pytest.approx(probit.loglik + amount.loglik - np.log(workers.hours).sum())
    assert_allclose(fit.se.filter(like="gamma"), probit.se, rtol=1e-4)
    assert_allclose(fit.effects("probability").estimate, probit.effects().estimate, rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "added"),
    [
        ({"amount": "lognormal", "scale": "~ x"}, {"delta": 0.2}),
        ({}, {}),
        ({"margin": "flexible"}, {"skew": 0.5, "tail": 0.8}),
    ],
)
def test_predictions_are_the_means_of_simulated_outcomes(options, added):
    frame = regressors(60_000).assign(x=lambda d: 1.0 * (d.x > 1))
    model = ldv.hurdle("hours ~ x", frame, **options)
    params = {"beta": [0.2, 0.6], "gamma": [-0.2, 0.7], "sigma": 0.7} | added
    y, theta = model.simulate(params, seed=1).hours[frame.x == 1], model._family.parameters.complete(params)
    for what, values in {"mean": y, "conditional": y[y > 0], "probability": 1.0 * (y > 0)}.items():
        found = model._family.predictor(frame[frame.x == 1].head(1), what).evaluate(theta).item()
        assert abs(found - values.mean()) < 5 * stats.sem(values)


@pytest.mark.filterwarnings("ignore:.*(skew|normal)")
def test_the_tobit_is_tested_within_the_truncated_hurdle(mroz):
    model, tobit = ldv.hurdle(f"hours ~ {TERMS}", mroz), ldv.tobit(f"hours ~ {TERMS}", mroz).mle()
    fit = model.mle()
    for test in (fit.tobit_test(), ldv.lr_test(tobit, fit)):
        assert (test.statistic, test.df) == (pytest.approx(2 * (fit.loglik - tobit.loglik)), 5)
    robust = model.mle(cov="robust")
    by_hand = robust.wald(*(f"gamma[{t}] = beta[{t}] / sigma" for t in ["Intercept", *TERMS.split(" + ")]))
    assert robust.tobit_test().statistic == pytest.approx(by_hand.statistic)
    lognormal = ldv.hurdle(f"hours ~ {TERMS}", mroz, amount="lognormal").mle()
    with pytest.raises(ldv.SpecificationError, match="special case"):
        lognormal.tobit_test()
    with pytest.raises(ldv.SpecificationError, match="special case"):
        ldv.lr_test(tobit, lognormal)
    with pytest.raises(ldv.SpecificationError, match="exper"):
        ldv.hurdle("hours ~ educ + exper", mroz, selection="~ educ").mle().tobit_test()


def test_the_amounts_regressors_may_be_empty_at_the_zeros(mroz):
    with pytest.warns(ldv.AssumptionWarning):
        fit = ldv.hurdle("hours ~ lwage + C(city)", mroz, selection="~ educ + age").mle()
    assert fit.nobs == 753
    assert np.isfinite(fit.effects("conditional", rows="selected").estimate).all()
    assert list(fit.predictive_check(draws=50).index[:1]) == ["share hours = 0"]
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(mroz.head(3)), fit.predict(mroz.head(3)))


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("I(hours - 5) ~ educ", {}, "negative"),
        ("I(hours + 5) ~ educ", {}, "never 0"),
        ("hours ~ educ", {"amount": "gamma"}, "lognormal"),
        ("hours ~ educ", {"selection": "inlf ~ educ"}, "nothing to the left"),
        ("hours ~ educ", {"selection": "~ hours"}, "reads the outcome"),
        ("hours ~ educ", {"amount": "lognormal", "margin": "flexible"}, "without a mean"),
    ],
)
def test_bad_input_is_explained(mroz, formula, options, words):
    with pytest.raises((ldv.DataError, ldv.SpecificationError), match=words):
        ldv.hurdle(formula, mroz, **options)
