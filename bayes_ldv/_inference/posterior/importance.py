"""The posterior by Pareto-smoothed importance sampling (Vehtari, Simpson, Gelman, Yao and Gabry, 2024).

Points come from a Student t at each mode, are weighted by the exact density, and are resampled to equal weights.
"""

import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
from joblib import cpu_count
from rich.console import Console
from rich.progress import track
from scipy.linalg import solve_triangular
from scipy.special import logsumexp, softmax

from bayes_ldv._inference.posterior.convergence import Checks
from bayes_ldv._inference.posterior.preconditioning import NormalApproximation, refit
from bayes_ldv._inference.target import Target
from bayes_ldv._numerics.compiler import Array, Indices
from bayes_ldv._numerics.many_points import values_at
from bayes_ldv._numerics.native.cache import announce

_MOST_K = 0.7
# Shares of the points that must be effective: to be used, and to be worth a second round with their own moments.
_SOUND_SHARE, _PROMISING_SHARE = 0.5, 0.1
# One skewed parameter, such as a rare level's, can pass those with an sd a tenth too small. It shows as a heavy point.
_HEAVIEST = 0.002
# Fewer points would not show a heavy tail.
_FEWEST_POINTS = 4000
_LEAST_MODE_SHARE = 0.02
_POINTS_IN_A_PASS = 64
_GRADIENTS_FOR_A_DRAW, _LONG_SECONDS = 7, 15
# With fewer units for each parameter, a posterior is seldom normal enough.
_UNITS_FOR_A_PARAMETER = 100


@dataclass(frozen=True)
class Weighted:
    """Points in z, one a row, with their smoothed weights, which sum to 1."""

    z: Array
    mode_of_point: Indices
    log_density: Array
    weights: Array
    pareto_k: float
    degrees_of_freedom: int

    @property
    def ess(self) -> float:
        return float(1 / (self.weights @ self.weights))

    @property
    def is_sound(self) -> bool:
        is_even = self.ess >= _SOUND_SHARE * len(self.z) and float(self.weights.max()) <= _HEAVIEST
        return is_even and self.pareto_k <= _MOST_K

    @property
    def shortcoming(self) -> str:
        return (
            f"its Pareto k was {self.pareto_k:.2f} (at most {_MOST_K} will do), its effective sample size "
            f"{self.ess:,.0f} (at least {_SOUND_SHARE * len(self.z):,.0f}) and its largest weight "
            f"{self.weights.max():.2%} (at most {_HEAVIEST:.1%})"
        )

    def resampled(self, count: int, rng: np.random.Generator) -> Indices:
        """Systematic resampling, which repeats the fewest points, in a random order."""
        marks = (rng.random() + np.arange(count)) / count
        return rng.permutation(np.searchsorted(self.weights.cumsum()[:-1], marks, side="right"))


@dataclass(frozen=True)
class ResampledChecks(Checks):
    """There are no chains to disagree or to diverge. The effective size counts a repeated point once."""

    pareto_k: float

    @classmethod
    def diagnose(cls, kept: Indices, n_parameters: int) -> dict[str, Array]:
        ess = len(kept) ** 2 / np.square(np.bincount(kept)).sum()
        values = {"r_hat": np.nan, "ess_bulk": ess, "ess_tail": ess}
        return {name: np.full(n_parameters, value) for name, value in values.items()}

    @property
    def divergences(self) -> int:
        return 0

    @property
    def _r_hat(self) -> Array:
        return np.ones(len(self.labels))

    def verdict(self) -> str:
        figures = f"Pareto k {self.pareto_k:.2f}, ESS {self.ess.min():,.0f}; R-hat does not apply"
        return f"{'NOT CONVERGED' if self.failures() else 'converged'}: {figures}"


def importance_sample(
    target: Target,
    normals: list[NormalApproximation],
    count: int,
    rng: np.random.Generator,
    *,
    cores: int | None,
    progress: bool,
) -> Weighted:
    """A first round that is poor, but not hopeless, gives its moments to a second."""
    count = max(count, _FEWEST_POINTS)
    first = _weighted(target, normals, count, rng, cores, progress)
    if first.is_sound or first.ess < _PROMISING_SHARE * count:
        return first
    kept = first.resampled(count, rng)
    normals = [refit(normal, first.z[kept[first.mode_of_point[kept] == k]], count) for k, normal in enumerate(normals)]
    return _weighted(target, normals, count, rng, cores, progress)


