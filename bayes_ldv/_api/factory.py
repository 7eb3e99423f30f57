"""The decorator that turns the definition of a family into a public factory."""

import copy
import functools
import inspect
from collections.abc import Callable
from typing import Any

from bayes_ldv._api.model import Model
from bayes_ldv._api.specification import FACTORIES, Specification
from bayes_ldv._data.given_columns import with_given_columns
from bayes_ldv._errors import SpecificationError, listing, suggestion
from bayes_ldv._families.base import Family
from bayes_ldv._numerics.threads import one_blas_thread

# What the body of a factory returns: the family, and the priors as the user gave them.
type Definition = tuple[Family, Any]

_SHARED_DOCS = {
    "data": "A pandas or polars data frame, or the path of a file that `read` opens. It is never changed.",
    "scale": "A formula such as ``'~ z'``. The error's sd is multiplied by ``exp(z'delta)``.",
    "margin": (
        "``'normal'``, or ``'flexible'`` for a sinh-arcsinh error with parameters ``skew`` (0 is symmetric) and "
        "``tail`` (below 1 is heavier than normal). ``beta`` is still the mean, and ``sigma`` the sd."
    ),
    "errors": (
        "``'normal'``, or ``'t'`` for Student t errors in the rule and the outcome, with ``nu`` degrees of freedom. "
        "``sigma`` is then the scale, not the sd. For one rule."
    ),
    "copula": (
        "What joins one rule's error to the outcome's: ``'normal'``, or with ``theta`` in place of ``rho``, "
        "``'frank'``, ``'clayton'``, ``'gumbel'`` or ``'joe'``. The last three have positive dependence, and rotations "
        "such as ``'joe180'``. At 90 and 270 the dependence is negative, and so is ``theta``."
    ),
    "group": (
        "A column of ids. Each group gets a normal effect in each equation, with sd ``sigma_u``. For slopes that vary "
        "too, write ``(1 + x | id)`` in a formula."
    ),
    "mundlak": "Columns whose terms' group means join the regressors, as ``beta[mean(log(x))]``. It needs `group`.",
    "trials": "A column with each row's number of trials. The response is then the count of successes.",
    "order": "The levels, from the lowest to the highest. Needed for text; numbers and ordered categoricals have one.",
    "lower": "The lower limit: a number, a column, or None. A column may hold ``-inf``.",
    "upper": "The upper limit: a number, a column, or None. A column may hold ``inf``.",
    "case": "The column that identifies each choice situation.",
    "alternative": "The column that names each row's alternative.",
    "individual": "A formula for what describes the person. Each term gets a coefficient for each alternative.",
    "base": "The alternative whose coefficients are 0. By default the first, in the column's order.",
    "accuracy": (
        "The error aimed at in the log of a pattern's probability, 1e-3 by default. Up to four rules do far better."
    ),
    "priors": "``'flat'``, or a dict from a block or label to a PyMC distribution, its text, or ``'flat'``.",
    "weights": "A column of frequency weights: the fit is that of the repeated rows.",
    "survey": (
        "A sampling design, such as ``{'weights': 'w', 'psu': 'village', 'strata': 'region'}``. Other keys: ``'fpc'``, "
        "``'subpopulation'``, and ``'replicates'`` with ``'scale'``. Every standard error then follows the design."
    ),
    "missing": "``'drop'`` leaves out rows with an empty cell, and reports them. ``'raise'`` refuses them.",
}


class UnknownOptionError(SpecificationError, TypeError):
    """A `TypeError` as well, which is what Python raises for a keyword that a function lacks."""


def factory[**P](function: Callable[P, Definition]) -> Callable[P, Model]:
    """The one registration: it exports the factory, and opens it to saved fits, studies and the command line.

    It also explains an option that the factory lacks or needs, and documents the options that it shares.
    """
    signature = inspect.signature(function)
    name, options = function.__name__, signature.parameters

    @functools.wraps(function)
    def checked(*arguments: P.args, **given: P.kwargs) -> Model:
        for option in given.keys() - options.keys():
            others = [other for other, known in FACTORIES.items() if option in inspect.signature(known).parameters]
            hint = f"It works with {listing(others, most=12)}." if others else suggestion(option, options)
            raise UnknownOptionError(f"{name}() does not take {option}=. {hint}")
        for option, parameter in list(options.items())[len(arguments) :]:
            if parameter.default is parameter.empty and option not in given:
                raise UnknownOptionError(f"{name}() needs {option}=. See help(ldv.{name}).")
        call = signature.bind(*arguments, **given)
        call.apply_defaults()
        data, priors = call.arguments.pop("data"), call.arguments.pop("priors")
        data, named = with_given_columns(data, dict(call.arguments))
        # The copy keeps a model from changing with a list or a dict that the caller goes on to edit.
        specification = Specification(checked, copy.deepcopy(named))
        # A seed's draws depend on the last digits of the moments that are computed here.
        with one_blas_thread():
            family, priors = inspect.unwrap(checked)(data=data, priors=priors, **specification.arguments)
        return Model._build(specification.with_design(family.design), family, priors)

    own = inspect.cleandoc(function.__doc__ or "")
    shared = [
        f"{option}\n    {text}"
        for option, text in _SHARED_DOCS.items()
        if option in options and f"\n{option}\n" not in own
    ]
    checked.__doc__ = "\n".join([own, *shared])
    vars(checked)["__signature__"] = signature.replace(return_annotation=Model)
    FACTORIES[name] = checked
    return checked
