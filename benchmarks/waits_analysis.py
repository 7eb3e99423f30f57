"""The waits beside the main path, each as a ratio of processor times from one run.

git archive 5864c8f --prefix=earlier/ | tar -x -C ..
python benchmarks/waits_analysis.py --against ../earlier
"""

import argparse
import inspect
import json
import os
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from subprocess import PIPE, Popen
from typing import Any
from unittest.mock import patch

import numpy as np
from evidence import ROOT, machine, publish, table
from problems import Problem, larger_mroz, reference, simulated, with_two_rules

type Rows = list[list[str]]

_TURNS = 5
_FIRST_FIT = """
import time, bayes_ldv
bayes_ldv.probit("y ~ x", {"y": [0, 1, 0, 1, 1] * 20, "x": range(100)}).mle().se
print(time.process_time())
"""


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The least processor time, summed over threads, and the result."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        result = work()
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
    seconds = timed(lambda: posterior.loo(progress=False))[0]
    # Tracing slows it, so the memory is that of a second run, on a new posterior since the first is remembered.
    posterior = _sampled(20_000)[1]
    tracemalloc.start()
    posterior.loo(progress=False)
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


def small_fit() -> Rows:
    """Against the part that no tuning of the rest can save: the build, and each pass that the climbs make."""
    from bayes_ldv._inference.target import Target

    mroz, passes = reference("mroz_heckman"), []
    with ExitStack() as stack:
        for name in ("__call__", "information"):
            method = getattr(Target, name)
            spy = stack.enter_context(patch.object(Target, name, autospec=True, side_effect=method))
            passes.append((method, spy))
        _fitted(mroz)
    calls = [(method, call.args) for method, spy in passes for call in spy.call_args_list]
    floor = timed(mroz.model, 30)[0] + timed(lambda: [method(*given) for method, given in calls], 30)[0]
    quick, checked = (timed(partial(_fitted, mroz, check=check), 30)[0] for check in (False, True))
    return [
        row("Heckman by ML on Mroz, `check=False`", quick, f"its build and {len(calls)} passes alone", floor),
        row("The same, with the check of the errors and its refit", checked, "`check=False`", quick),
    ]


def _compared() -> dict[str, tuple[Callable[[], Any], int]]:
    """What is compared between checkouts, and how often it is repeated in a turn."""
    mroz = reference("mroz_heckman")
    works = {
        "Heckman by ML on Mroz, `check=False`": (partial(_fitted, mroz), 6),
        "Heckman by ML on Mroz, with the check and its refit": (partial(_fitted, mroz, check=True), 3),
        "Building that model alone": (mroz.model, 6),
    }
    for n, repeats in ((1_000, 10), (1_000_000, 1)):
        data, terms = simulated(n)
        problem = Problem("probit", f"binary ~ {terms}", data, {})
        works[f"Probit, {n:,} rows, building and fitting"] = partial(_fitted, problem), repeats
    problems = {name: reference(f"mroz_{name}") for name in ("probit", "heckman", "tobit3")} | {
        "switching": reference("sim_switching"),
        "two rules": with_two_rules("multi_selection"),
        "bivariate probit": with_two_rules("multivariate_probit"),
    }
    for name, problem in problems.items():
        rows = problem.data.sample(20_000, replace=True, random_state=0).reset_index(drop=True)
        family = replace(problem, data=rows).model()._family
        at = family.parameters.for_kernels(problem.model().mle().params.to_numpy())
        works[f"Gradient, {name}, 20,000 rows"] = partial(family.likelihood, at), 60
    return works


def serve() -> None:
    """Name the works, and then time each that is asked for, with whichever checkout was imported."""
    works = _compared()
    print(json.dumps(list(works)), flush=True)
    for line in sys.stdin:
        print(timed(*works[line.strip()])[0], flush=True)


def _python(checkout: Path, *arguments: str) -> Any:
    """It keeps its bytecode, as an installed package does."""
    settings = {"PYTHONPATH": str(checkout.resolve()), "OPENBLAS_NUM_THREADS": "1", "PYTHONDONTWRITEBYTECODE": ""}
    command = [sys.executable, *arguments]
    return Popen(command, stdin=PIPE, stdout=PIPE, cwd=checkout, env=os.environ | settings, text=True)


def _asked(server: Any, work: str) -> float:
    print(work, file=server.stdin, flush=True)
    return float(server.stdout.readline())


def _first_fit(checkout: Path) -> float:
    return float(_python(checkout, "-c", _FIRST_FIT).communicate()[0])


def against(earlier: Path) -> Rows:
    """The two checkouts take short turns, so that both meet the machine in the same moods."""
    script = str(Path(__file__).resolve())
    with _python(ROOT, script, "--serve") as ours, _python(earlier, script, "--serve") as theirs:
        works, _ = (json.loads(server.stdout.readline()) for server in (ours, theirs))
        times = {work: [[_asked(ours, work), _asked(theirs, work)] for _ in range(_TURNS)] for work in works}
    times["Importing, and a first fit"] = [[_first_fit(ROOT), _first_fit(earlier)] for _ in range(_TURNS)]
    least = {work: np.min(turns, axis=0) for work, turns in times.items()}
    return [row(work, now, "the earlier version", before) for work, (now, before) in least.items()]


def main() -> None:
    sections = {each.__name__: each for each in (levels, loo, posterior_effects, small_fit)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--sections", nargs="*", choices=sections, default=list(sections))
    parser.add_argument("--against", type=Path, help="another checkout, to compare fits and gradients with")
    parser.add_argument("--page", type=Path, default=ROOT / "docs" / "speed.md", help="the page to write into")
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.serve:
        serve()
        return
    header = ["Work", "CPU seconds", "Against", "CPU seconds", "Ratio"]
    if options.sections:
        rows = [each for name in options.sections for each in sections[name]()]
        publish(options.page, "analysis", [table(header, rows), machine()])
    if options.against:
        print(table(header, against(options.against)), machine(), sep="\n\n")


if __name__ == "__main__":
    main()
