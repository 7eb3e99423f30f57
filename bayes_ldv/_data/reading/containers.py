"""What kind of file a path holds, and the bytes inside a compressed one."""

import bz2
import gzip
import io
import lzma
import zipfile
from pathlib import Path

from bayes_ldv._errors import DataError, listing

OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_ZIP = b"PK\x03\x04"
_SIGNATURES = {b"PAR1": "Parquet", b"$FL2": "SPSS", b"$FL3": "SPSS", b"<stata_dta>": "Stata", OLD_EXCEL: "Excel"}
# Not .xls: many programs give that name to tab-separated text.
_SUFFIXES = {".dta": "Stata", ".sav": "SPSS", ".zsav": "SPSS", ".por": "SPSS", ".parquet": "Parquet", ".xlsx": "Excel"}
_FOREIGN = {".rds", ".rda", ".rdata", ".sas7bdat", ".xpt", ".ods", ".xlsb", ".json", ".jsonl", ".pkl", ".pickle", ".nc"}
_MOST_BYTES = 4 * 2**30
SAVE_AS = "Save the table as CSV, Excel (.xlsx), Stata, SPSS or Parquet."


def format_of(path: Path) -> str:
    """The format, by the file's first bytes where they tell, since names often mislead."""
    if path.suffix.lower() in _FOREIGN:
        raise DataError(f"{path.suffix} files are not read. {SAVE_AS}")
    with path.open("rb") as file:
        start = file.read(16)
    for signature, name in _SIGNATURES.items():
        if start.startswith(signature):
            return name
    if start.startswith(_ZIP):
        with zipfile.ZipFile(path) as archive:
            if "xl/workbook.xml" in archive.namelist():
                return "Excel"
    return _SUFFIXES.get(path.suffix.lower(), "text")


def unpacked(path: Path) -> bytes:
    """The file's bytes, decompressed if it is gzip, bzip2, xz or a zip archive of one file."""
    data = path.read_bytes()
    stream: io.BufferedIOBase
    if data.startswith(b"\x1f\x8b"):
        stream = gzip.GzipFile(fileobj=io.BytesIO(data))
    elif data.startswith(b"BZh") and data[4:10] == b"1AY&SY":
        stream = bz2.BZ2File(io.BytesIO(data))
    elif data.startswith(b"\xfd7zXZ"):
        stream = lzma.LZMAFile(io.BytesIO(data))  # noqa: SIM115
    elif data.startswith(_ZIP):
        stream = _only_member(zipfile.ZipFile(io.BytesIO(data)))
    else:
        return data
    with stream:
        pieces, size = [], 0
        while piece := stream.read(2**24):
            pieces.append(piece)
            size += len(piece)
            if size > _MOST_BYTES:
                raise DataError(f"It unpacks to more than {_MOST_BYTES >> 30} GB. Unpack it yourself first.")
    data = b"".join(pieces)
    if data.startswith((*_SIGNATURES, _ZIP)):
        raise DataError("Only text files are read while compressed. Unpack it first.")
    return data


def _only_member(archive: zipfile.ZipFile) -> io.BufferedIOBase:
    names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
    if len(names) != 1:
        raise DataError(f"The archive holds {len(names)} files ({listing(names)}). Unpack the one to read.")
    member = archive.open(names[0])
    assert isinstance(member, io.BufferedIOBase)
    return member
