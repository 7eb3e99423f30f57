"""The multinomial logit: one row for each person, and one set of coefficients for each alternative but the base."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from bayes_ldv._data import responses
from bayes_ldv._data.equation import Equation
from bayes_ldv._data.formulas.parsing import parse
from bayes_ldv._data.regressors import refuse_large
from bayes_ldv._data.sample import Screen
from bayes_ldv._families import min_chi2
from bayes_ldv._families.base import Family, Fitter, Predictor, counted, tally
from bayes_ldv._families.estimate import Estimate
from bayes_ldv._families.links import LOGIT
from bayes_ldv._families.parameters import Parameters
from bayes_ldv._families.single.ordered import refuse_many_categories
from bayes_ldv._numerics.compiler import Array
from bayes_ldv._numerics.kernels.choice import BASE, LogitChoice
from bayes_ldv._numerics.tiles import Index, Segment


class Multinomial(Family):
    title = "Multinomial logit"
    quantities = ("probability", "latent")

    def __init__(self, formula: str, screen: Screen, base: Any) -> None:
        parsed = parse(formula)
        screen.require([*parsed.response.needs(screen.frame), *parsed.needs])
        self.sample = screen.sample()
        self.response = responses.unordered(parsed.response.evaluate(self.sample.frame))
        refuse_many_categories(self.response)
        labels = self.response.labels
        self.base = 0 if base is None else responses.position_of(base, labels, "base=")
        self.others = [level for level in range(len(labels)) if level != self.base]
        self.equation = Equation(parsed, self.sample)
        refuse_large(f"The design of {formula!r} over all alternatives", 1, len(self.others) * len(self.equation))
        self.responses, self.terms, self.parameters = [self.response], {"beta": self.equation.terms}, Parameters()
        self.beta = self.parameters.add_coefficients(
            "beta", self.equation, LOGIT.sd, alternatives=[labels[j] for j in self.others]
        )
        self.require_enough_rows()

    def segments(self) -> list[Segment]:
        indices = [Index(self.equation, positions, layer=layer) for layer, positions in enumerate(self.beta)]
        return [
            Segment(
                LogitChoice(size=len(indices), has_base=True, chosen=slot),
                np.flatnonzero(self.response.values == level),
                utility=indices,
            )
            for slot, level in enumerate([self.base, *self.others], start=BASE)
        ]

    def start(self, fit: Fitter) -> Array:
        theta, counts = np.zeros(len(self.parameters)), tally(self.response, self.sample.frequencies)
        for positions, level in zip(self.beta, np.log(counts[self.others] / counts[self.base]), strict=True):
            theta[positions] = self.equation.level_coefficients(level)
        return theta

    def facts(self) -> dict[str, str]:
        labels = self.response.labels
        return {"Chosen": counted(labels, tally(self.response, self.sample.frequencies)), "Base": labels[self.base]}

    def null_restrictions(self) -> dict[str, float] | None:
        return self.slopes_at_zero("beta") if self.equation.has_intercept else None

    def simulate(self, theta: Array, rng: np.random.Generator) -> list[Array]:
        utilities = self.predictor(self.sample.frame, "latent").evaluate(theta)
        return [(utilities + rng.gumbel(size=utilities.shape)).argmax(axis=1).astype(float)]

    def predictor(self, frame: pd.DataFrame, what: str, **options: Any) -> Predictor:
        indices, labels = self.equation.terms.index_on(frame, self.beta), self.response.labels

        def utilities(theta: Array) -> Array:
            return np.insert(indices(theta), self.base, 0.0, axis=0)

        if what == "latent":
            return Predictor("each alternative's utility", lambda theta: utilities(theta).T, labels)
        return Predictor(
            f"P({self.response.name} = category)", lambda theta: softmax(utilities(theta), axis=0).T, labels
        )

    def min_chi2(self) -> Estimate:
        counts = np.eye(len(self.response.labels))[self.response.values.astype(int)] * self.sample.frequencies[:, None]
        return min_chi2.log_odds(self.equation, min_chi2.pool(self.equation, counts), self.base, self.parameters.labels)