def _weighted(
    target: Target,
    normals: list[NormalApproximation],
    count: int,
    rng: np.random.Generator,
    cores: int | None,
    progress: bool,
) -> Weighted:
    from arviz_stats.base import array_stats

    size = len(normals[0].centre)
    # Any fixed number would waste ever more points as the dimension grows. This one wastes 6% on a normal posterior.
    nu = 2 * size + 4
    shares = np.maximum([normal.weight for normal in normals], _LEAST_MODE_SHARE)
    counts = np.diff(np.round(count * shares.cumsum() / shares.sum()).astype(int), prepend=0)
    z = np.vstack([n.centre + _student(own, size, nu, rng) @ n.root.T for n, own in zip(normals, counts, strict=True)])
    terms = np.log(counts)[:, None] + [_student_log_density(z, normal, nu) for normal in normals]
    log_density = _log_density(target, z, cores, progress)
    log_ratios = log_density - logsumexp(terms, axis=0)
    # Unless most points are possible, the tail that is fitted would hold impossible ones.
    if np.isfinite(log_ratios).mean() < _SOUND_SHARE:
        return Weighted(z, terms.argmax(axis=0), log_density, np.eye(1, count)[0], np.inf, nu)
    with np.errstate(all="ignore"):
        # ArviZ takes log-likelihoods, which are minus the log ratios.
        log_weights, k = array_stats.psislw(log_ratios.max() - log_ratios)
    return Weighted(z, terms.argmax(axis=0), log_density, softmax(log_weights), float(k), nu)


def _student(count: int, size: int, nu: int, rng: np.random.Generator) -> Array:
    """Standard t points. Where there are enough, they get its mean and covariance exactly, which removes most noise."""
    x = rng.normal(size=(count, size)) / np.sqrt(rng.chisquare(nu, size=(count, 1)) / nu)
    if count < 20 * size:
        return x
    x -= x.mean(axis=0)
    return solve_triangular(np.linalg.cholesky(x.T @ x / count * (nu - 2) / nu), x.T, lower=True).T


def _student_log_density(z: Array, normal: NormalApproximation, nu: int) -> Array:
    """Less the constant that all modes share."""
    x = np.linalg.solve(normal.root, (z - normal.centre).T)
    return -(nu + len(x)) / 2 * np.log1p(np.square(x).sum(axis=0) / nu) - np.linalg.slogdet(normal.root)[1]


def _log_density(target: Target, z: Array, cores: int | None, progress: bool) -> Array:
    values = np.array([target.without_likelihood(point) for point in z])
    possible = np.flatnonzero(np.isfinite(values))
    points = target.space.for_kernels(z[possible])
    passes = [slice(start, start + _POINTS_IN_A_PASS) for start in range(0, len(points), _POINTS_IN_A_PASS)]
    pool = ThreadPoolExecutor(cores or cpu_count())
    try:
        found = pool.map(lambda own: values_at(target.likelihood, points[own]), passes)
        if progress:
            found = iter(track(found, "Weighting", len(passes), console=Console(stderr=True), transient=True))
        for loglik, own in zip(found, passes, strict=True):
            values[possible[own]] += loglik
    finally:
        pool.shutdown(cancel_futures=True)
    return np.where(np.isfinite(values), values, -np.inf)


def suggest_if_nuts_is_long(target: Target, centre: Array, transitions: int, at_once: int) -> None:
    if target.likelihood.n_units < _UNITS_FOR_A_PARAMETER * len(centre):
        return
    start = time.thread_time()
    target(centre)
    seconds = (time.thread_time() - start) * _GRADIENTS_FOR_A_DRAW * transitions / min(at_once, cpu_count())
    if seconds > _LONG_SECONDS:
        announce(
            'NUTS will take a while. On data this large, sample(sampler="importance"), or --sampler importance, is '
            "usually many times faster."
        )
