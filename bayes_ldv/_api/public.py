"""Everything that `bayes_ldv` exports. These names are kept for good; all else is private."""

from bayes_ldv import datasets
from bayes_ldv._api.comparison import compare, plot_coefficients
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
from bayes_ldv._api.files import load, table
from bayes_ldv._api.fit import Fit
from bayes_ldv._api.hypotheses import lm_test, lr_test
from bayes_ldv._api.model import Model
from bayes_ldv._api.posterior import Posterior
from bayes_ldv._api.studies import bootstrap, calibrate, monte_carlo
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
    "bootstrap",
    "calibrate",
    "cloglog",
    "compare",
    "conditional_logit",
    "datasets",
    "heckman",
    "interval",
    "linear",
    "lm_test",
    "load",
    "logit",
    "lr_test",
    "monte_carlo",
    "multi_selection",
    "multinomial_logit",
    "multivariate_probit",
    "nested_logit",
    "ordered_logit",
    "ordered_probit",
    "plot_coefficients",
    "probit",
    "read",
    "switching",
    "table",
    "tobit",
    "tobit3",
    "truncated",
    "wide_to_long",
]
