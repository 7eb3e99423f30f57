"""One replication of Kossova and Potanin's (2018) section 3: a random design with two selection rules, and its fits."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd

import bayes_ldv as ldv
from bayes_ldv._families.base import Family
from bayes_ldv._families.estimate import Estimate
from bayes_ldv._inference.optimise import maximum_likelihood, plain_fit, posterior_mode
from bayes_ldv._inference.priors.joint import FLAT, Prior
from bayes_ldv._inference.result import Result
from bayes_ldv._numerics.compiler import Array
from bayes_ldv._studies.estimators import posterior, remarks, written
from bayes_ldv._studies.journal import Record
from bayes_ldv._studies.workers import describe, generator

OUTCOME = ["x1", "x2", "x3"]
RULES = {1: (["x1", "x4"], ["x2", "x5"]), 2: (OUTCOME, OUTCOME), 3: (OUTCOME, OUTCOME)}
# The third is another reading of the paper's second: five regressors are drawn, as in the first, and three are used.
NAMES, N_DRAWN = {1: "1", 2: "2", 3: "2b"}, {1: 5, 2: 3, 3: 5}
SCORED = ["beta[Intercept]", "beta[x1]", "beta[x2]", "beta[x3]", "sigma"]
CORRELATIONS = ["rho_selection[z1|z2]", "rho[z1]", "rho[z2]"]
PAPER, BAYESIAN = ("OLS", "TS", "ML", "TS-0", "ML-0"), ("MAP", "Posterior")
# ML without its search for other maxima, and the posterior under the distribution that the true correlations have.
ONE_CLIMB, UNIFORM = "ML, one climb", "Posterior, uniform"


def uniform_correlations(size: int, rng: np.random.Generator) -> Array:
    """Uniform over all correlation matrices, as by Joe's method: a Wishart draw with size + 1 degrees, rescaled."""
    factor = rng.normal(size=(size, size + 1))
    factor /= np.linalg.norm(factor, axis=1, keepdims=True)
    return factor @ factor.T


class SharedFirstStep:
    """A `Fitter` for one model, whose two-step estimate and ML starting values rest on the same probits."""

    first: Estimate | None = None

    def __call__(self, family: Family, fix: dict[str, float] | None = None, start: Array | None = None) -> Estimate:
        self.first = self.first or plain_fit(family, fix, start)
        return self.first


