"""A fit's predictions, effects and tests."""

from bayes_ldv._api.fit_core import FitCore


class Answers(FitCore):
    pass
