"""A user's prior: a PyMC distribution, or its text, such as "Normal(0, 1)", which is how files hold one."""

import ast
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayes_ldv._errors import SpecificationError, suggestion
from bayes_ldv._numerics.compiler import Array

# The keyword for each input of the distribution's Op. None marks an input that `.dist` does not take.
_KEYWORDS: dict[str, tuple[str | None, ...]] = {
    "Beta": ("alpha", "beta"),
    "Cauchy": ("alpha", "beta"),
    "Exponential": ("scale",),
    "Gamma": ("alpha", "1/beta"),
    "Gumbel": ("mu", "beta"),
    "HalfCauchy": ("beta",),
    "HalfNormal": (None, "sigma"),
    "HalfStudentT": ("nu", "sigma"),
    "InverseGamma": ("alpha", "beta"),
    "Laplace": ("mu", "b"),
    "LogNormal": ("mu", "sigma"),
    "Logistic": ("mu", "s"),
    "MvNormal": ("mu", "cov"),
    "Normal": ("mu", "sigma"),
    "SkewNormal": ("mu", "sigma", "alpha"),
    "StudentT": ("nu", "mu", "sigma"),
    "Triangular": ("lower", "c", "upper"),
    "TruncatedNormal": ("mu", "sigma", "lower", "upper"),
    "Uniform": ("lower", "upper"),
    "Weibull": ("alpha", "beta"),
}
_ARITHMETIC = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "true_div"}
_SYMBOLS = {"add": "+", "sub": "-", "mul": "*", "true_div": "/"}
# Small graphs that run a few times are not worth compiling.
INTERPRETED = "FAST_COMPILE"


def from_text(text: str) -> Any:
    """Build a distribution from the names in `_KEYWORDS`, numbers, lists and arithmetic. Nothing is executed."""
    import pymc as pm
    import pytensor.tensor as pt

    def read(node: ast.AST) -> Any:
        match node:
            case ast.Constant(value=int() | float() as value):
                return float(value)
            case ast.Name(id="inf"):
                return np.inf
            case ast.List(elts=entries):
                return np.array([read(entry) for entry in entries], dtype=float)
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return -read(operand)
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _ARITHMETIC:
                return getattr(pt, _ARITHMETIC[type(op)])(read(left), read(right))
            case ast.Call(func=ast.Name(id=name), args=args, keywords=keywords):
                if name not in _KEYWORDS:
                    raise ValueError(f"{name} is not a distribution that text can name. {suggestion(name, _KEYWORDS)}")
                if any(keyword.arg in (None, "shape", "size") for keyword in keywords):
                    raise ValueError("the shape comes from the parameter")
                return getattr(pm, name).dist(
                    *map(read, args), **{str(word.arg): read(word.value) for word in keywords}
                )
        raise ValueError(f"{ast.unparse(node)} is not a number or a distribution")

    try:
        return read(ast.parse(text.strip(), mode="eval").body)
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError) as error:
        raise SpecificationError(
            f"Cannot read the prior {text!r}: {error}. Write it like 'Normal(0, 1)', or 'flat'."
        ) from None


def _random_inputs(variable: Any) -> list[Any]:
    from pymc.distributions.distribution import SymbolicRandomVariable
    from pytensor.graph.traversal import ancestors
    from pytensor.tensor.random.op import RandomVariable

    nodes = dict.fromkeys(ancestor.owner for ancestor in ancestors([variable]) if ancestor.owner)
    return [node for node in nodes if isinstance(node.op, RandomVariable | SymbolicRandomVariable)]


def _name_and_inputs(variable: Any) -> tuple[str, list[Array]] | None:
    import pymc as pm

    for name in _KEYWORDS:
        if variable.owner and isinstance(variable.owner.op, getattr(pm, name)):
            return name, [
                np.asarray(value.eval(mode=INTERPRETED), float)
                for value in variable.owner.op.dist_params(variable.owner)
            ]
    return None


def _number(value: Array) -> str:
    return repr((value.flat[0] if np.size(value) == 1 else value).tolist()).replace(".0,", ",").removesuffix(".0")


def _to_text(variable: Any) -> str | None:
    if not _random_inputs(variable):
        return _number(np.asarray(variable.eval(mode=INTERPRETED), float))
    if known := _name_and_inputs(variable):
        name, values = known
        pairs = zip(_KEYWORDS[name], values, strict=True)
        words = [
            f"{key.removeprefix('1/')}={_number(1 / value if '/' in key else value)}" for key, value in pairs if key
        ]
        return f"{name}({', '.join(words)})"
    symbol = _SYMBOLS.get(str(getattr(variable.owner.op, "scalar_op", "")).lower().replace("truediv", "true_div"))
    parts = [_to_text(part) for part in variable.owner.inputs] if symbol else [None]
    return None if None in parts else f"({f' {symbol} '.join(map(str, parts))})"


