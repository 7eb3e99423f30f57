"""Smallest bulk ESS a second, for the whole call from data frame to draws, against plain PyMC and others.

Every contender runs once beforehand, briefly, so that whatever it can cache on disk is cached.
"""

import argparse
import logging
import multiprocessing
import os
import shutil
import subprocess
import sys
import tempfile
import time
import timeit
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import arviz as az
import numpy as np
import pymc as pm
from evidence import ROOT, machine, publish, table
from joblib import cpu_count
from plain import plain_model
from problems import REFERENCE, Problem, larger_mroz, reference, with_two_rules

PROBLEMS: dict[str, Callable[[], Problem]] = {
    "heckman": lambda: reference("mroz_heckman"),
    "heckman, simulated": lambda: larger_mroz(5000),
    "probit": lambda: reference("mroz_probit"),
    "logit": lambda: reference("mroz_logit"),
    "cloglog": lambda: reference("mroz_cloglog"),
    "linear": lambda: replace(reference("mroz_truncated"), factory="linear", options={}),
    "ordered_probit": lambda: reference("pension_ordered_probit"),
    "ordered_logit": lambda: reference("pension_ordered_logit"),
    "multinomial_logit": lambda: reference("beps_multinomial_logit", "base"),
    "conditional_logit": lambda: reference("travel_conditional_logit"),
    "nested_logit": lambda: reference("travel_nested_logit"),
    "tobit": lambda: reference("mroz_tobit", "lower"),
    "truncated": lambda: reference("mroz_truncated", "lower"),
    "interval": lambda: reference("recid_interval"),
    "tobit3": lambda: reference("mroz_tobit3"),
    "switching": lambda: reference("sim_switching"),
    "heckman, binary": lambda: with_two_rules("heckman"),
    "multivariate_probit": lambda: with_two_rules("multivariate_probit"),
    "multi_selection": lambda: with_two_rules("multi_selection"),
    "panel probit": lambda: reference("wagepan_probit_group"),
}
# The models that Bambi has: how it writes the response, what it adds to the formula, and its options.
BAMBI: dict[str, tuple[str, str, dict[str, str]]] = {
    "linear": ("hours", "", {}),
    "probit": ("inlf", "", {"family": "bernoulli", "link": "probit"}),
    "logit": ("inlf", "", {"family": "bernoulli"}),
    "cloglog": ("inlf", "", {"family": "bernoulli", "link": "cloglog"}),
    "ordered_probit": ("C(pctstck)", "", {"family": "cumulative", "link": "probit"}),
    "ordered_logit": ("C(pctstck)", "", {"family": "cumulative"}),
    "multinomial_logit": ("vote", "", {"family": "categorical"}),
    "tobit": ("censored(hours, side)", "", {}),
    "truncated": ("truncated(hours, lb=0, ub=100000)", "", {}),
    "interval": ("censored(lo, side)", "", {}),
    "panel probit": ("union", " + (1 | nr)", {"family": "bernoulli", "link": "probit"}),
}
BAMBI_SECONDS = 120
# A rival with a smaller ESS has not converged, and gets no ratio.
FEWEST_EFFECTIVE = 100
HEADER = ["Model", "Rows", "Seconds", "ESS/s"]
GIBBS = """
suppressMessages(library(MCMCpack)); data <- read.csv("{path}")
seconds <- system.time(draws <- MCMCprobit({formula}, data = data))[["elapsed"]]
cat(seconds, "\\n"); write.table(draws, row.names = FALSE, col.names = FALSE)
"""


def smallest_ess(idata: Any) -> float:
    return min(float(ess.min()) for name, ess in az.ess(idata).data_vars.items() if name not in ("effect", "1|nr"))


def ours(problem: Problem, **options: Any) -> Any:
    return problem.model().sample(seed=1, progress=False, **options)


