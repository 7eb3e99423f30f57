"""What compiled code is written with.

A `routine` is compiled alone, on first use, and cached on disk. It runs without the GIL, and others call it through
its address, so a model compiles only what it needs. A `compiled` or `inlined` helper is built into each of its callers.

A routine's annotations say what it takes: `int`, `bool`, `float`, an array such as `Vector`, or a `Record`. A record
declares named values once, for Python to write and for compiled code to read:

    class Shifted(Record):
        shift: Vector
        inner: Density                   # another record, or one of a subclass
        extra: Density | None = None     # read it only if `self.has_extra`; likewise for a Callable
        parts: Sequence[Density] = ()    # len(self.parts), self.parts[k]
        prior: Callable[[Vector], float] | None = None

        @routine
        def evaluate(self, x: Vector, gradient: Vector) -> float:
            point = scratch(len(x))
            ...
            return self.inner.evaluate(point, gradient=gradient)

    Shifted(shift=np.zeros(3), inner=density).evaluate(x, gradient)

A routine in a record's class is called as an attribute on both sides, and a subclass may override it. An array that
is None, or that compiled code leaves out of a call, is empty. Records are frozen: vary one by `dataclasses.replace`.

`scratch(*shape)` is an uninitialised array that lasts until its function returns. Small ones cost no allocation.

`compile_ahead(record_or_routine, ...)` lets spare cores compile what will be wanted soon.

`floats` and `viewer` turn a bare address into an array or a record, for callers that are not ours.

With BAYES_LDV_CHECK_BOUNDS=1 every index is checked, and one out of range is an IndexError in Python.
"""

from collections.abc import Callable
from typing import Annotated, Any

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from bayes_ldv._numerics.native.records import Record as Record
from bayes_ldv._numerics.native.records import compile_ahead as compile_ahead
from bayes_ldv._numerics.native.routines import OPTIONS
from bayes_ldv._numerics.native.routines import Routine as Routine
from bayes_ldv._numerics.native.words import Shaped as Shaped
from bayes_ldv._numerics.native.words import floats as floats
from bayes_ldv._numerics.native.words import integer_scratch as integer_scratch
from bayes_ldv._numerics.native.words import prefer_wide_vectors
from bayes_ldv._numerics.native.words import scratch as scratch
from bayes_ldv._numerics.native.words import viewer as viewer

type Array = NDArray[np.float64]
type Indices = NDArray[np.int64]
type Mask = NDArray[np.bool_]

# Routines and records must know an array's dimensions. Annotate any other shape in the same way.
type Vector = Annotated[Array, Shaped(None)]
type Matrix = Annotated[Array, Shaped(None, None)]
type IntegerVector = Annotated[Indices, Shaped(None, dtype=np.int64)]

routine = Routine


def compiled[F: Callable[..., Any]](function: F) -> F:
    """A helper that only compiled code may call."""
    return numba.njit(**OPTIONS)(function)


def inlined[F: Callable[..., Any]](function: F) -> F:
    """A scalar helper, inlined so that the loop around it can be vectorised."""
    return numba.njit(forceinline=True, **OPTIONS)(function)


def reduction[F: Callable[..., Any]](function: F) -> F:
    """A helper whose sums may be reordered, so that they can be vectorised."""
    return numba.njit(**{**OPTIONS, "fastmath": {"contract", "reassoc"}})(function)


@intrinsic
def wide_vectors(typing: Any) -> Any:
    """Let the calling function use the widest vectors. One that takes an array from a record or `scratch` does."""

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        prefer_wide_vectors(builder)
        return context.get_dummy_value()

    return types.none(), generate


def _bit_cast(source: Any, target: Any) -> Any:
    @intrinsic
    def cast(typing: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.bitcast(arguments[0], context.get_value_type(target))

        return target(source), generate

    return cast


float_bits = _bit_cast(types.float64, types.int64)
bits_float = _bit_cast(types.int64, types.float64)
