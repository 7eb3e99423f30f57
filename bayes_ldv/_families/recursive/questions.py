"""What a user asks about one equation: `what`, `equation=`, `given=` and `total=`, checked and put into words."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_ldv._data import responses
from bayes_ldv._data.equation import ShiftedParameters
from bayes_ldv._data.frames import level_name, require_column
from bayes_ldv._errors import SpecificationError, listing
from bayes_ldv._families.base import Predictor
from bayes_ldv._families.groups.averages import as_pooled, by_quadrature, is_poolable, over_groups
from bayes_ldv._families.groups.effects import GroupEffects
from bayes_ldv._families.latent.observed import ABSENT
from bayes_ldv._families.latent.variable import LatentVariable
from bayes_ldv._families.recursive.equations import Equations, States, together
from bayes_ldv._families.recursive.expectation import Expectation, Request
from bayes_ldv._families.recursive.outcomes import Outcome
from bayes_ldv._numerics.compiler import Array, Indices, Mask

OPTIONS = ("equation", "given", "total")
# How many rows are evaluated together, by how many responses take nodes.
_ROWS_AT_ONCE = (10**9, 4_000, 200)


@dataclass(frozen=True, eq=False)
class Question:
    """By default, every response that is a regressor is set to the row's value, and its error is not conditioned on.

    That is the structural function (Blundell and Powell, 2003). With `total`, only those in `held` are set so.
    """

    equations: Equations
    target: int
    what: str
    # For each response that is conditioned on: some of its states, its value, or None for each row's own.
    given: dict[int, list[int] | float | None]
    total: bool = False
    held: frozenset[int] = frozenset()

    @classmethod
    def read(
        cls,
        equations: Equations,
        what: Any,
        equation: Any = None,
        given: Any = None,
        total: Any = False,
        held: Sequence[str] = (),
    ) -> "Question":
        """`held` names the columns that the user has set. Later equations take a response among them as set."""
        target = equations.find(equation)
        outcome = equations.outcomes[target]
        offered = list(dict.fromkeys([*outcome.quantities, *["conditional"] * bool(equations.gates[target].keepers)]))
        if what is not None and (not isinstance(what, str) or what not in offered):
            raise SpecificationError(
                f"what={what!r} is not something that the {outcome.kind} equation of {outcome.name!r} predicts. Choose "
                f"from {listing(offered)}, or another of {listing(equations.names)} with equation=."
            )
        if not isinstance(total, bool | np.bool_):
            raise SpecificationError(f"total= takes True or False, not {total!r}.")
        fixed = frozenset(k for k, each in enumerate(equations.outcomes) if set(held) & set(each.sources))
        question = cls(equations, target, what or offered[0], _read_given(equations, target, given), bool(total), fixed)
        if clashes := [name for name in held if name in question.own_values]:
            raise SpecificationError(
                f"{clashes[0]!r} cannot be set or moved while given= conditions on each row's own value of it. Give it "
                f"a value, as in given={{{clashes[0]!r}: ...}}, or leave it out of given=."
            )
        return question

    @property
    def own_values(self) -> list[str]:
        """The columns of responses whose values in each row are conditioned on."""
        return [name for k, own in self.given.items() if own is None for name in self.equations.outcomes[k].sources]

    @property
    def involved(self) -> list[LatentVariable]:
        """The latent variables of the equations that take part."""
        return [self.equations.outcomes[k].variable for k in self._outline.order]

    @property
    def selected(self) -> Mask:
        """The sample's rows in which the response is seen, and not censored."""
        states, exact = self.equations.states[self.target], self._outcome.exact
        return states != ABSENT if exact is None else states == exact

    @property
    def _outcome(self) -> Outcome:
        return self.equations.outcomes[self.target]

    @cached_property
    def _cases(self) -> list[States]:
        if self.what != "conditional":
            return [{}]
        return [{self.target: [1]}] if self._outcome.kind == "censored" else self.equations.where_seen(self.target)

    @property
    def _wants_mean(self) -> bool:
        return self.what != "probability" and (self.what == "latent" or self._outcome.exact is not None or self._scored)

    @property
    def _scored(self) -> bool:
        return self.what == "mean" and self._outcome.kind == "ordered"

    def _request(self, states: States, exact: dict[int, Array]) -> Request:
        cases = [both for case in self._cases if (both := together(case, states)) is not None]
        if not cases:
            raise SpecificationError(
                f"{self._outcome.name!r} is not seen under what given= states, so what='conditional' contradicts it. "
                "Leave one out."
            )
        conditioned = {k for case in cases for k in case}
        free = range(len(self.equations.outcomes)) if self.total else {*conditioned, self.target}
        held = frozenset(k for k in range(len(self.equations.outcomes)) if k not in free) | self.held | set(exact)
        return Request(self.equations, self.target, self._wants_mean, self.what == "latent", cases, exact, held)

    @cached_property
    def _outline(self) -> Request:
        """The request, but for the values that are given."""
        outcomes = self.equations.outcomes
        return self._request({k: list(range(len(outcomes[k].state_words))) for k in self.given}, {})

    @property
    def variables(self) -> list[str]:
        """The columns that it changes with."""
        names = [name for variable in self.involved[::-1] for name in variable.columns]
        return [name for name in dict.fromkeys(names) if name not in [*self.own_values, *self._outcome.sources]]

    @property
    def quantity(self) -> str:
        equations, outcome = self.equations, self._outcome
        conditions = [_given_words(equations.outcomes[k], own) for k, own in self.given.items()]
        if self.what == "conditional":
            conditions.append(
                outcome.state_words[1] if outcome.kind == "censored" else equations.gate_words(self.target)
            )
        bar = f" | {', '.join(conditions)}" if conditions else ""
        if self._wants_mean:
            text = f"E[{'the latent ' * (self.what == 'latent')}{outcome.name}{bar}]"
        else:
            text = f"P({f'{outcome.name} = category' if outcome.kind == 'ordered' else outcome.state_words[1]}{bar})"
        if equations.gates[self.target].keepers and not conditions:
            text += " whether or not it is seen"
        return text

    @property
    def description(self) -> str:
        """The quantity, and what becomes of the responses among its regressors."""
        equations, outline, text = self.equations, self._outline, self.quantity
        parents = dict.fromkeys(j for k in outline.order for j in equations.recursion.parents[k])
        others = [j for j in parents if j not in self.given and j != self.target]
        remarks = [
            words.format(" and ".join(names))
            for words, is_held in (("{} set from outside", True), ("in total, through {}", False))
            if (names := [equations.outcomes[j].name for j in others if (j in outline.held) == is_held])
        ]
        return f"{text} ({'; '.join(remarks)})" if remarks else text

    def _known(self, frame: pd.DataFrame) -> tuple[pd.DataFrame, dict[int, Array], dict[int, Indices]]:
        """The frame with the given numbers in it, the value of each response that has one, and its state, by row."""
        values, states = {}, {}
        for k, own in self.given.items():
            outcome = self.equations.outcomes[k]
            if isinstance(own, list):
                continue
            values[k] = _own_values(outcome, frame) if own is None else np.full(len(frame), own)
            states[k] = outcome.states([values[k]], frame)
            if own is not None and (states[k] == ABSENT).all():
                raise SpecificationError(f"given= puts {outcome.name!r} at {own:g}, beyond its limits. Correct it.")
            if own is not None and k not in self.held and any(k in each for each in self._parents):
                self.equations.recursion.require_column(k, "condition on this value")
                frame = frame.assign(**{outcome.name: values[k]})
        return frame, values, states

    @property
    def _parents(self) -> list[list[int]]:
        return [self.equations.recursion.parents[k] for k in self._outline.order]

    def _pieces(self, frame: pd.DataFrame) -> list[tuple[Indices | slice, Expectation]]:
        """Rows whose given responses are in the same states are evaluated together."""
        frame, values, states = self._known(frame)
        outcomes, pieces = self.equations.outcomes, list[tuple[Indices | slice, Expectation]]()
        stated = {k: own for k, own in self.given.items() if isinstance(own, list)}
        groups = pd.DataFrame(states).groupby(list(states)).indices if states else {(): np.arange(len(frame))}
        for key, rows in groups.items():
            own = dict(zip(states, np.atleast_1d(key).tolist(), strict=True))
            cases = [
                case for case in self._cases if together(case, {k: [state] for k, state in own.items()}) is not None
            ]
            if ABSENT in own.values() or (not cases and self.own_values):
                continue
            exact = [k for k, state in own.items() if state == outcomes[k].exact]
            question = replace(self, held=self.held | {k for k in own if self.given[k] is None})
            request = question._request(
                stated | {k: [state] for k, state in own.items()}, {k: values[k] for k in exact}
            )
            request.require_possible()
            size = _ROWS_AT_ONCE[len(request.by_nodes)]
            for part in (rows[start : start + size] for start in range(0, len(rows), size)):
                here = replace(request, exact={k: values[k][part] for k in exact})
                is_all = len(part) == len(frame)
                pieces.append(
                    (slice(None) if is_all else part, Expectation(here, frame if is_all else frame.iloc[part]))
                )
        return pieces

    def predictor(self, frame: pd.DataFrame) -> Predictor:
        outcome, pieces = self._outcome, self._pieces(frame)
        labels = outcome.response.labels if outcome.kind == "ordered" and not self._wants_mean else None
        if self._scored:
            _ = outcome.response.scores

        def evaluate(theta: Array) -> Array:
            values = np.full((len(frame), len(labels or [0])), np.nan)
            with np.errstate(divide="ignore", invalid="ignore"):
                for rows, expectation in pieces:
                    values[rows] = expectation(theta)
            return values

        within, effects = Predictor(self.description, evaluate, labels), self.equations.effects
        return within if effects is None else self._over_groups(effects, frame, within)

    def _over_groups(self, effects: GroupEffects, frame: pd.DataFrame, within: Predictor) -> Predictor:
        variables, target = [own.variable for own in self.equations.outcomes], self.target
        is_alone = len(self.involved) == 1
        if is_alone and self.what == "latent":
            return within

        def pooled(theta: Array) -> Array:
            if isinstance(theta, ShiftedParameters):
                raise SpecificationError(
                    "group='known' is for a prediction of one equation, and this one involves others. Leave out "
                    "given=, total= and what='conditional', or use group='new'."
                )
            point, shrinkage = as_pooled(effects, variables, theta)
            return within.evaluate(point) * (shrinkage[target] if self.what == "latent" else 1.0)

        if is_alone:
            chance = replace(self, what="probability").predictor(frame).evaluate if self.what == "conditional" else None
            if is_poolable(effects):
                return over_groups(within, pooled, chance)
            return over_groups(
                within, by_quadrature(effects, frame, [variables[target]], within.evaluate, chance), chance
            )
        if not is_poolable(effects):
            raise SpecificationError(
                "A prediction that involves several equations can average over random intercepts, but not together "
                "with random slopes, scale=, margin= or an offset. Predict one equation, without given=, total= or "
                "what='conditional'; or average over model.simulate()."
            )
        return replace(within, evaluate=pooled)


