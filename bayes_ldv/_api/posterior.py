"""The result of sampling."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_ldv._analysis.checks.loo import loo
from bayes_ldv._api.fit import Fit
from bayes_ldv._api.robustness import robustness
from bayes_ldv._families.base import Family
from bayes_ldv._families.estimate import Estimate
from bayes_ldv._inference.priors.joint import Prior
from bayes_ldv._reporting.checks.cross_check import cross_check_table
from bayes_ldv._reporting.label_filter import chosen_labels
from bayes_ldv._reporting.robustness.table import Robustness
from bayes_ldv._reporting.selection.correlations import ROPE, posterior_table

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure


class Posterior[M](Fit[M]):
    """A fit with draws. Its intervals are equal-tailed, and come from the draws."""

    @cached_property
    def idata(self) -> "xr.DataTree":
        """ArviZ's DataTree: the posterior, the sampler's statistics, the data and the pointwise log-likelihood."""
        from bayes_ldv._inference.posterior.idata import inference_data

        return inference_data(self._result)

    @property
    def draws(self) -> pd.DataFrame:
        """The draws, one a row, indexed by chain and draw, with a column for each label."""
        estimate = self._estimate
        assert estimate.draws is not None
        index = pd.MultiIndex.from_product(map(range, estimate.draws.shape[:2]), names=["chain", "draw"])
        values = np.where(np.isnan(estimate.reported), np.nan, estimate.draws)
        return pd.DataFrame(values.reshape(len(index), -1), index, estimate.labels)

    def correlations(self, level: float = 0.95, rope: float = ROPE) -> pd.DataFrame:
        """Is there selection, and do the data or the prior say so? One row for each correlation that the data inform.

        Print the table to read it in words. Its columns:

        mean, sd, lower, upper
            The posterior, with its equal-tailed interval.
        p_positive, p_practically_zero
            The probability that the correlation is above 0, and that it is within `rope` of 0.
        bayes_factor, bayes_factor_is_bound
            The Savage-Dickey factor for a correlation against none: above 3 is evidence for one, and below 1/3 against.
            A wider prior lowers it. Where too few draws come near 0 it is a lower bound, and marked so. It is NaN
            where the prior leaves out 0, and for a survey or a pooled fit.
        prior_overlap
            The area that prior and posterior share: near 0 the data decide, and near 1 they add nothing.
        prior_sensitivity
            How much the posterior changes when the whole prior is raised to a power. From 0.05, the prior matters.
        tau, tau_lower, tau_upper
            For a copula: Kendall's tau. `rope` is then for the correlation of normal errors with the same tau.
        """
        return posterior_table(self._result, level, rope)

    def cross_check(self) -> pd.DataFrame:
        """Do maximum likelihood, the posterior mode and the posterior agree, and if not, why?

        Beside ``ml``, ``ml_se``, ``map``, ``mean`` and ``sd`` are two gaps in posterior standard deviations.
        ``prior_gap``, from ML to the mode, is the prior's doing. ``shape_gap``, from the mode to the mean, is that of
        the posterior's shape, as is ``skewness``. The ``verdict`` names any of these above 0.5 in size, and a prior
        that cuts a standard error by a fifth.
        """
        return cross_check_table(self._result)

    def loo(self, *, progress: bool = True) -> Any:
        """ArviZ's leave-one-out cross-validation (PSIS), with its pointwise values.

        What is left out is a person with all of their responses, a choice case, or a whole group of a panel. With
        frequency weights the result is that of the repeated rows. ``elpd`` means something only beside another
        model's: see `compare`. It warns where a Pareto k shows that the approximation fails.
        """
        return loo(self._result, progress=progress)

    def robustness(
        self, of: str | None = None, *, level: float = 0.95, progress: bool = True, **effect: Any
    ) -> Robustness:
        """The table of ``model.robustness``, with posteriors, Bayes factors and leave-one-out cross-validation.

        Each model is sampled with this posterior's draws, chains and seed, and with its priors on the parameters that
        they share. The copula is chosen by ML, and the two-step rows stay point estimates.
        """
        from bayes_ldv._inference.posterior.sampling import SamplerOptions, sample_posterior

        result = self._result
        result.refuse_pooled("robustness()")
        result.refuse_extended("robustness()", "its other models would lack what you added", "Use model.robustness().")
        assert result.estimate.draws is not None
        (chains, draws, _), seed = result.estimate.draws.shape, result.estimate.settings.get("seed")
        options = SamplerOptions(draws, chains, seed if isinstance(seed, int) else 0, progress=False)

        def sampler(family: Family, prior: Prior) -> Estimate:
            is_own = family is result.family and prior.describe() == result.prior.describe()
            return result.estimate if is_own else sample_posterior(family, prior, options)

        arguments = self._specification, result.family, result.prior, of, level, effect
        return robustness(*arguments, progress=progress, sampler=sampler)

    def plot_correlations(self, level: float = 0.95) -> "Figure":
        """Each correlation's posterior over its prior. Where the two look alike, the data say little."""
        from bayes_ldv._reporting.plots.distributions import plot_correlations

        return plot_correlations(self._result, level)

    def plot_trace(self, parameters: str | Sequence[str] | None = None) -> "Figure":
        """Each chain's density and trace, for these labels, blocks or terms, or for all. They should look alike."""
        from bayes_ldv._reporting.plots.distributions import plot_trace

        labels = chosen_labels([self._estimate], parameters, intercepts=True)
        return plot_trace(self._result, [self._estimate.labels.index(label) for label in labels])
