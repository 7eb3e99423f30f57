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
from bayes_ldv._families.base import Fitter, Predictor, count
from bayes_ldv._families.estimate import DERIVED, ESTIMATED, Estimate
from bayes_ldv._families.latent.errors import Event, NormalErrors
from bayes_ldv._families.latent.variable import LatentVariable, Shape
from bayes_ldv._families.mills import COVARIANCE, compress, impossible_correlations
from bayes_ldv._families.parameters import Parameters
from bayes_ldv._families.recursive.equations import Equations
from bayes_ldv._families.recursive.family import JointFamily
from bayes_ldv._families.recursive.outcomes import CensoredOutcome, Outcome
from bayes_ldv._families.recursive.questions import OPTIONS
from bayes_ldv._families.recursive.recursion import Recursion
from bayes_ldv._families.single.continuous import LeastSquares
from bayes_ldv._families.single.limits import Limits
from bayes_ldv._families.single.tobit_steps import CensoringStep
from bayes_ldv._numerics.compiler import Array


class Tobit3(JointFamily):
    quantities: tuple[str, ...] = ("conditional", "mean", "probability", "latent")

    def __init__(self, formula: str, screen: Screen, selection: str, shape: Shape) -> None:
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
        shape.screen(screen, amount > 0)
        self.title, self._shape = shape.title("Type 3 tobit"), shape
        self.sample, amount = screen.sample(), amount[screen.kept]
        self.selected = amount > 0
        if not self.selected.any():
            raise DataError(f"No row has both a positive {column.name!r} and an outcome. Check those columns.")
        y = responses.continuous(outcome.response.evaluate(self.sample.frame, self.selected), self.selected)
        self.responses = [responses.Response(str(column.name), amount), y]
        self.outcome, self.rule = Equation(outcome, self.sample, self.selected), Equation(rule, self.sample)
        self.terms = {"beta": self.outcome.terms, "gamma": self.rule.terms}
        if scale := shape.equation(self.sample, self.selected):
            self.terms["delta"] = scale.terms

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
        self.latents = [
            LatentVariable(self.rule, self.gamma, sigma=self.sigma_selection),
            LatentVariable(self.outcome, self.beta, sigma=self.sigma),
        ]
        self.latents[1].add_shape(parameters, shape, scale)
        self.errors, self._recursion = NormalErrors(parameters.errors), Recursion(self.latents, 1, self.sample.frame)
        recorded = [CensoredOutcome(self.latents[0], self.responses[0], Limits(0, None)), Outcome(self.latents[1], y)]
        names = [response.name for response in self.responses]
        self.equations = Equations(recorded, names, self.errors, self._recursion, parameters, self.sample)
        if self._recursion:
            self.quantities, self.prediction_options = ("latent", "probability"), OPTIONS
        self.require_enough_rows()

    def start(self, fit: Fitter) -> Array:
        theta = np.zeros(len(self.parameters))
        for latent, plain in zip(self.latents[::-1], self._plain, strict=True):
            theta[latent.beta], theta[latent.sigma] = plain.coefficients, plain.residual_sd
            latent.start_normal(theta)
        return theta

    def shaped_outcomes(self) -> dict[str, LatentVariable]:
        return {self.responses[1].name: self.latents[1]}

    def searched(self) -> list[int]:
        return [self.rho]

    def facts(self) -> dict[str, str]:
        chosen = f"{count(self.sample.frequencies @ self.selected)} of {count(self.total_weight)}"
        return {"Selected": f"{self.responses[0].name} > 0 ({chosen})"}

    def simulate(self, theta: Array, rng: np.random.Generator) -> list[Array]:
        (rule, outcome), errors = self.latents, self.errors.draw(theta, rng, len(self.sample))
        amount = np.maximum(rule.value(theta, *self._recursion.moments(0, theta, {}), errors[0]), 0)
        y = outcome.value(theta, *self._recursion.moments(1, theta, {0: (self.responses[0], amount)}), errors[1])
        return [amount, np.where(amount > 0, y, np.nan)]

    def predictor(self, frame: pd.DataFrame, what: str, **options: Any) -> Predictor:
        (rule, outcome), (amount, y) = self.latents, (response.name for response in self.responses)
        if what == "latent":
            index = outcome.mean_on(frame)
            return Predictor("the linear index x'beta", lambda theta: index(theta)[:, None])
        selection, moments = rule.moments(frame), None if what == "probability" else outcome.moments(frame)

        def evaluate(theta: Array) -> Array:
            event = Event([0], np.ones(1), np.divide(*selection(theta))[None])
            log_p, ratios = self.errors.log_probability(theta, event)
            if moments is None:
                return np.exp(log_p)[:, None]
            mean, sd = moments(theta)
            shift = sd * self.errors.mean_parts(theta, event, 1, outcome.margin, ratios)[0]
            if what == "parts":
                return np.column_stack([mean, shift])
            return ((mean + shift) * (1 if what == "conditional" else np.exp(log_p)))[:, None]

        descriptions = {"probability": f"P({amount} > 0)", "mean": f"E[{y}], counting 0 where it is not seen"}
        outputs = ["direct", amount] if what == "parts" else None
        return Predictor(descriptions.get(what, f"E[{y} | {amount} > 0]"), evaluate, outputs, "part")

    def two_step(self, fit: Fitter) -> Estimate:
        """A probit on the sign, then each outcome on its regressors and the Mills ratio."""
        self._shape.refuse_two_steps()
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
