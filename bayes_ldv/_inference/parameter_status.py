"""What a peak means for each parameter, and what to tell the user about it."""

import numpy as np

from bayes_ldv._errors import (
    BoundaryWarning,
    ConvergenceWarning,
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
    Note,
)
from bayes_ldv._families.parameters import Parameters
from bayes_ldv._inference.modes import Landscape
from bayes_ldv._inference.priors.joint import DEFAULT, Prior
from bayes_ldv._inference.target import Target
from bayes_ldv._numerics.compiler import Array, Mask
from bayes_ldv._numerics.newton import Peak

# A default prior is said to move an estimate when it shifts it by this many posterior sd.
_NOTABLE_SHIFT = 0.5
_EXACT_FIT = 1e-6
# A direction that is this much one parameter's is that parameter's alone.
_ALONE = 0.99


def statuses(target: Target, peak: Peak, slopes: Array) -> list[str]:
    """What each parameter's value means, from the bounds that it presses on and the ridges that it moves along."""
    space, parameters = target.space, target.space.parameters
    z = np.zeros(len(space.is_free))
    z[space.is_free] = peak.z
    pressed = np.zeros(len(z), dtype=bool)
    pressed[space.is_free] = ~peak.free
    # A bounded parameter is judged by its own coordinate, since its slope in z vanishes at the edge.
    rows = np.where((space.ends > 0)[:, None], space.axes, slopes)
    if (ordered := parameters.kinds == "ordered").any():
        rows[ordered] = slopes[ordered]
    movement, is_far = np.abs(rows @ peak.flat), np.isfinite(parameters.reach) & (np.abs(z) > 4)
    # A maximum close to the normal model or to independence looks flat, and the little that moves with it is not.
    leads = np.abs(space.axes @ peak.flat) > _ALONE * np.linalg.norm(space.axes, axis=1)[:, None]
    movement[np.ix_(~is_far, leads[is_far].any(axis=0))] = 0.0
    is_flat: Mask = np.linalg.norm(movement, axis=1) > 1e-4 * np.linalg.norm(rows, axis=1)
    at_edge = pressed | (is_flat & (((space.ends == 2) & (np.abs(z) > 2)) | ((space.ends == 1) & (z < -4))))
    at_edge |= is_flat & is_far
    with np.errstate(over="ignore"):
        at_edge |= is_flat & (np.abs(space.theta(peak.z)) > parameters.plateaus)
    # A singular matrix is the edge for all the correlations of its row together.
    for position in np.flatnonzero(at_edge & space.prior.is_correlation).tolist():
        matrix = parameters.matrix_of(position)
        row = matrix.pairs[position][0]
        if row < len(matrix.order):
            # Two rules that are one leave their correlations with any other error no room to differ.
            at_edge[matrix.positions] |= is_flat[matrix.positions]
        at_edge[[other for other, pair in matrix.pairs.items() if pair[0] == row]] = True
    # Under separation the ridge is a straight line in the coefficients alone. The start may be far along it already.
    is_bounded = ((space.ends > 0) | np.isfinite(parameters.reach))[space.is_free]
    points = peak.z, space.from_no_effects(peak.z)
    ways = (peak.flat @ (peak.flat.T @ np.where(is_bounded, 0.0, point)) for point in points)
    runs_off = any(np.linalg.norm(way) > max(0.05, 100 * np.linalg.norm(way[is_bounded])) for way in ways)
    if runs_off and (is_flat & parameters.gain.any(axis=0)).any():
        # With scale=, a curved ridge may lead as far from the start. Separation also fits some row exactly.
        runs_off = np.abs(target.likelihood.by_unit(space.for_kernels(peak.z))).min() < _EXACT_FIT
    status = np.select(
        [
            space.is_fixed,
            ~space.is_free,
            at_edge,
            is_flat & runs_off & (parameters.kinds != "correlation"),
            is_flat,
        ],
        [FIXED, UNIDENTIFIED, BOUNDARY, SEPARATED, UNIDENTIFIED],
        ESTIMATED,
    )
    return status.tolist()


def convergence_notes(landscape: Landscape) -> list[Note]:
    peak, texts = landscape.peaks[0], []
    if not peak.converged:
        texts.append(
            f"The optimiser did not converge in {peak.iterations} iterations. The values are where it stopped, not "
            "estimates, and have no standard errors. The model may have no maximum on these data: simplify it, pass "
            "start=, or use sample()."
        )
    if not landscape.quadrature_settled:
        texts.append(
            "The quadrature over the group effects does not settle, so the result is not reliable. This happens when "
            "the effects dwarf the error: check whether the response varies within groups. It also happens when the "
            "errors' correlation runs to 1 or -1, as a skewed outcome can make it: try margin='flexible', or hold it "
            "with fix=."
        )
    return [Note(ConvergenceWarning, text) for text in texts]


