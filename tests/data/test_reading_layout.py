"""Tables as R, survey programs and statistical offices lay them out."""

import csv

import pytest

from bayes_ldv._data.reading.files import read
from bayes_ldv._errors import DataError
from tests.data.reading_helpers import read_noting, values, workbook


def saved(folder, text):
    (folder / "a.txt").write_text(text, encoding="utf-8")
    return folder / "a.txt"


@pytest.mark.parametrize("delimiter", " \t,;")
@pytest.mark.parametrize("names", [[3, 7, 8], [8, 3, 7], [3, 3.1, 7], ["Mazda RX4", "Fiat, 128", "Volvo"]])
@pytest.mark.parametrize(
    "table",
    [
        {"wage": [10.5, 12.25, 9], "educ": [12, 16, 11]},
        {"wage": [10.5, 12.25, 9]},
        {"who": ["Lee, A", "Li, B", "Lu, C"], "row": ["x", "y", "x"]},
    ],
)
def test_row_names_from_r(tmp_path, delimiter, names, table):
    with (tmp_path / "a.txt").open("w", newline="") as file:
        rows = [table, *zip(map(str, names), *table.values(), strict=True)]
        csv.writer(file, delimiter=delimiter, quoting=csv.QUOTE_NONNUMERIC).writerows(rows)
    frame = read_noting(tmp_path / "a.txt", "row names")
    assert frame.iloc[:, 0].tolist() == names
    assert values(frame.iloc[:, 1:]) == table


@pytest.mark.parametrize(
    "text", ["a b\n7 1.5 2\n3 4 5\n", "a,b\n3,1.5,2\n7,4,5\n", "a\tb\nx\t1.5\t2\ny\t4\t5\n", "a;b\n3;1.5;2\n7;4;5\n"]
)
def test_row_names_without_quotes(tmp_path, text):
    assert values(read_noting(saved(tmp_path, text), "row names")[["a", "b"]]) == {"a": [1.5, 4], "b": [2, 5]}


@pytest.mark.parametrize("text", ["id,wage\n3,10,5\n7,12,25\n", "who age sex\nAnn Lee 30 f\nBo Li 40 m\n"])
def test_a_split_cell_is_not_taken_for_row_names(tmp_path, text):
    with pytest.raises(DataError, match="Line 2 has"):
        read(saved(tmp_path, text))


IMPORT_IDS = [f'{{"ImportId":"QID{k}"}}' for k in range(3)]
DESCRIPTIONS = {
    "Qualtrics": [["Response ID", "How old are you?\nIn years", "Work"], IMPORT_IDS],
    "questions": [["Who", "How old are you?", "Do you work?"]],
    "labels": [["Respondent", "Age at interview", "Has a job"]],
    "SurveyMonkey": [["", "Open-Ended Response", "Response"]],
    "units": [["", "years", "0/1"]],
    "no units": [["", "-", "-"]],
    "one unit": [["", "[a]", ""]],
    "labels and units": [["Respondent", "Age at interview", "Has a job"], ["-", "yr", "%"]],
}


def survey(folder, suffix, rows):
    if suffix == "xlsx":
        return workbook(folder / "a.xlsx", data=rows)
    with (folder / "a.csv").open("w", newline="") as file:
        csv.writer(file).writerows(rows)
    return folder / "a.csv"


