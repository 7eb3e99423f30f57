"""A kernel's declaration, as its body, a family and another kernel use it."""

import pickle
from types import SimpleNamespace

import numpy as np
import pytest
from numba.core.errors import TypingError
from numpy.testing import assert_allclose, assert_array_equal

from bayes_ldv._numerics.compiler import scratch
from bayes_ldv._numerics.kernel import TILE, Kernel, Named, Row, data, index, parameter
from bayes_ldv._numerics.likelihood import Likelihood
from bayes_ldv._numerics.tiles import FreeOffset, Index, Segment


class Linear(Kernel):
    """gain (weights'terms + shift) y, with every kind of entry."""

    size: int
    has_shift: bool = False
    has_gain: bool = False

    terms, shift = index(count="size"), index(when="has_shift")
    gain, weights = parameter(when="has_gain", otherwise=2.0), parameter(count=lambda self: self.size)
    y = data()

    def loglik(self, n: int, row: Named, shared: Named, value: Row, slope: Named) -> None:
        for i in range(n):
            total = row.shift[i] if self.has_shift else 0.0
            for k in range(self.size):
                total += shared.weights[k] * row.terms[k, i]
                slope.terms[k, i] = shared.gain * shared.weights[k] * row.y[i]
                slope.weights[k, i] = shared.gain * row.terms[k, i] * row.y[i]
            value[i] = shared.gain * total * row.y[i]
            if self.has_shift:
                slope.shift[i] = shared.gain * row.y[i]
            if self.has_gain:
                slope.gain[i] = total * row.y[i]


class Negated(Kernel):
    """Any kernel, at minus its indices."""

    inner: Kernel

    indices = index(count=lambda self: self.inner.n_indices)
    parameters = parameter(count=lambda self: self.inner.n_shared)
    observed = data(count=lambda self: self.inner.n_data)

    def loglik(self, n: int, row: Named, shared: Named, value: Row, slope: Named) -> None:
        negated = scratch(len(row.indices), TILE)
        for k in range(len(negated)):
            for i in range(n):
                negated[k, i] = -row.indices[k, i]
        self.inner.evaluate(
            n, negated, shared.parameters, row.observed, by_shared=slope.parameters, by_index=slope.indices, value=value
        )
        for k in range(len(negated)):
            for i in range(n):
                slope.indices[k, i] = -slope.indices[k, i]


@pytest.mark.parametrize("size", [0, 1, 3, 300])
@pytest.mark.parametrize("has_shift", [False, True])
@pytest.mark.parametrize("has_gain", [False, True])
def test_each_name_reaches_its_own_numbers(size, has_shift, has_gain):
    rng, n = np.random.default_rng(size), TILE + 7
    terms, shift, y = rng.normal(size=(size, n)), rng.normal(size=(int(has_shift), n)), rng.normal(size=(1, n))
    weights, gain = rng.normal(size=size), 0.7 if has_gain else 2.0
    total = weights @ terms + shift.sum(axis=0)
    by_index = [gain * weights[:, None] * y, *[gain * y] * has_shift]
    expected = np.vstack([gain * total * y, *by_index, *[total * y] * has_gain, gain * terms * y])

    kernel = Linear(size=size, has_shift=has_shift, has_gain=has_gain)
    indices, shared = np.vstack([terms, shift]), [*[gain] * has_gain, *weights]
    assert_allclose(kernel(indices, shared, y), expected, atol=1e-11)
    expected[1 : 1 + len(indices)] *= -1
    wrapped = Negated(inner=kernel)
    assert_allclose(wrapped(-indices, shared, y), expected, atol=1e-11)
    assert_array_equal(pickle.loads(pickle.dumps(wrapped))(indices, shared, y), wrapped(indices, shared, y))


ROWS, X = np.arange(3), np.array([[1.0, 2.0, 4.0]])
COLUMNS = SimpleNamespace(orthogonal=lambda rows: X[:, rows], offset=None, free_offset=FreeOffset())
TERM = Index(COLUMNS, np.array([0]))
ENTRIES = {"y": np.ones(3), "weights": [2], "gain": 1, "terms": [TERM]}


def test_a_segment_takes_its_entries_in_any_order():
    segment = Segment(Linear(size=1, has_gain=True), ROWS, shift=None, **ENTRIES)
    value, gradient = Likelihood([segment], 3, 3)(np.array([2.0, 3.0, 5.0]))
    assert_allclose([value, *gradient], X.sum() * np.array([30, 15, 10, 6]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"gian": 1}, "no entry 'gian'. It has terms, shift, gain, weights, y"),
        ({"gain": None}, "takes 1 of 'gain', not 0"),
        ({"shift": TERM}, "takes 0 of 'shift', not 1"),
        ({"weights": [2, 2]}, "takes 1 of 'weights', not 2"),
        ({"terms": TERM}, "a sequence for 'terms'"),
        ({"terms": [0]}, "an Index of 3 rows for 'terms'"),
        ({"terms": [Index(COLUMNS, np.array([0]), np.arange(2))]}, "an Index of 3 rows for 'terms'"),
        ({"gain": 0.5}, "a parameter's position for 'gain'"),
        ({"y": np.ones(4)}, "a vector of 3 numbers for 'y'"),
        ({"multiplier": np.ones(2)}, "multiplier must be 3 numbers"),
    ],
)
def test_a_wrong_entry_is_refused_by_name(change, message):
    with pytest.raises(TypeError, match=message):
        Segment(Linear(size=1, has_gain=True), ROWS, **ENTRIES | change)


def test_a_position_beyond_the_parameters_is_refused():
    with pytest.raises(TypeError, match="position 2, and there are 2 parameters"):
        Likelihood([Segment(Linear(size=1, has_gain=True), ROWS, **ENTRIES)], 2, 3)


def test_a_direct_call_with_too_few_parameters_is_refused():
    with pytest.raises(TypeError, match="Linear takes arrays of shapes"):
        Linear(size=1)(X, [], X)


def test_a_name_that_was_not_declared_does_not_compile():
    class Misspelt(Kernel):
        mean = index()

        def loglik(self, n: int, row: Named, shared: Named, value: Row, slope: Named) -> None:
            value[0] = row.maen[0]

    with pytest.raises(TypingError, match="has no 'maen'"):
        Misspelt()(X)
