"""Find the ids of new data among those of the sample, where one frame may hold numbers and the other text."""

from decimal import Decimal, InvalidOperation
from typing import Any

import numpy as np
import pandas as pd

from bayes_ldv._data.frames import level_name
from bayes_ldv._data.labels import Label
from bayes_ldv._errors import DataError
from bayes_ldv._numerics.compiler import Indices


def _number(value: Any) -> Decimal | str:
    """Exact, so that long ids stay apart. An id that is no number stays its text."""
    text = str(level_name(value.code if isinstance(value, Label) else value)).strip()
    try:
        return number if (number := Decimal(text)).is_finite() else text
    except InvalidOperation:
        return text


def _is_text(ids: pd.Index) -> bool:
    return any(isinstance(value, str) and not isinstance(value, Label) for value in ids[:1])


def _has_labels(ids: pd.Index) -> bool:
    return any(isinstance(value, Label) for value in ids[:1])


def places_among(ids: pd.Index, known: pd.Index) -> Indices:
    """Each id's place among the known ones, or -1. The text '007' is the number 7, unless another text is too."""
    if ids.dtype == known.dtype != object and not (_has_labels(ids) or _has_labels(known)):
        return known.get_indexer(ids)
    as_text = all(_is_text(each) or _has_labels(each) for each in (ids, known))
    new, old = ([(str if as_text else _number)(value) for value in each] for each in (ids, known))
    shared = set(new) & set(old)
    for keys, values in ((new, ids), (old, known)):
        first: dict[Any, Any] = {}
        for key, value in zip(keys, values, strict=True):
            if key in shared and first.setdefault(key, value) != value:
                raise DataError(
                    f"{known.name!r} holds numbers in one of the new and the fitted data, and text in the other, where "
                    f"{first[key]!r} and {value!r} are the same number. Make it text in both."
                )
    places = {key: place for place, key in enumerate(old)}
    return np.array([places.get(key, -1) for key in new], dtype=np.int64)
