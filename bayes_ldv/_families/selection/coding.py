"""The user's own values of the rules, read into our 0 and 1 and written back.

A rule holds at its later value. Each side goes by its own value, or by 0 and 1. Where the two clash, as 1 does in a
rule coded 1 and 2, the rest of the call shows which is meant, or it is refused. The text 'rule = value' never clashes.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from bayes_ldv._data.frames import level_name
from bayes_ldv._data.labels import Label
from bayes_ldv._data.responses import Response
from bayes_ldv._errors import SpecificationError, listing, suggestion
from bayes_ldv._families.selection.patterns import UNSEEN, Pattern, completions

_SIDES = {"0": 0, "1": 1, "False": 0, "True": 1}
_CODES = _SIDES | {".": UNSEEN, str(UNSEEN): UNSEEN}


class AmbiguousValueError(SpecificationError):
    """A value is one side of a rule in the data, and another as our code."""


@dataclass(frozen=True)
class _Reading:
    """The side that a value names as one of the rule's own, and as a code. None where it is no such thing."""

    own: int | None
    code: int | None


def is_zero_one(rule: Response) -> bool:
    return rule.labels in (["0", "1"], ["False", "True"])


@dataclass(frozen=True, eq=False)
class Coding:
    rules: Sequence[Response]

    @property
    def all_zero_one(self) -> bool:
        return all(map(is_zero_one, self.rules))

    def side(self, k: int, value: int) -> str:
        return f"{self.rules[k].name} = {self.rules[k].labels[value]}"

    def spelled_out(self, pattern: Pattern) -> list[str | None]:
        """A pattern in the form that reads back as itself under every coding."""
        return [None if value == UNSEEN else self.side(k, value) for k, value in enumerate(pattern)]

    def words(self, pattern: Pattern) -> str:
        return ", ".join(filter(None, self.spelled_out(pattern))) or "any values"

    def show(self, pattern: Pattern) -> str:
        """Such as [1, .], with the rule's name and own value where it is not coded 0 and 1."""
        cells = [
            "." if value == UNSEEN else str(value) if is_zero_one(self.rules[k]) else self.side(k, value)
            for k, value in enumerate(pattern)
        ]
        return f"[{', '.join(cells)}]"

    def read(self, patterns: Sequence[Any], role: str, codes: Mapping[str, int] = _CODES) -> list[Pattern]:
        """All the patterns of one call, since one may show how another is meant."""
        readings = [
            [self._reading(k, value, role, codes) for k, value in enumerate(self._cells(pattern, role))]
            for pattern in patterns
        ]
        by_rule = [_ways(own) for own in zip(*readings, strict=True)]
        ways = [own or set().union(*by_rule) for own in by_rule]
        return [tuple(self._settle(k, cell, ways[k], role) for k, cell in enumerate(row)) for row in readings]

    def read_sides(self, values: Sequence[Any], role: str) -> list[int]:
        """The sides of the only rule that these values name."""
        sides = [side for (side,) in self.read(values, role, codes=_SIDES)]
        if UNSEEN in sides:
            raise SpecificationError(f"{role} must name one side of the rule: {self._choices(0)}.")
        return sides

    def read_regimes(self, regimes: Any) -> dict[str, list[Pattern]]:
        listed = _listed(regimes, len(self.rules))
        patterns = iter(self.read([pattern for own in listed.values() for pattern in own], "regimes="))
        read = {name: [next(patterns) for _ in own] for name, own in listed.items()}
        owner: dict[Pattern, str] = {}
        for name, own in read.items():
            for pattern in chain.from_iterable(sorted(completions(each)) for each in own):
                if pattern in owner:
                    raise SpecificationError(
                        f"The pattern {self.show(pattern)} is in regime {owner[pattern]!r} and again in regime "
                        f"{name!r}. Patterns must not overlap: list each once."
                    )
                owner[pattern] = name
        return read

    def _cells(self, given: Any, role: str) -> list[Any]:
        names = [rule.name for rule in self.rules]
        if isinstance(given, Mapping | pd.Series):
            given = dict(given)
            if unknown := [name for name in given if name not in names]:
                raise SpecificationError(
                    f"{role} names {unknown[0]!r}, which is not a rule. {suggestion(unknown[0], names)}"
                )
            return [None if _is_empty(value := given.get(name)) else f"{name} = {level_name(value)}" for name in names]
        cells = list(given) if _is_list(given) else [given]
        if len(cells) != len(names) or any(map(pd.api.types.is_list_like, cells)):
            raise SpecificationError(
                f"{role} has the pattern {given!r}. A pattern has one value for each of the {len(names)} rule(s), "
                f"{listing(names)}: a value of that rule, or None if it does not matter or is not reached."
            )
        return cells

    def _reading(self, k: int, value: Any, role: str, codes: Mapping[str, int]) -> _Reading:
        if _is_empty(value):
            return _Reading(UNSEEN, UNSEEN)
        rule, text = self.rules[k], level_name(value).strip()
        own, code = self._own(k, text), codes.get(text)
        name, after = text[: len(rule.name)], text[len(rule.name) :].lstrip()
        if own is None and name == rule.name and after.startswith("="):
            own = code = self._own(k, after.lstrip("=").strip())
        if own is None and code is None:
            raise SpecificationError(f"{role} names {value!r}, which is no value of the rule: {self._choices(k)}.")
        # These two are our codes under any coding, so they show nothing about how the others are meant.
        return _Reading(code, code) if own is None and text in ("False", "True", ".") else _Reading(own, code)

    def _own(self, k: int, text: str) -> int | None:
        labels = self.rules[k].labels
        codes = [level_name(label.code) if isinstance(label, Label) else None for label in labels]
        for names in ([label.strip() for label in labels], codes):
            if text in names:
                return names.index(text)
        return _SIDES.get(text) if is_zero_one(self.rules[k]) else None

    def _settle(self, k: int, reading: _Reading, ways: set[str], role: str) -> int:
        if reading.own is not None and (reading.code in (None, reading.own) or ways == {"own"}):
            return reading.own
        if reading.code is not None and (reading.own is None or ways == {"code"}):
            return reading.code
        assert reading.own is not None
        assert reading.code is not None
        as_code = "either value (write None)" if reading.code == UNSEEN else repr(self.side(k, reading.code))
        raise AmbiguousValueError(
            f"In {role}, {reading.code} could mean {self.side(k, reading.own)!r}, as in the data, or {as_code}, as it "
            f"would for a rule coded 0 and 1. In its place write the text that you mean: {self._choices(k)}."
        )

    def _choices(self, k: int) -> str:
        return f"{self.side(k, 0)!r} or {self.side(k, 1)!r}"


