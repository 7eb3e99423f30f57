"""Systems from specifications and from the command line."""

import shlex

import pytest

import bayes_ldv as ldv
from bayes_ldv._cli.main import main
from tests.system.brute_force import SCHOOLING

HOURS, SCHOOL = "hours ~ school + x", "school ~ x + z"
HEAD = 'format = 1\n[data]\nfile = "data.csv"\n[fit]\nestimators = ["mle"]\n[model]\nfamily = "system"\n'


@pytest.fixture(autouse=True)
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = SCHOOLING.data().assign(hours=lambda rows: (rows.school + rows.u).clip(upper=2))
    frame.to_csv("data.csv", index=False)
    return frame


def run(capsys, line):
    return main(shlex.split(line)), "".join(capsys.readouterr())


def test_flags_and_specifications_give_the_fit_that_python_does(capsys, tmp_path, data):
    formula = {HOURS: {"kind": "censored", "lower": None, "upper": 2}, SCHOOL: "continuous"}
    expected = f"{ldv.system(formula, data).mle().loglik:.3f}"
    (path := tmp_path / "system.toml").write_text(
        f'{HEAD}[[model.formula]]\nformula = "{HOURS}"\nkind = "censored"\nlower = "none"\nupper = 2\n'
        f'[[model.formula]]\nformula = "{SCHOOL}"\nkind = "continuous"\n'
    )
    flags = f"system 'censored={HOURS}' 'continuous={SCHOOL}' --lower none --upper 2 --data data.csv --estimators mle"
    for line in (shlex.quote(str(path)), flags):
        code, printed = run(capsys, f"fit {line}")
        assert (code, expected in printed) == (0, True)


@pytest.mark.parametrize(
    ("words", "message"),
    [(f"'{HOURS}'", "kind before its formula"), (f"'continuous={SCHOOL}' --lower 0", "must fit exactly one equation")],
)
def test_a_mistake_on_the_command_line_is_named(capsys, words, message):
    code, printed = run(capsys, f"fit system {words} --data data.csv")
    assert (code, message in printed) == (2, True)


def test_a_formula_that_is_a_key_is_never_run(capsys, tmp_path):
    (tmp_path / "bad.toml").write_text(f"""{HEAD}[model.formula]\n"work ~ I(x.to_csv('made'))" = "binary"\n""")
    assert run(capsys, "fit bad.toml")[0] == 2
    assert not (tmp_path / "made").exists()
