"""The time and memory of maximum likelihood with standard errors, from data frame to result."""

import argparse
import multiprocessing
import resource
import time
import tracemalloc
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from evidence import ROOT, machine, publish, table
from problems import reference, simulated

import bayes_ldv as ldv

RESPONSES = {
    "linear": "y",
    "probit": "binary",
    "logit": "binary",
    "cloglog": "binary",
    "ordered_probit": "level",
    "ordered_logit": "level",
    "multinomial_logit": "level",
}


def statsmodels_fit(factory: str, formula: str, data: pd.DataFrame) -> Any:
    import statsmodels.api as sm
    from statsmodels.miscmodels.ordinal_model import OrderedModel

    if factory == "linear":
        return sm.OLS.from_formula(formula, data).fit().bse
    if factory == "cloglog":
        return sm.GLM.from_formula(formula, data, family=sm.families.Binomial(sm.families.links.CLogLog())).fit().bse
    if factory.startswith("ordered"):
        return OrderedModel.from_formula(formula, data, distr=factory[8:]).fit(method="bfgs", disp=0).bse
    return (
        {"probit": sm.Probit, "logit": sm.Logit, "multinomial_logit": sm.MNLogit}[factory]
        .from_formula(formula, data)
        .fit(disp=0)
        .bse
    )


def seconds(function: Callable[..., Any], *arguments: Any) -> float:
    """The best of up to 20 calls, or of as many as fit into two seconds."""
    times: list[float] = []
    while len(times) < 20 and sum(times) < 2:
        start = time.perf_counter()
        function(*arguments)
        times.append(time.perf_counter() - start)
    return min(times)


def our_fit(factory: str, formula: str, data: pd.DataFrame) -> Any:
    return getattr(ldv, factory)(formula, data).mle().se


def against_statsmodels() -> str:
    (small, terms), (large, _), rows = simulated(1000), simulated(1_000_000), []
    for factory, response in RESPONSES.items():
        rows.append([factory])
        for fit in (our_fit, statsmodels_fit):
            # Imports and compiled code load here, outside the timing.
            fit(factory, f"{response} ~ {terms}", small)
        for data in (small, large):
            mine, theirs = (seconds(fit, factory, f"{response} ~ {terms}", data) for fit in (our_fit, statsmodels_fit))
            rows[-1] += [f"{mine:.3g}", f"**{theirs / mine:.1f}**"]
        print(*rows[-1], flush=True)
    return table(
        [
            "Ten simulated regressors",
            "1,000 rows, seconds",
            "Times statsmodels' speed",
            "1,000,000 rows, seconds",
            "Times statsmodels' speed",
        ],
        rows,
    )


def growth() -> str:
    """tracemalloc sees NumPy's arrays, which is all that a fit holds but for a few tiles of scratch space."""
    rows = []
    for n in (10_000, 100_000, 1_000_000):
        data, terms = simulated(n)
        designs = 8 * (n * 12 + data.selected.sum() * 11)
        fits = {
            "tobit": (lambda: ldv.tobit(f"censored ~ {terms}", data).mle(), 8 * n * 11),  # noqa: B023
            "heckman": (lambda: ldv.heckman(f"y ~ {terms}", data, selection=f"selected ~ {terms} + z").mle(), designs),  # noqa: B023
        }
        for name, (fit, size) in fits.items():
            taken = seconds(fit)
            tracemalloc.start()
            fit()
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            rows.append([name, f"{n:,}", f"{taken:.3g}", f"{peak / 1e6:.1f}", f"{peak / size:.1f}"])
    return table(
        ["Model", "Rows", "Seconds", "Peak MB", "Times the design matrices"], sorted(rows, key=lambda row: row[0])
    )


def large_panel() -> tuple[float, float]:
    data, _ = simulated(1_000_000, 4)
    data["id"] = np.arange(len(data)) // 10
    data["event"] = data.y + np.random.default_rng(1).normal(size=100_000)[data.id] > 0
    taken = seconds(lambda: ldv.probit("event ~ x0 + x1 + x2 + x3", data, group="id").mle())
    return taken, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def panels() -> str:
    wagepan = reference("wagepan_probit_group")
    small = seconds(lambda: wagepan.model().mle())
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        taken, gigabytes = pool.apply(large_panel)
    return (
        f"The wagepan probit (4,360 rows, 545 men) takes **{small:.2f} s**. A simulated probit with 100,000 groups of "
        f"10 takes {taken:.0f} s, and its whole process peaks at **{gigabytes:.2f} GB**."
    )


def main() -> None:
    # A child process starts from its parent's peak memory, so the panels come first.
    sections = {"panels": panels, "statsmodels": against_statsmodels, "growth": growth}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sections", nargs="+", choices=sections, default=list(sections))
    parser.add_argument("--page", type=Path, default=ROOT / "docs" / "speed.md")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in options.sections:
        publish(options.page, name, [sections[name](), machine()])


if __name__ == "__main__":
    main()
