"""The scores and information for the shape of a normal error, from the normal model's own kernels.

To first order, skewness, tails and a varying spread each move a standardised error e to e + psi h(e). So their
derivatives follow from the likelihood's derivatives in the data, and no wider model has to be built or compiled. The
log-likelihood is concave in psi, which gives the test a good size on the observed information.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bayes_ldv._families.latent.variable import LatentVariable
from bayes_ldv._numerics.compiler import Array, Indices
from bayes_ldv._numerics.kernel import TILE, Kernel
from bayes_ldv._numerics.kernels.latent import BETWEEN, EXACT, Latent
from bayes_ldv._numerics.likelihood import Likelihood
from bayes_ldv._numerics.tiles import PackedSegment

SKEW, TAIL, SPREAD = slice(0, 1), slice(1, 2), slice(2, None)
# In standard deviations of the error.
_STEP = 1e-6
_CELLS_AT_ONCE = 60_000
# The means of sqrt(1 + e**2), and of the slope of sqrt(1 + e**2) asinh(e). Without them h would move the mean and sd.
_SKEW_SHIFT, _TAIL_STRETCH = 1.3545308064813, 1.4614553162419


@dataclass(frozen=True)
class ShapeScores:
    """For skew, tail, and then each regressor of the spread."""

    total: Array
    information: Array
    # With the model's own parameters, in the kernels' basis.
    cross_information: Array
    # Units by scores, unweighted, with no rows unless they were asked for.
    by_unit: Array


@dataclass(frozen=True)
class _Place:
    """Where a variable stands among a kernel's inputs and data."""

    latent: Latent
    mean: int
    sigma: int
    point: int


def _place(segment: PackedSegment, variable: LatentVariable) -> _Place | None:
    """Each `Latent` of a nest has its own entries first, and then those of the kernel within."""
    whole, sigmas = segment.kernel, segment.link_input[segment.link_parameter == variable.sigma].tolist()
    kernel: Kernel | None = whole
    mean = 0
    while kernel is not None:
        if isinstance(kernel, Latent):
            if kernel.has_sigma and (first := whole.n_indices + whole.n_shared - kernel.n_shared) in sigmas:
                return _Place(kernel, mean, first, whole.n_data - kernel.n_data)
            mean += 1 + kernel.has_scale
        kernel = getattr(kernel, "error", None) or getattr(kernel, "inner", None)
    return None


