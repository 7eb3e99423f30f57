"""Ids are neither merged nor split in silence."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_ldv as ldv

IDS = np.repeat(np.arange(40), 4)
CODINGS = [IDS, IDS.astype(float), IDS.astype(str), np.char.zfill(IDS.astype(str), 3), pd.Categorical(IDS)]


def panel(ids):
    rng = np.random.default_rng(1)
    x = rng.normal(size=160)
    frame = pd.DataFrame({"id": ids, "x": x, "y": x + rng.normal(size=40)[IDS] + rng.normal(size=160)})
    return frame, ldv.linear("y ~ x", frame, group="id", mundlak=["x"]).mle()


@pytest.mark.parametrize(("fitted", "new"), [(0, 1), (0, 2), (0, 3), (2, 0), (3, 1), (4, 2)])
def test_a_known_group_keeps_its_means_whatever_the_type_of_its_id(fitted, new):
    frame, fit = panel(CODINGS[fitted])
    assert_allclose(fit.predict(frame.assign(id=CODINGS[new])[::4]), fit.predict()[::4])


def test_long_ids_stay_apart():
    frame, fit = panel(IDS + 2**60)
    assert_allclose(fit.predict(frame.astype({"id": str})[::4]), fit.predict()[::4])


def test_a_number_that_two_texts_spell_is_refused():
    _, fit = panel(np.where(IDS == 0, "01", IDS.astype(str)))
    with pytest.raises(ldv.DataError, match="'01' and '1' are the same number"):
        fit.predict({"id": 1, "x": 0})


def test_ids_that_differ_only_in_a_file_are_pointed_out(tmp_path):
    (tmp_path / "a.csv").write_text("id,x\n" + "".join(f"1.{k},{k % 2}{'.0' * (k > 5)}\n" for k in range(1, 12)))
    with pytest.warns(ldv.DataWarning, match=r"1\.1 and 1\.10 are read as the same") as caught:
        ldv.read(tmp_path / "a.csv")
    assert "'x'" not in str([str(each.message) for each in caught])
    assert ldv.read(tmp_path / "a.csv", types={"id": "text"}).id.nunique() == 11
