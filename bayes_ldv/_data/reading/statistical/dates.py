"""Dates and times, which Stata, SPSS and SAS store as numbers that only a display format tells from others."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayes_ldv._data.reading.read_log import ReadLog

_MILLISECOND, _SECOND, _DAY = 10**3, 10**6, 86_400 * 10**6
# A pattern for the format's name, its unit in microseconds, and its origin, which a length of time lacks.
_CLOCKS: dict[str, list[tuple[str, int, str | None]]] = {
    "Stata": [(r"%-?t?d.*", _DAY, "1960-01-01"), (r"%-?t[cC].*", _MILLISECOND, "1960-01-01")],
    "SPSS": [("[AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR", _SECOND, "1582-10-14"), ("[DM]?TIME", _SECOND, None)],
    "SAS": [
        (
            "DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|JULIAN|NLDATE|W(EEK|ORD)DAT[EX]"
            "|(IS|[BE])8601DA",
            _DAY,
            "1960-01-01",
        ),
        ("DATETIME|DATEAMPM|MDYAMPM|DTDATE|DTMONYY|NLDATM|(IS|[BE])8601D[NTZ]", _SECOND, "1960-01-01"),
        ("TIME|TIMEAMPM|TOD|HHMM|MMSS|(IS|[BE])8601TM", _SECOND, None),
    ],
}
_FIRST, _AFTER_LAST = np.datetime64("0001-01-01", "us"), np.datetime64("10000-01-01", "us")


def dated_columns(
    frame: pd.DataFrame, formats: Mapping[str, str | None], package: str, log: ReadLog
) -> dict[str, pd.Series]:
    """The columns that are shown as dates or times, converted. A value outside the calendar becomes missing."""
    columns = {}
    for name in frame.select_dtypes("number"):
        shown = formats.get(name) or ""
        shown = shown if package == "Stata" else re.sub(r"[\d.]+$", "", shown.upper())
        for pattern, unit, origin in _CLOCKS[package]:
            if re.fullmatch(pattern, shown):
                columns[name] = _converted(frame[name], unit, origin, log)
    return columns


def _converted(column: pd.Series, unit: int, origin: str | None, log: ReadLog) -> pd.Series:
    start = np.datetime64(origin or "5000-01-01", "us")  # a length of time may run 5,000 years either way
    low, high = ((limit - start) / np.timedelta64(unit, "us") for limit in (_FIRST, _AFTER_LAST))
    possible = column.between(low, high, inclusive="left")
    if len(impossible := np.flatnonzero(column.notna() & ~possible)):
        log.notes.append(
            f"Column {column.name!r} has {len(impossible)} impossible date(s) or time(s), taken as missing: first "
            f"{column.iloc[impossible[0]]:.15g} in row {impossible[0] + 1}."
        )
    fraction, whole = np.modf(column.where(possible, 0).to_numpy(float))
    elapsed = (whole.astype(np.int64) * unit + np.rint(fraction * unit).astype(np.int64)).astype("timedelta64[us]")
    return pd.Series(start + elapsed if origin else elapsed).where(possible)
