"""Selection data with errors of any shape."""

import warnings

import numpy as np
import pandas as pd
from scipy import stats

import bayes_ldv as ldv

MROZ = ldv.datasets.load("mroz")
WORKS = "inlf ~ educ + exper + expersq + nwifeinc + age + kidslt6 + kidsge6"


def draw(seed=0, n=600, rho=0.0, error=stats.norm, growth=0.0):
    x, w, z, u, own = np.random.default_rng(seed).normal(size=(5, n))
    score = rho * u + np.sqrt(1 - rho**2) * own
    latent = (
        1 + 0.5 * x + 0.3 * w + (error.ppf(stats.norm.cdf(score)) - error.mean()) / error.std() * np.exp(growth * x)
    )
    selected = 0.3 + 0.7 * x + z + u > 0
    columns = {"x": x, "w": w, "z": z, "s": selected * 1, "y": np.where(selected, latent, np.nan), "full": latent}
    return pd.DataFrame(columns | {"t": np.maximum(latent - 0.7, 0), "id": np.arange(n) // 5})


def heckman(frame, **options):
    return ldv.heckman("y ~ x + w", frame, selection="s ~ x + z", **options)


def wages(outcome="wage", **options):
    """In dollars, the normal model takes the wage's skewness for selection."""
    return ldv.heckman(f"{outcome} ~ educ + exper + expersq", MROZ, selection=WORKS, **options)


def recorded(function, *arguments, **options):
    """The result, and the kinds of warning that came with it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return function(*arguments, **options), {each.category for each in caught}


def words(printed):
    return " ".join(str(printed).split())
