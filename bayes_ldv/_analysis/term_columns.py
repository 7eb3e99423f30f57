"""Which parameters a variable or a term stands for."""

from collections.abc import Collection

from bayes_ldv._data.equation import Terms
from bayes_ldv._data.formulas.parsing import Factor
from bayes_ldv._families.base import Family


def factors_by_column(terms: Terms) -> dict[str, set[Factor]]:
    """For each column of a design, the factors of the term that made it. The intercept has none."""
    made = {name: set(term) for term in filter(None, terms.formula.factors_by_term) for name in terms.made_by(term)}
    return {name: made.get(name, set()) for name in terms.names}


def positions_of(family: Family, block: str, columns: Collection[str]) -> list[int]:
    """The coefficients of these columns of one equation, for every alternative."""
    names = family.terms[block].names
    if not columns:
        return []
    positions = family.parameters.blocks[block].positions.reshape(-1, len(names))
    return positions[:, [name in columns for name in names]].ravel().tolist()


def entered_positions(family: Family, name: str) -> list[int]:
    """Every coefficient that a variable, a factor or a term enters, in every equation."""
    return sorted(
        k for block, terms in family.terms.items() for k in positions_of(family, block, terms.entered_by(name))
    )
