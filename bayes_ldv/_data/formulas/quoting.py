"""Stand-ins for `backticked` names. formulaic restores such names by substring, which garbles log(`g`)."""

import keyword
import re
import unicodedata

_STRING_QUOTED_OR_WORD = re.compile(r""""[^"]*"|'[^']*'|`([^`]+)`|((?:\w|[^\x00-\x7f\s])+)""")
_STAND_IN = re.compile(r"_quoted_((?:[0-9a-f]{2})+)_")


def stand_in(name: str) -> str:
    """An identifier for any name: the name itself, where Python would leave it as it is."""
    is_plain = name.isascii() and name.isidentifier() and not keyword.iskeyword(name)
    return name if is_plain else f"_quoted_{name.encode().hex()}_"


def with_stand_ins(formula: str) -> str:
    def replacement(found: re.Match[str]) -> str:
        if found[0][0] in "'\"" and "\\" not in found[0]:
            # formulaic counts the brackets inside a string too, such as those of '(10, 20]'.
            return re.sub(r"[][(){}]", lambda bracket: f"\\x{ord(bracket[0]):02x}", found[0])
        is_column = found[2] and not formula.startswith("(", found.end())
        name = found[2] if is_column and _would_be_misread(found[2]) else found[1]
        return found[0] if name is None else f" {stand_in(name)} "

    return _STRING_QUOTED_OR_WORD.sub(replacement, formula)


def _would_be_misread(word: str) -> bool:
    """formulaic takes the vowel signs of Hindi or Thai for operators, and Python respells µ and full-width letters."""
    return word.isidentifier() and (not re.fullmatch(r"\w+", word) or not unicodedata.is_normalized("NFKC", word))


def restored(text: str, quote: str = "") -> str:
    return _STAND_IN.sub(lambda found: quote + bytes.fromhex(found[1]).decode(errors="replace") + quote, text)