def status_notes(estimate: Estimate, family: Family) -> list[Note]:
    parameters, labels, notes = family.parameters, np.array(estimate.labels, dtype=object), []
    if estimate.has(SEPARATED).any():
        text = (
            f"There is no finite estimate of {listing(labels[estimate.has(SEPARATED)])}: the likelihood rises for "
            "ever, because the regressors predict the response perfectly in some rows (separation). No value is "
            "reported, and any other estimates rest on the remaining rows. Remove or merge those terms, or use "
            "sample() or map() with a proper prior."
        )
        notes.append(Note(SeparationWarning, text))
    unidentified = estimate.has(UNIDENTIFIED)
    unidentified[parameters.hidden] = False
    if unidentified.any():
        text = (
            f"The data do not identify {listing(labels[unidentified])}: the likelihood is flat there, so no value is "
            "reported. Simplify the model."
        )
        notes.append(Note(IdentificationWarning, text))
    return notes + _boundary_notes(estimate, family)


def at_simpler_end(status: list[str], theta: Array, parameters: Parameters) -> Mask:
    """Which parameters are on the boundary at which a simpler model holds."""
    units, ends = parameters.units, parameters.valid_ends
    is_near = np.where(np.isinf(ends), np.abs(theta) > parameters.plateaus, np.abs(theta - ends) < 0.02 * units)
    return is_near & (np.array(status) == BOUNDARY)


def _boundary_notes(estimate: Estimate, family: Family) -> list[Note]:
    parameters = family.parameters
    at_edge, may_be_zero, texts = estimate.has(BOUNDARY), parameters.may_be_zero, []
    for k in np.flatnonzero(at_edge & may_be_zero).tolist():
        label = estimate.labels[k]
        meaning = ", and this is the pooled model" if at_edge[may_be_zero].all() else " in this respect"
        texts.append(
            f"{label} is on its boundary, 0: the groups differ no more than chance implies{meaning}. It has no "
            f"standard error. For an interval, use {family.beyond_wald(label)}."
        )
    is_simpler = at_simpler_end(estimate.status, estimate.values, parameters)
    for k in np.flatnonzero(is_simpler).tolist():
        label, simpler = estimate.labels[k], parameters.block_of(k).simpler
        assert simpler is not None
        infinity = f"{'minus ' * bool(estimate.values[k] < 0)}infinity (shown as {estimate.values[k]:.3g})"
        end = f"{simpler.value:g}" if np.isfinite(simpler.value) else infinity
        texts.append(
            f"{label} is on its boundary, {end}: {simpler.meaning}. It has no standard error, and the others treat it "
            f"as known. For an interval, use {family.beyond_wald(label)}."
        )
    at_edge &= ~may_be_zero & ~is_simpler
    if values := {estimate.labels[k]: estimate.values[k] for k in np.flatnonzero(at_edge)}:
        inside = np.flatnonzero(at_edge & (parameters.kinds == "correlation") & (np.abs(estimate.values) < 0.99))
        where = "the boundary of its range"
        if len(values) > 1 and len(inside):
            whose = "errors'" if inside[0] in parameters.errors.pairs else "group effects'"
            where = f"the boundary: the {whose} correlation matrix is singular"
        texts.append(
            f"The estimate {', '.join(f'{label} = {value:.4g}' for label, value in values.items())} is on {where}. "
            "It has no standard error, test or interval, and the other standard errors treat it as known, so they "
            f"are too small. Use {family.beyond_wald(next(iter(values)))} instead."
        )
    return [Note(BoundaryWarning, text) for text in texts]


def other_maxima(estimate: Estimate, height: float, family: Family) -> Note:
    def place(theta: Array) -> str:
        return ", ".join(f"{estimate.labels[k]} = {theta[k]:.3f}" for k in family.searched())

    function = "likelihood" if estimate.method == "mle" else "posterior"
    others = "; ".join(f"{mode.value:.2f} at {place(mode.theta)}" for mode in estimate.other_modes[:4])
    unfinished = " (a higher value is on a ridge where the optimiser found no maximum)" * (
        max(m.value for m in estimate.other_modes) > height
    )
    text = (
        f"The {function} has {1 + len(estimate.other_modes)} maxima. This fit is the "
        f"highest{' that converged' * bool(unfinished)}, with log-{function} {height:.2f} at "
        f"{place(estimate.values)}. Also found: {others}{unfinished}. Other software may stop at one of those. See "
        f"{family.beyond_wald()}, which weighs them all."
    )
    return Note(MultipleModesWarning, text)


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
    if not ml.converged:
        text = (
            "Maximum likelihood finds no maximum near this result, so the priors may be what holds it in place. "
            "Report them with it, and try others with priors=."
        )
        notes.append(Note(PriorWarning, text))
    with np.errstate(invalid="ignore", divide="ignore"):
        shift = np.where(ml.has(ESTIMATED, BOUNDARY) & (prior.source == DEFAULT), np.abs(mode - ml.values) / sd, 0.0)
    # No posterior follows an estimate to infinity, and the shape's other parameters make up for that.
    plateaus = prior.parameters.plateaus
    shift[np.isfinite(plateaus) & (np.abs(ml.values) > plateaus).any()] = 0.0
    if ml.converged and (moved := shift > _NOTABLE_SHIFT).any():
        whose = "The priors, yours and the defaults together," if prior.own else "The default priors"
        text = (
            f"{whose} move {listing(labels[moved])} by up to {shift[moved].max():.1f} posterior standard deviations "
            "from maximum likelihood. Compare with mle(), and report the priors or try others with priors=."
        )
        notes.append(Note(PriorWarning, text))
    return notes
