"""The coordinates in which NUTS runs: each mode made round, and all of them folded onto one another."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import softmax

from bayes_ldv._inference.modes import Landscape
from bayes_ldv._inference.posterior.funnel import FunnelMap, learn_funnel_map
from bayes_ldv._inference.target import Target
from bayes_ldv._numerics.compiler import Array, Indices, address_of
from bayes_ldv._numerics.target import funnel_map
from bayes_ldv._numerics.target import multimodal_density as folded
from bayes_ldv._numerics.target.density import log_density
from bayes_ldv._numerics.target.funnel_map import straightened_density
from bayes_ldv._numerics.target.multimodal_density import folded_density

_INITIAL_SPREAD = 1.5
_MOST_HALVINGS = 40
# Far below any mass that matters, since the approximate masses can be poor.
_NEGLIGIBLE_MASS = 1e-4


@dataclass(frozen=True)
class NormalApproximation:
    """A normal approximation of one mode: z = centre + root @ x, for a standard normal x.

    A lone mode may have a `funnel`, and then that is its w in place of z.
    """

    centre: Array
    root: Array
    weight: float
    funnel: FunnelMap | None = None


class FoldedTarget:
    """Holds the arrays that `folded_density` reads."""

    def __init__(self, target: Target, charts: list[NormalApproximation]) -> None:
        self.target, self.charts, self.size = target, charts, len(charts[0].centre)
        self._kept: list[Any] = []
        self._contexts = [self._chart_context(chart) for chart in charts]
        self._arrays = {
            folded.CHARTS: np.array([address_of(context) for context in self._contexts]),
            folded.OFFSETS: np.array([[np.linalg.solve(b.root, a.centre - b.centre) for b in charts] for a in charts]),
            folded.MAPS: np.array([[np.linalg.solve(b.root, a.root) for b in charts] for a in charts]),
            folded.LOG_SCALES: np.array(
                [[np.linalg.slogdet(c.root)[1] for c in charts], [np.log(c.weight) for c in charts]]
            ),
        }
        self.context = np.zeros(folded.WORDS, dtype=np.int64)
        self.context[list(self._arrays)] = [address_of(array) for array in self._arrays.values()]
        density = straightened_density if charts[0].funnel else log_density
        self.context[[folded.N_CHARTS, folded.DENSITY]] = len(charts), density.address

    def _affine_context(self, centre: Array, root: Array) -> Indices:
        space = self.target.space
        self._kept.append(frame := (space.origin + space.axes @ centre, np.ascontiguousarray(space.axes @ root)))
        return self.target.chart(*frame)

    def _chart_context(self, chart: NormalApproximation) -> Indices:
        if not (funnel := chart.funnel):
            return self._affine_context(chart.centre, chart.root)
        words: dict[int, Any] = {
            funnel_map.SIZE: self.size,
            funnel_map.N_SCALES: funnel.powers.shape[1],
            funnel_map.DENSITY: log_density.address,
            funnel_map.INNER: self._affine_context(funnel.origin, funnel.axes),
            funnel_map.CENTRE: chart.centre,
            funnel_map.ROOT: chart.root,
            funnel_map.POWERS: funnel.powers,
            funnel_map.SLOPES: funnel.slopes,
        }
        self._kept.append(words)
        return np.array([address_of(words[place]) for place in range(funnel_map.WORDS)])

    def terms(self, x: Array) -> Array:
        """Each chart's log term of the density."""
        context, terms = self.context.copy(), np.empty(len(self.charts))
        context[folded.TERMS_OUT] = address_of(terms)
        self.target.run(folded_density, self.size, x, np.empty(self.size), np.empty(1), context)
        return terms

    def initial_point(self, seed: int) -> Array:
        """Wider than the approximation, so that R-hat means something, but not where the density has collapsed."""
        x = _INITIAL_SPREAD * np.random.default_rng(seed).normal(size=self.size)
        floor = self.terms(np.zeros(self.size)).max() - 10 * self.size - 50
        for _ in range(_MOST_HALVINGS):
            if self.terms(x).max() > floor:
                break
            x /= 2
        return x

    def unfold(self, draws: Array, rng: np.random.Generator) -> tuple[Array, np.ndarray]:
        """The draws in z, and the chart of each."""
        chosen = np.zeros(len(draws), dtype=np.int64)
        if len(self.charts) > 1:
            shares = softmax([self.terms(x) for x in draws], axis=1)
            chosen = (rng.random(len(draws))[:, None] > shares.cumsum(axis=1)[:, :-1]).sum(axis=1)
        z = np.empty_like(draws)
        for number, chart in enumerate(self.charts):
            z[chosen == number] = chart.centre + draws[chosen == number] @ chart.root.T
        return z, chosen


def laplace_approximations(landscape: Landscape) -> list[NormalApproximation]:
    """The Laplace approximation of each mode that may matter, the heaviest first."""
    roots, log_masses = [], []
    for peak in landscape.peaks:
        values, vectors = np.linalg.eigh(peak.information)
        # Where the curvature is missing or misleading, any round shape will do: NUTS corrects it.
        values = np.abs(values) if peak.converged and not peak.flat.size else np.maximum(np.abs(values), 1.0)
        # The symmetric root turns coordinates least, so that the charts of different modes lie alike.
        roots.append(vectors / np.sqrt(values) @ vectors.T)
        log_masses.append(peak.value - np.log(values).sum() / 2)
    masses = softmax(log_masses)
    return [
        NormalApproximation(landscape.peaks[k].z, roots[k], masses[k])
        for k in np.argsort(-masses)
        if masses[k] > _NEGLIGIBLE_MASS
    ]


def with_funnel_map(target: Target, charts: list[NormalApproximation]) -> list[NormalApproximation]:
    """The same charts, or one with a funnel where that helps."""
    learnt = learn_funnel_map(target, charts[0].centre, charts[0].root) if len(charts) == 1 else None
    return [NormalApproximation(np.zeros(len(learnt[1])), learnt[1], 1.0, learnt[0])] if learnt else charts


def refit(chart: NormalApproximation, z: Array, total: int) -> NormalApproximation:
    """A chart that fits the draws, if there are enough of them, shrunk towards the old one."""
    size = len(chart.centre)
    if len(z) < 20 * size:
        return chart
    spread = np.atleast_2d(np.cov(np.linalg.solve(chart.root, z.T)))
    values, vectors = np.linalg.eigh(chart.root @ (0.95 * spread + 0.05 * np.eye(size)) @ chart.root.T)
    return NormalApproximation(z.mean(axis=0), vectors * np.sqrt(values) @ vectors.T, len(z) / total, chart.funnel)
