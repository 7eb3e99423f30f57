"""How an expression uses each column: as levels or as a number, smoothly or in steps, and whether it may be empty."""

import ast
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from bayes_ldv._data.formulas.quoting import restored

MODULES = ("np", "contr")
_RELATIONS = ("eq", "ne", "lt", "le", "gt", "ge", "between", "isin")
_PRESENCE = ("notna", "notnull", "isna", "isnull", "isnan", "isnat", "isfinite")
_FILLS = ("fillna", "nan_to_num", "combine_first")
_MASKS = ("where", "mask")
# These can give an empty cell on purpose.
_EMPTYING = (*_FILLS, *_MASKS, "select", "map", "replace", "extract")
# These jump, so the last digit of their input matters. Most would also turn an empty cell into False.
_STEPS = (
    *(*_RELATIONS, "equal", "not_equal", "less", "less_equal", "greater", "greater_equal", "isclose"),
    *("floor", "ceil", "round", "around", "rint", "trunc", "fix", "sign", "heaviside", "digitize", "searchsorted"),
    *("floor_divide", "floordiv", "mod", "astype", "map", "replace", "startswith", "endswith", "contains", "match"),
    *("logical_and", "logical_or", "logical_not", "logical_xor"),
)
_BASE_LEVELS = ("Treatment", "treatment", "SAS")


def called(node: ast.AST | None) -> str:
    """The last name of the function that a node calls: log for np.log(x), and isna for x.isna()."""
    return getattr(node.func, "attr", getattr(node.func, "id", "")) if isinstance(node, ast.Call) else ""


def _operands(node: ast.AST) -> list[ast.expr]:
    """What a call or a comparison works on. The x of x.isin(...) comes first."""
    if isinstance(node, ast.Compare):
        return [node.left, *node.comparators]
    if not isinstance(node, ast.Call):
        return []
    is_method = isinstance(node.func, ast.Attribute) and getattr(node.func.value, "id", None) not in MODULES
    return [node.func.value, *node.args] if is_method and isinstance(node.func, ast.Attribute) else node.args


def subject(call: ast.AST) -> ast.expr:
    """The k of C(k, ...)."""
    return _operands(call)[0]


def _literals(node: ast.AST) -> Iterator[tuple[ast.AST, Any]]:
    """The constants in a constant, a list of them, or the keys of a dict."""
    match node:
        case ast.Constant(value) if value is not None:
            yield node, value
        case ast.UnaryOp(ast.USub(), ast.Constant(int() | float() as number)):
            yield node, -number
        case ast.List(items) | ast.Tuple(items) | ast.Set(items):
            yield from (found for item in items for found in _literals(item))
        case ast.Dict(keys):
            yield from (found for key in keys if key for found in _literals(key))


def _is_step(node: ast.AST) -> bool:
    if called(node) == "astype" and "float" in ast.unparse(_operands(node)[-1]):
        return False
    return (
        isinstance(node, ast.Compare)
        or isinstance(getattr(node, "op", None), ast.FloorDiv | ast.Mod | ast.BitAnd | ast.BitOr | ast.Invert)
        or called(node) in (*_STEPS, "C")
    )


