"""One equation's latent variable, y* = x'beta + sigma exp(z'delta) error, and where its parameters stand."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri_exp

from bayes_ldv._data.equation import Equation
from bayes_ldv._data.formulas.parsing import Formula, parse
from bayes_ldv._data.sample import Sample, Screen
from bayes_ldv._errors import DataError, DataWarning, SpecificationError, suggestion
from bayes_ldv._families.estimate import Note
from bayes_ldv._families.latent.copula import Copula, read_copula
from bayes_ldv._families.latent.margin import FlexibleMargin, Margin, is_flexible
from bayes_ldv._families.parameters import Parameters
from bayes_ldv._numerics.compiler import Array, Indices, Mask
from bayes_ldv._numerics.truncation import log_mass_and_mean

# The prior sd of the change in log sd, for one sd of a `scale=` regressor, is 2.5 times this.
_SCALE_SPREAD = 0.2
_REMOTE_SDS, _REMOTE_LOG_SCALE, _OVERFLOWING_LOG_SCALE = 20, 5, 300
_ERRORS = ("normal", "t")

type Moments = Callable[[Array], tuple[Array, Array]]


@dataclass(frozen=True)
class Shape:
    """`scale=`, `margin=`, `errors=` and `copula=`, checked."""

    scale: Formula | None = None
    is_flexible: bool = False
    is_student: bool = False
    copula: Copula | None = None

    @classmethod
    def read(cls, scale: str | None, margin: str = "normal", errors: str = "normal", copula: str = "normal") -> "Shape":
        formula = None if scale is None else parse(scale, "scale=", responses=0)
        if formula and not formula.columns:
            raise SpecificationError(f"scale={scale!r} has no regressor. Name one, or leave scale= out.")
        if not isinstance(errors, str) or errors not in _ERRORS:
            raise SpecificationError(f"errors={errors!r} is not an option. {suggestion(errors, _ERRORS)}")
        shape = cls(formula, is_flexible(margin), errors == "t", read_copula(copula))
        if shape.is_student and (shape.is_flexible or shape.copula):
            raise SpecificationError(
                f"errors='t' does not work with {'copula=' if shape.copula else 'margin='}: it sets both errors' "
                "shapes and their dependence. Leave one out. For heavy tails under a copula, use margin='flexible'."
            )
        return shape

    def __bool__(self) -> bool:
        return self.scale is not None or self.is_flexible or bool(self.joint_option)

    @property
    def joint_option(self) -> str:
        """The option, if any, that replaces the scores' joint normal distribution."""
        return f"copula={self.copula.option!r}" if self.copula else "errors='t'" * self.is_student

    def screen(self, screen: Screen, rows: Mask) -> None:
        """Leave out those of the rows with an outcome that lack what `scale=` needs."""
        if self.scale:
            screen.require(self.scale.needs, rows, role="scale=", rows=" in a selected row")

    def equation(self, sample: Sample, rows: Mask | None = None, *, centred: bool = True) -> Equation | None:
        return Equation(self.scale, sample, rows, centred=centred, intercept=False) if self.scale else None

    def refuse_two_steps(self) -> None:
        if self.joint_option:
            raise SpecificationError(
                f"two_step() does not work with {self.joint_option}. Use mle(). Or leave that out, and use "
                "two_step(order=3), which assumes no shape for the outcome's error."
            )
        if self:
            raise SpecificationError("two_step() does not work with scale= or margin=. Leave those out, or use mle().")

    def title(self, plain: str) -> str:
        added = [self.copula.title] if self.copula else ["Student t errors"] * self.is_student
        added += ["a flexible margin"] * self.is_flexible + ["heteroskedasticity"] * (self.scale is not None)
        return plain + (f" with {' and '.join(added)}" if added else "")


