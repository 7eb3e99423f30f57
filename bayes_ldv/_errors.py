"""The errors and warnings that the package raises."""

import difflib
import os
import warnings
from collections.abc import Iterable


class DataError(ValueError):
    """The data cannot be used as they are. The message gives the cause, the culprit and a remedy."""


class SpecificationError(ValueError):
    """A formula, an option or a prior is wrong, or does not apply to this model."""


class LdvWarning(UserWarning):
    """The base of every warning from this package."""


class DataWarning(LdvWarning):
    """Rows were left out, or something about the data had to be guessed."""


class ConvergenceWarning(LdvWarning):
    """The optimiser, the quadrature or the sampler failed its checks. Do not publish the numbers."""


class BoundaryWarning(LdvWarning):
    """An estimate is on, or beyond, the edge of its range, where the usual standard errors do not hold."""


class SeparationWarning(LdvWarning):
    """Some regressors predict the response perfectly, so their coefficients have no finite ML estimate."""


class IdentificationWarning(LdvWarning):
    """The data identify a parameter weakly, only through the assumption of normality, or not at all."""


class MultipleModesWarning(LdvWarning):
    """The likelihood or the posterior has more than one peak."""


class PriorWarning(LdvWarning):
    """The prior, not the data, decides part of the answer."""


class AssumptionWarning(LdvWarning):
    """The data reject the assumed shape of the errors, and the answer changes without that assumption."""


def warn(message: str, category: type[LdvWarning]) -> None:
    """Warn, pointing at the caller's own line."""
    warnings.warn(message, category, skip_file_prefixes=(os.path.dirname(__file__),))


def suggestion(name: object, candidates: Iterable[object]) -> str:
    """A sentence that names the nearest candidate, or lists them if none is near."""
    by_folded = {str(candidate).casefold(): str(candidate) for candidate in candidates}
    nearest = difflib.get_close_matches(str(name).casefold(), by_folded, n=1)
    if nearest:
        return f"Did you mean {by_folded[nearest[0]]!r}?"
    return f"Choose from {listing(by_folded.values(), most=12)}." if by_folded else "There are none to choose from."


def listing(items: Iterable[object], most: int = 8) -> str:
    """Quoted items for a message, cut short after `most`."""
    quoted = [repr(str(item)) if isinstance(item, str) else str(item) for item in items]
    return ", ".join(quoted[:most]) + (f" and {len(quoted) - most} more" if len(quoted) > most else "")
