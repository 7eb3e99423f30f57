"""A likelihood and a prior as one function of z: what the optimiser climbs and the sampler explores."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from bayes_ldv._inference.priors.compiled import compiled_prior
from bayes_ldv._inference.priors.joint import FLAT, OWN
from bayes_ldv._inference.space import Space
from bayes_ldv._numerics.compiler import Array, Indices
from bayes_ldv._numerics.likelihood import Likelihood
from bayes_ldv._numerics.target.density import ModelDensity

_STEP = 1e-5
_NEARLY_SINGULAR = 1e-3


class Target:
    """With `jacobian` this is the density of z, to be sampled. Without, its mode is that of the parameters."""

    def __init__(self, likelihood: Likelihood, space: Space, *, jacobian: bool) -> None:
        self.likelihood, self.space = likelihood, space
        parameters, prior = space.parameters, space.prior
        gain = parameters.gain if space.is_natural else parameters.gain[:0]
        self._centred, self._slope = np.empty((2, len(parameters)))
        self._last = b""
        self._density = ModelDensity(
            origin=space.origin,
            axes=space.axes,
            transform=space.transform if len(space.transform.positions) else None,
            with_jacobian=jacobian,
            prior=None if prior.is_flat else compiled_prior(prior),
            gain=gain,
            basis=parameters.basis,
            likelihood=likelihood.compiled,
            weights=likelihood.weights,
            centred=self._centred,
            slope=self._slope,
        )
        # The coordinates in which anything but the likelihood and the normal priors has curvature.
        curved = (space.ends > 0) | ((prior.source != FLAT) & ~prior.is_normal) | gain.any(axis=0)
        first_cutpoint = (parameters.kinds == "ordered") & (prior.source == OWN).any()
        self._curved = np.flatnonzero(space.axes[curved | first_cutpoint].any(axis=0))

    def on(self, likelihood: Likelihood) -> Self:
        """The same target on another version of the likelihood."""
        other = copy.copy(self)
        other.likelihood = likelihood
        other._density = replace(self._density, likelihood=likelihood.compiled, weights=likelihood.weights)
        self._last = other._last = b""
        return other

    def run[T](self, routine: Callable[..., T], *arguments: Any) -> T:
        """Call compiled code that evaluates this target."""
        prior = self._density.prior
        return prior.run(routine, *arguments) if prior else routine(*arguments)

    @cached_property
    def _linearised(self) -> ModelDensity:
        """The density with the likelihood's gradient kept as it last was."""
        return replace(self._density, likelihood=None)

    def __call__(self, z: Array) -> tuple[float, Array]:
        gradient = np.empty(len(z))
        self._last = z.tobytes()
        return self.run(self._density.evaluate, z, gradient) + self.likelihood.constant, gradient

    def without_likelihood(self, z: Array) -> float:
        return self.run(self._linearised.evaluate, z, np.empty(len(z)))

    def information(self, z: Array) -> Array:
        if z.tobytes() != self._last:
            self(z)
        parameters = self.space.parameters
        room = parameters.room(self._centred)
        if any(len(each.pairs) > 1 and room[each.positions[0]] < _NEARLY_SINGULAR for each in parameters.matrices):
            # One correlation has hardly any room on its own here, while z moves them together along the edge.
            information = self._differenced(self._density, z, np.arange(len(z)))
            self._last = b""
            return (information + information.T) / 2
        for_prior, for_kernels, _ = self.space.jacobians(z)
        own = self.likelihood.information(parameters.basis @ self._centred, room)
        normal = self.space.prior.normal_terms[0] @ for_prior
        rest = normal.T @ normal
        # What remains is cheap to difference.
        rest[self._curved] = self._differenced(self._linearised, z, self._curved)
        rest[:, self._curved] = rest[self._curved].T
        return for_kernels.T @ own @ for_kernels + rest

    def _differenced(self, density: ModelDensity, z: Array, coordinates: Indices) -> Array:
        """Rows of minus the Hessian, by central differences of the gradient."""
        ends = np.zeros((2, len(coordinates), len(z)))
        for gradients, step in zip(ends, (-_STEP, _STEP), strict=True):
            for gradient, k in zip(gradients, coordinates, strict=True):
                moved = z.copy()
                moved[k] += step
                if self.run(density.evaluate, moved, gradient) == -np.inf:
                    self.run(density.evaluate, z, gradient)
        return (ends[0] - ends[1]) / (2 * _STEP)

    def in_coordinates(self, centre: Array, root: Array) -> ModelDensity:
        """The density as a function of x, where z = centre + root @ x. Threads may share it."""
        origin, axes = self.space.origin + self.space.axes @ centre, np.ascontiguousarray(self.space.axes @ root)
        return replace(self._density, origin=origin, axes=axes, centred=np.empty(0), slope=np.empty(0))
