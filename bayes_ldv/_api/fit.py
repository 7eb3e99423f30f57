"""The result of an estimator."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_ldv._analysis.checks.classification import Classification, classification
from bayes_ldv._analysis.checks.predictive import DRAWS, predictive_check
from bayes_ldv._analysis.chi_square import TestResult
from bayes_ldv._analysis.coefficients import coefficient_table
from bayes_ldv._analysis.effects.averages import effects, margins
from bayes_ldv._analysis.effects.predictions import Quantity, predict
from bayes_ldv._analysis.effects.treatment import treatment_effects
from bayes_ldv._analysis.fit_statistics import fit_statistics
from bayes_ldv._analysis.hypotheses import derived, panels
from bayes_ldv._analysis.hypotheses.iia import iia_test
from bayes_ldv._analysis.hypotheses.nested_tests import lm_test
from bayes_ldv._analysis.hypotheses.tobit_test import tobit_test
from bayes_ldv._analysis.hypotheses.wald import wald
from bayes_ldv._analysis.hypotheses.willingness_to_pay import willingness_to_pay
from bayes_ldv._analysis.odds_ratios import odds_ratios
from bayes_ldv._api.specification import Specification
from bayes_ldv._data.formulas.grouped import parse_grouped
from bayes_ldv._errors import SpecificationError
from bayes_ldv._inference.result import Result
from bayes_ldv._reporting.atomic import FilePath
from bayes_ldv._reporting.checks.predictive import CheckTable, check_table
from bayes_ldv._reporting.effects.curves import curve_figure
from bayes_ldv._reporting.layout import Summary
from bayes_ldv._reporting.selection.correlations import point_table
from bayes_ldv._reporting.selection.identification import identification_parts
from bayes_ldv._reporting.summary import fit_summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAKETABLES_COLUMNS = {"estimate": "b", "se": "se", "z": "t", "pvalue": "p", "lower": "ci95l", "upper": "ci95u"}
_MAKETABLES_STATISTICS = {"aic": "aic", "bic": "bic", "pseudo_r2": "mcfadden_r2"}


class Fit[M]:
    """Estimates by label. A parameter that the data do not determine is NaN, and `status` says why."""

    def __init__(self, model: M, specification: Specification, result: Result) -> None:
        # The model is only handed back to the user, so a fit need not know its class.
        self._model, self._specification = model, specification
        self._result, self._estimate = result, result.estimate

    @property
    def model(self) -> M:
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
        """The log-likelihood at the estimates. NaN for two-step, minimum chi-square, survey and pooled fits."""
        return self._result.loglik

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
        log-likelihood, McFadden's R2 and, unless the covariance is robust or clustered, the LR test against it.
        It is empty for a survey or a pooled fit."""
        return pd.Series(fit_statistics(self._result), dtype=float)

    def coefficients(self, level: float = 0.95) -> pd.DataFrame:
        """The table behind `summary`: estimate, se, interval, and z with its p-value or a posterior's diagnostics.

        For a survey or a pooled fit, ``z`` is a t on ``df`` degrees of freedom. ``deff`` is the design effect, and
        ``fmi`` the fraction of missing information.
        """
        return coefficient_table(self._result, level)

    def odds_ratios(self, level: float = 0.95) -> pd.DataFrame:
        """A logit's exp(coefficient): odds ratios, or a multinomial logit's relative risk ratios.

        The interval, and the test that a ratio is 1, are made on the log scale. A posterior gives the median.
        """
        return odds_ratios(self._result, level)

    def summary(self, level: float = 0.95, *, textbook: bool = False, odds_ratios: bool = False) -> Summary:
        """The fit as text, which also shows as a table in Jupyter.

        For an ordered model, ``textbook=True`` shows an intercept, with the first threshold at 0. For a logit,
        ``odds_ratios=True`` shows the coefficients as `odds_ratios` gives them.
        """
        return fit_summary(self._result, level, textbook=textbook, odds_ratios=odds_ratios)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def predict(
        self,
        data: Any = None,
        what: str | None = None,
        *,
        level: float = 0.95,
        pattern: Any = None,
        regime: Any = None,
        equation: str | None = None,
        given: Any = None,
        total: bool = False,
        group: str = "new",
        progress: bool = True,
    ) -> pd.DataFrame:
        """A prediction for each row: `estimate`, `se`, `lower` and `upper`, on the data's index.

        The interval is for the predicted quantity, not for a new outcome. Several categories, regimes or responses add
        a last index level.

        Parameters
        ----------
        data
            A data frame, a dict of columns or a path; the rows in use by default. It needs no response.
        what
            ``'latent'`` (x'beta), ``'mean'`` (of the outcome as observed), ``'conditional'`` (the mean given selection
            or no censoring) or ``'probability'`` (of the event, of each category, of selection or of no censoring).
            The table's caption says which was predicted.
        pattern, regime
            In a selection system: the values of the rules to condition on, such as ``[1, None]`` or
            ``{'union': 'yes'}``, and the regime whose outcome to predict.
        equation
            In a `system`: the response to predict. By default the last that neither enters nor selects another.
        given
            Outcomes of other equations to condition on, such as ``{'union': 'yes'}`` or ``{'grade': [3, 4]}``. Names
            alone, such as ``['educ']``, mean each row's own values.
        total
            By default a response that is a regressor is set to the row's value from outside, which is the structural
            function and gives direct effects. With True it follows its own equation, which gives total effects.
        group
            In a model with group effects, ``'new'`` averages over all groups. ``'known'`` is for each row's own group,
            given that group's data. Its interval then includes what they leave unknown of the group's effects; those
            of `effects` and `margins` are for the mean given the data, and do not.
        progress
            Whether a posterior shows a progress bar in a long wait.
        """
        quantity = Quantity.of(
            self._result.family,
            what,
            pattern=pattern,
            regime=regime,
            equation=equation,
            given=given,
            total=total,
            group=group,
        )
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
        difference: Any = None,
        pattern: Any = None,
        regime: Any = None,
        equation: str | None = None,
        given: Any = None,
        total: bool = False,
        group: str = "new",
        progress: bool = True,
    ) -> pd.DataFrame:
        """Average marginal effects, by variable, through every term and equation that the variable enters.

        A number's effect is a derivative: the change in the prediction for one more unit. A factor or a boolean has a
        row for each level against the first, named in a further column, `contrast`. For long choice data, a row is
        the effect of the `changed` alternative's attribute on the `alternative`'s probability.

        Parameters
        ----------
        what, pattern, regime, equation, given, total, group, progress
            As in `predict`.
        variables
            Columns of the data; by default all the regressors that the prediction reads.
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
        difference
            A column of `by` or `at`, or another level of the index. Each row is then a difference from that level's
            first value, with a test. ``{'city': 1}`` chooses the base, and two names give a difference of differences.
        """
        quantity = Quantity.of(
            self._result.family,
            what,
            split=split,
            pattern=pattern,
            regime=regime,
            equation=equation,
            given=given,
            total=total,
            group=group,
        )
        options: dict[str, Any] = {"rows": rows, "level": level, "elasticity": elasticity, "discrete": discrete}
        return effects(self._result, quantity, variables, at, by, difference=difference, progress=progress, **options)

    def margins(
        self,
        what: str | None = None,
        at: Any = None,
        by: str | Sequence[str] | None = None,
        *,
        rows: Any = None,
        level: float = 0.95,
        difference: Any = None,
        pattern: Any = None,
        regime: Any = None,
        equation: str | None = None,
        given: Any = None,
        total: bool = False,
        group: str = "new",
        progress: bool = True,
    ) -> pd.DataFrame:
        """The average prediction, had every row the values in `at`. A list of values gives the points of a curve.

        The arguments are those of `effects`. The index has a level for each column in `at` and `by`.
        """
        quantity = Quantity.of(
            self._result.family,
            what,
            pattern=pattern,
            regime=regime,
            equation=equation,
            given=given,
            total=total,
            group=group,
        )
        return margins(self._result, quantity, at, by, rows=rows, level=level, difference=difference, progress=progress)

    def treatment_effects(
        self,
        treated: Any = None,
        control: Any = None,
        by: str | Sequence[str] | None = None,
        *,
        treatment: str | None = None,
        equation: str | None = None,
        what: str | None = None,
        level: float = 0.95,
        difference: Any = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        """The outcome in the `treated` regime less that in `control`. The caption names both.

        ATE averages over everyone. ATT and ATU average over the rows of each regime, given the choices that they made,
        so they include selection on the gain. In a switching model, name a regime by the rule's own value; the later
        value is treated by default. `difference` is as in `effects`.

        In a `system`, `treatment` is a binary or ordered response that leads to the outcome `equation`, and `treated`
        and `control` are its own values: by default every other level against the lowest. ATT and ATU are over the
        rows at those two levels. The effects are total ones, on `what` as in `predict`.
        """
        options: dict[str, Any] = {"treatment": treatment, "equation": equation, "what": what}
        return treatment_effects(self._result, treated, control, by, level, progress, difference, **options)

    def willingness_to_pay(
        self, cost: str, variables: str | Sequence[str] | None = None, *, level: float = 0.95
    ) -> pd.DataFrame:
        """What one more unit of each attribute is worth, in units of `cost`: -beta[attribute] / beta[cost].

        Where either enters several terms or a curved one, it is the ratio of their marginal utilities, averaged over
        the rows. A factor has a row for each level against the first.

        It is negative for something that people pay to avoid, such as waiting. A ratio has no posterior mean or sd, so
        a posterior gives its median as `estimate`, and half the width of its central 68% as `se`.
        """
        return willingness_to_pay(self._result, cost, variables, level)

    def derived(self, expression: Any, *, level: float = 0.95, null: Any = None, draws: bool = False) -> pd.DataFrame:
        """Any function of the parameters, with its interval: by the delta method, or from a posterior's draws.

        `expression` is text such as ``'exp(beta[educ])'``, a function of a Series like `params`, or a list or a dict
        of those. For a posterior, ``draws=True`` gives the value in every draw instead.

        `z` and `pvalue`, or a posterior's `p_positive`, compare the value with `null`: a number, or one for each name.
        By default that is 0, and they are NaN for a function that cannot be on both sides of 0, such as an exp().
        """
        if draws:
            if null is not None:
                raise SpecificationError("draws=True gives no test, so null= does not apply. Leave one out.")
            return derived.derived_draws(self._result, expression)
        return derived.derived(self._result, expression, level, null)

    def probability(self, statement: str | Callable[[pd.Series], bool]) -> float:
        """The share of a posterior's draws in which a statement, such as ``'rho > 0 and beta[educ] > 0.1'``, holds."""
        return derived.probability(self._result, statement)

    def wald(self, *restrictions: Any) -> TestResult:
        """The joint Wald test of restrictions, under this fit's covariance. A small `pvalue` is evidence against them.

        A restriction is an equation (``'beta[a] = beta[b] = 0'``, ``'beta[a] / beta[b] = 1'``); a label, a block, a
        term or a variable, meaning that it has no effect; a dict from labels to values; a function of the params that
        is 0 under the null; or a list of those. A variable is tested in every term that it enters, and a tau against
        1. A nonlinear test depends on how its equation is written.
        For a survey or a pooled fit the statistic is an F, with a `denominator_df`.
        """
        return wald(self._result, restrictions)

    def heteroskedasticity_test(self, scale: str | None = None, information: str = "observed") -> TestResult:
        """The LM test that the error's sd is constant, against exp(z'delta) with z from `scale`.

        `scale` is a formula such as ``'~ income + age'``; the model's own terms by default. `information` is as in
        `lm_test`. A wrong functional form can also make it reject.
        """
        specification, family = self._specification, self._result.family
        if "scale" not in specification.arguments:
            raise SpecificationError(f"{family.title} has no scale= option, so it has no such test.")
        if specification.arguments["scale"] is not None:
            raise SpecificationError(
                "This model has scale= already. Test that with wald('delta'), or use ldv.lm_test()."
            )
        if scale is None and not isinstance(specification.arguments["formula"], str):
            raise SpecificationError("Each regime has its own formula. Name the terms to test, as in scale='~ age'.")
        if scale is None:
            # The user's own formula, which has none of Mundlak's means.
            n_responses = len(next(iter(family.terms.values())).formula.responses)
            scale = parse_grouped(specification.arguments["formula"], responses=n_responses).regressors_text
        large = specification.changed(scale=scale).family(family.sample.frame)
        test = lm_test(self._result, large, information, keep_fixed=True)
        return replace(test, null=f"homoskedasticity, against an sd that depends on {scale.strip(' ~')}")

    def tobit_test(self) -> TestResult:
        """For a truncated hurdle: does the tobit suffice, in which one index decides both whether and how much?

        A small `pvalue` says that it does not. It is the LR test of gamma = beta / sigma, or Wald's where the fit's
        estimator or covariance rules that out.
        """
        return tobit_test(self._result, self._specification.arguments["weights"])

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

    def icc(self, *, level: float = 0.95) -> pd.Series | pd.DataFrame:
        """A panel's intraclass correlation (Stata's rho): the group effects' share of the latent error's variance.

        With random slopes, their variance is averaged over the rows. Several equations give a row for each.
        """
        return panels.icc(self._result, level)

    def group_effects(self, *, level: float = 0.95) -> pd.DataFrame:
        """Each group's effect on the latent scale, given its data, and so shrunk towards 0.

        `se` includes the uncertainty of the parameters. The interval is a normal approximation. Slopes or several
        equations add the index level `effect`.
        """
        return panels.group_effects(self._result, level)

    def pooling_test(self) -> TestResult:
        """The LR test of sigma_u = 0, with its p-value halved for the boundary. A small one says that groups differ.

        With several effects it tests them all, and its p-value is an upper bound.
        """
        return panels.pooling_test(self._result)

    def correlations(self, level: float = 0.95) -> pd.DataFrame:
        """Is there selection, or an endogenous regressor? Each correlation between errors, and a test that it is 0.

        The columns are ``estimate``, ``se``, ``lower``, ``upper``, ``statistic`` (chi-square on 1 df), ``pvalue`` and
        ``test``. The test is by likelihood ratio. With robust or clustered standard errors, where that would not hold,
        it is Wald's test of atanh(rho); for two steps it is that of lambda. The interval is that of `summary`: for one
        that holds near a boundary or with two maxima, use ``model.profile``. Print the table to read it in words.

        A copula's ``theta`` is tested against independence, with half the p-value where that is the end of its range.
        Its Kendall's tau is in ``tau``, ``tau_lower`` and ``tau_upper``. A series estimator has a joint test only.
        """
        return point_table(self._result, level)

    def identification(self) -> Summary:
        """What identifies each correlation, in plain words.

        It gives the rows that inform it, the variables that only its selection equation has with their joint Wald
        statistic, and how nearly the outcome's regressors explain the Mills ratio; then any boundary or second maximum.
        For an endogenous regressor it gives the instruments and the first-stage F, and says if they are weak.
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
        equation: str | None = None,
        given: Any = None,
        total: bool = False,
        group: str = "new",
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
        what, at, by, rows, level, pattern, regime, equation, given, total, group, progress
            As in `margins`. Each group, category and value in `at` gets a curve.
        """
        quantity = Quantity.of(
            self._result.family,
            what,
            pattern=pattern,
            regime=regime,
            equation=equation,
            given=given,
            total=total,
            group=group,
        )
        options = {"by": by, "rows": rows, "level": level, "progress": progress}
        return curve_figure(self._result, quantity, variable, values, at, slope=slope, **options)

    def report(self, path: FilePath, level: float = 0.95, *, progress: bool = True) -> None:
        """Write one self-contained HTML page: the model, its rows, estimates, effects, checks, figures and verdicts.

        A section that does not apply to this fit is left out. One that fails says so, on the page and in a warning.
        """
        from bayes_ldv._reporting.report import write_report

        write_report(self._result, path, level, progress=progress)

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

        save_fit(self._specification, self._result, path, keep, log_likelihood)

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return self.coefficients().reindex(columns=list(_MAKETABLES_COLUMNS)).rename(columns=_MAKETABLES_COLUMNS)

    @property
    def __maketables_depvar__(self) -> str:
        names = ", ".join(response.name for response in self._result.family.responses)
        return names if self.converged else f"{names} (NOT CONVERGED)"

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", "ll"] if self.method in ("mle", "map") and self._result.has_likelihood else ["N"]

    def __maketables_stat__(self, key: str) -> Any:
        if key in _MAKETABLES_STATISTICS:
            return self.statistics.get(_MAKETABLES_STATISTICS[key])
        loglik = self.loglik if self.method in ("mle", "map") and self.converged else None
        return {"N": self.nobs, "ll": loglik, "se_type": self._estimate.covariance}.get(key)
