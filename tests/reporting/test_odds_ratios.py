"""Odds ratios, against the cross-product ratio of a table and Woolf's interval."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import bayes_ldv as ldv
from bayes_ldv._cli.main import main
from tests.zoo import ZOO, simulated

COUNTS = np.array([30, 12, 18, 25])
CELLS = pd.DataFrame({"x": [0, 0, 1, 1], "y": [0, 1, 0, 1], "n": COUNTS})
RATIO, SPREAD = 30 * 25 / (12 * 18), np.sqrt((1 / COUNTS).sum())
WOOLF = [RATIO, RATIO * SPREAD, *(RATIO * np.exp(SPREAD * norm.ppf([0.025, 0.975])))]


@pytest.mark.parametrize(
    ("factory", "label"),
    [(ldv.logit, "beta[x]"), (ldv.ordered_logit, "beta[x]"), (ldv.multinomial_logit, "beta[1, x]")],
)
def test_a_two_by_two_table(factory, label):
    fit = factory("y ~ x", CELLS, weights="n").mle()
    assert_allclose(fit.odds_ratios().loc[label], [*WOOLF, *fit.coefficients().loc[label, ["z", "pvalue"]]], rtol=1e-5)
    frame = ldv.table(fit, odds_ratios=True, stars=True).to_frame()["ML"]
    assert_allclose(frame.loc[f"exp({label})"].iloc[:4].astype(float), WOOLF, rtol=1e-5)
    assert f"{RATIO:.3f}" in str(fit.summary(odds_ratios=True))
    for other in fit.params.filter(like="cutpoints").index:
        assert frame.loc[other, "estimate"] == fit.params[other]


def test_a_posterior_gives_quantiles_of_the_ratio():
    posterior = ldv.logit("y ~ x", CELLS, weights="n").sample(seed=1, chains=2, cores=1, progress=False)
    draws = posterior.derived("exp(beta[x])", draws=True).iloc[:, 0]
    row = posterior.odds_ratios().loc["beta[x]"]
    assert_allclose(row[["estimate", "lower", "upper"]], draws.quantile([0.5, 0.025, 0.975]), rtol=1e-4)
    assert row.p_above_one == (draws > 1).mean()
    assert "median" in str(posterior.summary(odds_ratios=True))


@pytest.mark.parametrize("name", ["probit", "cloglog", "tobit", "heckman", "nested"])
def test_other_models_refuse_by_name(name):
    fit = ZOO[name].build(simulated(name)).mle()
    for call in (fit.odds_ratios, lambda: fit.summary(odds_ratios=True), lambda: ldv.table(fit, odds_ratios=True)):
        with pytest.raises(ldv.SpecificationError, match="has no odds ratios"):
            call()


def test_the_command_line(tmp_path, capsys):
    CELLS.to_csv(tmp_path / "cells.csv", index=False)
    flags = ["y ~ x", "--data", str(tmp_path / "cells.csv"), "--weights=n", "--estimators=mle,map", "--odds-ratios"]
    assert main(["fit", "logit", *flags]) == 0
    assert f"{RATIO:.3f}" in capsys.readouterr().out
    assert main(["fit", "logit", *flags, "--scale=~x"]) != 0
    assert "no odds ratios" in capsys.readouterr().err
