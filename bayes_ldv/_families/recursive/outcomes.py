"""How each kind of response records its latent variable: by cutting the line into stretches."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from bayes_ldv._data.responses import Response, position_of
from bayes_ldv._errors import SpecificationError
from bayes_ldv._families.latent.observed import ABSENT, Observed
from bayes_ldv._families.latent.variable import LatentVariable
from bayes_ldv._families.single.continuous import in_brackets
from bayes_ldv._families.single.limits import Limits
from bayes_ldv._numerics.compiler import Array, Indices


@dataclass(frozen=True, eq=False)
class Stretch:
    """Between these ends the response is `value` (a level's position, or a limit), or with None the variable itself."""

    low: Array | float = -np.inf
    high: Array | float = np.inf
    value: Array | float | None = None


type Stretches = Callable[[Array], list[Stretch]]


@dataclass(frozen=True, eq=False)
class Outcome:
    """A continuous response, on which the other kinds build. A state is the number of a stretch."""

    variable: LatentVariable
    response: Response

    kind: ClassVar[str] = "continuous"
    quantities: ClassVar[tuple[str, ...]] = ("mean", "latent")
    # The state in which the variable is seen exactly.
    exact: ClassVar[int | None] = 0

    @property
    def name(self) -> str:
        return self.response.name

    @property
    def responses(self) -> list[Response]:
        return [self.response]

    @property
    def sources(self) -> list[str]:
        """The columns that the response is made from."""
        return [name for end in self.variable.equation.terms.formula.responses for name in end.columns]

    @property
    def inputs(self) -> list[str]:
        """The columns beside the regressors that its stretches read."""
        return []

    @property
    def state_words(self) -> list[str]:
        return [f"{self.name} is seen"]

    def stretches(self, frame: pd.DataFrame) -> Stretches:
        return lambda _: [Stretch()]

    def states(self, values: list[Array], frame: pd.DataFrame) -> Indices:
        """Each row's state, or ABSENT, from the values of `responses`."""
        return np.where(np.isnan(values).all(axis=0), ABSENT, 0)

    def observed(self, frame: pd.DataFrame) -> Observed:
        return Observed.within(self.variable, self.response.values, self.response.values)

    def record(self, theta: Array, latent: Array, frame: pd.DataFrame) -> list[Array]:
        """The values of `responses` on the sample's rows, for new values of the variable."""
        values = np.full(len(latent), np.nan)
        for stretch in self.stretches(frame)(theta):
            inside = (latent > stretch.low) & (latent <= stretch.high)
            np.copyto(values, latent if stretch.value is None else stretch.value, where=inside)
        return [values]

    def read(self, given: Any, role: str) -> list[int] | float:
        """What the user says of this response: some of its states, or its value."""
        if isinstance(given, bool) or not isinstance(given, Real) or not np.isfinite(float(given)):
            raise SpecificationError(f"{role} gives {given!r} for {self.name!r}, which is {self.kind}. Give a number.")
        return float(given)


class OrderedOutcome(Outcome):
    kind, quantities, exact = "ordered", ("probability", "mean", "latent"), None

    @property
    def state_words(self) -> list[str]:
        return [f"{self.name} = {label}" for label in self.response.labels]

    def _cuts(self, theta: Array) -> Array:
        return theta[self.variable.cutpoints]

    def stretches(self, frame: pd.DataFrame) -> Stretches:
        return lambda theta: [
            Stretch(low, high, level)
            for level, (low, high) in enumerate(pairwise([-np.inf, *self._cuts(theta), np.inf]))
        ]

    def states(self, values: list[Array], frame: pd.DataFrame) -> Indices:
        return np.nan_to_num(values[0], nan=ABSENT).astype(np.int64)

    def observed(self, frame: pd.DataFrame) -> Observed:
        return Observed.level(self.variable, self.response.values)

    def read(self, given: Any, role: str) -> list[int]:
        """A level goes by the user's own value alone, and never by its position."""
        levels = list(given) if pd.api.types.is_list_like(given) else [given]
        if not levels:
            raise SpecificationError(f"{role} gives no value for {self.name!r}. Give at least one.")
        return sorted({position_of(level, self.response.levels or (), f"{role} for {self.name!r}") for level in levels})


class BinaryOutcome(OrderedOutcome):
    kind = "binary"

    def _cuts(self, theta: Array) -> Array:
        return np.zeros(1)

    def observed(self, frame: pd.DataFrame) -> Observed:
        return Observed.sign(self.variable, self.response.values)


@dataclass(frozen=True, eq=False)
class CensoredOutcome(Outcome):
    limits: Limits

    kind, quantities, exact = "censored", ("mean", "conditional", "probability", "latent"), 1

    @property
    def inputs(self) -> list[str]:
        return self.limits.columns

    @property
    def state_words(self) -> list[str]:
        return [f"{self.name} {where}" for where in ("at its lower limit", "within its limits", "at its upper limit")]

    def stretches(self, frame: pd.DataFrame) -> Stretches:
        lower, upper = self.limits.on(frame)
        # Nothing lies beyond an infinite limit, so any finite value will do there.
        values = [np.where(np.isinf(limit), 0.0, limit) for limit in (lower, upper)]
        floor, ceiling = (own if self.inputs else float(own[0]) for own in values)
        found = [Stretch(high=lower, value=floor), Stretch(lower, upper), Stretch(low=upper, value=ceiling)]
        return lambda _: found

    def states(self, values: list[Array], frame: pd.DataFrame) -> Indices:
        y, (lower, upper) = values[0], self.limits.on(frame)
        return np.select([y == lower, (y > lower) & (y < upper), y == upper], [0, 1, 2], ABSENT)

    def observed(self, frame: pd.DataFrame) -> Observed:
        y, states = self.response.values, self.states([self.response.values], frame)
        return Observed.within(self.variable, np.where(states == 0, -np.inf, y), np.where(states == 2, np.inf, y))

    def read(self, given: Any, role: str) -> list[int] | float:
        if not isinstance(given, str):
            return super().read(given, role)
        if given != "uncensored":
            raise SpecificationError(f"{role} gives {given!r} for {self.name!r}. Give a number, or 'uncensored'.")
        return [1]


@dataclass(frozen=True, eq=False)
class IntervalOutcome(Outcome):
    """`response` is the lower end. Its predictions are those of the variable that the ends enclose."""

    upper: Response

    kind = "interval"

    @property
    def responses(self) -> list[Response]:
        return [self.response, self.upper]

    @property
    def ends(self) -> tuple[Array, Array]:
        """Infinite where open, and NaN where the equation is absent."""
        low, high = self.response.values, self.upper.values
        opened = np.where(np.isnan(low) & np.isnan(high), np.nan, np.inf)
        return np.where(np.isnan(low), -opened, low), np.where(np.isnan(high), opened, high)

    def observed(self, frame: pd.DataFrame) -> Observed:
        return Observed.within(self.variable, *self.ends)

    def record(self, theta: Array, latent: Array, frame: pd.DataFrame) -> list[Array]:
        return in_brackets(latent, *self.ends)

    def read(self, given: Any, role: str) -> list[int] | float:
        raise SpecificationError(f"{role} does not work with {self.name!r}, which is known only within intervals.")
