"""The rows that an effect or a prediction is averaged over: `rows=`, `by=` and `at=`."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from bayes_ldv._analysis.effects.predictions import Quantity
from bayes_ldv._data.columns import Column, find_level
from bayes_ldv._data.equation import SAMPLE_ROW
from bayes_ldv._data.formulas.parsing import Factor
from bayes_ldv._data.frames import level_name, numbers, require_column
from bayes_ldv._data.given_columns import column_names
from bayes_ldv._data.labels import Label
from bayes_ldv._data.responses import position_of
from bayes_ldv._data.sample import identifiers
from bayes_ldv._errors import DataError, SpecificationError, listing, suggestion
from bayes_ldv._families.base import Family
from bayes_ldv._families.choice.conditional import Conditional
from bayes_ldv._families.choice.sets import ChoiceSets
from bayes_ldv._families.groups.family import Groupable
from bayes_ldv._families.recursive.family import JointFamily
from bayes_ldv._families.selection.patterns import NO_REGIME, completions
from bayes_ldv._families.selection.system import SelectionSystem
from bayes_ldv._families.selection.tobit3 import Tobit3
from bayes_ldv._families.single.censored import Limited, Tobit
from bayes_ldv._families.single.hurdle import Hurdle
from bayes_ldv._numerics.compiler import Array, Indices, Mask

type Key = dict[str, Any]

# Beyond this many rows, a call's fixed cost no longer matters, and the arrays would outgrow the processor's cache.
_STACKED_ROWS = 12_000


def column_of(family: Family, name: str) -> Column:
    known = [terms.variables[name] for terms in family.terms.values() if name in terms.variables]
    return known[0] if known else Column(family.sample.frame[name])


def may_be_empty(family: Family, name: str) -> bool:
    """Whether some equation keeps the rows in which a column is empty."""
    return any(terms.may_be_empty(name) for terms in family.terms.values())


def levels_of(family: Family, name: str) -> list[Any] | None:
    """The levels of a factor or a boolean, with the base first. None for a number."""
    found = [terms.base_first(name) for terms in family.terms.values() if name in terms.levels]
    if found:
        return list(dict.fromkeys(itertools.chain(*sorted(found, key=len))))
    column = column_of(family, name)
    if column.is_labelled and all(terms.reads_codes_only(name) for terms in family.terms.values()):
        uses = [use for factor in factors_with(family, name) for use in factor.usage.uses if use.name == name]
        return column.levels if uses and all(use.in_step for use in uses) else None
    # Text and dates can also enter through an expression, such as I(region == 'south').
    return None if column.is_numeric and not column.is_boolean else column.levels


def factors_with(family: Family, name: str) -> list[Factor]:
    return [factor for terms in family.terms.values() for factor in terms.formula.factors if name in factor.columns]


def checked_value(family: Family, name: str, value: Any, role: str) -> Any:
    """A value that the user gives for a column, in the column's own coding."""
    column, levels = column_of(family, name), levels_of(family, name)
    if pd.api.types.is_scalar(value) and pd.isna(value) and may_be_empty(family, name):
        return np.nan
    if levels is None:
        named = column.value(value) if isinstance(value, str) else value
        number = named.code if isinstance(named, Label) else named
        if not isinstance(number, Real) or not np.isfinite(float(number)):
            raise SpecificationError(f"{role} gives {value!r} for {name!r}, which is numeric. Give a finite number.")
        return float(number)
    own = column.rounded(value) if column.is_numeric and isinstance(value, float) else column.value(value)
    is_factor = any(name in terms.levels for terms in family.terms.values())
    if own is not None and not is_factor and (column.is_time or column.categories is not None):
        return own
    if (level := find_level(value if own is None else own, levels)) is not None:
        return level if column.categories is None else column.value(level)
    hint = suggestion(value, map(level_name, levels))
    raise SpecificationError(f"{role} gives {value!r} for {name!r}, which is not one of its levels. {hint}")


