"""How the errors of several equations depend on one another. Each is on the scale of its score, before any margin."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial
from itertools import combinations

import numpy as np

from bayes_ldv._families.correlations import CorrelationMatrix
from bayes_ldv._families.latent.copula import Copula
from bayes_ldv._families.latent.margin import Margin
from bayes_ldv._families.parameters import Parameters, Simpler
from bayes_ldv._numerics.compiler import Array
from bayes_ldv._numerics.conditional_mean import conditional_mean
from bayes_ldv._numerics.kernel import Kernel
from bayes_ldv._numerics.kernels.latent import ABOVE, BELOW, EXACT
from bayes_ldv._numerics.kernels.student import StudentCdf, StudentPair
from bayes_ldv._numerics.orthant.rectangle import normal_kernel
from bayes_ldv._numerics.orthant.select import DEFAULT_ACCURACY, orthant_kernel
from bayes_ldv._numerics.tabulation import tabulated
from bayes_ldv._numerics.target.univariate import Univariate

# Given any event of the rules, a normal score has an sd of 1 at most. Its density counts this far from its mean.
_REACH = 9.0
# Juárez and Steel's (2010) prior, moved to where the variance is finite.
_NU_PRIOR = Univariate("Gamma", {"alpha": 2, "beta": 0.1}, shift=2)
_FIRST_NU, _LARGEST_NU = 10.0, 1e8
# A start has at least this much of the only sign that a copula allows, since the slope vanishes at independence.
_WEAKEST_START = 0.1
# The mean given selection is as smooth as a Mills ratio, so a grid this much coarser than the usual one serves.
_COARSER = 4.0


@dataclass(frozen=True, eq=False)
class Event:
    """That each of some rules holds, index + error > 0, or fails. `indices` has a row for each of them."""

    rules: list[int]
    holds: Array
    indices: Array

    @cached_property
    def signs(self) -> Array:
        return 2.0 * self.holds - 1

    @cached_property
    def limits(self) -> Array:
        """The event is that each error, times minus its sign, is below its limit."""
        return self.signs[:, None] * self.indices

    @property
    def seen(self) -> tuple[int, ...]:
        return tuple(ABOVE if holds else BELOW for holds in self.holds)


@dataclass(frozen=True, eq=False)
class NormalErrors:
    """Jointly normal errors, numbered as in the matrix."""

    matrix: CorrelationMatrix
    accuracy: float = DEFAULT_ACCURACY

    @cached_property
    def _positions(self) -> dict[frozenset[int], int]:
        return {frozenset(pair): position for position, pair in self.matrix.pairs.items()}

    def among(self, variables: Sequence[int]) -> list[int]:
        """The positions of the correlations among these errors, as the kernels want them."""
        return [self._positions[frozenset(pair)] for pair in combinations(variables, 2)]

    def kernel(self, seen: tuple[int, ...], variables: list[int]) -> tuple[Kernel, list[int]]:
        return normal_kernel(seen, self.accuracy), self.among(variables)

    def start_from_normal(self, theta: Array) -> None:
        """Turn a start for normal errors into one for these."""

    def draw(self, theta: Array, rng: np.random.Generator, n: int) -> Array:
        """A row for each error. The outcomes of regimes, of which one at most is seen, share their own shock."""
        factors = np.linalg.cholesky(self.matrix.matrices(theta)) if self.matrix.pairs else np.ones((1, 1, 1))
        shocks, m = rng.normal(size=(factors.shape[1], n)), len(self.matrix.order)
        return np.vstack([factors[0, :m], *factors[:, m:]]) @ shocks

    def log_probability(self, theta: Array, event: Event) -> tuple[Array, Array]:
        """log P(event), and its slopes in the rules' indices: the generalised Mills ratios."""
        flips = np.array([first * second for first, second in combinations(event.signs, 2)])
        out = orthant_kernel(len(event.rules), self.accuracy)(event.limits, flips * theta[self.among(event.rules)])
        return out[0], event.signs[:, None] * out[1 : 1 + len(event.rules)]

    def mean_parts(self, theta: Array, event: Event, outcome: int, margin: Margin, ratios: Array) -> Array:
        """The mean of an outcome's standardised error given the event, in a row for each rule that sum to it.

        `ratios` are those of `log_probability`. Only under normal errors does each of several rules have a part of its
        own: otherwise the first holds the whole.
        """
        parts = ratios * theta[[self.among([rule, outcome])[0] for rule in event.rules]][:, None]
        if not margin.positions:
            return parts
        whole = np.zeros_like(parts)
        if len(event.rules) > 1:
            whole[0] = self._integrated(theta, event, outcome, margin, parts.sum(axis=0))
            return whole

        def at(indices: Array) -> Array:
            own = Event(event.rules, event.holds, indices[None])
            centres = self.mean_parts(theta, own, outcome, Margin(), self.log_probability(theta, own)[1])[0]
            return self._integrated(theta, own, outcome, margin, centres)

        whole[0] = tabulated(at, event.indices[0])
        return whole

    def _integrated(self, theta: Array, event: Event, outcome: int, margin: Margin, centres: Array) -> Array:
        kernel, shared = self.kernel((*event.seen, EXACT), [*event.rules, outcome])
        ranges, means = np.array([centres - _REACH, centres + _REACH]), np.empty(len(centres))
        conditional_mean(kernel, theta[shared], np.ascontiguousarray(event.limits), ranges, *margin.shape(theta), means)
        return means


