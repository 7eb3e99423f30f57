"""The sequential estimator of the nested logit (McFadden, 1981): within nests first, then among them.

Stage one estimates the combinations of coefficients that vary within nests. Stage two moves only in directions that
leave those choices' probabilities as they are: what is constant within nests, and the inclusive values' coefficients.
"""

from dataclasses import dataclass

import numpy as np

from bayes_ldv._data.survey.design import Design, Replicated
from bayes_ldv._errors import DataError
from bayes_ldv._families.estimate import ESTIMATED, Estimate
from bayes_ldv._families.parameters import Parameters
from bayes_ldv._numerics.compiler import Array, Indices
from bayes_ldv._numerics.likelihood import Likelihood
from bayes_ldv._numerics.newton import maximise


@dataclass
class _Slice:
    """A likelihood along origin + axes z, in the kernels' basis."""

    likelihood: Likelihood
    origin: Array
    axes: Array

    def __call__(self, z: Array) -> tuple[float, Array]:
        value, gradient = self.likelihood(self.origin + self.axes @ z)
        return value, gradient @ self.axes

    def full_information(self, z: Array) -> Array:
        return self.likelihood.information(self.origin + self.axes @ z, np.ones(len(self.origin)))

    def information(self, z: Array) -> Array:
        return self.axes.T @ self.full_information(z) @ self.axes

    def climb(self, start: Array, stage: str) -> tuple[Array, Array]:
        unbounded = np.full(len(start), np.inf)
        peak = maximise(self, start, -unbounded, unbounded)
        if not peak.converged or peak.flat.size:
            raise DataError(
                f"The choice {stage} does not identify its coefficients on its own in these data. Use mle()."
            )
        return peak.z, peak.root()


def two_stage(
    parameters: Parameters,
    within: Likelihood,
    whole: Likelihood,
    within_nest: Array,
    tau: Indices,
    *,
    scaled: bool,
    design: Design | None = None,
) -> Estimate:
    """`within_nest` holds the rotated regressors, one a row, less their means within each nest of each case."""
    identity, k = np.eye(len(parameters)), len(within_nest)
    spread, directions = np.linalg.eigh(within_nest @ within_nest.T / within_nest.shape[1])
    varying, constant = (identity[:, :k] @ directions[:, mask] for mask in (spread > 1e-10, spread <= 1e-10))
    origin = identity[:, tau].sum(axis=1)
    # Divided by tau, the coefficients are known within nests only relative to the first tau.
    first = _Slice(within, origin, np.hstack([varying, identity[:, tau[1:]]]) if scaled else varying)
    z, first_root = first.climb(np.zeros(first.axes.shape[1]), "within nests")
    lower = origin + first.axes @ z

    if scaled:
        second = _Slice(whole, lower, np.column_stack([lower, constant]))
    else:
        second = _Slice(whole, lower, np.hstack([identity[:, tau], constant]))
    z = np.zeros(second.axes.shape[1])
    if not scaled and constant.size:
        # With nest constants at 0, a lone alternative's tau has no slope: fit the constants first.
        z[len(tau) :] = _Slice(whole, lower, constant).climb(z[len(tau) :], "among nests")[0]
    z, second_root = second.climb(z, "among nests")

    inherited = (1 + z[0] if scaled else 1.0) * first.axes @ first_root
    own = second.axes @ second_root
    root = np.hstack([inherited - own @ (own.T @ second.full_information(z) @ inherited), own])
    values, root = (np.linalg.solve(parameters.basis, part) for part in (lower + second.axes @ z, root))
    labels, influence = parameters.labels, None
    if design is not None:
        scores = np.hstack(
            [within.scores(lower) @ first.axes @ first_root, whole.scores(lower + second.axes @ z) @ own]
        )
        influence = root @ scores.T
        if isinstance(design, Replicated):
            # Each replicate takes one Newton step in each stage.
            influence = np.hstack([influence, design.changes(influence.T)])
    status, covariance = [ESTIMATED] * len(labels), "corrected for the first stage"
    return Estimate("two_step", labels, values, root, status, covariance=covariance, influence=influence)
