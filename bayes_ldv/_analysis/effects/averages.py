"""Average effects and average predictions."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_ldv._analysis.effects.differences import Pairs, Piece, is_asked
from bayes_ldv._analysis.effects.evaluation_rows import (
    EvaluationRows,
    distinct,
    is_attribute,
    may_be_empty,
    populations,
    read_at,
    regressors_of,
    require_regressor,
)
from bayes_ldv._analysis.effects.index_slopes import IndexSlopes
from bayes_ldv._analysis.effects.level_shifts import LevelShifts
from bayes_ldv._analysis.effects.perturbations import Contrast, Number, changes_of
from bayes_ldv._analysis.effects.predictions import Quantity, why_lacking
from bayes_ldv._analysis.effects.sampling_variation import Average, through_means
from bayes_ldv._analysis.effects.tabulation import tabulate
from bayes_ldv._analysis.effects.tangents import Side, tangent
from bayes_ldv._analysis.uncertainty import Function
from bayes_ldv._data.frames import plain
from bayes_ldv._data.given_columns import column_names
from bayes_ldv._errors import DataError, SpecificationError, listing
from bayes_ldv._families.base import Family
from bayes_ldv._families.choice.conditional import Conditional
from bayes_ldv._inference.result import Result
from bayes_ldv._numerics.compiler import Array, Mask

_FORMS = {"dydx": "effect on", "eyex": "elasticity of", "eydx": "effect on log", "dyex": "effect of log x on"}

type _Of = Callable[["Averages"], Average]


class Averages:
    """A quantity on one population, and the rows on which it can be computed."""

    def __init__(self, result: Result, quantity: Quantity, population: EvaluationRows, form: str = "dydx") -> None:
        quantity.require_valid(result)
        self.result, self.quantity, self.population, self.form = result, quantity, population, form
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

    @property
    def _shares(self) -> bool:
        return self.link is not None and not self.form.startswith("ey")

    def averager(self) -> Function:
        return self.population.averager(self.usable, shares=self._shares)

    def mean_of(self, by_row: Function, usable: Mask | None = None, sides: Sequence[Side] = ()) -> Average:
        return Average(self.population, by_row, self.usable if usable is None else usable, self._shares, sides)

    def quick(self, average: Average) -> Function:
        """The average, or something cheaper that gives the same table."""
        return tangent(self.result, self.quantity, average, average.sides, average.averager)

    def averaged(self, by_row: Function) -> Function:
        """The same, for something that is predicted on the population as it is."""
        return self.quick(self.mean_of(by_row, sides=[(self.population.frame, by_row)]))

    def deviations(self, averages: Sequence[_Of]) -> Array | None:
        """The `Piece.deviations` of these averages, one after another."""
        if self.result.family.design is None:
            return None
        theta, population = self.result.theta, self.population

        def on(moved: EvaluationRows, average: _Of) -> Array:
            return average(Averages(self.result, self.quantity, moved, self.form))(theta)

        each = [own(self).deviations(theta) + through_means(population, partial(on, average=own)) for own in averages]
        return np.vstack([deviations.reshape(-1, deviations.shape[-1]) for deviations in each])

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

    def effect(self, name: str, change: Number | Contrast, where: Mask | None) -> Average:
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
        frames = [population.with_value(name, end, where) for end in ends]
        low, high = (self.quantity.holding(name).on(frame).evaluate for frame in frames)
        in_logs, multiplier = self.form.startswith("ey"), multiplier[:, None]

        def by_row(theta: Array) -> Array:
            return multiplier * (np.log(high(theta) / low(theta)) if in_logs else high(theta) - low(theta))

        def side(evaluate: Function, sign: int) -> Function:
            return lambda theta: sign * multiplier * (np.log(evaluate(theta)) if in_logs else evaluate(theta))

        usable = wanted & np.isfinite(by_row(self.result.theta)).all(axis=1)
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
        return self.mean_of(by_row, usable, [(frames[0], side(low, -1)), (frames[1], side(high, 1))])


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


def _moves(quantity: Quantity, variables: Any, discrete: Any, form: str) -> Iterator[_Move]:
    family, question = quantity.family, quantity.question
    if not isinstance(discrete, bool | Mapping):
        raise SpecificationError(f"discrete= takes True, or values such as {{'educ': (12, 16)}}, not {discrete!r}.")
    if form.endswith("ex") and discrete:
        raise SpecificationError("A discrete change has no elasticity in x. Use elasticity='eydx', or leave one out.")
    variables = column_names(variables, family.sample.frame.copy(deep=False), "variables=", family.sample.kept)
    names = distinct(variables) if variables is not None else question.variables if question else regressors_of(family)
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


def _effect(averages: Averages, move: _Move) -> Average:
    sets = averages.population.sets
    where = None if sets is None or move.alternative is None else sets.alternative == move.alternative
    try:
        return averages.effect(move.name, move.change, where)
    except DataError as error:
        if not isinstance(move.change, Contrast):
            raise
        # One equation has never seen this level.
        averages.problems.append(f"The contrast {move.change.label} of {listing([move.name])} is NaN. {error}")
        return averages.mean_of(lambda theta: np.nan * averages.predictor.evaluate(theta))


def _at(quantity: Quantity, part: Result, at: Any) -> Quantity:
    means, values = read_at(at)
    own = replace(quantity, family=part.family).holding(*values)
    if means and own.question and own.question.own_values:
        raise SpecificationError("at='means' leaves no row whose own values given= could use. Give it values.")
    return own


def _level(averages: Averages) -> Average:
    return averages.mean_of(averages.predictor.evaluate)


def _by_levels(
    averages: Averages, moves: list[_Move], group: list[int]
) -> tuple[list[int], Function, list[_Of]] | None:
    """Those of one column's moves that `LevelShifts` serves, if any: as one function, and each as an average."""
    contrasts = [change for k in group if isinstance(change := moves[k].change, Contrast)]
    if not contrasts:
        return None
    levels, in_logs = [contrasts[0].start, *(each.end for each in contrasts)], averages.form.startswith("ey")
    shifts = LevelShifts(averages.quantity, averages.population, moves[group[0]].name, levels, in_logs=in_logs)
    if not shifts.served or (function := shifts.function(averages.result, averages.averager())) is None:
        return None

    def each(own: Averages, contrast: int) -> Average:
        return own.mean_of(shifts.by_row(contrast)) if own is averages else _effect(own, moves[group[contrast]])

    return [group[k] for k in shifts.served], function, [partial(each, contrast=k) for k in shifts.served]


