"""A model bound to its data and priors, from which the estimators are run."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_ldv._analysis.checks.predictive import DRAWS, prior_check
from bayes_ldv._analysis.robustness.error_check import checked
from bayes_ldv._api.fit import Fit
from bayes_ldv._api.posterior import Posterior
from bayes_ldv._api.profiles import Profile, Sensitivity
from bayes_ldv._api.robustness import robustness
from bayes_ldv._api.specification import Specification
from bayes_ldv._api.variations import CallVariations
from bayes_ldv._data.given_columns import in_sample
from bayes_ldv._data.sample import OUTSIDE, ZERO_WEIGHT, describe_dropped
from bayes_ldv._errors import DataWarning, SpecificationError, warn
from bayes_ldv._families.base import Family
from bayes_ldv._families.estimate import Estimate
from bayes_ldv._families.no_answers import no_answer_notes
from bayes_ldv._families.selection.system import SelectionSystem
from bayes_ldv._families.weight_notes import sampling_weight_notes
from bayes_ldv._inference.covariance import CovarianceChoice
from bayes_ldv._inference.optimise import maximum_likelihood, minimum_chi_square, posterior_mode, two_steps
from bayes_ldv._inference.priors.joint import Prior
from bayes_ldv._inference.result import Result, settled_loglik
from bayes_ldv._reporting.checks.predictive import CheckTable, check_table
from bayes_ldv._reporting.layout import Summary
from bayes_ldv._reporting.robustness.table import Robustness
from bayes_ldv._reporting.summary import model_summary

if TYPE_CHECKING:
    import pymc as pm

# A mean weight below this is taken for a share rather than a count.
_FEWEST_WEIGHTS = 0.2


class Model:
    """What a factory returns. Print it to see the rows in use and the priors."""

    def __init__(self, specification: Specification, family: Family, prior: Prior) -> None:
        self._specification, self._family, self._prior = specification, family, prior

    @classmethod
    def _build(cls, specification: Specification, family: Family, priors: Any) -> "Model":
        """A model, with the warnings about its data."""
        model = cls(specification, family, Prior(family.parameters, priors))
        if dropped := {why: count for why, count in family.sample.dropped.items() if why not in (ZERO_WEIGHT, OUTSIDE)}:
            warn(f"{sum(dropped.values()):,} row(s) were left out: {describe_dropped(dropped)}.", DataWarning)
        if (total := family.sample.frequencies.sum()) < _FEWEST_WEIGHTS * len(family.sample):
            text = (
                f"The weights sum to {total:.3g} over {len(family.sample):,} rows. They count observations, so "
                "standard errors and priors will treat the sample as that small. Rescale them to a mean of 1, or if "
                "they are sampling weights, pass them in survey=."
            )
            warn(text, DataWarning)
        for note in [*family.notes(), *no_answer_notes(family), *sampling_weight_notes(family.sample)]:
            warn(note.text, note.category)
        return model

    @property
    def labels(self) -> list[str]:
        """The parameters' labels, in the order of every table."""
        return list(self._family.parameters.labels)

    @property
    def nobs(self) -> int:
        """The number of rows in use, or of cases for long choice data."""
        return self._family.nobs

    @property
    def priors(self) -> pd.Series:
        """Each parameter's prior, in words."""
        return pd.Series(self._prior.describe(), name="prior")

    def patterns(self) -> pd.DataFrame:
        """For a selection system: each pattern of the rules that occurs, its count and its regime."""
        if not isinstance(self._family, SelectionSystem):
            raise SpecificationError(f"{self._family.title} has no binary selection rules, so it has no patterns.")
        return self._family.pattern_table()

    def summary(self) -> Summary:
        """The equations, the rows in use and the priors."""
        return model_summary(self._family, self._prior)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def _wrap(self, estimate: Estimate) -> "Fit[Model]":
        """A fit, without raising its notes as warnings."""
        result = Result(self._family, self._prior, estimate)
        return (Fit if estimate.draws is None else Posterior)(self, self._specification, result)

    def _announce(self, estimate: Estimate, *, check: bool = True) -> Any:
        if check:
            variations = CallVariations(self._specification, self._family)
            estimate = checked(Result(self._family, self._prior, estimate), variations)
        for note in estimate.notes:
            warn(note.text, note.category)
        return self._wrap(estimate)

    def mle(
        self,
        cov: str | None = None,
        cluster: str | None = None,
        fix: Mapping[str, Any] | None = None,
        start: Mapping[str, Any] | pd.Series | None = None,
        *,
        check: bool = True,
    ) -> "Fit[Model]":
        """Maximum likelihood. Where there may be several maxima, it searches for them and returns the highest.

        Parameters
        ----------
        cov
            ``'hessian'`` (observed information, the default), ``'opg'``, ``'robust'`` (the sandwich, with no
            small-sample factor) or ``'cluster'`` (the sandwich times G / (G - 1)). With ``survey=``, leave it out.
        cluster
            The column of cluster ids, for ``cov='cluster'``.
        fix
            Values to hold, by label or block, such as ``{'rho': 0}``.
        start
            Values to start from, by label or block. The search for other maxima still runs.
        check
            Whether to test normal errors, and to warn if the data reject them and the answer depends on them.
        """
        cluster = in_sample(cluster, self._family.sample, "cluster=")
        parameters, covariance = self._family.parameters, CovarianceChoice(self._family, cov, cluster)
        held, first = (
            parameters.partial({} if fix is None else fix, "fix="),
            parameters.partial({} if start is None else start, "start="),
        )
        parameters.require_in_range(held, "fix=")
        parameters.require_in_range(first, "start=")
        estimate = maximum_likelihood(self._family, held, start=first, covariance=covariance)
        fixed = {
            label: float(value) for label, value in zip(parameters.labels, held, strict=True) if not np.isnan(value)
        }
        settings: dict[str, object] = {"cov": covariance.kind, "cluster": cluster, "fix": fixed}
        return self._announce(replace(estimate, settings=settings), check=check)

    def map(self, *, check: bool = True) -> "Fit[Model]":
        """The mode of prior times likelihood on the natural scale, with Laplace standard errors.

        With ``priors='flat'`` this is `mle`, which also explains `check`.
        """
        return self._announce(posterior_mode(self._family, self._prior), check=check)

    def two_step(self, order: int = 1) -> "Fit[Model]":
        """Heckman's two steps, or the nested logit's two stages, with standard errors corrected for the first.

        Parameters
        ----------
        order
            From 2, Newey's series estimator: a polynomial of this order in the Mills ratio takes the ratio's place, and
            no distribution is assumed for the outcome's error. It gives the slopes, with robust standard errors. The
            intercept, ``sigma`` and ``rho`` are not identified, and ``correlations()`` tests the series instead.
        """
        return self._announce(two_steps(self._family, order))

    def min_chi2(self) -> "Fit[Model]":
        """Berkson's minimum chi-square estimator, for grouped binary or multinomial data.

        Cells are the rows of a model with `trials`, and otherwise the sets of rows with the same regressors. A cell in
        which some outcome never occurs gets half an observation more of every outcome, with a warning.
        """
        return self._announce(minimum_chi_square(self._family))

    def sample(
        self,
        draws: int = 1000,
        chains: int = 4,
        seed: int | None = None,
        progress: bool = True,
        *,
        tune: int | None = None,
        target_accept: float | None = None,
        cores: int | None = None,
        sampler: str = "nuts",
        check: bool = True,
    ) -> "Posterior[Model]":
        """The posterior, by NUTS. It checks R-hat, effective sample sizes and divergences, and warns if they fail.

        Parameters
        ----------
        draws, chains
            The number of draws that each chain keeps, and of chains.
        seed
            The same seed gives the same draws. Without one, the summary shows the seed that was picked.
        progress
            Whether to show a progress bar.
        tune
            Tuning steps for each chain. 200 by default, and more in a retry.
        target_accept
            By default 0.8. A run that diverges is repeated at 0.95 and then 0.995, and if a few draws still diverge,
            with the step halved. One that mixes slowly is continued. A value given here is used as it is.
        cores
            How many chains run at once. It does not change the draws.
        sampler
            ``'importance'`` is many times faster on large data: Pareto-smoothed importance sampling, resampled to
            `chains` times `draws`. Where its Pareto k or its effective sample size is poor, it says so and runs NUTS.
        check
            Whether to test normal errors, and to warn if the data reject them and the answer depends on them.
        """
        from bayes_ldv._inference.posterior.sampling import SamplerOptions, sample_posterior

        options = SamplerOptions(draws, chains, seed, progress, tune, target_accept, cores, sampler)
        return self._announce(sample_posterior(self._family, self._prior, options), check=check)

    def profile(self, parameter: str | None = None, level: float = 0.95) -> Profile:
        """The profile likelihood of one parameter, by its label, with the interval that an LR test does not reject.

        By default that is ``rho``, or a copula's ``theta``.

        Unlike an estimate and its standard error, it shows skewness, a boundary and a second maximum. Print it, or use
        its ``intervals``, ``table`` and ``plot(posterior=None)``. It takes the rows as independent, as ``mle()`` does.
        """
        return Profile(self._family, self._prior, self._or_rho(parameter), level)

    def _or_rho(self, parameter: str | None) -> str:
        return ("theta" if self._family.parameters.has_copula else "rho") if parameter is None else parameter

    def sensitivity(
        self,
        parameter: str | None = None,
        *,
        of: str,
        grid: Any = None,
        level: float = 0.95,
        cov: str | None = None,
        cluster: str | None = None,
        progress: bool = True,
        **effect: Any,
    ) -> Sensitivity:
        """Does selection or endogeneity change the answer? An ML estimate as a correlation is held along a grid.

        Print the result, or use its ``table``, ``sign_changes``, ``significance_changes`` and ``plot()``.

        Parameters
        ----------
        parameter
            The correlation to hold: by default ``rho``, or a copula's ``theta``. Any others are estimated.
        of
            A label such as ``'beta[educ]'``, or a column such as ``'educ'`` for its average effect.
        grid
            The values to hold it at: by default from -0.95 to 0.95, in steps of 0.05, and on to 0.999 on the side
            of an estimate beyond 0.9. For a copula, the values of ``theta`` with about the same Kendall's tau.
        cov, cluster
            As in `mle`.
        progress
            Whether to show a progress bar once the wait is noticeable.
        effect
            For an effect, arguments of ``fit.effects``, such as ``what='latent'``.
        """
        cluster = in_sample(cluster, self._family.sample, "cluster=")
        held = self._or_rho(parameter)
        return Sensitivity(
            self._specification, self._family, self._prior, held, of, grid, level, cov, cluster, effect, progress
        )

    def robustness(
        self,
        of: str | None = None,
        *,
        level: float = 0.95,
        cov: str | None = None,
        cluster: str | None = None,
        progress: bool = True,
        **effect: Any,
    ) -> Robustness:
        """Does the answer rest on the assumed shape of the errors? The model under each set of assumptions, by ML.

        The rows are no selection, normal errors, two steps, a series, Student t errors, a flexible margin, that with a
        varying spread, and that with the best copula. A model of one equation has three of them. Print the table to
        read it in words, or use its ``verdict`` and ``plot()``. A model that cannot be fitted is a row that says why.

        Parameters
        ----------
        of
            A label such as ``'beta[educ]'``, or a column such as ``'educ'`` for its average effect. By default the
            outcome's first slope.
        cov, cluster
            As in `mle`. Two steps take the clusters too.
        progress
            Whether to show a progress bar once the wait is noticeable.
        effect
            For an effect, arguments of ``fit.effects``, such as ``what='latent'``.
        """
        cluster = in_sample(cluster, self._family.sample, "cluster=")
        settings = {"cov": CovarianceChoice(self._family, cov, cluster).kind, "cluster": cluster}
        arguments = self._specification, self._family, self._prior, of, level, effect
        return robustness(*arguments, progress=progress, settings=settings)

    def prior_check(
        self, draws: int = DRAWS, level: float = 0.95, seed: Any = 0, *, progress: bool = True
    ) -> CheckTable:
        """What the priors expect of the data: the table of ``fit.predictive_check``, with parameters from the prior.

        Weak priors give wide intervals that hold the observed values. One far outside means that the priors all but
        rule out these data. ``.plot()`` draws the table.
        """
        return check_table(prior_check(self._family, self._prior, draws, level, seed, progress=progress))

    def to_pymc(
        self,
        offsets: Mapping[str, Any] | None = None,
        *,
        variables: Mapping[str, Any] | None = None,
        name: str | None = None,
        inside: bool | None = None,
    ) -> "pm.Model":
        """The model in PyMC, with the density that `sample` samples. Pass what you then sample to `posterior`.

        Without arguments it returns a fresh `pm.Model`. With any, it builds inside the open one, and returns that.

        Parameters
        ----------
        offsets
            By block, such as ``{'beta': effect[codes]}``: a PyTensor expression to add to that block's index, with one
            entry for each row of the data as they were passed. The trace keeps it as ``beta_offset``. A multinomial
            logit also takes a column for each alternative but the base.
        variables
            By block, such as ``{'rho': rho}``: your own variable to stand in for it, with the block's shape. This is
            how to give a hyperprior, or to share a parameter between models.
        name
            A prefix, as in ``'name::beta'``, so that several models can live in one.
        inside
            True to build inside the open model without any of these. False for a fresh model even with them.
        """
        from bayes_ldv._inference.pymc_model.additions import Additions
        from bayes_ldv._inference.pymc_model.build import build_model

        self._family.refuse_survey(
            "to_pymc()", "the design corrects the draws after sampling, which no density can do", "Use sample()."
        )
        additions = Additions.read(offsets, variables, name, inside)
        return build_model(self._family, self._prior, self._specification.family, additions)

    def posterior(self, trace: Any, name: str | None = None) -> "Posterior[Model]":
        """The `Posterior` of what ``pm.sample()`` returned for a model that holds `to_pymc`, under its `name` if any.

        Predictions, effects, checks and LOO include each row's offsets. An effect holds them as they are, so it leaves
        out whatever a variable does through an offset. The convergence checks cover your own variables too.
        """
        from bayes_ldv._inference.pymc_model.trace import from_trace

        self._family.refuse_survey("posterior()", "no PyMC model allows for the design", "Use sample().")
        result = from_trace(self._family, self._prior, self._specification.family, trace, name)
        for note in result.estimate.notes:
            warn(note.text, note.category)
        return Posterior(self, self._specification, result)

    def loglik(self, params: Mapping[str, Any] | pd.Series) -> float:
        """The log-likelihood at these values, given by label or block. A survey's weights have a mean of 1 in it."""
        return settled_loglik(self._family, self._family.parameters.complete(params))

    def simulate(self, params: Mapping[str, Any] | pd.Series, seed: Any = None) -> pd.DataFrame:
        """The rows in use, with responses drawn from the model at these values. The same factory call fits the result.

        A transformed response such as ``log(y)`` is written to a column of that name, which formulas then prefer.
        A row with a weight gets one draw, which then counts that many times. `monte_carlo` draws each repeat.
        """
        return self._family.simulated_frame(self._family.parameters.complete(params), np.random.default_rng(seed))
