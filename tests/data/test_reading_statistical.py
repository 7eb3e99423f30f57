"""Stata, SPSS and SAS files."""

import bz2
import gzip
import lzma
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from bayes_ldv._data.reading.files import read
from bayes_ldv._errors import DataError, SpecificationError
from tests.data.reading_helpers import read_noting, values


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_value_labels(tmp_path, suffix):
    path = tmp_path / f"a.{suffix}"
    source = pd.DataFrame({"y": [1, 0, np.nan], "size": [10, 2, -1], "age": [30, 99, 41], "s": ["a ", "", "b"]})
    labels = {"y": {0: "stay", 1: "go", 9: "unused"}, "size": {10: "big", 2: "small", -1: "small"}, "age": {99: "old"}}
    getattr(pyreadstat, f"write_{suffix}")(source, path, variable_value_labels=labels)
    frame = read_noting(path, "'age' have labels .*99 = old")
    assert list(frame["y"].cat.categories) == ["stay", "go"]
    assert list(frame["size"].cat.categories) == ["small (-1)", "small (2)", "big"]
    assert values(frame.drop(columns="size")) == {"y": ["go", "stay", None], "age": [30, 99, 41], "s": ["a", None, "b"]}
    assert frame.attrs["read"]["codes"]["y"] == {"stay": 0, "go": 1}
    assert values(read(path, labels=False))["y"] == [1, 0, None]
    with pytest.raises(SpecificationError, match="decimal= does not apply"):
        read(path, decimal=",")


def test_the_formats_own_missing_codes(tmp_path):
    pyreadstat.write_sav(pd.DataFrame({"x": [1.5, 99]}), tmp_path / "a.sav", missing_ranges={"x": [99]})
    pyreadstat.write_dta(pd.DataFrame({"x": [1.5, "a"]}), tmp_path / "a.dta", missing_user_values={"x": ["a"]})
    pyreadstat.write_dta(pd.DataFrame({"x": pd.array([1, None], "Int32")}), tmp_path / "b.dta")
    for name, first in [("a.sav", 1.5), ("a.dta", 1.5), ("b.dta", 1)]:
        np.testing.assert_array_equal(read(tmp_path / name)["x"].to_numpy(), np.array([first, np.nan]), strict=True)


@pytest.mark.parametrize("version", [114, 117])
def test_old_stata_files_in_a_code_page(tmp_path, version):
    towns = [name.encode("cp1251").decode("latin-1") for name in ("Тверь", "Москва")]
    pd.DataFrame({"town": pd.Categorical(towns, towns)}).to_stata(
        tmp_path / "a.dta", write_index=False, version=version
    )
    assert list(read_noting(tmp_path / "a.dta", "cp1251")["town"].cat.categories) == ["Тверь", "Москва"]


def replace_bytes(path, replacements):
    data = path.read_bytes()
    for old, new in replacements.items():
        assert old in data
        data = data.replace(old, new.ljust(len(old)))
    path.write_bytes(data)
    return path


WRITERS = {
    "114.dta": lambda frame, path, **options: pyreadstat.write_dta(frame, path, version=10, **options),
    "117.dta": lambda frame, path, **options: pyreadstat.write_dta(frame, path, version=13, **options),
    "118.dta": pyreadstat.write_dta,
    "a.sav": pyreadstat.write_sav,
    "5.xpt": lambda frame, path, **options: pyreadstat.write_xport(frame, path, file_format_version=5, **options),
    "8.xpt": pyreadstat.write_xport,
}


def with_text(folder, name, value=b"v", label=b"l", column=b"c"):
    """A file that has these bytes as a value, a value label and a column's name, in any encoding or none."""
    texts = {b"v": value, b"l": label, b"n": column}
    marks = {letter.ljust(len(text), b"q"): text for letter, text in texts.items() if not text.isascii()}
    placed = {text: mark.decode() for mark, text in marks.items()}
    value, label, column = (placed.get(text) or text.decode() for text in (value, label, column))
    options = {} if name.endswith("xpt") else {"variable_value_labels": {"k": {1: label}}}
    WRITERS[name](pd.DataFrame({column: [value, "caf"], "k": [1, 1]}), folder / name, **options)
    return replace_bytes(folder / name, marks)


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("mac_roman", ("Orléans", "Genève", "région")),
        ("cp1250", ("Łódź!", "Kraków", "płaca")),
        ("cp949", ("서울시", "부산시", "임금표")),
        ("utf-8", ("voilà", "Москва", "âge")),
    ],
)
def test_text_in_any_encoding(tmp_path, name, encoding, words):
    value, label, column = words
    label = "l" if name.endswith("xpt") else label
    path = with_text(tmp_path, name, *(word.encode(encoding) for word in (value, label, column)))
    frame = read(path, encoding=encoding)
    assert values(frame) == {column: [value, "caf"], "k": [1 if label == "l" else label] * 2}
    assert frame.attrs["read"]["encoding"] == encoding


@pytest.mark.parametrize("name", ["114.dta", "118.dta", "a.sav"])
@pytest.mark.parametrize(("part", "place"), [("value", "Column 'c'"), ("label", "label of 'k'"), ("column", "name")])
def test_text_that_does_not_fit_is_never_cut_short(tmp_path, name, part, place):
    path = with_text(tmp_path, name, **{part: "canapé".encode("cp1252")})
    with pytest.raises(DataError, match=rf"{place} holds bytes that are not utf-8: b'canap\\xe9'"):
        read(path, encoding="utf-8")
    frame = read_noting(path, "cp1252")
    assert "canapé" in (frame.iloc[0, 0], frame.k[0], frame.columns[0])


