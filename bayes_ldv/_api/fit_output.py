"""Saving a fit, and showing it in other packages' tables."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from bayes_ldv._api.fit_core import FitCore
from bayes_ldv._reporting.atomic import FilePath

_MAKETABLES_COLUMNS = {"estimate": "b", "se": "se", "z": "t", "pvalue": "p", "lower": "ci95l", "upper": "ci95u"}
_MAKETABLES_STATISTICS = {"aic": "aic", "bic": "bic", "pseudo_r2": "mcfadden_r2"}


class Output(FitCore):
    def save(self, path: FilePath, *, keep: Sequence[str] = (), log_likelihood: bool = False) -> None:
        """Write one netCDF file, which `load` turns back into this fit and in which ArviZ can open a posterior.

        It holds the rows used, with their index, and only the columns that the fit read. If writing fails, an earlier
        file of that name stays whole.

        Parameters
        ----------
        keep
            Further columns to store, such as one for ``effects(by=...)`` that is not in the model.
        log_likelihood
            Also store a posterior's pointwise log-likelihood, for ``arviz.loo`` on the file itself. It takes 8 bytes
            for each draw and row, and a loaded fit does not need it.
        """
        from bayes_ldv._api.saving import save_fit

        save_fit(self, path, keep, log_likelihood)

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return self.coefficients().reindex(columns=list(_MAKETABLES_COLUMNS)).rename(columns=_MAKETABLES_COLUMNS)

    @property
    def __maketables_depvar__(self) -> str:
        names = ", ".join(response.name for response in self._result.family.responses)
        return names if self.converged else f"{names} (NOT CONVERGED)"

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", "ll"] if self.method in ("mle", "map") else ["N"]

    def __maketables_stat__(self, key: str) -> Any:
        if key in _MAKETABLES_STATISTICS:
            return self.statistics.get(_MAKETABLES_STATISTICS[key])
        loglik = self.loglik if self.method in ("mle", "map") and self.converged else None
        return {"N": self.nobs, "ll": loglik, "se_type": self._estimate.covariance}.get(key)
