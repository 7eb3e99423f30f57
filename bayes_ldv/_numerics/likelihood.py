"""A log-likelihood that is a weighted sum over independent units, with its gradient, scores and information."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from bayes_ldv._numerics.compiler import (
    Array,
    Indices,
    Routine,
    address_of,
    at,
    floats,
    integers,
    keep,
    procedure,
    routine,
)
from bayes_ldv._numerics.elementary import dot
from bayes_ldv._numerics.kernel import TILE
from bayes_ldv._numerics.tiles import (
    BATCH,
    FIELDS,
    LINKS,
    N_INDICES,
    N_LINKS,
    N_SHARED,
    SIZE,
    UNITS,
    PackedSegment,
    Segment,
    chain,
    design_column,
    fill_inputs,
    fill_weights,
    run_kernel,
)

# The words of a likelihood's context. A subclass appends its own.
HEADER = 4
TABLE, N_TILES, N_PARAMETERS, MOST_INPUTS = range(HEADER)
# Central differences of analytic first derivatives, at this relative step, are good to about nine digits.
_STEP = 2e-5
# A kernel's cost for each input, in multiply-adds, as a guide to the cheaper way to the information matrix.
_KERNEL_COST = 30


@routine
def _evaluate(
    context: int, parameters_at: int, weights_at: int, gradient_at: int, units_at: int, scores_at: int
) -> float:
    """The weighted sum. Adds to the gradient, and to the units' values and scores where their addresses are not 0."""
    header = integers(context, HEADER)
    table = integers(header[TABLE], (header[N_TILES], FIELDS))
    parameters, gradient = floats(parameters_at, header[N_PARAMETERS]), floats(gradient_at, header[N_PARAMETERS])
    by_unit = floats(units_at, 1 << 40)
    work = np.empty((2 * header[MOST_INPUTS] + 3, TILE))
    weights, value = work[-1], work[header[MOST_INPUTS] + 1]
    total = 0.0
    for t in range(len(table)):
        tile = table[t]
        fill_inputs(tile, parameters, at(work))
        run_kernel(tile, at(work), at(value))
        fill_weights(tile, weights_at, weights)
        total += dot(tile[SIZE], value, weights)
        chain(tile, at(value) + 8 * TILE, weights, gradient, scores_at)
        if units_at:
            units = integers(tile[UNITS], TILE)
            for i in range(tile[SIZE]):
                by_unit[units[i]] += weights[i] * value[i]
    keep(work)
    return total


@procedure
def _information(context: int, parameters_at: int, weights_at: int, steps_at: int, out_at: int) -> int:
    """Difference each row's derivatives in the kernel's few inputs, and chain to the many coefficients exactly."""
    header = integers(context, HEADER)
    table, size, most = integers(header[TABLE], (header[N_TILES], FIELDS)), header[N_PARAMETERS], header[MOST_INPUTS]
    parameters, steps, out = floats(parameters_at, size), floats(steps_at, size), floats(out_at, (size, size))
    work = np.empty((3 * most + 7, TILE))
    up, down = floats(at(work[most + 1]), (most + 1, TILE)), floats(at(work[2 * most + 2]), (most + 1, TILE))
    weights, saved, span, product = work[-4], work[-3], work[-2], work[-1]
    for t in range(len(table)):
        tile = table[t]
        n, n_indices, links = tile[SIZE], tile[N_INDICES], integers(tile[LINKS], (tile[N_LINKS], 3))
        fill_inputs(tile, parameters, at(work))
        fill_weights(tile, weights_at, weights)
        stop = 0
        while stop < len(links):
            start, k, step = stop, links[stop, 0], steps[links[stop, 2]]
            while stop < len(links) and links[stop, 0] == k:
                stop += 1
            is_index = k < n_indices
            moved = floats(at(work[k]), n) if is_index else floats(at(work[n_indices]) + 8 * (k - n_indices), 1)
            for i in range(len(moved)):
                saved[i] = moved[i]
                moved[i] += step
            run_kernel(tile, at(work), at(up))
            for i in range(len(moved)):
                span[i] = moved[i] - (saved[i] - step)
                moved[i] = saved[i] - step
            run_kernel(tile, at(work), at(down))
            for i in range(len(moved)):
                moved[i] = saved[i]
            for i in range(n):
                saved[i] = weights[i] / (span[i] if is_index else span[0])
            for j in range(1, k + 2):
                for i in range(n):
                    up[j, i] = (down[j, i] - up[j, i]) * saved[i]
            for i in range(n):
                span[i] = 1.0
            for a in range(start, stop):
                own, current = (design_column(tile, links[a, 1]) if is_index else span), -1
                for b in range(a + 1):
                    if links[b, 0] != current:
                        current = links[b, 0]
                        for i in range(n):
                            product[i] = up[1 + current, i] * own[i]
                    entry = dot(n, product, design_column(tile, links[b, 1]) if current < n_indices else span)
                    out[links[a, 2], links[b, 2]] += entry
                    if a != b:
                        out[links[b, 2], links[a, 2]] += entry
    keep(work)
    return 0


