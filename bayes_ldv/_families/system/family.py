"""The system itself: single-equation families on their own rows, joined by the correlations of their errors."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_ldv._data.equation import Equation
from bayes_ldv._data.sample import Sample, Screen
from bayes_ldv._errors import DataError, DataWarning, SpecificationError, listing
from bayes_ldv._families.base import Fitter, Predictor, count
from bayes_ldv._families.estimate import Note
from bayes_ldv._families.groups.members import find_groups, require_for_means
from bayes_ldv._families.latent.errors import NormalErrors
from bayes_ldv._families.latent.observed import ABSENT
from bayes_ldv._families.latent.variable import LatentVariable
from bayes_ldv._families.parameters import Parameters
from bayes_ldv._families.recursive import outcomes, questions
from bayes_ldv._families.recursive.equations import Equations
from bayes_ldv._families.recursive.family import JointFamily
from bayes_ldv._families.recursive.recursion import Recursion
from bayes_ldv._families.single.latent import LatentFamily
from bayes_ldv._families.system.entries import Entry, read_entries
from bayes_ldv._families.system.rows import present_rows
from bayes_ldv._numerics.compiler import Array, Indices, Mask
from bayes_ldv._numerics.orthant.rectangle import MOST_WITH_INTERVALS

# The most responses of one row that may be known only within limits.
MOST_BOUNDED = 8
_LEADS = {"Event": "the event is "}
_WEIGHT = "weight of the row in its system"


def _alone(entry: Entry, sample: Sample, rows: Mask) -> LatentFamily:
    frame = sample.frame if sample.weights is None else sample.frame.assign(**{_WEIGHT: sample.weights})
    try:
        alone = entry.alone(Screen(frame[rows], None if sample.weights is None else _WEIGHT, "raise"))
    except (DataError, SpecificationError) as error:
        raise type(error)(f"In the {entry.kind} equation of {entry.name!r}: {error}") from None
    levels = len(alone.responses[0].labels)
    if entry.kind == "ordered" and levels > max(10, rows.sum() / 3):
        raise DataError(
            f"The ordered response {entry.name!r} has {levels} levels in {rows.sum()} rows. If it is a measurement, "
            "give it the kind 'continuous'; otherwise merge levels."
        )
    return alone


def _outcome(entry: Entry, alone: LatentFamily, at: Indices, sample: Sample, rows: Mask) -> outcomes.Outcome:
    """An equation on the system's rows, with its parameters at these places."""
    own = alone.variable
    variable = LatentVariable(
        Equation(entry.formula, sample, rows, centred=own.equation.centred),
        at[own.beta],
        entry.shape.equation(sample, rows, centred=bool(own.scale and own.scale.centred)),
        at[own.delta],
        None if own.sigma is None else int(at[own.sigma]),
        replace(own.margin, positions=tuple(at[list(own.margin.positions)].tolist())),
        at[own.cutpoints],
    )
    responses = [replace(response, values=np.full(len(sample), np.nan)) for response in alone.responses]
    for whole, part in zip(responses, alone.responses, strict=True):
        whole.values[rows] = part.values
    if entry.limits:
        return outcomes.CensoredOutcome(variable, responses[0], entry.limits)
    if entry.kind == "interval":
        return outcomes.IntervalOutcome(variable, *responses)
    kinds = {"continuous": outcomes.Outcome, "binary": outcomes.BinaryOutcome, "ordered": outcomes.OrderedOutcome}
    return kinds[entry.kind](variable, responses[0])


