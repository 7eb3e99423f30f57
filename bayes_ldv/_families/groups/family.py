"""What groups change in a family, written once for all those that take group=."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_ldv._errors import BoundaryWarning, SpecificationError
from bayes_ldv._families.base import Family, Predictor
from bayes_ldv._families.dependence import Dependence
from bayes_ldv._families.estimate import Note
from bayes_ldv._families.groups.averages import for_known_groups
from bayes_ldv._families.groups.effects import GroupEffects, Shifted
from bayes_ldv._families.groups.members import Groups
from bayes_ldv._families.parameters import Parameters
from bayes_ldv._numerics.compiler import Array
from bayes_ldv._numerics.likelihood import Likelihood
from bayes_ldv._numerics.panel.likelihood import PanelLikelihood

# By the number of effects: how much finer than the coarsest rule a known group's predictions are made.
_RUNGS_FOR_POSTERIORS = {1: 6, 2: 3}
# The least eigenvalue of the errors' matrix that a product rule can follow.
_WALL = 0.015


class Groupable(Family):
    """A family that has `groups` calls `_add_effects` once its own parameters are declared.

    Its segments then leave the effects out, and take `_multiplier`. Its start, simulator and predictors ask `effects`.
    """

    groups: Groups | None = None
    effects: GroupEffects | None = None

    def _add_effects(self, groups: Groups, parts: Sequence[Shifted], *, labelled: bool = False) -> None:
        self.groups, self.unit_name, self.unit_ids, self.units = groups, "group", groups.ids, groups.codes
        self.effects = GroupEffects(groups, self.parameters, parts, self._draws_in_a_row(), labelled=labelled)

    def _draws_in_a_row(self) -> Array:
        return np.ones(len(self.sample)) if self.sample.repeats is None else self.sample.repeats

    @property
    def _multiplier(self) -> Array | None:
        """In a panel a frequency weight repeats its row within the group."""
        return self.sample.repeats if self.groups else None

    def _constants(self) -> Array | None:
        """Each row's term of the log-likelihood that no parameter moves."""
        return None

    @property
    def _is_normal(self) -> bool:
        """Whether every row shows its variables exactly, under normal errors."""
        return False

    @cached_property
    def likelihood(self) -> Likelihood:
        size, constants = len(self.parameters), self._constants()
        if not self.effects:
            return Likelihood(self.segments(), size, self.n_units, self.unit_weights, constants=constants)
        codes, repeats = self.effects.groups.codes, self.sample.repeats
        return PanelLikelihood(
            self.segments(),
            size,
            codes,
            self.effects.for_likelihood(),
            correlations=self.effects.pairs,
            constants=None
            if constants is None
            else np.bincount(codes, constants * (1 if repeats is None else repeats)),
            weights=self.unit_weights,
            is_normal=self._is_normal,
        )

    @property
    def unit_weights(self) -> Array | None:
        return self.group_weights if self.groups else self.sample.weights

    @property
    def variables(self) -> list[str]:
        if not self.effects:
            return super().variables
        names = [*super().variables, *(name for terms in self.effects.terms for name in terms.formula.columns)]
        return [name for name in dict.fromkeys(names) if name not in self.effects.groups.added_columns]

    @property
    def dependence(self) -> dict[int, Dependence]:
        """The correlations of two equations' effects count too: they are selection, or endogeneity, of whole groups."""
        return super().dependence | dict.fromkeys(between_groups(self), Dependence())

    def prepare(self, frame: pd.DataFrame) -> pd.DataFrame:
        return self.groups.with_means(frame) if self.groups else frame

    def facts(self) -> dict[str, str]:
        return {"Groups": self.groups.describe()} if self.groups else {}

    def with_new_effects(self, theta: Array, rng: np.random.Generator) -> Array:
        """The parameters from which to simulate."""
        return self.effects.draw(theta, rng) if self.effects else theta

    def for_known_groups(self, frame: pd.DataFrame, predictor: Predictor) -> Predictor:
        """One of this family's predictors on these rows, for their own groups and not for new ones."""
        assert self.effects
        return for_known_groups(self.effects, self._for_posteriors, frame, predictor)

    @cached_property
    def _for_posteriors(self) -> PanelLikelihood:
        likelihood = self.likelihood
        assert isinstance(likelihood, PanelLikelihood)
        return likelihood.finer(_RUNGS_FOR_POSTERIORS.get(likelihood.rule.dimension, 2)) or likelihood

    def refuse_two_steps(self) -> None:
        if self.groups:
            raise SpecificationError("two_step() does not work with group=. Use mle().")

    def _wall_notes(self, theta: Array) -> list[Note]:
        if not (self.effects and has_walls(self.parameters, theta)):
            return []
        text = (
            "The errors' correlation is at or near its boundary, 1 or -1, where the integral over the group effects "
            "converges slowly, if at all. A skewed outcome or a weak excluded variable often drives it there. Try "
            "margin='flexible', or hold it with fix=."
        )
        return [Note(BoundaryWarning, text)]

    def notes(self) -> list[Note]:
        return list(self.effects.notes) if self.effects else []

    def observed(self, values: list[Array]) -> Array:
        return self.groups.padded(super().observed(values)) if self.groups else super().observed(values)

    def observed_coords(self) -> dict[str, Sequence[Any]]:
        return ({"within_group": range(self.groups.sizes.max())} if self.groups else {}) | super().observed_coords()


def has_walls(parameters: Parameters, theta: Array) -> bool:
    """Errors that are all but perfectly correlated cut each group's integrand off at a wall."""
    return bool(parameters.errors.pairs) and parameters.errors.smallest_eigenvalue(theta) < _WALL


def effects_of(family: Family) -> GroupEffects | None:
    return family.effects if isinstance(family, Groupable) else None


def between_groups(family: Family) -> list[int]:
    """The positions of the correlations between two equations' effects that some group informs."""
    effects = effects_of(family)
    return [k for k in effects.between_equations if k not in family.parameters.hidden] if effects else []


def labels_within(small: Family, large: Family) -> list[str]:
    """The small model's labels as the large one has them, where sigma_u may be sigma_u[Intercept]."""
    labels = list(small.parameters.labels)
    if (few := effects_of(small)) and (many := effects_of(large)):
        known = {meaning: large.parameters.labels[k] for k, meaning in many.meanings.items()}
        for position, meaning in few.meanings.items():
            labels[position] = known.get(meaning, labels[position])
    return labels
