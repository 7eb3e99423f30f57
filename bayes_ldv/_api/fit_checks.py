"""A fit's diagnostics of selection, identification and fit."""

from bayes_ldv._api.fit_core import FitCore


class Checks(FitCore):
    pass
