"""A text file's bytes as UTF-8 with Unix line ends."""

import codecs
import re

from bayes_ldv._data.reading.containers import SAVE_AS
from bayes_ldv._data.reading.read_log import ReadLog
from bayes_ldv._data.reading.text.code_pages import guess_code_page, is_mostly
from bayes_ldv._errors import DataError

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def as_utf8(data: bytes, encoding: str | None, log: ReadLog) -> bytes:
    """Decode strictly, and drop byte-order marks and whatever blank lines end the file."""
    encoding = log.settings["encoding"] = encoding or _detect(data, log)
    if not (encoding == "utf-8" and data.isascii()):
        try:
            data = data.decode(encoding).replace("\ufeff", "").encode()
        except UnicodeDecodeError as error:
            line = data[: error.start].decode(encoding, "replace").count("\n") + 1
            raise DataError(
                f"Line {line} holds bytes ({data[error.start : error.end]!r}) that are not {encoding}. "
                "Pass the right encoding=, or repair the line."
            ) from None
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    data = data.rstrip(b"\n\x1a\0")
    if b"\0" in data and not re.search(rb"[\x01-\x08]|\0[^\0\n\t ,;|\"]", data):
        data = data.replace(b"\0", b"")  # fixed-width exports pad the ends of cells
    if b"\0" in data or re.match(rb"(?i)\s*<(\?xml|!doctype|html|table)", data):
        raise DataError(f"It is binary, HTML or XML, not a table in plain text. {SAVE_AS}")
    return data


def _detect(data: bytes, log: ReadLog) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Digits and delimiters in UTF-16 have a zero byte, always on the same side.
    even, odd = data[0:4000:2].count(0), data[1:4000:2].count(0)
    if max(even, odd) > max(10 * min(even, odd), len(data[:4000]) / 20):
        return "utf-16-be" if even > odd else "utf-16-le"
    if data.isascii():
        return "utf-8"
    if b"\0" in data[:4000] and re.search(rb"[\x01-\x08]", data[:4000]):
        raise DataError(f"It is binary, not a table in plain text. {SAVE_AS}")
    damaged = data.decode("utf-8", "replace").count("\ufffd")
    # UTF-8 with a few bad bytes is reported as that: a code page would garble all its sound words.
    if damaged == data.count("\ufffd".encode()) or is_mostly(data, "utf-8"):
        return "utf-8"
    encoding, note = guess_code_page(data)
    log.notes.append(note)
    return encoding
