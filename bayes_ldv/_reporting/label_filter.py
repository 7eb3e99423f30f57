"""Which parameters a table or a figure shows."""

import re
from collections.abc import Collection, Sequence

from bayes_ldv._analysis.effects.evaluation_rows import distinct
from bayes_ldv._analysis.expressions import named
from bayes_ldv._data.regressors import INTERCEPT
from bayes_ldv._errors import SpecificationError, suggestion
from bayes_ldv._families.estimate import UNIDENTIFIED, Estimate
from bayes_ldv._inference.result import Result

MOST_PANELS = 90


def _levels_of(term: str, labels: Sequence[str]) -> list[int]:
    """The labels of a factor's levels or a spline's columns."""
    own = re.compile(rf"(\[|, ){re.escape(term)}\[(?!.*\]:).*\]\]$")
    return [k for k, label in enumerate(labels) if own.search(label)]


def matching(labels: Sequence[str], wanted: str | Sequence[str]) -> list[str]:
    """The labels that these labels, blocks or terms stand for, in the order asked for."""
    chosen = []
    for name in distinct(wanted):
        if not (isinstance(name, str) and (found := named(name, labels) or _levels_of(name, labels))):
            hint = suggestion(name, [*(label.partition("[")[0] for label in labels), *labels])
            raise SpecificationError(f"parameters= names {name!r}, which is not an estimated parameter. {hint}")
        chosen += [labels[k] for k in found]
    if not chosen:
        raise SpecificationError("parameters= is empty. Name labels, blocks or terms, or leave it out.")
    return distinct(chosen)


def aligned_labels(result: Result, beside: Collection[Result]) -> list[str]:
    """A fit's labels among other fits: a single equation's ``beta`` is ``beta_y`` where a system for y has that."""
    names = [response.name for response in result.family.responses]
    if len(names) > 1:
        return list(result.estimate.labels)
    systems = [other for other in beside if names[0] in [response.name for response in other.family.responses]]
    blocks = {label.partition("[")[0] for other in systems for label in other.estimate.labels}
    blocks -= {label.partition("[")[0] for label in result.estimate.labels}
    parts = (label.partition("[") for label in result.estimate.labels)
    return [(own if (own := f"{block}_{names[0]}") in blocks else block) + "".join(rest) for block, *rest in parts]


def chosen_labels(
    estimates: Sequence[Estimate], wanted: str | Sequence[str] | None, *, intercepts: bool = False
) -> list[str]:
    """A figure's parameters. By default, all that are identified."""
    known = distinct(
        label
        for estimate in estimates
        for label, status in zip(estimate.labels, estimate.status, strict=True)
        if status != UNIDENTIFIED
    )
    if wanted is None:
        labels = [label for label in known if intercepts or not label.endswith(f"{INTERCEPT}]")] or known
    else:
        labels = matching(known, wanted)
    if not 0 < len(labels) <= MOST_PANELS:
        raise SpecificationError(
            f"A figure shows from 1 to {MOST_PANELS} parameters, not {len(labels)}. Choose some with parameters=."
        )
    return labels
