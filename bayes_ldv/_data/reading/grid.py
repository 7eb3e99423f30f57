"""A table's cells as text, before their types are known: what text files and worksheets have in common."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bayes_ldv._data.numerals import ANY_NUMBER, MISSING, cell_bytes

Row = tuple[int, list[str]]
"""A row's line in the file, counted from 1, and its cells."""
is_number = re.compile(ANY_NUMBER).fullmatch


@dataclass
class Grid:
    """Trimmed cells, null where empty, with the line of each row. `unit` is what the user's editor calls a line.

    For speed, a column that plainly holds numbers with decimal points may be parsed already.
    """

    names: list[str]
    columns: list[pa.Array]
    lines: np.ndarray
    unit: str = "line"

    def keep(self, rows: np.ndarray) -> "Grid":
        """The grid with only the rows that the mask marks."""
        if rows.all():
            return self
        return Grid(self.names, [column.filter(rows) for column in self.columns], self.lines[rows], self.unit)

    def row(self, position: int) -> list[str]:
        return [str(column[position].as_py()) if column[position].is_valid else "" for column in self.columns]

    def filled(self) -> np.ndarray:
        """The number of non-empty cells in each row."""
        gappy = [column for column in self.columns if column.null_count]
        counts = np.full(len(self.lines), len(self.columns) - len(gappy))
        for column in gappy:
            counts += np.asarray(column.is_valid())
        return counts

    def place(self, position: int) -> str:
        return f"{self.unit} {self.lines[position]}"


def numeric_columns(rows: Sequence[list[str]]) -> set[int]:
    """The columns that mostly hold numbers in the lower half of these rows, well below any names."""
    balance: Counter[int] = Counter()
    for cells in rows[len(rows) // 2 :]:
        balance.update({j: 1 if cell in MISSING or is_number(cell) else -1 for j, cell in enumerate(cells) if cell})
    return set(+balance)


def trimmed(cells: pa.Array) -> pa.Array:
    """The cells without surrounding white space, and null where nothing else is left."""
    text = cell_bytes(cells)
    if text.min(initial=255) <= ord(" ") or text.max(initial=0) > 127:
        cells = pc.utf8_trim_whitespace(cells)
    return blanked(cells, pc.equal(pc.binary_length(cells), 0))


def blanked(cells: pa.Array, where: pa.Array) -> pa.Array:
    return pc.if_else(where, None, cells) if where.true_count else cells


def from_rows(names: list[str], rows: Sequence[Row], unit: str = "line") -> Grid:
    """A grid as wide as `names`; short rows end in empty cells."""
    columns = [
        trimmed(pa.array([cells[j] if j < len(cells) else "" for _, cells in rows], pa.large_string()))
        for j in range(len(names))
    ]
    return Grid(names, columns, np.array([line for line, _ in rows], dtype=int), unit)
