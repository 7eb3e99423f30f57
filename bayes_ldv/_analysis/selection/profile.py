"""The profile likelihood of one parameter, and the values that a likelihood-ratio test does not reject."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_ldv._analysis.coefficients import tails
from bayes_ldv._analysis.even_scales import even_scale
from bayes_ldv._analysis.selection.constrained_fits import SAME, ConstrainedFits
from bayes_ldv._errors import ConvergenceWarning
from bayes_ldv._families.estimate import BOUNDARY, Note
from bayes_ldv._inference.optimise import maximum_likelihood, plain_fit
from bayes_ldv._numerics.compiler import Array

# Steps aim to change the root of the LR statistic by this much, until it is this far beyond its critical value.
_STRIDE, _BEYOND = 0.35, 1.8
_MOST_STEPS, _MOST_ROUNDS = 150, 4
# As atanh: a correlation is followed to 0.999, and on to the optimiser's own limit while it is plausible or rising.
_SHOWN, _LAST = 3.8, 7.25
_LARGE_NU = 100.0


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
    # A figure ends here: nu's profile runs on, level, to the normal model.
    shown_to: float = np.inf


def critical_value(level: float) -> float:
    return float(ndtri(tails(level)[1]) ** 2)


class _Walk:
    """Steps along a profile, on a scale where the parameter has no ends (but sigma_u, which can be 0)."""

    scale: Callable[[Any], Any]
    unscale: Callable[[Any], Any]

    def __init__(self, refit: ConstrainedFits, critical: float) -> None:
        self.refit, self.far = refit, np.sqrt(critical) + _BEYOND
        parameters = refit.family.parameters
        kind, unit = parameters.kinds[refit.position], parameters.natural_units[refit.position]
        self.is_correlation, centre = kind == "correlation", refit.best.values[refit.position]
        if self.is_correlation:
            self.scale, self.unscale, self.limits, self.ends = np.arctanh, np.tanh, (-1.0, 1.0), (-_LAST, _LAST)
        elif np.isfinite(reach := parameters.reach[refit.position]):
            self.scale, self.unscale, (lower, upper) = np.arcsinh, np.sinh, parameters.bounds[:, refit.position]
            if not np.isnan(simpler := parameters.simpler[refit.position]):
                self.scale, self.unscale, _ = even_scale(parameters, refit.position)
            self.limits = float(lower), float(upper)
            self.ends = self.scale(max(lower + 1e-6 * (lower != simpler), -reach)), self.scale(min(upper, reach))
        elif kind in ("positive", "ratio") and not parameters.may_be_zero[refit.position]:
            self.scale, self.unscale, self.limits = np.log, np.exp, (0.0, np.inf)
            self.ends = min(np.log(centre), np.log(unit) - 12), np.log(max(centre, unit)) + 12
        else:
            self.scale = self.unscale = np.positive
            self.limits = (0.0 if kind == "positive" else -np.inf, np.inf)
            reach = 1e3 * np.nanmax([unit, refit.best.se[refit.position], abs(centre)])
            self.ends = max(centre - reach, self.limits[0] + 1e-8 * unit), centre + reach
        self.first_step = (unit if self.scale is np.positive else 1.0) / np.sqrt(refit.family.total_weight)

    def from_peak(self, theta: Array, height: float) -> None:
        refit = self.refit
        if not self.is_correlation and 2 * (refit.best.loglik - height) > self.far**2:
            return
        refit.fit(float(theta[refit.position]), theta)
        for direction in (-1, 1):
            self._go(theta, height, direction)

    def _go(self, theta: Array, height: float, direction: int) -> None:
        refit, step = self.refit, self.first_step
        place, depth = self.scale(theta[refit.position]), np.sqrt(max(2 * (refit.best.loglik - height), 0))
        for _ in range(_MOST_STEPS):
            ahead = np.clip(place + direction * step, *self.ends)
            if (ahead - place) * direction <= 0:
                return
            fit = refit.fit(float(self.unscale(ahead)), theta)
            deeper = np.inf if fit is None else np.sqrt(refit.deviance(fit))
            change = abs(deeper - depth)
            if fit is None or (change > 3 * _STRIDE and depth < self.far and step > 1e-3 * self.first_step):
                step /= 3
                continue
            place, depth, theta, falls = ahead, deeper, fit.values, deeper > depth
            step *= 2 if depth > self.far else np.clip(_STRIDE / max(change, 1e-9), 0.5, 2)
            if self.is_correlation:
                step = min(step, 0.1 + 0.12 * abs(place))
                hopeless = 2 * (height - fit.loglik) > 80 + 0.06 * refit.family.total_weight
                if depth > self.far and falls and (place * direction > _SHOWN or hopeless):
                    return
            elif depth > self.far:
                return


def profile(refit: ConstrainedFits, level: float) -> Curve:
    critical = critical_value(level)
    walk, waiting = _Walk(refit, critical), list(refit.peaks)
    for _ in range(_MOST_ROUNDS):
        for peak in waiting:
            walk.from_peak(*peak)
        refit.join_branches()
        highest = max(refit.fits.values(), key=lambda fit: fit.loglik)
        if highest.loglik > refit.best.loglik + SAME:
            refit.best = maximum_likelihood(refit.family, anchor=highest.values, search=False)
            waiting = [(refit.best.values, refit.best.loglik)]
        else:
            pieces = refit.not_rejected(critical, walk.limits)
            waiting = _higher_branches(refit, [end for piece in pieces for end in piece if end in refit.fits])
        refit.peaks += waiting
        if not waiting:
            break
    # Finding the ends leaves clusters of all but equal values.
    values = sorted(refit.fits)
    values = values[:1] + [b for a, b in pairwise(values) if walk.scale(b) - walk.scale(a) > 1e-3 * walk.first_step]
    fits = [refit.fits[value] for value in values]
    table = pd.DataFrame(
        [(fit.loglik, refit.deviance(fit), fit.converged) for fit in fits],
        pd.Index(values, name=refit.label),
        ["loglik", "lr", "converged"],
    )
    failed = ~table["converged"] & (table["lr"] < walk.far**2)
    text = (
        f"The optimiser did not settle at some values of {refit.label}, so the profile may be too low there and the "
        "interval too short. Simplify the model, or use sample()."
    )
    best = refit.best
    maxima = [(best.values, best.loglik), *((mode.theta, mode.value) for mode in best.other_modes)]
    return Curve(
        refit.label,
        level,
        critical,
        float(best.reported[refit.position]),
        table,
        refit.not_rejected(critical, walk.limits) if waiting else pieces,
        walk.limits,
        [(float(theta[refit.position]), height) for theta, height in maxima],
        [Note(ConvergenceWarning, text)] if failed.any() or waiting else [],
        max(_LARGE_NU, 5 * values[0]) if np.isinf(refit.family.parameters.simpler[refit.position]) else np.inf,
    )


def _higher_branches(refit: ConstrainedFits, values: list[float]) -> list[tuple[Array, float]]:
    """Holding a parameter can raise a maximum that the free model lacks. Look for one where it would matter."""
    found = []
    for value in values:
        known = refit.fits[value]
        # A parameter that starts on its boundary may stay there, where the slope vanishes.
        if not (is_pressed := known.has(BOUNDARY).any()) and set(refit.family.searched()) <= {refit.position}:
            continue
        fit = refit.fit(value, refit.family.start(plain_fit) if is_pressed else known.values, search=True)
        if fit is not None and fit.loglik > known.loglik + 10 * SAME:
            found.append((fit.values, fit.loglik))
    return found
