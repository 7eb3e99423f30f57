"""Systems written out by hand, whose questions are answered by drawing many people like each row."""

import numpy as np
import pandas as pd

import bayes_ldv as ldv

DRAWS = 200_000


def population(n, seed):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(rng.normal(size=(n, 4)), columns=list("xzvu"))


def errors(correlations, n, seed):
    size = int(np.ceil(np.sqrt(2 * len(correlations))))
    matrix = np.eye(size)
    matrix[np.triu_indices(size, 1)] = correlations
    return np.linalg.cholesky(matrix, upper=True).T @ np.random.default_rng(seed).normal(size=(size, n))


def sinh_arcsinh(scores, skew, tail):
    nodes, weights = np.polynomial.hermite_e.hermegauss(120)
    on_nodes, raw = (np.sinh((np.arcsinh(v) + skew) / tail) for v in (nodes, scores))
    mean = np.average(on_nodes, weights=weights)
    return (raw - mean) / np.sqrt(np.average((on_nodes - mean) ** 2, weights=weights))


class World:
    """`respond(rows, errors, fixed)` gives every response, seen or not. `fixed` sets some as regressors."""

    def __init__(self, formula, truth, respond, hide=lambda frame: frame):
        self.formula, self.truth, self.respond, self.hide = formula, truth, respond, hide

    def data(self, n=400, seed=0):
        rows = population(n, seed)
        return self.hide(rows.assign(**self.respond(rows, errors(self.truth["rho"], n, seed + 1), {})))

    def at_truth(self, n=400):
        model = ldv.system(self.formula, self.data(n))
        return model.mle(fix=self.truth)

    def people_like(self, row, fixed=None, seed=5):
        return pd.DataFrame(self.respond(row, errors(self.truth["rho"], DRAWS, seed), fixed or {}))


def assert_is_mean(found, draws):
    draws = np.asarray(draws, dtype=float)
    assert len(draws) > 1000
    assert abs(found - draws.mean()) < 4.5 * draws.std() / np.sqrt(len(draws)) + 1e-9, (found, draws.mean())


def _schooling(rows, e, fixed):
    school = 0.5 + 0.4 * rows.x + 0.9 * rows.z + 1.2 * e[0]
    s = fixed.get("school", school)
    work = 1.0 * (0.2 + 0.5 * s - 0.3 * rows.x + 0.8 * rows.v + e[1] > 0)
    return {"school": school, "work": work, "wage": 1 + 0.7 * s + 0.2 * rows.x + 0.8 * e[2]}


SCHOOLING = World(
    {"school ~ x + z": "continuous", "work ~ school + x + v": "binary", "wage ~ school + x": "continuous"},
    {"beta_school": [0.5, 0.4, 0.9], "beta_work": [0.2, 0.5, -0.3, 0.8], "beta_wage": [1, 0.7, 0.2]}
    | {"sigma_school": 1.2, "sigma_wage": 0.8, "rho": [0.3, -0.4, 0.5]},
    _schooling,
    lambda frame: frame.assign(wage=frame.wage.where(frame.work == 1)),
)


def _dosing(rows, e, fixed):
    dose = np.array([10.0, 20, 40])[np.searchsorted([-0.4, 0.6], 0.3 * rows.x + rows.z + e[0])]
    d = fixed.get("dose", dose)
    hours = np.clip(0.3 + 0.5 * (d == 20) + 1.1 * (d == 40) + 0.9 * rows.v + 1.3 * e[1], 0, 2.5)
    h = fixed.get("hours", hours)
    grade = 1.0 + np.searchsorted([0.1, 1.2], 0.02 * d + 0.9 * h - 0.2 * h**2 + 0.4 * rows.x + e[2])
    return {"dose": dose, "hours": hours, "grade": grade}


DOSING = World(
    [
        {"formula": "dose ~ x + z", "kind": "ordered"},
        {"formula": "hours ~ C(dose) + v", "kind": "censored", "upper": 2.5},
        {"formula": "grade ~ dose + hours + I(hours**2) + x", "kind": "ordered"},
    ],
    {"beta_dose": [0.3, 1], "beta_hours": [0.3, 0.5, 1.1, 0.9], "beta_grade": [0.02, 0.9, -0.2, 0.4]}
    | {"cutpoints_dose": [-0.4, 0.6], "cutpoints_grade": [0.1, 1.2], "sigma_hours": 1.3, "rho": [0.4, -0.3, 0.35]},
    _dosing,
)


def _training(rows, e, fixed):
    trained = 1.0 * (-0.2 + 0.3 * rows.x + rows.z + e[0] > 0)
    t = fixed.get("trained", trained)
    mean = 0.4 + 0.8 * t + 0.5 * rows.x + 0.8 * rows.v - 0.3 * t * rows.x
    pay = mean + 0.9 * np.exp(0.3 * rows.u) * sinh_arcsinh(e[1], 0.5, 0.8)
    owns = 1.0 * (-0.4 + 0.6 * fixed.get("pay", pay) + 0.3 * t + e[2] > 0)
    return {"trained": trained, "pay": pay, "owns": owns}


TRAINING = World(
    [
        {"formula": "trained ~ x + z", "kind": "binary"},
        {"formula": "pay ~ trained * x + v", "kind": "continuous", "scale": "~ u", "margin": "flexible"},
        {"formula": "owns ~ pay + trained", "kind": "binary"},
    ],
    {"beta_trained": [-0.2, 0.3, 1], "beta_pay": [0.4, 0.8, 0.5, 0.8, -0.3], "beta_owns": [-0.4, 0.6, 0.3]}
    | {"delta_pay": 0.3, "sigma_pay": 0.9, "skew_pay": 0.5, "tail_pay": 0.8, "rho": [0.5, -0.3, 0.2]},
    _training,
)
