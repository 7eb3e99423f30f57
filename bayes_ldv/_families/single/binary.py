"""Probit, logit and complementary log-log models, for single trials and for counts of successes."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import gammaln

from bayes_ldv._data import responses
from bayes_ldv._data.formulas.grouped import parse_grouped
from bayes_ldv._data.frames import numbers, row_name
from bayes_ldv._data.sample import Screen
from bayes_ldv._errors import DataError, SpecificationError
from bayes_ldv._families import min_chi2
from bayes_ldv._families.base import Fitter, Predictor, count
from bayes_ldv._families.estimate import Estimate
from bayes_ldv._families.latent.observed import Observed
from bayes_ldv._families.links import Link
from bayes_ldv._families.single.latent import Extras, LatentFamily
from bayes_ldv._numerics.compiler import Array
from bayes_ldv._numerics.tiles import Segment


class Binary(LatentFamily):
    quantities = ("probability", "mean", "latent")

    def __init__(self, link: Link, formula: str, screen: Screen, extras: Extras, trials: str | None) -> None:
        self.link, self.trials_column = link, trials
        parsed = parse_grouped(formula)
        screen.require(parsed.response.needs(screen.frame))
        if trials is not None:
            screen.require([trials], role="trials=")
            counted = [
                numbers(screen.frame[trials], "the number of trials"),
                numbers(parsed.response.evaluate(screen.frame), "a count"),
            ]
            screen.leave_out((counted[0] == 0) & (counted[1] == 0), "no trials")
        self._bind(link.name, parsed, screen, extras)
        column = parsed.response.evaluate(self.sample.frame)
        self.trials = (
            np.ones(len(column)) if trials is None else numbers(self.sample.frame[trials], "the number of trials")
        )
        self.responses = [responses.binary(column) if trials is None else self._counts(column)]
        self.successes = self.responses[0].values
        self._declare(link.sd)

    def _counts(self, column: pd.Series) -> responses.Response:
        response = responses.continuous(column)
        y, n = response.values, self.trials
        if (bad := ~np.isfinite(n) | (y < 0) | (y > n) | (y != np.round(y)) | (n != np.round(n))).any():
            raise DataError(
                f"Row {row_name(column, bad.argmax())} has {y[bad][0]:g} successes ({column.name!r}) in {n[bad][0]:g} "
                f"trials ({self.trials_column!r}). Both must be whole numbers, with successes from 0 to trials. "
                "For a proportion, multiply it by the trials."
            )
        if not y.any() or (y == n).all():
            raise DataError(f"Every trial in {column.name!r} has the same result, so there is nothing to explain.")
        return response

    def _draws_in_a_row(self) -> Array:
        return super()._draws_in_a_row() * self.trials

    def segments(self) -> list[Segment]:
        if self.trials_column is None:
            return self._segments(Observed.sign(self.variable, self.successes))
        return [
            segment
            for side, times in enumerate((self.trials - self.successes, self.successes))
            for segment in self._segments(Observed.sign(self.variable, np.where(times > 0, side, np.nan)), times)
        ]

    def _constants(self) -> Array | None:
        if self.trials_column is None:
            return None
        return gammaln(self.trials + 1) - gammaln(self.successes + 1) - gammaln(self.trials - self.successes + 1)

    @property
    def total_weight(self) -> float:
        return float(self.sample.frequencies @ self.trials)

    @property
    def _events(self) -> float:
        return float(self.sample.frequencies @ self.successes)

    def start(self, fit: Fitter) -> Array:
        level = float(self.link.index(np.array(self._events / self.total_weight))) * self.variable.usual_factor
        return self._start(self.equation.level_coefficients(level), self.link.sd)

    @property
    def event(self) -> str:
        response = self.responses[0]
        return f"{response.name} = {response.labels[1]}" if response.levels else f"a success in {response.name}"

    def facts(self) -> dict[str, str]:
        of = f"{count(self._events)} of {count(self.total_weight)}{' trials' if self.trials_column else ''}"
        return {"Event": f"{self.event} ({of})"} | super().facts()

    def simulate(self, theta: Array, rng: np.random.Generator) -> list[Array]:
        mean, scale = self._draw_mean(theta, rng)
        return [rng.binomial(self.trials.astype(np.int64), self.link.probability(mean / scale)).astype(float)]

    def predictor(self, frame: pd.DataFrame, what: str, **options: Any) -> Predictor:
        if what == "latent":
            return self._latent_predictor(frame)
        probability = self._averaged(
            frame, lambda _, mean, scale: self.link.probability(mean / scale)[:, None], by_mean=True
        )
        if what == "probability" or self.trials_column is None:
            return Predictor(f"P({self.event})", probability)
        if self.trials_column not in frame.columns:
            raise DataError(
                f"The mean count needs the column {self.trials_column!r}. Add it, or use what='probability'."
            )
        trials = numbers(frame[self.trials_column], "the number of trials")[:, None]
        return Predictor(f"E[{self.responses[0].name}]", lambda theta: trials * probability(theta))

    def min_chi2(self) -> Estimate:
        if self.scale or self.groups:
            raise SpecificationError("min_chi2() does not work with scale= or group=. Use mle().")
        counts = np.column_stack([self.trials - self.successes, self.successes])
        if self.trials_column is None:
            cells = min_chi2.pool(self.equation, counts * self.sample.frequencies[:, None])
        else:
            cells = min_chi2.Cells(self.equation.rows, counts, self.sample.frequencies)
        return min_chi2.binary(self.link, self.equation, cells, self.parameters.labels)
