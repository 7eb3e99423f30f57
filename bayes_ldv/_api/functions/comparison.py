"""Several fits together: their predictive accuracy, and a figure of their estimates."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import pandas as pd

from bayes_ldv._analysis.checks.loo import require_comparable
from bayes_ldv._api.fit import Fit
from bayes_ldv._api.posterior import Posterior
from bayes_ldv._errors import ConvergenceWarning, SpecificationError, listing, warn
from bayes_ldv._inference.result import Result
from bayes_ldv._reporting.label_filter import aligned_labels, chosen_labels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def compare(posteriors: Mapping[str, Posterior]) -> pd.DataFrame:
    """Rank posteriors by how well they predict a row, case or group that was left out. ArviZ's table, unrounded.

    ``elpd`` is the expected log predictive density, and higher is better. ``elpd_diff`` is the gap to the best and
    ``dse`` its standard error: a gap under 4, or under two ``dse``, does not tell the models apart. ``weight`` is the
    stacking weight, not the probability of a model. Fits to different rows or responses are refused.
    """
    if not isinstance(posteriors, Mapping) or len(posteriors) < 2:
        raise SpecificationError("compare() takes two or more posteriors by name, such as {'small': a, 'large': b}.")
    if others := [name for name, fit in posteriors.items() if not isinstance(fit, Posterior)]:
        raise SpecificationError(
            f"compare() needs posteriors, and {listing(others)} is not one. Use model.sample(); for ML fits, use "
            "lr_test() or the criteria in fit.statistics."
        )
    require_comparable({name: fit._result.family for name, fit in posteriors.items()})
    if failed := [name for name, fit in posteriors.items() if not fit.converged]:
        warn(
            f"The sampler did not pass its checks for {listing(failed)}, so the ranking may be wrong.",
            ConvergenceWarning,
        )
    from arviz_stats import compare as rank

    return rank({name: fit.loo() for name, fit in posteriors.items()}, round_to="none")


def plot_coefficients(
    *fits: Fit | Sequence[Fit] | Mapping[str, Fit],
    names: Sequence[str] | None = None,
    parameters: str | Sequence[str] | None = None,
    level: float = 0.95,
) -> "Figure":
    """Estimates and intervals across fits, with a panel for each parameter.

    Parameters
    ----------
    fits, names
        As in `table`.
    parameters
        Labels, blocks or terms, such as ``['educ', 'rho']``. By default, all but the intercepts.
    """
    from bayes_ldv._api.functions.files import table
    from bayes_ldv._reporting.plots.estimates import plot_coefficients as plot

    try:
        results: dict[str, Result] = table(*fits, names=names)._results
    except SpecificationError as error:
        raise SpecificationError(str(error).replace("table()", "plot_coefficients()")) from None
    estimates = [replace(own.estimate, labels=aligned_labels(own, results.values())) for own in results.values()]
    return plot(results, chosen_labels(estimates, parameters), level)
