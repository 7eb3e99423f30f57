"""What a fit says about each correlation between errors."""

from dataclasses import replace
from numbers import Real

import numpy as np
import pandas as pd
from scipy.special import chdtrc, softmax

from bayes_ldv._analysis.chi_square import is_sandwich
from bayes_ldv._analysis.coefficients import coefficient_table
from bayes_ldv._analysis.even_scales import even_scale
from bayes_ldv._analysis.freedom import two_sided
from bayes_ldv._analysis.hypotheses.wald import wald
from bayes_ldv._analysis.selection.bayes_factor import savage_dickey
from bayes_ldv._analysis.selection.prior_density import Margin, correlation_margin, log_prior
from bayes_ldv._errors import SpecificationError
from bayes_ldv._families.base import Family
from bayes_ldv._families.estimate import BOUNDARY, ESTIMATED, FIXED
from bayes_ldv._families.selection.series import series_labels
from bayes_ldv._families.selection.system import SelectionSystem
from bayes_ldv._inference.optimise import maximum_likelihood
from bayes_ldv._inference.result import Result
from bayes_ldv._numerics.compiler import Array, Mask

# The powers of the prior, and a notable sensitivity, as in Kallioinen, Paananen, Bürkner and Vehtari (2024).
_POWERS = (0.99, 1.01)
SENSITIVE = 0.05


def informed_correlations(family: Family) -> list[int]:
    """The positions of the correlations, or copulas' thetas, that some row informs."""
    return list(family.dependence)


def require_correlations(family: Family) -> list[int]:
    if not (positions := informed_correlations(family)):
        raise SpecificationError(
            f"{family.title} has no correlation between errors to estimate. To model selection, use heckman(), "
            "switching(), tobit3() or multi_selection(), and for an endogenous regressor system()."
        )
    return positions


def posterior_correlations(result: Result, level: float, rope: float) -> pd.DataFrame:
    from arviz_stats.base import array_stats

    positions, prior, thetas = require_correlations(result.family), result.prior, result.thetas
    if not isinstance(rope, Real) or not 0 < rope < 1:
        raise SpecificationError(f"rope={rope!r} is not valid. Give the largest negligible correlation, such as 0.1.")
    assert thetas is not None
    table = coefficient_table(result, level).iloc[positions]
    densities = log_prior(prior, thetas) if result.knows_prior() else np.zeros(len(thetas))
    weights = [softmax((power - 1) * densities)[None] for power in _POWERS]
    rows = []
    for position, ess in zip(positions, table["ess_bulk"].fillna(1.0), strict=True):
        # A copula's theta is read as the correlation with its Kendall's tau. A ratio of densities is the same in both.
        own, margin = result.family.dependence[position], correlation_margin(prior, position)
        draws = own.as_correlation(thetas[:, position])
        margin = replace(margin, points=own.as_correlation(margin.points))
        reaches_zero = prior.lower[position] <= own.independence <= prior.upper[position]
        is_known = result.knows_prior(position)
        is_valid = reaches_zero and result.has_likelihood and is_known
        factor, is_bound = savage_dickey(draws, ess, margin) if is_valid else (np.nan, False)
        rows.append(
            {
                "p_practically_zero": np.mean(np.abs(draws) < rope),
                "bayes_factor": factor,
                "bayes_factor_is_bound": is_bound,
                "prior_overlap": _overlap(draws, margin) if is_known else np.nan,
                "prior_sensitivity": float(array_stats.power_scale_sense(draws[None], *weights, *_POWERS))
                if result.knows_prior()
                else np.nan,
            }
        )
    table = table.rename(columns={"estimate": "mean", "se": "sd"})[["mean", "sd", "lower", "upper", "p_positive"]]
    means = [own.kendall(thetas[:, position]).mean() for position, own in result.family.dependence.items()]
    return _with_kendall(table.join(pd.DataFrame(rows, index=table.index)), result.family, means)


def _with_kendall(table: pd.DataFrame, family: Family, taus: list[float]) -> pd.DataFrame:
    """One copula's theta cannot be compared with another's, or with rho. Kendall's tau can."""
    if not family.parameters.has_copula:
        return table
    ends = [
        own.kendall(row)
        for own, row in zip(family.dependence.values(), table[["lower", "upper"]].to_numpy(), strict=True)
    ]
    return table.assign(tau=taus, tau_lower=np.array(ends)[:, 0], tau_upper=np.array(ends)[:, 1])


def _overlap(draws: Array, prior: Margin) -> float:
    """The area that the two densities share, on bins that are narrow wherever the posterior has mass."""
    edges = np.unique([-1, *np.quantile(draws, [0, 0.002, 0.01, *np.linspace(0.04, 0.96, 24), 0.99, 0.998, 1]), 1])
    return float(np.minimum(np.histogram(draws, edges)[0] / len(draws), prior.binned(edges)).sum())


