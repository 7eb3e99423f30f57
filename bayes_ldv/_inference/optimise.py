"""Maximum likelihood and the posterior mode."""

from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from bayes_ldv._errors import DataError, SpecificationError
from bayes_ldv._families.base import Family
from bayes_ldv._families.estimate import (
    SEPARATED,
    UNIDENTIFIED,
    Estimate,
    Method,
    Mode,
)
from bayes_ldv._inference.covariance import CovarianceChoice
from bayes_ldv._inference.modes import Landscape, Search, survey
from bayes_ldv._inference.parameter_status import (
    at_simpler_end,
    convergence_notes,
    other_maxima,
    prior_influence,
    status_notes,
    statuses,
)
from bayes_ldv._inference.priors.joint import FLAT, Prior
from bayes_ldv._inference.space import Space
from bayes_ldv._inference.survey.variance import at_peak, from_influence
from bayes_ldv._inference.target import Target
from bayes_ldv._numerics.compiler import Array, compile_ahead
from bayes_ldv._numerics.target.density import ModelDensity

# Higher powers of a Mills ratio are collinear to machine precision.
_HIGHEST_ORDER = 8


def plain_fit(family: Family, fix: dict[str, float] | None = None, start: Array | None = None) -> Estimate:
    """One climb, with no search for other maxima: the `Fitter` that families borrow."""
    held = family.parameters.partial(fix or {}, "fix=")
    return maximum_likelihood(family, held, anchor=start, covariance=CovarianceChoice.curvature(family), search=False)


def searching_fit(family: Family, fix: dict[str, float] | None = None, start: Array | None = None) -> Estimate:
    """The `Fitter` for a first step that is itself reported."""
    return maximum_likelihood(family, family.parameters.partial(fix or {}, "fix="), anchor=start)


def explore(
    family: Family,
    prior: Prior,
    *,
    fixed: Array | None = None,
    anchor: Array | None = None,
    start: Array | None = None,
    search: Search = True,
    jacobian: bool = False,
) -> Landscape:
    """Climb from `start`, where it has values, and otherwise from `anchor`, by default the family's own start."""
    compile_ahead(family.likelihood.compiled, ModelDensity.evaluate)
    anchor = family.start(plain_fit) if anchor is None else anchor
    fixed = np.full(len(anchor), np.nan) if fixed is None else fixed
    space = Space(prior, anchor, fixed, for_sampling=jacobian)
    target = Target(family.likelihood, space, jacobian=jacobian)
    first = anchor if start is None else np.where(np.isnan(start), anchor, start)
    z = space.z_of(family.parameters.off_plateaus(first))
    if not np.isfinite(target(z)[0]):
        raise DataError(
            "The likelihood is zero, to machine precision, at the starting values. "
            "Look for extreme outliers, and check any start=, fix= and priors=."
        )
    landscape = survey(family, target, z, search=search, exactly=not jacobian)
    tries_again = search and search != "from a peak" and not landscape.peaks[0].converged
    for other in map(space.z_of, family.other_starts(first) if tries_again else ()):
        if np.isfinite(target(other)[0]):
            second = survey(family, target, other, search=search, exactly=not jacobian)
            if second.peaks[0].converged and second.peaks[0].value > landscape.peaks[0].value:
                landscape = second
    return landscape


def maximum_likelihood(
    family: Family,
    fixed: Array | None = None,
    *,
    anchor: Array | None = None,
    start: Array | None = None,
    covariance: CovarianceChoice | None = None,
    search: Search = True,
) -> Estimate:
    landscape = explore(family, Prior(family.parameters, FLAT), fixed=fixed, anchor=anchor, start=start, search=search)
    covariance = covariance or CovarianceChoice(family)
    if covariance.design is None:
        return _estimate("mle", family, landscape, covariance)
    estimate = _estimate("mle", family, landscape, CovarianceChoice.curvature(family))
    return at_peak(estimate, family, landscape.target, landscape.peaks[0])


def posterior_mode(family: Family, prior: Prior) -> Estimate:
    anchor = family.start(plain_fit)
    landscape = explore(family, prior, anchor=anchor)
    estimate = _estimate("map", family, landscape, CovarianceChoice.curvature(family))
    ml = estimate if prior.is_flat else nearest_ml(family, anchor, estimate.values)
    notes = [] if prior.is_flat else prior_influence(prior, estimate.values, estimate.se, ml)
    estimate = replace(estimate, notes=estimate.notes + notes, covariance="Laplace approximation")
    if family.design is None:
        return estimate
    return at_peak(estimate, family, landscape.target, landscape.peaks[0], ml.flat)


def two_steps(family: Family, order: Any = 1) -> Estimate:
    if isinstance(order, bool) or not isinstance(order, Integral) or not 1 <= int(order) <= _HIGHEST_ORDER:
        raise SpecificationError(
            f"order={order!r} is not valid. Give a whole number from 1 to {_HIGHEST_ORDER}. 1 is Heckman's estimator, "
            "and 2 to 4 are usual for a series."
        )
    estimate = family.two_step(searching_fit) if order == 1 else family.series(searching_fit, int(order))
    if family.design is not None:
        if estimate.influence is None:
            family.refuse_survey("This two-step estimator", "it has no design-based errors", "Use mle().")
        estimate = from_influence(estimate, family.design)
    return replace(estimate, notes=estimate.notes + family.review(estimate.values))


def minimum_chi_square(family: Family) -> Estimate:
    family.refuse_survey("min_chi2()", "it takes each cell for a count of independent trials", "Use mle().")
    return family.min_chi2()


def nearest_ml(family: Family, anchor: Array, theta: Array) -> Estimate:
    curvature = CovarianceChoice.curvature(family)
    return maximum_likelihood(family, anchor=anchor, start=theta, covariance=curvature, search=False)


def _estimate(method: Method, family: Family, landscape: Landscape, covariance: CovarianceChoice) -> Estimate:
    target, (peak, *others) = landscape.target, landscape.peaks
    space, likelihood, parameters = target.space, target.likelihood, family.parameters
    with np.errstate(over="ignore"):
        theta = space.theta(peak.z)
    reviews, (_, for_kernels, slopes) = family.review(theta), space.jacobians(peak.z)
    at = parameters.for_kernels(theta)
    axes = root = peak.root() if peak.converged else np.zeros((len(peak.z), 1))
    if peak.converged:
        root = covariance.root(axes, lambda: likelihood.scores(at) @ for_kernels)
    status = statuses(target, peak, slopes)
    theta = np.where(
        at_simpler_end(status, theta, parameters) & np.isfinite(parameters.simpler), parameters.simpler, theta
    )
    flat = None
    if SEPARATED in status or (UNIDENTIFIED in status and peak.flat.size):
        # As long as the way that the climb has come, so that whatever grows with that way shows it.
        flat = slopes @ peak.flat * max(1.0, float(np.linalg.norm(peak.flat.T @ space.from_no_effects(peak.z))))
    estimate = Estimate(
        method,
        parameters.labels,
        theta,
        slopes @ root,
        status,
        loglik=peak.value if space.prior.is_flat else likelihood(at)[0],
        converged=peak.converged and landscape.quadrature_settled,
        covariance=covariance.description,
        other_modes=[Mode(space.theta(other.z), other.value) for other in others],
        flat=flat,
        information_root=slopes @ axes,
        nodes=getattr(likelihood, "n_nodes", None),
    )
    notes = [
        *convergence_notes(landscape),
        *status_notes(estimate, family),
        *covariance.notes(),
        *reviews,
    ]
    if others:
        notes.append(other_maxima(estimate, peak.value, family))
    return replace(estimate, notes=notes)
