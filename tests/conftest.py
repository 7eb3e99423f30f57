import os

import matplotlib
import pytest
from hypothesis import settings

import bayes_ldv as ldv

matplotlib.use("Agg")
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))


@pytest.fixture
def mroz():
    return ldv.datasets.load("mroz")
