"""Two standard normal scores joined by an Archimedean copula, in a selection model (Smith, 2003).

Each family gives log(-log h), for h = P(first score < point | second score = given). Both h and 1 - h follow from that
with all their digits, however near to 0 either is. Every family is exact at independence.
"""

import math

from bayes_ldv._numerics.compiler import Array, compiled, inlined, scratch, wide_vectors
from bayes_ldv._numerics.elementary import exp, log, log1p
from bayes_ldv._numerics.kernel import TILE, Kernel, Named, Row, index, parameter
from bayes_ldv._numerics.normal import INVERSE_SQRT_2PI, LOG_SQRT_2PI, log_cdf_rows, scaled_tail


@inlined
def _log_mean_decay(z: float) -> tuple[float, float]:
    """log((1 - exp(-z)) / z) and its slope, for z >= 0."""
    s, decay = z * z, exp(-z)
    series = s * (1 / 24 - s * (1 / 2880 - s * (1 / 181440 - s * (1 / 9676800 - s / 479001600)))) - 0.5 * z
    series_slope = z * (1 / 12 - s * (1 / 720 - s * (1 / 30240 - s * (1 / 1209600 - s / 47900160)))) - 0.5
    inverse, is_small = 1.0 / (z * (1.0 - decay)), z < 0.3
    value, slope = log((1.0 - decay) ** 2 * inverse), (decay * (1.0 + z) - 1.0) * inverse
    return (series if is_small else value), (series_slope if is_small else slope)


@compiled
def _log_softplus(n: int, w: Array, value: Array, slope: Array) -> None:
    """log(log(1 + exp(w))) and its slope."""
    wide_vectors()
    for i in range(n):
        slope[i] = exp(-abs(w[i]))
    for i in range(n):
        value[i] = max(w[i], 0.0) + log1p(slope[i])
    for i in range(n):
        small, softplus, is_tiny = slope[i], value[i], w[i] < -40.0
        logged, ratio = log(softplus), (small if w[i] < 0.0 else 1.0) / ((1.0 + small) * softplus)
        value[i], slope[i] = (w[i] if is_tiny else logged), (1.0 if is_tiny else ratio)


@inlined
def _log_sum(a: float, b: float) -> tuple[float, float]:
    """log(exp(a) + exp(b)), and the first term's share."""
    small = exp(-abs(a - b))
    return max(a, b) + log1p(small), (1.0 if a > b else small) / (1.0 + small)


@compiled
def _exponential(n: int, sign: float, score: Array, out: Array) -> None:
    """Three rows: x = -log Phi(sign score), which is standard exponential; log x; and its slope in the score."""
    wide_vectors()
    signed, x, log_x, slope = scratch(TILE), out[0], out[1], out[2]
    for i in range(n):
        signed[i] = sign * score[i]
    log_cdf_rows(n, signed, x, slope)
    for i in range(n):
        # Far to the right x underflows, and is the normal's tail.
        is_far, scaled = signed[i] > 30.0, scaled_tail(abs(signed[i]))
        x[i] = -x[i]
        argument = scaled if is_far else x[i]
        log_x[i] = log(argument) - (0.5 * signed[i] ** 2 if is_far else 0.0)
        slope[i] = -sign * (INVERSE_SQRT_2PI if is_far else slope[i]) / argument


@compiled
def _log_growth(n: int, theta: float, exponential: Array, out: Array) -> None:
    """Three rows: log((exp(theta x) - 1) / theta) for the x of `_exponential`, and its slopes in score and theta."""
    wide_vectors()
    for i in range(n):
        x = exponential[0, i]
        value, slope = _log_mean_decay(theta * x)
        out[0, i] = exponential[1, i] + theta * x + value
        out[2, i] = x * (1.0 + slope)
    for i in range(n):
        out[1, i] = exponential[2, i] * (1.0 + theta * out[2, i])


class Conditional(Kernel):
    """A family's log(-log h). Differences may take theta a hair past independence, where it is held."""

    point, given, theta = index(), index(), parameter()