@dataclass(frozen=True)
class Design:
    specification: int
    n: int
    estimators: tuple[str, ...] = PAPER
    draws: int = 300

    def seed(self, seed: int) -> int:
        """Each design has its own stream, whatever its estimators."""
        return (seed * 10 + self.specification) * 100_000 + self.n

    def data(self, seed: int, replication: int) -> tuple[pd.DataFrame, dict[str, float]]:
        """The simulated data and the true values of one replication of a run with this --seed."""
        return self._draw(generator(self.seed(seed), replication))

    def _draw(self, rng: np.random.Generator) -> tuple[pd.DataFrame, dict[str, float]]:
        """Written without the package's simulator, so that a mistake there cannot hide one in the likelihood."""
        rules = RULES[self.specification]
        names = [f"x{k + 1}" for k in range(N_DRAWN[self.specification])]
        mixing = np.linalg.cholesky(uniform_correlations(len(names), rng))
        x = dict(zip(names, (rng.normal(size=(self.n, len(names))) @ mixing.T).T, strict=True))
        correlations, sigma, beta = uniform_correlations(3, rng), rng.uniform(), rng.uniform(-1, 1, 4)
        errors = rng.normal(size=(self.n, 3)) @ np.linalg.cholesky(correlations).T
        z1, z2 = (
            rng.uniform() + rng.uniform(-1, 1, len(rule)) @ [x[name] for name in rule] + errors[:, k] > 0
            for k, rule in enumerate(rules)
        )
        y = beta[0] + beta[1:] @ [x[name] for name in OUTCOME] + sigma * errors[:, 2]
        values = [*beta, sigma, correlations[0, 1], correlations[0, 2], correlations[1, 2]]
        frame = pd.DataFrame(x | {"z1": z1.astype(int), "z2": z2.astype(int), "y": np.where(z1 & z2, y, np.nan)})
        return frame, dict(zip(SCORED + CORRELATIONS, map(float, values), strict=True))

    def model(self, frame: pd.DataFrame, *, both_rules: bool = True) -> ldv.Model:
        """With the first rule alone, rows that pass it but have no outcome are left out as missing."""
        formula = "y ~ " + " + ".join(OUTCOME)
        rules = [f"z{k} ~ " + " + ".join(rule) for k, rule in enumerate(RULES[self.specification], 1)]
        if both_rules:
            return ldv.multi_selection(formula, frame, selection=rules)
        return ldv.heckman(formula, frame, selection=rules[0])

    def __call__(self, rng: np.random.Generator) -> Record:
        frame, truth = self._draw(rng)
        build = cache(lambda both: (self.model(frame, both_rules=both), SharedFirstStep()))
        seed, fits = int(rng.integers(2**31)), {}
        for name in self.estimators:
            began = time.process_time()
            try:
                fit = _least_squares(frame) if name == "OLS" else self._written(self._fit(name, build, seed))
            except Exception as error:
                fit = {"error": describe(error)}
            fit["values"] = {label: row for label, row in fit.get("values", {}).items() if label in truth}
            fits[name] = fit | {"cpu": round(time.process_time() - began, 4)}
        return {"truth": truth, "selected": frame["y"].count(), "fits": fits}

    def _written(self, result: Result) -> Record:
        """Only the two-rule likelihood's intervals are scored, and making them takes time."""
        estimate = result.estimate
        if not estimate.converged or (estimate.method != "two_step" and CORRELATIONS[0] in estimate.labels):
            return written(result, 0.95)
        values = {
            label: [value, None, None, None] for label, value in zip(estimate.labels, estimate.reported, strict=True)
        }
        return {"values": values} | remarks(result)

    def _fit(self, name: str, build: Callable[[bool], tuple[ldv.Model, SharedFirstStep]], seed: int) -> Result:
        model, first_step = build(not name.endswith("-0"))
        family, prior = model._family, model._prior
        match name.removesuffix("-0"):
            case "TS":
                estimate = family.two_step(first_step)
            case kind if kind in ("ML", ONE_CLIMB):
                estimate = maximum_likelihood(family, anchor=family.start(first_step), search=kind == "ML")
            case "MAP":
                estimate = posterior_mode(family, prior)
            case _:
                prior = Prior(family.parameters, {"rho": FLAT, "rho_selection": FLAT}) if name == UNIFORM else prior
                estimate = _judged_as_short(posterior(family, prior, seed, draws=self.draws, chains=2))
        return Result(family, prior, estimate)


def _judged_as_short(estimate: Estimate) -> Estimate:
    """Short chains cannot reach the ESS of 400 that a published fit needs, and a mean and an interval need less."""
    checks = estimate.diagnostics
    return replace(estimate, converged=bool(checks["r_hat"].max() <= 1.05 and checks["ess_bulk"].min() >= 50))


def _least_squares(frame: pd.DataFrame) -> Record:
    y = frame["y"].to_numpy()
    design = np.column_stack([np.ones(len(y)), *(frame[name].to_numpy() for name in OUTCOME)])[~np.isnan(y)]
    seen = y[~np.isnan(y)]
    if len(seen) <= design.shape[1]:
        raise ValueError(f"Only {len(seen)} rows are selected.")
    beta, squares, *_ = np.linalg.lstsq(design, seen)
    estimates = [*beta, np.sqrt(squares[0] / (len(seen) - len(beta)))]
    return {"values": {label: [value, None, None, None] for label, value in zip(SCORED, estimates, strict=True)}}
