"""How finely a sampler must integrate over group effects."""

import numpy as np

from bayes_ldv._inference.posterior.preconditioning import NormalApproximation
from bayes_ldv._inference.target import Target
from bayes_ldv._numerics.compiler import Array
from bayes_ldv._numerics.panel.likelihood import PanelLikelihood


def _strain_direction(target: Target) -> Array:
    """The direction of log(sigma_u / sigma), on which a panel's quadrature error depends. Any serves other models."""
    parameters = target.space.parameters
    if not parameters.may_be_zero.any():
        return np.ones(len(parameters))
    return np.select([parameters.may_be_zero, parameters.kinds == "positive"], [1.0, -1.0])


def expected_extremes(target: Target, normal: NormalApproximation) -> Array:
    if normal.funnel:
        x = np.random.default_rng(0).normal(size=(200, len(normal.centre)))
        return extremes_of(target, normal.z(normal.centre + x @ normal.root.T))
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
