"""`errors="t"` and `copula=`: likelihood, simulator and predictions agree with one another and with SciPy."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import bayes_ldv as ldv
from bayes_ldv._families.latent.copula import COPULAS
from tests.families.test_margins import predicted
from tests.zoo import ZOO, regressors, simulated

BASE = {"beta_0": [1, 2], "beta_1": [-1, 1], "gamma": [0, 1], "sigma_0": 1.5, "sigma_1": 0.8}
SKEWED = {"skew_0": 0.5, "tail_0": 0.8, "skew_1": -0.3, "tail_1": 1.2}
CASES = {
    "t": ({"errors": "t", "scale": "~ v"}, {"rho_0": -0.5, "rho_1": 0.7, "nu": 6, "delta_0": 0.3, "delta_1": -0.2}),
    "frank": ({"copula": "frank"}, {"theta_0": -4, "theta_1": 30}),
    "clayton90": ({"copula": "clayton90"}, {"theta_0": 0, "theta_1": -3}),
    "gumbel270": ({"copula": "gumbel270"}, {"theta_0": -8, "theta_1": -1.4}),
    "joe180": ({"copula": "joe180", "margin": "flexible"}, {"theta_0": 1.5, "theta_1": 4} | SKEWED),
}


def switching(name, frame):
    return ldv.switching("y ~ x", frame, selection="a ~ z", **CASES[name][0]), BASE | CASES[name][1]


@pytest.mark.parametrize("name", CASES)
def test_predictions_are_integrals_of_the_likelihood(name):
    y, row = np.sinh(np.linspace(-7, 7, 6001)), {"x": 0.5, "z": -0.8, "v": 0.4}
    grid = pd.concat([pd.DataFrame({"y": y, "a": side} | row) for side in (0, 1)])
    model, params = switching(name, pd.concat([grid, regressors(60)[grid.columns]], ignore_index=True))
    parameters = model._family.parameters
    logs = model._family.likelihood.by_unit(parameters.for_kernels(parameters.complete(params)))
    density, frame = np.exp(logs[: len(grid)].reshape(2, -1)), pd.DataFrame([row])
    mass, moment = (integrate.simpson(density * y**power, x=y) for power in (0, 1))
    assert mass.sum() == pytest.approx(1, abs=1e-6)
    assert_allclose(predicted(model, params, frame, "probability")[0], mass, atol=1e-6)
    assert_allclose(predicted(model, params, frame, "conditional")[0], moment / mass, atol=1e-5)


@pytest.mark.parametrize("name", CASES)
def test_simulated_outcomes_have_the_predicted_means(name):
    model, params = switching(name, regressors(20_000))
    frame = model.simulate(params, seed=1)
    chances, means = (predicted(model, params, frame, what) for what in ("probability", "conditional"))
    for gap in (frame.a - chances[:, 1], frame.y - np.where(frame.a == 1, means[:, 1], means[:, 0])):
        for rows in (frame.z < -0.5, frame.z > 0.5, frame.a == 1 if gap.name is None else frame.z.abs() < 0.5):
            assert abs(gap[rows].mean()) < 4.5 * gap[rows].sem()


@pytest.mark.parametrize("option", COPULAS)
def test_kendalls_tau_is_that_of_the_draws(option):
    copula, rng = COPULAS[option], np.random.default_rng(0)
    theta, rule = 2.0 * (copula.side or -2), rng.normal(size=8000)
    outcome = copula.outcome_scores(theta, rule, rng.exponential(size=8000))
    # The sd of a sample's tau is at most sqrt(2 / n), and about half of that here.
    assert stats.kendalltau(rule, outcome).statistic == pytest.approx(copula.kendall(theta), abs=0.035)
    assert stats.kstest(outcome, "norm").pvalue > 1e-5
    assert copula.from_correlation(copula.as_correlation(theta)) == pytest.approx(theta, rel=1e-3)
    assert copula.kendall(copula.independence) == 0


@pytest.mark.parametrize("option", ["frank", "clayton", "gumbel90", "joe180"])
def test_independence_is_the_normal_model_with_rho_0(option):
    frame, species = simulated("heckman", 300), ZOO["heckman"]
    null = species.build(frame, copula=option).mle(fix={"theta": COPULAS[option].independence})
    normal = species.build(frame).mle(fix={"rho": 0})
    assert null.converged and null.loglik == pytest.approx(normal.loglik, abs=1e-8)
    assert_allclose(null.se[:-1], normal.se[:-1], rtol=1e-5)


def test_the_mean_given_selection_holds_far_in_the_tail():
    """Given the rule's error u in its dependent tail, Clayton's other error is about u too."""
    model = ldv.heckman("y ~ 1", regressors(100), selection="a ~ z", copula="clayton180")
    params = {"beta": 0, "gamma": [0, 1], "sigma": 1, "theta": 3}
    means = predicted(model, params, pd.DataFrame({"z": [-40.0, 40.0]}), "conditional")[:, 0]
    assert_allclose(means, [40, 0], atol=0.05)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"errors": "t", "margin": "flexible"}, "errors='t' does not work with margin="),
        ({"errors": "t", "copula": "joe"}, "errors='t' does not work with copula="),
        ({"errors": "cauchy"}, "errors='cauchy' is not an option"),
        ({"copula": "gumble"}, "gumbel"),
        ({"copula": "frank90"}, "no rotations"),
        ({"copula": ["joe"]}, "is not an option"),
        ({"copula": "joe", "outcome": "binary"}, "copula= are for a continuous outcome"),
    ],
)
def test_what_does_not_compose_is_refused_by_name(options, words):
    with pytest.raises(ldv.SpecificationError, match=words):
        ldv.heckman("b ~ x", regressors(100), selection="a ~ z", **options)


def test_other_refusals():
    frame = regressors(200)
    with pytest.raises(ldv.SpecificationError, match="errors='t' is for one rule"):
        ldv.multi_selection("y ~ x", frame, selection=["a ~ z", "b ~ v"], errors="t")
    with pytest.raises(ldv.SpecificationError, match=r"tobit3\(\) does not take copula="):
        ldv.tobit3("y ~ x", frame, selection="hours ~ z", copula="frank")
    model = ldv.multi_selection("y ~ x", frame, selection=["a ~ z"], copula="joe90")
    with pytest.raises(ldv.SpecificationError, match="copula='joe90'"):
        model.two_step()
    with pytest.raises(ldv.SpecificationError, match="between -inf and -1"):
        model.mle(fix={"theta": 2})


@pytest.mark.parametrize("name", ["frank", "gumbel270", "joe180"])
def test_many_rows_are_interpolated_as_accurately(name):
    model, params = switching(name, regressors(100))
    frame = pd.DataFrame({"x": 0.0, "z": np.linspace(-5, 5, 401)})
    few = predicted(model, params, frame[3::57], "conditional")
    assert_allclose(predicted(model, params, frame, "conditional")[3::57], few, atol=1e-6)
