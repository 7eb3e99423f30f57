"""LOO, predictive checks, figures and reports."""

import base64
import io
import re
import warnings
from html.parser import HTMLParser

import matplotlib
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_ldv as ldv
from tests import zoo

MROZ = ldv.datasets.load("mroz")


def sample(model, draws=400):
    return model.sample(draws=draws, seed=1, progress=False)


@pytest.fixture(scope="module")
def probit():
    return sample(ldv.probit("inlf ~ educ", MROZ[:-1]))


def test_loo_matches_exact_refits_of_the_repeated_rows():
    cells = pd.DataFrame({"x": [0, 0, 1, 1], "y": [0, 1, 0, 1], "n": [7, 3, 4, 9]})
    found = sample(ldv.probit("y ~ x", cells, weights="n", priors={"beta": "Normal(0, 1)"}), 2000).loo()
    a, b = np.meshgrid(*[np.linspace(-5, 5, 201)] * 2)
    each = np.array([stats.norm.cdf((2 * y - 1) * (a + b * x)) for x, y in zip(cells.x, cells.y, strict=True)])
    joint = np.exp(-(a**2 + b**2) / 2) * np.prod(each ** cells.n.to_numpy()[:, None, None], axis=0)
    exact = np.repeat([np.log(joint.sum() / (joint / own).sum()) for own in each], cells.n)
    np.testing.assert_allclose(found.elpd_i, exact, atol=0.03)
    assert found.se == pytest.approx(np.sqrt(23 * exact.var()), rel=0.05)
    with pytest.raises(ldv.SpecificationError, match="whole numbers"):
        sample(ldv.probit("y ~ x", cells.assign(n=cells.n + 0.5), weights="n")).loo()


def test_loo_is_by_person_and_agrees_with_arviz():
    from arviz_stats import loo

    data = zoo.simulated("heckman")
    data = pd.concat([data[data.a == 1][:60], data[data.a == 0][:40]])
    # So few rows draw warnings of weak data.
    with warnings.catch_warnings(category=UserWarning, action="ignore"):
        small, large = (sample(ldv.heckman(f, data, selection="a ~ x + z")) for f in ("y ~ 1", "y ~ x"))
        ours, theirs = large.loo(), loo(large.idata, pointwise=True)
        table, worse = ldv.compare({"small": small, "large": large}), small.loo()
    assert ours.elpd_i.shape == (100,)
    np.testing.assert_allclose(ours.elpd_i, theirs.elpd_i, atol=0.01)
    assert (ours.se, ours.p) == pytest.approx((theirs.se, theirs.p), rel=0.01)
    assert list(table.index) == ["large", "small"]
    assert abs(table.loc["small", "elpd_diff"]) == pytest.approx(ours.elpd - worse.elpd, rel=1e-12)


def test_loo_of_a_panel_is_by_group():
    data = zoo.simulated("panel_probit", n=300)
    assert sample(ldv.probit("a ~ x", data, group="id")).loo().n_data_points == data.id.nunique()


@pytest.mark.parametrize(
    ("other", "words"),
    [
        (lambda: ldv.probit("inlf ~ educ", MROZ[:-2]), "different rows"),
        (lambda: ldv.probit("inlf ~ educ", MROZ.drop(600)), "different rows"),
        (lambda: ldv.probit("inlf ~ educ", MROZ.drop(600).reset_index(drop=True)), "different rows"),
        (lambda: ldv.probit("city ~ educ", MROZ[:-1]), "responses differ"),
        (lambda: ldv.linear("inlf ~ educ", MROZ[:-1]), "density"),
    ],
)
def test_compare_refuses_other_data(probit, other, words):
    with pytest.raises(ldv.DataError, match=words):
        ldv.compare({"one": probit, "other": sample(other())})


