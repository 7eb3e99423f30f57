import bz2
import gzip
import io
import json
import lzma
import warnings
import zipfile
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from statsmodels.datasets import macrodata

import bayes_ldv as ldv
from bayes_ldv._data.reading.files import read
from bayes_ldv._data.stray_text import stray_text
from bayes_ldv._errors import DataError, DataWarning, SpecificationError
from tests.data.reading_helpers import read_noting, values, workbook

CLEAN = "id,wage,town\n1,1234.5,a\n2,,b\n3,-0.25,a\n"
EXPECTED = {"id": [1, 2, 3], "wage": [1234.5, None, -0.25], "town": ["a", "b", "a"]}


@pytest.fixture
def load(tmp_path):
    def load(content, note=None, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_noting(path, note, **options)

    return load


def zipped(*names):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name in names:
            archive.writestr(name, CLEAN)
    return buffer.getvalue()


SAME_TABLE = {
    **{name: (CLEAN.encode(name), None) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    **{module.__name__: (module.compress(CLEAN.encode()), None) for module in (gzip, bz2, lzma)},
    **{f"ends {end!r}": (CLEAN.replace("\n", end), None) for end in ("\r", "\r\n", "\r\r\n", "\n\n", "\n,,\n", ",\n")},
    **{f"between {mark!r}": (CLEAN.replace(",", mark), None) for mark in ("\t", ";", "|", " , ")},
    **{f"missing {mark}": (CLEAN.replace(",,", f",{mark},"), None) for mark in ("NA", ".", ".b", "#N/A", " ")},
    "zip": (zipped("a.csv"), None),
    "spaces": ("  id   wage town\n   1 1234.5    a\n   2     NA    b\n   3  -0.25    a\n", None),
    "quotes after spaces": (CLEAN.replace(",a", ', "a"'), None),
    "padding": (CLEAN.replace(",a", ",a\0\0"), None),
    "minus": (CLEAN.replace("-", "\u2212"), None),
    "sep line": ("sep=:\n" + CLEAN.replace(",", ":"), None),
    "decimal comma": (CLEAN.replace(",", ";").replace(".", ","), "',' as the decimal"),
    "points for thousands": ("id;wage;town\n1;1.234,5;a\n2;;b\n3;-0,25;a\n", "thousands"),
    "spaces for thousands": ("id;wage;town\n1;1\u00a0234,5;a\n2;;b\n3;-0,25;a\n", "thousands"),
    "commas for thousands": (CLEAN.replace("1234.5", '"1,234.5"'), "thousands"),
    "title": ("Wages\n\n" + CLEAN, "line 3"),
    "padded title": ("Wages,,\nYear,2020,\n" + CLEAN, "line 3"),
    "title with commas": ("Wages, by town, in euros, draft\n" + CLEAN, "line 2"),
    "title over semicolons": ("Wages, by town\n" + CLEAN.replace(",", ";"), "line 2"),
    "note": (CLEAN + "\nSource: a survey\n", "note under the table"),
}


@pytest.mark.parametrize("name", SAME_TABLE)
def test_one_table_as_people_save_it(load, name):
    frame = load(*SAME_TABLE[name])
    assert values(frame) == EXPECTED
    assert list(map(str, frame.dtypes)) == ["int64", "float64", "str"]


@pytest.mark.parametrize(
    ("encoding", "name", "word"),
    [
        ("cp1252", "région", "Zürich"),
        ("cp1252", "Größe", "5 € netto"),
        ("cp1251", "доход", "Москва"),
        ("koi8-r", "доход", "Москва"),
        ("cp866", "возраст", "Москва"),
        ("gbk", "收入", "北京"),
        ("cp932", "賃金", "東京"),
    ],
)
def test_code_pages(load, encoding, name, word):
    content = f"{name},x\n1,{word}\n2,{word}\n".encode(encoding)
    expected = {name: [1, 2], "x": [word, word]}
    assert values(load(content, "encoding")) == values(load(content, encoding=encoding)) == expected


@pytest.mark.parametrize(
    ("content", "message", "remedy", "expected"),
    [
        ("a;b\n1.234;1\n950;2\n", r"'1.234' \(column 'a', line 2\)", {"decimal": ","}, [1234, 950]),
        ('a,b\n950,2\n"1,234",1\n', r"'1,234' \(column 'a', line 3\)", {"thousands": ","}, [950, 1234]),
        ("a;b\n1,5;2.5\n2,5;3.5\n", "both decimal marks", {"decimal": ","}, [1.5, 2.5]),
        pytest.param(
            "ねんれい,x\n1,2\n".encode("euc_jp"),
            "'ねんれい,x' with encoding='euc_jp'",
            {"encoding": "euc_jp"},
            [1],
            id="code page",
        ),
        ("1,2\n3,4\n", "Line 1 .* header=False", {"header": False}, [1, 3]),
        ("a,b\nc,d\n1,2\n3,4\n", r"header=1 with skip=\[2\]", {"header": 1, "skip": [2]}, [1, 3]),
        ("a,b\n1,2\n3,4,5\n6,7\n", r"Line 3 has 3 cells.*skip=\[3\]", {"skip": [3]}, [1, 6]),
        ("a,b\n1,x\n3,y\n4,Total\n", r"'Total'.*skip=\[4\]", {"skip": [4]}, [1, 3]),
        ("a,b\n1,x\n3,y\n2,Mean\n1,SD\n", r"'Mean'.*skip=\[4, 5\]", {"skip": [4, 5]}, [1, 3]),
    ],
)
def test_ambiguity_names_an_option_that_works(load, content, message, remedy, expected):
    with pytest.raises(DataError, match=message):
        load(content)
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        assert load(content, **remedy).iloc[:, 0].tolist() == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no data"),
        ("a,b\n", "no rows"),
        ('a,b\n1,"x\n2,y\n3,z\n', "Line 2 .* quotation"),
        ('a,b\n1,"x\n2,"y\n3,z\n', "Line 2 .* quotation"),
        ("a b c\n1 2 3\n4 5\n6 7 8\n", "line 3"),
        ("a,b\n1,доход\n2,".encode() + b"\xe9\n", "Line 3 .* not utf-8"),
        (bytes(range(256)), "binary"),
        ("<html><table>", "HTML"),
        (gzip.compress(CLEAN.encode())[:-9], "damaged"),
        (b"PAR1 and no more", "damaged"),
        (zipped("a.csv", "b.csv"), "2 files"),
    ],
    ids=lambda value: value if isinstance(value, str) else "bytes",
)
def test_broken_files(load, content, message):
    with pytest.raises(DataError, match=message):
        load(content)


