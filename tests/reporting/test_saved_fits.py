import dataclasses
import datetime
import errno
import io
import json
import os
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import arviz as az
import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pymc as pm
import pytest

import bayes_ldv as ldv
from bayes_ldv._reporting.saved import container, frames
from tests import zoo
from tests.seeds import shifted

KEPT = Path(__file__).parents[1] / "saved_fits"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.nc"


@pytest.fixture(scope="module")
def probit():
    return ldv.probit("inlf ~ educ + age", ldv.datasets.load("mroz")).mle()


def again(fit, path, **options):
    fit.save(path, **options)
    loaded = ldv.load(path)
    assert type(loaded) is type(fit)
    # Every field, so that one added later cannot be forgotten.
    np.testing.assert_equal(dataclasses.asdict(loaded._estimate), dataclasses.asdict(fit._estimate))
    assert (str(loaded), str(loaded.model)) == (str(fit), str(fit.model))
    return loaded


def rewrite(path, change):
    """Change a file's records, as its author could: with a checksum to match."""
    with h5py.File(path, "r+") as file:
        records = {name: json.loads(file.attrs[name]) for name in container._RECORDS}
        change(records)
        texts = {name: json.dumps(record) for name, record in records.items()}
        arrays = {name: container._read_group(file[name], 10**9) for name in container._GROUPS}
        file.attrs.update(texts | {"sha256": container._checksum(texts, arrays)})


@pytest.mark.filterwarnings("ignore::bayes_ldv.LdvWarning")
@pytest.mark.parametrize("name", zoo.ZOO)
def test_every_family_answers_as_before(name, path):
    data = zoo.simulated(name, n=300)
    data.loc[data.index[5], "x"] = np.nan
    fit = zoo.ZOO[name].build(data).mle()
    loaded = again(fit, path)
    pd.testing.assert_frame_equal(loaded.predict(), fit.predict(), check_exact=True)
    pd.testing.assert_frame_equal(loaded.effects(variables=["x"]), fit.effects(variables=["x"]), check_exact=True)


@pytest.mark.filterwarnings("ignore::bayes_ldv.LdvWarning")
def test_every_estimator_and_every_kind_of_trouble(mroz, path):
    mroz = mroz.assign(kids=mroz.kidslt6 + mroz.kidsge6 > 0, long=mroz.hours > 2500)
    model = ldv.heckman(
        "wage ~ exper + expersq + educ + city", mroz, selection="inlf ~ age + I(age**2) + faminc + kids + educ"
    )
    assert len(again(model.mle(), path).other_maxima) == 1
    for fit in (model.two_step(), model.map(), model.mle(fix={"rho": 0})):
        again(fit, path)
    again(ldv.logit("totpart ~ mrate", ldv.datasets.load("k401k"), trials="totelg").min_chi2(), path)
    assert again(ldv.probit("inlf ~ educ + long", mroz).mle(), path).status.iloc[-1] == "separated"


def test_only_the_columns_asked_for_are_stored(mroz, path):
    mroz = mroz.assign(secret="Jane Roe", county=mroz.index % 40)
    fit = ldv.probit("inlf ~ educ", mroz, weights="age").mle(cov="cluster", cluster="county")
    loaded = again(fit, path, keep=["city"])
    assert list(loaded._result.family.sample.frame) == ["inlf", "age", "educ", "city", "county"]
    assert b"Jane" not in path.read_bytes() and b"secret" not in path.read_bytes()
    pd.testing.assert_frame_equal(loaded.effects(by="city"), fit.effects(by="city"))
    pd.testing.assert_series_equal(loaded.model.mle(cov="cluster", cluster="county").se, fit.se)


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(["b", "b", "a/б"], name="who"),
        pd.MultiIndex.from_arrays(
            [[2**60 + 1, 2**60, 5], pd.period_range("2020", periods=3, freq="Q")], names=["i", None]
        ),
        pd.to_datetime(["2020-01-01", "2020-07-01 00:00:00.000000001", None], format="ISO8601").tz_localize("UTC"),
    ],
)
def test_types_survive(index):
    columns = {
        "a/б": np.array([1, 2, 3], np.uint8),
        "single": np.array([0.1, np.nan, -np.inf], np.float32),
        "flag": [True, False, True],
        "nullable": pd.array([2**60 + 1, None, 3], "Int64"),
        "maybe": pd.array([True, None, False], "boolean"),
        "arrow": pd.array([0.1, None, 3], pd.ArrowDtype(pa.float64())),
        "text": ["日本", None, "a\0b"],
        "mixed": np.array([1.5, "a", np.nan], object),
        "money": [Decimal("1.10"), Decimal(2), Decimal(3)],
        "day": [datetime.date(2020, 1, day) for day in (1, 2, 3)],
        "levels": pd.Categorical(["lo", None, "hi"], ["lo", "unused", "hi"], ordered=True),
        "bands": pd.cut([1, 5, 9], [0, 4, np.inf]),
    }
    frame = pd.DataFrame(columns).set_axis(index)
    record, group = frames.store_frame(frame)
    records = dict.fromkeys(container._RECORDS) | {"data": record, "design": "long" * 50_000}
    contents = container.unpack(container.pack(records, {"fit_data": group, "fit_estimate": {}}))
    restored = frames.restore_frame(contents.records["data"], contents.arrays["fit_data"])
    pd.testing.assert_frame_equal(restored, frame, check_exact=True)


