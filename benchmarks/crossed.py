"""A Heckman model with crossed effects in both equations: `to_pymc(offsets=...)` against the same in plain PyMC.

Both have the same priors, the same non-centred effects and PyMC's default sampler. The data are simulated.
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from evidence import ROOT, machine, publish, table
from plain import add_selection_terms, correlation, design, log_phi
from posteriors import silence

import bayes_ldv as ldv

WAGE, WORK = "lwage ~ educ + exper + female", "work ~ educ + exper + female + kids"
LEVELS = {"county": 60, "cohort": 20}
PRIOR_SD = 2.5
# What a reader would report. The slowest of these sets the speed.
REPORTED = [
    "beta",
    "gamma",
    "sigma",
    "rho",
    *(f"{block}_{factor}_sd" for block in ("beta", "gamma") for factor in LEVELS),
]


def simulate(n: int, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({factor: rng.integers(count, size=n) for factor, count in LEVELS.items()})
    data = data.assign(educ=rng.integers(8, 19, n), exper=rng.integers(0, 40, n))
    data = data.assign(female=rng.integers(2, size=n), kids=rng.poisson(0.8, n))
    wage, work = (sum(rng.normal(0, sd, count)[data[f]] for f, count in LEVELS.items()) for sd in (0.15, 0.3))
    u, e = rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], n).T
    data["work"] = 1 * (-0.6 + 0.1 * data.educ + 0.01 * data.exper - 0.3 * data.female - 0.5 * data.kids + work + u > 0)
    return data.assign(
        lwage=(1 + 0.08 * data.educ + 0.01 * data.exper - 0.2 * data.female + wage + 0.5 * e).where(data.work == 1)
    )


def effects(block: str, data: pd.DataFrame) -> Any:
    by_level = {
        factor: pm.HalfNormal(f"{block}_{factor}_sd", 0.5) * pm.Normal(f"{block}_{factor}", shape=count)
        for factor, count in LEVELS.items()
    }
    return sum(effect[data[factor].to_numpy()] for factor, effect in by_level.items())


def ours(data: pd.DataFrame) -> None:
    priors = dict.fromkeys(("beta", "gamma"), f"Normal(0, {PRIOR_SD})") | {"sigma": f"HalfNormal({PRIOR_SD})"}
    model = ldv.heckman(WAGE, data, selection=WORK, priors=priors)
    model.to_pymc(offsets={block: effects(block, data) for block in ("beta", "gamma")})


def plain(data: pd.DataFrame) -> None:
    """Each equation is computed on only the rows that need it."""
    workers, others = data[data.work == 1], data[data.work == 0]
    (y, x), (_, z) = design(WAGE, workers), design(WORK, pd.concat([workers, others]))
    mean = x @ pm.Normal("beta", 0, PRIOR_SD, shape=x.shape[1]) + effects("beta", workers)
    rule = z @ pm.Normal("gamma", 0, PRIOR_SD, shape=z.shape[1]) + effects("gamma", pd.concat([workers, others]))
    sigma, rho = pm.HalfNormal("sigma", PRIOR_SD), correlation("rho")
    seen = add_selection_terms((y - mean) / sigma, sigma, rho, rule[: len(y)])
    pm.Potential("likelihood", seen + log_phi(-rule[len(y) :]).sum())


def measure(build: Callable[[pd.DataFrame], None], data: pd.DataFrame, seed: int, **options: int) -> tuple[float, Any]:
    """The processor time from the data frame to the draws, compilation included, and their summary."""
    start = time.process_time()
    with pm.Model():
        build(data)
        trace = pm.sample(cores=1, random_seed=seed, progressbar=False, compute_convergence_checks=False, **options)
    return time.process_time() - start, az.summary(trace, var_names=REPORTED, round_to="none")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=5000)
    parser.add_argument("--chains", type=int, default=4)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--page", type=Path, default=ROOT / "docs" / "speed.md")
    options = parser.parse_args()
    silence()
    data, rows, speeds, summaries = simulate(options.rows, options.seed), [], [], []
    for name, build in (("`to_pymc(offsets=...)`", ours), ("Plain PyMC", plain)):
        # Whatever can be cached on disk is cached by this first, short run.
        measure(build, data, options.seed, draws=10, tune=10, chains=1)
        seconds, summary = measure(build, data, options.seed, chains=options.chains)
        speeds.append(summary["ess_bulk"].min() / seconds)
        summaries.append(summary)
        rows.append([name, f"{seconds:.1f}", f"{summary['ess_bulk'].min():,.0f}", f"{speeds[-1]:.1f}"])
    first, second = summaries
    gap = ((first["mean"] - second["mean"]).abs() / np.hypot(first["mcse_mean"], second["mcse_mean"])).max()
    verdict = (
        f"The ratio is **{speeds[0] / speeds[1]:.1f}**. The two sets of posterior means differ by at most {gap:.1f} "
        "Monte Carlo standard errors."
    )
    header = [f"{options.rows:,} simulated rows", "Core-seconds", "Smallest ESS", "ESS a core-second"]
    publish(options.page, "crossed", [table(header, rows), verdict, machine()])


if __name__ == "__main__":
    main()
