"""The second of Heckman's two steps: least squares with estimated Mills ratios, and its corrected covariance."""

from collections.abc import Callable, Sequence

import numpy as np

from bayes_ldv._data.regressors import Regressors
from bayes_ldv._data.survey.design import Design, Replicated
from bayes_ldv._errors import BoundaryWarning, DataError
from bayes_ldv._families.estimate import ESTIMATED, Estimate, Note
from bayes_ldv._numerics.compiler import Array, Indices

COVARIANCE = "Heckman's correction for the first step"
# In standard errors of the first step.
_STEP = 1e-3
# A row with a leverage this near to 1 is fitted exactly.
_NO_ROOM = 1e-8


class MillsRegression:
    """Regress y on the regressors and on `ratios(first step's parameters)`, which has one row for each ratio."""

    def __init__(
        self,
        regressors: Regressors,
        rows: Indices,
        y: Array,
        frequencies: Array,
        first: Estimate,
        ratios: Callable[[Array], Array],
        names: Sequence[str],
    ) -> None:
        self._first, self._ratios, self._weights, self._rows = first, ratios, frequencies[rows], rows
        added = np.zeros((len(names), len(y)))
        added[:, rows] = ratios(first.values)
        try:
            self.design = Regressors(
                f"the second step of {regressors.what}",
                [*regressors.names, *names],
                [*regressors.columns, *added],
                rows,
                frequencies,
            )
        except DataError as error:
            raise DataError(
                f"{error} A Mills ratio needs selection to vary with a regressor, best one that the outcome lacks."
            ) from None
        self._y = y[rows] - regressors.offset_in(rows)
        self.coefficients, self._residuals = self.design.regress(self._y)
        self.residual_variance = self.design.average(self._residuals**2)
        self.beta, self.lambdas = np.split(self.coefficients, [len(regressors)])

    def _response_to(self, shocks: Array) -> Array:
        """How the coefficients answer to changes in y, given Q'W times those changes."""
        return np.linalg.solve(self.design.root, shocks) / self._weights.sum()

    def first_step_root(self) -> Array:
        """What each column of the first step's root does to the coefficients, through the Mills ratios."""
        weighted, theta = self.design.orthogonal(self._rows) * self._weights, self._first.values
        moves = (self._ratios(theta - _STEP * move) - self._ratios(theta + _STEP * move) for move in self._first.root.T)
        return self._response_to(np.array([weighted @ (self.lambdas @ move) for move in moves]).T / (2 * _STEP))

    def loadings(self, sd: Array) -> Array:
        """The coefficients' response to each row's own error, which has this sd: one column for each row."""
        return self._response_to(self.design.orthogonal(self._rows) * (np.sqrt(self._weights) * sd))

    def robust_loadings(self) -> Array:
        """Those for errors of any spread. HC3 allows for leverage, which is high at a polynomial's ends."""
        room = 1 - (self.design.orthogonal(self._rows) ** 2).sum(axis=0) / self._weights.sum()
        return self.loadings(self._residuals / np.where(room > _NO_ROOM, room, 1.0))

    def influence(self, survey: Design) -> Array:
        """The coefficients' `Estimate.influence`: their own, and that which reaches them through the first step."""
        assert self._first.influence is not None
        theta, fixed = self._first.values, self.design.raw(self._rows)[: len(self.beta)]
        by_unit, by_replicate = np.split(self._first.influence, [len(survey.weights)], axis=1)
        whiten = np.linalg.inv(self.design.root).T

        def refitted(first_values: Array, weights: Array) -> Array:
            columns = whiten @ np.vstack([fixed, self._ratios(first_values)])
            weighted = columns * weights
            residuals = self._y - (self.design.root @ self.coefficients) @ columns
            return whiten.T @ np.linalg.lstsq(weighted @ columns.T, weighted @ residuals)[0]

        basis, triangle = np.linalg.qr(by_unit.T)
        up, down = (
            np.array([refitted(theta + step * move, self._weights) for move in triangle]) for step in (_STEP, -_STEP)
        )
        influence = (up - down).T / (2 * _STEP) @ basis.T
        influence[:, self._rows] += self._response_to(self.design.orthogonal(self._rows) * self._residuals)
        if not isinstance(survey, Replicated):
            return influence
        pairs = zip(by_replicate.T, survey.replicates[:, self._rows], strict=True)
        return np.column_stack([influence, *(refitted(theta + change, weights) for change, weights in pairs)])


def compress(loadings: Array) -> Array:
    """A square root with no more columns than rows, and the same covariance."""
    return np.linalg.qr(loadings.T, mode="r").T


def require_first_step(first: Estimate) -> None:
    if not first.converged:
        raise DataError(
            "The first-step probit did not converge, so there is no second step. Use sample(), or simplify it."
        )
    if not first.has(ESTIMATED).any():
        raise DataError(
            "The regressors predict selection perfectly, so every Mills ratio is 0. Use sample(), or remove some."
        )


def impossible_correlations(values: dict[str, float]) -> list[Note]:
    text = (
        f"The two-step estimate {', '.join(f'{label} = {value:.4f}' for label, value in values.items())} is outside "
        "the range that correlations can take. It is shown as computed. The standard errors use the nearest valid "
        "value. Prefer mle() or sample(), which keep correlations in range."
    )
    return [Note(BoundaryWarning, text)]
