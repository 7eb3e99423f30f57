"""The type 3 tobit: an outcome that is seen when a second outcome, censored at 0, is positive (Biørn, part 2)."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_ldv._data import responses
from bayes_ldv._data.equation import Equation
from bayes_ldv._data.formulas.parsing import parse
from bayes_ldv._data.frames import row_name
from bayes_ldv._data.sample import Screen
from bayes_ldv._errors import DataError, SpecificationError
from bayes_ldv._families.base import Family, Fitter, Predictor, count
from bayes_ldv._families.estimate import DERIVED, ESTIMATED, Estimate
from bayes_ldv._families.mills import COVARIANCE, compress, impossible_correlations
from bayes_ldv._families.parameters import Parameters
from bayes_ldv._families.selection.recursion import Recursion
from bayes_ldv._families.single.continuous import LeastSquares
from bayes_ldv._families.single.tobit_steps import CensoringStep
from bayes_ldv._numerics.compiler import Array
from bayes_ldv._numerics.kernels.bivariate_density import BivariateDensity
from bayes_ldv._numerics.kernels.latent import BELOW, Latent
from bayes_ldv._numerics.kernels.normal_cdf import NormalCdf
from bayes_ldv._numerics.tiles import Index, Segment

_CDF = NormalCdf()


class Tobit3(Family):
    title = "Type 3 tobit"
    quantities: tuple[str, ...] = ("conditional", "mean", "probability", "latent")

    def __init__(self, formula: str, screen: Screen, selection: str) -> None:
        outcome, rule = parse(formula), parse(selection, "selection=")
        screen.require([*rule.response.needs(screen.frame), *rule.needs], role="selection=")
        column = rule.response.evaluate(screen.frame)
        amount = responses.continuous(column, screen.kept).values
        if (negative := amount < 0).any():
            raise DataError(
                f"{column.name!r} is censored at 0, but is {amount[negative][0]:g} in row "
                f"{row_name(column, negative.argmax())}. Set negative values to 0, or shift the variable."
            )
        screen.require([*outcome.response.needs(screen.frame), *outcome.needs], amount > 0, rows=" in a selected row")
        self.sample, amount = screen.sample(), amount[screen.kept]
        self.selected = amount > 0
        if not self.selected.any():
            raise DataError(f"No row has both a positive {column.name!r} and an outcome. Check those columns.")
        y = responses.continuous(outcome.response.evaluate(self.sample.frame, self.selected), self.selected)
        self.responses = [responses.Response(str(column.name), amount), y]
        self.outcome, self.rule = Equation(outcome, self.sample, self.selected), Equation(rule, self.sample)
        self.terms = {"beta": self.outcome.terms, "gamma": self.rule.terms}
        self._recursion = Recursion([self.rule.terms, self.outcome.terms], 1, self.sample.frame)
        if self._recursion:
            self.quantities = ("latent", "probability")

        self._plain = wage, hours = (
            LeastSquares(y.name, self.outcome, y.values[self.selected]),
            LeastSquares(str(column.name), self.rule, amount),
        )
        widening = 2 / np.sqrt(self.rule.average(self.selected.astype(float)))
        self.parameters = parameters = Parameters()
        self.beta = parameters.add_coefficients(
            "beta", self.outcome, wage.spread, centre=wage.centre, unit=wage.residual_sd
        )
        self.gamma = parameters.add_coefficients(
            "gamma", self.rule, widening * hours.spread, centre=hours.centre, unit=hours.residual_sd
        )
        self.sigma = parameters.add_sd("sigma", wage.spread, wage.residual_sd)
        self.sigma_selection = parameters.add_sd("sigma_selection", widening * hours.spread, hours.residual_sd)
        self.rho = int(parameters.add_correlations("rho", None, [(1, 0)])[0])
        parameters.rule_order = [0]
        self.require_enough_rows()

    def segments(self) -> list[Segment]:
        seen, unseen = np.flatnonzero(self.selected), np.flatnonzero(~self.selected)
        rule, (censored, y) = Index(self.rule, self.gamma), (response.values[seen] for response in self.responses)
        return [
            Segment(
                BivariateDensity(),
                seen,
                mean_a=rule,
                mean_b=Index(self.outcome, self.beta),
                sigma_a=self.sigma_selection,
                sigma_b=self.sigma,
                rho=self.rho,
                y_a=censored,
                y_b=y,
            ),
            Segment(
                Latent(error=_CDF, seen=BELOW, has_sigma=True),
                unseen,
                mean=rule,
                sigma=self.sigma_selection,
                point=np.zeros(len(unseen)),
            ),
        ]

    def start(self, fit: Fitter) -> Array:
        wage, hours = self._plain
        return np.concatenate([wage.coefficients, hours.coefficients, [wage.residual_sd, hours.residual_sd, 0.0]])

    def searched(self) -> list[int]:
        return [self.rho]

    def facts(self) -> dict[str, str]:
        chosen = f"{count(self.sample.frequencies @ self.selected)} of {count(self.total_weight)}"
        return {"Selected": f"{self.responses[0].name} > 0 ({chosen})"}

    def simulate(self, theta: Array, rng: np.random.Generator) -> list[Array]:
        first, second = rng.normal(size=(2, len(self.sample)))
        amount = self.rule.times(theta[self.gamma]) + theta[self.sigma_selection] * first
        error = theta[self.rho] * first + np.sqrt(1 - theta[self.rho] ** 2) * second
        y = (
            self._recursion.design(1, {0: (self.responses[0], np.maximum(amount, 0))}) @ theta[self.beta]
            + theta[self.sigma] * error
        )
        return [np.maximum(amount, 0), np.where(amount > 0, y, np.nan)]

    def predictor(self, frame: pd.DataFrame, what: str, **options: Any) -> Predictor:
        amount, y = (response.name for response in self.responses)
        x = np.zeros((len(frame), len(self.beta))) if what == "probability" else self.outcome.terms.matrix(frame)
        if what == "latent":
            return Predictor("the linear index x'beta", lambda theta: (x @ theta[self.beta])[:, None])
        z = self.rule.terms.matrix(frame)

        def evaluate(theta: Array) -> Array:
            log_p, mills = _CDF((z @ theta[self.gamma] / theta[self.sigma_selection])[None])
            parts = np.column_stack([x @ theta[self.beta], theta[self.sigma] * theta[self.rho] * mills])
            if what == "parts":
                return parts
            given = np.ones(len(frame)) if what == "probability" else parts.sum(axis=1)
            return (given if what == "conditional" else np.exp(log_p) * given)[:, None]

        descriptions = {"probability": f"P({amount} > 0)", "mean": f"E[{y}], counting 0 where it is not seen"}
        outputs = ["direct", amount] if what == "parts" else None
        return Predictor(descriptions.get(what, f"E[{y} | {amount} > 0]"), evaluate, outputs, "part")

    def two_step(self, fit: Fitter) -> Estimate:
        """A probit on the sign, then each outcome on its regressors and the Mills ratio."""
        if self._recursion:
            raise SpecificationError(
                f"Two steps are not consistent when {self.responses[0].name!r} is a regressor. Use mle()."
            )
        (amount, y), n = (response.values for response in self.responses), len(self.sample)
        step = CensoringStep(self.sample, self.rule, amount, np.zeros(n), np.full(n, np.inf), fit)
        hours, wage = step.regression(self.rule, amount, self.sample), step.regression(self.outcome, y, self.sample)
        variance, sigma_selection, slope = step.variance, hours.lambdas[0], wage.lambdas[0]
        sigma = np.sqrt(wage.residual_variance + slope**2 * wage.design.average(1 - variance))

        # The selection error moves both regressions. What is left of the outcome's error moves one.
        common = np.vstack(
            [wage.loadings(slope * np.sqrt(variance)), hours.loadings(sigma_selection * np.sqrt(variance))]
        )
        own = wage.loadings(np.full(len(variance), np.sqrt(max(sigma**2 - slope**2, 0.0))))
        own = np.vstack([own, np.zeros((len(hours.coefficients), len(variance)))])
        stacked = np.hstack(
            [np.vstack([wage.first_step_root(), hours.first_step_root()]), compress(np.hstack([common, own]))]
        )
        size = len(self.parameters)
        order = [*self.beta, size, *self.gamma, self.sigma_selection]
        values, root, status = np.empty(size + 1), np.zeros((size + 1, stacked.shape[1])), [ESTIMATED] * (size + 1)
        values[order], root[order] = np.concatenate([wage.coefficients, hours.coefficients]), stacked
        values[[self.sigma, self.rho]], root[self.rho] = (sigma, slope / sigma), root[size] / sigma
        status[self.sigma] = status[self.rho] = DERIVED
        notes = step.review(hours, "sigma_selection")
        notes += impossible_correlations({"rho": slope / sigma}) if abs(slope) >= sigma else []
        influence = None
        if self.design is not None:
            stacked = np.vstack([wage.influence(self.design), hours.influence(self.design)])
            influence = np.zeros((size + 1, stacked.shape[1]))
            influence[order] = stacked
            influence[self.rho] = influence[size] / sigma
        labels = [*self.parameters.labels, "lambda"]
        return Estimate(
            "two_step", labels, values, root, status, covariance=COVARIANCE, notes=notes, influence=influence
        )
