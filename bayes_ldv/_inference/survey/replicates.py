"""The maximum under each set of replicate weights, by a short climb from the full sample's."""

import copy
from dataclasses import dataclass

import numpy as np

from bayes_ldv._data.survey.design import Replicated
from bayes_ldv._errors import ConvergenceWarning, listing
from bayes_ldv._families.estimate import Note
from bayes_ldv._inference.target import Target
from bayes_ldv._numerics.compiler import Array
from bayes_ldv._numerics.newton import Peak, maximise

# The squared distance to a replicate's maximum, in standard errors.
_NEAR = 1e-11
# A climb that ends this many first steps away, and some standard errors more, may have had no top to reach.
_FAR, _FAR_ERRORS = 3.0, 2.0


@dataclass(frozen=True)
class _Whitened:
    """A target about its peak, in coordinates where the full sample's information is the identity."""

    target: Target
    centre: Array
    axes: Array

    def __call__(self, z: Array) -> tuple[float, Array]:
        value, gradient = self.target(self.centre + self.axes @ z)
        return value, gradient @ self.axes

    def information(self, z: Array) -> Array:
        return self.axes.T @ self.target.information(self.centre + self.axes @ z) @ self.axes


def _climb(objective: _Whitened, step: Array) -> Array | None:
    """None where the replicate has no maximum near the full sample's."""
    free, identity = np.full(len(step), np.inf), np.eye(len(step))
    top = maximise(objective, step, -free, free, rough=_NEAR, guess=identity)
    if top.converged and np.linalg.norm(top.z) < _FAR * np.linalg.norm(step) + _FAR_ERRORS:
        return top.z
    top = maximise(objective, 0 * step, -free, free)
    return top.z if top.converged and not top.flat.size else None


def replicate_changes(design: Replicated, target: Target, peak: Peak, whitened: Array) -> tuple[Array, list[Note]]:
    """Each replicate's estimates less the full sample's, one a column. `whitened` is scores @ peak.root()."""
    axes, space = peak.root(), target.space
    theta, slopes = space.theta(peak.z), space.jacobians(peak.z)[2] @ axes
    changes, failed = [], []
    with np.errstate(over="ignore", invalid="ignore"):
        for name, weights, step in zip(design.names, design.replicates, design.changes(whitened).T, strict=True):
            likelihood = copy.copy(target.likelihood)
            likelihood.weights = np.ascontiguousarray(weights)
            if (x := _climb(_Whitened(target.on(likelihood), peak.z, axes), step)) is None:
                failed.append(name)
            changes.append(slopes @ step if x is None else space.theta(peak.z + axes @ x) - theta)
    text = (
        f"Under the replicate weight(s) {listing(failed)} the estimates have no finite, interior maximum: some "
        "parameter rests on the few PSUs that they leave out. Their first Newton step stands in for them, so that "
        "parameter's standard error may be far too small. Merge rare levels, or remove terms."
    )
    return np.array(changes).T, [Note(ConvergenceWarning, text)] * bool(failed)
