"""Average effects and average predictions."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_ldv._analysis.effects.differences import Pairs, Piece, difference_table, is_asked
from bayes_ldv._analysis.effects.evaluation_rows import (
    EvaluationRows,
    distinct,
    is_attribute,
    keyed_index,
    may_be_empty,
    populations,
    regressors_of,
    require_regressor,
)
from bayes_ldv._analysis.effects.index_slopes import IndexSlopes
from bayes_ldv._analysis.effects.perturbations import Contrast, Number, changes_of
from bayes_ldv._analysis.effects.predictions import Quantity, why_lacking
from bayes_ldv._analysis.uncertainty import COLUMNS, Function, Uncertainty
from bayes_ldv._data.frames import plain
from bayes_ldv._data.given_columns import column_names
from bayes_ldv._errors import DataError, DataWarning, SpecificationError, listing, warn
from bayes_ldv._families.base import Family
from bayes_ldv._families.choice.conditional import Conditional
from bayes_ldv._inference.result import Result
from bayes_ldv._numerics.compiler import Array, Mask

_FORMS = {"dydx": "effect on", "eyex": "elasticity of", "eydx": "effect on log", "dyex": "effect of log x on"}


class Averages:
    """A quantity on one population, and the rows on which it can be computed."""

    def __init__(self, result: Result, quantity: Quantity, population: EvaluationRows, form: str = "dydx") -> None:
        quantity.require_valid(result.theta)
        self.theta, self.quantity, self.population, self.form = result.theta, quantity, population, form
        self.predictor = quantity.on(population.frame)
        self.link, values = quantity.link(self.predictor), self.predictor.evaluate(result.theta)
        self.usable, self.problems = np.isfinite(values).all(axis=1), list[str]()
        if form.startswith("ey"):
            if (values < 0).any():
                raise SpecificationError(
                    f"{self.predictor.description} is negative in some rows, so it has no log and no elasticity. "
                    "If it is a log already, use elasticity='dyex'."
                )
            self.usable &= (values > 0).all(axis=1)
        if not self.usable.all():
            frame, lacking = population.worst_copy(~self.usable)
            why = why_lacking(result.family, frame, lacking)
            if lacking.all():
                raise DataError(f"There is nothing to average: {why}. Check at= and rows=.")
            self.problems.append(f"The average leaves out {why}.")

    def averager(self, usable: Mask | None = None) -> Function:
        shares = self.link is not None and not self.form.startswith("ey")
        return self.population.averager(self.usable if usable is None else usable, shares=shares)

    def keys(self, *first: tuple[str, Any]) -> list[Pairs]:
        """The index entries of one average, in the order of its values."""
        predictor, population = self.predictor, self.population
        outputs = [[(predictor.output_name, name)] for name in predictor.outputs or ()] or [[]]
        return [[*first, *population.key.items(), *cell.items(), *out] for cell in population.cells for out in outputs]

    @property
    def description(self) -> str:
        return f"{self.predictor.description} {self.population.words}".strip()

    def _has_value(self, filled: Mask, where: Mask | None) -> Mask:
        """In choice data a case counts whole, if the cell that moves has a value."""
        if (sets := self.population.sets) is None:
            return filled
        return np.bincount(sets.case, filled if where is None else filled & where)[sets.case] > 0

    def effect(self, name: str, change: Number | Contrast, where: Mask | None) -> Function:
        """The average effect of moving a column in the rows `where`, as a function of the parameters."""
        population, sets, wanted = self.population, self.population.sets, self.usable
        if sets is not None and where is not None and self.form.startswith("ey"):
            # A case without the changed alternative has no cross elasticity, just as it has no own one.
            wanted = wanted & (np.bincount(sets.case, where) > 0)[sets.case]
        filled = plain(population.frame[name]).notna().to_numpy()
        if isinstance(change, Contrast) and (pd.isna(change.start) or pd.isna(change.end)):
            # The change is to or from an empty cell, which any row can make.
            filled = np.ones_like(filled)
        if isinstance(change, Contrast):
            ends, multiplier = (change.start, change.end), np.ones(len(self.usable))
            # An empty cell stays empty, so that every effect is an average over the same rows.
            if not filled.all() and where is None:
                where = filled
        else:
            ends = change.bracket(population.frame)
            x = population.numbers(name) if self.form.endswith("ex") else 1.0
            # Where the column is empty, the quantity is either NaN or does not read it.
            multiplier = np.nan_to_num(x / (ends[1] - ends[0]))
            if sets is not None and where is not None:
                multiplier = np.bincount(sets.case, multiplier * where)[sets.case]
        low, high = (self.quantity.on(population.with_value(name, end, where)).evaluate for end in ends)
        in_logs, multiplier = self.form.startswith("ey"), multiplier[:, None]

        def by_row(theta: Array) -> Array:
            return multiplier * (np.log(high(theta) / low(theta)) if in_logs else high(theta) - low(theta))

        usable = wanted & np.isfinite(by_row(self.theta)).all(axis=1)
        if lost := int(population.worst_copy(wanted & ~usable)[1].sum()):
            self.problems.append(
                f"The effect of {name!r} leaves out {lost:,} row(s) with no derivative, such as a square root at 0. "
                f"For a change of a given size, pass discrete={{{name!r}: (from, to)}}."
            )
        if may_be_empty(population.family, name) and (empty := usable & ~self._has_value(filled, where)).any():
            # Their effect of 0 would dilute that of the others.
            usable &= ~empty
            count = population.worst_copy(empty)[1].sum()
            self.problems.append(f"The effect of {name!r} leaves out {count:,} row(s) in which it is empty.")
        average = self.averager(usable)
        return lambda theta: average(by_row(theta))


@dataclass(frozen=True)
class _Move:
    name: str
    change: Number | Contrast
    # In choice data: the alternative whose attribute moves, or None for something about the person.
    alternative: int | None = None

    def key(self, family: Family) -> Pairs:
        if not isinstance(family, Conditional):
            return [("variable", self.name)]
        changed = "all" if self.alternative is None else family.sets.labels[self.alternative]
        return [("variable", self.name), ("changed", changed)]


def _form(elasticity: Any, quantity: Quantity) -> str:
    form = ("eyex" if elasticity else "dydx") if isinstance(elasticity, bool) else elasticity
    if not isinstance(form, str) or form not in _FORMS:
        raise SpecificationError(f"elasticity={elasticity!r} is not an option. Use True, 'eyex', 'eydx' or 'dyex'.")
    if form.startswith("ey") and quantity.what == "parts":
        raise SpecificationError("The log of a mean does not split into parts. Leave out split= or elasticity=.")
    return form


def _moves(family: Family, variables: Any, discrete: Any, form: str) -> Iterator[_Move]:
    if not isinstance(discrete, bool | Mapping):
        raise SpecificationError(f"discrete= takes True, or values such as {{'educ': (12, 16)}}, not {discrete!r}.")
    if form.endswith("ex") and discrete:
        raise SpecificationError("A discrete change has no elasticity in x. Use elasticity='eydx', or leave one out.")
    variables = column_names(variables, family.sample.frame.copy(deep=False), "variables=", family.sample.kept)
    names = regressors_of(family) if variables is None else distinct(variables)
    for name in names:
        require_regressor(family, name, "variables=")
    for name in discrete if isinstance(discrete, Mapping) else ():
        require_regressor(family, name, "discrete=")
        if name not in names:
            raise SpecificationError(f"discrete= names {name!r}, which variables= leaves out. Add it there.")
    for name in names:
        change = changes_of(family, name, discrete)
        if form.endswith("ex") and not isinstance(change, Number):
            if variables is not None:
                raise SpecificationError(f"{name!r} has levels, so it has no elasticity. Use elasticity='eydx'.")
            continue
        alternatives: Sequence[int | None] = [None]
        if isinstance(family, Conditional) and is_attribute(family, name):
            alternatives = range(len(family.sets.labels))
        for alternative in alternatives:
            yield from (_Move(name, each, alternative) for each in ([change] if isinstance(change, Number) else change))


def _report(problems: list[str]) -> None:
    for text in dict.fromkeys(problems):
        warn(text, DataWarning)


def _effect(averages: Averages, move: _Move) -> Function:
    sets = averages.population.sets
    where = None if sets is None or move.alternative is None else sets.alternative == move.alternative
    try:
        return averages.effect(move.name, move.change, where)
    except DataError as error:
        if not isinstance(move.change, Contrast):
            raise
        # One equation has never seen this level.
        averages.problems.append(f"The contrast {move.change.label} of {listing([move.name])} is NaN. {error}")
        return lambda _: np.full(len(averages.keys()), np.nan)


def effects(
    result: Result,
    quantity: Quantity,
    variables: Any = None,
    at: Any = None,
    by: Any = None,
    *,
    rows: Any = None,
    level: float = 0.95,
    elasticity: bool | str = False,
    discrete: Any = False,
    difference: Any = None,
    progress: bool = True,
) -> pd.DataFrame:
    family, form = result.family, _form(elasticity, quantity)
    if not (moves := list(_moves(family, variables, discrete, form))):
        raise SpecificationError(
            "There is no variable here whose effect can be given. Check the formula and variables=."
        )
    everywhere = populations(quantity, rows, by, at)
    if is_asked(difference):
        with np.errstate(all="ignore"):
            each = [Averages(result, quantity, population, form) for population in everywhere]
            pieces = [
                Piece(_effect(own, move), own.keys(*move.key(family)), getattr(move.change, "label", ""))
                for own in each
                for move in moves
            ]
        _report([text for own in each for text in own.problems])
        return difference_table(result, pieces, difference, f"{_FORMS[form]} {each[0].description}", level, progress)
    derivatives = [move.name for move in moves if isinstance(move.change, Number) and form == "dydx"]
    shortcut = IndexSlopes(family, quantity.what, derivatives)
    parts = len(everywhere) * (len(moves) - len(shortcut.names) + bool(shortcut.names))
    keys: list[Pairs] = []
    values, labels, problems = [], [], []
    with np.errstate(all="ignore"), Uncertainty(result, level, parts=parts, progress=progress) as summarise:
        for population in everywhere:
            averages, shared = Averages(result, quantity, population, form), {}
            if shortcut.names:
                together = summarise(shortcut.function(averages.predictor.evaluate, averages.averager(), result.theta))
                shared = dict(zip(shortcut.names, together, strict=True))
            for move in moves:
                own = shared[move.name] if move.name in shared else summarise(_effect(averages, move))
                values.append(own.reshape(-1, len(COLUMNS)))
                keys += averages.keys(*move.key(family))
                labels += [getattr(move.change, "label", "")] * len(values[-1])
            problems += averages.problems
    _report(problems)
    index, order = keyed_index(keys)
    table = summarise.table(np.vstack(values)[order] + 0.0, index, f"{_FORMS[form]} {averages.description}")
    if any(labels):
        table["contrast"] = np.array(labels)[order]
    return table


def _level(averages: Averages) -> Function:
    average = averages.averager()
    return lambda theta: average(averages.predictor.evaluate(theta))


def margins(
    result: Result,
    quantity: Quantity,
    at: Any = None,
    by: Any = None,
    *,
    rows: Any = None,
    level: float = 0.95,
    difference: Any = None,
    progress: bool = True,
) -> pd.DataFrame:
    everywhere = populations(quantity, rows, by, at, show_all=True)
    if is_asked(difference):
        with np.errstate(all="ignore"):
            each = [Averages(result, quantity, population) for population in everywhere]
        _report([text for own in each for text in own.problems])
        pieces = [Piece(_level(own), own.keys()) for own in each]
        return difference_table(result, pieces, difference, each[0].description, level, progress)
    keys, values, problems = [], [], []
    with np.errstate(all="ignore"), Uncertainty(result, level, parts=len(everywhere), progress=progress) as summarise:
        for population in everywhere:
            averages = Averages(result, quantity, population)
            values.append(summarise(_level(averages), averages.link).reshape(-1, len(COLUMNS)))
            keys += averages.keys()
            problems += averages.problems
    _report(problems)
    index, order = keyed_index(keys) if keys[0] else (pd.Index(["average"]), np.arange(1))
    return summarise.table(np.vstack(values)[order], index, averages.description)
