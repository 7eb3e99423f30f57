"""A family whose indices take offsets that are unknown, as those of a user's PyMC model are.

A *point* is the natural parameters followed by those offsets. The opened family predicts and simulates from a point
just as the plain one does from its parameters, and its likelihood has a gradient in all of it.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_ldv._data.equation import SAMPLE_ROW
from bayes_ldv._errors import SpecificationError, suggestion
from bayes_ldv._families.base import Family
from bayes_ldv._numerics.compiler import Array, Indices

# Makes the same family again, on other data.
type Rebuild = Callable[[pd.DataFrame], Family]


def opened(family: Family, rebuild: Rebuild, blocks: Collection[str]) -> Family:
    """The family with a free offset in each of these blocks' indices."""
    if not blocks:
        return family
    for name in (name for name in blocks if name not in family.terms):
        raise SpecificationError(
            f"offsets= names {name!r}, which is not a block of coefficients of this model. "
            + suggestion(name, family.terms)
        )
    sample, end = family.sample, len(family.parameters)
    other = rebuild(sample.frame.assign(**{SAMPLE_ROW: np.arange(len(sample))}))
    other.sample = replace(other.sample, dropped=sample.dropped, kept=sample.kept)
    for name in (name for name in family.terms if name in blocks):
        block = family.parameters.blocks.get(name)
        layers = block.shape[0] if block and len(block.shape) > 1 else 1
        other.terms[name].free_offset.places = end + np.arange(layers * len(sample)).reshape(layers, -1)
        end += layers * len(sample)
    read = np.zeros(end, dtype=bool)
    for segment in other.likelihood.segments:
        read[segment.free_places] = True
    for name in (name for name, places in offset_places(other).items() if not read[places].any()):
        raise SpecificationError(
            f"offsets= names {name!r}, which has no index of its own in {family.title}. Add the offset to 'beta'."
        )
    return other


def offset_places(family: Family) -> dict[str, Indices]:
    """Where each opened block's offsets stand in a point, by layer and row. The blocks come in that order."""
    return {name: at for name, terms in family.terms.items() if (at := terms.free_offset.places) is not None}


def for_kernels(family: Family, point: Array) -> Array:
    """A point as the likelihood takes it. Where `scale=` rescales an index's coefficients, it rescales its offset."""
    parameters = family.parameters
    theta = point[: len(parameters)]
    offsets = [
        point[at.ravel()] * np.exp(parameters.gain_of(name) @ theta) for name, at in offset_places(family).items()
    ]
    return np.concatenate([parameters.for_kernels(theta), *offsets])


@dataclass(frozen=True, eq=False)
class Extension:
    """What a posterior from a user's own PyMC model has beyond one of ours."""

    # One point a row, chain after chain.
    points: Array
    # The parameters whose prior is not the model's own.
    foreign: list[int]
    # The user's DataTree, the name of our observed variable there, and its first dimension.
    trace: Any
    observed: str
    unit_dim: str

    @cached_property
    def mean(self) -> Array:
        return self.points.mean(axis=0)
