"""The models and data that the speed benchmarks fit."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from evidence import ROOT

import bayes_ldv as ldv

REFERENCE = ROOT / "tests" / "reference"


@dataclass(frozen=True)
class Problem:
    factory: str
    formula: Any
    data: pd.DataFrame
    options: dict[str, Any]

    def model(self) -> ldv.Model:
        return getattr(ldv, self.factory)(self.formula, self.data, **self.options)


def reference(name: str, *without: str) -> Problem:
    """One of the reference cases, less the options that only restate a default."""
    case = json.loads((REFERENCE / "cases" / f"{name}.json").read_text())
    options = {key: value for key, value in case["args"].items() if key not in ("formula", *without)}
    return Problem(case["factory"], case["args"]["formula"], pd.read_csv(REFERENCE / "data" / case["data"]), options)


def larger_mroz(n: int) -> Problem:
    """Mroz's regressors resampled to n rows, with outcomes simulated from the ML fit and rho = 0.5."""
    small = reference("mroz_heckman")
    rows = Problem(small.factory, small.formula, small.data.sample(n, replace=True, random_state=0), small.options)
    data = rows.model().simulate({**small.model().mle().params, "rho": 0.5}, seed=1).reset_index(drop=True)
    return Problem(small.factory, small.formula, data, small.options)


def with_two_rules(factory: str) -> Problem:
    """1,000 simulated rows with two rules, as each of the models that need a bivariate normal probability."""
    system = reference("sim_multi_selection_two_rules")
    data, rules = system.data[:1000], system.options["selection"]
    return {
        "multi_selection": Problem(factory, system.formula, data, system.options),
        "multivariate_probit": Problem(factory, rules, data, {}),
        "heckman": Problem(factory, rules[1], data, {"selection": rules[0], "outcome": "binary"}),
    }[factory]


def simulated(n: int, k: int = 10) -> tuple[pd.DataFrame, str]:
    """k normal regressors with a response of every kind, and the right-hand side that uses them."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({f"x{j}": rng.normal(size=n) for j in range(k)})
    mean, error = data.sum(axis=1) / np.sqrt(k), rng.normal(size=n)
    terms = " + ".join(data.columns)
    data["y"] = mean + error
    data["binary"], data["level"] = (data.y > 0).astype(int), np.digitize(data.y, [-1, 0, 1])
    data["censored"], data["z"] = data.y.clip(lower=0), rng.normal(size=n)
    data["selected"] = (0.3 + data.x0 / 2 + data.z + 0.5 * error + np.sqrt(0.75) * rng.normal(size=n) > 0).astype(int)
    return data, terms
