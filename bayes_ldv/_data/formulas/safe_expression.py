"""The allow-list for the Python expressions inside a formula that comes from a file."""

import ast
import math
from collections.abc import Collection
from typing import NamedTuple, NoReturn

from bayes_ldv._data.formulas.usage import MODULES
from bayes_ldv._errors import SpecificationError, suggestion

MOST_DEGREE, MOST_DF, MOST_LEVELS = 20, 100, 1000
_MOST_EXPONENT, _MOST_INTEGER, _MOST_MULTIPLIER = 100, 1e30, 1e6

_MATHS = ("log", "log10", "log2", "log1p", "exp", "exp2", "sqrt", "abs")
_NUMPY_MATHS = ("expm1", "square", "sign", "floor", "ceil", "sin", "cos", "tanh", "arcsinh", "isnan", "isfinite")
# The number of arguments is exact, because one more would be NumPy's `out`, which overwrites a column.
_ELEMENTWISE = {
    **dict.fromkeys(("I", "offset", "exp10", *_MATHS, *(f"np.{name}" for name in _MATHS + _NUMPY_MATHS)), 1),
    "np.minimum": 2,
    "np.maximum": 2,
    "np.where": 3,
}
# With the numbers of arguments that each may have.
_METHODS = {
    **dict.fromkeys(("isna", "notna", "isnull", "notnull"), (0,)),
    **dict.fromkeys(("where", "mask"), (1, 2)),
    **dict.fromkeys(("between", "clip"), (2,)),
    "fillna": (1,),
}
_DATE_PARTS = ("year", "quarter", "month", "day", "dayofweek", "hour", "days")
# What may follow the column, in the order of formulaic's signatures. These settings must be literals.
_TRANSFORMS = {
    "C": ("contrasts", "levels"),
    "center": (),
    "scale": ("center", "scale", "ddof"),
    "standardize": ("center", "rescale", "ddof"),
    "poly": ("degree", "raw"),
    "bs": ("df", "knots", "degree", "include_intercept", "lower_bound", "upper_bound", "extrapolation"),
    "cr": ("df", "knots", "lower_bound", "upper_bound", "constraints", "extrapolation"),
}
_CONTRASTS = {
    "Treatment": ("reference",),
    "contr.treatment": ("base",),
    "contr.SAS": ("base",),
    **dict.fromkeys(("Sum", "Helmert", "Diff", "Poly", "contr.sum", "contr.helmert", "contr.diff", "contr.poly"), ()),
}
FUNCTIONS = (*_ELEMENTWISE, *_TRANSFORMS, "Q")
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.BitAnd, ast.BitOr)
_COMPARISONS = (ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE)


class _Value(NamedTuple):
    """What is known of a value without computing it.

    `size` bounds a constant if it is a Python integer, the only kind that grows without limit. For a column it is the
    integer by which it was multiplied, since that repeats text. `width` counts the columns of a basis.
    """

    is_column: bool
    is_text: bool = False
    size: float = 1
    width: int = 1


def checked_width(code: str, text_columns: Collection[str]) -> int:
    """The number of columns that an allowed expression makes, factors' levels aside. Any other is refused."""
    return _value(ast.parse(code, mode="eval").body, text_columns).width


def _refuse(node: ast.AST, reason: str) -> NoReturn:
    raise SpecificationError(f"{ast.unparse(node)[:80]!r} {reason}")


def _value(node: ast.expr, text: Collection[str]) -> _Value:
    match node:
        case ast.Name(name) if not name.startswith("__"):
            return _Value(True, name in text)
        case ast.Constant(str()):
            return _Value(False, is_text=True)
        case ast.Constant(float()):
            return _Value(False)
        case ast.Constant(int(number)) if number <= _MOST_INTEGER:
            return _Value(False, size=max(number, 1))
        case ast.Attribute(ast.Name("np"), "pi" | "e" | "inf" | "nan"):
            return _Value(False)
        case ast.UnaryOp(ast.UAdd() | ast.USub(), operand):
            return _value(operand, text)
        case ast.UnaryOp(ast.Invert(), operand):
            value = _value(operand, text)
            return value._replace(size=value.size + (not value.is_column))
        case ast.BinOp(left, operator, right) if isinstance(operator, _ARITHMETIC):
            return _arithmetic(node, _value(left, text), _value(right, text))
        case ast.Compare(left, operators, others) if all(isinstance(operator, _COMPARISONS) for operator in operators):
            return _combined([_value(side, text) for side in (left, *others)])._replace(is_text=False, size=1)
        case ast.Call(
            ast.Attribute(ast.Compare() | ast.BinOp(op=ast.BitAnd() | ast.BitOr()) as condition, "astype"),
            [ast.Name("int" | "float")],
            [],
        ):
            return _value(condition, text)
        case ast.Call(ast.Attribute(column, "isin"), [ast.List() | ast.Tuple() as listed], []) if _is_data(column):
            _literal(listed)
            return _value(column, text)._replace(is_text=False)
        case ast.Call(ast.Attribute(column, method), arguments, []) if _is_data(column) and method in _METHODS:
            if len(arguments) not in _METHODS[method]:
                _refuse(node, f"must have {' or '.join(map(str, _METHODS[method]))} unnamed argument(s).")
            value = _combined([_value(part, text) for part in (column, *arguments)])
            return value._replace(is_text=value.is_text and method in ("where", "mask", "fillna", "clip"))
        case ast.Attribute(ast.Attribute(times, "dt"), part) if part in _DATE_PARTS:
            is_span = isinstance(times, ast.BinOp) and isinstance(times.op, ast.Sub)
            ends = [times.left, times.right] if is_span and isinstance(times, ast.BinOp) else [times]
            return _combined([_value(end, text) for end in ends])._replace(is_text=False)
        case ast.Call():
            return _call(node, text)
        case ast.BoolOp() | ast.UnaryOp():
            _refuse(node, "is not allowed. Write conditions with &, | and ~, as in I((x > 0) & (z > 0)).")
        case ast.BinOp(op=ast.BitXor()):
            _refuse(node, "is not a power: inside a function, ^ is Python's exclusive or. Write ** instead.")
        case ast.Attribute():
            _refuse(node, "is not allowed. If it is a column with a dot in its name, put it in backticks.")
    _refuse(node, "is not a column, a plain literal, arithmetic, a comparison or a listed transform.")


