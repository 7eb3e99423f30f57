"""Cragg's (1971) hurdle models: a probit for a positive outcome, and an independent model of its amount."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_ldv._data import responses
from bayes_ldv._data.equation import Equation
from bayes_ldv._data.formulas.parsing import parse
from bayes_ldv._data.frames import row_name
from bayes_ldv._data.sample import Screen
from bayes_ldv._errors import DataError, SpecificationError, suggestion
from bayes_ldv._families.base import Family, Fitter, Predictor, count
from bayes_ldv._families.estimate import Note
from bayes_ldv._families.latent.observed import Observed, segments_of
from bayes_ldv._families.latent.variable import LatentVariable, Moments, Shape
from bayes_ldv._families.links import PROBIT
from bayes_ldv._families.parameters import Parameters
from bayes_ldv._families.single.censored import Tobit
from bayes_ldv._families.single.continuous import LeastSquares
from bayes_ldv._numerics.compiler import Array
from bayes_ldv._numerics.likelihood import Likelihood
from bayes_ldv._numerics.tiles import Segment

AMOUNTS = ("truncated", "lognormal")


class Hurdle(Family):
    """The outcome is positive when z'gamma + u > 0. Then it, or its log, is x'beta + sigma e, the former given > 0."""

    quantities = ("mean", "conditional", "probability", "latent")

    def __init__(self, formula: str, screen: Screen, selection: str | None, amount: str, shape: Shape) -> None:
        if not isinstance(amount, str) or amount not in AMOUNTS:
            raise SpecificationError(f"amount={amount!r} is not an option. {suggestion(amount, AMOUNTS)}")
        self.is_lognormal, self.title = amount == "lognormal", shape.title(f"{amount.capitalize()} hurdle model")
        if self.is_lognormal and shape.is_flexible:
            raise SpecificationError(
                "margin='flexible' does not work with amount='lognormal', where heavy tails in the log would leave the "
                "outcome without a mean. Use amount='truncated', or scale=."
            )
        outcome = parse(formula)
        rule = parse(outcome.regressors_text if selection is None else selection, "selection=", responses=0)
        if own := set(outcome.response.columns) & set(rule.columns):
            raise SpecificationError(
                f"selection= reads the outcome {own.pop()!r}. Give regressors only, as in '~ age'."
            )
        screen.require([*outcome.response.needs(screen.frame), *rule.needs])
        positive = self._read(outcome.response.evaluate(screen.frame, screen.kept), screen).values > 0
        screen.require(outcome.needs, positive, rows=" in a row with a positive outcome")
        shape.screen(screen, positive)
        self.sample, self.selected = screen.sample(), positive[screen.kept]
        self.responses = [y := responses.continuous(outcome.response.evaluate(self.sample.frame))]
        if self.selected.all() or not self.selected.any():
            problem = "never 0. Use truncated(), or linear() on its log" if self.selected.any() else "never positive"
            raise DataError(f"A hurdle needs zeros and positive values, but {y.name!r} is {problem}.")
        self._amounts = np.where(self.selected, y.values, np.nan)
        self._amounts = np.log(self._amounts) if self.is_lognormal else self._amounts
        self._declare(Equation(outcome, self.sample, self.selected), Equation(rule, self.sample), shape)

    @staticmethod
    def _read(column: pd.Series, screen: Screen) -> responses.Response:
        y = responses.continuous(column, screen.kept)
        if (negative := y.values < 0).any():
            raise DataError(
                f"A hurdle's outcome is 0 or positive, but {y.name!r} is {y.values[negative][0]:g} in row "
                f"{row_name(column, negative.argmax())}, and negative in {negative.sum()} row(s) in all. Correct them. "
                "For a model of the log, give the outcome itself, with amount='lognormal'."
            )
        return y

    def _declare(self, outcome: Equation, rule: Equation, shape: Shape) -> None:
        self._plain = plain = LeastSquares(self.responses[0].name, outcome, self._amounts[self.selected])
        # A truncated variable spreads more than what is seen of it.
        spread, scale = plain.spread * (1 if self.is_lognormal else 2), shape.equation(self.sample, self.selected)
        self.parameters = parameters = Parameters()
        beta = parameters.add_coefficients("beta", outcome, spread, centre=plain.centre, unit=plain.residual_sd)
        self.rule = LatentVariable(rule, parameters.add_coefficients("gamma", rule, 1.0))
        self.amount = LatentVariable(outcome, beta, sigma=parameters.add_sd("sigma", spread, plain.residual_sd))
        self.amount.add_shape(parameters, shape, scale)
        self.terms = {"beta": outcome.terms, "gamma": rule.terms} | ({"delta": scale.terms} if scale else {})
        self.require_enough_rows()

    def shaped_outcomes(self) -> dict[str, LatentVariable]:
        """A lognormal amount's slopes are those of least squares, which needs no shape."""
        return {} if self.is_lognormal else {self.responses[0].name: self.amount}

    def segments(self) -> list[Segment]:
        parts = [
            Observed.sign(self.rule, self.selected.astype(float)),
            Observed.within(self.amount, *[self._amounts] * 2),
        ]
        segments = [segment for part in parts for segment in segments_of([part], PROBIT.kernel)]
        if not self.is_lognormal:
            above_zero = Observed.sign(self.amount, np.where(self.selected, 1.0, np.nan))
            segments += segments_of([above_zero], PROBIT.kernel, np.full(len(self.sample), -1.0))
        return segments

    @cached_property
    def likelihood(self) -> Likelihood:
        """It is the density of the outcome itself, so that both forms and the tobit can be compared."""
        jacobian = -np.nan_to_num(self._amounts) if self.is_lognormal else None
        return Likelihood(self.segments(), len(self.parameters), self.n_units, self.unit_weights, constants=jacobian)

    def start(self, fit: Fitter) -> Array:
        theta, share = np.zeros(len(self.parameters)), self.rule.equation.average(self.selected.astype(float))
        theta[self.amount.beta], theta[self.amount.sigma] = self._plain.coefficients, self._plain.residual_sd
        theta[self.rule.beta] = self.rule.equation.level_coefficients(ndtri(share))
        self.amount.start_normal(theta)
        return theta

    def facts(self) -> dict[str, str]:
        name, chosen = self.responses[0].name, count(self.sample.frequencies @ self.selected)
        amount = f"log({name}) is normal" if self.is_lognormal else f"{name} is truncated at 0"
        return {"Positive": f"{name} > 0 ({chosen} of {count(self.total_weight)})", "Amount": amount}

    def review(self, theta: Array) -> list[Note]:
        return self.amount.review(theta)

    def as_own(self, other: Family, theta: Array) -> Array:
        """The tobit is the truncated hurdle with gamma = beta / sigma."""
        if not isinstance(other, Tobit):
            return theta
        ratios = dict(zip(self.amount.equation.names, theta[self.amount.beta] / theta[self.amount.sigma], strict=True))
        theta = theta.copy()
        theta[self.rule.beta] = [ratios.get(name, 0.0) for name in self.rule.equation.names]
        return theta

    @cached_property
    def _sample_moments(self) -> tuple[Moments, Moments]:
        return self.rule.moments(self.sample.frame), self.amount.moments(self.sample.frame, lenient=True)

    def simulate(self, theta: Array, rng: np.random.Generator) -> list[Array]:
        (index, _), (mean, sd) = (moments(theta) for moments in self._sample_moments)
        positive = index + rng.normal(size=len(index)) > 0
        if self.is_lognormal:
            return [np.where(positive, np.exp(mean + sd * rng.normal(size=len(index))), 0.0)]
        return [np.where(positive, self.amount.draw_within(theta, mean, sd, (0.0, np.inf), rng), 0.0)]

    def _conditional_mean(self, theta: Array, mean: Array, sd: Array) -> Array:
        if self.is_lognormal:
            return np.exp(mean + sd**2 / 2)
        low = self.amount.margin.scores(theta, -mean / sd)
        return mean + sd * self.amount.margin.log_mass_and_mean(theta, low, np.full(len(low), np.inf))[1]

    def predictor(self, frame: pd.DataFrame, what: str, **options: Any) -> Predictor:
        name = self.responses[0].name
        if what == "latent":
            index = self.amount.mean_on(frame)
            text = "the linear index x'beta" + f", which is E[log({name}) | {name} > 0]" * self.is_lognormal
            return Predictor(text, lambda theta: index(theta)[:, None])
        if what == "conditional":
            moments = self.amount.moments(frame)
            return Predictor(
                f"E[{name} | {name} > 0]", lambda theta: self._conditional_mean(theta, *moments(theta))[:, None]
            )
        rule = self.rule.mean_on(frame)
        chance = Predictor(f"P({name} > 0)", lambda theta: PROBIT.probability(rule(theta))[:, None])
        if what == "probability":
            return chance
        given = self.predictor(frame, "conditional")
        return Predictor(f"E[{name}]", lambda theta: chance.evaluate(theta) * given.evaluate(theta))
