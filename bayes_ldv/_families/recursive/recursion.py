"""Systems in which one equation's response is another's regressor, such as a treatment in an outcome's equation."""

from collections.abc import Sequence
from graphlib import CycleError, TopologicalSorter

import pandas as pd

from bayes_ldv._data.responses import Response
from bayes_ldv._errors import SpecificationError, listing
from bayes_ldv._families.latent.variable import LatentVariable, Moments
from bayes_ldv._numerics.compiler import Array

type Drawn = dict[int, tuple[Response, Array]]


class Recursion:
    """The first `n_rules` equations select. The others are outcomes, which no rule may depend on."""

    def __init__(self, variables: Sequence[LatentVariable], n_rules: int, frame: pd.DataFrame) -> None:
        self._variables, self._equations = variables, [variable.equation.terms for variable in variables]
        sources = [set(terms.formula.response.columns) for terms in self._equations]
        self.parents = {
            k: [j for j, source in enumerate(sources) if j != k and source & set(variable.columns)]
            for k, variable in enumerate(variables)
        }
        if late := [self._name(j) for parents in self.parents.values() for j in parents if j >= n_rules]:
            raise SpecificationError(
                f"The outcome {late[0]!r} is also a regressor, which this likelihood does not allow. Remove it."
            )
        try:
            self.order = list(TopologicalSorter(self.parents).static_order())
        except CycleError as error:
            raise SpecificationError(
                f"{listing(dict.fromkeys(map(self._name, error.args[1])))} are regressors in one another's equations, "
                "which makes a circle: the probabilities would not sum to one. Remove one of them from the other's "
                "equation, and put its own regressors there instead."
            ) from None
        self._frame = frame
        self._exogenous: dict[int, Moments] = {}

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_exogenous": {}}

    def _name(self, k: int) -> str:
        return self._equations[k].formula.response.expression

    def __bool__(self) -> bool:
        return any(self.parents.values())

    def joins(self, first: int, second: int) -> bool:
        """Whether one of these equations has the other's response as a regressor."""
        return first in self.parents[second] or second in self.parents[first]

    def require_column(self, parent: int, task: str) -> None:
        """A new value of a transformed response does not say what its columns would hold."""
        if not self._equations[parent].formula.response.is_column:
            raise SpecificationError(
                f"Cannot {task}: a regressor is made from the same column as {self._name(parent)}. Make that "
                "response a column."
            )

    def ancestors(self, k: int) -> list[int]:
        """The equations whose responses reach this one, directly or through others, in their order."""
        found = {each for parent in self.parents[k] for each in (parent, *self.ancestors(parent))}
        return [j for j in self.order if j in found]

    def moments(self, k: int, theta: Array, drawn: Drawn) -> tuple[Array, Array]:
        """An equation's mean and sd in every row, given the responses drawn so far. NaN without a regressor."""
        if not self.parents[k]:
            if k not in self._exogenous:
                self._exogenous[k] = self._variables[k].moments(self._frame, lenient=True)
            return self._exogenous[k](theta)
        frame = self._frame.copy(deep=False)
        for parent in self.parents[k]:
            response, values = drawn[parent]
            self.require_column(parent, "simulate")
            frame[response.name] = response.decode(values)
        return self._variables[k].moments(frame, lenient=True)(theta)
