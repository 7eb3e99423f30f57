"""Each model as a careful user would write it in PyMC, on the raw data, with wide normal priors."""

from typing import Any

import formulaic
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt


def design(formula: str, data: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    left, right = formula.split("~")
    return data[left.split("+")[0].strip()].to_numpy(), np.asarray(formulaic.model_matrix(right, data), dtype=float)


def index(name: str, x: np.ndarray, spread: float = 1.0, *others: int) -> Any:
    """x times coefficients with priors about as wide as our defaults."""
    sd = spread * np.where(x.std(axis=0) > 0, 2.5 / np.maximum(x.std(axis=0), 1e-12), 10.0)
    return x @ pm.Normal(name, 0, sd, shape=(*others, x.shape[1])).T


def rescaled_index(name: str, x: np.ndarray) -> Any:
    """For the models that do not converge when the coefficients are raw."""
    return index(name, x / np.abs(x).max(axis=0))


def log_phi(x: Any) -> Any:
    return pm.logcdf(pm.Normal.dist(), x)


def add_selection_terms(e: Any, sigma: Any, rho: Any, rule: Any) -> Any:
    return (pm.logp(pm.Normal.dist(), e) - pt.log(sigma) + log_phi((rule + rho * e) / pt.sqrt(1 - rho**2))).sum()


def correlation(name: str) -> Any:
    return pm.Deterministic(name, 2 * pm.Beta(f"half_{name}", 2, 2) - 1)


def binary(factory: str, formula: str, data: pd.DataFrame, group: str | None = None) -> None:
    y, x = design(formula, data)
    eta = rescaled_index("beta", x) if factory == "cloglog" else index("beta", x)
    if group:
        codes, ids = data[group].factorize()
        eta += pm.HalfNormal("sigma_u", 2.5) * pm.Normal("effect", shape=len(ids))[codes]
    if factory == "logit":
        pm.Bernoulli("y", logit_p=eta, observed=y)
    elif factory == "probit":
        pm.Potential("y", log_phi((2 * y - 1) * eta).sum())
    else:
        pm.Potential("y", pt.log1mexp(-pt.exp(eta[y == 1])).sum() - pt.exp(eta[y == 0]).sum())


def continuous(factory: str, formula: str, data: pd.DataFrame) -> None:
    y, x = design(formula, data)
    mean, sigma = index("beta", x, np.nanstd(y)), pm.HalfNormal("sigma", 5 * np.nanstd(y))
    if factory == "linear":
        pm.Normal("y", mean, sigma, observed=y)
    elif factory == "tobit":
        pm.Censored("y", pm.Normal.dist(mean, sigma), lower=0, upper=None, observed=y)
    elif factory == "truncated":
        pm.TruncatedNormal("y", mean, sigma, lower=0, observed=y)
    else:
        # Every row of the interval data is exact or open above.
        pm.Censored("y", pm.Normal.dist(mean, sigma), lower=None, upper=np.where(data.hi.isna(), y, np.inf), observed=y)


def ordered(factory: str, formula: str, data: pd.DataFrame) -> None:
    y, x = design(formula, data)
    levels, codes = np.unique(y, return_inverse=True)
    start = np.linspace(-1, 1, len(levels) - 1)
    cutpoints = pm.Normal("cutpoints", start, 10, transform=pm.distributions.transforms.ordered, initval=start)
    family = pm.OrderedProbit if factory == "ordered_probit" else pm.OrderedLogistic
    eta = index("beta", x[:, 1:]) if factory == "ordered_probit" else rescaled_index("beta", x[:, 1:])
    family("y", eta=eta, cutpoints=cutpoints, observed=codes, compute_p=False)


def multinomial(factory: str, formula: str, data: pd.DataFrame) -> None:
    y, x = design(formula, data)
    levels, codes = np.unique(y, return_inverse=True)
    pm.Categorical(
        "y",
        logit_p=pt.concatenate([pt.zeros((len(y), 1)), index("beta", x, 1.8, len(levels) - 1)], axis=1),
        observed=codes,
    )


def travel(factory: str, formula: str, data: pd.DataFrame, **_: Any) -> None:
    """Four modes in every case, in the order air, train, bus, car. Air is a nest of its own."""
    y, x = design(formula, data)
    chosen = y.reshape(-1, 4).argmax(axis=1)
    utility = index("beta", x[:, 1:], 1.8).reshape((-1, 4)) + pt.concatenate([pm.Normal("alpha", 0, 10, shape=3), [0]])
    if factory == "nested_logit":
        tau = pm.LogNormal("tau", 0, 0.75)
        inclusive = pt.logsumexp(utility[:, 1:] / tau, axis=1, keepdims=True)
        utility = pt.concatenate([utility[:, :1], utility[:, 1:] / tau + (tau - 1) * inclusive], axis=1)
    pm.Categorical("y", logit_p=utility, observed=chosen)


def log_phi2(h: Any, k: Any, rho: Any) -> Any:
    """PyMC has no bivariate normal CDF. This is Plackett's integral on eight nodes, which is rough in the tails."""
    nodes, weights = np.polynomial.legendre.leggauss(8)
    top = pt.arcsin(rho)
    sine = pt.sin(top * (nodes[:, None] + 1) / 2)
    density = pt.exp((2 * h * k * sine - h**2 - k**2) / (2 * (1 - sine**2)))
    return pt.log(pt.exp(log_phi(h) + log_phi(k)) + top * (weights @ density) / (4 * np.pi))


def two_rules(factory: str, formula: Any, data: pd.DataFrame, selection: Any = None) -> None:
    """A bivariate probit, or the same two rules with an outcome where both hold."""
    (s, w), (t, z) = (design(rule, data) for rule in selection or formula)
    first, second, among = index("gamma_1", w), index("gamma_2", z), correlation("among")
    seen = (s * t == 1) & (selection is not None)
    for a, b in {(int(a), int(b)) for a, b in zip(2 * s[~seen] - 1, 2 * t[~seen] - 1, strict=True)}:
        rows = (2 * s - 1 == a) & (2 * t - 1 == b)
        pm.Potential(f"pattern{a}{b}", log_phi2(a * first[rows], b * second[rows], a * b * among).sum())
    if selection:
        y, x = design(formula, data[seen])
        sigma, rho, partial = pm.HalfNormal("sigma", 2.5 * y.std()), correlation("rho"), correlation("partial")
        other = among * rho + partial * pt.sqrt((1 - among**2) * (1 - rho**2))
        e = (y - index("beta", x, y.std())) / sigma
        limits = [(rule[seen] + r * e) / pt.sqrt(1 - r**2) for rule, r in ((first, rho), (second, other))]
        given = (among - rho * other) / pt.sqrt((1 - rho**2) * (1 - other**2))
        pm.Potential("y", (pm.logp(pm.Normal.dist(), e) - pt.log(sigma) + log_phi2(*limits, given)).sum())


def selected_probit(formula: str, data: pd.DataFrame, selection: str) -> None:
    (y, x), (s, z) = design(formula, data), design(selection, data)
    rule, outcome, rho = index("gamma", z), index("beta", x), correlation("rho")
    pm.Potential("unselected", log_phi(-rule[s == 0]).sum())
    for side, rows in ((1, (s == 1) & (y == 1)), (-1, (s == 1) & (y == 0))):
        pm.Potential(f"y{side}", log_phi2(rule[rows], side * outcome[rows], side * rho).sum())


def selected(factory: str, formula: str, data: pd.DataFrame, selection: str, outcome: str = "continuous") -> None:
    if outcome == "binary":
        selected_probit(formula, data, selection)
        return
    (y, x), (s, z) = design(formula, data), design(selection, data)
    spread = np.nanstd(y)
    rule = index("gamma", z, np.std(s) if factory == "tobit3" else 1.0)
    for side, rows in [(1, s > 0), (-1, s == 0)][: 1 + (factory == "switching")]:
        sigma, rho = pm.HalfNormal(f"sigma{side}", 2.5 * spread), correlation(f"rho{side}")
        e = (y[rows] - index(f"beta{side}", x[rows], spread)) / sigma
        if factory == "tobit3":
            scale = pm.HalfNormal("sigma_selection", 5 * np.std(s))
            given = pm.Normal.dist(rule[rows] + scale * rho * e, scale * pt.sqrt(1 - rho**2))
            pm.Potential("y", (pm.logp(pm.Normal.dist(), e) - pt.log(sigma) + pm.logp(given, s[rows])).sum())
            rule = rule / scale
        else:
            pm.Potential(f"y{side}", add_selection_terms(e, sigma, side * rho, side * rule[rows]))
    if factory != "switching":
        pm.Potential("unselected", log_phi(-rule[s == 0]).sum())


WRITERS = {
    **dict.fromkeys(["probit", "logit", "cloglog"], binary),
    **dict.fromkeys(["linear", "tobit", "truncated", "interval"], continuous),
    **dict.fromkeys(["ordered_probit", "ordered_logit"], ordered),
    **dict.fromkeys(["conditional_logit", "nested_logit"], travel),
    **dict.fromkeys(["heckman", "tobit3", "switching"], selected),
    **dict.fromkeys(["multivariate_probit", "multi_selection"], two_rules),
    "multinomial_logit": multinomial,
}


def plain_model(factory: str, formula: Any, data: pd.DataFrame, **options: Any) -> pm.Model:
    with pm.Model() as model:
        WRITERS[factory](factory, formula, data, **options)
    return model
