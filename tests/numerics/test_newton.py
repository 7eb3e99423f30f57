"""The compiled step against linear algebra, and whole climbs against a bounded least-squares solver."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

from bayes_ldv._numerics.ascent import Ascent
from bayes_ldv._numerics.newton import maximise


class Squares:
    def __init__(self, design, response):
        self.design, self.response = design, response

    def __call__(self, z):
        residuals = self.response - self.design @ z
        return -residuals @ residuals / 2, self.design.T @ residuals

    def information(self, z):
        return self.design.T @ self.design


@given(st.integers(1, 40), st.integers(0, 1000))
def test_a_step_solves_for_the_free_coordinates(size, seed):
    rng = np.random.default_rng(seed)
    design, free = rng.normal(size=(size + 5, size)), rng.random(size) < 0.7
    ascent = Ascent.at(np.zeros(size), np.where(free, -np.inf, 0), np.where(free, np.inf, 0))
    ascent.information[:], ascent.gradient[:] = design.T @ design, rng.normal(size=size)
    expected = np.zeros(size)
    expected[free] = np.linalg.solve(ascent.information[free][:, free], ascent.gradient[free])
    assert ascent.direct() == pytest.approx(expected @ ascent.gradient)
    np.testing.assert_allclose(ascent.step, expected, atol=1e-10)
    ascent.information[:] *= -1
    assert np.isnan(ascent.direct()) == free.any()


@given(st.integers(1, 8), st.integers(0, 1000))
def test_a_climb_ends_at_the_top_within_its_box(size, seed):
    rng = np.random.default_rng(seed)
    squares, box = Squares(rng.normal(size=(60, size)), 5 * rng.normal(size=60)), np.full(size, 0.5)
    peak = maximise(squares, np.zeros(size), -box, box, guess=np.eye(size))
    assert peak.converged
    np.testing.assert_allclose(peak.z, lsq_linear(squares.design, squares.response, (-box, box), "bvls").x, atol=1e-6)
