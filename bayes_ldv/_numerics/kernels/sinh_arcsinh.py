"""The flexible margin: an error that is sinh((asinh(v) + skew) / tail) for a normal score v (Jones and Pewsey, 2009).

The error is shifted and scaled to mean 0 and sd 1, so that `skew = 0, tail = 1` is the standard normal.
"""

import math

import numpy as np

from bayes_ldv._numerics.compiler import Array, Vector, compiled, inlined, routine, scratch, wide_vectors
from bayes_ldv._numerics.elementary import dot, exp, log, log1p
from bayes_ldv._numerics.kernel import TILE, Kernel, Named, Row, copy_rows, data, index, parameter
from bayes_ldv._numerics.kernels.latent import ABOVE, BETWEEN, EXACT

# The trapezoid rule in t = asinh(v) >= 0, where the normal density falls doubly exponentially.
_COUNT = 64
_NODES = (np.arange(_COUNT) + 0.5) / 16
_WEIGHTS = np.exp(-(np.sinh(_NODES) ** 2) / 2) * np.cosh(_NODES)
_WEIGHTS /= _WEIGHTS.sum()


@compiled
def raw_moments(skew: float, tail: float) -> tuple[float, float, float, float, float, float]:
    """The raw error's mean and its slopes in skew and tail, then the same for its sd.

    With q = 1 / tail and b = q skew, the error is cosh(b) sinh(q t) + sinh(b) cosh(q t), in two uncorrelated terms.
    """
    wide_vectors()
    q, b = 1.0 / tail, skew / tail
    sinh, excess, weighted, timed = scratch(_COUNT), scratch(_COUNT), scratch(_COUNT), scratch(_COUNT)
    for k in range(_COUNT):
        half = exp(0.5 * q * _NODES[k])
        # cosh(q t) - 1, without the cancellation.
        excess[k] = 0.5 * (half - 1.0 / half) ** 2
        sinh[k] = 0.5 * (half * half - 1.0 / (half * half))
        weighted[k], timed[k] = _WEIGHTS[k] * excess[k], _WEIGHTS[k] * _NODES[k] * sinh[k]
    cosh_less_one = dot(_COUNT, _WEIGHTS, excess)
    square = dot(_COUNT, weighted, excess)
    sinh_variance, cosh_variance = square + 2.0 * cosh_less_one, square - cosh_less_one**2
    for k in range(_COUNT):
        weighted[k] = 1.0
    cosh_by_q, product = dot(_COUNT, timed, weighted), dot(_COUNT, timed, excess)
    sinh_b, cosh_b = math.sinh(b), math.cosh(b)

    mean, mean_by_b = sinh_b * (1.0 + cosh_less_one), cosh_b * (1.0 + cosh_less_one)
    sd = math.sqrt(cosh_b**2 * sinh_variance + sinh_b**2 * cosh_variance)
    sd_by_b = sinh_b * cosh_b * (sinh_variance + cosh_variance) / sd
    sd_by_q = (cosh_b**2 * (product + cosh_by_q) + sinh_b**2 * (product - cosh_less_one * cosh_by_q)) / sd
    mean_by_tail = -q * (b * mean_by_b + q * sinh_b * cosh_by_q)
    return mean, q * mean_by_b, mean_by_tail, sd, q * sd_by_b, -q * (b * sd_by_b + q * sd_by_q)


@inlined
def _asinh(w: float, root: float) -> float:
    """`root` is sqrt(1 + w**2)."""
    size = log1p(abs(w) + w * w / (1.0 + root))
    return -size if w < 0.0 else size


@routine
def to_scores(skew: float, tail: float, errors: Vector, scores: Vector) -> None:
    """The normal score of each standardised error, for predictions. Infinities stay."""
    mean, _, _, sd, _, _ = raw_moments(skew, tail)
    for i in range(len(errors)):
        scores[i] = math.sinh(tail * math.asinh(mean + sd * errors[i]) - skew)


@inlined
def raw_error(skew: float, tail: float, score: float) -> float:
    growth = exp((_asinh(score, math.sqrt(1.0 + score * score)) + skew) / tail)
    return 0.5 * (growth - 1.0 / growth)


@routine
def to_errors(skew: float, tail: float, scores: Vector, errors: Vector) -> None:
    """The inverse of `to_scores`, for finite scores."""
    mean, _, _, sd, _, _ = raw_moments(skew, tail)
    for i in range(len(scores)):
        errors[i] = (raw_error(skew, tail, scores[i]) - mean) / sd


