"""The keys of `survey=`, checked before any data are read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
import pandas as pd

from bayes_ldv._errors import SpecificationError, listing, suggestion
from bayes_ldv._numerics.compiler import Array

COLUMN_KEYS = ("weights", "psu", "strata", "fpc", "subpopulation")
KEYS = (*COLUMN_KEYS, "replicates", "scale")
# A model's specification gains this key: each stratum's number of PSUs in the data as they were passed. With it, the
# rows in use alone give the whole design again, which is all that a saved fit or a refit has.
SAMPLED = "_sampled"

_OTHER_NAMES = {"cluster": "psu", "clusters": "psu", "id": "psu", "ids": "psu", "pweight": "weights"} | {
    "domain": "subpopulation",
    "subpop": "subpopulation",
    "subset": "subpopulation",
    "repweights": "replicates",
}
_SCALES = (
    "With R replicates it is (R - 1) / R for a jackknife, 1 / R for balanced half-samples or a bootstrap, "
    "1 / (R * (1 - k)**2) for Fay's factor k, and 4 / R for successive differences. The survey's guide gives it."
)


@dataclass(frozen=True, eq=False)
class SurveyOptions:
    weights: str | None
    psu: str | None
    strata: str | None
    fpc: str | None
    subpopulation: str | None
    replicates: list[str]
    # One for each replicate.
    scales: Array
    sampled: Mapping[str, int]

    @classmethod
    def read(cls, given: Any, columns: pd.Index) -> "SurveyOptions":
        if not isinstance(given, Mapping):
            raise SpecificationError(
                "survey= takes a dict such as {'weights': 'w', 'psu': 'village', 'strata': 'region'}, "
                f"not {repr(given) if isinstance(given, str) else f'a {type(given).__name__}'}."
            )
        for key in given.keys() - {*KEYS, SAMPLED}:
            hint = f"Did you mean {_OTHER_NAMES[key]!r}?" if key in _OTHER_NAMES else suggestion(key, KEYS)
            raise SpecificationError(f"survey= has no key {key!r}. {hint}")
        if all(given.get(key) is None for key in KEYS):
            raise SpecificationError(f"survey= describes no design. Give any of {listing(KEYS)}, or leave it out.")
        replicates = _replicate_columns(given.get("replicates"), columns)
        if replicates and (both := [key for key in ("psu", "strata", "fpc") if given.get(key) is not None]):
            raise SpecificationError(
                f"survey= has both 'replicates' and {listing(both)}. Replicate weights already carry the strata, the "
                "PSUs and any correction, so give one or the other."
            )
        names: list[Any] = [given.get(key) for key in COLUMN_KEYS]
        weights, psu, strata, fpc, subpopulation = names
        scales = _scales(given.get("scale"), len(replicates))
        return cls(weights, psu, strata, fpc, subpopulation, replicates, scales, given.get(SAMPLED, {}))

    @property
    def columns(self) -> list[tuple[str, str]]:
        """Each column that is named, and its role in the words of a message."""
        named = [(getattr(self, key), key) for key in COLUMN_KEYS] + [(name, "replicates") for name in self.replicates]
        return [(name, role(key)) for name, key in named if name is not None]


def role(key: str) -> str:
    return f"survey={{{key!r}: ...}}"


def _replicate_columns(given: Any, columns: pd.Index) -> list[str]:
    if given is None:
        return []
    if isinstance(given, str):
        names = [name for name in columns if isinstance(name, str) and fnmatchcase(name, given)]
    else:
        names = list(given) if isinstance(given, Sequence | pd.Index | np.ndarray) else []
    if len(names) < 2 or not all(isinstance(name, str) for name in names):
        found = f"{given!r} matches {len(names)} column(s)" if isinstance(given, str) else "this is neither"
        raise SpecificationError(
            f"{role('replicates')} takes the names of two or more columns, or a pattern such as 'repwt*', but {found}."
        )
    if repeated := [name for name in dict.fromkeys(names) if names.count(name) > 1]:
        raise SpecificationError(f"{role('replicates')} names {listing(repeated)} twice. Name each column once.")
    return list(map(str, names))


def _scales(given: Any, count: int) -> Array:
    if not count:
        if given is not None:
            raise SpecificationError("survey= has 'scale', which is for replicate weights. Add 'replicates' too.")
        return np.empty(0)
    if given is None:
        raise SpecificationError(
            f"Replicate weights need {role('scale')}, the factor on the sum of their squared deviations. {_SCALES}"
        )
    scales = np.asarray(given) if isinstance(given, Sequence | np.ndarray | pd.Series) else np.full(count, given)
    if scales.shape != (count,) or scales.dtype.kind not in "fiu" or not (np.isfinite(scales) & (scales > 0)).all():
        raise SpecificationError(
            f"{role('scale')} takes a positive number, or one for each of the {count} replicates, not {given!r}. "
            f"{_SCALES}"
        )
    return scales.astype(float)
