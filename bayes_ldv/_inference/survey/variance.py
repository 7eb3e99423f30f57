"""The design-based covariance of an estimate, from its influence: how it moves with each unit's weight."""

from dataclasses import replace

import numpy as np

from bayes_ldv._data.survey.design import Design, Replicated
from bayes_ldv._errors import DataWarning, SpecificationError, listing
from bayes_ldv._families.base import Family
from bayes_ldv._families.estimate import ESTIMATED, Estimate, Note, standardised, symmetric_root
from bayes_ldv._inference.survey.replicates import replicate_changes
from bayes_ldv._inference.target import Target
from bayes_ldv._numerics.compiler import Array
from bayes_ldv._numerics.newton import Peak

# The share of a parameter's variance, were the units independent, above which one PSU decides it.
_ONE_PSU = 0.8


def whitened_scores(family: Family, target: Target, z: Array, axes: Array) -> Array:
    """Each unit's score along `axes`, which are directions in z."""
    space, likelihood = target.space, target.likelihood
    assert family.design is not None
    given = np.ones(family.n_units) if likelihood.weights is None else likelihood.weights
    if np.abs(given - family.design.weights).max() > 1e-8 * given.max():
        raise SpecificationError(f"{family.title} cannot use the 'weights' of survey=. Leave that key out.")
    return likelihood.scores(space.for_kernels(z)) @ (space.jacobians(z)[1] @ axes)


def prior_share(target: Target, z: Array, axes: Array, flat: Array | None) -> Array:
    """A root of the part of the information that the sandwich keeps as it is, along `axes` that make all of it 1.

    That is the prior's part, without which a parameter that the prior decides would have no variance. It is also all
    that lies along `flat`, where the likelihood has no maximum and the scores vanish.
    """
    space, identity = target.space, np.eye(axes.shape[1])
    if space.prior.is_flat:
        return identity[:, :0]
    centred, (_, moves, slopes) = space.parameters.centred(space.theta(z)), space.jacobians(z)
    own = target.likelihood.information(space.parameters.basis @ centred, space.parameters.room(centred))
    if flat is not None:
        ridges = np.linalg.qr(standardised(slopes @ axes, flat))[0]
        axes = axes @ (identity - ridges @ ridges.T)
    return symmetric_root(identity - (moves @ axes).T @ own @ (moves @ axes))


def at_peak(estimate: Estimate, family: Family, target: Target, peak: Peak, flat: Array | None = None) -> Estimate:
    """A maximum of the weighted likelihood under its design's covariance. With a prior, `flat` is that of ML."""
    design = family.design
    assert design is not None
    if not peak.converged:
        return replace(estimate, covariance=design.description, df=design.df)
    axes = peak.root()
    whitened, slopes = whitened_scores(family, target, peak.z, axes), target.space.jacobians(peak.z)[2] @ axes
    influence, notes = slopes @ whitened.T, list[Note]()
    if isinstance(design, Replicated):
        changes, notes = replicate_changes(design, target, peak, whitened)
        influence = np.hstack([influence, changes])
    estimate = replace(estimate, influence=influence, notes=estimate.notes + notes)
    return from_influence(estimate, design, slopes @ prior_share(target, peak.z, axes, flat))


def from_influence(estimate: Estimate, design: Design, from_prior: Array | None = None) -> Estimate:
    """`from_prior` is a root of the part of the covariance that no sample moves."""
    assert estimate.influence is not None
    by_unit, by_replicate = np.split(estimate.influence, [len(design.weights)], axis=1)
    deviations = design.scaled(by_replicate) if isinstance(design, Replicated) else design.deviations(by_unit.T)
    from_prior = by_unit[:, :0] if from_prior is None else from_prior
    basis, triangle = np.linalg.qr(np.hstack([deviations, from_prior]).T)
    estimate = replace(
        estimate,
        root=triangle.T,
        loadings=basis[: deviations.shape[1]].T,
        design_effects=design_effects(design, by_unit, triangle.T, from_prior),
        covariance=design.description,
        df=design.df,
    )
    notes = [note for note in few_psus(design, estimate, by_unit, from_prior) if note not in estimate.notes]
    return replace(estimate, notes=estimate.notes + notes)


def design_effects(design: Design, by_unit: Array, root: Array, from_prior: Array) -> Array:
    """Each variance, over that from a simple random sample of as many units from the same population (Kish, 1965)."""
    n = len(design.weights)
    simple = by_unit**2 @ design.weights * n / (n - 1) + (from_prior**2).sum(axis=1)
    with np.errstate(invalid="ignore", divide="ignore"):
        return (root**2).sum(axis=1) / simple


def few_psus(design: Design, estimate: Estimate, by_unit: Array, from_prior: Array) -> list[Note]:
    estimated = estimate.has(ESTIMATED)
    if design.rank >= estimated.sum():
        squares = by_unit.T**2
        whole = design.weights @ squares + (from_prior**2).sum(axis=1)
        if not (alone := estimated & (design.largest_total(squares) > _ONE_PSU * whole)).any():
            return []
        text = (
            f"{listing(np.array(estimate.labels)[alone].tolist())} rests almost wholly on one PSU, whose own variation "
            "no design can show. Its standard error may be far too small. Merge rare levels, or do not test it."
        )
        return [Note(DataWarning, text)]
    text = (
        f"The design gives the rows in use only {design.rank} degree(s) of freedom, fewer than the parameters. So the "
        f"standard errors are rough, and no more than {design.rank} restriction(s) can be tested together. Remove "
        "terms, or widen the subpopulation."
    )
    return [Note(DataWarning, text)]
