"""Maximum likelihood and the posterior mode."""

from dataclasses import replace

import numpy as np

from bayes_ldv._errors import (
    BoundaryWarning,
    ConvergenceWarning,
    DataError,
    IdentificationWarning,
    MultipleModesWarning,
    PriorWarning,
    SeparationWarning,
    listing,
)
from bayes_ldv._families.base import Family
from bayes_ldv._families.estimate import (
    BOUNDARY,
    ESTIMATED,
    FIXED,
    SEPARATED,
    UNIDENTIFIED,
    Estimate,
    Method,
    Mode,
    Note,
)
from bayes_ldv._inference.covariance import CovarianceChoice
from bayes_ldv._inference.modes import Landscape, survey
from bayes_ldv._inference.priors import DEFAULT, FLAT, Prior
from bayes_ldv._inference.space import Space
from bayes_ldv._inference.target import Target
from bayes_ldv._numerics.compiler import Array, Mask
from bayes_ldv._numerics.newton import Peak

# A default prior is said to move an estimate when it shifts it by this many posterior sd.
_NOTABLE_SHIFT = 0.5


def plain_fit(family: Family, fix: dict[str, float] | None = None, start: Array | None = None) -> Estimate:
    """One climb, with no search for other maxima: the `Fitter` that families borrow."""
    return maximum_likelihood(family, family.parameters.partial(fix or {}, "fix="), anchor=start, search=False)


def explore(
    family: Family,
    prior: Prior,
    *,
    held: Array | None = None,
    anchor: Array | None = None,
    start: Array | None = None,
    search: bool = True,
    jacobian: bool = False,
) -> Landscape:
    """Climb from `start`, where it has values, and otherwise from `anchor`, which is the family's own start by default."""
    anchor = family.start(plain_fit) if anchor is None else anchor
    held = np.full(len(anchor), np.nan) if held is None else held
    space = Space(prior, anchor, held, hold_hidden=not jacobian)
    target = Target(family.likelihood, space, jacobian=jacobian)
    z = space.z_of(anchor if start is None else np.where(np.isnan(start), anchor, start))
    if not np.isfinite(target(z)[0]):
        raise DataError(
            "The likelihood is zero, to machine precision, at the starting values. "
            "Look for extreme outliers, and check any start=, fix= and priors=."
        )
    return survey(family, target, z, search=search, check_quadrature=not jacobian)


def maximum_likelihood(
    family: Family,
    held: Array | None = None,
    *,
    anchor: Array | None = None,
    start: Array | None = None,
    covariance: CovarianceChoice | None = None,
    search: bool = True,
) -> Estimate:
    landscape = explore(family, Prior(family.parameters, FLAT), held=held, anchor=anchor, start=start, search=search)
    return _estimate("mle", family, landscape, covariance or CovarianceChoice(family))


def posterior_mode(family: Family, prior: Prior) -> Estimate:
    anchor = family.start(plain_fit)
    estimate = _estimate("map", family, explore(family, prior, anchor=anchor), CovarianceChoice(family))
    notes = (
        []
        if prior.is_flat
        else prior_influence(prior, estimate.values, estimate.se, nearest_ml(family, anchor, estimate.values))
    )
    return replace(estimate, notes=estimate.notes + notes, covariance="Laplace approximation")


def nearest_ml(family: Family, anchor: Array, theta: Array) -> Estimate:
    return maximum_likelihood(family, anchor=anchor, start=theta, search=False)


def prior_influence(prior: Prior, mode: Array, sd: Array, ml: Estimate) -> list[Note]:
    """Say where the prior, rather than the data, sets the result."""
    labels, notes = np.array(prior.parameters.labels, dtype=object), []
    undetermined = ml.has(SEPARATED, UNIDENTIFIED)
    undetermined[prior.parameters.hidden] = False
    if undetermined.any():
        cause = (
            "predict the response perfectly in some rows" if ml.has(SEPARATED).any() else "carry no information on it"
        )
        text = (
            f"The prior decides {listing(labels[undetermined])}: the regressors {cause}, so the likelihood has no "
            "maximum there. Report the prior with the result, and try another with priors=."
        )
        notes.append(Note(PriorWarning, text))
    with np.errstate(invalid="ignore", divide="ignore"):
        shift = np.where(ml.has(ESTIMATED, BOUNDARY) & (prior.source == DEFAULT), np.abs(mode - ml.values) / sd, 0.0)
    if ml.converged and (moved := shift > _NOTABLE_SHIFT).any():
        text = (
            f"The default priors move {listing(labels[moved])} by up to {shift[moved].max():.1f} standard deviations "
            "from maximum likelihood. The data are weak here: compare with mle(), or state your own priors=."
        )
        notes.append(Note(PriorWarning, text))
    return notes


