"""The compiled likelihood as PyTensor Ops, and random variables that are drawn by Python functions."""

import hashlib
from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pytensor.compile import optdb
from pytensor.graph import Apply, Op
from pytensor.graph.rewriting.basic import GraphRewriter
from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key
from pytensor.link.numba.dispatch.random import numba_core_rv_funcify
from pytensor.tensor.random.op import RandomVariable

from bayes_ldv._errors import SpecificationError
from bayes_ldv._inference.pymc_model.linking import Weighted, link
from bayes_ldv._numerics.compiler import Array, viewer
from bayes_ldv._numerics.likelihood import Likelihood
from bayes_ldv._numerics.native.cache import digest_of


class _OnLikelihood(Op):
    likelihood: Likelihood
    # What its machine code reads, once there is any.
    record: Weighted

    def __str__(self) -> str:
        return type(self).__name__


class UnitLoglik(_OnLikelihood):
    """Each unit's weighted log-likelihood without its constant, from a point in the kernels' basis.

    One pass also gives the gradient of their sum, which is the second output, and all that a sampler needs.
    """

    def __init__(self, likelihood: Likelihood, width: int) -> None:
        self.likelihood, self.width = likelihood, width

    def make_node(self, point: Any) -> Apply:
        outputs = [pt.tensor(shape=(size,), dtype="float64") for size in (self.likelihood.n_units, self.width)]
        # Compiled code checks no bounds, and pm.set_data could change an offset's length.
        return Apply(self, [pt.specify_shape(point, self.width)], outputs)

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: Any) -> None:
        values, gradient = outputs[0][0], outputs[1][0] = np.zeros(self.likelihood.n_units), np.zeros(self.width)
        self.likelihood.compiled.evaluate(inputs[0].copy(), self.likelihood.weights, gradient, values, None)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return [WeightedScore(self.likelihood)(inputs[0], cotangents[0], outputs[1])]


class WeightedScore(_OnLikelihood):
    """The gradient of `UnitLoglik`'s values times some factors. Unless those differ, that of their sum serves."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood

    def make_node(self, point: Any, factors: Any, of_sum: Any) -> Apply:
        return Apply(self, [point, pt.as_tensor(factors), of_sum], [of_sum.type()])

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: Any) -> None:
        weights = inputs[1] * (1.0 if self.likelihood.weights is None else self.likelihood.weights)
        outputs[0][0] = self.likelihood(inputs[0].copy(), weights)[1]


@register_funcify_and_cache_key(UnitLoglik)
@register_funcify_and_cache_key(WeightedScore)
def _call_natively(op: UnitLoglik | WeightedScore, **_: Any) -> tuple[Any, str | None]:
    (symbol, op.record, address), view = link(op.likelihood), viewer(Weighted)

    def by_unit(point: Array) -> tuple[Array, Array]:
        own = view(address())
        values, gradient = np.zeros(own.likelihood.n_units), np.zeros(len(point))
        own.likelihood.evaluate(point.copy(), own.weights, gradient, values)
        return values, gradient

    def score(point: Array, factors: Array, of_sum: Array) -> Array:
        differing = 0
        for factor in factors:
            differing += factor != factors[0]
        if not differing:
            return factors[0] * of_sum
        own, gradient, weights = view(address()), np.zeros(len(point)), factors.copy()
        for unit in range(len(own.weights)):
            weights[unit] *= own.weights[unit]
        own.likelihood.evaluate(point.copy(), weights, gradient)
        return gradient

    function: Any = by_unit if isinstance(op, UnitLoglik) else score
    # Numba would take two functions of one name, cached by different processes, for the same one.
    function.__name__ = function.__qualname__ = f"{function.__name__}_{symbol}"
    function.keeps_alive, source = op.record, digest_of([__name__, link.__module__])
    return numba.njit(function), source and hashlib.sha256(f"{function.__name__} {source}".encode()).hexdigest()


class _RefuseJax(GraphRewriter):
    """It objects while the rewrites are set up, since PyTensor only logs an error that one of them raises."""

    def add_requirements(self, fgraph: Any) -> None:
        if any(isinstance(node.op, UnitLoglik | _Drawn) for node in fgraph.apply_nodes):
            raise SpecificationError(
                "A bayes_ldv model is compiled by Numba and cannot run on JAX, so call pm.sample() without "
                "backend='jax' and without nuts_sampler='numpyro' or 'blackjax'."
            )

    def apply(self, fgraph: Any) -> None:
        pass


optdb.register("bayes_ldv_refuse_jax", _RefuseJax(), "jax", position=0)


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
