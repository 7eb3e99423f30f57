"""Normal regression on an outcome that is known exactly or within an interval: the linear and interval models."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from bayes_ldv._data import responses
from bayes_ldv._data.formulas.grouped import parse_grouped
from bayes_ldv._data.frames import is_numeric, row_name
from bayes_ldv._data.labels import codes_of
from bayes_ldv._data.regressors import Regressors
from bayes_ldv._data.sample import Screen
from bayes_ldv._errors import DataError
from bayes_ldv._families.base import Fitter, Predictor, count
from bayes_ldv._families.latent.observed import Observed
from bayes_ldv._families.links import PROBIT
from bayes_ldv._families.single.latent import Extras, LatentFamily
from bayes_ldv._numerics.compiler import Array
from bayes_ldv._numerics.tiles import Segment


class LeastSquares:
    """The plain regression that sets the scale of the default priors, and the starting values."""

    def __init__(self, name: str, regressors: Regressors, y: Array, *, may_be_exact: bool = False) -> None:
        self.centre = regressors.average(y)
        # The coefficients and the error need explain only what the offset leaves.
        y = y - regressors.offset_in(regressors.rows)
        self.coefficients, residuals = regressors.regress(y)
        self.deviations = y - regressors.average(y)
        self.spread = np.sqrt(regressors.average(self.deviations**2))
        self.residual_sd = np.sqrt(regressors.average(residuals**2))
        if self.residual_sd <= (rounding := 1e-13 * np.hypot(self.spread, self.centre)):
            if not may_be_exact:
                cause = (
                    "is the same in every row used" if np.ptp(y) == 0 else f"is an exact function of {regressors.what}"
                )
                raise DataError(
                    f"The outcome {name!r} {cause}, so it has no error to model. Check the formula and the rows."
                )
            self.residual_sd = self.spread if self.spread > rounding else abs(self.centre) or 1.0
        self.spread = max(self.spread, self.residual_sd)


class Continuous(LatentFamily):
    """Each row says that y* lies from `low` to `high`, which are equal where it is observed."""

    link, has_sigma = PROBIT, True
    quantities: tuple[str, ...] = ("mean", "latent")

    def _observe(self, low: Array, high: Array, *, widening: float = 1.0) -> None:
        """Take the intervals, and declare the parameters. y* spreads `widening` times more than what is seen of it."""
        self.low, self.high = low, high
        y = low if low is high else (np.where(low == -np.inf, high, low) + np.where(high == np.inf, low, high)) / 2
        self._least_squares = plain = LeastSquares(
            self.responses[0].name, self.equation, y, may_be_exact=not (low == high).any()
        )
        # Heavy censoring leaves little spread overall, and then the observed values say more about the scale.
        exact = low == high
        spread = plain.spread
        if exact.any() and not exact.all():
            spread = max(
                spread, np.sqrt(np.average(plain.deviations[exact] ** 2, weights=self.sample.frequencies[exact]))
            )
        self._error_sd = plain.residual_sd * spread / plain.spread
        self._declare(widening * spread, plain.centre, self._error_sd)

    def segments(self) -> list[Segment]:
        return self._segments(Observed.within(self.variable, self.low, self.high))

    def start(self, fit: Fitter) -> Array:
        return self._start(self._least_squares.coefficients, self._error_sd)

    def _censoring(self) -> str:
        low, high = self.low, self.high
        between = (low < high) & np.isfinite(high - low)
        kinds = {
            "exact": low == high,
            "left-censored": low == -np.inf,
            "right-censored": high == np.inf,
            "in intervals": between,
        }
        return ", ".join(
            f"{count(self.sample.frequencies @ rows)} {kind}" for kind, rows in kinds.items() if rows.any()
        )

    def predictor(self, frame: pd.DataFrame, what: str, **options: Any) -> Predictor:
        return self._latent_predictor(frame)


class Linear(Continuous):
    def __init__(self, formula: str, screen: Screen, extras: Extras) -> None:
        parsed = parse_grouped(formula)
        screen.require(parsed.response.needs(screen.frame))
        self._bind("linear regression", parsed, screen, extras)
        column = parsed.response.evaluate(self.sample.frame)
        # Two labels make the linear probability model, unless they stand for numbers.
        labelled = not is_numeric(column) and codes_of(column) is None and column.nunique() == 2
        coded = responses.binary(column) if labelled else responses.continuous(column)
        self._event = {"Event": f"{coded.name} = {coded.labels[1]}"} if labelled else {}
        self.responses = [responses.Response(coded.name, coded.values)]
        self._observe(coded.values, coded.values)

    @property
    def _is_normal(self) -> bool:
        return not self.variable.margin.positions

    def facts(self) -> dict[str, str]:
        return self._event | super().facts()

    def simulate(self, theta: Array, rng: np.random.Generator) -> list[Array]:
        return [self._draw_latent(theta, rng)]


class Interval(Continuous):
    def __init__(self, formula: str, screen: Screen, extras: Extras) -> None:
        parsed = parse_grouped(formula, responses=2)
        for end in parsed.responses:
            screen.empty(end.needs(screen.frame))
        low, high = (
            self._end(end, screen, infinity) for end, infinity in zip(parsed.responses, (-np.inf, np.inf), strict=True)
        )
        names = [end.expression for end in parsed.responses]
        screen.lacking((low == -np.inf) & (high == np.inf), f"{names[0]!r} is empty and so is {names[1]!r}")
        self._bind("interval regression", parsed, screen, extras)
        low, high = low[screen.kept], high[screen.kept]
        if (bad := ~(low <= high) | (low == np.inf) | (high == -np.inf)).any():
            raise DataError(
                f"Row {row_name(self.sample.frame, bad.argmax())} has the interval from {low[bad][0]:g} to "
                f"{high[bad][0]:g}, and {bad.sum()} row(s) in all have no valid one. {names[0]!r} must be the lower "
                f"end and {names[1]!r} the upper."
            )
        if (low == -np.inf).all() or (high == np.inf).all():
            raise DataError(
                f"Every interval is open on the same side, so nothing bounds the mean. Check {names[0]!r} and "
                f"{names[1]!r}."
            )
        self.responses = [responses.Response(name, _blank(end)) for name, end in zip(names, (low, high), strict=True)]
        self._observe(low, high, widening=2.0)

    @staticmethod
    def _end(end: Any, screen: Screen, infinity: float) -> Array:
        values = responses.continuous(end.evaluate(screen.frame), open_ends=True).values
        return np.where(screen.empty(end.needs(screen.frame)), infinity, values)

    def facts(self) -> dict[str, str]:
        return {"Outcome": self._censoring()} | super().facts()

    def simulate(self, theta: Array, rng: np.random.Generator) -> list[Array]:
        return in_brackets(self._draw_latent(theta, rng), self.low, self.high)


def common_brackets(low: Array, high: Array) -> Array | None:
    """The distinct intervals, one a row, if they do not overlap."""
    brackets = np.unique(np.column_stack([low, high])[low < high], axis=0)
    return brackets if all(earlier[1] <= later[0] for earlier, later in pairwise(brackets)) else None


def in_brackets(y: Array, low: Array, high: Array) -> list[Array]:
    """New values as the data would record them: in the common brackets, or else about each row's own two ends.

    Exact rows stay exact. A row that had no interval (NaN) takes the common brackets, if no row is exact.
    """
    exact, brackets = low == high, common_brackets(low, high)
    exact |= np.isnan(low) & (exact.any() or brackets is None)
    if brackets is not None:
        edges = np.unique([-np.inf, *brackets.ravel(), np.inf])
        place = np.searchsorted(edges[:-1], y)
        ends = edges[place - 1], edges[place]
    else:
        sides = [y < low, y > high]
        ends = np.select(sides, [-np.inf, high], low), np.select(sides, [low, np.inf], high)
    return [_blank(np.where(exact | np.isnan(y), y, end)) for end in ends]


def _blank(end: Array) -> Array:
    return np.where(np.isinf(end), np.nan, end)
