"""What sampling and compiling cost, each as a ratio from one run. Seconds are those of the processor unless named."""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from evidence import ROOT, machine, publish, published_rows, table
from problems import larger_mroz, reference, simulated

import bayes_ldv as ldv

type Row = tuple[str, str]

PRIORS = {
    "beta": ["StudentT(4, mu=0, sigma=10)", "Cauchy(0, 10)", "Laplace(0, 10)"],
    "sigma": ["Gamma(2, 1)", "InverseGamma(3, 2)", "LogNormal(0, 1)", "Exponential(1)"],
    "rho": ["Uniform(-1, 1)", "TruncatedNormal(0, 0.5, lower=-1, upper=1)", "2 * Beta(2, 2) - 1"],
}
NORMAL_PRIORS = {"beta": "Normal(0, 10)"}
FIRST_RUN = "import problems; problems.reference('mroz_heckman').model().sample(seed=1, progress=False, check=False)"
WITHOUT_HELPERS = "from bayes_ldv._numerics.native import side_by_side; side_by_side._MOST_HELPERS = 0; "


def timed(model: ldv.Model, **options: Any) -> tuple[ldv.Posterior, float]:
    start = time.process_time()
    posterior = model.sample(**{"seed": 1, "progress": False, "check": False} | options)
    return posterior, time.process_time() - start


def warm(model: ldv.Model) -> None:
    timed(model, draws=10, tune=10)
    timed(model, sampler="importance")


def importance() -> list[Row]:
    rows, (data, terms) = [], simulated(100_000)
    warm(reference("mroz_heckman").model())
    for name, model in {
        "Heckman": larger_mroz(100_000).model(),
        "probit": ldv.probit(f"binary ~ {terms}", data),
    }.items():
        (ours, seconds), (nuts, nuts_seconds) = timed(model, sampler="importance"), timed(model)
        means, sds = (abs(ours.params - nuts.params) / nuts.se).max(), abs(ours.se / nuts.se - 1).max()
        found = (
            f"**{nuts_seconds / seconds:.0f} times** faster ({seconds:.1f} s against {nuts_seconds:.0f}); means within "
            f"{means:.2f} sd, sds within {sds:.1%}"
        )
        rows.append((f"Importance sampling against NUTS: {name}, 100,000 simulated rows", found))
    return rows


def million() -> list[Row]:
    """The peak is the process's own, so this comes before the other parts."""
    warm(reference("mroz_heckman").model())
    problem, start, clock = larger_mroz(1_000_000), time.process_time(), time.perf_counter()
    posterior, _ = timed(problem.model(), sampler="importance")
    assert "Pareto k" in posterior.summary()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    found = (
        f"**{time.process_time() - start:.0f} s** ({time.perf_counter() - clock:.0f} by the clock); the process "
        f"peaks at {(peak - problem.data.memory_usage().sum()) / 1e9:.2f} GB beyond the data"
    )
    return [("Importance sampling: Heckman, a million simulated rows", found)]


def rules() -> list[Row]:
    two, three = (reference(f"sim_multi_selection_{name}_rules").model() for name in ("two", "three"))
    for model in (two, three):
        timed(model, draws=10, tune=10)
    ratio = timed(three)[1] / timed(two)[1]
    return [("Three rules by NUTS against two by NUTS, 3,000 rows", f"**{ratio:.1f} times** as long")]


def priors() -> list[Row]:
    def speed(given: dict[str, str]) -> float:
        model = ldv.heckman(problem.formula, problem.data, **problem.options, priors=NORMAL_PRIORS | given)
        timed(model, draws=10, tune=10)
        runs = [timed(model, seed=seed) for seed in (1, 2)]
        return sum(run.coefficients()["ess_bulk"].min() for run, _ in runs) / sum(seconds for _, seconds in runs)

    problem = reference("mroz_heckman")
    base = speed({})
    ratios = {
        text.partition("(")[0].split()[-1]: speed({block: text}) / base
        for block, texts in PRIORS.items()
        for text in texts
    }
    print({name: round(float(ratio), 2) for name, ratio in ratios.items()})
    worst = min(ratios, key=ratios.__getitem__)
    found = f"at least **{ratios[worst]:.2f}** ({worst}); {ratios['StudentT']:.2f} for the t"
    return [(f"ESS a second under {len(ratios)} other priors against a normal one, Heckman on Mroz", found)]


def _cold(*command: str) -> tuple[float, float]:
    """Seconds by the clock with an empty cache, and then with what that left."""
    seconds = []
    with tempfile.TemporaryDirectory() as cache:
        for _ in range(2):
            start, environment = time.perf_counter(), os.environ | {"BAYES_LDV_CACHE": cache}
            subprocess.run(
                [sys.executable, *command], cwd=Path(__file__).parent, env=environment, check=True, capture_output=True
            )
            seconds.append(time.perf_counter() - start)
    return seconds[0], seconds[1]


def first() -> list[Row]:
    alone, helped = (np.subtract(*_cold("-c", prefix + FIRST_RUN)) for prefix in (WITHOUT_HELPERS, ""))
    found = f"**{alone / helped:.1f} times** faster ({helped:.0f} s against {alone:.0f}, by the clock)"
    return [("Compiling a first Heckman posterior side by side, against in turn", found)]


def everything() -> list[Row]:
    cold, again = _cold("-m", "bayes_ldv", "compile")
    return [("`bayes-ldv compile`", f"{cold:.0f} s by the clock, and {again:.0f} s when all is there")]


def main() -> None:
    parts: dict[str, Callable[[], list[Row]]] = {
        part.__name__: part for part in (million, importance, rules, priors, first, everything)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--page", type=Path, default=ROOT / "docs" / "speed.md")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    rows = published_rows(options.page, "sampling")
    for name in (name for name in parts if name in options.parts):
        rows |= {row[0]: list(row) for row in parts[name]()}
    publish(options.page, "sampling", [table(["Work", "Measured"], list(rows.values())), machine()])


if __name__ == "__main__":
    main()
