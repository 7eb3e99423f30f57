"""Sampling weights given as frequencies are questioned, and counts are not."""

import numpy as np
import pandas as pd
import pytest

import bayes_ldv as ldv

RNG = np.random.default_rng(0)
PEOPLE = pd.DataFrame({"x": RNG.normal(size=200), "k": RNG.integers(3, size=200), "y": RNG.integers(2, size=200)})


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ C(k)"])
@pytest.mark.parametrize(
    "weights", [RNG.uniform(800, 4000, 200), RNG.integers(800, 4000, 200), RNG.gamma(4, 0.25, 200)]
)
def test_sampling_weights_are_questioned(formula, weights):
    frame = PEOPLE.assign(w=weights)
    with pytest.warns(ldv.DataWarning, match="survey="):
        model = ldv.probit(formula, frame, weights="w")
    assert "sampling weights" in str(model.mle().summary())
    assert not ldv.probit(formula, frame, survey={"weights": "w"}).mle().warnings


def test_counts_are_not():
    cells = pd.DataFrame({"x": np.arange(50) // 2, "y": np.arange(50) % 2, "n": np.arange(50) + 900})
    for frame in (cells, PEOPLE.assign(n=1 + PEOPLE.k)):
        assert not ldv.probit("y ~ x", frame, weights="n").mle().warnings