def _read_given(equations: Equations, target: int, given: Any) -> dict[int, list[int] | float | None]:
    found: dict[int, list[int] | float | None] = {}
    is_valued = isinstance(given, Mapping | pd.Series)
    for name in [] if given is None else list(given.keys()) if is_valued else np.atleast_1d(given).tolist():
        outcome = equations.outcomes[k := equations.find("None" if name is None else name, "given=")]
        if k == target:
            raise SpecificationError(f"given= names {name!r}, which is what is predicted. Choose another equation=.")
        is_own = not is_valued and outcome.kind != "interval"
        found[k] = None if is_own else outcome.read(given[name] if is_valued else None, "given=")
    return found


def _given_words(outcome: Outcome, given: list[int] | float | None) -> str:
    if isinstance(given, list):
        return " or ".join(outcome.state_words[state] for state in given)
    return f"{outcome.name} as observed" if given is None else f"{outcome.name} = {level_name(given)}"


def _own_values(outcome: Outcome, frame: pd.DataFrame) -> Array:
    factor = outcome.variable.equation.terms.formula.response
    for name in () if outcome.name in frame.columns else factor.columns:
        require_column(frame, name, "given=")
    column = factor.evaluate(frame)
    if outcome.exact is not None:
        return responses.continuous(column, open_ends=True).values
    codes, levels = pd.factorize(column)
    return np.array([*(np.ravel(outcome.read(level, "The data"))[0] for level in levels), np.nan])[codes]
