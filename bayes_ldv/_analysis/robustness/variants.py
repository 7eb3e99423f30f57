"""One model under each set of assumptions about its errors, by maximum likelihood or as posteriors."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_ldv._analysis.hypotheses.nested_tests import carried_over
from bayes_ldv._analysis.progress import Bar
from bayes_ldv._analysis.robustness.refits import FAILURES, Assumptions, Variations, quietly, wider_fit
from bayes_ldv._analysis.robustness.spread_terms import spread_terms
from bayes_ldv._analysis.selection.no_selection import selection_positions
from bayes_ldv._errors import DataError, SpecificationError
from bayes_ldv._families.base import Family
from bayes_ldv._families.estimate import Estimate, Mode
from bayes_ldv._families.latent.copula import COPULAS
from bayes_ldv._inference.covariance import CovarianceChoice
from bayes_ldv._inference.optimise import maximum_likelihood, two_steps
from bayes_ldv._inference.priors.joint import FLAT, Prior
from bayes_ldv._inference.result import Result
from bayes_ldv._inference.space import Space
from bayes_ldv._inference.target import Target
from bayes_ldv._numerics.newton import maximise

NONE, NORMAL, TWO_STEPS, SERIES, STUDENT = "no selection", "normal", "two steps", "series", "t"
FLEXIBLE, SCALED, COPULA, OWN = "flexible", "flexible with scale", "best copula", "as specified"
SERIES_ORDER = 3
_PLAIN = {"margin": "normal", "scale": None, "errors": "normal", "copula": "normal"}
# A posterior cannot hold a parameter, so its prior does.
_AT_ZERO = "Normal(0, 0.0001)"
# As a correlation: the least dependence from which a copula of one sign sets out.
_COPULA_START = 0.2
_ROUGH = 0.05

# From a family and its prior to the posterior.
type Sampler = Callable[[Family, Prior], Estimate]


@dataclass(frozen=True)
class Variant:
    # How to ask for it.
    call: str
    result: Result | None
    failure: str = ""
    # Of how many it is the best.
    tried: int = 1


class Variants:
    """`settings` are those of `mle`. With a `sampler`, each model that has a likelihood is then sampled."""

    def __init__(
        self, family: Family, prior: Prior, variations: Variations, settings: dict[str, Any], sampler: Sampler | None
    ) -> None:
        if not (outcomes := family.shaped_outcomes()):
            raise SpecificationError(
                "robustness() is for a continuous outcome that is selected, censored or truncated, or in a system. "
                f"It does not cover {family.title}. Use predictive_check(), or for a correlation, sensitivity(). "
                "For linear() and interval(), compare with a fit that has margin='flexible' and scale=."
            )
        self._family, self._prior, self._variations = family, prior, variations
        self._settings, self._sampler, self._by_ml = settings, sampler, dict[str, Result]()
        plain = {option: value for option, value in _PLAIN.items() if variations.offers(option)}
        self._plain = Assumptions(dict.fromkeys(outcomes, ()), plain)
        self._flexible = self._plain.changed(margin="flexible")
        # The user's own scale= stays, if there is one.
        spread = {name: list(spread_terms(family, variable)) for name, variable in outcomes.items()}
        self._scaled = Assumptions(
            spread, {key: value for key, value in self._flexible.given.items() if key != "scale"}
        )

    def fit(self, bar: Bar) -> dict[str, Variant]:
        """In the order of the table. The normal model is fitted first, since the others set out from it."""
        plans: dict[str, Callable[[], Variant]] = {
            NORMAL: lambda: self._likelihood(NORMAL, self._plain),
            NONE: self._no_selection,
            TWO_STEPS: lambda: self._two_steps(1),
            SERIES: lambda: self._two_steps(SERIES_ORDER),
            STUDENT: lambda: self._likelihood(STUDENT, self._plain.changed(errors="t")),
            FLEXIBLE: lambda: self._likelihood(FLEXIBLE, self._flexible),
            SCALED: lambda: self._likelihood(SCALED, self._scaled),
            COPULA: self._best_copula,
        }
        if not self._family.dependence:
            plans = {name: plans[name] for name in (NORMAL, FLEXIBLE, SCALED)}
        usual = [self._plain, self._plain.changed(errors="t"), self._flexible, self._scaled]
        if not any(map(self._variations.is_original, usual)):
            plans[OWN] = lambda: self._likelihood(OWN, Assumptions(self._plain.spread, {}))
        found = {}
        for name in bar.each(plans):
            try:
                with quietly():
                    found[name] = plans[name]()
            except FAILURES as error:
                found[name] = Variant("", None, str(error) or type(error).__name__)
        return {name: found[name] for name in sorted(found, key=lambda name: name != NONE)}

    def _built(self, assumptions: Assumptions) -> Family:
        for option in assumptions.given:
            if not self._variations.offers(option):
                raise SpecificationError(f"This model has no {option}= option.")
        return self._variations.family(assumptions)

    def _ml(self, family: Family, within: str | None = None, **options: Any) -> Result:
        """`within` names a fit that this family includes."""
        if within in self._by_ml:
            return wider_fit(self._by_ml[within], family)
        covariance = CovarianceChoice(family, self._settings.get("cov"), self._settings.get("cluster"))
        estimate = maximum_likelihood(family, covariance=covariance, **options)
        return Result(family, Prior(family.parameters, FLAT), replace(estimate, settings=self._settings))

    def _finished(self, ml: Result, call: str, priors: dict[str, str] | None = None, tried: int = 1) -> Variant:
        """The user's priors carry over to the parameters that a variant has. Its own new ones get the defaults."""
        if self._sampler is None:
            return Variant(call, ml, tried=tried)
        parameters, given = ml.family.parameters, dict(self._prior.given)
        if self._prior.is_flat:
            given = dict.fromkeys(self._family.parameters.blocks, FLAT)
        known = {*parameters.blocks, *(label.replace(" ", "") for label in parameters.labels)}
        given = {name: own for name, own in given.items() if name.replace(" ", "") in known}
        prior = Prior(parameters, given | (priors or {}))
        return Variant(call, Result(ml.family, prior, self._sampler(ml.family, prior)), tried=tried)

    def _likelihood(self, name: str, assumptions: Assumptions) -> Variant:
        family = self._built(assumptions)
        if name == SCALED and all(own.scale is None for own in family.shaped_outcomes().values()):
            raise SpecificationError("No regressor has enough rows for the spread to depend on it.")
        ml = self._ml(family, {FLEXIBLE: NORMAL, SCALED: FLEXIBLE}.get(name))
        if ml.estimate.converged:
            self._by_ml[name] = ml
        return self._finished(ml, self._variations.call(assumptions))

    def _no_selection(self) -> Variant:
        family = self._built(self._plain)
        fix = {family.parameters.labels[k]: 0.0 for k in selection_positions(family)}
        ml = self._ml(family, fixed=family.parameters.partial(fix, "fix="))
        priors = dict.fromkeys(fix, _AT_ZERO)
        call = self._variations.call(self._plain) + f".mle(fix={fix})" * (self._sampler is None)
        return self._finished(ml, call, priors)

    def _two_steps(self, order: int) -> Variant:
        """Two steps take their clusters as the PSUs of a design."""
        cluster = self._settings.get("cluster")
        assumptions = self._plain if cluster is None else self._plain.changed(survey={"psu": cluster})
        family = self._built(assumptions)
        result = Result(family, Prior(family.parameters, FLAT), two_steps(family, order))
        return Variant(
            f"{self._variations.call(assumptions)}.two_step({f'order={order}' if order > 1 else ''})", result
        )

    def _best_copula(self) -> Variant:
        """On the widest margin that has converged, so that a copula cannot pass the error's shape off as dependence."""
        name = next((name for name in (SCALED, FLEXIBLE, NORMAL) if name in self._by_ml), None)
        if name is None:
            raise DataError("No model that it could start from has converged.")
        base, margins = self._by_ml[name], {SCALED: self._scaled, FLEXIBLE: self._flexible, NORMAL: self._plain}[name]
        families = {option: self._built(margins.changed(copula=option)) for option in COPULAS}
        climbs = {option: _rough_climb(base, family) for option, family in families.items()}
        best = max(climbs, key=lambda option: climbs[option].value)
        ml = self._ml(families[best], anchor=climbs[best].theta)
        return self._finished(ml, self._variations.call(margins.changed(copula=best)), tried=len(climbs))


def _rough_climb(base: Result, family: Family) -> Mode:
    """From the fit with a normal copula, and just far enough to rank this one."""
    theta = carried_over(base.family, base.theta, family)
    for (position, copula), own in zip(family.dependence.items(), base.family.dependence, strict=True):
        rho = float(np.clip(base.theta[own], -0.95, 0.95))
        theta[position] = copula.from_correlation(copula.side * max(copula.side * rho, _COPULA_START) or rho)
    space = Space(Prior(family.parameters, FLAT), theta, np.full(len(theta), np.nan), for_sampling=False)
    target = Target(family.likelihood, space, jacobian=False)
    peak = maximise(target, space.z_of(theta), space.lower, space.upper, rough=_ROUGH)
    return Mode(space.theta(peak.z), peak.value if peak.converged else -np.inf)
