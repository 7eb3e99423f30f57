import os

import matplotlib
import pytest
import threadpoolctl
from hypothesis import settings

import bayes_ldv as ldv

matplotlib.use("Agg")
# The tests run side by side, on small matrices, where BLAS threads only spin.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
threadpoolctl.threadpool_limits(1, "blas")
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))


@pytest.fixture
def mroz():
    return ldv.datasets.load("mroz")
