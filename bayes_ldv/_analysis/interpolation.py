"""A shortcut for the posterior of an average that is costly to compute.

Much data leave the posterior so narrow that the average is a low polynomial in the parameters, to a small part of its
Monte Carlo error. The polynomial is fitted to some draws and tried on others, the most outlying among them. If it
misses, the next degree is tried, and in the end every draw is computed after all.
"""

import math
from collections.abc import Callable
from itertools import combinations_with_replacement

import numpy as np

from bayes_ldv._numerics.compiler import Array, Indices

FEWEST_ROWS = 20_000
# A row that is averaged over group effects counts for this many.
ROWS_FOR_AN_INTEGRAL = 20
# The most by which any tried draw may be missed, in posterior sds.
_TOLERANCE = 0.01
_DEGREES = (2, 3, 4)
_DRAWS_PER_TERM, _SPARE, _OUTLYING = 1.5, 40, 40


def interpolated(compute: Callable[[Indices], Array], thetas: Array) -> Array:
    """The values at every draw, one a row. `compute` gives those of the draws that it is asked for."""
    count, varying = len(thetas), thetas[:, np.ptp(thetas, axis=0) > 0]
    needed = {d: int(_DRAWS_PER_TERM * math.comb(varying.shape[1] + d, d)) + _SPARE for d in _DEGREES}
    if not (needed := {d: n for d, n in needed.items() if 2 * (n + _SPARE + _OUTLYING) <= count}):
        return compute(np.arange(count))
    scores = np.sqrt(count) * np.linalg.qr(np.column_stack([np.ones(count), varying - varying.mean(axis=0)]))[0]
    # The furthest draws overall, and in each parameter, and then the rest in a fixed random order.
    outlying = np.union1d(np.argsort(-(scores**2).sum(axis=1))[:_OUTLYING], [varying.argmin(0), varying.argmax(0)])
    order = np.random.default_rng(0).permutation(np.setdiff1d(np.arange(count), outlying.astype(int)))
    order, n_tried = np.concatenate([outlying.astype(int), order]), len(outlying) + _SPARE
    values = compute(order[:n_tried])
    for degree, n_fitted in needed.items():
        values = np.vstack([values, compute(order[len(values) : n_tried + n_fitted])])
        if (rest := _continued(values, scores[order], degree, n_tried)) is not None:
            break
    else:
        rest = compute(order[len(values) :])
    return np.vstack([values, rest])[np.argsort(order)]


def _continued(exact: Array, scores: Array, degree: int, n_tried: int) -> Array | None:
    """The values at the scores beyond those of `exact`, if a polynomial that has not seen the first few fits all."""
    is_empty = np.isnan(exact).all(axis=0)
    if not np.isfinite(found := exact[:, ~is_empty]).all():
        return None
    powers = combinations_with_replacement(range(scores.shape[1]), degree)
    terms, centre = np.column_stack([scores[:, own].prod(axis=1) for own in powers]), found.mean(axis=0)
    fitted = centre + terms @ np.linalg.lstsq(terms[n_tried : len(exact)], found[n_tried:] - centre)[0]
    misses = np.abs(fitted[: len(exact)] - found).max(axis=0)
    if not (misses <= _TOLERANCE * found[n_tried:].std(axis=0) + 1e-12 * np.abs(found[0])).all():
        return None
    rest = np.full((len(scores) - len(exact), exact.shape[1]), np.nan)
    rest[:, ~is_empty] = fitted[len(exact) :]
    return rest
