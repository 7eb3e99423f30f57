"""How finely a sampler must integrate over group effects, and the quickest rule that leaves the posterior as it is."""

from collections.abc import Iterator

import numpy as np

from bayes_ldv._inference.posterior.preconditioning import NormalApproximation
from bayes_ldv._inference.target import Target
from bayes_ldv._numerics.compiler import Array
from bayes_ldv._numerics.panel.likelihood import PanelLikelihood

# The sd, over the posterior, of a stand-in's error in the log-likelihood. It bounds each mean's move, in its own sds.
_TOLERANCE = 0.04
# A stand-in is first tried on points that are spread a little wider than the normal approximation, and as far out as
# draws go. There it must pass with room to spare, since a finer one costs less than a second run.
_POINTS, _WIDENING, _FAR, _SPARE = 24, 1.1, 4.0, 0.7
# A run never goes where its stand-in is much too low. So its outermost draws are moved this much further from its
# mean, and there the stand-in's log-likelihood may fall short by this much at most. Beyond this many sds there is
# ever less to lose, and the limit grows with their square.
_BEYOND, _SHORTFALL, _REMOTE = 1.1, 1.0, 3.0
# By the number of effects, the nodes along each axis to try.
_COUNTS = {1: (2, 3, 4, 5, 6, 8, 12, 16, 24), 2: (2, 3, 4, 5, 6, 8), 3: (2, 3, 4, 5)}
# The most numbers that the groups' posteriors may take while the rules are made.
_MOST_CELLS = 20_000_000


def _strain_direction(target: Target) -> Array:
    """The direction of log(sigma_u / sigma), on which a panel's quadrature error depends. Any serves other models."""
    parameters = target.space.parameters
    if not parameters.may_be_zero.any():
        return np.ones(len(parameters))
    return np.select([parameters.may_be_zero, parameters.kinds == "positive"], [1.0, -1.0])


def expected_extremes(target: Target, normal: NormalApproximation) -> Array:
    strain = normal.root.T @ _strain_direction(target)
    return normal.centre + np.outer([-2.5, 0, 2.5], normal.root @ strain / np.linalg.norm(strain))


def extremes_of(target: Target, z: Array) -> Array:
    return z[np.argsort(z @ _strain_direction(target))[[len(z) // 50, len(z) // 2, -1 - len(z) // 50]]]


def with_enough_nodes(target: Target, points: Array, tolerance: float) -> tuple[Target, bool]:
    """A constant error in the log-likelihood leaves the posterior as it is, so only its variation counts."""
    likelihood, space = target.likelihood, target.space
    if not isinstance(likelihood, PanelLikelihood) or not likelihood.n_nodes:
        return target, True
    at = space.for_kernels(points)
    likelihood = likelihood.centred(at[1])
    while (finer := likelihood.finer(3)) is not None:
        if np.ptp([finer(point)[0] - likelihood(point)[0] for point in at]) < tolerance:
            return target.on(likelihood), True
        likelihood = likelihood.finer() or likelihood
    return target.on(likelihood), False


class StandIns:
    """Rules that are tailored to each group, from the cheapest on. Each is kept for as long as it passes its checks."""

    def __init__(self, target: Target, normal: NormalApproximation, rng: np.random.Generator, *, usable: bool) -> None:
        self._space, centre, root = target.space, normal.centre, normal.root
        self.likelihood: PanelLikelihood | None = None
        self._reference, self._untried = target.likelihood, iter(list[PanelLikelihood]())
        if usable and isinstance(likelihood := target.likelihood, PanelLikelihood) and likelihood.n_nodes:
            self._untried = self._candidates(likelihood, centre, root)
            x, outwards = rng.normal(size=(_POINTS, len(centre))), root / np.linalg.norm(root, axis=1, keepdims=True)
            far = _FAR * np.vstack([outwards, -outwards])
            self._advance(
                centre + _WIDENING * x @ root.T, centre + far @ root.T, np.full(len(far), _FAR), leeway=_SPARE
            )

    def _candidates(self, likelihood: PanelLikelihood, centre: Array, root: Array) -> Iterator[PanelLikelihood]:
        self._reference = reference = likelihood.finer(2 if likelihood.rule.dimension == 1 else 1) or likelihood
        d, at = likelihood.rule.dimension, self._space.for_kernels(centre)
        counts = [count for count in _COUNTS.get(d, ()) if count <= likelihood.n_nodes]
        if counts and len(reference.compiled.nodes) * reference.n_units * max(d, counts[-1]) <= _MOST_CELLS:
            moves = (self._space.for_kernels(centre + root.T) - self._space.for_kernels(centre - root.T)).T / 2
            try:
                yield from reference.tailored(at, moves, counts)
            except np.linalg.LinAlgError:
                # Some group's posterior has no spread, or a move has left the parameters' range.
                return

    def _advance(
        self, z: Array, edges: Array, distances: Array, first: PanelLikelihood | None = None, leeway: float = 1.0
    ) -> None:
        points, exact = self._space.for_kernels(np.vstack([z, edges])), None
        shortfall = leeway * _SHORTFALL * np.maximum(distances / _REMOTE, 1) ** 2
        self.likelihood = first or next(self._untried, None)
        while self.likelihood is not None:
            exact = [self._reference(point)[0] for point in points] if exact is None else exact
            with np.errstate(invalid="ignore"):
                within, outside = np.split(np.subtract(exact, [self.likelihood(at)[0] for at in points]), [len(z)])
                if within.std() < leeway * _TOLERANCE and np.all(outside - within.mean() < shortfall):
                    return
            self.likelihood = next(self._untried, None)

    def on(self, target: Target) -> Target:
        return target if self.likelihood is None else target.on(self.likelihood)

    def failed(self, draws: Array) -> bool:
        """Check the one in use at a run's draws and beyond them. If it fails, go on to a finer one, or to none."""
        if (used := self.likelihood) is not None:
            mean, outermost = draws.mean(axis=0), draws[np.union1d(draws.argmin(axis=0), draws.argmax(axis=0))]
            moves, some = _BEYOND * (outermost - mean), draws[:: max(len(draws) // (2 * _POINTS), 1)]
            with np.errstate(invalid="ignore"):
                self._advance(some, mean + moves, np.abs(moves / draws.std(axis=0)).max(axis=1), used)
        return self.likelihood is not used
