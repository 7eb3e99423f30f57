"""Botev's (2017) minimax tilt of the GHK sampler, and its derivative.

With the Cholesky factor scaled to a unit diagonal, U = I + A, and limits c scaled alike, the saddle point is the
root of e = (UU' - I) m, where m is the inverse Mills ratio at c + e. The tilt is -A'm.
"""

import math

from bayes_ldv._numerics.compiler import (
    Array,
    Matrix,
    Vector,
    compiled,
    routine,
    scratch,
)
from bayes_ldv._numerics.normal import log_cdf_rows
from bayes_ldv._numerics.orthant.matrices import cholesky, solve

# Rows of the state: m, and the square root of minus its derivative.
MILLS, ROOT, STATE_ROWS = range(3)
_SHIFT, _CHANGE, _STEP, _RESIDUAL, _POINT, _LOG_CDF, _ROWS = range(7)
_FREE_STEPS = 15
_MOST_STEPS = 2000


@compiled
def _residual(d: int, c: Array, coupling: Array, state: Array, rows: Array) -> tuple[bool, float, float]:
    """Update the state at the current shift e.

    Return whether the residual is small, a convex function of m whose gradient it is, and that function's rounding.
    """
    for k in range(d):
        rows[_POINT, k] = c[k] + rows[_SHIFT, k]
    log_cdf_rows(d, rows[_POINT], rows[_LOG_CDF], state[MILLS])
    small, merit, noise = True, 0.0, 0.0
    for k in range(d):
        a, m = rows[_POINT, k], state[MILLS, k]
        state[ROOT, k] = math.sqrt(m * (a + m) if a > -1e3 else 1.0 - 1.0 / (a * a))
    for k in range(d):
        m, shift, pull, size = state[MILLS, k], rows[_SHIFT, k], 0.0, 1.0
        for j in range(d):
            pull += coupling[k, j] * state[MILLS, j]
            size += abs(coupling[k, j]) * (state[MILLS, j] + 1e-4 * abs(c[j]) * state[ROOT, j] ** 2)
        rows[_RESIDUAL, k] = pull - shift
        small &= abs(pull - shift) < 1e-10 * size
        merit += m * (0.5 * pull - shift) + rows[_LOG_CDF, k]
        noise += 1e-14 * (m * size - rows[_LOG_CDF, k])
    return small, merit, noise


@routine
def saddle_point(c: Vector, coupling: Matrix, state: Matrix, jacobian: Matrix) -> int:
    """Newton's method, given c and UU' - I. Fills the state and the factored Jacobian, and returns 1 if it fails."""
    d = len(c)
    rows = scratch(_ROWS, d)
    for k in range(d):
        rows[_SHIFT, k] = 0.0
    status, close, best = 1, False, math.inf
    for step in range(_MOST_STEPS):
        small, merit, noise = _residual(d, c, coupling, state, rows)
        # Full steps are fastest, but can cycle when the matrix is nearly singular.
        if step > _FREE_STEPS and merit > best + noise and not (small or close):
            for k in range(d):
                rows[_CHANGE, k] *= 0.5
                rows[_SHIFT, k] -= rows[_CHANGE, k]
            continue
        best = merit + noise
        for k in range(d):
            for j in range(k + 1):
                jacobian[k, j] = (j == k) + state[ROOT, k] * coupling[k, j] * state[ROOT, j]
            rows[_STEP, k] = state[ROOT, k] * rows[_RESIDUAL, k]
        if cholesky(d, jacobian, jacobian) == 0.0:
            break
        if close:
            status = 0
            break
        # One more step then reaches rounding level, which keeps the rule smooth.
        close = small
        solve(d, jacobian, rows[_STEP])
        for k in range(d):
            rows[_CHANGE, k] = rows[_RESIDUAL, k]
            for j in range(d):
                rows[_CHANGE, k] -= coupling[k, j] * state[ROOT, j] * rows[_STEP, j]
            rows[_SHIFT, k] += rows[_CHANGE, k]
    return status


@compiled
def pull_back_tilt(
    d: int, unit: Array, state: Array, jacobian: Array, d_tilt: Array, d_limits: Array, d_unit: Array
) -> None:
    """Add the effect of the tilt to the derivatives in c and A, by the implicit function theorem."""
    y = scratch(d)
    for k in range(d):
        y[k] = 0.0
        for j in range(k):
            d_unit[k, j] -= d_tilt[j] * state[MILLS, k]
            y[k] += state[ROOT, k] * unit[k, j] * d_tilt[j]
    solve(d, jacobian, y)
    for k in range(d):
        y[k] *= state[ROOT, k]
        d_limits[k] += y[k]
    for j in range(d):
        along_y, along_m = 0.0, 0.0
        for k in range(j, d):
            along_y, along_m = along_y + y[k] * unit[k, j], along_m + state[MILLS, k] * unit[k, j]
        for k in range(j + 1, d):
            d_unit[k, j] += y[k] * along_m + state[MILLS, k] * along_y
