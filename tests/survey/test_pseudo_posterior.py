"""The corrected pseudo-posterior has the design's spread, stays in range, and says what it is."""

import numpy as np
import pandas as pd
import pytest

import bayes_ldv as ldv
from tests import cases
from tests.survey.helpers import DESIGN, surveyed, with_jackknife
from tests.zoo import ZOO

# An sd from 2,000 effective draws errs by 1.6%. This is five such errors, and a little for skewness.
SPREAD = 0.1


def sample(model):
    return model.sample(seed=0, progress=False)


@pytest.fixture(scope="module")
def heckman():
    return sample(cases.model("survey_sim_heckman"))


def test_its_covariance_is_the_designs(heckman):
    ml = heckman.model.mle()
    np.testing.assert_allclose(heckman.se, ml.se, rtol=SPREAD)
    np.testing.assert_allclose(heckman.draws.corr(), ml.cov / np.outer(ml.se, ml.se), atol=0.12)
    assert ((heckman.params - ml.params).abs() < 0.35 * ml.se).all()


@pytest.mark.parametrize("name", ["ordered_scale", "panel_linear", "conditional"])
def test_other_families_and_replicate_weights(name):
    frame, survey = with_jackknife(surveyed(name, 1200))
    model = ZOO[name].build(frame, survey=survey)
    np.testing.assert_allclose(sample(model).se, model.mle().se, rtol=SPREAD)


def test_rows_copied_within_their_cluster_add_nothing_and_rho_stays_in_range():
    frame = ZOO["heckman"].build(surveyed("heckman", 300)).simulate(ZOO["heckman"].truth | {"rho": 0.85}, seed=2000)
    copied = ZOO["heckman"].build(pd.concat([frame.assign(person=frame.index)] * 9), survey={"psu": "person"})
    posterior, once = sample(copied), ZOO["heckman"].build(frame).mle("robust")
    assert posterior.draws.rho.abs().max() < 1
    np.testing.assert_allclose(posterior.se.iloc[:-1], once.se.iloc[:-1], rtol=SPREAD)
    assert np.arctanh(posterior.draws.rho).std() == pytest.approx(once.se.rho / (1 - once.params.rho**2), rel=SPREAD)


def test_the_unit_of_the_weights_never_matters():
    frame = surveyed("probit")
    small, large = (
        sample(ldv.probit("a ~ x", frame.assign(pw=frame.pw * unit), survey=DESIGN)) for unit in (2**-20, 64)
    )
    pd.testing.assert_frame_equal(small.draws, large.draws)


@pytest.mark.filterwarnings("ignore::bayes_ldv.PriorWarning")
def test_a_parameter_that_the_prior_decides_keeps_the_priors_spread():
    model = ldv.probit("a ~ x", surveyed("probit"), survey=DESIGN, priors={"beta[x]": "Normal(0.7, 0.002)"})
    assert sample(model).se["beta[x]"] == pytest.approx(0.002, rel=SPREAD)


@pytest.mark.filterwarnings("ignore::bayes_ldv.PriorWarning")
def test_a_separated_coefficient_keeps_its_spread_though_its_scores_vanish():
    frame = surveyed("probit").assign(d=lambda data: 1.0 * ((data.a == 1) & (data.index < 40)))
    plain, designed = (ldv.probit("a ~ x + d", frame, survey=survey) for survey in (None, {"psu": "id"}))
    assert designed.map().se["beta[d]"] == pytest.approx(plain.map().se["beta[d]"], rel=0.03)
    # About 1,000 effective draws each, of a skewed distribution.
    assert sample(designed).se["beta[d]"] == pytest.approx(sample(plain).se["beta[d]"], rel=2 * SPREAD)


def test_an_average_includes_the_regressors_variation():
    model = ldv.probit(
        "a ~ x", surveyed("probit", 1200).sort_values("x").assign(psu=np.arange(1200) // 40), survey={"psu": "psu"}
    )
    posterior, ml = sample(model), model.mle()
    for call in (lambda fit: fit.margins(), lambda fit: fit.margins("latent", by="b", difference=True)):
        np.testing.assert_allclose(call(posterior).se, call(ml).se, rtol=SPREAD)
    assert ml.margins().se.item() > 2 * ldv.probit("a ~ x", surveyed("probit", 1200)).mle().margins().se.item()


def test_it_says_what_it_is_wherever_it_is_shown(heckman, tmp_path):
    heckman.save(tmp_path / "fit.nc")
    loaded = ldv.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.margins("latent"), heckman.margins("latent"))
    texts = [loaded, ldv.table(heckman), heckman.correlations(), heckman.derived("rho"), heckman.cross_check()]
    figures = [heckman.plot_correlations(), heckman.plot_trace("rho"), ldv.plot_coefficients(heckman, parameters="rho")]
    for shown in [*texts, *(figure.get_suptitle() for figure in figures), heckman.idata.posterior.attrs]:
        assert "pseudo-posterior, corrected" in " ".join(str(shown).split())


def test_bayes_factors_and_loo_are_refused(heckman, tmp_path):
    assert heckman.correlations().bayes_factor.isna().all()
    assert "log_likelihood" not in heckman.idata
    for call in (
        heckman.loo,
        lambda: ldv.compare({"a": heckman, "b": heckman}),
        lambda: heckman.save(tmp_path / "fit.nc", log_likelihood=True),
    ):
        with pytest.raises(ldv.SpecificationError, match="does not work with survey="):
            call()


def test_few_degrees_of_freedom_get_a_warning():
    with pytest.warns(ldv.DataWarning, match="only 4 degree.*too narrow"):
        sample(ldv.probit("a ~ x", surveyed("probit", strata=2, psus=3), survey=DESIGN))
