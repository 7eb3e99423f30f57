# ruff: noqa
"""Everything that `bayes_ldv` exports. These names are kept for good; all else is private."""

from bayes_ldv import datasets
from bayes_ldv._api.factories import (
    cloglog,
    conditional_logit,
    heckman,
    interval,
    linear,
    logit,
    multi_selection,
    multinomial_logit,
    multivariate_probit,
    nested_logit,
    ordered_logit,
    ordered_probit,
    probit,
    switching,
    tobit,
    tobit3,
    truncated,
)
from bayes_ldv._api.fit import Fit
from bayes_ldv._api.model import Model
from bayes_ldv._api.posterior import Posterior
from bayes_ldv._data.reading.files import read
from bayes_ldv._errors import (
    BoundaryWarning,
    ConvergenceWarning,
    DataError,
    DataWarning,
    IdentificationWarning,
    LdvWarning,
    MultipleModesWarning,
    PriorWarning,
    SeparationWarning,
    SpecificationError,
)
from bayes_ldv._families.choice.sets import wide_to_long

__all__ = [
    "BoundaryWarning",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "Fit",
    "IdentificationWarning",
    "LdvWarning",
    "Model",
    "MultipleModesWarning",
    "Posterior",
    "PriorWarning",
    "SeparationWarning",
    "SpecificationError",
    "cloglog",
    "conditional_logit",
    "datasets",
    "heckman",
    "interval",
    "linear",
    "logit",
    "multi_selection",
    "multinomial_logit",
    "multivariate_probit",
    "nested_logit",
    "ordered_logit",
    "ordered_probit",
    "probit",
    "read",
    "switching",
    "tobit",
    "tobit3",
    "truncated",
    "wide_to_long",
]

from bayes_ldv._api import hypotheses as _hypotheses
from bayes_ldv._api.hypotheses import *
__all__ += _hypotheses.__all__

from bayes_ldv._api import comparison as _comparison
from bayes_ldv._api.comparison import *
__all__ += _comparison.__all__

from bayes_ldv._api import files as _files
from bayes_ldv._api.files import *
__all__ += _files.__all__

from bayes_ldv._api import studies as _studies
from bayes_ldv._api.studies import *
__all__ += _studies.__all__