def test_a_posterior_with_slashes_and_priors_opens_in_arviz(mroz, path):
    mroz = mroz.rename(columns={"inlf": "да/нет", "educ": "学/年"}).set_axis([f"p{k}" for k in range(753)])
    priors = {"gamma_city": pm.Normal.dist([0, 0.1], 2), "rho_selection": "Uniform(-0.9, 0.9)"}
    posterior = ldv.multivariate_probit(["`да/нет` ~ `学/年`", "city ~ age"], mroz, priors=priors).sample(
        seed=7, progress=False
    )
    loaded = again(posterior, path, log_likelihood=True)
    assert str(loaded.correlations()) == str(posterior.correlations())
    with az.from_netcdf(path) as tree:
        (block,) = [name for name in tree.posterior.data_vars if name.startswith("gamma_да")]
        np.testing.assert_array_equal(
            tree.posterior[block].sel({f"{block}_term": "学/年"}).values.ravel(), posterior.draws.iloc[:, 1]
        )
        assert tree.sample_stats["diverging"].dtype == bool
        assert tree.log_likelihood["observed"][0, 0].sum() == pytest.approx(loaded.model.loglik(loaded.draws.iloc[0]))
        assert json.loads(tree.attrs["estimate"])["settings"]["seed"] == shifted(7)


def test_what_could_not_be_loaded_is_not_saved(mroz, path):
    with pytest.raises(ldv.SpecificationError, match=r"Cannot save.*clip"):
        ldv.probit("inlf ~ np.clip(educ, 8, 16)", mroz).mle().save(path)
    with pytest.raises(ldv.SpecificationError, match=r"Cannot save.*'beta\[educ\]' cannot be written as text"):
        ldv.probit("inlf ~ educ", mroz, priors={"beta[educ]": pm.Moyal.dist(0, 1)}).mle().save(path)
    assert not list(path.parent.iterdir())


@pytest.mark.parametrize("argument", ["formula", "scale"])
def test_a_formula_in_a_file_runs_no_code(probit, path, argument):
    probit.save(path)
    formula = f"inlf ~ I(educ.to_csv({str(path.with_name('ran'))!r}))".removeprefix("inlf" * (argument == "scale"))
    rewrite(path, lambda records: records["specification"]["arguments"].update({argument: formula}))
    with pytest.raises(ldv.SpecificationError, match="Cannot load"):
        ldv.load(path)
    assert not path.with_name("ran").exists()


def test_a_level_cannot_reach_the_formula_through_mundlak(path):
    fit = ldv.load(KEPT / "panel_map.nc")
    fit.save(path)

    def change(records):
        column = next(column for column in records["data"]["columns"] if column["name"] == "grant")
        column["levels"][0] = "x)` + `(y"

    rewrite(path, change)
    with pytest.raises(ldv.SpecificationError, match="backtick"):
        ldv.load(path)


def test_later_releases_can_differ(probit, path):
    probit.save(path)
    rewrite(path, lambda records: records["specification"]["arguments"].pop("mundlak"))
    rewrite(path, lambda records: records["priors"]["defaults"]["beta[age]"].update(sd=0.125))
    assert ldv.load(path).model.priors["beta[age]"] == "Normal(0, 0.125)"
    rewrite(path, lambda records: records["design"].update({"beta[age]": [42.0, 43.0]}))
    with pytest.raises(ldv.DataError, match=r"beta\[age\] come out differently"):
        ldv.load(path)


def test_damaged_newer_and_foreign_files(probit, path):
    probit.save(path)
    whole = path.read_bytes()
    number = whole.index(probit.params.to_numpy().tobytes())
    foreign = io.BytesIO()
    h5py.File(foreign, "w").close()
    for content, words in [
        (whole[: len(whole) // 2], "damaged"),
        (whole[:number] + bytes([whole[number] ^ 1]) + whole[number + 1 :], "checksum"),
        (b"", "not a saved fit"),
        (foreign.getvalue(), "not one that fit.save"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ldv.DataError, match=words):
            ldv.load(path)
    path.write_bytes(whole)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 2
    with pytest.raises(ldv.DataError, match="format version 2, from a newer"):
        ldv.load(path)


def test_a_full_disk_leaves_the_earlier_file(probit, path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "full")

    path.write_bytes(b"earlier")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space left.*fit\.nc"):
        probit.save(path)
    assert [file.read_bytes() for file in path.parent.iterdir()] == [b"earlier"]


@pytest.mark.parametrize("name", ["heckman_posterior", "ordered_cluster", "panel_map"])
def test_format_1_still_opens(name):
    """These files are never written again."""
    fit, expected = ldv.load(KEPT / f"{name}.nc"), json.loads((KEPT / "expected.json").read_text("utf-8"))[name]
    assert fit.params.to_dict() == expected["params"]
    assert fit.se.to_dict() == pytest.approx(expected["se"], rel=1e-12)
    assert fit.model.priors.to_dict() == expected["priors"]
    assert fit.model.loglik(fit.params) == pytest.approx(expected["loglik"], abs=1e-4)


def test_a_new_process_needs_no_pymc(probit, path):
    probit.save(path)
    code = (
        "import sys, bayes_ldv as ldv; fit = ldv.load(sys.argv[1]); fit.save(sys.argv[1]); ldv.table(fit).to_html();"
        "print(fit.effects().to_csv(), {'pymc', 'arviz', 'xarray', 'matplotlib'} & set(sys.modules))"
    )
    output = subprocess.run([sys.executable, "-c", code, path], capture_output=True, text=True, check=True).stdout
    assert output == f"{probit.effects().to_csv()} set()\n"
