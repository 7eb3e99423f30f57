"""Read formulas and data into each kind of selection system."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from bayes_ldv._data import responses
from bayes_ldv._data.equation import Equation
from bayes_ldv._data.formulas.grouped import parse_grouped
from bayes_ldv._data.formulas.parsing import Formula
from bayes_ldv._data.frames import level_name
from bayes_ldv._data.responses import Response
from bayes_ldv._data.sample import Sample, Screen
from bayes_ldv._errors import DataError, DataWarning, SpecificationError, listing
from bayes_ldv._families.estimate import Note
from bayes_ldv._families.groups.members import find_groups
from bayes_ldv._families.latent.variable import Shape
from bayes_ldv._families.selection.coding import Coding
from bayes_ldv._families.selection.empty_patterns import empty_pattern_notes
from bayes_ldv._families.selection.layout import Layout, Regime, Rule
from bayes_ldv._families.selection.patterns import NO_REGIME, Pattern, completions, find_patterns, regime_of
from bayes_ldv._families.selection.system import SelectionSystem
from bayes_ldv._numerics.compiler import Mask
from bayes_ldv._numerics.orthant.select import DEFAULT_ACCURACY, orthant_kernel

MAX_RULES = 8

# group= and mundlak=.
type Panel = tuple[str | None, Any]
type Regimes = dict[str, tuple[list[Pattern], Formula]]


def heckman(formula: str, screen: Screen, selection: str, outcome: str, shape: Shape, panel: Panel) -> SelectionSystem:
    if outcome not in ("continuous", "binary"):
        raise SpecificationError(f"outcome={outcome!r} is not an option. Use 'continuous' or 'binary'.")
    rule, main = parse_grouped(selection, "selection="), parse_grouped(formula)
    if outcome == "continuous":
        return _system(
            "Heckman selection model", screen, [rule], lambda _: {"": ([(1,)], main)}, shape, panel, names_rules=False
        )
    if shape:
        raise SpecificationError(
            "scale=, margin=, errors= and copula= are for a continuous outcome. Leave them out for a binary one."
        )
    coding = Coding(_screen_rules(screen, [rule], sequential=False))
    selected = coding.rules[0].values == 1
    _require_outcome(screen, main, selected)
    if groups := find_groups(screen, [main, rule], *panel):
        rule, main = groups.extended(rule), groups.extended(main)
    sample, selected = groups.sample if groups else screen.sample(), selected[screen.kept]
    _require_rows(sample, selected, "The selected sample", main, [(1,)], coding)
    y = responses.binary(main.response.evaluate(sample.frame, selected))
    rules = [_rule("gamma", rule, sample), Rule("beta", y, Equation(main, sample, selected))]
    return SelectionSystem(
        "Probit with sample selection", Layout(sample, rules, [], DEFAULT_ACCURACY, binary_outcome=True), groups=groups
    )


def switching(formula: Any, screen: Screen, selection: str, shape: Shape, panel: Panel) -> SelectionSystem:
    def regimes(coding: Coding) -> Regimes:
        texts = formula
        if isinstance(formula, Mapping):
            texts = dict(zip(coding.read_sides(list(formula), "formula's keys"), formula.values(), strict=True))
            if len(texts) < len(formula):
                raise SpecificationError(f"formula's keys, {listing(formula)}, name a regime twice. Give each once.")
        return _with_formulas({"0": [(0,)], "1": [(1,)]}, texts)

    return _system(
        "Switching regression",
        screen,
        [parse_grouped(selection, "selection=")],
        regimes,
        shape,
        panel,
        names_rules=False,
    )


def multivariate_probit(formulas: Any, screen: Screen, accuracy: float | None, panel: Panel) -> SelectionSystem:
    rules = _parse_rules(formulas, "formula")
    if len(rules) < 2:
        raise SpecificationError("A multivariate probit needs a list of at least two formulas. For one, use probit().")
    return _system("Multivariate probit", screen, rules, lambda _: {}, Shape(), panel, accuracy=accuracy)


def multi_selection(
    formula: Any, screen: Screen, selection: Any, regimes: Any, accuracy: float | None, shape: Shape, panel: Panel
) -> SelectionSystem:
    rules = _parse_rules(selection, "selection=")
    if shape.joint_option and len(rules) > 1:
        raise SpecificationError(
            f"{shape.joint_option} is for one rule, and selection= has {len(rules)}. Leave it out: margin='flexible' "
            "and scale= work with any number."
        )
    if regimes is None and isinstance(formula, Mapping):
        raise SpecificationError("A formula for each regime needs regimes= as well, to say which patterns each covers.")

    def read(coding: Coding) -> Regimes:
        return _with_formulas({"": [(1,) * len(rules)]} if regimes is None else coding.read_regimes(regimes), formula)

    return _system("Selection system", screen, rules, read, shape, panel, sequential=True, accuracy=accuracy)


def _parse_rules(formulas: Any, role: str) -> list[Formula]:
    formulas = [formulas] if isinstance(formulas, str) else formulas
    if not isinstance(formulas, Sequence) or not formulas:
        raise SpecificationError(f"{role} takes a list of formulas, such as ['work ~ age', 'answer ~ educ'].")
    if len(formulas) > MAX_RULES:
        raise SpecificationError(
            f"{role} has {len(formulas)} rules, and the limit is {MAX_RULES}. Merge or remove some."
        )
    rules = [parse_grouped(formula, role) for formula in formulas]
    names = [rule.response.expression for rule in rules]
    if repeated := {name for name in names if names.count(name) > 1}:
        raise SpecificationError(f"{role} has several formulas for {listing(repeated)}. Give each response one.")
    return rules


def _with_formulas(regimes: dict[str, list[Pattern]], formula: Any) -> Regimes:
    texts = (
        {level_name(name): text for name, text in formula.items()}
        if isinstance(formula, Mapping)
        else dict.fromkeys(regimes, formula)
    )
    if set(texts) != set(regimes):
        raise SpecificationError(
            f"formula has the keys {listing(texts)}, but the regimes are {listing(regimes)}. Give one formula for each."
        )
    return {name: (patterns, parse_grouped(texts[name])) for name, patterns in regimes.items()}


def _screen_rules(screen: Screen, rules: list[Formula], *, sequential: bool) -> list[Response]:
    """Leave out the rows that lack what their rules need. Returns each rule's value in every row."""
    unseen = [screen.empty(rule.response.needs(screen.frame), "selection=") for rule in rules]
    if sequential:
        screen.lacking(np.all(unseen, axis=0), "every rule is empty")
    for rule, empty in zip(rules, unseen, strict=True):
        screen.require(
            [*(() if sequential else rule.response.needs(screen.frame)), *rule.needs], ~empty if sequential else None
        )
    screen.sample()
    return [responses.binary(rule.response.evaluate(screen.frame, screen.kept)) for rule in rules]


