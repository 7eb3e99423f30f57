"""Column names that a formula can use."""

import unicodedata
from collections import Counter
from collections.abc import Iterable

from bayes_ldv._data.reading.read_log import ReadLog
from bayes_ldv._errors import listing


def usable_names(raw: Iterable[object], log: ReadLog) -> list[str]:
    """Trimmed, distinct, non-empty names. Every copy of a repeated name is renamed, so a formula has to choose."""
    # Composed accents and plain spaces are what people type in a formula.
    names = [unicodedata.normalize("NFC", " ".join(str(name).replace("\u200b", "").split())) for name in raw]
    counts, taken = Counter(names), set(names)
    renamed = []
    for position, name in enumerate(names):
        if name and counts[name] == 1:
            continue
        number = 1 if name else position + 1
        while (new := f"{name or 'column'}_{number}") in taken:
            number += 1
        taken.add(new)
        names[position] = new
        if name:
            renamed.append(new)
    if renamed:
        log.notes.append(f"Columns that share a name were renamed {listing(renamed)}.")
    return names
