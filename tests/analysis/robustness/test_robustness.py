"""The table of assumptions against the fits that it stands for, and the opening of the report."""

import html
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_ldv as ldv
from tests.analysis.robustness.simulation import MROZ, WORKS, draw, heckman, recorded, wages, words

ROWS = ["no selection", "normal", "two steps", "series", "t", "flexible", "flexible with scale", "best copula"]


def test_each_row_is_the_fit_of_its_call():
    table = wages().robustness("beta[educ]", progress=False)
    assert list(table.index) == ROWS and not table["failed"].any()
    for name, row in table.iterrows():
        call = row["call"].replace("...", "'wage ~ educ + exper + expersq', MROZ, selection=WORKS")
        fit = recorded(eval, call + ".mle()" * (")." not in call), {"ldv": ldv, "MROZ": MROZ, "WORKS": WORKS})[0]
        columns = ["estimate", "se", "lower", "upper"]
        assert_allclose(row[columns].astype(float), fit.coefficients().loc["beta[educ]", columns], 1e-4, err_msg=name)
        assert_allclose(row["loglik"], fit.loglik, atol=1e-4)
    assert_allclose(table["tau"], 2 / np.pi * np.arcsin(table["rho"]))
    assert "no evidence of selection" in table.verdict and "0.990 comes from the shape" in table.verdict
    assert "Report 'flexible with scale'" in table.verdict and table.verdict in words(table)
    assert [label.get_text() for label in table.plot().axes[0].get_yticklabels()] == ROWS


def test_true_selection_under_skewed_errors_is_found():
    table = heckman(draw(n=1500, rho=0.6, error=stats.gamma(3))).robustness(progress=False)
    assert "evidence of selection under every supported assumption" in table.verdict
    assert not table.loc["normal", "supported"]


def test_clusters_and_designs_reach_every_row():
    frame = draw(n=200, rho=0.5).pipe(lambda d: d.assign(id=d.index).loc[d.index.repeat(4)])
    plain = heckman(frame).robustness(progress=False)
    clustered = heckman(frame).robustness(cov="cluster", cluster="id", progress=False)
    surveyed = heckman(frame, survey={"psu": "id"}).robustness(progress=False)
    assert (clustered["se"] > 1.4 * plain["se"]).all()
    assert_allclose(surveyed["se"], clustered["se"], rtol=1e-3)
    assert surveyed["aic"].isna().all()


def test_a_variant_that_fails_is_a_row():
    table = ldv.tobit3("z ~ x", draw(), selection="t ~ x + w").robustness("x", what="latent", progress=False)
    assert list(table.index[table["failed"]]) == ["series", "t", "best copula"]
    assert "no errors= option" in table.loc["t", "note"] and "failed" in words(table)
    table.plot()


def test_a_model_of_its_own_and_a_system():
    assert "as specified" in ldv.tobit("t ~ x + w", draw(), scale="~ x").robustness(progress=False).index
    frame = draw(rho=0.5, error=stats.gamma(4))
    table = ldv.system({"y ~ x + w": "continuous", "s ~ x + z": "binary"}, frame).robustness(progress=False)
    same = heckman(frame).robustness(progress=False)
    rows, columns = ["no selection", "normal", "flexible", "flexible with scale"], ["estimate", "se", "loglik"]
    assert_allclose(table.loc[rows, columns], same.loc[rows, columns], rtol=1e-4)


def test_posteriors_are_ranked_by_loo():
    model = ldv.heckman("wage ~ educ", MROZ, selection=WORKS, priors={"beta[educ]": "Normal(0.3, 0.01)"})
    posterior = recorded(model.sample, draws=500, chains=2, seed=1, progress=False)[0]
    table = posterior.robustness(progress=False)
    assert table.loc["normal", "elpd"] == recorded(posterior.loo, progress=False)[0].elpd
    assert table.loc["flexible with scale", "elpd"] > table.loc["normal", "elpd"] + 50
    assert_allclose(table.loc[["no selection", "flexible with scale"], "estimate"], 0.3, atol=0.03)


def test_refusals():
    with pytest.raises(ldv.SpecificationError, match="continuous outcome"):
        ldv.probit("inlf ~ educ", MROZ).robustness()
    with pytest.raises(ldv.SpecificationError, match="Did you mean 'educ'"):
        wages().robustness("edu")
    with pytest.raises(ldv.SpecificationError, match=r"robustness\(\) has no option"):
        wages().robustness("educ", wat="latent")


def opening(fit, tmp_path):
    fit.report(tmp_path / "page.html", progress=False)
    page = html.unescape((tmp_path / "page.html").read_text("utf-8"))
    (answer,) = re.findall(r'<section id="s0"><h2>The answer</h2><div class="answer"><p>(.*?)</p>', page)
    return re.split(r"(?<=\.) (?=[A-Z])", answer), re.findall(r'<div class="alert"><p>(.*?)</p>', page)


def test_the_report_opens_with_the_answer_and_then_the_worst(tmp_path):
    frame = MROZ.assign(age=MROZ.age.where(MROZ.index > 2))
    model = recorded(ldv.heckman, "wage ~ educ + exper + expersq", frame, selection=WORKS)[0]
    (whether, sure, effect), alerts = opening(recorded(model.mle)[0], tmp_path)
    assert "finds selection (rho = 0.99), but that verdict changes" in whether
    assert sure.startswith("Treat that as fragile")
    naive = ldv.linear("wage ~ educ + exper + expersq", frame.query("inlf == 1").dropna(subset="age")).mle()
    assert any(f"from {value:#.3g}" in effect for value in naive.params)
    assert alerts[0].startswith("For the errors of wage") and "skewness" in alerts[1].split(";")[0]


def test_the_report_of_two_steps_and_of_no_selection(tmp_path):
    (whether, sure, effect), _ = opening(wages("lwage").two_step(), tmp_path)
    assert whether.startswith("There is no evidence of selection") and "have not been tested" in sure
    assert "no slope moves" in effect
