"""What the single-equation families share: y* = x'beta + [u] + sigma exp([z'delta]) error.

`scale=`, `margin=`, `group=` and `mundlak=` are written here once. A family adds only what is seen of y*.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_ldv._data.equation import Equation
from bayes_ldv._data.formulas.parsing import Formula, parse
from bayes_ldv._data.formulas.quoting import stand_in
from bayes_ldv._data.sample import Screen, identifiers
from bayes_ldv._errors import DataError, SpecificationError
from bayes_ldv._families.base import Family, Predictor
from bayes_ldv._families.estimate import Note
from bayes_ldv._families.latent.observed import Observed, segments_of
from bayes_ldv._families.latent.variable import LatentVariable, Moments, Shape
from bayes_ldv._families.links import LOGIT, PROBIT, Link
from bayes_ldv._families.parameters import Parameters
from bayes_ldv._families.single.groups import Groups, mundlak_needs
from bayes_ldv._numerics.compiler import Array
from bayes_ldv._numerics.likelihood import Likelihood
from bayes_ldv._numerics.panel import PanelLikelihood
from bayes_ldv._numerics.tiles import Segment


@dataclass(frozen=True)
class Extras:
    """The options that compose with any latent-variable family."""

    scale: str | None = None
    group: str | None = None
    mundlak: Sequence[str] | None = None
    margin: str = "normal"


class LatentFamily(Family):
    link: Link
    has_sigma = False

    def _bind(self, title: str, formula: Formula, screen: Screen, extras: Extras, *, intercept: bool = True) -> None:
        """Settle the sample and build the equations. The caller has already screened the response."""
        self._shape = Shape.read(extras.scale, extras.margin)
        scale = self._shape.scale
        mundlak = [extras.mundlak] if isinstance(extras.mundlak, str) else list(extras.mundlak or ())
        if mundlak and extras.group is None:
            raise SpecificationError("mundlak= adds the means of a panel's groups, so it needs group= as well.")
        screen.require(formula.needs)
        screen.require(scale.needs if scale else (), role="scale=")
        screen.require(mundlak_needs(mundlak, formula, screen.frame), role="mundlak=")
        self.sample, self.groups = screen.sample(), None
        if extras.group is not None:
            identifiers(screen.use(extras.group, "group=").to_frame(), extras.group, "group=")
            self.groups = Groups(extras.group, screen.sample(), mundlak, formula, intercept=intercept)
            self.sample = screen.sample().with_frame(self.groups.with_means(self.sample.frame))
            self.unit_name, self.unit_ids, self.units = "group", self.groups.ids, self.groups.codes
            added = "".join(f" + {stand_in(name)}" for name in self.groups.added_columns)
            formula = parse(formula.text + added, responses=len(formula.responses))
        self.equation = Equation(formula, self.sample, centred=not intercept)
        self.scale = Equation(scale, self.sample, centred=True) if scale else None
        self.terms = {"beta": self.equation.terms} | ({"delta": self.scale.terms} if self.scale else {})
        kinds = ["random-effects"] * bool(self.groups) + ["heteroskedastic"] * bool(scale)
        self.title = " ".join([*kinds, title]).capitalize() + " with a flexible margin" * self._shape.is_flexible

    def _declare(self, spread: float, centre: float = 0.0, unit: float | None = None, cuts: Sequence[str] = ()) -> None:
        """Add the parameters, for a latent variable of about this spread and centre, and an error of sd `unit`."""
        self.parameters = parameters = Parameters()
        self.beta = parameters.add_coefficients("beta", self.equation, spread, centre=centre, unit=unit)
        self.variable = variable = LatentVariable(self.equation, self.beta)
        powers = {"sigma": 1} if self.has_sigma else {"beta": -1, "cutpoints": -1, "sigma_u": -1}
        variable.add_scale(parameters, self.scale, powers)
        if cuts:
            variable.cutpoints = parameters.add_cutpoints(cuts, self.beta, self.equation, spread)
        if self.has_sigma:
            variable.sigma = parameters.add_sd("sigma", spread, unit or spread)
        variable.add_margin(parameters, self._shape)
        if self.groups:
            self.sigma_u = parameters.add_sd("sigma_u", spread, unit or spread, may_be_zero=True)
            if self.groups.sizes.max() == 1 and self._draws_in_a_row().max() <= 1:
                raise DataError(
                    f"Every group of {self.groups.column!r} has one row, so its effect cannot be told from the error. "
                    "Remove group=, or name the id that repeats."
                )
        self.require_enough_rows()

    def _draws_in_a_row(self) -> Array:
        return np.ones(len(self.sample)) if self.sample.repeats is None else self.sample.repeats

    def _segments(self, observed: Observed, multiplier: Array | None = None) -> list[Segment]:
        # In a panel a weight repeats its row within the group.
        if self.groups and self.sample.repeats is not None:
            multiplier = self.sample.repeats * (1 if multiplier is None else multiplier)
        return segments_of([observed], self.link.kernel, multiplier)

    def _constants(self) -> Array | None:
        """Each row's term of the log-likelihood that no parameter moves."""
        return None

    @cached_property
    def likelihood(self) -> Likelihood:
        size, constants = len(self.parameters), self._constants()
        if not self.groups:
            return Likelihood(self.segments(), size, self.n_units, self.unit_weights, constants=constants)
        if constants is not None:
            constants = np.bincount(
                self.groups.codes, constants * (1 if self.sample.repeats is None else self.sample.repeats)
            )
        return PanelLikelihood(self.segments(), size, self.groups.codes, self.sigma_u, constants, self.unit_weights)

    @property
    def unit_weights(self) -> Array | None:
        return self.group_weights if self.groups else self.sample.weights

    @property
    def variables(self) -> list[str]:
        return [name for name in super().variables if not (self.groups and name in self.groups.added_columns)]

    def prepare(self, frame: pd.DataFrame) -> pd.DataFrame:
        return self.groups.with_means(frame) if self.groups else frame

    def facts(self) -> dict[str, str]:
        return {"Groups": self.groups.describe()} if self.groups else {}

    def review(self, theta: Array) -> list[Note]:
        return self.variable.review(theta)

    def null_restrictions(self) -> dict[str, float] | None:
        has_constant = self.equation.has_intercept or self.equation.centred
        return self.slopes_at_zero("beta", "delta") if has_constant and not self.groups else None

    def observed(self, values: list[Array]) -> Array:
        return self.groups.padded(super().observed(values)) if self.groups else super().observed(values)

    def observed_coords(self) -> dict[str, Sequence[Any]]:
        return ({"within_group": range(self.groups.sizes.max())} if self.groups else {}) | super().observed_coords()

    def _start(self, beta: Array, error_sd: float) -> Array:
        theta = np.zeros(len(self.parameters))
        theta[self.beta] = beta
        if self.groups:
            theta[self.sigma_u] = error_sd = 0.7 * error_sd
        if self.variable.sigma is not None:
            theta[self.variable.sigma] = error_sd
        self.variable.start_normal(theta)
        return theta

    def moments(self, frame: pd.DataFrame) -> Moments:
        """x'beta and the error's scale for these rows, as a function of the parameters."""
        return self.variable.moments(frame)

    @cached_property
    def _sample_moments(self) -> Moments:
        return self.moments(self.sample.frame)

    def _draw_mean(self, theta: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Each row's mean, with a new effect for its group, and its error's scale."""
        mean, scale = self._sample_moments(theta)
        if self.groups:
            mean = mean + theta[self.sigma_u] * rng.normal(size=self.n_units)[self.groups.codes]
        return mean, scale

    def _draw_latent(self, theta: Array, rng: np.random.Generator) -> Array:
        mean, scale = self._draw_mean(theta, rng)
        return self.variable.value(theta, mean, scale, self.link.draw(rng, len(mean)))

    def _latent_predictor(self, frame: pd.DataFrame) -> Predictor:
        moments = self.moments(frame)
        return Predictor("the linear index x'beta", lambda theta: moments(theta)[0][:, None])

    def _averaged(
        self, frame: pd.DataFrame, quantity: Callable[[Array, Array, Array], Array], *, pools: bool = True
    ) -> Callable[[Array], Array]:
        """A quantity of (theta, mean, scale), averaged over the group effect if there is one.

        Where it `pools`, it is an expectation over the error, so a normal effect can join a normal error.
        """
        moments = self.moments(frame)

        def evaluate(theta: Array) -> Array:
            mean, scale = moments(theta)
            if not self.groups:
                return quantity(theta, mean, scale)
            sigma_u = abs(theta[self.sigma_u])
            if pools and self.link is PROBIT and not self.variable.margin.positions:
                return quantity(theta, mean, np.hypot(scale, sigma_u))
            # The trapezoid rule is good to eight digits at these steps, in units of the effect's and the error's scale.
            ratio = sigma_u / np.nanmin(scale, initial=np.inf) if np.isfinite(scale).any() else 1.0
            ratio *= self.variable.margin.sharpness(theta)
            step = 1 / np.hypot(1 / 0.9, min(ratio, 100.0) / (0.9 if self.link is LOGIT else 0.5))
            nodes = step * np.arange(-(reach := int(np.ceil(7 / step))), reach + 1)
            weights = np.exp(-(nodes**2) / 2)
            terms = (w * quantity(theta, mean + sigma_u * v, scale) for v, w in zip(nodes, weights, strict=True))
            return sum(terms, np.zeros(1)) / weights.sum()

        return evaluate

    def intraclass_correlation(self, theta: Array) -> float:
        """The share of the latent variance that the group effect makes up, at the means of any `scale=`."""
        centred = self.parameters.centred(theta)
        error = self.link.sd if self.variable.sigma is None else centred[self.variable.sigma]
        return float(centred[self.sigma_u] ** 2 / (centred[self.sigma_u] ** 2 + error**2))
