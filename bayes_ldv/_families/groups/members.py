"""The groups of a panel: their ids, and their means for Mundlak's correction."""

import re
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any

import formulaic
import numpy as np
import pandas as pd

from bayes_ldv._data.columns import Column
from bayes_ldv._data.equation import Terms
from bayes_ldv._data.formulas.group_terms import several_levels
from bayes_ldv._data.formulas.grouped import group_terms, parse_grouped
from bayes_ldv._data.formulas.parsing import Formula
from bayes_ldv._data.formulas.quoting import stand_in
from bayes_ldv._data.frames import is_numeric, level_name, refuse_numbers_as_text, require_column
from bayes_ldv._data.id_matching import places_among
from bayes_ldv._data.sample import Sample, Screen, identifiers
from bayes_ldv._errors import DataError, SpecificationError, listing, suggestion
from bayes_ldv._numerics.compiler import Array, Indices

_OWN_MEAN = re.compile(r"mean\((.+)\)", re.DOTALL)


def _own_column(entry: str, read: Collection[str], frame: pd.DataFrame) -> str | None:
    """The column whose own mean an entry of mundlak= asks for. None if it asks for the means of terms."""
    if not isinstance(entry, str):
        raise SpecificationError(f"mundlak= takes the names of columns, not a {type(entry).__name__}.")
    if (found := _OWN_MEAN.fullmatch(entry)) and found[1] in frame.columns:
        return found[1]
    if entry in frame.columns:
        return None if entry in read else entry
    return None if re.search(r"[(:]", entry) else entry


def _entries(mundlak: Any) -> list[str]:
    return [mundlak] if isinstance(mundlak, str) else list(mundlak or ())


def _terms_for_means(formulas: Sequence[Formula], mundlak: Sequence[str], frame: pd.DataFrame) -> Formula:
    """Of several equations, the terms that mundlak= is about. Means over selected rows alone would be endogenous."""
    if len(formulas) == 1:
        return formulas[0]
    terms = {term: factors for own in formulas for term, factors in zip(own.terms, own.factors_by_term, strict=True)}
    reads = {term: {name for factor in factors for name in factor.columns} for term, factors in terms.items()}
    words = {word for entry in mundlak for word in (entry, *re.findall(r"[\w.]+", entry), *entry.split("`"))}
    columns = {name for names in reads.values() if names & words for name in names}
    if empty := [name for name in sorted(columns) if frame[name].isna().any()]:
        raise DataError(
            f"mundlak= needs {empty[0]!r} in every row, selected or not, and it is empty in "
            f"{frame[empty[0]].isna().sum()}. Fill it in, or leave it out of mundlak=."
        )
    chosen = [term for term, names in reads.items() if names and names <= columns]
    return Formula("; ".join(own.text for own in formulas), (), formulaic.Formula(["1", *chosen]))


def require_for_means(screen: Screen, formulas: Sequence[Formula], mundlak: Any) -> None:
    """Leave out the rows that lack a column of mundlak= which no formula reads."""
    read = [name for formula in formulas for name in formula.regressor_columns]
    screen.require(
        [name for entry in _entries(mundlak) if (name := _own_column(entry, read, screen.frame))], role="mundlak="
    )


def find_groups(
    screen: Screen, formulas: Sequence[Formula], group: str | None, mundlak: Any, *, intercept: bool = True
) -> "Groups | None":
    """The groups that group= or the formulas name, if any. It may leave rows out, so call it before `screen.sample`."""
    if isinstance(group, list | tuple):
        raise several_levels(f"group={group!r}")
    named, mundlak = [term.column for formula in formulas for term in group_terms(formula)], _entries(mundlak)
    if len(columns := list(dict.fromkeys([*([] if group is None else [group]), *named]))) > 1:
        raise several_levels(f"The model has effects of {listing(columns)}")
    if not columns:
        if mundlak:
            raise SpecificationError("mundlak= adds the means of a panel's groups, so it needs group= as well.")
        return None
    require_for_means(screen, formulas, mundlak)
    role = "the formula's group" if group is None else "group="
    identifiers(screen.use(columns[0], role).to_frame(), columns[0], role)
    sample = screen.sample()
    formula = _terms_for_means(formulas, mundlak, sample.frame) if mundlak else formulas[0]
    return Groups(columns[0], sample, mundlak, formula, intercept=intercept, is_named=group is not None)


