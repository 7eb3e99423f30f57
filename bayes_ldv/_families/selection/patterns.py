"""Patterns of rules, and the regimes that they belong to. A rule's value is 1, 0, or UNSEEN if it was never reached."""

import itertools
from collections.abc import Sequence

import numpy as np

from bayes_ldv._numerics.compiler import Array, Indices

type Pattern = tuple[int, ...]

UNSEEN = -1
NO_REGIME = -1


def completions(pattern: Pattern) -> set[Pattern]:
    return set(itertools.product(*[(0, 1) if value == UNSEEN else (value,) for value in pattern]))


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
