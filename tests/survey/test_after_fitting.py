"""What follows a survey's fit uses its design, or is refused by name."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_ldv as ldv
from tests import cases
from tests.survey.helpers import DESIGN, linearised, surveyed, with_jackknife
from tests.zoo import ZOO


@pytest.fixture(scope="module")
def nhanes():
    """31 PSUs in 15 strata."""
    return cases.model("survey_nhanes_probit").mle()


def test_tests_and_intervals_use_the_designs_degrees_of_freedom(nhanes):
    t, label = stats.t(16), "beta[female]"
    row, derived = nhanes.coefficients().loc[label], nhanes.derived(label).iloc[0]
    pvalue = 2 * t.sf(abs(row.estimate / row.se))
    assert [row.pvalue, derived.pvalue, nhanes.wald(label).pvalue] == pytest.approx([pvalue] * 3)
    difference = nhanes.margins(at={"female": [0, 1]}, difference=True).iloc[0]
    assert difference.pvalue == pytest.approx(2 * t.sf(abs(difference.z)))
    tabled = ldv.table(nhanes, intervals=True).to_frame()["ML"].loc[label]
    for own in (row, derived, difference, tabled, nhanes.effects().iloc[0], nhanes.predict(what="latent").iloc[0]):
        assert (own.upper - own.estimate) / own.se == pytest.approx(t.ppf(0.975))


def test_a_joint_test_is_the_adjusted_f(nhanes):
    labels = ["beta[black]", "beta[hispanic]", "beta[female]"]
    chi_square = nhanes.params[labels] @ np.linalg.solve(nhanes.cov.loc[labels, labels], nhanes.params[labels])
    test = nhanes.wald(labels)
    assert test.statistic == pytest.approx(chi_square * 14 / (16 * 3))
    assert test.pvalue == pytest.approx(stats.f(3, 14).sf(test.statistic))
    assert "F(3, 14)" in repr(test)


def test_a_correlation_gets_a_t_test():
    model = cases.model("survey_sim_heckman")
    for fit, label in ((model.mle(), "rho"), (model.two_step(), "lambda")):
        row = fit.correlations().loc["rho"]
        assert row.pvalue == pytest.approx(stats.f(1, 39).sf(row.statistic), rel=1e-6)
        assert row.pvalue == fit.coefficients().loc[label, "pvalue"]
        assert "Wald F(1, 39)" in fit.identification()


def test_the_summary_and_the_table_show_the_design(nhanes):
    population = f"{cases.data('nhanes_adults').weight.sum():,.0f}"
    for shown in (str(nhanes), str(ldv.table(nhanes))):
        words = " ".join(shown.split())
        assert all(line in words for line in ("Strata 15", "PSUs 31", "Design df 16", f"Population size {population}"))
        assert "AIC" not in words and "Log-likelihood" not in words


def test_the_design_effect_of_a_mean_is_kishs():
    frame = surveyed("linear")
    fit, n = ldv.linear("y ~ 1", frame, survey=DESIGN).mle(), len(frame)
    simple = np.cov(frame.y, aweights=frame.pw, ddof=0) / (n - 1)
    assert fit.coefficients().deff.iloc[0] == pytest.approx(fit.se.iloc[0] ** 2 / simple)


def test_what_needs_a_likelihood_is_refused(nhanes):
    small = cases.model("survey_nhanes_probit", formula="hi_chol ~ female").mle()
    heckman, panel, choice = (
        ZOO[n].build(surveyed(n), survey=DESIGN) for n in ("heckman", "panel_linear", "multinomial")
    )
    assert np.isnan(nhanes.loglik) and nhanes.statistics.empty
    for call, name in [
        (lambda: ldv.lr_test(small, nhanes), "LR test"),
        (lambda: ldv.lm_test(small, nhanes.model), "LM test"),
        (nhanes.heteroskedasticity_test, "LM test"),
        (nhanes.predictive_check, "predictive_check"),
        (nhanes.model.min_chi2, "min_chi2"),
        (heckman.profile, "profile"),
        (heckman.to_pymc, "to_pymc"),
        (lambda: ldv.calibrate(heckman), "calibrate"),
        (panel.mle().pooling_test, "pooling test"),
        (lambda: choice.mle().iia_test(3), "Hausman-McFadden"),
    ]:
        with pytest.raises(ldv.SpecificationError, match=f"{name}.*survey="):
            call()


def test_sensitivity_follows_the_design():
    model = cases.model("survey_sim_heckman")
    table = model.sensitivity(of="beta[x]", grid=[0.2, 0.4]).table
    expected = model.mle(fix={"rho": 0.4}).coefficients().loc["beta[x]", ["estimate", "se", "lower", "upper"]]
    np.testing.assert_allclose(table.loc[0.4, expected.index], expected, rtol=1e-5)
    assert table[["loglik", "lr"]].isna().all(axis=None)


@pytest.mark.parametrize(
    ("name", "method", "call"),
    [
        ("probit_scale", "mle", lambda fit: fit.effects(by="b")),
        ("probit", "mle", lambda fit: fit.margins(by="b", difference=True)),
        ("tobit", "mle", lambda fit: fit.effects("mean", elasticity=True, rows="selected")),
        ("ordered_logit", "mle", lambda fit: fit.margins(at="means", by="b")),
        ("heckman", "mle", lambda fit: fit.effects(at=["means", {"z": [0, 1]}])),
        ("heckman", "two_step", lambda fit: fit.margins("latent")),
        ("switching", "mle", lambda fit: fit.treatment_effects()),
        ("conditional", "mle", lambda fit: fit.margins()),
        ("conditional", "mle", lambda fit: fit.margins(at="means")),
        ("panel_probit", "mle", lambda fit: fit.margins()),
    ],
)
@pytest.mark.filterwarnings("ignore:The design gives the rows")
def test_an_averages_error_is_that_of_its_derivatives_in_the_weights(name, method, call):
    frame = surveyed(name, strata=2, psus=3)

    def table(data):
        return call(getattr(ZOO[name].build(data, survey=DESIGN), method)())

    np.testing.assert_allclose(table(frame).se, linearised(lambda data: table(data).estimate, frame), rtol=2e-3)


@pytest.mark.parametrize("replicates", [False, True])
def test_a_linear_models_margin_is_the_surveys_mean(replicates):
    frame, survey = with_jackknife(surveyed("linear")) if replicates else (surveyed("linear"), DESIGN)
    mean = ldv.linear("y ~ 1", frame, survey=survey).mle().coefficients().iloc[0]
    margin = ldv.linear("y ~ x", frame, survey=survey).mle().margins().iloc[0]
    assert margin.estimate == pytest.approx(np.average(frame.y, weights=frame.pw))
    assert margin.se == pytest.approx(mean.se, rel=0.02 if replicates else 1e-6)


@pytest.mark.parametrize("name", ["survey_nhanes_logit_subpopulation", "survey_api_clus1_logit_replicates"])
def test_a_saved_fit_keeps_the_whole_design(name, tmp_path):
    fit = cases.model(name).mle()
    fit.save(tmp_path / "fit.nc")
    loaded = ldv.load(tmp_path / "fit.nc")
    assert str(loaded) == str(loaded.model.mle()) == str(fit)
    pd.testing.assert_frame_equal(loaded.margins(), fit.margins())


def test_the_report_has_no_section_that_fails(tmp_path):
    cases.model("survey_sim_heckman").mle().report(tmp_path / "page.html")
    assert "Population size" in (tmp_path / "page.html").read_text("utf-8")


@pytest.mark.parametrize("survey", [DESIGN | {"fpc": "size", "subpopulation": "inside"}, {"psu": "id"}])
def test_the_bootstrap_agrees_with_linearisation(survey):
    frame = surveyed("linear", strata=12, psus=2).assign(
        size=5, inside=lambda data: (data.stratum > 2) | (data.psu > 0)
    )
    fit = ldv.linear("y ~ x", frame, survey=survey).mle()
    study = ldv.bootstrap(fit, replications=200, seed=0, workers=1, progress=False)
    assert "PSUs" in repr(study)
    assert ((study.se - fit.se).abs() < 4.5 * study.table.se_mcse + 0.02 * fit.se).all()


def test_resampled_weights_have_the_designs_variance():
    frame = surveyed("linear", strata=3, psus=3).assign(size=5, inside=lambda data: data.psu != data.stratum)
    family = ldv.linear("y ~ x", frame, survey=DESIGN | {"fpc": "size", "subpopulation": "inside"})._family
    design, values, rng = family.design, family.sample.frame[["y"]].to_numpy(), np.random.default_rng(0)
    squares = np.array([((design.resampled(rng) - 1) * design.weights @ values[:, 0]) ** 2 for _ in range(4000)])
    assert squares.mean() == pytest.approx((design.deviations(values) ** 2).sum(), abs=4.5 * stats.sem(squares))


def test_the_bootstrap_refuses_other_blocks(nhanes):
    with pytest.raises(ldv.SpecificationError, match="cluster= does not work with survey="):
        ldv.bootstrap(nhanes, cluster="psu")
    with pytest.raises(ldv.SpecificationError, match="replicate weights"):
        ldv.bootstrap(cases.model("survey_api_clus1_logit_replicates"))


def test_a_column_itself_serves_for_its_name():
    frame = surveyed("probit")
    given = ldv.probit("a ~ x", frame, survey={"weights": 2 * frame.pw, "psu": frame.psu, "strata": "stratum"})
    pd.testing.assert_series_equal(given.mle().se, ldv.probit("a ~ x", frame, survey=DESIGN).mle().se)
