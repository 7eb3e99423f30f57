"""Average treatment effects between two regimes of a selection system."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_ldv._analysis.effects.differences import Piece
from bayes_ldv._analysis.effects.evaluation_rows import EvaluationRows, populations
from bayes_ldv._analysis.effects.predictions import Quantity, why_lacking
from bayes_ldv._analysis.effects.sampling_variation import Average
from bayes_ldv._analysis.effects.tabulation import tabulate
from bayes_ldv._analysis.uncertainty import Function
from bayes_ldv._errors import SpecificationError, listing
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
    if not (usable := np.isfinite(gain(result.theta))[:, 0]).all():
        problems.append(f"The {name} leaves out {why_lacking(result.family, population.frame, ~usable)}.")
    average, keys = Average(population, gain, usable), [[("effect", name), *cell.items()] for cell in population.cells]
    deviations = None if result.family.design is None else average.deviations(result.theta)[:, 0]
    return Piece(average, keys, [""] * len(keys), words, deviations)


def treatment_effects(
    result: Result, treated: Any, control: Any, by: Any, level: float, progress: bool, difference: Any = None
) -> pd.DataFrame:
    def build(part: Result, problems: list[str]) -> tuple[list[Piece], int]:
        family = part.family
        if not isinstance(family, SelectionSystem) or len(family.layout.regimes) < 2:
            raise SpecificationError(
                f"Treatment effects compare two regimes, which {family.title} does not have. Use switching(), or for a "
                "treatment that is a regressor, effects(discrete=True)."
            )
        numbers = _pair(family.layout, treated, control)
        labels = [family.layout.regime_name(k) for k in numbers]
        words = " less ".join(map(family.layout.regime_words, numbers))
        (everyone,) = populations(Quantity.of(family, "latent"), by=by)
        pieces = [_piece(part, "ATE", everyone, _gain(family, everyone.frame, labels, "latent"), words, problems)]
        for name, number in zip(("ATT", "ATU"), numbers, strict=True):
            rows, gain = _gain_of_regime(family, labels, number)
            pieces.append(_piece(part, name, everyone.subset(rows), gain, words, problems))
        return pieces, len(pieces)

    return tabulate(result, build, difference, level, progress)
