"""The functions that formulas offer: formulaic's, with some added and some mended."""

from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers import FactorValues
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_transform

from bayes_ldv._data.frames import is_numeric, is_text, plain
from bayes_ldv._errors import DataError

MAX_LEVELS = 2_000
OFFSET = "offset"
# How far a spline goes on beyond its data, as a share of their range.
_SPLINE_REACH = 0.01


def refuse_many_levels(name: object, count: int) -> None:
    if count > MAX_LEVELS:
        raise DataError(
            f"{name!r} has {count:,} levels, and the limit is {MAX_LEVELS:,}. If it is a number, make it numeric; "
            "if it is an id, pass it as group= or cluster=; otherwise merge levels."
        )


def settled(values: Any) -> Any:
    """A term's value in a type that formulaic codes rightly, and without levels that no row has."""
    if isinstance(values, FactorValues | dict) or np.ndim(values) != 1:
        return values
    column = plain(values if isinstance(values, pd.Series) else pd.Series(values))
    if is_numeric(column) or is_text(column):
        return column
    return column.astype("category").cat.remove_unused_categories()


def _factor(values: Any, *arguments: Any, **options: Any) -> Any:
    """formulaic's C, with whole numbers labelled 2 rather than 2.0."""
    column = settled(values if isinstance(values, pd.Series) else np.asarray(values))
    if column.dtype == np.float64 and (column % 1 == 0).all():
        column = column.astype(np.int64)
    return TRANSFORMS["C"](column, *arguments, **options)


@stateful_transform
def _spline(values: Any, *arguments: Any, _state: Any = None, **options: Any) -> Any:
    """formulaic's bs, which goes on a little beyond the sample, so that it has a derivative in the outermost rows."""
    if "upper_bound" in _state and "extrapolation" not in options and len(arguments) < 7:
        low, high = _state["lower_bound"], _state["upper_bound"]
        reach, x = _SPLINE_REACH * (high - low), np.asarray(values, dtype=float)
        if (beyond := x[(x < low - reach) | (x > high + reach)]).size:
            raise DataError(
                f"A bs() term was fitted on values from {low:g} to {high:g}, and says nothing about {beyond[0]:g}. "
                "Stay within that range, or use cr(), which goes on as a straight line."
            )
        options["extrapolation"] = "extend"
    return TRANSFORMS["bs"](values, *arguments, _state=_state, **options)


def _exp10(values: Any) -> Any:
    """formulaic's own is the tenth power."""
    return np.power(10.0, values)


def _offset(values: Any) -> Any:
    column = plain(values if isinstance(values, pd.Series) else pd.Series(np.asarray(values)))
    if not is_numeric(column):
        raise DataError("offset() takes numbers, not text, levels or dates. Make that column numeric.")
    return column.astype(float)


# lag() would read the row above, whoever's it is.
FUNCTIONS = {name: function for name, function in TRANSFORMS.items() if name != "lag"} | {
    "C": _factor,
    "bs": _spline,
    "exp10": _exp10,
    OFFSET: _offset,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "log1p": np.log1p,
}
