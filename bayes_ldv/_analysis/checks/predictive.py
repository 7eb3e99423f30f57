"""Predictive checks: statistics of the data, against their spread over data sets drawn from the model."""

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from bayes_ldv._analysis.checks.loo import repeats
from bayes_ldv._analysis.checks.replicates import Calibration, plan
from bayes_ldv._analysis.coefficients import tails
from bayes_ldv._analysis.progress import Bar
from bayes_ldv._errors import SpecificationError
from bayes_ldv._families.base import Family
from bayes_ldv._inference.priors.draws import sample_prior
from bayes_ldv._inference.priors.joint import Prior
from bayes_ldv._inference.result import Result
from bayes_ldv._numerics.compiler import Array, Indices

DRAWS = 500
# Each repeat of a row needs a simulation of its own.
_LARGEST_WEIGHT = 2_000
_MOST_BINS, _BIN_SIZE = 5, 25


@dataclass(frozen=True)
class Replication:
    # "prior", "posterior" or "estimates".
    source: str
    level: float
    # By statistic: observed, replicated, lower, upper and p_greater.
    table: pd.DataFrame
    # One row for each replicate.
    replicates: pd.DataFrame
    # For each event: the mean fitted probability in each of its bins, by that bin's row of the table.
    calibration: dict[str, dict[str, float]]
    remarks: list[str]


def prior_check(
    family: Family, prior: Prior, draws: int, level: float, seed: Any, *, progress: bool = False
) -> Replication:
    rng = np.random.default_rng(seed)
    return _replicate("prior", family, sample_prior(prior, rng, _count(draws)), None, level, rng, progress)


def predictive_check(result: Result, draws: int, level: float, seed: Any, *, progress: bool = True) -> Replication:
    result.refuse_pooled("predictive_check()")
    result.family.refuse_survey(
        "predictive_check()",
        "its replicates are independent rows of the population, and so unlike a weighted or clustered sample",
        "Check the model without survey=, with the design's variables among its regressors.",
    )
    result = result.whole
    rng, family, thetas = np.random.default_rng(seed), result.family, result.thetas
    if thetas is not None:
        chosen = rng.choice(thetas, _count(draws), replace=draws > len(thetas))
        check = _replicate("posterior", family, chosen, result.theta, level, rng, progress)
        failed = ["Warning: the sampler has NOT CONVERGED."] * (not result.estimate.converged)
        return replace(check, remarks=check.remarks + failed)
    if not result.estimate.converged:
        raise SpecificationError("This fit has not converged, so there is no model to check. See its warnings.")
    if result.estimate.is_series:
        raise SpecificationError("A series estimator gives no distribution to draw data from. Check a fit by mle().")
    theta = result.theta.copy()
    theta[family.parameters.hidden] = np.nan
    try:
        theta = family.parameters.complete(theta)
    except SpecificationError:
        raise SpecificationError(
            "These estimates put a sigma or a correlation out of range, so no data can be drawn from them. Use mle()."
        ) from None
    return _replicate("estimates", family, np.tile(theta, (_count(draws), 1)), theta, level, rng, progress)


def _count(draws: int) -> int:
    if not isinstance(draws, Integral) or draws < 20:
        raise SpecificationError(f"draws={draws!r} is not valid. Give a whole number of at least 20.")
    return int(draws)


def _copies(family: Family) -> list[Indices]:
    """The rows that occur at least once, at least twice, and so on."""
    times = repeats(family.sample.repeats, len(family.sample), "A predictive check")
    if times.max() > 1 and family.unit_name == "group":
        raise SpecificationError(
            "A predictive check cannot repeat rows within a group. Repeat them in the data instead."
        )
    if times.max() > _LARGEST_WEIGHT:
        raise SpecificationError(
            f"A predictive check draws each repeat of a row, and one weight is {times.max():,}. The limit is "
            f"{_LARGEST_WEIGHT:,}. For counts of successes use trials=; for survey weights, fit without weights=."
        )
    return [np.flatnonzero(times > copy) for copy in range(times.max())]


class _Bins:
    """Entries grouped by their fitted probability. Data and replicates share the groups."""

    def __init__(self, calibration: Calibration, theta: Array, rows: Indices) -> None:
        self._events, self._rows, self.name = calibration.events, rows, calibration.name
        fitted = calibration.probabilities(theta)[rows].ravel()
        wanted = int(np.clip(len(rows) // _BIN_SIZE, 2, _MOST_BINS))
        edges = np.quantile(fitted, np.arange(1, wanted) / wanted)
        self._bin = np.unique(np.searchsorted(edges, fitted), return_inverse=True)[1]
        means = np.bincount(self._bin, fitted) / np.bincount(self._bin)
        self.fitted = {f"{self.name}, bin {k} (fitted {mean:.2f})": mean for k, mean in enumerate(means, 1)}

    def shares(self, values: list[Array]) -> dict[str, float]:
        events = self._events(values, self._rows).ravel().astype(float)
        shares = np.bincount(self._bin, np.nan_to_num(events)) / np.bincount(self._bin, np.isfinite(events))
        return dict(zip(self.fitted, shares, strict=True))


def _replicate(
    source: str,
    family: Family,
    thetas: Array,
    fitted: Array | None,
    level: float,
    rng: np.random.Generator,
    progress: bool,
) -> Replication:
    quantiles, checks, copies = tails(level), plan(family), _copies(family)
    rows = np.concatenate(copies)
    binned = [] if fitted is None else [_Bins(calibration, fitted, rows) for calibration in checks.calibrations]

    def statistics(values: list[Array]) -> dict[str, float]:
        found = checks.statistics(values, rows)
        if family.unit_name == "group" and family.units is not None and len(values) == 1:
            means = np.bincount(family.units, values[0]) / np.bincount(family.units)
            found["sd of the groups' means"] = means.std()
        for bins in binned:
            found |= bins.shares(values)
        return found

    def simulate(theta: Array) -> list[Array]:
        parts = [[values[copy] for values in family.simulate(theta, rng)] for copy in copies]
        return [np.concatenate(part) for part in zip(*parts, strict=True)]

    # A replicate may leave a bin or a regime empty, and a prior's may overflow. Those statistics are NaN in it.
    with np.errstate(all="ignore"), Bar("Drawing data sets", show=progress) as bar:
        observed = pd.Series(statistics([response.values[rows] for response in family.responses])).dropna()
        replicates = pd.DataFrame([statistics(simulate(theta)) for theta in bar.each(thetas)])[observed.index]
    replicates = replicates.where(np.isfinite(replicates))
    lower, median, upper = replicates.quantile([quantiles[0], 0.5, quantiles[1]]).to_numpy()
    # Ties count half, since shares take few values.
    greater = ((replicates > observed).sum() + (replicates == observed).sum() / 2) / replicates.count()
    table = pd.DataFrame(
        {"observed": observed, "replicated": median, "lower": lower, "upper": upper, "p_greater": greater}
    )
    calibration = {bins.name: {row: p for row, p in bins.fitted.items() if row in table.index} for bins in binned}
    return Replication(source, level, table, replicates, calibration, checks.remarks)
