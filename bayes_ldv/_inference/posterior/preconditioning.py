"""The coordinates in which NUTS runs: each mode made round, and all of them folded onto one another."""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from bayes_ldv._inference.modes import Landscape
from bayes_ldv._inference.posterior.funnel import FunnelMap, learn_funnel_map
from bayes_ldv._inference.target import Target
from bayes_ldv._numerics.compiler import Array
from bayes_ldv._numerics.target.density import Density
from bayes_ldv._numerics.target.funnel_map import StraightenedDensity
from bayes_ldv._numerics.target.multimodal_density import FoldedDensity

_INITIAL_SPREAD = 1.5
_MOST_HALVINGS = 40
# Far below any mass that matters, since the approximate masses can be poor.
_NEGLIGIBLE_MASS = 1e-4


@dataclass(frozen=True)
class NormalApproximation:
    """A normal approximation of one mode: z = centre + root @ x, for a standard normal x.

    A lone mode may have a `funnel`, and then this is of its w in place of z.
    """

    centre: Array
    root: Array
    weight: float
    funnel: FunnelMap | None = None

    def z(self, points: Array) -> Array:
        """Points in its own coordinates, one a row, as z."""
        return self.funnel.z(points) if self.funnel else points


class FoldedTarget:
    def __init__(self, target: Target, normals: list[NormalApproximation]) -> None:
        self.target, self.normals, self.size = target, normals, len(normals[0].centre)
        self.density = FoldedDensity(
            modes=[self._whitened(normal) for normal in normals],
            log_determinants=np.array([np.linalg.slogdet(normal.root)[1] for normal in normals]),
            log_weights=np.log([normal.weight for normal in normals]),
            offsets=np.array([[np.linalg.solve(b.root, a.centre - b.centre) for b in normals] for a in normals]),
            maps=np.array([[np.linalg.solve(b.root, a.root) for b in normals] for a in normals]),
        )

    def _whitened(self, normal: NormalApproximation) -> Density:
        if not (funnel := normal.funnel):
            return self.target.in_coordinates(normal.centre, normal.root)
        return StraightenedDensity(
            inner=self.target.in_coordinates(funnel.origin, funnel.axes),
            centre=normal.centre,
            root=normal.root,
            powers=funnel.powers,
            slopes=funnel.slopes,
        )

    def terms(self, x: Array) -> Array:
        """Each mode's log term of the density."""
        terms = np.empty(len(self.normals))
        self.target.run(self.density.evaluate, x, np.empty(self.size), terms)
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
        """The draws in z, and the mode of each."""
        chosen = np.zeros(len(draws), dtype=np.int64)
        if len(self.normals) > 1:
            shares = softmax([self.terms(x) for x in draws], axis=1)
            chosen = (rng.random(len(draws))[:, None] > shares.cumsum(axis=1)[:, :-1]).sum(axis=1)
        z = np.empty_like(draws)
        for number, normal in enumerate(self.normals):
            z[chosen == number] = normal.centre + draws[chosen == number] @ normal.root.T
        return z, chosen


def laplace_approximations(landscape: Landscape) -> list[NormalApproximation]:
    """The Laplace approximation of each mode that may matter, the heaviest first."""
    roots, log_masses = [], []
    for peak in landscape.peaks:
        values, vectors = np.linalg.eigh(peak.information)
        # Where the curvature is missing or misleading, any round shape will do: NUTS corrects it.
        values = np.abs(values) if peak.converged and not peak.flat.size else np.maximum(np.abs(values), 1.0)
        # The symmetric root turns coordinates least, so that different modes lie alike when they are folded.
        roots.append(vectors / np.sqrt(values) @ vectors.T)
        log_masses.append(peak.value - np.log(values).sum() / 2)
    masses = softmax(log_masses)
    return [
        NormalApproximation(landscape.peaks[k].z, roots[k], masses[k])
        for k in np.argsort(-masses)
        if masses[k] > _NEGLIGIBLE_MASS
    ]


def with_funnel_map(target: Target, normals: list[NormalApproximation]) -> list[NormalApproximation]:
    """The same approximations, or one with a funnel map where that helps."""
    learnt = learn_funnel_map(target, normals[0].centre, normals[0].root) if len(normals) == 1 else None
    return [NormalApproximation(np.zeros(len(learnt[1])), learnt[1], 1.0, learnt[0])] if learnt else normals


def refit(normal: NormalApproximation, z: Array, total: int) -> NormalApproximation:
    """An approximation that fits the draws, if there are enough of them, shrunk towards the old one."""
    size = len(normal.centre)
    if len(z) < 20 * size:
        return normal
    spread = np.atleast_2d(np.cov(np.linalg.solve(normal.root, z.T)))
    values, vectors = np.linalg.eigh(normal.root @ (0.95 * spread + 0.05 * np.eye(size)) @ normal.root.T)
    return NormalApproximation(z.mean(axis=0), vectors * np.sqrt(values) @ vectors.T, len(z) / total, normal.funnel)