@pytest.mark.parametrize(
    ("content", "options", "note", "expected"),
    [
        ("a,b\n1,1\n\n2,x\n3,3\n", {}, "'b' has 'x' in line 4", {"a": [1, 2, 3], "b": ["1", "x", "3"]}),
        ('a,b\n"p\nq",1\nr,x\ns,3\n', {}, "'x' in line 4", {"a": ["p\nq", "r", "s"], "b": ["1", "x", "3"]}),
        ("a\n1\n0x10\n3\n", {}, "'0x10' in line 3", {"a": ["1", "0x10", "3"]}),
        ("a\n1,5\n2\n2,25\n", {}, "decimal", {"a": [1.5, 2, 2.25]}),
        ("a;b\n1.234;1.5\n950;2\n", {}, "as decimal", {"a": [1.234, 950], "b": [1.5, 2]}),
        ("a;b\n1.234;1,5\n950;2\n", {}, "thousands", {"a": [1234, 950], "b": [1.5, 2]}),
        ("a,b\n1.234,1\n", {}, None, {"a": [1.234], "b": [1]}),
        ("a,b\n007,1\n7,2\n", {}, "identifier", {"a": ["007", "7"], "b": [1, 2]}),
        ("a,b\n007,1\n7,2\n", {"types": {"a": "number", "b": "text"}}, None, {"a": [7, 7], "b": ["1", "2"]}),
        ("a,b\n9007199254740993,+1\n,2\n", {}, None, {"a": [9007199254740993, None], "b": [1, 2]}),
        ("a,b\n12345678901234567890123,1\n", {}, "identifier", {"a": ["12345678901234567890123"], "b": [1]}),
        ("a,b\nTRUE,true\nFALSE,NA\n", {}, None, {"a": [True, False], "b": [True, None]}),
        ("a,b\n-99.0,NA\nNA,no\n1,no\n", {"missing": -99}, None, {"a": [None, None, 1], "b": [None, "no", "no"]}),
        ("a,b\n?,NA\n1,?\n", {"missing": "?", "types": {"b": "text"}}, None, {"a": [None, 1], "b": ["NA", None]}),
        ("a\n1\n2\n2\n1\n3\n9\n", {}, r"sum of the rows above.*skip=\[7\]", {"a": [1, 2, 2, 1, 3, 9]}),
        ("a\n1\n2\n2\n1\n3\n9\n", {"skip": []}, None, {"a": [1, 2, 2, 1, 3, 9]}),
        ("a,b\n1,x\n2,y\n3,Sum\n", {"skip": [2]}, r"add \[4\] to skip", {"a": [2, 3], "b": ["y", "Sum"]}),
        ("a,b\n1,NA\n2,DE\n", {}, "If it is a code", {"a": [1, 2], "b": [None, "DE"]}),
        ("a,b\n1,None\n2,e\u0301\n", {}, None, {"a": [1, 2], "b": ["None", "é"]}),
        ("a,a,,a_1\n1,2,3,4\n", {}, "renamed", {"a_2": [1], "a_3": [2], "column_3": [3], "a_1": [4]}),
        (",a\n0,5\n1,6\n", {}, None, {"column_1": [0, 1], "a": [5, 6]}),
        ('"a" "b"\n"1" 5 7\n"2" 6 8\n', {}, "row names", {"row": [1, 2], "a": [5, 6], "b": [7, 8]}),
        ("a,b,c\n1,2,3\n4,5\n", {}, "line 3", {"a": [1, 4], "b": [2, 5], "c": [3, None]}),
        ("a,b\nx,1\ny,2\nz,\n", {}, None, {"a": ["x", "y", "z"], "b": [1, 2, None]}),
        ('"wage\nin euros",b\n1,2\n3,4\n', {}, None, {"wage in euros": [1, 3], "b": [2, 4]}),
        ("a,b\nx,u\ny,v\n", {}, None, {"a": ["x", "y"], "b": ["u", "v"]}),
    ],
)
def test_columns(load, content, options, note, expected):
    assert values(load(content, note, **options)) == expected


