"""Random slopes, and group effects in several equations."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import bayes_ldv as ldv
from bayes_ldv._data.formulas.safe_formula import require_safe
from bayes_ldv._numerics.panel.likelihood import PanelLikelihood
from tests import cases
from tests.zoo import ZOO, regressors, simulated

SLOPES = {"beta": [-0.3, 0.7], "sigma_u": [0.9, 0.6], "rho_u": -0.4}
HECKMAN = {"beta": [0.4, 0.7], "gamma": [0.1, 0.3, 1.0], "sigma": 0.9, "rho": 0.5}
HECKMAN |= {"sigma_u": 0.8, "sigma_u_selection": 0.7, "rho_u": 0.4}
DWARFED = {"beta": [0.0, 0.3], "sigma": 0.01, "sigma_u": 1.0}
RULE = {"selection": "a ~ x + z"}


def drawn(factory, formula, truth, n=600, seed=0, **options):
    frame = factory(formula, regressors(n, seed), **options).simulate(truth, seed=seed + 1)
    return factory(formula, frame, **options), frame


def at(model, truth):
    """A fit that holds every parameter."""
    return model.mle(fix=truth)


def plane(sds, rho, step=0.25):
    v = np.array(np.meshgrid(*[np.arange(-6, 6.01, step)] * 2)).reshape(2, -1)
    return np.array(sds)[:, None] * np.linalg.cholesky([[1, rho], [rho, 1]]) @ v, special.softmax(
        -(v**2).sum(axis=0) / 2
    )


@pytest.mark.parametrize(
    ("formula", "options", "labels"),
    [
        ("a ~ x + (1 | id)", {}, ["sigma_u"]),
        ("a ~ (x | id) + x", {}, ["sigma_u[Intercept]", "sigma_u[x]", "rho_u[Intercept|x]"]),
        ("a ~ x + (1 + x | id)", {"group": "id"}, ["sigma_u[Intercept]", "sigma_u[x]", "rho_u[Intercept|x]"]),
        ("a ~ x + (0 + x | id)", {}, ["sigma_u[x]"]),
        ("a ~ x + (0 + x | id)", {"group": "id"}, ["sigma_u[Intercept]", "sigma_u[x]"]),
        ("a ~ x + (1 + x || id)", {}, ["sigma_u[Intercept]", "sigma_u[x]"]),
        ("a ~ x + (1 | `id`) + (0 + I((z > 0) * 1) | id)", {}, ["sigma_u[Intercept]", "sigma_u[I((z > 0) * 1)]"]),
    ],
)
def test_formulas_name_their_effects(formula, options, labels):
    require_safe(formula)
    assert ldv.probit(formula, regressors(200), **options).labels == ["beta[Intercept]", "beta[x]", *labels]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("a ~ x + (1 | id / n)", "nested and crossed.*to_pymc"),
        ("a ~ x + (1 | id) + (1 | n)", "nested and crossed.*to_pymc"),
        ("a ~ x * (1 | id)", "a term of its own"),
        ("a ~ x + (0 | id)", "before the bar"),
        ("a ~ x + (1 | id) + (x | id)", "two effects"),
        ("a ~ x + (1 + region | id)", "'region' never varies within a group"),
        ("a ~ x + (1 + x | row)", "has one row"),
        ("a ~ x + (1 + x | b)", "2 groups, too few"),
        ("a ~ x + (1 + turn | pair)", "too few rows"),
    ],
)
def test_what_cannot_be_fitted_is_refused(formula, message):
    rows = np.arange(200)
    frame = regressors(200).assign(region=lambda d: 1 * (d.id > "g2"), row=rows, pair=rows // 2, turn=rows % 2)
    with pytest.raises((ldv.SpecificationError, ldv.DataError), match=message):
        ldv.probit(formula, frame)


def test_other_families_and_unsafe_files_are_refused():
    frame = regressors(200)
    for build in (
        lambda: ldv.hurdle("hours ~ x + (1 | id)", frame),
        lambda: ldv.tobit3("y ~ x", frame, selection="hours ~ z", group="id"),
        lambda: ldv.probit("a ~ x", frame, scale="~ (1 | id)"),
        lambda: ldv.heckman("y ~ x", frame, group="id", **RULE).two_step(),
        lambda: ldv.probit("a ~ x", frame).mle().predict(group="known"),
    ):
        with pytest.raises(ldv.SpecificationError, match="group"):
            build()
    for formula in ("a ~ (1 + I(__import__('os').getpid()) | id)", "a ~ (1 | open('f'))"):
        with pytest.raises(ldv.SpecificationError):
            require_safe(formula)


def test_weak_designs_get_a_warning():
    frame = simulated("panel_slopes", 300).assign(size=lambda d: d.groupby("id").z.transform("mean"))
    for formula, words in [
        ("y ~ (1 + size | id)", "never varies"),
        ("y ~ (1 + x | n)", "8 groups"),
        ("y ~ (1 + I(x + 2000) | id)", "center"),
    ]:
        with pytest.warns(ldv.LdvWarning, match=words):
            ldv.linear(formula, frame)


@pytest.mark.parametrize(("factory", "cdf"), [(ldv.probit, special.ndtr), (ldv.logit, special.expit)])
def test_predictions_with_slopes_match_brute_force(factory, cdf):
    model, frame = drawn(factory, "a ~ x + (1 + x | id)", SLOPES, 200)
    (u, weights), fit = plane([0.9, 0.6], -0.4), at(model, SLOPES)

    def chance(x):
        return cdf(-0.3 + u[0] + (0.7 + u[1]) * x.to_numpy()[:, None])

    p = chance(frame.x)
    assert_allclose(fit.predict().estimate, p @ weights, atol=1e-7)
    slope = ((chance(frame.x + 1e-5) - chance(frame.x - 1e-5)) @ weights).mean() / 2e-5
    assert fit.effects().estimate.item() == pytest.approx(slope, abs=1e-6)
    given = pd.DataFrame(np.where(frame[["a"]], p, 1 - p)).groupby(frame.id).transform("prod").to_numpy() * weights
    known = fit.predict(group="known")
    assert_allclose(known.estimate, (p * given).sum(axis=1) / given.sum(axis=1), atol=1e-3)
    family = model._family
    spread = family.for_known_groups(frame, family.predictor(frame, "probability")).spread(fit.params.to_numpy())
    assert_allclose(spread[:, 0] ** 2 + known.estimate**2, (p**2 * given).sum(axis=1) / given.sum(axis=1), atol=2e-3)
    own = fit.group_effects().estimate.xs("x", level="effect")[frame.id]
    assert_allclose(own, given @ u[1] / given.sum(axis=1), atol=5e-3)
    between = np.mean((u[0] + u[1] * frame.x.to_numpy()[:, None]) ** 2 @ weights)
    assert fit.icc().estimate == pytest.approx(between / (between + (1 if factory is ldv.probit else np.pi**2 / 3)))
    with pytest.raises(ldv.DataError, match="'stranger'"):
        fit.predict({"x": [0.0], "id": ["stranger"]}, group="known")


@pytest.mark.parametrize("shape", [{}, {"scale": "~ v"}])
def test_panel_selection_matches_brute_force(shape):
    truth = HECKMAN | {"delta": 0.3} if shape else HECKMAN
    model, frame = drawn(ldv.heckman, "y ~ x", truth, 150, group="id", **RULE, **shape)
    (u, weights), (x, z, v, y) = plane([0.8, 0.7], 0.4), frame[["x", "z", "v", "y"]].to_numpy().T[:, :, None]
    mean, index, sd = 0.4 + 0.7 * x + u[0], 0.1 + 0.3 * x + z + u[1], 0.9 * np.exp(truth.get("delta", 0) * v)
    seen = stats.norm.logpdf(y, mean, sd) + special.log_ndtr((index + 0.5 * (y - mean) / sd) / np.sqrt(0.75))
    rows = pd.DataFrame(np.where(np.isnan(y), special.log_ndtr(-index), seen)).groupby(frame.id)
    assert (frame.groupby("id").a.max() == 0).any()
    assert model.loglik(truth) == pytest.approx(special.logsumexp(rows.sum(), b=weights, axis=1).sum(), abs=1e-3)
    fit, chance = at(model, truth), special.ndtr(index)
    total = chance * mean + 0.5 * sd * stats.norm.pdf(index)
    assert_allclose(fit.predict(what="mean").estimate, total @ weights, atol=1e-6)
    assert_allclose(fit.predict().estimate, total @ weights / (chance @ weights), atol=1e-5)
    given = np.exp(rows.transform("sum").to_numpy()) * weights
    assert_allclose(fit.predict(group="known").estimate, (total * given).sum(1) / (chance * given).sum(1), atol=1e-3)
    parts = fit.effects(variables="x", split=True).estimate
    assert_allclose(parts.iloc[[0, -1]], [0.7, fit.effects(variables="x").estimate.item()], atol=1e-6)


JOINT = {
    "binary": (ldv.heckman, "b ~ x", RULE | {"outcome": "binary"}, "b", {}),
    "switching": (ldv.switching, "y ~ x", RULE, "y", {}),
    "slope": (ldv.heckman, "y ~ x + (1 + x | id)", RULE, "y", {}),
    "t": (ldv.heckman, "y ~ x", RULE | {"errors": "t"}, "y", {"nu": 6}),
    "system": (ldv.system, {"a ~ z": "binary", "hours ~ a + x": "censored"}, {}, "hours", {}),
    "flexible_tobit": (ldv.tobit, "hours ~ x", {"margin": "flexible"}, "hours", {"skew": 0.5}),
}


@pytest.mark.parametrize("name", JOINT)
def test_predictions_agree_with_the_simulator(name):
    factory, formula, options, response, own = JOINT[name]
    model = factory(formula, regressors(20_000).assign(id=np.arange(20_000) // 2), group="id", **options)
    truth = {label: 0.9 if label.startswith("sigma") else 0.4 for label in model.labels} | own
    family, y = model._family, model.simulate(truth, seed=3)[response].to_numpy(float)
    theta, frame = family.parameters.complete(truth), family.sample.frame
    if name == "system":
        predicted = family.predictor(frame, "mean", total=True).evaluate(theta)
    else:
        y = np.where(y > 0, y, np.nan) if name == "flexible_tobit" else y
        predicted = family.predictor(frame, "mean" if name == "switching" else "conditional").evaluate(theta)
    gaps = (y - predicted[:, 0])[~np.isnan(y)]
    # Two rows of a group at most double the variance.
    assert abs(gaps.mean()) < 4.5 * gaps.std() * np.sqrt(2 / len(gaps))


def test_both_kinds_of_selection_are_reported():
    model, frame = drawn(ldv.heckman, "y ~ x", HECKMAN, 800, group="id", **RULE)
    fit = model.mle()
    table = fit.correlations()
    assert list(table.index) == ["rho", "rho_u"]
    assert "uncorrelated group effects" in str(table)
    assert table.statistic["rho_u"] == pytest.approx(
        2 * (fit.loglik - fit.model.mle(fix={"rho_u": 0}).loglik), abs=1e-2
    )
    assert "rho_u:" in str(fit.identification())
    pooled = ldv.lr_test(ldv.heckman("y ~ x", frame, **RULE).mle(), fit)
    assert (pooled.df, pooled.boundary) == (3, True)
    assert fit.pooling_test().statistic == pytest.approx(pooled.statistic, abs=1e-4)
    known = fit.predict(frame.head(50), "latent", group="known")
    assert (known.se > 2 * fit.predict(frame.head(50), "latent").se).all()
    assert list(fit.icc().index) == ["y", "selection"]


def test_mundlak_means_are_over_all_rows_and_join_both_equations():
    frame = drawn(ldv.heckman, "y ~ x", HECKMAN, 300, group="id", **RULE)[1]
    model = ldv.heckman("y ~ x", frame, group="id", mundlak=["z"], **RULE)
    own = frame.assign(m=frame.groupby("id").z.transform("mean"))
    by_hand = ldv.heckman("y ~ x + m", own, selection="a ~ x + z + m", group="id")
    values = np.linspace(0.2, 0.7, len(model.labels))
    assert model.loglik(values) == pytest.approx(by_hand.loglik(values))
    with pytest.raises(ldv.DataError, match="selected or not"):
        ldv.heckman("y ~ v", frame.assign(v=frame.v.where(frame.a == 1)), group="id", mundlak=["v"], **RULE)


def test_regimes_that_no_group_shares_have_no_correlation():
    frame = regressors(200).assign(a=lambda d: 1 * (d.id > "g2"))
    with pytest.warns(ldv.IdentificationWarning, match=r"that 'rho_u\[0\|1\]' joins"):
        ldv.switching("y ~ x", frame, selection="a ~ z", group="id")


def test_a_slope_is_tested_on_its_boundary_and_agrees_with_statsmodels():
    import statsmodels.formula.api as smf

    frame = simulated("panel_slopes", 600)
    large = ZOO["panel_slopes"].build(frame).mle()
    assert large.loglik == pytest.approx(
        smf.mixedlm("y ~ x", frame, groups="id", re_formula="~x").fit(reml=False).llf, abs=1e-4
    )
    test = ldv.lr_test(ldv.linear("y ~ x", frame, group="id").mle(), large)
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, [1, 2]).mean(), rel=1e-9, abs=0)
    assert test.null == "sigma_u[x] = 0 and rho_u[Intercept|x] = 0"


@pytest.mark.parametrize(
    ("formula", "edge"), [("y ~ x + (1 + x || id)", "sigma_u[x]"), ("y ~ x + (x | id)", "rho_u[Intercept|x]")]
)
@pytest.mark.parametrize("sign", [1, -1])
def test_boundaries_are_found_and_reported(formula, edge, sign):
    """The errors are swept of each group's own line, so the slopes vary only with the intercepts."""
    rng, x = np.random.default_rng(0), np.linspace(-1, 1, 6)
    lines, u = np.column_stack([np.ones(6), x]), rng.normal(size=(60, 1))
    errors = rng.uniform(-1, 1, (60, 6)) @ (np.eye(6) - lines @ np.linalg.pinv(lines))
    frame = pd.DataFrame(
        {"id": np.arange(360) // 6, "x": np.tile(x, 60), "y": (u + 0.05 * sign * u * x + errors).ravel()}
    )
    with pytest.warns(ldv.BoundaryWarning):
        fit = ldv.linear(formula, frame).mle()
    assert fit.converged
    assert fit.params[edge] == pytest.approx(sign * edge.startswith("rho"), abs=1e-3)
    assert np.isnan(fit.se[edge])


def test_four_effects_are_fitted_by_quasi_random_points():
    """Without a censored row the tobit is the linear model, which has a closed form."""
    formula = "y ~ x + (1 + x + z + v || id)"
    model, frame = drawn(ldv.linear, formula, {"beta": [0, 1], "sigma": 0.5, "sigma_u": [1, 0.7, 0.7, 0.7]}, 300)
    with pytest.warns(ldv.DataWarning, match="censored"):
        fit = ldv.tobit(formula, frame, lower=-100).mle()
    assert "quasi-random" in fit.summary()
    exact = model.mle()
    assert_allclose((fit.params - exact.params) / exact.se, 0, atol=0.05)
    assert_allclose(fit.se, exact.se, rtol=0.005)


def test_an_error_that_the_effects_dwarf_needs_few_nodes():
    model, _ = drawn(ldv.tobit, "hours ~ x", DWARFED, group="id")
    fit = model.mle()
    assert fit.converged
    assert fit._estimate.nodes <= 320
    at_estimate = model._family.parameters.for_kernels(fit.params.to_numpy())
    assert fit.loglik == pytest.approx(model._family.likelihood.with_nodes(1280)(at_estimate)[0], abs=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_errors_beside_a_cliff_are_those_of_the_finest_rule(seed, monkeypatch):
    model, _ = drawn(ldv.tobit, "hours ~ x", DWARFED, 1200, seed, group="id")
    fit, information = model.mle(check=False), PanelLikelihood.information
    monkeypatch.setattr(PanelLikelihood, "information", lambda own, *at: information(own.with_nodes(1280), *at))
    assert_allclose(fit.se, model.mle(check=False).se, rtol=0.003)


@pytest.mark.filterwarnings("ignore::bayes_ldv.BoundaryWarning")
@pytest.mark.parametrize(("n", "seed"), [(100, 2), (100, 3), (150, 4), (1200, 0)])
def test_errors_with_slopes_are_those_of_the_finest_rule(n, seed, monkeypatch):
    model, _ = drawn(ldv.probit, "a ~ x + (1 + x | id)", SLOPES | {"sigma_u": [1.5, 1.0]}, n, seed)
    fit, information = model.mle(), PanelLikelihood.information
    monkeypatch.setattr(PanelLikelihood, "information", lambda own, *at: information(own.with_nodes(5587), *at))
    assert fit.converged
    assert_allclose(fit.se, model.mle().se, rtol=0.01)


def test_errors_from_a_coarser_rule_are_those_of_the_final_one(monkeypatch):
    model = cases.model("mixed_electricity")
    used, curved_as = [], PanelLikelihood.curved_as
    monkeypatch.setattr(PanelLikelihood, "curved_as", lambda own, by: used.append(by is not own) or curved_as(own, by))
    quick = model.mle()
    assert any(used)
    monkeypatch.setattr(PanelLikelihood, "is_costly", False)
    assert_allclose(quick.se, model.mle().se, rtol=0.005)
