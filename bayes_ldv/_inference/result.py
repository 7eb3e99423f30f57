"""An estimate with the model that it belongs to: what analysis and reporting start from."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayes_ldv._errors import SpecificationError
from bayes_ldv._families.base import Family
from bayes_ldv._families.estimate import Estimate, Note
from bayes_ldv._families.weight_notes import sampling_weight_notes
from bayes_ldv._inference.extension import Extension, for_kernels, offset_places
from bayes_ldv._inference.priors.joint import Prior
from bayes_ldv._numerics.compiler import Array
from bayes_ldv._numerics.likelihood import Likelihood
from bayes_ldv._numerics.panel.likelihood import PanelLikelihood

METHOD_NAMES = {
    "mle": "ML",
    "map": "MAP",
    "two_step": "Two-step",
    "min_chi2": "Min. chi-square",
    "posterior": "Posterior",
}


@dataclass(frozen=True, eq=False)
class Result:
    family: Family
    prior: Prior
    estimate: Estimate
    # For a pooled fit: that of each imputed data set. `family` is then the first one's.
    parts: tuple["Result", ...] = ()
    # For a trace that the user sampled in PyMC. Where it has offsets, `family` is the opened one.
    extension: Extension | None = None
    # Whether `theta` and `thetas` go on to those offsets.
    is_whole: bool = False

    @cached_property
    def whole(self) -> "Result":
        """The result whose `theta` and `thetas` are all that the family needs to predict and to simulate."""
        return replace(self, is_whole=True) if self.has_offsets and not self.is_whole else self

    @property
    def has_offsets(self) -> bool:
        return bool(offset_places(self.family))

    def knows_prior(self, position: int | None = None) -> bool:
        """Whether `prior` is the one that was used, for this parameter or for all. A user's variable has its own."""
        foreign = self.extension.foreign if self.extension else []
        if position is None:
            return not foreign
        # One correlation restricts the others of its matrix.
        shared = (own.positions for own in self.family.parameters.matrices if position in own.pairs)
        return set(foreign).isdisjoint(next(shared, [position]))

    def refuse_extended(self, what: str, because: str, remedy: str) -> None:
        if self.extension:
            raise SpecificationError(f"{what} does not work for a trace from PyMC: {because}. {remedy}")

    @property
    def has_likelihood(self) -> bool:
        """A survey has only a pseudo-likelihood, and each imputation has its own."""
        return self.family.sample.survey is None and not self.parts

    @property
    def loglik(self) -> float:
        return float(self.estimate.loglik) if self.has_likelihood else np.nan

    @property
    def remark(self) -> str:
        """What a reader of any table or figure must know of a survey's fit or a pooled one."""
        design, words = self.family.design, []
        if design is not None and self.thetas is not None:
            words.append("From the pseudo-posterior, corrected to the survey design")
        elif design is not None:
            words.append("For the survey's population" + f", on {design.df:,} df" * (not self.parts))
        words += ["Given each row's offsets from PyMC"] * self.has_offsets
        return ". ".join(words + [f"Pooled over {len(self.parts)} imputations"] * bool(self.parts))

    def refuse_pooled(self, what: str, remedy: str = "Call it on each imputation's own fit.") -> None:
        if self.parts:
            raise SpecificationError(f"{what} needs one data set, and a pooled fit has {len(self.parts)}. {remedy}")

    @property
    def theta(self) -> Array:
        """The family's natural parameters, without any that the estimator added."""
        if self.extension and self.is_whole:
            return self.extension.mean
        return self.estimate.values[: len(self.family.parameters)]

    @property
    def thetas(self) -> Array | None:
        """A posterior's draws, one a row, chain after chain."""
        if self.extension and self.is_whole:
            return self.extension.points
        draws = self.estimate.draws
        return None if draws is None else draws.reshape(-1, draws.shape[2])

    @property
    def notes(self) -> list[Note]:
        return [*self.family.notes(), *sampling_weight_notes(self.family.sample), *self.estimate.notes]

    @cached_property
    def likelihood(self) -> Likelihood:
        """The likelihood as the estimator used it."""
        likelihood = self.family.likelihood
        if isinstance(likelihood, PanelLikelihood) and self.estimate.nodes:
            return likelihood.with_nodes(self.estimate.nodes).centred(for_kernels(self.family, self.whole.theta))
        return likelihood

    def pointwise_loglik(self, thetas: Array) -> Array:
        """Each unit's log-likelihood, times its weight, for each row of natural parameters."""
        values = np.array([self.likelihood.by_unit(for_kernels(self.family, theta)) for theta in thetas])
        return values if self.family.unit_weights is None else values * self.family.unit_weights


def settled_loglik(family: Family, theta: Array) -> float:
    """The log-likelihood, with as many quadrature nodes as it takes."""
    at, likelihood = family.parameters.for_kernels(theta), family.likelihood
    value, previous = likelihood(at)[0], np.inf
    leniency = likelihood.rule.leniency if isinstance(likelihood, PanelLikelihood) else 1.0
    while abs(value - previous) > 1e-8 * leniency * (1 + abs(value)) and (finer := likelihood.finer(2)) is not None:
        likelihood, previous, value = finer, value, finer(at)[0]
    return float(value)
