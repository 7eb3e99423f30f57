"""Monte Carlo studies, simulation-based calibration and the bootstrap."""

import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_ldv._analysis.coefficients import tails
from bayes_ldv._api.fit import Fit
from bayes_ldv._api.model import Model
from bayes_ldv._api.specification import Specification
from bayes_ldv._data.given_columns import in_sample
from bayes_ldv._errors import ConvergenceWarning, SpecificationError, warn
from bayes_ldv._inference.result import Result
from bayes_ldv._studies.bootstrap import Bootstrap, Refit, Resampler, held_in
from bayes_ldv._studies.estimators import Estimator, fit_by, named_estimators, on_boundary
from bayes_ldv._studies.fingerprint import fingerprint
from bayes_ldv._studies.monte_carlo import Experiment, MonteCarlo
from bayes_ldv._studies.runner import Plan, repeat, require_count
from bayes_ldv._studies.survey_resampling import SurveyResampler
from bayes_ldv._studies.template import Template, rehearse

if TYPE_CHECKING:
    from bayes_ldv._studies.calibration import Calibration

_RESAMPLED = "weight (resampled)"
_SHARED = """
seed
    The results depend on this alone, not on the workers. Without one, the summary shows the seed that was picked.
workers
    How many local processes to use: one for each core by default. With 1, it runs in this process.
client
    A ``dask.distributed.Client`` to run on instead. Give its workers one thread each.
save
    A file that each replication is written to as it ends. The same call resumes from it, also with more replications.
progress
    Whether to show a progress bar.
timeout
    The seconds after which a replication is stopped and counted as failed. Allow for start-up and compiling.
"""


def _with_shared_options[F: Callable[..., Any]](function: F) -> F:
    function.__doc__ = inspect.cleandoc(function.__doc__ or "") + _SHARED
    return function


def _template(model: Model, caller: str) -> Template:
    if not isinstance(model, Model):
        remedy = "Pass fit.model." if isinstance(model, Fit) else "Make one with a factory, such as ldv.probit()."
        raise SpecificationError(f"{caller}() takes a model, not a {type(model).__name__}. {remedy}")
    specification = model._specification
    return Template.of(specification.family, model._family, model._prior, specification.arguments["weights"])


def _identity(plan: Plan, template: Template, functions: dict[str, Any], **settings: Any) -> dict[str, Any]:
    """What tells one saved study from another. Without a file, nothing need be digested."""
    if plan.save is None:
        return {}
    return template.identity() | settings | {name: fingerprint(given) for name, given in functions.items()}


@_with_shared_options
def monte_carlo(
    model: Model,
    params: Mapping[str, Any] | pd.Series,
    estimators: Estimator | Sequence[Estimator] | Mapping[str, Estimator] = "mle",
    *,
    replications: int = 1000,
    level: float = 0.95,
    seed: int | None = None,
    workers: int | None = None,
    client: Any = None,
    save: str | os.PathLike[str] | None = None,
    progress: bool = True,
    timeout: float | None = None,
) -> MonteCarlo:
    """How well estimators recover `params` from outcomes that are simulated on the model's own regressors.

    A bias within two of its Monte Carlo errors of 0 may be chance, and so may a coverage that near `level`. Failed fits
    are counted and are in no score, so read the scores of an estimator that often fails as flattering.

    Parameters
    ----------
    model
        Its regressors stay as they are. A row with a frequency weight becomes that many rows. With ``survey=`` the
        design stays too, and the simulated outcomes are independent of it.
    params
        The true values, by label or block, such as a fit's ``params``.
    estimators
        One, a list, or a dict by name. Each is ``'mle'``, ``'map'``, ``'two_step'``, ``'min_chi2'``, ``'sample'``, or a
        function of the simulated data frame. That returns a fit, estimates by label, or a data frame by label with
        ``estimate`` and ``se``. A function with a parameter called ``seed`` is given one.
    replications
        The number of simulated data sets. 1,000 measure a coverage of 0.95 with a standard error of 0.007.
    level
        The level of the intervals whose coverage is measured.
    """
    plan, named = Plan(replications, seed, workers, client, save, progress, timeout), named_estimators(estimators)
    tails(level)
    template = _template(model, "monte_carlo").unweighted()
    experiment = Experiment(template, template.family.parameters.complete(params), named, level)
    methods = [estimator for estimator in named.values() if isinstance(estimator, str)]
    if methods:
        rehearse(lambda: template.rebuilt(experiment.frame(np.random.default_rng(0))))
    for method in {"two_step", "min_chi2"}.intersection(methods):
        rehearse(partial(fit_by, method, template.family, None))
    identity = _identity(plan, template, {"estimators": named}, params=experiment.theta, level=level)
    study = MonteCarlo(repeat(experiment, "Monte Carlo", identity, plan), experiment)
    for name, failed in study.failure_rates["failed"].items():
        if failed:
            first = study._failed(name)[0][1]
            warn(
                f"{failed:,} of {replications:,} fits by {name!r} failed, and are in no score. "
                f"See .failures. The first: {first}",
                ConvergenceWarning,
            )
    return study


