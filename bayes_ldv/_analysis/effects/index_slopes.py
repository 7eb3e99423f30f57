"""A shortcut for columns that enter only as themselves.

Their effect is a coefficient times the quantity's slope in that equation's index. One difference for each index then
serves them all, so the time does not grow with their number.
"""

from collections.abc import Sequence

import numpy as np

from bayes_ldv._analysis.effects.evaluation_rows import other_inputs
from bayes_ldv._analysis.effects.predictions import Quantity, endogenous
from bayes_ldv._analysis.uncertainty import Function, slopes
from bayes_ldv._data.regressors import INTERCEPT
from bayes_ldv._families.choice.conditional import Conditional
from bayes_ldv._families.groups.family import Groupable
from bayes_ldv._numerics.compiler import Array, Indices

# In the index's own unit.
_STEP = 1e-4


class IndexSlopes:
    """`names` are those of the candidates to which the shortcut applies."""

    def __init__(self, quantity: Quantity, candidates: Sequence[str]) -> None:
        family, question = quantity.family, quantity.question
        self._parameters = parameters = family.parameters
        # Each index, as its terms, their positions, and the move in the parameters that raises it by 1 in every row.
        indices: list[tuple[list[str], Indices, Array]] = []
        # A limit or a number of trials also moves the quantity directly.
        excluded = set(candidates if isinstance(family, Conditional) else other_inputs(family))
        if isinstance(family, Groupable) and family.effects:
            # A slope's regressor also changes the effects' spread, and an intercept what a known group's data say.
            varying = [name for terms in family.effects.terms for name in terms.formula.columns]
            excluded.update(candidates if quantity.is_known else varying)
        # To move a response is also to cut it off from its own equation.
        excluded.update(endogenous(family) if question and len(question.involved) > 1 else ())
        read = (
            [own.terms for each in question.involved for own in (each.equation, each.scale) if own] if question else []
        )
        for block, terms in family.terms.items():
            if question and terms not in read:
                continue
            excluded.update(name for offset in terms.formula.offsets for name in offset.columns)
            if not terms.names or isinstance(family, Conditional):
                continue
            for factors in terms.formula.factors_by_term:
                if len(factors) > 1 or not all(f.is_column and f.expression in terms.names for f in factors):
                    excluded.update(name for factor in factors for name in factor.columns)
            for positions in parameters.blocks[block].positions.reshape(-1, len(terms.names)):
                shift = np.zeros(len(parameters))
                if INTERCEPT in terms.names:
                    shift[positions[terms.names.index(INTERCEPT)]] = 1
                elif len(cutpoints := parameters.cutpoints_of(block)) and quantity.what != "latent":
                    shift[cutpoints] = -1
                else:
                    excluded.update(terms.formula.columns)
                indices.append((terms.names, positions, shift))
        self.names = [name for name in candidates if name not in excluded]
        self._indices = [index for index in indices if set(index[0]) & set(self.names)]
        if len(self.names) < len(self._indices) or not self._indices:
            # A difference for each column is then the shorter way.
            self.names = []

    def function(self, evaluate: Function, average: Function, estimate: Array) -> Function:
        """The effects, by name, cell and output."""
        parameters = self._parameters
        # With scale=, the units are those at the means of the scale's regressors.
        natural = parameters.units / np.diag(parameters.centring_jacobian(estimate[: len(parameters)]))
        units = np.array([natural[at[0]] for _, at, _ in self._indices])
        directions = np.column_stack([shift for *_, shift in self._indices]) * units
        directions = np.pad(directions, [(0, len(estimate) - len(parameters)), (0, 0)])
        # A name that an index lacks points at the 0 appended to the parameters.
        places = np.array(
            [[at[terms.index(name)] if name in terms else -1 for terms, at, _ in self._indices] for name in self.names]
        )

        def effects(theta: Array) -> Array:
            by_index = np.array([average(slope) for slope in slopes(evaluate, theta, directions, _STEP)])
            return np.tensordot(np.append(theta, 0.0)[places] / units, by_index, axes=1)

        return effects
