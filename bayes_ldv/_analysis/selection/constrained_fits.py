"""Maximum likelihood with one parameter fixed at each of many values, for profiles and sensitivity analyses."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from bayes_ldv._errors import DataError, SpecificationError, listing
from bayes_ldv._families.base import Family
from bayes_ldv._families.estimate import Estimate
from bayes_ldv._inference.covariance import CovarianceChoice
from bayes_ldv._inference.optimise import maximum_likelihood
from bayes_ldv._numerics.compiler import Array

# Log-likelihoods closer than this are the same maximum.
SAME = 1e-4


def one_parameter(family: Family, label: str, role: str) -> int:
    parameters = family.parameters
    if not isinstance(label, str):
        raise SpecificationError(f"{role} takes one label, such as {parameters.labels[-1]!r}, not {label!r}.")
    positions = parameters.find(label, role)
    if len(positions) > 1:
        members = listing(parameters.labels[k] for k in positions)
        raise SpecificationError(f"{role} takes one parameter, but {label!r} has several. Choose from {members}.")
    if positions[0] in parameters.hidden:
        raise SpecificationError(f"No row informs {label!r}, so the likelihood is flat in it. Choose another.")
    return int(positions[0])


class ConstrainedFits:
    """The best fit found so far at each value of the held parameter."""

    def __init__(self, family: Family, position: int, covariance: CovarianceChoice | None = None) -> None:
        self.family, self.position, self._covariance = family, position, covariance
        self.label = family.parameters.labels[position]
        self.fits: dict[float, Estimate] = {}
        self.best = maximum_likelihood(family)
        if not self.best.converged:
            raise DataError(
                f"Maximum likelihood does not converge for this model, so {self.label!r} cannot be held against it. "
                "Simplify the model, or use sample()."
            )
        # The places to set out from, with their log-likelihoods.
        self.peaks = [(self.best.values, self.best.loglik), *((m.theta, m.value) for m in self.best.other_modes)]

    def fit(self, value: float, start: Array, *, search: bool = False) -> Estimate | None:
        """Climb from `start`, and keep the result if it is the best here. None where the likelihood is zero."""
        held = np.full(len(start), np.nan)
        held[self.position] = value
        try:
            found = maximum_likelihood(self.family, held, anchor=start, covariance=self._covariance, search=search)
        except (DataError, SpecificationError):
            return None
        known = self.fits.get(value)
        if known is None or found.loglik + SAME * found.converged > known.loglik + SAME * known.converged:
            self.fits[value] = found
        return found

    def between(self, value: float, ends: Sequence[float]) -> Estimate:
        """The fit at a value between two known ones, which may lie on different branches."""
        if value not in self.fits:
            for end in ends if len(self.peaks) > 1 else [min(ends, key=lambda end: abs(end - value))]:
                self.fit(value, self.fits[end].values)
        return self.fits[value]

    def join_branches(self) -> None:
        """With several maxima, try each point from both neighbours, so that the highest branch wins everywhere."""
        values = sorted(self.fits)
        for previous, value in [*pairwise(values), *pairwise(values[::-1])] if len(self.peaks) > 1 else ():
            self.fit(value, self.fits[previous].values)

    def deviance(self, fit: Estimate) -> float:
        """The LR statistic against the maximum."""
        return max(2 * (self.best.loglik - fit.loglik), 0.0)

    def crossings(self, function: Callable[[Estimate], float], values: Sequence[float]) -> list[float]:
        """Where a function of the fit changes sign between neighbouring values."""
        from scipy.optimize import brentq

        def at(value: float, *ends: float) -> float:
            return function(self.between(value, ends))

        heights = [function(self.fits[value]) for value in values]
        return [
            float(brentq(at, *ends, args=ends, xtol=1e-6 * (ends[1] - ends[0])))
            for ends, (first, second) in zip(pairwise(values), pairwise(heights), strict=True)
            if (first > 0) != (second > 0) and np.isfinite(first + second)
        ]

    def not_rejected(self, critical: float, limits: tuple[float, float]) -> list[tuple[float, float]]:
        """The stretches in which the LR statistic is below `critical`. One that is still open runs to its limit."""
        values = sorted(self.fits)
        ends = self.crossings(lambda fit: self.deviance(fit) - critical, values)
        first, last = (self.deviance(self.fits[value]) <= critical for value in (values[0], values[-1]))
        ends = [limits[0]] * int(first) + ends + [limits[1]] * int(last)
        return list(zip(ends[::2], ends[1::2], strict=True))
