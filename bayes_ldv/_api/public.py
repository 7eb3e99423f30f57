"""Everything that `bayes_ldv` exports. These names are kept for good; all else is private."""

import pkgutil
from importlib import import_module

from bayes_ldv import datasets
from bayes_ldv._api import factories
from bayes_ldv._api.fit import Fit
from bayes_ldv._api.functions.comparison import compare, plot_coefficients
from bayes_ldv._api.functions.files import load, table
from bayes_ldv._api.functions.hypotheses import lm_test, lr_test
from bayes_ldv._api.functions.imputations import pool
from bayes_ldv._api.functions.studies import bootstrap, calibrate, monte_carlo
from bayes_ldv._api.model import Model
from bayes_ldv._api.posterior import Posterior
from bayes_ldv._api.specification import FACTORIES
from bayes_ldv._data.reading.files import read
from bayes_ldv._errors import (
    AssumptionWarning,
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
    "AssumptionWarning",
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
    "bootstrap",
    "calibrate",
    "compare",
    "datasets",
    "lm_test",
    "load",
    "lr_test",
    "monte_carlo",
    "plot_coefficients",
    "pool",
    "read",
    "table",
    "wide_to_long",
]

for _module in pkgutil.iter_modules(factories.__path__, f"{factories.__name__}."):
    import_module(_module.name)
globals().update(FACTORIES)
__all__.extend(FACTORIES)
__all__.sort()
