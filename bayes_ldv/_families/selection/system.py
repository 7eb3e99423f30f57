"""The selection system itself: its parameters, likelihood and simulator."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_ldv._errors import DataError, IdentificationWarning, listing
from bayes_ldv._families.base import Fitter, Predictor, count
from bayes_ldv._families.estimate import Estimate, Note
from bayes_ldv._families.groups.members import Groups
from bayes_ldv._families.latent.variable import LatentVariable
from bayes_ldv._families.recursive.equations import Equations
from bayes_ldv._families.recursive.family import JointFamily
from bayes_ldv._families.recursive.questions import OPTIONS
from bayes_ldv._families.recursive.recursion import Recursion
from bayes_ldv._families.selection.coding import is_zero_one
from bayes_ldv._families.selection.grouped import effect_names, over_all_groups
from bayes_ldv._families.selection.layout import Layout
from bayes_ldv._families.selection.patterns import NO_REGIME, UNSEEN
from bayes_ldv._families.selection.predictions import selection_predictor
from bayes_ldv._families.selection.series import series_estimate
from bayes_ldv._families.selection.two_step import SecondSteps
from bayes_ldv._numerics.compiler import Array


class SelectionSystem(JointFamily):
    """Rule k holds when w_k'gamma_k + u_k > 0. In regime c, y = x_c'beta_c + sigma_c e_c. `Layout` has the errors."""

    prediction_options: tuple[str, ...] = ("pattern", "regime")

    def __init__(self, title: str, layout: Layout, notes: Sequence[Note] = (), groups: Groups | None = None) -> None:
        self.title, self.layout, self.sample, self.parameters, self._notes = (
            title,
            layout,
            layout.sample,
            layout.parameters,
            notes,
        )
        outcomes = {regime.response.name: regime.response for regime in layout.regimes}
        self.responses = [rule.response for rule in layout.rules] + list(outcomes.values())
        self.terms = {regime.block("beta"): regime.equation.terms for regime in layout.regimes}
        self.terms |= {rule.block: rule.equation.terms for rule in layout.rules}
        self.terms |= {regime.block("delta"): regime.scale.terms for regime in layout.regimes if regime.scale}
        if layout.regimes or layout.binary_outcome:
            self.quantities = ("conditional", "mean", "probability", "latent")
            if all(number != NO_REGIME for number in layout.regime_of_pattern):
                self.quantities = ("mean", "conditional", "probability", "latent")
        else:
            self.quantities = ("probability", "mean", "latent")
        n_rules = len(layout.rules) - layout.binary_outcome
        self._recursion = Recursion(layout.variables, n_rules, self.sample.frame)
        if self._recursion:
            # Given a pattern, such a regressor would be both the row's own value and the pattern's.
            self.prediction_options = ("regime",)
            self.quantities = ("latent",) if n_rules < len(layout.variables) else ("probability", "latent")
        names = [*(rule.response.name for rule in layout.rules), *(regime.label for regime in layout.regimes)]
        self.equations = Equations(
            layout.recorded(), names, layout.errors, self._recursion, self.parameters, self.sample
        )
        if (self._recursion or n_rules == len(names)) and not layout.shape.joint_option:
            self.prediction_options += OPTIONS
        if groups:
            self._join_groups(groups, effect_names(layout), labelled=layout.names_rules and not layout.binary_outcome)
        self.require_enough_rows()

    def _first_step(self, fit: Fitter) -> Estimate:
        return fit(SelectionSystem("Probit", self.layout.rules_alone()))

    def start(self, fit: Fitter) -> Array:
        return self._with_effects_started(self._pooled_start(fit))

    def _pooled_start(self, fit: Fitter) -> Array:
        layout, theta = self.layout, np.zeros(len(self.parameters))
        if not layout.regimes:
            for rule, gamma in zip(layout.rules, layout.gamma, strict=True):
                theta[gamma] = rule.equation.level_coefficients()
            return theta
        first = self._first_step(fit)
        try:
            normal = SecondSteps(layout.with_normal_errors(), first).start()
            theta[: len(normal)] = normal
        except DataError:
            # The Mills ratios are collinear with the regressors: start from no selection.
            for number, plain in enumerate(layout.least_squares):
                theta[layout.beta[number]], theta[layout.sigma[number]] = plain.coefficients, plain.residual_sd
            theta[np.concatenate(layout.gamma)] = first.values[: sum(map(len, layout.gamma))]
        for outcome in layout.outcomes:
            outcome.start_normal(theta)
        layout.errors.start_from_normal(theta)
        return theta

    def two_step(self, fit: Fitter) -> Estimate:
        if not self.layout.regimes:
            return super().two_step(fit)
        self.refuse_two_steps()
        self.layout.shape.refuse_two_steps()
        return SecondSteps(self.layout, self._first_step(fit)).estimate()

    def shaped_outcomes(self) -> dict[str, LatentVariable]:
        layout = self.layout
        names = [regime.response.name + f" in regime {regime.name}" * bool(regime.name) for regime in layout.regimes]
        return dict(zip(names, layout.outcomes, strict=True))

    def normal_outcomes(self) -> dict[str, LatentVariable]:
        return {} if self.layout.shape.joint_option else super().normal_outcomes()

    def series(self, fit: Fitter, order: int) -> Estimate:
        if not self.layout.regimes:
            return super().series(fit, order)
        self.refuse_two_steps()
        self.layout.shape.refuse_two_steps()
        return series_estimate(self.layout, self._first_step(fit), order)

    def searched(self) -> list[int]:
        """A rule is like an outcome where another decides who is asked, or is its regressor."""
        n_rows, found = [len(rule.equation.rows) for rule in self.layout.rules], self.layout.outcome_correlations()
        return list(found) + [
            position
            for position, (j, k) in self.parameters.pairs.items()
            if j < len(n_rows)
            and position not in [*found, *self.parameters.hidden]
            and (n_rows[j] != n_rows[k] or self._recursion.joins(j, k))
        ]

    def predictor(self, frame: pd.DataFrame, what: str, **options: Any) -> Predictor:
        within = selection_predictor(self.layout, frame, what, **options)
        return over_all_groups(self.layout, self.effects, frame, within, what, **options) if self.effects else within

    def pattern_table(self) -> pd.DataFrame:
        layout = self.layout
        values = {}
        for k, rule in enumerate(layout.rules):
            sides = pd.array([None if pattern[k] == UNSEEN else pattern[k] for pattern in layout.patterns], "Int64")
            own = pd.array(list(rule.response.levels or ())).take(sides.to_numpy(int, na_value=-1), allow_fill=True)
            values[rule.response.name] = sides if is_zero_one(rule.response) else pd.Series(own).convert_dtypes()
        counts = np.bincount(layout.pattern_of_row, self.sample.weights)
        regimes = [None if number == NO_REGIME else layout.regimes[number].label for number in layout.regime_of_pattern]
        return pd.concat([pd.DataFrame(values), pd.DataFrame({"count": counts, "regime": regimes})], axis=1)

    def facts(self) -> dict[str, str]:
        return self._pattern_facts() | super().facts()

    def _pattern_facts(self) -> dict[str, str]:
        layout = self.layout
        events = [f"{rule.response.name} = {rule.response.labels[1]}" for rule in layout.rules]
        counts = np.bincount(layout.pattern_of_row, self.sample.weights)
        if (
            len(layout.rules) - layout.binary_outcome == 1
            and len(layout.regimes) < 2
            and self.sample_is_selected_on_event
        ):
            chosen = self.sample.frequencies @ layout.rules[0].response.values
            facts = {"Selected": f"{events[0]} ({count(chosen)} of {count(self.total_weight)})"}
            return facts | ({"Event": events[1]} if layout.binary_outcome else {})
        facts = {"Rules (1 means)": ", ".join(events)}
        for pattern, number, total in zip(layout.patterns, layout.regime_of_pattern, counts, strict=True):
            outcome = "no outcome" if number == NO_REGIME else layout.regimes[number].describe()
            facts[f"Pattern {layout.coding.show(pattern)}"] = count(total) + (f", {outcome}" if layout.regimes else "")
        return facts

    @property
    def sample_is_selected_on_event(self) -> bool:
        return all(regime.patterns == [(1,)] for regime in self.layout.regimes)

    def notes(self) -> list[Note]:
        layout, labels, notes = self.layout, self.parameters.labels, list(self._notes)
        if unexcluded := [labels[position] for position in layout.unexcluded]:
            text = (
                f"No variable enters the selection equation without entering the outcome equation, so only the "
                f"{'assumed shape of the' if layout.shape else 'assumption of normal'} errors identifies "
                f"{listing(unexcluded)}. Add a variable that moves selection but not the outcome, or treat the "
                "correction as fragile."
            )
            notes.append(Note(IdentificationWarning, text))
        return notes + super().notes()

    def simulate(self, theta: Array, rng: np.random.Generator) -> list[Array]:
        layout, n, m = self.layout, len(self.sample), len(self.layout.rules)
        errors, theta = layout.errors.draw(theta, rng, n), self.with_new_effects(theta, rng)
        rules = self.equations.draw(theta, errors[:m])
        known = {k: (rule.response, rules[k]) for k, rule in enumerate(layout.rules)}
        outcomes = {regime.response.name: np.full(n, np.nan) for regime in layout.regimes}
        regime_of_row = layout.regimes_of(rules)
        for number, regime in enumerate(layout.regimes):
            y = layout.outcomes[number].value(
                theta, *self._recursion.moments(m + number, theta, known), errors[m + number]
            )
            np.copyto(outcomes[regime.response.name], y, where=regime_of_row == number)
        return [*rules, *outcomes.values()]
