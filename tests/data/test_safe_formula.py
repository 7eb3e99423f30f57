import contextlib
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_ldv as ldv
from bayes_ldv._data.formulas.safe_expression import FUNCTIONS
from bayes_ldv._data.formulas.safe_formula import require_safe
from bayes_ldv._errors import SpecificationError

X = np.linspace(1, 3, 30)
DATA = pd.DataFrame({"y": X, "x": X, "z": X**2, "g": list("abc") * 10, "доход семьи": X, "年龄": X, "a.b": X})


@pytest.mark.parametrize(
    ("formula", "columns"),
    [
        ("y ~ x + I(x**2) + x:z - 1", 3),
        ("~ z", 2),
        ("1", 1),
        ("y + z ~ x * g", 6),
        ("log(y) ~ `доход семьи` + 年龄 + a.b + log(`доход семьи`) + Q('a.b')", 6),
        ("y ~ C(g, Treatment('b')) + C(g, contr.treatment(base='c'), levels=['c', 'b', 'a']):x", 6),
        ("y ~ C(g, contr.sum)", 3),
        ("y ~ center(x) + scale(z, ddof=0) + standardize(log(x))", 4),
        ("y ~ poly(x, 3, raw=True) + bs(z, df=5) + cr(x, df=4, constraints='center')", 13),
        ("y ~ sqrt(abs(x - 2)) + log1p(x) + np.exp(-x / 10**3) + {x * 1000 + np.pi}", 5),
        ("y ~ np.where((x > 2) & ~(g == 'a'), np.minimum(x, 2.5), np.maximum(z, 0))", 2),
        ("y ~ (x + z + 年龄)**2", 7),
        ("y ~ g/x", 6),
        ("y ~ I((x > 2).astype(int)) + I(((x > 2) & (z < 8)).astype(float))", 3),
        ("y ~ .", 8),
    ],
)
def test_allowed_formulas_also_evaluate(formula, columns):
    require_safe(formula)
    matrices = model_matrix(formula, DATA, context={"sqrt": np.sqrt, "abs": np.abs, "log1p": np.log1p})
    assert getattr(matrices, "rhs", matrices).shape == (30, columns)


NOISY = DATA.assign(y=np.sin(7 * X))


@pytest.mark.parametrize("name", ["शिक्षा", "น้ำ", "ﾈﾝﾚｲ", "µ", "int"])
def test_a_name_needs_no_backticks(name):
    require_safe(formula := f"y ~ {name} + log({name})")
    fit = ldv.linear(formula, NOISY.rename(columns={"x": name})).mle()
    expected = np.linalg.lstsq(np.column_stack([X**0, X, np.log(X)]), NOISY.y)[0]
    assert fit.params.to_numpy()[:3] == pytest.approx(expected) and f"beta[{name}]" in fit.params


@pytest.mark.parametrize(("name", "terms"), [("Intercept", "Intercept"), ("C", "C + C(g)"), ("np", "np + np.log(z)")])
def test_a_name_that_means_something_else_is_refused(name, terms):
    with pytest.raises(SpecificationError, match=f"'{name}'.*[Rr]ename"):
        ldv.linear(f"y ~ {terms}", NOISY.rename(columns={"x": name}))


def test_a_column_in_the_index_or_under_two_names_is_explained():
    with pytest.raises(SpecificationError, match="reset_index"):
        ldv.linear("y ~ x", NOISY.set_index("g"), group="g")
    with pytest.raises(ldv.DataError, match="several levels"):
        ldv.linear("y ~ x", NOISY.groupby("g").agg({"y": ["mean"], "x": ["mean"]}))


def test_long_ids_stay_apart():
    model = ldv.linear("y ~ C(id)", NOISY.assign(id=10**17 + np.arange(30) % 3))
    assert model.labels[1:3] == [f"beta[C(id)[T.{10**17 + k}]]" for k in (1, 2)]


def test_a_spline_has_an_effect_but_does_not_reach_far():
    fit = ldv.linear("y ~ bs(x, df=3)", NOISY).mle()
    slope = np.polyval(np.polyder(np.polyfit(X, NOISY.y, 3)), X).mean()
    assert fit.effects().estimate["x"] == pytest.approx(slope, rel=1e-5)
    with pytest.raises(ldv.DataError, match="from 1 to 3, and says nothing about 4"):
        fit.predict({"x": 4})


def test_a_long_sum_is_allowed():
    require_safe("y ~ " + " + ".join(f"x{i}" for i in range(1500)))


