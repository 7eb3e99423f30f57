"""Frequency weights that look like a survey's sampling weights."""

import numpy as np

from bayes_ldv._data.sample import Sample
from bayes_ldv._errors import DataWarning
from bayes_ldv._families.estimate import Note

# Fewer rows than this, or a column of only this many values, may well belong to a table of counts.
_FEW = 30
_LARGE = 50
_MANY_FRACTIONS = 5


def _is_table(sample: Sample, weights: np.ndarray) -> bool:
    """Whether each row is its own combination of a few values, as the cells of a table are."""
    frame = sample.frame[list(sample.columns)]
    cells = frame.loc[:, [not np.array_equal(column, weights) for _, column in frame.items()]]
    return bool((cells.nunique() <= _FEW).all() and not cells.duplicated().any())


def sampling_weight_notes(sample: Sample) -> list[Note]:
    weights = sample.repeats
    if weights is None or len(weights) < _FEW:
        return []
    are_fractions = len(np.unique(weights[weights % 1 != 0])) >= _MANY_FRACTIONS
    if not (are_fractions or np.median(weights) >= _LARGE) or _is_table(sample, weights):
        return []
    text = (
        f"The weights run from {weights.min():.4g} to {weights.max():.6g}, and look like sampling weights. weights= "
        f"counts identical rows, so standard errors, tests and priors treat these {len(weights):,} rows as "
        f"{weights.sum():,.0f} independent observations. For sampling weights, name their column in "
        "survey={'weights': ...} instead."
    )
    return [Note(DataWarning, text)]
