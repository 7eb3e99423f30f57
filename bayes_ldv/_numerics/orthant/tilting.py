"""Botev's (2017) minimax tilt of the GHK sampler, and its derivative.

With the Cholesky factor scaled to a unit diagonal, U = I + A, and limits c scaled alike, the saddle point is the
root of e = (UU' - I) m, where m is the inverse Mills ratio at c + e. The tilt is -A'm.
"""

import math

import numpy as np

from bayes_ldv._numerics.compiler import Array, at, compiled, floats, keep, procedure
from bayes_ldv._numerics.normal import log_cdf_rows
from bayes_ldv._numerics.orthant.matrices import cholesky, solve

# Rows of the state: m, and the square root of minus its derivative. The factored Jacobian follows.
MILLS, ROOT, JACOBIAN = range(3)
_SHIFT, _STEP, _RESIDUAL, _POINT, _SCRATCH = range(5)
_MOST_STEPS = 200


@compiled
def _residual(d: int, c: Array, coupling: Array, state: Array, rows: Array) -> tuple[float, float]:
    """Update the state at the current shift. Return the squared residual, and the size of what cancels in it."""
    for k in range(d):
        rows[_POINT, k] = c[k] + rows[_SHIFT, k]
    log_cdf_rows(d, rows[_POINT], rows[_SCRATCH], state[MILLS])
    norm, size = 0.0, 1.0
    for k in range(d):
        a, m, residual = rows[_POINT, k], state[MILLS, k], -rows[_SHIFT, k]
        state[ROOT, k] = math.sqrt(m * (a + m) if a > -1e3 else 1.0 - 1.0 / (a * a))
        for j in range(d):
            residual += coupling[k, j] * state[MILLS, j]
            size += abs(coupling[k, j]) * state[MILLS, j]
        rows[_RESIDUAL, k] = residual
        norm += residual * residual
    return norm, size


@procedure
def saddle_point(d: int, limits: int, coupling_at: int, state_at: int) -> int:
    """Newton's method, given c and UU' - I. Fills the state, of shape (2 + d, d), and returns 1 if it fails."""
    c, coupling, state = floats(limits, d), floats(coupling_at, (d, d)), floats(state_at, (JACOBIAN + d, d))
    work = np.empty((5, d))
    rows, jacobian = floats(at(work), (5, d)), floats(at(state[JACOBIAN]), (d, d))
    for k in range(d):
        rows[_SHIFT, k] = 0.0
    status, close = 1, False
    for _ in range(_MOST_STEPS):
        norm, size = _residual(d, c, coupling, state, rows)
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
        close = norm < (1e-10 * size) ** 2
        solve(d, jacobian, rows[_STEP])
        for k in range(d):
            rows[_SHIFT, k] += rows[_RESIDUAL, k]
            for j in range(d):
                rows[_SHIFT, k] -= coupling[k, j] * state[ROOT, j] * rows[_STEP, j]
    keep(work)
    return status


@compiled
def pull_back_tilt(d: int, unit: Array, state: Array, d_tilt: Array, d_limits: Array, d_unit: Array, y: Array) -> None:
    """Add the effect of the tilt to the derivatives in c and A, by the implicit function theorem."""
    for k in range(d):
        y[k] = 0.0
        for j in range(k):
            d_unit[k, j] -= d_tilt[j] * state[MILLS, k]
            y[k] += state[ROOT, k] * unit[k, j] * d_tilt[j]
    solve(d, floats(at(state[JACOBIAN]), (d, d)), y)
    for k in range(d):
        y[k] *= state[ROOT, k]
        d_limits[k] += y[k]
    for j in range(d):
        along_y, along_m = 0.0, 0.0
        for k in range(j, d):
            along_y, along_m = along_y + y[k] * unit[k, j], along_m + state[MILLS, k] * unit[k, j]
        for k in range(j + 1, d):
            d_unit[k, j] += y[k] * along_m + state[MILLS, k] * along_y
