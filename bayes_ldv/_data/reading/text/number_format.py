"""Settles a file's decimal mark from all its columns, and parses numbers exactly."""

from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from bayes_ldv._data.numerals import APOSTROPHES, SPACES, cell_bytes, group_marks, matches, number_pattern
from bayes_ldv._data.reading.grid import Grid
from bayes_ldv._data.reading.options import Options
from bayes_ldv._data.reading.read_log import ReadLog
from bayes_ldv._errors import DataError

_PROBE = 500
_OTHER = {".": ",", ",": "."}


@dataclass(frozen=True)
class NumberFormat:
    """`thousands` holds every mark that may stand between groups of digits."""

    decimal: str
    thousands: str

    def mismatch(self, cells: pa.Array) -> int:
        """The position of the first cell that is no number in this format, or -1."""
        pattern = number_pattern(self.decimal, self.thousands)
        early = pc.index(matches(cells[:_PROBE], pattern), False).as_py()
        return int(early if early >= 0 else pc.index(matches(cells, pattern), False).as_py())

    def plain(self, cells: pa.Array) -> tuple[pa.Array, str]:
        """Numbers of this format as a program writes them, and the thousands separator that they had, if any."""
        found = ""
        for mark in self.thousands:
            if pc.any(pc.match_substring(cells, mark)).as_py():
                cells, found = pc.replace_substring(cells, mark, ""), mark
        return pc.replace_substring(cells, ",", ".") if self.decimal == "," else cells, found


def as_floats(cells: pa.Array) -> pa.Array | None:
    """The nearest doubles, or None unless every cell is a number as a program writes it."""
    try:
        cells[:_PROBE].cast(pa.float64())  # a cast that fails still visits every cell
        return cells.cast(pa.float64())
    except pa.ArrowInvalid:
        return None


def number_format(grid: Grid, options: Options, log: ReadLog) -> NumberFormat:
    """The format that the options state or imply, or else the one that the cells show."""
    decimal = options.decimal or _OTHER.get(options.thousands or "") or _guess_decimal(grid, options, log)
    log.settings["decimal"] = decimal
    if options.thousands is None:
        return NumberFormat(decimal, group_marks(decimal))
    alike = [marks for marks in (SPACES, APOSTROPHES) if options.thousands and options.thousands in marks]
    return NumberFormat(decimal, alike[0] if alike else options.thousands)


def _guess_decimal(grid: Grid, options: Options, log: ReadLog) -> str:
    formats = {
        mark: NumberFormat(mark, group_marks(mark) if options.thousands is None else SPACES + APOSTROPHES)
        for mark in ".,"
    }
    proofs: dict[str, str] = {}  # for each mark, a cell that only it explains
    doubts: dict[str, str] = {}  # for each mark, a cell such as 1,234 that it leaves open

    def cite(name: str, cells: pa.Array, position: int) -> str:
        return f"{cells[position].as_py()!r} (column {name!r}, {grid.place(position)})"

    for name, cells in zip(grid.names, grid.columns, strict=True):
        if pa.types.is_floating(cells.type):
            proofs.setdefault(".", f"the numbers in column {name!r}")
            continue
        for mark in ".,":
            position = _first_with(cells, mark)
            if position < 0:
                continue
            against = formats[_OTHER[mark]].mismatch(cells)
            evidence = proofs if against >= 0 else doubts
            if mark not in evidence and formats[mark].mismatch(cells) < 0:
                evidence[mark] = cite(name, cells, against if against >= 0 else position)
    if len(proofs) == 2:
        raise DataError(f"It has both decimal marks: {proofs['.']} and {proofs[',']}. Pass decimal='.' or decimal=','.")
    if "," in proofs:
        log.notes.append(f"Took ',' as the decimal mark, as in {proofs[',']}; if wrong, pass decimal='.'.")
        return ","
    # Where commas may be decimal marks, points may separate thousands.
    doubt = doubts.get(",") or (doubts.get(".") if _may_be_continental(grid, log) else None)
    if doubt and not proofs:
        raise DataError(
            f"The mark in {doubt} may be decimal or may separate thousands, and no other cell settles it. "
            "Pass decimal='.' or decimal=','."
        )
    if "." in doubts and proofs and log.settings.get("delimiter") == ";":
        log.notes.append(
            f"Took the point in {doubts['.']} as decimal, because of {proofs['.']}; if wrong, pass decimal=','."
        )
    return "."


def _may_be_continental(grid: Grid, log: ReadLog) -> bool:
    return len(grid.columns) > 1 and log.settings.get("delimiter", ";") in ";\t"


def _first_with(cells: pa.Array, mark: str) -> int:
    if not (cell_bytes(cells) == ord(mark)).any():
        return -1
    early = pc.index(pc.match_substring(cells[:_PROBE], mark), True).as_py()
    return int(early if early >= 0 else pc.index(pc.match_substring(cells, mark), True).as_py())
