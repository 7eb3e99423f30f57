"""Simulation-based calibration: a draw from the prior must rank uniformly among draws from its data's posterior.

That holds given the data, so leaving out data sets for what they contain biases no rank. It only narrows what was
tested. Chains that mixed badly stay in, since they are what the test is there to find.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_ldv._errors import DataError, SpecificationError, listing
from bayes_ldv._families.base import Family
from bayes_ldv._inference.priors.draws import sample_prior
from bayes_ldv._inference.priors.joint import Prior
from bayes_ldv._inference.result import Result
from bayes_ldv._numerics.compiler import Array
from bayes_ldv._reporting.layout import Grid, Paragraph, Part, fixed, pvalue
from bayes_ldv._studies.estimators import posterior
from bayes_ldv._studies.journal import Record
from bayes_ldv._studies.runner import Run
from bayes_ldv._studies.study import Study, reason_lines
from bayes_ldv._studies.template import Template
from bayes_ldv._studies.uniformity import Uniformity, cumulative_counts
from bayes_ldv._studies.workers import describe

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Each chain is thinned to this many draws, so that they are close to independent.
RANKED = 49
# The chance that a correct model fails, over all of its quantities together.
FALSE_ALARM = 0.01
_FEWEST, _MOST_REFUSED, _MOST_BROKEN = 50, 0.5, 0.05
_MOST_R_HAT = 1.05


@dataclass(frozen=True, eq=False)
class Trial:
    template: Template
    draws: int
    simulate: Callable[..., pd.DataFrame] | None = None

    def draw(self, rng: np.random.Generator) -> tuple[Array, pd.DataFrame]:
        family, theta = self.template.family, sample_prior(self.template.prior, rng, 1)[0]
        if self.simulate is None:
            return theta, family.simulated_frame(theta, rng)
        return theta, self.simulate(pd.Series(theta, family.parameters.labels), int(rng.integers(2**31)))

    def prior_for(self, family: Family) -> Prior:
        """Default priors follow the outcome's scale and the selected rows' means. Here they must not move."""
        prior, own = Prior(family.parameters, self.template.priors), self.template.prior
        prior.mean, prior.sd, prior.centring = own.mean, own.sd, own.centring
        return prior

    def __call__(self, rng: np.random.Generator) -> Record:
        theta, frame = self.draw(rng)
        try:
            family = self.template.rebuilt(frame)
        except DataError as error:
            return {"refused": describe(error)}
        prior = self.prior_for(family)
        result = Result(family, prior, posterior(family, prior, int(rng.integers(2**31)), draws=self.draws, chains=1))
        estimate, parameters = result.estimate, family.parameters
        assert estimate.draws is not None
        points = np.vstack([theta, estimate.draws[0, np.linspace(0, self.draws - 1, RANKED).astype(int)]])
        shown = np.setdiff1d(np.arange(len(theta)), parameters.hidden)
        # A posterior that ignored the data would pass on the parameters alone, but not on the log-likelihood.
        loglik = [result.likelihood(parameters.for_kernels(point))[0] for point in points]
        if np.isnan(loglik).any():
            raise FloatingPointError("The log-likelihood is not a number at the true values or at a draw.")
        values = np.column_stack([points[:, shown], loglik])
        ranks = (values[1:] < values[0]).sum(axis=0) + rng.integers(1 + (values[1:] == values[0]).sum(axis=0))
        ess = np.minimum(estimate.diagnostics["ess_bulk"], estimate.diagnostics["ess_tail"])
        return {
            "ranks": dict(zip([*(parameters.labels[k] for k in shown), "loglik"], ranks, strict=True)),
            "divergences": estimate.sample_stats["diverging"].sum(),
            "r_hat": estimate.diagnostics["r_hat"][shown].max(),
            "ess": ess[shown].min(),
        }


class Calibration(Study):
    """What `calibrate` returns. Print it, or use `verdict`, `table`, `ranks`, `diagnostics`, `failures` and `plot`."""

    def __init__(self, run: Run, trial: Trial) -> None:
        super().__init__(run)
        self._trial = trial
        self._ranked = {k: result for k, result in run.results.items() if "ranks" in result}
        self._refused = {k: result["refused"] for k, result in run.results.items() if "refused" in result}

    def _frame(self, rng: np.random.Generator) -> pd.DataFrame:
        return self._trial.draw(rng)[1]

    def _by_replication(self, rows: list[Any], **options: Any) -> pd.DataFrame:
        return pd.DataFrame(rows, index=pd.Index(list(self._ranked), name="replication"), **options)

    @property
    def ranks(self) -> pd.DataFrame:
        """By replication and quantity: how many of 49 posterior draws lie below the true value."""
        return self._by_replication([result["ranks"] for result in self._ranked.values()])

    @property
    def diagnostics(self) -> pd.DataFrame:
        """For each ranked replication: its divergences, its largest R-hat and its smallest effective sample size."""
        return self._by_replication(list(self._ranked.values()), columns=["divergences", "r_hat", "ess"]).astype(float)

    @property
    def failures(self) -> pd.DataFrame:
        """Each replication without ranks, and why. ``refused`` marks data that the model does not accept."""
        rows = [(k, reason, k in self._refused) for k, reason in sorted((self._refused | self._run.errors).items())]
        return pd.DataFrame(rows, columns=["replication", "reason", "refused"])

    @cached_property
    def _test(self) -> Uniformity:
        return Uniformity(len(self._ranked), RANKED + 1)

    @cached_property
    def table(self) -> pd.DataFrame:
        """For each quantity: the p-value of the test that its ranks are uniform, and two guides to what is wrong.

        ``mean_rank`` is 0.5 when all is well, and more where the posterior lies too low. ``central_80`` is the share of
        true values in the central 80% of the posterior, and is less where that is too narrow.
        """
        rows = {
            name: (
                ranks.mean() / RANKED,
                (np.abs(ranks / RANKED - 0.5) < 0.4).mean(),
                self._test.pvalue(ranks.to_numpy()),
            )
            for name, ranks in self.ranks.items()
        }
        return pd.DataFrame.from_dict(rows, "index", float, ["mean_rank", "central_80", "pvalue"])

    @property
    def pvalue(self) -> float:
        """The smallest p-value times the number of quantities (Bonferroni). Under 0.01, the calibration fails."""
        return float(np.minimum(self.table["pvalue"].min() * len(self.table), 1.0))

    @property
    def verdict(self) -> str:
        """``'failed'``, ``'passed'``, or ``'inconclusive'`` when too few replications gave ranks to pass."""
        return "failed" if self.pvalue < FALSE_ALARM else "inconclusive" if self._doubt() else "passed"

    def _doubt(self) -> str:
        if len(self._run.errors) > _MOST_BROKEN * self.replications:
            return f"more than {_MOST_BROKEN:.0%} of the replications ended in an error. See .failures."
        if len(self._refused) > _MOST_REFUSED * self.replications:
            return "the model refuses most of the data sets that its prior implies. Use firmer priors= or more rows."
        return f"fewer than {_FEWEST} replications gave ranks. Raise replications=." * (len(self._ranked) < _FEWEST)

    def _parts(self) -> list[Part]:
        checks, table = self.diagnostics, self.table
        poor = ~((checks["r_hat"] <= _MOST_R_HAT) & (checks["ess"] >= RANKED))
        facts = {
            "Ranked": f"{len(self._ranked):,}, each among {RANKED} of {self._trial.draws:,} draws",
            "Of those": f"{(checks['divergences'] > 0).sum():,} had divergences, and {poor.sum():,} mixed badly "
            f"(R-hat over {_MOST_R_HAT} or ESS under {RANKED})",
            "Not ranked": f"{len(self._refused):,} data sets that the model refuses, {len(self._run.errors):,} errors",
        }
        verdicts = {
            "passed": f"Passed: the ranks are consistent with a correct posterior (adjusted p = {self.pvalue:.2f})."
            + " This says nothing of the data sets that were not ranked." * (len(self._ranked) < self.replications),
            "failed": f"FAILED: the ranks of {listing(table.index[table['pvalue'] * len(table) < FALSE_ALARM])} are "
            f"not uniform. A correct model fails {FALSE_ALARM:.0%} of the time. If chains mixed badly, raise draws=; "
            "otherwise the likelihood is not that of the simulated data.",
            "inconclusive": f"Inconclusive: {self._doubt()}",
        }
        rows = [[name, fixed(mean, 3), fixed(central, 3), pvalue(p)] for name, mean, central, p in table.itertuples()]
        return [
            *self._heading(f"Simulation-based calibration: {self._trial.template.family.title}", facts),
            *([Grid(["", "mean rank", "in central 80%", "p-value"], rows)] if rows else []),
            Paragraph(verdicts[self.verdict], strong=True),
            *reason_lines(self._refused.items(), "Refused: "),
            *reason_lines(self._run.errors.items(), "Error: "),
        ]

    def plot(self) -> "Figure":
        """For each quantity, the ranks' distribution function less the uniform one. A curve that leaves its band fails.

        A hump means that the posterior lies too high, and a dip too low. Up and then down means that it is too narrow,
        and down and then up too wide.
        """
        import matplotlib.pyplot as plt

        if not self._ranked:
            raise SpecificationError("No replication gave ranks, so there is nothing to plot. See .failures.")
        ranks, test, level = self.ranks, self._test, FALSE_ALARM / len(self.table)
        wide = min(len(self.table), 4 if len(self.table) != 4 else 2)
        high = -(-len(self.table) // wide)
        figure = plt.figure(figsize=(0.6 + 2.5 * wide, 0.9 + 1.9 * high), layout="constrained")
        x = np.array([0, *test.expected, 1])
        low, top = (np.pad(edge - test.expected, 1) for edge in test.band(level))
        for place, (name, p) in enumerate(self.table["pvalue"].items(), 1):
            axes = figure.add_subplot(high, wide, place, sharey=figure.axes[0] if figure.axes else None)
            curve = cumulative_counts(ranks[name].to_numpy(), RANKED + 1) / test.n - test.expected
            axes.fill_between(x, low, top, color="0.88", linewidth=0)
            axes.axhline(0, color="0.6", linewidth=0.6)
            axes.plot(x, np.pad(curve, 1), color="C3" if p < level else "C0")
            axes.set_title(name + " (fails)" * (p < level), fontsize="medium", parse_math=False)
            axes.set(xlim=(0, 1), xticks=[0, 0.5, 1])
        figure.suptitle(f"Calibration on {test.n:,} simulated data sets: {self.verdict}")
        figure.supxlabel("Rank of the true value in its posterior", fontsize="medium")
        figure.supylabel("Cumulative share less uniform", fontsize="medium")
        return figure
