"""Differences between the rows of a table of averages, with the covariance that the rows share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_ldv._analysis.effects.evaluation_rows import distinct
from bayes_ldv._analysis.uncertainty import Function
from bayes_ldv._data.frames import level_name
from bayes_ldv._data.responses import position_of
from bayes_ldv._errors import SpecificationError, listing, suggestion
from bayes_ldv._families.links import Link
from bayes_ldv._numerics.compiler import Array

type Pairs = list[tuple[str, Any]]

# These levels of an index say what an effect is of, so difference=True never picks them.
_SUBJECTS = ("variable", "changed", "effect")


@dataclass(frozen=True)
class Piece:
    """Some rows of a table: their values as a function of the parameters, their index entries and their contrasts."""

    function: Function
    keys: list[Pairs]
    contrasts: list[str]
    # What the table is of.
    quantity: str
    # Under a survey design: by row, the deviations that come from averaging over this sample and not another.
    deviations: Array | None = None
    link: Link | None = None
    # Where each row comes, if not in the order of the pieces.
    ranks: list[int] | None = None
    # How many rows of data it averages.
    n_rows: int = 0
    # How many steps of the progress bar it is worth.
    steps: int = 1

    def flat(self, theta: Array) -> Array:
        return self.function(theta).ravel()


def _varying(piece: Piece) -> list[str]:
    names = [name for name, _ in piece.keys[0]]
    return [name for k, name in enumerate(names) if len({level_name(key[k][1]) for key in piece.keys}) > 1]


def _less_base(piece: Piece, name: str, base: Any, joint: str) -> Piece:
    """Each row less the one that is alike but for having the base's value of `name`."""
    place = [own for own, _ in piece.keys[0]].index(name)
    values = [level_name(key[place][1]) for key in piece.keys]
    levels = distinct(values)
    base = levels[0 if base is None else position_of(base, levels, "difference=")]
    others = [
        (contrast, *(level_name(value) for k, (_, value) in enumerate(key) if k != place))
        for key, contrast in zip(piece.keys, piece.contrasts, strict=True)
    ]
    bases = {other: row for row, other in enumerate(others) if values[row] == base}
    rows = [row for row, other in enumerate(others) if values[row] != base and other in bases]
    if not rows:
        raise SpecificationError(f"No two rows differ in {name!r} alone, so none can be compared. Check by= and at=.")
    partners = [bases[others[row]] for row in rows]

    def less(each: Array) -> Array:
        return each[rows] - each[partners]

    compared = distinct(values[row] for row in rows)
    first = f"{name} = {compared[0]}" if len(compared) == 1 else f"each {name}"
    return Piece(
        lambda theta: less(piece.flat(theta)),
        [[*piece.keys[row][:place], (name, f"{values[row]} vs {base}"), *piece.keys[row][place + 1 :]] for row in rows],
        [piece.contrasts[row] for row in rows],
        f"{piece.quantity}{joint}{first} less {name} = {base}",
        None if piece.deviations is None else less(piece.deviations),
        n_rows=piece.n_rows,
    )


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


def differenced(pieces: Sequence[Piece], difference: Any) -> Piece:
    deviations = [piece.deviations for piece in pieces if piece.deviations is not None]
    whole = Piece(
        lambda theta: np.concatenate([piece.flat(theta) for piece in pieces]),
        [key for piece in pieces for key in piece.keys],
        [contrast for piece in pieces for contrast in piece.contrasts],
        pieces[0].quantity,
        np.vstack(deviations) if deviations else None,
        n_rows=min(piece.n_rows for piece in pieces),
    )
    for number, (name, base) in enumerate(_bases(difference, _varying(whole)).items()):
        whole = _less_base(whole, name, base, ", and of that, " if number else ": ")
    return whole
