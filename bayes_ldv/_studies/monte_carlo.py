"""Simulate, fit and score, with the Monte Carlo error of every score."""

from collections import Counter
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import pandas as pd

from bayes_ldv._families.base import Family
from bayes_ldv._families.selection.system import SelectionSystem
from bayes_ldv._numerics.compiler import Array
from bayes_ldv._reporting.layout import Grid, Paragraph, Part, fixed, number
from bayes_ldv._studies.estimators import COLUMNS, Estimator, call, fit_by, written
from bayes_ldv._studies.journal import Record
from bayes_ldv._studies.runner import Run
from bayes_ldv._studies.study import Study, reason_lines, share_error
from bayes_ldv._studies.template import Template
from bayes_ldv._studies.workers import describe

_SCORED = ("bias", "rmse", "sd", "se_ratio", "coverage", "boundary")
_SCORES = ["true", "used", "intervals", "mean", "median", "mean_se", *(n + e for n in _SCORED for e in ("", "_mcse"))]


@dataclass(frozen=True, eq=False)
class Experiment:
    template: Template
    theta: Array
    estimators: dict[str, Estimator]
    level: float

    def frame(self, rng: np.random.Generator) -> pd.DataFrame:
        return self.template.family.simulated_frame(self.theta, rng)

    def __call__(self, rng: np.random.Generator) -> Record:
        frame, seed, record = self.frame(rng), int(rng.integers(2**31)), {}
        family = cache(lambda: self.template.rebuilt(frame))
        for name, estimator in self.estimators.items():
            try:
                if isinstance(estimator, str):
                    answer = fit_by(estimator, family(), self.template.priors, seed=seed)
                else:
                    answer = call(estimator, frame, seed)
                record[name] = written(answer, self.level)
            except Exception as error:
                record[name] = {"error": describe(error)}
        return record


def true_values(family: Family, theta: Array) -> dict[str, float]:
    """The parameters, and the two-step estimator's lambda, which is sigma times rho."""
    labels = family.parameters.labels
    truth = {label: float(theta[k]) for k, label in enumerate(labels) if k not in family.parameters.hidden}
    if isinstance(family, SelectionSystem) and not family.layout.shape.joint_option:
        for sigma, rho in zip(family.layout.sigma, family.layout.rho, strict=True):
            truth |= {labels[k].replace("rho", "lambda", 1): float(theta[sigma] * theta[k]) for k in rho}
    return truth


def score(rows: pd.DataFrame) -> dict[str, float]:
    """One estimator's performance on one parameter, from its rows of `MonteCarlo.estimates`."""
    true, rows = rows["true"].iloc[0], rows[rows["estimate"].notna()]
    n, values, se = len(rows), rows["estimate"], rows["se"].dropna()
    bounded = rows[rows["lower"].notna() & rows["upper"].notna()]
    scores = {"true": true, "used": n, "intervals": len(bounded), "mean": values.mean(), "median": values.median()}
    if n < 2:
        return scores
    squares, sd, boundary = (values - true) ** 2, np.float64(values.std()), rows["boundary"].mean()
    coverage = np.nan if np.isnan(true) else ((bounded["lower"] <= true) & (true <= bounded["upper"])).mean()
    with np.errstate(all="ignore"):
        rmse, mean_se = np.sqrt(squares.mean()), np.float64(se.mean())
        # By the delta method, from each replication's influence: estimates of a correlation are far from normal.
        on_log_sd = ((values - values.mean()) ** 2 / sd**2 - 1) / 2
        on_log_se = (rows["se"] / mean_se - 1).fillna(0) * n / max(len(se), 1)
        return scores | {
            "mean_se": mean_se,
            "bias": values.mean() - true,
            "bias_mcse": np.nan if np.isnan(true) else sd / np.sqrt(n),
            "rmse": rmse,
            "rmse_mcse": squares.sem() / (2 * rmse),
            "sd": sd,
            "sd_mcse": sd * on_log_sd.sem(),
            "se_ratio": mean_se / sd,
            "se_ratio_mcse": mean_se / sd * (on_log_se - on_log_sd).sem(),
            "coverage": coverage,
            "coverage_mcse": share_error(coverage, len(bounded)),
            "boundary": boundary,
            "boundary_mcse": share_error(boundary, n),
        }


def _with_error(value: float, error: float, decimals: int | None = None) -> str:
    """To the second digit of the Monte Carlo error, which is all that is known."""
    if not np.isfinite(value + error):
        return ""
    if decimals is None:
        if not 1e-8 < error < 1e6:
            return f"{number(value, 3)} ({number(error, 2)})"
        decimals = max(1 - int(np.floor(np.log10(error))), 0)
    return f"{fixed(value, decimals)} ({fixed(error, decimals)})"


