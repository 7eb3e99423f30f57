"""Specifications that come from a file, and so from anyone."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from bayes_ldv._data.formulas.safe_formula import require_safe
from bayes_ldv._data.frames import NUMBER_KINDS
from bayes_ldv._data.labels import codes_of
from bayes_ldv._errors import SpecificationError

# The arguments of the factories that hold formulas.
FORMULA_ARGUMENTS = ("formula", "selection", "scale", "individual")
# The keys of a system's equation that hold names, numbers or levels. A regime may have such a name too.
_PLAIN_KEYS = ("kind", "lower", "upper", "order", "margin")


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, list | tuple):
        for entry in value:
            yield from _texts(entry)
    elif isinstance(value, Mapping):
        for key, entry in value.items():
            # A system's formulas may be keys. No formula with a response lacks a tilde.
            yield from (text for text in _texts(key) if "~" in text)
            if key not in _PLAIN_KEYS or (isinstance(entry, str) and "~" in entry):
                yield from _texts(entry)


def require_safe_arguments(arguments: Mapping[str, Any], frame: pd.DataFrame) -> None:
    """Refuse whatever would run as code. Call it before anything parses a formula."""
    text_columns = {name for name, column in frame.items() if pd.api.types.infer_dtype(column) not in NUMBER_KINDS}
    # Arithmetic on a labelled column is on its codes.
    labelled = {name for name in text_columns if codes_of(frame[name]) is not None}
    for formula in _texts([arguments.get(name) for name in FORMULA_ARGUMENTS]):
        require_safe(formula, text_columns - labelled)
    # These names, and their levels, are pasted into the formula between backticks.
    for name in _texts(arguments.get("mundlak")):
        for text in [name, *(frame[name].unique() if name in text_columns else ())]:
            if re.search(r"[`\\]", str(text)):
                raise SpecificationError(f"mundlak= cannot use {text!r}, which has a backtick or backslash. Rename it.")
