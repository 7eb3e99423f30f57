"""The test of the tobit within the truncated hurdle model (Lin and Schmidt, 1984)."""

from dataclasses import replace

from bayes_ldv._analysis.chi_square import TestResult, why_not_likelihood_based
from bayes_ldv._analysis.hypotheses.nested_tests import lr_test
from bayes_ldv._analysis.hypotheses.wald import wald
from bayes_ldv._data.sample import Screen
from bayes_ldv._errors import SpecificationError, listing
from bayes_ldv._families.estimate import FIXED
from bayes_ldv._families.single.censored import Tobit
from bayes_ldv._families.single.hurdle import Hurdle
from bayes_ldv._families.single.latent import Extras
from bayes_ldv._families.single.limits import Limits
from bayes_ldv._inference.optimise import maximum_likelihood
from bayes_ldv._inference.priors.joint import FLAT, Prior
from bayes_ldv._inference.result import Result

_NULL = "the tobit: one index decides both whether the outcome is positive and its amount (gamma = beta / sigma)"


def tobit_test(result: Result, weights: str | None) -> TestResult:
    """By likelihood ratio where that holds, and otherwise by Wald's test under the fit's own covariance."""
    family = result.family
    if not isinstance(family, Hurdle) or family.is_lognormal or not family.amount.is_textbook:
        raise SpecificationError(
            f"The tobit is a special case of hurdle(amount='truncated'), without scale= or margin=, and not of "
            f"{family.title}. Compare AIC, or use ldv.compare()."
        )
    outcome, rule = family.amount.equation, family.rule.equation
    if outcome.offset is not None or rule.offset is not None:
        raise SpecificationError(
            "With offset(), the tobit is not a special case of the hurdle: it would divide the offset by sigma in the "
            "rule. Enter the offset as a regressor, or compare AIC."
        )
    if lacking := [name for name in outcome.names if name not in rule.names]:
        raise SpecificationError(f"The tobit is a special case only if selection= has {listing(lacking)} too. Add it.")
    if why_not_likelihood_based(result, "") or result.estimate.has(FIXED).any():

        def gap(name: str) -> object:
            return lambda params: params[f"gamma[{name}]"] - params.get(f"beta[{name}]", 0.0) / params["sigma"]

        return replace(wald(result, [gap(name) for name in rule.names]), null=_NULL)
    tobit = Tobit(outcome.terms.formula.text, Screen(family.sample.frame, weights, "raise"), Extras(), Limits(0, None))
    return replace(lr_test(Result(tobit, Prior(tobit.parameters, FLAT), maximum_likelihood(tobit)), result), null=_NULL)
