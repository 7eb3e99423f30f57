"""A shortcut for the delta method where there are many coefficients.

An average's derivative in a coefficient is the average of its column times each row's slope in the index. So one
difference for each index takes the place of one for each coefficient. The delta method then works on the tangent.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_ldv._analysis.effects.indices import STEP, linear_indices, natural_room
from bayes_ldv._analysis.effects.predictions import Quantity, endogenous
from bayes_ldv._analysis.uncertainty import Function, slopes
from bayes_ldv._inference.result import Result
from bayes_ldv._numerics.compiler import Array, Indices

# With fewer coefficients, building the designs again costs more than it saves.
_MANY = 20
# In standard errors, and as a share of the values, for those that no parameter moves.
_TOLERANCE, _ROUNDING = 1e-4, 1e-8

# Some rows, and a function of the parameters with a value for each of them and each output.
type Side = tuple[pd.DataFrame, Function]


def pays(result: Result, quantity: Quantity) -> bool:
    return result.thetas is None and sum(len(index.positions) for index in linear_indices(quantity)) >= _MANY


class Chain:
    """Derivatives in the parameters, for averages of anything that is predicted on these rows."""

    def __init__(self, result: Result, quantity: Quantity, frame: pd.DataFrame) -> None:
        estimate, size, indices = result.estimate, len(result.theta), linear_indices(quantity)
        self._room = natural_room(quantity.family.parameters, result.theta)
        moves = [estimate.root, *([] if estimate.flat is None else [estimate.flat])]
        # The parameters that take a difference of their own.
        self._is_alone = np.hstack(moves)[:size].any(axis=1)
        self._chained: list[tuple[Array, Indices, Array]] = []
        designs = {terms: terms.matrix(frame, lenient=True) for terms in {index.terms for index in indices}}
        for index in indices:
            terms, design, unit = index.terms, designs[index.terms], self._room[index.positions[0]]
            largest = np.fmax(np.fmax.reduce(design, initial=0.0), -np.fmin.reduce(design, initial=0.0))
            # A response's coefficient also passes that response's error on.
            passing = [own for name in endogenous(quantity.family) for own in terms.entered_by(name)]
            is_plain = ~np.isin(terms.names, passing)
            self._room[index.positions] /= np.where(largest > 0, largest, 1.0)
            self._is_alone[index.positions[is_plain & (largest == 0)]] = False
            if index.shift is not None:
                used = is_plain & (largest > 0)
                self._is_alone[index.positions[used]] = False
                columns = np.ascontiguousarray(np.nan_to_num(design[:, used], copy=False)) / unit
                self._chained.append((unit * index.shift, index.positions[used], columns))

    def jacobian(self, by_row: Function, average: Function, theta: Array) -> Array:
        """By cell, output and parameter."""
        found: list[tuple[Indices | int, Array]] = []
        for shift, positions, columns in self._chained:
            (slope,) = slopes(by_row, theta, shift[:, None], STEP)
            found.append((positions, np.stack([average(own[:, None] * columns) for own in slope.T], axis=1)))
        for position in np.flatnonzero(self._is_alone).tolist():
            move = self._room[position] * (np.arange(len(theta)) == position)
            (slope,) = slopes(by_row, theta, move[:, None], STEP)
            found.append((position, average(slope) / self._room[position]))
        jacobian = np.zeros((*(found[0][1] if found else average(by_row(theta))).shape[:2], len(theta)))
        for at, part in found:
            jacobian[..., at] = part
        return jacobian


def is_right(jacobian: Array, function: Function, result: Result) -> bool:
    """Try it along a mix of all the ways in which the estimates vary. A coefficient may act beside its index."""
    root = result.estimate.root[: len(result.theta)]
    mix = root @ np.random.default_rng(0).normal(size=(root.shape[1], 1)) / np.sqrt(root.shape[1] or 1)
    (slope,) = slopes(function, result.theta, mix)
    allowed = _TOLERANCE * np.linalg.norm(jacobian @ root, axis=-1) / np.sqrt(root.shape[1] or 1)
    allowed += _ROUNDING * np.abs(function(result.theta)).max(axis=-1, keepdims=True)
    return np.allclose(jacobian @ mix[:, 0], slope, rtol=_TOLERANCE, atol=np.nan_to_num(allowed), equal_nan=True)


def line(value: Array, jacobian: Array, estimate: Array) -> Function:
    return lambda theta: value + jacobian @ (theta - estimate)


def tangent(
    result: Result, quantity: Quantity, function: Function, sides: Sequence[Side], average: Function
) -> Function:
    """`function`, which is the average of the sum of the sides, or its tangent at the estimates where that pays."""
    if not sides or not pays(result, quantity):
        return function
    theta = result.theta
    jacobian = np.sum([Chain(result, quantity, frame).jacobian(by_row, average, theta) for frame, by_row in sides], 0)
    return line(function(theta), jacobian, theta) if is_right(jacobian, function, result) else function
