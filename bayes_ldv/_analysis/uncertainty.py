"""The estimate, standard error and interval of any function of the parameters: by the delta method, or from draws."""

import html
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_ldv._analysis.coefficients import tails
from bayes_ldv._analysis.freedom import freedom, reach
from bayes_ldv._analysis.interpolation import FEWEST_ROWS, ROWS_FOR_AN_INTEGRAL, interpolated
from bayes_ldv._analysis.progress import Bar
from bayes_ldv._errors import ConvergenceWarning, IdentificationWarning, listing, warn
from bayes_ldv._families.estimate import BOUNDARY, SEPARATED, Estimate, standardised
from bayes_ldv._families.groups.family import effects_of
from bayes_ldv._families.links import Link
from bayes_ldv._inference.imputations import between_imputations
from bayes_ldv._inference.result import Result
from bayes_ldv._numerics.compiler import Array, Indices, Mask
from bayes_ldv._numerics.threads import one_blas_thread

type Function = Callable[[Array], Array]

COLUMNS = ["estimate", "se", "lower", "upper"]
# In standard errors. It is wide because an effect is itself a difference, whose rounding a small step would magnify.
_STEP = 2e-3
# How near to 0 or 1 the optimiser leaves a probability that separation decides.
_CERTAIN = 1e-8


def slopes(function: Function, theta: Array, directions: Array, step: float = _STEP) -> Iterator[Array]:
    """Central differences along each column of `directions`."""
    for direction in directions[: len(theta)].T:
        yield (function(theta + step * direction) - function(theta - step * direction)) / (2 * step)


def spread_along(function: Function, theta: Array, directions: Array, step: float = _STEP) -> Array:
    """The length of the gradient. Along a root of the covariance, that is the delta method's standard error."""
    return np.sqrt(sum((slope**2 for slope in slopes(function, theta, directions, step)), np.zeros(())))