@pytest.mark.parametrize("size", [4, 250])
@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
@pytest.mark.parametrize("kind", DESCRIPTIONS)
def test_descriptions_under_the_names(tmp_path, kind, suffix, size):
    table = {"id": [f"R_{i}" for i in range(size)], "Q1": [20.5 + i for i in range(size)], "Q2": [0, 1] * (size // 2)}
    path = survey(tmp_path, suffix, [list(table), *DESCRIPTIONS[kind], *zip(*table.values(), strict=True)])
    for options in ({}, {"header": 1}, {"skip": [999]}):
        assert values(read_noting(path, "under the names", **options)) == table
    assert len(read(path, header=1, skip=[], types=dict.fromkeys(table, "text"))) == size + len(DESCRIPTIONS[kind])


def test_questions_above_answers_in_words(tmp_path):
    path = saved(tmp_path, "Q1,Q2\nDo you work?,Where do you live?\nyes,town\nno,city\n")
    assert values(read_noting(path, "under the names")) == {"Q1": ["yes", "no"], "Q2": ["town", "city"]}


@pytest.mark.parametrize(
    "rows",
    [
        [["a", "no answer"], ["b", 1], ["c", 2], ["d", 3]],
        [["a", "m"], ["b", 1], ["c", 2], ["d", 3]],
        [[1, "(refused)"], [2, 1], [3, 2], [4, 3]],
        [["Is it so?", "yes"], ["Is it not?", "no"], ["Who is it?", "me"], ["Why is it?", "so"]],
    ],
)
@pytest.mark.filterwarnings("ignore:.*among numbers")
def test_an_odd_first_observation_is_kept(tmp_path, rows):
    assert len(read(survey(tmp_path, "csv", [["x", "y"], *rows]))) == 4


@pytest.mark.parametrize("delimiter", "\t;|")
@pytest.mark.parametrize("periods", [["2020", "2021"], ["2021 ", "2020 "], ["2020-Q1", "2020-Q2"]])
def test_commas_inside_a_key(tmp_path, delimiter, periods):
    rows = [["freq,unit,geo\\TIME", *periods], ["A,PC,AT", "0.5 ", "1"], ["A,PC,BE", "1.5 ", ": "]]
    frame = read_noting(saved(tmp_path, "\n".join(map(delimiter.join, rows))), "',' fits too")
    assert list(frame) == [name.strip() for name in rows[0]]
    assert list(values(frame).values()) == [["A,PC,AT", "A,PC,BE"], [0.5, 1.5], [1, None]]


def test_eurostat_s_flags_and_missing_values(tmp_path):
    path = saved(
        tmp_path, "unit,geo\\TIME_PERIOD\t2020 \t2021 \nPC,AT\t: \t1.5 p\nPC,BE\t: c\t2.5 \nPC,DE\t-2 be\t: \n"
    )
    assert values(read_noting(path, "flags").iloc[:, 1:]) == {"2020": [None, None, -2], "2021": [1.5, 2.5, None]}
    assert read_noting(path, "flags", types={"2021": "text"})["2021"][0] == "1.5 p"


@pytest.mark.parametrize(
    ("text", "note", "expected"),
    [
        ("a,b\n1,x\na,b\n2,y\n3,x\n4,x\n", "repeat the names, first line 3", ["x", "y", "x", "x"]),
        ("a,b\nAge in years,Sex\n1,f\n2,m\n3,f\n4,m\n", "under the names", ["f", "m", "f", "m"]),
        ('"a" "b"\n"3" 1 "a \\"b c\\""\n"7" 2 "d"\n', "row names", ['a "b c"', "d"]),
        ('"Title"\n"a","b"\n"x","u"\n"y","v"\n', "names from line 2", ["u", "v"]),
        ("a,b\n1,New\u00a0York\n2,New York\n", None, ["New York"] * 2),
        ("a,b\n1,1.5-\n2,2.5-\n3,3\n", "among numbers", ["1.5-", "2.5-", "3"]),
    ],
)
def test_other_habits_of_programs(tmp_path, text, note, expected):
    assert read_noting(saved(tmp_path, text), note).b.tolist() == expected


def test_years_are_names_unless_the_data_look_like_them(tmp_path):
    assert list(read_noting(saved(tmp_path, "land,1990,2000\nAT,1.5,2\nBE,3,4\n"), "years")) == ["land", "1990", "2000"]
    with pytest.raises(DataError, match="looks like data"):
        read(saved(tmp_path, "Ann,1990,2000\nBo,1985,1999\nCy,1970,2004\n"))
