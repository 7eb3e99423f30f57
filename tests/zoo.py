"""One small model of every family and option, with true values and data simulated from them."""

from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pandas as pd

import bayes_ldv as ldv


def regressors(n, seed=0):
    """Regressors, and placeholder responses that only give each model its shape."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({name: rng.normal(size=n) for name in ("x", "z", "v", "u", "t")})
    frame["x"] += 1
    frame["id"] = [f"g{k}" for k in rng.integers(n // 5, size=n)]
    frame["n"], frame["w"] = rng.integers(1, 9, n), rng.integers(1, 4, n)
    frame["y"], frame["level"] = rng.uniform(0, 3, n), rng.integers(4, size=n)
    frame["hours"] = np.maximum(rng.normal(size=n), 0)
    frame["clipped"], frame["cap"] = np.clip(rng.normal(1, 1, n), 0, 2), rng.choice([2, np.inf], n)
    frame["lo"] = np.floor(rng.normal(1, 1.5, n)).clip(-2, 3)
    frame["hi"], frame["lo"] = (frame.lo + 1).where(frame.lo < 3), frame.lo.where(frame.lo > -2)
    for name in "abcd":
        frame[name] = rng.integers(2, size=n)
    frame["after_a"] = frame.b.where(frame.a == 1)
    return frame


def choices(n, seed=0):
    """Long data, with choice sets of three to five alternatives."""
    rng = np.random.default_rng(seed)
    sets = [rng.choice(list("pqrst"), rng.integers(3, 6), replace=False) for _ in range(n)]
    frame = pd.DataFrame({"case": np.repeat(np.arange(n), [len(s) for s in sets]), "alt": np.concatenate(sets)})
    frame["a"] = (~frame.case.duplicated()).astype(int)
    frame["x"], frame["v"] = rng.normal(1, 1, len(frame)), rng.normal(size=len(frame))
    return frame.assign(z=rng.normal(size=n)[frame.case], w=rng.integers(1, 4, n)[frame.case])


@dataclass
class Species:
    factory: str
    formula: object
    truth: dict
    options: dict = field(default_factory=dict)

    def build(self, frame, **changes):
        return getattr(ldv, self.factory)(self.formula, frame, **self.options, **changes)


BETA = {"beta": [-0.3, 0.7]}
NORMAL = {"beta": [0.4, 0.7], "sigma": 0.9}
ORDERED = {"beta": 0.7, "cutpoints": [-0.3, 0.6, 1.5]}
SELECTED = NORMAL | {"gamma": [0.1, 0.3, 1.0], "rho": 0.5}
RULES = {"gamma_a": [0.4, 0.3, 1.0], "gamma_b": [0.3, 1.0]}
THREE = RULES | {"gamma_c": [0.5, 1.0], "rho_selection": [0.3, -0.2, 0.25]}
LONG = {"case": "case", "alternative": "alt"}
NESTS = LONG | {"nests": {"one": ["p", "q"], "two": ["r", "s", "t"]}}
UTILITY = {"beta": [0.8, -0.6], "alpha": [0.2, -0.2, 0.3, 0.1]}
PANEL, EFFECT = {"group": "id"}, {"sigma_u": 0.8}
SCALE, DELTA = {"scale": "~ x"}, {"delta": 0.25}
FLEXIBLE, SKEWED = {"margin": "flexible"}, {"skew": 0.4, "tail": 0.8}

ZOO = {
    "linear": Species("linear", "y ~ x", NORMAL),
    "probit": Species("probit", "a ~ x", BETA),
    "logit": Species("logit", "a ~ x", BETA),
    "cloglog": Species("cloglog", "a ~ x", BETA),
    "logit_trials": Species("logit", "a ~ x", BETA, {"trials": "n"}),
    "probit_scale": Species("probit", "a ~ x + z", {"beta": [-0.3, 0.7, 1.0]} | DELTA, SCALE),
    "ordered_probit": Species("ordered_probit", "level ~ x", ORDERED),
    "ordered_logit": Species("ordered_logit", "level ~ x", ORDERED),
    "ordered_scale": Species("ordered_probit", "level ~ x", ORDERED | DELTA, SCALE),
    "multinomial": Species("multinomial_logit", "level ~ x", {"beta": [0.2, -0.5, -0.4, 0.6, 0.1, 0.2]}),
    "conditional": Species(
        "conditional_logit", "a ~ x + v", UTILITY | {"alpha": np.linspace(-0.4, 0.4, 8)}, LONG | {"individual": "~ z"}
    ),
    "nested": Species("nested_logit", "a ~ x + v", UTILITY | {"tau": [0.5, 0.6]}, NESTS),
    "nested_unscaled": Species("nested_logit", "a ~ x + v", UTILITY | {"tau": [0.5, 0.6]}, NESTS | {"scaled": False}),
    "mixed": Species("mixed_logit", "a ~ x + v", UTILITY | {"sigma_u": 1.2}, LONG | {"random": {"x": "normal"}}),
    "tobit": Species("tobit", "hours ~ x", NORMAL),
    "tobit_by_row": Species("tobit", "clipped ~ x", NORMAL, {"upper": "cap"}),
    "tobit_scale": Species("tobit", "hours ~ x", NORMAL | DELTA, SCALE),
    "truncated": Species("truncated", "y ~ x", NORMAL),
    "truncated_both": Species("truncated", "y ~ x", NORMAL, {"upper": 3}),
    "interval": Species("interval", "lo + hi ~ x", NORMAL),
    "heckman": Species("heckman", "y ~ x", SELECTED, {"selection": "a ~ x + z"}),
    "heckman_binary": Species(
        "heckman",
        "b ~ x",
        BETA | {"gamma": [0.1, 0.3, 1.0], "rho": 0.4},
        {"selection": "a ~ x + z", "outcome": "binary"},
    ),
    "tobit3": Species("tobit3", "y ~ x", SELECTED | {"sigma_selection": 1.2}, {"selection": "hours ~ x + z"}),
    "switching": Species(
        "switching",
        {0: "y ~ x", 1: "y ~ x + v"},
        {
            "beta_0": [1, -0.5],
            "beta_1": [2, 1, 0.3],
            "gamma": [-0.3, 0.3, 1],
            "sigma_0": 1.5,
            "sigma_1": 0.8,
            "rho_0": -0.4,
            "rho_1": 0.6,
        },
        {"selection": "a ~ x + z"},
    ),
    "trivariate_probit": Species("multivariate_probit", ["a ~ x + z", "b ~ v", "c ~ u"], THREE),
    "sequential": Species(
        "multi_selection",
        "y ~ x",
        NORMAL | {"gamma_a": [0.4, 0.3, 1.0], "gamma_after_a": [0.3, 1.0], "rho_selection": 0.3, "rho": [0.4, -0.3]},
        {"selection": ["a ~ x + z", "after_a ~ v"]},
    ),
    "two_regimes": Species(
        "multi_selection",
        "y ~ x",
        RULES
        | {
            "beta_p": [1, 1],
            "beta_q": [-1, 0.5],
            "sigma_p": 1.5,
            "sigma_q": 0.8,
            "rho_selection": 0.3,
            "rho_p": [0.5, -0.3],
            "rho_q": [-0.3, 0.4],
        },
        {"selection": ["a ~ x + z", "b ~ v"], "regimes": {"p": [[1, 1]], "q": [[1, 0], [0, 1]]}},
    ),
    "three_rules": Species(
        "multi_selection",
        "y ~ x",
        NORMAL | THREE | {"rho": [0.4, -0.3, 0.2]},
        {"selection": ["a ~ x + z", "b ~ v", "c ~ u"]},
    ),
    "tobit_flexible": Species("tobit", "clipped ~ x", NORMAL | SKEWED, {"upper": "cap"} | FLEXIBLE),
    "truncated_flexible": Species("truncated", "y ~ x", {"beta": [0.9, 0.7], "sigma": 0.9} | SKEWED, FLEXIBLE),
    "interval_flexible": Species("interval", "lo + hi ~ x", NORMAL | DELTA | SKEWED, SCALE | FLEXIBLE),
    "heckman_flexible": Species(
        "heckman", "y ~ x", SELECTED | DELTA | SKEWED, {"selection": "a ~ x + z"} | SCALE | FLEXIBLE
    ),
    "heckman_t": Species("heckman", "y ~ x", SELECTED | {"nu": 5}, {"selection": "a ~ x + z", "errors": "t"}),
    "heckman_copula": Species(
        "heckman",
        "y ~ x",
        NORMAL | {"gamma": [0.1, 0.3, 1.0], "theta": -1.8},
        {"selection": "a ~ x + z", "copula": "gumbel270"},
    ),
    "tobit3_flexible": Species(
        "tobit3", "y ~ x", SELECTED | SKEWED | {"sigma_selection": 1.2}, {"selection": "hours ~ x + z"} | FLEXIBLE
    ),
    "switching_scale": Species(
        "switching",
        "y ~ x",
        {"beta_0": [1, -0.5], "beta_1": [2, 1], "gamma": [-0.3, 0.3, 1], "sigma_0": 1.5, "sigma_1": 0.8}
        | {"rho_0": -0.4, "rho_1": 0.6, "delta_0": 0.25, "delta_1": -0.2},
        {"selection": "a ~ x + z"} | SCALE,
    ),
    "hurdle": Species("hurdle", "hours ~ x", NORMAL | {"gamma": [0.1, 0.3, 1.0]}, {"selection": "~ x + z"}),
    "hurdle_lognormal": Species(
        "hurdle", "hours ~ x", NORMAL | DELTA | {"gamma": [0.1, 0.3]}, {"amount": "lognormal"} | SCALE
    ),
    "system_selected": Species(
        "system",
        {"y ~ x + z": "continuous", "a ~ y + x + v": "binary", "after_a ~ y + x": "binary"},
        {"beta_y": [0.4, 0.5, 1], "beta_a": [0.3, 0.4, -0.3, 1], "beta_after_a": [0.2, -0.5, 0.4], "sigma_y": 0.9}
        | {"rho": [0.3, 0.4, -0.3]},
    ),
    "system_treated": Species(
        "system",
        {"level ~ x + z": "ordered", "hours ~ level + x": "censored"},
        {"beta_level": [0.4, 1], "cutpoints_level": [-0.5, 0.4, 1.3], "beta_hours": [-0.3, 0.4, 0.5]}
        | {"sigma_hours": 1.2, "rho": 0.4},
    ),
    "panel_linear": Species("linear", "y ~ x", NORMAL | EFFECT, PANEL),
    "panel_probit": Species("probit", "a ~ x", BETA | EFFECT, PANEL),
    "panel_logit_trials": Species("logit", "a ~ x", BETA | EFFECT, PANEL | {"trials": "n"}),
    "panel_cloglog": Species("cloglog", "a ~ x", BETA | EFFECT, PANEL),
    "panel_ordered_scale": Species("ordered_logit", "level ~ x", ORDERED | EFFECT | DELTA, PANEL | SCALE),
    "panel_tobit": Species("tobit", "hours ~ x", NORMAL | EFFECT, PANEL),
    "panel_truncated": Species("truncated", "y ~ x", NORMAL | EFFECT, PANEL),
    "panel_interval": Species("interval", "lo + hi ~ x", NORMAL | EFFECT, PANEL),
    "panel_mundlak": Species("probit", "a ~ x", {"beta": [-0.3, 0.7, 0.2]} | EFFECT, PANEL | {"mundlak": ["x"]}),
    "panel_slopes": Species("linear", "y ~ x + (1 + x | id)", NORMAL | {"sigma_u": [0.8, 0.5], "rho_u": -0.3}),
    "panel_heckman": Species(
        "heckman",
        "y ~ x",
        SELECTED | EFFECT | {"sigma_u_selection": 0.7, "rho_u": 0.4},
        {"selection": "a ~ x + z"} | PANEL,
    ),
}


@cache
def _simulated(name, n, seed):
    species = ZOO[name]
    template = species.build(choices(n, seed) if "case" in species.options else regressors(n, seed))
    return template.simulate(species.truth, seed=seed + 1)


def simulated(name, n=1200, seed=0):
    return _simulated(name, n, seed).copy()


def true_values(name, model):
    return pd.Series(model._family.parameters.complete(ZOO[name].truth), model.labels)