@dataclass(frozen=True, eq=False)
class Distribution:
    """A continuous distribution for the entries of one block or label, flattened."""

    variable: Any
    shape: tuple[int, ...]

    @classmethod
    def of(cls, given: Any, name: str, shape: tuple[int, ...]) -> "Distribution":
        variable = from_text(given) if isinstance(given, str) else given
        if not hasattr(variable, "owner") or len(sources := _random_inputs(variable)) == 0:
            raise SpecificationError(
                f"The prior for {name!r} is {given!r}. Give a PyMC distribution such as pm.Normal.dist(0, 1), or "
                "'flat'. To hold a parameter at a value, use mle(fix=...)."
            )
        if len(sources) > 1 and not _is_mixture(variable):
            raise SpecificationError(
                f"The prior for {name!r} has random parameters of its own. Extend to_pymc() for that."
            )
        if not variable.dtype.startswith("float"):
            raise SpecificationError(f"The prior for {name!r} is discrete. Give a continuous distribution.")
        own = tuple(variable.shape.eval(mode=INTERPRETED))
        if not all(size in (1, full) for size, full in zip(own[::-1], (*shape[::-1], *[1] * len(own)), strict=False)):
            raise SpecificationError(
                f"The prior for {name!r} has shape {tuple(map(int, own))}, but the parameter has shape {shape}."
            )
        return cls(variable, shape)

    @cached_property
    def text(self) -> str | None:
        """What `from_text` turns back into this distribution, if there is such a text."""
        text = _to_text(self.variable)
        return text[1:-1] if text and text.startswith("(") else text

    @property
    def is_flat(self) -> bool:
        return getattr(self.variable.owner.op, "name", None) == "flat"

    @property
    def is_joint(self) -> bool:
        return bool(getattr(self.variable.owner.op, "ndim_supp", 0))

    def normal_moments(self) -> tuple[Array, Array] | None:
        """The mean and sd of a normal or half-normal distribution, which the compiled density has built in."""
        name, values = _name_and_inputs(self.variable) or ("", [])
        if name not in ("Normal", "HalfNormal") or (values[1] <= 0).any():
            return None
        mean, sd = (
            np.broadcast_to(value.reshape(value.shape if value.size > 1 else ()), self.shape).ravel()
            for value in values
        )
        return mean, sd

    def log_density(self, values: Any) -> Any:
        """A graph of each entry's log density, or of the joint one, for values with the entries along the last axis."""
        import pymc as pm

        value = values.reshape((*tuple(values.shape)[:-1], *(self.shape or (1,))))
        return pm.logp(self.variable, value).reshape((*tuple(values.shape)[:-1], -1))

    @cached_property
    def _evaluate(self) -> Any:
        import pytensor.tensor as pt
        from pymc.pytensorf import compile as compile_graph

        values = pt.dmatrix("values")
        return compile_graph([values], self.log_density(values), mode=INTERPRETED)

    def evaluate(self, values: Array) -> Array:
        with np.errstate(all="ignore"):
            return self._evaluate(values)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        import pymc as pm

        size = int(np.prod(self.shape))
        own = int(np.prod(self.variable.shape.eval(mode=INTERPRETED)))
        # A distribution that is broadcast over the block still gives each entry its own draw.
        repeats = size // own
        draws = np.reshape(
            pm.draw(self._batch(count * repeats), random_seed=rng, mode=INTERPRETED), (count, repeats, own)
        )
        by_last_axis = self.variable.ndim < 2 or self.variable.type.shape[-1] != 1
        return (draws if by_last_axis else draws.swapaxes(1, 2)).reshape(count, size)

    def _batch(self, count: int) -> Any:
        from pymc.distributions.shape_utils import change_dist_size
        from pytensor.graph.replace import vectorize_graph

        source = next(node for node in _random_inputs(self.variable)).default_output()
        return vectorize_graph(self.variable, {source: change_dist_size(source, (count,), expand=True)})

    def support(self) -> tuple[Array, Array]:
        """Where the density is positive, found by bisection from outside a large sample."""
        size = int(np.prod(self.shape))
        if self.is_joint:
            return np.full(size, -np.inf), np.full(size, np.inf)
        draws = self.draw(np.random.default_rng(0), 1000)
        reach = np.ptp(draws, axis=0)
        inside = np.tile(np.median(draws, axis=0), (2, 1))
        # Beyond 0 as well, since many distributions end there, however far their mass is from it.
        outside = np.array([draws.min(axis=0, initial=0.0) - reach, draws.max(axis=0, initial=0.0) + reach])
        unbounded = np.isfinite(self.evaluate(outside))
        for _ in range(0 if unbounded.all() else 110):
            middle = (inside + outside) / 2
            within = np.isfinite(self.evaluate(middle))
            inside, outside = np.where(within, middle, inside), np.where(within, outside, middle)
        ends = np.where(np.abs(inside) < 1e-25 * reach, 0.0, np.vectorize(lambda end: float(f"{end:.14g}"))(inside))
        lower, upper = np.where(unbounded, [[-np.inf], [np.inf]], ends)
        return lower, upper


def _is_mixture(variable: Any) -> bool:
    """Mixtures and truncations hold their components as inputs, yet have a density of their own."""
    return any(word in type(variable.owner.op).__name__ for word in ("Mixture", "Truncated"))
