"""Which row of a file each row of a frame came from, so that an error can point into the user's own file."""

from typing import Any, Self

import numpy as np
import pandas as pd

_KEY = "file"


class _Origin(str):
    """The file's name, with each row's number in it.

    It lives in `attrs`, which pandas copies deeply at every step and writes to Parquet as JSON. So it is text to those.
    """

    rows: np.ndarray | range
    labels: pd.Index

    def __deepcopy__(self, _: Any) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str(self),)


def mark(frame: pd.DataFrame, file_name: str, rows: np.ndarray | None) -> None:
    """Record the origin of a frame that was just read. Without `rows`, they are counted from 1."""
    frame.attrs[_KEY] = origin = _Origin(file_name)
    origin.rows, origin.labels = range(1, len(frame) + 1) if rows is None else rows, frame.index


def still_valid(frame: pd.DataFrame) -> dict[str, Any]:
    """The `attrs` to keep of a user's frame. With any other index than the first, labels may have been given afresh."""
    origin = frame.attrs.get(_KEY)
    return {_KEY: origin} if isinstance(origin, _Origin) and frame.index.is_(origin.labels) else {}


def row_name(table: pd.Series | pd.DataFrame, position: Any) -> str:
    """A row as the user knows it: by its place in their file where that is known, and by its index label."""
    label, origin = table.index[int(position)], table.attrs.get(_KEY)
    return f"{origin.rows[label]} of {origin} (index {label})" if isinstance(origin, _Origin) else str(label)
