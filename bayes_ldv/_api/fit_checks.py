"""A fit's diagnostics of selection, identification and fit."""

import pandas as pd

from bayes_ldv._api.fit_core import FitCore
from bayes_ldv._reporting.correlations import point_table


class Checks(FitCore):
    def correlations(self, level: float = 0.95) -> pd.DataFrame:
        """Is there selection? Each correlation between errors, with its interval and a test that it is 0.

        The columns are ``estimate``, ``se``, ``lower``, ``upper``, ``statistic`` (chi-square on 1 df), ``pvalue`` and
        ``test``. The test is by likelihood ratio. With robust or clustered standard errors, where that would not hold,
        it is Wald's; for two steps it is Wald's test of lambda. The interval is that of `summary`: for one that holds
        near a boundary or with two maxima, use ``model.profile``. Print the table to read it in words.
        """
        return point_table(self._result, level)
