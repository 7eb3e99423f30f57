"""The estimates that every fit has."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_ldv._analysis.coefficients import coefficient_table
from bayes_ldv._analysis.fit_statistics import fit_statistics
from bayes_ldv._inference.result import Result
from bayes_ldv._reporting.layout import Summary
from bayes_ldv._reporting.summary import fit_summary

if TYPE_CHECKING:
    from bayes_ldv._api.model import Model


class FitCore:
    def __init__(self, model: "Model", result: Result) -> None:
        self._model, self._result, self._estimate = model, result, result.estimate

    @property
    def model(self) -> "Model":
        """The model that was fitted."""
        return self._model

    @property
    def method(self) -> str:
        """``'mle'``, ``'map'``, ``'two_step'``, ``'min_chi2'`` or ``'posterior'``."""
        return self._estimate.method

    def _by_label(self, values: object, name: str) -> pd.Series:
        return pd.Series(values, index=self._estimate.labels, name=name)

    @property
    def params(self) -> pd.Series:
        """The estimates. For a posterior, the means."""
        return self._by_label(self._estimate.reported, "estimate")

    @property
    def se(self) -> pd.Series:
        """The standard errors, NaN where there is no valid one. For a posterior, the standard deviations."""
        return self._by_label(self._estimate.se, "se")

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance matrix of the estimates."""
        return pd.DataFrame(self._estimate.cov, index=self._estimate.labels, columns=self._estimate.labels)

    @property
    def status(self) -> pd.Series:
        """``'estimated'``; or, with no standard error, ``'fixed'``, ``'boundary'`` or ``'derived'``; or, with no
        estimate either, ``'separated'`` or ``'unidentified'``."""
        return self._by_label(self._estimate.status, "status")

    @property
    def nobs(self) -> int:
        """The number of rows used, or of cases for long choice data."""
        return self._result.family.nobs

    @property
    def loglik(self) -> float:
        """The log-likelihood at the estimates. NaN for two-step and minimum chi-square fits."""
        return float(self._estimate.loglik)

    @property
    def converged(self) -> bool:
        """Whether the optimiser, the quadrature and the sampler passed their checks."""
        return bool(self._estimate.converged)

    @property
    def warnings(self) -> list[str]:
        """Everything that the model and the estimator warned of."""
        return [note.text for note in self._result.notes]

    @property
    def other_maxima(self) -> pd.DataFrame:
        """The other local maxima that were found, one a row, with the log-likelihood at each."""
        family, modes = self._result.family, self._estimate.other_modes
        table = pd.DataFrame([mode.theta for mode in modes], columns=family.parameters.labels, dtype=float)
        table.iloc[:, family.parameters.hidden] = np.nan
        table.insert(
            0, "loglik", [self._result.likelihood(family.parameters.for_kernels(mode.theta))[0] for mode in modes]
        )
        return table

    @property
    def statistics(self) -> pd.Series:
        """For ML: the log-likelihood, AIC, BIC and HQ, and where constants alone are a baseline, the restricted
        log-likelihood, McFadden's R2 and, unless the covariance is robust or clustered, the LR test against it."""
        return pd.Series(fit_statistics(self._result), dtype=float)

    def coefficients(self, level: float = 0.95) -> pd.DataFrame:
        """The table behind `summary`: estimate, se, interval, and z with its p-value or a posterior's diagnostics."""
        return coefficient_table(self._result, level)

    def summary(self, level: float = 0.95, *, textbook: bool = False) -> Summary:
        """The fit as text, which also shows as a table in Jupyter.

        For an ordered model, ``textbook=True`` shows an intercept, with the first threshold at 0.
        """
        return fit_summary(self._result, level, textbook=textbook)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