class Frank(Conditional):
    """The odds of h are exp(theta (u - v)) (1 - exp(-theta u)) / (1 - exp(-theta (1 - u)))."""

    def loglik(self, n: int, row: Named, shared: Named, value: Row, slope: Named) -> None:
        # A negative theta is the positive one with the given score reversed.
        theta, sign = abs(shared.theta), (-1.0 if shared.theta < 0.0 else 1.0)
        signed, logs, mills, shares = scratch(3, TILE), scratch(3, TILE), scratch(3, TILE), scratch(3, TILE)
        against, outer = scratch(TILE), scratch(TILE)
        for i in range(n):
            signed[0, i], signed[1, i], signed[2, i] = row.point[i], -row.point[i], sign * row.given[i]
        for k in range(3):
            log_cdf_rows(n, signed[k], logs[k], mills[k])
            for i in range(n):
                shares[k, i] = exp(logs[k, i])
        for i in range(n):
            slope.theta[i] = shares[2, i] - shares[0, i]
            against[i], slope.point[i] = theta * slope.theta[i], -theta * shares[0, i] * mills[0, i]
        for k in range(2):
            side = 2.0 * k - 1.0
            for i in range(n):
                decay, decay_slope = _log_mean_decay(theta * shares[k, i])
                against[i] += side * (logs[k, i] + decay)
                signed[k, i] = decay_slope * shares[k, i]
            for i in range(n):
                slope.point[i] -= mills[k, i] * (1.0 + theta * signed[k, i])
                slope.theta[i] += side * signed[k, i]
        _log_softplus(n, against, value, outer)
        for i in range(n):
            slope.point[i] *= outer[i]
            slope.theta[i] *= sign * outer[i]
            slope.given[i] = shared.theta * outer[i] * shares[2, i] * mills[2, i]


class Clayton(Conditional):
    """-log h is (1 + 1 / theta) log(1 + s), with s = v**theta (u**-theta - 1)."""

    def loglik(self, n: int, row: Named, shared: Named, value: Row, slope: Named) -> None:
        theta = max(shared.theta, 0.0)
        x, y, growth, log_s, outer = scratch(3, TILE), scratch(3, TILE), scratch(3, TILE), scratch(TILE), scratch(TILE)
        _exponential(n, 1.0, row.point, x)
        _exponential(n, 1.0, row.given, y)
        _log_growth(n, theta, x, growth)
        log_theta, log_factor = log(theta), math.log1p(theta)
        for i in range(n):
            growth[0, i] -= theta * y[0, i]
            log_s[i] = growth[0, i] + log_theta
        _log_softplus(n, log_s, value, outer)
        for i in range(n):
            # For a small s, the series of log(log(1 + s) / s) leaves no division by theta.
            over_theta, is_small = exp(growth[0, i]), log_s[i] < -7.0
            s = theta * over_theta
            series = growth[0, i] - s * (1 / 2 - s * (5 / 24 - s * (1 / 8 - s * 251 / 2880)))
            series_slope = s * (5 / 12 - s * (3 / 8 - s * 251 / 720)) - 1 / 2
            value[i] = log_factor + (series if is_small else value[i] - log_theta)
            slope.theta[i] = over_theta * series_slope if is_small else (outer[i] - 1.0) / theta
        for i in range(n):
            slope.point[i] = outer[i] * growth[1, i]
            slope.given[i] = -outer[i] * theta * y[0, i] * y[2, i]
            slope.theta[i] += 1.0 / (1.0 + theta) + outer[i] * (growth[2, i] - y[0, i])


class Gumbel(Conditional):
    """-log h is y (exp(d) - 1) + (theta - 1) d, with x = -log u, y = -log v and d = log(1 + (x / y)**theta) / theta."""

    def loglik(self, n: int, row: Named, shared: Named, value: Row, slope: Named) -> None:
        theta = max(shared.theta, 1.0)
        x, y, power, outer = scratch(3, TILE), scratch(3, TILE), scratch(TILE), scratch(TILE)
        first, by_log_d, share = scratch(TILE), scratch(TILE), scratch(TILE)
        _exponential(n, 1.0, row.point, x)
        _exponential(n, 1.0, row.given, y)
        for i in range(n):
            power[i] = theta * (x[1, i] - y[1, i])
        _log_softplus(n, power, value, outer)
        log_theta, log_excess = math.log(theta), log(theta - 1.0)
        for i in range(n):
            value[i] -= log_theta
            first[i] = exp(value[i])
        for i in range(n):
            d = first[i]
            decay, decay_slope = _log_mean_decay(d)
            first[i], by_log_d[i] = y[1, i] + d + decay, d * (1.0 + decay_slope)
        for i in range(n):
            first[i], share[i] = _log_sum(first[i], log_excess)
        for i in range(n):
            value[i] += first[i]
            by_log_d[i] = 1.0 + share[i] * by_log_d[i]
            slope.theta[i] = by_log_d[i] * (outer[i] * power[i] - 1.0) / theta + exp(-first[i])
        for i in range(n):
            by_log_x = by_log_d[i] * outer[i] * theta
            slope.point[i], slope.given[i] = by_log_x * x[2, i], (share[i] - by_log_x) * y[2, i]


