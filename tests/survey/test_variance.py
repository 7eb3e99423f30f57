"""Design-based standard errors, against repeated rows, refits under perturbed weights, and clustered errors."""

import inspect

import numpy as np
import pandas as pd
import pytest

import bayes_ldv as ldv
from bayes_ldv._api.specification import FACTORIES
from bayes_ldv._inference.covariance import CovarianceChoice
from tests import cases
from tests.survey.helpers import DESIGN, linearised, surveyed, unit_codes, unit_column, with_jackknife
from tests.zoo import ZOO

pytestmark = pytest.mark.filterwarnings("ignore::bayes_ldv.LdvWarning")

TWO_STEPS = ["heckman", "switching", "sequential", "tobit", "tobit_by_row", "tobit3"]


def test_every_factory_takes_a_design():
    assert [name for name, factory in FACTORIES.items() if "survey" not in inspect.signature(factory).parameters] == []


@pytest.mark.parametrize("name", ZOO)
def test_a_weighted_unit_is_a_unit_repeated_within_its_cluster(name):
    species, frame = ZOO[name], surveyed(name, 400, strata=1, psus=40)
    rows = np.repeat(np.arange(len(frame)), frame.pw // 700)
    repeated = frame.iloc[rows].reset_index(drop=True)
    if column := unit_column(name):
        repeated[column] = 3 * unit_codes(name, frame)[rows] + pd.Series(rows).groupby(rows).cumcount()
    fit, expected = species.build(frame, survey=DESIGN).mle(), species.build(repeated).mle("cluster", "psu")
    assert (fit.params - expected.params).abs().max() < 2e-3
    np.testing.assert_allclose(fit.se, expected.se, rtol=5e-3)


@pytest.mark.parametrize(("name", "method"), [("heckman", "mle"), *((name, "two_step") for name in TWO_STEPS)])
def test_linearised_errors_are_those_of_the_derivatives_in_the_weights(name, method):
    frame = surveyed(name, strata=2, psus=3)
    fit = getattr(ZOO[name].build(frame, survey=DESIGN), method)()
    expected = linearised(lambda data: getattr(ZOO[name].build(data, weights="pw"), method)().params, frame)
    assert fit.se.notna().sum() >= 3
    np.testing.assert_allclose(fit.se.dropna(), expected[fit.se.notna()], rtol=3e-3)


@pytest.mark.parametrize("name", ["nested", "nested_unscaled"])
def test_the_nested_logits_two_stages_follow_the_design(name):
    frame = surveyed(name, 12_000, strata=2, psus=3)
    fit = ZOO[name].build(frame, survey=DESIGN).two_step()
    expected = linearised(lambda data: ZOO[name].build(data, weights="pw").two_step().params, frame)
    np.testing.assert_allclose(fit.se, expected, rtol=0.03)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        *((name, "mle") for name in ["heckman", "ordered_scale", "conditional", "panel_probit"]),
        *((name, "two_step") for name in ["heckman", "tobit_by_row", "tobit3"]),
    ],
)
def test_replicate_errors_are_those_of_cold_refits(name, method):
    frame, survey = with_jackknife(surveyed(name, strata=2, psus=4))
    fit = getattr(ZOO[name].build(frame, survey=survey), method)()
    refits = [
        getattr(ZOO[name].build(frame[frame[column] > 0], survey={"weights": column}), method)().params
        for column in survey["replicates"]
    ]
    expected = np.sqrt(survey["scale"] @ (np.array(refits) - fit.params.to_numpy()) ** 2)
    np.testing.assert_allclose(fit.se.dropna(), expected[fit.se.notna()], rtol=2e-3)


@pytest.mark.parametrize("method", ["mle", "map", "two_step"])
def test_the_unit_of_the_weights_never_matters(method):
    frame = surveyed("heckman")
    small, large = (
        getattr(ZOO["heckman"].build(frame.assign(pw=frame.pw * unit), survey=DESIGN), method)() for unit in (1e-9, 1e6)
    )
    pd.testing.assert_frame_equal(small.coefficients(), large.coefficients(), rtol=1e-6)


