"""How PyMC's own samplers and optimisers see each block: unconstrained, and well scaled."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from bayes_ldv._inference.priors.joint import Prior
from bayes_ldv._numerics.compiler import Array, Indices


class Whitened(Transform):
    """Coefficients as those of uncorrelated regressors of unit size."""

    name = "whitened"

    def __init__(self, matrix: Array, shape: tuple[int, ...]) -> None:
        self._matrix, self._shape, self.ndim_supp = matrix, shape, len(shape)

    def forward(self, value: Any, *_: Any) -> Any:
        return (self._matrix @ value.ravel()).reshape(self._shape)

    def backward(self, value: Any, *_: Any) -> Any:
        return (np.linalg.inv(self._matrix) @ value.ravel()).reshape(self._shape)

    def log_jac_det(self, value: Any, *_: Any) -> Any:
        return pt.constant(-np.linalg.slogdet(self._matrix)[1])


class Bounded(Transform):
    """Each entry in turn is mapped into the interval that its prior, and the entries before it, leave open.

    The variable's own parameter holds the block that it depends on: the coefficients, or the rules' correlations.
    """

    name = "bounded"

    def __init__(self, prior: Prior, positions: Indices, shape: tuple[int, ...]) -> None:
        self._prior, self._positions, self._shape, self.ndim_supp = prior, positions, shape, len(shape)

    def _walk(self, given: Any, inputs: tuple[Any, ...], *, is_free: bool) -> tuple[Any, Any]:
        """The other representation of `given`, and the log Jacobian."""
        prior, parameters, positions = self._prior, self._prior.parameters, self._positions.tolist()
        kind, order = parameters.kinds[positions[0]], parameters.rule_order
        entries, known, frees = given.ravel(), inputs[-1], {}
        values: dict[int, Any] = {}
        log_jacobian, sequence = pt.constant(0.0, dtype="float64"), positions
        if kind == "correlation":
            among_rules = [k for k, (later, _) in parameters.pairs.items() if later < len(order)]
            sequence = [k for k in parameters.in_cholesky_order(order) if k in positions or k in among_rules]
        factor: dict[tuple[int, int], Any] = {}
        unexplained: dict[int, Any] = {}
        for k in sequence:
            low: Any = prior.lower[k] if np.isfinite(prior.lower[k]) else None
            high: Any = prior.upper[k] if np.isfinite(prior.upper[k]) else None
            if kind == "ordered" and k - 1 in values:
                low = values[k - 1] if low is None else pt.maximum(values[k - 1], low)
            elif kind == "correlation":
                row, column = parameters.cholesky_cell(k, order)
                centre = sum(factor[row, j] * factor[column, j] for j in range(column))
                reach = pt.sqrt(unexplained.get(row, 1.0) * unexplained.get(column, 1.0)) if column else 1.0
                low, high = (
                    (pt.maximum(centre - reach, low), pt.minimum(centre + reach, high)) if column else (low, high)
                )
            if k in positions:
                origin = -known @ prior.centring[k] if kind == "ordered" and k == positions[0] else 0.0
                entry, unit = entries[positions.index(k)], parameters.natural_units[k]
                frees[k] = entry if is_free else _to_free(entry, low, high, origin, unit)
                values[k], log_slope = _from_free(frees[k], low, high, origin, unit)
                log_jacobian += log_slope
            if kind == "correlation":
                partial = (values.get(k, known[k]) - centre) / reach
                factor[row, column] = partial * pt.sqrt(unexplained.get(row, np.float64(1)))
                unexplained[row] = unexplained.get(row, 1.0) * (1 - partial**2)
        other = values if is_free else frees
        return pt.stack([other[k] for k in positions]).reshape(self._shape), log_jacobian

    def forward(self, value: Any, *inputs: Any) -> Any:
        return self._walk(value, inputs, is_free=False)[0]

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self._walk(value, inputs, is_free=True)[0]

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return self._walk(value, inputs, is_free=True)[1]


def _to_free(value: Any, low: Any, high: Any, origin: Any, unit: float) -> Any:
    if low is None and high is None:
        return (value - origin) / unit
    if low is None or high is None:
        return pt.log((value - low if high is None else high - value) / unit)
    return pt.log(value - low) - pt.log(high - value)


def _from_free(free: Any, low: Any, high: Any, origin: Any, unit: float) -> tuple[Any, Any]:
    if low is None and high is None:
        return origin + unit * free, np.log(unit)
    if low is None or high is None:
        return low + unit * pt.exp(free) if high is None else high - unit * pt.exp(free), free + np.log(unit)
    return low + (high - low) * pt.sigmoid(free), pt.log(high - low) - pt.softplus(free) - pt.softplus(-free)
