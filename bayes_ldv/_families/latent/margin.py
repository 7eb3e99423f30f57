"""The shape of a continuous outcome's error, as a map between that error, standardised, and a normal score."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.special import softmax

from bayes_ldv._errors import SpecificationError, suggestion
from bayes_ldv._families.parameters import Parameters, Simpler
from bayes_ldv._numerics.compiler import Array
from bayes_ldv._numerics.kernel import Kernel
from bayes_ldv._numerics.kernels.sinh_arcsinh import SinhArcsinh, to_errors, to_scores
from bayes_ldv._numerics.tabulation import tabulated
from bayes_ldv._numerics.truncation import log_mass_and_mean

MARGINS = ("normal", "flexible")
# The prior sd of skew, and of log tail. Two of either reach about as far as a lognormal or a Student t with 3 df.
_SKEW_SD, _LOG_TAIL_SD = 1.0, 0.5
# The density has a limit as either grows, which is a model like any other. At this size it has all but arrived.
_INFINITE = 30.0
_BOUNDED = Simpler(
    np.inf,
    "one of the error's tails is as short as this margin allows. That limit is a valid model, with an edge",
    is_null=False,
)
_LIGHTEST = Simpler(
    np.inf, "the error's tails are as light as this margin allows. That limit is a valid model", is_null=False
)
_OTHER_STARTS = ((0.7, 0.7), (-0.7, 0.7))
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)
# Where the square of a score has grown by this much, its density no longer counts.
_REACH = 90.0
_ROWS_AT_ONCE = 20_000


def is_flexible(margin: Any) -> bool:
    if not isinstance(margin, str) or margin not in MARGINS:
        raise SpecificationError(f"margin={margin!r} is not an option. {suggestion(margin, MARGINS)}")
    return margin == "flexible"


@dataclass(frozen=True)
class Margin:
    """The normal margin, whose error is its own score."""

    # Where skew and tail stand among the parameters, if there are any.
    positions: tuple[int, ...] = ()

    def shape(self, theta: Array) -> tuple[float, float]:
        """skew and tail."""
        return 0.0, 1.0

    def other_starts(self, theta: Array) -> Iterator[Array]:
        """The same point with other shapes."""
        yield from ()

    def around(self, kernel: Kernel, seen: int) -> Kernel:
        """A kernel whose last index is a score, as a kernel of the error."""
        return kernel

    def scores(self, theta: Array, errors: Array) -> Array:
        return errors

    def errors(self, theta: Array, scores: Array) -> Array:
        return scores

    def sharpness(self, theta: Array) -> float:
        """How many times finer than the normal's a grid must be to follow the error's distribution."""
        return 1.0

    def log_mass_and_mean(self, theta: Array, low: Array, high: Array) -> tuple[Array, Array]:
        """log P(low < score < high), and the mean of the error there."""
        return log_mass_and_mean(low, high)


class FlexibleMargin(Margin):
    @classmethod
    def declare(cls, parameters: Parameters, suffix: str = "") -> "FlexibleMargin":
        skew = parameters.add(f"skew{suffix}", "real", sd=_SKEW_SD)
        tail = parameters.add(f"tail{suffix}", "ratio", sd=_LOG_TAIL_SD)
        parameters.limit(f"skew{suffix}", _INFINITE, _BOUNDED)
        parameters.limit(f"tail{suffix}", _INFINITE, _LIGHTEST)
        return cls((int(skew[0]), int(tail[0])))

    def shape(self, theta: Array) -> tuple[float, float]:
        return float(theta[self.positions[0]]), float(theta[self.positions[1]])

    def other_starts(self, theta: Array) -> Iterator[Array]:
        for shape in _OTHER_STARTS:
            other = theta.copy()
            other[list(self.positions)] = shape
            yield other

    def around(self, kernel: Kernel, seen: int) -> Kernel:
        return SinhArcsinh(inner=kernel, seen=seen)

    def scores(self, theta: Array, errors: Array) -> Array:
        to_scores(*self.shape(theta), np.ascontiguousarray(errors).ravel(), scores := np.empty(errors.size))
        return scores.reshape(errors.shape)

    def errors(self, theta: Array, scores: Array) -> Array:
        to_errors(*self.shape(theta), np.ascontiguousarray(scores).ravel(), errors := np.empty(scores.size))
        return errors.reshape(scores.shape)

    def sharpness(self, theta: Array) -> float:
        return float(2 * 0.25 / np.diff(self.errors(theta, np.arange(-2, 2.1, 0.25))).min())

    def log_mass_and_mean(self, theta: Array, low: Array, high: Array) -> tuple[Array, Array]:
        mean = np.where(np.isinf(low) & np.isinf(high), 0.0, np.nan)
        for rows, end, sign in ((np.isinf(high), low, 1), (np.isinf(low), high, -1)):
            if (rows := rows & np.isfinite(end)).any():
                mean[rows] = tabulated(partial(self._mean, theta, other=sign * np.inf), end[rows])
        both = np.flatnonzero(np.isfinite(low) & np.isfinite(high))
        for start in range(0, len(both), _ROWS_AT_ONCE):
            rows = both[start : start + _ROWS_AT_ONCE]
            mean[rows] = self._mean(theta, low[rows], high[rows])
        return log_mass_and_mean(low, high)[0], mean

    def _mean(self, theta: Array, one: Array, other: Array | float) -> Array:
        """The mean between two scores, by Gauss-Legendre quadrature in asinh(score), in which the error is smooth."""
        low, high = np.minimum(one, other), np.maximum(one, other)
        reach = np.sqrt(np.clip(0, low, high) ** 2 + _REACH)
        start, stop = np.arcsinh(np.maximum(low, -reach))[:, None], np.arcsinh(np.minimum(high, reach))[:, None]
        scores = np.sinh((start + stop) / 2 + (stop - start) / 2 * _NODES)
        weights = softmax(np.log(_WEIGHTS) + (np.log1p(scores**2) - scores**2) / 2, axis=1)
        return np.einsum("ij,ij->i", weights, self.errors(theta, scores))
