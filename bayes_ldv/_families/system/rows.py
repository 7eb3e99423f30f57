"""The rows in which each equation is present."""

import numpy as np

from bayes_ldv._data.formulas.parsing import Factor, Need
from bayes_ldv._data.sample import Screen
from bayes_ldv._errors import DataError, DataWarning
from bayes_ldv._families.estimate import Note
from bayes_ldv._families.system.entries import Entry
from bayes_ldv._numerics.compiler import Mask


def _columns(need: Need) -> set[str]:
    return set(need.columns) if isinstance(need, Factor) else {need}


def present_rows(entries: list[Entry], screen: Screen) -> tuple[list[Mask], list[Note]]:
    """Leave out the rows that lack an outside regressor of an equation that they have, and those with no equation.

    Where a regressor is an absent response, only the equation that needs it is left out, and so integrated out. To
    drop the row would select on whatever keeps that response, which is the bias that the system is there to remove.
    """
    responses, notes = {name for entry in entries for name in entry.sources}, []
    present = [
        ~np.all([screen.empty(end.needs(screen.frame)) for end in entry.formula.responses], axis=0) for entry in entries
    ]
    lost = []
    for entry, rows in zip(entries, present, strict=True):
        if not rows.any():
            raise DataError(
                f"The equation {entry.formula.text!r} has no rows: {entry.name!r} is empty in all of them. Check that "
                "column, or remove the equation."
            )
        for need in (need for need in entry.needs if _columns(need) & responses):
            lost.append((entry, need, rows & screen.empty([need])))
            screen.refuse_lacking(lost[-1][2], f"{min(_columns(need))!r} is empty where {entry.name!r} is seen")
            rows &= ~lost[-1][2]
    bare = ~np.any(present, axis=0)
    for _, need, rows in lost:
        screen.leave_out(bare & rows, f"{min(_columns(need))!r} is empty, which leaves no equation")
    screen.lacking(bare, "every response is empty")
    for entry, rows in zip(entries, present, strict=True):
        screen.require(entry.needs, rows, rows="" if rows[screen.kept].all() else f" and {entry.name!r} is seen")
    for entry, need, rows in lost:
        if count := int((rows & screen.kept).sum()):
            text = (
                f"{count:,} row(s) have {entry.name!r} but not its regressor {min(_columns(need))!r}, which is another "
                f"equation's response. They stay in the other equations, and their {entry.name!r} is not used."
            )
            notes.append(Note(DataWarning, text))
    screen.sample()
    for entry, rows in zip(entries, present, strict=True):
        if not rows[screen.kept].any():
            raise DataError(
                f"The equation {entry.formula.text!r} has no rows: none that has {entry.name!r} has all of its "
                "regressors too. Check those columns, or remove the equation."
            )
    return [rows[screen.kept] for rows in present], notes
