"""Expressions in a fit's labels, such as "beta[educ] / beta[exper] > 1". They are walked, never run by `eval`."""

import ast
import functools
import itertools
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.special import expit, ndtr

from bayes_ldv._errors import SpecificationError, listing, suggestion
from bayes_ldv._numerics.compiler import Array

# A function of the parameters, which run along the first axis.
type Node = Callable[[Array], Any]

_FUNCTIONS = {
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "tanh": np.tanh,
    "atanh": np.arctanh,
    "normal": ndtr,
    "invlogit": expit,
}
_ARITHMETIC: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_ORDERINGS: dict[type, Any] = {ast.Gt: np.greater, ast.GtE: np.greater_equal, ast.Lt: np.less, ast.LtE: np.less_equal}
_WORDS = {"=": "==", "==": "==", "^": "**", "&": " and ", "|": " or "}
_OTHER_TOKENS = r"(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)|(?P<word>\w+(?:\[[^\]]*\]?)?)|[<>=!]=|\*\*|\S"


def _apply(function: Any, *operands: Node) -> Node:
    return lambda values: function(*(operand(values) for operand in operands))


def _joined(function: Any, operands: Sequence[Node]) -> Node:
    return functools.reduce(lambda left, right: _apply(function, left, right), operands)


def named(name: str, labels: Sequence[str]) -> list[int]:
    """The positions of a label, a whole block, or a term's coefficients in every equation. Empty if it is none."""
    tidy = "".join(name.split())
    bare = ["".join(label.split()) for label in labels]
    for found in (
        [label == name for label in labels],
        [label == tidy for label in bare],
        [label.startswith(f"{tidy}[") for label in bare],
        [
            (label.endswith(f"[{name}]") and label.count("[") == 1 + name.count("[")) or label.endswith(f", {name}]")
            for label in labels
        ],
    ):
        if any(found):
            return np.flatnonzero(found).tolist()
    return []


class Expression:
    """Parsed text."""

    def __init__(self, text: str, labels: Sequence[str]) -> None:
        self.text, self._labels = text, list(labels)
        # Labels hold brackets, commas and operators, so they are found first, the longest before the shorter.
        spelt = (r"\s*".join(map(re.escape, "".join(label.split()))) for label in sorted(labels, key=len, reverse=True))
        tokens = re.finditer(rf"(?P<label>(?:{'|'.join(spelt)})(?![\w\[]))|{_OTHER_TOKENS}", text)
        try:
            self._tree = ast.parse(" ".join(map(self._translate, tokens)).strip(), mode="eval").body
        except (SyntaxError, RecursionError):
            raise self._unreadable("an expression", f"{labels[-1]} = 1") from None

    def _translate(self, token: re.Match[str]) -> str:
        text = token[0]
        if token["number"]:
            return repr(float(text))
        if not (token["label"] or token["word"]) or text in (*_FUNCTIONS, "and", "or", "not"):
            return _WORDS.get(text, text)
        found = named(text, self._labels)
        if len(found) != 1:
            hint = (
                f"Choose from {listing(self._labels[k] for k in found)}." if found else suggestion(text, self._labels)
            )
            raise SpecificationError(f"{self.text!r} names {text!r}, which is not one parameter of this fit. {hint}")
        return f"_{found[0]}"

    def _unreadable(self, kind: str, example: str) -> SpecificationError:
        return SpecificationError(
            f"Cannot read {self.text!r} as {kind}. Write it like {example!r}, with labels, numbers, + - * / ** and "
            f"the functions {', '.join(_FUNCTIONS)}."
        )

    def number(self, node: ast.expr | None = None) -> Node:
        match node or self._tree:
            case ast.Constant(value=float(value)):
                return lambda _: value
            case ast.Name(id=name) if name.startswith("_"):
                return lambda values: values[int(name[1:])]
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _ARITHMETIC:
                return _apply(_ARITHMETIC[type(op)], self.number(operand))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _ARITHMETIC:
                return _apply(_ARITHMETIC[type(op)], self.number(left), self.number(right))
            case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if name in _FUNCTIONS:
                return _apply(_FUNCTIONS[name], self.number(argument))
        raise self._unreadable("a number or an equation in numbers", f"2 * {self._labels[-1]}")

    def restrictions(self, node: ast.expr | None = None) -> list[Node]:
        """The functions that are 0 under the equations. An expression without '=' is itself 0."""
        match node or self._tree:
            case ast.Tuple(elts=parts) | ast.BoolOp(op=ast.And(), values=parts):
                return [each for part in parts for each in self.restrictions(part)]
            case ast.Compare(left=left, ops=ops, comparators=others):
                if not all(isinstance(op, ast.Eq) for op in ops):
                    raise SpecificationError(
                        f"{self.text!r} is not an equality, which a Wald test needs. For a one-sided question, use "
                        "derived(), or a posterior's probability()."
                    )
                *sides, last = map(self.number, [left, *others])
                return [_apply(np.subtract, side, last) for side in sides]
        return [self.number(node)]

    @property
    def is_equation(self) -> bool:
        return any(isinstance(node, ast.Compare) for node in ast.walk(self._tree))

    def statement(self, node: ast.expr | None = None) -> Node:
        match node or self._tree:
            case ast.BoolOp(op=op, values=parts):
                join = np.logical_and if isinstance(op, ast.And) else np.logical_or
                return _joined(join, [self.statement(part) for part in parts])
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return _apply(np.logical_not, self.statement(operand))
            case ast.Compare(left=left, ops=ops, comparators=others) if all(type(op) in _ORDERINGS for op in ops):
                pairs = itertools.pairwise(map(self._defined, [left, *others]))
                each = [_apply(_ORDERINGS[type(op)], *pair) for op, pair in zip(ops, pairs, strict=True)]
                return _joined(np.logical_and, each)
        raise self._unreadable("inequalities (an exact equality has probability 0)", f"0 < {self._labels[-1]} < 1")

    def _defined(self, node: ast.expr) -> Node:
        """A comparison with NaN would pass for false."""

        def checked(value: Array) -> Array:
            if np.isnan(value).any():
                raise SpecificationError(
                    f"{self.text!r} is undefined in some draws: it names an unidentified parameter, or takes a log or "
                    "a root of a negative number. Restate it."
                )
            return value

        return _apply(checked, self.number(node))
