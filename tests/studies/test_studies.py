"""Monte Carlo studies, calibration and the bootstrap, against theory and plain NumPy."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_ldv as ldv
from bayes_ldv._studies.uniformity import Uniformity, cumulative_counts

HERE = {"seed": 1, "workers": 1, "progress": False}
TRUE = {"beta": [1.0, 2.0], "sigma": 1.5}


@pytest.fixture
def rows():
    rng = np.random.default_rng(0)
    x, z, e, u = rng.normal(size=(4, 60))
    group = np.arange(60) // 3
    frame = pd.DataFrame({"x": x, "z": z, "id": group, "y": x + e + 2 * rng.normal(size=20)[group]})
    return frame.assign(w=rng.integers(1, 5, 60), s=(z + u > -0.3).astype(int))


def test_scores_match_the_theory_of_least_squares(rows):
    study = ldv.monte_carlo(ldv.linear("y ~ x", rows), TRUE, replications=300, level=0.8, **HERE)
    slope, sigma, n = study.table.loc["mle", "beta[x]"], study.table.loc["mle", "sigma"], len(rows)
    sd = 1.5 / np.sqrt(n * rows.x.var(ddof=0))
    coverage = 2 * stats.t.cdf(stats.norm.ppf(0.9) * np.sqrt((n - 2) / n), n - 2) - 1
    shrink = stats.chi.mean(n - 2) / np.sqrt(n)
    for name, exact in {"bias": 0, "rmse": sd, "sd": sd, "coverage": coverage, "se_ratio": shrink}.items():
        assert abs(slope[name] - exact) < 3 * slope[f"{name}_mcse"]
    assert abs(sigma.bias - 1.5 * (shrink - 1)) < 3 * sigma.bias_mcse
    errors = slope[["bias_mcse", "rmse_mcse", "sd_mcse"]].tolist()
    # Each Monte Carlo error is the spread of its score over resampled replications.
    misses = study.estimates.estimate.to_numpy()[1::3] - 2
    resampled = np.random.default_rng(0).choice(misses, (4000, 300))
    scores = [resampled.mean(axis=1), np.sqrt((resampled**2).mean(axis=1)), resampled.std(axis=1)]
    assert errors == pytest.approx(np.std(scores, axis=1).tolist(), rel=0.06)
    data, own = study.data(17), study.estimates.query("replication == 17")
    assert own.estimate.to_numpy()[:2] == pytest.approx(np.polyfit(data.x, data.y, 1)[::-1])


def test_failures_are_counted_and_functions_are_scored(rows, tmp_path):
    def picky(data):
        if data.y.iloc[0] > 1:
            raise RuntimeError("too high")
        return pd.DataFrame({"estimate": [data.y.mean()], "se": [9.0]}, ["beta[Intercept]"])

    model, options = ldv.linear("y ~ x", rows), {"replications": 20, "save": tmp_path / "study", **HERE}
    estimators = {"picky": picky, "rival": lambda data: ldv.linear("y ~ z", data).mle()}
    with pytest.warns(ldv.ConvergenceWarning, match="'picky' failed"):
        study, again = (ldv.monte_carlo(model, TRUE, estimators, **options) for _ in range(2))
    high = [k for k in range(20) if study.data(k).y.iloc[0] > 1]
    assert study.failures.replication.tolist() == high and study.failure_rates.failed.tolist() == [len(high), 0]
    assert study.table.loc[("picky", "beta[Intercept]"), ["used", "coverage"]].tolist() == [20 - len(high), 1]
    assert "RuntimeError: too high" in str(study) and "not scored: beta[z]" in str(study) and str(study) == str(again)
    with pytest.raises(ldv.SpecificationError, match="differs in 'estimators'"):
        ldv.monte_carlo(model, TRUE, estimators | {"rival": lambda data: ldv.linear("y ~ w", data).mle()}, **options)


def test_boundaries_and_lambda(rows):
    model = ldv.heckman("y ~ x", rows, selection="s ~ z")
    study = ldv.monte_carlo(model, TRUE | {"gamma": [0.3, 1], "rho": 0.9}, "two_step", replications=20, **HERE)
    rho = study.estimates.query("parameter == 'rho'").estimate
    assert study.table.boundary["two_step", "rho"] == (rho.abs() >= 1).mean() > 0
    assert study.table.true["two_step", "lambda"] == pytest.approx(1.35)


def test_a_weighted_row_gets_an_outcome_for_each_copy(rows):
    weighted, repeated = (
        ldv.linear("y ~ x", rows, weights="w"),
        ldv.linear("y ~ x", rows.loc[rows.index.repeat(rows.w)]),
    )
    tables = [ldv.monte_carlo(model, TRUE, replications=3, **HERE).table for model in (weighted, repeated)]
    pd.testing.assert_frame_equal(*tables)


def test_studies_that_would_mislead_are_refused(rows):
    true = TRUE | {"gamma": [0.3, 1], "rho": 0.5}
    unknown = rows.assign(x=rows.x.where(rows.s == 1))
    for model, params, estimator, message in [
        (ldv.heckman("y ~ center(x)", rows, selection="s ~ z"), true, "mle", "change its meaning"),
        (ldv.heckman("y ~ x", unknown, selection="s ~ z"), true, "mle", "loses rows"),
        (ldv.linear("y ~ x", rows.assign(w=1.5), weights="w"), TRUE, "mle", "whole numbers"),
        (ldv.linear("y ~ x", rows), TRUE, "two_step", "no two-step"),
        (ldv.linear("y ~ x", rows), TRUE, "ml", "Did you mean 'mle'"),
    ]:
        with pytest.raises(ldv.SpecificationError, match=message):
            ldv.monte_carlo(model, params, estimator, **HERE)
    with pytest.raises(ldv.SpecificationError, match="flat prior"):
        ldv.calibrate(ldv.linear("y ~ x", rows, priors="flat"), **HERE)
    with pytest.raises(ldv.DataError, match="several clusters"):
        ldv.bootstrap(ldv.linear("y ~ x", rows, group="id"), cluster="w", **HERE)


@pytest.mark.parametrize(("weights", "cluster"), [(None, None), ("w", None), (None, "id")])
def test_the_bootstrap_of_a_mean_has_its_exact_variance(rows, weights, cluster):
    fit = ldv.linear("y ~ 1", rows, weights=weights).mle(cov="cluster" if cluster else "hessian", cluster=cluster)
    draws = rows.groupby("id").y.mean() if cluster else rows.y.repeat(rows.w if weights else 1)
    mean = ldv.bootstrap(fit, replications=70, **HERE).table.loc["beta[Intercept]"]
    assert abs(mean.se - draws.std(ddof=0) / np.sqrt(len(draws))) < 3 * mean.se_mcse < 0.35 * mean.se


def test_groups_and_cases_are_drawn_whole_and_relabelled(rows):
    study = ldv.bootstrap(ldv.linear("y ~ x", rows, group="id"), replications=2, **HERE)
    drawn = study.data(0).groupby("id").y.agg(tuple)
    assert len(drawn) == 20 > drawn.nunique() and set(drawn) <= set(rows.groupby("id").y.agg(tuple))
    travel = ldv.datasets.load("travel_mode").assign(town=lambda data: data.id // 10, w=lambda data: 1 + data.id % 2)
    model = ldv.conditional_logit("chosen ~ gcost", travel, case="id", alternative="mode", weights="w")
    by_case, by_town = (ldv.bootstrap(model, cluster=name, replications=2, **HERE).data(1) for name in (None, "town"))
    assert by_case.w.sum() == travel.w.sum() and (by_town.groupby("id").size() == 4).all()


def test_the_bootstrap_keeps_fixed_values_and_takes_a_statistic(rows):
    fit = ldv.linear("y ~ x", rows).mle(fix={"beta[x]": 0.5})
    study = ldv.bootstrap(fit, replications=5, **HERE)
    assert study.estimates["beta[x]"].tolist() == pytest.approx([0.5] * 5) and np.isnan(study.se["beta[x]"])
    assert study.cov.loc["sigma", "sigma"] == pytest.approx(study.se["sigma"] ** 2) and "60 rows" in str(study)
    doubled = ldv.bootstrap(fit, lambda refit: 2 * refit.params["sigma"], replications=5, **HERE)
    assert doubled.se["statistic"] == pytest.approx(2 * study.se["sigma"])


def test_a_statistic_sees_the_fit_s_own_kind_of_standard_error(rows):
    fit = ldv.linear("y ~ 1", rows).mle(cov="cluster", cluster="id")
    study = ldv.bootstrap(fit, lambda refit: refit.se["beta[Intercept]"], replications=2, **HERE)
    # A cluster that is drawn twice counts as two.
    means = study.data(1).y.to_numpy().reshape(20, 3).mean(axis=1)
    assert study.estimates.statistic[1] == pytest.approx(stats.sem(means))


def test_the_effects_of_a_factor_are_a_statistic(rows):
    fit = ldv.linear("y ~ kind", rows.assign(kind=list("abc") * 20)).mle()
    study = ldv.bootstrap(fit, lambda refit: refit.effects(), replications=2, **HERE)
    means = study.data(0).groupby("kind").y.mean()
    assert study.estimates.loc[0].tolist() == pytest.approx([means.b - means.a, means.c - means.a])


def test_the_bootstrap_warns_of_an_estimate_on_the_boundary(rows):
    rows["y"] -= rows.groupby("id").y.transform("mean")
    with pytest.warns(ldv.BoundaryWarning):
        fit = ldv.linear("y ~ 1", rows, group="id").mle()
    with pytest.warns(ldv.BoundaryWarning, match="'sigma_u' .* not valid"):
        assert "valid" in str(ldv.bootstrap(fit, replications=2, **HERE))


def test_the_bootstrap_warns_of_few_clusters(rows):
    with pytest.warns(ldv.DataWarning, match="only 4 clusters of w"):
        ldv.bootstrap(ldv.linear("y ~ x", rows), cluster="w", replications=2, **HERE)


def test_a_response_that_is_a_regressor_is_simulated_too(rows):
    model = ldv.multivariate_probit(["s ~ z", "t ~ s + x"], pd.concat([rows] * 10).assign(t=lambda data: data.w % 2))
    truth = {"gamma_s": [0, 1], "gamma_t": [-0.5, 1, 0.5], "rho_selection": 0.3}
    study = ldv.monte_carlo(model, truth, replications=2, **HERE)
    expected = ldv.multivariate_probit(["s ~ z", "t ~ s + x"], study.data(1)).mle().params
    assert study.estimates.query("replication == 1").estimate.tolist() == pytest.approx(expected.tolist())


def test_a_resample_that_loses_a_level_is_a_counted_failure(rows):
    rows["kind"] = ["rare", *["a", "b"] * 29, "a"]
    with pytest.warns(ldv.ConvergenceWarning, match="resamples failed"):
        study = ldv.bootstrap(ldv.linear("y ~ kind", rows), replications=10, **HERE)
    assert study.failures.replication.tolist() == [k for k in range(10) if "rare" not in set(study.data(k).kind)]


def test_the_uniformity_test_is_exact():
    test, everything = Uniformity(5, 4), np.array(list(itertools.product(range(4), repeat=5)))
    pvalues = np.array([test.pvalue(ranks) for ranks in everything])
    for p in np.unique(pvalues):
        assert (pvalues <= p + 1e-12).mean() == pytest.approx(p)
    low, high = test.band(0.1)
    shares = np.array([cumulative_counts(ranks, 4) for ranks in everything]) / 5
    assert (((shares < low - 1e-9) | (shares > high + 1e-9)).any(axis=1) == (pvalues < 0.1)).all()


def test_calibration_passes_the_right_likelihood_and_fails_a_wrong_one(rows):
    model, options = ldv.probit("s ~ z", rows), {"replications": 66, "draws": 150, **HERE}
    right = ldv.calibrate(model, **options)
    wrong = ldv.calibrate(model, simulate=ldv.logit("s ~ z", rows).simulate, **options)
    assert (right.verdict, wrong.verdict) == ("passed", "failed") and "FAILED" in str(wrong)
    constant = [k for k in range(66) if right.data(k).s.nunique() == 1]
    assert right.failures.replication.tolist() == constant and len(right.ranks) == 66 - len(constant)
    figure = wrong.plot()
    assert any(axes.get_title().endswith("(fails)") for axes in figure.axes)
    plt.close(figure)


def test_calibration_keeps_the_prior_still(rows):
    model = ldv.heckman("y ~ x", rows, selection="s ~ z")
    study = ldv.calibrate(model, replications=2, draws=100, **HERE)
    refit = ldv.heckman("y ~ x", study.data(0), selection="s ~ z")
    kept = study._trial.prior_for(refit._family)
    assert study.verdict == "inconclusive" and not refit.priors.equals(model.priors)
    for ours, template in zip(kept.normal_terms, model._prior.normal_terms, strict=True):
        assert ours == pytest.approx(template)
