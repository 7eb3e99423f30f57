"""McFadden's conditional logit, on long data with choice sets of any size."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_ldv._data import responses
from bayes_ldv._data.equation import Terms
from bayes_ldv._data.formulas.parsing import parse
from bayes_ldv._data.regressors import Regressors, refuse_large
from bayes_ldv._data.sample import Screen, identifiers
from bayes_ldv._errors import DataError, SpecificationError, listing
from bayes_ldv._families.base import Family, Fitter, Predictor, counted
from bayes_ldv._families.choice.sets import ChoiceSets, log_sum_exp
from bayes_ldv._families.links import LOGIT
from bayes_ldv._families.parameters import PRIOR_WIDTH, Parameters
from bayes_ldv._numerics.compiler import Array, Indices
from bayes_ldv._numerics.kernels.choice import LogitChoice
from bayes_ldv._numerics.tiles import Index, Segment


class Conditional(Family):
    """The utility of alternative j is x_j'beta + w'alpha_j, with alpha 0 for the base."""

    title = "Conditional logit"
    quantities = ("probability", "latent")
    unit_name = "case"

    def __init__(self, formula: str, screen: Screen, case: str, alternative: str, individual: str, base: Any) -> None:
        self.case_column, self.alternative_column = case, alternative
        generic, personal = parse(formula), parse(individual, "individual=", responses=0)
        screen.use(alternative, "alternative=")
        cases, _ = identifiers(screen.use(case, "case=").to_frame(), case, "case=")
        screen.require([*generic.response.needs(screen.frame), *generic.needs, alternative])
        screen.require(personal.needs, role="individual=")
        # Dropping one alternative would change the choice that the person faced.
        screen.leave_out(np.isin(cases, cases[~screen.kept]), "another row of their case left out")
        self.sample = screen.sample()
        frame = self.sample.frame
        self.sets = sets = ChoiceSets(frame, case, alternative)
        self.unit_ids, self.units = sets.ids, sets.case
        self.responses = [responses.binary(generic.response.evaluate(frame))]
        self._check_cases()
        self.base = 0 if base is None else responses.position_of(base, sets.labels, "base=")
        self.others = [j for j in range(len(sets.labels)) if j != self.base]
        self.terms = {"beta": Terms(generic, frame, intercept=False), "alpha": Terms(personal, frame)}
        self._check_terms()
        self._declare()
        self.require_enough_rows()

    def _check_cases(self) -> None:
        sets, name = self.sets, self.responses[0].name
        chosen = np.bincount(sets.case, self.responses[0].values)
        for problem, cases in (
            ("no chosen alternative", np.flatnonzero(chosen == 0)),
            ("several chosen alternatives", np.flatnonzero(chosen > 1)),
        ):
            if len(cases):
                raise DataError(
                    f"Case {sets.name(cases)} has {problem}. {name!r} must mark exactly one row of each case."
                )
        if len(uneven := sets.varies(self.sample.frequencies)):
            raise DataError(
                f"The weights differ within case {sets.name(uneven)}. A weight counts whole cases: repeat it on each "
                "row."
            )

    def _check_terms(self) -> None:
        generic, personal = self.terms["beta"], self.terms["alpha"]
        if fixed := [
            name
            for name, column in zip(generic.names, generic.columns, strict=True)
            if not len(self.sets.varies(column))
        ]:
            raise SpecificationError(
                f"{listing(fixed)} is the same for all the alternatives of a case, so it cancels out of every choice. "
                "It belongs in individual=, which gives it a coefficient for each alternative."
            )
        # One value for all rows is let through, so that offset(k * x) can be tried at k = 0.
        offset = generic.offset_on(self.sample.frame)(np.empty(0))
        if np.ptp(offset) > 0 and not len(self.sets.varies(offset)):
            raise SpecificationError(
                "The offset() is the same for all the alternatives of a case, so it cancels out of every choice. "
                "In individual= it is added to every alternative but the base."
            )
        for name, column in zip(personal.names, personal.columns, strict=True):
            if len(cases := self.sets.varies(column)):
                raise SpecificationError(
                    f"individual= is for what describes the person, but {name!r} varies within case "
                    f"{self.sets.name(cases)}. Move it to the formula; for a coefficient by alternative, write "
                    f"{name}:{self.alternative_column}."
                )

    def _design(self, frame: pd.DataFrame, sets: ChoiceSets) -> Array:
        """The utilities' regressors: the generic ones, then the personal ones times each alternative's dummy."""
        personal = self.terms["alpha"].matrix(frame)
        by_alternative = [personal * (sets.alternative == j)[:, None] for j in self.others]
        return np.hstack([self.terms["beta"].matrix(frame), *by_alternative])

    def offset_on(self, frame: pd.DataFrame, sets: ChoiceSets) -> Callable[[Array], Array]:
        """The utilities' offsets. Like a coefficient in individual=, an offset there is 0 for the base."""
        generic, personal = (self.terms[block].offset_on(frame) for block in ("beta", "alpha"))
        known = np.where(sets.alternative == self.base, 0.0, personal(np.empty(0)))
        return lambda theta: generic(theta) + known

    def utilities_on(self, frame: pd.DataFrame, sets: ChoiceSets) -> Callable[[Array], Array]:
        design, offset = self._design(frame, sets), self.offset_on(frame, sets)
        return lambda theta: design @ theta[self.coefficients] + offset(theta)

    def _declare(self) -> None:
        generic, personal, others = (
            self.terms["beta"].names,
            self.terms["alpha"].names,
            [self.sets.labels[j] for j in self.others],
        )
        names = [*generic, *(f"{term} for {label}" for label in others for term in personal)]
        refuse_large("The design of the utilities", len(self.sample), len(names))
        columns = self._design(self.sample.frame, self.sets).T.copy()
        # Only differences within a case identify the coefficients, so they set the basis and the priors' scale.
        differences = [column - self.sets.mean(column) for column in columns]
        has_offset = any(terms.formula.offsets for terms in self.terms.values())
        self.regressors = Regressors(
            "the utilities",
            names,
            differences,
            np.arange(len(self.sample)),
            self.sample.weights,
            offset=self.offset_on(self.sample.frame, self.sets)(np.empty(0)) if has_offset else None,
            free_offset=self.terms["beta"].free_offset,
        )
        self._levels, self.coefficients, self.parameters = columns, np.arange(len(names)), Parameters()
        self._add_coefficients(PRIOR_WIDTH * LOGIT.sd * self.regressors.bulk[1] / self.regressors.partial_sd)
        self.parameters.rotate(self.linear, self.regressors.root)

    def _add_coefficients(self, sd: Array) -> None:
        """Declare them, with priors of this sd, and say which are `linear`: those that multiply `regressors`."""
        self._add_blocks(np.zeros(len(sd)), sd)
        self.linear = self.coefficients

    def _add_blocks(self, mean: Array, sd: Array) -> None:
        generic, personal = self.terms["beta"].names, self.terms["alpha"].names
        coords = {"alternative": [self.sets.labels[j] for j in self.others], "term": personal}
        self.parameters.add("beta", "real", {"term": generic}, mean=mean[: len(generic)], sd=sd[: len(generic)])
        self.parameters.add("alpha", "real", coords, sd=sd[len(generic) :].reshape(len(self.others), len(personal)))

    @cached_property
    def unit_weights(self) -> Array | None:
        return (
            None if self.sample.weights is None else np.bincount(self.sets.case, self.sample.weights) / self.sets.sizes
        )

    @property
    def case_ids(self) -> tuple[str, Indices]:
        return self.case_column, self.sets.case

    @property
    def nobs(self) -> int:
        return len(self.sets.ids)

    @property
    def total_weight(self) -> float:
        return float(self.sample.frequencies @ self.responses[0].values)

    def _alike(self, rank: Indices, signature: Array) -> Iterator[tuple[Indices, Indices]]:
        """Cases with the same signature, and their rows by slot: in order of `rank`, with the chosen one first."""
        order = np.lexsort((self.sets.alternative, -self.responses[0].values, rank, self.sets.case))
        first = np.cumsum(self.sets.sizes) - self.sets.sizes
        kinds = pd.DataFrame(signature).groupby(list(range(signature.shape[1]))).indices
        for cases in kinds.values():
            yield cases, order[first[cases] + np.arange(self.sets.sizes[cases[0]])[:, None]]

    def segments(self) -> list[Segment]:
        return self._logit_segments(None)

    def _logit_segments(self, multiplier: Array | None) -> list[Segment]:
        return [
            Segment(
                LogitChoice(size=len(slots)),
                cases,
                utility=[Index(self.regressors, self.linear, rows) for rows in slots],
                multiplier=None if multiplier is None else multiplier[cases],
            )
            for cases, slots in self._alike(
                np.zeros(len(self.sample), dtype=np.int64), self.sets.sizes[:, None].astype(float)
            )
        ]

    def start(self, fit: Fitter) -> Array:
        theta = np.zeros(len(self.parameters))
        theta[self.coefficients] = self.regressors.level_coefficients()
        return theta

    def facts(self) -> dict[str, str]:
        sets = self.sets
        totals = np.bincount(sets.alternative, self.sample.frequencies * self.responses[0].values)
        low, high = sets.sizes.min(), sets.sizes.max()
        facts = {
            "Choice sets": f"{low if low == high else f'{low} to {high}'} alternatives, in {len(self.sample):,} rows",
            "Chosen": counted(sets.labels, totals),
        }
        return facts | ({"Base": sets.labels[self.base]} if self.terms["alpha"].names else {})

    def null_restrictions(self) -> dict[str, float] | None:
        return self.slopes_at_zero("beta", "alpha")

    def observed(self, values: list[Array]) -> Array:
        """The number of each case's chosen alternative."""
        return np.bincount(self.sets.case, values[0] * self.sets.alternative)

    def _log_probabilities(self, sets: ChoiceSets) -> Callable[[Array, Array], Array]:
        """Each row's log probability, as a function of the utilities and the parameters."""
        return lambda utilities, _: utilities - log_sum_exp(utilities, sets.case)[sets.case]

    def simulate(self, theta: Array, rng: np.random.Generator) -> list[Array]:
        return self._choose(self._sample_utilities(theta), theta, rng)

    def _sample_utilities(self, theta: Array) -> Array:
        return theta[self.coefficients] @ self._levels + self.regressors.offsets_at(theta)

    def _choose(self, utilities: Array, theta: Array, rng: np.random.Generator) -> list[Array]:
        log_p = self._log_probabilities(self.sets)(utilities, theta)
        order = np.lexsort((log_p + rng.gumbel(size=len(log_p)), self.sets.case))
        chosen = np.zeros(len(log_p))
        chosen[order[np.cumsum(self.sets.sizes) - 1]] = 1
        return [chosen]

    def choice_sets(self, frame: pd.DataFrame) -> ChoiceSets:
        return ChoiceSets(frame, self.case_column, self.alternative_column, self.sets.labels)

    def predictor(self, frame: pd.DataFrame, what: str, **options: Any) -> Predictor:
        sets = self.choice_sets(frame)
        utilities, log_probabilities = self.utilities_on(frame, sets), self._log_probabilities(sets)
        if what == "latent":
            return Predictor("the alternative's utility", lambda theta: utilities(theta)[:, None])
        return Predictor(
            "P(the alternative is chosen)",
            lambda theta: np.exp(log_probabilities(utilities(theta), theta))[:, None],
        )
