"""What the single-equation families share: y* = x'beta + [u] + sigma exp([z'delta]) error.

`scale=`, `margin=`, `group=` and `mundlak=` are written here once. A family adds only what is seen of y*.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from bayes_ldv._data.equation import Equation, ShiftedParameters
from bayes_ldv._data.formulas.parsing import Formula
from bayes_ldv._data.sample import Screen
from bayes_ldv._families.base import Predictor
from bayes_ldv._families.estimate import Note
from bayes_ldv._families.groups.averages import NORMAL_STEP, normal_grid
from bayes_ldv._families.groups.effects import Shifted
from bayes_ldv._families.groups.family import Groupable
from bayes_ldv._families.groups.members import find_groups
from bayes_ldv._families.latent.observed import Observed, segments_of
from bayes_ldv._families.latent.variable import LatentVariable, Moments, Shape
from bayes_ldv._families.links import LOGIT, PROBIT, Link
from bayes_ldv._families.parameters import Parameters
from bayes_ldv._numerics.compiler import Array
from bayes_ldv._numerics.tabulation import tabulated
from bayes_ldv._numerics.tiles import Segment

type Quantity = Callable[[Array, Array, Array], Array]
# As NORMAL_STEP, for a logistic error.
_LOGISTIC_STEP = 0.9
# Beyond this index a probability may underflow.
_FARTHEST_IN_TABLE = 100.0


@dataclass(frozen=True)
class Extras:
    """The options that compose with any latent-variable family."""

    scale: str | None = None
    group: str | None = None
    mundlak: Sequence[str] | None = None
    margin: str = "normal"


class LatentFamily(Groupable):
    link: Link
    has_sigma = False

    def _bind(self, title: str, formula: Formula, screen: Screen, extras: Extras, *, intercept: bool = True) -> None:
        """Settle the sample and build the equations. The caller has already screened the response."""
        self._shape = Shape.read(extras.scale, extras.margin)
        scale = self._shape.scale
        screen.require(formula.needs)
        screen.require(scale.needs if scale else (), role="scale=")
        self.groups = find_groups(screen, [formula], extras.group, extras.mundlak, intercept=intercept)
        self.sample = self.groups.sample if self.groups else screen.sample()
        formula = self.groups.extended(formula) if self.groups else formula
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
            name = self.responses[0].name
            self._add_effects(self.groups, [Shifted(variable, name, "", spread, unit or spread, self.link.sd)])
        self.require_enough_rows()

    def _segments(self, observed: Observed, multiplier: Array | None = None) -> list[Segment]:
        if self._multiplier is not None:
            multiplier = self._multiplier * (1 if multiplier is None else multiplier)
        return segments_of([observed], self.link.kernel, multiplier)

    def review(self, theta: Array) -> list[Note]:
        return self.variable.review(theta)

    def null_restrictions(self) -> dict[str, float] | None:
        has_constant = self.equation.has_intercept or self.equation.centred
        return self.slopes_at_zero("beta", "delta") if has_constant and not self.groups else None

    def _start(self, beta: Array, error_sd: float) -> Array:
        theta = np.zeros(len(self.parameters))
        theta[self.beta] = beta
        if self.effects:
            self.effects.start(theta, [error_sd := 0.7 * error_sd])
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
        return self._sample_moments(self.with_new_effects(theta, rng))

    def _draw_latent(self, theta: Array, rng: np.random.Generator) -> Array:
        mean, scale = self._draw_mean(theta, rng)
        return self.variable.value(theta, mean, scale, self.link.draw(rng, len(mean)))

    def _latent_predictor(self, frame: pd.DataFrame) -> Predictor:
        moments = self.moments(frame)
        return Predictor("the linear index x'beta", lambda theta: moments(theta)[0][:, None])

    def _averaged(
        self,
        frame: pd.DataFrame,
        quantity: Quantity,
        *,
        pools: bool = True,
        chance: Quantity | None = None,
        by_mean: bool = False,
    ) -> Callable[[Array], Array]:
        """A quantity of (theta, mean, scale), averaged over the group effect if there is one.

        Where it `pools`, it is an expectation over the error, so a normal effect can join a normal error. One that
        is given an event has that event's `chance`. Probabilities that are `by_mean` read nothing else of a row.
        """
        moments, effects = self.moments(frame), self.effects
        if not effects:
            return lambda theta: quantity(theta, *moments(theta))
        loadings = effects.loadings_on(frame)

        def evaluate(theta: Array) -> Array:
            mean, scale = moments(theta)
            if isinstance(theta, ShiftedParameters):
                return quantity(theta, mean, scale)
            sigma_u = np.linalg.norm(loadings(effects.root(theta))[0], axis=1)
            if pools and self.link is PROBIT and not self.variable.margin.positions:
                return quantity(theta, mean, np.hypot(scale, sigma_u))
            ratio = np.nanmax(sigma_u / scale, initial=0.0) * self.variable.margin.sharpness(theta)
            nodes, weights = normal_grid(ratio, _LOGISTIC_STEP if self.link is LOGIT else NORMAL_STEP)

            def average(means: Array) -> Array:
                total, mass = np.zeros(1), np.zeros(1)
                for shifted, weight in zip((means + sigma_u * node for node in nodes), weights, strict=True):
                    share = weight if chance is None else weight * chance(theta, shifted, scale)
                    total, mass = total + share * quantity(theta, shifted, scale), mass + share
                return total / mass

            if not by_mean or np.size(sigma_u * scale) > 1:
                return average(mean)

            def at_once(means: Array) -> Array:
                values = quantity(theta, (means + sigma_u * nodes[:, None]).ravel(), scale)
                return np.tensordot(weights, values.reshape(len(nodes), len(means), -1), axes=1)

            return _through_table(at_once, mean) if np.abs(mean).max() < _FARTHEST_IN_TABLE else average(mean)

        return evaluate


def _through_table(function: Callable[[Array], Array], means: Array) -> Array:
    """Probabilities, by row and output, from one table of their logs: interpolation then keeps small ones accurate."""
    tables: list[Array] = []

    def column(k: int, points: Array) -> Array:
        if not tables:
            tables.append(np.log(function(points)))
        return np.ascontiguousarray(tables[0][:, k])

    first = tabulated(partial(column, 0), means)
    others = [tabulated(partial(column, k), means) for k in range(1, tables[0].shape[1])]
    return np.exp(np.column_stack([first, *others]))