@_with_shared_options
def calibrate(
    model: Model,
    *,
    replications: int = 200,
    draws: int = 500,
    simulate: Callable[[pd.Series, int], pd.DataFrame] | None = None,
    seed: int | None = None,
    workers: int | None = None,
    client: Any = None,
    save: str | os.PathLike[str] | None = None,
    progress: bool = True,
    timeout: float | None = None,
) -> "Calibration":
    """Simulation-based calibration: whether `model.sample` gives the right posterior on these regressors.

    Each replication draws parameters from the model's prior, simulates outcomes, samples their posterior under that
    same prior, and ranks the true values and their log-likelihood among the draws. Correct posteriors give uniform
    ranks. A pass is about the computation: it does not say that the model suits your data.

    Parameters
    ----------
    model
        Its priors must be proper. Default priors stay as they are printed, whatever the simulated outcomes.
    replications
        The number of simulated data sets. More find smaller faults.
    draws
        The length of each replication's chain, which is thinned to 49 draws.
    simulate
        A function of the parameters and a seed that gives the data instead, such as another model's ``simulate``. It
        shows whether the posterior stays calibrated when the likelihood is wrong.
    """
    # scipy.stats takes long to import, and only this needs it.
    from bayes_ldv._studies.calibration import Calibration, Trial

    plan, template = Plan(replications, seed, workers, client, save, progress, timeout), _template(model, "calibrate")
    require_count("draws", draws, 100)
    model._family.refuse_survey(
        "calibrate()", "the corrected draws are not the posterior of any simulated data", "Calibrate without survey=."
    )
    if simulate is not None and not callable(simulate):
        raise SpecificationError(
            "simulate= takes a function of the parameters and a seed, such as other_model.simulate."
        )
    if simulate is not None and template.weights is not None:
        raise SpecificationError("simulate= does not work with weights=. Repeat the rows instead of weighting them.")
    trial = Trial(template.unweighted(), int(draws), simulate)
    frame = trial.draw(np.random.default_rng(0))[1]
    rehearse(lambda: trial.template.rebuilt(frame))
    identity = _identity(plan, template, {"simulate": simulate}, draws=draws)
    return Calibration(repeat(trial, "Calibration", identity, plan), trial)


def _reweighable(template: Template, specification: Specification) -> Template:
    """A survey is resampled through its weights, so one that has none gets a column of ones."""
    survey = specification.arguments.get("survey")
    if survey is None or survey.get("weights") is not None:
        return template
    build = specification.changed(survey={**survey, "weights": _RESAMPLED}).family
    return replace(template, build=build, frame=template.frame.assign(**{_RESAMPLED: 1.0}))


def _on_fit(statistic: Callable[[Fit], Any], specification: Specification, result: Result) -> Any:
    return statistic(Model(specification, result.family, result.prior)._wrap(result.estimate))


@_with_shared_options
def bootstrap(
    fit: Fit | Model,
    statistic: Callable[[Fit], Any] | None = None,
    *,
    cluster: str | None = None,
    replications: int = 1000,
    level: float = 0.95,
    seed: int | None = None,
    workers: int | None = None,
    client: Any = None,
    save: str | os.PathLike[str] | None = None,
    progress: bool = True,
    timeout: float | None = None,
) -> Bootstrap:
    """Standard errors and percentile intervals, from repeating a fit on data resampled with replacement.

    It draws rows, or a panel's groups and a choice model's cases whole. A frequency weight counts as that many rows.
    With ``survey=`` it draws PSUs within strata, and rescales the weights as Rao, Wu and Yue do.
    The bootstrap is not valid for an estimate on its boundary, and is too optimistic with few clusters.

    Parameters
    ----------
    fit
        Its estimator is repeated, with its ``cov=`` and anything that ``fix=`` held. A model stands for its `mle`.
    statistic
        A function of a fit, to bootstrap in place of the parameters. It returns a number, numbers by name, or a data
        frame with a column ``estimate``.
    cluster
        A column of ids whose clusters are drawn whole. By default, that of a fit with clustered standard errors.
    replications
        The number of resamples. 1,000 give a standard error to about 2% if the estimates are near normal.
    level
        The level of the intervals.
    """
    plan = Plan(replications, seed, workers, client, save, progress, timeout)
    tails(level)
    if not isinstance(fit, Fit | Model):
        raise SpecificationError(f"bootstrap() takes a fit or a model, not a {type(fit).__name__}. Pass model.mle().")
    if statistic is not None and not callable(statistic):
        raise SpecificationError(f"statistic={statistic!r} is not a function of a fit. For clusters, write cluster=.")
    fit = fit.mle() if isinstance(fit, Model) else fit
    if fit.method == "posterior":
        raise SpecificationError(
            "A posterior's draws already give its uncertainty. Bootstrap model.map() or model.mle()."
        )
    if not fit.converged:
        raise SpecificationError("The fit did not converge, so it has no estimates to bootstrap. See fit.warnings.")
    fit._result.refuse_pooled("bootstrap()", "Bootstrap each imputation's own fit.")
    template, estimate = _reweighable(_template(fit.model, "bootstrap"), fit._specification), fit._estimate
    cluster = in_sample(cluster, fit._result.family.sample, "cluster=")
    if cluster is None and isinstance(own := estimate.settings.get("cluster"), str):
        cluster = own
    measure = None if statistic is None else partial(_on_fit, statistic, fit._specification)
    resampler = (Resampler if fit._result.family.design is None else SurveyResampler)(template, cluster)
    held = held_in(estimate, len(fit.model.labels))
    refit = Refit(template, resampler, fit.method, held, measure, estimate.settings)
    params = refit.measure(fit._result)
    rehearse(lambda: template.rebuilt(*resampler.draw(np.random.default_rng(0))[:2], renamed=resampler.renamed))
    settings = {"method": fit.method, "fix": held, "cluster": cluster, "covariance": statistic and estimate.covariance}
    settings |= {"order": estimate.settings["order"]} if estimate.is_series else {}
    run = repeat(refit, "Bootstrap", _identity(plan, template, {"statistic": statistic}, **settings), plan)
    study = Bootstrap(run, refit, params, level, on_boundary(fit._result))
    for note in study._notes():
        warn(note.text, note.category)
    return study
