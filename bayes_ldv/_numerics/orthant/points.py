"""The fixed points of the GHK rule."""

import numpy as np

from bayes_ldv._numerics.compiler import Array, Indices

# The periodising transform speeds convergence greatly, but its own variance grows with every coordinate.
_MOST_PERIODISED = 5
_CANDIDATES = 200
_SOBOL_BITS = 30


def _generator(count: int, coordinates: int) -> Indices:
    """A rank-1 lattice, built component by component (Sloan and Reztsov 2002) from a spread of candidates."""
    steps = np.arange(count)
    x = steps / count
    penalty = 2 * np.pi**2 * (x * x - x + 1 / 6)
    spread = np.arange(1, _CANDIDATES + 1) * (np.sqrt(5) - 1) / 2 % 1
    candidates = np.unique(2 * (spread * count / 4).astype(np.int64) + 1)
    generator, product = [1], 1 + 0.3 * penalty
    for coordinate in range(1, coordinates):
        scores = np.array([(product * penalty[steps * candidate % count]).sum() for candidate in candidates])
        # Exact ties are common, and rounding must not be what breaks them.
        best = candidates[np.argmax(scores <= scores.min() + 1e-13 * count)]
        generator.append(best)
        product = product * (1 + 0.3 * 0.7**coordinate * penalty[steps * best % count])
    return np.array(generator)


def log_points(dimension: int, count: int, block: int) -> Array:
    """Blocks of shape (dimension, block): the logs of dimension - 1 uniforms, then the log weight."""
    coordinates = dimension - 1
    if coordinates <= _MOST_PERIODISED:
        x = (np.arange(count)[:, None] * _generator(count, coordinates) % count + 0.5) / count
        # Sidi's (1993) transform.
        uniforms = np.clip(x - np.sin(2 * np.pi * x) / (2 * np.pi), 1e-16, 1 - 1e-16)
        weights = (2 * np.sin(np.pi * x) ** 2).prod(axis=1)
    else:
        from scipy.stats import qmc  # slow to import

        uniforms = qmc.Sobol(coordinates, bits=_SOBOL_BITS, rng=1).random(count) + 0.5 ** (_SOBOL_BITS + 1)
        weights = np.ones(count)
    logs = np.log(np.column_stack([uniforms, weights / weights.sum()]))
    # Every block takes points from the whole set.
    return np.ascontiguousarray(logs.reshape(block, -1, dimension).transpose(1, 2, 0))
