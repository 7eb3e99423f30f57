"""Rules for the integral over d effects, each a ladder of rising accuracy.

A rule is nodes z, the most central first, and log weights: once it is placed, the sum of weight times exp(-|v|**2 / 2)
f(v), times the axes' determinant, is the mean of f(v) for a standard normal v.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import gammaincinv, logsumexp, ndtri, roots_hermitenorm, softmax

from bayes_ldv._numerics.compiler import Array
from bayes_ldv._numerics.normal import LOG_SQRT_2PI

CLOSED, HERMITE, SPAN, QUASI_RANDOM = "closed form", "Gauss-Hermite", "trapezoid", "quasi-random"
LATTICE = "stretched lattice"
# By the number of effects, the largest count that means a Gauss-Hermite rule. A saved fit may have any up to these.
_MOST_HERMITE_NODES = {1: 40, 2: 112, 3: 38}
# By the number of effects: the rules' counts, and how much more error than with one effect is put up with.
_LADDERS = {
    1: ((7, 10, 14, 20, 28, 40, 56, 80, 112, 160, 224, 320, 450, 640, 900, 1280), 1.0),
    2: ((5, 7, 10, 14, 199, 283, 421, 745, 1417, 2791, 5587), 10.0),
    3: ((4, 5, 7, 9, 941, 1591, 2741, 4909, 9089, 17153), 25.0),
}
# A lattice of n nodes across reaches this many times n sds from the mode. It is nearly even up to its knee, and its
# steps then grow with the distance. The knee is at this over n, so that finer ones crowd towards a cliff by the mode.
_REACH, _KNEE, _NEAREST_KNEE = 1.05, 33.0, 0.8
_POINTS = (tuple(2**power for power in range(7, 17)), 150.0)
# Quasi-random points are spread this much wider than the curvature suggests, since the integrand's tails are heavier.
_WIDENING = 1.2


@dataclass(frozen=True)
class Rule:
    dimension: int
    # A Gauss-Hermite rule's nodes along each axis, or any other's in all. 0 for the closed form.
    count: int

    @classmethod
    def coarsest(cls, dimension: int) -> "Rule":
        return cls(dimension, _LADDERS.get(dimension, _POINTS)[0][0])

    @property
    def kind(self) -> str:
        """Where the effect dwarfs the error, a group whose outcome never changes has an integrand with a cliff.

        The Gauss-Hermite nodes that this needs grow as sigma_u squared, and those of a rule over its span as its log.
        With several effects a stretched lattice reaches the long tail on the cliff's other side.
        """
        if not self.count or self.dimension not in _LADDERS:
            return QUASI_RANDOM if self.count else CLOSED
        if self.count <= _MOST_HERMITE_NODES[self.dimension]:
            return HERMITE
        return SPAN if self.dimension == 1 else LATTICE

    @property
    def leniency(self) -> float:
        return _LADDERS.get(self.dimension, _POINTS)[1]

    @property
    def coarse(self) -> "Rule":
        return Rule.coarsest(self.dimension).finer(1) or self

    def finer(self, rungs: int) -> "Rule | None":
        more = [count for count in _LADDERS.get(self.dimension, _POINTS)[0] if count > self.count > 0]
        return Rule(self.dimension, more[min(rungs, len(more)) - 1]) if more else None

    def describe(self) -> str:
        if self.kind == QUASI_RANDOM:
            return f"{self.count:,} quasi-random points about each group's mode"
        nodes = " x ".join([f"{self.count:,}"] * (self.dimension if self.kind == HERMITE else 1))
        return (
            "none needed: the integral has a closed form"
            if self.kind == CLOSED
            else f"adaptive {self.kind}, {nodes} nodes"
        )


@cache
def nodes_and_weights(rule: Rule) -> tuple[Array, Array]:
    if rule.kind == SPAN:
        nodes = np.linspace(-1, 1, rule.count)[:, None]
        log_weights = np.full(rule.count, np.log(2 / (rule.count - 1)) - LOG_SQRT_2PI)
    elif rule.kind == LATTICE:
        nodes, log_weights = _lattice(rule)
    else:
        nodes, weights = {CLOSED: _axial, HERMITE: _hermite, QUASI_RANDOM: _quasi_random}[rule.kind](rule)
        log_weights = np.log(weights / weights.sum()) + (nodes**2).sum(axis=1) / 2
    order = np.argsort((nodes**2).sum(axis=1), kind="stable")
    return np.ascontiguousarray(nodes[order]), log_weights[order]


def _axial(rule: Rule) -> tuple[Array, Array]:
    """A normal integrand is fixed by its mode and curvature, and its scores are quadratics: these points are exact."""
    axes = np.sqrt(rule.dimension) * np.eye(rule.dimension)
    return np.vstack([axes, -axes]), np.ones(2 * rule.dimension)


def _hermite(rule: Rule) -> tuple[Array, Array]:
    """The product rule, without its far corners. It reaches further with every rung."""
    nodes, weights = roots_hermitenorm(rule.count)
    grid = np.indices([rule.count] * rule.dimension).reshape(rule.dimension, -1).T
    grid = grid[(nodes[grid] ** 2).sum(axis=1) <= (22 + nodes[-1] ** 2 / 2 if rule.dimension > 1 else np.inf)]
    return nodes[grid], weights[grid].prod(axis=1)


def _lattice(rule: Rule) -> tuple[Array, Array]:
    """The trapezoid rule in t, where |z| = knee sinh(|t| / knee), and its log weights.

    The lattice is the hexagonal or the body-centred one, whose duals are the densest, so that it aliases least. The
    counts are those of whole shells. Each rung is both finer and wider, so the next shows what either lacks.
    """
    d, across = rule.dimension, rule.count ** (1 / rule.dimension)
    reach, knee, side = _REACH * across, max(_KNEE / across, _NEAREST_KNEE), int(across) + 2
    basis = np.array([[1, 0], [0.5, 0.75**0.5]] if d == 2 else [[1, 0, 0], [0, 1, 0], [0.5, 0.5, 0.5]])
    t = (np.indices([2 * side + 1] * d).reshape(d, -1).T - side) @ basis
    radii = np.linalg.norm(t, axis=1)
    kept = np.argsort(radii)[: rule.count]
    t, radii = (own[kept] * np.arcsinh(reach / knee) / radii[kept[-1]] for own in (t, radii))
    stretch = np.divide(np.sinh(radii), radii, out=np.ones(len(t)), where=radii > 0)
    nodes, log_weights = knee * stretch[:, None] * t, (d - 1) * np.log(stretch) + np.log(np.cosh(radii))
    # It is made exact for a normal integrand, since an error that all groups share would add up.
    return nodes, log_weights - logsumexp(log_weights - (nodes**2).sum(axis=1) / 2)


def _quasi_random(rule: Rule) -> tuple[Array, Array]:
    """Sobol points and their mirror images, with evenly spread radii, and an exact mean and covariance."""
    from scipy.stats import qmc

    half = rule.count // 2
    points = ndtri(qmc.Sobol(rule.dimension, rng=0).random(half) + 2.0**-31)
    radii = np.linalg.norm(points, axis=1)
    squares = 2 * gammaincinv(rule.dimension / 2, (np.argsort(np.argsort(radii)) + 0.5) / half)
    points *= (_WIDENING * np.sqrt(squares) / radii)[:, None]
    weights = softmax((1 - _WIDENING**2) * squares / 2)
    points = np.linalg.solve(np.linalg.cholesky(points.T * weights @ points), points.T).T
    return np.vstack([points, -points]), np.tile(weights, 2)


def rotations(dimension: int, n_groups: int) -> Array:
    """A fixed turn of the quasi-random points for each group, so that the groups' errors cancel and do not add up."""
    turns, triangles = np.linalg.qr(np.random.default_rng(0).normal(size=(n_groups, dimension, dimension)))
    return np.ascontiguousarray((turns * np.sign(np.einsum("gii->gi", triangles))[:, None]).transpose(1, 2, 0))
