"""Question the labels, such as "don't know", that a model is about to take for real answers."""

import numpy as np

from bayes_ldv._data.labels import Label, reads_as_no_answer, some_labels
from bayes_ldv._errors import DataWarning
from bayes_ldv._families.base import Family
from bayes_ldv._families.estimate import Note


def no_answer_notes(family: Family) -> list[Note]:
    frame, notes = family.sample.frame, []
    dtypes = frame.dtypes
    for name in family.sample.columns:
        levels = getattr(dtypes[name], "categories", ())
        codes = {level: level.code for level in levels if isinstance(level, Label)} or some_labels(frame).get(name, {})
        if not (doubtful := {label: code for label, code in codes.items() if reads_as_no_answer(label)}):
            continue
        # What an unselected row holds in the outcome's columns does not matter.
        reading = [
            terms.rows
            for terms in family.terms.values()
            if any(name in factor.columns for factor in (*terms.formula.responses, *terms.formula.factors))
        ]
        values = frame[name].iloc[np.unique(np.concatenate(reading))] if reading else frame[name]
        counts = {label: int((values == (label if len(levels) else code)).sum()) for label, code in doubtful.items()}
        if found := [label for label, count in counts.items() if count]:
            shown = ", ".join(f"{label!r} (code {doubtful[label]}) in {counts[label]:,} row(s)" for label in found)
            text = (
                f"{name!r} is {shown}, which the model takes for a real answer. If it is a missing one, read the file "
                f"with missing={list(map(str, found))}, or empty those cells."
            )
            notes.append(Note(DataWarning, text))
    return notes
