"""A design matrix, checked for rank, with the triangular factor that makes it well conditioned."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from bayes_ldv._errors import DataError, listing
from bayes_ldv._numerics.compiler import Array, Indices
from bayes_ldv._numerics.tiles import FreeOffset

INTERCEPT = "Intercept"
MAX_COLUMNS = 2_000
MAX_CELLS = 1_000_000_000
_CHUNK = 8192
# The share of a column's spread that the others must leave unexplained. R's lm uses the same figure.
_COLLINEAR = 1e-7
# With less than this left, cross-products lose too many digits, and Householder's QR takes over.
_NEEDS_QR = 1e-3
# In standard deviations from the mean.
_OUTLYING = 6


def refuse_large(what: str, n_rows: int, n_columns: int) -> None:
    if n_columns > MAX_COLUMNS or n_rows * n_columns > MAX_CELLS:
        raise DataError(
            f"{what} would have {n_rows:,} rows and about {n_columns:,} columns. The limits are {MAX_COLUMNS:,} "
            f"columns and {MAX_CELLS:,} cells. Merge levels of its factors, or remove interactions."
        )


class Regressors:
    """Named columns over all of a sample's rows, of which `rows` are in use.

    With X = Q R, where Q has uncorrelated columns of mean square 1, the kernels work with Q and R beta. A `centred`
    design has no intercept of its own: its means are taken out first. The index is X beta plus any `offset`.
    """

    def __init__(
        self,
        what: str,
        names: Sequence[str],
        columns: Sequence[Array],
        rows: Indices,
        weights: Array | None,
        *,
        centred: bool = False,
        offset: Array | None = None,
        free_offset: FreeOffset | None = None,
    ) -> None:
        self.offset, self.free_offset = offset, free_offset or FreeOffset()
        self.what, self.names, self.columns, self.rows, self.centred = what, list(names), list(columns), rows, centred
        self._shares = None if weights is None else weights[rows] / weights[rows].sum()
        if len(rows) < len(names) + centred:
            raise DataError(
                f"{what} has {len(names)} coefficients ({listing(names)}) but only {len(rows)} rows. "
                "Remove terms or add data."
            )
        self._find_basis()

    def _find_basis(self) -> None:
        self.root = self._factorise() if self.names else np.empty((0, 0))
        self._whiten = np.linalg.solve(self.root, np.eye(len(self))).T.copy() if self.names else self.root

    def uncentre(self) -> None:
        self.centred = False
        self._find_basis()

    def __len__(self) -> int:
        return len(self.names)

    def __bool__(self) -> bool:
        """An equation with no column may still have an offset."""
        return True

    @property
    def has_intercept(self) -> bool:
        return INTERCEPT in self.names

    def _in_use(self, column: Array) -> Array:
        return column if len(self.rows) == len(column) else column[self.rows]

    def average(self, values: Array) -> float:
        """The weighted mean of values for the rows in use."""
        return float(values.mean() if self._shares is None else self._shares @ values)

    @cached_property
    def means(self) -> Array:
        return np.array([self.average(self._in_use(column)) for column in self.columns])

    def offset_in(self, rows: Indices | slice) -> Array | float:
        return 0.0 if self.offset is None else self.offset[rows]

    def offsets_at(self, theta: Array) -> Array | float:
        """Both kinds of offset, in every row."""
        places = self.free_offset.places
        return self.offset_in(slice(None)) + (0.0 if places is None else theta[places[0]])

    @cached_property
    def mean_offset(self) -> float:
        return 0.0 if self.offset is None else self.average(self._in_use(self.offset))

    def index(self, coefficients: Array, rows: Indices) -> Array:
        """X beta plus the offset, in these rows."""
        return (coefficients @ self.raw(rows) if len(self) else np.zeros(len(rows))) + self.offset_in(rows)

    def level_coefficients(self, level: float = 0.0) -> Array:
        """A start: the intercept, if any, at this level, less what the columns can undo of the offset."""
        coefficients = level * np.array([name == INTERCEPT for name in self.names], dtype=float)
        if self.offset is None or not len(self):
            return coefficients
        weighted = self._in_use(self.offset) * (1 / len(self.rows) if self._shares is None else self._shares)
        return coefficients - self._whiten.T @ (self.orthogonal(self.rows) @ weighted)

    @property
    def partial_sd(self) -> Array:
        """The spread of each column that the other columns leave unexplained."""
        return 1 / np.linalg.norm(self._whiten, axis=0)

    @property
    def balance(self) -> Array:
        """For a column of two values, its sd as a share of the sd that it would have if they were equally common."""
        shares = np.ones(len(self))
        for k, column in enumerate(map(self._in_use, self.columns)):
            if len(np.unique(column[:50])) > 2:
                continue
            low, high = column.min(), column.max()
            if low < high and ((column == low) | (column == high)).all():
                shares[k] = 2 * np.sqrt((self.means[k] - low) * (high - self.means[k])) / (high - low)
        return shares

    @cached_property
    def bulk(self) -> tuple[Array, Array]:
        """Each column's mean and the factor by which outliers inflate its sd, both judged by the middle 90% of rows.

        A column without gross outliers keeps its mean, and a factor of 1.
        """
        centres, factors = self.means.copy(), np.ones(len(self))
        sds = np.linalg.norm(self.root[self.has_intercept :], axis=0)
        for k, column in enumerate(map(self._in_use, self.columns)):
            if sds[k] and max(column.max() - centres[k], centres[k] - column.min()) > _OUTLYING * sds[k]:
                # A little off round numbers, so that rounding in the weights cannot pick another row.
                ends = np.quantile(column, [0.0500001, 0.9499999], weights=self._shares, method="inverted_cdf")
                clipped = np.clip(column, *ends)
                spread = np.sqrt(self.average((clipped - self.average(clipped)) ** 2))
                if ends[0] < ends[1] and 3 * spread < sds[k]:
                    centres[k], factors[k] = self.average(clipped), sds[k] / spread
        return centres, factors

    def raw(self, rows: Indices | slice) -> Array:
        """These rows, transposed."""
        return np.array([column[rows] for column in self.columns]).reshape(len(self), -1 if self.columns else 0)

    def orthogonal(self, rows: Indices) -> Array:
        values = self.raw(rows)
        return self._whiten @ (values - self.means[:, None] if self.centred else values)

    def times(self, coefficients: Array) -> Array:
        """X beta for the rows in use."""
        total = np.zeros(len(self.rows))
        for column, coefficient in zip(self.columns, coefficients, strict=True):
            total += coefficient * self._in_use(column)
        return total

    def regress(self, y: Array) -> tuple[Array, Array]:
        """Least squares coefficients and residuals, for y on the rows in use. A second pass removes rounding."""
        coefficients, residuals = np.zeros(len(self)), y
        for _ in range(2):
            weighted = residuals / len(y) if self._shares is None else residuals * self._shares
            moments = np.array([self._in_use(column) @ weighted for column in self.columns])
            coefficients = coefficients + self._whiten.T @ (self._whiten @ moments)
            residuals = y - self.times(coefficients)
        return coefficients, residuals

    def _weighted_chunk(self, start: int, shift: Array) -> Array:
        part = slice(start, start + _CHUNK)
        values = self.raw(part if len(self.rows) == len(self.columns[0]) else self.rows[part])
        values -= shift[:, None]
        values *= len(self.rows) ** -0.5 if self._shares is None else np.sqrt(self._shares[part])
        return values

    def _factorise(self) -> Array:
        leading = self.names[0] == INTERCEPT
        shift = self.means * (leading or self.centred)
        shift[0] *= not leading
        starts = range(0, len(self.rows), _CHUNK)
        gram = sum(chunk @ chunk.T for chunk in (self._weighted_chunk(start, shift) for start in starts))
        spread = np.sqrt(np.diag(gram))
        try:
            root = np.linalg.cholesky(gram, upper=True)
        except np.linalg.LinAlgError:
            root = np.zeros_like(gram)
        if not (np.diag(root) > _NEEDS_QR * spread).all():
            root = np.empty((0, len(self)))
            for start in starts:
                root = np.linalg.qr(np.vstack([root, self._weighted_chunk(start, shift).T]), mode="r")
            root *= np.where(np.diag(root) < 0, -1, 1)[:, None]
        # The mean of a constant column is not exact, so the spread about it is not exactly 0.
        dependent = np.diag(root) <= np.maximum(_COLLINEAR * spread, 1e-12 * np.abs(self.means))
        if dependent.any():
            raise DataError(self._collinearity(root, spread, int(dependent.argmax())))
        if leading:
            root[0] += root[0, 0] * shift
        return root

    def _collinearity(self, root: Array, spread: Array, k: int) -> str:
        name = self.names[k]
        if spread[k] <= 1e-12 * abs(self.means[k]):
            return (
                f"In {self.what}, {name!r} is {self.means[k]:.6g} in every row used, so it has no effect to estimate. "
                "Remove it."
            )
        loadings = np.linalg.solve(root[:k, :k], root[:k, k]) * spread[:k] / spread[k]
        others = [self.names[j] for j in np.flatnonzero(np.abs(loadings) > 1e-6)]
        return (
            f"In {self.what}, {name!r} is collinear with {listing(others)} in the rows used, so their effects cannot "
            "be told apart. Remove one of them; for a high power of a variable, use poly() or center()."
        )
