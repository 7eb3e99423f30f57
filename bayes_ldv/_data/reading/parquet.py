"""Reads a Parquet file."""

from typing import BinaryIO

import pandas as pd
import pyarrow as pa


def read_parquet(file: BinaryIO) -> pd.DataFrame:
    import pyarrow.parquet

    table = pyarrow.parquet.read_table(file)
    for position, field in enumerate(table.schema):
        # As Python objects, decimals would be taken for a factor. Going through text rounds them correctly.
        if pa.types.is_decimal(field.type):
            table = table.set_column(position, field.name, table[position].cast(pa.string()).cast(pa.float64()))
    frame = table.to_pandas()
    for field in table.schema:
        if pa.types.is_boolean(field.type) and field.name in frame and frame[field.name].dtype == object:
            frame[field.name] = frame[field.name].astype("boolean")
        # Only pandas chooses the order of such levels. Others list them as the rows meet them.
        if pa.types.is_dictionary(field.type) and not field.type.ordered and not table.schema.pandas_metadata:
            levels = frame[field.name].cat.categories
            frame[field.name] = frame[field.name].cat.reorder_categories(levels.sort_values())
    # A named index, such as a panel's identifier, is data.
    named = [name for name in frame.index.names if name is not None and name not in frame]
    return (frame.reset_index(named) if named else frame).reset_index(drop=True)
