"""Every function and contrast that formulas offer, against NumPy and SciPy, on simulated data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline, CubicSpline

import bayes_ldv as ldv
from bayes_ldv._data.formulas.functions import FUNCTIONS

RNG = np.random.default_rng(3)
X, K = RNG.uniform(0.5, 2, 200), RNG.permutation(200) % 4
DATA = pd.DataFrame({"x": X, "k": K + 1, "y": np.sin(3 * X) + K + RNG.normal(size=200)})
KNOTS = np.array([X.min(), 1, 1.5, X.max()])


def orthonormal(sample, degree):
    """The polynomials that are orthonormal on a sample, less the constant."""
    root = np.linalg.qr(np.vander(sample, degree + 1, increasing=True), mode="r")
    root *= np.sign(np.diag(root))[:, None]
    return lambda x: (np.vander(x, degree + 1, increasing=True) @ np.linalg.inv(root))[:, 1:]


NATURAL = CubicSpline(KNOTS, np.eye(4), bc_type="natural")
CURVES = {
    "log(x)": np.log,
    "log2(x)": np.log2,
    "log10(x)": np.log10,
    "log1p(x)": np.log1p,
    "exp(x)": np.exp,
    "exp2(x)": lambda x: 2**x,
    "exp10(x)": lambda x: 10**x,
    "sqrt(x)": np.sqrt,
    "abs(x - 1)": lambda x: np.abs(x - 1),
    "np.tanh(x)": np.tanh,
    "I(1 / x)": np.reciprocal,
    "Q('x')": lambda x: x,
    "center(x)": lambda x: x - X.mean(),
    "I(center(x) * center(x) + x)": lambda x: (x - X.mean()) ** 2 + x,
    "scale(x)": lambda x: (x - X.mean()) / X.std(ddof=1),
    "standardize(x)": lambda x: (x - X.mean()) / X.std(),
    "poly(x, 3)": orthonormal(X, 3),
    "poly(x, 3, raw=True)": lambda x: x[:, None] ** [1, 2, 3],
    "bs(x, knots=[1, 1.5])": lambda x: BSpline(np.pad(KNOTS, 3, "edge"), np.eye(6), 3)(x)[:, 1:],
    "cr(x, knots=[1, 1.5]) - 1": NATURAL,
    "cs(x, knots=[1, 1.5]) - 1": NATURAL,
    "cc(x, knots=[1, 1.5]) - 1": CubicSpline(KNOTS, np.eye(3)[[0, 1, 2, 0]], bc_type="periodic"),
}
SUM = np.vstack([np.eye(3), -np.ones(3)])
HELMERT = np.array([[-1, -1, -1], [1, -1, -1], [0, 2, -1], [0, 0, 3]])
# Its coefficients are the differences between neighbouring levels.
DIFF = np.linalg.pinv(np.diff(np.eye(4), axis=0))
POLY = orthonormal(np.arange(4.0), 3)(np.arange(4.0))
CONTRASTS = {
    "Treatment(3)": np.eye(4)[:, [0, 1, 3]],
    "contr.treatment": np.eye(4)[:, 1:],
    "contr.SAS": np.eye(4)[:, :3],
    "contr.custom([[1, 0], [0, 2], [0, 0], [1, 1]])": np.array([[1, 0], [0, 2], [0, 0], [1, 1]]),
    "levels=[4, 3, 2, 1]": np.eye(4)[:, [2, 1, 0]],
    **dict.fromkeys(("Sum", "contr.sum", "contr.sum()"), SUM),
    **dict.fromkeys(("Helmert", "contr.helmert"), HELMERT),
    **dict.fromkeys(("Diff", "contr.diff"), DIFF),
    **dict.fromkeys(("Poly", "contr.poly"), POLY),
}


def test_no_function_goes_unchecked():
    # offset() makes no column: tests/families/test_offsets.py checks it.
    used = " ".join([*CURVES, *CONTRASTS, "C hashed offset"])
    assert [name for name in FUNCTIONS if name not in used] == []


@pytest.mark.parametrize("term", CURVES)
def test_a_function_in_fit_prediction_and_effect(term):
    def design(x):
        return np.column_stack([*[np.ones(len(x))] * (not term.endswith("- 1")), CURVES[term](x)])

    fit, beta = ldv.linear(f"y ~ {term}", DATA).mle(), np.linalg.lstsq(design(X), DATA.y)[0]
    assert_allclose(fit.params.iloc[:-1], beta, rtol=1e-6)
    new = np.array([0.7, 1.9])
    assert_allclose(fit.predict({"x": new})["estimate"], design(new) @ beta, rtol=1e-6)
    slope = ((design(X + 1e-7) - design(X - 1e-7)) @ beta).mean() / 2e-7
    assert_allclose(fit.effects()["estimate"], slope, rtol=1e-4)


@pytest.mark.parametrize("contrast", CONTRASTS)
def test_a_contrast_in_fit_prediction_and_effect(contrast):
    coding = np.column_stack([np.ones(4), CONTRASTS[contrast]])
    fit = ldv.linear(f"y ~ C(k, {contrast}) + I(x**2)", DATA).mle()
    *beta, square = np.linalg.lstsq(np.column_stack([coding[K], X**2]), DATA.y)[0]
    assert_allclose(fit.params.iloc[:-1], [*beta, square], rtol=1e-6)
    means = coding @ beta
    assert_allclose(fit.predict({"k": [4, 2], "x": [0, 0]})["estimate"], means[[3, 1]], rtol=1e-6)
    for row in fit.effects(variables="k").itertuples():
        end, start = map(int, row.contrast.split(" vs "))
        assert row.estimate == pytest.approx(means[end - 1] - means[start - 1])


def test_hashed_levels_are_the_same_in_new_data():
    data = DATA.assign(word=[f"w{k % 20}" for k in range(200)])
    fit = ldv.linear("y ~ 0 + hashed(word, levels=3)", data).mle()
    fitted = fit.predict()["estimate"]
    assert_allclose(fitted, data.y.groupby(fitted.round(8)).transform("mean"), rtol=1e-6)
    assert_allclose(fit.predict(data.tail(1))["estimate"], fitted.tail(1))


@pytest.mark.parametrize(
    "term",
    [
        "poly(x, 9000)",
        "poly(x, degree=10**9, raw=True)",
        "bs(x, df=50000)",
        "bs(x, degree=5000)",
        "cr(x, 10**8)",
        "hashed(k, levels=10**9)",
        "poly(x, 90):poly(k, 90):bs(x, df=90)",
    ],
)
def test_a_huge_basis_is_refused_before_it_is_made(term):
    with pytest.raises((ldv.DataError, ldv.SpecificationError), match="limit"):
        ldv.linear(f"y ~ {term}", DATA)