@pytest.mark.parametrize("name", ["118.dta", "a.sav"])
def test_a_character_cut_by_its_column_s_width(tmp_path, name):
    path = with_text(tmp_path, name, "Москва".encode()[:-1])
    assert read_noting(path, "not utf-8").c[0] == r"Москв\xd0"


def test_utf8_read_as_a_code_page_gets_a_warning(tmp_path):
    path = with_text(tmp_path, "114.dta", "Zürich".encode())
    assert read(path).c[0] == "Zürich"
    read_noting(path, "looks like UTF-8", encoding="cp1252")
    with pytest.raises(SpecificationError, match="encoding='utf-16'"):
        read(path, encoding="utf-16")


@pytest.mark.parametrize(("version", "encoding"), [(117, "cp1251"), (117, "utf-8"), (118, "utf-8")])
def test_stata_s_long_strings(tmp_path, version, encoding):
    word = "Москва".encode(encoding)
    source = pd.DataFrame({"story": ["#" * len(word), ""], "x": [1, 2]})
    source.to_stata(tmp_path / "a.dta", version=version, convert_strl=["story"], write_index=False)
    path = replace_bytes(tmp_path / "a.dta", {b"#" * len(word): word})
    assert values(read(path, encoding=encoding)) == {"story": ["Москва", None], "x": [1, 2]}


DAY, NOON = pd.Timestamp("2020-01-02"), pd.Timestamp("2020-01-02 12:00:00.5")


@pytest.mark.parametrize(
    ("name", "shown", "stored", "expected"),
    [
        ("118.dta", "%td", 21916, DAY),
        ("114.dta", "%tdDD/NN/CCYY", -1, pd.Timestamp("1959-12-31")),
        ("118.dta", "%tc", 21916.5 * 86_400_000 + 500, NOON),
        ("a.sav", "EDATE10", 13_797_302_400, DAY),
        ("a.sav", "DATETIME23.2", 13_797_345_600.5, NOON),
        ("a.sav", "TIME8", 30 * 3600, pd.Timedelta(hours=30)),
        ("5.xpt", "DATE9.", 21916, DAY),
        ("8.xpt", "YYMMDD10.", 21916, DAY),
        ("8.xpt", "DATETIME20.", 21916.5 * 86_400 + 0.5, NOON),
    ],
)
def test_dates_and_an_impossible_one(tmp_path, name, shown, stored, expected):
    source = pd.DataFrame({"born": [stored, np.nan, 9e15], "x": [1, 2, 3]})
    WRITERS[name](source, tmp_path / name, variable_format={"born": shown})
    frame = read_noting(tmp_path / name, "'born' has 1 impossible date.* row 3")
    assert values(frame) == {"born": [expected, None, None], "x": [1, 2, 3]}


@pytest.mark.parametrize("name", ["5.xpt", "8.xpt"])
def test_sas_transport_numbers(tmp_path, name):
    numbers = [0.0, -118.625, 0.1, 1e-30, 2.0**53, np.nan]
    WRITERS[name](pd.DataFrame({"x": [*numbers, 2, 3, 4]}), tmp_path / name)
    # In IBM's floating point, 2 is 41 20 00...; SAS writes .A, .Z and ._ as that character and zeros.
    special = {bytes([0x41, 16 * k]) + bytes(6): mark + bytes(7) for k, mark in [(2, b"A"), (3, b"Z"), (4, b"_")]}
    frame = read(replace_bytes(tmp_path / name, special))
    np.testing.assert_array_equal(frame.x, [*numbers, np.nan, np.nan, np.nan])
    assert frame.attrs["read"]["format"] == "SAS"


@pytest.mark.parametrize("name", ["5.xpt", "8.xpt"])
def test_sas_transport_files_that_would_give_wrong_rows(tmp_path, name):
    WRITERS[name](pd.DataFrame({"x": np.arange(50.0)}), path := tmp_path / name)
    data = path.read_bytes()
    for content, message in [(data + data[240:], "2 SAS data sets"), (data[:-24], "cut short")]:
        path.write_bytes(content)
        with pytest.raises(DataError, match=message):
            read(path)


def test_a_file_written_by_sas():
    path = Path(__file__).parents[1] / "reference/data/iris.sas7bdat.gz"
    frame = read(path)
    assert values(frame) == values(pd.read_sas(path, format="sas7bdat", encoding="cp1252"))
    assert frame.iloc[0].tolist() == [5.1, 3.5, 1.4, 0.2, "setosa"]


def test_portable_spss(tmp_path):
    pyreadstat.write_por(pd.DataFrame({"X": [1.5, 0], "S": ["a", "b"]}), tmp_path / "a.por")
    assert values(read(tmp_path / "a.por")) == {"X": [1.5, 0], "S": ["a", "b"]}
    with pytest.raises(SpecificationError, match="portable"):
        read(tmp_path / "a.por", encoding="cp1252")


@pytest.mark.parametrize("name", [*WRITERS, "a.xlsx", "a.parquet"])
def test_every_format_compressed(tmp_path, name):
    table = {"x": [0, 2.5], "s": ["a", "b"]}
    others = {"a.xlsx": lambda frame, path: frame.to_excel(path, index=False), "a.parquet": pd.DataFrame.to_parquet}
    (WRITERS | others)[name](pd.DataFrame(table), path := tmp_path / name)
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.write(path, name)
    assert values(read(tmp_path / "a.zip")) == table
    for suffix, module in {"gz": gzip, "bz2": bz2, "xz": lzma}.items():
        (packed := tmp_path / f"{name}.{suffix}").write_bytes(module.compress(path.read_bytes()))
        assert values(read(packed)) == table