def plain(problem: Problem, **options: Any) -> Any:
    model = plain_model(problem.factory, problem.formula, problem.data, **problem.options)
    return pm.sample(model=model, chains=4, cores=cpu_count(), random_seed=1, progressbar=False, **options)


def bambi(name: str, problem: Problem, **options: Any) -> Any:
    import bambi as bmb

    (response, extra, family), data = BAMBI[name], problem.data
    if name == "tobit":
        data = data.assign(side=np.where(data.hours == 0, "left", "none"))
    elif name == "interval":
        data = data.assign(side=np.where(data.hi.isna(), "right", "none"))
    terms = [term.strip() for term in problem.formula.split("~")[1].split("+")]
    # On the raw columns several of its samplers find no starting point, or take many minutes.
    data = data.assign(**{term: data[term] / data[term].abs().max() for term in terms})
    model = bmb.Model(f"{response} ~ {' + '.join(terms)}{extra}", data, **family)
    return model.fit(
        chains=4, cores=cpu_count(), random_seed=1, progressbar=False, inference_method="nutpie", **options
    )


def measure(contender: Callable[..., Any], problem: Problem) -> tuple[float, float]:
    """Seconds, and smallest ESS a second."""
    contender(problem, draws=10, tune=10)
    start = time.perf_counter()
    result = contender(problem)
    seconds = time.perf_counter() - start
    return seconds, smallest_ess(getattr(result, "idata", result)) / seconds


def compared(name: str, theirs: tuple[float, float]) -> list[str]:
    """A row of a table, which ends in our ESS a second over theirs."""
    problem = PROBLEMS[name]()
    mine = measure(ours, problem)
    figures = [text for seconds, speed in (mine, theirs) for text in (f"{seconds:.2f}", f"{speed:,.0f}")]
    ratio = "not converged" if theirs[0] * theirs[1] < FEWEST_EFFECTIVE else f"**{mine[1] / theirs[1]:,.0f}**"
    row = [name, f"{len(problem.data):,}", *figures, ratio]
    print(*row, sep="\t", flush=True)
    return row


def against_pymc(names: list[str]) -> str:
    rows = [compared(name, measure(plain, PROBLEMS[name]())) for name in names]
    return table([*HEADER, "PyMC seconds", "PyMC ESS/s", "Ratio"], rows)


def measure_bambi(name: str) -> tuple[float, float]:
    silence()
    return measure(partial(bambi, name), PROBLEMS[name]())


def against_bambi(names: list[str]) -> str:
    """Bambi runs in a process of its own, so that a slow run can be stopped."""
    rows, unfinished = [], []
    for name in (name for name in names if name in BAMBI):
        try:
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                theirs = pool.apply_async(measure_bambi, [name]).get(BAMBI_SECONDS)
        except (multiprocessing.TimeoutError, RuntimeError):
            unfinished.append(name)
        else:
            rows.append(compared(name, theirs))
    stopped = f"\n\nBambi failed to start, or to end within {BAMBI_SECONDS} s, on: {', '.join(unfinished)}."
    return table([*HEADER, "Bambi seconds", "Bambi ESS/s", "Ratio"], rows) + stopped * bool(unfinished)


def against_gibbs() -> str:
    if not shutil.which("Rscript"):
        raise SystemExit("This section needs R with MCMCpack (Debian: r-cran-mcmcpack).")
    problem = reference("mroz_probit")
    script = GIBBS.format(path=REFERENCE / "data" / "mroz.csv", formula=problem.formula)
    seconds, *lines = subprocess.run(
        ["Rscript", "-e", script], capture_output=True, text=True, check=True
    ).stdout.splitlines()
    theirs, (_, speed) = (
        smallest_ess(az.from_dict({"posterior": {"beta": np.loadtxt(lines)[None]}})) / float(seconds),
        measure(ours, problem),
    )
    return (
        f"On the Mroz probit, {speed:,.0f} ESS/s against {theirs:,.0f} for `MCMCprobit` with its defaults, on one "
        f"core: **{speed / theirs:.1f} times**."
    )