class Likelihood:
    """The log-likelihood as a function of the parameters in the kernels' own, well-conditioned, basis."""

    evaluate: Routine = _evaluate

    def __init__(
        self,
        segments: Sequence[Segment],
        n_parameters: int,
        n_units: int,
        weights: Array | None = None,
        *,
        units: Indices | None = None,
        batches: Indices | None = None,
        constants: Array | None = None,
    ) -> None:
        """`units` maps rows to units, where they differ. `constants` are terms of the units that no parameter moves."""
        self.segments = [PackedSegment(segment, units, batches) for segment in segments if len(segment.rows)]
        self.n_parameters, self.n_units, self.weights, self.constants = n_parameters, n_units, weights, constants
        self.constant = 0.0 if constants is None else float(np.sum(constants * (1 if weights is None else weights)))

    def __getstate__(self) -> dict[str, Any]:
        # These two hold addresses, so a copy builds its own.
        return {name: value for name, value in vars(self).items() if name not in ("table", "context")}

    @cached_property
    def table(self) -> Indices:
        table = np.vstack([segment.table() for segment in self.segments])
        return table[np.argsort(table[:, BATCH], kind="stable")]

    @cached_property
    def context(self) -> Indices:
        most = int((self.table[:, N_INDICES] + self.table[:, N_SHARED]).max())
        return np.array([address_of(self.table), len(self.table), self.n_parameters, most, *self._own_words()])

    def _own_words(self) -> list[int]:
        return []

    def __call__(self, parameters: Array, weights: Array | None = None) -> tuple[float, Array]:
        """The sum and its gradient, under the model's own weights unless given others."""
        gradient = np.zeros(self.n_parameters)
        used = self.weights if weights is None else weights
        return self.evaluate(self.context, parameters, used, gradient, None, None) + self.constant, gradient

    def by_unit(self, parameters: Array) -> Array:
        """The log-likelihood of each unit, unweighted."""
        values = np.zeros(self.n_units) if self.constants is None else self.constants.copy()
        self.evaluate(self.context, parameters, None, np.zeros(self.n_parameters), values, None)
        return values

    def scores(self, parameters: Array) -> Array:
        """The gradient of each unit, unweighted."""
        scores = np.zeros((self.n_units, self.n_parameters))
        self.evaluate(self.context, parameters, None, np.zeros(self.n_parameters), None, scores)
        return scores

    def information(self, parameters: Array, room: Array) -> Array:
        """Minus the Hessian. `room` is how far each parameter can move before the likelihood changes its shape."""
        steps = _STEP * room
        if self._differences_rows():
            information = np.zeros((self.n_parameters, self.n_parameters))
            _information(self.context, parameters, self.weights, steps, information)
            return information
        columns = np.array([self(parameters - move)[1] - self(parameters + move)[1] for move in np.diag(steps)])
        columns /= ((parameters + steps) - (parameters - steps))[:, None]
        return (columns + columns.T) / 2

    def _differences_rows(self) -> bool:
        """Whether differencing the kernel's inputs is cheaper than differencing the whole gradient."""
        links, inputs = self.table[:, N_LINKS], self.table[:, N_INDICES] + self.table[:, N_SHARED]
        by_row = links**2 / 2 + 2 * inputs**2 * _KERNEL_COST
        whole = 2 * self.n_parameters * (2 * links + inputs * _KERNEL_COST)
        return bool(by_row.sum() <= whole.sum())

    # A likelihood that is computed by quadrature overrides what follows.

    def finer(self, rungs: int = 1) -> Self | None:
        """The same likelihood by a more accurate rule, if there is one."""
        return None

    def centred(self, parameters: Array) -> Self:
        """The same likelihood, quicker to evaluate near these parameters."""
        return self
