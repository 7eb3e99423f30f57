"""Predictions with the effects averaged out: over all groups, or over what a known group's own data leave of them.

A family's predictor gives the first. Called at `ShiftedParameters`, it gives the quantity at those effects instead.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_ldv._data.equation import ShiftedParameters
from bayes_ldv._data.id_matching import places_among
from bayes_ldv._data.ids import id_names, identifiers
from bayes_ldv._errors import DataError, SpecificationError, listing
from bayes_ldv._families.base import Predictor
from bayes_ldv._families.groups.effects import GroupEffects
from bayes_ldv._families.latent.variable import LatentVariable
from bayes_ldv._numerics.compiler import Array
from bayes_ldv._numerics.panel.likelihood import PanelLikelihood

type Function = Callable[[Array], Array]
# The parameters with each row's effects, from its standard normals, one row a column.
type AtNormals = Callable[[Array, Array], Array]
# Each row's weight, and the parameters with each row's effects.
type Nodes = Iterable[tuple[Array, Array]]

# The trapezoid rule is good to eight digits at these steps, in units of the effect's sd and of a normal error's.
_EFFECT_STEP, NORMAL_STEP, _REACH, _SHARPEST = 0.9, 0.5, 7.0, 100.0


@dataclass(frozen=True, kw_only=True)
class Conditioned(Predictor):
    """A quantity given an event. Groups count towards its average as the event is likely in them."""

    chance: Function


@dataclass(frozen=True, kw_only=True)
class OfKnownGroups(Predictor):
    # The sd that the groups' effects leave in the quantity, given the parameters.
    spread: Function


def normal_grid(ratio: float, error_step: float) -> tuple[Array, Array]:
    """Nodes and weights for a standard normal effect that is `ratio` times as wide as the error."""
    step = 1 / np.hypot(1 / _EFFECT_STEP, min(ratio, _SHARPEST) / error_step)
    nodes = step * np.arange(-(reach := int(np.ceil(_REACH / step))), reach + 1)
    weights = np.exp(-(nodes**2) / 2)
    return nodes, weights / weights.sum()


def _mean(nodes: Nodes, quantity: Function, chance: Function | None) -> Array:
    total, mass = np.zeros(1), np.zeros(1)
    for weight, point in nodes:
        weight = weight[:, None] if chance is None else weight[:, None] * chance(point)
        total, mass = total + np.where(weight == 0, 0.0, weight * quantity(point)), mass + weight
    return total / mass


def is_poolable(effects: GroupEffects) -> bool:
    variables = [part.variable for part in effects.parts]
    has_offset = any(own.sigma is None and own.equation.terms.has_offset for own in variables)
    return effects.is_plain and not has_offset and all(own.is_textbook for own in variables)


def as_pooled(effects: GroupEffects, variables: Sequence[LatentVariable], theta: Array) -> tuple[Array, Array]:
    """Normal intercepts join normal errors: the parameters at which a model without them has the same rows.

    `variables` are numbered as their errors are. Also the factor by which each index has shrunk.
    """
    root, theta = effects.root(theta)[[effects.number_of(own) for own in variables]], theta.copy()
    sigmas = np.array([1.0 if own.sigma is None else theta[own.sigma] for own in variables])
    between = root @ root.T
    totals, shrinkage = np.sqrt(sigmas**2 + between.diagonal()), np.ones(len(variables))
    for position, (j, k) in effects.parameters.pairs.items():
        theta[position] = (theta[position] * sigmas[j] * sigmas[k] + between[j, k]) / (totals[j] * totals[k])
    for k, own in enumerate(variables):
        if own.sigma is None:
            theta[[*own.beta, *own.cutpoints]] /= totals[k]
            shrinkage[k] = totals[k]
        else:
            theta[own.sigma] = totals[k]
    return theta, shrinkage


def by_quadrature(
    effects: GroupEffects,
    frame: pd.DataFrame,
    curved: Sequence[LatentVariable],
    quantity: Function,
    chance: Function | None,
) -> Function:
    """The average of a quantity that is linear in every variable's mean but those of the `curved` ones.

    In a row each variable has one shift, however many effects make it. So only the curved variables' shifts take
    nodes, and the others stand at their means given those.
    """
    loadings, sds = effects.loadings_on(frame, lenient=True), [own.sd_on(frame) for own in curved]
    numbers = [effects.number_of(own) for own in curved]

    def nodes(theta: Array) -> Iterator[tuple[Array, Array]]:
        by_variable = np.array(np.broadcast_arrays(*loadings(effects.root(theta))))
        axes, grids = list[Array](), []
        for own, number, sd in zip(curved, numbers, sds, strict=True):
            axis = np.nan_to_num(by_variable[number])
            for earlier in axes:
                axis = axis - earlier * (earlier * axis).sum(axis=1, keepdims=True)
            length = np.linalg.norm(axis, axis=1, keepdims=True)
            axes.append(np.divide(axis, length, out=np.zeros_like(axis), where=length > 1e-12 * length.max()))
            ratio = np.nanmax(np.linalg.norm(by_variable[number], axis=1) / sd(theta), initial=0.0)
            grids.append(ratio * own.margin.sharpness(theta))
        along = np.array([(by_variable * axis).sum(axis=2) for axis in axes])
        points, weights = normal_grid(float(np.linalg.norm(grids)), NORMAL_STEP)
        for place in np.ndindex(*[len(points)] * len(axes)):
            if np.linalg.norm(z := points[list(place)]) <= _REACH:
                yield weights[list(place)].prod(keepdims=True), effects.shifted(theta, np.tensordot(z, along, axes=1))

    return lambda theta: _mean(nodes(theta), quantity, chance)


def over_groups(within: Predictor, average: Function, chance: Function | None = None) -> Predictor:
    def evaluate(theta: Array) -> Array:
        return within.evaluate(theta) if isinstance(theta, ShiftedParameters) else average(theta)

    if chance is None:
        return replace(within, evaluate=evaluate)
    return Conditioned(**vars(replace(within, evaluate=evaluate)), chance=chance)


def _linear_shifts(effects: GroupEffects, frame: pd.DataFrame) -> AtNormals:
    loadings = effects.loadings_on(frame, lenient=True)
    return lambda theta, v: effects.shifted(theta, [(own * v.T).sum(axis=1) for own in loadings(effects.root(theta))])


def for_known_groups(
    effects: GroupEffects,
    likelihood: PanelLikelihood,
    frame: pd.DataFrame,
    predictor: Predictor,
    shifted: AtNormals | None = None,
) -> OfKnownGroups:
    """The mean over each row's own group's effects, given that group's data. By default they shift indices linearly."""
    groups = effects.groups
    if groups.column not in frame.columns:
        raise SpecificationError(f"group='known' needs each row's {groups.column!r}. Add it, or use group='new'.")
    codes, ids = identifiers(frame, groups.column, "group='known'")
    if (unknown := (places := places_among(ids, groups.ids)) < 0).any():
        raise DataError(
            f"group='known' is for groups of the fitted data, and {groups.column!r} is "
            f"{listing(id_names(ids[unknown]))} in none of their rows. Predict those rows with group='new'."
        )
    places, at = places[codes], shifted or _linear_shifts(effects, frame)
    chance = predictor.chance if isinstance(predictor, Conditioned) else None

    def nodes(theta: Array) -> Iterator[tuple[Array, Array]]:
        for v, shares in zip(*likelihood.posterior(effects.parameters.for_kernels(theta)), strict=True):
            yield shares[places], at(theta, v[:, places])

    def spread(theta: Array) -> Array:
        centre = _mean(nodes(theta), predictor.evaluate, chance)
        return np.sqrt(_mean(nodes(theta), lambda point: (predictor.evaluate(point) - centre) ** 2, chance))

    return OfKnownGroups(
        f"{predictor.description}, in each row's own group of {groups.column}",
        lambda theta: _mean(nodes(theta), predictor.evaluate, chance),
        predictor.outputs,
        predictor.output_name,
        spread=spread,
    )
