"""A labelled column is a code and a label. All data are simulated."""

import pickle

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_allclose

import bayes_ldv as ldv

N = 300
LABELS = {
    "female": {0: "male", 1: "female"},
    "hours": {20: "part time", 40: "full time"},
    "agree": {1: "no", 2: "partly", 3: "yes", 9: "Don't know"},
}


@pytest.fixture
def codes():
    rng = np.random.default_rng(5)
    frame = pd.DataFrame({"x": rng.normal(size=N), "female": rng.integers(0, 2, N), "z": rng.normal(size=N)})
    frame["hours"] = np.where(frame.x * frame.female + frame.z + rng.normal(size=N) > 0, 40, 20)
    return frame.assign(agree=rng.choice([1, 2, 3, 9], N), age=rng.choice([30, 41, 52, 99], N))


@pytest.fixture(params=["dta", "sav"])
def path(request, codes, tmp_path):
    path = tmp_path / f"a.{request.param}"
    getattr(pyreadstat, f"write_{request.param}")(codes, path, variable_value_labels=LABELS)
    return path


def test_codes_survive_ordinary_operations(path, codes):
    frame = ldv.read(path)
    assert frame.female.dtype == "category"
    assert (frame.female == 1).tolist() == (frame.female == "female").tolist() == (codes.female == 1).tolist()
    assert frame.agree.isin([1, "yes"]).tolist() == codes.agree.isin([1, 3]).tolist()
    expected = ldv.linear("z ~ I(x * (1 + (female == 1)))", codes).mle().loglik
    women = frame[frame.female == 1].assign(female=lambda rows: rows.female.cat.remove_unused_categories())
    for changed in (
        frame[frame.x < 100].assign(other=1),
        frame.rename(columns={"female": "f"}).assign(female=lambda rows: rows.f),
        frame.merge(pd.DataFrame({"age": [30, 41, 52, 99], "more": 1})),
        pd.concat([frame.head(100), frame.iloc[100:]]),
        pd.concat([women, frame[frame.female == 0]]),
        pickle.loads(pickle.dumps(frame)),
    ):
        for value in ("1", "'female'"):
            assert ldv.linear(f"z ~ I(x * (1 + (female == {value})))", changed).mle().loglik == pytest.approx(expected)


def test_a_labelled_number_keeps_its_numbers(path, codes):
    frame = ldv.read(path)
    for formula, options in [("hours ~ x", {}), ("x ~ z", {"weights": "hours"}), ("x ~ log(hours)", {})]:
        fit, expected = (ldv.linear(formula, data, **options).mle() for data in (frame, codes))
        assert_allclose(fit.params, expected.params)
        assert_allclose(fit.effects()["estimate"], expected.effects()["estimate"])
    assert_allclose(fit.margins(at={"hours": [30, "full time"]}), expected.margins(at={"hours": [30, 40]}))
    assert ldv.read(path, types={"hours": "number"}).hours.tolist() == codes.hours.tolist()
    assert ldv.read(path, types={"hours": "text"}).hours.tolist() == codes.hours.map(LABELS["hours"]).tolist()


def test_arguments_take_codes_and_simulation_keeps_them(path, codes):
    frame, rows = ldv.read(path, missing=["Don't know"]).dropna(), codes[codes.agree < 9]
    fit = ldv.ordered_probit("agree ~ x + female", frame, order=[3, "partly", 1]).mle()
    expected = ldv.ordered_probit("agree ~ x + female", rows, order=[3, 2, 1]).mle()
    assert_allclose(fit.margins("mean", at={"female": 1}), expected.margins("mean", at={"female": 1}))
    assert_allclose(fit.predict(rows), expected.predict(rows))
    assert ldv.multinomial_logit("agree ~ x", frame, base=2).labels[0].startswith("beta[no")
    drawn, numbers = (each.model.simulate(each.params, seed=1).agree for each in (fit, expected))
    assert (drawn == 3).tolist() == (numbers == 3).tolist()


def test_a_label_that_reads_as_no_answer_is_questioned_when_modelled(path, codes):
    ldv.probit("hours ~ x", path)
    for build in (lambda: ldv.ordered_probit("agree ~ x", path), lambda: ldv.linear("x ~ I(agree)", path)):
        with pytest.warns(ldv.DataWarning, match=r"Don't know\" \(code 9\)"):
            build()
    with pytest.warns(ldv.DataWarning, match="left out"):
        assert ldv.ordered_probit("agree ~ x", ldv.read(path, missing=[9])).mle().nobs == (codes.agree != 9).sum()


def test_a_column_with_a_few_labels(codes, tmp_path):
    pyreadstat.write_dta(codes, tmp_path / "a.dta", variable_value_labels={"age": {99: "refused"}})
    with pytest.warns(ldv.DataWarning, match="Only some values"):
        frame = ldv.read(tmp_path / "a.dta")
    with pytest.warns(ldv.DataWarning, match="'refused'"):
        fit = ldv.linear("x ~ I(age == 'refused')", frame[frame.x < 100]).mle()
    fit.save(tmp_path / "fit.nc")
    assert_allclose(ldv.load(tmp_path / "fit.nc").predict(), ldv.linear("x ~ I(age == 99)", codes).mle().predict())


def test_a_number_that_is_one_levels_code_and_anothers_label_is_refused(codes, tmp_path):
    pyreadstat.write_dta(codes, tmp_path / "a.dta", variable_value_labels={"female": {0: "1", 1: "2"}})
    fit = ldv.linear("x ~ female", tmp_path / "a.dta").mle()
    with pytest.raises(ldv.SpecificationError, match="code of the level '2'"):
        fit.margins(at={"female": 1})
    with pytest.raises(ldv.SpecificationError, match="code of the level '2'"):
        fit.predict(codes)
    assert_allclose(fit.margins(at={"female": "1"})["estimate"], codes.x[codes.female == 0].mean())
