"""From the pieces of a table of averages to the table: on one data set, or pooled over imputed ones."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_ldv._analysis.effects.differences import Pairs, Piece, differenced, is_asked
from bayes_ldv._analysis.effects.evaluation_rows import keyed_index
from bayes_ldv._analysis.nulls import with_tests
from bayes_ldv._analysis.uncertainty import Uncertainty
from bayes_ldv._errors import DataError, DataWarning, listing, warn
from bayes_ldv._families.links import Link
from bayes_ldv._inference.result import Result
from bayes_ldv._numerics.compiler import Array

# From a fit of one data set and a list for any problems with its rows: the pieces, and their steps in all.
type Builder = Callable[[Result, list[str]], tuple[Iterable[Piece], int]]


@dataclass(frozen=True)
class _Measured:
    """For each row: the four columns of a table or, for a posterior, the draws."""

    values: Array
    index: pd.Index
    contrasts: np.ndarray
    quantity: str
    link: Link | None


def _measured(pieces: Iterable[Piece], summarise: Uncertainty) -> _Measured:
    keys: list[Pairs] = []
    values, contrasts, ranks = [], [], list[int]()
    for piece in pieces:
        if summarise.result.thetas is None:
            values.append(summarise.delta(piece.flat, summarise.result.theta, piece.link, own=piece.deviations))
        else:
            values.append(summarise.draws(piece.flat, piece.link, piece.deviations, piece.n_rows, piece.steps).T)
        ranks += piece.ranks or [0] * len(piece.keys)
        keys += piece.keys
        contrasts += piece.contrasts
    order = np.argsort(ranks, kind="stable")
    index, within = keyed_index([keys[k] for k in order]) if keys[0] else (pd.Index(["average"]), np.arange(1))
    order = order[within]
    return _Measured(np.vstack(values)[order], index, np.array(contrasts)[order], piece.quantity, piece.link)


def _require_same_rows(each: list[_Measured]) -> None:
    for number, other in enumerate(each, 1):
        if not other.index.equals(each[0].index):
            odd = listing(each[0].index.symmetric_difference(other.index, sort=False)) or "a factor's levels"
            raise DataError(
                f"The tables of imputations 1 and {number} differ in {odd}, so they cannot be pooled. Use by= and "
                "variables= whose every value occurs in each."
            )


def tabulate(result: Result, build: Builder, difference: Any, level: float, progress: bool) -> pd.DataFrame:
    result = result.whole
    parts, problems, each, draws = result.parts or (result,), list[str](), [], None
    df: Any = result.estimate.df
    with np.errstate(all="ignore"), Uncertainty(result, level, progress=progress) as summarise:
        for part in parts:
            pieces, count = build(part, problems)
            if is_asked(difference):
                pieces, count = [differenced(list(pieces), difference)], 1
            with summarise.of_part(part, count * len(parts)):
                each.append(_measured(pieces, summarise))
        _require_same_rows(each)
        first = each[0]
        if result.thetas is not None:
            draws = np.hstack([own.values for own in each]).T
            values = summarise.of_draws(draws, len(draws))
        elif result.parts:
            values, df = summarise.pooled(np.array([own.values for own in each]), first.link)
        else:
            values = first.values
    for text in dict.fromkeys(problems):
        warn(text, DataWarning)
    table = summarise.table(values + 0.0, first.index, first.quantity)
    if draws is None and (result.parts or (is_asked(difference) and np.isfinite(df))):
        table["df"] = df
    if is_asked(difference):
        table = with_tests(table, draws)
    return table.assign(contrast=first.contrasts) if any(first.contrasts) else table
