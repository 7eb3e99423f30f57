"""What a selection system predicts: probabilities of patterns, and the outcome's mean with and without selection."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp, ndtr, softmax

from bayes_ldv._errors import SpecificationError, listing
from bayes_ldv._families.base import Predictor
from bayes_ldv._families.selection.layout import Layout
from bayes_ldv._families.selection.patterns import NO_REGIME, UNSEEN, Pattern, regime_of
from bayes_ldv._numerics.compiler import Array

type Function = Callable[[Array], Array]


def selection_predictor(
    layout: Layout, frame: pd.DataFrame, what: str, pattern: Any = None, regime: Any = None
) -> Predictor:
    """`pattern` is what to condition on, and `regime` whose outcome to predict. Each implies the other by default.

    Beside the public quantities, "parts" splits the conditional mean into x'beta and a term for each rule.
    """
    given = None if pattern is None else layout.coding.read([pattern], "pattern=")[0]
    if given is not None and what in ("latent", "mean"):
        raise SpecificationError(f"pattern= does not apply to what={what!r}. Use 'conditional' or 'probability'.")
    rows = _Rows(layout, frame)
    if not layout.regimes:
        if regime is not None:
            raise SpecificationError("regime= does not apply: this model has no regimes.")
        return _binary_outcome(rows, what, given or (1,)) if layout.binary_outcome else _rules_alone(rows, what, given)
    if what == "probability" and given is not None:
        if regime is not None:
            raise SpecificationError("For a probability, give pattern= or regime=, not both.")
        return _pattern_probability(rows, given)
    return _outcome(rows, what, given, _chosen_regimes(layout, given, regime))


class _Rows:
    """The equations on some rows. Designs are built when a quantity first needs them."""

    def __init__(self, layout: Layout, frame: pd.DataFrame) -> None:
        self.layout, self.frame = layout, frame

    def indices(self, patterns: Sequence[Pattern]) -> Function:
        """The indices of the rules that these patterns involve. The others are 0."""
        layout = self.layout
        needed = {k for pattern in patterns for k in layout.seen(pattern)}
        means = {k: layout.variables[k].mean_on(self.frame) for k in needed}

        def evaluate(theta: Array) -> Array:
            indices = np.zeros((len(layout.rules), len(self.frame)))
            for k, mean in means.items():
                indices[k] = mean(theta)
            return indices

        return evaluate

    def selection(
        self, patterns: Sequence[Pattern], number: int | None = None
    ) -> Callable[[Array], tuple[Array, Array]]:
        """The log probability of being in any of the patterns. Given that, the Mills ratios or, for a regime, each
        rule's part of the mean of its standardised error."""
        indices, layout = self.indices(patterns), self.layout
        given = layout.log_probability if number is None else partial(layout.mean_parts, number=number)

        def evaluate(theta: Array) -> tuple[Array, Array]:
            at = indices(theta)
            each = [given(pattern, at, theta) for pattern in patterns]
            if len(each) == 1:
                return each[0]
            log_p, means = (np.array(part) for part in zip(*each, strict=True))
            return logsumexp(log_p, axis=0), np.einsum("pn,pkn->kn", softmax(log_p, axis=0), means)

        return evaluate


def _require_identified(layout: Layout, positions: Sequence[int]) -> None:
    if hidden := [layout.parameters.labels[position] for position in positions if position in layout.parameters.hidden]:
        raise SpecificationError(
            f"This depends on {listing(hidden)}, which the data do not identify. "
            "Put None in the pattern for a rule that is not reached."
        )


def _pattern_probability(rows: _Rows, pattern: Pattern) -> Predictor:
    _require_identified(rows.layout, rows.layout.among(rows.layout.seen(pattern)))
    selection = rows.selection([pattern])
    return Predictor(
        f"P(pattern {rows.layout.coding.show(pattern)})", lambda theta: np.exp(selection(theta)[0])[:, None]
    )


def _rules_alone(rows: _Rows, what: str, given: Pattern | None) -> Predictor:
    if given is not None:
        return _pattern_probability(rows, given)
    names = [rule.response.name for rule in rows.layout.rules]
    indices = rows.indices([(1,) * len(names)])
    if what == "latent":
        return Predictor("each equation's linear index", lambda theta: indices(theta).T, names, "response")
    coding = rows.layout.coding
    events = "" if coding.all_zero_one else f": {coding.words((1,) * len(names))}"
    return Predictor(f"P(each response is its event{events})", lambda theta: ndtr(indices(theta).T), names, "response")


