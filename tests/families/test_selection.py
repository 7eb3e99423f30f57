"""Selection systems, against direct integration and simulation."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import bayes_ldv as ldv
from bayes_ldv._inference.optimise import plain_fit
from tests import cases
from tests.zoo import ZOO, regressors, simulated, true_values


def test_the_likelihood_is_the_joint_normal_one():
    frame = simulated("two_regimes", 60)
    model = ZOO["two_regimes"].build(frame)
    theta, expected = true_values("two_regimes", model), 0.0
    for row in frame.itertuples():
        indices, signs = np.array([0.4 + 0.3 * row.x + row.z, 0.3 + row.v]), 2 * np.array([row.a, row.b]) - 1
        covariance = np.array([[1, 0.3], [0.3, 1]])
        if row.a or row.b:
            regime = "p" if row.a and row.b else "q"
            (constant, slope), sigma, rho = (
                theta.filter(like=f"{block}_{regime}").to_numpy() for block in ("beta", "sigma", "rho")
            )
            error = (row.y - constant - slope * row.x) / sigma[0]
            expected += stats.norm.logpdf(error) - np.log(sigma[0])
            indices, covariance = indices + rho * error, covariance - np.outer(rho, rho)
        expected += np.log(stats.multivariate_normal(cov=covariance * np.outer(signs, signs)).cdf(signs * indices))
    assert model.loglik(theta) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("m", [2, 3, 4, 5])
def test_pattern_probabilities_sum_to_one(m):
    rng = np.random.default_rng(m)
    frame = pd.DataFrame(rng.integers(2, size=(60, m)), columns=list("abcde"[:m])).assign(x=rng.normal(size=60))
    family = ldv.multivariate_probit([f"{name} ~ x" for name in "abcde"[:m]], frame)._family
    theta = np.concatenate([rng.normal(size=2 * m), rng.uniform(-0.2, 0.4, m * (m - 1) // 2)])
    each = [
        family.predictor(frame, "probability", pattern=pattern).evaluate(theta)
        for pattern in itertools.product((0, 1), repeat=m)
    ]
    assert_allclose(np.sum(each, axis=0), 1, atol=1e-9 if m < 5 else 1e-4)


@pytest.mark.parametrize("method", ["mle", "map", "two_step"])
def test_the_order_of_the_rules_changes_nothing(method):
    frame, rules = simulated("three_rules"), ZOO["three_rules"].options["selection"]
    first, second = (
        getattr(ldv.multi_selection("y ~ x", frame, selection=order), method)() for order in (rules, rules[::-1])
    )
    labels = first.params.index.str.replace(r"(\w)\|(\w)", r"\2|\1", regex=True)
    assert_allclose(second.params[labels], first.params, atol=1e-6)
    assert_allclose(second.se[labels], first.se, rtol=1e-5)


def test_heckman_is_the_system_with_one_rule():
    frame = simulated("heckman")
    assert_allclose(
        ldv.multi_selection("y ~ x", frame, selection=["a ~ x + z"]).map().cov, ZOO["heckman"].build(frame).map().cov
    )


@pytest.mark.parametrize(
    "name", ["heckman", "sequential", "two_regimes", "tobit", "tobit_by_row", "tobit3", "nested", "nested_unscaled"]
)
def test_two_step_standard_errors_match_the_monte_carlo_spread(name):
    species, replications = ZOO[name], 120
    model = species.build(simulated(name, 1200 if "nested" in name else 2500))
    truth = true_values(name, model)
    fits = [species.build(model.simulate(truth, seed=seed))._family.two_step(plain_fit) for seed in range(replications)]
    values, se = (
        pd.DataFrame([getattr(fit, part) for fit in fits], columns=fits[0].labels) for part in ("values", "se")
    )
    se = se.dropna(axis=1)
    # The sd of a sample's log sd is 1 / sqrt(2 n).
    assert_allclose(np.log(values[se.columns].std() / np.sqrt((se**2).mean())), 0, atol=3.5 / np.sqrt(2 * replications))
    assert ((values[truth.index].mean() - truth).abs() < 0.45 * values[truth.index].std()).all()


def test_tobit_two_step_is_a_probit_then_least_squares(mroz):
    import statsmodels.api as sm

    x, works = sm.add_constant(mroz[["educ", "age", "kidslt6"]]), mroz.hours > 0
    index = sm.Probit(works, x).fit(disp=0, tol=1e-12).fittedvalues
    expected = (
        sm.OLS(mroz.hours[works], x.assign(mills=stats.norm.pdf(index) / stats.norm.cdf(index))[works]).fit().params
    )
    assert_allclose(
        ldv.tobit("hours ~ educ + age + kidslt6", mroz)._family.two_step(plain_fit).values, expected, rtol=1e-5
    )


def branching(n=1000):
    """b is asked only where a holds, and c only where it fails, so that b and c are never seen together."""
    frame = regressors(n)
    rng = np.random.default_rng(5)
    u = rng.multivariate_normal(
        np.zeros(4), [[1, 0.8, -0.7, 0.4], [0.8, 1, -0.5, 0.3], [-0.7, -0.5, 1, 0], [0.4, 0.3, 0, 1]], n
    ).T
    a = frame.z + u[0] > 0
    return frame.assign(a=a, b=(frame.v + u[1] > 0).where(a), c=(frame.u + u[2] > 0).where(~a), y=frame.x + u[3])


@pytest.mark.filterwarnings("default::bayes_ldv.MultipleModesWarning")
def test_rules_never_seen_together_give_no_estimate_in_any_order():
    fits = []
    for rules in (["a ~ z", "b ~ v", "c ~ u"], ["b ~ v", "c ~ u", "a ~ z"]):
        with pytest.warns(ldv.IdentificationWarning, match=r"rho_selection\[b\|c\].*rho_seen\[c\]"):
            model = ldv.multi_selection(
                "y ~ x", branching(), selection=rules, regimes={"seen": [[None if r[0] == "c" else 1 for r in rules]]}
            )
        fits.append(model.mle())
    assert fits[0].loglik == pytest.approx(fits[1].loglik, abs=1e-7)
    for fit in (*fits, model.map(), model.two_step(), model.sample(seed=1, progress=False)):
        assert fit.params.index[fit.params.isna()].tolist() == ["rho_selection[b|c]", "rho_seen[c]"]
    assert fit.idata.posterior["rho_seen"].sel(rho_seen_rule="c").isnull().all()
    assert model.loglik(fits[1].params) == pytest.approx(fits[1].loglik)
    again = model.simulate(fits[1].params, seed=0)
    assert (again.b.notna() == again.a).all()
    assert (again.c.notna() == ~again.a).all()


def test_the_table_of_patterns():
    table = cases.model("cps91_multi_selection_regimes").patterns()
    frame = cases.data("cps91")
    assert table.regime.fillna("").tolist() == ["member", "nonmember", ""]
    assert table["count"].tolist() == [(frame.union == 1).sum(), (frame.union == 0).sum(), (frame.work == 0).sum()]


def test_an_outcome_that_no_regime_can_take_is_reported():
    frame = simulated("sequential")
    frame.loc[frame.index[frame.y.notna()][:3], "after_a"] = np.nan
    with pytest.warns(ldv.DataWarning, match="3 row.*not used"):
        ZOO["sequential"].build(frame)


def test_rules_that_always_agree_are_on_the_boundary():
    frame = regressors(400).assign(a=lambda f: f.x + f.t > 1, b=lambda f: f.z + f.t > 0)
    with pytest.warns(ldv.BoundaryWarning):
        fit = ldv.multivariate_probit(["a ~ x", "b ~ z"], frame).mle()
    assert fit.status["rho_selection[a|b]"] == "boundary"


@pytest.mark.filterwarnings("default::bayes_ldv.PriorWarning")
@pytest.mark.parametrize("m", [1, 2, 3, 4])
def test_nuts_recovers_the_truth(m):
    rules = [f"{rule} ~ {regressor}" for rule, regressor in zip("abcd"[:m], "zvut", strict=False)]
    template = ldv.multi_selection("y ~ x", regressors(500), selection=rules)
    truth = {"beta": [1, 0.5], "sigma": 1, "rho": [0.4, -0.2, 0.2, 0.1][:m]} | {
        f"gamma_{rule[0]}": [0.9, 1] for rule in rules
    }
    truth |= {"rho_selection": 0.2} if m > 1 else {}
    model = ldv.multi_selection("y ~ x", template.simulate(truth, seed=m), selection=rules)
    posterior = model.sample(draws=1000 if m < 4 else 450, seed=1, progress=False)
    assert posterior.converged
    assert not posterior.idata.sample_stats["diverging"].any()
    assert (np.abs(posterior.params - model._family.parameters.complete(truth)) < 3.5 * posterior.se).all()


def test_tobit3_likelihood_integrates_the_censored_part():
    frame = simulated("tobit3", 40)
    model = ZOO["tobit3"].build(frame)
    joint = stats.multivariate_normal(cov=[[1.44, 0.54], [0.54, 0.81]])
    expected = 0.0
    for row in frame.itertuples():
        index = 0.1 + 0.3 * row.x + row.z
        seen = joint.logpdf([row.hours - index, row.y - 0.4 - 0.7 * row.x])
        expected += seen if row.hours > 0 else np.log(integrate.quad(stats.norm(0, 1.2).pdf, -np.inf, -index)[0])
    assert model.loglik(ZOO["tobit3"].truth) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("build", "truth"),
    [
        (
            lambda frame: ldv.multivariate_probit(["b ~ x + a", "a ~ z"], frame),
            {"gamma_a": [0, 1], "gamma_b": [-0.5, 0.5, 0.8], "rho_selection": 0.5},
        ),
        (
            lambda frame: ldv.multi_selection("y ~ x + a", frame, selection=["a ~ z"], regimes={"all": [[None]]}),
            {"gamma_a": [0, 1], "beta_all": [1, 1, 2], "sigma_all": 1, "rho_all": 0.5},
        ),
        (
            lambda frame: ldv.tobit3("y ~ x + hours", frame, selection="hours ~ z"),
            {"gamma": [0, 1], "beta": [1, 1, 2], "sigma": 1, "sigma_selection": 1, "rho": 0.5},
        ),
    ],
)
def test_a_response_that_is_another_equations_regressor(build, truth):
    fit = build(build(regressors(2000)).simulate(truth, seed=1)).mle()
    assert (np.abs(fit.params - fit.model._family.parameters.complete(truth)) < 3.5 * fit.se).all()
    with pytest.raises(ldv.SpecificationError):
        fit.predict(what="conditional")


def test_held_correlations_that_force_the_others_to_move():
    fit = ZOO["sequential"].build(simulated("sequential")).mle(fix={"rho": [0.8, -0.7]})
    assert fit.converged
    assert fit.params["rho_selection[a|after_a]"] < -0.56 + np.sqrt(0.36 * 0.51)


@pytest.mark.parametrize("copy", ["born", "I(x * 12)", "C(band)"])
def test_a_regressor_under_another_name_is_not_excluded(copy):
    data = simulated("heckman").assign(born=lambda d: 1975 - d.x, high=lambda d: d.x > 0, band=lambda d: 1 + (d.x > 0))
    with pytest.warns(ldv.IdentificationWarning, match="normal errors"):
        ldv.heckman("y ~ x + high", data, selection=f"a ~ {copy}")
    assert ldv.heckman("y ~ x + high", data, selection=f"a ~ {copy} + z").nobs == len(data)


def test_an_empty_cell_of_two_rules_leaves_the_third_correlated():
    rng = np.random.default_rng(1)
    x, u, v = rng.normal(size=(3, 600))
    frame = pd.DataFrame({"x": x, "a": x + u > 0.8, "b": x + u > -0.5, "c": x + 0.6 * u + 0.8 * v > 0})
    with pytest.warns(ldv.BoundaryWarning), pytest.warns(ldv.DataWarning, match="No row has"):
        fit = ldv.multivariate_probit(["a ~ x", "b ~ x", "c ~ x"], frame).mle()
    assert_allclose(fit.params[["rho_selection[a|c]", "rho_selection[b|c]"]], 0.6, atol=0.15)


@pytest.mark.filterwarnings("ignore::bayes_ldv.LdvWarning")
@pytest.mark.parametrize("seed", range(12))
def test_a_recursive_probit_is_never_beaten_by_a_held_correlation(seed):
    x, z, u, v = np.random.default_rng(seed).normal(size=(4, 150))
    frame = pd.DataFrame({"x": x, "z": z, "a": 0.3 * x + 0.2 * z + u > 0})
    model = ldv.multivariate_probit(["a ~ x + z", "b ~ x + a"], frame.assign(b=0.5 * frame.a - 0.4 * x + v > 0.5))
    held = [model.mle(fix={"rho_selection": rho}).loglik for rho in (-0.99, -0.8, 0, 0.8, 0.99)]
    assert model.mle().loglik > max(held) - 1e-6
