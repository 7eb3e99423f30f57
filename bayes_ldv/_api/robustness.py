"""What `Model.robustness` and `Posterior.robustness` share."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from bayes_ldv._analysis.coefficients import tails
from bayes_ldv._analysis.progress import Bar
from bayes_ldv._analysis.robustness.comparison import compare_variants
from bayes_ldv._analysis.robustness.error_check import checked
from bayes_ldv._analysis.robustness.refits import quietly
from bayes_ldv._analysis.robustness.variants import Sampler, Variants
from bayes_ldv._analysis.selection.no_selection import slope_labels
from bayes_ldv._api.measures import measure_of
from bayes_ldv._api.specification import Specification
from bayes_ldv._api.variations import CallVariations
from bayes_ldv._families.base import Family
from bayes_ldv._inference.optimise import plain_fit
from bayes_ldv._inference.priors.joint import Prior
from bayes_ldv._inference.result import Result
from bayes_ldv._numerics.threads import one_blas_thread
from bayes_ldv._reporting.robustness.table import Robustness, robustness_table


@one_blas_thread()
def robustness(
    specification: Specification,
    family: Family,
    prior: Prior,
    of: str | None,
    level: float,
    effect: Mapping[str, Any],
    *,
    progress: bool,
    settings: dict[str, Any] | None = None,
    sampler: Sampler | None = None,
) -> Robustness:
    tails(level)
    variations = CallVariations(specification, family)
    variants = Variants(family, prior, variations, settings or {}, sampler)
    of = next(iter([*slope_labels(family), *family.parameters.labels])) if of is None else of
    # A mistake in of= comes out before the wait.
    with quietly():
        first = Result(family, prior, replace(plain_fit(family), converged=True))
        measure = measure_of(specification, first, of, level, effect, "robustness()")

    def normal_passes(result: Result) -> bool:
        check = checked(result, variations).error_check
        return check is not None and check.finding == "passed"

    with Bar("Fitting each set of assumptions", show=progress) as bar:
        fitted = variants.fit(bar)
    return robustness_table(compare_variants(family, fitted, measure.name, measure.read, level, normal_passes))