def _ways(readings: Sequence[_Reading]) -> set[str]:
    """Whether some of these values can only be the rule's own, and whether some can only be codes."""
    return {"code" if one.own is None else "own" for one in readings if None in (one.own, one.code)}


def _is_empty(value: Any) -> bool:
    return not pd.api.types.is_list_like(value) and bool(pd.isna(value))


def _is_list(given: Any) -> bool:
    return isinstance(given, Sequence | np.ndarray) and not isinstance(given, str)


def _listed(regimes: Any, n_rules: int) -> dict[str, list[Any]]:
    """Each regime's patterns, where a lone one need not be in a list."""
    if not isinstance(regimes, Mapping) or not regimes:
        raise SpecificationError(
            f"regimes= maps each regime's name to its patterns, such as {{'a': [{[1] * n_rules}]}}."
        )
    listed: dict[str, list[Any]] = {}
    for key, given in regimes.items():
        name, given = level_name(key), [given] if isinstance(given, Mapping) else given
        if not name or not _is_list(given) or not len(given):
            raise SpecificationError(f"Regime {key!r} needs a name and a list of patterns, such as [{[1] * n_rules}].")
        if name in listed:
            raise SpecificationError(f"regimes= has two regimes called {name!r}. Give each its own name.")
        listed[name] = [given] if n_rules > 1 and not pd.api.types.is_list_like(given[0]) else list(given)
    return listed


def as_codes(patterns: Any) -> Any:
    """Patterns in which 0, 1 and -1 are our codes whatever the data hold, as in fits that older versions saved."""
    if isinstance(patterns, Mapping):
        return {name: as_codes(own) for name, own in patterns.items()}
    if _is_list(patterns):
        return [as_codes(own) for own in patterns]
    return {0: False, 1: True, UNSEEN: None}.get(patterns, patterns)
