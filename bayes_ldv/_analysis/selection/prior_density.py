"""The prior's joint density at many draws, and its margin for one correlation."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from bayes_ldv._inference.priors.draws import sample_prior
from bayes_ldv._inference.priors.joint import DEFAULT, LKJ_ETA, Prior
from bayes_ldv._numerics.compiler import Array

# Cells that are finest at 0, where the Bayes factor is read, and towards -1 and 1. One edge is at 0.
_EDGES = np.tanh(1e-3 * np.sinh(np.linspace(-9.6, 9.6, 20_001)))
_DRAWS = 40_000
_drawn: WeakKeyDictionary[Prior, Array] = WeakKeyDictionary()


def log_prior(prior: Prior, thetas: Array) -> Array:
    """The log density at each row of natural parameters, up to a constant, on the scale that the priors are stated."""
    parameters, default = prior.parameters, prior.source == DEFAULT
    points = thetas if prior.is_natural else parameters.centred(thetas)
    root, centre = prior.normal_terms
    total = -((points @ root.T - centre) ** 2).sum(axis=1) / 2
    ratios = default & (parameters.kinds == "ratio")
    logs = np.log(points[:, ratios])
    total -= ((logs / prior.sd[ratios]) ** 2 / 2 + logs).sum(axis=1)
    for own, span, governs in prior.others:
        total += own.evaluate(points[:, span])[:, slice(None) if governs.all() else governs].sum(axis=1)
    m = len(parameters.rule_order)
    if m < 2 or not prior.is_lkj:
        return total + (LKJ_ETA - 1) * np.log1p(-(points[:, default & prior.is_correlation] ** 2)).sum(axis=1)
    # Each regime's matrix is LKJ, and they share the rules' block, whose own density must count only once.
    matrices = np.array([parameters.correlation_matrices(point) for point in points])
    shared = (matrices.shape[1] - 1) * (LKJ_ETA - 0.5) * np.linalg.slogdet(matrices[:, 0, :m, :m])[1]
    return total + (LKJ_ETA - 1) * np.linalg.slogdet(matrices)[1].sum(axis=1) - shared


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
    if len(prior.parameters.pairs) > 1 and len(prior.parameters.rule_order) > 1 and not prior.is_lkj:
        if prior not in _drawn:
            _drawn[prior] = sample_prior(prior, np.random.default_rng(0), _DRAWS, only="correlation")
        return Margin(_drawn[prior][:, position], np.full(_DRAWS, 1 / _DRAWS), is_drawn=True)
    edges = np.unique(np.clip(_EDGES, prior.lower[position], prior.upper[position]))
    points = (edges[1:] + edges[:-1]) / 2
    log_density = _log_margin(prior, position, points)
    masses = np.exp(log_density - log_density.max()) * np.diff(edges)
    return Margin(points, masses / masses.sum())


def _log_margin(prior: Prior, position: int, points: Array) -> Array:
    if prior.source[position] == DEFAULT:
        return ((prior.beta_shape(0) if prior.is_lkj else LKJ_ETA) - 1) * np.log1p(-(points**2))
    if prior.is_normal[position]:
        return -(((points - prior.mean[position]) / prior.sd[position]) ** 2) / 2
    for own, span, governs in prior.others:
        if position in span[governs]:
            return own.evaluate(points[:, None])[:, 0]
    return np.zeros(len(points))
