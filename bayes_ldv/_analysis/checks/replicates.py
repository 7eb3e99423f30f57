"""What to look at in each family's responses, whether observed or simulated."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

from bayes_ldv._analysis.effects.predictions import endogenous
from bayes_ldv._data.equation import Equation
from bayes_ldv._errors import SpecificationError
from bayes_ldv._families.base import Family
from bayes_ldv._families.choice.conditional import Conditional
from bayes_ldv._families.groups.averages import by_quadrature
from bayes_ldv._families.latent.errors import Event
from bayes_ldv._families.latent.observed import ABSENT
from bayes_ldv._families.recursive.outcomes import CensoredOutcome, IntervalOutcome, Outcome
from bayes_ldv._families.selection.patterns import UNSEEN
from bayes_ldv._families.selection.system import SelectionSystem
from bayes_ldv._families.selection.tobit3 import Tobit3
from bayes_ldv._families.single.binary import Binary
from bayes_ldv._families.single.censored import Tobit
from bayes_ldv._families.single.continuous import Interval, common_brackets
from bayes_ldv._families.single.hurdle import Hurdle
from bayes_ldv._families.system.family import System
from bayes_ldv._numerics.compiler import Array, Indices, Mask

# Both take the responses, and the sample's row that each entry belongs to, since weights repeat rows.
type Statistics = Callable[[list[Array], Indices], dict[str, float]]
type Events = Callable[[list[Array], Indices], Array | Mask]


@dataclass(frozen=True)
class Calibration:
    """Events, as shares by entry and category, and their fitted probabilities by row and category."""

    name: str
    events: Events
    probabilities: Callable[[Array], Array]


@dataclass(frozen=True)
class Plan:
    statistics: Statistics
    calibrations: list[Calibration] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)


def plan(family: Family) -> Plan:
    if isinstance(family, SelectionSystem):
        return _selection(family)
    if isinstance(family, System):
        return _system(family)
    if isinstance(family, Tobit3):
        return _tobit3(family)
    if isinstance(family, Hurdle):
        return _hurdle(family)
    if isinstance(family, Tobit):
        return _tobit(family)
    if isinstance(family, Interval):
        return _interval(family)
    if isinstance(family, Conditional):
        return _choices(family)
    if isinstance(family, Binary):
        return _binary(family)
    response = family.responses[0]
    if not response.levels:
        return Plan(lambda values, _: _shape(response.name, values[0]))
    names = [f"share {response.name} = {label}" for label in response.labels]

    def events(values: list[Array], _: Indices) -> Array:
        return values[0][:, None] == np.arange(len(names))

    return Plan(
        lambda values, rows: dict(zip(names, events(values, rows).mean(axis=0), strict=True)),
        [_calibration(family, f"each level of {response.name}", events)],
    )


def _calibration(family: Family, name: str, events: Events) -> Calibration:
    return Calibration(name, events, family.predictor(family.sample.frame, "probability").evaluate)


def _shape(name: str, y: Array) -> dict[str, float]:
    names = [f"{word} of {name}" for word in ("mean", "sd", "skewness", "5th percentile", "median", "95th percentile")]
    if len(y) < 3:
        return dict.fromkeys(names, np.nan)
    mean, sd = y.mean(), y.std()
    scaled = (y - mean) / sd
    figures = [mean, sd, (scaled * scaled) @ scaled / len(y), *np.quantile(y, [0.05, 0.5, 0.95])]
    return dict(zip(names, map(float, figures), strict=True))


def _binary(family: Binary) -> Plan:
    def statistics(values: list[Array], rows: Indices) -> dict[str, float]:
        y, trials = values[0], family.trials[rows]
        if family.trials_column is None:
            return {f"share {family.event}": y.mean()}
        return {
            "share of trials that succeed": y.sum() / trials.sum(),
            "share of rows with no success": np.mean(y == 0),
            "share of rows with no failure": np.mean(y == trials),
            "sd of the rows' success rates": np.std(y / trials),
        }

    calibration = _calibration(family, family.event, lambda values, rows: (values[0] / family.trials[rows])[:, None])
    return Plan(statistics, [calibration])


def _choices(family: Conditional) -> Plan:
    sets = family.sets

    def statistics(values: list[Array], rows: Indices) -> dict[str, float]:
        shares = np.bincount(sets.alternative[rows], values[0], len(sets.labels)) / values[0].sum()
        return {f"share choosing {label}": share for label, share in zip(sets.labels, shares, strict=True)}

    return Plan(statistics, [_calibration(family, "chosen", lambda values, _: values[0][:, None])])


def _tobit(family: Tobit) -> Plan:
    name, limits = family.responses[0].name, {"lower": family.lower, "upper": family.upper}

    def inside(values: list[Array], rows: Indices) -> Mask:
        return ((values[0] > family.lower[rows]) & (values[0] < family.upper[rows]))[:, None]

    def statistics(values: list[Array], rows: Indices) -> dict[str, float]:
        shares = {
            f"share at the {side} limit": np.mean(values[0] == limit[rows])
            for side, limit in limits.items()
            if np.isfinite(limit).any()
        }
        return shares | _shape(f"uncensored {name}", values[0][inside(values, rows)[:, 0]])

    return Plan(statistics, [_calibration(family, "uncensored", inside)])


def _interval(family: Interval) -> Plan:
    if (statistics := _bracket_shares("", family.low, family.high)) is None:
        raise SpecificationError(
            "A predictive check needs to know how a new outcome would be recorded, and these rows do not share one set "
            "of brackets. If the outcome is censored at known limits, use tobit() with columns for lower= and upper=."
        )
    return Plan(lambda values, _: statistics(values[0]))


def _bracket_shares(name: str, low: Array, high: Array) -> Callable[[Array], dict[str, float]] | None:
    """From the lower ends, the share in each bracket. None unless the rows share one set of brackets."""
    if (low == high).any() or (brackets := common_brackets(low, high)) is None:
        return None
    return lambda lows: {
        f"share {name}from {low:g} to {high:g}": np.mean(np.where(np.isnan(lows), -np.inf, lows) == low)
        for low, high in brackets
    }


def _is_known(equation: Equation, family: Family) -> bool:
    """Whether the regressors are known in every row, as a replicate that selects other rows needs."""
    return bool(np.isfinite(equation.terms.values_on(family.sample.frame, lenient=True)).all())


def _unchecked(name: str) -> str:
    return f"{name} is not checked: its regressors are unknown in some of the rows that a replicate could select."


def _hurdle(family: Hurdle) -> Plan:
    name, is_known = family.responses[0].name, _is_known(family.amount.equation, family)

    def statistics(values: list[Array], _: Indices) -> dict[str, float]:
        found = {f"share {name} = 0": np.mean(values[0] == 0)}
        return found | (_shape(f"positive {name}", values[0][values[0] > 0]) if is_known else {})

    calibration = _calibration(family, f"{name} > 0", lambda values, _: values[0][:, None] != 0)
    return Plan(statistics, [calibration], [] if is_known else [_unchecked(f"The amount of {name}")])


def _tobit3(family: Tobit3) -> Plan:
    (amount, outcome), is_known = (own.name for own in family.responses), _is_known(family.outcome, family)

    def statistics(values: list[Array], _: Indices) -> dict[str, float]:
        chosen = values[0] > 0
        found = {f"share {amount} > 0": chosen.mean()} | _shape(f"positive {amount}", values[0][chosen])
        return found | (_shape(outcome, values[1][chosen]) if is_known else {})

    calibration = _calibration(family, f"{amount} > 0", lambda values, _: values[0][:, None] > 0)
    return Plan(statistics, [calibration], [] if is_known else [_unchecked(outcome)])


def _selection(family: SelectionSystem) -> Plan:
    layout, m = family.layout, len(family.layout.rules)
    names = [response.name for response in family.responses]
    events = [f"{rule.response.name} = {rule.response.labels[1]}" for rule in layout.rules]
    whole = all(_is_known(rule.equation, family) for rule in layout.rules)
    rules = [k for k, rule in enumerate(layout.rules) if whole or len(rule.equation.rows) == len(family.sample)]
    regimes = {k: regime for k, regime in enumerate(layout.regimes) if whole and _is_known(regime.equation, family)}

    def statistics(values: list[Array], _: Indices) -> dict[str, float]:
        found = {}
        for k in rules:
            where = "" if len(layout.rules[k].equation.rows) == len(family.sample) else ", where seen"
            found[f"share {events[k]}{where}"] = np.nansum(values[k]) / np.isfinite(values[k]).sum()
        coded = np.nan_to_num(np.column_stack(values[:m]), nan=UNSEEN)
        for pattern in layout.patterns if whole and m - layout.binary_outcome > 1 else ():
            found[f"share in pattern {layout.coding.show(pattern)}"] = (coded == pattern).all(axis=1).mean()
        regime_of_row = layout.regimes_of(values[:m])
        for number, regime in regimes.items():
            name = regime.response.name + f" in regime {regime.name}" * bool(regime.name)
            found |= _shape(name, values[names.index(regime.response.name)][regime_of_row == number])
        return found

    def calibration(k: int) -> Calibration:
        index = layout.variables[k].mean_on(family.sample.frame, lenient=True)

        def probabilities(theta: Array) -> Array:
            return np.exp(layout.errors.log_probability(theta, Event([k], np.ones(1), index(theta)[None]))[0])[:, None]

        fitted: Callable[[Array], Array] = probabilities
        if family.effects:
            fitted = by_quadrature(family.effects, family.sample.frame, [layout.variables[k]], probabilities, None)
        return Calibration(events[k], lambda values, _: values[k][:, None], fitted)

    left_out = [names[k] for k in range(m) if k not in rules]
    left_out += [regime.response.name for k, regime in enumerate(layout.regimes) if k not in regimes]
    # Bins made from an observed response would sort the data's events, and not those of a replicate that draws it anew.
    binned = [k for k in rules if not set(layout.rules[k].equation.terms.formula.columns) & set(endogenous(family))]
    return Plan(statistics, [calibration(k) for k in binned], [_unchecked(name) for name in dict.fromkeys(left_out)])


def _outcome_statistics(outcome: Outcome) -> Callable[[Array, Indices], dict[str, float]] | None:
    """From the values and states in the rows that have the response."""
    if isinstance(outcome, IntervalOutcome):
        shares = _bracket_shares(f"{outcome.name} ", *outcome.ends)
        return None if shares is None else lambda y, _: shares(y)
    words = dict(enumerate(outcome.state_words))
    if outcome.kind != "ordered":
        del words[0 if outcome.exact is None else outcome.exact]
    if isinstance(outcome, CensoredOutcome):
        limits = {0: outcome.limits.lower, 2: outcome.limits.upper}
        words = {state: own for state, own in words.items() if limits[state] is not None}

    def statistics(y: Array, states: Indices) -> dict[str, float]:
        shares = {f"share {own}": (states == state).sum() / len(states) for state, own in words.items()}
        name = f"uncensored {outcome.name}" if words else outcome.name
        return shares | ({} if outcome.exact is None else _shape(name, y[states == outcome.exact]))

    return statistics


def _system(family: System) -> Plan:
    """Each response by itself, and the correlation of each pair where both are seen."""
    equations, frame, outcomes = family.equations, family.sample.frame, family.equations.outcomes
    starts = np.cumsum([0, *(len(outcome.responses) for outcome in outcomes)])
    known = [k for k in range(len(outcomes)) if equations.can_be_drawn(k)]
    each = {k: own for k in known if (own := _outcome_statistics(outcomes[k]))}
    # Of the frame, only limits are read.
    limits = frame[list({name for outcome in outcomes for name in outcome.inputs})]

    def states_of(k: int, values: list[Array], rows: Indices) -> Indices:
        return outcomes[k].states(values[starts[k] : starts[k + 1]], limits.iloc[rows])

    def statistics(values: list[Array], rows: Indices) -> dict[str, float]:
        found: dict[str, float] = {}
        for k, own in each.items():
            seen = (states := states_of(k, values, rows)) != ABSENT
            found |= {f"share with {outcomes[k].name}": seen.mean()} if equations.gates[k].keepers else {}
            found |= own(values[starts[k]][seen], states[seen])
        for j, k in combinations(each, 2):
            pair = np.array([values[starts[j]], values[starts[k]]])
            if (pair := pair[:, np.isfinite(pair).all(axis=0)]).shape[1] > 2 and np.ptp(pair, axis=1).all():
                found[f"correlation of {outcomes[j].name} and {outcomes[k].name}"] = np.corrcoef(pair)[0, 1]
        return found

    def calibration(k: int) -> Calibration:
        probability = family.predictor(frame, "probability", equation=equations.names[k])
        states = np.arange(len(probability.outputs)) if probability.outputs else [1]
        name = f"each level of {outcomes[k].name}" if probability.outputs else outcomes[k].state_words[1]
        return Calibration(
            name, lambda values, rows: states_of(k, values, rows)[:, None] == states, probability.evaluate
        )

    # Bins made from an observed response would sort the data's events, and not those of a replicate that draws it anew.
    whole = [k for k in each if (equations.states[k] != ABSENT).all() and not equations.recursion.parents[k]]
    remarks = [
        f"{outcome.name} is not checked: its rows do not share one set of brackets."
        if k in known
        else _unchecked(outcome.name)
        for k, outcome in enumerate(outcomes)
        if k not in each
    ]
    return Plan(statistics, [calibration(k) for k in whole if "probability" in outcomes[k].quantities], remarks)
