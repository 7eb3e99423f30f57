"""Parses a Stata, SPSS or SAS file into its values and their labels."""

import codecs
import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any, BinaryIO

import pandas as pd

from bayes_ldv._data.reading.containers import SAS_TRANSPORT
from bayes_ldv._data.reading.read_log import ReadLog
from bayes_ldv._data.reading.statistical.dates import dated_columns
from bayes_ldv._data.reading.statistical.recoding import ValueLabels, decoded_words, is_utf8
from bayes_ldv._errors import DataError, SpecificationError, listing

_Parser = Callable[..., tuple[pd.DataFrame, Any]]
_BYTES, _PORTABLE = "ISO-8859-1", "portable"
_RECORD = 80
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(?:ER|V8)  HEADER RECORD.{119}SAS {5}(.{8})", re.DOTALL)


def parse(file: BinaryIO, package: str, encoding: str | None, log: ReadLog) -> tuple[pd.DataFrame, ValueLabels]:
    """The file's columns, with text decoded, dates converted and every kind of missing value empty; and its labels."""
    parser, declared = _parser(file, package, encoding)
    parsed = None
    # ReadStat leaves a new Stata file's text to Python, which decodes it strictly.
    if package == "Stata" and declared and is_utf8(encoding or declared):
        with suppress(UnicodeDecodeError):
            parsed, log.settings["encoding"] = parser(), declared
    elif declared == _PORTABLE:
        parsed = parser()
    frame, meta = parsed or (_stata_bytes(file, parser, declared) if package == "Stata" else parser(encoding=_BYTES))
    labels, formats = meta.variable_value_labels, meta.original_variable_types
    words = {} if parsed else decoded_words(frame, labels, encoding, declared, log)

    def decoded(value: Any) -> Any:
        return words.get(value, value)

    frame = frame.rename(columns=decoded)
    for name in frame.select_dtypes("str"):
        text = (frame[name].map(decoded).astype("str") if words else frame[name]).str.strip()
        frame[name] = text.mask(text == "")  # every package's missing string
    dates = dated_columns(frame, {decoded(name): shown for name, shown in formats.items()}, package, log)
    for name, column in dates.items():
        frame[name] = column
    return frame, {
        decoded(name): {decoded(code): decoded(label) for code, label in by_code.items()}
        for name, by_code in labels.items()
        if decoded(name) not in dates
    }


def _parser(file: BinaryIO, package: str, encoding: str | None) -> tuple[_Parser, str | None]:
    """A function that parses the file from its start, and the encoding that the file declares, if any."""
    import pyreadstat

    def parser_of(read: Callable[..., Any]) -> _Parser:
        def parser(**options: Any) -> tuple[pd.DataFrame, Any]:
            file.seek(0)
            frame, meta = read(file, disable_datetime_conversion=True, **options)
            return frame.infer_objects(), meta  # Stata's integers come as objects when some are missing

        return parser

    start = file.read(40)
    if package == "Stata":
        # Before Stata 14 (format 118) a file was in its writer's code page, and does not say which.
        is_new = start.startswith(b"<stata_dta>") and b"<release>117" not in start
        return parser_of(pyreadstat.read_dta), "utf-8" if is_new else None
    if package == "SPSS" and not start.startswith(b"$FL"):
        if encoding is not None:
            raise SpecificationError("encoding= does not apply to a portable SPSS file, which has its own alphabet.")
        return parser_of(pyreadstat.read_por), _PORTABLE
    if start.startswith(SAS_TRANSPORT):
        _check_transport(start + file.read())
        return parser_of(pyreadstat.read_xport), None
    parser = parser_of(pyreadstat.read_sav if package == "SPSS" else pyreadstat.read_sas7bdat)
    try:
        return parser, codecs.lookup(parser(metadataonly=True)[1].file_encoding.replace("WINDOWS-", "cp")).name
    except (pyreadstat.ReadstatError, UnicodeDecodeError, LookupError, AttributeError):
        return parser, None  # it declares none, an unknown one, or one that its own names do not fit


def _stata_bytes(file: BinaryIO, parser: _Parser, declared: str | None) -> tuple[pd.DataFrame, Any]:
    """A Stata file as Latin-1. ReadStat takes every long string (strL) for UTF-8, so pandas reads those."""
    meta = parser(encoding=_BYTES, metadataonly=True)[1]
    widths = meta.variable_storage_width
    if all(widths.values()):
        return parser(encoding=_BYTES)
    frame, meta = parser(encoding=_BYTES, usecols=[name for name, width in widths.items() if width])
    file.seek(0)
    try:
        with warnings.catch_warnings(action="ignore", category=UnicodeWarning):
            whole = pd.read_stata(file, convert_dates=False, convert_categoricals=False).set_axis(list(widths), axis=1)
    except UnicodeDecodeError as error:
        raise DataError(
            f"A long string holds bytes that are not UTF-8: {error.object[: error.end][-60:]!r}. "
            "Mend it with Stata's `unicode translate`."
        ) from None
    long = whole[[name for name, width in widths.items() if not width]]
    long = long.map(lambda text: text.encode(declared or _BYTES).decode(_BYTES)).astype("str")
    return pd.concat([frame, long], axis=1)[list(widths)], meta


def _check_transport(data: bytes) -> None:
    """A transport file counts no rows: ReadStat would take a further table for rows, and a stump for the whole."""
    if len(tables := _MEMBER.findall(data)) > 1:
        names = listing(name.decode("latin-1").strip() for name in tables)
        raise DataError(f"It holds {len(tables)} SAS data sets ({names}). Export the one to read by itself.")
    if len(data) % _RECORD:
        raise DataError("It ends in the middle of a record, so it is cut short or damaged. Download or save it again.")
