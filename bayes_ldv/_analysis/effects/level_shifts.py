"""A shortcut for the contrasts of a factor that enters no interaction.

To give every row one level is to add a constant to each index. So one design, in which every row has the same level,
serves for all the levels: the coefficient of one of the factor's columns, constant there, makes up the difference.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from bayes_ldv._analysis.effects.evaluation_rows import EvaluationRows, may_be_empty
from bayes_ldv._analysis.effects.indices import linear_indices, read_otherwise
from bayes_ldv._analysis.effects.predictions import Quantity, endogenous
from bayes_ldv._analysis.effects.tangents import Chain, is_right, line, pays
from bayes_ldv._analysis.uncertainty import Function
from bayes_ldv._inference.result import Result
from bayes_ldv._numerics.compiler import Array, Indices

# With fewer levels, a design for each is as quick.
_FEWEST = 5


def is_additive(quantity: Quantity, name: str) -> bool:
    family = quantity.family
    terms = [term for index in linear_indices(quantity) for term in index.terms.formula.factors_by_term]
    read = [{column for factor in term for column in factor.columns} for term in terms]
    if name in read_otherwise(quantity) or name in endogenous(family) or may_be_empty(family, name):
        return False
    return {name} in read and all(columns == {name} for columns in read if name in columns)


class LevelShifts:
    """A quantity, or its log, with every row at each of `levels` in turn. The first is the base of the contrasts.

    `served` numbers the contrasts that this gives. The others, such as to a level that one equation has never seen,
    are left to the long way.
    """

    def __init__(
        self, quantity: Quantity, population: EvaluationRows, name: str, levels: Sequence[Any], *, in_logs: bool
    ) -> None:
        self._quantity, self._population, self._name, self._in_logs = quantity, population, name, in_logs
        self._base, self.served = levels[0], list[int]()
        if len(levels) < _FEWEST or not is_additive(quantity, name) or population.frame[name].isna().any():
            return
        # For each index that the factor enters: its coefficients' positions, and their columns by level.
        coded: list[tuple[Indices, Array]] = []
        for index in linear_indices(quantity):
            terms = index.terms
            if name in terms.variables and (columns := np.isin(terms.names, terms.entered_by(name))).any():
                rows = quantity.family.sample.frame.iloc[[terms.rows[0]] * len(levels)].assign(**{name: list(levels)})
                coded.append((index.positions[columns], terms.matrix(rows, lenient=True)[:, columns]))
        is_known = np.all([np.isfinite(codes).all(axis=1) for _, codes in coded], axis=0)
        counts = np.array([np.count_nonzero(codes, axis=1) for _, codes in coded])
        if not is_known[0] or not len(fit := 1 + np.flatnonzero((is_known & counts.all(axis=0))[1:])):
            return
        # The level whose design is quickest to multiply.
        shared = fit[counts.sum(axis=0)[fit].argmin()]
        self._frame, self._by_row = self._on(levels[shared])
        self._moves = []
        for positions, codes in coded:
            pivot = np.abs(codes[shared]).argmax()
            self._moves.append((positions[pivot], positions, (codes - codes[shared]) / codes[shared, pivot]))
        self.served = np.flatnonzero(is_known[1:]).tolist()

    def _on(self, level: Any) -> tuple[Any, Function]:
        frame = self._population.with_value(self._name, level)
        evaluate = self._quantity.holding(self._name).on(frame).evaluate
        return frame, (lambda theta: np.log(evaluate(theta))) if self._in_logs else evaluate

    def _moved(self, level: int, theta: Array) -> Array:
        moved = theta.copy()
        for pivot, positions, gaps in self._moves:
            moved[pivot] += gaps[level] @ theta[positions]
        return moved

    def _at(self, level: int, theta: Array) -> Array:
        return self._by_row(self._moved(level, theta))

    def by_row(self, contrast: int) -> Function:
        return lambda theta: self._at(contrast + 1, theta) - self._at(0, theta)

    def function(self, result: Result, average: Function) -> Function | None:
        """The served contrasts, by cell and output. None if a direct prediction belies them, or a row has none."""
        theta, levels = result.theta, [0, *(1 + contrast for contrast in self.served)]

        def contrasts(of: Callable[[int], Array]) -> Array:
            each = np.array([of(level) for level in levels])
            return each[1:] - each[0]

        def function(theta: Array) -> Array:
            return contrasts(lambda level: average(self._at(level, theta)))

        base, value = self._on(self._base)[1](theta), function(theta)
        is_empty = np.isnan(average(np.zeros_like(base)))
        rounding = 1e-9 * np.abs(base[np.isfinite(base)]).max(initial=0.0)
        is_same = np.allclose(self._at(0, theta), base, rtol=0, atol=rounding, equal_nan=True)
        if not (is_same and (np.isfinite(value) | is_empty).all()):
            return None
        if not pays(result, self._quantity):
            return function
        jacobian = contrasts(partial(self._jacobian, Chain(result, self._quantity, self._frame), average, theta))
        last = self.by_row(self.served[-1])
        is_linear = is_right(jacobian[-1], lambda theta: average(last(theta)), result)
        return line(value, jacobian, theta) if is_linear else function

    def _jacobian(self, chain: Chain, average: Function, theta: Array, level: int) -> Array:
        jacobian = chain.jacobian(self._by_row, average, self._moved(level, theta))
        for pivot, positions, gaps in self._moves:
            jacobian[..., positions] += jacobian[..., [pivot]] * gaps[level]
        return jacobian
