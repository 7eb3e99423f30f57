"""A log-likelihood that is a weighted sum over independent units, with its gradient, scores and information."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from bayes_ldv._numerics.compiler import Array, Indices, Matrix, Record, Vector, routine, scratch
from bayes_ldv._numerics.elementary import dot
from bayes_ldv._numerics.kernel import TILE
from bayes_ldv._numerics.tiles import PackedSegment, Segment, chain, fill_inputs, fill_weights, pack, run_kernel

# Central differences of analytic first derivatives, at this relative step, are good to about nine digits.
_STEP = 2e-5
# A kernel's cost for each input, in multiply-adds, as a guide to the cheaper way to the information matrix.
_KERNEL_COST = 30


class CompiledLikelihood(Record):
    """What compiled code sees of a likelihood. It leaves out the constant."""

    segments: Sequence[PackedSegment]
    # The most indices and shared parameters that a kernel has.
    most_inputs: int
    n_parameters: int
    n_units: int

    @routine
    def evaluate(self, parameters: Vector, weights: Vector, gradient: Vector, by_unit: Vector, scores: Matrix) -> float:
        """The sum, weighted by unit. Adds to the last three. All but the parameters and gradient may be empty."""
        index, shared, slopes = (
            scratch(self.most_inputs, TILE),
            scratch(self.most_inputs),
            scratch(self.most_inputs, TILE),
        )
        value, row_weights, total = scratch(TILE), scratch(TILE), 0.0
        for s in range(len(self.segments)):
            segment = self.segments[s]
            for t in range(len(segment.sizes)):
                fill_inputs(segment, t, parameters, index, shared)
                run_kernel(segment, t, index, shared, value, slopes)
                fill_weights(segment, t, weights, row_weights)
                total += dot(segment.sizes[t], value, row_weights)
                chain(segment, t, slopes, row_weights, gradient, scores)
                for i in range(segment.sizes[t] if len(by_unit) else 0):
                    by_unit[segment.units[t, i]] += row_weights[i] * value[i]
        return total


@routine
def _add_information(segment: PackedSegment, parameters: Vector, weights: Vector, steps: Vector, out: Matrix) -> None:
    """Difference each row's derivatives in the kernel's few inputs, and chain to the many coefficients exactly."""
    inputs, columns, positions = segment.link_input, segment.link_column, segment.link_parameter
    n_indices, n_shared = segment.kernel.n_indices, segment.kernel.n_shared
    index, shared = scratch(n_indices, TILE), scratch(n_shared)
    value, up, down = scratch(TILE), scratch(n_indices + n_shared, TILE), scratch(n_indices + n_shared, TILE)
    row_weights, saved, span, product, ones = scratch(TILE), scratch(TILE), scratch(TILE), scratch(TILE), scratch(TILE)
    for i in range(TILE):
        ones[i] = 1.0
    for t in range(len(segment.sizes)):
        n, design = segment.sizes[t], segment.design[t]
        fill_inputs(segment, t, parameters, index, shared)
        fill_weights(segment, t, weights, row_weights)
        stop = 0
        while stop < len(inputs):
            start, k, step = stop, inputs[stop], steps[positions[stop]]
            while stop < len(inputs) and inputs[stop] == k:
                stop += 1
            is_index = k < n_indices
            moved, count = (index[k], n) if is_index else (shared[k - n_indices :], 1)
            for i in range(count):
                saved[i] = moved[i]
                moved[i] += step
            run_kernel(segment, t, index, shared, value, up)
            for i in range(count):
                span[i] = moved[i] - (saved[i] - step)
                moved[i] = saved[i] - step
            run_kernel(segment, t, index, shared, value, down)
            for i in range(count):
                moved[i] = saved[i]
            for i in range(n):
                saved[i] = row_weights[i] / (span[i] if is_index else span[0])
            for j in range(k + 1):
                for i in range(n):
                    up[j, i] = (down[j, i] - up[j, i]) * saved[i]
            for a in range(start, stop):
                own, current = (design[columns[a]] if is_index else ones), -1
                for b in range(a + 1):
                    if inputs[b] != current:
                        current = inputs[b]
                        for i in range(n):
                            product[i] = up[current, i] * own[i]
                    entry = dot(n, product, design[columns[b]] if current < n_indices else ones)
                    out[positions[a], positions[b]] += entry
                    if a != b:
                        out[positions[b], positions[a]] += entry


class Likelihood:
    """The log-likelihood as a function of the parameters in the kernels' own, well-conditioned, basis."""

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
        self.segments = [pack(segment, units, batches) for segment in segments if len(segment.rows)]
        self.n_parameters, self.n_units, self.weights, self.constants = n_parameters, n_units, weights, constants
        self.constant = 0.0 if constants is None else float(np.sum(constants * (1 if weights is None else weights)))
        last = max((segment.link_parameter.max(initial=-1) for segment in self.segments), default=-1)
        if last >= n_parameters:
            raise TypeError(f"A segment reads position {last}, and there are {n_parameters} parameters.")
        # Free offsets follow the parameters, so the vector that is read can be longer than they are.
        self.reach = max([n_parameters, *(1 + int(segment.free_places.max(initial=0)) for segment in self.segments)])
        most = max((segment.kernel.n_indices + segment.kernel.n_shared for segment in self.segments), default=0)
        self.compiled = CompiledLikelihood(
            segments=self.segments, most_inputs=most, n_parameters=n_parameters, n_units=n_units
        )

    def _gradient_for(self, parameters: Array) -> Array:
        if len(parameters) < self.reach:
            raise TypeError(f"The likelihood reads {self.reach} numbers, and was given {len(parameters)}.")
        return np.zeros(len(parameters))

    def __call__(self, parameters: Array, weights: Array | None = None) -> tuple[float, Array]:
        """The sum and its gradient, under the model's own weights unless given others."""
        gradient = self._gradient_for(parameters)
        used = self.weights if weights is None else weights
        return self.compiled.evaluate(parameters, used, gradient, None, None) + self.constant, gradient

    def by_unit(self, parameters: Array) -> Array:
        """The log-likelihood of each unit, unweighted."""
        values = np.zeros(self.n_units) if self.constants is None else self.constants.copy()
        self.compiled.evaluate(parameters, None, self._gradient_for(parameters), values, None)
        return values

    def scores(self, parameters: Array) -> Array:
        """The gradient of each unit, unweighted."""
        scores = np.zeros((self.n_units, self.n_parameters))
        self.compiled.evaluate(parameters, None, self._gradient_for(parameters), None, scores)
        return scores

    def information(self, parameters: Array, room: Array) -> Array:
        """Minus the Hessian. `room` is how far each parameter can move before the likelihood changes its shape."""
        steps = _STEP * room
        if self._differences_rows():
            information = np.zeros((self.n_parameters, self.n_parameters))
            for segment in self.segments:
                _add_information(segment, parameters, self.weights, steps, information)
            return information
        columns = np.array([self(parameters - move)[1] - self(parameters + move)[1] for move in np.diag(steps)])
        columns /= ((parameters + steps) - (parameters - steps))[:, None]
        return (columns + columns.T) / 2

    def _differences_rows(self) -> bool:
        """Whether differencing the kernel's inputs is cheaper than differencing the whole gradient."""
        by_row = whole = 0.0
        for segment in self.segments:
            tiles, links = len(segment.sizes), len(segment.link_input)
            inputs = segment.kernel.n_indices + segment.kernel.n_shared
            by_row += tiles * (links**2 / 2 + 2 * inputs**2 * _KERNEL_COST)
            whole += tiles * 2 * self.n_parameters * (2 * links + inputs * _KERNEL_COST)
        return by_row <= whole

    def roughened(self, accuracy: float) -> Self | None:
        """On the kernels' quicker versions, if any has one."""
        kernels = [segment.kernel.roughened(accuracy) for segment in self.segments]
        if kernels == [segment.kernel for segment in self.segments]:
            return None
        other = copy.copy(self)
        other.segments = [replace(own, kernel=kernel) for own, kernel in zip(self.segments, kernels, strict=True)]
        other.compiled = replace(self.compiled, segments=other.segments)
        return other

    # A likelihood that is computed by quadrature overrides what follows.

    def finer(self, rungs: int = 1) -> Self | None:
        """The same likelihood by a more accurate rule, if there is one."""
        return None

    def centred(self, parameters: Array) -> Self:
        """The same likelihood, quicker to evaluate near these parameters."""
        return self
