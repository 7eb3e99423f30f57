"""A likelihood and a prior as one function of z: what the optimiser climbs and the sampler explores."""

import copy
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from bayes_ldv._inference.priors.compiled import compiled_prior
from bayes_ldv._inference.priors.joint import FLAT, OWN
from bayes_ldv._inference.space import Space
from bayes_ldv._numerics.compiler import Array, Indices, address_of
from bayes_ldv._numerics.likelihood import Likelihood
from bayes_ldv._numerics.target import density
from bayes_ldv._numerics.target.density import log_density
from bayes_ldv._numerics.target.prior import log_prior
from bayes_ldv._numerics.target.transform import constrain

_STEP = 1e-5
_NEARLY_SINGULAR = 1e-3


class Target:
    """With `jacobian` this is the density of z, to be sampled. Without, its mode is that of the parameters."""

    def __init__(self, likelihood: Likelihood, space: Space, *, jacobian: bool) -> None:
        self.likelihood, self.space = likelihood, space
        parameters, prior = space.parameters, space.prior
        self._prior = None if prior.is_flat else compiled_prior(prior)
        self._gain = parameters.gain * space.is_natural
        self._centred, self._slope = np.empty((2, len(parameters)))
        self._words = words = np.zeros(density.WORDS, dtype=np.int64)
        words[[density.N_PARAMETERS, density.N_FREE]] = space.axes.shape
        addresses: dict[int, Any] = {
            density.ORIGIN: space.origin,
            density.AXES: space.axes,
            density.CONSTRAIN: constrain.address if len(space.transform.steps) else 0,
            density.TRANSFORM: space.transform.context,
            density.LOG_PRIOR: log_prior.address if self._prior else 0,
            density.PRIOR: self._prior.context if self._prior else 0,
            density.WITH_JACOBIAN: int(jacobian),
            density.GAIN: self._gain,
            density.BASIS: parameters.basis,
            density.CENTRED_OUT: self._centred,
            density.SLOPE_OUT: self._slope,
        }
        words[list(addresses)] = [address_of(value) for value in addresses.values()]
        self._bind(likelihood)
        # The coordinates in which anything but the likelihood and the normal priors has curvature.
        curved = (space.ends > 0) | ((prior.source != FLAT) & ~prior.is_normal) | (self._gain[1] != 0)
        first_cutpoint = (parameters.kinds == "ordered") & (prior.source == OWN).any()
        self._curved = np.flatnonzero(space.axes[curved | first_cutpoint].any(axis=0))

    def _bind(self, likelihood: Likelihood) -> None:
        self.likelihood, self._words, self._last = likelihood, self._words.copy(), b""
        words = [likelihood.evaluate.address, address_of(likelihood.context), address_of(likelihood.weights)]
        self._words[[density.EVALUATE, density.LIKELIHOOD, density.WEIGHTS]] = words

    def on(self, likelihood: Likelihood) -> Self:
        """The same target on another version of the likelihood."""
        other = copy.copy(self)
        other._bind(likelihood)
        self._last = b""
        return other

    def run[T](self, routine: Callable[..., T], *arguments: Any) -> T:
        """Call compiled code that evaluates this target."""
        return self._prior.run(routine, *arguments) if self._prior else routine(*arguments)

    def __call__(self, z: Array) -> tuple[float, Array]:
        gradient = np.empty(len(z))
        self._last = z.tobytes()
        return self.run(log_density, self._words, z, gradient) + self.likelihood.constant, gradient

    def information(self, z: Array) -> Array:
        if z.tobytes() != self._last:
            self(z)
        parameters = self.space.parameters
        room = parameters.room(self._centred)
        if any(len(each.pairs) > 1 and room[each.positions[0]] < _NEARLY_SINGULAR for each in parameters.matrices):
            # One correlation has hardly any room on its own here, while z moves them together along the edge.
            information = self._differenced(self._words, z, np.arange(len(z)))
            self._last = b""
            return (information + information.T) / 2
        for_prior, for_kernels, _ = self.space.jacobians(z)
        own = self.likelihood.information(parameters.basis @ self._centred, room)
        normal = self.space.prior.normal_terms[0] @ for_prior
        rest = normal.T @ normal
        # What remains is cheap: difference it with the likelihood's gradient held as it is.
        held, slope = self._words.copy(), self._slope.copy()
        held[[density.EVALUATE, density.LIKELIHOOD, density.CENTRED_OUT]] = 0, address_of(slope), 0
        rest[self._curved] = self._differenced(held, z, self._curved)
        rest[:, self._curved] = rest[self._curved].T
        return for_kernels.T @ own @ for_kernels + rest

    def _differenced(self, words: Indices, z: Array, coordinates: Indices) -> Array:
        """Rows of minus the Hessian, by central differences of the gradient."""
        ends = np.zeros((2, len(coordinates), len(z)))
        for gradients, step in zip(ends, (-_STEP, _STEP), strict=True):
            for gradient, k in zip(gradients, coordinates, strict=True):
                moved = z.copy()
                moved[k] += step
                if self.run(log_density, words, moved, gradient) == -np.inf:
                    self.run(log_density, words, z, gradient)
        return (ends[0] - ends[1]) / (2 * _STEP)

    def chart(self, origin: Array, axes: Array) -> Indices:
        """A context for `log_density` in other coordinates, which threads may share. Keep the arrays alive."""
        words = self._words.copy()
        words[[density.ORIGIN, density.AXES, density.CENTRED_OUT]] = address_of(origin), address_of(axes), 0
        return words
