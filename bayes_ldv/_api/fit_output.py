"""Saving a fit, and showing it in other packages' tables."""

from bayes_ldv._api.fit_core import FitCore


class Output(FitCore):
    pass
