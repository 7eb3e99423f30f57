"""Predictions and effects against the peers' numbers, and one contract over every family."""

import json
import warnings
from functools import cache

import numpy as np
import pytest

import bayes_ldv as ldv
from tests import cases

REFERENCE = json.loads((cases.REFERENCE / "effects.json").read_text())
WHAT = {"E[y]": "mean", "E[y|y>0]": "conditional", "E[y|selected]": "conditional"}


@cache
def fitted(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ldv.LdvWarning)
        return getattr(cases.model(name), cases.case(name)["method"])()


@pytest.mark.parametrize("entry", REFERENCE["average_marginal_effects"], ids=lambda e: f"{e['case']} {e['quantity']}")
def test_average_marginal_effects(entry):
    fit, what = fitted(entry["case"]), WHAT.get(entry["quantity"], "probability")
    rows = "selected" if entry["averaged_over"] == "selected rows" else None
    category = entry["quantity"].removeprefix("P(y=").removesuffix(")")
    for key, discrete in (("effects", False), ("discrete_change", True)):
        table = fit.effects(what, rows=rows, discrete=discrete)
        table = table.xs(category, level="category") if table.index.nlevels > 1 else table
        for name, (estimate, se) in entry.get(key, {}).items():
            assert table.loc[name, "estimate"] == pytest.approx(estimate, abs=1e-4 * se)
            assert table.loc[name, "se"] == pytest.approx(se, rel=1e-4)
    average = fit.margins(what, rows=rows)["estimate"]
    assert average.get(category, average.iloc[0]) == pytest.approx(entry["mean_prediction"], rel=1e-5)


def test_loan_client_19():
    table = fitted("loans_probit").predict()
    assert table["estimate"].iloc[18] == pytest.approx(0.447233, abs=1e-6)
    assert ((table["lower"] >= 0) & (table["upper"] <= 1)).all()
    # The index is so uncertain that even a probability that rounds to 1 has a wide interval.
    assert table.loc[table["estimate"] == 1, "lower"].max() < 0.5


FAMILIES = [
    "mroz_probit_scale", "mroz_cloglog", "menarche_logit_trials", "menarche_probit_min_chi2",
    "admissions_logit_weights",
    "pension_ordered_logit", "wine_ordered_probit_group", "cbpp_logit_trials_group", "beps_multinomial_logit",
    "travel_conditional_logit_income", "travel_nested_logit", "affairs_tobit_two_limit", "mroz_tobit_scale",
    "jtrain_tobit_group", "mroz_truncated", "natural_park_interval", "mroz_heckman", "mroz_heckman_two_step",
    "cps91_heckman_binary", "mroz_tobit3", "sim_switching", "nmes_bivariate_probit", "sim_multi_selection_two_regimes",
    "sim_multi_selection_sequential_two_step",
]  # fmt: skip


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("what", ["latent", "mean", "conditional", "probability"])
def test_an_effect_is_the_slope_of_the_average_prediction(name, what):
    fit = fitted(name)
    family = fit._result.family
    if what not in family.quantities:
        with pytest.raises(ldv.SpecificationError, match="what="):
            fit.effects(what)
        return
    data, weights = family.sample.frame, family.sample.frequencies
    numbers = [c for c in family.variables if data[c].dtype.kind in "if" and f"C({c})" not in str(fit.params.index)]
    variable = "income" if "income" in numbers else "gcost" if "gcost" in numbers else numbers[0]
    step, moved = 1e-4 * data[variable].std(), data["mode"] == "air" if variable == "gcost" else 1
    up, down = (fit.predict(data.assign(**{variable: data[variable] + s * moved}), what) for s in (step, -step))
    assert np.isfinite(up).all(axis=None)
    assert ((up["lower"] <= up["estimate"] + 1e-12) & (up["estimate"] <= up["upper"] + 1e-12)).all()
    slopes = (up["estimate"] - down["estimate"]).to_numpy().reshape(len(data), -1) / (2 * step)
    table = fit.effects(what, variable)
    if "mode" in data:
        table = table.xs("air" if variable == "gcost" else "all", level="changed")
        expected = [slopes[data["mode"] == mode].mean() for mode in table.index.get_level_values("alternative")]
    else:
        expected = np.average(slopes, axis=0, weights=weights)
    np.testing.assert_allclose(table["estimate"], expected, rtol=1e-5, atol=1e-9)
    assert np.isfinite(table).all(axis=None)