@pytest.mark.parametrize(
    ("formula", "culprit"),
    [
        ("y ~ __import__('math')", "__import__"),
        ("y ~ {eval('1')}", "eval"),
        ("y ~ I(`eval`('1'))", "cannot be parsed|eval"),
        ("y ~ ｅｖａｌ('1')", "eval"),
        ("y ~ I(x.astype(int))", "x.astype"),
        ("y ~ np.load('f')", "np.load"),
        ("y ~ x.to_csv('f')", "x.to_csv"),
        ("y ~ I(x.__class__)", "__class__"),
        ("y ~ log(a.b)", "backticks"),
        ("y ~ I(__FORMULAIC_SPEC__)", "__FORMULAIC_SPEC__"),
        ("y ~ x[0]", r"x\[0\]"),
        ("y ~ log(x)(z)", "not a listed transform"),
        ("y ~ I(lambda: 1)", "lambda"),
        ("y ~ I([i for i in x])", "for i in x"),
        ("y ~ I((log := x))", ":="),
        ("y ~ I(f'{x}')", "plain literal"),
        ("y ~ I(*x)", r"\*x"),
        ("y ~ np.log(x, z)", "exactly 1"),
        ("y ~ np.log(x, out=z)", "exactly 1"),
        ("y ~ scale(x, _state=1)", "_state"),
        ("y ~ poly(x, **z)", "not an allowed argument"),
        ("y ~ C(g, print)", "not a listed contrast"),
        ("y ~ C(g, levels=range(10))", "written out"),
        ("y ~ Q('a\"b')", "quotation mark"),
        ('y ~ scale(x, ddof="it\'s")', "quotation mark"),
        ("y ~ Q('\\x22')", "not allowed"),
        ("y ~ lgo(x)", "Did you mean 'log'"),
        ("y ~ I(x^2)", r"Write \*\*"),
        ("y ~ I(x > 0 and z > 0)", "with &"),
        ("y ~ I(9**9**9)", "too large"),
        ("y ~ I(I(9)**abs(9)**(8 + (1 < 2)))", "too large"),
        ("y ~ I(((9**99)**99)**99)", "too large"),
        ("y ~ I(1 << 9999999999)", "<<"),
        ("y ~ I('a' * 999)", "arithmetic on text"),
        ("y ~ I(I('%999999999d') % 1)", "arithmetic on text"),
        ("y ~ I(g * 100000 * 100000)", "1e7"),
        ("y ~ poly(x, 1000000)", "degree"),
        ("y ~ poly(x, 10**9)", "written out"),
        ("y ~ bs(x, 1000000)", "df"),
        ("y ~ cr(x, df=1e9)", "df"),
        ("y ~ bs(x, df=99):bs(z, df=99):bs(y, df=99)", "too many terms"),
        ("y ~ (a + b)**99", "from 1 to 8"),
        ("y ~ (a + b)**2**2**2", "from 1 to 8"),
        ("y ~ (a + b + c + d + e + f + g + h)**8", "too many terms"),
        ("y ~ " + "*".join("abcdefghijklmnopqrst"), "more than 8"),
        ("y ~ .**4", "too many terms"),
        pytest.param("y ~ I(" + "-" * 5000 + "x)", "too deeply", id="deep"),
        pytest.param("y ~ x" + " + x" * 9000, "characters", id="long"),
        ("y ~ (x", "cannot be parsed"),
        ("y ~ log(x +)", "cannot be parsed"),
        (None, "must be a string"),
    ],
)
def test_refusals_name_the_culprit(formula, culprit):
    with pytest.raises(SpecificationError) as caught:
        require_safe(formula)
    assert re.search(culprit, str(caught.value).replace(repr(formula), ""))


def test_nothing_runs_even_on_the_left_where_formulaic_evaluates_while_parsing(tmp_path):
    with pytest.raises(SpecificationError, match="'open'"):
        require_safe(f"scale(open({(tmp_path / 'ran').as_posix()!r}, 'w')) ~ x")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("column", ["g", "`my g`", "Q('my g')", "np.where(x > 0, g, g)"])
def test_arithmetic_on_known_text_columns(column):
    require_safe(f"y ~ I({column} == 'a')", text_columns=["g", "my g"])
    with pytest.raises(SpecificationError, match="arithmetic on text"):
        require_safe(f"y ~ I({column} * x)", text_columns=["g", "my g"])


PIECES = [*"xg~+-*:/|(){}[]`'\",.%#= \n2", "I(", "Q(", "C(", "scale(", "log(", "trap()", "trap", "**"]


@settings(derandomize=True, max_examples=300, deadline=None)
@given(st.lists(st.sampled_from(PIECES), max_size=6), st.lists(st.sampled_from(PIECES), max_size=4))
def test_an_accepted_formula_never_calls_an_unlisted_function(before, after):
    formula, calls = "".join([*before, "trap()", *after]), []
    try:
        require_safe(formula)
    except SpecificationError:
        return
    with contextlib.suppress(Exception):
        model_matrix(formula, DATA, context={"trap": lambda: calls.append(formula)})
    assert calls == []


def test_every_function_is_documented():
    page = (Path(__file__).parents[2] / "docs/formulas-in-files.md").read_text(encoding="utf-8")
    assert [name for name in FUNCTIONS if not re.search(f"`{name}[`(]", page)] == []