def _needs_wald(result: Result) -> bool:
    """An LR test needs the likelihood to be right, so two-step fits and sandwich standard errors get a Wald test."""
    return result.estimate.method == "two_step" or is_sandwich(result)


def _at_edge(family: Family) -> Mask:
    return np.array([own.is_boundary for own in family.dependence.values()])


def _halved_at_edge(family: Family, statistics: Array, pvalues: Array) -> Array:
    """Under independence on a boundary, half of all samples give a statistic of 0."""
    return np.where(_at_edge(family) & (statistics > 0), pvalues / 2, pvalues)


def quick_pvalues(result: Result) -> Array:
    """Those of `point_correlations`, without its table and with no search for other maxima under the null."""
    positions = require_correlations(result.family)
    if _needs_wald(result):
        tests = _wald_tests(result, coefficient_table(result), positions)
        return _halved_at_edge(result.family, tests["statistic"].to_numpy(), tests["pvalue"].to_numpy())
    statistics = _likelihood_ratios(result, positions, search=False)
    return _halved_at_edge(result.family, statistics, chdtrc(1, statistics))


def point_correlations(result: Result, level: float) -> pd.DataFrame:
    estimate, positions = result.estimate, require_correlations(result.family)
    coefficients = coefficient_table(result, level)
    table = coefficients.iloc[positions][["estimate", "se", "lower", "upper"]]
    if _needs_wald(result):
        table = table.join(_wald_tests(result, coefficients, positions))
    else:
        statistics = _likelihood_ratios(result, positions, search=True)
        table = table.assign(statistic=statistics, pvalue=chdtrc(1, statistics), test="LR")
    if estimate.is_series:
        return _with_series_tests(table, result)
    dependence = result.family.dependence
    table["pvalue"] = _halved_at_edge(result.family, table["statistic"].to_numpy(), table["pvalue"].to_numpy())
    table.loc[_at_edge(result.family), "test"] += ", on a boundary"
    return _with_kendall(
        table, result.family, [float(own.kendall(estimate.reported[k])) for k, own in dependence.items()]
    )


def _wald_tests(result: Result, coefficients: pd.DataFrame, positions: list[int]) -> pd.DataFrame:
    labels, estimate = coefficients.index[positions], result.estimate
    lambdas = [label.replace("rho", "lambda", 1) for label in labels]
    tested = [own if own in coefficients.index else label for own, label in zip(lambdas, labels, strict=True)]
    own = coefficients.loc[tested].set_axis(labels)
    for label, k in zip(labels, positions, strict=True):
        if result.family.dependence[k].is_boundary:
            scale, _, slope = even_scale(result.family.parameters, k)
            is_independent = estimate.status[k] == BOUNDARY and scale(estimate.values[k]) == 0
            z = scale(estimate.values[k]) / (slope(estimate.values[k]) * estimate.se[k])
            pvalue = two_sided(z, own.loc[label].get("df", np.inf))
            own.loc[label, ["z", "pvalue"]] = (0.0, 1.0) if is_independent else (z, pvalue)
    tests = ["Wald" if label in labels else "Wald, of lambda" for label in tested]
    return pd.DataFrame({"statistic": own["z"] ** 2, "pvalue": own["pvalue"], "test": tests}).join(own.filter(["df"]))


def _with_series_tests(table: pd.DataFrame, result: Result) -> pd.DataFrame:
    """Without selection, a regime's series is constant. One test of that stands for its correlation with every rule."""
    assert isinstance(result.family, SelectionSystem)
    layout, labels = result.family.layout, np.array(result.estimate.labels, dtype=object)
    for regime, positions in zip(layout.regimes, layout.rho, strict=True):
        first, *others = table.index.intersection(labels[positions])
        test = wald(result, series_labels(regime, result.estimate.labels))
        table.loc[first, ["statistic", "pvalue", "test"]] = (
            test.statistic,
            test.pvalue,
            f"Wald, of the series: {test.distribution}",
        )
        table = table.drop(index=others).rename(index={first: regime.block("rho")} if others else {})
    return table.drop(columns="df", errors="ignore")


def _likelihood_ratios(result: Result, positions: list[int], *, search: bool) -> Array:
    family, statistics = result.family, np.full(len(positions), np.nan)
    best = result.estimate if result.estimate.method == "mle" else maximum_likelihood(family, anchor=result.theta)
    for number, position in enumerate(positions):
        if not (best.converged and best.status[position] in (ESTIMATED, BOUNDARY)):
            continue
        held = np.where(best.has(FIXED), best.values, np.nan)
        held[position] = family.dependence[position].independence
        try:
            null = maximum_likelihood(family, held, anchor=best.values, search=search)
        except SpecificationError:
            # The correlations that the user fixed rule out 0.
            continue
        if null.converged and null.loglik < best.loglik + 1e-6:
            is_null = best.values[position] == held[position]
            statistics[number] = 0.0 if is_null else max(2 * (best.loglik - null.loglik), 0.0)
    return statistics
