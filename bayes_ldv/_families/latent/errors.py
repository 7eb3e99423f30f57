"""How the errors of several equations depend on one another. Each is on the scale of its score, before any margin."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from bayes_ldv._families.correlations import CorrelationMatrix
from bayes_ldv._families.latent.margin import Margin
from bayes_ldv._numerics.compiler import Array
from bayes_ldv._numerics.conditional_mean import conditional_mean
from bayes_ldv._numerics.kernel import Kernel
from bayes_ldv._numerics.kernels.latent import ABOVE, BELOW, EXACT
from bayes_ldv._numerics.orthant.rectangle import normal_kernel
from bayes_ldv._numerics.orthant.select import DEFAULT_ACCURACY, orthant_kernel
from bayes_ldv._numerics.tabulation import tabulated

# Given any event of the rules, a normal score has an sd of 1 at most. Its density counts this far from its mean.
_REACH = 9.0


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
