"""Posteriors against brute-force integration, and the sampler's behaviour."""

import _thread
import signal
import subprocess
import sys
import threading

import numpy as np
import nutpie
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from threadpoolctl import threadpool_info, threadpool_limits

import bayes_ldv as ldv
from bayes_ldv._inference.posterior import sampling
from tests import cases
from tests.zoo import ZOO, simulated


def assert_matches_grid(posterior, grids, log_density):
    weights = special.softmax(log_density)
    ess = posterior.coefficients()["ess_bulk"]
    for label, grid in grids.items():
        mean = (weights * grid).sum()
        sd = np.sqrt((weights * (grid - mean) ** 2).sum())
        assert posterior.params[label] == pytest.approx(mean, abs=4 * sd / np.sqrt(ess[label])), label
        assert posterior.se[label] == pytest.approx(sd, rel=0.06), label


@pytest.mark.parametrize("separated", [False, True])
def test_a_small_probit_matches_brute_force(separated):
    x = np.linspace(-1, 3, 12)
    y = x > 1 if separated else np.array([0, 0, 0, 1, 0, 0, 1, 0, 1, 1, 1, 1])
    model = ldv.probit("y ~ x", pd.DataFrame({"x": x, "y": y}))
    with pytest.warns(ldv.PriorWarning) if separated else np.errstate():
        posterior = model.sample(draws=4000, seed=1, progress=False)
    constant, slope = np.meshgrid(np.linspace(-15, 8, 500), np.linspace(-3, 12, 500))
    loglik = special.log_ndtr((2 * y - 1) * (constant[..., None] + slope[..., None] * x)).sum(axis=2)
    log_prior = stats.norm.logpdf(constant + slope * x.mean(), 0, 2.5) + stats.norm.logpdf(slope, 0, 2.5 / x.std())
    assert_matches_grid(posterior, {"beta[Intercept]": constant, "beta[x]": slope}, loglik + log_prior)


def near_one():
    z, u, e = np.random.default_rng(3).normal(size=(3, 60))
    frame = pd.DataFrame({"z": z, "s": z + u > 0, "y": np.where(z + u > 0, u + 0.1 * e, np.nan)})
    return frame, ldv.heckman("y ~ 0", frame, selection="s ~ 0 + z", priors={"gamma": "flat", "sigma": "flat"})


def test_a_stray_divergence_at_the_most_careful_setting_halves_the_step(monkeypatch):
    def with_a_stray_divergence(*arguments, **options):
        draws, statistics = run_nuts(*arguments, **options)
        statistics["diverging"][0, 0] |= not options["largest_step"]
        steps.append(np.median(statistics["step_size"]))
        return draws, statistics

    run_nuts, steps = sampling.run_nuts, []
    monkeypatch.setattr(sampling, "run_nuts", with_a_stray_divergence)
    posterior = near_one()[1].sample(seed=1, progress=False)
    assert posterior.converged
    assert steps[-1] < 0.55 * steps[2]
    assert "steps of at most" in " ".join(posterior.summary().split())


def test_rho_near_one_in_a_small_sample_matches_brute_force():
    frame, model = near_one()
    posterior = model.sample(2000, seed=1, progress=False)
    axes = np.linspace(0.2, 2.5, 300), np.linspace(0.5, 1.8, 100), np.linspace(-1, 6, 140)
    gamma, sigma, angle = np.meshgrid(*axes, indexing="ij", sparse=True)
    # The prior is 1 - rho**2, and so is the Jacobian of a grid that is uniform in atanh(rho).
    total = -4 * np.log(np.cosh(angle))
    for row in frame.itertuples():
        error = row.y / sigma
        given = gamma * row.z * np.cosh(angle) + np.sinh(angle) * error
        total = total + (
            special.log_ndtr(given) - error**2 / 2 - np.log(sigma) if row.s else special.log_ndtr(-gamma * row.z)
        )
    assert posterior.draws["rho"].quantile(0.9) > 0.95
    assert_matches_grid(posterior, {"gamma[z]": gamma, "sigma": sigma}, total)
    below = (special.softmax(total) * (np.tanh(angle) < posterior.draws["rho"].median())).sum()
    assert below == pytest.approx(0.5, abs=0.05)


def test_every_chain_weighs_modes_that_no_trajectory_could_cross():
    import pymc as pm

    # With weights near 0 the posterior is the prior, whose modes have known masses.
    priors = {"rho": pm.NormalMixture.dist([0.7, 0.3], [-0.6, 0.5], [0.02, 0.04])}
    with pytest.warns(ldv.LdvWarning) as caught:
        model = ZOO["heckman"].build(simulated("heckman", 60).assign(w=1e-4), weights="w", priors=priors)
        posterior = model.sample(seed=1, progress=False)
    assert "2 modes" in str(caught.pop(ldv.MultipleModesWarning).message)
    assert posterior.converged
    assert_allclose((posterior.draws["rho"] > 0).groupby("chain").mean(), 0.3, atol=0.06)


def test_the_seed_alone_decides_the_draws():
    model = ZOO["heckman"].build(simulated("heckman", 400))
    first = model.sample(progress=False)
    seed = first._estimate.settings["seed"]
    assert f"seed {seed}" in " ".join(first.summary().split())
    pd.testing.assert_frame_equal(first.draws, model.sample(seed=seed, cores=1, progress=False).draws, check_exact=True)
    assert not first.draws.equals(model.sample(seed=seed + 1, progress=False).draws)


