"""A user's prior: a PyMC distribution, or its text, such as "Normal(0, 1)", which is how files hold one."""

import ast
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayes_ldv._errors import SpecificationError, suggestion
from bayes_ldv._numerics.compiler import Array
from bayes_ldv._numerics.target.univariate import COMPILED, Univariate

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
_WIDENINGS = 12
# Where a log density falls this low before it becomes -inf, it has overflowed and not met a bound.
_OVERFLOWING = -1e250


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


def _value(constant: Any) -> Array:
    return np.asarray(constant.eval(mode=INTERPRETED), float)


def _name_and_keywords(variable: Any) -> tuple[str, dict[str, Array]] | None:
    import pymc as pm

    for name, keys in _KEYWORDS.items():
        if variable.owner and isinstance(variable.owner.op, getattr(pm, name)):
            pairs = zip(keys, map(_value, variable.owner.op.dist_params(variable.owner)), strict=True)
            return name, {key.removeprefix("1/"): 1 / value if "/" in key else value for key, value in pairs if key}
    return None


def _operation(variable: Any) -> str:
    return str(getattr(variable.owner.op, "scalar_op", "")).lower().replace("truediv", "true_div")


def _as_affine(variable: Any) -> tuple[Any, Any, Any]:
    """(shift, factor, inner), where the variable is shift + factor * inner."""
    operation, inputs = _operation(variable), variable.owner.inputs
    if operation == "neg":
        shift, factor, inner = _as_affine(inputs[0])
        return -shift, -factor, inner
    is_random = [bool(_random_inputs(part)) for part in inputs] if operation in _SYMBOLS else []
    if sorted(is_random) != [False, True] or (operation == "true_div" and is_random[1]):
        return 0.0, 1.0, variable
    (shift, factor, inner), number = _as_affine(inputs[is_random.index(True)]), _value(inputs[is_random.index(False)])
    if operation == "add":
        return shift + number, factor, inner
    if operation == "sub":
        return (shift - number, factor, inner) if is_random[0] else (number - shift, -factor, inner)
    return (shift * number, factor * number, inner) if operation == "mul" else (shift / number, factor / number, inner)


def _number(value: Array) -> str:
    return repr((value.flat[0] if np.size(value) == 1 else value).tolist()).replace(".0,", ",").removesuffix(".0")


def _to_text(variable: Any) -> str | None:
    if not _random_inputs(variable):
        return _number(_value(variable))
    if known := _name_and_keywords(variable):
        return f"{known[0]}({', '.join(f'{key}={_number(value)}' for key, value in known[1].items())})"
    symbol = _SYMBOLS.get(_operation(variable))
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

    @cached_property
    def entries(self) -> list[Univariate] | None:
        """Each entry's distribution, if it is a valid one of those that the compiled density has built in."""
        with np.errstate(all="ignore"):
            shift, factor, inner = _as_affine(self.variable)
            name, keywords = _name_and_keywords(inner) or ("", {})
        if name not in COMPILED:
            return None
        columns = [
            np.broadcast_to(np.ravel(value)[0] if np.size(value) == 1 else value, self.shape).ravel().tolist()
            for value in (shift, factor, *keywords.values())
        ]
        entries = [
            Univariate(name, dict(zip(keywords, row[2:], strict=True)), *row[:2]) for row in zip(*columns, strict=True)
        ]
        return entries if all(entry.is_valid for entry in entries) else None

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
        """Where the density is positive. Unless that is known, it is found by bisection from outside a large sample."""
        if self.entries:
            lower, upper = np.array([entry.support for entry in self.entries]).T
            return lower, upper
        size = int(np.prod(self.shape))
        if self.is_joint:
            return np.full(size, -np.inf), np.full(size, np.inf)
        draws = self.draw(np.random.default_rng(0), 1000)
        reach = np.ptp(draws, axis=0)
        inside = np.tile(np.median(draws, axis=0), (2, 1))
        # Beyond 0 as well, since many distributions end there, however far their mass is from it.
        outside = np.array([draws.min(axis=0, initial=0.0) - reach, draws.max(axis=0, initial=0.0) + reach])
        # A bound may lie any distance out in a tail.
        for _ in range(_WIDENINGS if _has_bounded_part(self.variable) else 1):
            unbounded = np.isfinite(self.evaluate(outside))
            outside = np.where(unbounded, 16 * outside, outside)
        for _ in range(0 if unbounded.all() else 110):
            middle = (inside + outside) / 2
            within = np.isfinite(self.evaluate(middle))
            inside, outside = np.where(within, middle, inside), np.where(within, outside, middle)
        unbounded |= self.evaluate(inside) < _OVERFLOWING
        ends = np.where(np.abs(inside) < 1e-25 * reach, 0.0, np.vectorize(lambda end: float(f"{end:.14g}"))(inside))
        lower, upper = np.where(unbounded, [[-np.inf], [np.inf]], ends)
        return lower, upper


def _has_bounded_part(variable: Any) -> bool:
    """PyMC has a transform for each distribution that has bounds. In any other, a density of 0 is only underflow."""
    from pymc.distributions.transforms import _default_transform

    parts = [node for node in _random_inputs(variable) if "Mixture" not in type(node.op).__name__]
    return any(_default_transform(node.op, node.default_output()) is not None for node in parts)


def _is_mixture(variable: Any) -> bool:
    """Mixtures and truncations hold their components as inputs, yet have a density of their own."""
    return any(word in type(variable.owner.op).__name__ for word in ("Mixture", "Truncated"))
