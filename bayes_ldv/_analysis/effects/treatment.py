"""Average treatment effects between two regimes of a selection system, or two levels of a regressor."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_ldv._analysis.effects.differences import Pairs, Piece
from bayes_ldv._analysis.effects.evaluation_rows import EvaluationRows, populations
from bayes_ldv._analysis.effects.predictions import Quantity, why_lacking
from bayes_ldv._analysis.effects.sampling_variation import Average
from bayes_ldv._analysis.effects.tabulation import tabulate
from bayes_ldv._analysis.uncertainty import Function
from bayes_ldv._errors import SpecificationError, listing
from bayes_ldv._families.base import Predictor
from bayes_ldv._families.recursive.equations import Equations
from bayes_ldv._families.recursive.family import equations_of
from bayes_ldv._families.recursive.questions import Question
from bayes_ldv._families.selection.layout import Layout
from bayes_ldv._families.selection.system import SelectionSystem
from bayes_ldv._inference.result import Result
from bayes_ldv._numerics.compiler import Indices


def _pair(layout: Layout, treated: Any, control: Any) -> tuple[int, int]:
    labels = [regime.label for regime in layout.regimes]
    given = {role: name for role, name in (("treated=", treated), ("control=", control)) if name is not None}
    read = dict(zip(given, layout.read_regimes(list(given.values()), " and ".join(given)), strict=True))
    first, second = read.get("treated="), read.get("control=")
    if len(labels) == 2:
        if first is None and second is None and sorted(labels) == ["0", "1"]:
            first = labels.index("1")
        first = 1 - second if first is None and second is not None else first
        second = 1 - first if second is None and first is not None else second
    if first is None or second is None or first == second:
        raise SpecificationError(f"Say which two regimes to compare, with treated= and control=: {listing(labels)}.")
    return first, second


def _gain(family: SelectionSystem, frame: pd.DataFrame, labels: list[str], what: str, pattern: Any = None) -> Function:
    treated, control = (family.predictor(frame, what, pattern=pattern, regime=label).evaluate for label in labels)
    return lambda theta: treated(theta) - control(theta)


def _gain_of_regime(family: SelectionSystem, labels: list[str], number: int) -> tuple[Indices, Function]:
    """The rows of a regime, and what each gains given the pattern that it has itself."""
    layout, frame = family.layout, family.sample.frame
    places = [place for place, own in enumerate(layout.regime_of_pattern) if own == number]
    rows = [np.flatnonzero(layout.pattern_of_row == place) for place in places]
    gains = [
        _gain(family, frame.iloc[own], labels, "conditional", layout.coding.spelled_out(layout.patterns[place]))
        for place, own in zip(places, rows, strict=True)
    ]
    return np.concatenate(rows), lambda theta: np.vstack([gain(theta) for gain in gains])


def _piece(
    result: Result, name: str, population: EvaluationRows, gain: Function, words: str, problems: list[str]
) -> Piece:
    if not (usable := np.isfinite(gain(result.theta)).all(axis=1)).all():
        problems.append(f"The {name} leaves out {why_lacking(result.family, population.frame, ~usable)}.")
    average, keys = Average(population, gain, usable), [[("effect", name), *cell.items()] for cell in population.cells]
    deviations = None if result.family.design is None else np.vstack(list(average.deviations(result.theta)))
    return Piece(average, keys, [""] * len(keys), words, deviations)


def _between_regimes(
    result: Result, family: SelectionSystem, treated: Any, control: Any, by: Any, problems: list[str]
) -> Iterator[Piece]:
    numbers = _pair(family.layout, treated, control)
    labels = [family.layout.regime_name(k) for k in numbers]
    words = " less ".join(map(family.layout.regime_words, numbers))
    (everyone,) = populations(Quantity.of(family, "latent"), by=by)
    yield _piece(result, "ATE", everyone, _gain(family, everyone.frame, labels, "latent"), words, problems)
    for name, number in zip(("ATT", "ATU"), numbers, strict=True):
        rows, gain = _gain_of_regime(family, labels, number)
        yield _piece(result, name, everyone.subset(rows), gain, words, problems)


def _treatment(equations: Equations, target: int, name: Any) -> int:
    found = [j for j in equations.recursion.ancestors(target) if equations.outcomes[j].exact is None]
    names, outcome = [equations.names[j] for j in found], equations.names[target]
    if not found:
        raise SpecificationError(
            f"No binary or ordered response leads to {outcome!r}, so it has no treatment. Choose another equation=, "
            "or use effects(discrete=...) for the change between two values of any regressor."
        )
    if (name is None and len(found) > 1) or (name is not None and equations.find(name, "treatment=") not in found):
        raise SpecificationError(f"Name a treatment of {outcome!r} with treatment=. Choose from {listing(names)}.")
    return found[0] if name is None else equations.find(name)


def _levels(equations: Equations, j: int, treated: Any, control: Any) -> tuple[list[int], int]:
    """The treated levels, which are by default all but the control, and the control, by default the lowest."""
    outcome, n_levels = equations.outcomes[j], len(equations.outcomes[j].response.labels)
    firsts: list[int]
    seconds: list[int]
    firsts, seconds = (
        [] if given is None else np.ravel(outcome.read(given, role)).tolist()
        for role, given in (("treated=", treated), ("control=", control))
    )
    seconds = seconds or [1 if firsts == [0] and n_levels == 2 else 0]
    if len(seconds) > 1 or seconds[0] in firsts:
        raise SpecificationError(
            f"control= takes one level of {outcome.name!r} that is not among those treated. Choose from "
            f"{listing(outcome.response.labels)}."
        )
    return firsts or [level for level in range(n_levels) if level != seconds[0]], seconds[0]


def _keepers(equations: Equations, k: int) -> list[int]:
    return [each for j in equations.gates[k].keepers for each in (j, *_keepers(equations, j))]


def _between_levels(
    result: Result, question: Question, j: int, levels: tuple[list[int], int], by: Any, problems: list[str]
) -> Iterator[Piece]:
    """Each potential outcome follows the treatment through every response that it moves."""
    equations, (treated, control) = question.equations, levels
    outcome, question = equations.outcomes[j], replace(question, held=frozenset([j]))
    equations.recursion.require_column(j, "set the treatment")
    (everyone,) = populations(Quantity.of(result.family, None), by=by)
    one = len(treated) == 1
    first = outcome.state_words[treated[0]] if one else f"each level of {outcome.name}"
    quantity = question.quantity
    words = f"{quantity} with {first}, less that with {outcome.state_words[control]}"

    def potential(own: Question, frame: pd.DataFrame, level: int) -> Predictor:
        return own.predictor(frame.assign(**{outcome.name: outcome.response.decode(np.full(len(frame), 1.0 * level))}))

    def piece(name: str, level: int, among: int | None) -> Piece:
        given = {} if among is None else dict.fromkeys(_keepers(equations, j)) | {j: [among]}
        population = everyone if among is None else everyone.subset(equations.states[j] == among)
        high, low = (potential(replace(question, given=given), population.frame, each) for each in (level, control))
        found = _piece(
            result, name, population, lambda theta: high.evaluate(theta) - low.evaluate(theta), words, problems
        )
        named: Pairs = [] if one else [(outcome.name, outcome.response.labels[level])]
        outputs = [[(high.output_name, output)] for output in high.outputs or ()] or [[]]
        keys = [[effect, *named, *cell, *output] for effect, *cell in found.keys for output in outputs]
        return replace(found, keys=keys, contrasts=[""] * len(keys))

    for level in treated:
        yield from (piece(name, level, among) for name, among in (("ATE", None), ("ATT", level), ("ATU", control)))


def treatment_effects(
    result: Result,
    treated: Any,
    control: Any,
    by: Any,
    level: float,
    progress: bool,
    difference: Any = None,
    *,
    treatment: Any = None,
    equation: Any = None,
    what: str | None = None,
) -> pd.DataFrame:
    def build(part: Result, problems: list[str]) -> tuple[list[Piece], int]:
        family, options = part.family, {"treatment=": treatment, "equation=": equation, "what=": what}
        named = [role for role, value in options.items() if value is not None]
        if isinstance(family, SelectionSystem) and len(family.layout.regimes) > 1 and not named:
            Quantity.of(family, "latent").require_level(part, "A treatment effect")
            pieces = list(_between_regimes(part, family, treated, control, by, problems))
        elif (equations := equations_of(family)) and equations.recursion:
            if what == "conditional":
                raise SpecificationError("A treatment may change who is selected, so what='conditional' has no ATE.")
            question = Question.read(equations, what, equation, total=True)
            j = _treatment(equations, question.target, treatment)
            pieces = list(_between_levels(part, question, j, _levels(equations, j, treated, control), by, problems))
        else:
            raise SpecificationError(
                f"{f'{named[0]} needs' if named else 'Treatment effects compare two regimes, or need'} a treatment "
                f"that is one equation's response and another's regressor, which {family.title} does not have. Use "
                "switching() or system(), or for an exogenous treatment, effects(discrete=True)."
            )
        return pieces, len(pieces)

    return tabulate(result, build, difference, level, progress)
