"""Choice sets in long data: one row for each alternative of each case."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_ldv._data.frames import as_frame, level_name, plain, require_column
from bayes_ldv._data.given_columns import column_name
from bayes_ldv._data.id_matching import places_among
from bayes_ldv._data.sample import id_names, identifiers
from bayes_ldv._errors import DataError, SpecificationError, listing
from bayes_ldv._families.choice.availability import on_offer
from bayes_ldv._numerics.compiler import Array, Indices


class ChoiceSets:
    """Each row's case and alternative. Pass `labels` to code new data as the sample was coded."""

    def __init__(self, frame: pd.DataFrame, case: str, alternative: str, labels: Sequence[str] | None = None) -> None:
        self.case, self.ids = identifiers(frame, case, "case=")
        codes, found = identifiers(frame, alternative, "alternative=")
        self.labels = id_names(found) if labels is None else list(labels)
        places = places_among(found, pd.Index(self.labels, dtype=object, name=alternative))
        if unknown := id_names(found[places < 0]):
            raise DataError(
                f"Column {alternative!r} has the level {listing(unknown)}, which the model was not fitted on: it knows "
                f"{listing(self.labels)}. Remove those rows."
            )
        self.alternative = places[codes]
        self.sizes = np.bincount(self.case)
        if (repeated := pd.Index(self.case * len(self.labels) + self.alternative).duplicated()).any():
            row = repeated.argmax()
            raise DataError(
                f"Case {level_name(self.ids[self.case[row]])} has several rows for the alternative "
                f"{self.labels[self.alternative[row]]!r}. Give each choice situation its own id in {case!r}."
            )

    def mean(self, values: Array) -> Array:
        """The mean of each row's case."""
        return (np.bincount(self.case, values) / self.sizes)[self.case]

    def varies(self, values: Array) -> Indices:
        """The cases within which the values are not all the same."""
        last = np.empty(len(self.ids))
        last[self.case] = values
        return np.unique(self.case[np.abs(values - last[self.case]) > 1e-12 * np.abs(values)])

    def name(self, cases: Indices) -> str:
        return (
            listing(self.ids[cases[:50]].tolist(), most=5)
            if len(cases) <= 50
            else f"{self.ids[cases[0]]} and {len(cases) - 1} more"
        )


def log_sum_exp(values: Array, groups: Indices) -> Array:
    """By group, for groups numbered from 0 with none empty."""
    top = np.full(groups.max() + 1, -np.inf)
    with np.errstate(invalid="ignore"):
        np.maximum.at(top, groups, values)
    return top + np.log(np.bincount(groups, np.exp(values - top[groups])))


def wide_to_long(
    data: Any,
    *,
    choice: str,
    alternatives: Sequence[Any],
    varying: Mapping[str, str | Mapping[Any, str]] | Sequence[str],
    available: str | Mapping[Any, str] | None = None,
    case: str = "case",
    alternative: str = "alternative",
    chosen: str = "chosen",
) -> pd.DataFrame:
    """Reshape one row for each person into one for each person and alternative, as `conditional_logit` wants.

    Parameters
    ----------
    data : data frame or path
    choice : str
        The column that names the chosen alternative.
    alternatives : list
        All the alternatives.
    varying : dict or list
        For each new column, where its values are: a template such as ``{"cost": "cost_{}"}``, or a column for each
        alternative, such as ``{"cost": {"car": "fuel", "bus": "fare"}}``. ``["cost"]`` is short for the first.
    available : str or dict, optional
        Columns, given likewise, that are 0, false, 'no' or empty where an alternative is not on offer. Those rows are
        left out. Of two other values, the one that the chosen alternatives have means on offer.
    case, alternative, chosen : str
        Names for the new columns. If `data` has a column `case`, it is kept as the id; otherwise rows are numbered.
    """
    frame = as_frame(data)
    choice = column_name(choice, frame, "choice=")
    frame, labels = frame.reset_index(drop=True), [level_name(label) for label in alternatives]
    require_column(frame, choice, "choice=")
    if len(set(labels)) < len(labels):
        raise SpecificationError(f"alternatives= lists one twice: {listing(labels)}. List each once.")
    sources = dict(varying) if isinstance(varying, Mapping) else {name: name + "_{}" for name in varying}

    def columns_of(source: str | Mapping[Any, str], role: str) -> list[str]:
        named = (
            {label: source.format(label) for label in labels}
            if isinstance(source, str)
            else {level_name(k): v for k, v in source.items()}
        )
        if absent := [label for label in labels if label not in named]:
            raise SpecificationError(f"{role} gives no column for {listing(absent)}. Give one for every alternative.")
        for label in labels:
            require_column(frame, named[label], role)
        return [named[label] for label in labels]

    wide = {name: columns_of(source, "varying=") for name, source in sources.items()}
    offered = [] if available is None else columns_of(available, "available=")
    picked = plain(frame[choice]).map(level_name, na_action="ignore").astype(object)
    if unknown := [label for label in picked.dropna().unique() if label not in labels]:
        raise DataError(f"Column {choice!r} has {listing(unknown)}, which alternatives= does not list. Add it there.")
    common = frame.drop(columns={choice, *offered, *(name for names in wide.values() for name in names)})
    if clash := [name for name in (alternative, chosen, *wide) if name in common.columns]:
        raise SpecificationError(f"The data already have a column {listing(clash)}. Rename it, or choose another name.")
    if case not in common.columns:
        common.insert(0, case, np.arange(1, len(frame) + 1))
    was_chosen, parts = np.column_stack([picked == label for label in labels]), []
    kept = on_offer(frame, offered, was_chosen) if offered else np.ones_like(was_chosen)
    for k, label in enumerate(labels):
        flag = (
            (picked == label).astype(float).mask(picked.isna())
            if picked.isna().any()
            else (picked == label).astype(int)
        )
        part = common.assign(
            **{alternative: label, chosen: flag}, **{name: frame[names[k]] for name, names in wide.items()}
        )
        parts.append(part[kept[:, k]])
    long = pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)
    return long.assign(**{alternative: pd.Categorical(long[alternative], labels)})