def test_a_tobit_check_censors_its_replicates():
    model = ldv.tobit("hours ~ educ + exper + age + kidslt6", MROZ)
    with pytest.warns(ldv.AssumptionWarning):
        fit = model.mle()
    design = np.column_stack([np.ones(753), MROZ[["educ", "exper", "age", "kidslt6"]]])
    p = stats.norm.cdf(-design @ fit.params.filter(like="beta") / fit.params["sigma"])
    row = fit.predictive_check(draws=1000).loc["share at the lower limit"]
    assert row["observed"] == pytest.approx(325 / 753)
    assert row["replicated"] == pytest.approx(p.mean(), abs=0.003)
    assert row["upper"] - row["lower"] == pytest.approx(3.92 * np.sqrt(p @ (1 - p)) / 753, rel=0.12)
    with pytest.warns(ldv.AssumptionWarning):
        posterior = sample(model)
    assert 0.05 < posterior.predictive_check(100).loc["share at the lower limit", "p_greater"] < 0.95


def test_a_check_repeats_weighted_rows():
    cells = pd.DataFrame({"y": [0, 1], "n": [30, 20]})
    row = ldv.probit("y ~ 1", cells, weights="n").mle().predictive_check(400).iloc[0]
    np.testing.assert_allclose(row[["lower", "upper"]], stats.binom.ppf([0.025, 0.975], 50, 0.4) / 50, atol=0.03)


def test_a_prior_check_draws_from_the_prior():
    # Under a standard normal intercept a probit's probability is uniform.
    row = ldv.probit("inlf ~ 1", MROZ, priors={"beta": "Normal(0, 1)"}).prior_check(1000, level=0.5).iloc[0]
    np.testing.assert_allclose(row[["lower", "upper", "p_greater"]], [0.25, 0.75, 325 / 753], atol=0.05)


def test_an_outcome_that_cannot_be_replicated_is_not_checked():
    data = MROZ.assign(tenure=MROZ.exper.where(MROZ.inlf == 1))
    with pytest.warns(ldv.AssumptionWarning):
        table = ldv.heckman("lwage ~ tenure", data, selection="inlf ~ educ + kidslt6").mle().predictive_check(50)
    assert not table.index.str.contains("lwage").any()
    assert "lwage is not checked" in str(table)


@pytest.mark.parametrize("name", zoo.ZOO)
def test_a_true_model_passes_its_check(name):
    model = zoo.ZOO[name].build(zoo.simulated(name))
    table = model.mle().predictive_check(draws=60, level=0.9)
    reach = (table["upper"] - table["lower"]).clip(lower=0.01)
    assert ((table["observed"] - table["replicated"]).abs() < 1.3 * reach).all()


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.sources += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data + " "


@pytest.mark.parametrize(
    ("name", "method", "has_correlations"),
    [
        ("heckman", "sample", True),
        ("switching", "two_step", True),
        ("heckman_binary", "mle", True),
        ("nested", "map", False),
    ],
)
def test_reports(name, method, has_correlations, tmp_path):
    model = zoo.ZOO[name].build(zoo.simulated(name, n=400))
    with warnings.catch_warnings(category=ldv.LdvWarning, action="ignore"):
        fit = sample(model, 200) if method == "sample" else getattr(model, method)()
    fit.report(tmp_path / "x.html")
    page = Page(tmp_path / "x.html")
    assert all(label in page.text for label in model.labels)
    assert ("Are the errors correlated?" in page.text) == has_correlations
    assert ("Priors" in page.text) == (method in ("map", "sample"))
    assert all(source.startswith(("#", "data:image/")) for source in page.sources)


def test_a_failed_section_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr("bayes_ldv._reporting.report.effects", lambda *_, **__: 1 / 0)
    with pytest.warns(ldv.LdvWarning, match="'Effects' could not be completed"):
        ldv.probit("inlf ~ 1 + educ", MROZ).mle().report(tmp_path / "x.html")
    assert "ZeroDivisionError" in Page(tmp_path / "x.html").text


def test_labels_stay_text(tmp_path):
    name = "$a_^$ <b>год"
    fit = ldv.probit(f"inlf ~ `{name}`", MROZ.rename(columns={"educ": name})).mle()
    fit.report(tmp_path / "x.html")
    page = Page(tmp_path / "x.html")
    assert name in page.text
    assert "b" not in page.tags
    first = next(source for source in page.sources if source.startswith("data:"))
    assert "$a_^$ &lt;b&gt;год" in base64.b64decode(re.sub("^.*,", "", first)).decode()
    fit.plot_effects(name).savefig(io.BytesIO())


