"""Columns of ids: groups, cases, clusters, strata and PSUs."""

import numpy as np
import pandas as pd

from bayes_ldv._data.frames import level_name, plain, require_column, row_name
from bayes_ldv._errors import DataError
from bayes_ldv._numerics.compiler import Indices


def id_codes(column: pd.Series) -> tuple[Indices, pd.Index]:
    """Codes for the ids in sorted order, with -1 for an empty one, and the ids."""
    # Large integers and dates stay as they are: as floats, distinct ids could merge.
    if pd.api.types.infer_dtype(column) not in ("integer", "decimal", "datetime64", "datetime", "date", "period"):
        column = plain(column)
    codes, ids = pd.factorize(column, sort=True)
    return codes.astype(np.int64), pd.Index(np.asarray(ids), name=column.name)


def identifiers(frame: pd.DataFrame, name: str, role: str) -> tuple[Indices, pd.Index]:
    """The `id_codes` of a column in which an empty id is an error."""
    require_column(frame, name, role)
    codes, ids = id_codes(frame[name])
    if (empty := np.flatnonzero(codes < 0)).size:
        raise DataError(
            f"{role} names {name!r}, which is empty in {len(empty)} row(s), the first being row "
            f"{row_name(frame, empty[0])}. Give every row an id, or remove those rows."
        )
    return codes, ids


def id_names(ids: pd.Index) -> list[str]:
    return [level_name(value) for value in ids]
