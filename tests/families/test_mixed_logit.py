"""The mixed logit, against brute-force integration and simulated people."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import bayes_ldv as ldv

LONG = {"case": "case", "alternative": "option", "individual": "~ 0"}
FORMULA, RANDOM = "chosen ~ I(-price) + time + quality", {"I(-price)": "lognormal", "time": "normal"}
TRUTH = {"beta": [0.2, -0.8, 0.6], "sigma_u": [0.5, 0.9], "rho_u": 0.4}


def template(people, choices=5, seed=0):
    rng, n = np.random.default_rng(seed), 3 * choices * people
    frame = pd.DataFrame(rng.normal(size=(n, 3)), columns=["price", "time", "quality"])
    rows = np.arange(n)
    frame = frame.assign(case=rows // 3, option=rows % 3, person=rows // (3 * choices), chosen=1 * (rows % 3 == 0))
    return frame[(rows % 7 > 0) | (frame.chosen == 1) | (rows % 3 == 1)].sample(frac=1, random_state=seed)


def build(frame, **options):
    return ldv.mixed_logit(
        FORMULA, frame, **LONG, **{"group": "person", "random": RANDOM, "correlated": True} | options
    )


@cache
def fitted():
    return build(build(template(300)).simulate(TRUTH, seed=1)).mle()


def grid(params):
    """Coefficients on a fine grid, and its weights."""
    first, second = (axis.ravel() for axis in np.meshgrid(*[np.linspace(-7, 7, 141)] * 2))
    (a, b, c), (sd_a, sd_b), rho = params["beta"], params["sigma_u"], params["rho_u"]
    tastes = [np.exp(a + sd_a * first), b + sd_b * (rho * first + np.sqrt(1 - rho**2) * second), c + 0 * first]
    return np.array(tastes), special.softmax(-(first**2 + second**2) / 2)


def probabilities(case, tastes):
    return special.softmax(np.column_stack([-case.price, case.time, case.quality]) @ tastes, axis=0)


def as_blocks(params):
    return {"beta": params.iloc[:3].to_numpy(), "sigma_u": params.iloc[3:5].to_numpy(), "rho_u": params.iloc[5]}


@pytest.mark.parametrize("unit", ["person", "case"])
def test_the_likelihood_is_the_integral(unit):
    frame = build(template(12)).simulate(TRUTH, seed=2)
    tastes, weights = grid(TRUTH)
    expected = sum(
        np.log(
            np.prod([case.chosen @ probabilities(case, tastes) for _, case in own.groupby("case")], axis=0) @ weights
        )
        for _, own in frame.groupby(unit)
    )
    assert build(frame, group=None if unit == "case" else unit).loglik(TRUTH) == pytest.approx(expected, abs=1e-5)


def test_shares_elasticities_and_own_coefficients_are_those_of_the_integral():
    fit = fitted()
    frame, (tastes, weights) = fit.model._family.sample.frame, grid(as_blocks(fit.params))
    own = frame[frame.person == 3]
    found = fit.predict(own).estimate
    posterior = weights.copy()
    for _, case in own.groupby("case"):
        assert_allclose(found[case.index], probabilities(case, tastes) @ weights, rtol=1e-5)
        posterior *= case.chosen @ probabilities(case, tastes)
    assert_allclose(fit.group_effects().estimate[3], tastes[:2] @ posterior / posterior.sum(), rtol=1e-3)
    known, utility = (fit.predict(own, what, group="known").estimate for what in ("probability", "latent"))
    for _, case in own.groupby("case"):
        assert_allclose(known[case.index], probabilities(case, tastes) @ posterior / posterior.sum(), atol=2e-4)
    design = np.column_stack([-own.price, own.time, own.quality])
    assert_allclose(utility, design @ tastes @ posterior / posterior.sum(), atol=5e-3)

    elasticities = []
    for _, case in own.groupby("case"):
        p = probabilities(case, tastes)[(case.option == 0).argmax()]
        elasticities.append(-case.price[case.option == 0].item() * (tastes[0] * p * (1 - p)) @ weights / (p @ weights))
    found = fit.effects(variables="price", elasticity=True, rows=frame.person == 3).estimate["price", "0", "0"]
    assert found == pytest.approx(np.mean(elasticities), rel=1e-4)


def test_willingness_to_pay_is_distributed_as_in_simulated_people():
    fit, n = fitted(), 400_000
    p = as_blocks(fit.params)
    covariance = np.outer(p["sigma_u"], p["sigma_u"]) * [[1, p["rho_u"]], [p["rho_u"], 1]]
    log_price, time = np.random.default_rng(0).multivariate_normal(p["beta"][:2], covariance, n).T
    table = fit.willingness_to_pay("price")
    for name, values in {"time": time / np.exp(log_price), "quality": p["beta"][2] / np.exp(log_price)}.items():
        assert abs(table.estimate[name, "mean"] - values.mean()) < 5 * stats.sem(values)
        for label, share in {"10%": 0.1, "median": 0.5, "90%": 0.9}.items():
            assert np.mean(values < table.estimate[name, label]) == pytest.approx(share, abs=0.002 + 2.5 / np.sqrt(n))
    median = fit.derived("beta[quality] / exp(beta[I(-price)])").iloc[0]
    assert_allclose(table.loc[("quality", "median"), ["estimate", "se"]], median[["estimate", "se"]], rtol=2e-3)


def test_the_log_of_a_coefficient_has_no_test():
    table = fitted().coefficients()
    assert table.pvalue.isna()[:3].tolist() == [True, False, False] and table.lower[:3].notna().all()
    assert "Not tested, as the log" in str(fitted())
    with pytest.raises(ldv.SpecificationError, match="positive by assumption"):
        fitted().wald("price")


def test_a_normal_cost_coefficient_gives_no_mean():
    fit = build(fitted().model._family.sample.frame, random={"I(-price)": "normal"}, correlated=False).mle()
    assert "mean" not in fit.willingness_to_pay("price").index.get_level_values(1)


def test_the_conditional_logit_is_nested_at_the_boundary():
    fit = fitted()
    pooled = ldv.conditional_logit(FORMULA, fit.model._family.sample.frame, **LONG).mle()
    test = ldv.lr_test(pooled, fit)
    assert test.boundary and test.statistic == pytest.approx(2 * (fit.loglik - pooled.loglik))
    assert fit.pooling_test().statistic == pytest.approx(test.statistic, abs=1e-4)


def test_a_saved_fit_predicts_the_same(tmp_path):
    fitted().save(tmp_path / "fit.nc")
    rows = fitted().model._family.sample.frame.query("case < 4")
    assert_allclose(ldv.load(tmp_path / "fit.nc").predict(rows), fitted().predict(rows))


def test_a_cluster_bootstrap_gives_each_copy_of_a_person_its_own_cases():
    model = build(fitted().model._family.sample.frame.query("person < 60"), random={"time": "normal"}, correlated=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ldv.BoundaryWarning)
        study = ldv.bootstrap(model, replications=30, seed=1, workers=1, progress=False)
    assert study.se["beta[quality]"] == pytest.approx(model.mle(cov="robust").se["beta[quality]"], rel=0.6)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"random": {}}, "conditional_logit"),
        ({"random": {"tme": "normal"}}, "Did you mean 'time'"),
        ({"random": {"time": "uniform"}}, "distribution"),
        ({"random": {"time": "normal"}}, "two random coefficients"),
        ({"random": {"time": "lognormal"}, "correlated": False}, r"Write I\(-time\)"),
        ({"group": "option"}, "several groups"),
    ],
)
def test_bad_input_is_explained(options, words):
    with pytest.raises((ldv.DataError, ldv.SpecificationError), match=words):
        build(fitted().model._family.sample.frame, **options).mle()


def test_what_has_no_meaning_here_is_refused():
    for call in (fitted().icc, fitted().odds_ratios, lambda: fitted().iia_test(drop=0), fitted().model.two_step):
        with pytest.raises(ldv.SpecificationError):
            call()
    assert "lognormal" in str(fitted())
