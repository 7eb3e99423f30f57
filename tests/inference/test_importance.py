"""Importance sampling against closed forms and NUTS, its fall back, and chains that go on."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import polygamma
from scipy.stats import norm

import bayes_ldv as ldv
from bayes_ldv._cli.main import main
from bayes_ldv._inference.posterior import importance, sampling
from bayes_ldv._inference.posterior.convergence import Checks
from bayes_ldv._inference.posterior.preconditioning import NormalApproximation
from bayes_ldv._numerics.many_points import values_at
from bayes_ldv._numerics.native import cache
from tests.zoo import ZOO, regressors, simulated, true_values

IMPORTANCE = {"sampler": "importance", "seed": 1, "progress": False, "check": False}


def words(fit):
    return " ".join(fit.summary().split())


@pytest.mark.parametrize("name", ["logit_trials", "heckman", "nested", "truncated", "panel_probit"])
def test_many_points_in_a_pass_give_the_values_of_single_ones(name):
    model = ZOO[name].build(simulated(name), **({} if "panel" in name else {"weights": "w"}))
    likelihood, at = model._family.likelihood, model._family.parameters.for_kernels(true_values(name, model).to_numpy())
    points = at * np.random.default_rng(0).uniform(0.9, 1.1, (5, len(at)))
    np.testing.assert_allclose(values_at(likelihood, points), [likelihood(point)[0] for point in points], rtol=1e-12)


def test_a_skewed_posterior_is_that_of_integration():
    """Under a flat prior on the logit, the probability is Beta(successes, failures)."""
    posterior = ldv.logit("y ~ 1", pd.DataFrame({"y": [1] * 12 + [0] * 288}), priors="flat").sample(**IMPORTANCE)
    mean, sd = polygamma(0, 12) - polygamma(0, 288), np.sqrt(polygamma(1, 12) + polygamma(1, 288))
    assert "Pareto k" in words(posterior)
    # The mode is 0.14 sds from the mean.
    assert posterior.params.iloc[0] == pytest.approx(mean, abs=4 * sd / np.sqrt(3000))
    assert posterior.se.iloc[0] == pytest.approx(sd, rel=4 / np.sqrt(2 * 3000))


@pytest.mark.parametrize("seed", range(3))
def test_a_rare_level_keeps_its_long_tail(seed):
    """One success in a hundred. Pareto k alone would often pass an sd that is 15% too small."""
    k, y = np.append(np.zeros(100, int), np.arange(900) % 9 + 1), np.append(np.arange(100) < 1, np.arange(900) % 2)
    model = ldv.logit("y ~ 0 + C(k)", pd.DataFrame({"k": k, "y": y}), priors="flat")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ldv.LdvWarning)
        posterior = model.sample(**IMPORTANCE | {"seed": seed})
    if "NUTS instead" not in words(posterior):
        assert posterior.se.iloc[0] == pytest.approx(np.sqrt(polygamma(1, 1) + polygamma(1, 99)), rel=0.1)
    assert posterior.params.iloc[0] == pytest.approx(polygamma(0, 1) - polygamma(0, 99), abs=0.25)


@pytest.mark.parametrize("name", ["heckman", "panel_linear"])
def test_it_agrees_with_nuts(name):
    model = ZOO[name].build(simulated(name, 2000))
    ours, nuts = model.sample(**IMPORTANCE), model.sample(seed=1, progress=False, check=False)
    assert "importance sampling" in words(ours)
    assert ours.converged
    assert (abs(ours.params - nuts.params) < 4.5 * np.sqrt(2 / 2500) * nuts.se).all()
    np.testing.assert_allclose(ours.se, nuts.se, rtol=4.5 * np.sqrt(1 / 2000))


def test_the_result_is_an_ordinary_posterior(tmp_path):
    model = ZOO["heckman"].build(simulated("heckman"))
    posterior = model.sample(300, 2, **IMPORTANCE)
    assert posterior.draws.equals(model.sample(300, 2, cores=1, **IMPORTANCE).draws)
    assert posterior.idata.posterior["rho"].shape == (2, 300)
    assert "R-hat does not apply" in words(posterior)
    assert "nan" not in words(posterior).lower().split()
    assert posterior.correlations()["bayes_factor"].iloc[0] > 3
    assert posterior.loo(progress=False).p == pytest.approx(len(model.labels), rel=0.4)
    with pytest.raises(ldv.SpecificationError, match="importance"):
        posterior.plot_trace()
    posterior.save(tmp_path / "fit.nc")
    assert ldv.load(tmp_path / "fit.nc").summary() == posterior.summary()
    posterior.report(tmp_path / "report.html", progress=False)
    assert "Pareto k" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_survey_gets_the_spread_of_its_design():
    model = ZOO["probit"].build(simulated("probit"), survey={"weights": "w", "psu": "id"})
    np.testing.assert_allclose(model.sample(**IMPORTANCE).se, model.mle(check=False).se, rtol=0.06)


def test_too_few_draws_are_not_called_converged():
    with pytest.warns(ldv.ConvergenceWarning, match="raise draws="):
        assert not ZOO["probit"].build(simulated("probit")).sample(20, **IMPORTANCE).converged


@pytest.mark.parametrize("reason", ["separation", "Pareto k was"])
def test_it_says_so_when_it_runs_nuts(reason):
    data = regressors(60)
    if reason == "separation":
        model = ldv.probit("a ~ x + b", data.assign(a=np.maximum(data.a, data.b)))
    else:
        # Sixty coefficients with a few rows each are far from normal.
        model = ldv.logit(
            "a ~ C(k)", pd.DataFrame({"k": np.arange(360) // 6, "a": np.arange(360) % 6 == 0}), priors="flat"
        )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        posterior = model.sample(200, 2, **IMPORTANCE)
    assert any(reason in str(each.message) and "NUTS instead" in str(each.message) for each in caught)
    assert "NUTS instead" in words(posterior)
    assert "diverging" in posterior.idata.sample_stats


@pytest.mark.parametrize(
    ("options", "named"), [({"sampler": "importnace"}, "'importance'"), (IMPORTANCE | {"tune": 50}, "tune=")]
)
def test_options_that_do_not_apply_are_refused(options, named):
    with pytest.raises(ldv.SpecificationError, match=named):
        ZOO["probit"].build(simulated("probit")).sample(**options)


def test_a_long_run_of_nuts_points_to_it(monkeypatch, capsys):
    monkeypatch.setattr(importance, "_LONG_SECONDS", -1)
    cache.announce.cache_clear()
    ZOO["probit"].build(simulated("probit")).sample(seed=1, progress=False, check=False)
    assert 'sampler="importance"' in capsys.readouterr().err


def test_chains_that_just_miss_a_check_go_on_from_where_they_are(monkeypatch):
    def recorded(*arguments, **options):
        runs.append((options["starts"], *run_nuts(*arguments, **options)))
        return runs[-1][1:]

    run_nuts, runs = sampling.run_nuts, []
    monkeypatch.setattr(sampling, "run_nuts", recorded)
    monkeypatch.setattr(Checks, "just_misses", property(lambda _: len(runs) % 2 == 1))
    model = ZOO["probit"].build(simulated("probit"))
    posterior = model.sample(seed=1, progress=False, check=False)
    (_, first, _), (starts, second, _) = runs
    np.testing.assert_array_equal(starts, first[:, -1])
    assert first.shape == second.shape
    assert posterior.converged
    assert "(one in 2 kept)" in words(posterior)
    # The draws are a linear map of the sampler's coordinates, from both parts.
    x = np.concatenate([first, second], axis=1)[:, ::2].reshape(-1, 2)
    assert np.linalg.lstsq(np.column_stack([x, np.ones(len(x))]), posterior.draws)[1].max() < 1e-20
    assert posterior.draws.equals(model.sample(seed=1, cores=1, progress=False, check=False).draws)


def test_two_modes_are_weighed_by_their_mass(monkeypatch):
    """The density is a mixture of two normals, and the approximations start with the wrong masses."""

    def log_density(_, z, *__):
        return np.logaddexp(np.log(0.25) + norm.logpdf(z, -3, 0.1).sum(1), np.log(0.75) + norm.logpdf(z, 2, 0.3).sum(1))

    monkeypatch.setattr(importance, "_log_density", log_density)
    normals = [NormalApproximation(np.full(2, at), sd * np.eye(2), 0.5) for at, sd in [(-3, 0.1), (2, 0.3)]]
    points = importance.importance_sample(None, normals, 4000, rng := np.random.default_rng(0), cores=1, progress=False)
    kept = points.resampled(4000, rng)
    assert points.is_sound
    assert (points.z[kept, 0] > 0).mean() == pytest.approx(0.75, abs=0.01)
    np.testing.assert_array_equal(points.mode_of_point[kept], points.z[kept, 0] > -1)


def test_the_command_line_takes_it(capsys):
    assert (
        main(["fit", "probit", "inlf ~ educ", "--data", "mroz", "--estimators", "posterior", "--sampler", "importance"])
        == 0
    )
    assert "Pareto k" in capsys.readouterr().out