@pytest.mark.parametrize(
    ("last", "note", "expected"),
    [
        ("0.1,1", None, [0.1, 1]),
        (" NA ,NA", None, [None, None]),
        ("\n.,-1", None, [None, -1]),
        ("n.a.,1", "'n.a.' in line 302", ["n.a.", 1]),
        ('"1,234.5",1', "thousands", [1234.5, 1]),
        ("0.5,01", "identifier", [0.5, "01"]),
    ],
)
def test_a_surprise_far_down_a_long_file(load, last, note, expected):
    frame = load("x,k\n" + "0.25,7\n" * 300 + last, note)
    assert len(frame) == 301
    assert [column[-1] for column in values(frame).values()] == expected
    frame.iloc[0] = frame.iloc[1]


def test_guesses_are_recorded_and_the_frame_can_be_edited(load):
    frame = load("Wages\nid;wage\n1;2,5\n", "header=")
    report = json.loads(json.dumps(frame.attrs["read"]))
    assert len(report.pop("notes")) == 2
    assert report == {"format": "text", "encoding": "utf-8", "delimiter": ";", "header": 2, "decimal": ","}
    frame.loc[0] = 7
    assert values(frame) == {"id": [7], "wage": [7]}


@pytest.mark.parametrize(
    "options",
    [
        {"missing": {"wage": -99}},
        {"sheet": 1},
        {"labels": False},
        {"header": 0},
        {"decimal": ";"},
        {"encoding": "none"},
        {"types": {"z": "text"}},
    ],
)
def test_bad_options(load, options):
    with pytest.raises(SpecificationError, match=f"{next(iter(options))}="):
        load(CLEAN, **options)


def test_a_mistyped_path_suggests_its_neighbour(load, tmp_path):
    load(CLEAN)
    with pytest.raises(DataError, match=r"Did you mean 'data\.csv'"):
        read(tmp_path / "dta.csv")


@settings(derandomize=True, max_examples=30, deadline=None)
@given(
    st.lists(st.floats(allow_nan=False), min_size=1, max_size=20),
    st.sampled_from([",.", ";,", ";.", "\t,", "\t."]),
    st.sampled_from(["utf-8", "utf-16"]),
)
def test_floats_come_back_exactly(tmp_path_factory, numbers, marks, encoding):
    path = tmp_path_factory.getbasetemp() / "floats.csv"
    frame = pd.DataFrame({"x": numbers, "half": 0.5})
    frame.to_csv(path, sep=marks[0], decimal=marks[1], encoding=encoding, index=False)
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        assert read(path)["x"].to_numpy().tobytes() == np.array(numbers).tobytes()


