"""Decodes the text of a file that was parsed as Latin-1, in which each character stands for one byte.

ReadStat's own conversion knows only the encodings of the system's iconv, and drops in silence what it takes for the
start of a character at the end of a text.
"""

import codecs
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import pandas as pd

from bayes_ldv._data.reading.read_log import ReadLog
from bayes_ldv._data.reading.text.code_pages import guess_code_page, is_mostly
from bayes_ldv._errors import DataError, SpecificationError

ValueLabels = Mapping[str, Mapping[Any, str]]


def is_utf8(encoding: str | None) -> bool:
    return encoding is not None and codecs.lookup(encoding).name in ("utf-8", "utf-8-sig")


def decoded_words(
    frame: pd.DataFrame, labels: ValueLabels, given: str | None, declared: str | None, log: ReadLog
) -> dict[str, str]:
    """What each name, value and label that is not ASCII stands for, in the caller's encoding or else the file's."""
    if given and b"a1".decode(given, "replace") != "a1":
        raise SpecificationError(f"encoding={given!r} is not one that Stata, SPSS or SAS writes. Leave it out.")
    places = {word.encode("latin-1"): place for word, place in _words(frame, labels) if not word.isascii()}
    encoding = given or declared
    if places:
        encoding = _settled(places, given, declared, log)
    if encoding:
        log.settings["encoding"] = encoding
    return {word.decode("latin-1"): word.decode(encoding or "ascii", "backslashreplace") for word in places}


def _words(frame: pd.DataFrame, labels: ValueLabels) -> Iterator[tuple[str, str]]:
    for name, by_code in labels.items():
        words = [*by_code, *by_code.values()]
        yield from ((word, f"A value label of {name!r}") for word in words if isinstance(word, str))
    for name in frame.select_dtypes("str"):
        place = f"Column {name!r}"
        yield from ((word, place) for word in frame[name].dropna().unique().tolist())
    yield from ((name, "A column's name") for name in frame)


def _settled(places: Mapping[bytes, str], given: str | None, declared: str | None, log: ReadLog) -> str:
    data = b"\n".join(places)
    encoding = given or declared or "utf-8"
    if not is_utf8(encoding) and not _misfits(places, "utf-8"):
        word = next(iter(places))
        log.notes.append(
            f"Read the text as {encoding}, giving {word.decode(encoding, 'replace')[:40]!r}, but it looks like UTF-8. "
            f"If {word.decode()[:40]!r} is meant, pass encoding='utf-8'."
        )
    misfits = _misfits(places, encoding)
    if not misfits:
        return encoding
    cause = f"{places[misfits[0]]} holds bytes that are not {encoding}: {misfits[0][-60:]!r}."
    # A column's width can cut a character in two. Another encoding would garble all the sound words for its sake.
    if is_mostly(data, encoding):
        log.notes.append(f"{cause} Kept such bytes as \\x codes, in {len(misfits)} text(s); if wrong, pass encoding=.")
        return encoding
    if given:
        raise DataError(f"{cause} Pass the right encoding=, or leave it out to have it guessed.")
    encoding, note = guess_code_page(data, counts_lines=False)
    log.notes.append(note)
    return _settled(places, encoding, None, log)


def _misfits(words: Collection[bytes], encoding: str) -> list[bytes]:
    misfits = []
    for word in words:
        try:
            word.decode(encoding)
        except UnicodeDecodeError:
            misfits.append(word)
    return misfits
