"""A selection system whose groups have an effect in each equation: the effects' names, and predictions over them."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_ldv._errors import SpecificationError
from bayes_ldv._families.base import Predictor
from bayes_ldv._families.groups.averages import as_pooled, by_quadrature, is_poolable, over_groups
from bayes_ldv._families.groups.effects import GroupEffects
from bayes_ldv._families.selection.layout import Layout
from bayes_ldv._families.selection.predictions import selection_predictor
from bayes_ldv._numerics.compiler import Array

_MOST_RULES_BY_QUADRATURE = 2


def effect_names(layout: Layout) -> list[tuple[int, str, str]]:
    """Each equation's number, name and suffix, with the outcomes first."""
    rules = [rule.response.name for rule in layout.rules]
    if layout.binary_outcome:
        return [(1, rules[1], ""), (0, "selection", "_selection")]
    outcomes = [(len(rules) + k, regime.label, regime.block("")) for k, regime in enumerate(layout.regimes)]
    return outcomes + [(k, name, f"_{name}") for k, name in enumerate(rules if layout.names_rules else ["selection"])]


def over_all_groups(
    layout: Layout, effects: GroupEffects, frame: pd.DataFrame, within: Predictor, what: str, **options: Any
) -> Predictor:
    if what == "latent":
        return within
    chance, rules = None, layout.variables[: len(layout.rules)]
    if what in ("conditional", "parts"):
        condition = options if options.get("pattern") is None else {"pattern": options["pattern"]}
        chance = selection_predictor(layout, frame, "probability", **condition).evaluate
    if is_poolable(effects) and not layout.shape.joint_option:
        return over_groups(
            within, lambda theta: within.evaluate(as_pooled(effects, layout.variables, theta)[0]), chance
        )
    most = 1 if what == "parts" else _MOST_RULES_BY_QUADRATURE
    if len(rules) > most:
        asked = "split=True" if what == "parts" else f"what={what!r}"
        raise SpecificationError(
            f"With random slopes, scale=, margin= or an offset, {asked} works for "
            f"up to {most} rule(s), and this model has {len(rules)}. Average over model.simulate() instead."
        )
    average = by_quadrature(effects, frame, rules, within.evaluate, chance)

    def parts(theta: Array) -> Array:
        """The mean of the outcome's effect among the selected is selection too."""
        direct = within.evaluate(theta)[:, 0]
        return np.column_stack([direct, average(theta).sum(axis=1) - direct])

    return over_groups(within, parts if what == "parts" else average, chance)
