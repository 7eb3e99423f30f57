"""Simulation-based calibration of every family, and of wrong likelihoods that must fail.

Stop it at any time: the same command resumes, and so does one with more replications.
"""

import zlib
from collections.abc import Callable
from functools import partial
from typing import Any

import evidence
import numpy as np
import pandas as pd

import bayes_ldv as ldv
from bayes_ldv._studies.study import tally_reasons

ROWS = 120
# Brackets with almost no error make the integrand a box, which takes minutes to sample and may not converge.
SIGMA_OFF_ZERO = {"sigma": "Normal(2, 0.5)"}
# The default priors often draw effects many times the error, and thirty groups of those take a minute to sample.
# These models have firmer ones, by the start of a block's name. The correlations keep theirs.
FIRM = {"sigma_u": "HalfNormal(1)", "sigma": "Gamma(6, 5)"} | dict.fromkeys(["alpha", "beta", "gamma"], "Normal(0, 1)")
UNDER_FIRM_PRIORS = [
    "mixed_logit",
    "probit-slopes",
    *(f"{name}-panel" for name in ("heckman", "heckman-binary", "switching", "system")),
]


def with_firm_priors(build: Callable[..., ldv.Model]) -> ldv.Model:
    blocks = {label.partition("[")[0] for label in build().priors.index}
    return build(priors={block: FIRM[start] for block in blocks for start in reversed(FIRM) if block.startswith(start)})


