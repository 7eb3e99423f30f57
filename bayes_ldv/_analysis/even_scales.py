"""Scales on which the likelihood of a copula's theta, or of nu, is about as wide at one value as at another.

Each reaches, at a finite point, the end of the range at which the simpler model holds.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bayes_ldv._families.parameters import Parameters


class EvenScale(NamedTuple):
    scale: Callable[[Any], Any]
    unscale: Callable[[Any], Any]
    slope: Callable[[Any], Any]


def even_scale(parameters: Parameters, position: int) -> EvenScale:
    """For a parameter whose range ends in a simpler model. The scale rises with it."""
    end = parameters.simpler[position]
    if np.isinf(end):
        return EvenScale(lambda nu: -1 / nu, lambda place: 1 / np.abs(place), lambda nu: nu**-2.0)
    side = 1 if end == parameters.bounds[0, position] else -1
    return EvenScale(
        lambda theta: side * np.log1p(np.abs(theta - end)),
        lambda place: end + side * np.expm1(np.abs(place)),
        lambda theta: 1 / (1 + np.abs(theta - end)),
    )