@dataclass(frozen=True, eq=False)
class StudentErrors(NormalErrors):
    """One rule's error and the outcomes': normal ones, all divided by one root of a chi-square over nu."""

    nu: int = field(kw_only=True)

    @classmethod
    def declare(cls, parameters: Parameters) -> "StudentErrors":
        normal = Simpler(np.inf, "the errors' tails are no heavier than the normal's, and this is the normal model")
        nu = parameters.add_bounded("nu", _NU_PRIOR, _FIRST_NU, reach=_LARGEST_NU, simpler=normal)
        return cls(parameters.errors, nu=nu)

    def kernel(self, seen: tuple[int, ...], variables: list[int]) -> tuple[Kernel, list[int]]:
        kernel = StudentCdf() if len(seen) == 1 else StudentPair(cdf=StudentCdf(), sign=_sign(seen[0]))
        return kernel, [*self.among(variables), self.nu]

    def start_from_normal(self, theta: Array) -> None:
        theta[self.nu] = _FIRST_NU

    def draw(self, theta: Array, rng: np.random.Generator, n: int) -> Array:
        return super().draw(theta, rng, n) / np.sqrt(rng.chisquare(theta[self.nu], n) / theta[self.nu])

    def log_probability(self, theta: Array, event: Event) -> tuple[Array, Array]:
        out = StudentCdf()(event.limits, theta[[self.nu]])
        return out[0], event.signs[:, None] * out[1:2]

    def mean_parts(self, theta: Array, event: Event, outcome: int, margin: Margin, ratios: Array) -> Array:
        nu = theta[self.nu]
        return super().mean_parts(theta, event, outcome, margin, ratios) * (nu + event.indices**2) / (nu - 1)


@dataclass(frozen=True, eq=False)
class CopulaErrors(NormalErrors):
    """One rule's error and the outcomes' scores are each normal, and a copula joins the first to each of the others."""

    copula: Copula = field(kw_only=True)
    # Where each outcome's theta stands.
    thetas: Sequence[int] = field(kw_only=True)

    def kernel(self, seen: tuple[int, ...], variables: list[int]) -> tuple[Kernel, list[int]]:
        if len(seen) == 1:
            return super().kernel(seen, variables)
        return self.copula.kernel(_sign(seen[0])), [self.thetas[variables[1] - 1]]

    def start_from_normal(self, theta: Array) -> None:
        side, correlations = self.copula.side, theta[self.thetas]
        allowed = side * np.maximum(side * correlations, _WEAKEST_START) if side else correlations
        theta[self.thetas] = self.copula.from_correlation(allowed)

    def draw(self, theta: Array, rng: np.random.Generator, n: int) -> Array:
        rule, shocks = rng.normal(size=n), rng.exponential(size=n)
        return np.array([rule, *(self.copula.outcome_scores(own, rule, shocks) for own in theta[self.thetas])])

    def mean_parts(self, theta: Array, event: Event, outcome: int, margin: Margin, ratios: Array) -> Array:
        kernel, shared = self.kernel((*event.seen, EXACT), [0, outcome])
        means = partial(_copula_means, kernel, float(theta[shared[0]]), margin.shape(theta))
        return tabulated(lambda places: means(tuple(_COARSER * places)), event.limits[0] / _COARSER)[None]


@lru_cache(maxsize=64)
def _copula_means(kernel: Kernel, theta: float, shape: tuple[float, float], limits: tuple[float, ...]) -> Array:
    """Effects ask for the same table several times in each draw, since no coefficient moves it."""
    # The score's density, given the event, is at most the normal's over the event's probability.
    reach, means = np.hypot(np.minimum(limits, 0), _REACH), np.empty(len(limits))
    conditional_mean(kernel, np.array([theta]), np.array([limits]), np.array([-reach, reach]), *shape, means)
    return means


def _sign(seen: int) -> float:
    """The factor that turns what is seen of a rule's error into a lower tail."""
    return -1.0 if seen == ABOVE else 1.0
