"""The row names that R's write.table puts first in each line, with no name above them."""

from bayes_ldv._data.reading.grid import Row, is_number
from bayes_ldv._data.reading.options import Options
from bayes_ldv._data.reading.read_log import ReadLog


def name_row_names(top: list[Row], data: bytes, delimiter: str, options: Options, log: ReadLog) -> None:
    """If the first rows of the file have one cell more than the names, and it is R's, add a name for it."""
    rows = [row for row in top if row[0] >= (options.header or 0) and row[0] not in (options.skip or ())]
    start = max((i for i, (_, cells) in enumerate(rows) if len(cells) != len(rows[-1][1])), default=None)
    if start is None or options.header not in (None, rows[start][0]):
        return
    names, body = rows[start][1], [cells for _, cells in rows[start + 1 :]]
    if len(names) + 1 != len(body[0]) or len(body) <= start or len({cells[0] for cells in body}) < len(body):
        return
    # Under a title, the wider row would be the names, with words above the numbers.
    if not any(map(is_number, body[0])) and any(map(is_number, body[-1])):
        return
    lines = data[: 2**24].split(b"\n", rows[-1][0])
    is_quoted = all(text.startswith(b'"') for line, _ in rows[start:] for text in lines[line - 1 : line])
    if len(names) == 1 and not is_number(body[0][0]) and lines[rows[start + 1][0] - 1].endswith(b'"'):
        return  # as likely a title above two names
    if any(cells[-1].strip() for cells in body) and (is_quoted or _is_no_split_cell(body, delimiter)):
        name = next(name for name in ("row" + "_" * n for n in range(len(names) + 1)) if name not in names)
        names.insert(0, name)
        log.notes.append(f"Each row has one more cell than there are names: took the first as R's row names, {name!r}.")


def _is_no_split_cell(body: list[list[str]], delimiter: str) -> bool:
    """Without R's quotation marks, the extra cell may be part of 'Ann Lee' or of '10,5'."""
    if len(body) < 2 or not all(cells[-1].strip() for cells in body):
        return False
    if not all(cells[0].isdecimal() for cells in body):
        return delimiter == "\t" and any(map(is_number, body[0]))
    if delimiter != "," or [int(cells[0]) for cells in body] == list(range(1, len(body) + 1)):
        return True
    return any("." in cell and is_number(cell) for cells in body for cell in cells)
