"""False findings of selection under errors that are not normal, the flexible model's cure for them, and the costs."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import evidence
import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import ndtr

import bayes_ldv as ldv

ROWS, SLOPE, RHO = 1000, 0.5, 0.5
OUTCOME, RULE = "y ~ x + w", "selected ~ x + z"
FLEXIBLE = {"margin": "flexible", "scale": "~ x + w"}

type Shape = Callable[[np.ndarray, np.ndarray], np.ndarray]


def shaped(distribution: Any, growth: float = 0.0) -> Shape:
    """From a normal score and x to an error with mean 0, whose sd is exp(growth x)."""
    mean, sd = distribution.mean(), distribution.std()
    return lambda score, x: (distribution.ppf(ndtr(score)) - mean) / sd * np.exp(growth * x)


def mixture(score: np.ndarray, _: np.ndarray) -> np.ndarray:
    """A quarter of the rows lie 3 standard deviations higher."""
    grid = np.linspace(-7, 10, 4001)
    cdf = 0.75 * ndtr(grid) + 0.25 * ndtr(grid - 3)
    return (np.interp(ndtr(score), cdf, grid) - 0.75) / np.sqrt(1 + 9 * 0.75 * 0.25)


SHAPES: dict[str, Shape] = {
    "normal": shaped(stats.norm()),
    "lognormal, log sd 0.75": shaped(stats.lognorm(0.75)),
    "gamma, shape 4": shaped(stats.gamma(4)),
    "exponential": shaped(stats.expon()),
    "Gumbel, skewed left": shaped(stats.gumbel_l()),
    "Student t, 4 df": shaped(stats.t(4)),
    "uniform": shaped(stats.uniform()),
    "mixture of two normals": mixture,
    "normal, sd exp(0.4 x)": shaped(stats.norm(), 0.4),
    "chi-square, 6 df, sd exp(-0.3 x)": shaped(stats.chi2(6), -0.3),
}


def draw(shape: Shape, rho: float, rng: np.random.Generator, rows: int = ROWS, strength: float = 1.0) -> pd.DataFrame:
    """`strength` is the coefficient of the excluded variable."""
    x, w, z, u, own = rng.normal(size=(5, rows))
    latent = 1 + SLOPE * x + 0.3 * w + shape(rho * u + np.sqrt(1 - rho**2) * own, x)
    selected = 0.3 + 0.7 * x + strength * z + u > 0
    columns = {"x": x, "w": w, "z": z, "selected": selected, "y": np.where(selected, latent, np.nan)}
    return pd.DataFrame(columns | {"censored": np.maximum(latent - 0.7, 0)})


def finds_selection(fit: ldv.Fit) -> bool:
    return bool(fit.correlations()["pvalue"].iloc[0] < 0.05)


def by_default(data: pd.DataFrame, *, always_check: bool) -> dict[str, float]:
    """The check matters only to a fit that finds selection, unless its false alarms are being counted."""
    model = ldv.heckman(OUTCOME, data, selection=RULE)
    found, warned = finds_selection(model.mle(check=False)), np.nan
    if found or always_check:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model.mle()
        warned = any(each.category is ldv.AssumptionWarning for each in caught)
    return {"found": found, "silent": found and not warned, "warned": warned}


def by_flexible(data: pd.DataFrame) -> dict[str, float]:
    fit = ldv.heckman(OUTCOME, data, selection=RULE, **FLEXIBLE).mle()
    lower, upper = fit.coefficients().loc["beta[x]", ["lower", "upper"]]
    return {"rejects": finds_selection(fit), "covers": lower < SLOPE < upper, "converged": fit.converged}


def percent(outcomes: pd.Series) -> str:
    share = outcomes.astype(float).mean()
    return f"{100 * share:.1f} ({100 * np.sqrt(share * (1 - share) / outcomes.count()):.1f})"


def accuracy(replications: int, rng: np.random.Generator) -> list[str]:
    rows, alarms, converged = [], [], []
    for (name, shape), own in zip(SHAPES.items(), rng.spawn(len(SHAPES)), strict=True):
        check = partial(by_default, always_check=name == "normal")
        none = pd.DataFrame(check(data := draw(shape, 0, own)) | by_flexible(data) for _ in range(replications))
        some = pd.DataFrame(by_flexible(draw(shape, RHO, own)) for _ in range(replications // 2))
        weak = pd.DataFrame(check(draw(shape, 0, own, strength=0.3)) for _ in range(replications // 2))
        if name == "normal":
            alarms = [none["warned"], pd.DataFrame(check(draw(shape, RHO, own)) for _ in range(replications))["warned"]]
        shares = [none["found"], none["silent"], weak["silent"], none["rejects"], none["covers"], some["covers"]]
        rows.append([name, *map(percent, [*shares, some["rejects"]])])
        converged += [*none["converged"], *some["converged"]]
        print(*rows[-1], sep="  ", flush=True)
    header = ["outcome's error", "default: false finding", "and no warning", "the same, weak exclusion"]
    header += ["flexible: size", "coverage", f"coverage at rho = {RHO}", "power"]
    text = (
        f"Percentages, with their Monte Carlo standard errors, of {replications} samples with no selection and "
        f"{replications // 2} each at rho = {RHO} and with the weak exclusion. On normal errors the default fit warns "
        f"in {percent(alarms[0])} with no selection, and in {percent(alarms[1])} at rho = {RHO}. "
        f"{sum(converged):,} of {len(converged):,} flexible fits converged."
    )
    return [evidence.table(header, rows), text]


def ratio(slower: Callable[[], Any], base: Callable[[], Any], rounds: int) -> tuple[str, str]:
    """The median over alternating runs, with its range, after one run of each to compile."""
    times = np.empty((rounds + 1, 2))
    for run in times:
        for k, function in enumerate((slower, base)):
            start = time.process_time()
            function()
            run[k] = time.process_time() - start
    ratios = times[1:, 0] / times[1:, 1]
    low, high = np.quantile(ratios, [0.25, 0.75])
    return f"{np.median(ratios):.2f} ({low:.2f} to {high:.2f})", f"{1000 * np.median(times[1:, 1]):,.0f}"


def passing(build: Callable[[pd.DataFrame], ldv.Model], rows: int, rng: np.random.Generator) -> ldv.Model:
    while True:
        model = build(draw(SHAPES["normal"], RHO, rng, rows).assign(id=np.arange(rows) // 5))
        if "is not rejected (score" in " ".join(model.mle().summary().split()):
            return model


def cost(rng: np.random.Generator) -> str:
    builds = {
        "heckman": partial(ldv.heckman, OUTCOME, selection=RULE),
        "tobit": partial(ldv.tobit, "censored ~ x + w + z"),
        "tobit with group=": partial(ldv.tobit, "censored ~ x + w + z", group="id"),
    }
    rows = []
    for name, build in builds.items():
        for size, rounds in ((ROWS, 21), (50 * ROWS, 3)):
            model = passing(build, size, rng)
            timed = ratio(model.mle, partial(model.mle, check=False), rounds)
            rows.append([f"`mle()` with the check, {name}, {size:,} rows", "without it", *timed])
    wage = "lwage ~ educ + exper + expersq"
    mroz = partial(ldv.heckman, wage, ldv.datasets.load("mroz"))
    mroz = partial(mroz, selection="inlf ~ educ + exper + expersq + nwifeinc + age + kidslt6 + kidsge6")
    normal, flexible = mroz(), mroz(margin="flexible", scale="~ educ + exper + expersq")
    posterior = partial(normal.sample, seed=1, progress=False, check=False)
    against = "the normal posterior"
    rows.append(
        [
            "the flexible posterior with `scale=`, Mroz",
            against,
            *ratio(partial(flexible.sample, seed=1, progress=False), posterior, 3),
        ]
    )
    rows.append(
        ["`robustness()` by ML, Mroz", against, *ratio(partial(normal.robustness, progress=False), posterior, 5)]
    )
    return evidence.table(["CPU time of", "over that of", "median (quartiles)", "the latter, ms"], rows)


def main() -> None:
    options = evidence.parser(__doc__)
    options.add_argument("--replications", type=int, default=200, help="samples of each shape; 0 for the cost alone")
    options.set_defaults(page=evidence.ROOT / "docs" / "robustness.md")
    arguments = options.parse_args()
    warnings.simplefilter("ignore", ldv.LdvWarning)
    (accuracy_rng, cost_rng), start = np.random.default_rng(arguments.seed).spawn(2), time.process_time()
    if arguments.replications:
        paragraphs = accuracy(arguments.replications, accuracy_rng)
        made = evidence.provenance(time.process_time() - start, arguments.seed)
        evidence.publish(arguments.page, "accuracy", [*paragraphs, made])
    evidence.publish(arguments.page, "cost", [cost(cost_rng), evidence.machine()])


if __name__ == "__main__":
    main()
