"""The factory of systems of any equations."""

from collections.abc import Mapping, Sequence
from typing import Any

from bayes_ldv._api.factory import Definition, factory
from bayes_ldv._data.sample import Screen
from bayes_ldv._families.system.family import System


@factory
def system(
    formula: Mapping[str, Any] | Sequence[Mapping[str, Any]],
    data: Any,
    *,
    group: str | None = None,
    mundlak: Sequence[str] | None = None,
    priors: Any = None,
    weights: str | None = None,
    survey: Mapping[str, Any] | None = None,
    missing: str = "drop",
) -> Definition:
    """Any equations with jointly normal errors: endogenous regressors, treatments and selection, in any mix.

    An equation is absent from a row whose response is empty, which is how selection is written. A response may be a
    regressor of other equations, with no circles. The labels are ``beta_y[term]``, ``sigma_y``, ``cutpoints_y[a|b]``
    and ``rho[y1|y2]``, where y is a response's name.

    Parameters
    ----------
    formula
        A dict from each formula to its kind, such as ``{'y ~ d + x': 'binary', 'd ~ x + z': 'continuous'}``, or a list
        of dicts with the keys ``'formula'`` and ``'kind'``. The kinds are ``'continuous'``, ``'binary'``,
        ``'ordered'``, ``'censored'`` and ``'interval'`` (written ``'low + high ~ x'``, and named by its lower end).
        Such a dict may also hold ``'lower'`` and ``'upper'`` as in `tobit`, ``'order'`` as in `ordered_probit`, and
        ``'scale'`` and ``'margin'`` as in `linear`.
    group
        A column of ids. Each group gets an effect in each equation: ``sigma_u_y`` and ``rho_u[y1|y2]``.
    """
    return System(formula, Screen(data, weights, missing, survey), group, mundlak), priors