@compiled
def _transform(n: int, skew: float, tail: float, error: Array, score: Array, log_slope: Array) -> None:
    """The score and the log of its slope in the error. Each has four rows: itself, and by error, skew and tail."""
    wide_vectors()
    mean, mean_by_skew, mean_by_tail, sd, sd_by_skew, sd_by_tail = raw_moments(skew, tail)
    inverse_root, angle, growth = scratch(TILE), scratch(TILE), scratch(TILE)
    for i in range(n):
        w = mean + sd * error[i]
        root = math.sqrt(1.0 + w * w)
        inverse_root[i], angle[i] = 1.0 / root, _asinh(w, root)
    for i in range(n):
        growth[i] = exp(tail * angle[i] - skew)
    for i in range(n):
        decay = 1.0 / growth[i]
        score[0, i], growth[i] = 0.5 * (growth[i] - decay), 0.5 * (growth[i] + decay)
    cosh = growth
    for i in range(n):
        score[1, i] = cosh[i] * tail * sd * inverse_root[i]
    for i in range(n):
        log_slope[0, i] = log(score[1, i])
    for k in range(3):
        # The slopes of the raw error w, of tail asinh(w) - skew, and of log(tail sd).
        constant = (sd, mean_by_skew, mean_by_tail)[k]
        linear, by_skew, by_tail = (0.0, sd_by_skew, sd_by_tail)[k], 1.0 * (k == 1), 1.0 * (k == 2)
        of_score, of_log, of_factor = score[1 + k], log_slope[1 + k], linear / sd + by_tail / tail
        for i in range(n):
            by_w = (constant + linear * error[i]) * inverse_root[i]
            by_angle = tail * by_w - by_skew + by_tail * angle[i]
            of_score[i] = cosh[i] * by_angle
            of_log[i] = of_factor - (mean + sd * error[i]) * inverse_root[i] * by_w
        for i in range(n):
            of_log[i] += of_score[i] * score[0, i] / (cosh[i] * cosh[i])


class SinhArcsinh(Kernel):
    """Turn the last standardised point, or interval, into normal scores, and call the kernel of those."""

    inner: Kernel
    seen: int

    other_indices = index(count=lambda self: self.inner.n_indices - 1 - (self.seen == BETWEEN))
    x, width = index(), index(when=lambda self: self.seen == BETWEEN)
    skew, tail, other_shared = parameter(), parameter(), parameter(count=lambda self: self.inner.n_shared)
    other_data = data(count=lambda self: self.inner.n_data)

    def loglik(self, n: int, row: Named, shared: Named, value: Row, slope: Named) -> None:
        own = len(row.other_indices)
        inputs, by_input = scratch(own + 2, TILE), scratch(own + 2, TILE)
        end, score, low, log_slope = scratch(TILE), scratch(4, TILE), scratch(4, TILE), scratch(4, TILE)
        # An upper tail comes as the lower tail of minus the error, whose skew is the opposite.
        sign = -1.0 if self.seen == ABOVE else 1.0
        is_interval = self.seen == BETWEEN
        for side in range(1 + is_interval):
            for i in range(n):
                end[i] = row.x[i]
            if is_interval:
                for i in range(n):
                    end[i] += (0.5 - side) * row.width[i]
            _transform(n, sign * shared.skew, shared.tail, end, low if side else score, log_slope)
        copy_rows(n, row.other_indices, inputs)
        for i in range(n):
            inputs[own, i] = score[0, i]
        if is_interval:
            for i in range(n):
                inputs[own, i], inputs[own + 1, i] = 0.5 * (score[0, i] + low[0, i]), score[0, i] - low[0, i]

        self.inner.evaluate(n, inputs, shared.other_shared, row.other_data, value, by_input, slope.other_shared)

        copy_rows(n, by_input[:own], slope.other_indices)
        by_score, by_low = by_input[own], by_input[own + 1]
        if is_interval:
            for i in range(n):
                by_score[i], by_low[i] = 0.5 * by_score[i] + by_low[i], 0.5 * by_score[i] - by_low[i]
            for i in range(n):
                slope.width[i] = 0.5 * (by_score[i] * score[1, i] - by_low[i] * low[1, i])
        for k in range(1, 4):
            total = score[k]
            for i in range(n):
                total[i] *= by_score[i]
            if is_interval:
                for i in range(n):
                    total[i] += by_low[i] * low[k, i]
            if self.seen == EXACT:
                for i in range(n):
                    total[i] += log_slope[k, i]
        if self.seen == EXACT:
            for i in range(n):
                value[i] += log_slope[0, i]
        for i in range(n):
            slope.x[i], slope.skew[i], slope.tail[i] = score[1, i], sign * score[2, i], score[3, i]
