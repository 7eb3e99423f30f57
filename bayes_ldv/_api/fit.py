"""The result of an estimator."""

from bayes_ldv._api.fit_answers import Answers
from bayes_ldv._api.fit_checks import Checks
from bayes_ldv._api.fit_output import Output


class Fit(Answers, Checks, Output):
    """Estimates by label. A parameter that the data do not determine is NaN, and `status` says why."""