class MonteCarlo(Study):
    """What `monte_carlo` returns. Print it, or use `table`, `estimates`, `failures` and `failure_rates`."""

    def __init__(self, run: Run, experiment: Experiment) -> None:
        super().__init__(run)
        self._experiment = experiment
        self._fits = {
            name: [record["result"][name] if "result" in record else record for record in run.records]
            for name in experiment.estimators
        }

    def _frame(self, rng: np.random.Generator) -> pd.DataFrame:
        return self._experiment.frame(rng)

    @property
    def estimates(self) -> pd.DataFrame:
        """One row for each estimator, replication and parameter, from the fits that converged."""
        truth = true_values(self._experiment.template.family, self._experiment.theta)
        rows = [
            (name, replication, label, truth.get(label), *values, label in fit.get("boundary", ()))
            for name, fits in self._fits.items()
            for replication, fit in enumerate(fits)
            for label, values in fit.get("values", {}).items()
        ]
        frame = pd.DataFrame(rows, columns=["estimator", "replication", "parameter", "true", *COLUMNS, "boundary"])
        return frame.astype(dict.fromkeys(["true", *COLUMNS], float))

    @cached_property
    def table(self) -> pd.DataFrame:
        """The scores by estimator and parameter. A column that ends in ``_mcse`` is a Monte Carlo standard error.

        ``used`` counts the replications with an estimate, on which ``bias``, ``rmse``, ``sd`` (the estimates' spread)
        and ``boundary`` (the share at the edge of their range) rest. ``coverage`` is the share of the ``intervals``
        that hold the true value: an estimate on the boundary has none. ``se_ratio`` is ``mean_se`` over ``sd``, and
        below 1 the standard errors are too small.
        """
        keys = ["estimator", "parameter"]
        rows = [dict(zip(keys, key, strict=True)) | score(own) for key, own in self.estimates.groupby(keys, sort=False)]
        return pd.DataFrame(rows, columns=[*keys, *_SCORES]).set_index(keys)

    @property
    def failures(self) -> pd.DataFrame:
        """Each fit that raised an error, did not converge or lost its worker, and why. `data` gives its data set."""
        rows = [(name, *failure) for name in self._fits for failure in self._failed(name)]
        return pd.DataFrame(rows, columns=["estimator", "replication", "reason"])

    def _failed(self, name: str) -> list[tuple[int, str]]:
        return [(replication, fit["error"]) for replication, fit in enumerate(self._fits[name]) if "error" in fit]

    @property
    def failure_rates(self) -> pd.DataFrame:
        """For each estimator: how many fits failed, their share, and its Monte Carlo standard error."""
        failed = pd.Series({name: len(self._failed(name)) for name in self._fits}).rename_axis("estimator")
        share = failed / self.replications
        errors = [share_error(value, self.replications) for value in share]
        return pd.DataFrame({"failed": failed, "share": share, "share_mcse": errors})

    def _parts(self) -> list[Part]:
        family = self._experiment.template.family
        parts = self._heading(f"Monte Carlo study: {family.title}", {"Simulated on": f"{len(family.sample):,} rows"})
        for name in self._fits:
            parts += self._estimator_parts(name)
        legend = (
            "Monte Carlo standard errors are in brackets. se/sd is the mean standard error over the estimates' spread. "
            f"Coverage is that of {100 * self._experiment.level:g}% intervals, among the fits that have one. Edge is "
            "the share of estimates on the boundary, which have none. Failed fits are in no score."
        )
        return [*parts, Paragraph(legend)]

    def _estimator_parts(self, name: str) -> list[Part]:
        failed, share, error = self.failure_rates.loc[name]
        rate = f"{failed:,.0f} of {self.replications:,} fits failed" + f", {share:.1%} ({error:.1%})" * bool(failed)
        parts: list[Part] = [Paragraph(f"{name}: {rate}", strong=True)]
        table = self.table[self.table.index.get_level_values("estimator") == name]
        rows = [
            [
                label,
                number(row.true, 3) or "?",
                _with_error(row.bias, row.bias_mcse),
                _with_error(row.rmse, row.rmse_mcse),
                _with_error(row.se_ratio, row.se_ratio_mcse, 2),
                _with_error(row.coverage, row.coverage_mcse, 3),
                _with_error(row.boundary, row.boundary_mcse, 3) if row.boundary else "",
            ]
            for (_, label), row in table.iterrows()
        ]
        if rows:
            parts.append(Grid(["", "true", "bias", "RMSE", "se/sd", "coverage", "edge"], rows))
        lacking = (self.replications - failed - table["used"]).droplevel("estimator")
        warned = Counter(category for fit in self._fits[name] for category in fit.get("warnings", ()))
        lines = {
            "No estimate in some fits": [f"{label} ({count:,.0f})" for label, count in lacking[lacking > 0].items()],
            "Not labels of the model, so not scored": [label for _, label in table.index[table["true"].isna()]],
            "Fits that warned": [f"{category} ({count:,})" for category, count in warned.most_common()],
        }
        parts += [Paragraph(f"{what}: {', '.join(entries)}.") for what, entries in lines.items() if entries]
        return parts + reason_lines(self._failed(name), "Failed: ")
