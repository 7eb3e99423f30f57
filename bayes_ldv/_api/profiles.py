"""What `Model.profile` and `Model.sensitivity` return."""

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayes_ldv._analysis.coefficients import tails
from bayes_ldv._analysis.progress import Bar
from bayes_ldv._analysis.selection.constrained_fits import ConstrainedFits, one_parameter
from bayes_ldv._analysis.selection.profile import profile
from bayes_ldv._analysis.selection.sensitivity import default_grid, one_correlation, read_grid, sensitivity
from bayes_ldv._api.measures import measure_of
from bayes_ldv._api.posterior import Posterior
from bayes_ldv._api.specification import Specification
from bayes_ldv._errors import DataWarning, SpecificationError, warn
from bayes_ldv._families.base import Family
from bayes_ldv._families.estimate import Note
from bayes_ldv._inference.covariance import CovarianceChoice
from bayes_ldv._inference.priors.joint import Prior
from bayes_ldv._inference.result import Result
from bayes_ldv._reporting.layout import Part, Summary
from bayes_ldv._reporting.selection.profiles import profile_parts, sensitivity_parts

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _Printed:
    def __init__(self, parts: list[Part], notes: list[Note]) -> None:
        self._summary = Summary._of(parts)
        for note in notes:
            warn(note.text, note.category)

    def __repr__(self) -> str:
        return str(self._summary)

    def _repr_html_(self) -> str:
        return self._summary._repr_html_()


class Profile(_Printed):
    """The highest log-likelihood at each value of one parameter.

    Attributes
    ----------
    estimate
        The value at the highest maximum.
    intervals
        The values that an LR test does not reject, as a list of (lower, upper). Two maxima can make two pieces. An end
        of -1, 1, 0 or infinity is the end of the parameter's range: the data set no limit there.
    table
        By value: ``loglik``, the statistic ``lr`` and whether the optimiser ``converged``.
    """

    def __init__(self, family: Family, prior: Prior, parameter: str, level: float) -> None:
        tails(level)
        family.refuse_survey("profile()", "its LR tests need a true likelihood", "Use mle()'s interval, or sample().")
        self._family, self._prior = family, prior
        self._curve = curve = profile(ConstrainedFits(family, one_parameter(family, parameter, "profile()")), level)
        self.estimate, self.intervals = curve.estimate, list(curve.intervals)
        self.table: pd.DataFrame = curve.table.copy()
        super().__init__(profile_parts(curve), curve.notes)

    def plot(self, posterior: Posterior | None = None) -> "Figure":
        """The profile with its interval and, beside it, with the prior and any posterior of the same model."""
        from bayes_ldv._analysis.checks.loo import require_comparable
        from bayes_ldv._reporting.plots.profiles import plot_profile

        if posterior is not None:
            if not isinstance(posterior, Posterior) or posterior._estimate.labels != self._family.parameters.labels:
                raise SpecificationError("posterior= takes the result of sample() on the model that was profiled.")
            require_comparable({"the profile": self._family, "the posterior": posterior._result.family})
        return plot_profile(self._curve, self._prior, None if posterior is None else posterior._result)


class Sensitivity(_Printed):
    """An estimate by maximum likelihood, at each value of a correlation that is taken as known.

    Attributes
    ----------
    table
        By value: ``estimate``, ``se``, ``lower``, ``upper``, ``loglik``, and ``lr`` against the free maximum,
        which is NaN under a robust or clustered covariance. With ``survey=``, ``loglik`` is NaN too.
    sign_changes, significance_changes
        The values of the correlation at which the estimate, and an end of its interval, cross 0.
    """

    def __init__(
        self,
        specification: Specification,
        family: Family,
        prior: Prior,
        parameter: str,
        of: str,
        grid: Any,
        level: float,
        cov: str | None,
        cluster: str | None,
        effect: Mapping[str, Any],
        progress: bool,
    ) -> None:
        tails(level)
        bar = Bar(f"Holding {parameter} along the grid", show=progress)
        position = one_correlation(family, parameter)
        values = None if grid is None else read_grid(grid, family.parameters, position)
        refit = ConstrainedFits(family, position, covariance := CovarianceChoice(family, cov, cluster))
        values = values or default_grid(family.dependence[position], refit.best.values[position])
        with warnings.catch_warnings(), bar:
            measure = measure_of(specification, Result(family, prior, refit.best), of, level, effect, "sensitivity()")
            if measure.position == position:
                raise SpecificationError(f"of= names {of!r}, which is the one held. Name a coefficient or a regressor.")
            # Anything about the rows has been said once by now.
            warnings.simplefilter("ignore", DataWarning)
            has_lr = covariance.kind in ("hessian", "opg")
            self._path = path = sensitivity(
                refit,
                measure.name,
                lambda estimate: measure.read(Result(family, prior, estimate)),
                values,
                level,
                bar,
                has_lr=has_lr,
            )
        self.table: pd.DataFrame = path.table.copy()
        self.sign_changes, self.significance_changes = list(path.sign_changes), list(path.significance_changes)
        super().__init__(sensitivity_parts(path), path.notes)

    def plot(self) -> "Figure":
        """The estimate and its interval along the grid, the turning points, and the values that the data allow."""
        from bayes_ldv._reporting.plots.profiles import plot_sensitivity

        return plot_sensitivity(self._path)
