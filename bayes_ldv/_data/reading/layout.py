"""Where the table lies among a file's rows: below any title, and above any notes or totals."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bayes_ldv._data.numerals import MISSING
from bayes_ldv._data.reading.descriptions import described, is_survey_export
from bayes_ldv._data.reading.grid import Grid, Row, is_number, numeric_columns
from bayes_ldv._data.reading.options import Options
from bayes_ldv._data.reading.read_log import ReadLog
from bayes_ldv._data.reading.totals import check_labelled_totals
from bayes_ldv._errors import DataError, listing

SAMPLE_ROWS = 200


def find_header(top: list[Row], options: Options, log: ReadLog, unit: str = "line") -> Row | None:
    """The row of column names among the first rows of a file; None if the caller says that it has none."""
    rows = [(line, [cell.strip() for cell in cells]) for line, cells in top if line not in (options.skip or ())]
    rows = [row for row in rows if any(row[1])]
    if not rows:
        raise DataError("It holds no data.")
    if options.header is False:
        log.settings["header"] = False
        return None
    if options.header is None:
        position = _guess_header(rows, unit, log)
    elif (position := next((i for i, row in enumerate(rows) if row[0] == options.header), -1)) < 0:
        raise DataError(f"header={options.header} points at no names. {unit.title()}s are counted from 1.")
    log.settings["header"] = line = rows[position][0]
    if position and options.header is None:
        title = next(filter(None, rows[0][1]))[:60]
        log.notes.append(
            f"Took the names from {unit} {line} and skipped what is above it ({title!r}); if wrong, pass header=."
        )
    below = rows[position + 1 :]
    if not options.keeps_all_rows and (count := described(rows[position][1], [cells for _, cells in below])):
        log.described = [line for line, _ in below[:count]]
        log.notes.append(
            f"Left out {unit}(s) {', '.join(map(str, log.described))} under the names, as questions or units "
            f"({listing((cell[:40] for cell in below[0][1] if cell), 2)}). If they are data, pass skip=[]; if they are "
            "the names, pass header=."
        )
    return rows[position]


def are_years(names: list[str]) -> bool:
    """Whether these are years in order, a decade apart at most, as name the columns of a wide table."""
    if not all(name.isdecimal() and 1800 <= int(name) <= 2100 for name in names):
        return False
    steps = np.diff([int(name) for name in names])
    return bool((abs(steps) <= 10).all() and ((steps > 0).all() or (steps < 0).all()))


def _guess_header(rows: list[Row], unit: str, log: ReadLog) -> int:
    table = [cells for _, cells in rows]
    if is_survey_export(table):
        return 0
    filled = [{j: cell for j, cell in enumerate(cells) if cell} for cells in table]
    used = {j for cells in filled[len(filled) // 2 :] for j in cells}
    numeric = numeric_columns(table)

    def words(position: int) -> int:
        """How many columns of numbers hold a word in this row."""
        cells = filled[position] if position < len(rows) else {}
        return sum(j in numeric and cell not in MISSING and not is_number(cell) for j, cell in cells.items())

    def is_wide(cells: dict[int, str]) -> bool:
        # The first name is empty in the files of R and pandas.
        return 2 * (len(cells) + (0 not in cells and 0 in used)) > len(used)

    position = next((i for i, cells in enumerate(filled) if is_wide(cells)), 0)
    if used - {0} <= filled[position].keys() and described(table[position], table[position + 1 :]):
        return position
    # A title can be cut up by its own commas. It shows by the full row of names that follows it.
    for later in range(position + 1, min(position + 20, len(rows))):
        if not words(later) or (len(filled[later]) >= len(used) and words(later) < len(numeric)):
            break
        if words(later) == len(numeric) and len(filled[later]) >= len(used):
            if len(filled[position]) < len(used) or len(filled[position]) > len(filled[later]):
                position = later
            elif len(numeric) > 1:
                first, second = rows[position][0], rows[later][0]
                raise DataError(
                    f"Both {unit} {first} ({listing(filled[position].values(), 3)}) and {unit} {second} "
                    f"({listing(filled[later].values(), 3)}) look like column names. "
                    f"Pass header={second}, or header={first} with skip=[{second}]."
                )
    numbers = {j: cell for j, cell in filled[position].items() if j in numeric and is_number(cell)}
    if numbers and not words(position):
        line, shown = rows[position][0], listing(filled[position].values(), 4)
        below = [cells[j] for cells in filled[position + 1 :] for j in numbers if j in cells]
        alike = sum(len(cell) == 4 and cell.isdecimal() for cell in below)
        if not are_years(list(numbers.values())) or 2 * alike >= len(below) or (len(numbers) < 3 and alike):
            raise DataError(
                f"{unit.title()} {line} ({shown}) looks like data, not column names. "
                f"Pass header={line} if it does hold the names, or header=False if the file has none."
            )
        log.notes.append(f"Took the years in {unit} {line} ({shown}) as names; if they are data, pass header=False.")
    return position


def data_rows(grid: Grid, options: Options, log: ReadLog) -> np.ndarray:
    """Marks the observations: not the empty rows, the skipped ones, or notes under the table."""
    counts = grid.filled()
    keep = (counts > 0) & ~np.isin(grid.lines, log.described)
    if not options.keeps_all_rows:
        _drop_repeated_names(grid, keep, log)
    if options.skip is not None:
        keep &= ~np.isin(grid.lines, list(options.skip))
    elif keep.any():
        _drop_notes(grid, counts, keep, log)
    if not keep.any():
        raise DataError("It has column names but no rows of data.")
    check_labelled_totals(grid, np.flatnonzero(keep), options, log)
    return keep


def _drop_repeated_names(grid: Grid, keep: np.ndarray, log: ReadLog) -> None:
    """Files that were joined end to end each bring their names."""
    named = [(name, cells) for name, cells in zip(grid.names, grid.columns, strict=True) if name]
    if len(named) < 2 or any(pa.types.is_floating(cells.type) for _, cells in named):
        return
    repeats = keep.copy()
    for name, cells in named:
        repeats &= np.asarray(pc.equal(cells, name).fill_null(False))
        if not repeats.any():
            return
    keep &= ~repeats
    log.notes.append(
        f"Left out {repeats.sum()} row(s) that repeat the names, first {grid.place(int(repeats.argmax()))}; "
        "skip=[] keeps them."
    )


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