@dataclass(eq=False)
class LatentVariable:
    """A family fills in the positions as it declares its blocks. Without a `sigma`, that is 1."""

    equation: Equation
    beta: Indices
    scale: Equation | None = None
    delta: Indices = field(default_factory=lambda: np.arange(0))
    sigma: int | None = None
    margin: Margin = field(default_factory=Margin)
    cutpoints: Indices = field(default_factory=lambda: np.arange(0))

    def add_scale(
        self, parameters: Parameters, scale: Equation | None, powers: dict[str, int], suffix: str = ""
    ) -> None:
        """`powers` says which blocks change, and how, when the error's sd is measured at the means of `scale`."""
        if scale is not None:
            self.scale = scale
            if "beta" in powers and self.equation.offset is not None:
                # Centring would rescale the whole index, and an offset has no coefficient that could take that up.
                scale.uncentre()
            for name, power in powers.items():
                parameters.resize(name, self.usual_factor**-power)
            self.delta = parameters.add_coefficients(f"delta{suffix}", scale, _SCALE_SPREAD, unit=1.0)
            if scale.centred:
                parameters.centre_scale(powers, self.delta, scale.means)

    def add_margin(self, parameters: Parameters, shape: Shape, suffix: str = "") -> None:
        if shape.is_flexible:
            self.margin = FlexibleMargin.declare(parameters, suffix)

    def add_shape(self, parameters: Parameters, shape: Shape, scale: Equation | None, suffix: str = "") -> None:
        """Both, for a variable whose sd is the block `sigma` with this suffix."""
        self.add_scale(parameters, scale, {f"sigma{suffix}": 1}, suffix)
        self.add_margin(parameters, shape, suffix)

    @property
    def usual_factor(self) -> float:
        """What an offset in `scale=` multiplies the error's sd by, in a typical row."""
        return float(np.exp(self.scale.mean_offset)) if self.scale else 1.0

    def centred_factor(self, theta: Array) -> float:
        """What `scale=` multiplies the sd by at its means, beyond what the centred parameters already hold."""
        if self.scale is None or self.scale.centred:
            return self.usual_factor
        return self.usual_factor * float(np.exp(self.scale.means @ theta[self.delta]))

    @property
    def columns(self) -> list[str]:
        """The columns that its mean and its scale read."""
        return [name for own in (self.equation, self.scale) if own is not None for name in own.terms.formula.columns]

    @property
    def is_textbook(self) -> bool:
        """Whether the error has one spread, and the family's usual shape."""
        return self.scale is None and not self.margin.positions

    def start_normal(self, theta: Array) -> None:
        """Give the error one spread, and the normal margin."""
        theta[self.delta] = 0.0
        if self.sigma is not None:
            theta[self.sigma] /= self.usual_factor
        if self.margin.positions:
            theta[list(self.margin.positions)] = Margin().shape(theta)

    def mean_on(self, frame: pd.DataFrame, *, lenient: bool = False) -> Callable[[Array], Array]:
        return self.equation.terms.index_on(frame, self.beta, lenient=lenient)

    def sd_on(self, frame: pd.DataFrame, *, lenient: bool = False) -> Callable[[Array], Array]:
        """The error's scale: by row, or one number."""
        index = self.scale.terms.index_on(frame, self.delta, lenient=lenient) if self.scale else None

        def evaluate(theta: Array) -> Array:
            sigma = np.asarray(1.0 if self.sigma is None else theta[self.sigma])
            return sigma if index is None else sigma * np.exp(index(theta))

        return evaluate

    def moments(self, frame: pd.DataFrame, *, lenient: bool = False) -> Moments:
        """x'beta and the error's scale for these rows, as a function of the parameters."""
        mean, sd = self.mean_on(frame, lenient=lenient), self.sd_on(frame, lenient=lenient)
        return lambda theta: (mean(theta), sd(theta))

    def value(self, theta: Array, mean: Array, sd: Array, scores: Array) -> Array:
        return mean + sd * self.margin.errors(theta, scores)

    def draw_within(
        self, theta: Array, mean: Array, sd: Array, limits: tuple[Any, Any], rng: np.random.Generator
    ) -> Array:
        """Invert the CDF in logs, from the nearer tail, so that rows far beyond a limit still get a draw."""
        low, high = (self.margin.scores(theta, (limit - mean) / sd) for limit in limits)
        side = np.where(low > -high, -1.0, 1.0)
        log_below = log_mass_and_mean(np.full(len(mean), -np.inf), np.minimum(side * low, side * high))[0]
        log_share = np.log1p(-rng.random(len(mean))) + log_mass_and_mean(low, high)[0]
        return self.value(theta, mean, sd, side * ndtri_exp(np.logaddexp(log_below, log_share)))

    def review(self, theta: Array) -> list[Note]:
        if not (self.scale and self.scale.centred and len(self.scale)):
            return []
        log_factor = -float(self.scale.means @ theta[self.delta])
        distance = np.linalg.norm(np.linalg.solve(self.scale.root.T, self.scale.means))
        text = (
            f"The parameters are those where every scale= regressor is 0, which is {distance:.3g} standard deviations "
            f"from their means. The error's sd is exp({log_factor:.2g}) times its usual size there, and the "
            "uncertainty of that factor enters every standard error. Write those terms as center(z)."
        )
        if not abs(log_factor) < _OVERFLOWING_LOG_SCALE:
            raise DataError(text)
        return [Note(DataWarning, text)] if abs(log_factor) > _REMOTE_LOG_SCALE or distance > _REMOTE_SDS else []
