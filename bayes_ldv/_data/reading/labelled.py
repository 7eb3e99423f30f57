"""Reads Stata, SPSS and SAS files, and turns their value labels into categories."""

from collections import Counter
from typing import BinaryIO

import pandas as pd

from bayes_ldv._data.reading.options import Options
from bayes_ldv._data.reading.read_log import ReadLog
from bayes_ldv._data.reading.statistical.parsing import parse
from bayes_ldv._errors import listing


def read_labelled(file: BinaryIO, package: str, options: Options, log: ReadLog) -> pd.DataFrame:
    frame, value_labels = parse(file, package, options.encoding, log)
    codes = {}
    for name, labels in value_labels.items() if options.labels is not False else ():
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
