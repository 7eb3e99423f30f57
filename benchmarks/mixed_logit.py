"""The mixed logit against xlogit, for speed and accuracy. It needs `pip install ".[benchmarks]"`."""

import json
import time
from collections.abc import Callable

import evidence
import numpy as np
import pandas as pd
from xlogit import MixedLogit

import bayes_ldv as ldv

REFERENCE = evidence.ROOT / "tests" / "reference"
CASES = {"mixed_train_normal": "train, 1", "mixed_train_lognormal": "train, 2", "mixed_electricity": "electricity, 3"}


def timed[T](work: Callable[[], T]) -> tuple[float, T]:
    start = time.process_time()
    found = work()
    return time.process_time() - start, found


def rival(arguments: dict, data: pd.DataFrame, labels: list[str]) -> pd.Series:
    """With its default of 1,000 Halton draws."""
    terms = [term.strip() for term in arguments["formula"].split("~")[1].split("+")]
    names = {label: label[5:-1] for label in labels if label.startswith("beta")}
    for label in (label for label in labels if label.startswith("alpha")):
        terms.append(names.setdefault(label, label[6:].split(",")[0]))
        data = data.assign(**{terms[-1]: 1.0 * (data[arguments["alternative"]] == terms[-1])})
    names |= {f"sigma_u[{term}]": f"sd.{term}" for term in arguments["random"]}
    model = MixedLogit()
    model.fit(
        data[terms],
        data["chosen"],
        varnames=terms,
        alts=data[arguments["alternative"]],
        ids=data[arguments["case"]],
        panels=data[arguments["group"]],
        randvars={term: {"normal": "n", "lognormal": "ln"}[kind] for term, kind in arguments["random"].items()},
        verbose=0,
    )
    found = pd.Series(model.coeff_, model.coeff_names)
    return pd.Series({label: abs(found[own]) if own[:3] == "sd." else found[own] for label, own in names.items()})


def row(name: str) -> list[str]:
    case = json.loads((REFERENCE / "cases" / f"{name}.json").read_text())
    data, arguments = pd.read_csv(REFERENCE / "data" / case["data"]), case["args"]
    exact, se = (column for _, column in pd.DataFrame(case["params"]).T.items())
    ldv.mixed_logit(data=data, **arguments).mle()
    ours = timed(lambda: ldv.mixed_logit(data=data, **arguments).mle().params)
    theirs = timed(lambda: rival(arguments, data, list(exact.index)))
    errors = [f"{np.abs((found - exact) / se).max():.2g}" for _, found in (ours, theirs)]
    return [CASES[name], f"{ours[0]:.2f}", f"{theirs[0]:.1f}", f"**{theirs[0] / ours[0]:.0f}**", *errors]


if __name__ == "__main__":
    header = ["Data, random coefficients", "CPU seconds", "xlogit's", "Ratio", "Largest error, in se", "xlogit's"]
    parts = [evidence.table(header, [row(name) for name in CASES]), evidence.machine()]
    evidence.publish(evidence.ROOT / "docs" / "mixed-logit.md", "xlogit", parts)
