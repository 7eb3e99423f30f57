"""Which parameters a figure shows."""

from collections.abc import Sequence

from bayes_ldv._data.regressors import INTERCEPT
from bayes_ldv._errors import SpecificationError, suggestion
from bayes_ldv._families.estimate import UNIDENTIFIED, Estimate

MOST_PANELS = 90


def chosen_labels(
    estimates: Sequence[Estimate], wanted: str | Sequence[str] | None, *, intercepts: bool = False
) -> list[str]:
    """The labels that these names or blocks stand for. By default, all that are identified."""
    known = {
        label: label.partition("[")[0]
        for estimate in estimates
        for label, status in zip(estimate.labels, estimate.status, strict=True)
        if status != UNIDENTIFIED
    }
    labels = []
    if wanted is None:
        labels = [label for label in known if intercepts or not label.endswith(f"{INTERCEPT}]")] or list(known)
    for name in [wanted] if isinstance(wanted, str) else [] if wanted is None else wanted:
        if not (found := [label for label, block in known.items() if name in (label, block)]):
            hint = suggestion(name, [*known.values(), *known])
            raise SpecificationError(f"parameters= names {name!r}, which is not an estimated parameter. {hint}")
        labels += found
    if not 0 < len(labels := list(dict.fromkeys(labels))) <= MOST_PANELS:
        raise SpecificationError(
            f"A figure shows from 1 to {MOST_PANELS} parameters, not {len(labels)}. Choose some with parameters=."
        )
    return labels
