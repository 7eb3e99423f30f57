"""A fit's diagnostics of selection, identification and fit."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from bayes_ldv._analysis.checks.predictive import DRAWS, predictive_check
from bayes_ldv._analysis.effects.predictions import Quantity
from bayes_ldv._api.fit_core import FitCore
from bayes_ldv._reporting.atomic import FilePath
from bayes_ldv._reporting.checks.predictive import CheckTable, check_table
from bayes_ldv._reporting.effects.curves import curve_figure
from bayes_ldv._reporting.layout import Summary
from bayes_ldv._reporting.selection.correlations import point_table
from bayes_ldv._reporting.selection.identification import identification_parts

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Checks(FitCore):
    def correlations(self, level: float = 0.95) -> pd.DataFrame:
        """Is there selection? Each correlation between errors, with its interval and a test that it is 0.

        The columns are ``estimate``, ``se``, ``lower``, ``upper``, ``statistic`` (chi-square on 1 df), ``pvalue`` and
        ``test``. The test is by likelihood ratio. With robust or clustered standard errors, where that would not hold,
        it is Wald's test of atanh(rho); for two steps it is that of lambda. The interval is that of `summary`: for one
        that holds near a boundary or with two maxima, use ``model.profile``. Print the table to read it in words.
        """
        return point_table(self._result, level)

    def identification(self) -> Summary:
        """What identifies each correlation, in plain words.

        It gives the rows that inform it, the variables that only its selection equation has with their joint Wald
        statistic, and how nearly the outcome's regressors explain the Mills ratio; then any boundary or second maximum.
        """
        return Summary._of(identification_parts(self._result))

    def predictive_check(
        self, draws: int = DRAWS, level: float = 0.95, seed: Any = 0, *, progress: bool = True
    ) -> CheckTable:
        """Does the model reproduce the data? Statistics of the responses, against data sets drawn from the fit.

        The statistics suit the family: shares of categories, of censored and of selected rows, the shape of a
        continuous outcome, and the share of events in bins of fitted probability. The columns are ``observed``, the
        median ``replicated`` value, the ``lower`` and ``upper`` ends of the replicates, and ``p_greater``, the share
        of them above the observed value. Near 0 or 1, the model misses that feature. ``.plot()`` draws the table.

        A posterior uses a new draw of the parameters for each data set, and other fits their estimates.
        """
        return check_table(predictive_check(self._result, draws, level, seed, progress=progress))

    def plot_effects(
        self,
        variable: str | tuple[str, Any],
        what: str | None = None,
        *,
        values: Any = None,
        slope: bool = False,
        at: Any = None,
        by: Any = None,
        rows: Any = None,
        level: float = 0.95,
        pattern: Any = None,
        regime: Any = None,
        progress: bool = True,
    ) -> "Figure":
        """The average prediction along one variable, with its interval: the figure of `margins`.

        A posterior's curve uses 1,000 evenly spaced draws at most.

        Parameters
        ----------
        variable
            A regressor. In choice data, ``('cost', 'air')`` moves one alternative's attribute.
        values
            The points of the curve. By default its own values or, if there are many, its 1st to 99th percentile.
        slope
            Draw the average effect of one more unit, as `effects` gives it, in place of the prediction.
        what, at, by, rows, level, pattern, regime, progress
            As in `margins`. Each group, category and value in `at` gets a curve.
        """
        quantity = Quantity.of(self._result.family, what, pattern=pattern, regime=regime)
        options = {"by": by, "rows": rows, "level": level, "progress": progress}
        return curve_figure(self._result, quantity, variable, values, at, slope=slope, **options)

    def report(self, path: FilePath, level: float = 0.95, *, progress: bool = True) -> None:
        """Write one self-contained HTML page: the model, its rows, estimates, effects, checks, figures and verdicts.

        A section that does not apply to this fit is left out. One that fails says so, on the page and in a warning.
        """
        from bayes_ldv._reporting.report import write_report

        write_report(self._result, path, level, progress=progress)
