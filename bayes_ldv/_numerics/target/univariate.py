"""The common priors of one parameter, each as a standard form that is shifted and scaled."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import betaln, log_ndtr

from bayes_ldv._numerics.compiler import Array, compiled

NORMAL, STUDENT_T, LAPLACE, LOGISTIC, GAMMA, INVERSE_GAMMA, LOGNORMAL, WEIBULL, BETA, UNIFORM = range(10)
_LOG_2, _LOG_SQRT_2PI = math.log(2), math.log(2 * math.pi) / 2


@compiled
def standard_log_density(form: int, a: float, b: float, x: float) -> tuple[float, float]:
    """Less its constant, and its slope, for x within the support. `a` and `b` are the shapes."""
    if form == NORMAL:
        return -0.5 * x * x, -x
    if form == STUDENT_T:
        return -0.5 * (a + 1) * math.log1p(x * x / a), -(a + 1) * x / (a + x * x)
    if form == LAPLACE:
        return -abs(x), (1.0 if x < 0 else 0.0) - (1.0 if x > 0 else 0.0)
    if form == LOGISTIC:
        return -abs(x) - 2 * math.log1p(math.exp(-abs(x))), -math.tanh(x / 2)
    if form == INVERSE_GAMMA:
        return -(a + 1) * math.log(x) - 1 / x, (1 / x - a - 1) / x
    if form == LOGNORMAL:
        log = math.log(x)
        return -0.5 * (log / a) ** 2 - log, -(log / (a * a) + 1) / x
    if form == UNIFORM:
        return 0.0, 0.0
    # The rest have a factor x**(a - 1), which is 1 at x = 0 too when a is 1.
    value, slope = ((a - 1) * math.log(x), (a - 1) / x) if a != 1 else (0.0, 0.0)
    if form == GAMMA:
        return value - x, slope - 1
    if form == WEIBULL:
        return value - x**a, slope - a * x ** (a - 1)
    return (value + (b - 1) * math.log1p(-x), slope - (b - 1) / (1 - x)) if b != 1 else (value, slope)


class _Form(NamedTuple):
    scipy_name: str
    support: tuple[float, float]
    # The log of the integral of exp(standard_log_density), from the shapes.
    log_integral: Callable[..., float]


_LINE, _HALF_LINE = (-math.inf, math.inf), (0.0, math.inf)
_FORMS = {
    NORMAL: _Form("norm", _LINE, lambda: _LOG_SQRT_2PI),
    STUDENT_T: _Form("t", _LINE, lambda nu: betaln(0.5, nu / 2) + math.log(nu) / 2),
    LAPLACE: _Form("laplace", _LINE, lambda: _LOG_2),
    LOGISTIC: _Form("logistic", _LINE, lambda: 0.0),
    GAMMA: _Form("gamma", _HALF_LINE, math.lgamma),
    INVERSE_GAMMA: _Form("invgamma", _HALF_LINE, math.lgamma),
    LOGNORMAL: _Form("lognorm", _HALF_LINE, lambda sigma: _LOG_SQRT_2PI + math.log(sigma)),
    WEIBULL: _Form("weibull_min", _HALF_LINE, lambda alpha: -math.log(alpha)),
    BETA: _Form("beta", (0.0, 1.0), betaln),
    UNIFORM: _Form("uniform", (0.0, 1.0), lambda: 0.0),
}


class Standardised(NamedTuple):
    """location + scale * x, for an x of this form."""

    form: int
    location: float = 0.0
    scale: float = 1.0
    shapes: tuple[float, ...] = ()


# By PyMC's names and keywords.
COMPILED: dict[str, Callable[..., Standardised]] = {
    "Normal": lambda mu, sigma: Standardised(NORMAL, mu, sigma),
    "HalfNormal": lambda sigma: Standardised(NORMAL, 0.0, sigma),
    "TruncatedNormal": lambda mu, sigma, lower, upper: Standardised(NORMAL, mu, sigma),
    "StudentT": lambda nu, mu, sigma: Standardised(STUDENT_T, mu, sigma, (nu,)),
    "HalfStudentT": lambda nu, sigma: Standardised(STUDENT_T, 0.0, sigma, (nu,)),
    "Cauchy": lambda alpha, beta: Standardised(STUDENT_T, alpha, beta, (1.0,)),
    "HalfCauchy": lambda beta: Standardised(STUDENT_T, 0.0, beta, (1.0,)),
    "Laplace": lambda mu, b: Standardised(LAPLACE, mu, b),
    "Logistic": lambda mu, s: Standardised(LOGISTIC, mu, s),
    "Gamma": lambda alpha, beta: Standardised(GAMMA, 0.0, 1 / np.float64(beta), (alpha,)),
    "Exponential": lambda scale: Standardised(GAMMA, 0.0, scale, (1.0,)),
    "InverseGamma": lambda alpha, beta: Standardised(INVERSE_GAMMA, 0.0, beta, (alpha,)),
    "LogNormal": lambda mu, sigma: Standardised(LOGNORMAL, 0.0, np.exp(mu), (sigma,)),
    "Weibull": lambda alpha, beta: Standardised(WEIBULL, 0.0, beta, (alpha,)),
    "Beta": lambda alpha, beta: Standardised(BETA, shapes=(alpha, beta)),
    "Uniform": lambda lower, upper: Standardised(UNIFORM, lower, upper - lower),
}


@dataclass(frozen=True)
class Univariate:
    """shift + factor * x, where x has the distribution that PyMC gives this name and these keywords.

    For instance Univariate("Gamma", {"alpha": 2, "beta": 0.1}, shift=2). `COMPILED` lists the names.
    """

    name: str
    keywords: Mapping[str, float]
    shift: float = 0.0
    factor: float = 1.0

    @cached_property
    def _unshifted(self) -> Standardised:
        with np.errstate(all="ignore"):
            return COMPILED[self.name](**self.keywords)

    @property
    def standardised(self) -> Standardised:
        form, location, scale, shapes = self._unshifted
        return Standardised(form, self.shift + self.factor * location, self.factor * scale, shapes)

    @property
    def is_valid(self) -> bool:
        _, location, scale, shapes = self._unshifted
        lower, upper = self.support
        return bool(np.isfinite([location, scale, *shapes]).all() and min((scale, *shapes)) > 0 and lower < upper)

    @property
    def support(self) -> tuple[float, float]:
        lower, upper = _HALF_LINE if self.name.startswith("Half") else _FORMS[self._unshifted.form].support
        ends = self.keywords.get("lower", lower), self.keywords.get("upper", upper)
        first, second = (self.shift + self.factor * end for end in ends)
        return (first, second) if self.factor > 0 else (second, first)

    @property
    def log_constant(self) -> float:
        """What `standard_log_density` lacks of the log density."""
        form, location, scale, shapes = self.standardised
        log_mass = -_LOG_2 if self.name.startswith("Half") else 0.0
        if self.name == "TruncatedNormal":
            ends = (np.array(self.support) - location) / scale
            # Mirrored into the lower tail, where the cdf keeps its digits.
            below, up_to = np.sort(log_ndtr(-ends if ends.min() > 0 else ends))
            log_mass = up_to + math.log(-math.expm1(below - up_to))
        return float(-_FORMS[form].log_integral(*shapes) - math.log(abs(scale)) - log_mass)

    @property
    def text(self) -> str:
        """As a user would write it in priors=."""
        call = f"{self.name}({', '.join(f'{key}={value:.15g}' for key, value in self.keywords.items())})"
        return f"{self.shift:.15g} + " * bool(self.shift) + f"{self.factor:.15g} * " * (self.factor != 1) + call

    def log_shape(self, values: Array) -> Array:
        """The log density within the support, up to a constant."""
        from scipy import stats

        form, location, scale, shapes = self.standardised
        return getattr(stats, _FORMS[form].scipy_name).logpdf((values - location) / scale, *shapes)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """From the whole of the standard form. The caller rejects what a half or a truncation rules out."""
        from scipy import stats

        form, location, scale, shapes = self.standardised
        return location + scale * getattr(stats, _FORMS[form].scipy_name).rvs(*shapes, size=count, random_state=rng)
