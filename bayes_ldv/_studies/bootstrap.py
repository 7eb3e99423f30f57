"""The nonparametric bootstrap, over rows, cases, groups or clusters."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_ldv._analysis.coefficients import tails
from bayes_ldv._data.sample import identifiers
from bayes_ldv._errors import BoundaryWarning, ConvergenceWarning, DataWarning, listing
from bayes_ldv._families.estimate import FIXED, Estimate, Note
from bayes_ldv._inference.covariance import CovarianceChoice
from bayes_ldv._inference.result import METHOD_NAMES, Result
from bayes_ldv._numerics.compiler import Array, Indices
from bayes_ldv._reporting.layout import Grid, Paragraph, Part, number
from bayes_ldv._studies.cluster_dummies import cluster_specific, naming_columns
from bayes_ldv._studies.estimators import as_table, fit_by, non_convergence, on_boundary
from bayes_ldv._studies.journal import Record
from bayes_ldv._studies.runner import Run
from bayes_ldv._studies.study import Study, reason_lines
from bayes_ldv._studies.survey_resampling import SurveyResampler
from bayes_ldv._studies.template import Template

# With n blocks, the bootstrap variance of a mean is short by 1 / n, and its intervals are worse.
_FEWEST_BLOCKS = 10


class Resampler:
    """Draws blocks with replacement. A block is a cluster if there are any, and otherwise the model's own unit."""

    def __init__(self, template: Template, cluster: str | None) -> None:
        self._template, family = template, template.family
        self._blocks = np.arange(len(family.sample)) if family.units is None else family.units
        self._counts: Indices | None = None
        self.renamed: list[str] = []
        if cluster is not None:
            # This refuses a single cluster, and clusters that split a group or a case.
            CovarianceChoice(family, "cluster", cluster)
            self._blocks = identifiers(template.frame, cluster, "cluster=")[0]
            self.renamed = naming_columns(family, self._blocks)
        elif family.unit_weights is not None:
            self._counts = template.counts(family.unit_weights, "The bootstrap without cluster=")
        self._sizes, self._order = np.bincount(self._blocks), np.argsort(self._blocks, kind="stable")
        self.total = total = len(self._sizes) if self._counts is None else self._counts.sum()
        self.description = f"{total:,} " + (f"{family.unit_name}s" if cluster is None else f"clusters of {cluster}")

    def draw(self, rng: np.random.Generator) -> tuple[pd.DataFrame, Indices, Indices]:
        """A resample, the rows that it was taken from, and for each row the number of its draw."""
        template = self._template
        if self._counts is not None:
            # The same as drawing from the repeated rows, without writing them out.
            weights = rng.multinomial(self._counts.sum(), self._counts / self._counts.sum())[self._blocks]
            rows = np.flatnonzero(weights)
            return template.take(rows, None).assign(**{str(template.weights): weights[rows]}), rows, self._blocks[rows]
        chosen = rng.integers(len(self._sizes), size=len(self._sizes))
        sizes = self._sizes[chosen]
        copies = np.repeat(np.arange(len(chosen)), sizes)
        shifts = np.cumsum(self._sizes)[chosen] - np.cumsum(sizes)
        rows = self._order[np.arange(len(copies)) + shifts[copies]]
        namesakes = self._order[np.cumsum(self._sizes) - self._sizes][copies]
        names = template.frame[self.renamed].iloc[namesakes].reset_index(drop=True)
        return template.take(rows, copies).assign(**dict(names.items())), rows, copies


@dataclass(frozen=True, eq=False)
class Refit:
    template: Template
    resampler: Resampler | SurveyResampler
    method: str
    held: Array
    statistic: Callable[[Result], Any] | None
    # Those of the original fit.
    settings: Mapping[str, Any]

    def measure(self, result: Result) -> pd.Series:
        if self.statistic is None:
            return pd.Series(result.estimate.reported, result.estimate.labels)
        return as_table(self.statistic(result))["estimate"].astype(float)

    def __call__(self, rng: np.random.Generator) -> Record:
        frame, rows, copies = self.resampler.draw(rng)
        # A statistic may read standard errors, which must then be of the original fit's kind.
        settings = {} if self.statistic is None else dict(self.settings)
        if (cluster := settings.get("cluster")) is not None:
            ids = identifiers(frame, cluster, "cluster=")[0]
            settings["cluster"] = f"{cluster} (resampled)"
            frame[settings["cluster"]] = copies * (ids.max() + 1) + ids
        family = self.template.rebuilt(frame, rows, self.resampler.renamed)
        covariance = CovarianceChoice(family, settings.get("cov"), settings.get("cluster"))
        order = self.settings.get("order", 1)
        result = fit_by(self.method, family, self.template.priors, held=self.held, covariance=covariance, order=order)
        result = Result(family, result.prior, replace(result.estimate, settings=settings))
        if not result.estimate.converged:
            return {"error": non_convergence(result.estimate)}
        return {"values": self.measure(result).to_dict(), "boundary": on_boundary(result)}


def held_in(estimate: Estimate, size: int) -> Array:
    return np.where(estimate.has(FIXED), estimate.values, np.nan)[:size]


