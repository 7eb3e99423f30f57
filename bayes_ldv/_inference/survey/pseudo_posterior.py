"""Stretch the draws of a weighted pseudo-posterior to the design's covariance (Williams and Savitsky, 2021).

With H the information at the mode and J the design's variance of the score, the draws have a spread of about 1 / H
where J / H**2 is wanted. The map is linear in the sampler's unconstrained coordinates, so every draw stays in range. It
is the identity where J = H, and so keeps the skewness of a posterior that needs no correction.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayes_ldv._data.survey.design import Design
from bayes_ldv._errors import DataWarning, MultipleModesWarning
from bayes_ldv._families.base import Family
from bayes_ldv._families.estimate import Estimate, Note, standardised
from bayes_ldv._families.mills import compress
from bayes_ldv._inference.survey.variance import design_effects, few_psus, prior_share, whitened_scores
from bayes_ldv._inference.target import Target
from bayes_ldv._numerics.compiler import Array, Indices

# The correction takes the design's covariance as known. On this many degrees of freedom, 95% intervals then cover 92%.
_FEWEST_DF = 10


class _AtMode:
    def __init__(self, family: Family, target: Target, mode: Array, flat: Array | None) -> None:
        assert family.design is not None
        curvatures, vectors = np.linalg.eigh(target.information(mode))
        self.axes = vectors / np.sqrt(np.abs(curvatures))
        self.scores = whitened_scores(family, target, mode, self.axes)
        self.deviations, self.prior = family.design.deviations(self.scores), prior_share(target, mode, self.axes, flat)
        self.slopes = target.space.jacobians(mode)[2] @ self.axes

    def stretched(self, z: Array) -> Array:
        variances, vectors = np.linalg.eigh(self.deviations @ self.deviations.T + self.prior @ self.prior.T)
        stretch = self.axes @ (vectors * np.sqrt(np.abs(variances))) @ vectors.T
        centre = z.mean(axis=0)
        return centre + (stretch @ np.linalg.solve(self.axes, (z - centre).T)).T


def corrected(
    estimate: Estimate,
    family: Family,
    target: Target,
    z: Array,
    modes: Sequence[Array],
    mode_of_draw: Indices,
    flat: Array | None,
) -> Estimate:
    """`z` has the estimate's draws, one a row. Those of each mode are stretched about their own mean.

    `flat` is that of the ML estimate.
    """
    design, counts = family.design, np.bincount(mode_of_draw)
    assert design is not None and estimate.draws is not None
    z, at_modes = z.copy(), {k: _AtMode(family, target, modes[k], flat) for k in np.flatnonzero(counts).tolist()}
    for k, at_mode in at_modes.items():
        z[mode_of_draw == k] = at_mode.stretched(z[mode_of_draw == k])
    thetas, main = target.space.theta(z), at_modes[int(counts.argmax())]
    mean = thetas.mean(axis=0)
    root = compress((thetas - mean).T / np.sqrt(len(thetas) - 1))
    deviations, from_prior = main.slopes @ main.deviations, main.slopes @ main.prior
    influence = main.slopes @ main.scores.T
    return replace(
        estimate,
        values=mean,
        root=root,
        draws=thetas.reshape(estimate.draws.shape),
        df=design.df,
        loadings=_loadings(root, deviations),
        design_effects=design_effects(design, influence, np.hstack([deviations, from_prior]), from_prior),
        covariance="standard deviation of the pseudo-posterior, corrected to the survey design",
        notes=estimate.notes + few_psus(design, estimate, influence, from_prior) + _notes(estimate, design),
    )


def _loadings(root: Array, deviations: Array) -> Array:
    """The draws' spread is the design's only to Monte Carlo error, so the correlations are cut back to 1."""
    left, sizes, right = np.linalg.svd(standardised(root, deviations), full_matrices=False)
    return (left * np.minimum(sizes, 1)) @ right


def _notes(estimate: Estimate, design: Design) -> list[Note]:
    notes = []
    if design.df < _FEWEST_DF:
        text = (
            f"The design has only {design.df} degree(s) of freedom, and the corrected posterior takes its covariance "
            "as known, so the intervals are too narrow. Use mle() or map(), whose t intervals allow for that."
        )
        notes.append(Note(DataWarning, text))
    if estimate.other_modes:
        text = (
            "Each mode's spread is corrected to the survey design, but their shares of the draws are those of "
            "independent rows. So the data favour the larger mode less clearly than the shares say."
        )
        notes.append(Note(MultipleModesWarning, text))
    return notes