def _unpacked(segment: PackedSegment, width: int) -> Iterator[tuple[Array, Array, Indices, Array]]:
    """A few tiles at a time: the design with its offsets and a row of ones, the data, units and multipliers."""
    count = max(_CELLS_AT_ONCE // (TILE * width), 8)
    for start in range(0, len(segment.sizes), count):
        tiles = slice(start, start + count)
        # A short tile repeats its last row.
        multipliers = (np.arange(TILE) < segment.sizes[tiles, None]).astype(float)
        multipliers *= segment.multipliers[tiles] if len(segment.multipliers) else 1.0
        parts = [segment.design[tiles].swapaxes(0, 1), segment.offsets[tiles].swapaxes(0, 1)]
        design = np.concatenate([*parts, np.ones((1, *multipliers.shape))])
        data = segment.data[tiles].swapaxes(0, 1).reshape(-1, multipliers.size)
        yield design.reshape(len(design), -1), data, segment.units[tiles].ravel(), multipliers.ravel()


def _loadings(segment: PackedSegment, at: Array) -> Array:
    """The matrix that takes an unpacked design to the kernel's inputs."""
    width, offsets = segment.design.shape[1], len(segment.offset_input)
    loadings = np.zeros((segment.kernel.n_indices + segment.kernel.n_shared, width + offsets + 1))
    np.add.at(loadings, (segment.link_input, segment.link_column), at[segment.link_parameter])
    loadings[segment.offset_input, width + np.arange(offsets)] = 1.0
    return loadings


def _moves(error: Array, z: Array) -> tuple[Array, Array]:
    """h(e) for each direction, which for skew and tail are those of the flexible margin, and its slope in e."""
    root = np.sqrt(1 + error * error)
    angle, ratio = np.copysign(np.log(np.abs(error) + root), error), error / root
    moves, slopes = np.empty((2, 2 + len(z), len(error)))
    moves[0], moves[1] = root - _SKEW_SHIFT, root * angle - _TAIL_STRETCH * error
    slopes[0], slopes[1], slopes[2:] = ratio, ratio * angle + (1 - _TAIL_STRETCH), z
    np.multiply(z, error, out=moves[2:])
    return moves, slopes


def _slopes(kernel: Kernel, place: _Place, inputs: Array, data: Array, sd: Array) -> tuple[Array, Array]:
    """The kernel's slopes in its inputs; and in the standardised point and, of an interval, the width."""
    slopes = kernel(inputs[: kernel.n_indices], inputs[kernel.n_indices :, 0], data)[1:]
    by_point = -sd * slopes[place.mean]
    if place.latent.seen != BETWEEN:
        return slopes, by_point[None]
    stretch = -sd * inputs[place.sigma] * slopes[place.sigma] - (data[place.point] - inputs[place.mean]) * by_point
    return slopes, np.array([by_point, stretch / data[place.point + 1]])


def shape_scores(
    likelihood: Likelihood, at: Array, variable: LatentVariable, regressors: list[Array], *, by_unit: bool
) -> ShapeScores:
    """`at` is in the kernels' basis, and `regressors` of the spread are centred columns over the sample's rows."""
    size, weights = 2 + len(regressors), likelihood.weights
    total, own, cross = np.zeros(size), np.zeros((size, size)), np.zeros((len(at), size))
    units_scores = np.zeros((likelihood.n_units * by_unit, size))
    for segment in likelihood.segments:
        if (place := _place(segment, variable)) is None:
            continue
        kernel, seen = segment.kernel, place.latent.seen
        loadings = _loadings(segment, at)
        for design, data, units, multipliers in _unpacked(segment, len(segment.link_input)):
            inputs, counts = loadings @ design, multipliers if weights is None else multipliers * weights[units]
            sd = inputs[place.sigma] * (np.exp(inputs[place.mean + 1]) if place.latent.has_scale else 1.0)
            error = (data[place.point] - inputs[place.mean]) / sd
            z = np.array([column[units] for column in regressors]).reshape(-1, len(units))
            if seen == BETWEEN:
                low, high = (_moves(error + side * data[place.point + 1] / sd, z)[0] for side in (-0.5, 0.5))
                moves = [(low + high) / 2, high - low]
            else:
                *moves, jacobian = _moves(error, z)
            slopes, by_data = _slopes(kernel, place, inputs, data, sd)
            for k, move in enumerate(moves):
                shifted = data.copy()
                shifted[place.point + k] += _STEP * sd
                new_slopes, new_by_data = _slopes(kernel, place, inputs, shifted, sd)
                falls = (slopes - new_slopes) * (counts / _STEP)
                np.add.at(
                    cross, segment.link_parameter, (falls[segment.link_input] * design[segment.link_column]) @ move.T
                )
                for other, curvature in zip(moves, (by_data - new_by_data) * (counts / _STEP), strict=True):
                    own += (move * curvature) @ other.T
                total += move @ (by_data[k] * counts)
            if seen == EXACT:
                own += (jacobian * counts) @ jacobian.T
                total += jacobian @ counts
            if by_unit:
                scores = sum(map(np.multiply, moves, by_data)) + (jacobian if seen == EXACT else 0.0)
                np.add.at(units_scores, units, (scores * multipliers).T)
    # The data were moved by psi h times the fitted sd. Moving the error itself is what keeps the likelihood concave.
    cross[variable.sigma] -= total / at[variable.sigma]
    return ShapeScores(total, (own + own.T) / 2, cross.T, units_scores)
