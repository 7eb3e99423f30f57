"""The nested logit, in its utility-consistent form (utilities divided by tau) and its non-normalised one."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from bayes_ldv._data import responses
from bayes_ldv._data.sample import Screen
from bayes_ldv._errors import BoundaryWarning, DataError, SpecificationError, listing
from bayes_ldv._families.base import Fitter
from bayes_ldv._families.choice.conditional import Conditional
from bayes_ldv._families.choice.sets import ChoiceSets, log_sum_exp
from bayes_ldv._families.choice.two_stage import two_stage
from bayes_ldv._families.estimate import Estimate, Note
from bayes_ldv._numerics.compiler import Array
from bayes_ldv._numerics.kernels.choice import NO_TAU, NestedChoice
from bayes_ldv._numerics.likelihood import Likelihood
from bayes_ldv._numerics.tiles import Index, Segment

_VANISHING, _LIKELY = 0.01, 0.5
_ABOVE_ONE = (
    "A tau above 1 is outside (0, 1], where the model describes utility maximisation for all values of the regressors. "
    "It says that the nest's alternatives are worse substitutes for one another than for those outside it. Reconsider "
    "the nests, or fix that tau at 1."
)
_NEGATIVE = (
    "A negative tau is outside (0, 1], and contradicts utility maximisation: improving an alternative would make its "
    "nest less likely. Reconsider the nests, or fix that tau at 1."
)
_NEAR_ZERO = (
    "A tau so near 0 has usually run there, along with the coefficients: the regressors explain the choice within the "
    "nest, but not the choice of the nest. Add regressors, reconsider the nests, or use sample()."
)


class Nested(Conditional):
    def __init__(
        self,
        formula: str,
        screen: Screen,
        case: str,
        alternative: str,
        individual: str,
        base: Any,
        nests: Any,
        scaled: bool,
    ) -> None:
        if not isinstance(scaled, bool | np.bool_):
            raise SpecificationError(f"scaled= takes True or False, not {scaled!r}.")
        self.title = "Nested logit" if scaled else "Nested logit, non-normalised"
        self._given_nests, self.scaled = nests, bool(scaled)
        super().__init__(formula, screen, case, alternative, individual, base)

    def _read_nests(self) -> None:
        nests, labels = self._given_nests, self.sets.labels
        if not isinstance(nests, Mapping) or len(nests) < 2:
            raise SpecificationError(
                "nests= maps at least two names to their alternatives, such as {'air': ['air'], 'ground': ['bus', "
                "'car']}."
            )
        self.nest_names, self.nest_of = list(map(str, nests)), np.full(len(labels), -1)
        for number, (name, members) in enumerate(nests.items()):
            members = (
                list(members)
                if isinstance(members, Sequence | set | np.ndarray) and not isinstance(members, str)
                else [members]
            )
            if not members:
                raise SpecificationError(f"Nest {name!r} is empty. Give it alternatives, or remove it.")
            for member in members:
                position = responses.position_of(member, labels, f"Nest {name!r}")
                if self.nest_of[position] >= 0:
                    raise SpecificationError(f"nests= lists {member!r} twice. Each alternative belongs to one nest.")
                self.nest_of[position] = number
        if loose := [label for label, nest in zip(labels, self.nest_of, strict=True) if nest < 0]:
            raise SpecificationError(
                f"nests= leaves out {listing(loose)}. Put each in a nest, if need be one of its own."
            )

    def _declare(self) -> None:
        super()._declare()
        self._read_nests()
        self._counts = np.zeros((self.n_units, len(self.nest_names)), dtype=np.int64)
        np.add.at(self._counts, (self.sets.case, self.nest_of[self.sets.alternative]), 1)
        # Divided by tau, a lone alternative's utility is multiplied by it again, so that tau drops out.
        self._free = np.flatnonzero((self._counts.max(axis=0) > 1) | (not self.scaled))
        coords = {"nest": [self.nest_names[k] for k in self._free]}
        if self.scaled:
            self.tau = self.parameters.add("tau", "ratio", coords, sd=0.75)
        else:
            self.tau = self.parameters.add("tau", "real", coords, mean=1.0, sd=1.0)

    def _segments(self, *, whole: bool) -> list[Segment]:
        columns = self.regressors
        if not self.scaled:
            # Without the division, the level of utility matters, not just its differences within a case.
            columns = copy.copy(columns)
            columns.columns = list(self._levels)
        nest = self.nest_of[self.sets.alternative]
        chosen = np.bincount(self.sets.case, self.responses[0].values * nest).astype(np.int64)
        rank = np.where(nest == chosen[self.sets.case], -1, nest)
        tau_of, segments = dict(zip(self._free.tolist(), self.tau.tolist(), strict=True)), []
        for cases, slots in self._alike(rank, np.column_stack([chosen, self._counts])):
            present = list(dict.fromkeys(nest[slots[:, 0]].tolist()))
            taus = [tau_of[k] for k in present if k in tau_of]
            kernel = NestedChoice(
                nest_sizes=self._counts[cases[0], present].astype(np.int64),
                tau_of_nest=np.array([taus.index(tau_of[k]) if k in tau_of else NO_TAU for k in present]),
                scaled=self.scaled,
                whole=whole,
            )
            utilities = [Index(columns, self.coefficients, rows) for rows in slots]
            segments.append(Segment(kernel, cases, utility=utilities, tau=taus))
        return segments

    def segments(self) -> list[Segment]:
        return self._segments(whole=True)

    def start(self, fit: Fitter) -> Array:
        """The conditional logit, which is this model with every tau at 1."""
        theta = super().start(fit)
        theta[self.tau] = 1.0
        return fit(self, {self.parameters.labels[position]: 1.0 for position in self.tau}, theta).values

    def searched(self) -> list[int]:
        return self.tau.tolist()

    def facts(self) -> dict[str, str]:
        facts = super().facts()
        for number, name in enumerate(self.nest_names):
            members = ", ".join(np.array(self.sets.labels)[self.nest_of == number])
            facts[f"Nest {name}"] = members + ("" if number in self._free else " (one alternative: tau fixed at 1)")
        return facts

    def null_restrictions(self) -> dict[str, float] | None:
        return None

    def review(self, theta: Array) -> list[Note]:
        texts, is_vanishing = [], self.scaled & (theta[self.tau] > 0) & (theta[self.tau] < _VANISHING)
        for found, meaning in (
            (theta[self.tau] > 1, _ABOVE_ONE),
            (theta[self.tau] <= 0, _NEGATIVE),
            (is_vanishing, _NEAR_ZERO),
        ):
            if found.any():
                values = ", ".join(f"{self.parameters.labels[k]} = {theta[k]:.3g}" for k in self.tau[found])
                texts.append(f"{values}. {meaning}")
        return [Note(BoundaryWarning, text) for text in texts]

    def review_draws(self, thetas: Array) -> list[Note]:
        notes = []
        for relation, outside, meaning in (("> 1", thetas > 1, _ABOVE_ONE), ("< 0", thetas < 0, _NEGATIVE)):
            shares = {self.parameters.labels[k]: outside[:, k].mean() for k in self.tau}
            if likely := [f"P({label} {relation}) = {share:.2f}" for label, share in shares.items() if share > _LIKELY]:
                notes.append(Note(BoundaryWarning, f"{', '.join(likely)}. {meaning}"))
        return notes

    def _log_probabilities(self, sets: ChoiceSets) -> Callable[[Array, Array], Array]:
        nest = self.nest_of[sets.alternative]
        keys, branch = np.unique(sets.case * len(self.nest_names) + nest, return_inverse=True)
        case_of, nest_of = np.divmod(keys, len(self.nest_names))

        def evaluate(utilities: Array, theta: Array) -> Array:
            tau = np.ones(len(self.nest_names))
            tau[self._free] = theta[self.tau]
            within = utilities / tau[nest] if self.scaled else utilities
            inclusive = log_sum_exp(within, branch)
            upper = tau[nest_of] * inclusive
            return (within - inclusive[branch]) + (upper - log_sum_exp(upper, case_of)[case_of])[branch]

        return evaluate

    def two_step(self, fit: Fitter) -> Estimate:
        if not len(self.tau) or self._counts.max() == 1:
            raise DataError("No nest has two alternatives in one choice set, so there is no first stage. Use mle().")
        if self.scaled and self.regressors.offset is not None:
            raise SpecificationError(
                "two_step() does not work with offset() in a scaled nested logit: its second stage rescales the "
                "utilities, and an offset has no coefficient to rescale. Use mle(), or scaled=False."
            )
        branch = np.unique(
            self.sets.case * len(self.nest_names) + self.nest_of[self.sets.alternative], return_inverse=True
        )[1]
        rotated = self.regressors.orthogonal(self.regressors.rows)
        within_nest = np.array([row - (np.bincount(branch, row) / np.bincount(branch))[branch] for row in rotated])
        within = Likelihood(self._segments(whole=False), len(self.parameters), self.n_units, self.unit_weights)
        return two_stage(
            self.parameters, within, self.likelihood, within_nest, self.tau, scaled=self.scaled, design=self.design
        )
