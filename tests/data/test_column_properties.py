"""A model on columns of any type gives what it gives on the same columns coded by hand as doubles."""

import re
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayes_ldv as ldv
from tests.data.column_kinds import KINDS

pytestmark = pytest.mark.filterwarnings("ignore::bayes_ldv.DataWarning")

N = 400
TERMS = [(kind, term) for kind in KINDS for term in KINDS[kind].terms]
FAMILIES = {
    "linear": lambda terms, data: ldv.linear(f"latent ~ {terms}", data),
    "probit": lambda terms, data: ldv.probit(f"yes ~ {terms}", data),
    "tobit": lambda terms, data: ldv.tobit(f"amount ~ {terms}", data),
    "ordered": lambda terms, data: ldv.ordered_logit(f"grade ~ {terms}", data),
    "multinomial": lambda terms, data: ldv.multinomial_logit(f"grade ~ {terms}", data),
    "heckman": lambda terms, data: ldv.heckman(f"latent ~ {terms}", data, selection=f"seen ~ z + {terms}"),
}


def frames(chosen, rng):
    """The user's frame and terms, the same by hand, and each column's hand coding at its four values."""
    x, z = rng.normal(size=(2, N))
    latent = 0.5 * x + rng.normal(size=N)
    own = pd.DataFrame({"x": x, "z": z, "latent": latent, "yes": latent > 0, "amount": latent.clip(0)})
    own = own.assign(grade=np.digitize(latent, [-0.4, 0.4]), seen=z + rng.normal(size=N) > -0.5)
    hand, texts, codings = own.copy(), ["x"], []
    for j, (kind, term) in enumerate(chosen):
        k = rng.permutation(N) % 4
        own[f"v{j}"] = KINDS[kind].make(k)
        texts.append(re.sub(r"\bv\b", f"v{j}", term))
        coding = pd.DataFrame(np.array(KINDS[kind].terms[term], dtype=float)).add_prefix(f"h{j}_")
        hand[list(coding)] = coding.to_numpy()[k]
        codings.append(coding)
    return own, " + ".join(texts), hand, " + ".join(["x", *(name for coding in codings for name in coding)]), codings


def in_polars(frame):
    text = [name for name, kind in frame.dtypes.items() if kind == "category" and not kind.ordered]
    enums = {name: pl.Enum(kind.categories) for name, kind in frame.dtypes.items() if getattr(kind, "ordered", False)}
    table = pl.from_pandas(frame.astype(dict.fromkeys([*text, *enums], "str")))
    return table.cast(dict.fromkeys(text, pl.Categorical) | enums)


def same(one, other):
    assert_allclose(one[["estimate", "se"]], other[["estimate", "se"]], rtol=1e-4, atol=1e-6)


def check(chosen, family, polars, seed, *, saved):
    rng = np.random.default_rng(seed)
    own, terms, hand, hand_terms, codings = frames(chosen, rng)
    convert = in_polars if polars and all(KINDS[kind].in_polars for kind, _ in chosen) else pd.DataFrame
    fit, expected = FAMILIES[family](terms, convert(own)).mle(), FAMILIES[family](hand_terms, hand).mle()
    assert fit.nobs == expected.nobs
    assert_allclose(fit.params, expected.params, rtol=1e-5, atol=1e-7)
    fits = [fit]
    # A file may hold only the listed transforms.
    if saved and not re.search(r"\.(cat|astype)", terms):
        with tempfile.TemporaryDirectory() as folder:
            fit.save(Path(folder) / "fit.nc")
            fits.append(ldv.load(Path(folder) / "fit.nc"))
    rows, coding = rng.choice(N, 3), codings[0]
    known = np.flatnonzero(coding.notna().all(axis=1))
    for each in fits:
        same(each.predict(), expected.predict())
        same(each.predict(convert(own.iloc[rows])), expected.predict(hand.iloc[rows]))
        same(each.effects(variables="x"), expected.effects(variables="x"))
        assert np.isfinite(each.effects()["estimate"]).all()
        ends = [KINDS[chosen[0][0]].values[k] for k in known[[0, -1]]]
        low, high = (expected.margins(at=coding.iloc[k].to_dict()) for k in known[[0, -1]])
        same(each.margins(at={"v0": ends[1]}), high)
        if not pd.isna(ends[1]):
            change = each.effects(variables="v0", discrete={"v0": ends})["estimate"]
            if own.v0.notna().all():
                assert_allclose(change, high["estimate"].to_numpy() - low["estimate"].to_numpy(), atol=1e-6)


@pytest.mark.parametrize(("kind", "term"), TERMS)
def test_each_term(kind, term):
    check([(kind, term)], "probit", polars=False, seed=1, saved=term == next(iter(KINDS[kind].terms)))


@settings(max_examples=8)
@given(
    st.lists(st.sampled_from(TERMS), min_size=2, max_size=3),
    st.sampled_from(list(FAMILIES)),
    st.booleans(),
    st.integers(0, 1000),
)
def test_mixed_frames(chosen, family, polars, seed):
    check(chosen, family, polars, seed, saved=True)