def test_figures_show_the_numbers_and_leave_the_style_alone():
    before = dict(matplotlib.rcParams.copy())
    model = ldv.heckman("lwage ~ educ", MROZ, selection="inlf ~ educ + kidslt6")
    with pytest.warns(ldv.AssumptionWarning):
        fit, posterior = model.mle(), sample(model)
    curve = fit.plot_effects("educ", "latent", values=[8, 12, 16]).axes[0].lines[0]
    np.testing.assert_allclose(curve.get_ydata(), np.polyval(fit.params.iloc[[1, 0]], [8, 12, 16]))
    figure = ldv.plot_coefficients(fit, posterior, parameters="rho", level=0.9)
    np.testing.assert_allclose(figure.axes[0].lines[3].get_xdata(), posterior.draws["rho"].quantile([0.05, 0.95]))
    densities = posterior.plot_correlations()
    (prior,) = (line for line in densities.axes[0].lines if line.get_label().lower() == "prior")
    grid, heights = prior.get_data()
    np.testing.assert_allclose(heights, stats.beta(2, 2, -1, 2).pdf(grid), atol=0.005)
    others = [posterior.plot_trace("rho"), model.profile().plot(posterior), model.sensitivity(of="beta[educ]").plot()]
    for each in (figure, densities, *others):
        assert each._repr_png_().startswith(b"\x89PNG")
    assert dict(matplotlib.rcParams.copy()) == before


def test_a_coefficient_plot_marks_the_null_that_the_summary_tests():
    nests = {"fly": ["air"], "ground": ["train", "bus", "car"]}
    travel = ldv.datasets.load("travel_mode")
    nested = ldv.nested_logit("chosen ~ gcost + wait", travel, case="id", alternative="mode", nests=nests).mle()
    flexible = ldv.linear("lwage ~ educ", MROZ.dropna(), margin="flexible").mle()
    nulls = {"beta[wait]": [0], "tau[ground]": [1], "tail": [1], "skew": [0], "sigma": []}
    figure = ldv.plot_coefficients(nested, flexible, parameters=list(nulls))
    lines = {own.get_title(): [line for line in own.lines if line.get_color() == "black"] for own in figure.axes}
    assert {label: [line.get_xdata()[0] for line in lines[label]] for label in nulls} == nulls


def test_a_true_recursive_probit_passes_its_check():
    x, z, u, v = np.random.default_rng(0).normal(size=(4, 600))
    data = pd.DataFrame({"x": x, "z": z, "d": z + u > 0})
    model = ldv.multivariate_probit(["d ~ z", "y ~ d + x"], data.assign(y=1.5 * data.d + x + v > 0.7))
    assert model.mle().predictive_check(100)["p_greater"].between(0.01, 0.99).all()
    with pytest.raises(ldv.SpecificationError, match="no exact form"):
        ldv.lm_test(model.mle(fix={"rho_selection": 0}), model, "expected")


def test_a_selection_panels_fitted_probabilities_average_over_its_group_effects():
    rng, ids = np.random.default_rng(0), np.arange(600) // 4
    frame = pd.DataFrame(rng.normal(size=(600, 2)), columns=["x", "z"]).assign(id=ids)
    frame["s"] = 1 + frame.z + 1.5 * rng.normal(size=150)[ids] + rng.normal(size=600) > 0
    frame["y"] = (frame.x + rng.normal(size=150)[ids] + rng.normal(size=600)).where(frame.s)
    fit = ldv.heckman("y ~ x", frame, selection="s ~ z", group="id").mle(fix={"rho": 0}, check=False)
    p = fit.params
    expected = stats.norm.cdf(
        (p["gamma[Intercept]"] + p["gamma[z]"] * np.sort(frame.z)) / np.hypot(1, p["sigma_u_selection"])
    )
    shown = fit.predictive_check(draws=20, progress=False).index.str.extract(r"fitted (.*)\)")[0].dropna().astype(float)
    assert np.abs(shown - expected.reshape(5, -1).mean(axis=1)).max() < 0.006