def _binary_outcome(rows: _Rows, what: str, given: Pattern) -> Predictor:
    rule, outcome = (part.response for part in rows.layout.rules)
    condition, event = f"{rule.name} = {rule.labels[given[0]]}", f"{outcome.name} = {outcome.labels[1]}"
    if what == "latent":
        indices = rows.indices([(UNSEEN, 1)])
        return Predictor("the linear index x'beta", lambda theta: indices(theta)[1][:, None])
    selected = rows.selection([(*given, UNSEEN)])
    if what == "probability":
        return Predictor(f"P({condition})", lambda theta: np.exp(selected(theta)[0])[:, None])
    if what == "parts":
        raise SpecificationError("A binary outcome's probability does not split into a direct and a selection part.")
    both = rows.selection([(*given, 1)])
    if what == "mean":
        return Predictor(f"P({event} and {condition})", lambda theta: np.exp(both(theta)[0])[:, None])
    description = f"P({event})" if given == (UNSEEN,) else f"P({event} | {condition})"
    return Predictor(description, lambda theta: np.exp(both(theta)[0] - selected(theta)[0])[:, None])


def _chosen_regimes(layout: Layout, given: Pattern | None, regime: Any) -> list[int]:
    labels = [part.label for part in layout.regimes]
    if regime is not None:
        return layout.read_regimes([regime], "regime=")
    if given is None or len(labels) == 1:
        return list(range(len(labels)))
    if (number := regime_of(given, [part.patterns for part in layout.regimes])) == NO_REGIME:
        raise SpecificationError(
            f"The pattern {layout.coding.show(given)} has no regime. Pass regime= as well: one of {listing(labels)}."
        )
    return [number]


def _condition(layout: Layout, given: Pattern | None, numbers: list[int]) -> str:
    if given:
        return f"pattern {layout.coding.show(given)}"
    if len(layout.regimes) == 1:
        sides = " or ".join(map(layout.coding.words, layout.regimes[0].patterns))
        return "selected" if layout.coding.all_zero_one else sides
    return "in the regime" if len(numbers) > 1 else f"in {layout.regime_words(numbers[0])}"


def _whose(layout: Layout, numbers: list[int], *, said: bool) -> str:
    """Which regimes a quantity is for, where neither its condition nor the labels 0 and 1 say so."""
    if len(numbers) > 1:
        unclear = layout.is_switching and not layout.coding.all_zero_one
    else:
        unclear = len(layout.regimes) > 1 and not said
    return f", for {' and '.join(map(layout.regime_words, numbers))}" if unclear else ""


def _outcome(rows: _Rows, what: str, given: Pattern | None, numbers: list[int]) -> Predictor:
    layout = rows.layout
    name = " or ".join(dict.fromkeys(layout.regimes[number].response.name for number in numbers))
    where = _condition(layout, given, numbers)
    whose = _whose(layout, numbers, said=given is None and what not in ("latent", "mean"))
    if what == "parts" and len(numbers) > 1:
        raise SpecificationError(
            "The split into direct and selection parts is for one regime. Pass regime= or pattern=."
        )
    each = [_in_regime(rows, what, number, given) for number in numbers]
    if what == "parts":
        return Predictor(
            f"E[{name} | {where}]{whose}", each[0], ["direct", *(rule.response.name for rule in layout.rules)], "part"
        )
    if what == "mean":
        whole = NO_REGIME not in layout.regime_of_pattern and len(numbers) == len(layout.regimes)
        description = f"E[{name}]" + ("" if whole else f"{whose}, counting 0 where it is not seen")
        return Predictor(description, lambda theta: np.sum([part(theta) for part in each], axis=0)[:, None])
    description = {"latent": "the linear index x'beta", "probability": f"P({where})"}.get(what, f"E[{name} | {where}]")
    outputs = [layout.regimes[number].label for number in numbers] if len(numbers) > 1 else None
    return Predictor(
        description + whose, lambda theta: np.column_stack([part(theta) for part in each]), outputs, "regime"
    )


def _in_regime(rows: _Rows, what: str, number: int, given: Pattern | None) -> Function:
    layout = rows.layout
    outcome = layout.outcomes[number]
    if what == "latent":
        return outcome.mean_on(rows.frame)
    if given is not None:
        _require_identified(layout, [*layout.among(layout.seen(given)), *layout.rho[number][layout.seen(given)]])
    selection = rows.selection(
        [given] if given else layout.regimes[number].patterns, None if what == "probability" else number
    )
    if what == "probability":
        return lambda theta: np.exp(selection(theta)[0])
    if what == "parts" and outcome.margin.positions and len(layout.rules) > 1:
        raise SpecificationError(
            "With a flexible margin, selection does not split into a part for each rule. Compare what='conditional' "
            "with what='latent', whose difference is the whole of it."
        )
    moments = outcome.moments(rows.frame)

    def evaluate(theta: Array) -> Array:
        (log_p, parts), (mean, sd) = selection(theta), moments(theta)
        if what == "parts":
            return np.column_stack([mean, (sd * parts).T])
        conditional = mean + sd * parts.sum(axis=0)
        return conditional if what == "conditional" else np.exp(log_p) * conditional

    return evaluate
