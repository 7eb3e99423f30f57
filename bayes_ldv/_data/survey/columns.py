"""Read a survey's columns, check them, and build the design of the rows that a model uses."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_ldv._data.frames import as_numbers, is_numeric, level_name, numbers, row_name
from bayes_ldv._data.ids import id_codes, identifiers
from bayes_ldv._data.survey.design import Design, Replicated, Stratified
from bayes_ldv._data.survey.options import SurveyOptions, role
from bayes_ldv._errors import DataError, listing
from bayes_ldv._numerics.compiler import Array, Indices, Mask

# Replicate weights are published rounded, so a direction this much weaker than the first is no direction.
_RANK_TOLERANCE = 1e-5


def members(frame: pd.DataFrame, name: str) -> Array:
    """1 in the subpopulation, 0 outside it, and NaN where that is not known."""
    column = as_numbers(frame[name])
    is_flag = column.astype(float).isin([0, 1]) if is_numeric(column) else False
    if (bad := ~(column.isna() | is_flag).to_numpy()).any():
        raise DataError(
            f"{role('subpopulation')} takes a column of True and False, or of 1 and 0, but {name!r} is "
            f"{level_name(column.iloc[bad.argmax()])!r} in row {row_name(frame, bad.argmax())}. Make such a column "
            "from a condition, and keep all the rows."
        )
    return column.astype(float).to_numpy()


@dataclass(frozen=True)
class Units:
    """What a likelihood treats as independent: each row's unit, the column of their ids, and what one is called."""

    codes: Indices
    column: str | None
    name: str

    @cached_property
    def first_rows(self) -> Indices | slice:
        return slice(None) if self.column is None else np.unique(self.codes, return_index=True)[1]

    def varies(self, values: np.ndarray) -> Mask:
        """The rows whose value is not that of their unit's first row."""
        if self.column is None:
            return np.zeros(len(values), dtype=bool)
        own = values[self.first_rows][self.codes]
        return ~np.isclose(values, own, rtol=1e-9, atol=0) if values.dtype.kind == "f" else values != own


