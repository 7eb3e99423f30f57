"""Reads Stata and SPSS files, and turns their value labels into categories."""

import codecs
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_ldv._data.reading.options import Options
from bayes_ldv._data.reading.read_log import ReadLog
from bayes_ldv._data.reading.text.code_pages import guess_code_page
from bayes_ldv._errors import listing


def read_stata(path: Path, options: Options, log: ReadLog) -> pd.DataFrame:
    import pyreadstat

    with path.open("rb") as file:
        start = file.read(40)
    encoding = options.encoding
    # Before Stata 14 (format 118) a file was in its writer's code page, and does not say which.
    if encoding is None and (b"<release>117" in start or not start.startswith(b"<stata_dta>")):
        frame, meta = pyreadstat.read_dta(path, encoding="ISO-8859-1")
        encoding = _old_encoding(frame, meta.variable_value_labels, log)
        if encoding is None:
            return _with_labels(frame, meta, options, log)
    return _with_labels(*pyreadstat.read_dta(path, encoding=_iconv_name(encoding, log)), options, log)


def read_spss(path: Path, options: Options, log: ReadLog) -> pd.DataFrame:
    import pyreadstat

    if path.suffix.lower() == ".por" and options.encoding is None:
        return _with_labels(*pyreadstat.read_por(path), options, log)
    return _with_labels(*pyreadstat.read_sav(path, encoding=_iconv_name(options.encoding, log)), options, log)


def _iconv_name(encoding: str | None, log: ReadLog) -> str | None:
    if encoding is None:
        return None
    log.settings["encoding"] = encoding
    return codecs.lookup(encoding).name.upper().replace("EUC_", "EUC-").replace("ISO8859", "ISO-8859")


def _old_encoding(frame: pd.DataFrame, labels: Mapping[str, Mapping[Any, str]], log: ReadLog) -> str | None:
    """The encoding of a file that was read as Latin-1, which keeps its bytes. None if it is all ASCII."""
    words = [*frame, *(label for by_code in labels.values() for label in by_code.values())]
    words += [word for name in frame.select_dtypes(["str", "object"]) for word in frame[name].unique()]
    data = "\n".join(map(str, words)).encode("latin-1", "replace")
    try:
        return None if data.decode().isascii() else "utf-8"
    except UnicodeDecodeError:
        encoding, note = guess_code_page(data)
        log.notes.append(note)
        return encoding


def _with_labels(frame: pd.DataFrame, meta: Any, options: Options, log: ReadLog) -> pd.DataFrame:
    frame = frame.infer_objects()  # Stata's integers come as objects when some are missing
    for name in frame:
        if frame[name].dtype == "str":
            text = frame[name].str.strip()
            frame[name] = text.mask(text == "")  # both formats' missing string
    codes = {}
    for name, labels in meta.variable_value_labels.items() if options.labels is not False else ():
        observed = sorted(frame[name].dropna().unique().tolist())
        known = {code: labels[code].strip() for code in observed if labels.get(code, "").strip()}
        if known and len(known) == len(observed):
            counts = Counter(known.values())
            # Codes that share a label stay apart, as they are in Stata and SPSS.
            levels = [label if counts[label] == 1 else f"{label} ({_code(code)})" for code, label in known.items()]
            frame[name] = pd.Categorical.from_codes(pd.Index(observed).get_indexer(frame[name]), levels, ordered=True)
            codes[name] = dict(zip(levels, map(_code, observed), strict=True))
        elif known:
            log.notes.append(
                f"Only some values of {name!r} have labels "
                f"({listing((f'{_code(code)} = {label}' for code, label in known.items()), 4)}), so it keeps its "
                "codes. If any of them means a missing answer, recode it before fitting."
            )
    log.settings["codes"] = codes
    return frame


def _code(value: float | str) -> float | str:
    return int(value) if isinstance(value, float) and value.is_integer() else value
