"""The quickest version of a panel's likelihood that leaves the posterior as it is."""

from collections.abc import Iterator

import numpy as np

from bayes_ldv._inference.target import Target
from bayes_ldv._numerics.compiler import Array
from bayes_ldv._numerics.panel.likelihood import PanelLikelihood

# The sd, over the posterior, of a stand-in's error in the log-likelihood. It bounds each mean's move, in its own sds.
_TOLERANCE = 0.04
# A stand-in is first tried on points that are spread a little wider than the normal approximation.
_POINTS, _WIDENING = 24, 1.1
# A run never goes where its stand-in is much too low. So its outermost draws are moved this much further from its
# mean, and there the stand-in's log-likelihood may fall short by this much at most.
_BEYOND, _SHORTFALL = 1.1, 1.0
# By the number of effects, the nodes along each axis to try.
_COUNTS = {1: (2, 3, 4, 5, 6, 8, 12, 16, 24), 2: (2, 3, 4, 5, 6, 8), 3: (2, 3, 4, 5)}
# The most numbers that the groups' posteriors may take while the rules are made.
_MOST_CELLS = 20_000_000


class StandIns:
    """Rules that are tailored to each group, from the cheapest on. Each is kept for as long as it passes its checks."""

    def __init__(self, target: Target, centre: Array, root: Array, rng: np.random.Generator, *, usable: bool) -> None:
        self._space = target.space
        self.likelihood: PanelLikelihood | None = None
        self._reference, self._untried = target.likelihood, iter(list[PanelLikelihood]())
        if usable and isinstance(likelihood := target.likelihood, PanelLikelihood) and likelihood.n_nodes:
            self._untried = self._candidates(likelihood, centre, root)
            z = centre + _WIDENING * rng.normal(size=(_POINTS, len(centre))) @ root.T
            self._advance(z, edges=z[:0])

    def _candidates(self, likelihood: PanelLikelihood, centre: Array, root: Array) -> Iterator[PanelLikelihood]:
        self._reference = reference = likelihood.finer(2 if likelihood.rule.dimension == 1 else 1) or likelihood
        d, at = likelihood.rule.dimension, self._for_kernels(centre[None])[0]
        counts = [count for count in _COUNTS.get(d, ()) if count <= likelihood.n_nodes]
        if counts and len(reference.compiled.nodes) * reference.n_units * max(d, counts[-1]) <= _MOST_CELLS:
            moves = (self._for_kernels(centre + root.T) - self._for_kernels(centre - root.T)).T / 2
            try:
                yield from reference.tailored(at, moves, counts)
            except np.linalg.LinAlgError:
                # Some group's posterior has no spread, or a move has left the parameters' range.
                return

    def _for_kernels(self, z: Array) -> Array:
        return np.array([self._space.parameters.for_kernels(theta) for theta in self._space.theta(z)])

    def _advance(self, z: Array, edges: Array, first: PanelLikelihood | None = None) -> None:
        points, exact = self._for_kernels(np.vstack([z, edges])), None
        self.likelihood = first or next(self._untried, None)
        while self.likelihood is not None:
            exact = [self._reference(point)[0] for point in points] if exact is None else exact
            with np.errstate(invalid="ignore"):
                within, outside = np.split(np.subtract(exact, [self.likelihood(at)[0] for at in points]), [len(z)])
                if within.std() < _TOLERANCE and np.all(outside - within.mean() < _SHORTFALL):
                    return
            self.likelihood = next(self._untried, None)

    def on(self, target: Target) -> Target:
        return target if self.likelihood is None else target.on(self.likelihood)

    def failed(self, draws: Array) -> bool:
        """Check the one in use at a run's draws and beyond them. If it fails, go on to a finer one, or to none."""
        if (used := self.likelihood) is not None:
            mean, outermost = draws.mean(axis=0), draws[np.union1d(draws.argmin(axis=0), draws.argmax(axis=0))]
            self._advance(draws[:: max(len(draws) // (2 * _POINTS), 1)], mean + _BEYOND * (outermost - mean), used)
        return self.likelihood is not used
