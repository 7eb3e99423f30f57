"""A column means the same in every call, and is followed through its terms. All data are simulated."""

from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import bayes_ldv as ldv

N = 360


@pytest.fixture
def data():
    rng = np.random.default_rng(5)
    person = np.arange(N) // 4
    x, effect = rng.normal(size=N), rng.normal(size=N // 4)[person]
    frame = pd.DataFrame({"id": person, "x": x, "income": np.exp(effect + rng.normal(size=N))})
    frame["y"] = x + np.log(frame.income) + 2 * effect + rng.normal(size=N)
    frame["some"] = frame.income.mask(rng.random(N) < 0.2)
    return frame.assign(yes=frame.y > 0, k=rng.choice([1, 2, 3, 9], N), w=rng.integers(1, 4, N))


@pytest.mark.parametrize("words", [("no", "yes"), ("0", "1")])
@pytest.mark.parametrize("through_file", [False, True])
def test_a_polars_categorical_does_not_depend_on_row_order(data, words, through_file, tmp_path):
    expected = ldv.probit("yes ~ x", data).mle().params
    for ascending in (True, False):
        rows = data.assign(yes=np.where(data.yes, words[1], words[0])).sort_values("yes", ascending=ascending)
        table = pl.from_pandas(rows).cast({"yes": pl.Categorical})
        table.write_parquet(path := tmp_path / "a.parquet")
        assert_allclose(ldv.probit("yes ~ x", path if through_file else table).mle().params, expected)


def test_a_missing_indicator_keeps_its_rows_and_does_not_dilute_the_effect(data):
    fit = ldv.linear("y ~ x + I(some.isna()) + I(some.fillna(0))", data, missing="raise").mle()
    with pytest.warns(ldv.DataWarning, match=f"leaves out {data.some.isna().sum()} row.* empty"):
        effect = fit.effects(variables="some")
    assert_allclose(effect["estimate"], fit.params["beta[I(some.fillna(0))]"])
    alone = ldv.linear("y ~ some.isna()", data).mle()
    assert_allclose(alone.effects()["estimate"], alone.params.iloc[1])


@pytest.mark.parametrize(
    "build",
    [
        lambda term, data: ldv.linear(f"y ~ {term}", data, missing="raise"),
        lambda term, data: ldv.probit("yes ~ x", data, scale=f"~ {term}", missing="raise"),
        lambda term, data: ldv.multinomial_logit(f"w ~ {term}", data, missing="raise"),
        lambda term, data: ldv.heckman("income ~ x", data, selection=f"yes ~ x + {term}", missing="raise"),
        lambda term, data: ldv.tobit3(f"income ~ {term}", data, selection="I(y * yes) ~ x + w", missing="raise"),
    ],
)
def test_every_equation_follows_empty_cells(data, build):
    assert build("some.fillna(0)", data).labels
    for term in ("I(some > 2)", "I(some.isna()) + some", "C(k.where(k < 9))", "k.map({1: 0, 2: 5, 3: 6})"):
        with pytest.raises(ldv.DataError, match="is empty"):
            build(term, data)


def test_an_empty_computed_level_is_a_missing_cell(data):
    with pytest.warns(ldv.DataWarning, match="left out"):
        fit = ldv.ordered_probit("w.where(w + k != 4) ~ C(k.where(k < 9))", data).mle()
    rows = data[(data.k < 9) & (data.w + data.k != 4)]
    assert_allclose(fit.params, ldv.ordered_probit("w ~ C(k)", rows).mle().params)
    with pytest.warns(ldv.DataWarning, match="NaN"):
        assert fit.predict({"k": [9]})["estimate"].isna().all()


@pytest.mark.parametrize(
    ("terms", "mundlak", "means"),
    [
        ("log(income)", "income", {"log(income)": "log(income)"}),
        ("x + I(x**2) + w", ["x"], {"x": "x", "I(x ** 2)": "x**2"}),
        ("x * w", ["x"], {"x": "x", "x:w": "x * w"}),
        ("x + I(x**2)", ["I(x**2)"], {"I(x ** 2)": "x**2"}),
        ("log(income)", ["mean(income)"], {"income": "income"}),
        ("C(w, Sum)", ["w"], {"w=2": "w == 2", "w=3": "w == 3"}),
        ("x", ["w"], {"w": "w"}),
    ],
)
def test_mundlak_means_are_those_of_the_terms(data, terms, mundlak, means, tmp_path):
    hand = {f"m{j}": data.eval(text).groupby(data.id).transform("mean") for j, text in enumerate(means.values())}
    expected = ldv.linear(f"y ~ {terms} + {' + '.join(hand)}", data.assign(**hand), group="id").mle()
    ldv.linear(f"y ~ {terms}", data, group="id", mundlak=mundlak).mle().save(tmp_path / "fit.nc")
    fit = ldv.load(tmp_path / "fit.nc")
    assert [label for label in fit.params.index if "mean(" in label] == [f"beta[mean({name})]" for name in means]
    assert_allclose(fit.params, expected.params, rtol=1e-6)
    strangers = data.head(8).assign(id=lambda rows: rows.id + 1000)
    assert_allclose(fit.predict(strangers)["estimate"], expected.predict()["estimate"].head(8), rtol=1e-6)


@pytest.mark.parametrize("given", [lambda c: c, lambda c: c[::-1].rename(None), pd.Series.to_numpy, pl.from_pandas])
def test_a_column_serves_for_its_name(data, given, tmp_path):
    data = data.assign(low=data.x - 3, x=data.x.mask(data.index < 3)).assign(y=lambda rows: rows.y.clip(rows.low))
    with pytest.warns(ldv.DataWarning, match="left out"):
        model = ldv.tobit("y ~ x", data, lower=given(data.low), weights=given(2 * data.w))
    with pytest.warns(ldv.DataWarning, match="left out"):
        named = ldv.tobit("y ~ x", data.assign(w=2 * data.w, pair=data.id // 2), lower="low", weights="w")
    fit, expected = model.mle(cov="cluster", cluster=given(data.id // 2)), named.mle(cov="cluster", cluster="pair")
    assert_allclose(fit.margins(by=given(data.k))["se"], expected.margins(by="k")["se"])
    fit.save(tmp_path / "fit.nc")
    assert_allclose(ldv.load(tmp_path / "fit.nc").se, expected.se)
    assert "weights" not in data


def test_a_column_of_other_rows_is_refused(data):
    with pytest.raises(ldv.DataError, match="index does not match"):
        ldv.probit("yes ~ x", data, weights=data.w.head(100))
    with pytest.raises(ldv.DataError, match="100 values for 360 rows"):
        ldv.probit("yes ~ x", data, group=np.arange(100))


def test_text_compared_with_a_number_is_questioned(data):
    with pytest.warns(ldv.DataWarning, match="never equal"):
        ldv.linear("y ~ I(x + (word == 1))", data.assign(word=np.where(data.w == 1, "one", "more")))


def test_an_early_saved_fit_keeps_its_first_meaning(tmp_path):
    """It compared single precision as doubles, and took Mundlak's means of columns. The numbers are those it gave."""
    ldv.load(Path(__file__).with_name("first_meaning.nc")).save(tmp_path / "again.nc")
    fit = ldv.load(tmp_path / "again.nc")
    assert fit.params["beta[mean(inc)]"] == pytest.approx(-0.05823, abs=1e-5)
    assert fit.predict()["estimate"].sum() == pytest.approx(7.22511595018952)
    assert_allclose(fit.effects()["estimate"], [-0.0771813, 0.2646972, 0.1034664, -0.0722099, -0.1393052], rtol=1e-5)
