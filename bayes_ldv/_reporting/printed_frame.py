"""A data frame that prints as a formatted table, with its reading in words."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

import pandas as pd

from bayes_ldv._reporting.layout import Grid, Part, Summary

type Columns = Mapping[str, tuple[str, Callable[[Any], str]]]


class PrintedFrame(pd.DataFrame):
    """An ordinary data frame in all but its printing. What is computed from it, or an edited one, prints plainly."""

    _metadata: ClassVar[list[str]] = ["_summary", "_original"]

    @classmethod
    def _of(cls, table: pd.DataFrame, parts: Sequence[Part]) -> Self:
        printed = cls(table.copy())
        printed._summary, printed._original = Summary._of(parts), table
        return printed

    @property
    def _constructor(self) -> type[pd.DataFrame]:
        return pd.DataFrame

    def _shown(self) -> Any:
        return self._summary if hasattr(self, "_original") and self._original.equals(self) else pd.DataFrame(self)

    def __repr__(self) -> str:
        return repr(self._shown())

    def _repr_html_(self) -> str:
        return self._shown()._repr_html_()


def frame_grid(table: pd.DataFrame, columns: Columns, corner: str = "") -> Grid:
    """The index, then the chosen columns, each with its title and its format."""
    cells = [map(write, table[name]) for name, (_, write) in columns.items()]
    rows = [list(row) for row in zip(map(str, table.index), *cells, strict=True)]
    return Grid([corner, *(title for title, _ in columns.values())], rows)


def interval_columns(level: float, write: Callable[[float], str]) -> dict[str, tuple[str, Callable[[Any], str]]]:
    return {end: (f"{100 * level:g}% {end}", write) for end in ("lower", "upper")}
