"""The quickest version of a likelihood that leaves the posterior as it is."""

from collections.abc import Callable, Iterator

import numpy as np

from bayes_ldv._inference.posterior.preconditioning import NormalApproximation
from bayes_ldv._inference.target import Target
from bayes_ldv._numerics.compiler import Array
from bayes_ldv._numerics.likelihood import Likelihood
from bayes_ldv._numerics.panel.likelihood import PanelLikelihood
from bayes_ldv._numerics.panel.rules import SPAN

# The sd, over the posterior, of a stand-in's error in the log-likelihood. It bounds each mean's move, in its own sds.
_TOLERANCE = 0.04
# A stand-in is first tried on points that are spread a little wider than the normal approximation, and as far out as
# draws go. There it must pass with room to spare, since a finer one costs less than a second run.
_POINTS, _WIDENING, _FAR, _SPARE = 24, 1.1, 4.0, 0.7
# A point is drawn in until the log density falls there by at most this many times what a normal one would, plus 1.
_DEEPEST, _SHORTER, _MOST_SHORTENINGS = 1.5, 0.85, 10
# The draws at which a run is checked. A few may overstate an error that is rare, so more are asked before it is void.
_DRAWS = (48, 400)
# A run never goes where its stand-in is much too low. So its outermost draws are moved this much further from its
# mean, and there the stand-in's log-likelihood may fall short by this much at most. Beyond this many sds there is
# ever less to lose, and the limit grows with their square.
_BEYOND, _SHORTFALL, _REMOTE = 1.1, 1.0, 3.0
# By the number of effects, the nodes along each axis to try.
_COUNTS = {1: (2, 3, 4, 5, 6, 8, 12, 16, 24), 2: (2, 3, 4, 5, 6, 8), 3: (2, 3, 4, 5)}
# Rules are made from the reference's slopes, which a cliff leaves rough on fewer nodes than these.
_FEWEST_BY_A_CLIFF = 224
# The most numbers that the groups' posteriors may take while the rules are made.
_MOST_CELLS = 20_000_000
# The accuracies of rough kernels to try. A finer one costs little, so they are held to a share of the limits.
_ACCURACIES, _KERNEL_LEEWAY = (1e-3, 1e-4, 1e-5, 1e-7), 0.2


class StandIns:
    """Rules that are tailored to each group, or rough kernels, from the cheapest on.

    Each is kept for as long as it passes its checks. Tailored rules serve only a posterior with one mode.
    Points are in the coordinates of the first normal approximation.
    """

    def __init__(self, target: Target, normals: list[NormalApproximation], rng: np.random.Generator) -> None:
        self._space, self._normal, self._reference, self._leeway = target.space, normals[0], target.likelihood, 1.0
        root, likelihood = self._normal.root, target.likelihood
        self._untried: Iterator[Likelihood] = iter(())
        if not isinstance(likelihood, PanelLikelihood):
            self._untried, self._leeway = filter(None, map(likelihood.roughened, _ACCURACIES)), _KERNEL_LEEWAY
        elif len(normals) == 1 and likelihood.n_nodes:
            self._untried = self._tailored(likelihood)
        self._likelihood = next(self._untried, None)
        if self._likelihood is not None:
            x, outwards = rng.normal(size=(_POINTS, len(root))), root / np.linalg.norm(root, axis=1, keepdims=True)
            near, far = (self._reach(target, own) for own in (_WIDENING * x, _FAR * np.vstack([outwards, -outwards])))
            self._advance(self._check(near, far, np.full(len(far), _FAR), _SPARE * self._leeway))

    def _for_kernels(self, points: Array) -> Array:
        return self._space.for_kernels(self._normal.z(points))

    def _reach(self, target: Target, x: Array) -> Array:
        """The points so many sds out, or nearer where a skewed posterior ends sooner, as a small sd's log does."""
        normal, moves = self._normal, x @ self._normal.root.T
        floors = target(normal.z(normal.centre[None])[0])[0] - _DEEPEST * (1 + (x**2).sum(axis=1) / 2)
        for move, floor in zip(moves, floors, strict=True):
            for _ in range(_MOST_SHORTENINGS):
                if target(normal.z(normal.centre + move[None])[0])[0] > floor:
                    break
                move *= _SHORTER
        return normal.centre + moves

    def _tailored(self, likelihood: PanelLikelihood) -> Iterator[PanelLikelihood]:
        d, for_kernels = likelihood.rule.dimension, self._for_kernels
        centre, root = self._normal.centre, self._normal.root
        reference = likelihood.finer(2 if d == 1 else 1) or likelihood
        if likelihood.rule.kind == SPAN:
            reference = reference.with_nodes(max(reference.n_nodes, _FEWEST_BY_A_CLIFF))
        self._reference, cells = reference, len(reference.compiled.nodes) * reference.n_units
        counts = [count for count in _COUNTS.get(d, ()) if count <= min(likelihood.n_nodes, _MOST_CELLS / cells)]
        if counts:
            moves = (for_kernels(centre + root.T) - for_kernels(centre - root.T)).T / 2
            try:
                yield from reference.tailored(for_kernels(centre[None])[0], moves, counts)
            except np.linalg.LinAlgError:
                # Some group's posterior has no spread, or a move has left the parameters' range.
                return

    def _check(self, z: Array, edges: Array, distances: Array, leeway: float) -> Callable[[Likelihood], bool]:
        """Whether a stand-in passes at these points, and at edges that lie so many sds out."""
        points = self._for_kernels(np.vstack([z, edges]))
        shortfall = leeway * _SHORTFALL * np.maximum(distances / _REMOTE, 1) ** 2
        exact = [self._reference(point)[0] for point in points]

        def passes(likelihood: Likelihood) -> bool:
            with np.errstate(invalid="ignore"):
                within, outside = np.split(np.subtract(exact, [likelihood(at)[0] for at in points]), [len(z)])
                return bool(within.std() < leeway * _TOLERANCE and np.all(outside - within.mean() < shortfall))

        return passes

    def _advance(self, passes: Callable[[Likelihood], bool]) -> None:
        while self._likelihood is not None and not passes(self._likelihood):
            self._likelihood = next(self._untried, None)

    def on(self, target: Target) -> Target:
        return target if self._likelihood is None else target.on(self._likelihood)

    def stood_for(self, target: Target) -> Target:
        """What the one in use was checked against, from which anything but the draws is to be taken."""
        return target if self._likelihood is None else target.on(self._reference)

    def failed(self, draws: Array) -> bool:
        """Check the one in use at a run's draws and beyond them. If it fails, go on to a finer one, or to none."""
        if (used := self._likelihood) is not None:
            mean, outermost = draws.mean(axis=0), draws[np.union1d(draws.argmin(axis=0), draws.argmax(axis=0))]
            moves = _BEYOND * (outermost - mean)
            with np.errstate(invalid="ignore"):
                edges = mean + moves, np.abs(moves / draws.std(axis=0)).max(axis=1), self._leeway
            few, many = (draws[:: max(len(draws) // count, 1)] for count in _DRAWS)
            if not self._check(few, *edges)(used):
                self._advance(self._check(many, *edges))
        return self._likelihood is not used