def test_a_flat_prior_gives_ml_and_a_firm_one_keeps_its_own_spread():
    frame = surveyed("probit")
    flat = ldv.probit("a ~ x", frame, survey=DESIGN, priors="flat")
    pd.testing.assert_series_equal(flat.map().se, flat.mle().se, rtol=1e-6)
    firm = ldv.probit("a ~ x", frame, survey=DESIGN, priors={"beta[x]": "Normal(0.7, 0.001)"}).map()
    assert firm.se["beta[x]"] == pytest.approx(0.001, rel=0.01)


@pytest.mark.parametrize("how", ["empty cell", "weight 0"])
def test_rows_that_are_left_out_keep_their_psus_in_the_design(how):
    frame = cases.data("nhanes_adults")
    expected = cases.model("survey_nhanes_logit_subpopulation").mle()
    column, filler = ("age60", np.nan) if how == "empty cell" else ("weight", 0)
    frame[column] = frame[column].where(frame.black_40plus == 1, filler)
    survey = {"weights": "weight", "psu": "psu", "strata": "stratum"}
    fit = cases.model("survey_nhanes_logit_subpopulation", frame.sample(frac=1, random_state=0), survey=survey).mle()
    pd.testing.assert_frame_equal(fit.coefficients(), expected.coefficients(), rtol=1e-6)


def test_without_psus_a_panels_groups_are_the_psus_even_those_outside_the_subpopulation():
    frame = surveyed("panel_linear").assign(inside=lambda data: data.stratum > 0)
    survey = {"weights": "pw", "subpopulation": "inside"}
    implied, named = (ZOO["panel_linear"].build(frame, survey=survey | more).mle() for more in ({}, {"psu": "id"}))
    pd.testing.assert_frame_equal(implied.coefficients(), named.coefficients())


def test_a_psu_that_was_certain_adds_no_variance():
    frame = surveyed("linear").assign(size=np.inf)
    frame.loc[frame.stratum == 0, ["psu", "size"]] = 0, 1
    fit = ldv.linear("y ~ 1", frame, survey=DESIGN | {"fpc": "size"}).mle()
    share = (frame.y - np.average(frame.y, weights=frame.pw)) * frame.pw / frame.pw.sum()
    totals = share.groupby([frame.stratum, frame.psu]).sum().drop(0).groupby("stratum")
    assert fit.se["beta[Intercept]"] == pytest.approx(np.sqrt((totals.size() * totals.var()).sum()))


def test_a_coefficient_that_rests_on_one_psu_is_named():
    frame = surveyed("linear").assign(treated=lambda data: 1.0 * ((data.stratum == 0) & (data.psu == 0)))
    (text,) = ldv.linear("y ~ x + treated", frame, survey=DESIGN).mle().warnings
    assert text.startswith("'beta[treated]' rests almost wholly on one PSU")


def test_a_replicate_with_no_maximum_is_named():
    frame = surveyed("logit")
    first, second = (frame.stratum == 0) & (frame.psu == 0), (frame.stratum == 1) & (frame.psu == 0)
    frame["rare"] = 1.0 * ((first & (frame.a == 0)) | (second & (frame.a == 1)))
    frame, survey = with_jackknife(frame)
    assert "'rep_0_0', 'rep_1_0'" in " ".join(ldv.logit("a ~ x + rare", frame, survey=survey).mle().warnings)


@pytest.mark.parametrize(
    ("options", "arguments"), [({"survey": DESIGN}, ()), ({"weights": "w"}, ("robust",)), ({}, ("cluster", "id"))]
)
def test_the_spread_of_any_scores_is_the_sandwichs_filling(options, arguments):
    frame = surveyed("linear")
    fit = ldv.linear("y ~ 1", frame, **options).mle(*arguments)
    family, scores = fit._result.family, (frame[["y"]] - fit.params["beta[Intercept]"]).to_numpy()
    spread = CovarianceChoice.of(family, fit._estimate).spread(scores)
    assert np.linalg.norm(spread) / family.total_weight == pytest.approx(fit.se["beta[Intercept]"])
