"""Score tests of a normal fit's errors: for skewness, for tails, and for a spread that moves with the regressors."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc, fdtrc

from bayes_ldv._analysis.hypotheses.nested_tests import carried_over
from bayes_ldv._analysis.robustness.shape_scores import SKEW, SPREAD, TAIL, shape_scores
from bayes_ldv._families.base import Family
from bayes_ldv._families.estimate import ESTIMATED
from bayes_ldv._families.latent.variable import LatentVariable
from bayes_ldv._inference.covariance import CovarianceChoice
from bayes_ldv._inference.result import Result
from bayes_ldv._numerics.compiler import Array

# Each feature's scores, and its share of the test's level. Skewness is what passes for selection most easily.
_FEATURES = {"skewness": (SKEW, 0.6), "tails": (TAIL, 0.15), "unequal spread": (SPREAD, 0.25)}
LEVEL = 0.05


@dataclass(frozen=True)
class ShapeTests:
    """The p-values by outcome and feature. NaN is a test that cannot be made, as the likelihood curves upwards."""

    pvalues: dict[str, dict[str, float]]

    @property
    def pvalue(self) -> float:
        """Of all together, by Bonferroni's rule with unequal shares."""
        each = [p / _FEATURES[feature][1] for own in self.pvalues.values() for feature, p in own.items()]
        least = min(np.nanmin([*each, np.inf]) * len(self.pvalues), 1.0)
        return np.nan if np.isnan(each).any() and least >= LEVEL else float(least)


def _pvalue(total: Array, information: Array, covariance: CovarianceChoice, scores: Array) -> float:
    """Both are net of the model's own parameters, as are the units' `scores`.

    Clusters and designs inflate the statistic by their mean design effect, which is divided out (Rao and Scott, 1981).
    That needs far fewer clusters than the sandwich does.
    """
    values, vectors = np.linalg.eigh(information)
    if not values[0] > 0:
        return np.nan
    whiten, df = vectors / np.sqrt(values), len(total)
    statistic = float(np.sum((total @ whiten) ** 2))
    if not covariance.is_grouped:
        return float(chdtrc(df, statistic))
    whitened, weights = scores @ whiten, covariance.weights
    whitened -= np.average(whitened, axis=0, weights=weights)
    effect = np.sum(covariance.spread(whitened) ** 2) / np.sum(weights @ whitened**2)
    return float(fdtrc(df, df * covariance.freedom, statistic / effect / df))


def _by_feature(total: Array, information: Array, covariance: CovarianceChoice, scores: Array) -> dict[str, float]:
    return {
        feature: _pvalue(total[own], information[own, own], covariance, scores[:, own])
        for feature, (own, _) in _FEATURES.items()
        if len(total[own])
    }


def score_tests(
    ml: Result, variable: LatentVariable, regressors: list[Array], covariance: CovarianceChoice
) -> dict[str, float]:
    """On the observed information. `regressors` are those of the spread."""
    parameters, likelihood, root = ml.family.parameters, ml.family.likelihood, ml.estimate.information_root
    assert root is not None
    at, axes = parameters.for_kernels(ml.theta), parameters.basis @ parameters.centring_jacobian(ml.theta) @ root
    found = shape_scores(likelihood, at, variable, regressors, by_unit=covariance.is_grouped)
    shared = found.cross_information @ axes
    scores = found.by_unit - likelihood.scores(at) @ (axes @ shared.T) if covariance.is_grouped else found.by_unit
    return _by_feature(found.total, found.information - shared @ shared.T, covariance, scores)


def panel_tests(ml: Result, wider: Family, covariance: CovarianceChoice) -> ShapeTests:
    """On the outer product of the groups' scores in the wider model. That rejects too often, so it is only a screen."""
    parameters, labels = wider.parameters, ml.family.parameters.labels
    theta = carried_over(ml.family, ml.theta, wider)
    likelihood = replace(ml, family=wider, estimate=replace(ml.estimate, values=theta)).likelihood
    scores = likelihood.scores(parameters.for_kernels(theta))
    scores = scores @ parameters.basis @ parameters.centring_jacobian(theta)
    free = [
        parameters.labels.index(label)
        for label, own in zip(labels, ml.estimate.status, strict=True)
        if own == ESTIMATED
    ]
    weights, root = covariance.weights, np.sqrt(covariance.weights)[:, None]
    own = scores[:, free] / np.linalg.norm(scores[:, free], axis=0)
    pvalues = {}
    for name, normal in ml.family.normal_outcomes().items():
        variable = wider.shaped_outcomes()[name]
        added = scores[:, [*variable.margin.positions, *variable.delta[len(normal.delta) :]]]
        net = added - own @ np.linalg.lstsq(own * root, added * root)[0]
        pvalues[name] = _by_feature(weights @ net, (net.T * weights) @ net, covariance, net)
    return ShapeTests(pvalues)
