"""The test of normal errors that every fit makes, and the flexible margin's limits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_ldv as ldv
from bayes_ldv._analysis.robustness import error_check
from bayes_ldv._analysis.robustness.shape_scores import shape_scores
from bayes_ldv._analysis.robustness.shape_tests import score_tests
from bayes_ldv._analysis.robustness.spread_terms import spread_terms
from bayes_ldv._inference.covariance import CovarianceChoice
from tests.analysis.robustness.simulation import MROZ, WORKS, draw, heckman, recorded, wages, words

BUILDS = {
    "heckman": heckman,
    "offset": lambda frame, **options: ldv.tobit("t ~ 0 + x + offset(0.3 * w + 0.3)", frame, **options),
    "truncated": lambda frame, **options: ldv.truncated("t ~ x + w", frame.query("0 < t < 3"), upper=3, **options),
    "switching": lambda frame, **options: ldv.switching("full ~ x + w", frame, selection="s ~ x + z", **options),
    "tobit3": lambda frame, **options: ldv.tobit3("z ~ x", frame, selection="t ~ x + w", **options),
    "system": lambda frame, **options: ldv.system(
        [{"formula": "x ~ z", "kind": "continuous"}, {"formula": "t ~ x + w", "kind": "censored", **options}], frame
    ),
}


def pvalues(model, **options):
    result = recorded(model.mle, check=False, **options)[0]._result
    *_, variable = result.family.normal_outcomes().values()
    columns = [column for term in spread_terms(result.family, variable).values() for column in term]
    return list(score_tests(result, variable, columns, CovarianceChoice.of(result.family, result.estimate)).values())


@pytest.mark.parametrize("name", BUILDS)
def test_the_scores_are_the_slopes_of_the_wider_likelihood(name):
    frame = draw(rho=0.5).assign(x=lambda d: d.x + 0.8 * d.z * (name == "system"))
    fit = recorded(BUILDS[name](frame).mle, check=False)[0]
    wider, family = BUILDS[name](frame, margin="flexible", scale="~ w"), fit._result.family
    *_, variable = family.normal_outcomes().values()
    *_, own = wider._family.shaped_outcomes().values()
    null = {label: float(label.startswith("tail")) for label in wider.labels} | dict(fit.params)
    labels = [wider.labels[k] for k in (*own.margin.positions, *own.delta)]
    ends = [[wider.loglik(null | {label: null[label] + step}) for step in (-1e-5, 1e-5)] for label in labels]
    at, w = family.parameters.for_kernels(fit._result.theta), family.sample.frame["w"].to_numpy()
    found = shape_scores(family.likelihood, at, variable, [w], by_unit=True)
    assert_allclose(found.total * [-1, 1, -1], np.diff(ends).ravel() / 2e-5, rtol=1e-5, atol=1e-4)
    assert_allclose(found.by_unit.sum(axis=0), found.total, atol=1e-8)


@pytest.mark.parametrize("name", ["heckman", "truncated"])
def test_the_statistics_are_near_the_likelihood_ratios(name):
    frame = draw(3, 20_000, rho=0.4, error=stats.gamma(2000), growth=0.01)
    build = BUILDS[name]
    base = build(frame).mle(check=False).loglik
    wider = [build(frame, margin="flexible").mle(fix=fix) for fix in ({"tail": 1}, {"skew": 0})]
    wider.append(build(frame, scale="~ x + w" + " + z" * (name == "heckman")).mle(check=False))
    df = [1, 1, 2 + (name == "heckman")]
    expected = [2 * (fit.loglik - base) for fit in wider]
    assert_allclose(np.sqrt(stats.chi2.isf(pvalues(build(frame)), df)), np.sqrt(expected), rtol=0.1, atol=0.1)


def test_the_test_has_its_size_and_clusters_keep_it():
    def repeated(seed):
        return draw(seed, 150).pipe(lambda d: d.assign(id=d.index).loc[d.index.repeat(4)])

    plain = [pvalues(ldv.tobit("t ~ x + w", draw(seed, 500))) for seed in range(100)]
    clustered = [pvalues(ldv.tobit("t ~ x + w", repeated(seed)), cov="cluster", cluster="id") for seed in range(100)]
    for found in (plain, clustered):
        assert np.abs((np.array(found) < 0.2).mean(axis=0) - 0.2).max() < 4 * np.sqrt(0.2 * 0.8 / 100)


def test_weights_units_and_designs():
    frame = draw(1).assign(n=lambda d: 1 + d.index % 3, size=lambda d: 1 + d.id % 4)
    assert_allclose(
        pvalues(heckman(frame, weights="n")), pvalues(heckman(frame.loc[frame.index.repeat(frame.n)])), 1e-4
    )
    assert_allclose(pvalues(heckman(frame.assign(y=1e6 * frame.y, x=2000 + frame.x))), pvalues(heckman(frame)), 1e-3)
    by_design = pvalues(heckman(frame, survey={"psu": "id"}))
    assert_allclose(by_design, pvalues(heckman(frame), cov="cluster", cluster="id"), 1e-6)
    skewed = draw(1, error=stats.expon).assign(size=frame["size"])
    fit = recorded(heckman(skewed, survey={"weights": "size", "psu": "id"}).mle)[0]
    assert "is rejected (score test" in words(fit)


def test_false_selection_gives_both_answers_and_a_call_that_works(tmp_path):
    with pytest.warns(ldv.AssumptionWarning, match=r"rho = 0\.990 \(evidence.*rho = -?0\.000 \(no evidence") as caught:
        fit = wages().mle()
    assert_allclose(fit.params, wages().mle(check=False).params, rtol=0)
    call = str(caught[0].message).split("Use ")[1].split(", and see")[0]
    wider = eval(
        call.replace("...", "'wage ~ educ + exper + expersq', MROZ, selection=WORKS"),
        {"ldv": ldv, "MROZ": MROZ, "WORKS": WORKS},
    )
    assert f"beta[educ] = {wider.mle().params['beta[educ]']:.4g}" in fit.warnings[0]
    fit.save(tmp_path / "fit.nc")
    for own in (fit, ldv.load(tmp_path / "fit.nc")):
        assert "Shape of the errors normality with one spread is rejected" in words(own)
        assert "But the data reject the assumed shape" in words(own.correlations())
        assert "fragile, because the data reject" in words(own.identification())


def test_map_and_posterior_are_checked_and_two_steps_say_that_they_are_not():
    model = wages()
    posterior, kinds = recorded(model.sample, draws=300, chains=2, seed=1, progress=False)
    assert ldv.AssumptionWarning in kinds & recorded(model.map)[1]
    assert "But the data reject the assumed shape" in words(posterior.correlations())
    assert "not tested in two steps" in words(model.two_step())
    series = model.two_step(order=2)
    assert "Shape of the errors" not in words(series) + words(series.correlations()) + words(series.identification())
    for fit in (model.two_step(), wages("lwage").mle(check=False)):
        assert "no weakness, but the shape of the errors has not been tested" in words(fit.identification())


def test_a_rejection_that_changes_nothing_is_a_line_and_no_warning():
    assert "the verdict on selection is the same, and no slope moves" in words(wages("lwage").mle())


def test_a_held_correlation_stays_held_and_a_panel_is_tested():
    assert "evidence of selection" not in words(recorded(wages().mle, fix={"rho": 0})[0])
    with pytest.warns(ldv.AssumptionWarning, match="LR test"):
        ldv.tobit("t ~ x + w", draw(growth=0.5), group="id").mle()


def test_the_spread_gets_only_terms_that_the_rows_can_bear():
    frame = draw().assign(rare=lambda d: d.index < 4, many=lambda d: d.index % 40, few=lambda d: d.index % 3)
    frame["odd name"], frame["twice"] = frame.w**2, 2 * frame.x
    model = ldv.heckman("y ~ x*w + rare + C(many) + C(few) + `odd name`", frame, selection="s ~ twice + z")
    family = model._family
    assert list(spread_terms(family, family.normal_outcomes()["y"])) == ["x", "w", "C(few)", "`odd name`", "z"]


def test_the_check_never_loses_the_fit(monkeypatch):
    assert "fewer than 50 observations" in words(ldv.tobit("t ~ x", draw(n=40)).mle())
    monkeypatch.setattr(error_check, "wider_fit", lambda *_, **__: 1 / 0)
    with pytest.warns(ldv.AssumptionWarning, match="no wider model could be fitted"):
        wages().mle()
    monkeypatch.setattr(error_check, "score_tests", lambda *_: [][0])
    assert "not tested, since the test failed (IndexError" in words(wages().mle())


def test_the_bootstrap_checks_no_replicate(monkeypatch):
    fit, calls = ldv.tobit("t ~ x", draw(n=200)).mle(check=False), []
    monkeypatch.setattr(error_check, "_check", lambda *_: calls.append(1))
    ldv.bootstrap(fit, replications=20, seed=0, workers=1, progress=False)
    assert not calls


@pytest.mark.parametrize("error", [stats.chi2(1), stats.uniform], ids=["chi-square", "uniform"])
def test_a_shape_that_runs_off_ends_on_a_boundary(error):
    model = ldv.tobit("t ~ x + w", draw(n=1500, error=error), margin="flexible")
    with pytest.warns(ldv.BoundaryWarning, match="valid model"):
        fit = model.mle()
    assert fit.converged and set(fit.status) == {"estimated", "boundary"}
    assert abs(fit.params["beta[x]"] - 0.5) < 4 * fit.se["beta[x]"] < 0.15
    further = recorded(model.mle, fix={"skew": 1.5 * fit.params["skew"]}, start=fit.params)[0]
    assert further.loglik < fit.loglik + 0.05
    with pytest.raises(ldv.SpecificationError, match="flat prior"):
        ldv.tobit("t ~ x + w", draw(n=1500, error=error), margin="flexible", priors="flat").sample(progress=False)


def test_a_start_at_the_limit_finds_its_way_back():
    model = ldv.tobit("t ~ x + w", draw(error=stats.gamma(6)), margin="flexible")
    assert model.mle(start={"skew": 25, "sigma": 3}).loglik == pytest.approx(model.mle().loglik, abs=1e-6)
