"""The terms on which an error's spread may depend: the model's own, as far as the rows can bear them."""

from collections.abc import Iterator

import numpy as np

from bayes_ldv._data.formulas.parsing import Factor
from bayes_ldv._data.formulas.quoting import restored, stand_in
from bayes_ldv._families.base import Family
from bayes_ldv._families.latent.variable import LatentVariable
from bayes_ldv._numerics.compiler import Array

# A level with few rows can be fitted exactly, and its spread would then shrink to 0.
_LEAST_ROWS_IN_A_LEVEL = 10
_ROWS_FOR_A_COLUMN, _MOST_COLUMNS = 25, 30
_ROWS_LOOKED_AT = 5000
_COLLINEAR = 1e-7


def _text(term: list[Factor]) -> str:
    return ":".join(restored(stand_in(f.expression), "`") if f.is_column else f.expression for f in term)


def _candidates(family: Family, variable: LatentVariable) -> Iterator[tuple[str, list[Array]]]:
    """The equation's own terms, and then the other equations'. An interaction counts only if none of its parts does."""
    own, known = variable.equation.terms, set(family.variables)
    # Another equation may explain one of its responses by this one, which would make a circle.
    responses = {name for terms in family.terms.values() for f in terms.formula.responses for name in f.columns}
    others = [terms for terms in family.terms.values() if terms is not own and len(terms.rows) >= len(own.rows)]
    for terms in (own, *others):
        factors, columns = terms.formula.factors_by_term, dict(zip(terms.names, terms.columns, strict=True))
        allowed = known if terms is own else known - responses
        for term in filter(None, factors):
            is_part = len(term) > 1 and any([factor] in factors for factor in term)
            if not is_part and all(name in allowed for factor in term for name in factor.columns):
                yield _text(term), [columns[name] for name in terms.made_by(term)]


def _has_rare_level(values: Array, weights: Array) -> bool:
    """`values` has a row for each of a term's columns."""
    codes = np.sqrt(np.arange(2.0, len(values) + 2)) @ values
    if len(set(codes[: 4 * len(values) + 8].tolist())) > len(values) + 1:
        return False
    counts = np.bincount(np.unique(codes, return_inverse=True)[1], weights)
    return bool(len(counts) <= len(values) + 1 and counts.min() < _LEAST_ROWS_IN_A_LEVEL)


def spread_terms(family: Family, variable: LatentVariable) -> dict[str, list[Array]]:
    """Each term as a formula has it, with its columns, standardised, over all of the sample's rows."""
    if variable.scale is not None:
        return {}
    rows = variable.equation.rows
    some, frequencies = rows[:: -(-len(rows) // _ROWS_LOOKED_AT)], family.sample.frequencies
    room, shares = min(frequencies[rows].sum() // _ROWS_FOR_A_COLUMN, _MOST_COLUMNS), frequencies[some]
    shares, basis, chosen = shares / shares.sum(), np.ones((1, len(some))), dict[str, list[Array]]()
    for text, columns in _candidates(family, variable):
        if text in chosen or not 0 < len(columns) <= room + 1 - len(basis):
            continue
        values = np.array([column[some] for column in columns])
        if not np.isfinite(sum(column[rows].sum() for column in columns)) or _has_rare_level(values, frequencies[some]):
            continue
        means, grown, kept = values @ shares, basis, []
        for column, mean, centred in zip(columns, means, values - means[:, None], strict=True):
            left = centred - (grown @ (shares * centred)) @ grown
            variance, unexplained = shares @ centred**2, shares @ left**2
            if unexplained > _COLLINEAR * variance > 1e-30 * mean**2:
                grown = np.vstack([grown, left / np.sqrt(unexplained)])
                kept.append((column - mean) / np.sqrt(variance))
        # Without an intercept a factor has a column for every level, of which scale= drops one.
        if kept and len(kept) >= len(columns) - (not variable.equation.has_intercept):
            basis, chosen[text] = grown, kept
    return chosen
