"""Fits of multiply imputed data."""

from collections.abc import Iterable, Mapping
from typing import Any

from bayes_ldv._api.fit import Fit
from bayes_ldv._data.survey.options import SAMPLED
from bayes_ldv._errors import DataWarning, SpecificationError, warn
from bayes_ldv._inference.imputations import pooled


def _call(fit: Fit) -> dict[str, Any]:
    """What the user passed to the factory, but for the data."""
    arguments = dict(fit._specification.arguments)
    if arguments.get("survey") is not None:
        arguments["survey"] = {key: value for key, value in arguments["survey"].items() if key != SAMPLED}
    priors = {name: getattr(own, "text", own) for name, own in fit._result.prior.given.items()}
    return {"family": fit._specification.name, "priors": (priors, fit._result.prior.is_flat)} | arguments


def pool[F: Fit](fits: Iterable[F] | Mapping[Any, F]) -> F:
    """One fit from those of the same model on each of several imputed data sets.

    Point fits are combined by Rubin's rules, and get t and F tests on Barnard and Rubin's degrees of freedom. The
    column ``fmi`` of `Fit.coefficients` is the fraction of information that is missing. Posteriors have their draws
    mixed. Effects and margins are computed on each data set, and then pooled in the same way.

    Parameters
    ----------
    fits
        Two or more converged fits, made with the same arguments and the same estimator.
    """
    given = list(fits.values() if isinstance(fits, Mapping) else fits) if isinstance(fits, Iterable) else [fits]
    if odd := [type(fit).__name__ for fit in given if not isinstance(fit, Fit)]:
        raise SpecificationError(f"pool() takes a list of fits, such as model.mle() gives, but got a {odd[0]}.")
    if len(given) < 2:
        raise SpecificationError("pool() takes a list of two or more fits, one for each imputed data set.")
    for fit in given:
        fit._result.refuse_extended("pool()", "it cannot check that the models agree", "Join the tables of .draws.")
    first, wanted = given[0], _call(given[0])
    for number, call in enumerate(map(_call, given), 1):
        if differ := [name for name, value in call.items() if repr(value) != repr(wanted.get(name))]:
            raise SpecificationError(
                f"Fits 1 and {number} differ in their {differ[0]}. pool() combines one model over imputed data sets; "
                "to set different models side by side, use table()."
            )
    result = pooled([fit._result for fit in given])
    # The other notes have been raised by the fits themselves.
    for note in result.estimate.notes:
        if note.category is DataWarning and not note.text.startswith("In "):
            warn(note.text, note.category)
    return type(first)(first.model, first._specification, result)
