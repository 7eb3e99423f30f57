import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from bayes_ldv import datasets
from bayes_ldv._errors import DataError

ROOT = Path(__file__).parents[2]
ROWS = {
    "anes96": 944, "catholic": 7430, "cps91": 5634, "jtrain": 390, "k401k": 1534, "loans": 78, "mroz": 753,
    "mroz_workers": 428, "pension": 194, "recid": 1445, "survey_simulated": 2316, "travel_mode": 840,
    "two_rules_simulated": 3733, "wagepan": 4360,
}  # fmt: skip


@pytest.fixture(scope="module")
def script():
    return runpy.run_path(str(ROOT / "scripts/build_datasets.py"))


def test_names():
    assert datasets.names() == list(ROWS)


@pytest.mark.parametrize("name", ROWS)
def test_description_covers_rows_columns_and_credit(name):
    frame, text = datasets.load(name), datasets.describe(name)
    assert len(frame) == ROWS[name]
    assert [word for word in [f"{len(frame):,}", "Source:", "Licence:", *frame] if word not in text] == []


@pytest.mark.parametrize("name", [name for name in ROWS if (ROOT / f"tests/reference/data/{name}.csv").exists()])
def test_same_numbers_as_the_reference_fits_used(name):
    reference = pd.read_csv(ROOT / f"tests/reference/data/{name}.csv")
    pd.testing.assert_frame_equal(
        datasets.load(name)[reference.columns], reference, check_dtype=False, check_exact=True
    )


def test_the_script_rebuilds_every_file(script):
    built = script["build"]()
    assert list(built) == datasets.names()
    for name, frame in built.items():
        text = frame.to_csv(index=False, float_format="%.7g", lineterminator="\n")
        assert text.splitlines() == (ROOT / f"bayes_ldv/datasets/{name}.csv").read_text().splitlines(), name


def test_simulated_sample_has_its_stated_shape_and_truth(script):
    women, text = datasets.load("two_rules_simulated"), datasets.describe("two_rules_simulated")
    assert f"{women.work.sum():,} work and {women.answer.sum():,.0f} of those" in text
    assert (women.work.sum(), women.answer.sum()) == pytest.approx((2707, 2424), rel=0.02)
    assert women.answer.isna().equals(women.work == 0)
    assert women.lwage.notna().equals(women.answer == 1)
    equations = [script[name] for name in ("WAGE", "WORK", "ANSWER")]
    for term in set().union(*equations):
        assert f"| {term} | {' | '.join(f'{true[term]:g}' if term in true else '' for true in equations)} |" in text
    true = pd.Series(script["WORK"])
    fit = sm.Probit(women.work, women.assign(Intercept=1)[true.index]).fit(disp=False)
    assert np.abs((fit.params - true) / fit.bse).max() < 3.5


def test_unknown_name_suggests_the_nearest():
    for function in (datasets.load, datasets.describe):
        with pytest.raises(DataError, match="Did you mean 'mroz'"):
            function("Mrozz")
