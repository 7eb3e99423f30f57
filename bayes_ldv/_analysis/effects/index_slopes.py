"""A shortcut for columns that enter only as themselves.

Their effect is a coefficient times the quantity's slope in that equation's index. One difference for each index then
serves them all, so the time does not grow with their number.
"""

from collections.abc import Callable, Sequence

import numpy as np

from bayes_ldv._analysis.effects.indices import STEP, linear_indices, natural_room, read_otherwise
from bayes_ldv._analysis.effects.predictions import Quantity
from bayes_ldv._analysis.uncertainty import Function, slopes
from bayes_ldv._numerics.compiler import Array


class IndexSlopes:
    """`names` are those of the candidates to which the shortcut applies."""

    def __init__(self, quantity: Quantity, candidates: Sequence[str]) -> None:
        self._parameters, indices, excluded = (
            quantity.family.parameters,
            linear_indices(quantity),
            read_otherwise(quantity),
        )
        for index in indices:
            for factors in index.terms.formula.factors_by_term:
                is_plain = all(factor.is_column and factor.expression in index.terms.names for factor in factors)
                if index.shift is None or len(factors) > 1 or not is_plain:
                    excluded.update(name for factor in factors for name in factor.columns)
        self.names = [name for name in candidates if name not in excluded]
        self._indices = [index for index in indices if set(index.terms.names) & set(self.names)]
        if len(self.names) < len(self._indices) or not self._indices:
            # A difference for each column is then the shorter way.
            self.names = []

    def function(self, evaluate: Function, averaged: Callable[[Function], Function], estimate: Array) -> Function:
        """The effects, by name, cell and output. `averaged` turns a function by row into its average."""
        units = natural_room(self._parameters, estimate)[[index.positions[0] for index in self._indices]]

        def slope(direction: Array) -> Function:
            return averaged(lambda theta: next(slopes(evaluate, theta, direction[:, None], STEP)))

        by_index = [slope(unit * index.shift) for unit, index in zip(units, self._indices, strict=True)]
        # A name that an index lacks points at the 0 appended to the parameters.
        at = [dict(zip(index.terms.names, index.positions, strict=True)) for index in self._indices]
        places = np.array([[own.get(name, -1) for own in at] for name in self.names])

        def effects(theta: Array) -> Array:
            return np.tensordot(np.append(theta, 0.0)[places] / units, [each(theta) for each in by_index], axes=1)

        return effects
