"""Guesses a legacy code page from the few non-ASCII words of a table.

General detectors want paragraphs, and a table may hold three words. So each code page is asked whether the words are
well formed in its script, and charset-normalizer only settles ties.
"""

import re
from collections.abc import Callable
from itertools import islice

from bayes_ldv._errors import DataError

_FRAGMENT = re.compile(rb"[A-Za-z]{0,2}[\x80-\xff][0-9\x40-\xff]*")
_WORD = re.compile(r"[A-Za-z]*[^\x00-\x7f][A-Za-z\x80-\U0010ffff]*")
_SYMBOLS = re.compile("[€£¥°§«»“”„’‘–—…№²³µ×±·½\u00a0]")
_PLAUSIBLE, _CLEAR_LEAD = 0.6, 0.1


def _well_cased(word: str) -> float:
    return 1.0 if word.islower() or word.istitle() else 0.85 if word.isupper() else 0.0


def _western(word: str) -> float:
    if not word.isalpha() or re.search("[^A-Za-z]{3}|[ƒˆÐðÞþ]", word):
        return 0.0
    return _well_cased(word) * (1.0 if re.search("[A-Za-z]", word) else 0.7)


def _cyrillic(word: str) -> float:
    if not re.fullmatch("(?![ьъы])[а-яёіїєґ]+", word.lower()):
        return 0.0
    return _well_cased(word) * (1.0 if re.search("[аеёиоуыэюяіїє]", word.lower()) else 0.8)


def _ideographic(standard: str, *everyday: tuple[int, int]) -> Callable[[str], float]:
    """Scores a word by its share of characters from the everyday ranges of a national standard."""

    def score(word: str) -> float:
        codes = [int.from_bytes(char.encode(standard, "ignore")) for char in word if not char.isascii()]
        share = sum(any(low <= code <= high for low, high in everyday) for code in codes) / max(len(codes), 1)
        # An accented letter and its neighbour can pass for one ideograph inside a Latin word.
        return share * (0.7 if len(codes) == 1 and len(word) > 1 else 1.0)

    return score


# The weight is lower for the code pages that spreadsheets seldom write.
_CODE_PAGES: dict[str, tuple[Callable[[str], float], float]] = {
    "cp1252": (_western, 1.0),
    "cp1251": (_cyrillic, 1.0),
    "gb18030": (_ideographic("gb2312", (0xA1A1, 0xA1FE), (0xA3A1, 0xA3FE), (0xB0A1, 0xD7FE)), 1.0),
    "cp932": (_ideographic("shift_jis", (0x8140, 0x8396), (0x889F, 0x9872)), 1.0),
    "koi8-r": (_cyrillic, 0.88),
    "cp866": (_cyrillic, 0.88),
    "cp950": (_ideographic("big5", (0xA140, 0xA1FE), (0xA440, 0xC67E)), 0.88),
    "euc_jp": (_ideographic("euc_jp", (0xA1A1, 0xA5F6), (0xB0A1, 0xCFD3)), 0.88),
}


def is_mostly(data: bytes, encoding: str) -> bool:
    """Whether the characters beyond ASCII that this encoding reads far outnumber those that it cannot."""
    text = data.decode(encoding, "replace")
    return len(text) - len(text.encode("ascii", "ignore")) > 3 * text.count("\ufffd")


def guess_code_page(data: bytes, counts_lines: bool = True) -> tuple[str, str]:
    """The code page of bytes that are not UTF-8, and a note that shows how they read in it."""
    fragments = list(dict.fromkeys(match[0] for match in islice(_FRAGMENT.finditer(data), 5000)))[:300]
    sample = b" ".join(fragments)
    scores = {name: _score(sample, name) for name in _CODE_PAGES}
    ranked = sorted(scores, key=lambda name: -scores[name])
    close = [name for name in ranked if scores[name] > scores[ranked[0]] - _CLEAR_LEAD]
    same_text = len({sample.decode(name, "replace") for name in close}) == 1
    best = None if scores[ranked[0]] < _PLAUSIBLE else close[0] if same_text else _by_language(sample, close)
    start = data.index(fragments[0])
    shown = data[max(data.rfind(b"\n", 0, start) + 1, start - 10) : start + 30].split(b"\n")[0].rstrip()
    if best is None:
        readings = ", or ".join(f"{shown.decode(name, 'replace')!r} with encoding={name!r}" for name in ranked[:3])
        place = f"Line {data.count(b'\n', 0, start) + 1}" if counts_lines else "It"
        raise DataError(f"The text is not UTF-8 and its code page is unclear. {place} has {readings}. Pass encoding=.")
    return best, f"Took the encoding to be {best}, giving {shown.decode(best, 'ignore')!r}; if not, pass encoding=."


def _score(sample: bytes, name: str) -> float:
    try:
        text = sample.decode(name)
    except UnicodeDecodeError:
        return -1.0
    score, weight = _CODE_PAGES[name]
    words = _WORD.findall(_SYMBOLS.sub(" ", text))
    if not words:  # only signs such as the euro, which the Windows code pages mostly share
        return 1.0 if name == "cp1252" else 0.5
    return weight * sum(len(word) * score(word) for word in words) / sum(map(len, words))


def _by_language(sample: bytes, candidates: list[str]) -> str | None:
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=candidates).best()
    return best.encoding if best is not None and best.coherence > 0 else None
