"""Systems: the reference fits by ML, and the posterior of each pairing of kinds as a multiple of Heckman's."""

import argparse
import time
import warnings
from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import pandas as pd
from evidence import ROOT, machine, publish, table
from problems import REFERENCE, Problem, reference

import bayes_ldv as ldv

# The fastest and slowest seconds reported for switchSelection on the reference fits.
PEER_SECONDS = (2.0, 4.0)
ROWS = 3000
KINDS = ("continuous", "binary", "ordered", "censored", "interval")


def cpu_seconds(work: Callable[[], Any], repeats: int) -> float:
    """The least of several runs."""
    found = []
    for _ in range(repeats):
        began = time.process_time()
        work()
        found.append(time.process_time() - began)
    return min(found)


def reference_fits() -> str:
    rows = []
    for name in sorted(path.stem for path in (REFERENCE / "cases").glob("system_*.json")):
        problem = reference(name)
        problem.model().mle()
        seconds = cpu_seconds(lambda problem=problem: problem.model().mle(), 3)
        lead = PEER_SECONDS[0] / seconds
        rows.append([name, f"{len(problem.data):,}", f"{seconds:.3f}", f"{lead:.1f}"])
    return table(["Case", "Rows", "CPU seconds", f"Lead on {PEER_SECONDS[0]:g} s"], rows)


def recorded(kind: str, name: str, latent: np.ndarray) -> dict[str, np.ndarray]:
    """A latent variable as this kind shows it, with four levels or brackets where it has them."""
    edges = np.array([np.nan, -1, 0, 1, np.nan])
    level = np.searchsorted(edges[1:-1], latent)
    if kind == "interval":
        return {name: edges[level], f"{name}_high": edges[level + 1]}
    shown = {"continuous": latent, "binary": 1 * (latent > 0), "ordered": level, "censored": np.maximum(latent, 0)}
    return {name: shown[kind]}


def pairing(first: str, second: str) -> Problem:
    """The first response is a regressor of the second, unless it is an interval. Their errors' correlation is 0.5."""
    rng = np.random.default_rng(0)
    x1, x2, z, u, v = rng.normal(size=(5, ROWS))
    data = {"x1": x1, "x2": x2, "z": z} | recorded(first, "d", 0.3 + 0.5 * x1 + z + u)
    enters = first != "interval"
    effect = 0.3 * (data["d"] - data["d"].mean()) if enters else 0
    data |= recorded(second, "y", effect + 0.5 * x1 - 0.5 * x2 + 0.5 * u + np.sqrt(0.75) * v)
    left = [f"{name} + {name}_high" if kind == "interval" else name for name, kind in (("d", first), ("y", second))]
    formula = {f"{left[0]} ~ x1 + x2 + z": first, f"{left[1]} ~ {'d + ' * enters}x1 + x2": second}
    return Problem("system", formula, pd.DataFrame(data), {})


def posteriors() -> str:
    def seconds(problem: Problem) -> tuple[float, float]:
        problem.model().mle()
        began = time.process_time()
        fit = problem.model().sample(seed=1, progress=False, cores=1)
        return time.process_time() - began, fit.coefficients()["ess_bulk"].min()

    data = pairing("binary", "continuous").data
    heckman = Problem("heckman", "y ~ x1 + x2", data, {"selection": "d ~ x1 + x2 + z"})
    base, ess = min(seconds(heckman) for _ in range(3))
    rows = [["heckman()", f"{base:.1f}", f"{ess:,.0f}", "1.0"]]
    for kinds in combinations_with_replacement(KINDS, 2):
        own, ess = seconds(pairing(*kinds))
        rows.append([" and ".join(kinds), f"{own:.1f}", f"{ess:,.0f}", f"{own / base:.1f}"])
        print(*rows[-1], flush=True)
    return table(["Equations", "CPU seconds", "Smallest ESS", "Times Heckman's"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["fits", "posteriors"], help="one of the two tables")
    only = parser.parse_args().only
    warnings.simplefilter("ignore", ldv.AssumptionWarning)
    fits = (
        "ML from the data frame, with the search for other maxima and the check of the errors' shape. "
        f"switchSelection was reported to take {PEER_SECONDS[0]:g} to {PEER_SECONDS[1]:g} s for such fits on a busy "
        "machine. This script does not run it."
    )
    draws = f"Default posteriors of two equations on {ROWS:,} simulated rows."
    for name, words, measure in (("fits", fits, reference_fits), ("posteriors", draws, posteriors)):
        if only in (None, name):
            publish(ROOT / "docs" / "systems.md", name, [f"{words} {machine()}", measure()])


if __name__ == "__main__":
    main()
