"""What is seen of one latent variable, y* = mean + sigma exp(log_scale) error: a tail, an interval or its value."""

import math

from bayes_ldv._numerics.compiler import scratch
from bayes_ldv._numerics.elementary import exp
from bayes_ldv._numerics.kernel import TILE, Kernel, Named, Row, copy_rows, data, index, parameter

BELOW, ABOVE, BETWEEN, EXACT = range(4)


class Latent(Kernel):
    """Standardise, call the error's own kernel, and apply the chain rule.

    That kernel gets any other entries unchanged, and the standardised point after its other indices. So it may be
    another `Latent`, and at the centre of such a nest a joint kernel gets each variable's point in turn.
    """

    # A kernel of the standardised point, and of the width if an interval is seen.
    error: Kernel
    seen: int
    has_scale: bool = False
    has_sigma: bool = False
    n_cuts: int = 0

    mean, log_scale = index(), index(when="has_scale")
    other_indices = index(count=lambda self: self.error.n_indices - 1 - (self.seen == BETWEEN))
    sigma, cuts = parameter(when="has_sigma", otherwise=1.0), parameter(count="n_cuts")
    other_shared = parameter(count=lambda self: self.error.n_shared)
    # Unless cutpoints give them: the limit, the value or an interval's middle, and an interval's width.
    point = data(when=lambda self: not self.n_cuts)
    width = data(when=lambda self: not self.n_cuts and self.seen == BETWEEN)
    other_data = data(count=lambda self: self.error.n_data)

    def loglik(self, n: int, row: Named, shared: Named, value: Row, slope: Named) -> None:
        own = len(row.other_indices)
        standard, by_standard, inverse = scratch(own + 2, TILE), scratch(own + 2, TILE), scratch(TILE)
        x, width, by_x, by_width = standard[own], standard[own + 1], by_standard[own], by_standard[own + 1]
        sign, n_cuts = (-1.0 if self.seen == ABOVE else 1.0), self.n_cuts
        low, high = (shared.cuts[0], shared.cuts[n_cuts - 1]) if n_cuts else (0.0, 0.0)

        # Most models have one sd for all rows, and so no pass that fills `inverse`.
        varies, common = self.has_scale, 1.0 / shared.sigma
        if varies:
            for i in range(n):
                inverse[i] = common * exp(-row.log_scale[i])
        elif n_cuts or self.seen == BETWEEN:
            for i in range(n):
                inverse[i] = common
        if n_cuts:
            for i in range(n):
                x[i] = sign * (0.5 * (low + high) - row.mean[i]) * inverse[i]
        else:
            for i in range(n):
                x[i] = sign * (row.point[i] - row.mean[i]) * (inverse[i] if varies else common)
        if self.seen == BETWEEN:
            for i in range(n):
                width[i] = (high - low if n_cuts else row.width[i]) * inverse[i]

        copy_rows(n, row.other_indices, standard)
        self.error.evaluate(n, standard, shared.other_shared, row.other_data, value, by_standard, slope.other_shared)
        copy_rows(n, by_standard[:own], slope.other_indices)

        jacobian = 1.0 if self.seen == EXACT else 0.0
        for i in range(n):
            slope.mean[i] = -sign * (inverse[i] if varies else common) * by_x[i]
        if varies or self.has_sigma:
            # The slope in the log of the sd, or where sigma alone makes the sd, in sigma.
            by_sd, factor = (slope.log_scale, 1.0) if varies else (slope.sigma, common)
            log_sigma = jacobian * math.log(shared.sigma)
            for i in range(n):
                value[i] -= log_sigma
                by_sd[i] = (-x[i] * by_x[i] - jacobian) * factor
            if self.seen == BETWEEN:
                for i in range(n):
                    by_sd[i] -= width[i] * by_width[i] * factor
        if varies:
            for i in range(n):
                value[i] -= jacobian * row.log_scale[i]
            if self.has_sigma:
                for i in range(n):
                    slope.sigma[i] = slope.log_scale[i] * common
        for cut in range(n_cuts):
            for i in range(n):
                slope.cuts[cut, i] = -slope.mean[i] * (1.0 / n_cuts)
            if n_cuts == 2:
                for i in range(n):
                    slope.cuts[cut, i] += (2 * cut - 1) * by_width[i] * inverse[i]
