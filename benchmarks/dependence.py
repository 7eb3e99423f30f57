"""On simulated data: the series estimator's standard errors, the size of tests on a boundary, and the time of a fit."""

import time
import warnings

import evidence
import numpy as np
import pandas as pd

import bayes_ldv as ldv

ROWS = 1000


def sample(rng: np.random.Generator, selection: float, *, normal: bool = False) -> pd.DataFrame:
    """Unless normal, the error is skewed, its spread grows with x, and selection bends its mean."""
    x, z, u, own = rng.normal(size=(4, ROWS))
    error = own if normal else (np.exp(0.7 * own) - np.exp(0.245)) * np.exp(0.3 * x)
    y, s = 0.5 * x + selection * (u if normal else u + 0.5 * u**2) + error, 0.3 + 0.5 * x + z + u > 0
    return pd.DataFrame({"x": x, "z": z, "s": s.astype(int), "y": np.where(s, y, np.nan)})


def model(frame: pd.DataFrame, **options: str) -> ldv.Model:
    return ldv.heckman("y ~ x", frame, selection="s ~ x + z", **options)


def series_row(rng: np.random.Generator, selection: float, count: int) -> list[str]:
    fits = [model(sample(rng, selection)).two_step(order=3) for _ in range(count)]
    slopes = pd.DataFrame([fit.coefficients().loc["beta[x]"] for fit in fits])
    covered = ((slopes["lower"] < 0.5) & (slopes["upper"] > 0.5)).mean()
    rejected = np.mean([fit.correlations()["pvalue"].iloc[0] < 0.05 for fit in fits])
    figures = [slopes["estimate"].mean(), slopes["estimate"].std(), slopes["se"].mean(), covered, rejected]
    return ["yes" if selection else "none", *(f"{figure:.3f}" for figure in figures)]


def size_row(rng: np.random.Generator, option: str, value: str, count: int) -> list[str]:
    pvalues, seconds = [], []
    for _ in range(count):
        own = model(sample(rng, 0.0, normal=True), **{option: value})
        start, fit = time.process_time(), own.mle()
        seconds.append(time.process_time() - start)
        robust = own.mle(cov="robust", start=fit.params)
        pvalues.append([each.correlations()["pvalue"].iloc[0] for each in (fit, robust)])
    sizes, failed = (np.array(pvalues) < 0.05).mean(axis=0), np.isnan(pvalues).any(axis=1).sum()
    return [f'`{option}="{value}"`', *(f"{size:.3f}" for size in sizes), str(failed), f"{1e3 * np.median(seconds):.0f}"]


def main() -> None:
    parser = evidence.parser(__doc__)
    parser.add_argument("--replications", type=int, default=300, help="for each row")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ldv.LdvWarning)
    rng, count = np.random.default_rng(options.seed), options.replications
    series = [series_row(rng, selection, count) for selection in (0.0, 0.6)]
    shapes = [("errors", "t"), *(("copula", name) for name in ("frank", "clayton", "gumbel", "joe"))]
    sizes = [size_row(rng, *shape, count) for shape in shapes]
    parts = [
        "## Student t errors, copulas and the series estimator",
        evidence.provenance(time.process_time(), options.seed),
        f"Each row has {count} simulated samples of {ROWS:,} rows, and tests are at 5%. First `two_step(order=3)`, "
        "for a true slope of 0.5 and an error that is skewed and heteroskedastic:",
        evidence.table(["selection", "mean slope", "its sd", "mean se", "95% coverage", "test rejects"], series),
        "Then `mle()` and `correlations()`, on independent normal errors:",
        evidence.table(["model", "LR rejects", "robust Wald rejects", "no test", "median fit, CPU ms"], sizes),
    ]
    evidence.publish(options.page, "dependence", parts)


if __name__ == "__main__":
    main()