def regressors_of(family: Family) -> list[str]:
    """The columns that can be moved. The alternative is what a row of choice data is, not something that it has."""
    return [name for name in family.variables if name != getattr(family, "alternative_column", None)]


def require_regressor(family: Family, name: Any, role: str, others: Sequence[str] = ()) -> None:
    if name not in (known := [*regressors_of(family), *others]):
        raise SpecificationError(
            f"{role} names {name!r}, which is not a column among the model's regressors. {suggestion(name, known)}"
        )


def is_attribute(family: Family, name: str) -> bool:
    """Whether a column of choice data differs between the alternatives of a case."""
    if not isinstance(family, Conditional):
        return False
    return bool(len(family.sets.varies(pd.factorize(family.sample.frame[name])[0] * 1.0)))


def distinct(given: Any) -> list[Any]:
    """One name or value, or any collection of them, without repeats."""
    return list(dict.fromkeys(given)) if pd.api.types.is_list_like(given) else [given]


def other_inputs(family: Family) -> list[str]:
    """The columns beside the regressors that a prediction reads."""
    if isinstance(family, JointFamily):
        return [name for outcome in family.equations.outcomes for name in outcome.inputs]
    limits = family.limits.columns if isinstance(family, Limited) else []
    return limits + ([trials] if (trials := getattr(family, "trials_column", None)) else [])


