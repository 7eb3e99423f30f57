"""Checks that a formula from someone else's file runs no code of theirs, and does not exhaust time or memory."""

import math
import re
from collections.abc import Collection
from typing import Any, NamedTuple

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.sanitize_tokens import sanitize_tokens
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Token
from formulaic.utils.code import sanitize_variable_names

from bayes_ldv._data.formulas.group_terms import split_group_terms
from bayes_ldv._data.formulas.quoting import restored, stand_in, with_stand_ins
from bayes_ldv._data.formulas.safe_expression import checked_width
from bayes_ldv._errors import SpecificationError

MOST_CHARACTERS, MOST_COLUMNS, MOST_ORDER, MOST_PRODUCTS = 20_000, 10_000, 8, 100_000
_COLUMNS_IN_DOT = 100  # the data are not known here
_REMEDY = "Formulas from files may use only columns, operators and listed transforms: add anything else to the data."


class _Size(NamedTuple):
    """Upper bounds for part of a formula: `order` is the variables in one term, `products` the work of expanding."""

    columns: int
    order: int = 1
    variables: int = 1
    products: int = 0


def require_safe(formula: str, text_columns: Collection[str] = ()) -> None:
    """Raise a SpecificationError unless the formula keeps to the list in docs/formulas-in-files.md. Evaluates nothing.

    Multiplication repeats text, and a formula does not show which columns hold text. Name them in `text_columns`, and
    arithmetic on them is refused too.
    """
    if not isinstance(formula, str):
        raise SpecificationError(f"A formula must be a string, not a {type(formula).__name__}.")
    if len(formula) > MOST_CHARACTERS:
        raise SpecificationError(f"The formula has {len(formula):,} characters; the limit is {MOST_CHARACTERS:,}.")
    common, terms = split_group_terms(formula)
    for part in (common, *(term.formula for term in terms)):
        _require_safe_part(part, text_columns)


def _require_safe_part(formula: str, text_columns: Collection[str]) -> None:
    shown = repr(formula if len(formula) <= 80 else formula[:77] + "...")
    try:
        _refuse_escapes(formula)
        # This is the text that formulaic will be given.
        formula, text_columns = (
            with_stand_ins(formula),
            {*text_columns, *(stand_in(str(name)) for name in text_columns)},
        )
        # The expressions come first: building the tree makes formulaic evaluate parts of the left-hand side.
        expressions = [token.token for token in sanitize_tokens(tokenize(formula)) if token.kind is Token.Kind.PYTHON]
        widths = {expression: _expression_width(expression, text_columns) for expression in expressions}
        _size(DefaultFormulaParser().get_ast(formula), widths)
    except SpecificationError as error:
        raise SpecificationError(f"In the formula {shown}, {restored(str(error), '`')} {_REMEDY}") from None
    except (RecursionError, MemoryError):
        raise SpecificationError(f"The formula {shown} is nested too deeply. Simplify it.") from None
    except (FormulaicError, SyntaxError, ValueError, LookupError, TypeError, AttributeError) as error:
        cause = str(error.msg if isinstance(error, SyntaxError) else error).partition("\n")[0].rstrip(".")
        raise SpecificationError(
            f"The formula {shown} cannot be parsed: {restored(cause)}. Check its brackets and quotes, and put names "
            "with spaces or signs in backticks."
        ) from None


def _refuse_escapes(text: str) -> None:
    """formulaic rewrites code as text, and these would let its passes disagree about where a name or a string ends."""
    if found := re.search(r"\\|_formulaic_|[\x00-\x08\x0b\x0c\x0e-\x1f]", text):
        raise SpecificationError(f"{found[0]!r} is not allowed. Rename the column or the level.")


def _expression_width(expression: str, text_columns: Collection[str]) -> int:
    _refuse_escapes(expression)
    aliases: dict[str, str] = {}
    code = sanitize_variable_names(expression, {}, aliases)  # what formulaic compiles
    return checked_width(code, {*text_columns, *(alias for alias, name in aliases.items() if name in text_columns)})


def _size(node: Any, widths: dict[str, int]) -> _Size:
    # A long sum is a deep tree that leans left, so that side is walked in a loop.
    spine = []
    while node is not None and not isinstance(node, Token) and node.args:
        spine.append(node)
        node = node.args[0]
    if isinstance(node, Token):
        size = _Size(widths[node.token] if node.kind is Token.Kind.PYTHON else 1)
    else:
        size = _Size(_COLUMNS_IN_DOT, variables=_COLUMNS_IN_DOT)
    for parent in reversed(spine):
        if len(parent.args) == 2:
            symbol, right = parent.operator.symbol, parent.args[1]
            size = _power(size, right) if symbol in ("**", "^") else _joined(symbol, size, _size(right, widths))
            if size.order > MOST_ORDER:
                raise SpecificationError(f"{symbol!r} makes an interaction of more than {MOST_ORDER} variables.")
            if size.columns > MOST_COLUMNS or size.products > MOST_PRODUCTS:
                raise SpecificationError(
                    f"{symbol!r} expands to too many terms (the limit is {MOST_COLUMNS:,} columns, from "
                    f"{MOST_PRODUCTS:,} products). Write out the interactions that you need."
                )
    return size


def _joined(symbol: str, left: _Size, right: _Size) -> _Size:
    total, pairs = left.columns + right.columns, left.columns * right.columns
    variables, products = left.variables + right.variables, left.products + right.products
    match symbol:
        case ":":
            return _Size(pairs, left.order + right.order, variables, products + pairs)
        case "*":
            return _Size(total + pairs, left.order + right.order, variables, products + pairs)
        case "/" | "in":  # every outer variable enters each inner term
            outer, inner = (left, right) if symbol == "/" else (right, left)
            return _Size(total + pairs, outer.variables + inner.order, variables, products + pairs)
    return _Size(total, max(left.order, right.order), variables, products)


def _power(base: _Size, exponent: Any) -> _Size:
    if not (isinstance(exponent, Token) and re.fullmatch(f"[1-{MOST_ORDER}]", exponent.token)):
        raise SpecificationError(
            f"the power of a set of terms must be a whole number from 1 to {MOST_ORDER}. For a square, write I(x**2)."
        )
    n = int(exponent.token)
    columns = sum(math.comb(base.columns, k) for k in range(1, n + 1))
    # formulaic forms every ordered choice of terms before it drops the repeats.
    return _Size(columns, min(base.order * n, base.variables), base.variables, base.products + base.columns**n)
