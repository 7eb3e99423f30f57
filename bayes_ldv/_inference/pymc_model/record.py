"""What `to_pymc()` leaves among a model's constant data, so that `posterior()` knows how a trace came about."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from bayes_ldv._families.base import Family
from bayes_ldv._numerics.compiler import Array

RECORD = "bayes_ldv_record"


def offset_name(block: str) -> str:
    return f"{block}_offset"


@dataclass(frozen=True, eq=False)
class Record:
    # The equations that took an offset, and the blocks for which the user's variables stood in.
    offsets: list[str]
    stand_ins: list[str]
    family: Family
    # A point in the kernels' basis. The log-likelihood there tells the family and its data from any other.
    probe: Array

    @classmethod
    def of(cls, family: Family, anchor: Array, offsets: Collection[str], stand_ins: Collection[str]) -> "Record":
        parameters = family.parameters
        probe = parameters.for_kernels(anchor) + 0.1 * parameters.units * (parameters.kinds == "real")
        return cls(list(offsets), list(stand_ins), family, probe)

    def numbers(self) -> Array:
        flags = [name in self.offsets for name in self.family.terms]
        flags += [name in self.stand_ins for name in self.family.parameters.blocks]
        return np.concatenate([flags, self.probe, [self.family.likelihood(self.probe)[0]]])

    @classmethod
    def read(cls, family: Family, numbers: Array) -> "Record | None":
        """None if it was made by another model."""
        terms, blocks = list(family.terms), list(family.parameters.blocks)
        if len(numbers) != len(terms) + len(blocks) + len(family.parameters) + 1:
            return None
        opened, replaced, probe = np.split(numbers[:-1], [len(terms), len(terms) + len(blocks)])
        offsets, stand_ins = (
            [names[k] for k in np.flatnonzero(on)] for names, on in ((terms, opened), (blocks, replaced))
        )
        record = cls(offsets, stand_ins, family, probe.copy())
        return record if np.allclose(record.numbers(), numbers, rtol=1e-8, atol=0, equal_nan=True) else None