class Joe(Conditional):
    """-log h is -log(1 - P) + (1 - 1 / theta) log(1 + P (1 / Q - 1)), with P = (1 - u)**theta, Q = (1 - v)**theta."""

    def loglik(self, n: int, row: Named, shared: Named, value: Row, slope: Named) -> None:
        theta = max(shared.theta, 1.0)
        x, y, x_growth, y_growth = scratch(3, TILE), scratch(3, TILE), scratch(3, TILE), scratch(3, TILE)
        inner, terms, outer = scratch(2, TILE), scratch(2, TILE), scratch(2, TILE)
        _exponential(n, -1.0, row.point, x)
        _exponential(n, -1.0, row.given, y)
        _log_growth(n, theta, x, x_growth)
        _log_growth(n, theta, y, y_growth)
        log_theta, log_factor = math.log(theta), log((theta - 1.0) / theta)
        for i in range(n):
            inner[0, i], inner[1, i] = -x_growth[0, i] - log_theta, y_growth[0, i] + log_theta - theta * x[0, i]
        for k in range(2):
            _log_softplus(n, inner[k], terms[k], outer[k])
        for i in range(n):
            value[i], share = _log_sum(terms[0, i], terms[1, i] + log_factor)
            outer[0, i] *= share
        for i in range(n):
            second = exp(terms[1, i] - value[i])
            outer[1, i] *= second * (1.0 - 1.0 / theta) if theta > 1.0 else 0.0
            slope.theta[i] = (second / theta + outer[1, i] - outer[0, i]) / theta
        for i in range(n):
            slope.point[i] = -outer[0, i] * x_growth[1, i] - outer[1, i] * theta * x[0, i] * x[2, i]
            slope.given[i] = outer[1, i] * y_growth[1, i]
        for i in range(n):
            slope.theta[i] += outer[1, i] * (y_growth[2, i] - x[0, i]) - outer[0, i] * x_growth[2, i]


class CopulaPair(Kernel):
    """The outcome's score is seen, and the rule's, times a sign, is below a limit.

    The signs take that signed rule's score, the outcome's score and theta to those of the family before any rotation.
    """

    family: Kernel
    rule_sign: float
    outcome_sign: float
    theta_sign: float

    limit, score, theta = index(), index(), parameter()

    def loglik(self, n: int, row: Named, shared: Named, value: Row, slope: Named) -> None:
        scores, by_score, theta, outer = scratch(2, TILE), scratch(2, TILE), scratch(1), scratch(TILE)
        theta[0] = self.theta_sign * shared.theta
        for i in range(n):
            scores[0, i], scores[1, i] = self.rule_sign * row.limit[i], self.outcome_sign * row.score[i]
        self.family.evaluate(n, scores, theta, value=value, by_index=by_score, by_shared=slope.theta)
        for i in range(n):
            outer[i] = -exp(value[i])
        if self.rule_sign > 0.0:
            for i in range(n):
                value[i] = outer[i]
        else:
            for i in range(n):
                decay, decay_slope = _log_mean_decay(-outer[i])
                value[i] += decay
                outer[i] = 1.0 - outer[i] * decay_slope
        for i in range(n):
            value[i] -= 0.5 * row.score[i] ** 2 + LOG_SQRT_2PI
            slope.limit[i] = self.rule_sign * outer[i] * by_score[0, i]
        for i in range(n):
            slope.score[i] = self.outcome_sign * outer[i] * by_score[1, i] - row.score[i]
            slope.theta[i] *= self.theta_sign * outer[i]
