"""The generalised two-step estimator (Kossova and Potanin, 2018, sections 2.3 and 2.4).

Given the pattern, the outcome's error has mean lambda'g and variance sigma**2 + lambda'H lambda, where g and H are the
gradient and Hessian of log P(pattern) in the rules' indices. That is the paper's equations 7, 8 and 10 in short.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from bayes_ldv._families.estimate import DERIVED, ESTIMATED, UNIDENTIFIED, Estimate, Note
from bayes_ldv._families.mills import COVARIANCE, MillsRegression, compress, impossible_correlations, require_first_step
from bayes_ldv._families.selection.layout import Layout
from bayes_ldv._numerics.compiler import Array

_STEP = 1e-4
# How much of the outcome's variance the rules may explain at the start of ML.
_MOST_EXPLAINED = 0.9


class RegimeRatios:
    """The Mills ratios in a regime's rows, as a function of the first step's parameters: a row for each of `rules`."""

    def __init__(self, layout: Layout, number: int) -> None:
        self._layout, self._rows = layout, layout.regimes[number].equation.rows
        self._designs = [rule.equation.raw(self._rows) for rule in layout.rules]
        self.rules = [k for k, position in enumerate(layout.rho[number]) if position not in layout.parameters.hidden]

    def theta(self, first_values: Array) -> Array:
        theta = np.zeros(len(self._layout.parameters))
        theta[self._layout.rule_positions] = first_values
        return theta

    def __call__(self, first_values: Array, shift: Array | None = None) -> Array:
        layout, theta = self._layout, self.theta(first_values)
        indices = np.array([theta[gamma] @ design for gamma, design in zip(layout.gamma, self._designs, strict=True)])
        for index, rule in zip(indices, layout.rules, strict=True):
            index += rule.equation.offset_in(self._rows)
        if shift is not None:
            indices[self.rules] += shift[:, None]
        ratios, places = np.empty_like(indices), layout.pattern_of_row[self._rows]
        for place in np.flatnonzero(np.bincount(places)):
            here = places == place
            ratios[:, here] = layout.log_probability(layout.patterns[place], indices[:, here], theta)[1]
        return ratios[self.rules]


class _RegimeStep:
    def __init__(self, layout: Layout, number: int, first: Estimate) -> None:
        regime, ratios = layout.regimes[number], RegimeRatios(layout, number)
        self.rules, equation = ratios.rules, regime.equation
        names = [f"Mills ratio of {layout.rules[k].response.name}" for k in self.rules]
        self.regression = MillsRegression(
            equation, equation.rows, regime.response.values, layout.sample.frequencies, first, ratios, names
        )
        lambdas = self.regression.lambdas
        size = np.linalg.norm(lambdas) or 1.0
        move = _STEP * lambdas / size
        # lambda'H lambda, by differencing the gradient along lambda.
        self.shrinkage = lambdas @ (ratios(first.values, move) - ratios(first.values, -move)) * size / (2 * _STEP)
        self.sigma = np.sqrt(self.regression.residual_variance - self.regression.design.average(self.shrinkage))
        among = layout.parameters.correlation_matrices(ratios.theta(first.values))[0][np.ix_(self.rules, self.rules)]
        self.explained = lambdas @ np.linalg.solve(among, lambdas) / self.sigma**2

    def own_root(self) -> Array:
        """Correlations out of range would make variances negative, so sigma grows here until they are in range."""
        variance = self.sigma**2 * max(1.0, self.explained) + self.shrinkage
        return compress(self.regression.loadings(np.sqrt(np.abs(variance))))


class SecondSteps:
    def __init__(self, layout: Layout, first: Estimate) -> None:
        self._layout, self._first = layout, first
        self._steps = [_RegimeStep(layout, number, first) for number in range(len(layout.regimes))]

    def _theta(self, most_explained: float) -> Array:
        layout = self._layout
        theta = np.full(len(layout.parameters), np.nan)
        theta[layout.rule_positions] = self._first.values
        for number, step in enumerate(self._steps):
            theta[layout.beta[number]], theta[layout.sigma[number]] = step.regression.beta, step.sigma
            shrink = np.sqrt(most_explained / step.explained) if step.explained > most_explained else 1.0
            theta[layout.rho[number]] = 0.0
            theta[layout.rho[number][step.rules]] = shrink * step.regression.lambdas / step.sigma
        return theta

    def start(self) -> Array:
        """The estimates, with correlations pulled into range. Where they are far out, least squares is safer."""
        layout, theta = self._layout, self._theta(_MOST_EXPLAINED)
        for number, (step, plain) in enumerate(zip(self._steps, layout.least_squares, strict=True)):
            if not step.sigma < 3 * plain.residual_sd:
                theta[layout.beta[number]], theta[layout.sigma[number]] = plain.coefficients, plain.residual_sd
                theta[layout.rho[number]] = 0.0
        return theta

    def estimate(self) -> Estimate:
        layout, first = self._layout, self._first
        require_first_step(first)
        labels, values = list(layout.parameters.labels), list(self._theta(np.inf))
        status = np.full(len(labels), ESTIMATED, dtype=object)
        status[layout.rule_positions] = first.status
        second_positions: list[int] = []
        notes: list[Note] = list(first.notes)
        for number, step in enumerate(self._steps):
            rho = layout.rho[number][step.rules]
            status[[layout.sigma[number], *rho]] = DERIVED
            second_positions += [*layout.beta[number], *range(len(labels), len(labels) + len(rho))]
            labels += [labels[position].replace("rho", "lambda", 1) for position in rho]
            values += list(step.regression.lambdas)
            if step.explained >= 1:
                notes += impossible_correlations({labels[position]: values[position] for position in rho})
        status[layout.parameters.hidden] = UNIDENTIFIED

        statuses = [*status, *[ESTIMATED] * (len(labels) - len(status))]
        estimate = Estimate("two_step", labels, np.array(values), np.empty(0), statuses, covariance=COVARIANCE)
        regressions, own = [step.regression for step in self._steps], [step.own_root() for step in self._steps]
        estimate = joined_steps(replace(estimate, notes=notes), layout, first, regressions, own, second_positions)
        # Predictions use sigma times rho, so rho carries lambda's uncertainty for them.
        for rows in [estimate.root] + ([] if estimate.influence is None else [estimate.influence]):
            lambda_rows = iter(rows[len(layout.parameters) :])
            for number, step in enumerate(self._steps):
                for position in layout.rho[number][step.rules]:
                    rows[position] = next(lambda_rows) / step.sigma
        return estimate


def joined_steps(
    estimate: Estimate,
    layout: Layout,
    first: Estimate,
    regressions: list[MillsRegression],
    own_roots: list[Array],
    positions: list[int],
) -> Estimate:
    """The estimate with both steps' uncertainty. `positions` are those of the regressions' coefficients, in turn."""

    def by_label(of_first: Array, of_second: Array) -> Array:
        rows = np.zeros((len(estimate.labels), of_second.shape[1]))
        rows[layout.rule_positions, : of_first.shape[1]], rows[positions] = of_first, of_second
        return rows

    inherited = np.vstack([regression.first_step_root() for regression in regressions])
    root, influence, flat = by_label(first.root, np.hstack([inherited, block_diag(*own_roots)])), None, None
    if (design := layout.sample.design) is not None and first.influence is not None:
        influence = by_label(first.influence, np.vstack([regression.influence(design) for regression in regressions]))
    if first.flat is not None:
        flat = by_label(first.flat, np.zeros((len(positions), first.flat.shape[1])))
    return replace(estimate, root=root, influence=influence, flat=flat)
