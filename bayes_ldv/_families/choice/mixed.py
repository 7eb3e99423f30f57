"""The mixed logit: a conditional logit whose coefficients differ between people (Revelt and Train, 1998)."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_ldv._data.equation import ShiftedParameters
from bayes_ldv._data.regressors import Regressors
from bayes_ldv._data.sample import Screen, identifiers
from bayes_ldv._errors import DataError, SpecificationError
from bayes_ldv._families.base import Fitter, Predictor
from bayes_ldv._families.choice.conditional import Conditional
from bayes_ldv._families.choice.sets import log_sum_exp
from bayes_ldv._families.choice.tastes import Tastes, read_random
from bayes_ldv._families.groups.averages import for_known_groups, over_groups
from bayes_ldv._families.groups.family import Groupable
from bayes_ldv._families.groups.members import Groups
from bayes_ldv._numerics.compiler import Array
from bayes_ldv._numerics.likelihood import Likelihood
from bayes_ldv._numerics.mixed_shares import mixed_shares, normal_points
from bayes_ldv._numerics.panel.likelihood import PanelLikelihood

# The prior of a lognormal coefficient's log: its sd, about the size at which the term moves a utility by 1.
_LOG_SD = 1.5
# In standard errors of the conditional logit.
_CLEARLY_NEGATIVE = -2.0


class MixedLogit(Conditional, Groupable):
    """A group keeps its coefficients over its cases. Without group=, each case is a group of its own."""

    title = "Mixed logit"
    effects: Tastes
    groups: Groups

    def __init__(
        self,
        formula: str,
        screen: Screen,
        *,
        case: str,
        alternative: str,
        individual: str,
        base: Any,
        group: str | None,
        random: Any,
        correlated: bool,
    ) -> None:
        if not isinstance(correlated, bool | np.bool_):
            raise SpecificationError(f"correlated= takes True or False, not {correlated!r}.")
        if group is not None:
            identifiers(screen.use(group, "group=").to_frame(), group, "group=")
        self._pooled = Conditional(formula, screen, case, alternative, individual, base)
        self._random = read_random(random, self._pooled.terms["beta"])
        if correlated and len(self._random) < 2:
            raise SpecificationError("correlated=True needs two random coefficients. Add one, or leave it out.")
        self._group, self._correlated, self._repeats_choices = group or case, correlated, group not in (None, case)
        super().__init__(formula, screen, case, alternative, individual, base)

    def _declare(self) -> None:
        super()._declare()
        self.groups = Groups(self._group, self.sample, [], self.terms["beta"].formula, intercept=False, is_named=True)
        if len(split := self.sets.varies(self.groups.codes.astype(float))):
            raise DataError(
                f"Case {self.sets.name(split)} lies in several groups of {self._group!r}. Give each choice situation "
                f"its own id in {self.case_column!r}, such as the person's id joined to the number of the choice."
            )
        if self._repeats_choices:
            self.unit_name, self.unit_ids, self.units = "group", self.groups.ids, self.groups.codes
        rows = np.flatnonzero(self.responses[0].values)
        chosen = rows[np.argsort(self.sets.case[rows])][self.sets.case]
        self.effects = Tastes(
            self.groups, self.parameters, self._random, self._pooled.regressors, self._correlated, chosen
        )

    def _add_coefficients(self, sd: Array) -> None:
        """A lognormal coefficient leaves the linear index: its effect is the whole of it."""
        every, logged = self.regressors, [k for k, is_lognormal in self._random.items() if is_lognormal]
        mean = np.zeros(len(sd))
        mean[logged], sd[logged] = [-np.log(every.columns[k].std()) for k in logged], _LOG_SD
        self._add_blocks(mean, sd)
        self.linear = np.setdiff1d(self.coefficients, logged)
        self.regressors = Regressors(
            every.what,
            [every.names[k] for k in self.linear],
            [every.columns[k] for k in self.linear],
            every.rows,
            self.sample.weights,
            offset=every.offset,
            free_offset=every.free_offset,
        )

    def _of_cases(self, by_row: np.ndarray) -> np.ndarray:
        values = np.empty(len(self.sets.ids), dtype=by_row.dtype)
        values[self.sets.case] = by_row
        return values

    @cached_property
    def unit_weights(self) -> Array | None:
        return self.group_weights if self._repeats_choices else self._pooled.unit_weights

    @cached_property
    def likelihood(self) -> Likelihood:
        # A frequency weight repeats a choice within its group or, without group=, the person.
        repeats = self.sample.repeats if self._repeats_choices else None
        return PanelLikelihood(
            self._logit_segments(None if repeats is None else self._of_cases(repeats)),
            len(self.parameters),
            self._of_cases(self.groups.codes),
            self.effects.for_likelihood(),
            correlations=self.effects.pairs,
            weights=self.unit_weights,
        )

    def start(self, fit: Fitter) -> Array:
        pooled, tastes = fit(self._pooled), self.effects
        theta = np.concatenate([pooled.values, np.zeros(len(self.parameters) - len(pooled.values))])
        for k, name, size, is_lognormal in zip(
            tastes.means, tastes.names, tastes.sizes, tastes.is_lognormal, strict=True
        ):
            if is_lognormal and theta[k] < _CLEARLY_NEGATIVE * pooled.se[k]:
                raise DataError(
                    f"A lognormal coefficient is positive, but {name!r} lowers utility in the conditional logit (z = "
                    f"{theta[k] / pooled.se[k]:.1f}). Write I(-{name}) in the formula and in random=."
                )
            theta[k] = np.log(max(theta[k], 0.05 * size)) if is_lognormal else theta[k]
        theta[tastes.sds] = np.where(tastes.is_lognormal, 0.5, 0.5 * tastes.sizes)
        return theta

    def facts(self) -> dict[str, str]:
        tastes = self.effects
        words = [
            f"{name} (lognormal: beta and sigma_u are those of its log)" if is_lognormal else f"{name} (normal)"
            for name, is_lognormal in zip(tastes.names, tastes.is_lognormal, strict=True)
        ]
        groups = {"Groups": f"{self.n_units:,} by {self.groups.column}"} if self._repeats_choices else {}
        return super().facts() | groups | {"Random coefficients": ", ".join(words)}

    def null_restrictions(self) -> None:
        return None

    def as_own(self, other: Any, theta: Array) -> Array:
        """A coefficient that another model has as it is becomes its log here."""
        logged = self.effects.means[self.effects.is_lognormal]
        if isinstance(other, MixedLogit):
            theirs = np.array(other.effects.names)[other.effects.is_lognormal]
            logged = logged[~np.isin(np.array(self.effects.names)[self.effects.is_lognormal], theirs)]
        if len(logged) and (theta[logged] > 0).all():
            theta = theta.copy()
            theta[logged] = np.log(theta[logged])
        return theta

    @cached_property
    def _place_of_case(self) -> np.ndarray:
        groups = self._of_cases(self.groups.codes)
        return pd.Series(groups).groupby(groups).cumcount().to_numpy()

    def observed(self, values: list[Array]) -> Array:
        chosen = super().observed(values)
        if not self._repeats_choices:
            return chosen
        table = np.full((self.n_units, self._place_of_case.max() + 1), np.nan)
        table[self._of_cases(self.groups.codes), self._place_of_case] = chosen
        return table

    def observed_coords(self) -> dict[str, Sequence[Any]]:
        return {"within_group": range(self._place_of_case.max() + 1)} if self._repeats_choices else {}

    def _without_tastes(self, theta: Array) -> Array:
        theta = theta.copy()
        theta[self.effects.means] = 0.0
        return theta

    def simulate(self, theta: Array, rng: np.random.Generator) -> list[Array]:
        own = self.effects.at(theta, rng.normal(size=(len(self.effects), len(self.groups.ids))))[:, self.groups.codes]
        fixed = self._sample_utilities(self._without_tastes(theta))
        return self._choose(fixed + (own * self._levels[self.effects.means]).sum(axis=0), theta, rng)

    def predictor(self, frame: pd.DataFrame, what: str, **options: Any) -> Predictor:
        sets, tastes = self.choice_sets(frame), self.effects
        utilities, attributes = self.utilities_on(frame, sets), self._attributes(frame)

        def fixed(theta: Array) -> Array:
            return utilities(self._without_tastes(np.asarray(theta)))

        def of_one_person(theta: Array) -> Array:
            assert isinstance(theta, ShiftedParameters)
            own = fixed(theta) + theta.shifts[self.terms["beta"]]
            return (own if what == "latent" else np.exp(own - log_sum_exp(own, sets.case)[sets.case]))[:, None]

        if what == "latent":
            within = Predictor("the alternative's mean utility", of_one_person)
            return over_groups(within, lambda theta: (fixed(theta) + attributes @ tastes.mean(theta))[:, None])
        order, (points, weights) = np.argsort(sets.case, kind="stable"), normal_points(len(tastes))
        by_case, back = np.ascontiguousarray(attributes[order]), np.argsort(order)

        def evaluate(theta: Array) -> Array:
            shares = np.empty(len(order))
            mixed_shares(sets.sizes, fixed(theta)[order], by_case, tastes.at(theta, points), weights, shares)
            return shares[back, None]

        return over_groups(Predictor("P(the alternative is chosen)", of_one_person), evaluate)

    def _attributes(self, frame: pd.DataFrame) -> Array:
        """The columns whose coefficients are random."""
        return self.terms["beta"].matrix(frame)[:, self.effects.means]

    def for_known_groups(self, frame: pd.DataFrame, predictor: Predictor) -> Predictor:
        attributes = self._attributes(frame).T

        def shifted(theta: Array, normals: Array) -> Array:
            own = (self.effects.at(theta, normals) * attributes).sum(axis=0)
            return ShiftedParameters.of(theta, {self.terms["beta"]: own})

        return for_known_groups(self.effects, self._for_posteriors, frame, predictor, shifted)
