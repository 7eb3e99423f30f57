"""A model's own call of its factory, with other assumptions about the errors."""

import json
from dataclasses import dataclass
from typing import Any

from bayes_ldv._analysis.robustness.refits import Assumptions
from bayes_ldv._api.specification import Specification
from bayes_ldv._errors import DataError
from bayes_ldv._families.base import Family
from bayes_ldv._families.system.entries import read_entries

# What a system takes for each equation, with the defaults.
_OF_AN_EQUATION = {"margin": "normal", "scale": None}


@dataclass(frozen=True)
class CallVariations:
    specification: Specification
    original: Family

    def offers(self, option: str) -> bool:
        return option in self.specification.arguments or option in _OF_AN_EQUATION

    def _changes(self, assumptions: Assumptions) -> dict[str, Any]:
        """The arguments that differ. Only a system has a `scale=` for each of its outcomes."""
        arguments = self.specification.arguments
        if "margin" in arguments:
            return _differences(assumptions.options(*assumptions.spread), arguments)
        equations, is_changed = [], False
        for entry in read_entries(arguments["formula"]):
            options = assumptions.options(entry.name) if entry.name in assumptions.spread else {}
            changes = _differences(
                {key: options[key] for key in _OF_AN_EQUATION if key in options}, _OF_AN_EQUATION | dict(entry.options)
            )
            equations.append({"formula": entry.formula.text, "kind": entry.kind, **entry.options, **changes})
            is_changed |= bool(changes)
        return {"formula": equations} if is_changed else {}

    def is_original(self, assumptions: Assumptions) -> bool:
        return not self._changes(assumptions)

    def family(self, assumptions: Assumptions) -> Family:
        if not (changes := self._changes(assumptions)):
            return self.original
        family = self.specification.changed(**changes).family(self.original.sample.frame)
        if len(family.sample) != len(self.original.sample):
            raise DataError("It would leave out some of the rows.")
        return family

    def call(self, assumptions: Assumptions) -> str:
        changes, name = self._changes(assumptions), self.specification.name
        if "formula" in changes:
            return f"ldv.{name}({changes['formula']!r}, ...)"
        written = [
            f"{key}={json.dumps(value, ensure_ascii=False) if value else None}" for key, value in changes.items()
        ]
        return f"ldv.{name}({', '.join(['...', *written])})"


def _differences(options: dict[str, Any], known: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in options.items() if value != known.get(key)}