def template_data() -> tuple[pd.DataFrame, pd.DataFrame]:
    """Simulated rows and choice sets. The outcomes only give the models their levels and the priors their scale."""
    rng = np.random.default_rng(0)
    x, z, w, e, u, v = rng.normal(size=(6, ROWS))
    y, s, t = x + e, z + u > -0.3, w + v > -0.3
    edges = np.array([np.nan, -1.5, -0.5, 0.5, 1.5, np.nan])
    bracket = np.searchsorted(edges[1:-1], y)
    rows = pd.DataFrame({"x": x, "z": z, "w": w, "y": y, "id": np.arange(ROWS) // 4, "n": 3}).assign(
        event=(y > 0).astype(int),
        successes=rng.integers(4, size=ROWS),
        grade=np.digitize(y, [-0.7, 0.7]),
        censored=np.maximum(y, 0),
        positive=np.abs(y),
        low=edges[bracket],
        high=edges[bracket + 1],
        s=s.astype(int),
        t=t.astype(int),
        t_if_s=np.where(s, t, np.nan),
        hours=np.where(s, z + u + 0.3, 0),
        y_if_s=np.where(s, y, np.nan),
        event_if_s=np.where(s, y > 0, np.nan),
        y_if_grade=np.where(y > -0.7, u, np.nan),
        y_if_both=np.where(s & t, y, np.nan),
    )
    options = np.tile(list("abcd"), ROWS)
    chosen = options == np.repeat(rng.choice(list("abcd"), ROWS), 4)
    choices = {"id": np.arange(4 * ROWS) // 4, "option": options, "x": rng.normal(size=4 * ROWS), "chosen": chosen}
    return rows, pd.DataFrame(choices).assign(person=np.arange(4 * ROWS) // 16)


def models() -> dict[str, Callable[[], ldv.Model]]:
    rows, choices = template_data()
    long: dict[str, Any] = {"case": "id", "alternative": "option"}
    on_rows: dict[str, tuple[Callable[..., ldv.Model], object, dict[str, object]]] = {
        "linear": (ldv.linear, "y ~ x", {}),
        "probit": (ldv.probit, "event ~ x", {}),
        "logit": (ldv.logit, "event ~ x", {}),
        "hurdle": (ldv.hurdle, "censored ~ x", {}),
        "hurdle-lognormal": (ldv.hurdle, "censored ~ x", {"amount": "lognormal"}),
        "logit-trials": (ldv.logit, "successes ~ x", {"trials": "n"}),
        "cloglog": (ldv.cloglog, "event ~ x", {}),
        "ordered_probit": (ldv.ordered_probit, "grade ~ x", {}),
        "ordered_logit": (ldv.ordered_logit, "grade ~ x", {}),
        "multinomial_logit": (ldv.multinomial_logit, "grade ~ x", {}),
        "tobit": (ldv.tobit, "censored ~ x", {}),
        "truncated": (ldv.truncated, "positive ~ x", {}),
        "interval": (ldv.interval, "low + high ~ x", {}),
        "probit-scale": (ldv.probit, "event ~ x", {"scale": "~ z"}),
        "ordered_probit-scale": (ldv.ordered_probit, "grade ~ x", {"scale": "~ z"}),
        "tobit-scale": (ldv.tobit, "censored ~ x", {"scale": "~ z"}),
        "linear-panel": (ldv.linear, "y ~ x", {"group": "id"}),
        "probit-panel": (ldv.probit, "event ~ x", {"group": "id"}),
        "logit-panel": (ldv.logit, "event ~ x", {"group": "id"}),
        "cloglog-panel": (ldv.cloglog, "event ~ x", {"group": "id"}),
        "ordered_probit-panel": (ldv.ordered_probit, "grade ~ x", {"group": "id"}),
        "ordered_logit-panel": (ldv.ordered_logit, "grade ~ x", {"group": "id"}),
        "tobit-panel": (ldv.tobit, "censored ~ x", {"group": "id"}),
        "truncated-panel": (ldv.truncated, "positive ~ x", {"group": "id"}),
        "interval-panel": (ldv.interval, "low + high ~ x", {"group": "id", "priors": SIGMA_OFF_ZERO}),
        "linear-slopes": (ldv.linear, "y ~ x + (1 + x | id)", {}),
        "probit-slopes": (ldv.probit, "event ~ x + (1 + x | id)", {}),
        "heckman-panel": (ldv.heckman, "y_if_s ~ x", {"selection": "s ~ z", "group": "id"}),
        "heckman-binary-panel": (
            ldv.heckman,
            "event_if_s ~ x",
            {"selection": "s ~ z", "outcome": "binary", "group": "id"},
        ),
        "switching-panel": (ldv.switching, "y ~ x", {"selection": "s ~ z", "group": "id"}),
        "system-panel": (ldv.system, {"s ~ z": "binary", "y ~ s + x": "continuous"}, {"group": "id"}),
        "heckman": (ldv.heckman, "y_if_s ~ x", {"selection": "s ~ z"}),
        "heckman-flexible": (ldv.heckman, "y_if_s ~ x", {"selection": "s ~ z", "margin": "flexible", "scale": "~ w"}),
        "heckman-t": (ldv.heckman, "y_if_s ~ x", {"selection": "s ~ z", "errors": "t"}),
        "heckman-frank": (ldv.heckman, "y_if_s ~ x", {"selection": "s ~ z", "copula": "frank"}),
        "heckman-gumbel270": (ldv.heckman, "y_if_s ~ x", {"selection": "s ~ z", "copula": "gumbel270"}),
        "heckman-binary": (ldv.heckman, "event_if_s ~ x", {"selection": "s ~ z", "outcome": "binary"}),
        "tobit3": (ldv.tobit3, "y_if_s ~ x", {"selection": "hours ~ z"}),
        "switching": (ldv.switching, "y ~ x", {"selection": "s ~ z"}),
        "multivariate_probit": (ldv.multivariate_probit, ["s ~ z", "t ~ w"], {}),
        "system-censored-regressor": (ldv.system, {"hours ~ z": "censored", "event ~ hours": "binary"}, {}),
        "system-ordered-rule": (ldv.system, {"grade ~ x": "ordered", "y_if_grade ~ w": "continuous"}, {}),
        "two-rules": (ldv.multi_selection, "y_if_both ~ x", {"selection": ["s ~ z", "t ~ w"]}),
        "sequential-rules": (ldv.multi_selection, "y_if_both ~ x", {"selection": ["s ~ z", "t_if_s ~ w"]}),
    }
    nests = {"first": ["a", "b"], "second": ["c", "d"]}
    builders: dict[str, Callable[[], ldv.Model]] = {
        name: partial(factory, formula, rows, **own) for name, (factory, formula, own) in on_rows.items()
    }
    builders |= {
        "conditional_logit": partial(ldv.conditional_logit, "chosen ~ x", choices, **long),
        "mixed_logit": partial(ldv.mixed_logit, "chosen ~ x", choices, random={"x": "normal"}, group="person", **long),
        "nested_logit": partial(ldv.nested_logit, "chosen ~ x", choices, nests=nests, **long),
        "nested_logit-unscaled": partial(ldv.nested_logit, "chosen ~ x", choices, nests=nests, scaled=False, **long),
    }
    return builders | {name: partial(with_firm_priors, builders[name]) for name in UNDER_FIRM_PRIORS}


def wrong_likelihoods() -> dict[str, tuple[str, Callable[[pd.Series, int], pd.DataFrame]]]:
    """The model that is fitted, and what really makes its data."""
    logit, heckman = ldv.logit("event ~ x", template_data()[0]), models()["heckman"]()

    def with_rho_reversed(params: pd.Series, seed: int) -> pd.DataFrame:
        return heckman.simulate(params.to_dict() | {"rho": -params["rho"]}, seed)

    return {
        "wrong-link": ("probit", logit.simulate),
        "wrong-sign-of-rho": ("heckman", with_rho_reversed),
    }


def main() -> None:
    builders, wrong = models(), wrong_likelihoods()
    names = [*builders, *wrong]
    parser = evidence.parser(__doc__)
    parser.add_argument("--replications", type=int, default=200, help="for each model")
    parser.add_argument("--draws", type=int, default=300, help="in each replication's chain")
    parser.add_argument("--only", nargs="+", choices=names, default=names, metavar="MODEL", help="the models to run")
    options = parser.parse_args()
    rows, reasons, unexpected = [], [], []
    for name in options.only:
        fitted, simulate = wrong.get(name, (name, None))
        study = ldv.calibrate(
            builders[fitted](),
            replications=options.replications,
            draws=options.draws,
            simulate=simulate,
            seed=options.seed + zlib.crc32(name.encode()),
            workers=options.workers,
            save=options.save / f"calibration-{name}.jsonl",
        )
        failures, checks, seconds = study.failures, study.diagnostics, study._run.cpu_seconds
        refused, worst = failures["refused"].sum(), study.table["pvalue"].idxmin() if len(checks) else ""
        counts = [len(checks), refused, len(failures) - refused, (checks["divergences"] > 0).sum()]
        counts.append((checks["ess"] < 49).sum())
        expected = study.verdict == ("failed" if name in wrong else "passed")
        verdict = study.verdict + ", as it must" * (name in wrong) if expected else f"**{study.verdict}**"
        rows.append([name, *counts, f"`{worst}`", f"{study.pvalue:.2g}", verdict, f"{seconds:.0f}"])
        errors = tally_reasons(study._run.errors.items())
        reasons += [[name, len(found), ", ".join(map(str, found[:4])), text] for found, text in errors]
        unexpected += [name] * (not expected)
    # A run of some models leaves the rows of the others.
    merged = evidence.published_rows(options.page, "calibration") | {row[0]: row for row in rows}
    rows = [merged[name] for name in names if name in merged]
    header = ["model", "ranked", "refused", "errors", "diverged", "ESS < 49", "least uniform", "adjusted p", "verdict"]
    parts = [
        evidence.provenance(sum(float(row[-1]) for row in rows), options.seed, arguments=False),
        f"Each simulated data set has {ROWS} rows or cases and one chain of {options.draws} draws, and is ranked, "
        "refused or an error.",
        evidence.table([*header, "CPU, s"], rows),
        evidence.table(["model", "errors", "first replications", "reason"], reasons) if reasons else "",
    ]
    evidence.publish(options.page, "calibration", parts)
    if unexpected:
        raise SystemExit(f"Not the expected verdict: {', '.join(unexpected)}")


if __name__ == "__main__":
    main()
