"""Which responses decide where another is seen. A model does not state that, so it is read from the data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from bayes_ldv._families.latent.observed import ABSENT
from bayes_ldv._numerics.compiler import Array, Indices, Mask

# Where a response is also empty for other reasons, a cell without it is no accident if it should have this many rows.
_EXPECTED = 7.0
_MOST_KEEPERS = 3

# A state for each of some equations.
type Cell = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Gate:
    """The equations that keep the gate, and those of their joint states that let the response be seen."""

    keepers: tuple[int, ...]
    open_cells: list[Cell]
    # The rows that lack the response though the gate is open. A simulation leaves them empty.
    unexplained: Mask

    def is_open(self, states: Mapping[int, Indices]) -> Mask:
        found = np.zeros(len(self.unexplained), dtype=bool)
        for cell in self.open_cells:
            found |= np.all([states[j] == state for j, state in zip(self.keepers, cell, strict=True)], axis=0)
        return found


def find_gate(present: Mask, candidates: Mapping[int, Indices], weights: Array) -> Gate:
    """The fewest of the candidates whose states explain the most of the empty cells."""
    best = Gate((), [()], ~present)
    sizes: Sequence[int] = sorted({*range(1, _MOST_KEEPERS + 1), len(candidates)} - {0})
    for keepers in (each for size in sizes for each in combinations(candidates, size)):
        if not best.unexplained.any():
            break
        states = np.array([candidates[j] for j in keepers]) - ABSENT
        shape = tuple(states.max(axis=1) + 1)
        keys, cell_of_row = np.unique(np.ravel_multi_index(states, shape), return_inverse=True)
        totals, seen = np.bincount(cell_of_row, weights), np.bincount(cell_of_row, weights * present)
        is_open = seen > 0
        if (share := seen.sum() / totals[is_open].sum()) < 1 - 1e-12:
            is_open |= -totals * np.log1p(-share) < _EXPECTED
        unexplained = ~present & is_open[cell_of_row]
        if unexplained.sum() < best.unexplained.sum():
            cells = np.array(np.unravel_index(keys[is_open], shape)).T + ABSENT
            best = Gate(keepers, list(map(tuple, cells.tolist())), unexplained)
    return best