class Bootstrap(Study):
    """What `bootstrap` returns. Print it, or use `params`, `se`, `cov`, `table`, `estimates` and `failures`."""

    def __init__(self, run: Run, refit: Refit, params: pd.Series, level: float, boundary: list[str]) -> None:
        # A fit that did not converge is a failure like any other.
        records = [record | record.get("result", {}) for record in run.records]
        super().__init__(Run(run.seed, records, run.events))
        self._refit, self._params, self._level = refit, params.rename("estimate"), level
        self._boundary = boundary
        self._specific = cluster_specific(refit.template.family, list(refit.resampler.renamed))
        self._fits = {k: result for k, result in run.results.items() if "values" in result}

    def _frame(self, rng: np.random.Generator) -> pd.DataFrame:
        return self._refit.resampler.draw(rng)[0]

    @property
    def params(self) -> pd.Series:
        """The estimates on the original data."""
        return self._params.copy()

    @property
    def estimates(self) -> pd.DataFrame:
        """The estimates on each resample whose fit converged. NaN where it had none, as under separation."""
        rows, index = [fit["values"] for fit in self._fits.values()], pd.Index(list(self._fits), name="replication")
        estimates = pd.DataFrame(rows, index, self._params.index).astype(float)
        estimates.loc[:, self._params.index.isin(self._specific)] = np.nan
        return estimates

    @cached_property
    def _usable(self) -> pd.DataFrame:
        """What was held, or has no estimate on the original data, gets no standard error."""
        labels = np.array(self._refit.template.family.parameters.labels)
        held = self._params.index.isin(labels[~np.isnan(self._refit.held)]) & (self._refit.statistic is None)
        estimates = self.estimates
        estimates.loc[:, held | self._params.isna()] = np.nan
        return estimates

    @property
    def se(self) -> pd.Series:
        """The standard deviation of the estimates over the resamples."""
        return self._usable.std().rename("se")

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the estimates over the resamples."""
        usable = self._usable.loc[:, self._usable.count() > 1]
        return usable.cov().reindex(index=self._params.index, columns=self._params.index)

    @property
    def table(self) -> pd.DataFrame:
        """The estimate, its standard error and that one's Monte Carlo error, the bias, and the percentile interval.

        ``bias`` is the resamples' mean less the estimate, and ``used`` counts the resamples behind the row.
        """
        usable, se, (low, high) = self._usable, self.se, tails(self._level)
        columns = {
            "estimate": self._params,
            "se": se,
            "se_mcse": ((usable - usable.mean()) ** 2).sem() / (2 * se),
            "bias": usable.mean() - self._params,
            "lower": usable.quantile(low),
            "upper": usable.quantile(high),
            "used": usable.count(),
        }
        return pd.DataFrame(columns)

    def _cautions(self) -> list[str]:
        """Why the standard errors may be too small."""
        cautions, estimates = [], self.estimates
        if failed := len(self._run.errors):
            cautions.append(f"{failed:,} of {self.replications:,} resamples failed and are left out: see .failures.")
        lacking = estimates.isna().sum()[self._params.notna() & ~self._params.index.isin(self._specific)]
        if lacking.any():
            counts = ", ".join(f"{label} ({count:,})" for label, count in lacking[lacking > 0].items())
            cautions.append(f"Some resamples have no estimate of {counts}.")
        if cautions:
            cautions.append("Those tend to be the extreme ones, so standard errors and intervals may be too small.")
        return cautions

    def _notes(self) -> list[Note]:
        notes, resampler = [], self._refit.resampler
        if self._boundary:
            text = (
                f"The original fit has {listing(self._boundary)} on or beyond the boundary, where the bootstrap is not "
                f"valid. Use {self._refit.template.family.beyond_wald()}."
            )
            notes.append(Note(BoundaryWarning, text))
        if resampler.total < _FEWEST_BLOCKS:
            text = (
                f"Resampling only {resampler.description} gives standard errors and intervals that are too small. "
                "Use finer clusters, or the fit's own standard errors."
            )
            notes.append(Note(DataWarning, text))
        if cautions := self._cautions():
            notes.append(Note(ConvergenceWarning, " ".join(cautions)))
        return notes

    def _parts(self) -> list[Part]:
        refit = self._refit
        facts = {
            "Resampled": refit.resampler.description,
            "Intervals": f"{100 * self._level:g}%, percentile",
            "Failed": f"{len(self._run.errors):,}",
        }
        if self._specific:
            facts["No standard error"] = f"{listing(self._specific, most=3)}, which belong to single clusters"
        edges = pd.Series([label for fit in self._fits.values() for label in fit["boundary"]]).value_counts()
        if len(edges):
            facts["On the boundary"] = ", ".join(f"{label} ({count:,})" for label, count in edges.items()) + ", kept"
        shown = self.table[["estimate", "se", "bias", "lower", "upper"]]
        return [
            *self._heading(f"Bootstrap: {refit.template.family.title}, {METHOD_NAMES[refit.method]}", facts),
            Grid(["", *shown.columns], [[label, *map(number, values)] for label, *values in shown.itertuples()]),
            *(Paragraph(note.text, strong=True) for note in self._notes()),
            *reason_lines(self._run.errors.items(), "Failed: "),
        ]
