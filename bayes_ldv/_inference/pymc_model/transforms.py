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
        kind, entries, known = parameters.kinds[positions[0]], given.ravel(), inputs[-1]
        frees: dict[int, Any] = {}
        values: dict[int, Any] = {}
        log_slopes = []

        def place(k: int, low: Any = None, high: Any = None) -> Any:
            """Map one entry into what its prior leaves of the interval."""
            if np.isfinite(prior.lower[k]):
                low = prior.lower[k] if low is None else pt.maximum(low, prior.lower[k])
            if np.isfinite(prior.upper[k]):
                high = prior.upper[k] if high is None else pt.minimum(high, prior.upper[k])
            origin = -known @ prior.centring[k] if kind == "ordered" and k == positions[0] else 0.0
            entry, unit = entries[positions.index(k)], parameters.natural_units[k]
            frees[k] = entry if is_free else _to_free(entry, low, high, origin, unit)
            values[k], log_slope = _from_free(frees[k], low, high, origin, unit)
            log_slopes.append(log_slope)
            return values[k]

        def place_correlation(k: int, centre: Any, squared_reach: Any) -> Any:
            if k not in positions:
                return known[k]
            # In the factor's first column the centre is the number 0, and the whole range is open.
            if isinstance(centre, int):
                return place(k)
            return place(k, centre - pt.sqrt(squared_reach), centre + pt.sqrt(squared_reach))

        if kind == "correlation":
            parameters.matrix_of(positions[0]).walk(place_correlation, positions)
        else:
            for k in positions:
                place(k, values.get(k - 1) if kind == "ordered" else None)
        other = values if is_free else frees
        return pt.stack([other[k] for k in positions]).reshape(self._shape), pt.sum(pt.stack(log_slopes))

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
