"""The coverage of design-based intervals over repeated samples from one simulated population, and a design's cost."""

import inspect
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import evidence
import numpy as np
import pandas as pd

import bayes_ldv as ldv

STRATA, VILLAGES, PEOPLE = 16, 150, 60
# Villages drawn in each stratum, and people expected in each.
DRAWN, INTERVIEWED = 4, 30
DESIGN = {"weights": "weight", "psu": "psu", "strata": "stratum"}
LABELS = ["beta[Intercept]", "beta[x]", "rho"]
REPLICATES = 80


def population(rng: np.random.Generator) -> pd.DataFrame:
    """Neighbours share 15% of each error's variance, and half of x's. The errors' correlation is 0.5."""
    village = np.repeat(np.arange(STRATA * VILLAGES), PEOPLE)

    def shared(share: float) -> np.ndarray:
        common = rng.normal(size=STRATA * VILLAGES)[village]
        return np.sqrt(share) * common + np.sqrt(1 - share) * rng.normal(size=len(village))

    x, z, u = shared(0.5), shared(0.2), shared(0.15)
    error = 0.5 * u + np.sqrt(0.75) * shared(0.15)
    work = 0.4 + 0.4 * x + z + u > 0
    # Those whose outcome is high for their x are sought out, the more so where x is high.
    size = np.exp(0.5 * np.tanh(error) * (1 + np.tanh(x)))
    columns = {"x": x, "z": z, "work": work, "y": np.where(work, 1 + 0.8 * x + 1.5 * error, np.nan), "size": size}
    return pd.DataFrame(columns | {"stratum": village // VILLAGES})


def sample(people: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Villages with replacement, in proportion to their total size; then each person independently, by their own."""
    sizes = people["size"].to_numpy().reshape(STRATA * VILLAGES, PEOPLE)
    totals = sizes.sum(axis=1).reshape(STRATA, VILLAGES)
    chances = totals / totals.sum(axis=1, keepdims=True)
    drawn = np.concatenate([k * VILLAGES + rng.choice(VILLAGES, DRAWN, p=own) for k, own in enumerate(chances)])
    within = np.minimum(INTERVIEWED * sizes[drawn] / sizes[drawn].sum(axis=1, keepdims=True), 1)
    psu, person = np.nonzero(rng.random(within.shape) < within)
    weight = 1 / (DRAWN * chances.ravel()[drawn[psu]] * within[psu, person])
    return people.iloc[drawn[psu] * PEOPLE + person].assign(psu=psu, weight=weight).reset_index(drop=True)


def heckman(frame: pd.DataFrame, **options: Any) -> ldv.Model:
    return ldv.heckman("y ~ x", frame, selection="work ~ x + z", **options)


def probit(frame: pd.DataFrame, **options: Any) -> ldv.Model:
    return ldv.probit("work ~ x + z", frame, **options)


def intervals(fit: ldv.Fit) -> pd.DataFrame:
    table = fit.coefficients().loc[LABELS]
    return table if fit.method == "posterior" else pd.concat([table, fit.effects("probability", "z")])


def coverage(people: pd.DataFrame, replications: int, rng: np.random.Generator) -> str:
    truth = intervals(heckman(people).mle())["estimate"]
    estimators: dict[str, Callable[[pd.DataFrame], ldv.Fit]] = {
        "ML with the design": lambda frame: heckman(frame, survey=DESIGN).mle(),
        "posterior with the design": lambda frame: heckman(frame, survey=DESIGN).sample(
            chains=2, seed=int(rng.integers(2**31)), progress=False, cores=1
        ),
        "ML with the weights alone": lambda frame: heckman(frame, survey={"weights": "weight"}).mle(),
        "ML with no design": lambda frame: heckman(frame).mle(),
    }
    covered: dict[str, list[pd.Series]] = {name: [] for name in estimators}
    failed = dict.fromkeys(estimators, 0)
    for _ in range(replications):
        frame = sample(people, rng)
        for name, estimator in estimators.items():
            table = intervals(fit := estimator(frame))
            covered[name].append(truth[table.index].between(table["lower"], table["upper"]))
            failed[name] += not fit.converged
    rows = []
    for name, each in covered.items():
        shares = pd.DataFrame(each).mean().reindex(truth.index)
        cells = [
            "" if np.isnan(p) else f"{100 * p:.1f} ± {100 * np.sqrt(p * (1 - p) / replications):.1f}" for p in shares
        ]
        rows.append([name, *cells, failed[name]])
    return evidence.table(["", *(f"`{label}`" for label in LABELS), "effect of z on working", "not converged"], rows)


def ratio(work: Callable[[], object], baseline: Callable[[], object], rounds: int) -> str:
    """The median ratio of CPU times, taken in turns after a first call that compiles, and its quartiles."""
    ratios = []
    for _ in range(rounds + 1):
        marks = [time.process_time()]
        for call in (work, baseline):
            call()
            marks.append(time.process_time())
        ratios.append((marks[1] - marks[0]) / (marks[2] - marks[1]))
    low, middle, high = np.quantile(ratios[1:], [0.25, 0.5, 0.75])
    return f"{middle:.2f} ({low:.2f} to {high:.2f})"


def with_replicates(frame: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Bootstrap weights, which draw all but one of each stratum's villages again."""
    times = rng.multinomial(DRAWN - 1, np.full(DRAWN, 1 / DRAWN), (REPLICATES, STRATA)).reshape(REPLICATES, -1)
    weights = times[:, frame["psu"]] * frame["weight"].to_numpy() * DRAWN / (DRAWN - 1)
    return frame.join(pd.DataFrame(weights.T).add_prefix("rep"))


def cost(people: pd.DataFrame, rng: np.random.Generator) -> str:
    frame = sample(people, rng)
    everyone = people.assign(psu=people.index // PEOPLE, weight=1 / people["size"])
    replicated = {"weights": "weight", "replicates": "rep*", "scale": 1 / REPLICATES}
    drawing = {"seed": 1, "progress": False, "cores": 1}
    cases: list[tuple[str, Any, pd.DataFrame, dict[str, Any], str, dict[str, Any], int]] = [
        ("Heckman, ML", heckman, frame, DESIGN, "mle", {}, 21),
        ("Heckman, two steps", heckman, frame, DESIGN, "two_step", {}, 21),
        ("Heckman, posterior", heckman, frame, DESIGN, "sample", drawing, 7),
        ("Heckman, ML", heckman, everyone, DESIGN, "mle", {}, 5),
        ("probit, ML", probit, frame, DESIGN, "mle", {}, 21),
        ("probit, ML", probit, everyone, DESIGN, "mle", {}, 9),
        ("probit, ML, weights alone", probit, everyone, {"weights": "weight"}, "mle", {}, 9),
        (
            f"Heckman, ML, {REPLICATES} replicate weights",
            heckman,
            with_replicates(frame, rng),
            replicated,
            "mle",
            {},
            9,
        ),
    ]

    def fit(model: Any, data: pd.DataFrame, method: str, options: dict[str, Any], **design: Any) -> None:
        estimator = getattr(model(data, **design), method)
        # The check of the errors' shape may fit a second model, by chance on one side of a ratio alone.
        estimator(**options, **({"check": False} if "check" in inspect.signature(estimator).parameters else {}))

    rows = []
    for name, model, data, design, method, options, rounds in cases:
        plain = partial(fit, model, data, method, options)
        rows.append([name, f"{len(data):,}", ratio(partial(plain, survey=design), plain, rounds)])
    return evidence.table(["fit", "rows", "time with the design, over that without"], rows)


def main() -> None:
    options = evidence.parser(__doc__)
    options.add_argument("--replications", type=int, default=400, help="samples from the population; 0 for cost alone")
    options.set_defaults(page=evidence.ROOT / "docs" / "surveys.md")
    arguments = options.parse_args()
    warnings.simplefilter("ignore", ldv.LdvWarning)
    population_rng, coverage_rng, cost_rng = np.random.default_rng(arguments.seed).spawn(3)
    people, start = population(population_rng), time.process_time()
    if arguments.replications:
        table = coverage(people, arguments.replications, coverage_rng)
        made = evidence.provenance(time.process_time() - start, arguments.seed)
        evidence.publish(arguments.page, "coverage", [table, f"{arguments.replications:,} samples. {made}"])
    evidence.publish(arguments.page, "cost", [cost(people, cost_rng), evidence.machine()])


if __name__ == "__main__":
    main()
