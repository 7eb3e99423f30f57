"""Systems in which one equation's response is another's regressor, such as a treatment in an outcome's equation."""

from collections.abc import Sequence
from graphlib import CycleError, TopologicalSorter

import pandas as pd

from bayes_ldv._data.equation import Terms
from bayes_ldv._data.responses import Response
from bayes_ldv._errors import SpecificationError, listing
from bayes_ldv._numerics.compiler import Array


class Recursion:
    """The first `n_rules` equations select. The others are outcomes, which no rule may depend on."""

    def __init__(self, equations: Sequence[Terms], n_rules: int, frame: pd.DataFrame) -> None:
        self._equations = equations
        sources = [set(terms.formula.response.columns) for terms in equations]
        self._parents = {
            k: [j for j, source in enumerate(sources) if j != k and source & set(terms.formula.columns)]
            for k, terms in enumerate(equations)
        }
        if late := [self._name(j) for parents in self._parents.values() for j in parents if j >= n_rules]:
            raise SpecificationError(
                f"The outcome {late[0]!r} is also a regressor, which this likelihood does not allow. Remove it."
            )
        try:
            self.order = list(TopologicalSorter(self._parents).static_order())
        except CycleError as error:
            raise SpecificationError(
                f"{listing(dict.fromkeys(map(self._name, error.args[1])))} are regressors in one another's equations, "
                "so the probabilities would not sum to one. Remove one of them from the other's equation."
            ) from None
        self._frame = frame
        self._designs: dict[int, Array] = {}

    def _name(self, k: int) -> str:
        return self._equations[k].formula.response.expression

    def __bool__(self) -> bool:
        return any(self._parents.values())

    def joins(self, first: int, second: int) -> bool:
        """Whether one of these equations has the other's response as a regressor."""
        return first in self._parents[second] or second in self._parents[first]

    def design(self, k: int, drawn: dict[int, tuple[Response, Array]]) -> Array:
        """An equation on every row, with the responses drawn so far. NaN where its regressors are unknown."""
        if not self._parents[k]:
            if k not in self._designs:
                self._designs[k] = self._equations[k].matrix(self._frame, lenient=True)
            return self._designs[k]
        frame = self._frame.copy(deep=False)
        for parent in self._parents[k]:
            response, values = drawn[parent]
            if not self._equations[parent].formula.response.is_column:
                raise SpecificationError(
                    f"Cannot simulate: a regressor is made from the same column as {response.name}. Make that "
                    "response a column."
                )
            frame[response.name] = response.decode(values)
        return self._equations[k].matrix(frame, lenient=True)
