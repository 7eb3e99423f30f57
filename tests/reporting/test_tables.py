import csv
import io
from dataclasses import replace

import maketables
import numpy as np
import pandas as pd
import pytest
from markdown_it import MarkdownIt

import bayes_ldv as ldv

AWKWARD = "<b>a_1</b> & 5% $x$ |*y*| [z](u) #~^"


@pytest.fixture(scope="module")
def heckman():
    selection = "inlf ~ nwifeinc + educ + exper + expersq + age + kidslt6 + kidsge6"
    return ldv.heckman("lwage ~ educ + exper + expersq", ldv.datasets.load("mroz"), selection=selection)


@pytest.fixture(scope="module")
def ml(heckman):
    return heckman.mle()


@pytest.fixture(scope="module")
def awkward():
    mroz = ldv.datasets.load("mroz")
    return ldv.probit("inlf ~ place", mroz.assign(place=np.where(mroz.city, AWKWARD, "0 base"))).mle()


def rows_of(text, label):
    lines = text.splitlines()
    place = next(k for k, line in enumerate(lines) if line.startswith(f"{label} "))
    return lines[place].split()[1:], lines[place + 1].split()


def test_text_has_the_published_numbers(heckman, ml):
    text = str(ldv.table(heckman.two_step(), ml, digits=3))
    assert text.split()[:2] == ["Two-step", "ML"]
    assert rows_of(text, "beta[educ]") == (["0.109", "0.108"], ["(0.0155)", "(0.0149)"])
    assert rows_of(text, "rho") == (["0.0486", "0.0266"], ["(derived)", "(0.147)"])
    assert rows_of(text, "lambda") == (["0.0323"], ["(0.134)"])
    assert rows_of(text, "Observations") == (["753", "753"], ["Log-likelihood", "-832.885"])


def test_intervals_and_stars(ml):
    text = ldv.table(ml, intervals=True, level=0.9, stars=True, digits=3).to_text()
    assert rows_of(text, "beta[educ]") == (["0.108***"], ["[0.0839,", "0.133]"])
    assert [rows_of(text, label)[0] for label in ("beta[expersq]", "sigma")] == [["-0.000837**"], ["0.663"]]
    assert "90% intervals" in text
    assert ldv.table(ml, stars=[0.001, 0.05]).to_frame()["ML", "stars"]["beta[expersq]"] == "*"


def test_a_posterior_is_summarised_by_its_draws(heckman):
    posterior = heckman.sample(seed=1, progress=False)
    frame = ldv.table(posterior, stars=True).to_frame()["Posterior"]
    assert frame.loc["rho", "upper"] == pytest.approx(posterior.draws["rho"].quantile(0.975))
    assert list(frame["stars"][["beta[educ]", "sigma", "rho"]]) == ["***", "", ""]
    assert "*" not in maketables.ETable([posterior]).df.to_string()


def test_rows_of_different_models_stay_with_their_block(mroz, ml):
    with pytest.warns(ldv.AssumptionWarning):
        table = ldv.table({"Heckman": ml, "Tobit": ldv.tobit("hours ~ age + educ", mroz).mle()})
    assert list(table.to_frame().index[3:6]) == ["beta[expersq]", "beta[age]", "gamma[Intercept]"]
    assert rows_of(str(table), "Response")[0] == ["inlf,", "lwage", "hours"]
    assert list(ldv.table([ml, ml]).to_frame().columns.unique("fit")) == ["(1) ML", "(2) ML"]


@pytest.mark.parametrize("form", ["to_text", "to_markdown", "to_latex", "to_html", "to_csv"])
def test_what_must_not_pass_for_an_estimate_is_marked(heckman, ml, form):
    status = ["separated", "unidentified", *ml.status[2:-2], "boundary", "fixed"]
    marked = heckman._wrap(replace(ml._estimate, status=status))
    text = getattr(ldv.table(marked), form)()
    assert all(word in text for word in ("separated", "unidentified", "boundary", "fixed"))
    assert "0.552" not in text and "0.147" not in text
    failed = getattr(ldv.table(heckman._wrap(replace(ml._estimate, converged=False)), stars=True), form)()
    assert "not converged" in failed.lower()
    assert "0.0148" not in failed and "0.1084*" not in failed


