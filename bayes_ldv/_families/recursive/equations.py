"""Several outcomes and their errors: which selects which, and how they are drawn together."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from graphlib import TopologicalSorter
from itertools import product
from typing import Any

import numpy as np

from bayes_ldv._data.responses import position_of
from bayes_ldv._data.sample import Sample
from bayes_ldv._errors import SpecificationError, listing
from bayes_ldv._families.groups.effects import GroupEffects
from bayes_ldv._families.latent.errors import NormalErrors
from bayes_ldv._families.latent.observed import ABSENT
from bayes_ldv._families.parameters import Parameters
from bayes_ldv._families.recursive.gates import Gate, find_gate
from bayes_ldv._families.recursive.outcomes import Outcome
from bayes_ldv._families.recursive.recursion import Drawn, Recursion
from bayes_ldv._numerics.compiler import Array, Indices

# The states that some equations may be in. Any other may be in any.
type States = dict[int, list[int]]


@dataclass(eq=False)
class Equations:
    """The outcomes are numbered as their errors are. `names` are what `equation=` calls them."""

    outcomes: Sequence[Outcome]
    names: Sequence[str]
    errors: NormalErrors
    recursion: Recursion
    parameters: Parameters
    sample: Sample
    effects: GroupEffects | None = None

    def find(self, name: Any, role: str = "equation=") -> int:
        """An equation by its name. By default the last one that neither enters nor selects another."""
        if name is not None:
            try:
                return position_of(name, self.names, role)
            except SpecificationError:
                raise SpecificationError(
                    f"{role} names {name!r}, which is not the response of an equation. Choose from "
                    f"{listing(self.names)}."
                ) from None
        earlier = {j for k, gate in enumerate(self.gates) for j in (*gate.keepers, *self.recursion.parents[k])}
        return max(set(range(len(self.outcomes))) - earlier)

    @cached_property
    def states(self) -> list[Indices]:
        frame = self.sample.frame
        return [outcome.states([own.values for own in outcome.responses], frame) for outcome in self.outcomes]

    @cached_property
    def gates(self) -> list[Gate]:
        """A keeper has several states, is seen more often than what it keeps, and does not depend on that."""
        counts = [int((states != ABSENT).sum()) for states in self.states]
        earlier = {k: set(self.recursion.ancestors(k)) for k in range(len(counts))}
        by_count, gates = sorted(earlier, key=lambda k: -counts[k]), {}
        cut = [j for j in by_count if len(self.outcomes[j].state_words) > 1]
        for k in by_count:
            candidates = {j: self.states[j] for j in cut if counts[j] > counts[k] and k not in earlier[j]}
            gates[k] = find_gate(self.states[k] != ABSENT, candidates, self.sample.frequencies)
            added = {each for j in gates[k].keepers for each in (j, *earlier[j])}
            for later in (j for j in earlier if j == k or k in earlier[j]):
                earlier[later] |= added
        return [gates[k] for k in range(len(counts))]

    def where_seen(self, k: int) -> list[States]:
        """The event that lets a response be seen, as cases that exclude one another."""
        gate, found = self.gates[k], []
        for cell in gate.open_cells:
            if ABSENT in cell:
                raise SpecificationError(
                    f"The data do not show one set of outcomes under which {self.names[k]!r} is seen. State the "
                    "outcomes to condition on with given=."
                )
            own = {j: [state] for j, state in zip(gate.keepers, cell, strict=True)}
            found += [
                both for cases in product(*map(self.where_seen, own)) if (both := together(own, *cases)) is not None
            ]
        return found

    def gate_words(self, k: int) -> str:
        keepers = [self.outcomes[j] for j in self.gates[k].keepers]
        cells = [
            " and ".join(
                f"{keeper.name} is empty" if state == ABSENT else keeper.state_words[state]
                for keeper, state in zip(keepers, cell, strict=True)
            )
            for cell in self.gates[k].open_cells
        ]
        return (" or " if len(keepers) == 1 else ", or ").join(cells)

    def link(self, position: int) -> tuple[int, int]:
        """The two equations of a correlation: first the one whose response enters or selects the other, if one does."""
        j, k = self.parameters.joined[position]
        return (j, k) if j in (*self.recursion.parents[k], *self.gates[k].keepers) else (k, j)

    def meaning(self, position: int) -> str | None:
        """What it says about the model if a correlation is 0."""
        j, k = self.link(position)
        first, second = self.outcomes[j].name, self.outcomes[k].name
        found = [f"{first} is exogenous in the equation of {second}"] * (j in self.recursion.parents[k])
        found += [f"{first} does not select on the error of {second}"] * (j in self.gates[k].keepers)
        return " and ".join(found) or None

    @cached_property
    def _order(self) -> list[int]:
        needs = {k: [*self.recursion.parents[k], *gate.keepers] for k, gate in enumerate(self.gates)}
        return list(TopologicalSorter(needs).static_order())

    def can_be_drawn(self, k: int) -> bool:
        """Whether the outside regressors of a response, and of all that lead to it, are known where it may be seen."""
        outcome, gate, frame = self.outcomes[k], self.gates[k], self.sample.frame
        parents = self.recursion.parents[k]
        # Any value that a response has in this equation will do in place of a new one.
        first = frame.iloc[np.full(len(frame), outcome.variable.equation.rows[0])]
        frame = frame.assign(**{name: first[name].array for j in parents for name in self.outcomes[j].sources})
        mean, sd = outcome.variable.moments(frame, lenient=True)(np.zeros(len(self.parameters)))
        is_known = np.isfinite(mean + sd) & frame[outcome.inputs].notna().all(axis=1).to_numpy()
        return bool((is_known | gate.unexplained).all()) and all(map(self.can_be_drawn, [*parents, *gate.keepers]))

    def draw(self, theta: Array, errors: Array) -> list[Array]:
        """New responses of the outcomes that have a row of `errors`, empty wherever others' new values close a gate."""
        frame, drawn, states = self.sample.frame, {}, dict[int, Indices]()
        known: Drawn = {}
        for k in (k for k in self._order if k < len(errors)):
            outcome, gate = self.outcomes[k], self.gates[k]
            latent = outcome.variable.value(theta, *self.recursion.moments(k, theta, known), errors[k])
            latent[gate.unexplained | ~gate.is_open(states)] = np.nan
            drawn[k] = outcome.record(theta, latent, frame)
            states[k], known[k] = outcome.states(drawn[k], frame), (outcome.response, drawn[k][0])
        return [values for k in range(len(drawn)) for values in drawn[k]]


def together(*cases: States) -> States | None:
    """That all of these hold. None if they cannot."""
    found: States = {}
    for k, states in (entry for case in cases for entry in case.items()):
        found[k] = [state for state in states if state in found.get(k, states)]
    return found if all(found.values()) else None
