"""A shortcut for the posterior of an average over very many rows.

So many rows leave the posterior so narrow that the average is a quadratic in the parameters, to a small part of its
Monte Carlo error. The quadratic is fitted to some draws and tried on others, the most outlying among them. If it
misses, every draw is computed after all.
"""

from collections.abc import Callable

import numpy as np

from bayes_ldv._numerics.compiler import Array, Indices

FEWEST_ROWS = 20_000
# The most by which any tried draw may be missed, in posterior sds.
_TOLERANCE = 0.01
_DRAWS_PER_TERM, _SPARE, _OUTLYING = 1.5, 40, 40


def interpolated(compute: Callable[[Indices], Array], thetas: Array) -> Array:
    """The values at every draw, one a row. `compute` gives those of the draws that it is asked for."""
    count, varying = len(thetas), thetas[:, np.ptp(thetas, axis=0) > 0]
    size = varying.shape[1] + 1
    n_fitted = int(_DRAWS_PER_TERM * size * (size + 1) / 2) + _SPARE
    if 2 * (n_fitted + _SPARE + _OUTLYING) > count:
        return compute(np.arange(count))
    scores = np.sqrt(count) * np.linalg.qr(np.column_stack([np.ones(count), varying - varying.mean(axis=0)]))[0]
    # The furthest draws overall, and in each parameter, and then the rest in a fixed random order.
    outlying = np.union1d(np.argsort(-(scores**2).sum(axis=1))[:_OUTLYING], [varying.argmin(0), varying.argmax(0)])
    others = np.random.default_rng(0).permutation(np.setdiff1d(np.arange(count), outlying.astype(int)))
    known = np.concatenate([others[: n_fitted + _SPARE], outlying.astype(int)])
    exact, rest = compute(known), others[n_fitted + _SPARE :]
    first, second = np.triu_indices(size)
    terms, is_empty = scores[:, first] * scores[:, second], np.isnan(exact).all(axis=0)
    values = np.full((count, exact.shape[1]), np.nan)
    if np.isfinite(found := exact[:, ~is_empty]).all():
        centre = found.mean(axis=0)
        values[:, ~is_empty] = centre + terms @ np.linalg.lstsq(terms[known[:n_fitted]], found[:n_fitted] - centre)[0]
    misses, sds = np.abs(values[known] - exact).max(axis=0), exact[:n_fitted].std(axis=0)
    if not (is_empty | (misses <= _TOLERANCE * sds + 1e-12 * np.abs(exact[0]))).all():
        values[rest] = compute(rest)
    values[known] = exact
    return values
