"""Assemble the `pm.Model`: one named variable for each block, and one observed variable."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from scipy.special import ndtr

from bayes_ldv._errors import SpecificationError
from bayes_ldv._families.base import Family
from bayes_ldv._families.parameters import Block, Parameters
from bayes_ldv._inference.extension import Rebuild, offset_places, opened
from bayes_ldv._inference.optimise import explore, plain_fit
from bayes_ldv._inference.posterior.idata import observed_coords, observed_name, row_coords
from bayes_ldv._inference.priors.distributions import from_text
from bayes_ldv._inference.priors.draws import draw_block
from bayes_ldv._inference.priors.joint import Prior
from bayes_ldv._inference.pymc_model.additions import Additions
from bayes_ldv._inference.pymc_model.ops import UnitLoglik, define
from bayes_ldv._inference.pymc_model.record import RECORD, Record, offset_name
from bayes_ldv._inference.pymc_model.transforms import Bounded, Whitened
from bayes_ldv._inference.space import Space
from bayes_ldv._numerics.compiler import Array, Indices
from bayes_ldv._numerics.likelihood import Likelihood
from bayes_ldv._numerics.normal import LOG_SQRT_2PI


def build_model(family: Family, prior: Prior, rebuild: Rebuild, additions: Additions) -> pm.Model:
    """Whatever can be refused is refused before anything is added to a model that is open."""
    extended = opened(family, rebuild, additions.offsets)
    offsets, stand_ins = additions.aligned_offsets(extended), additions.stand_ins(prior)
    outer, anchor = additions.open_model(), family.start(plain_fit)
    with pm.Model(name=additions.name or "", model=outer) as model:
        _require_free_names(model, extended, prior, stand_ins)
        blocks = _Blocks(model, prior, anchor, stand_ins)
        point = [blocks.natural(name) for name in family.parameters.blocks]
        for name, offset in offsets.items():
            point.append(_add_offset(model, extended, name, offset))
        likelihood = _settled_likelihood(family, extended, prior, anchor)
        _add_observed(model, extended, likelihood, point, anchor if stand_ins else None)
        if additions:
            pm.Data(RECORD, Record.of(family, anchor, offsets, stand_ins).numbers())
    return outer or model


def _require_free_names(model: pm.Model, family: Family, prior: Prior, stand_ins: dict[str, Any]) -> None:
    blocks = family.parameters.blocks
    names = [*blocks, *map(prior.sampled_name, blocks), observed_name(family)]
    for name in [*names, *map(offset_name, offset_places(family)), RECORD]:
        known = model.root.named_vars.get(model.name_for(name))
        if known is not None and known is not stand_ins.get(name):
            as_block = f" To use it for that block, pass variables={{{name!r}: ...}}." * (name in blocks)
            raise SpecificationError(
                f"The open pm.Model already has a variable {known.name!r}. Give this model a name= of its own."
                + as_block
            )


def _dims(model: pm.Model, coords: Mapping[str, Any]) -> tuple[str, ...]:
    """PyMC shares dimensions among all the parts of a model, so ours take its name, and avoid any of the user's."""
    dims = []
    for name, labels in coords.items():
        dim = model.name_for(name)
        while dim in model.root.named_vars or not np.array_equal(model.coords.get(dim, labels), labels):
            dim += "_"
        model.add_coord(dim, labels)
        dims.append(dim)
    return tuple(dims)