class Groups:
    """For Mundlak's correction, a variable adds the group mean of every column of the design that it enters."""

    def __init__(
        self, column: str, sample: Sample, mundlak: Sequence[str], formula: Formula, *, intercept: bool, is_named: bool
    ) -> None:
        # Whether group= names the column, and so asks for an intercept's effect whatever the formula has.
        self.column, self.is_named = column, is_named
        self.codes, self.ids = identifiers(sample.frame, column, "group=")
        self.sizes = np.bincount(self.codes)
        if len(self.ids) < 2:
            raise DataError(
                f"group= names {column!r}, which has one value only. Remove group=, or name the panel's id."
            )
        self._frame, self._formula, self._intercept = sample.frame, formula, intercept
        # For each added mean: its place in the design, or a column with the level that it counts if that is a factor.
        self._sources: dict[str, int | tuple[Column, object]] = {}
        for entry in mundlak:
            name = _own_column(entry, formula.regressor_columns, sample.frame)
            sources = self._of_terms(entry) if name is None else self._of_column(Column(sample.frame[name]))
            if not sources:
                raise DataError(
                    f"mundlak= names {name or entry!r}, which never varies within a group. Remove it from mundlak=."
                )
            self._sources |= sources
        self._means = self._means_of(sample.frame, self.codes, sample.frequencies)
        self.sample = sample.with_frame(self.with_means(sample.frame))

    @cached_property
    def _terms(self) -> Terms:
        return Terms(self._formula, self._frame, intercept=self._intercept)

    def varies(self, values: Array, rows: Indices | slice = slice(None)) -> bool:
        """Whether the values of these rows differ within some group."""
        last = np.empty(len(self.ids))
        last[self.codes[rows]] = values
        return bool((values != last[self.codes[rows]]).any())

    def extended(self, formula: Formula) -> Formula:
        """The formula with the group means as further regressors."""
        added = "".join(f" + {stand_in(name)}" for name in self.added_columns)
        return parse_grouped(formula.text + added, responses=len(formula.responses))

    def _of_column(self, column: Column, levels: Sequence[object] = ()) -> dict[str, int | tuple[Column, object]]:
        if not levels:
            refuse_numbers_as_text(column.values)
        if not self.varies(pd.factorize(column.values)[0]):
            return {}
        if column.is_numeric and not levels:
            return {f"mean({column.name})": (column, None)}
        others = (levels or column.levels)[1:]
        return {f"mean({column.name}={level_name(level)})": (column, level) for level in others}

    def _of_terms(self, entry: str) -> dict[str, int | tuple[Column, object]]:
        terms, sources = self._terms, dict[str, int | tuple[Column, object]]()
        if not (names := terms.entered_by(entry)):
            known = [factor.expression for factor in terms.formula.factors]
            raise SpecificationError(f"mundlak= names {entry!r}, not a column or a term. {suggestion(entry, known)}")
        # Under any contrasts, a factor on its own adds the share of each level but the first.
        for first, *others in filter(None, terms.formula.factors_by_term):
            if not others and first.coded_column == entry and entry in terms.levels:
                column = terms.variables[entry]
                sources |= self._of_column(column, column.levels)
                names = [name for name in names if name not in terms.made_by([first])]
        places = {name: terms.names.index(name) for name in names}
        return sources | {f"mean({name})": k for name, k in places.items() if self.varies(terms.columns[k])}

    @property
    def added_columns(self) -> list[str]:
        return list(self._sources)

    @property
    def averaged_columns(self) -> list[str]:
        """The data's columns that the means are made from."""
        own = [source[0].name for source in self._sources.values() if not isinstance(source, int)]
        return own if len(own) == len(self._sources) else [*own, *self._formula.columns]

    def _means_of(self, frame: pd.DataFrame, codes: np.ndarray, weights: Array) -> dict[str, Array]:
        means, design = {}, None
        for added, source in self._sources.items():
            if isinstance(source, int):
                design = self._terms.matrix(frame) if design is None else design
                values = design[:, source]
            else:
                column, level = source
                require_column(frame, column.name, "mundlak=")
                own = column.conform(frame[column.name])
                own = pd.Series(column.rounded(own)) if level is not None and is_numeric(own) else own
                values = (own if level is None else (own == level).mask(own.isna())).to_numpy(float, na_value=np.nan)
            means[added] = np.bincount(codes, weights * values) / np.bincount(codes, weights)
        return means

    def with_means(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Add the group means: those of the sample for a known group, and of its rows here for a new one."""
        if not self._sources or (self.column not in frame.columns and set(self._sources) <= set(frame.columns)):
            return frame
        codes, ids = identifiers(frame, self.column, "group=")
        known = places_among(ids, self.ids)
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
