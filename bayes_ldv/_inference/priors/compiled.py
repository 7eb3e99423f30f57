"""A `Prior` as the tables that the compiled density reads, with a call back to Python for uncommon distributions."""

import ctypes
import sys
import threading
from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from bayes_ldv._inference.priors.distributions import Distribution
from bayes_ldv._inference.priors.joint import Prior
from bayes_ldv._numerics.compiler import Array, Indices, Mask, address_of
from bayes_ldv._numerics.target.prior import log_prior

_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_int64, ctypes.c_int64)


class CompiledPrior:
    def __init__(self, prior: Prior) -> None:
        size, (root, centre) = len(prior.source), prior.normal_terms
        own = {
            int(position): entry
            for given, span, governs in prior.others
            for position, entry, governed in zip(span, given.entries or (), governs, strict=False)
            if governed
        }
        forms = {position: entry.standardised for position, entry in (prior.other_defaults | own).items()}
        blocks = [block for block in prior.parameters.blocks.values() if block.kind == "correlation"]
        determinants = [term for block in blocks for term in prior.determinants(block)]
        side = max((len(places) for _, places in determinants), default=0)
        padded = np.full((len(determinants), side, side), -1)
        for matrix, (_, places) in zip(padded, determinants, strict=True):
            matrix[: len(places), : len(places)] = places
        uncommon = [(given, span, governs) for given, span, governs in prior.others if not given.entries]
        self._callback = _CALLBACK(_in_python(uncommon, size)) if uncommon else None
        self._kept: list[Any] = [
            size,
            int(prior.is_normal.sum()),
            root[prior.is_normal],
            centre[prior.is_normal],
            len(forms),
            np.array([(position, each.form) for position, each in forms.items()], dtype=np.int64),
            np.array([(each.location, each.scale, *each.shapes, 0, 0)[:4] for each in forms.values()], dtype=float),
            len(determinants),
            side,
            padded,
            np.array([power for power, _ in determinants], dtype=float),
            ctypes.cast(self._callback, ctypes.c_void_p).value if self._callback else 0,
            np.array([sum(entry.log_constant for entry in own.values())], dtype=float),
        ]
        self.context = np.array([address_of(word) for word in self._kept])

    def run[T](self, routine: Callable[..., T], *arguments: Any) -> T:
        """Call compiled code that evaluates this prior, and raise whatever was raised in the call back to Python.

        That includes Ctrl-C, which may arrive before any `try` in there. ctypes hands it to a hook, and carries on.
        """
        if self._callback is None or threading.current_thread() is not threading.main_thread():
            return routine(*arguments)
        usual = sys.unraisablehook
        dropped: list[Any] = []
        try:
            sys.unraisablehook = dropped.append
            result = routine(*arguments)
        finally:
            sys.unraisablehook = usual
        for report in dropped:
            if "ctypes callback" in (report.err_msg or ""):
                raise report.exc_value
            usual(report)
        return result

    def at(self, points: Array) -> Array:
        """The log density at each row, up to a constant."""
        gradient = np.zeros(points.shape[1])
        return np.array([self.run(log_prior, self.context, point, gradient) for point in np.array(points, order="C")])


_compiled: WeakKeyDictionary[Prior, CompiledPrior] = WeakKeyDictionary()


def compiled_prior(prior: Prior) -> CompiledPrior:
    """Made once for each prior, and kept outside it, since addresses must not be pickled."""
    if prior not in _compiled:
        _compiled[prior] = CompiledPrior(prior)
    return _compiled[prior]


def _in_python(priors: list[tuple[Distribution, Indices, Mask]], size: int) -> Callable[[int, int], float]:
    """The only part of the density that needs the GIL."""
    import pytensor.tensor as pt
    from pymc.pytensorf import compile as compile_graph
    from pymc.pytensorf import rewrite_pregrad

    values = pt.dvector("values")
    terms = [
        own.log_density(values[span])[slice(None) if governs.all() else governs].sum() for own, span, governs in priors
    ]
    total = rewrite_pregrad(pt.add(*terms) if len(terms) > 1 else terms[0])
    function = compile_graph([values], [total, pt.grad(total, values, disconnected_inputs="ignore")], trust_input=True)
    vector, lock = ctypes.c_double * size, threading.Lock()
    function(np.zeros(size))

    def add(point_at: int, gradient_at: int) -> float:
        point, gradient = (np.frombuffer(vector.from_address(address)) for address in (point_at, gradient_at))
        with lock:
            value, slope = function(point)
            gradient += slope
            return float(value)

    return add
