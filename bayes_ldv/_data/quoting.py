"""Stand-ins for `backticked` names. formulaic restores such names by substring, which garbles log(`g`)."""

import keyword
import re

_STRING_OR_QUOTED = re.compile(r""""[^"]*"|'[^']*'|`([^`]+)`""")
_STAND_IN = re.compile(r"_quoted_((?:[0-9a-f]{2})+)_")


def stand_in(name: str) -> str:
    """An identifier for any name: the name itself, where Python would leave it as it is."""
    is_plain = name.isascii() and name.isidentifier() and not keyword.iskeyword(name)
    return name if is_plain else f"_quoted_{name.encode().hex()}_"


def with_stand_ins(formula: str) -> str:
    return _STRING_OR_QUOTED.sub(lambda found: found[0] if found[1] is None else f" {stand_in(found[1])} ", formula)


def restored(text: str, quote: str = "") -> str:
    return _STAND_IN.sub(lambda found: quote + bytes.fromhex(found[1]).decode(errors="replace") + quote, text)
