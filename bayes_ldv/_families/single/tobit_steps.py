"""Heckman's two steps for a censored outcome, alone or with a second outcome that is seen when it is uncensored."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_ldv._data.equation import Equation
from bayes_ldv._data.responses import Response
from bayes_ldv._data.sample import Sample, Screen
from bayes_ldv._errors import BoundaryWarning, DataError, IdentificationWarning
from bayes_ldv._families.base import Fitter
from bayes_ldv._families.estimate import ESTIMATED, Estimate, Note
from bayes_ldv._families.mills import COVARIANCE, MillsRegression, compress, require_first_step
from bayes_ldv._families.single.continuous import Interval
from bayes_ldv._families.single.latent import Extras
from bayes_ldv._numerics.compiler import Array, Mask
from bayes_ldv._numerics.truncation import log_mass_and_mean, truncated_variance

# A gap this wide between the implied and the actual share of uncensored rows gets a warning.
_CONTRADICTION = 0.1


class CensoringStep:
    """The first step, which sees only whether each row is below, within or above its limits.

    With one constant limit that is a probit, and otherwise an ordered probit with known cutpoints.
    """

    def __init__(self, sample: Sample, equation: Equation, y: Array, lower: Array, upper: Array, fit: Fitter) -> None:
        y, lower, upper = (values - equation.offset_in(slice(None)) for values in (y, lower, upper))
        self._inside = (y > lower) & (y < upper)
        self.rows = np.flatnonzero(self._inside)
        if len(self.rows) == len(y):
            raise DataError("No row is censored, so there is no first step. Use linear().")
        sides = [y <= lower, y >= upper]
        low, high = np.select(sides, [-np.inf, upper], lower), np.select(sides, [lower, np.inf], upper)
        limited = np.isfinite(low) | np.isfinite(high)
        columns = {f"x{k}": column for k, column in enumerate(equation.columns)}
        frame = pd.DataFrame(columns | {"low": low, "high": high, "weight": sample.frequencies})[limited]
        family = Interval(f"low + high ~ 0 + {' + '.join(columns)}", Screen(frame, "weight", "raise"), Extras())
        # One limit that the regressors can absorb leaves the scale open, and any value of it gives the same ratios.
        only = np.where(np.isfinite(lower), lower, upper)[limited]
        one_sided = np.isinf(lower).all() or np.isinf(upper).all()
        absorbed = one_sided and np.abs(family.equation.regress(only)[1]).max() <= 1e-9 * np.abs(only).max()
        family.design = sample.design and sample.design.of_subset(limited)
        first = fit(family, {"sigma": float(family.parameters.units[-1])} if absorbed else None)
        require_first_step(first)
        notes = [Note(note.category, f"In the first step: {_rename(note.text, equation)}") for note in first.notes]
        self.first = replace(first, notes=notes, influence=_on_all_rows(first.influence, limited))
        self._design, self._lower, self._upper = equation.raw(self.rows), lower[self.rows], upper[self.rows]
        self._equation, self._limits = equation, (lower, upper)

    def _ends(self, theta: Array) -> tuple[Array, Array]:
        mean = theta[:-1] @ self._design
        return (self._lower - mean) / theta[-1], (self._upper - mean) / theta[-1]

    def ratios(self, theta: Array) -> Array:
        return log_mass_and_mean(*self._ends(theta))[1][None]

    @property
    def variance(self) -> Array:
        """The variance of the standardised error in each uncensored row."""
        return truncated_variance(*self._ends(self.first.values))

    def regression(self, equation: Equation, y: Array, sample: Sample) -> MillsRegression:
        return MillsRegression(equation, self.rows, y, sample.frequencies, self.first, self.ratios, ["Mills ratio"])

    def review(self, second: MillsRegression, label: str) -> list[Note]:
        """The second step finds sigma from the Mills ratio's curvature alone, and may contradict the first."""
        sigma, equation = second.lambdas[0], self._equation
        if sigma <= 0:
            text = (
                f"The two-step {label} is {sigma:.4g}: it is the coefficient of the Mills ratio, which nothing keeps "
                "positive. The sample is small or the model is wrong. Use mle() or sample()."
            )
            return [*self.first.notes, Note(BoundaryWarning, text)]
        mean = equation.times(second.beta)
        implied = equation.average(np.exp(log_mass_and_mean(*((end - mean) / sigma for end in self._limits))[0]))
        share = equation.average(self._inside.astype(float))
        text = (
            f"The second step's estimates imply that {implied:.0%} of the rows are uncensored, but {share:.0%} are. "
            f"The Mills ratio is too near a straight line to give {label}, or the model is wrong. Do not use this "
            "fit's predictions or effects: use mle() or sample()."
        )
        return self.first.notes + [Note(IdentificationWarning, text)] * bool(abs(implied - share) > _CONTRADICTION)


def _on_all_rows(influence: Array | None, limited: Mask) -> Array | None:
    """A row with no limit has no influence on the first step."""
    if influence is None:
        return None
    known = np.append(limited, np.ones(influence.shape[1] - limited.sum(), dtype=bool))
    padded = np.zeros((len(influence), len(known)))
    padded[:, known] = influence
    return padded


def _rename(text: str, equation: Equation) -> str:
    for k, name in enumerate(equation.names):
        text = text.replace(f"beta[x{k}]", repr(name))
    return text


def tobit_two_step(
    sample: Sample, equation: Equation, response: Response, lower: Array, upper: Array, fit: Fitter
) -> Estimate:
    step = CensoringStep(sample, equation, response.values, lower, upper, fit)
    second = step.regression(equation, response.values, sample)
    sigma = second.lambdas[0]
    labels = [*(f"beta[{name}]" for name in equation.names), "sigma"]
    root = np.hstack([second.first_step_root(), compress(second.loadings(sigma * np.sqrt(step.variance)))])
    notes = step.review(second, "sigma")
    estimate = Estimate("two_step", labels, second.coefficients, root, [ESTIMATED] * len(labels), notes=notes)
    influence = None if sample.design is None else second.influence(sample.design)
    return replace(estimate, covariance=COVARIANCE, influence=influence)