@dataclass(frozen=True, eq=False)
class EvaluationRows:
    """Prepared rows, their weights and their `by` groups. `key` has the `at` values that vary from one to the next."""

    family: Family
    frame: pd.DataFrame
    weights: Array
    group: Indices
    group_keys: list[Key]
    # Each row's place in the sample.
    rows: Indices
    key: Key = field(default_factory=dict)
    words: str = ""
    # How many populations of equal size were stacked to make this one.
    copies: int = 1
    # Under a survey design: the columns that at='means' has replaced, as they were.
    observed: dict[str, Array] | None = None

    @property
    def sets(self) -> ChoiceSets | None:
        return self.family.choice_sets(self.frame) if isinstance(self.family, Conditional) else None

    @property
    def cells(self) -> list[Key]:
        """What each row of an average is for: a group and, in choice data, an alternative."""
        if not isinstance(self.family, Conditional):
            return self.group_keys
        return [key | {"alternative": label} for key in self.group_keys for label in self.family.sets.labels]

    @property
    def cell(self) -> Indices:
        """Each row's place in `cells`."""
        return self.group if (sets := self.sets) is None else self.group * len(sets.labels) + sets.alternative

    def denominators(self, usable: Mask, *, shares: bool) -> tuple[Indices, Array, int]:
        """The total that each row counts in, how much it counts there, and how many cells divide by one total."""
        if (sets := self.sets) is not None and shares:
            return self.group, usable / sets.sizes[sets.case], len(sets.labels)
        return self.cell, usable.astype(float), 1

    def averager(self, usable: Mask, *, shares: bool = False) -> Callable[[Array], Array]:
        """From rows by outputs to `cells` by outputs. For `shares`, an alternative that is not on offer counts as 0."""
        rows, cell = np.flatnonzero(usable), self.cell
        base, counts, per_base = self.denominators(usable, shares=shares)
        totals = np.bincount(base, counts * self.weights, len(self.cells) // per_base).repeat(per_base)
        matrix = csr_array((self.weights[rows] / totals[cell[rows]], (cell[rows], rows)), (len(totals), len(cell)))
        empty = np.where(totals > 0, 0.0, np.nan)[:, None]
        return lambda values: matrix @ values + empty

    def subset(self, rows: Indices | Mask) -> Self:
        frame, weights, group = self.frame.iloc[rows], self.weights[rows], self.group[rows]
        return replace(self, frame=frame, weights=weights, group=group, rows=self.rows[rows])

    def worst_copy(self, lacking: Mask) -> tuple[pd.DataFrame, Mask]:
        """The copy that lacks most rows, so that a message counts each row once."""
        by_copy = lacking.reshape(self.copies, -1)
        worst, size = by_copy.sum(axis=1).argmax(), by_copy.shape[1]
        return self.frame.iloc[worst * size : (worst + 1) * size], by_copy[worst]

    def numbers(self, name: str) -> Array:
        return numbers(self.frame[name], "a regressor")

    def mean_cells(self, name: str) -> tuple[Indices, Array, int]:
        """The mean that each row enters, how much it counts there, and how many means a group has."""
        values, sets = self.numbers(name), self.sets
        seen = np.where(np.isnan(values), 0.0, 1.0)
        if sets is not None and len(sets.varies(values)):
            return self.cell, seen, len(sets.labels)
        return self.group, seen if sets is None else seen / sets.sizes[sets.case], 1

    def mean(self, name: str) -> Array:
        """The mean in each row's group, and for an attribute of alternatives in the row's alternative too."""
        cell, counts, _ = self.mean_cells(name)
        values, weights = np.where(counts, self.numbers(name), 0), counts * self.weights
        with np.errstate(invalid="ignore"):
            return (np.bincount(cell, values * weights) / np.bincount(cell, weights))[cell]

    def at_means(self, given: Sequence[str], *, is_known: bool = False) -> Self:
        """A factor has no mean, so it keeps its values, and the result is an average over them. So do known groups."""
        family = self.family
        factors = [name for name in regressors_of(family) if levels_of(family, name) is not None]
        # A random slope's regressor need not have a coefficient.
        columns = {*family.variables, *(name for terms in family.terms.values() for name in terms.formula.columns)}
        averaged = columns - {*factors, getattr(family, "alternative_column", None)}
        groups = [family.groups.column] if is_known and isinstance(family, Groupable) and family.groups else []
        over = [name for name in dict.fromkeys([*factors, *other_inputs(family)]) if name not in [*given, *averaged]]
        over += [name for name in groups if name not in over]
        named = [name for name in over if name not in self.group_keys[0]]
        words = "at the means" + (f" (averaged over {', '.join(named)})" if named else "")
        at = replace(self, frame=self.frame.assign(**{name: self.mean(name) for name in averaged}), words=words)
        if family.design is not None:
            return replace(at, observed={name: self.numbers(name) for name in sorted(averaged)})
        # Rows that are now alike are merged, unless they make up choice sets or a warning will have to count them.
        # With offsets from PyMC, no two are alike.
        if isinstance(family, Conditional) or SAMPLE_ROW in self.frame or self.frame[over].isna().any(axis=None):
            return at
        keys = [self.group, *(pd.factorize(self.frame[name])[0] for name in over)]
        _, first, kind = np.unique(np.column_stack(keys), axis=0, return_index=True, return_inverse=True)
        return replace(at.subset(first), weights=np.bincount(kind.ravel(), self.weights))

    def with_value(self, name: str, value: Any, where: Mask | None = None) -> pd.DataFrame:
        """The frame with one column set, in all rows or in some."""
        if where is not None and levels_of(self.family, name) is None:
            value = np.where(where, value, self.numbers(name))
        elif where is not None:
            own = column_of(self.family, name).conform(self.frame[name]).to_numpy(object)
            value = np.where(where, np.full(1, value, dtype=object), own)
        return self.frame.assign(**{name: value})


def _selected(quantity: Quantity) -> Mask:
    family, options = quantity.family, quantity.options
    if quantity.question:
        return quantity.question.selected
    if isinstance(family, Tobit | Tobit3 | Hurdle):
        return family.uncensored if isinstance(family, Tobit) else family.selected
    if not isinstance(family, SelectionSystem):
        raise SpecificationError(
            f"rows='selected' is for tobit, hurdle and selection models, not {family.title}. Pass a mask."
        )
    layout = family.layout
    if "pattern" in options or layout.binary_outcome:
        n_rules = len(layout.rules) - layout.binary_outcome
        wanted = completions(layout.coding.read([options.get("pattern", True)], "pattern=")[0])
        found = [completions(pattern[:n_rules]) <= wanted for pattern in layout.patterns]
    elif "regime" in options:
        (number,) = layout.read_regimes([options["regime"]], "regime=")
        found = [k == number for k in layout.regime_of_pattern]
    elif len(layout.regimes) == 1:
        found = [k != NO_REGIME for k in layout.regime_of_pattern]
    else:
        raise SpecificationError("rows='selected' could mean several things in this model. Add pattern= or regime=.")
    return np.array(found)[layout.pattern_of_row]


def _chosen_rows(quantity: Quantity, rows: Any) -> Mask:
    frame = quantity.family.sample.frame
    if isinstance(rows, str) and rows == "selected":
        return _selected(quantity)
    if callable(rows):
        rows = rows(frame.copy(deep=False))
    if isinstance(rows, pd.Series) and not rows.index.equals(frame.index):
        if not rows.index.is_unique or not frame.index.isin(rows.index).all():
            raise DataError("rows= cannot be matched to the model's rows by index. Pass a function of the data frame.")
        rows = rows.reindex(frame.index)
    mask = np.asarray(rows)
    if mask.dtype != bool or mask.shape != (len(frame),):
        raise SpecificationError(
            f"rows= takes 'selected', True or False for each of the {len(frame):,} rows in use, or a function that "
            "gives those, such as lambda data: data.age > 40."
        )
    return mask


def _require_whole_cases(family: Family, values: Indices | Mask, role: str) -> None:
    if isinstance(family, Conditional) and len(cases := family.sets.varies(values.astype(float))):
        raise SpecificationError(f"{role} splits case {family.sets.name(cases)}. It must be the same in all its rows.")


def _grouped(quantity: Quantity, rows: Any, by: Any) -> EvaluationRows:
    family, sample = quantity.family, quantity.family.sample
    frame = sample.frame.copy(deep=False)
    by = column_names(by, frame, "by=", sample.kept)
    places = np.arange(len(sample))
    everyone = EvaluationRows(family, frame, sample.frequencies, np.zeros_like(places), [{}], places)
    kept = np.ones(len(sample), dtype=bool) if rows is None else _chosen_rows(quantity, rows)
    if not kept.any():
        raise DataError("rows= picks none of the rows in use. Check the condition.")
    _require_whole_cases(family, kept, "rows=")
    chosen = everyone if kept.all() else everyone.subset(kept)
    names = [] if by is None else by if isinstance(by, list) else [by]
    if not names:
        return chosen
    codes = np.zeros((len(names), len(sample)), dtype=np.int64)
    for own, name in zip(codes, names, strict=True):
        require_column(frame, name, "by=")
        own[kept] = identifiers(chosen.frame, name, "by=")[0]
        _require_whole_cases(family, own, f"by={name!r}")
    _, first, group = np.unique(codes[:, kept].T, axis=0, return_index=True, return_inverse=True)
    return replace(chosen, group=group.ravel(), group_keys=chosen.frame[names].iloc[first].to_dict("records"))


def read_at(at: Any) -> tuple[bool, dict[Any, Any]]:
    means, values = False, dict[Any, Any]()
    for part in [] if at is None else at if isinstance(at, list | tuple) else [at]:
        if isinstance(part, str) and part in ("means", "mean"):
            means = True
        elif isinstance(part, Mapping | pd.Series) and not values:
            values = dict(part)
        else:
            raise SpecificationError(
                f"at={at!r} is not valid. Give 'means', values such as {{'educ': [12, 16]}}, or both in a list."
            )
    return means, values


def _target(population: EvaluationRows, key: Any) -> tuple[str, Mask | None, str]:
    """The column that an `at` key sets, the rows in which it does so, and its label."""
    family, sets = population.family, population.sets
    name, alternative = key if isinstance(key, tuple) and len(key) == 2 and sets else (key, None)
    require_regressor(family, name, "at=", other_inputs(family))
    if sets is None or alternative is None:
        return name, None, name
    place = position_of(alternative, sets.labels, "at=")
    return name, sets.alternative == place, f"{name}[{sets.labels[place]}]"


def _targets(population: EvaluationRows, keys: Sequence[Any]) -> list[tuple[str, Mask | None, str]]:
    """In whatever order they come, a key for a whole attribute leaves the alternatives that have their own."""
    targets = [_target(population, key) for key in keys]
    labels = [label for _, _, label in targets]
    for k, (name, where, label) in enumerate(targets):
        if labels.count(label) > 1:
            raise SpecificationError(f"at= sets {label} twice. Keep one of its keys.")
        taken = [rows for other, rows, _ in targets if other == name and rows is not None]
        if where is None and taken:
            if not (rest := ~np.any(taken, axis=0)).any():
                raise SpecificationError(f"at= sets {name!r} for every alternative, and again for all. Remove one.")
            targets[k] = name, rest, f"{name}[others]"
    return targets


def populations(
    quantity: Quantity, rows: Any = None, by: Any = None, at: Any = None, *, show_all: bool = False
) -> list[EvaluationRows]:
    """The rows at each combination of the `at` values. A single value is in the keys only if `show_all`."""
    means, values = read_at(at)
    population = _grouped(quantity, rows, by)
    named = [key for key in values if isinstance(key, str)]
    found = [population.at_means(named, is_known=quantity.is_known) if means else population]
    for (name, where, label), given in zip(_targets(found[0], list(values)), values.values(), strict=True):
        grid = distinct(given)
        if not grid:
            raise SpecificationError(f"at= gives no value for {name!r}. Give at least one.")
        if label in population.group_keys[0]:
            raise SpecificationError(
                f"{listing([label])} is in both at= and by=. Copy the column to group by the copy."
            )
        shown = show_all or len(grid) > 1
        found = [
            replace(
                each,
                frame=each.with_value(name, checked_value(quantity.family, name, value, "at="), where),
                key=each.key | ({label: value} if shown else {}),
                words=each.words if shown else f"{each.words}{', ' if each.words else 'at '}{label} = {value}",
            )
            for each in found
            for value in grid
        ]
    # Copies of a case would merge into one choice set.
    size = 1 if isinstance(quantity.family, Conditional) else max(_STACKED_ROWS // len(found[0].frame), 1)
    return [_stacked(batch) for batch in itertools.batched(found, size)]


def _stacked(parts: Sequence[EvaluationRows]) -> EvaluationRows:
    """Several populations as the groups of one, which takes a single pass over a posterior's draws."""
    if len(parts) == 1:
        return parts[0]
    first = parts[0]
    return replace(
        first,
        frame=pd.concat([part.frame for part in parts]),
        weights=np.tile(first.weights, len(parts)),
        group=np.concatenate([first.group + k * len(first.group_keys) for k in range(len(parts))]),
        group_keys=[part.key | key for part in parts for key in part.group_keys],
        rows=np.tile(first.rows, len(parts)),
        observed=first.observed and {name: np.tile(values, len(parts)) for name, values in first.observed.items()},
        key={},
        copies=len(parts),
    )


def keyed_index(keys: Sequence[Sequence[tuple[str, Any]]]) -> tuple[pd.Index, Indices]:
    """An index from each row's (level, value) pairs, and the order of rows that keeps equal outer levels together.

    Levels stay in order of appearance, so that pandas finds the index sorted and looks rows up without a warning.
    """
    names: list[str] = []
    for name, _ in keys[0]:
        # A column of the data may be called "category" or "regime" too.
        names.append(f"{name}_" if name in names else name)
    coded = [pd.factorize(pd.Index([key[k][1] for key in keys])) for k in range(len(names))]
    order = np.lexsort([codes for codes, _ in coded[::-1]])
    index = pd.MultiIndex([levels for _, levels in coded], [codes[order] for codes, _ in coded], names=names)
    return index if len(names) > 1 else index.get_level_values(0), order
