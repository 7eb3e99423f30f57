"""Fisher's expected information, for the families in which it is a finite sum or has a closed form."""

import itertools

import numpy as np
from scipy.special import log_ndtr

from bayes_ldv._analysis.effects.predictions import endogenous
from bayes_ldv._analysis.uncertainty import Function, slopes
from bayes_ldv._errors import SpecificationError
from bayes_ldv._families.base import Family
from bayes_ldv._families.choice.conditional import Conditional
from bayes_ldv._families.choice.multinomial import Multinomial
from bayes_ldv._families.selection.patterns import completions
from bayes_ldv._families.selection.system import SelectionSystem
from bayes_ldv._families.single.binary import Binary
from bayes_ldv._families.single.censored import Limited, Tobit
from bayes_ldv._families.single.continuous import Linear
from bayes_ldv._families.single.ordered import Ordered
from bayes_ldv._numerics.compiler import Array
from bayes_ldv._numerics.normal import LOG_SQRT_2PI
from bayes_ldv._numerics.truncation import log_mass_and_mean

_STEP = 1e-5


def _outcome_probabilities(family: Family) -> Function | None:
    """The probability of everything that each row could have shown, if the outcome is discrete."""
    frame = family.sample.frame
    if isinstance(family, Binary | Ordered | Multinomial | Conditional):
        evaluate = family.predictor(frame, "probability").evaluate
        return (lambda theta: np.abs(evaluate(theta) - np.array([1, 0]))) if isinstance(family, Binary) else evaluate
    # A response that is also a regressor would have another value in each pattern.
    if not isinstance(family, SelectionSystem) or family.layout.regimes or endogenous(family):
        return None
    layout = family.layout
    covered = sorted(itertools.chain.from_iterable(map(completions, layout.patterns)))
    designs = [rule.equation.terms.values_on(frame, lenient=True) for rule in layout.rules]
    # The patterns must divide up all that can happen, and each row needs every equation's regressors.
    if covered != sorted(itertools.product((0, 1), repeat=len(designs))) or any(np.isnan(x).any() for x in designs):
        return None

    means = [variable.mean_on(frame) for variable in layout.variables]

    def patterns(theta: Array) -> Array:
        indices = np.array([mean(theta) for mean in means])
        return np.exp([layout.log_probability(pattern, indices, theta)[0] for pattern in layout.patterns]).T

    return patterns


def _normal(family: Linear | Limited, theta: Array, directions: Array) -> Array:
    """With z the standardised error, the score in (mean / sd, log sd) is (z, z**2 - 1) where the outcome is seen."""
    moments, n = family.moments(family.sample.frame), len(family.sample)
    mean, sd = moments(theta)
    lower, upper = (
        (family.lower, family.upper) if isinstance(family, Limited) else np.outer([-np.inf, np.inf], np.ones(n))
    )
    ends = np.array([lower - mean, upper - mean]) / sd
    log_mass, finite = log_mass_and_mean(*ends)[0], np.where(np.isfinite(ends), ends, 0.0)
    log_density = -(ends**2) / 2 - LOG_SQRT_2PI
    # Moments of z between the limits, by the usual recursion.
    edges = [np.subtract(*(finite**k * np.exp(log_density - log_mass))) for k in range(4)]
    m1, m2 = edges[0], 1 + edges[1]
    m3, m4 = 2 * m1 + edges[2], 3 * m2 + edges[3]
    if isinstance(family, Tobit):
        cells = np.exp(log_mass) * np.array([[m2, m3 - m1], [m3 - m1, m4 - 2 * m2 + 1]])
        for end, at, log_height, side in zip(ends, finite, log_density, (1, -1), strict=True):
            weight = np.where(np.isfinite(end), np.exp(2 * log_height - log_ndtr(side * at)), 0.0)
            cells += weight * np.array([[np.ones(n), at], [at, at**2]])
    else:
        cells = np.array([[m2 - m1**2, m3 - m1 * m2], [m3 - m1 * m2, m4 - m2**2]])

    def standardised(point: Array) -> Array:
        own_mean, own_sd = moments(point)
        return np.array([own_mean / sd, np.log(own_sd) + np.zeros(n)])

    chain = np.array(list(slopes(standardised, theta, directions, _STEP)))
    return np.einsum("kan,abn,lbn->kl", chain, cells * family.sample.frequencies, chain, optimize=True)


def expected_information(family: Family, theta: Array, directions: Array) -> Array:
    """The information along the columns of `directions`, given the regressors."""
    is_panel = family.unit_name == "group"
    if isinstance(family, Linear | Limited) and not is_panel and not family.variable.margin.positions:
        return _normal(family, theta, directions)
    if is_panel or (probabilities := _outcome_probabilities(family)) is None:
        raise SpecificationError(
            f"The expected information of {family.title} has no exact form on these data. Use information='observed' "
            "or 'opg'."
        )
    weights = family.sample.frequencies * (family.trials if isinstance(family, Binary) else 1)
    p = probabilities(theta)
    scale = np.sqrt(weights[:, None] / np.where(p > 1e-300, p, np.inf))
    rows = np.array([(slope * scale).ravel() for slope in slopes(probabilities, theta, directions, _STEP)])
    return rows @ rows.T
