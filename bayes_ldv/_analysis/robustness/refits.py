"""A model fitted again under other assumptions about its errors."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from bayes_ldv._analysis.hypotheses.nested_tests import carried_over
from bayes_ldv._errors import DataError, SpecificationError
from bayes_ldv._families.base import Family
from bayes_ldv._families.estimate import Estimate
from bayes_ldv._inference.covariance import CovarianceChoice
from bayes_ldv._inference.optimise import maximum_likelihood
from bayes_ldv._inference.priors.joint import FLAT, Prior
from bayes_ldv._inference.result import Result
from bayes_ldv._numerics.compiler import Array

# What data or arithmetic can raise in a refit.
FAILURES = (DataError, SpecificationError, ArithmeticError, np.linalg.LinAlgError, MemoryError)
_SAME_HEIGHT = 1e-3


@dataclass(frozen=True)
class Assumptions:
    """What to change in a model."""

    # The outcomes to change, by name, each with the terms that its spread depends on.
    spread: Mapping[str, Sequence[str]]
    # The factory's options, such as margin.
    given: Mapping[str, Any]

    def options(self, *outcomes: str) -> dict[str, Any]:
        """As a factory takes them, with the terms that all of these outcomes have."""
        first, *others = (self.spread[name] for name in outcomes)
        common = [term for term in first if all(term in other for other in others)]
        return {**self.given, **({"scale": "~ " + " + ".join(common)} if common else {})}

    def changed(self, **options: Any) -> "Assumptions":
        return replace(self, given={**self.given, **options})

    def with_one_spread(self) -> "Assumptions":
        return replace(self, spread=dict.fromkeys(self.spread, ()))


class Variations(Protocol):
    """The call that made a model."""

    def offers(self, option: str) -> bool: ...

    def is_original(self, assumptions: Assumptions) -> bool:
        """Whether they change nothing."""

    def family(self, assumptions: Assumptions) -> Family:
        """On the same rows."""

    def call(self, assumptions: Assumptions) -> str:
        """As the user would write it."""


@contextmanager
def quietly() -> Iterator[None]:
    """A refit's own warnings are not about the user's model."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


def wider_fit(normal: Result, family: Family, *, search: bool = True) -> Result:
    """ML with the covariance and fixed values of a fit that this family includes.

    It starts as the user's own call would, and from that fit if it then stops short of it.
    """
    settings: dict[str, Any] = normal.estimate.settings
    held = family.parameters.partial(settings.get("fix", {}), "fix=")
    covariance = CovarianceChoice.of(family, normal.estimate)

    def fit(anchor: Array | None) -> Estimate:
        """Where many rows share a value the likelihood may have no top, and a search from there takes minutes."""
        return maximum_likelihood(
            family, held, anchor=anchor, covariance=covariance, search="from a peak" if search else False
        )

    found = fit(None)
    if not (found.converged and found.loglik > normal.estimate.loglik - _SAME_HEIGHT):
        second = fit(carried_over(normal.family, normal.theta, family))
        found = second if second.converged else found
    return Result(family, Prior(family.parameters, FLAT), replace(found, settings=settings))