def _statuses(space: Space, peak: Peak, slopes: Array) -> list[str]:
    """What each parameter's value means, from the bounds that it presses on and the ridges that it moves along."""
    z = np.zeros(len(space.is_free))
    z[space.is_free] = peak.z
    pressed = np.zeros(len(z), dtype=bool)
    pressed[space.is_free] = ~peak.free
    # A bounded parameter is judged by its own coordinate, since its slope in z vanishes at the edge.
    rows = np.where((space.ends > 0)[:, None], space.axes, slopes)
    if (ordered := space.parameters.kinds == "ordered").any():
        rows[ordered] = slopes[ordered]
    on_ridge: Mask = np.linalg.norm(rows @ peak.flat, axis=1) > 1e-4 * np.linalg.norm(rows, axis=1)
    at_edge = pressed | (on_ridge & (((space.ends == 2) & (np.abs(z) > 2)) | ((space.ends == 1) & (z < -4))))
    # Under separation the ridge is a straight line in the coefficients alone.
    is_bounded = space.ends[space.is_free] > 0
    onward = peak.flat @ (peak.flat.T @ np.where(is_bounded, 0.0, peak.z))
    runs_off = np.linalg.norm(onward) > max(0.05, 100 * np.linalg.norm(onward[is_bounded]))
    status = np.select(
        [
            space.is_held,
            ~space.is_free,
            at_edge,
            on_ridge & runs_off & (space.parameters.kinds != "correlation"),
            on_ridge,
        ],
        [FIXED, UNIDENTIFIED, BOUNDARY, SEPARATED, UNIDENTIFIED],
        ESTIMATED,
    )
    return status.tolist()


def _estimate(method: Method, family: Family, landscape: Landscape, covariance: CovarianceChoice) -> Estimate:
    target, (peak, *others) = landscape.target, landscape.peaks
    space, likelihood, parameters = target.space, target.likelihood, family.parameters
    theta, (_, for_kernels, slopes) = space.theta(peak.z), space.jacobians(peak.z)
    at = parameters.for_kernels(theta)
    root = (
        covariance.root(peak.root(), lambda: likelihood.scores(at) @ for_kernels)
        if peak.converged
        else np.zeros((len(peak.z), 1))
    )
    status = _statuses(space, peak, slopes)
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
        flat=slopes @ peak.flat if SEPARATED in status or (UNIDENTIFIED in status and peak.flat.size) else None,
        nodes=getattr(likelihood, "n_nodes", None),
    )
    notes = [
        *_convergence_notes(landscape),
        *_status_notes(estimate, parameters.hidden),
        *covariance.notes(),
        *family.review(theta),
    ]
    if others:
        notes.append(_other_maxima(estimate, peak.value, family.searched()))
    return replace(estimate, notes=notes)


def _convergence_notes(landscape: Landscape) -> list[Note]:
    peak, texts = landscape.peaks[0], []
    if not peak.converged:
        texts.append(
            f"The optimiser did not converge in {peak.iterations} iterations. The values are where it stopped, not "
            "estimates, and have no standard errors. The model may have no maximum on these data: simplify it, pass "
            "start=, or use sample()."
        )
    if not landscape.quadrature_settled:
        texts.append(
            "The quadrature over the group effects still changes at the largest number of nodes, so the result is not "
            "reliable. This happens when the effects dwarf the error: check whether the response varies within groups."
        )
    return [Note(ConvergenceWarning, text) for text in texts]


def _status_notes(estimate: Estimate, hidden: list[int]) -> list[Note]:
    labels, notes = np.array(estimate.labels, dtype=object), []
    if estimate.has(SEPARATED).any():
        text = (
            f"{listing(labels[estimate.has(SEPARATED)])} has no finite estimate: the likelihood keeps rising as it grows, "
            "because these terms predict the response perfectly in some rows (separation). It is not reported; any other "
            "estimates rest on the remaining rows. Remove or merge those terms, or use sample() or map() with a proper prior."
        )
        notes.append(Note(SeparationWarning, text))
    unidentified = estimate.has(UNIDENTIFIED)
    unidentified[hidden] = False
    if unidentified.any():
        text = f"The likelihood is flat along {listing(labels[unidentified])}, so the data do not identify it and it is not reported. Simplify the model."
        notes.append(Note(IdentificationWarning, text))
    for position in np.flatnonzero(estimate.has(BOUNDARY)):
        label, value = labels[position], estimate.values[position]
        remedy = f"Use model.profile({label!r}) or model.sample() instead."
        if label == "sigma_u":
            text = f"sigma_u is on its boundary, 0: the groups differ no more than chance implies, and this is the pooled model. It has no standard error. {remedy}"
        else:
            text = (
                f"{label} = {value:.4g} is on the boundary of its range. It has no standard error, test or interval, and "
                f"the other standard errors treat it as known, so they are too small. {remedy}"
            )
        notes.append(Note(BoundaryWarning, text))
    return notes


def _other_maxima(estimate: Estimate, height: float, shown: list[int]) -> Note:
    def place(theta: Array) -> str:
        return ", ".join(f"{estimate.labels[k]} = {theta[k]:.3f}" for k in shown)

    function = "likelihood" if estimate.method == "mle" else "posterior"
    others = "; ".join(f"{mode.value:.2f} at {place(mode.theta)}" for mode in estimate.other_modes[:4])
    unfinished = " (a higher value is on a ridge where the optimiser found no maximum)" * (
        max(m.value for m in estimate.other_modes) > height
    )
    text = (
        f"The {function} has {1 + len(estimate.other_modes)} maxima. This fit is the highest, with log-{function} "
        f"{height:.2f} at {place(estimate.values)}. Also found: {others}{unfinished}. Other software may stop at one of "
        "those. See model.profile(), or model.sample(), which weighs them all."
    )
    return Note(MultipleModesWarning, text)
