"""A fit's predictions, effects and tests."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from bayes_ldv._analysis.effects import effects, margins
from bayes_ldv._analysis.predictions import Quantity, predict
from bayes_ldv._api.fit_core import FitCore


class Answers(FitCore):
    def predict(
        self,
        data: Any = None,
        what: str | None = None,
        *,
        level: float = 0.95,
        pattern: Any = None,
        regime: Any = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        """A prediction for each row: `estimate`, `se`, `lower` and `upper`, on the data's index.

        The interval is for the predicted quantity, not for a new outcome. Several categories, regimes or responses add
        a last index level. A panel's predictions average over the group effect.

        Parameters
        ----------
        data
            A data frame, a dict of columns or a path; the rows in use by default. It needs no response.
        what
            ``'latent'`` (x'beta), ``'mean'`` (of the outcome as observed), ``'conditional'`` (the mean given selection
            or no censoring) or ``'probability'`` (of the event, of each category, of selection or of no censoring).
            The table's header says which was predicted.
        pattern, regime
            In a selection system: the values of the rules to condition on, such as ``[1, None]``, and the regime whose
            outcome to predict.
        progress
            Whether a posterior shows a progress bar in a long wait.
        """
        quantity = Quantity.of(self._result.family, what, pattern=pattern, regime=regime)
        return predict(self._result, quantity, data, level, progress=progress)

    def effects(
        self,
        what: str | None = None,
        variables: str | Sequence[str] | None = None,
        at: Any = None,
        by: str | Sequence[str] | None = None,
        *,
        rows: Any = None,
        level: float = 0.95,
        elasticity: bool | str = False,
        discrete: bool | Mapping[str, tuple[Any, Any]] = False,
        split: bool = False,
        pattern: Any = None,
        regime: Any = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        """Average marginal effects, by variable, through every term and equation that the variable enters.

        A number's effect is a derivative: the change in the prediction for one more unit. A factor or a boolean has a
        row for each level against the first, named in a further column, `contrast`. For long choice data, a row is
        the effect of the `changed` alternative's attribute on the `alternative`'s probability.

        Parameters
        ----------
        what, pattern, regime, progress
            As in `predict`.
        variables
            Columns of the data; all the regressors by default.
        at
            ``'means'``, values such as ``{'educ': 12, 'age': [30, 50]}``, or both in a list. Factors have no mean, and
            are averaged over. In choice data, the key ``('cost', 'air')`` sets one alternative's attribute.
        by
            Columns within whose groups to average.
        rows
            The rows to average over: ``'selected'``, a boolean mask, or a function from the data to one.
        elasticity
            True (or ``'eyex'``) for d log y / d log x, ``'eydx'`` for d log y / dx, ``'dyex'`` for dy / d log x.
        discrete
            True for the change from 0 to 1 in each dummy, or chosen changes such as ``{'educ': (12, 16)}``.
        split
            Split the effect on the conditional mean into a direct part and one through each selection rule.
        """
        quantity = Quantity.of(self._result.family, what, split=split, pattern=pattern, regime=regime)
        options: dict[str, Any] = {"rows": rows, "level": level, "elasticity": elasticity, "discrete": discrete}
        return effects(self._result, quantity, variables, at, by, progress=progress, **options)

    def margins(
        self,
        what: str | None = None,
        at: Any = None,
        by: str | Sequence[str] | None = None,
        *,
        rows: Any = None,
        level: float = 0.95,
        pattern: Any = None,
        regime: Any = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        """The average prediction, had every row the values in `at`. A list of values gives the points of a curve.

        The arguments are those of `effects`. The index has a level for each column in `at` and `by`.
        """
        quantity = Quantity.of(self._result.family, what, pattern=pattern, regime=regime)
        return margins(self._result, quantity, at, by, rows=rows, level=level, progress=progress)
