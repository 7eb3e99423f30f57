"""Rows of totals under a table, which would pass for observations."""

import re

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from bayes_ldv._data.reading.grid import Grid
from bayes_ldv._data.reading.options import Options
from bayes_ldv._data.reading.read_log import ReadLog
from bayes_ldv._errors import DataError

_LABEL = re.compile(
    r"(?i)((grand )?totals?( \(.*\))?|sum|mean|median|average|summe|gesamt|итого?|всего|合计|总计|合計|総計)\s*:?"
)
# A total may have a mean, an sd and a count below it.
_LAST_ROWS = 6
# With fewer terms, a last value is their sum by chance too often.
_FEWEST_TERMS = 5


def check_labelled_totals(grid: Grid, rows: np.ndarray, options: Options, log: ReadLog) -> None:
    """No model would stumble on the label, which is in a column that it does not use."""
    for position in () if options.keeps_all_rows else rows[max(len(rows) - _LAST_ROWS, 1) :].tolist():
        for column, cell in zip(grid.columns, grid.row(position), strict=True):
            if _LABEL.fullmatch(cell) and pc.equal(column, cell).true_count == 1:
                lines = grid.lines[rows[rows >= position]].tolist()
                cause = f"{grid.place(position).capitalize()} is labelled {cell!r} and looks like a summary, not data."
                if options.skip is None:
                    raise DataError(f"{cause} Pass skip={lines} to leave out the last rows, or skip=[] to keep them.")
                log.notes.append(f"{cause} It was kept; if wrong, add {lines} to skip=.")
                return


def note_unlabelled_total(frame: pd.DataFrame, grid: Grid, options: Options, log: ReadLog) -> None:
    """A spreadsheet's AutoSum leaves no label."""
    for name, column in () if options.keeps_all_rows else frame.items():
        if column.dtype not in (np.float64, np.int64):
            continue
        above, last = column.to_numpy()[:-1], column.iloc[-1]
        # The first test spares nearly every column a pass over its rows.
        if not 0 < last < np.inf or (above[:100] >= last).any() or (above < 0).any():
            continue
        if (above > 0).sum() >= _FEWEST_TERMS and np.isclose(np.nansum(above), last, rtol=1e-6, atol=0):
            log.notes.append(
                f"In {grid.place(-1)}, {name!r} is the sum of the rows above. It was kept; if that is a row of totals, "
                f"pass skip={[*map(int, options.skip or ()), int(grid.lines[-1])]}."
            )
            return