def thinned(result: Result, most: int) -> Result:
    """The result with at most this many draws, evenly spaced."""
    if (thetas := result.thetas) is None or len(thetas) <= most:
        return result
    rows = np.linspace(0, len(thetas) - 1, most).astype(int)
    kept, extension = thetas[rows, : len(result.family.parameters)], result.extension
    extension = extension and replace(extension, points=extension.points[rows])
    parts = tuple(thinned(part, max(most // len(result.parts), 2)) for part in result.parts)
    return replace(result, estimate=replace(result.estimate, draws=kept[None]), parts=parts, extension=extension)


def freedom_of(estimate: Estimate, function: Function, theta: Array, se: Array, step: float = _STEP) -> Any:
    """The degrees of freedom of a function of the parameters, which has these standard errors."""
    return freedom(estimate, se, spread_along(function, theta, estimate.between, step))


def _moved(value: Array, moves: Array, link: Link | None) -> Array:
    """A probability moves on the scale of its link, so that it stays one."""
    if link is None:
        return value + moves
    with np.errstate(all="ignore"):
        middle = link.index(value)
        ends = link.probability(middle + moves / link.density(middle))
    return np.clip(np.where(np.isnan(ends), value, ends), 0, 1)


class Estimates(pd.DataFrame):
    """A data frame that prints under a line with what it estimates and its intervals' level, both kept in `attrs`."""

    @property
    def _constructor(self) -> type["Estimates"]:
        return Estimates

    def _caption(self) -> str:
        if not ({"quantity", "level"} <= self.attrs.keys() and "lower" in self.columns):
            return ""
        caveat = f". {self.attrs['caveat']}" if "caveat" in self.attrs else ""
        return f"{self.attrs['quantity']}, with {100 * self.attrs['level']:g}% intervals{caveat}\n"

    def __repr__(self) -> str:
        # pandas would hide the middle columns, which hold the standard errors, on a narrow terminal.
        with pd.option_context("display.max_columns", 20):
            return self._caption() + super().__repr__()

    def _repr_html_(self) -> str | None:
        table = super()._repr_html_()
        return table and f"<p>{html.escape(self._caption())}</p>{table}"


class Uncertainty:
    """Summarises the functions that make up one table. On leaving `with`, it warns once of what it could not give.

    A posterior shows a progress bar once the wait is noticeable. `parts` is the number of functions to expect.
    """

    def __init__(self, result: Result, level: float, *, parts: int = 1, progress: bool = True) -> None:
        self.result, self.level, self.parts, self._tails = result, level, parts, np.array(tails(level))
        self._bar, self._undetermined = Bar("Going through the draws", show=progress), 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: object, *_: object) -> None:
        self._bar.close()
        if error is None and not self.result.estimate.converged:
            lacking = "must not be published" if self.result.thetas is not None else "have no standard errors"
            warn(f"The fit has not converged, so these numbers {lacking}. See fit.warnings.", ConvergenceWarning)
        if error is None and self._undetermined:
            by_rows = " For the selected alone, try rows='selected'." * ("gamma" in self.result.family.terms)
            warn(
                f"{self._undetermined:,} value(s) depend on parameters that the data do not determine "
                f"(see fit.status), and are NaN. Remove those terms, or use sample() with a proper prior.{by_rows}",
                IdentificationWarning,
            )

    @contextmanager
    def of_part(self, part: Result, parts: int) -> Iterator[None]:
        """Summarise one imputation's own fit for a while, on the same progress bar."""
        whole, self.result, self.parts = self.result, part, parts
        try:
            yield
        finally:
            self.result = whole

    def each(self, thetas: Array) -> Iterator[Array]:
        """The draws, counted on the progress bar."""
        return self._bar.each(thetas, 1 / self.parts)

    def __call__(self, function: Function, link: Link | None = None, index: Function | None = None) -> Array:
        """The four `COLUMNS`, along a new last axis.

        For a probability, a Wald interval is made on the scale of `link`. `index` gives that scale directly, which
        still works where the probability has rounded to 1.
        """
        if (thetas := self.result.thetas) is not None:
            with one_blas_thread():
                return self.of_draws(map(function, self.each(thetas)), len(thetas))
        return self.delta(function, self.result.theta, link, index)

    def delta(
        self,
        function: Function,
        theta: Array,
        link: Link | None = None,
        index: Function | None = None,
        step: float = _STEP,
        own: Array | None = None,
    ) -> Array:
        """The delta method. `theta` may go on to the parameters that an estimator adds.

        Under a survey design, `own` are the deviations that the values have even with the parameters held.
        """
        estimate, value = self.result.estimate, function(theta)
        if own is None or estimate.loadings is None:
            se = spread_along(function, theta, estimate.root, step) + 0 * value
        else:
            shared, rest = self._split(own)
            gradient = np.array(list(slopes(function, theta, estimate.root, step)))
            se = np.hypot(np.linalg.norm(gradient + shared, axis=0), rest)
        df, settled = freedom_of(estimate, function, theta, se, step), self._settled(function, theta, value, se, link)
        if link is not None and index is not None:
            width = spread_along(index, theta, estimate.root) + 0 * value
            ends = link.probability(index(theta) + reach(self._tails, width, df))
        else:
            ends = _moved(value, reach(self._tails, se, df), link)
        table = np.stack([value, se, *ends], axis=-1)
        if not estimate.has_se.any():
            table[..., 1:] = np.nan
        if link is not None and estimate.has(SEPARATED).any():
            # The delta method would call it certain, however few rows it rests on.
            table[np.minimum(value, 1 - value) < _CERTAIN, 1:] = np.nan
        table[~settled] = np.nan
        self._undetermined += int((~settled).sum())
        return table

    def _split(self, own: Array) -> tuple[Array, Array]:
        """The part of some deviations along each column of the estimates' root, and the size of the rest."""
        assert self.result.estimate.loadings is not None
        shared = self.result.estimate.loadings @ own.T
        return shared, np.sqrt(np.maximum((own**2).sum(axis=1) - (shared**2).sum(axis=0), 0))

    def draws(
        self, function: Function, link: Link | None = None, own: Array | None = None, n_rows: int = 0, parts: int = 1
    ) -> Array:
        """A posterior's values, one draw a row, for an average of `n_rows` rows that makes up so many `parts`.

        `own`, as in `delta`, is drawn too, given each draw's parameters.
        """
        estimate, thetas = self.result.estimate, self.result.thetas
        assert thetas is not None

        def compute(draws: Indices) -> Array:
            each = self._bar.each(draws, len(draws) / len(thetas) * parts / self.parts)
            return np.array([function(thetas[draw]) for draw in each], dtype=float)

        n_rows *= ROWS_FOR_AN_INTEGRAL if effects_of(self.result.family) else 1
        # Each draw's products are too short for BLAS threads, which only spin between them.
        with one_blas_thread():
            values = compute(np.arange(len(thetas))) if n_rows < FEWEST_ROWS else interpolated(compute, thetas)
        if own is None or estimate.loadings is None:
            return values
        (shared, rest), scores = self._split(own), standardised(estimate.root, (thetas - estimate.values).T)
        # Normal quantiles in a fixed random order, so that the same fit always gives the same table.
        noise = np.random.default_rng(0).permutation(ndtri((np.arange(len(thetas)) + 0.5) / len(thetas)))
        return _moved(values, scores.T @ shared + np.outer(noise, rest), link)

    def pooled(self, tables: Array, link: Link | None) -> tuple[Array, Array]:
        """Rubin's rules on the `COLUMNS` of each imputation, and the degrees of freedom."""
        value, between = tables[..., 0].mean(axis=0), np.linalg.norm(between_imputations(tables[..., 0]), axis=0)
        se = np.sqrt((tables[..., 1] ** 2).mean(axis=0) + between**2)
        df = np.where(np.isnan(se), np.nan, freedom(self.result.estimate, se, between))
        ends = _moved(value, reach(self._tails, se, df), link) + 0 * se
        return np.stack([value, se, *ends], axis=-1), df

    def _settled(self, function: Function, theta: Array, value: Array, se: Array, link: Link | None) -> Mask:
        """Where the value stays put along the directions in which the likelihood is flat."""
        estimate = self.result.estimate
        if estimate.flat is None:
            return np.ones(value.shape, dtype=bool)
        if link is None and not estimate.has_se.any():
            return np.isnan(value)
        movement = spread_along(function, theta, estimate.flat)
        return ~(movement > 1e-3 * se + 1e-6 * (np.abs(value) if link is None else 1.0))

    def of_draws(self, values: Iterable[Array], count: int) -> Array:
        each = iter(values)
        first = np.asarray(next(each), dtype=float)
        draws = np.empty((count, *first.shape))
        draws[0] = first
        for k, value in enumerate(each, start=1):
            draws[k] = value
        mean, sd = draws.mean(axis=0), draws.std(axis=0, ddof=min(1, count - 1))
        return np.stack([mean, sd, *np.quantile(draws, self._tails, axis=0, overwrite_input=True)], axis=-1)

    def table(self, values: Array, index: pd.Index, quantity: str) -> pd.DataFrame:
        table = Estimates(values.reshape(-1, len(COLUMNS)), index, COLUMNS)
        table.attrs = {"quantity": quantity, "level": self.level}
        estimate = self.result.estimate
        if not estimate.converged:
            table.attrs["caveat"] = "The fit has NOT CONVERGED"
        elif known := np.array(estimate.labels)[estimate.has(BOUNDARY, SEPARATED)].tolist():
            table.attrs["caveat"] = f"The intervals treat {listing(known)} as known, so may be too narrow"
        if remark := self.result.remark:
            table.attrs["caveat"] = ". ".join(filter(None, [remark, table.attrs.get("caveat")]))
        return table
