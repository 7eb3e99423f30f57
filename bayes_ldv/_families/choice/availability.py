"""Which alternatives are on offer, from columns in any coding."""

import numpy as np
import pandas as pd

from bayes_ldv._data.frames import level_name, plain, row_name
from bayes_ldv._errors import DataError, DataWarning, listing, warn
from bayes_ldv._numerics.compiler import Mask

_MEANINGS = dict.fromkeys(("1", "true", "t", "yes", "y", "available"), True) | dict.fromkeys(
    ("0", "false", "f", "no", "n", "unavailable", "not available"), False
)


def _spelling(value: object) -> str:
    text = level_name(value).strip().casefold()
    number = pd.to_numeric(text, errors="coerce")
    return level_name(float(number)) if np.isfinite(number) else text


def _values_on_offer(values: list[str], of_chosen: list[str], names: list[str]) -> list[str]:
    """What the words and 0 and 1 say. In another coding, a chosen alternative shows which value means on offer."""
    if all(value in _MEANINGS for value in values):
        return [value for value in values if _MEANINGS[value]]
    if "0" in values and all(value.isdecimal() for value in values) and "0" not in of_chosen:
        # Counts, such as the cars in a household. One that no chosen alternative has may be a code for no answer.
        offered = [value for value in values if value != "0"]
        if set(offered) == set(of_chosen):
            return offered
    elif len(values) <= 2 and len(of_chosen) == 1 and _MEANINGS.get(of_chosen[0], True):
        offered = of_chosen
    else:
        raise DataError(
            f"available= names {listing(names)}, with the values {listing(values)}, and it is not clear which mean "
            "that an alternative is on offer. Recode them as 1 for on offer and 0 for not."
        )
    if others := [value for value in values if value not in offered]:
        warn(
            f"In {listing(names)}, took {listing(offered)} to mean on offer, and {listing(others)} not: no chosen "
            f"alternative has {listing(value for value in values if value not in of_chosen)}. To be sure, recode them "
            "as 1 and 0.",
            DataWarning,
        )
    return offered


def on_offer(frame: pd.DataFrame, names: list[str], chosen: Mask) -> Mask:
    """For each row and alternative, given a column for each alternative. An empty cell is not on offer."""
    cells = np.empty(chosen.shape, dtype=object)
    for k, name in enumerate(names):
        codes, found = pd.factorize(plain(frame[name]))
        cells[:, k] = np.array([*map(_spelling, found), ""], dtype=object)[codes]
    values, of_chosen = (sorted(set(part.ravel()) - {""}) for part in (cells, cells[chosen]))
    offered = np.isin(cells, _values_on_offer(values, of_chosen, list(dict.fromkeys(names))))
    if (lost := chosen & ~offered).any():
        row, k = np.argwhere(lost)[0]
        warn(
            f"{lost.sum():,} case(s) chose an alternative that is not on offer, and are left with no choice. The first "
            f"is row {row_name(frame, row)}, where {names[k]!r} is {cells[row, k] or 'empty'}. Correct or remove them.",
            DataWarning,
        )
    return offered
