"""The groups of a panel: their ids, and their means for Mundlak's correction."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_ldv._data.frames import is_numeric, level_name, plain, refuse_numbers_as_text, require_column
from bayes_ldv._data.sample import Sample, identifiers
from bayes_ldv._errors import DataError
from bayes_ldv._numerics.compiler import Array


class Groups:
    def __init__(self, column: str, sample: Sample, mundlak: Sequence[str]) -> None:
        self.column = column
        self.codes, self.ids = identifiers(sample.frame, column, "group=")
        self.sizes = np.bincount(self.codes)
        if len(self.ids) < 2:
            raise DataError(
                f"group= names {column!r}, which has one value only. Remove group=, or name the panel's id."
            )
        # For each added mean: the column that it is of, and the level that it counts if that is a factor.
        self._sources: dict[str, tuple[str, object]] = {}
        for name in mundlak:
            values = plain(sample.frame[name])
            refuse_numbers_as_text(values)
            if (values.groupby(self.codes).nunique() == 1).all():
                raise DataError(f"mundlak= names {name!r}, which never varies within a group. Remove it from mundlak=.")
            if is_numeric(values):
                self._sources[f"mean({name})"] = name, None
            else:
                for level in values.astype("category").cat.remove_unused_categories().cat.categories[1:]:
                    self._sources[f"mean({name}={level_name(level)})"] = name, level
        self._means = self._means_of(sample.frame, self.codes, sample.frequencies)

    @property
    def added_columns(self) -> list[str]:
        return list(self._sources)

    def _means_of(self, frame: pd.DataFrame, codes: np.ndarray, weights: Array) -> dict[str, Array]:
        means = {}
        for added, (name, level) in self._sources.items():
            require_column(frame, name, "mundlak=")
            column = plain(frame[name])
            values = (column if level is None else (column == level).mask(column.isna())).to_numpy(
                float, na_value=np.nan
            )
            means[added] = np.bincount(codes, weights * values) / np.bincount(codes, weights)
        return means

    def with_means(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Add the group means: those of the sample for a known group, and of its rows here for a new one."""
        if not self._sources or (self.column not in frame.columns and set(self._sources) <= set(frame.columns)):
            return frame
        codes, ids = identifiers(frame, self.column, "group=")
        known = self.ids.get_indexer(ids)
        own = self._means if (known >= 0).all() else self._means_of(frame, codes, np.ones(len(frame)))
        new = np.zeros_like(known) if own is self._means else np.arange(len(ids))
        return frame.assign(
            **{name: np.where(known >= 0, self._means[name][known], own[name][new])[codes] for name in own}
        )

    @cached_property
    def places(self) -> np.ndarray:
        """Each row's place within its group."""
        return pd.Series(self.codes).groupby(self.codes).cumcount().to_numpy()

    def padded(self, values: Array) -> Array:
        """Values by row as one line for each group, with NaN after the end of a short one."""
        table = np.full((len(self.ids), self.sizes.max(), *values.shape[1:]), np.nan)
        table[self.codes, self.places] = values
        return table

    def describe(self) -> str:
        low, high = self.sizes.min(), self.sizes.max()
        return f"{len(self.ids):,} by {self.column}, of {low if low == high else f'{low} to {high}'} rows"