def _require_outcome(screen: Screen, formula: Formula, rows: Mask) -> None:
    screen.require([*formula.response.needs(screen.frame), *formula.needs], rows, rows=" in a selected row")


def _require_rows(
    sample: Sample, rows: Mask, what: str, formula: Formula, patterns: list[Pattern], coding: Coding
) -> None:
    needed = len(formula.terms) + 1 + len(patterns[0])
    if max(int(rows.sum()), float(sample.frequencies @ rows)) <= needed:
        raise DataError(
            f"{what} ({', '.join(map(coding.show, patterns))}) has {rows.sum()} row(s) with "
            f"{formula.response.expression!r} and its regressors: too few for {needed} parameters. Check that each "
            "rule's later value (1, True, or the later label) means selected, write None in a pattern for a rule that "
            "is not reached, or merge regimes."
        )


def _rule(block: str, formula: Formula, sample: Sample) -> Rule:
    response = responses.binary(formula.response.evaluate(sample.frame))
    return Rule(block, response, Equation(formula, sample, ~np.isnan(response.values)))


def _system(
    title: str,
    screen: Screen,
    rules: list[Formula],
    read_regimes: Callable[[Coding], Regimes],
    shape: Shape,
    panel: Panel,
    *,
    names_rules: bool = True,
    sequential: bool = False,
    accuracy: float | None = None,
) -> SelectionSystem:
    accuracy = _checked_accuracy(accuracy, len(rules))
    coding = Coding(_screen_rules(screen, rules, sequential=sequential))
    regimes = read_regimes(coding)
    for _, formula in regimes.values():
        if formula.response in [rule.response for rule in rules]:
            raise SpecificationError(
                f"{formula.response.expression!r} is both the outcome and a rule. Give each its own column."
            )
    patterns, pattern_of_row = find_patterns([rule.values for rule in coding.rules])
    owners = np.array([regime_of(pattern, [own for own, _ in regimes.values()]) for pattern in patterns])
    for number, (_, formula) in enumerate(regimes.values()):
        _require_outcome(screen, formula, owners[pattern_of_row] == number)
        shape.screen(screen, owners[pattern_of_row] == number)
    if groups := find_groups(screen, [*(formula for _, formula in regimes.values()), *rules], *panel):
        rules = [groups.extended(rule) for rule in rules]
        regimes = {name: (own, groups.extended(formula)) for name, (own, formula) in regimes.items()}
    sample, pattern_of_row = groups.sample if groups else screen.sample(), pattern_of_row[screen.kept]

    built, notes, regime_of_row = [], [], owners[pattern_of_row]
    for number, (name, (own, formula)) in enumerate(regimes.items()):
        rows = regime_of_row == number
        _require_rows(sample, rows, f"Regime {name!r}" if name else "The selected sample", formula, own, coding)
        sharing = [k for k, (_, other) in enumerate(regimes.values()) if other.response == formula.response]
        seen = np.isin(regime_of_row, sharing)
        response = responses.continuous(formula.response.evaluate(sample.frame, seen), seen)
        built.append(Regime(name, own, response, Equation(formula, sample, rows), shape.equation(sample, rows)))
        has_outcome = ~screen.empty(formula.response.needs(screen.frame))[screen.kept]
        covered = set().union(*map(completions, own))
        undecided = [
            owner == NO_REGIME and bool(completions(pattern) & covered)
            for pattern, owner in zip(patterns, owners, strict=True)
        ]
        if lost := int((np.array(undecided)[pattern_of_row] & has_outcome).sum()):
            text = (
                f"{lost} row(s) have {response.name!r} but lack a rule that would place them in a regime, so their "
                "outcome is not used. Fill in the rule, or put None for it in the regime's pattern."
            )
            notes.append(Note(DataWarning, text))
    parts = [_rule(f"gamma_{rule.response.expression}" if names_rules else "gamma", rule, sample) for rule in rules]
    layout = Layout(sample, parts, built, accuracy, names_rules, shape=shape)
    return SelectionSystem(shape.title(title), layout, [*dict.fromkeys(notes), *empty_pattern_notes(layout)], groups)


def _checked_accuracy(accuracy: float | None, n_rules: int) -> float:
    if accuracy is None:
        return DEFAULT_ACCURACY
    try:
        orthant_kernel(n_rules, accuracy)
    except (TypeError, ValueError) as error:
        raise SpecificationError(f"accuracy={accuracy!r} cannot be used: {error}") from None
    return accuracy
