"""Differences between the rows of a table of averages, with the covariance that the rows share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_ldv._analysis.effects.evaluation_rows import distinct, keyed_index
from bayes_ldv._analysis.nulls import with_tests
from bayes_ldv._analysis.uncertainty import Function, Uncertainty
from bayes_ldv._data.frames import level_name
from bayes_ldv._data.responses import position_of
from bayes_ldv._errors import SpecificationError, listing, suggestion
from bayes_ldv._inference.result import Result
from bayes_ldv._numerics.compiler import Array

type Pairs = list[tuple[str, Any]]

# These levels of an index say what an effect is of, so difference=True never picks them.
_SUBJECTS = ("variable", "changed", "effect")


@dataclass(frozen=True)
class Piece:
    """Some rows of a table: their values as a function of the parameters, their index entries and their contrast."""

    function: Function
    keys: list[Pairs]
    contrast: str = ""


@dataclass(frozen=True)
class _Rows:
    function: Function
    keys: list[Pairs]
    contrasts: list[str]

    def varying(self) -> list[str]:
        names = [name for name, _ in self.keys[0]]
        return [name for k, name in enumerate(names) if len({level_name(key[k][1]) for key in self.keys}) > 1]

    def differenced(self, name: str, base: Any) -> tuple["_Rows", str]:
        """Each row less the one that is alike but for having the base's value of `name`; and that in words."""
        place = [own for own, _ in self.keys[0]].index(name)
        values = [level_name(key[place][1]) for key in self.keys]
        levels = distinct(values)
        base = levels[0 if base is None else position_of(base, levels, "difference=")]
        others = [
            (contrast, *(level_name(value) for k, (_, value) in enumerate(key) if k != place))
            for key, contrast in zip(self.keys, self.contrasts, strict=True)
        ]
        bases = {other: row for row, other in enumerate(others) if values[row] == base}
        rows = [row for row, other in enumerate(others) if values[row] != base and other in bases]
        if not rows:
            raise SpecificationError(
                f"No two rows differ in {name!r} alone, so none can be compared. Check by= and at=."
            )
        partners = [bases[others[row]] for row in rows]

        def function(theta: Array) -> Array:
            each = self.function(theta)
            return each[rows] - each[partners]

        keys = [
            [*self.keys[row][:place], (name, f"{values[row]} vs {base}"), *self.keys[row][place + 1 :]] for row in rows
        ]
        compared = distinct(values[row] for row in rows)
        first = f"{name} = {compared[0]}" if len(compared) == 1 else f"each {name}"
        return _Rows(function, keys, [self.contrasts[row] for row in rows]), f"{first} less {name} = {base}"


def _bases(difference: Any, varying: list[str]) -> dict[str, Any]:
    """The index levels to compare along, each with its base if the user chose one."""
    if not varying:
        raise SpecificationError("difference= needs rows to compare. Pass by=, or several values in at=.")
    if difference is True:
        candidates = [name for name in varying if name not in _SUBJECTS]
        if len(candidates) != 1:
            raise SpecificationError(f"difference=True does not say what to compare. Name one of {listing(varying)}.")
        return {candidates[0]: None}
    bases = dict(difference) if isinstance(difference, Mapping) else dict.fromkeys(distinct(difference))
    for name in bases or [difference]:
        if name not in varying:
            raise SpecificationError(
                f"difference= names {name!r}, in which this table's rows do not differ. Put it in by=, or give it "
                f"several values in at=. {suggestion(name, varying)}"
            )
    return bases


def is_asked(difference: Any) -> bool:
    return difference is not None and difference is not False


def difference_table(
    result: Result, pieces: Sequence[Piece], difference: Any, quantity: str, level: float, progress: bool
) -> pd.DataFrame:
    rows = _Rows(
        lambda theta: np.concatenate([piece.function(theta).ravel() for piece in pieces]),
        [key for piece in pieces for key in piece.keys],
        [piece.contrast for piece in pieces for _ in piece.keys],
    )
    words, draws = [], None
    for name, base in _bases(difference, rows.varying()).items():
        rows, said = rows.differenced(name, base)
        words.append(said)
    index, order = keyed_index(rows.keys)
    with np.errstate(all="ignore"), Uncertainty(result, level, progress=progress) as summarise:
        if result.thetas is None:
            values = summarise(rows.function)[order]
        else:
            draws = np.array([rows.function(theta)[order] for theta in summarise.each(result.thetas)])
            values = summarise.of_draws(draws, len(draws))
    table = with_tests(summarise.table(values, index, f"{quantity}: {', and of that, '.join(words)}"), draws)
    return table.assign(contrast=np.array(rows.contrasts)[order]) if any(rows.contrasts) else table
