"""The compiled likelihood as PyTensor Ops, and random variables that are drawn by Python functions."""

from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key
from pytensor.link.numba.dispatch.random import numba_core_rv_funcify
from pytensor.tensor.random.op import RandomVariable

from bayes_ldv._numerics.compiler import Array, viewer
from bayes_ldv._numerics.likelihood import CompiledLikelihood, Likelihood


class UnitLoglik(Op):
    """Each unit's log-likelihood, unweighted and without its constant, from the parameters in the kernels' basis."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood

    def __str__(self) -> str:
        return type(self).__name__

    def make_node(self, parameters: Any) -> Apply:
        return Apply(self, [pt.as_tensor(parameters)], [pt.tensor(shape=(self.likelihood.n_units,), dtype="float64")])

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: Any) -> None:
        constants = self.likelihood.constants
        outputs[0][0] = self.likelihood.by_unit(np.ascontiguousarray(inputs[0])) - (
            0 if constants is None else constants
        )

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return [WeightedScore(self.likelihood)(inputs[0], cotangents[0])]


class WeightedScore(Op):
    """The gradient of a weighted sum of the units' log-likelihoods."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood

    def make_node(self, parameters: Any, weights: Any) -> Apply:
        output = pt.tensor(shape=(self.likelihood.n_parameters,), dtype="float64")
        return Apply(self, [pt.as_tensor(parameters), pt.as_tensor(weights)], [output])

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: Any) -> None:
        outputs[0][0] = self.likelihood(*map(np.ascontiguousarray, inputs))[1]


@register_funcify_and_cache_key(UnitLoglik)
@register_funcify_and_cache_key(WeightedScore)
def _call_natively(op: UnitLoglik | WeightedScore, **_: Any) -> tuple[Any, None]:
    """The code holds addresses that are valid in this process only, so it has no cache key."""
    likelihood = op.likelihood
    view, address = viewer(CompiledLikelihood), likelihood.compiled.address
    n_units, n_parameters = likelihood.n_units, likelihood.n_parameters

    @numba.njit
    def by_unit(parameters: Array) -> Array:
        values = np.zeros(n_units)
        view(address).evaluate(parameters.copy(), gradient=np.zeros(n_parameters), by_unit=values)
        return values

    @numba.njit
    def score(parameters: Array, weights: Array) -> Array:
        gradient = np.zeros(n_parameters)
        view(address).evaluate(parameters.copy(), weights.copy(), gradient)
        return gradient

    function: Any = by_unit if isinstance(op, UnitLoglik) else score
    function.keeps_alive = likelihood
    return function, None


class _Drawn(RandomVariable):
    """A random variable of fixed shape with one vector parameter. `define` makes a subclass for each."""

    dtype = "float64"
    core_shape: tuple[int, ...]
    draw: Callable[[np.random.Generator, Array], Array]
    log_density: Callable[[Any, Any], Any]
    typical: Array

    def variable(self, given: Any) -> Any:
        return self(given, rng=pt.random.shared_rng(seed=None), return_next_rng=True)[1]

    def _supp_shape_from_params(self, *_: Any, **__: Any) -> tuple[int, ...]:
        return self.core_shape

    def rng_fn(self, rng: np.random.Generator, given: Array, size: Any) -> Array:
        batch = given.shape[:-1] if size is None else tuple(size)
        rows = np.broadcast_to(given, (*batch, given.shape[-1])).reshape(-1, given.shape[-1])
        return np.array([self.draw(rng, row) for row in rows]).reshape((*batch, *self.core_shape))


def define(name: str, typical: Array, draw: Callable[..., Array], log_density: Callable[[Any, Any], Any]) -> Any:
    """An Op for a random variable shaped like `typical`, where samplers also start."""
    signature = f"(given)->({','.join('abc'[: typical.ndim])})"
    members = {
        "name": name,
        "signature": signature,
        "core_shape": typical.shape,
        "typical": typical,
        "_print_name": (name, name),
    }
    return type(name, (_Drawn,), members | {"draw": staticmethod(draw), "log_density": staticmethod(log_density)})()


@_logprob.register(_Drawn)
def _drawn_logprob(op: _Drawn, values: Any, rng: Any, size: Any, given: Any, **_: Any) -> Any:
    return op.log_density(values[0], given)


@_support_point.register(_Drawn)
def _drawn_support_point(op: _Drawn, *_: Any) -> Any:
    return pt.as_tensor(op.typical)


@numba_core_rv_funcify.register(_Drawn)
def _draw_in_python(op: _Drawn, node: Apply) -> tuple[Any, None]:
    shape = op.core_shape
    kind = numba.types.Array(numba.float64, len(shape), "C") if shape else numba.float64

    def in_python(seed: Any, given: Array) -> Any:
        value = op.draw(np.random.default_rng(seed), given)
        return np.ascontiguousarray(value, dtype=float).reshape(shape) if shape else float(value.item())

    @numba.njit
    def draw(rng: np.random.Generator, given: Array) -> Any:
        seed = rng.integers(0, 2**62)
        with numba.objmode(value=kind):
            value = in_python(seed, given)
        return value  # noqa: RET504 (Numba types a variable that leaves object mode, not a return)

    return draw, None
