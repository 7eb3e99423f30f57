"""Draws from the prior, block by block."""

import numpy as np
from scipy.special import ndtr, ndtri

from bayes_ldv._errors import SpecificationError, listing
from bayes_ldv._families.parameters import Kind
from bayes_ldv._inference.priors.joint import DEFAULT, FLAT, LKJ_ETA, Prior
from bayes_ldv._numerics.compiler import Array, Indices

_MOST_TRIES = 200
_BATCH = 20_000


def sample_prior(prior: Prior, rng: np.random.Generator, count: int, only: Kind | None = None) -> Array:
    """Natural parameters, one draw a row. With `only`, those of other kinds are left at 0."""
    draws = np.zeros((count, len(prior.source)))
    for name, block in prior.parameters.blocks.items():
        if only in (None, block.kind):
            draws[:, block.positions] = draw_block(prior, name, rng, draws)
    return prior.to_natural(draws)


def draw_block(prior: Prior, name: str, rng: np.random.Generator, given: Array) -> Array:
    """One draw for each row of `given`, a full vector of which only the block that this one depends on is read."""
    blocks, parent = prior.parameters.blocks, prior.depends_on(name)
    positions, known = blocks[name].positions, np.zeros_like(given)
    if parent:
        known[:, blocks[parent].positions] = given[:, blocks[parent].positions]
    together = positions
    if blocks[name].kind == "correlation":
        matrix = prior.parameters.matrix_of(positions[0])
        if prior.is_lkj(matrix):
            return _lkj(prior, rng, positions, known)[:, positions]
        # Cutting a product of priors to valid matrices changes the rules' own margin, so they are drawn with the rest.
        if matrix.pairs[positions[0]][0] < len(matrix.order):
            together = np.array(matrix.positions)
    return _by_rejection(prior, rng, together, known)[:, positions]


def _lkj(prior: Prior, rng: np.random.Generator, positions: Indices, draws: Array) -> Array:
    """Partial correlations are independent under LKJ (Lewandowski, Kurowicka and Joe, 2009)."""

    def draw(position: int, centre: Array, squared_reach: Array) -> Array:
        if position in positions:
            shape = prior.beta_shape(position, partial=True)
            draws[:, position] = centre + np.sqrt(squared_reach) * (2 * rng.beta(shape, shape, len(draws)) - 1)
        return draws[:, position]

    prior.parameters.matrix_of(positions[0]).walk(draw, positions.tolist())
    return draws


def _independent(prior: Prior, rng: np.random.Generator, count: int, positions: Indices) -> Array:
    """The quantities that the priors are on, before any joint restriction."""
    draws = np.zeros((count, len(prior.source)))
    for k in positions:
        low, high, mean, sd = prior.lower[k], prior.upper[k], prior.mean[k], prior.sd[k]
        if prior.is_normal[k]:
            draws[:, k] = mean - sd * ndtri(rng.uniform(ndtr((mean - high) / sd), ndtr((mean - low) / sd), count))
        elif prior.source[k] == FLAT:
            draws[:, k] = rng.uniform(low, high, count)
        elif prior.source[k] == DEFAULT and prior.is_correlation[k]:
            draws[:, k] = 2 * rng.beta(LKJ_ETA, LKJ_ETA, count) - 1
        elif prior.source[k] == DEFAULT:
            draws[:, k] = prior.other_defaults[k].draw(rng, count)
    for own, span, governs in prior.others:
        if span[0] in positions:
            draws[:, span[governs]] = own.draw(rng, count)[:, governs]
    return draws[:, positions]


def _are_exchangeable(prior: Prior, positions: Indices) -> bool:
    """Whether all have one prior, so that putting draws in order is the same as rejecting those that are not."""
    own = [(given, governs) for given, span, governs in prior.own if span[0] in positions]
    if not own:
        return True
    return len(own) == 1 and own[0][0].variable.ndim == 0 and own[0][1].sum() == len(positions)


def _by_rejection(prior: Prior, rng: np.random.Generator, positions: Indices, known: Array) -> Array:
    parameters, labels = prior.parameters, prior.parameters.labels
    if improper := [labels[k] for k in positions if prior.source[k] == FLAT and not prior.is_correlation[k]]:
        raise SpecificationError(
            f"A flat prior cannot be drawn from, and {listing(improper)} has one. Use the defaults or your own."
        )
    kind, pending = parameters.kinds[positions[0]], np.arange(len(known))
    shift, inner = known @ prior.centring[positions].T, prior.centring[np.ix_(positions, positions)]
    for attempt in range(_MOST_TRIES):
        tried = np.tile(pending, min(2**attempt, max(1, _BATCH // len(pending))))
        values = np.linalg.solve(inner, (_independent(prior, rng, len(tried), positions) - shift[tried]).T).T
        if kind == "ordered" and _are_exchangeable(prior, positions):
            values.sort(axis=1)
        draws = known[tried]
        draws[:, positions] = values
        valid = ((values > prior.lower[positions]) & (values < prior.upper[positions])).all(axis=1)
        if kind == "ordered":
            valid &= (np.diff(values, axis=1) > 0).all(axis=1)
        elif kind == "correlation" and len((matrix := parameters.matrix_of(positions[0])).order) > 1:
            valid &= np.array([matrix.smallest_eigenvalue(draw) > 0 for draw in draws])
        known[tried[valid]] = draws[valid]
        if not len(pending := np.setdiff1d(pending, tried[valid])):
            return known
    raise SpecificationError(f"The prior for {labels[positions[0]]!r} almost never gives a valid value. Change it.")
