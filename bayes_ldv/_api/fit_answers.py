"""A fit's predictions, effects and tests."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from bayes_ldv._analysis.checks.classification import Classification, classification
from bayes_ldv._analysis.chi_square import TestResult
from bayes_ldv._analysis.effects.averages import effects, margins
from bayes_ldv._analysis.effects.predictions import Quantity, predict
from bayes_ldv._analysis.effects.treatment import treatment_effects
from bayes_ldv._analysis.hypotheses import derived, panels
from bayes_ldv._analysis.hypotheses.iia import iia_test
from bayes_ldv._analysis.hypotheses.nested_tests import lm_test
from bayes_ldv._api.fit_core import FitCore
from bayes_ldv._errors import SpecificationError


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
            The table's caption says which was predicted.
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

    def treatment_effects(
        self,
        treated: Any = None,
        control: Any = None,
        by: str | Sequence[str] | None = None,
        *,
        level: float = 0.95,
        progress: bool = True,
    ) -> pd.DataFrame:
        """The outcome in the `treated` regime less that in `control`: 1 less 0 in a switching model.

        ATE averages over everyone. ATT and ATU average over the rows of each regime, given the choices that they made,
        so they include selection on the gain.
        """
        return treatment_effects(self._result, treated, control, by, level, progress)

    def willingness_to_pay(
        self, cost: str, variables: str | Sequence[str] | None = None, *, level: float = 0.95
    ) -> pd.DataFrame:
        """What one more unit of each term is worth, in units of `cost`: -beta[term] / beta[cost].

        It is negative for something that people pay to avoid, such as waiting. A ratio has no posterior mean or sd, so
        a posterior gives its median as `estimate`, and half the width of its central 68% as `se`.
        """
        return derived.willingness_to_pay(self._result, cost, variables, level)

    def derived(self, expression: Any, *, level: float = 0.95, draws: bool = False) -> pd.DataFrame:
        """Any function of the parameters, with its interval: by the delta method, or from a posterior's draws.

        `expression` is text such as ``'exp(beta[educ])'``, a function of a Series like `params`, or a list or a dict
        of those. For a posterior, ``draws=True`` gives the value in every draw instead.
        """
        if draws:
            return derived.derived_draws(self._result, expression)
        return derived.derived(self._result, expression, level)

    def probability(self, statement: str | Callable[[pd.Series], bool]) -> float:
        """The share of a posterior's draws in which a statement, such as ``'rho > 0 and beta[educ] > 0.1'``, holds."""
        return derived.probability(self._result, statement)

    def wald(self, *restrictions: Any) -> TestResult:
        """The joint Wald test of restrictions, under this fit's covariance. A small `pvalue` is evidence against them.

        A restriction is an equation (``'beta[a] = beta[b] = 0'``, ``'beta[a] / beta[b] = 1'``); a label, a block or a
        term, meaning that it is 0; a dict from labels to values; a function of the params that is 0 under the null; or
        a list of those. A nonlinear test depends on how its equation is written.
        """
        return derived.wald(self._result, restrictions)

    def heteroskedasticity_test(self, scale: str | None = None, information: str = "observed") -> TestResult:
        """The LM test that the error's sd is constant, against exp(z'delta) with z from `scale`.

        `scale` is a formula such as ``'~ income + age'``; the model's own terms by default. `information` is as in
        `lm_test`. A wrong functional form can also make it reject.
        """
        specification, family = self._model._specification, self._result.family
        if "scale" not in specification.options:
            raise SpecificationError(f"{family.title} has no scale= option, so it has no such test.")
        if specification.options["scale"] is not None:
            raise SpecificationError(
                "This model has scale= already. Test that with wald('delta'), or use ldv.lm_test()."
            )
        scale = "~" + specification.formula.split("~", 1)[1] if scale is None else scale
        large = replace(specification, options=specification.options | {"scale": scale}).family(family.sample.frame)
        test = lm_test(self._result, large, information, keep_fixed=True)
        return replace(test, null=f"homoskedasticity, against an sd that depends on {scale.strip(' ~')}")

    def iia_test(self, drop: Any) -> TestResult:
        """The Hausman-McFadden test: do the coefficients change once the alternatives in `drop` are taken away?

        A small `pvalue` says that they do, against the logit's independence from irrelevant alternatives.
        """
        return iia_test(self._result, drop)

    def classification(self, threshold: float = 0.5) -> Classification:
        """Observed against predicted outcomes in the rows in use, which flatters the model a little.

        The event is predicted where its probability is at least `threshold`. The result has `table`, `accuracy`,
        `baseline`, `sensitivity` and `specificity`.
        """
        return classification(self._result, threshold)

    def icc(self, *, level: float = 0.95) -> pd.Series:
        """A panel's intraclass correlation (Stata's rho): the group effect's share of the latent error's variance."""
        return panels.icc(self._result, level)

    def group_effects(self, *, level: float = 0.95) -> pd.DataFrame:
        """Each group's effect on the latent scale, given its data, and so shrunk towards 0.

        `se` includes the uncertainty of the parameters. The interval is a normal approximation.
        """
        return panels.group_effects(self._result, level)

    def pooling_test(self) -> TestResult:
        """The LR test of sigma_u = 0, with its p-value halved for the boundary. A small one says that groups differ."""
        return panels.pooling_test(self._result)
