"""What the caller said about a file, checked."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real

from bayes_ldv._data.numerals import APOSTROPHES, SPACES
from bayes_ldv._errors import SpecificationError, listing

_GRID = ("decimal", "thousands", "header", "skip", "missing", "types")
_APPLICABLE = {
    "text": ("encoding", "delimiter", *_GRID),
    "Excel": ("sheet", *_GRID),
    "Stata": ("encoding", "missing", "types", "labels"),
    "SPSS": ("encoding", "missing", "types", "labels"),
    "SAS": ("encoding", "missing", "types"),
    "Parquet": (),
}


@dataclass(frozen=True)
class Options:
    """The keywords of `read`. None leaves a matter to be guessed."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    header: int | None = None
    skip: Collection[int] | None = None
    sheet: str | int | None = None
    missing: Collection[str | float] | None = None
    types: Mapping[str, str] | None = None
    labels: bool | None = None

    @property
    def keeps_all_rows(self) -> bool:
        return self.skip is not None and not len(self.skip)

    def check(self, file_format: str) -> None:
        """Refuse an option that is malformed, or that means nothing in this format."""
        applicable = _APPLICABLE[file_format]
        valid = self._validity()
        for field in fields(self):
            value = getattr(self, field.name)
            if value is None:
                continue
            if field.name not in applicable:
                others = f"They take {listing(applicable)}." if applicable else "They take no options."
                raise SpecificationError(f"{field.name}= does not apply to {file_format} files. {others}")
            is_valid, expected = valid[field.name]
            if not is_valid:
                raise SpecificationError(f"{field.name}={value!r} is not valid. Pass {expected}.")

    def _validity(self) -> dict[str, tuple[bool, str]]:
        delimiter, types = self.delimiter, self.types
        return {
            "encoding": (_is_encoding(self.encoding), "the name of a text encoding, such as 'utf-8' or 'cp1251'"),
            "delimiter": (
                isinstance(delimiter, str) and len(delimiter) == 1 and delimiter not in '"\r\n\0',
                "one character, such as ',', ';', '\\t', or ' ' for runs of spaces",
            ),
            "decimal": (self.decimal in (".", ","), "'.' or ','"),
            "thousands": (
                self.thousands in ("", ".", ",", *SPACES, *APOSTROPHES) and self.thousands != self.decimal,
                "',', '.', ' ' or \"'\", other than the decimal mark, or '' for none",
            ),
            "header": (
                self.header is False or _is_position(self.header),
                "the line that holds the names, counted from 1, or False if there is none",
            ),
            "skip": (
                isinstance(self.skip, Collection) and all(map(_is_position, self.skip)),
                "a list of lines, counted from 1",
            ),
            "sheet": (isinstance(self.sheet, str) or _is_position(self.sheet), "a name, or a number counted from 1"),
            "missing": (
                isinstance(self.missing, Collection)
                and not isinstance(self.missing, Mapping)
                and all(isinstance(marker, str | Real) for marker in self.missing),
                "a list of markers for all columns, such as ['refused', -99]",
            ),
            "types": (
                isinstance(types, Mapping) and all(kind in ("number", "text") for kind in types.values()),
                "a mapping from column names to 'number' or 'text'",
            ),
            "labels": (isinstance(self.labels, bool), "True or False"),
        }


def _is_position(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 1


def _is_encoding(name: str | None) -> bool:
    try:
        "a".encode(name or "")
    except (LookupError, TypeError, ValueError):
        return False
    return True
