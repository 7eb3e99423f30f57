"""The error distributions of latent-variable models. The event is index + error > 0."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from bayes_ldv._numerics.compiler import Array
from bayes_ldv._numerics.kernel import Kernel
from bayes_ldv._numerics.kernels import standard
from bayes_ldv._numerics.kernels.latent import ABOVE, BELOW, BETWEEN, EXACT
from bayes_ldv._numerics.kernels.normal_cdf import NormalCdf
from bayes_ldv._numerics.normal import INVERSE_SQRT_2PI


@dataclass(frozen=True, eq=False)
class Link:
    name: str
    sd: float
    # The standardised kernel for each thing that can be seen of the latent variable.
    kernels: dict[int, Kernel]
    # The event's probability at an index, its inverse and its derivative.
    probability: Callable[[Array], Array]
    index: Callable[[Array], Array]
    density: Callable[[Array], Array]
    # The name of the `numpy.random.Generator` method that draws the error.
    sampler: str

    def __reduce__(self) -> str:
        return self.name.upper()

    def kernel(self, seen: tuple[int, ...], variables: list[int]) -> tuple[Kernel, list[int]]:
        """The `ErrorKernel` of a lone variable with this error."""
        return self.kernels[seen[0]], []

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        return getattr(rng, self.sampler)(size=size)


PROBIT = Link(
    "probit",
    1.0,
    {BELOW: NormalCdf(), ABOVE: NormalCdf(), BETWEEN: standard.NormalBetween(), EXACT: standard.NormalDensity()},
    special.ndtr,
    special.ndtri,
    lambda index: INVERSE_SQRT_2PI * np.exp(-(index**2) / 2),
    "normal",
)
LOGIT = Link(
    "logit",
    np.pi / np.sqrt(3),
    {BELOW: standard.LogisticCdf(), ABOVE: standard.LogisticCdf(), BETWEEN: standard.LogisticBetween()},
    special.expit,
    special.logit,
    lambda index: special.expit(index) * special.expit(-index),
    "logistic",
)
CLOGLOG = Link(
    "cloglog",
    np.pi / np.sqrt(6),
    {BELOW: standard.GumbelCdf(), ABOVE: standard.MirroredGumbelCdf()},
    # The probability is 1 to the last digit long before exp overflows.
    lambda index: -np.expm1(-np.exp(np.minimum(index, 700))),
    lambda probability: np.log(-np.log1p(-probability)),
    lambda index: np.exp(index - np.exp(np.minimum(index, 700))),
    "gumbel",
)
