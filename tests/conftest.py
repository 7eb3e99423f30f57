import inspect
import os

import matplotlib
import pytest
import threadpoolctl
from hypothesis import settings

import bayes_ldv as ldv
from tests import seeds

matplotlib.use("Agg")
# The tests run side by side, on small matrices, where BLAS threads only spin.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
threadpoolctl.threadpool_limits(1, "blas")
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))

if seeds.SHIFT:
    import pymc as pm

    for owner in (ldv, ldv.Model, ldv.Fit, ldv.Posterior):
        for name, function in list(vars(owner).items()):
            if inspect.isfunction(function) and "seed" in inspect.signature(function).parameters:
                seeds.shift_seed(owner, name)
    for name in ("sample", "sample_prior_predictive", "sample_posterior_predictive"):
        seeds.shift_seed(pm, name, "random_seed")


@pytest.fixture
def mroz():
    return ldv.datasets.load("mroz")