def _is_data(node: ast.expr) -> bool:
    """Whether what has a method is no module."""
    return getattr(node, "id", None) not in MODULES


def _combined(values: list[_Value]) -> _Value:
    is_column, is_text, size, width = zip(*values, strict=True)
    return _Value(any(is_column), any(is_text), max(size), max(width))


def _arithmetic(node: ast.BinOp, left: _Value, right: _Value) -> _Value:
    result = _combined([left, right])
    if result.is_text:
        _refuse(node, "does arithmetic on text. Text can only be compared, as in I(region == 'north').")
    match node.op:
        case ast.Pow():
            if not right.is_column and right.size > _MOST_EXPONENT:
                _refuse(node, f"has too large a power. The limit is {_MOST_EXPONENT}.")
            size = 1 if result.is_column else math.exp(min(right.size * math.log(left.size), 700))
        case ast.Mult():
            size = left.size * right.size
        case ast.Div():
            size = 1
        case _:
            size = result.size if result.is_column else left.size + right.size
    if size > (_MOST_MULTIPLIER if result.is_column and isinstance(node.op, ast.Mult) else _MOST_INTEGER):
        _refuse(node, "uses too large a whole number. Write it as a decimal, such as 1e7.")
    if result.is_column and not isinstance(node.op, ast.Mult):
        size = min(size, max(value.size for value in (left, right) if value.is_column))
    return result._replace(size=size)


def _call(node: ast.Call, text: Collection[str]) -> _Value:
    name = ast.unparse(node.func)
    if name not in FUNCTIONS:
        _refuse(node.func, f"is not a listed transform. {suggestion(name[:80], FUNCTIONS)}")
    if name in _ELEMENTWISE:
        if node.keywords or len(node.args) != _ELEMENTWISE[name]:
            _refuse(node, f"must have exactly {_ELEMENTWISE[name]} unnamed argument(s).")
        return _combined([_value(argument, text) for argument in node.args])
    # formulaic pastes the text of a stateful call between double quotes and runs the result.
    if name != "C" and '"' in ast.unparse(node):
        _refuse(node, "has a quotation mark inside a string. Rename the column or the level.")
    match name, node.args:
        case "Q", [ast.Constant(str(column))] if not node.keywords:
            return _Value(True, column in text)
        case "Q", _:
            _refuse(node, "must hold one name in quotes, as in Q('hourly wage').")
    data = _value(node.args[0], text) if node.args else None
    if data is None or not data.is_column or data.width > 1:
        _refuse(node, "must have a single column as its first, unnamed argument.")
    settings = _settings(node, node.args[1:], _TRANSFORMS[name])
    return _Value(True, is_text=name == "C", width=_basis_width(node, name, settings))


def _settings(node: ast.Call, unnamed: list[ast.expr], allowed: tuple[str, ...]) -> dict[str, object]:
    if len(unnamed) > len(allowed):
        _refuse(node, "has too many arguments.")
    given = dict(zip(allowed, unnamed, strict=False))
    for keyword in node.keywords:
        if keyword.arg is None or keyword.arg not in allowed:
            _refuse(
                keyword, f"is not an allowed argument of {ast.unparse(node.func)}. {suggestion(keyword.arg, allowed)}"
            )
        if keyword.arg in given:
            _refuse(node, f"gives {keyword.arg} twice.")
        given[keyword.arg] = keyword.value
    if "contrasts" in given:
        _check_contrasts(given.pop("contrasts"))
    return {key: _literal(value) for key, value in given.items()}


def _check_contrasts(node: ast.expr) -> None:
    name = ast.unparse(node.func if isinstance(node, ast.Call) else node)
    if name not in _CONTRASTS:
        _refuse(node, f"is not a listed contrast. {suggestion(name[:80], _CONTRASTS)}")
    if isinstance(node, ast.Call):
        _settings(node, node.args, _CONTRASTS[name])


def _literal(node: ast.expr, in_list: bool = False) -> object:
    match node:
        case ast.Constant(None | str() | int() | float() as value):
            return value
        case ast.UnaryOp(ast.USub(), ast.Constant(int() | float() as number)):
            return -number
        case ast.List(items) | ast.Tuple(items) if not in_list:
            if len(items) > MOST_LEVELS:
                _refuse(node, f"is too long. The limit is {MOST_LEVELS} items.")
            return [_literal(item, in_list=True) for item in items]
    _refuse(node, "must be written out as a number, a string or a list of them.")


def _basis_width(node: ast.Call, name: str, settings: dict[str, object]) -> int:
    def count(key: str, default: int, most: int) -> int:
        value = settings.get(key)
        number = default if value is None else len(value) if isinstance(value, list) else value
        if not isinstance(number, int) or not 0 <= number <= most:
            _refuse(node, f"has a bad {key}. It must be a whole number, or a count, of at most {most}.")
        return number

    if name == "poly":
        return max(count("degree", 1, MOST_DEGREE), 1)
    if name in ("bs", "cr"):
        return max(count("df", 1, MOST_DF), count("knots", 0, MOST_DF) + count("degree", 3, MOST_DEGREE))
    return max(count("levels", 1, MOST_LEVELS), 1)
