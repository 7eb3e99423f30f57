"""An exact test that ranks are uniform, from the point where their distribution function strays furthest."""

import numpy as np
from scipy.stats import binom, poisson

from bayes_ldv._numerics.compiler import Array, Indices


def cumulative_counts(ranks: Indices, n_values: int) -> Indices:
    """How many ranks are at most 0, 1, ..., n_values - 2."""
    return np.bincount(ranks, minlength=n_values).cumsum()[:-1]


class Uniformity:
    """The null distribution for `n` ranks, each one of `n_values`."""

    def __init__(self, n: int, n_values: int) -> None:
        self.n, self.n_values, self.expected = n, n_values, np.arange(1, n_values) / n_values
        counts, shares = np.arange(n + 1), self.expected[:, None]
        # For each point and each possible count there: its smaller tail probability.
        self._tails = np.minimum(binom.cdf(counts, n, shares), binom.sf(counts - 1, n, shares))
        self._step = np.trim_zeros(poisson.pmf(counts, n / n_values), "b")

    def _chance(self, tail: float) -> float:
        """That some point is this far out. Multinomial counts are Poisson ones given their sum, so paths convolve."""
        paths = np.eye(1, self.n + 1)[0]
        for inside in self._tails > tail * (1 + 1e-9):
            paths = np.convolve(paths, self._step)[: self.n + 1] * inside
        stayed = np.convolve(paths, self._step)[self.n] / poisson.pmf(self.n, self.n)
        # The subtraction loses a tiny chance to rounding. It lies between one point's and the sum of them all.
        return float(np.clip(1 - stayed, tail, min(2 * len(self._tails) * tail, 1.0)))

    def pvalue(self, ranks: Indices) -> float:
        return self._chance(self._tails[np.arange(self.n_values - 1), cumulative_counts(ranks, self.n_values)].min())

    def band(self, level: float) -> tuple[Array, Array]:
        """The lowest and highest cumulative shares. A curve leaves them when its p-value is under `level`."""
        low, high = level / (4 * self.n_values), level
        for _ in range(20):
            middle = np.sqrt(low * high)
            low, high = (middle, high) if self._chance(middle) < level else (low, middle)
        inside = self._tails > low
        return inside.argmax(axis=1) / self.n, 1 - inside[:, ::-1].argmax(axis=1) / self.n
