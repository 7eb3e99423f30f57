"""The waits beside the main path, each as a ratio of processor times from one run.

git archive 5864c8f --prefix=earlier/ | tar -x -C ..
python benchmarks/waits_analysis.py --against ../earlier
"""

import argparse
import inspect
import json
import os
import subprocess
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from evidence import ROOT, machine, publish, table
from problems import Problem, larger_mroz, reference, simulated, with_two_rules

type Rows = list[list[str]]

_TURNS = 3


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The least processor time, summed over threads, and the result."""
    times = []
    for _ in range(repeats):
        start, result = time.process_time(), work()
        times.append(time.process_time() - start)
    return min(times), result


def row(work: str, seconds: float, other: str, other_seconds: float) -> list[str]:
    return [work, f"{seconds:.3g}", other, f"{other_seconds:.3g}", f"**{seconds / other_seconds:.2f}**"]


def levels() -> Rows:
    data, terms = simulated(20_000, 3)
    rows = []
    for count in (50, 150, 300):
        factor = np.random.default_rng(1).integers(count, size=len(data))
        problem = Problem("probit", f"binary ~ {terms} + C(factor)", data.assign(factor=factor), {})
        fitting, fit = timed(lambda problem=problem: problem.model().mle(), 2)
        work = f"`effects()`, probit with {count} levels, 20,000 rows"
        rows.append(row(work, timed(fit.effects, 2)[0], "the fit", fitting))
    return rows


def _sampled(n: int) -> tuple[float, Any]:
    """A small run first loads the compiled code and ArviZ."""
    warm = reference("mroz_heckman").model().sample(seed=0, progress=False)
    warm.loo(), warm.effects()
    model = larger_mroz(n).model()
    return timed(lambda: model.sample(seed=1, progress=False))


def loo() -> Rows:
    sampling, posterior = _sampled(20_000)
    tracemalloc.start()
    seconds = timed(lambda: posterior.loo(progress=False))[0]
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    return [row(f"`loo()`, Heckman, 20,000 rows (peak {peak:.0f} MB)", seconds, "the sampling", sampling)]


def posterior_effects() -> Rows:
    sampling, posterior = _sampled(100_000)
    seconds = timed(lambda: posterior.effects(progress=False))[0]
    return [row("Posterior `effects()`, Heckman, 100,000 rows", seconds, "the sampling", sampling)]


def _fitted(problem: Problem, *, check: bool = False) -> Any:
    """An earlier version has no check of the errors' shape."""
    model = problem.model()
    return model.mle(**{"check": check} if "check" in inspect.signature(model.mle).parameters else {}).se


def own_times() -> dict[str, float]:
    """What is compared between checkouts, for the one that was imported."""
    mroz = reference("mroz_heckman")
    times = {
        "Heckman by ML on Mroz, `check=False`": timed(lambda: _fitted(mroz), 20)[0],
        "Heckman by ML on Mroz, with the check and its refit": timed(lambda: _fitted(mroz, check=True), 8)[0],
        "Building that model alone": timed(mroz.model, 20)[0],
    }
    for n, repeats in ((1_000, 30), (1_000_000, 2)):
        data, terms = simulated(n)
        problem = Problem("probit", f"binary ~ {terms}", data, {})
        times[f"Probit, {n:,} rows, building and fitting"] = timed(lambda own=problem: _fitted(own), repeats)[0]
    problems = {name: reference(f"mroz_{name}") for name in ("probit", "heckman", "tobit3")} | {
        "switching": reference("sim_switching"),
        "two rules": with_two_rules("multi_selection"),
        "bivariate probit": with_two_rules("multivariate_probit"),
    }
    for name, problem in problems.items():
        rows = problem.data.sample(20_000, replace=True, random_state=0).reset_index(drop=True)
        family = Problem(problem.factory, problem.formula, rows, problem.options).model()._family
        at = family.parameters.for_kernels(problem.model().mle().params.to_numpy())
        times[f"Gradient, {name}, 20,000 rows"] = timed(lambda own=family, at=at: own.likelihood(at), 60)[0]
    return times


def _times_of(checkout: Path) -> dict[str, float]:
    def run(*arguments: str) -> Any:
        environment = os.environ | {"PYTHONPATH": str(checkout.resolve()), "OPENBLAS_NUM_THREADS": "1"}
        return json.loads(subprocess.check_output([sys.executable, *arguments], cwd=checkout, env=environment))

    importing = "import time, bayes_ldv; bayes_ldv.probit; print(time.process_time())"
    return run(str(Path(__file__).resolve()), "--own-times") | {"Importing": run("-c", importing)}


def against(earlier: Path) -> Rows:
    """The two checkouts take turns, so that both meet the machine in the same moods."""
    turns = [[_times_of(checkout) for checkout in (ROOT, earlier)] for _ in range(_TURNS)]
    now, before = ({work: min(turn[k][work] for turn in turns) for work in turns[0][k]} for k in range(2))
    return [row(work, now[work], "the earlier version", before[work]) for work in now]


def main() -> None:
    sections = {each.__name__: each for each in (levels, loo, posterior_effects)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--sections", nargs="*", choices=sections, default=list(sections))
    parser.add_argument("--against", type=Path, help="another checkout, to compare fits and gradients with")
    parser.add_argument("--page", type=Path, default=ROOT / "docs" / "speed.md", help="the page to write into")
    parser.add_argument("--own-times", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.own_times:
        print(json.dumps(own_times()))
        return
    header = ["Work", "CPU seconds", "Against", "CPU seconds", "Ratio"]
    if options.sections:
        rows = [each for name in options.sections for each in sections[name]()]
        publish(options.page, "analysis", [table(header, rows), machine()])
    if options.against:
        publish(options.page, "earlier", [table(header, against(options.against)), machine()])


if __name__ == "__main__":
    main()
