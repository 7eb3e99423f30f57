"""The compiled priors against PyMC's, the bounds of any prior, and interrupts while one is evaluated in Python."""

import signal
import sys

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import bayes_ldv as ldv
from bayes_ldv._families.parameters import Parameters
from bayes_ldv._inference.priors import compiled
from bayes_ldv._inference.priors.distributions import Distribution
from bayes_ldv._inference.priors.joint import Prior
from bayes_ldv._numerics.target.univariate import COMPILED
from tests.seeds import shifted
from tests.zoo import ZOO, simulated

COMMON = [
    "Normal([0.5, -1], 2)",
    "HalfNormal(2)",
    "TruncatedNormal(0.2, 0.5, lower=0, upper=0.9)",
    "TruncatedNormal(0, 1, lower=[9, -inf], upper=[inf, -12])",
    "StudentT([3, 7.5], mu=1, sigma=[2, 0.1])",
    "HalfStudentT(4, 2)",
    "Cauchy(1, 2.5)",
    "HalfCauchy(2)",
    "Laplace(1, 2)",
    "Logistic(1, 2)",
    "Gamma([0.7, 3], 2)",
    "Exponential(4)",
    "InverseGamma(3, 2)",
    "LogNormal(0.5, 0.7)",
    "Weibull([1, 2.5], 3)",
    "Beta([1, 3], [2.5, 1])",
    "Uniform(-1, 2)",
    "2 * Beta(3, 5) - 1",
    "(1 - Gamma(2, 3)) / 4",
    "-HalfCauchy(1) + 3",
]


@pytest.mark.parametrize("text", COMMON)
def test_a_common_prior_is_compiled_and_has_the_density_of_pymc(text):
    parameters = Parameters()
    parameters.add("beta", "real", {"term": ["a", "b"]})
    prior = Prior(parameters, {"beta": text})
    given, density = prior.given["beta"], compiled.compiled_prior(prior)
    assert density.in_python is None
    points = given.draw(np.random.default_rng(shifted(0)), 5)
    gaps = density.at(points) - given.evaluate(points).sum(axis=1)
    # Only the plain normal terms leave their constant out.
    assert_allclose(gaps, gaps[0] * prior.is_normal.any(), atol=1e-9)
    value, gradient = pt.dvector(), np.zeros(2)
    density.add(points[0], gradient)
    theirs = pt.grad(given.log_density(value).sum(), value, disconnected_inputs="ignore")
    assert_allclose(gradient, theirs.eval({value: points[0]}, mode="FAST_COMPILE", on_unused_input="ignore"), rtol=1e-9)
    for end, outwards in [(prior.lower, -1e-9), (prior.upper, 1e-9)]:
        around = np.where(np.isfinite(end), [end + outwards, end - outwards], -1e3 * np.sign(-outwards))
        assert (np.isfinite(given.evaluate(around)) == [np.isinf(end), [True, True]]).all()


def test_every_compiled_prior_is_among_those():
    assert set(COMPILED) == {text.split("(")[0] for text in COMMON[:-3]}


@pytest.mark.parametrize(
    ("given", "ends"),
    [
        (pm.Truncated.dist(pm.StudentT.dist(30, mu=0.2, sigma=0.01), lower=-40, upper=0.9), (-40, 0.9)),
        (pm.Truncated.dist(pm.Laplace.dist(5, 1e-3), upper=3000), (-np.inf, 3000)),
        (pm.Mixture.dist([1 - 1e-9, 1e-9], [pm.Uniform.dist(0, 1), pm.Uniform.dist(0, 500)]), (0, 500)),
        (pm.Gumbel.dist(0, 1), (-np.inf, np.inf)),
        (pm.SkewNormal.dist(alpha=1), (-np.inf, np.inf)),
    ],
    ids=["t", "Laplace", "mixture", "Gumbel", "skew normal"],
)
def test_a_bound_is_found_however_far_out_and_none_is_invented(given, ends):
    assert_allclose(np.ravel(Distribution.of(given, "x", ()).support()), ends)


def test_the_mode_under_a_prior_whose_far_bound_excludes_the_start():
    x, e = np.random.default_rng(shifted(6)).normal(size=(2, 200))
    y = 1 + 1.5 * x + e
    priors = {"beta": "flat", "sigma": "flat", "beta[x]": "TruncatedNormal(0.2, 0.05, lower=0, upper=0.9)"}
    right = optimize.minimize(
        lambda p: -stats.norm.logpdf(y, p[0] + p[1] * x, p[2]).sum() - stats.norm.logpdf(p[1], 0.2, 0.05),
        [1, 0.3, 1],
        bounds=[(None, None), (0, 0.9), (0.1, None)],
    )
    model = ldv.linear("y ~ x", pd.DataFrame({"x": x, "y": y}), priors=priors)
    assert model.priors["beta[x]"].endswith("on (0, 0.9)")
    assert_allclose(model.map().params, right.x, atol=1e-3)


@pytest.mark.parametrize("estimator", ["map", "sample"])
def test_ctrl_c_inside_a_prior_that_python_evaluates_is_raised(estimator, monkeypatch):
    def interrupted(*_):
        if not calls:
            calls.append(1)
            signal.default_int_handler(signal.SIGINT, None)
        return 0.0

    calls, hook = [], sys.unraisablehook
    monkeypatch.setattr(compiled, "_in_python", lambda *_: interrupted)
    model = ZOO["probit"].build(simulated("probit", 300), priors={"beta": "Gumbel(0, 2)"})
    with pytest.raises(KeyboardInterrupt):
        getattr(model, estimator)()
    assert sys.unraisablehook is hook