class System(JointFamily):
    title = "System of equations"
    quantities = ("mean", "conditional", "probability", "latent")
    prediction_options, only_by_equation = questions.OPTIONS, True

    def __init__(self, formula: Any, screen: Screen, group: str | None = None, mundlak: Any = None) -> None:
        entries = read_entries(formula)
        formulas = [entry.formula for entry in entries]
        require_for_means(screen, formulas, mundlak)
        self._present, self._notes = present_rows(entries, screen)
        if groups := find_groups(screen, formulas, group, mundlak):
            entries = [replace(entry, formula=groups.extended(entry.formula)) for entry in entries]
        self.sample = groups.sample if groups else screen.sample()
        self.parameters, names = Parameters(), [entry.name for entry in entries]
        self._alone = [_alone(entry, self.sample, rows) for entry, rows in zip(entries, self._present, strict=True)]
        parts = {f"_{name}": alone.parameters for name, alone in zip(names, self._alone, strict=True)}
        self._places = self.parameters.include(parts)
        self.outcomes = [
            _outcome(entry, alone, at, self.sample, rows)
            for entry, alone, at, rows in zip(entries, self._alone, self._places, self._present, strict=True)
        ]
        variables = [outcome.variable for outcome in self.outcomes]
        self.responses = [response for outcome in self.outcomes for response in outcome.responses]
        self.terms = {f"beta_{own.name}": own.variable.equation.terms for own in self.outcomes}
        self.terms |= {f"delta_{own.name}": own.variable.scale.terms for own in self.outcomes if own.variable.scale}
        errors = NormalErrors(self.parameters.add_correlation_matrix("rho", names, of_errors=True))
        recursion = Recursion(variables, len(variables), self.sample.frame)
        self.equations = Equations(self.outcomes, names, errors, recursion, self.parameters, self.sample)
        self._find_hidden()
        if groups:
            self._join_groups(groups, [(k, name, f"_{name}") for k, name in enumerate(names)], labelled=True)
        self._require_few_dimensions()
        self.require_enough_rows()
        self.instruments.require_identified()

    def _find_hidden(self) -> None:
        present = np.array(self._present)
        apart = ~(present[:, None] & present).any(axis=2)
        self.parameters.hidden = [position for position, pair in self.parameters.pairs.items() if apart[pair]]
        # With these first, leaving a hidden partial correlation at 0 restricts none of the others.
        self.parameters.rule_order = sorted(range(len(present)), key=lambda k: (apart[k].sum(), -present[k].sum()))

    def _require_few_dimensions(self) -> None:
        bounded = np.array([(own.state != ABSENT) & ~own.is_exact for own in self.shown])
        two_sided = np.any([own.is_two_sided for own in self.shown], axis=0)
        excess = bounded.sum(axis=0) - np.where(two_sided, MOST_WITH_INTERVALS, MOST_BOUNDED)
        if excess[row := excess.argmax()] > 0:
            names = [name for name, own in zip(self.equations.names, bounded[:, row], strict=True) if own]
            raise SpecificationError(
                f"The system has too many latent dimensions: some rows show {len(names)} responses only within limits "
                f"({listing(names, most=12)}). The limit is {MOST_BOUNDED}, or {MOST_WITH_INTERVALS} where one is an "
                "interval or a middle level of an ordered response. Remove equations, or merge levels into two."
            )

    def start(self, fit: Fitter) -> Array:
        theta = np.zeros(len(self.parameters))
        for alone, at in zip(self._alone, self._places, strict=True):
            theta[at] = alone.start(fit)
        return self._with_effects_started(theta)

    def shaped_outcomes(self) -> dict[str, LatentVariable]:
        named = zip(self.equations.names, self.outcomes, strict=True)
        return {name: own.variable for name, own in named if own.kind in ("continuous", "censored")}

    def searched(self) -> list[int]:
        """The correlations that stand for selection, or for a regressor's endogeneity."""
        return [
            position
            for position, (j, k) in self.parameters.pairs.items()
            if position not in self.parameters.hidden
            and (self.equations.recursion.joins(j, k) or (self._present[j] != self._present[k]).any())
        ]

    def simulate(self, theta: Array, rng: np.random.Generator) -> list[Array]:
        errors = self.equations.errors.draw(theta, rng, len(self.sample))
        return self.equations.draw(self.with_new_effects(theta, rng), errors)

    def predictor(self, frame: pd.DataFrame, what: str, **options: Any) -> Predictor:
        return questions.Question.read(self.equations, what, **options).predictor(frame)

    def facts(self) -> dict[str, str]:
        facts, equations, frequencies = {}, self.equations, self.sample.frequencies
        for k, (outcome, alone, gate) in enumerate(zip(self.outcomes, self._alone, equations.gates, strict=True)):
            parts = [outcome.kind, *(f"{_LEADS.get(key, '')}{text}" for key, text in alone.facts().items())]
            parts += ["flexible margin"] * bool(outcome.variable.margin.positions)
            if gate.keepers:
                parts.append(f"seen where {equations.gate_words(k)} ({count(frequencies @ self._present[k])})")
            if gate.unexplained.any():
                parts.append(f"empty in {count(frequencies @ gate.unexplained)} that no other response explains")
            facts[f"Response {outcome.name}"] = "; ".join(parts)
        return facts | super().facts()

    def notes(self) -> list[Note]:
        notes = [*self._notes, *(note for alone in self._alone for note in alone.notes()), *self._doubtful_kinds()]
        return notes + super().notes() + self.instruments.functional_form_notes()

    def _doubtful_kinds(self) -> list[Note]:
        texts = []
        for outcome in (outcome for outcome in self.outcomes if outcome.kind == "continuous"):
            y = outcome.response.values
            if len(pd.unique(y[outcome.variable.equation.rows])) == 2:
                texts.append(
                    f"{outcome.name!r} has two values, so its error cannot be normal. Give it the kind 'binary'."
                )
                continue
            for other, states in zip(self.outcomes, self.equations.states, strict=True):
                for state, words in enumerate(other.state_words):
                    # A few rows may agree by chance.
                    if len(own := y[(states == state) & ~np.isnan(y)]) >= 20 and np.ptp(own) == 0:
                        texts.append(
                            f"{outcome.name!r} is {own[0]:g} in all {len(own):,} rows with {words}, and counts as seen "
                            "there. If it is not seen there, leave those cells empty."
                        )
        return [Note(DataWarning, text) for text in texts]

    def review(self, theta: Array) -> list[Note]:
        return super().review(theta) + self.instruments.weakness_notes()