def test_excel_numbers_are_untouched_by_the_decimal_mark_of_text_cells(tmp_path):
    day = pd.Timestamp("2020-01-02")
    rows = [["Wages"], [], [" x", "y", "day", "ok"], [1.234, "2,5", day, True], [], ["1,5", "#N/A", None, False]]
    frame = read_noting(workbook(tmp_path / "a.xlsx", notes=[["Read me"]], data=rows), "sheet 'data'")
    assert values(frame) == {"x": [1.234, 1.5], "y": [2.5, None], "day": [day, None], "ok": [True, False]}


def test_old_excel():
    path = Path(macrodata.__file__).parent / "src/macrodata.xls/macrodata.xls"
    gdp = read(path, sheet="Quarterly").set_index("DATE")["GDPC96"]
    assert gdp[pd.Timestamp("1959-01-01")] == macrodata.load_pandas().data["realgdp"][0] == 2710.349


def test_a_sheet_s_name_comes_before_its_number(tmp_path):
    path = workbook(tmp_path / "a.xlsx", **{"2020": [["a"], [1]], "1": [["a"], [2]]})
    assert [read(path, sheet=sheet).a[0] for sheet in ("2020", "1", "2", 1)] == [1, 2, 2, 1]


def test_an_error_points_into_the_file(tmp_path):
    (path := tmp_path / "s.csv").write_text("y,x,w\n\n1,,1\n2,3,1\n\n0,0,-1\n4,5,1\n")
    for formula, options in [("y ~ log(x)", {}), ("log(y) ~ x", {}), ("y ~ x", {"weights": "w"})]:
        for data in (path, read(path).assign(other=1)):
            with pytest.raises(DataError, match=r"row 6 of s.csv \(index 2\)"):
                ldv.linear(formula, data, **options)
    with pytest.raises(DataError, match="in row 1,"):
        ldv.linear("y ~ log(x)", read(path)[::-1].reset_index(drop=True))
    read(path).to_parquet(tmp_path / "s.parquet")
    with pytest.raises(DataError, match=r"row 3 of s.parquet"):
        ldv.linear("y ~ log(x)", tmp_path / "s.parquet")


def test_excel_sheets(tmp_path):
    path = workbook(tmp_path / "a.xlsx", one=[["a", "b"], [1, 2]], two=[["a", "b"], [0.5, 4], ["?", 5], [2.5, 6]])
    with pytest.raises(DataError, match="several sheets"):
        read(path)
    with pytest.raises(DataError, match="Did you mean 'two'"):
        read(path, sheet="Two")
    assert values(read(path, sheet="one")) == {"a": [1], "b": [2]}
    assert values(read_noting(path, r"'\?' in row 3", sheet=2))["a"] == ["0.5", "?", "2.5"]


def test_parquet(tmp_path):
    source = {"id": [5, 9], " x": [Decimal("0.1"), None], "g": pd.Categorical(["a", "z"], ["z", "a"])}
    pd.DataFrame(source).set_index("id").to_parquet(tmp_path / "a.parquet")
    frame = read(tmp_path / "a.parquet")
    assert values(frame) == {"id": [5, 9], "x": [0.1, None], "g": ["a", "z"]}
    assert list(frame["g"].cat.categories) == ["z", "a"]


@pytest.mark.parametrize("dtype", [object, "str", "string[python]", "large_string[pyarrow]"])
@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1.5", None, "n.a.", "2"], (2, "n.a.")),
        (["1,5", "2,25", "3.5", "4"], (2, "3.5")),
        (["1", ".", ".", "."], (1, ".")),
        (["12%", "15%"], (0, "12%")),
        ([*map(str, range(10)), *["refused"] * 30], (10, "refused")),
        (["a", "b", "c", "1"], None),
        (["007", " 12 "], None),
        (["2020-01-02", "01.02.2020"], None),
        ([None], None),
        ([], None),
    ],
)
def test_stray_text(cells, expected, dtype):
    assert stray_text(pd.Series(cells, index=range(5, 5 + len(cells)), dtype=dtype)) == expected


def test_stray_text_in_other_dtypes():
    assert stray_text(pd.Series([1.5, np.nan, 2, "x"])) == (3, "x")
    assert stray_text(pd.Series([1.5, 2])) is None
    assert stray_text(pd.Series(["1", "2", "3+"], dtype="category")) is None
