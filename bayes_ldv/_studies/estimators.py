"""Run an estimator on one data set, and write down what came of it."""

import inspect
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_ldv._analysis.coefficients import coefficient_table, tails
from bayes_ldv._errors import ConvergenceWarning, SpecificationError, suggestion
from bayes_ldv._families.base import Family
from bayes_ldv._families.estimate import BOUNDARY, FIXED, Estimate
from bayes_ldv._inference.covariance import CovarianceChoice
from bayes_ldv._inference.optimise import maximum_likelihood, minimum_chi_square, posterior_mode, two_steps
from bayes_ldv._inference.priors.joint import Prior
from bayes_ldv._inference.result import Result
from bayes_ldv._numerics.compiler import Array
from bayes_ldv._studies.journal import Record

type Estimator = str | Callable[..., Any]

METHODS = ("mle", "map", "two_step", "min_chi2", "sample")
COLUMNS = ("estimate", "se", "lower", "upper")


def named_estimators(given: Any) -> dict[str, Estimator]:
    if not isinstance(given, Mapping):
        listed = list(given) if isinstance(given, list | tuple) else [given]
        given = {entry if isinstance(entry, str) else getattr(entry, "__name__", "own"): entry for entry in listed}
        if len(given) < len(listed):
            raise SpecificationError("Two of the estimators have the same name. Pass a dict, {name: estimator}.")
    if not given:
        raise SpecificationError("estimators= is empty. Name at least one, such as 'mle'.")
    for entry in given.values():
        if not callable(entry) and not (isinstance(entry, str) and entry in METHODS):
            raise SpecificationError(
                f"estimators= takes names of methods and functions of a data frame, not {entry!r}. "
                f"{suggestion(entry, METHODS)}"
            )
    return {str(name): entry for name, entry in given.items()}


def posterior(family: Family, prior: Prior, seed: int, **options: Any) -> Estimate:
    """On one core, since the study's workers fill the others."""
    from bayes_ldv._inference.posterior.sampling import SamplerOptions, sample_posterior

    return sample_posterior(family, prior, SamplerOptions(seed=seed, progress=False, cores=1, **options))


def fit_by(
    method: str,
    family: Family,
    priors: Any,
    *,
    seed: int = 0,
    held: Array | None = None,
    covariance: CovarianceChoice | None = None,
    order: int = 1,
) -> Result:
    prior = Prior(family.parameters, priors)
    match method:
        case "mle":
            estimate = maximum_likelihood(family, held, covariance=covariance)
        case "map":
            estimate = posterior_mode(family, prior)
        case "two_step":
            estimate = two_steps(family, order)
        case "min_chi2":
            estimate = minimum_chi_square(family)
        case _:
            estimate = posterior(family, prior, seed)
    return Result(family, prior, estimate)


def call(function: Callable[..., Any], frame: pd.DataFrame, seed: int) -> Any:
    """The copy keeps one estimator's changes to the frame from the next."""
    takes_seed = "seed" in inspect.signature(function).parameters
    return function(frame.copy(deep=False), **({"seed": seed} if takes_seed else {}))


def non_convergence(estimate: Estimate) -> str:
    texts = [note.text for note in estimate.notes if note.category is ConvergenceWarning]
    return "NotConverged: " + (" ".join(texts) or "The fit did not pass its checks.")


def on_boundary(result: Result) -> list[str]:
    """Two steps can put a correlation beyond its boundary, which counts too."""
    estimate, edge = result.estimate, result.estimate.has(BOUNDARY)
    edge[: len(result.theta)] |= (result.family.parameters.kinds == "correlation") & (np.abs(result.theta) >= 1)
    edge &= ~estimate.has(FIXED)
    return [label for label, reached in zip(estimate.labels, edge, strict=True) if reached]


def remarks(result: Result) -> Record:
    categories = {note.category.__name__ for note in result.estimate.notes}
    return {"boundary": on_boundary(result), "warnings": sorted(categories)}


def as_table(answer: Any) -> pd.DataFrame:
    """What a function of the user's returned, as rows by name with a column of estimates."""
    if isinstance(answer, Real | np.bool_):
        answer = {"statistic": answer}
    if isinstance(answer, Mapping | pd.Series):
        answer = pd.Series(answer, dtype=float).to_frame("estimate")
    if not isinstance(answer, pd.DataFrame) or "estimate" not in answer.columns:
        raise SpecificationError(
            f"The function returned a {type(answer).__name__}. Return numbers by label, or a data frame with a column "
            "'estimate'."
        )
    names = pd.Index([", ".join(map(str, key)) if isinstance(key, tuple) else str(key) for key in answer.index])
    if "contrast" in answer.columns:  # the effects of a factor share its name
        repeated = answer.index.duplicated(keep=False)
        names = names.where(~repeated, names + ", " + answer["contrast"].astype(str).to_numpy())
    if names.has_duplicates:
        raise SpecificationError(
            f"The function returned {names[names.duplicated()][0]!r} twice. Name each number once."
        )
    return answer.set_axis(names)


def written(answer: Any, level: float) -> Record:
    """A `Result`, a fit, or numbers by label, as an entry of the journal."""
    result = getattr(answer, "_result", answer)
    if isinstance(result, Result):
        if not result.estimate.converged:
            return {"error": non_convergence(result.estimate)}
        table, extra = coefficient_table(result, level), remarks(result)
    else:
        table, extra = as_table(answer), {}
        if "se" in table.columns and "lower" not in table.columns:
            reach = ndtri(tails(level)[1]) * table["se"]
            table = table.assign(lower=table["estimate"] - reach, upper=table["estimate"] + reach)
    return {"values": dict(zip(table.index, table.reindex(columns=COLUMNS).to_numpy(float), strict=True))} | extra
