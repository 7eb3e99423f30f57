"""How PyTensor's machine code finds a likelihood without holding its address, so that it can be kept on disk.

The code reads the address from a symbol, which is named after the likelihood's content and defined in each process.
"""

import hashlib
import pickle
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.extending import intrinsic

from bayes_ldv._numerics.compiler import Indices, Record, Vector
from bayes_ldv._numerics.likelihood import CompiledLikelihood, Likelihood


class Weighted(Record):
    likelihood: CompiledLikelihood
    # By unit, or empty where all are 1.
    weights: Vector


# What each symbol stands for. Code may be linked to a cell at any time, so no cell is ever freed.
_cells: dict[str, Indices] = {}
_records: WeakValueDictionary[str, Weighted] = WeakValueDictionary()


def link(likelihood: Likelihood) -> tuple[str, Weighted, Any]:
    """A name for its content, a record that the caller must keep alive, and a compiled function for its address."""
    weights = np.empty(0) if likelihood.weights is None else likelihood.weights
    record = Weighted(likelihood=likelihood.compiled, weights=weights)
    symbol = f"bayes_ldv_{hashlib.sha256(pickle.dumps(record)).hexdigest()[:32]}"
    record, cell = _records.setdefault(symbol, record), _cells.setdefault(symbol, np.zeros(1, dtype=np.int64))
    cell[0] = record.address
    binding.add_symbol(symbol, cell.ctypes.data)

    @intrinsic
    def address(typing: Any) -> Any:
        def generate(context: Any, builder: Any, *_: Any) -> Any:
            known = builder.module.globals.get(symbol)
            return builder.load(known or ir.GlobalVariable(builder.module, ir.IntType(64), symbol))

        return types.int64(), generate

    return symbol, record, address