@dataclass(frozen=True, eq=False)
class Use:
    """One place where a column stands. `path` runs from there out to the whole expression."""

    name: str
    path: tuple[ast.AST, ...]

    @property
    def node(self) -> ast.AST:
        return self.path[0]

    def _after(self, methods: tuple[str, ...]) -> ast.AST | None:
        """What takes the column, or what these of its methods make of it."""
        for inner, outer in zip(self.path, self.path[1:], strict=False):
            if called(outer) not in methods or _operands(outer)[0] is not inner or len(_operands(outer)) > 2:
                return outer
        return None

    @property
    def is_whole_factor(self) -> bool:
        """As in k and C(k)."""
        return len(self.path) == 1 or (len(self.path) == 2 and called(self.path[1]) == "C")

    @property
    def is_declared_factor(self) -> bool:
        return called(self.path[-1]) == "C"

    @property
    def keeps_levels(self) -> bool:
        """As in k.where(k < 9), which is k with fewer rows."""
        taker = self._after(_MASKS)
        return taker is None or called(taker) == "C"

    @property
    def in_step(self) -> bool:
        return any(map(_is_step, self.path[1:]))

    @property
    def in_arithmetic(self) -> bool:
        """Whether a boolean here counts as 0 or 1. NumPy would add two by 'or', and take a log in half precision."""
        if len(self.path) == 1:
            return False
        taker = self.path[1]
        if isinstance(taker, ast.Call):
            return called(taker) not in (*_STEPS, *_MASKS, *_FILLS, *_PRESENCE, "I", "C", "select", "invert")
        if any(isinstance(getattr(node, "op", None), ast.BitAnd | ast.BitOr | ast.Invert) for node in self.path[1:3]):
            return isinstance(getattr(taker, "op", None), ast.Add | ast.Sub | ast.USub)
        return isinstance(taker, ast.BinOp | ast.UnaryOp)

    @property
    def becomes_text(self) -> bool:
        taker = self._after((*_MASKS, *_FILLS))
        return called(taker) == "astype" and taker is not None and "str" in ast.unparse(_operands(taker)[-1])

    @cached_property
    def _compared(self) -> list[ast.expr]:
        taker = self._after((*_MASKS, *_FILLS, "I"))
        if isinstance(taker, ast.Call) and called(taker) == "C":
            settings = [*taker.args[1:], *(keyword.value for keyword in taker.keywords)]
            bases = [node for node in settings if isinstance(node, ast.Call) and called(node) in _BASE_LEVELS]
            return [
                *(keyword.value for keyword in taker.keywords if keyword.arg == "levels"),
                *(value for base in bases for value in [*base.args, *(keyword.value for keyword in base.keywords)]),
            ]
        if isinstance(taker, ast.Compare) or (taker and called(taker) in (*_RELATIONS, "map", "replace")):
            return _operands(taker)[: 2 if called(taker) == "replace" else None]
        return []

    @property
    def literals(self) -> list[tuple[ast.AST, Any]]:
        """The constants that are meant as values of the column, each with its node."""
        return [found for node in self._compared for found in _literals(node)]

    @property
    def partners(self) -> list[str]:
        """The columns with which it is compared."""
        return [restored(node.id) for node in self._compared if isinstance(node, ast.Name) and node is not self.node]

    @property
    def meets_text(self) -> bool:
        taker = self.path[1] if len(self.path) > 1 else None
        fillers = _operands(taker) if taker and called(taker) in (*_FILLS, *_MASKS) else []
        values = [value for _, value in [*self.literals, *(found for node in fillers for found in _literals(node))]]
        is_accessor = getattr(taker, "attr", None) in ("str", "cat")
        return is_accessor or self.becomes_text or any(isinstance(value, str) for value in values)


class Usage:
    """The columns of one factor. A bare column is an expression of one name."""

    def __init__(self, code: str) -> None:
        self.tree = ast.parse(code.strip(), mode="eval").body
        self.uses: list[Use] = []
        self._paths: list[tuple[ast.AST, ...]] = []
        self._visit(self.tree, ())
        # Formulas have always listed their columns from the outside in.
        order = {node: k for k, node in enumerate(ast.walk(self.tree))}
        self.uses.sort(key=lambda use: order[use.node])

    def _visit(self, node: ast.AST, outer: tuple[ast.AST, ...]) -> None:
        path, children = (node, *outer), list(ast.iter_child_nodes(node))
        match node:
            case ast.Name(name):
                self.uses.append(Use(restored(name), path))
            case ast.Call(ast.Name("Q"), [ast.Constant(name)]):
                self.uses.append(Use(str(name), path))
                return
            case ast.Attribute(ast.Name(name)) if name in MODULES:
                return
            case ast.Call(function, arguments, keywords):
                self._paths.append(path)
                # A type and a contrast go by bare names too.
                given = [*arguments, *(keyword.value for keyword in keywords if keyword.arg != "dtype")]
                given = given[: {"astype": 0, "C": 1, "hashed": 1}.get(called(node))]
                children = [*([function.value] if isinstance(function, ast.Attribute) else []), *given]
                if getattr(getattr(function, "value", None), "id", None) in MODULES:
                    children = list(given)
        for child in children:
            self._visit(child, path)

    @cached_property
    def optional(self) -> set[str]:
        """The columns whose empty cells it deals with by name, as x.isna() and x.fillna(0) do, and x > 2 does not."""
        tested = {use.name for use in self.uses if _reaches(use.path, _PRESENCE)}
        return tested | ({use.name for use in self.uses} - {u.name for u in self.uses if not _reaches(u.path, _FILLS)})

    @cached_property
    def may_be_empty(self) -> list[ast.AST]:
        """The parts that can be empty though their columns are not, and whose emptiness nothing deals with."""
        calls = [path for path in self._paths if called(path[0]) in _EMPTYING]
        found = [path[0] for path in calls if not _reaches(path, (*_PRESENCE, *_FILLS, *_MASKS, "select"))]
        levels = [subject(path[0]) for path in self._paths if called(path[0]) == "C" and _operands(path[0])]
        return list(dict.fromkeys([*found, *(node for node in levels if not isinstance(node, ast.Name))]))


def _reaches(path: tuple[ast.AST, ...], functions: tuple[str, ...]) -> bool:
    """Whether an empty cell at the start of the path is still empty when it comes to one of these functions."""
    for node in path[1:]:
        if called(node) in functions:
            return True
        if _is_step(node) and called(node) not in ("map", "replace", "floor", "ceil", "round"):
            return False
    return False
