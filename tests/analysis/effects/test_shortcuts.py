"""The shortcuts for many levels, many coefficients and many rows, against the long way."""

import numpy as np
import pandas as pd
import pytest

import bayes_ldv as ldv
from bayes_ldv._analysis import uncertainty
from bayes_ldv._analysis.effects import level_shifts, tangents
from bayes_ldv._analysis.interpolation import interpolated
from tests import zoo

pytestmark = pytest.mark.filterwarnings("ignore::bayes_ldv.LdvWarning")


def data_of(name):
    frame, rng = zoo.simulated(name, 900), np.random.default_rng(3)
    frame["f"], frame["half"] = rng.choice(list("pqrstu"), len(frame)), frame.t > 0
    frame["year"], frame["psu"] = rng.integers(2000, 2006, len(frame)), np.arange(len(frame)) // 20
    return frame


def case(source, formula, asked=None, **options):
    return pytest.param(source, formula, options, asked or {}, id=f"{source} {formula} {asked or ''}")


def both_ways(monkeypatch, table_of):
    """Also the verdict of each trial of a tangent, and whether each factor's shifts served."""
    verdicts, served = [], []

    def watch(owner, name, record):
        function = getattr(owner, name)

        def watched(*arguments):
            record.append(result := function(*arguments))
            return result

        monkeypatch.setattr(owner, name, watched)

    watch(tangents, "is_right", verdicts)
    watch(level_shifts, "is_right", verdicts)
    watch(level_shifts.LevelShifts, "function", served)
    monkeypatch.setattr(tangents, "_MANY", 1)
    short = table_of()
    monkeypatch.setattr(tangents, "_MANY", np.inf)
    monkeypatch.setattr(level_shifts, "_FEWEST", np.inf)
    pd.testing.assert_frame_equal(short, table_of(), rtol=2e-5, atol=1e-8)
    return verdicts, served


@pytest.mark.parametrize(
    ("source", "formula", "options", "asked"),
    [
        case("probit", "a ~ x + I(x**2) + z + f + C(year) + half"),
        case("probit", "a ~ 0 + C(f, Sum) + z", {"elasticity": "eydx", "by": "half"}),
        case("probit", "a ~ x + f + offset(z / 5)", {"at": {"x": [0, 1]}, "difference": "x"}, weights="w"),
        case("probit", "a ~ x + f", {"by": "half"}, survey={"psu": "psu", "weights": "w"}),
        case("probit", "a ~ x + f", {"at": "means", "variables": "f"}, survey={"psu": "psu", "weights": "w"}),
        case("probit_scale", "a ~ x + z + f", scale="~ x + f"),
        case("ordered_logit", "level ~ x + f + year"),
        case("ordered_logit", "level ~ x + f", {"what": "latent"}),
        case("multinomial", "level ~ x + f", {"at": "means"}),
        case("tobit", "hours ~ x + f", scale="~ v"),
        case("heckman", "y ~ x + f", {"split": True}, selection="a ~ x + z + C(f, Treatment('u'))"),
        case("heckman", "y ~ x + f", {"what": "probability"}, selection="a ~ x + z + C(year)"),
        case("hurdle", "hours ~ x + f", selection="~ x + z + f"),
        case("panel_probit", "a ~ x + f", group="id", mundlak=["x", "f"]),
        case("system_treated", {"level ~ x + z + f": "ordered", "hours ~ level + f": "censored"}, {"total": True}),
    ],
)
def test_shortcuts_change_nothing(source, formula, options, asked, monkeypatch):
    fit = getattr(ldv, zoo.ZOO[source].factory)(formula, data_of(source), **options).mle(check=False)
    verdicts, served = both_ways(monkeypatch, lambda: fit.effects(**asked))
    assert set(verdicts) == {True}
    assert served
    assert None not in served


def test_a_factor_in_an_interaction_takes_only_the_tangent(monkeypatch):
    fit = ldv.probit("a ~ x * f", data_of("probit")).mle(check=False)
    verdicts, served = both_ways(monkeypatch, lambda: pd.concat([fit.effects(), fit.margins(at={"f": ["p", "q"]})]))
    assert (set(verdicts), served) == ({True}, [])


def test_a_level_that_is_separated_or_unseen(monkeypatch):
    data = data_of("heckman")
    data.loc[data.f == "r", ["a", "y"]] = 0, np.nan
    fit = ldv.heckman("y ~ x + f", data, selection="a ~ x + z + f").mle(check=False)
    for asked in ({"rows": "selected"}, {"what": "probability"}):
        with monkeypatch.context() as patch:
            assert any(both_ways(patch, lambda asked=asked: fit.effects(**asked))[1])


def test_posterior_shortcuts(monkeypatch):
    model = ldv.probit("a ~ x + f", pd.concat([data_of("probit")] * 3), weights="w")
    posterior = model.sample(draws=150, seed=0, progress=False)
    assert any(both_ways(monkeypatch, posterior.effects)[1])
    exact = posterior.effects(variables="x")
    monkeypatch.setattr(uncertainty, "FEWEST_ROWS", 0)
    np.testing.assert_allclose(posterior.effects(variables="x"), exact, rtol=0, atol=0.01 * exact.se.iloc[0])


@pytest.mark.parametrize(
    ("function", "is_smooth"),
    [
        (lambda theta: np.exp(theta[0]) * theta[1] / theta[2], True),
        (lambda theta: abs(theta[0] - 1), False),
        # Only the most outlying draw shows that these are no quadratics.
        (lambda theta: theta[0] + (theta[1] > 1.04), False),
        (lambda theta: np.nan if theta[1] > 1.04 else theta[0], False),
    ],
)
def test_draws_are_interpolated_only_where_that_is_accurate(function, is_smooth):
    thetas, asked = 1 + 0.003 * np.random.default_rng(0).normal(size=(2000, 4)), []
    thetas[:, 3], thetas[1234, 1] = 7.0, 1.0 if is_smooth else 1.05
    exact = np.array([[function(theta), np.nan, 0.5] for theta in thetas])

    def compute(draws):
        asked.extend(draws)
        return exact[draws]

    found = interpolated(compute, thetas)
    assert len(asked) < 200 if is_smooth else sorted(asked) == list(range(2000))
    np.testing.assert_allclose(found, exact, rtol=1e-12, atol=0.01 * exact[:, 0].std() if is_smooth else 0)


def test_a_wider_posterior_takes_a_polynomial_of_a_higher_degree():
    thetas, asked = np.random.default_rng(0).normal(0, 0.15, size=(4000, 3)), []
    exact = np.exp(thetas @ [[1.0], [0.5], [-0.5]])
    found = interpolated(lambda draws: asked.extend(draws) or exact[draws], thetas)
    assert len(asked) == len(set(asked)) < 250
    np.testing.assert_allclose(found, exact, rtol=0, atol=0.01 * exact.std())
