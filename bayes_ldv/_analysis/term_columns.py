"""Which of an equation's columns, and so which parameters, a variable or a term stands for."""

import re
from collections.abc import Callable

from bayes_ldv._data.equation import Terms
from bayes_ldv._data.formulas.parsing import Factor
from bayes_ldv._families.base import Family


def factors_by_column(terms: Terms) -> list[set[Factor]]:
    """The factors that each column is the product of. A column's name joins theirs, each with its level, by colons."""
    spelt = {factor.expression: factor for factor in terms.formula.factors}
    any_factor = "|".join(map(re.escape, sorted(spelt, key=len, reverse=True)))
    part = re.compile(rf"(?:^|:)({any_factor})(?:\[.*?\])?(?=$|:(?:{any_factor})(?:$|[:\[]))", re.DOTALL)
    return [{spelt[found] for found in part.findall(name) if found} for name in terms.names]


def positions_where(family: Family, wanted: Callable[[set[Factor]], bool]) -> list[int]:
    """The coefficients, in every equation and for every alternative, of the columns whose factors are `wanted`."""
    found: list[int] = []
    for block, terms in family.terms.items():
        if terms.names:
            positions = family.parameters.blocks[block].positions.reshape(-1, len(terms.names))
            found += positions[:, list(map(wanted, factors_by_column(terms)))].ravel().tolist()
    return sorted(found)


def variable_positions(family: Family, name: str) -> list[int]:
    """Every coefficient that a column of the data enters: its levels, powers, splines and interactions."""
    return positions_where(family, lambda factors: any(name in factor.columns for factor in factors))


def term_positions(family: Family, term: str) -> list[int]:
    """The coefficients of one term as the formula has it, such as bs(x, df=4) or region:x, in any order of factors."""

    def parts(text: str) -> list[str]:
        return sorted(re.sub(r"[\s`]", "", text).replace('"', "'").split(":"))

    def is_the_term(factors: set[Factor]) -> bool:
        return bool(factors) and parts(":".join(factor.expression for factor in factors)) == parts(term)

    return positions_where(family, is_the_term)
