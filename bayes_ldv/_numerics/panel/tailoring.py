"""A Gauss rule for each group's own posterior (Golub and Welsch, 1969), whose nodes follow the parameters.

Near the parameters at which it was made, a group's integrand is that posterior, moved and stretched, times a smooth
ratio close to 1. So a few such nodes do the work of many general ones. Their centre and axes are linear in the
parameters: no mode is searched for, and the gradient is exactly that of the sum. A quadratic in the parameters
takes up most of the error that is left.

Where a group's data pin its effects u down, it is u that moves in a straight line. Where they say little, it is the
standardised v. So the frames are kept in whichever of the two they bend less.
"""

from typing import Annotated

import numpy as np

from bayes_ldv._numerics.compiler import Array, Matrix, Record, Shaped, Vector, compiled, inlined
from bayes_ldv._numerics.elementary import dot
from bayes_ldv._numerics.panel.batches import add_multiple
from bayes_ldv._numerics.panel.effects import Cube


class OwnRules(Record):
    # By node, effect and group; and by node and group.
    nodes: Cube
    log_weights: Matrix
    # A group's frame is its lower triangular axes, with its centre as a last column. These are the frames at `origin`,
    # and their slopes in each parameter.
    origin: Vector
    frames: Cube
    slopes: Annotated[Array, Shaped(None, None, None, None)]
    # Whether those are of u = root @ v, and not of v.
    in_u: bool
    # The slope and the curvature at `origin` that the sum lacks.
    tilt: Vector
    bend: Matrix


@compiled
def correction(rules: OwnRules, parameters: Array, gradient: Array) -> float:
    total = 0.0
    for p in range(len(rules.tilt)):
        turn = 0.0
        for other in range(len(rules.tilt)):
            turn += rules.bend[p, other] * (parameters[other] - rules.origin[other])
        gradient[p] += rules.tilt[p] + turn
        total += (rules.tilt[p] + 0.5 * turn) * (parameters[p] - rules.origin[p])
    return total


@compiled
def follow(rules: OwnRules, parameters: Array, root: Array, first: int, centre: Array, axes: Array) -> None:
    """The centres and axes in v of the groups from `first` on."""
    d = len(centre)
    for e in range(d):
        for f in range(d + 1):
            own, at_origin = centre[e] if f == d else axes[e, f], rules.frames[e, f, first:]
            for g in range(len(own)):
                own[g] = at_origin[g]
            for p in range(0 if e < f < d else len(rules.origin)):
                add_multiple(own, parameters[p] - rules.origin[p], rules.slopes[p, e, f, first:])
            if rules.in_u:
                for earlier in range(e):
                    add_multiple(own, -root[e, earlier], centre[earlier] if f == d else axes[earlier, f])
                _scale(own, 1.0 / root[e, e])


@inlined
def _scale(target: Array, factor: float) -> None:
    for g in range(len(target)):
        target[g] *= factor


@compiled
def chain_frames(
    rules: OwnRules, root: Array, first: int, centre: Array, axes: Array, sums: Array, gradient: Array
) -> None:
    """`sums` has each group's slopes in the root's entries and then in its frame's, row after row. Changes them."""
    d, size = centre.shape
    by_root, by_frame = sums, sums[d * (d + 1) :]
    for e in range(d - 1, -1, -1):
        for f in range(d + 1):
            if e < f < d:
                continue
            own = by_frame[e * (d + 1) + f]
            if rules.in_u:
                for later in range(e + 1, d):
                    add_multiple(own, -root[later, e], by_frame[later * (d + 1) + f])
                _scale(own, 1.0 / root[e, e])
                for j in range(e + 1):
                    entry, by_entry = centre[j] if f == d else axes[j, f], by_root[e * (d + 1) + j]
                    for g in range(size):
                        by_entry[g] -= own[g] * entry[g]
            for p in range(len(rules.origin)):
                gradient[p] += dot(size, own, rules.slopes[p, e, f, first:])


def bend_of(frames: Array) -> float:
    """How far frames at a centre, at moves from it and at the opposite moves are from lines, in the groups' sds."""
    ahead, behind = np.split(frames[1:], 2)
    gaps = (ahead + behind - 2 * frames[0]).transpose(0, 3, 1, 2)
    return float(np.mean((np.linalg.inv(frames[0, :, :-1].transpose(2, 0, 1)) @ gaps) ** 2))


def _gauss(x: Array, shares: Array, count: int) -> tuple[Array, Array]:
    """For each group's measure on the line: the Gauss nodes, and their Lagrange polynomials at the measure's points."""
    jacobi, polynomials = np.zeros((len(x), count, count)), [np.ones_like(x)]
    for k in range(count):
        jacobi[:, k, k] = (shares * x * polynomials[k] ** 2).sum(axis=1)
        if k + 1 < count:
            following = x * polynomials[k]
            for earlier in polynomials:
                following = following - earlier * (shares * earlier * following).sum(axis=1, keepdims=True)
            jacobi[:, k + 1, k] = norm = np.sqrt((shares * following**2).sum(axis=1))
            polynomials.append(following / np.where(norm > 0, norm, 1.0)[:, None])
    nodes, vectors = np.linalg.eigh(jacobi)
    return nodes, np.stack(polynomials, axis=2) @ (vectors * vectors[:, :1])


class Posteriors:
    """Each group's posterior, as many points with shares. Both come by node, with the groups last."""

    def __init__(self, points: Array, shares: Array) -> None:
        self._shares, points = shares.T, points.transpose(2, 0, 1)
        self._mean = self._shares[:, None] @ points
        self._gaps = points - self._mean
        self._root = np.linalg.cholesky((self._gaps * self._shares[..., None]).swapaxes(1, 2) @ self._gaps)

    def _margins(self, count: int) -> list[tuple[Array, Array]]:
        white = self._gaps @ np.linalg.inv(self._root).swapaxes(1, 2)
        return [_gauss(white[..., e], self._shares, count) for e in range(white.shape[2])]

    def frames(self, count: int) -> Array:
        """By the mean and covariance; or for one effect by the outer nodes, which keep their distance from a cliff."""
        axes, centre = self._root, self._mean.swapaxes(1, 2)
        if axes.shape[1] == 1:
            low, high = self._margins(count)[0][0][:, [0, -1], None, None].swapaxes(0, 1)
            axes, centre = axes * (high - low) / 2, centre + axes * (high + low) / 2
        return np.ascontiguousarray(np.concatenate([axes, centre], axis=2).transpose(1, 2, 0))

    def rules(self, count: int) -> tuple[Array, Array]:
        """count**d nodes in those frames, and the logs of their shares.

        With several effects it is the product of the whitened margins' rules, weighted to match the mixed moments.
        """
        nodes, lagrange = zip(*self._margins(count), strict=True)
        grid = np.indices([count] * len(nodes)).reshape(len(nodes), -1).T
        factors = ([own[..., j] for own, j in zip(lagrange, place, strict=True)] for place in grid)
        # A far corner's weight can come out just below 0.
        weights = np.maximum([np.prod([self._shares, *own], axis=0).sum(axis=1) for own in factors], 0.0)
        own = np.array([margin.T[places] for margin, places in zip(nodes, grid.T, strict=True)]).swapaxes(0, 1)
        own = own if len(nodes) > 1 else (2 * own - own[0] - own[-1]) / (own[-1] - own[0])
        with np.errstate(divide="ignore"):
            return np.ascontiguousarray(own), np.log(weights / weights.sum(axis=0))
