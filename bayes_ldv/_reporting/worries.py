"""Whatever should worry the reader of a report, the worst first."""

import numpy as np

from bayes_ldv import _errors
from bayes_ldv._analysis.checks.predictive import Replication
from bayes_ldv._inference.result import Result
from bayes_ldv._reporting.layout import number

_GROSS_MISS, _MISS = "gross miss", "miss"
# First what makes the numbers meaningless, then what makes them wrong, and then what makes them uncertain.
_ORDER = (
    _errors.ConvergenceWarning,
    _errors.SeparationWarning,
    _errors.AssumptionWarning,
    _GROSS_MISS,
    _errors.MultipleModesWarning,
    _errors.BoundaryWarning,
    _errors.IdentificationWarning,
    _MISS,
    _errors.PriorWarning,
)
# In standard deviations of the replicates.
_FAR, _GROSS = 3.0, 5.0
_MOST_MISSES = 3


def _misses(check: Replication) -> list[tuple[object, str]]:
    table = check.table
    distances = ((table["observed"] - check.replicates.mean()) / check.replicates.std()).abs()
    is_far = (distances > _FAR) & ((table["p_greater"] - 0.5).abs() > 0.495)
    distances = distances[is_far].sort_values(ascending=False)
    if distances.empty:
        return []
    parts = [
        f"{name} is {number(table.loc[name, 'observed'], 3)}, where it expects "
        f"{number(table.loc[name, 'replicated'], 3)}"
        + f" ({gap:.0f} standard deviations away)"
        * bool(np.isfinite(gap))
        for name, gap in distances[:_MOST_MISSES].items()
    ]
    more = f" It misses {len(distances) - _MOST_MISSES} more." * (len(distances) > _MOST_MISSES)
    text = f"The model does not reproduce the data: {'; '.join(parts)}.{more} See the predictive check."
    return [(_GROSS_MISS if distances.iloc[0] > _GROSS else _MISS, text)]


def worries(result: Result, check: Replication | None) -> list[str]:
    """The fit's warnings, and what its predictive check misses."""
    found: list[tuple[object, str]] = [(note.category, note.text) for note in result.notes]
    found += _misses(check) if check else []
    found.sort(key=lambda each: _ORDER.index(each[0]) if each[0] in _ORDER else len(_ORDER))
    return [text for _, text in found]
