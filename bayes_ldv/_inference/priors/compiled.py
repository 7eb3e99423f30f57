"""A `Prior` as the tables that the compiled density reads, with a call back to Python for uncommon distributions."""

import ctypes
import threading
from collections.abc import Callable
from weakref import WeakKeyDictionary

import numpy as np

from bayes_ldv._inference.priors.distributions import Distribution
from bayes_ldv._inference.priors.joint import Prior
from bayes_ldv._numerics.compiler import Indices, Mask
from bayes_ldv._numerics.target.prior import PriorDensity

# Two vectors, each as its address and its length.
_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.c_int64] * 4)
_compiled: WeakKeyDictionary[Prior, PriorDensity] = WeakKeyDictionary()


def compiled_prior(prior: Prior) -> PriorDensity:
    """Made once for each prior, and kept outside it, since a call back cannot be pickled."""
    if prior not in _compiled:
        _compiled[prior] = _tabulate(prior)
    return _compiled[prior]


def _tabulate(prior: Prior) -> PriorDensity:
    root, centre = prior.normal_terms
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
    return PriorDensity(
        normal_root=root[prior.is_normal],
        normal_centre=centre[prior.is_normal],
        positions=np.array(list(forms), dtype=np.int64),
        forms=np.array([each.form for each in forms.values()], dtype=np.int64),
        locations=np.array([each.location for each in forms.values()], dtype=float),
        scales=np.array([each.scale for each in forms.values()], dtype=float),
        shapes=np.array([(*each.shapes, 0, 0)[:2] for each in forms.values()], dtype=float).reshape(-1, 2),
        constant=sum(entry.log_constant for entry in own.values()),
        determinants=padded,
        powers=np.array([power for power, _ in determinants], dtype=float),
        in_python=_CALLBACK(_in_python(uncommon, len(prior.source))) if uncommon else None,
    )


def _in_python(priors: list[tuple[Distribution, Indices, Mask]], size: int) -> Callable[..., float]:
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

    def add(point_at: int, _: int, gradient_at: int, __: int) -> float:
        point, gradient = (np.frombuffer(vector.from_address(address)) for address in (point_at, gradient_at))
        with lock:
            value, slope = function(point)
            gradient += slope
            return float(value)

    return add
