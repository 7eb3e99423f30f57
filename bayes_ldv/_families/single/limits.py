"""The limits of a censored or truncated outcome: numbers, columns or none."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from bayes_ldv._data.frames import numbers, require_column, row_name
from bayes_ldv._errors import DataError, SpecificationError
from bayes_ldv._numerics.compiler import Array

type Limit = float | str | None

# A value that went through single precision, as Stata's do, is still at its limit.
_ROUNDING = 1.2e-7


@dataclass(frozen=True)
class Limits:
    lower: Limit
    upper: Limit

    def __post_init__(self) -> None:
        for role, limit in (("lower", self.lower), ("upper", self.upper)):
            if not (
                limit is None or isinstance(limit, str) or (isinstance(limit, Real) and not np.isnan(float(limit)))
            ):
                raise SpecificationError(f"{role}= takes a number, the name of a column or None, not {limit!r}.")
        if self.lower is None and self.upper is None:
            raise SpecificationError("lower= and upper= are both None. Give a limit, or use linear().")

    @property
    def columns(self) -> list[str]:
        return [limit for limit in (self.lower, self.upper) if isinstance(limit, str)]

    def on(self, frame: pd.DataFrame) -> tuple[Array, Array]:
        lower, upper = _by_row(self.lower, -np.inf, frame, "lower="), _by_row(self.upper, np.inf, frame, "upper=")
        if (bad := lower >= upper).any():
            raise DataError(
                f"The lower limit {lower[bad][0]:g} is not below the upper limit {upper[bad][0]:g} in row "
                f"{row_name(frame, bad.argmax())}. lower= is 0 unless given: pass lower=None for no lower limit."
            )
        return lower, upper

    def describe(self) -> str:
        sides = (("below", self.lower), ("above", self.upper))
        return " and ".join(
            f"{side} at {limit if isinstance(limit, str) else f'{limit:g}'}"
            for side, limit in sides
            if limit is not None
        )


def _by_row(limit: Limit, none: float, frame: pd.DataFrame, role: str) -> Array:
    if isinstance(limit, str):
        require_column(frame, limit, role)
        return numbers(frame[limit], "a limit")
    return np.full(len(frame), none if limit is None else float(limit))


def snap(y: Array, limit: Array) -> Array:
    """Put values that miss a limit only by single-precision rounding exactly on it."""
    near = np.isfinite(limit) & (np.abs(y - limit) <= np.minimum(_ROUNDING * np.abs(y), 1e-4 * np.std(y)))
    return np.where(near, limit, y)
