"""Kinds of column, each with terms over it and the same terms coded by hand. All data are simulated.

Behind each column is a position k from 0 to 3, so the hand coding never sees the column's type.
"""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_ldv as ldv

DUMMIES = np.eye(4)[:, 1:]
SHARES = np.array([0.1, 0.2, 0.3, 0.7])
SCHOOL = ["low", "middle", "high", "doctor"]
ODD = [" a b", "b:c ", "c[1]", "é'{d}"]
DATES = ["2019-03-01", "2020-03-01", "2020-09-01", "2021-03-01"]
CODES, WORDS = np.array([-1, 2, 20, 40]), ["none", "little", "half", "full"]


def labelled(codes, labels):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "a.dta"
        pd.DataFrame({"v": codes}).to_stata(path, write_index=False, value_labels={"v": labels})
        return ldv.read(path).v


@dataclass(frozen=True)
class Kind:
    make: Callable
    # How a user would name each of the four values.
    values: list
    # For each term, its columns at the four values. NaN leaves the row out.
    terms: dict
    in_polars: bool = True


def _taken(values, dtype):
    return lambda k: pd.Series(np.array(values, dtype=object)[k]).astype(dtype)


_SHARE_TERMS = {
    "I(v > 0.2)": [0, 0, 1, 1],
    "I(v == 0.3)": [0, 0, 1, 0],
    "np.floor(v * 10)": [1, 2, 3, 7],
    "C(v)": DUMMIES,
    "C(v, Treatment(0.2))": np.eye(4)[:, [0, 2, 3]],
    "log(v)": np.log(SHARES.astype("float32").astype(float)),
}
_WHOLE_TERMS = {
    "I(v**2)": [1, 4, 10_000, 14_400],
    "C(v, contr.sum)": np.vstack([np.eye(3), -np.ones(3)]),
    "C(v.where(v < 120))": [[0, 0], [1, 0], [0, 1], [np.nan] * 2],
    "I(v.where(v > 1) > 2)": [np.nan, 0, 1, 1],
    "I(v.astype(str) == '2')": [0, 1, 0, 0],
}
_ODD_TERMS = {"v": DUMMIES, "I(v == ' a b')": [1, 0, 0, 0], "v.isin(['b:c ', 'c[1]'])": [0, 1, 1, 0]}
_DATE_TERMS = {"C(v)": DUMMIES, "I(v >= '2020-09-01')": [0, 0, 1, 1], "I(v.dt.year - 2019)": [0, 1, 1, 2]}

KINDS = {
    "single": Kind(_taken(SHARES, "float32"), list(SHARES), _SHARE_TERMS),
    "nullable single": Kind(_taken(SHARES, "Float32"), list(SHARES), _SHARE_TERMS),
    "arrow single": Kind(_taken(SHARES, "float32[pyarrow]"), list(SHARES), _SHARE_TERMS),
    "byte": Kind(_taken([1, 2, 100, 120], "int8"), [1, 2, 100, 120], _WHOLE_TERMS),
    "nullable whole": Kind(_taken([1, 2, 100, 120], "Int16"), [1, 2, 100, 120], _WHOLE_TERMS),
    "with gaps": Kind(
        _taken([1, 3, 4, None], "Int64"),
        [1, 3, 4, np.nan],
        {
            "v.isna() + v.fillna(0)": [[0, 1], [0, 3], [0, 4], [1, 0]],
            "I(v > 2)": [0, 1, 1, np.nan],
            "np.where(v.isna(), 2, v)": [1, 3, 4, 2],
            "I(log(v).fillna(0) > 1)": [0, 1, 1, 0],
        },
    ),
    "nullable boolean": Kind(
        _taken([False, True, True, None], "boolean"),
        [False, True, True, None],
        {"v": [0, 1, 1, np.nan], "I(~v)": [1, 0, 0, np.nan], "I(~v.fillna(False))": [1, 0, 0, 1]},
    ),
    "ordered": Kind(
        lambda k: pd.Series(pd.Categorical(np.array(SCHOOL)[k], ["unused", *SCHOOL], ordered=True)),
        SCHOOL,
        {"v": DUMMIES, "I(v >= 'high')": [0, 0, 1, 1], "I(v.cat.codes)": [1, 2, 3, 4]},
    ),
    "odd text": Kind(_taken(ODD, "str"), ODD, _ODD_TERMS),
    "odd categories": Kind(_taken(ODD, "category"), ODD, _ODD_TERMS),
    "text with gaps": Kind(
        _taken(["a", "b", "c", None], "string"),
        ["a", "b", "c", None],
        {"v.fillna('z')": DUMMIES, "I(v != 'a')": [0, 1, 1, np.nan]},
    ),
    "dates": Kind(_taken(DATES, "datetime64[s]"), DATES, _DATE_TERMS),
    "date objects": Kind(lambda k: _taken(DATES, "datetime64[s]")(k).dt.date, DATES, _DATE_TERMS),
    "periods": Kind(_taken(DATES, "period[M]"), [date[:7] for date in DATES], _DATE_TERMS | {"v": DUMMIES}, False),
    "bands": Kind(
        lambda k: pd.Series(pd.cut(10 * k + 5, [0, 10, 20, 30, 40])),
        [pd.Interval(0, 10), "(10, 20]", pd.Interval(20, 30), "(30, 40]"],
        {"v": DUMMIES, "C(v, Treatment('(10, 20]'))": np.eye(4)[:, [0, 2, 3]]},
        in_polars=False,
    ),
    "labelled": Kind(
        lambda k: labelled(CODES[k], dict(zip(CODES.tolist(), WORDS, strict=True))),
        [-1, "little", 20, "full"],
        {
            "v": DUMMIES,
            "I(v == 2)": [0, 1, 0, 0],
            "I((v > 'little') & (v < 40))": [0, 0, 1, 0],
            "log(v + 2)": np.log(CODES + 2),
            "C(v, Treatment(2))": np.eye(4)[:, [0, 2, 3]],
            "C(v.where(v > 0))": [[np.nan] * 2, [0, 0], [1, 0], [0, 1]],
        },
        in_polars=False,
    ),
}
