"""`margin="flexible"` and `scale=`, against integrals of the density as Jones and Pewsey define it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import bayes_ldv as ldv
from tests.zoo import FLEXIBLE, SCALE, ZOO, regressors, simulated

SHAPES = [(0.5, 0.6), (-1.5, 1.7), (0.0, 1.0), (0.9, 0.35)]
GRID = np.linspace(-14, 14, 56001)
WEIGHTS = stats.norm.pdf(GRID) * (GRID[1] - GRID[0])


def error(score, skew, tail):
    def raw(v):
        return np.sinh((np.arcsinh(v) + skew) / tail)

    mean = raw(GRID) @ WEIGHTS
    return (raw(score) - mean) / np.sqrt((raw(GRID) - mean) ** 2 @ WEIGHTS)


def predicted(model, params, frame, what, **options):
    family = model._family
    return family.predictor(frame, what, **options).evaluate(family.parameters.complete(params))


@pytest.mark.parametrize(("skew", "tail"), SHAPES)
def test_the_density_has_mass_one_mean_beta_and_sd_sigma(skew, tail):
    y = 2 + 3 * error(np.linspace(-9, 9, 4001), skew, tail)
    family = ldv.linear("y ~ 1", pd.DataFrame({"y": y}), **FLEXIBLE)._family
    theta = family.parameters.complete({"beta": 2, "sigma": 3, "skew": skew, "tail": tail})
    density = np.exp(family.likelihood.by_unit(family.parameters.for_kernels(theta)))
    moments = [integrate.simpson(density * (y - 2) ** power, x=y) for power in range(3)]
    assert_allclose(moments, [1, 0, 9], atol=1e-5)


@pytest.mark.parametrize("name", ["tobit_by_row", "truncated_both", "interval", "heckman", "two_regimes", "tobit3"])
def test_skew_0_and_tail_1_is_the_normal_model(name):
    normal, wider = (ZOO[name].build(simulated(name, 300), **options) for options in ({}, FLEXIBLE | SCALE))
    added = {label: float(label.startswith("tail")) for label in wider.labels if label not in normal.labels}
    assert wider.loglik(ZOO[name].truth | added) == pytest.approx(normal.loglik(ZOO[name].truth), rel=1e-12)
    frame = simulated(name, 300)
    for what in normal._family.quantities:
        expected = predicted(normal, ZOO[name].truth, frame, what)
        assert_allclose(predicted(wider, ZOO[name].truth | added, frame, what), expected, atol=1e-8)


@pytest.mark.parametrize("rho", [-0.7, 0.999])
@pytest.mark.parametrize(("skew", "tail"), SHAPES)
@pytest.mark.parametrize("n", [5, 600], ids=["directly", "tabulated"])
def test_the_mean_given_selection_uses_the_fitted_shape(skew, tail, rho, n):
    model = ldv.heckman("y ~ x", regressors(200), selection="a ~ z", scale="~ v", **FLEXIBLE)
    params = {"beta": [1, 2], "gamma": [0, 1], "sigma": 1.5, "delta": 0.3, "rho": rho, "skew": skew, "tail": tail}
    frame = pd.DataFrame({"x": 1.0, "v": 0.5, "z": np.linspace(-7, 4, n)})
    checked = np.linspace(0, n - 1, 5).astype(int)
    chance = stats.norm.cdf((frame.z.to_numpy()[checked, None] + rho * GRID) / np.sqrt(1 - rho**2)) * WEIGHTS
    expected = 3 + 1.5 * np.exp(0.15) * (chance @ error(GRID, skew, tail)) / chance.sum(axis=1)
    assert_allclose(predicted(model, params, frame, "conditional")[checked, 0], expected, rtol=1e-7)


def test_the_mean_given_two_rules_is_that_of_simulated_data():
    species, n = ZOO["two_regimes"], 200_000
    model = species.build(regressors(300), **FLEXIBLE)
    params = species.truth | {"skew_p": 0.8, "tail_p": 0.7, "skew_q": -0.5, "tail_q": 1.3}
    row = pd.DataFrame({"x": [0.5], "z": -0.3, "v": 0.2})
    rng = np.random.default_rng(0)
    for regime, holds in (("p", lambda a, b: a & b), ("q", lambda a, b: a ^ b)):
        first, second = params[f"rho_{regime}"]
        u1, u2, v = rng.multivariate_normal([0, 0, 0], [[1, 0.3, first], [0.3, 1, second], [first, second, 1]], n).T
        errors = error(v[holds(0.25 + u1 > 0, 0.5 + u2 > 0)], params[f"skew_{regime}"], params[f"tail_{regime}"])
        y = np.dot(params[f"beta_{regime}"], [1, 0.5]) + params[f"sigma_{regime}"] * errors
        found = predicted(model, params, row, "conditional", regime=regime).item()
        assert abs(found - y.mean()) < 5 * stats.sem(y)


@pytest.mark.parametrize(("skew", "tail"), SHAPES)
@pytest.mark.parametrize("limits", [(0, None), (None, 3), (0, 3)])
def test_a_tobit_predicts_with_the_fitted_shape(skew, tail, limits):
    model = ldv.tobit(
        "clipped ~ x",
        regressors(200).assign(clipped=lambda d: 1.5 * d.clipped),
        lower=limits[0],
        upper=limits[1],
        **FLEXIBLE,
    )
    params, x = {"beta": [0, 1], "sigma": 1.5, "skew": skew, "tail": tail}, np.linspace(-0.5, 3.4, 400)
    expected = np.clip(x[::57, None] + 1.5 * error(GRID, skew, tail), *limits) @ WEIGHTS
    assert_allclose(predicted(model, params, pd.DataFrame({"x": x}), "mean")[::57, 0], expected, atol=1e-6)


def test_a_panel_averages_the_flexible_margin_over_its_effect():
    model = ldv.tobit("hours ~ x", regressors(200), group="id", **FLEXIBLE)
    params = {"beta": [0, 1], "sigma": 1.5, "skew": 0.6, "tail": 0.6, "sigma_u": 0.8}
    mean = 0.3 + 1.5 * error(GRID, 0.6, 0.6)
    expected = (mean * stats.norm.cdf(mean / 0.8) + 0.8 * stats.norm.pdf(mean / 0.8)) @ WEIGHTS
    assert predicted(model, params, pd.DataFrame({"x": [0.3]}), "mean").item() == pytest.approx(expected, rel=1e-6)


def test_options_that_do_not_apply_are_refused():
    frame = regressors(200)
    with pytest.raises(ldv.SpecificationError, match="flexible"):
        ldv.linear("y ~ x", frame, margin="flexibel")
    with pytest.raises(ldv.SpecificationError, match="continuous outcome"):
        ldv.heckman("b ~ x", frame, selection="a ~ z", outcome="binary", **FLEXIBLE)
    for name in ("heckman", "tobit", "tobit3"):
        with pytest.raises(ldv.SpecificationError, match="margin="):
            ZOO[name].build(simulated(name, 300), **FLEXIBLE).two_step()