class _Blocks:
    """Each block's variable, made when it is first needed: a prior may rest on another block, and `scale=` on delta."""

    def __init__(self, model: pm.Model, prior: Prior, anchor: Array, stand_ins: dict[str, Any]) -> None:
        self._model, self._prior, self._parameters, self._stand_ins = model, prior, prior.parameters, stand_ins
        space = Space(prior, anchor, np.full(len(anchor), np.nan), for_sampling=True)
        self._start = space.transform(space.origin + space.axes @ space.z_of(anchor))[0]
        self.sampled, self.natural = cache(self._sampled), cache(self._natural)

    def _growth(self, name: str) -> Any:
        """What a block is multiplied by where its prior applies."""
        gain, blocks = self._parameters.gain_of(name), self._parameters.blocks.values()
        return pt.exp(sum(gain[own.positions] @ self.natural(own.name) for own in blocks if gain[own.positions].any()))

    def _sampled(self, name: str) -> Any:
        prior, block = self._prior, self._parameters.blocks[name]
        if name in self._stand_ins:
            return self.natural(name) * (1 if prior.sampled_name(name) == name else self._growth(name))
        parent = prior.depends_on(name)
        return _add_block(self._model, prior, block, self._start, parent and self.sampled(parent))

    def _natural(self, name: str) -> Any:
        if name in self._stand_ins:
            value = self._stand_ins[name]
            if value is self._model.root.named_vars.get(self._model.name_for(name)):
                return value
        elif self._prior.sampled_name(name) == name:
            return self.sampled(name)
        else:
            value = self.sampled(name) / self._growth(name)
        block = self._parameters.blocks[name]
        return pm.Deterministic(name, value.reshape(block.shape), dims=_dims(self._model, block.coords))


def _add_offset(model: pm.Model, family: Family, name: str, offset: Any) -> Any:
    """It is kept in the trace, by row, for `posterior()`. A point has it by layer."""
    coords = row_coords(family)
    if offset.ndim > 1:
        coords |= dict(list(family.parameters.blocks[name].coords.items())[:1])
    return pm.Deterministic(offset_name(name), offset, dims=_dims(model, coords)).T


def _joined(variables: Any) -> Any:
    return pt.concatenate([variable.ravel() for variable in variables])


def _add_block(model: pm.Model, prior: Prior, block: Block, start: Array, parent: Any) -> Any:
    """Register a free variable. Its one parameter is the full vector, with the block that it depends on filled in."""
    parameters, positions = prior.parameters, block.positions
    given = pt.constant(np.zeros(len(start)))
    if parent is not None:
        given = given[parameters.blocks[str(prior.depends_on(block.name))].positions].set(parent.ravel())

    def draw(rng: np.random.Generator, known: Array) -> Array:
        return draw_block(prior, block.name, rng, known[None])[0]

    def log_density(value: Any, known: Any) -> Any:
        return _log_prior(prior, block, known[positions].set(value.ravel()))

    if block.kind == "real" and np.isinf([prior.lower[positions], prior.upper[positions]]).all():
        transform: Any = Whitened(parameters.basis[np.ix_(positions, positions)] / block.unit[:, None], block.shape)
    else:
        transform = Bounded(prior, positions, block.shape)
    variable = define("Prior", start[positions].reshape(block.shape), draw, log_density).variable(given)
    return model.register_rv(
        variable, prior.sampled_name(block.name), dims=_dims(model, block.coords), default_transform=transform
    )


def _log_prior(prior: Prior, block: Block, point: Any) -> Any:
    """One block's log density, normalised unless a prior is cut to a range or an order.

    It is the compiled prior's twin, from the same terms: PyMC needs a graph for each block, which `pm.do` can replace.
    """
    positions, here = block.positions, np.isin(np.arange(len(prior.source)), block.positions)
    values, total = point[positions], pt.constant(0.0, dtype="float64")
    valid = pt.all((values >= prior.lower[positions]) & (values <= prior.upper[positions]))
    if (normal := here & prior.is_normal).any():
        root, centre = (part[normal] for part in prior.normal_terms)
        mass = ndtr((prior.mean - prior.lower) / prior.sd) - ndtr((prior.mean - prior.upper) / prior.sd)
        total += -0.5 * pt.sum((root @ point - centre) ** 2) - (np.log((prior.sd * mass)[normal]) + LOG_SQRT_2PI).sum()
    for position, default in prior.other_defaults.items():
        if here[position]:
            total += pm.logp(from_text(default.text), point[position])
    for own, span, governs in prior.others:
        if here[span[0]]:
            total += own.log_density(point[span])[slice(None) if governs.all() else governs].sum()
    if block.kind == "ordered":
        valid &= pt.all(values[1:] > values[:-1])
    elif block.kind == "correlation":
        total += prior.correlation_constant(block)
        for power, places in prior.determinants(block):
            total += power * _log_determinant(point, places)
    return pt.switch(valid, total, -np.inf)


