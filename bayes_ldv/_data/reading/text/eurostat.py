"""The cells of Eurostat's tables, in which ':' is a missing value and letters after a number are flags."""

from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from bayes_ldv._data.reading.grid import Grid, blanked
from bayes_ldv._data.reading.options import Options
from bayes_ldv._data.reading.read_log import ReadLog


def without_flags(grid: Grid, options: Options, log: ReadLog) -> Grid:
    r"""Eurostat's table, known by a first name such as 'unit,geo\TIME_PERIOD', in plain numbers. Any other as it is."""
    if "\\time" not in grid.names[0].lower():
        return grid
    columns, example = list(grid.columns), None
    for j, (name, cells) in enumerate(zip(grid.names, grid.columns, strict=True)):
        if j and not pa.types.is_floating(cells.type) and (options.types or {}).get(name) != "text":
            plain = pc.replace_substring_regex(cells, r"^(:|-?[0-9.]+) +[A-Za-z@]+$", r"\1")
            if example is None and (position := pc.index(pc.not_equal(plain, cells), True).as_py()) >= 0:
                example = f"{cells[position].as_py()!r} in {grid.place(position)}; types={{{name!r}: 'text'}}"
            columns[j] = blanked(plain, pc.equal(plain, ":"))
    if example:
        log.notes.append(f"Left out Eurostat's flags, as of {example} keeps a column's.")
    return replace(grid, columns=columns)
