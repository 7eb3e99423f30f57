"""The equations as the user wrote them: a dict from formulas to kinds, or a list of dicts."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from bayes_ldv._data.formulas.grouped import common_text, parse_grouped
from bayes_ldv._data.formulas.parsing import Formula, Need
from bayes_ldv._data.sample import Screen
from bayes_ldv._errors import SpecificationError, listing, suggestion
from bayes_ldv._families.latent.variable import Shape
from bayes_ldv._families.links import PROBIT
from bayes_ldv._families.single.binary import Binary
from bayes_ldv._families.single.censored import Tobit
from bayes_ldv._families.single.continuous import Interval, Linear
from bayes_ldv._families.single.latent import Extras, LatentFamily
from bayes_ldv._families.single.limits import Limits
from bayes_ldv._families.single.ordered import Ordered

# Each kind, with the keys that it takes beside "formula" and "kind".
KINDS = {
    "continuous": ("scale", "margin"),
    "binary": ("scale",),
    "ordered": ("order", "scale"),
    "censored": ("lower", "upper", "scale", "margin"),
    "interval": ("scale", "margin"),
}
_OTHER_NAMES = {"linear": "continuous", "probit": "binary", "oprobit": "ordered", "tobit": "censored"}
_KEYS = ("formula", "kind", *dict.fromkeys(key for keys in KINDS.values() for key in keys))
_EXAMPLE = "{'y ~ d + x': 'continuous', 'd ~ x + z': 'binary'}"


@dataclass(frozen=True, eq=False)
class Entry:
    formula: Formula
    kind: str
    shape: Shape
    limits: Limits | None
    options: Mapping[str, Any]

    @classmethod
    def read(cls, given: Any) -> "Entry":
        if not isinstance(given, Mapping) or "formula" not in given:
            raise SpecificationError(
                f"An equation is a dict such as {{'formula': 'y ~ x', 'kind': 'binary'}}, not {given!r}. Or give one "
                f"dict from formulas to kinds, such as {_EXAMPLE}."
            )
        text, kind = given["formula"], given.get("kind")
        if unknown := [key for key in given if key not in _KEYS]:
            raise SpecificationError(
                f"The equation {text!r} has the unknown key {unknown[0]!r}. {suggestion(unknown[0], _KEYS)}"
            )
        if not isinstance(kind, str) or kind not in KINDS:
            hint = suggestion(_OTHER_NAMES.get(str(kind), kind or ""), KINDS)
            raise SpecificationError(
                f"The equation {text!r} has {f'the unknown kind {kind!r}' if kind else 'no kind'}. {hint}"
            )
        options = {key: value for key, value in given.items() if key not in ("formula", "kind")}
        if refused := [key for key in options if key not in KINDS[kind]]:
            takers = [other for other, keys in KINDS.items() if refused[0] in keys]
            raise SpecificationError(
                f"The {kind} equation {text!r} does not take {refused[0]!r}, which is for the kind {listing(takers)}."
            )
        formula = parse_grouped(text, f"the {kind} equation", responses=2 if kind == "interval" else 1)
        limits = Limits(options.get("lower", 0), options.get("upper")) if kind == "censored" else None
        return cls(formula, kind, Shape.read(options.get("scale"), options.get("margin", "normal")), limits, options)

    @property
    def name(self) -> str:
        return self.formula.response.expression

    @property
    def sources(self) -> set[str]:
        """The columns that its response is made from."""
        return {name for end in self.formula.responses for name in end.columns}

    @property
    def needs(self) -> list[Need]:
        scale, limits = self.shape.scale, self.limits
        return [*self.formula.needs, *(scale.needs if scale else ()), *(limits.columns if limits else ())]

    def alone(self, screen: Screen) -> LatentFamily:
        """The model that this equation would be by itself."""
        text, extras = (
            common_text(self.formula),
            Extras(self.options.get("scale"), margin=self.options.get("margin", "normal")),
        )
        if self.limits:
            return Tobit(text, screen, extras, self.limits)
        if self.kind == "binary":
            return Binary(PROBIT, text, screen, extras, None)
        if self.kind == "ordered":
            return Ordered(PROBIT, text, screen, extras, self.options.get("order"))
        return (Interval if self.kind == "interval" else Linear)(text, screen, extras)


def read_entries(formula: Any) -> list[Entry]:
    if isinstance(formula, Mapping):
        if "formula" in formula:
            formula = [formula]
        else:
            formula = [
                {**(own if isinstance(own, Mapping) else {"kind": own}), "formula": text}
                for text, own in formula.items()
            ]
    if not isinstance(formula, list | tuple) or not formula:
        raise SpecificationError(
            f"A system takes a dict from formulas to kinds, such as {_EXAMPLE}, or a list of dicts."
        )
    entries = [Entry.read(given) for given in formula]
    names = [end.expression for entry in entries for end in entry.formula.responses]
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise SpecificationError(
            f"The system has several equations for {listing(repeated)}. Give each response one. For an outcome with an "
            "equation in each regime, use switching(), or make a column for each that is empty in the others."
        )
    responses = {name for entry in entries for name in entry.sources}
    uppers = {name for entry in entries for end in entry.formula.responses[1:] for name in end.columns}
    for entry in entries:
        if limits := sorted(responses.intersection(entry.limits.columns if entry.limits else ())):
            raise SpecificationError(
                f"The limit {limits[0]!r} of {entry.name!r} is a response too. A limit must be given from outside."
            )
        if used := sorted(uppers.intersection([*entry.formula.columns, *getattr(entry.shape.scale, "columns", ())])):
            raise SpecificationError(
                f"{used[0]!r} is an interval's upper end, and a regressor of {entry.name!r}. The lower end names that "
                "response: use it instead."
            )
    return entries