def _log_determinant(point: Any, places: Indices) -> Any:
    if len(places) == 2:
        return pt.log1p(-(point[places[0, 1]] ** 2))
    return pt.log(pt.linalg.det(pt.concatenate([pt.ones(1), point])[places + 1]))


def _settled_likelihood(family: Family, extended: Family, prior: Prior, anchor: Array) -> Likelihood:
    """Any quadrature takes the rule that the model needs without the offsets."""
    likelihood: Any = extended.likelihood
    if likelihood.finer() is None:
        return likelihood
    plain: Any = explore(family, prior, anchor=anchor).target.likelihood
    return plain if extended is family else likelihood.with_nodes(plain.n_nodes)


def _is_valid(parameters: Parameters, theta: Any) -> Any:
    """Our own variables keep to their ranges, and a user's may not."""
    (lower, upper), shown = parameters.bounds, np.setdiff1d(np.arange(len(parameters)), parameters.hidden)
    above = pt.switch(parameters.may_be_zero, theta >= lower, theta > lower)
    conditions = [pt.all((above & (theta < upper))[shown])]
    conditions += [pt.all(theta[at[1:]] > theta[at[:-1]]) for at in parameters.ordered if len(at) > 1]

    def check(k: int, centre: Any, squared_reach: Any) -> Any:
        value = centre if k in parameters.hidden else theta[k]
        conditions.append(pt.lt((value - centre) ** 2, squared_reach))
        return value

    for matrix in parameters.matrices:
        matrix.walk(check)
    return pt.all(conditions)


def _add_observed(
    model: pm.Model, family: Family, likelihood: Likelihood, point: list[Any], fallback: Array | None
) -> None:
    """With a `fallback`, parameters out of range have no probability, and the kernels get those values instead."""
    parameters, places = family.parameters, offset_places(family)
    data, width = family.observed([own.values for own in family.responses]), len(parameters)
    width += sum(at.size for at in places.values())

    def draw(rng: np.random.Generator, at: Array) -> Array:
        theta = parameters.with_implied(at[: len(parameters)])
        if fallback is not None:
            parameters.complete(theta, "A draw of variables=")
        return family.observed(family.simulate(np.append(theta, at[len(parameters) :]), rng))

    def log_density(value: Any, at: Any) -> Any:
        if not (isinstance(value, Constant) and np.array_equal(value.data, data, equal_nan=True)):
            raise SpecificationError(
                "The likelihood is compiled for the model's own data. Call the factory again for other data."
            )
        natural, offsets = at[: len(parameters)], [at[own.min() : own.max() + 1] for own in places.values()]
        valid = True if fallback is None else _is_valid(parameters, natural)
        natural = natural if fallback is None else pt.switch(valid, natural, fallback)
        # A posterior of ours holds NaN for correlations that the likelihood never reads.
        natural = natural[parameters.hidden].set(0.0) if parameters.hidden else natural
        centred = natural * pt.exp(parameters.gain @ natural) if parameters.gain.any() else natural
        gains = map(parameters.gain_of, places)
        offsets = [
            own * pt.exp(gain @ natural) if gain.any() else own for own, gain in zip(offsets, gains, strict=True)
        ]
        by_unit = UnitLoglik(likelihood, width)(_joined([parameters.basis @ centred, *offsets]))[0]
        if likelihood.constants is not None:
            by_unit += likelihood.constants * (1 if likelihood.weights is None else likelihood.weights)
        return by_unit if fallback is None else pt.switch(valid, by_unit, -np.inf)

    variable = define("Likelihood", data, draw, log_density).variable(_joined(point))
    # As a constant, so that PyMC does not take an unobserved outcome's NaN for a value to impute.
    model.register_rv(
        variable, observed_name(family), observed=pt.constant(data), dims=_dims(model, observed_coords(family))
    )