@dataclass(frozen=True, eq=False)
class Survey:
    """All the rows that were passed, of which those `in_use` are the model's. The others still count in the design."""

    options: SurveyOptions
    frame: pd.DataFrame
    in_use: Mask
    # The sampling weights as they were given, for all the rows.
    given: Array | None

    def __post_init__(self) -> None:
        if self.given is not None and (bad := self.in_use & ~(np.isfinite(self.given) & (self.given > 0))).any():
            value = self.given[bad.argmax()]
            raise DataError(
                f"The sampling weight {self.options.weights!r} is {'empty' if np.isnan(value) else f'{value:g}'} in "
                f"row {row_name(self.frame, bad.argmax())}, one of {bad.sum():,} with no usable weight. A weight is "
                "finite and not negative. Correct it, or make it 0 to leave the row out but keep its PSU in the design."
            )

    @cached_property
    def rows(self) -> pd.DataFrame:
        return self.frame if self.in_use.all() else self.frame[self.in_use]

    @cached_property
    def raw_weights(self) -> Array:
        return np.ones(self.in_use.sum()) if self.given is None else self.given[self.in_use]

    @cached_property
    def weights(self) -> Array:
        """Those of the rows in use, with a mean of 1, so that their unit never matters."""
        return self.raw_weights / self.raw_weights.mean()

    def design(self, units: Units) -> Design:
        self._require_one_weight(units)
        facts = {}
        if self.options.subpopulation is not None:
            facts["Subpopulation"] = f"{self.options.subpopulation}, within the whole design"
        if (name := self.options.weights) is not None:
            facts["Sampling weights"] = f"{name} (the counts here are weighted, and scaled to the sample's size)"
            counted = "" if units.name == "row" else f" {units.name}s"
            facts["Population size"] = f"{self.raw_weights[units.first_rows].sum():,.0f}{counted}"
        return self._replicated(units, facts) if self.options.replicates else self._stratified(units, facts)

    def _unit_of(self, units: Units, row: Any) -> str:
        return f"{units.name} {level_name(self.rows[units.column].iloc[row])}"

    def _require_one_weight(self, units: Units) -> None:
        if units.column is None or self.given is None:
            return
        # A weight of 0 has taken its row out of use already.
        ids = id_codes(self.frame[units.column])[0]
        zeroed = np.isin(ids[self.in_use], ids[self.given == 0])
        self._refuse_varying(
            units, units.varies(self.raw_weights) | zeroed, f"sampling weight {self.options.weights!r}"
        )

    def _refuse_varying(self, units: Units, varies: Mask, what: str) -> None:
        if varies.any():
            name = units.name
            raise DataError(
                f"The {what} varies within {self._unit_of(units, varies.argmax())}. The likelihood has one "
                f"term for a whole {name}, so a weight belongs to the {name}: it is the inverse of the chance that the "
                f"{name} was sampled. Give all its rows that weight, such as a panel's longitudinal weight."
            )

    def _codes(self, key: str, units: Units) -> tuple[Indices, pd.Index]:
        """The ids of all the rows, with -1 where one that is out of use has none."""
        name = getattr(self.options, key)
        codes, ids = id_codes(self.frame[name])
        if (codes[self.in_use] < 0).any():
            identifiers(self.rows, name, role(key))
        if (split := units.varies(codes[self.in_use])).any():
            raise DataError(
                f"The {self._unit_of(units, split.argmax())} has several values of {name!r}, which {role(key)} names. "
                f"A {units.name} is sampled whole, so give all its rows the value that it had when it was sampled."
            )
        return codes, ids

    def _strata(self, units: Units) -> tuple[Indices, list[str]]:
        if self.options.strata is None:
            return np.zeros(len(self.frame), dtype=np.int64), [""]
        codes, ids = self._codes("strata", units)
        return codes, [level_name(value) for value in ids]

    def _psus(self, strata: Indices, units: Units) -> tuple[Indices, Indices, Indices]:
        """The PSU of each row in use, the stratum of each of those PSUs, and the stratum of every PSU in the data.

        They are numbered in order of appearance, which a saved fit's rows repeat whatever becomes of the ids' type.
        """
        if self.options.psu is None and units.column is None:
            return units.codes, strata[self.in_use], strata[strata >= 0]
        ids = id_codes(self.frame[units.column])[0] if self.options.psu is None else self._codes("psu", units)[0]
        # A PSU is a pair of a stratum and an id, since most surveys number them afresh in each stratum.
        pairs, width = strata * (ids.max() + 1) + ids, ids.max() + 1
        psu_of_row, psus = pd.factorize(pairs[self.in_use])
        every = np.union1d(psus, pd.unique(pairs[~self.in_use & (strata >= 0) & (ids >= 0)]))
        return psu_of_row, psus // width, every // width

    def _stratified(self, units: Units, facts: dict[str, str]) -> Stratified:
        options, (strata, labels) = self.options, self._strata(units)
        psu_of_row, in_use, every = self._psus(strata, units)
        stratum_of_psu, used = pd.factorize(in_use, size_hint=len(labels))
        names = [labels[k] for k in used]
        sampled = np.maximum(np.bincount(every)[used], [options.sampled.get(name, 0) for name in names])
        fractions = self._fractions(stratum_of_psu[psu_of_row], names, sampled)
        self._require_variation(names, sampled, fractions, len(in_use), units)

        absent, df = sampled.sum() - len(in_use), int(sampled.sum() - len(sampled))
        by = f"by {options.psu}" if options.psu else f"one for each {units.name}"
        facts["Strata"] = f"{len(names):,}" + f" by {options.strata}" * bool(options.strata)
        facts["PSUs"] = f"{sampled.sum():,}, {by}" + f" ({absent:,} with no row in use)" * bool(absent)
        if options.fpc is not None:
            facts["Finite population correction"] = f"from {options.fpc}"
        return Stratified(
            self.weights[units.first_rows],
            df,
            facts | {"Design df": f"{df:,}"},
            "linearised, for the survey design",
            psu_of_row[units.first_rows],
            stratum_of_psu,
            sampled,
            fractions,
            names,
        )

    def _stratum(self, names: list[str]) -> str:
        if self.options.strata is None:
            return "the sample"
        return f"{'stratum' if len(names) == 1 else 'each of the strata'} {listing(names)} of {self.options.strata!r}"

    def _fractions(self, stratum_of_row: Indices, names: list[str], sampled: Indices) -> Array:
        if (name := self.options.fpc) is None:
            return np.zeros(len(names))
        values = numbers(self.rows[name], "the population's count of PSUs")
        if (empty := np.isnan(values)).any():
            raise DataError(
                f"{role('fpc')} names {name!r}, which is empty in row {row_name(self.rows, empty.argmax())}. Give the "
                "population's count of PSUs in that row's stratum, or inf for no correction."
            )
        sizes = values[np.unique(stratum_of_row, return_index=True)[1]]
        if (varies := sizes[stratum_of_row] != values).any():
            raise DataError(
                f"{name!r} varies within {self._stratum([names[stratum_of_row[varies.argmax()]]])}, as in row "
                f"{row_name(self.rows, varies.argmax())}. {role('fpc')} is the population's count of PSUs: "
                "give one number for each stratum, and name the strata in survey=."
            )
        if (short := sizes < sampled).any():
            k = int(short.argmax())
            raise DataError(
                f"{name!r} is {sizes[k]:g} in {self._stratum([names[k]])}, which has {sampled[k]:,} sampled PSUs. "
                f"{role('fpc')} is the population's count of PSUs. From a sampling fraction f, it is sampled / f."
            )
        return sampled / sizes

    def _require_variation(
        self, names: list[str], sampled: Indices, fractions: Array, in_use: int, units: Units
    ) -> None:
        what = f"PSU of {self.options.psu!r}" if self.options.psu else units.name
        if (fractions == 1).all():
            raise DataError(
                f"By {self.options.fpc!r}, every PSU of the population was sampled, so nothing varies between samples. "
                "To infer about the process that made the population, leave 'fpc' out of survey=."
            )
        if self.options.strata and (lonely := [names[k] for k in np.flatnonzero((sampled == 1) & (fractions < 1))]):
            raise DataError(
                f"There is only one {what} in {self._stratum(lonely)}, so its sampling variance cannot be estimated. "
                "Merge it with a similar stratum. If you removed rows, pass them all, and mark those to use with "
                f"{role('subpopulation')}. If the PSU was certain to be sampled, give its stratum an 'fpc' of 1."
            )
        if in_use == 1:
            raise DataError(
                f"All the rows in use are in one {what}, so their sampling variance cannot be estimated. Check "
                f"{role('psu')}, or widen the subpopulation."
            )

    def _replicated(self, units: Units, facts: dict[str, str]) -> Replicated:
        names = self.options.replicates
        replicates = np.array([self._replicate(name, units) for name in names])
        weights, means = self.weights[units.first_rows], replicates.mean(axis=0)
        # Full weights go with the weights, on average over the replicates. Factors for the weights do not.
        if np.std(means / weights) / np.mean(means / weights) > max(2 * np.std(means) / np.mean(means), 0.05):
            raise DataError(
                f"The replicates ({listing(names, most=2)}) do not follow the weight {self.options.weights!r}, so they "
                f"seem to be factors for it. {role('replicates')} takes full weights: multiply each by the weight."
            )
        if self.given is None and np.std(means) > 2 * np.sqrt(replicates.var(axis=0).mean() / len(names)):
            raise DataError(
                f"The replicates ({listing(names, most=2)}) are those of an unequally weighted sample. Name the full "
                f"sample's weight too, in {role('weights')}."
            )
        replicates *= weights.sum() / means.sum()
        strengths = np.linalg.eigvalsh(replicates @ replicates.T)
        if not (df := int((strengths > _RANK_TOLERANCE**2 * strengths[-1]).sum()) - 1):
            raise DataError(
                f"The replicates ({listing(names, most=2)}) weight the rows in use alike, so they show no sampling "
                "variance. Check those columns, or widen the subpopulation."
            )
        facts |= {"Replicate weights": f"{len(names)}, {names[0]} to {names[-1]}", "Design df": f"{df:,}"}
        description = f"from {len(names)} replicate weights"
        return Replicated(weights, df, facts, description, names, replicates, self.options.scales)

    def _replicate(self, name: str, units: Units) -> Array:
        """A replicate weight may be negative, as some of the American Community Survey's are."""
        values = numbers(self.frame[name], "a replicate weight")
        if (bad := self.in_use & ~np.isfinite(values)).any():
            raise DataError(
                f"The replicate weight {name!r} is empty or infinite in row {row_name(self.frame, bad.argmax())}. "
                "Give 0 to a row that a replicate leaves out."
            )
        values = values[self.in_use]
        if units.column is not None:
            self._refuse_varying(units, units.varies(values), f"replicate weight {name!r}")
        if not values.sum() > 0:
            raise DataError(
                f"The replicate weight {name!r} leaves out every row in use, so the model cannot be fitted with it. "
                "Check that column, or widen the subpopulation."
            )
        return values[units.first_rows]
