"""What every family provides. Estimators, effects and reports are written against this alone."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd

from bayes_ldv._data.equation import Terms
from bayes_ldv._data.regressors import INTERCEPT
from bayes_ldv._data.responses import Response
from bayes_ldv._data.sample import Sample
from bayes_ldv._data.survey.columns import Units
from bayes_ldv._data.survey.design import Design
from bayes_ldv._errors import DataError, SpecificationError, listing
from bayes_ldv._families.dependence import Dependence
from bayes_ldv._families.estimate import Estimate, Note
from bayes_ldv._families.latent.variable import LatentVariable
from bayes_ldv._families.parameters import Parameters
from bayes_ldv._numerics.compiler import Array, Indices
from bayes_ldv._numerics.likelihood import Likelihood
from bayes_ldv._numerics.tiles import Segment


@dataclass(frozen=True)
class Predictor:
    """A predicted quantity on fixed rows. `evaluate` maps natural parameters to an array of rows by outputs."""

    description: str
    evaluate: Callable[[Array], Array]
    # The names of the outputs, where there are several, and what they are called together.
    outputs: Sequence[str] | None = None
    output_name: str = "category"


class Fitter(Protocol):
    """Maximum likelihood, which families borrow for first steps and starting values."""

    def __call__(
        self, family: "Family", fix: dict[str, float] | None = None, start: Array | None = None
    ) -> Estimate: ...


class Family(ABC):
    """A model's mathematics, bound to its data. A unit is what the likelihood treats as independent."""

    title: str
    sample: Sample
    parameters: Parameters
    responses: list[Response]
    # The terms of each equation, by the name of its block of coefficients.
    terms: dict[str, Terms]
    # The values of `what` that `predictor` takes, the default first, and its other options.
    quantities: tuple[str, ...]
    prediction_options: tuple[str, ...] = ()
    unit_name = "row"
    # The units' identifiers and each row's unit, where a unit is more than a row.
    unit_ids: pd.Index | None = None
    units: Indices | None = None

    def __getstate__(self) -> dict[str, Any]:
        # A simulator keeps the sample's designs in closures, which cannot be pickled. A copy makes its own.
        return {name: value for name, value in vars(self).items() if name != "_sample_moments"}

    @abstractmethod
    def segments(self) -> list[Segment]: ...

    @abstractmethod
    def start(self, fit: Fitter) -> Array:
        """Valid natural parameters to climb from."""

    @abstractmethod
    def simulate(self, theta: Array, rng: np.random.Generator) -> list[Array]:
        """New values for each of `responses`, on the sample's rows."""

    @abstractmethod
    def predictor(self, frame: pd.DataFrame, what: str, **options: Any) -> Predictor:
        """One of `quantities`, for the rows of a frame that has been through `prepare`."""

    @cached_property
    def likelihood(self) -> Likelihood:
        return Likelihood(self.segments(), len(self.parameters), self.n_units, self.unit_weights)

    @property
    def n_units(self) -> int:
        return len(self.sample if self.unit_ids is None else self.unit_ids)

    @property
    def case_ids(self) -> tuple[str, Indices] | None:
        """In long data: the column that ties rows into a case, and each row's case. A copy of a case needs a new id."""
        return None

    @property
    def unit_weights(self) -> Array | None:
        return self.sample.weights

    @cached_property
    def design(self) -> Design | None:
        """How the units were sampled, under survey=."""
        if self.sample.survey is None or self.units is None or self.unit_ids is None:
            return self.sample.design
        return self.sample.survey.design(Units(self.units, self.unit_ids.name, self.unit_name))

    @property
    def group_weights(self) -> Array | None:
        """The `unit_weights` of a panel. A sampling weight belongs to a group, while `sample.repeats` act within it."""
        return None if self.design is None or self.sample.weights is None else self.design.weights

    @property
    def nobs(self) -> int:
        return len(self.sample)

    @property
    def total_weight(self) -> float:
        """The number of observations that the data stand for."""
        return float(self.sample.frequencies.sum())

    @property
    def variables(self) -> list[str]:
        """The columns that the equations read."""
        return list(dict.fromkeys(name for terms in self.terms.values() for name in terms.formula.columns))

    @property
    def dependence(self) -> dict[int, Dependence]:
        """By position, each rho or copula's theta that joins two errors and that some row informs.

        Each has its value at `independence`, whether that `is_boundary`, and `kendall` and `as_correlation` of values.
        """
        return self.parameters.dependence

    def prepare(self, frame: pd.DataFrame) -> pd.DataFrame:
        """New data, with any columns that the family derives for itself."""
        return frame

    def facts(self) -> dict[str, str]:
        """Lines about the data for a summary."""
        return {}

    def notes(self) -> list[Note]:
        """What the user must know about the model, whatever the estimator."""
        return []

    def review(self, theta: Array) -> list[Note]:
        """What the user must know about these estimates in particular."""
        return []

    def review_draws(self, thetas: Array) -> list[Note]:
        """The same for a posterior, with one draw in each row."""
        return self.review(np.median(thetas, axis=0))

    def shaped_outcomes(self) -> dict[str, LatentVariable]:
        """By name, the outcomes that take `margin=` and `scale=`, if the slopes are wrong where their shape is."""
        return {}

    def normal_outcomes(self) -> dict[str, LatentVariable]:
        """Those of them whose errors are taken to be normal, which every fit therefore tests."""
        return {name: own for name, own in self.shaped_outcomes().items() if not own.margin.positions}

    def other_starts(self, theta: Array) -> Iterator[Array]:
        """What to try after a climb from here has failed."""
        for outcome in self.shaped_outcomes().values():
            yield from outcome.margin.other_starts(theta)

    def searched(self) -> list[int]:
        """The parameters along which the likelihood may have further maxima."""
        return []

    def null_restrictions(self) -> dict[str, float] | None:
        """What to fix to leave constants only, where that is a customary baseline."""
        return None

    def as_own(self, other: "Family", theta: Array) -> Array:
        """A special case's parameters, already carried over by label, with any that it ties to them filled in."""
        return theta

    def slopes_at_zero(self, *blocks: str) -> dict[str, float]:
        labels = [
            label for name in blocks if name in self.parameters.blocks for label in self.parameters.blocks[name].labels
        ]
        return {label: 0.0 for label in labels if not label.endswith(f"{INTERCEPT}]")}

    def observed(self, values: list[Array]) -> Array:
        """The responses as PyMC's observed variable: one entry or row for each unit."""
        return values[0] if len(values) == 1 else np.column_stack(values)

    def observed_coords(self) -> dict[str, Sequence[Any]]:
        """The dimensions of `observed` after the first."""
        return {"response": [response.name for response in self.responses]} if len(self.responses) > 1 else {}

    def two_step(self, fit: Fitter) -> Estimate:
        raise SpecificationError(f"{self.title} has no two-step estimator. Use mle().")

    def series(self, fit: Fitter, order: int) -> Estimate:
        raise SpecificationError(
            f"order={order} is for a continuous outcome that binary rules select, as in heckman(), and not for "
            f"{self.title}. Leave it out."
        )

    def min_chi2(self) -> Estimate:
        raise SpecificationError(
            f"{self.title} has no minimum chi-square estimator: that is for grouped binary and multinomial data. Use "
            "mle()."
        )

    def refuse_survey(self, what: str, because: str, remedy: str) -> None:
        if self.sample.survey is not None:
            raise SpecificationError(f"{what} does not work with survey=: {because}. {remedy}")

    def beyond_wald(self, label: str | None = None) -> str:
        """The calls to advise where an estimate and its standard error will not do. A survey has no profile."""
        profile = f"model.profile({'' if label is None else repr(label)}) or "
        return f"{profile * (self.sample.survey is None)}model.sample()"

    def require_enough_rows(self) -> None:
        labels = self.parameters.labels
        if not labels:
            raise SpecificationError("The model has no parameters. Add a term or an intercept to the formula.")
        if self.total_weight < len(labels) > len(self.sample):
            raise DataError(
                f"The model has {len(labels)} parameters ({listing(labels)}) but only {len(self.sample)} rows. "
                "Remove terms or add data."
            )

    def simulated_frame(self, theta: Array, rng: np.random.Generator) -> pd.DataFrame:
        """The sample's rows, with new responses in the user's own coding."""
        frame = self.sample.frame.copy(deep=False)
        # A stream of its own: a user who drew the regressors with the same seed would otherwise get them as errors.
        rng = np.random.default_rng(rng.integers(2**63, size=4))
        for response, values in zip(self.responses, self.simulate(theta, rng), strict=True):
            frame[response.name] = response.decode(values)
        return frame


def count(value: Any) -> str:
    """A number of observations, which weights can make fractional."""
    return f"{value:,.0f}" if float(value).is_integer() else f"{value:,.1f}"


def counted(labels: Sequence[str], totals: Array, separator: str = ", ") -> str:
    return separator.join(f"{label} ({count(total)})" for label, total in zip(labels, totals, strict=True))


def tally(response: Response, weights: Array) -> Array:
    """The weighted count of each level."""
    seen = ~np.isnan(response.values)
    return np.bincount(response.values[seen].astype(int), weights[seen], len(response.labels))