def panel_forms() -> str:
    """Both forms on our own kernels: effective draws for each gradient, over the time that a gradient takes.

    The non-centred form's draws and step counts come from plain PyMC, and its gradient is timed as that of the pooled
    model, which leaves out the effects' own cost and so flatters it.
    """
    rows, large = [], reference("wagepan_probit_group")
    small = replace(large, data=large.data[:1200])
    estimates = small.model().mle().params
    for sigma_u in (0.05, 1.7, 4.0):
        problem = replace(small, data=small.model().simulate({**estimates, "sigma_u": sigma_u}, seed=1))
        marginal, pooled = ours(problem), replace(problem, options={}).model().mle()
        rows.append([sigma_u])
        for idata, result in ((marginal.idata, marginal._result), (plain(problem), pooled._result)):
            at = result.family.parameters.for_kernels(result.theta)
            cost = min(timeit.repeat(partial(result.likelihood, at), number=20, repeat=5)) / 20
            statistics = idata.sample_stats
            rows[-1] += [
                f"{smallest_ess(idata) / float(statistics['n_steps'].sum()) / cost:,.0f}",
                int(statistics["diverging"].sum()),
            ]
    return table(
        ["Simulated sigma_u", "Marginalised, ESS a core-second", "Divergences", "Non-centred, at best", "Divergences"],
        rows,
    )


def selection_systems() -> str:
    rows = []
    for name in ("two_rules", "three_rules"):
        problem = reference(f"sim_multi_selection_{name}")
        problem.model().mle()
        start = time.perf_counter()
        problem.model().mle()
        ml, start = time.perf_counter() - start, time.perf_counter()
        posterior = ours(problem)
        rows.append(
            [
                name.replace("_", " "),
                f"{ml:.2f}",
                f"{time.perf_counter() - start:.1f}",
                f"{smallest_ess(posterior.idata):,.0f}",
            ]
        )
    return table(["3,000 simulated rows", "ML with its search, seconds", "Posterior, seconds", "Smallest ESS"], rows)


def first_run() -> str:
    """New processes, from nothing to a result, first with empty caches and then with what the first run left."""
    scripts = {
        "Our ML": "from problems import reference; reference('mroz_heckman').model().mle()",
        "Our posterior": "import problems; problems.reference('mroz_heckman').model().sample(seed=1, progress=False)",
        "Plain PyMC's posterior": "from posteriors import plain, reference; plain(reference('mroz_heckman'))",
    }
    rows = []
    for name, script in scripts.items():
        with tempfile.TemporaryDirectory() as cache:
            caches = {"BAYES_LDV_CACHE": cache, "NUMBA_CACHE_DIR": cache, "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
            rows.append([name])
            for _ in range(2):
                start = time.perf_counter()
                subprocess.run(
                    [sys.executable, "-c", script],
                    cwd=Path(__file__).parent,
                    env=os.environ | caches,
                    check=True,
                    capture_output=True,
                )
                rows[-1].append(f"{time.perf_counter() - start:.1f}")
    return table(["Heckman on Mroz, new process", "First ever, seconds", "Afterwards, seconds"], rows)


def silence() -> None:
    warnings.simplefilter("ignore")
    for name in ("pymc", "bambi"):
        logging.getLogger(name).setLevel(logging.ERROR)


def main() -> None:
    sections = {
        "pymc": lambda: against_pymc(options.models),
        "bambi": lambda: against_bambi(options.models),
        "gibbs": against_gibbs,
        "forms": panel_forms,
        "systems": selection_systems,
        "first": first_run,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sections", nargs="+", choices=sections, default=list(sections))
    parser.add_argument("--models", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--page", type=Path, default=ROOT / "docs" / "speed.md")
    options = parser.parse_args()
    silence()
    for name in options.sections:
        publish(options.page, name, [sections[name](), machine()])


if __name__ == "__main__":
    main()
