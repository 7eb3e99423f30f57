"""The parts of a selection system, and where each of their parameters stands."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from bayes_ldv._data.equation import Equation
from bayes_ldv._data.responses import Response, position_of
from bayes_ldv._data.sample import Sample
from bayes_ldv._families.latent.errors import CopulaErrors, Event, NormalErrors, StudentErrors
from bayes_ldv._families.latent.variable import LatentVariable, Shape
from bayes_ldv._families.parameters import Parameters
from bayes_ldv._families.recursive.exclusion import has_excluded
from bayes_ldv._families.recursive.outcomes import BinaryOutcome, Outcome
from bayes_ldv._families.selection.coding import Coding
from bayes_ldv._families.selection.patterns import NO_REGIME, UNSEEN, Pattern, find_patterns, regime_of
from bayes_ldv._families.single.continuous import LeastSquares
from bayes_ldv._numerics.compiler import Array, Indices


@dataclass(frozen=True, eq=False)
class Rule:
    block: str
    response: Response
    equation: Equation


@dataclass(frozen=True, eq=False)
class Regime:
    # Empty for the one regime of a model that does not name it.
    name: str
    patterns: list[Pattern]
    response: Response
    equation: Equation
    scale: Equation | None = None

    def block(self, stem: str) -> str:
        return f"{stem}_{self.name}" if self.name else stem

    @property
    def label(self) -> str:
        return self.name or self.response.name

    def describe(self) -> str:
        return f"regime {self.name}" if self.name else f"{self.response.name} observed"


@dataclass(eq=False)
class Layout:
    sample: Sample
    rules: list[Rule]
    regimes: list[Regime]
    accuracy: float
    # Whether a correlation is labelled by its rule, as rho[work], or stands alone, as rho.
    names_rules: bool = True
    # Whether the last rule is really an outcome, as in Heckman's model for a binary one.
    binary_outcome: bool = False
    shape: Shape = field(default_factory=Shape)

    def __post_init__(self) -> None:
        self.coding = Coding([rule.response for rule in self.rules[: len(self.rules) - self.binary_outcome]])
        self.patterns, self.pattern_of_row = find_patterns([rule.response.values for rule in self.rules])
        self.regime_of_pattern = [self._regime_of(pattern) for pattern in self.patterns]
        self.least_squares = [
            LeastSquares(regime.response.name, regime.equation, regime.response.values[regime.equation.rows])
            for regime in self.regimes
        ]
        self.parameters = Parameters()
        self._declare()
        self._find_hidden()

    def _declare(self) -> None:
        parameters, m, names = self.parameters, len(self.rules), [rule.response.name for rule in self.rules]
        fitted = list(zip(self.regimes, self.least_squares, strict=True))
        self.beta = [
            parameters.add_coefficients(
                regime.block("beta"), regime.equation, plain.spread, centre=plain.centre, unit=plain.residual_sd
            )
            for regime, plain in fitted
        ]
        shown = self.rules[::-1] if self.binary_outcome else self.rules
        gamma = {rule: parameters.add_coefficients(rule.block, rule.equation, 1.0) for rule in shown}
        self.gamma = [gamma[rule] for rule in self.rules]
        self.sigma = [
            parameters.add_sd(regime.block("sigma"), plain.spread, plain.residual_sd) for regime, plain in fitted
        ]
        pairs = list(combinations(range(m), 2))
        block, labels = (
            ("rho", None) if self.binary_outcome else ("rho_selection", [f"{names[k]}|{names[j]}" for k, j in pairs])
        )
        self._among = dict(
            zip(pairs, parameters.add_correlations(block, labels, [(j, k) for k, j in pairs]).tolist(), strict=True)
        )
        self.rho = [self._join(regime, m + number) for number, regime in enumerate(self.regimes)]
        # The rules, and then each regime's outcome: numbered as their errors are.
        self.variables = [LatentVariable(rule.equation, own) for rule, own in zip(self.rules, self.gamma, strict=True)]
        for regime, beta, sigma in zip(self.regimes, self.beta, self.sigma, strict=True):
            self.variables.append(outcome := LatentVariable(regime.equation, beta, sigma=sigma))
            outcome.add_shape(parameters, self.shape, regime.scale, regime.block(""))
        self.errors = NormalErrors(parameters.errors, self.accuracy)
        if self.shape.is_student:
            self.errors = StudentErrors.declare(parameters)
        elif self.shape.copula:
            thetas = np.concatenate(self.rho).tolist()
            self.errors = CopulaErrors(parameters.errors, copula=self.shape.copula, thetas=thetas)

    def _join(self, regime: Regime, outcome: int) -> Indices:
        """Declare an outcome's correlation with each rule, or its copula's theta."""
        if self.shape.copula:
            return np.array([self.shape.copula.declare(self.parameters, regime.block("theta"), (outcome, 0))])
        names = [rule.response.name for rule in self.rules] if self.names_rules else None
        pairs = [(outcome, k) for k in range(len(self.rules))]
        return self.parameters.add_correlations(regime.block("rho"), names, pairs)

    @property
    def outcomes(self) -> list[LatentVariable]:
        return self.variables[len(self.rules) :]

    def recorded(self) -> list[Outcome]:
        """How each of `variables` is seen."""
        found: list[Outcome] = [
            BinaryOutcome(own, rule.response) for own, rule in zip(self.variables, self.rules, strict=False)
        ]
        regime_of_row = np.array(self.regime_of_pattern)[self.pattern_of_row]
        for number, (outcome, regime) in enumerate(zip(self.outcomes, self.regimes, strict=True)):
            y = np.where(regime_of_row == number, regime.response.values, np.nan)
            found.append(Outcome(outcome, replace(regime.response, values=y)))
        return found

    def _find_hidden(self) -> None:
        seen = np.array(self.patterns) != UNSEEN
        hidden = [position for (k, j), position in self._among.items() if not (seen[:, k] & seen[:, j]).any()]
        for number, rho in enumerate(self.rho):
            hidden += rho[~seen[np.array(self.regime_of_pattern) == number].any(axis=0)].tolist()
        self.parameters.hidden = hidden
        # With the gatekeepers first, leaving a hidden partial correlation at 0 restricts none of the others.
        self.parameters.rule_order = sorted(range(len(self.rules)), key=lambda k: -len(self.rules[k].equation.rows))

    def _regime_of(self, pattern: Pattern) -> int:
        return regime_of(pattern, [regime.patterns for regime in self.regimes]) if self.regimes else NO_REGIME

    def regimes_of(self, rule_values: Sequence[Array]) -> Indices:
        patterns, pattern_of_row = find_patterns(rule_values)
        return np.array([self._regime_of(pattern) for pattern in patterns])[pattern_of_row]

    @property
    def is_switching(self) -> bool:
        """Whether the regimes are the two sides of one rule, and have no names but 0 and 1."""
        return not self.names_rules and len(self.regimes) == 2

    def read_regimes(self, names: Sequence[Any], role: str) -> list[int]:
        """The regimes that one call names."""
        if self.is_switching:
            return self.coding.read_sides(names, role)
        return [position_of(name, [regime.label for regime in self.regimes], role) for name in names]

    def regime_name(self, number: int) -> str:
        """The name that `read_regimes` takes for this regime under every coding."""
        return self.coding.side(0, number) if self.is_switching else self.regimes[number].label

    def regime_words(self, number: int) -> str:
        regime = self.regimes[number]
        return f"regime {regime.label} ({' or '.join(map(self.coding.words, regime.patterns))})"

    def rules_alone(self) -> "Layout":
        return Layout(self.sample, self.rules, [], self.accuracy)

    def with_normal_errors(self) -> "Layout":
        """Its parameters stand where these do, with rho in place of theta."""
        if not self.shape.joint_option:
            return self
        return replace(self, shape=replace(self.shape, is_student=False, copula=None))

    @property
    def rule_positions(self) -> Indices:
        """Where the parameters of `rules_alone` stand among this system's."""
        return np.array([*np.concatenate(self.gamma), *self._among.values()], dtype=np.int64)

    @staticmethod
    def seen(pattern: Pattern) -> list[int]:
        return [k for k, value in enumerate(pattern) if value != UNSEEN]

    def among(self, rules: Sequence[int]) -> list[int]:
        """The positions of the correlations among these rules, as the kernels want them."""
        return [self._among[pair] for pair in combinations(rules, 2)]

    def event(self, pattern: Pattern, indices: Array) -> Event:
        """A pattern at the rules' indices, one row for each rule."""
        seen = self.seen(pattern)
        return Event(seen, np.array(pattern)[seen], indices[seen])

    def log_probability(self, pattern: Pattern, indices: Array, theta: Array) -> tuple[Array, Array]:
        """log P(pattern) at the rules' indices (one row each), and its slopes in them: the generalised Mills ratios."""
        event, ratios = self.event(pattern, indices), np.zeros_like(indices)
        if not event.rules:
            return np.zeros(indices.shape[1]), ratios
        log_p, ratios[event.rules] = self.errors.log_probability(theta, event)
        return log_p, ratios

    def mean_parts(self, pattern: Pattern, indices: Array, theta: Array, number: int) -> tuple[Array, Array]:
        """log P(pattern), and the mean of a regime's standardised error given it, in a part for each rule."""
        event, (log_p, parts) = self.event(pattern, indices), self.log_probability(pattern, indices, theta)
        if event.rules:
            outcome, margin = len(self.rules) + number, self.outcomes[number].margin
            parts[event.rules] = self.errors.mean_parts(theta, event, outcome, margin, parts[event.rules])
        return log_p, parts

    def outcome_correlations(self) -> dict[int, tuple[Equation, Equation]]:
        """For each identified correlation with an outcome: the equations of its rule and of that outcome."""
        outcomes = [(regime.equation, rho) for regime, rho in zip(self.regimes, self.rho, strict=True)]
        if self.binary_outcome:
            outcomes = [(self.rules[1].equation, np.array(self.among([0, 1])))]
        return {
            int(position): (rule.equation, equation)
            for equation, positions in outcomes
            for rule, position in zip(self.rules, positions, strict=False)
            if position not in self.parameters.hidden
        }

    @cached_property
    def unexcluded(self) -> list[int]:
        """The correlations that rest on normality alone."""
        return [position for position, pair in self.outcome_correlations().items() if not has_excluded(*pair)]
