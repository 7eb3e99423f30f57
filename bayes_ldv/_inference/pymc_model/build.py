"""Assemble the `pm.Model`: one named variable for each block, and one observed variable."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from scipy.special import ndtr

from bayes_ldv._errors import SpecificationError
from bayes_ldv._families.base import Family
from bayes_ldv._families.parameters import Block
from bayes_ldv._inference.optimise import explore, plain_fit
from bayes_ldv._inference.posterior.idata import observed_coords, observed_name
from bayes_ldv._inference.priors.distributions import from_text
from bayes_ldv._inference.priors.draws import draw_block
from bayes_ldv._inference.priors.joint import Prior
from bayes_ldv._inference.pymc_model.ops import UnitLoglik, define
from bayes_ldv._inference.pymc_model.transforms import Bounded, Whitened
from bayes_ldv._inference.space import Space
from bayes_ldv._numerics.compiler import Array, Indices
from bayes_ldv._numerics.normal import LOG_SQRT_2PI


def build_model(family: Family, prior: Prior) -> pm.Model:
    parameters, anchor = family.parameters, family.start(plain_fit)
    space = Space(prior, anchor, np.full(len(anchor), np.nan), for_sampling=True)
    start = space.transform(space.origin + space.axes @ space.z_of(anchor))[0]
    coords = {dim: labels for block in parameters.blocks.values() for dim, labels in block.coords.items()}
    with pm.Model(coords=coords | observed_coords(family)) as model:
        sampled: dict[str, Any] = {}
        for name, block in parameters.blocks.items():
            sampled[name] = _add_block(model, prior, block, start, sampled.get(prior.depends_on(name) or ""))
        point = _joined(sampled[name] for name in parameters.blocks)
        for name, block in parameters.blocks.items():
            if prior.sampled_name(name) != name:
                sampled[name] = pm.Deterministic(
                    name,
                    sampled[name] * pt.exp(-parameters.gain[block.positions[0]] @ point),
                    dims=tuple(block.coords),
                )
        _add_observed(model, family, prior, _joined(sampled[name] for name in parameters.blocks), anchor)
    return model


def _joined(variables: Any) -> Any:
    return pt.concatenate([variable.ravel() for variable in variables])


def _add_block(model: pm.Model, prior: Prior, block: Block, start: Array, parent: Any) -> Any:
    """Register a free variable. Its one parameter is the full vector, with the block that it depends on filled in."""
    parameters, positions = prior.parameters, block.positions
    given = pt.constant(np.zeros(len(start)))
    if parent is not None:
        given = given[parameters.blocks[str(prior.depends_on(block.name))].positions].set(parent)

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
        variable, prior.sampled_name(block.name), dims=tuple(block.coords), default_transform=transform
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


def _add_observed(model: pm.Model, family: Family, prior: Prior, theta: Any, anchor: Array) -> None:
    parameters, likelihood = family.parameters, family.likelihood
    if likelihood.finer() is not None:
        likelihood = explore(family, prior, anchor=anchor).target.likelihood
    data = family.observed([response.values for response in family.responses])

    def draw(rng: np.random.Generator, natural: Array) -> Array:
        return family.observed(family.simulate(parameters.with_implied(natural), rng))

    def log_density(value: Any, natural: Any) -> Any:
        if not (isinstance(value, Constant) and np.array_equal(value.data, data, equal_nan=True)):
            raise SpecificationError(
                "The likelihood is compiled for the model's own data. Call the factory again for other data."
            )
        # A posterior of ours holds NaN for correlations that the likelihood never reads.
        natural = natural[parameters.hidden].set(0.0) if parameters.hidden else natural
        centred = natural * pt.exp(parameters.gain @ natural) if parameters.gain.any() else natural
        by_unit = UnitLoglik(likelihood)(parameters.basis @ centred) + (
            0.0 if likelihood.constants is None else likelihood.constants
        )
        return by_unit if family.unit_weights is None else by_unit * family.unit_weights

    variable = define("Likelihood", data, draw, log_density).variable(theta)
    # As a constant, so that PyMC does not take an unobserved outcome's NaN for a value to impute.
    model.register_rv(variable, observed_name(family), observed=pt.constant(data), dims=tuple(observed_coords(family)))
