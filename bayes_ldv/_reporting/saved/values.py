"""Labels and options as strict JSON. What JSON lacks is an object with one key, which names the type."""

import datetime
import math
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from bayes_ldv._errors import DataError


def encode(value: Any) -> Any:
    match value:
        case np.bool_() | np.integer() | np.str_():
            return value.item()
        case None | bool() | int() | str():
            return value
        case float() | np.floating():
            return float(value) if math.isfinite(value) else {"$float": str(float(value))}
        case Mapping() if all(isinstance(key, str) and not key.startswith("$") for key in value):
            return {str(key): encode(entry) for key, entry in value.items()}
        case Mapping():
            return {"$pairs": [[encode(key), encode(entry)] for key, entry in value.items()]}
        case tuple():
            return {"$tuple": [encode(entry) for entry in value]}
        case list() | range() | set() | np.ndarray() | pd.Index() | pd.Series() | pd.api.extensions.ExtensionArray():
            return [encode(entry) for entry in value]
        case datetime.datetime() | np.datetime64():
            return {"$datetime": pd.Timestamp(value).isoformat()}
        case datetime.date():
            return {"$date": value.isoformat()}
        case datetime.timedelta():
            return {"$duration": pd.Timedelta(value).isoformat()}
        case Decimal():
            return {"$decimal": str(value)}
        case pd.Period():
            return {"$period": [value.ordinal, value.freqstr]}
        case pd.Interval():
            return {"$interval": [encode(value.left), encode(value.right), value.closed]}
    raise DataError(f"{value!r} is a {type(value).__name__}, which a saved fit cannot hold. Make it text or a number.")


_DECODERS: dict[str, Callable[[Any], Any]] = {
    "$float": float,
    "$pairs": dict,
    "$tuple": tuple,
    "$datetime": pd.Timestamp,
    "$date": datetime.date.fromisoformat,
    "$duration": pd.Timedelta,
    "$decimal": Decimal,
    "$period": lambda parts: pd.Period(ordinal=parts[0], freq=parts[1]),
    "$interval": lambda parts: pd.Interval(*parts),
}


def decode_object(entries: dict[str, Any]) -> Any:
    """The `object_hook` that undoes `encode`."""
    key = next(iter(entries), "")
    return _DECODERS[key](entries[key]) if key.startswith("$") else entries
