"""What kind of file a path holds, and the bytes inside a compressed one."""

import bz2
import gzip
import io
import lzma
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePath
from typing import BinaryIO

from bayes_ldv._errors import DataError, listing

OLD_EXCEL = b"\xd0\xcf\x11\xe0"
SAS_TRANSPORT = b"HEADER RECORD*******LIB"
_ZIP = b"PK\x03\x04"
_SIGNATURES = {
    b"PAR1": "Parquet",
    b"$FL2": "SPSS",
    b"$FL3": "SPSS",
    b"<stata_dta>": "Stata",
    OLD_EXCEL: "Excel",
    SAS_TRANSPORT: "SAS",
    bytes(12) + b"\xc2\xea\x81\x60": "SAS",
}
# Not .xls: many programs give that name to tab-separated text.
_SUFFIXES = {
    ".dta": "Stata",
    ".sav": "SPSS",
    ".zsav": "SPSS",
    ".por": "SPSS",
    ".sas7bdat": "SAS",
    ".xpt": "SAS",
    ".parquet": "Parquet",
    ".xlsx": "Excel",
}
_FOREIGN = {".rds", ".rda", ".rdata", ".sas7bcat", ".ods", ".xlsb", ".json", ".jsonl", ".pkl", ".pickle", ".nc"}
_MOST_BYTES = 4 * 2**30
SAVE_AS = "Save the table as CSV, Excel (.xlsx), Stata, SPSS, SAS or Parquet."


@contextmanager
def opened(path: Path) -> Iterator[tuple[BinaryIO, str]]:
    """The file's content and its format. Gzip, bzip2, xz and a zip archive of one file are unpacked."""
    _refuse_foreign(path)
    with path.open("rb") as file:
        content, name = _unpacked(file, path)
        _refuse_foreign(name)
        file_format = _format_of(content, name)
        content.seek(0)
        yield content, file_format


def _refuse_foreign(name: PurePath) -> None:
    if name.suffix.lower() in _FOREIGN:
        raise DataError(f"{name.suffix} files are not read. {SAVE_AS}")


def _start(file: BinaryIO) -> bytes:
    file.seek(0)
    start = file.read(32)
    file.seek(0)
    return start


def _format_of(file: BinaryIO, name: PurePath) -> str:
    """The format, by the file's first bytes where they tell, since names often mislead."""
    start = _start(file)
    for signature, file_format in _SIGNATURES.items():
        if start.startswith(signature):
            return file_format
    if start.startswith(b"**COMPRESSED**"):
        raise DataError("It was written by SAS's PROC CPORT, which only SAS reads. Export it with the XPORT engine.")
    if start.startswith(_ZIP):
        if not _is_workbook(file):
            raise DataError("It holds an archive within an archive. Unpack it first.")
        return "Excel"
    return _SUFFIXES.get(name.suffix.lower(), "text")


def _is_workbook(file: BinaryIO) -> bool:
    with zipfile.ZipFile(file) as archive:
        return "xl/workbook.xml" in archive.namelist()


def _unpacked(file: BinaryIO, path: Path) -> tuple[BinaryIO, PurePath]:
    """What a compressed file holds, and under which name; any other file as it is."""
    start = _start(file)
    name = PurePath(path.stem if path.suffix.lower() in (".gz", ".bz2", ".xz") else path.name)
    stream: io.BufferedIOBase
    if start.startswith(b"\x1f\x8b"):
        stream = gzip.GzipFile(fileobj=file)
    elif start.startswith(b"BZh") and start[4:10] == b"1AY&SY":
        stream = bz2.BZ2File(file)
    elif start.startswith(b"\xfd7zXZ"):
        stream = lzma.LZMAFile(file)  # noqa: SIM115
    elif start.startswith(_ZIP) and not _is_workbook(file):
        stream, name = _only_member(zipfile.ZipFile(file))
    else:
        return file, name
    content = io.BytesIO()
    with stream:
        while content.write(stream.read(2**24)):
            if content.tell() > _MOST_BYTES:
                raise DataError(f"It unpacks to more than {_MOST_BYTES >> 30} GB. Unpack it yourself first.")
    return content, name


def _only_member(archive: zipfile.ZipFile) -> tuple[io.BufferedIOBase, PurePath]:
    names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
    if len(names) != 1:
        raise DataError(f"The archive holds {len(names)} files ({listing(names)}). Unpack the one to read.")
    member = archive.open(names[0])
    assert isinstance(member, io.BufferedIOBase)
    return member, PurePath(names[0].strip())
