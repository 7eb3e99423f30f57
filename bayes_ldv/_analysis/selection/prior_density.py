"""The prior's joint density at many draws, and its margin for one correlation or copula's theta."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from bayes_ldv._inference.priors.compiled import compiled_prior
from bayes_ldv._inference.priors.draws import sample_prior
from bayes_ldv._inference.priors.joint import DEFAULT, Prior
from bayes_ldv._numerics.compiler import Array

# Cells that are finest at 0, where the Bayes factor is read, and towards -1 and 1. One edge is at 0.
_EDGES = np.tanh(1e-3 * np.sinh(np.linspace(-9.6, 9.6, 20_001)))
_DRAWS = 40_000
_drawn: WeakKeyDictionary[Prior, Array] = WeakKeyDictionary()


def log_prior(prior: Prior, thetas: Array) -> Array:
    """The log density at each row of natural parameters, up to a constant, on the scale that the priors are stated."""
    return compiled_prior(prior).at(thetas if prior.is_natural else prior.parameters.centred(thetas))


@dataclass(frozen=True)
class Margin:
    """A distribution as points with masses that sum to 1."""

    points: Array
    masses: Array
    is_drawn: bool = False

    def binned(self, edges: Array) -> Array:
        return np.histogram(self.points, edges, weights=self.masses)[0]

    def within(self, reach: float) -> float:
        return float(self.masses[np.abs(self.points) <= reach].sum())


def correlation_margin(prior: Prior, position: int) -> Margin:
    """Exact, unless correlations with the user's own priors constrain one another: then it is made of draws."""
    copula = None if prior.is_correlation[position] else prior.parameters.dependence[position]
    matrix = None if copula else prior.parameters.matrix_of(position)
    if matrix and len(matrix.pairs) > 1 and len(matrix.order) > 1 and not prior.is_lkj(matrix):
        if prior not in _drawn:
            _drawn[prior] = sample_prior(prior, np.random.default_rng(0), _DRAWS, only="correlation")
        return Margin(_drawn[prior][:, position], np.full(_DRAWS, 1 / _DRAWS), is_drawn=True)
    edges = np.unique(
        np.clip(copula.from_correlation(_EDGES) if copula else _EDGES, prior.lower[position], prior.upper[position])
    )
    points = (edges[1:] + edges[:-1]) / 2
    log_density = _log_margin(prior, position, points)
    masses = np.exp(log_density - log_density.max()) * np.diff(edges)
    return Margin(points, masses / masses.sum())


def _log_margin(prior: Prior, position: int, points: Array) -> Array:
    if position in prior.other_defaults:
        return prior.other_defaults[position].log_shape(points)
    if prior.source[position] == DEFAULT:
        return (prior.beta_shape(position) - 1) * np.log1p(-(points**2))
    if prior.is_normal[position]:
        return -(((points - prior.mean[position]) / prior.sd[position]) ** 2) / 2
    for own, span, governs in prior.others:
        if position in span[governs]:
            return own.evaluate(points[:, None])[:, 0]
    return np.zeros(len(points))
