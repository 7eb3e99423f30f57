"""Ordered probit and logit: P(y <= j) = F(c_j - x'beta)."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from bayes_ldv._data import responses
from bayes_ldv._data.formulas.grouped import parse_grouped
from bayes_ldv._data.sample import Screen
from bayes_ldv._errors import DataError
from bayes_ldv._families.base import Fitter, Predictor, counted, tally
from bayes_ldv._families.latent.observed import Observed
from bayes_ldv._families.links import Link
from bayes_ldv._families.single.latent import Extras, LatentFamily
from bayes_ldv._numerics.compiler import Array
from bayes_ldv._numerics.tiles import Segment

MAX_CATEGORIES = 200


def refuse_many_categories(response: responses.Response) -> None:
    if len(response.labels) > MAX_CATEGORIES:
        raise DataError(
            f"The response {response.name!r} has {len(response.labels):,} values, and the limit is {MAX_CATEGORIES}. "
            "If it is continuous, use linear() or tobit(); otherwise merge levels."
        )


class Ordered(LatentFamily):
    quantities = ("probability", "mean", "latent")

    def __init__(self, link: Link, formula: str, screen: Screen, extras: Extras, order: Sequence[Any] | None) -> None:
        self.link = link
        parsed = parse_grouped(formula)
        screen.require(parsed.response.needs(screen.frame))
        self._bind(f"ordered {link.name}", parsed, screen, extras, intercept=False)
        self.response = responses.ordered(parsed.response.evaluate(self.sample.frame), order)
        refuse_many_categories(self.response)
        self.responses = [self.response]
        self._declare(link.sd, cuts=[f"{low}|{high}" for low, high in pairwise(self.response.labels)])

    def segments(self) -> list[Segment]:
        return self._segments(Observed.level(self.variable, self.response.values))

    def start(self, fit: Fitter) -> Array:
        theta = self._start(beta := self.equation.level_coefficients(), self.link.sd)
        shares = np.cumsum(tally(self.response, self.sample.frequencies))[:-1] / self.total_weight
        centre = self.equation.means @ beta + self.equation.mean_offset
        theta[self.variable.cutpoints] = centre + self.variable.usual_factor * self.link.index(shares)
        return theta

    def facts(self) -> dict[str, str]:
        return {
            "Order": counted(self.response.labels, tally(self.response, self.sample.frequencies), " < ")
        } | super().facts()

    def simulate(self, theta: Array, rng: np.random.Generator) -> list[Array]:
        return [np.searchsorted(theta[self.variable.cutpoints], self._draw_latent(theta, rng)).astype(float)]

    def _probabilities(self, theta: Array, mean: Array, scale: Array) -> Array:
        limits = ((np.concatenate([[-np.inf], theta[self.variable.cutpoints], [np.inf]])[:, None] - mean) / scale).T
        # Difference the nearer tail, which keeps small probabilities accurate. Both links are symmetric.
        tails = self.link.probability(-np.abs(limits))
        below, above = tails[:, :-1], tails[:, 1:]
        return np.where((limits[:, :-1] < 0) & (limits[:, 1:] >= 0), 1 - below - above, np.abs(above - below))

    def predictor(self, frame: pd.DataFrame, what: str, **options: Any) -> Predictor:
        if what == "latent":
            return self._latent_predictor(frame)
        probabilities, name = self._averaged(frame, self._probabilities, by_mean=True), self.response.name
        if what == "probability":
            return Predictor(f"P({name} = category)", probabilities, self.response.labels)
        levels = self.response.scores[:, None]
        return Predictor(f"E[{name}]", lambda theta: probabilities(theta) @ levels)
