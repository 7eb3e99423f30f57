"""Where the table lies among a file's rows: below any title, and above any notes or totals."""

import re

import numpy as np

from bayes_ldv._data.numerals import ANY_NUMBER, MISSING
from bayes_ldv._data.reading.grid import Grid, Row
from bayes_ldv._data.reading.options import Options
from bayes_ldv._data.reading.read_log import ReadLog
from bayes_ldv._data.reading.totals import check_labelled_totals
from bayes_ldv._errors import DataError, listing

SAMPLE_ROWS = 200
is_number = re.compile(ANY_NUMBER).fullmatch


def find_header(top: list[Row], options: Options, log: ReadLog, unit: str = "line") -> Row | None:
    """The row of column names among the first rows of a file; None if the caller says that it has none."""
    rows = [(line, [cell.strip() for cell in cells]) for line, cells in top if line not in (options.skip or ())]
    rows = [row for row in rows if any(row[1])]
    if not rows:
        raise DataError("It holds no data.")
    if options.header is not None:
        log.settings["header"] = options.header
        header = next((row for row in rows if row[0] == options.header), None)
        if options.header and header is None:
            raise DataError(f"header={options.header} points at no names. {unit.title()}s are counted from 1.")
        return header
    position = _guess_header(rows, unit)
    log.settings["header"] = line = rows[position][0]
    if position:
        title = next(filter(None, rows[0][1]))[:60]
        log.notes.append(
            f"Took the names from {unit} {line} and skipped what is above it ({title!r}); if wrong, pass header=."
        )
    return rows[position]


def _guess_header(rows: list[Row], unit: str) -> int:
    filled = [{j: cell for j, cell in enumerate(cells) if cell} for _, cells in rows]
    body = filled[len(filled) // 2 :]
    votes: dict[int, list[bool]] = {}
    for cells in body:
        for j, cell in cells.items():
            votes.setdefault(j, []).append(cell in MISSING or bool(is_number(cell)))
    numeric = {j for j, column in votes.items() if 2 * sum(column) > len(column)}

    def words(position: int) -> int:
        """How many columns of numbers hold a word in this row."""
        cells = filled[position] if position < len(rows) else {}
        return sum(j in numeric and cell not in MISSING and not is_number(cell) for j, cell in cells.items())

    def is_wide(cells: dict[int, str]) -> bool:
        # The first name is empty in the files of R and pandas.
        return 2 * (len(cells) + (0 not in cells and 0 in votes)) > len(votes)

    position = next((i for i, cells in enumerate(filled) if is_wide(cells)), 0)
    # A title can be cut up by its own commas. It shows by the full row of names that follows it.
    for later in range(position + 1, min(position + 20, len(rows))):
        if not words(later) or (len(filled[later]) >= len(votes) and words(later) < len(numeric)):
            break
        if words(later) == len(numeric) and len(filled[later]) >= len(votes):
            if len(filled[position]) < len(votes) or len(filled[position]) > len(filled[later]):
                position = later
            elif len(numeric) > 1:
                first, second = rows[position][0], rows[later][0]
                raise DataError(
                    f"Both {unit} {first} ({listing(filled[position].values(), 3)}) and {unit} {second} "
                    f"({listing(filled[later].values(), 3)}) look like column names. "
                    f"Pass header={second}, or header={first} with skip=[{second}]."
                )
    if not words(position) and any(j in numeric and is_number(cell) for j, cell in filled[position].items()):
        line = rows[position][0]
        raise DataError(
            f"{unit.title()} {line} ({listing(filled[position].values(), 4)}) looks like data, not column names. "
            f"Pass header={line} if it does hold the names, or header=False if the file has none."
        )
    return position


def data_rows(grid: Grid, options: Options, log: ReadLog) -> np.ndarray:
    """Marks the observations: not the empty rows, the skipped ones, or notes under the table."""
    counts = grid.filled()
    keep = counts > 0
    if options.skip is not None:
        keep &= ~np.isin(grid.lines, list(options.skip))
    elif keep.any():
        _drop_notes(grid, counts, keep, log)
    if not keep.any():
        raise DataError("It has column names but no rows of data.")
    check_labelled_totals(grid, np.flatnonzero(keep), options, log)
    return keep


def _drop_notes(grid: Grid, counts: np.ndarray, keep: np.ndarray, log: ReadLog) -> None:
    """A note is a lone text cell at the start of a last row, set off by a gap or standing under numbers."""
    full = np.flatnonzero(counts > 1)
    tail = np.flatnonzero(keep[full[-1] + 1 :]) + full[-1] + 1 if len(full) else full
    if not 0 < len(tail) <= 20:
        return
    above, rows = grid.row(full[-1]), [grid.row(position) for position in tail.tolist()]
    first = next(j for j, cell in enumerate(above) if cell or rows[0][j])
    notes = [row[first] for row in rows]
    if any(not note or note in MISSING or is_number(note) for note in notes):
        return
    if grid.lines[tail[0]] > grid.lines[full[-1]] + 1 or is_number(above[first]):
        keep[tail] = False
        log.notes.append(
            f"Left out the note under the table, from {grid.place(tail[0])} ({notes[0][:60]!r}); skip=[] keeps it."
        )
