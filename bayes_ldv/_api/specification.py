"""How a model was asked for: enough to build it again, on the same data or on others."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from bayes_ldv._data.survey.design import Design, Stratified
from bayes_ldv._data.survey.options import SAMPLED
from bayes_ldv._errors import SpecificationError, suggestion
from bayes_ldv._families.base import Family

# The public factories by name. `factory` fills it.
FACTORIES: dict[str, Callable[..., Any]] = {}


def factory_arguments(name: Any) -> dict[str, Any]:
    """Every argument of a factory but the data, with its default."""
    if not isinstance(name, str) or name not in FACTORIES:
        raise SpecificationError(f"There is no family {name!r}. {suggestion(name, FACTORIES)}")
    parameters = inspect.signature(FACTORIES[name]).parameters
    return {argument: parameter.default for argument, parameter in parameters.items() if argument != "data"}


@dataclass(frozen=True)
class Specification:
    factory: Callable[..., Any]
    # All of the factory's arguments but the data and the priors, with defaults filled in.
    arguments: dict[str, Any]

    @property
    def name(self) -> str:
        return self.factory.__name__

    def family(self, data: Any) -> Family:
        """The family on these data, from the factory's own body, with no warnings."""
        return inspect.unwrap(self.factory)(data=data, **self.arguments)[0]

    def with_design(self, design: Design | None) -> "Specification":
        """The same, with what the rows in use do not show of their design, so that they alone give it again."""
        if not isinstance(design, Stratified):
            return self
        sampled = dict(zip(design.names, design.sampled.tolist(), strict=True))
        return self.changed(survey={**self.arguments["survey"], SAMPLED: sampled})

    def changed(self, **arguments: Any) -> "Specification":
        return replace(self, arguments=self.arguments | arguments)
