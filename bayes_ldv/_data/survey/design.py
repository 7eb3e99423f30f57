"""The sampling variance of a weighted total: among the PSUs of each stratum, or over replicate weights."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.sparse import csc_array, issparse

from bayes_ldv._numerics.compiler import Array, Indices, Mask


@dataclass(frozen=True, eq=False)
class Design(ABC):
    """How the units of a likelihood were sampled. The weights' mean over the rows in use is 1."""

    weights: Array
    # The degrees of freedom of every test and interval.
    df: int
    # Lines for the summary, and how the standard errors are made.
    facts: dict[str, str]
    description: str

    @abstractmethod
    def deviations(self, values: Any) -> Array:
        """D, such that D D' is the covariance of the weighted totals of `values`, which are units by quantities.

        `values` may be sparse. D has one row for each quantity. Its columns are the same in every call, so that the
        deviations of two calls can be added.
        """

    @abstractmethod
    def of_subset(self, units: Mask) -> Self:
        """The same design for totals over some of the units."""

    @property
    def rank(self) -> int:
        """The largest rank that a covariance of estimates can have."""
        return self.df

    def largest_total(self, values: Array) -> Array:
        """The most that one PSU of several units has of each weighted total. It is 0 where no such PSUs are known."""
        return np.zeros(values.shape[1])


def _summing(weights: Array, codes: Indices, count: int) -> csc_array:
    """The matrix that gives a weighted sum for each code."""
    return csc_array((weights, codes, np.arange(len(codes) + 1)), (count, len(codes)))


def _dense(values: Any) -> Array:
    return values.toarray() if issparse(values) else values


@dataclass(frozen=True, eq=False)
class Stratified(Design):
    """PSUs drawn independently within strata (Binder, 1983). Those with no unit in use count, with totals of 0."""

    psu_of_unit: Indices
    stratum_of_psu: Indices
    # For each stratum: the PSUs that were sampled, their share of the population's, and its name.
    sampled: Indices
    fractions: Array
    names: list[str]

    @cached_property
    def _sums(self) -> csc_array:
        return _summing(self.weights, self.psu_of_unit, len(self.stratum_of_psu))

    def deviations(self, values: Any) -> Array:
        totals, strata, sampled = _dense(self._sums @ values), self.stratum_of_psu, self.sampled
        means = (_summing(np.ones(len(strata)), strata, len(sampled)) @ totals).T / sampled
        factors = np.sqrt((1 - self.fractions) * sampled / np.maximum(sampled - 1, 1))
        # The PSUs that are out of use all deviate alike, so one column serves those of a stratum.
        absent = factors * np.sqrt(sampled - np.bincount(strata))
        return np.hstack([factors[strata] * (totals.T - means.take(strata, axis=1)), -absent * means])

    def of_subset(self, units: Mask) -> Self:
        return replace(self, weights=self.weights[units], psu_of_unit=self.psu_of_unit[units])

    @property
    def rank(self) -> int:
        return min(self.df, len(self.stratum_of_psu) - 1)

    def largest_total(self, values: Array) -> Array:
        if len(self.stratum_of_psu) == len(self.weights):
            return super().largest_total(values)
        return (self._sums @ values).max(axis=0)

    def resampled(self, rng: np.random.Generator) -> Array:
        """A factor for each unit's weight, by the rescaling bootstrap of Rao, Wu and Yue (1992).

        It draws n - 1 of each stratum's n PSUs, so that even strata of two give the right variance.
        """
        strata, sampled = self.stratum_of_psu, self.sampled
        firsts, in_use = np.cumsum(sampled) - sampled, np.bincount(strata)
        stratum_of_draw = np.repeat(np.arange(len(sampled)), sampled - 1)
        times = np.bincount(firsts[stratum_of_draw] + rng.integers(sampled[stratum_of_draw]), minlength=sampled.sum())
        place = np.argsort(np.argsort(strata, kind="stable")) - (np.cumsum(in_use) - in_use)[strata]
        reach, growth = np.sqrt(1 - self.fractions)[strata], (sampled / np.maximum(sampled - 1, 1))[strata]
        return (1 - reach + reach * growth * times[firsts[strata] + place])[self.psu_of_unit]


@dataclass(frozen=True, eq=False)
class Replicated(Design):
    """The variance is the sum of scale * (replicate's value - full sample's value)**2."""

    names: list[str]
    # Replicates by units, in the units of `weights`.
    replicates: Array
    scales: Array

    def deviations(self, values: Any) -> Array:
        return self.scaled(self.changes(values))

    def changes(self, values: Any) -> Array:
        """How far each replicate moves each total: quantities by replicates."""
        return values.T @ self.replicates.T - (values.T @ self.weights)[:, None]

    def scaled(self, changes: Array) -> Array:
        return changes * np.sqrt(self.scales)

    def of_subset(self, units: Mask) -> Self:
        return replace(self, weights=self.weights[units], replicates=self.replicates[:, units])
