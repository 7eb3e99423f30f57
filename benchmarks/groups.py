"""Models with group effects: their speed, and the coverage of posterior intervals on clustered Heckman samples."""

import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import evidence
import numpy as np
import pandas as pd

import bayes_ldv as ldv

TRUTH = {
    "beta[Intercept]": 1.0,
    "beta[x]": 0.8,
    "gamma": [0.4, 0.4, 1.0],
    "sigma": 1.0,
    "rho": 0.4,
    "sigma_u": 0.6,
    "sigma_u_selection": 0.6,
    "rho_u": 0.5,
}
VILLAGES, PEOPLE = 40, 12
ONE_CORE: dict[str, Any] = {"cores": 1, "progress": False, "seed": 1}


def heckman(frame: pd.DataFrame, group: str | None = "id") -> ldv.Model:
    return ldv.heckman("y ~ x", frame, selection="work ~ x + z", group=group)


def clustered(groups: int, size: int, rng: np.random.Generator) -> pd.DataFrame:
    """Simulated rows, in which the members of a group share half of x's variance."""
    ids, (own, z, y) = np.repeat(np.arange(groups), size), rng.normal(size=(3, groups * size))
    frame = pd.DataFrame({"id": ids, "x": (own + rng.normal(size=groups)[ids]) / np.sqrt(2), "z": z, "y": y})
    return heckman(frame.assign(work=y > 0)).simulate(TRUTH, seed=int(rng.integers(2**31)))


def coverage(replications: int, rng: np.random.Generator) -> str:
    labels, hits, failed = ["beta[Intercept]", "beta[x]", "rho", "sigma_u", "rho_u"], [], np.zeros(2, dtype=int)
    truth = pd.Series({label: TRUTH[label] for label in labels})
    for _ in range(replications):
        frame, seed = clustered(VILLAGES, PEOPLE, rng), int(rng.integers(2**31))
        fits = [
            heckman(frame, group).sample(**ONE_CORE | {"seed": seed}, draws=500, chains=2) for group in (None, "id")
        ]
        tables = [fit.coefficients().reindex(labels) for fit in fits]
        hits.append(
            [((own.lower < truth) & (truth < own.upper)).mask(own.lower.isna()).astype(float) for own in tables]
        )
        failed += [not fit.converged for fit in fits]
    rows = [
        [name, *("" if np.isnan(share) else f"{share:.0%}" for share in shares), count]
        for name, shares, count in zip(["`heckman()`", "`heckman(group=)`"], np.mean(hits, axis=0), failed, strict=True)
    ]
    return evidence.table(
        ["Coverage of 95% intervals", *(f"`{label}`" for label in labels), "Runs that failed a check"], rows
    )


def timed[T](work: Callable[[], T]) -> tuple[T, float]:
    start = time.process_time()
    return work(), time.process_time() - start


def speed(rng: np.random.Generator) -> str:
    men, formula = ldv.datasets.load("wagepan"), "union ~ educ + black + hisp + exper + married"
    rows = clustered(500, 8, rng)
    narrow = {"beta": [0.0, 0.3], "sigma": 0.01, "sigma_u": 1.0}
    rows["spent"] = ldv.tobit("spent ~ x", rows.assign(spent=rows.z.clip(0)), group="id").simulate(narrow, seed=1).spent
    models = {
        "pooled probit, wagepan": ldv.probit(formula, men),
        "panel probit, wagepan": ldv.probit(formula, men, group="nr"),
        "panel logit, wagepan": ldv.logit(formula, men, group="nr"),
        "pooled Heckman, simulated": heckman(rows, None),
        "panel Heckman, the same": heckman(rows),
        "pooled tobit, simulated": ldv.tobit("spent ~ x", rows),
        "panel linear, `sigma` a hundredth of `sigma_u`": ldv.linear(
            "spent ~ x", ldv.linear("spent ~ x", rows, group="id").simulate(narrow, seed=1), group="id"
        ),
        "panel tobit, the same": ldv.tobit("spent ~ x", rows, group="id"),
    }
    models["panel probit, wagepan"].sample(**ONE_CORE, draws=20, chains=2)
    lines, pooled = [], np.nan
    for name, model in models.items():
        fit = model.mle()
        _, by_ml = timed(model.mle)
        posterior, sampling = timed(lambda: model.sample(**ONE_CORE))  # noqa: B023
        _, effects = timed(lambda: posterior.effects(progress=False))  # noqa: B023
        cost = sampling / posterior.coefficients().ess_bulk.min()
        pooled = cost if name.startswith("pooled") else pooled
        seconds = (f"{each:.2g}" for each in (by_ml, sampling, effects))
        lines.append([name, f"{fit.nobs:,}", *seconds, f"{cost / pooled:.1f}", "yes" if posterior.converged else "no"])
    header = ["Model", "Rows", "ML", "Posterior", "Its effects", "Cost of a draw", "Converged"]
    return evidence.table(header, lines)


def main() -> None:
    options = evidence.parser(__doc__)
    options.add_argument("--replications", type=int, default=200, help="samples for the coverage; 0 to skip it")
    options.add_argument("--no-speed", action="store_true", help="skip the timings")
    options.add_argument("--speed-page", type=Path, default=evidence.ROOT / "docs" / "speed.md", help="for the timings")
    arguments = options.parse_args()
    warnings.simplefilter("ignore", ldv.LdvWarning)
    speed_rng, coverage_rng = np.random.default_rng(arguments.seed).spawn(2)
    if not arguments.no_speed:
        words = (
            "Core-seconds. A posterior is 4 chains of 1,000 draws. The cost is that of an effective draw of its worst "
            "parameter, as a multiple of that of the pooled model above it."
        )
        evidence.publish(arguments.speed_page, "groups", [speed(speed_rng), f"{words} {evidence.machine()}"])
    if arguments.replications:
        table, seconds = timed(lambda: coverage(arguments.replications, coverage_rng))
        words = f"{arguments.replications} simulated samples of {VILLAGES} villages of {PEOPLE}; 2 chains of 500 draws."
        evidence.publish(
            arguments.page, "group-coverage", [table, f"{words} {evidence.provenance(seconds, arguments.seed)}"]
        )


if __name__ == "__main__":
    main()