def _groups(
    averages: Averages, moves: list[_Move], shortcut: IndexSlopes
) -> Iterator[tuple[list[int], Function, list[_Of]]]:
    """The numbers of the moves that are computed together, their function, and each one's average."""
    if shared := [k for k, move in enumerate(moves) if move.name in shortcut.names]:
        function = shortcut.function(averages.predictor.evaluate, averages.averaged, averages.result.theta)
        yield shared, function, [partial(_effect, move=moves[k]) for k in shared]
    for name in dict.fromkeys(move.name for move in moves if move.name not in shortcut.names):
        group = [k for k, move in enumerate(moves) if move.name == name]
        if together := _by_levels(averages, moves, group):
            yield together
        for k in sorted(set(group).difference(together[0] if together else ())):
            yield [k], averages.quick(_effect(averages, moves[k])), [partial(_effect, move=moves[k])]


def _effect_pieces(
    averages: Averages, moves: list[_Move], shortcut: IndexSlopes, problems: list[str]
) -> Iterator[Piece]:
    family, words = averages.population.family, f"{_FORMS[averages.form]} {averages.description}"
    size = len(averages.keys())
    for group, function, each in _groups(averages, moves, shortcut):
        yield Piece(
            function,
            [key for k in group for key in averages.keys(*moves[k].key(family))],
            [getattr(moves[k].change, "label", "") for k in group for _ in range(size)],
            words,
            averages.deviations(each),
            ranks=[k for k in group for _ in range(size)],
            n_rows=len(averages.population.frame),
            steps=1 if moves[group[0]].name in shortcut.names else len(group),
        )
    problems += averages.problems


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
    form = _form(elasticity, quantity)
    if form.startswith("ey"):
        quantity.require_level(result, f"elasticity={elasticity!r}")

    def build(part: Result, problems: list[str]) -> tuple[Iterable[Piece], int]:
        own = _at(quantity, part, at)
        if not (moves := list(_moves(own, variables, discrete, form))):
            raise SpecificationError(
                "There is no variable here whose effect can be given. Check the formula and variables=."
            )
        everywhere = populations(own, rows, by, at)
        derivatives = [move.name for move in moves if isinstance(move.change, Number) and form == "dydx"]
        shortcut = IndexSlopes(own, [] if is_asked(difference) else derivatives)
        each = (Averages(part, own, population, form) for population in everywhere)
        pieces = (piece for averages in each for piece in _effect_pieces(averages, moves, shortcut, problems))
        return pieces, len(everywhere) * (len(moves) - len(shortcut.names) + bool(shortcut.names))

    return tabulate(result, build, difference, level, progress)


def _margin_piece(averages: Averages, problems: list[str]) -> Piece:
    problems += averages.problems
    keys, deviations = averages.keys(), averages.deviations([_level])
    function, size = averages.averaged(averages.predictor.evaluate), len(averages.population.frame)
    return Piece(function, keys, [""] * len(keys), averages.description, deviations, averages.link, n_rows=size)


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
    if not is_asked(difference):
        quantity.require_level(result, "An average prediction")

    def build(part: Result, problems: list[str]) -> tuple[Iterable[Piece], int]:
        own = _at(quantity, part, at)
        everywhere = populations(own, rows, by, at, show_all=True)
        return (_margin_piece(Averages(part, own, each), problems) for each in everywhere), len(everywhere)

    return tabulate(result, build, difference, level, progress)
