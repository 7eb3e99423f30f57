"""The tobit and truncated regression models: a normal outcome that is piled up at its limits, or lost beyond them."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayes_ldv._data import responses
from bayes_ldv._data.formulas.grouped import parse_grouped
from bayes_ldv._data.frames import row_name
from bayes_ldv._data.sample import Screen
from bayes_ldv._errors import DataError, DataWarning, SpecificationError
from bayes_ldv._families.base import Fitter, Predictor
from bayes_ldv._families.estimate import Estimate, Note
from bayes_ldv._families.groups.averages import Conditioned
from bayes_ldv._families.latent.observed import Observed
from bayes_ldv._families.latent.variable import LatentVariable
from bayes_ldv._families.single.continuous import Continuous
from bayes_ldv._families.single.latent import Extras
from bayes_ldv._families.single.limits import Limits, snap
from bayes_ldv._families.single.tobit_steps import tobit_two_step
from bayes_ldv._numerics.compiler import Array, Mask
from bayes_ldv._numerics.tiles import Segment

# In standard deviations of the outcome, and in rows.
_NEAR_MISS, _LEAST_PILE = 0.01, 3
# A limit is out of reach if the gap to the nearest value is over a quarter of an sd, and several times the range of
# the nearest ten. Where rows do run up to a limit, that has a chance of 4 ** -9 at most.
_NEAREST, _OUT_OF_REACH = 10, 3.0


class Limited(Continuous):
    quantities = ("mean", "conditional", "probability", "latent")
    # Whether the group effect is normal before the limits act, so that it can join the error.
    _effect_pools: bool

    def _read(self, title: str, formula: str, screen: Screen, extras: Extras, limits: Limits) -> Array:
        parsed = parse_grouped(formula)
        screen.require(parsed.response.needs(screen.frame))
        screen.require(limits.columns, role="lower= or upper=", rows=" (write inf or -inf for no limit)")
        self._bind(title, parsed, screen, extras)
        self.limits, (self.lower, self.upper) = limits, limits.on(self.sample.frame)
        response = responses.continuous(parsed.response.evaluate(self.sample.frame))
        y = snap(snap(response.values, self.lower), self.upper)
        self.responses = [responses.Response(response.name, y)]
        self._is_transformed = not parsed.response.is_column
        return y

    def _refuse(self, bad: Mask, where: str, remedy: str) -> None:
        if bad.any():
            response, row = self.responses[0], bad.argmax()
            raise DataError(
                f"{response.name!r} is {where} in {bad.sum()} row(s): in row {row_name(self.sample.frame, row)} it is "
                f"{response.values[row]:g}, with limits {self.lower[row]:g} and {self.upper[row]:g}. {remedy} "
                f"{self._units}lower= is 0 unless given: pass lower=None for no lower limit."
            )

    @property
    def _units(self) -> str:
        name = self.responses[0].name
        return f"A limit is in the units of {name}, not of the column it is made from. " * self._is_transformed

    @property
    def _sides(self) -> dict[str, Array]:
        return {"lower": self.lower, "upper": self.upper}

    def _unreached(self, side: str) -> list[str]:
        """A limit that does nothing, since the rows end, or pile up, well short of it."""
        y, limit = self.responses[0].values, self._sides[side]
        bounded = np.isfinite(limit)
        gaps, place = np.unique(np.abs(y - limit)[bounded], return_inverse=True)
        if len(gaps) < 2 or gaps[0] == 0:
            return []
        counts = np.bincount(place, self.sample.frequencies[bounded])
        is_piled = (place == 0).sum() >= _LEAST_PILE and counts[0] > 2 * counts[1:_NEAREST].max()
        is_far = len(gaps) >= _NEAREST and gaps[0] > max(_OUT_OF_REACH * (gaps[_NEAREST - 1] - gaps[0]), y.std() / 4)
        row = np.flatnonzero(bounded)[place.argmin()]
        # A tobit's default limit of 0 is the same in any units, and does no harm where nothing piles up.
        is_default = isinstance(self, Tobit) and limit[row] == 0 and not self._is_transformed
        if not (is_piled and isinstance(self, Tobit)) and (is_default or not is_far):
            return []
        pile = f", in {(place == 0).sum():,} rows" * bool(is_piled)
        return [
            f"No row comes near {side}={limit[row]:g}: the nearest value of {self.responses[0].name!r} is "
            f"{y[row]:.10g}{pile}. So that limit does nothing, and may be in other units. {self._units}Correct it, or "
            f"pass {side}=None."
        ]

    def shaped_outcomes(self) -> dict[str, LatentVariable]:
        return {self.responses[0].name: self.variable}

    def predictor(self, frame: pd.DataFrame, what: str, **options: Any) -> Predictor:
        if what == "latent":
            return self._latent_predictor(frame)
        (lower, upper), name = self.limits.on(frame), self.responses[0].name
        floor, ceiling = np.where(lower == -np.inf, 0.0, lower), np.where(upper == np.inf, 0.0, upper)
        margin = self.variable.margin

        def scores(theta: Array, mean: Array, scale: Array) -> list[Array]:
            return [margin.scores(theta, (limit - mean) / scale) for limit in (lower, upper)]

        def quantity(theta: Array, mean: Array, scale: Array) -> Array:
            low, high = scores(theta, mean, scale)
            log_mass, shift = margin.log_mass_and_mean(theta, low, high)
            if what == "probability":
                return np.exp(log_mass)[:, None]
            inside = mean + scale * shift
            if what == "conditional" or isinstance(self, Truncated):
                return inside[:, None]
            return (np.exp(log_mass) * inside + floor * ndtr(low) + ceiling * ndtr(-high))[:, None]

        def chance(theta: Array, mean: Array, scale: Array) -> Array:
            return np.exp(margin.log_mass_and_mean(theta, *scores(theta, mean, scale))[0])[:, None]

        descriptions = {"probability": f"P({name} within its limits)", "conditional": f"E[{name} | within its limits]"}
        description = descriptions.get(what, f"E[{name}]")
        if what != "conditional" or not (self.effects and self._effect_pools):
            return Predictor(description, self._averaged(frame, quantity, pools=self._effect_pools))
        evaluate = self._averaged(frame, quantity, chance=chance)
        return Conditioned(description, evaluate, chance=self._averaged(frame, chance))


class Tobit(Limited):
    _effect_pools = True

    def __init__(self, formula: str, screen: Screen, extras: Extras, limits: Limits) -> None:
        y = self._read("tobit", formula, screen, extras, limits)
        remedy = "If those values are censored, set them to the limit; otherwise correct the limit."
        self._refuse((y < self.lower) | (y > self.upper), "beyond a limit", remedy)
        self.uncensored = (y > self.lower) & (y < self.upper)
        if not self.uncensored.any():
            raise DataError(
                f"Every value of {self.responses[0].name!r} is at a limit. Use probit(), or correct the limits."
            )
        self._observe(np.where(y == self.lower, -np.inf, y), np.where(y == self.upper, np.inf, y), widening=2.0)

    def facts(self) -> dict[str, str]:
        return {"Censored": f"{self.limits.describe()} ({self._censoring()})"} | super().facts()

    def notes(self) -> list[Note]:
        text = (
            f"No value of {self.responses[0].name!r} is censored {self.limits.describe()}, so this is a linear "
            "regression. Check the limits."
        )
        texts = [each for side in self._sides for each in self._near_misses(side) or self._unreached(side)]
        if self.uncensored.all() and not any(map(self._near_misses, self._sides)):
            texts = [" ".join([text, *texts])]
        return [*(Note(DataWarning, each) for each in texts), *super().notes()]

    def _near_misses(self, side: str) -> list[str]:
        """A limit that was typed with too few digits censors nothing, and leaves a pile of rows just inside it."""
        y, limit = self.responses[0].values, self._sides[side]
        gaps = np.abs(y - limit)
        nearest = gaps.argmin()
        if not 0 < gaps[nearest] < _NEAR_MISS * y.std() or (pile := (y == y[nearest]).sum()) < _LEAST_PILE:
            return []
        return [
            f"{self.responses[0].name!r} is never at {side}={limit[nearest]:.10g}, but is {y[nearest]:.10g} in {pile} "
            "rows, which count as uncensored. If those are censored, give that value as the limit."
        ]

    def simulate(self, theta: Array, rng: np.random.Generator) -> list[Array]:
        return [np.clip(self._draw_latent(theta, rng), self.lower, self.upper)]

    def two_step(self, fit: Fitter) -> Estimate:
        if self.groups or not self.variable.is_textbook:
            raise SpecificationError("two_step() does not work with scale=, margin= or group=. Use mle().")
        return tobit_two_step(self.sample, self.equation, self.responses[0], self.lower, self.upper, fit)


class Truncated(Limited):
    _effect_pools = False

    def __init__(self, formula: str, screen: Screen, extras: Extras, limits: Limits) -> None:
        y = self._read("truncated regression", formula, screen, extras, limits)
        remedy = "A truncated sample has no such rows: remove them, or use tobit() if they are censored."
        self._refuse((y <= self.lower) | (y >= self.upper), "at or beyond a limit", remedy)
        self._observe(y, y, widening=2.0)

    def segments(self) -> list[Segment]:
        """The density, less the log probability of being in the sample."""
        in_sample = Observed.within(self.variable, self.lower, self.upper)
        return super().segments() + self._segments(in_sample, np.full(len(self.sample), -1.0))

    def facts(self) -> dict[str, str]:
        return {"Truncated": self.limits.describe()} | super().facts()

    def notes(self) -> list[Note]:
        return [Note(DataWarning, text) for side in self._sides for text in self._unreached(side)] + super().notes()

    def simulate(self, theta: Array, rng: np.random.Generator) -> list[Array]:
        return [self.variable.draw_within(theta, *self._draw_mean(theta, rng), (self.lower, self.upper), rng)]

    def two_step(self, fit: Fitter) -> Estimate:
        raise SpecificationError("A truncated sample lacks the rows that a first-step probit needs. Use mle().")
