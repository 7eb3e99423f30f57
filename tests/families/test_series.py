"""`two_step(order=k)`, against Newey's formulas written out with NumPy."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_ldv as ldv
from tests.zoo import ZOO, simulated

SLOPES = ["beta[x]", "series[1]", "series[2]", "series[3]"]


@pytest.fixture(scope="module")
def frame():
    return simulated("heckman_flexible", 800)


@pytest.fixture(scope="module")
def fit(frame):
    return ZOO["heckman"].build(frame).two_step(order=3)


def test_estimates_and_covariance(frame, fit):
    probit, rows = ldv.probit("a ~ x + z", frame).mle(), frame[frame.a == 1]
    w = np.column_stack([np.ones(len(rows)), rows.x, rows.z])
    index = w @ probit.params.to_numpy()
    ratio = stats.norm.pdf(index) / stats.norm.cdf(index)
    design = np.column_stack([w[:, :2], ratio, ratio**2, ratio**3])
    solver = np.linalg.pinv(design)
    coefficients = solver @ rows.y
    residuals = (rows.y.to_numpy() - design @ coefficients) / (1 - np.einsum("ij,ji->i", design, solver))
    slope = np.polyval(coefficients[:1:-1] * [3, 2, 1], ratio) * -ratio * (ratio + index)
    through = solver @ (slope[:, None] * w)
    covariance = (solver * residuals**2) @ solver.T + through @ probit.cov.to_numpy() @ through.T
    assert_allclose(fit.params[SLOPES], coefficients[1:], rtol=1e-6)
    assert_allclose(fit.cov.loc[SLOPES, SLOPES], covariance[1:, 1:], rtol=1e-5)
    statistic = coefficients[2:] @ np.linalg.solve(covariance[2:, 2:], coefficients[2:])
    test = fit.correlations().loc["rho"]
    assert_allclose([test["statistic"], test["pvalue"]], [statistic, stats.chi2.sf(statistic, 3)], rtol=1e-4)


def test_only_slopes_are_given(fit):
    assert fit.params.index[fit.params.isna()].tolist() == ["beta[Intercept]", "sigma", "rho"]
    effect = fit.effects(what="latent", variables="x").iloc[0]
    assert_allclose(effect[["estimate", "se"]].astype(float), [fit.params["beta[x]"], fit.se["beta[x]"]], rtol=1e-6)
    assert fit.predict(what="probability").notna().all().all()
    for call in (
        fit.predict,
        fit.effects,
        fit.predictive_check,
        lambda: fit.predict(what="latent"),
        lambda: fit.margins(what="latent"),
        lambda: fit.effects(split=True),
        lambda: fit.effects(what="latent", elasticity=True),
    ):
        with pytest.raises(ldv.SpecificationError, match="series estimator"):
            call()


def test_a_constant_is_unidentified_however_it_is_written(frame, fit):
    def series(formula):
        return ldv.heckman(formula, frame, selection="a ~ x + z").two_step(order=3)

    assert series("y ~ 0 + C(c) + x").params.filter(like="C(c)").isna().all()
    assert_allclose(series("y ~ 0 + x").coefficients().loc[SLOPES], fit.coefficients().loc[SLOPES], rtol=1e-6)


def test_order_1_is_heckmans_estimator(frame):
    model = ZOO["heckman"].build(frame)
    pd.testing.assert_frame_equal(model.two_step(order=1).coefficients(), model.two_step().coefficients())


def test_weights_repeat_rows_and_a_design_is_followed(frame, fit):
    build = ZOO["heckman"].build
    weighted, repeated = build(frame, weights="w"), build(frame.loc[frame.index.repeat(frame.w)])
    assert_allclose(weighted.two_step(order=2).se, repeated.two_step(order=2).se, rtol=1e-6)
    # Four copies of a row in one PSU are no more than the row.
    copies = frame.loc[frame.index.repeat(4)].rename_axis("row").reset_index()
    surveyed = build(copies, survey={"psu": "row"}).two_step(order=3)
    assert surveyed.se["beta[x]"] == pytest.approx(fit.se["beta[x]"], rel=0.05)
    assert "F(3, " in surveyed.correlations().loc["rho", "test"]


def test_the_bootstrap_and_a_saved_fit_keep_the_order(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = ldv.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(pd.DataFrame(loaded.correlations()), pd.DataFrame(fit.correlations()))
    table = ldv.bootstrap(loaded, replications=100, seed=1, workers=1, progress=False).table
    assert table.loc[SLOPES, "used"].eq(100).all()
    assert table.loc["beta[x]", "se"] == pytest.approx(fit.se["beta[x]"], rel=5 / np.sqrt(2 * 100))


def test_regimes_and_several_rules():
    switching = ZOO["switching"].build(simulated("switching")).two_step(order=2)
    assert switching.correlations()["pvalue"].lt(0.2).to_dict() == {"rho_0": True, "rho_1": True}
    with pytest.raises(ldv.SpecificationError, match="A treatment effect needs"):
        switching.treatment_effects()
    sequential = ZOO["sequential"].build(simulated("sequential")).two_step(order=2)
    assert abs(sequential.params["beta[x]"] - 0.7) < 4.5 * sequential.se["beta[x]"]
    assert "chi2(5)" in sequential.correlations().loc["rho", "test"]


@pytest.mark.parametrize(
    ("name", "order", "words"),
    [
        *(("heckman", order, "whole number from 1 to 8") for order in (0, 2.5, True, "3", 9)),
        ("tobit3", 2, "not for Type 3 tobit"),
        ("heckman_binary", 2, "continuous outcome"),
        ("two_regimes", 2, "one pattern"),
        ("heckman_flexible", 2, "scale= or margin="),
    ],
)
def test_refusals(name, order, words):
    with pytest.raises(ldv.SpecificationError, match=words):
        ZOO[name].build(simulated(name, 300)).two_step(order=order)


def test_a_series_needs_an_exclusion(frame):
    with pytest.warns(ldv.IdentificationWarning):
        model = ldv.heckman("y ~ x + z", frame, selection="a ~ x + z")
    with pytest.warns(ldv.IdentificationWarning, match="only the choice of order="):
        model.two_step(order=2)
