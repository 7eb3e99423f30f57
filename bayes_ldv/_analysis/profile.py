"""The profile likelihood of one parameter, and the values that a likelihood-ratio test does not reject."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_ldv._analysis.coefficients import tails
from bayes_ldv._analysis.ridge import SAME, Ridge
from bayes_ldv._errors import ConvergenceWarning
from bayes_ldv._families.estimate import BOUNDARY, Note
from bayes_ldv._inference.optimise import maximum_likelihood, plain_fit
from bayes_ldv._numerics.compiler import Array

# Steps aim to change the root of the LR statistic by this much, until it is this far beyond its critical value.
_STRIDE, _BEYOND = 0.35, 1.8
_MOST_STEPS, _MOST_ROUNDS = 150, 4
# As atanh: a correlation is followed to 0.999, and on to the optimiser's own limit while it is plausible or rising.
_SHOWN, _LAST = 3.8, 7.25


@dataclass(frozen=True)
class Curve:
    label: str
    level: float
    critical: float
    estimate: float
    # By value: loglik, lr and converged.
    table: pd.DataFrame
    intervals: list[tuple[float, float]]
    # The ends of the parameter's range.
    limits: tuple[float, float]
    # Each maximum's value and log-likelihood, the highest first.
    maxima: list[tuple[float, float]]
    notes: list[Note]


def critical_value(level: float) -> float:
    return float(ndtri(tails(level)[1]) ** 2)


class _Walk:
    """Steps along a ridge, on a scale where the parameter has no ends (but sigma_u, which can be 0)."""

    scale: np.ufunc
    unscale: np.ufunc

    def __init__(self, ridge: Ridge, critical: float) -> None:
        self.ridge, self.far = ridge, np.sqrt(critical) + _BEYOND
        parameters = ridge.family.parameters
        kind, unit = parameters.kinds[ridge.position], parameters.natural_units[ridge.position]
        self.is_correlation, centre = kind == "correlation", ridge.best.values[ridge.position]
        if self.is_correlation:
            self.scale, self.unscale, self.limits, self.ends = np.arctanh, np.tanh, (-1.0, 1.0), (-_LAST, _LAST)
        elif kind in ("positive", "ratio") and ridge.label != "sigma_u":
            self.scale, self.unscale, self.limits = np.log, np.exp, (0.0, np.inf)
            self.ends = min(np.log(centre), np.log(unit) - 12), np.log(max(centre, unit)) + 12
        else:
            self.scale = self.unscale = np.positive
            self.limits = (0.0 if kind == "positive" else -np.inf, np.inf)
            reach = 1e3 * np.nanmax([unit, ridge.best.se[ridge.position], abs(centre)])
            self.ends = max(centre - reach, self.limits[0] + 1e-8 * unit), centre + reach
        self.first_step = (unit if self.scale is np.positive else 1.0) / np.sqrt(ridge.family.total_weight)

    def from_peak(self, theta: Array, height: float) -> None:
        ridge = self.ridge
        if not self.is_correlation and 2 * (ridge.best.loglik - height) > self.far**2:
            return
        ridge.fit(float(theta[ridge.position]), theta)
        for direction in (-1, 1):
            self._go(theta, height, direction)

    def _go(self, theta: Array, height: float, direction: int) -> None:
        ridge, step = self.ridge, self.first_step
        place, depth = self.scale(theta[ridge.position]), np.sqrt(max(2 * (ridge.best.loglik - height), 0))
        for _ in range(_MOST_STEPS):
            ahead = np.clip(place + direction * step, *self.ends)
            if (ahead - place) * direction <= 0:
                return
            fit = ridge.fit(float(self.unscale(ahead)), theta)
            deeper = np.inf if fit is None else np.sqrt(ridge.deviance(fit))
            change = abs(deeper - depth)
            if fit is None or (change > 3 * _STRIDE and depth < self.far and step > 1e-3 * self.first_step):
                step /= 3
                continue
            place, depth, theta, falls = ahead, deeper, fit.values, deeper > depth
            step *= 2 if depth > self.far else np.clip(_STRIDE / max(change, 1e-9), 0.5, 2)
            if self.is_correlation:
                step = min(step, 0.1 + 0.12 * abs(place))
                hopeless = 2 * (height - fit.loglik) > 80 + 0.06 * ridge.family.total_weight
                if depth > self.far and falls and (place * direction > _SHOWN or hopeless):
                    return
            elif depth > self.far:
                return


def profile(ridge: Ridge, level: float) -> Curve:
    critical = critical_value(level)
    walk, waiting = _Walk(ridge, critical), list(ridge.peaks)
    for _ in range(_MOST_ROUNDS):
        for peak in waiting:
            walk.from_peak(*peak)
        ridge.join_branches()
        highest = max(ridge.fits.values(), key=lambda fit: fit.loglik)
        if highest.loglik > ridge.best.loglik + SAME:
            ridge.best = maximum_likelihood(ridge.family, anchor=highest.values, search=False)
            waiting = [(ridge.best.values, ridge.best.loglik)]
        else:
            pieces = ridge.not_rejected(critical, walk.limits)
            waiting = _higher_branches(ridge, [end for piece in pieces for end in piece if end in ridge.fits])
        ridge.peaks += waiting
        if not waiting:
            break
    # Finding the ends leaves clusters of all but equal values.
    values = sorted(ridge.fits)
    values = values[:1] + [b for a, b in pairwise(values) if walk.scale(b) - walk.scale(a) > 1e-3 * walk.first_step]
    fits = [ridge.fits[value] for value in values]
    table = pd.DataFrame(
        [(fit.loglik, ridge.deviance(fit), fit.converged) for fit in fits],
        pd.Index(values, name=ridge.label),
        ["loglik", "lr", "converged"],
    )
    failed = ~table["converged"] & (table["lr"] < walk.far**2)
    text = (
        f"The optimiser did not settle at some values of {ridge.label}, so the profile may be too low there and the "
        "interval too short. Simplify the model, or use sample()."
    )
    best = ridge.best
    maxima = [(best.values, best.loglik), *((mode.theta, mode.value) for mode in best.other_modes)]
    return Curve(
        ridge.label,
        level,
        critical,
        float(best.reported[ridge.position]),
        table,
        ridge.not_rejected(critical, walk.limits) if waiting else pieces,
        walk.limits,
        [(float(theta[ridge.position]), height) for theta, height in maxima],
        [Note(ConvergenceWarning, text)] if failed.any() or waiting else [],
    )


def _higher_branches(ridge: Ridge, values: list[float]) -> list[tuple[Array, float]]:
    """Holding a parameter can raise a maximum that the free model lacks. Look for one where it would matter."""
    found = []
    for value in values:
        known = ridge.fits[value]
        # A parameter that starts on its boundary may stay there, where the slope vanishes.
        if not (is_pressed := known.has(BOUNDARY).any()) and set(ridge.family.searched()) <= {ridge.position}:
            continue
        fit = ridge.fit(value, ridge.family.start(plain_fit) if is_pressed else known.values, search=True)
        if fit is not None and fit.loglik > known.loglik + 10 * SAME:
            found.append((fit.values, fit.loglik))
    return found
