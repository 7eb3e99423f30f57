"""Pooled fits, against Rubin's rules written out."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_ldv as ldv
from tests.survey.helpers import DESIGN, surveyed
from tests.zoo import ZOO

M = 6


def imputed(name):
    """A third of x is drawn afresh in each copy."""
    frame, rng = surveyed(name), np.random.default_rng(0)
    return [frame.assign(x=frame.x + (frame.index % 3 == 0) * rng.normal(size=len(frame))) for _ in range(M)]


def rubin(tables, complete):
    estimates, within = np.array([own.estimate for own in tables]), np.mean([own.se**2 for own in tables], axis=0)
    between = (1 + 1 / M) * estimates.var(axis=0, ddof=1)
    share = between / (within + between)
    old, observed = (M - 1) / share**2, (complete + 1) / (complete + 3) * complete * (1 - share)
    df = old * observed / (old + observed)
    fmi = (between / within + 2 / (df + 3)) / (between / within + 1)
    return pd.DataFrame({"estimate": estimates.mean(axis=0), "se": np.sqrt(within + between), "df": df, "fmi": fmi})


@pytest.fixture(scope="module")
def fits():
    return [ldv.probit("a ~ x + z", frame).mle() for frame in imputed("probit")]


@pytest.mark.parametrize(
    ("method", "survey", "complete"),
    [("mle", None, 600 - 7), ("mle", DESIGN, 20), ("map", DESIGN, 20), ("two_step", None, 594)],
)
def test_point_fits_follow_rubins_rules(method, survey, complete):
    fits = [getattr(ZOO["heckman"].build(frame, survey=survey), method)() for frame in imputed("heckman")]
    pooled = ldv.pool(fits)
    table, expected = pooled.coefficients().iloc[:5], rubin([fit.coefficients().iloc[:5] for fit in fits], complete)
    np.testing.assert_allclose(table[expected.columns], expected, rtol=1e-9)
    np.testing.assert_allclose(table.upper, table.estimate + stats.t(expected.df).ppf(0.975) * table.se)
    np.testing.assert_allclose(table.pvalue, 2 * stats.t(expected.df).sf(table.z.abs()))
    for pvalue in (pooled.wald("beta[x]").pvalue, pooled.derived("beta[x]").pvalue.item()):
        assert pvalue == pytest.approx(table.pvalue["beta[x]"], rel=1e-5)
    assert f"Imputations {M}" in " ".join(str(ldv.table(pooled)).split())


@pytest.mark.parametrize(
    "call",
    [lambda fit: fit.effects(), lambda fit: fit.margins(by="b"), lambda fit: fit.effects(by="b", difference=True)],
)
def test_averages_are_pooled_over_each_data_set(fits, call):
    expected = rubin(list(map(call, fits)), 600 - 3).drop(columns="fmi")
    np.testing.assert_allclose(call(ldv.pool(fits))[expected.columns], expected, rtol=1e-9)


def test_a_joint_test_is_that_of_li_raghunathan_and_rubin(fits):
    labels, k = ["beta[x]", "beta[z]"], 2
    estimates, within = (
        np.array([fit.params[labels] for fit in fits]),
        sum(fit.cov.loc[labels, labels] for fit in fits) / M,
    )
    increase, t = (1 + 1 / M) * np.trace(np.linalg.solve(within, np.cov(estimates.T))) / k, k * (M - 1)
    statistic = estimates.mean(axis=0) @ np.linalg.solve(within, estimates.mean(axis=0)) / (k * (1 + increase))
    test, large = ldv.pool(fits).wald(labels), 4 + (t - 4) * (1 + (1 - 2 / t) / increase) ** 2
    assert test.statistic == pytest.approx(statistic * 596 / 597)
    assert 1 / test.denominator_df == pytest.approx(1 / large + (1 + increase) / 594, rel=1e-3)


def test_posteriors_have_their_draws_mixed(tmp_path):
    each = [ldv.probit("a ~ x", frame).sample(500, seed=0, progress=False) for frame in imputed("probit")[:3]]
    pooled = ldv.pool(each)
    np.testing.assert_array_equal(pooled.draws, pd.concat([own.draws for own in each]))
    assert pooled.coefficients().r_hat.max() == max(own.coefficients().r_hat.max() for own in each)
    tables, table = pd.concat([own.margins(at={"x": [1]}) for own in each]), pooled.margins(at={"x": [1]})
    assert table.estimate.item() == pytest.approx(tables.estimate.mean())
    assert table.se.item() ** 2 == pytest.approx((tables.se**2).mean() + tables.estimate.var(ddof=0), rel=2e-3)
    assert pooled.margins().estimate.item() == pytest.approx(np.mean([own.margins().estimate for own in each]))
    pooled.report(tmp_path / "page.html", progress=False)
    with pytest.raises(ldv.SpecificationError, match=r"loo\(\) needs one data set"):
        pooled.loo()


def test_what_needs_one_data_set_is_refused(fits, tmp_path):
    pooled = ldv.pool(fits)
    assert np.isnan(pooled.loglik) and pooled.statistics.empty
    assert pooled.predict({"x": 0, "z": 0}, "latent").upper.item() == pytest.approx(pooled.coefficients().upper.iloc[0])
    for call in (
        pooled.predict,
        pooled.classification,
        pooled.predictive_check,
        pooled.heteroskedasticity_test,
        lambda: pooled.save(tmp_path / "fit.nc"),
        lambda: ldv.bootstrap(pooled),
        lambda: ldv.lr_test(pooled, pooled),
    ):
        with pytest.raises(ldv.SpecificationError, match="a pooled fit has"):
            call()


def test_fits_that_do_not_belong_together(fits):
    first, second = imputed("probit")[:2]
    for given, message in [
        (fits[0], "two or more"),
        ([fits[0], fits[1].model], "got a Model"),
        ([fits[0], ldv.logit("a ~ x + z", second).mle()], "differ in their family"),
        ([fits[0], ldv.probit("a ~ x", second).mle()], "differ in their formula"),
        ([fits[0], fits[1].model.map()], "by map"),
        ([fits[0], fits[1].model.mle("robust")], "differ in cov="),
        ([fits[0], ldv.pool(fits)], "pooled already"),
        ([ldv.probit("a ~ center(x)", frame).mle() for frame in (first, second)], r"'center\(x\)' means another thing"),
        ([ldv.probit("a ~ C(level)", frame).mle() for frame in (first, second.query("level < 3"))], "Every level"),
    ]:
        with pytest.raises((ldv.SpecificationError, ldv.DataError), match=message):
            ldv.pool(given)
    with pytest.warns(ldv.DataWarning, match="same data as an earlier one"):
        pd.testing.assert_series_equal(ldv.pool([fits[0], fits[0]]).se, fits[0].se)


@pytest.mark.filterwarnings("ignore::bayes_ldv.LdvWarning")
def test_separation_in_one_imputation_leaves_no_estimate():
    frames = [frame.assign(d=frame.index < 20) for frame in imputed("probit")[:3]]
    frames[1]["d"] &= frames[1].a == 1
    pooled = ldv.pool([ldv.probit("a ~ x + d", frame).mle() for frame in frames])
    assert pooled.params.isna().tolist() == pooled.se.isna().tolist() == [False, False, True]
    assert pooled.warnings[0].startswith("In imputation(s) 2")
