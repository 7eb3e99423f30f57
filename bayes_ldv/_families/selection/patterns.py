"""Patterns of rules, and the regimes that they belong to. A rule's value is 1, 0, or UNSEEN if it was never reached."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayes_ldv._errors import SpecificationError
from bayes_ldv._numerics.compiler import Array, Indices

type Pattern = tuple[int, ...]

UNSEEN = -1
NO_REGIME = -1


def completions(pattern: Pattern) -> set[Pattern]:
    return set(itertools.product(*[(0, 1) if value == UNSEEN else (value,) for value in pattern]))


def show(pattern: Pattern) -> str:
    return f"[{', '.join('.' if value == UNSEEN else str(value) for value in pattern)}]"


def read_pattern(given: Any, n_rules: int, role: str) -> Pattern:
    """A pattern as the user writes it, with None (or -1, or '.', in a file) for either value."""
    codes = {0: 0, 1: 1, None: UNSEEN, UNSEEN: UNSEEN, ".": UNSEEN}
    values = list(given) if isinstance(given, Sequence | np.ndarray) and not isinstance(given, str) else [given]
    values = [None if isinstance(value, float) and np.isnan(value) else value for value in values]
    if len(values) != n_rules or not all((value is None or np.isscalar(value)) and value in codes for value in values):
        raise SpecificationError(
            f"{role} has the pattern {given!r}. A pattern has one value for each of the {n_rules} rule(s): "
            f"1, 0, or None for a rule that does not matter or is not reached, such as {[1] * n_rules}."
        )
    return tuple(codes[value] for value in values)


def read_regimes(regimes: Any, n_rules: int) -> dict[str, list[Pattern]]:
    if not isinstance(regimes, Mapping) or not regimes:
        raise SpecificationError(
            f"regimes= maps each regime's name to its patterns, such as {{'a': [{[1] * n_rules}]}}."
        )
    read: dict[str, list[Pattern]] = {}
    owner: dict[Pattern, str] = {}
    for name, given in regimes.items():
        if not str(name) or not isinstance(given, Sequence | np.ndarray) or not len(given):
            raise SpecificationError(f"Regime {name!r} needs a name and a list of patterns, such as [{[1] * n_rules}].")
        single = n_rules > 1 and not isinstance(given[0], Sequence | np.ndarray)
        read[str(name)] = [
            read_pattern(pattern, n_rules, f"Regime {name!r}") for pattern in ([given] if single else given)
        ]
        for pattern in itertools.chain.from_iterable(sorted(completions(pattern)) for pattern in read[str(name)]):
            if pattern in owner:
                raise SpecificationError(
                    f"The pattern {show(pattern)} is in regime {owner[pattern]!r} and again in regime {name!r}. "
                    "Patterns must not overlap: list each once."
                )
            owner[pattern] = str(name)
    return read


def regime_of(pattern: Pattern, regimes: Sequence[Sequence[Pattern]]) -> int:
    """The regime that holds the pattern whatever its unseen rules would have been."""
    for number, patterns in enumerate(regimes):
        if completions(pattern) <= set().union(*map(completions, patterns)):
            return number
    return NO_REGIME


def find_patterns(values: Sequence[Array]) -> tuple[list[Pattern], Indices]:
    """The patterns that occur, with the most selected first, and each row's place among them."""
    key = np.zeros(len(values[0]), dtype=np.int64)
    for column in values:
        key = 3 * key + np.where(np.isnan(column), 2, 1 - column).astype(np.int64)
    present = np.bincount(key) > 0
    digits = np.array(np.unravel_index(np.flatnonzero(present), [3] * len(values))).T
    return [tuple(int(1 - digit) for digit in row) for row in digits], (np.cumsum(present) - 1)[key]


def gates(patterns: Sequence[Pattern], rule: int) -> dict[int, int] | None:
    """The values of other rules under which this rule is reached, if that explains every pattern."""
    reached = [pattern for pattern in patterns if pattern[rule] != UNSEEN]
    needed = {k: reached[0][k] for k in range(len(reached[0])) if k != rule and {p[k] for p in reached} in ({0}, {1})}
    unreached = [pattern for pattern in patterns if pattern[rule] == UNSEEN]
    if any(all(pattern[k] == value for k, value in needed.items()) for pattern in unreached):
        return None
    return needed if unreached else {}
