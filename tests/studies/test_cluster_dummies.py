"""A cluster bootstrap of a model with a dummy for each cluster."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_ldv as ldv

OPTIONS = {"replications": 8, "cluster": "firm", "seed": 1, "workers": 1, "progress": False}


@pytest.fixture(scope="module")
def firms():
    rng = np.random.default_rng(2)
    frame = pd.DataFrame({"firm": rng.integers(12, size=300), "x": rng.normal(size=300)})
    frame = frame.assign(y=frame.x + frame.firm + rng.normal(size=300), name="f" + frame.firm.astype(str))
    return frame.join(pd.get_dummies(frame.name, dtype=int))


@pytest.mark.parametrize("dummies", ["C(firm)", "name", "0 + name", " + ".join(f"f{k}" for k in range(1, 12))])
def test_the_slopes_are_those_of_the_within_regression(firms, dummies):
    within = firms.assign(**(firms[["x", "y"]] - firms.groupby("firm")[["x", "y"]].transform("mean")))
    expected = ldv.bootstrap(ldv.linear("y ~ x", within), **OPTIONS).estimates[["beta[x]", "sigma"]]
    study = ldv.bootstrap(ldv.linear(f"y ~ {dummies} + x", firms), **OPTIONS)
    assert_allclose(study.estimates[expected.columns], expected, rtol=1e-5)
    assert study.se.dropna().index.tolist() == ["beta[x]", "sigma"]
    assert "No standard error" in str(study)


def test_a_slope_for_each_cluster_has_no_standard_error(firms):
    assert ldv.bootstrap(ldv.linear("y ~ x * name", firms), **OPTIONS).se.dropna().index.tolist() == ["sigma"]


def test_levels_within_clusters_are_refused(firms):
    with pytest.raises(ldv.SpecificationError, match="cluster='plant'"):
        ldv.bootstrap(
            ldv.linear("y ~ x + plant", firms.assign(plant=firms.name + (firms.x > 0).astype(str))), **OPTIONS
        )
