"""A model's own call of its factory, with other assumptions about the errors."""

import json
from dataclasses import dataclass
from typing import Any

from bayes_ldv._analysis.robustness.refits import Assumptions
from bayes_ldv._api.specification import Specification
from bayes_ldv._errors import DataError
from bayes_ldv._families.base import Family
from bayes_ldv._families.system.entries import read_entries


@dataclass(frozen=True)
class CallVariations:
    specification: Specification
    original: Family

    def offers(self, option: str) -> bool:
        return option in self.specification.arguments

    def _arguments(self, assumptions: Assumptions) -> dict[str, Any]:
        """A system has options for each equation. Any other factory has one `scale=` for all of its outcomes."""
        if self.offers("margin"):
            return assumptions.options(*assumptions.spread)
        return {
            "formula": [
                {"formula": entry.formula.text, "kind": entry.kind, **entry.options}
                | (assumptions.options(entry.name) if entry.name in assumptions.spread else {})
                for entry in read_entries(self.specification.arguments["formula"])
            ]
        }

    def changed(self, assumptions: Assumptions) -> Specification:
        return self.specification.changed(**self._arguments(assumptions))

    def family(self, assumptions: Assumptions) -> Family:
        family = self.changed(assumptions).family(self.original.sample.frame)
        if len(family.sample) != len(self.original.sample):
            raise DataError("It would leave out some of the rows.")
        return family

    def call(self, assumptions: Assumptions) -> str:
        arguments, name = self._arguments(assumptions), self.specification.name
        if "formula" in arguments:
            return f"ldv.{name}({arguments['formula']!r}, ...)"
        written = ", ".join(f"{key}={json.dumps(value, ensure_ascii=False)}" for key, value in arguments.items())
        return f"ldv.{name}(..., {written})"