def test_labels_stay_text(awkward):
    table = ldv.table(awkward, names=["=cmd()\n_x_"])
    escaped = "&lt;b&gt;a_1&lt;/b&gt; &amp; 5% $x$ |*y*| [z](u) #~^"
    assert escaped in table._repr_html_()
    rendered = MarkdownIt("commonmark").enable("table").render(table.to_markdown())
    assert f"beta[place[T.{escaped}]]</td>" in rendered and "=cmd() _x_</th>" in rendered
    assert r"\textless{}b\textgreater{}a\_1\textless{}/b\textgreater{} \& 5\% \$x\$" in table.to_latex()
    header, _, row, *_ = csv.reader(io.StringIO(table.to_csv()))
    assert (header[1], row[0]) == ("'=cmd() _x_ estimate", f"beta[place[T.{AWKWARD}]]")


def test_latex_sets_small_numbers_as_powers_of_ten(mroz):
    text = ldv.table(
        ldv.probit("inlf ~ nwifeinc", mroz.assign(nwifeinc=1e3 * mroz.nwifeinc)).mle(), digits=2
    ).to_latex()
    assert r"beta[nwifeinc] & $-$1.3$\times 10^{-5}$ \\" in text


def test_a_textbook_threshold_is_a_difference_of_cutpoints(mroz):
    fit = ldv.ordered_probit("kidslt6 ~ educ + age", mroz).mle(fix={"cutpoints[1|2]": -2.0})
    shown = [float(cell) for cell in rows_of(fit.summary(textbook=True), "threshold[1|2]")[0][:2]]
    assert shown == pytest.approx([-2 - fit.params["cutpoints[0|1]"], fit.se["cutpoints[0|1]"]], rel=1e-3)


def test_parameters_choose_and_order_the_rows(ml):
    table = ldv.table(ml, parameters=["rho", "educ"])
    assert list(table.to_frame().index) == ["rho", "beta[educ]", "gamma[educ]"]
    assert "11 other parameters are not shown" in table.to_text()
    with pytest.raises(ldv.SpecificationError, match="Did you mean 'sigma'"):
        ldv.table(ml, parameters="sigm")


def test_files(ml, tmp_path):
    table = ldv.table(ml, names=["Оценка"])
    for suffix in ("txt", "md", "tex", "html", "csv"):
        table.save(tmp_path / f"t.{suffix}")
    assert (tmp_path / "t.tex").read_text(encoding="utf-8") == table.to_latex()
    assert (tmp_path / "t.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    read = pd.read_csv(tmp_path / "t.csv", index_col="parameter")
    assert read["Оценка se"].dropna().to_dict() == pytest.approx(ml.se.to_dict(), rel=1e-12)
    assert read.loc["Observations", "Оценка estimate"] == 753
    with pytest.raises(ldv.SpecificationError, match=r"'\.tex'"):
        table.save(tmp_path / "t.docx")


@pytest.mark.parametrize(
    "options", [{"names": ["a", "b"]}, {"level": 0.9}, {"stars": 0.05}, {"digits": 0}, {"intervals": 0.9}], ids=str
)
def test_bad_options_are_named(ml, options):
    with pytest.raises(ldv.SpecificationError, match=f"{next(iter(options))}="):
        ldv.table(ml, **options)


def test_a_model_is_not_a_fit(heckman):
    with pytest.raises(ldv.SpecificationError, match="got a Model"):
        ldv.table(heckman)


def test_maketables(heckman, ml):
    frame = maketables.ETable([ml, heckman.two_step()], model_stats=["N", "ll", "aic", "se_type"]).df
    assert frame.iloc[1, 0].replace("*", "").split() == ["0.108", "(0.015)"]
    assert [cell.replace(",", "") for cell in frame.iloc[-4:, 0]][::3] == ["753", "observed information"]
    assert ml.__maketables_stat__("aic") == pytest.approx(2 * 832.885 + 28, abs=1e-3)


def test_a_single_equation_shares_its_rows_with_a_system_for_the_same_response():
    workers = ldv.datasets.load("mroz").dropna()
    system = ldv.system({"lwage ~ educ": "continuous", "educ ~ motheduc": "continuous"}, workers).mle(check=False)
    single, other = ldv.linear("lwage ~ educ", workers).mle(), ldv.linear("hours ~ educ", workers).mle()
    estimates = ldv.table(single, system, other).to_frame().xs("estimate", axis=1, level="quantity")
    expected = [single.params["beta[educ]"], system.params["beta_lwage[educ]"], np.nan]
    np.testing.assert_array_equal(estimates.loc["beta_lwage[educ]"], expected)
    assert estimates.loc["sigma_lwage"].notna().tolist() == [True, True, False]
    assert estimates.loc["beta[educ]"].notna().tolist() == [False, False, True]
    (panel,) = ldv.plot_coefficients(single, system, parameters="educ").axes
    assert set(expected[:2]) <= {x for line in panel.lines for x in line.get_xdata()}