def test_the_draws_do_not_depend_on_the_number_of_blas_threads():
    # OpenBLAS splits a dot product among threads above 10,000 entries.
    frame, runs = simulated("heckman", 12_000), []
    for threads in (1, 2):
        with threadpool_limits(threads, "blas"), pytest.warns(ldv.ConvergenceWarning):
            before = threadpool_info()
            model = ZOO["heckman"].build(frame, weights="w")
            model.mle()
            runs.append(model.sample(20, 1, seed=1, tune=30, target_accept=0.8, progress=False).draws)
            assert all(pool in threadpool_info() for pool in before)
    pd.testing.assert_frame_equal(*runs, check_exact=True)


def test_a_short_run_says_that_it_failed_and_what_to_do():
    with pytest.warns(ldv.ConvergenceWarning, match="raise draws="):
        posterior = ZOO["probit"].build(simulated("probit")).sample(draws=20, chains=1, seed=1, progress=False)
    assert not posterior.converged
    assert "NOT CONVERGED" in posterior.summary().splitlines()[0]


def test_divergences_are_reported():
    with pytest.warns(ldv.LdvWarning) as caught:
        ldv.probit("jg ~ cc + cm", ldv.datasets.load("loans")).sample(seed=1, target_accept=0.1, progress=False)
    assert any("diverged" in str(warning.message) and "target_accept" in str(warning.message) for warning in caught)


def test_ctrl_c_stops_the_sampler(monkeypatch):
    def interrupt_once_running(*arguments, **options):
        sampler = start(*arguments, **options)
        threading.Timer(0.2, _thread.interrupt_main).start()
        return sampler

    start = nutpie.sample
    monkeypatch.setattr(nutpie, "sample", interrupt_once_running)
    # A job in the background of a shell starts with Ctrl-C ignored.
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            ZOO["heckman"].build(simulated("heckman")).sample(draws=50_000, seed=1, progress=False)
    finally:
        signal.signal(signal.SIGINT, usual)
    assert "run_nuts" in [entry.name for entry in caught.traceback]


def test_a_new_process_fits_by_ml_without_pymc_or_compiling():
    cases.model("mroz_heckman").mle()
    script = (
        "import sys, bayes_ldv as ldv;"
        "print(ldv.heckman('lwage ~ educ + exper + expersq', ldv.datasets.load('mroz'), selection='inlf ~ educ + "
        "exper + age').mle());print({'pymc', 'pytensor', 'arviz', 'nutpie', 'matplotlib', 'xarray'} & "
        "set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert done.stdout.endswith("set()\n")
    assert "compiling" not in done.stderr


def test_a_nested_logit_with_a_vague_tau_matches_brute_force():
    # Only the choices within the nest are informative, so the posterior is a cone along beta / tau.
    rng, n = np.random.default_rng(0), 300
    gap = rng.normal(size=n)
    pick = np.where(rng.random(n) < 0.3, 2, rng.random(n) < special.expit(0.5 * gap))
    x = np.column_stack([-gap / 2, gap / 2, np.zeros(n)])
    frame = pd.DataFrame({"id": np.arange(3 * n) // 3, "option": list("abc") * n, "x": x.ravel()})
    frame["chosen"] = (pick[:, None] == np.arange(3)).ravel()
    options = {"case": "id", "alternative": "option", "nests": {"in": ["a", "b"], "out": ["c"]}, "base": "c"}
    priors = {"beta": "Normal(0, 1)", "alpha": "Normal(0, 1)"}
    model = ldv.nested_logit("chosen ~ x", frame, priors=priors, **options)
    with pytest.warns(ldv.PriorWarning, match="tau"), pytest.warns(ldv.BoundaryWarning, match=r"> 1\) = 0.8"):
        posterior = model.sample(2000, seed=1, progress=False)

    # Importance sampling, in coordinates in which the cone is a cylinder.
    unit = stats.t(6).rvs(size=(4, 40_000), random_state=rng)
    slope, contrast, level, log_tau = np.array([[0.5], [0], [0.85], [0]]) + [[0.2], [0.2], [0.2], [0.8]] * unit
    tau = np.exp(log_tau)
    within = np.outer(slope, gap) + contrast[:, None]
    inclusive = np.logaddexp(within / 2, -within / 2)
    middle = level - tau * inclusive.mean(axis=1)
    nest = middle[:, None] + tau[:, None] * inclusive
    loglik = -np.logaddexp(0, nest) + (pick < 2) * (nest + (pick - 0.5) * within - inclusive)
    values = {"beta[x]": slope * tau, "alpha[a, Intercept]": middle - contrast * tau / 2}
    values["alpha[b, Intercept]"] = middle + contrast * tau / 2
    log_prior = stats.norm.logpdf(list(values.values())).sum(axis=0) + stats.norm.logpdf(log_tau, 0, 0.75)
    log_weights = loglik.sum(axis=1) + log_prior + 2 * log_tau - stats.t(6).logpdf(unit).sum(axis=0)
    assert_matches_grid(posterior, values | {"tau[in]": tau}, log_weights)
    assert posterior.idata.sample_stats["n_steps"].mean() < 25
