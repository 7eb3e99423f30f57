"""One estimate from the fits of several imputed data sets: by Rubin's (1987) rules, or by mixing their draws."""

from collections.abc import Sequence
from dataclasses import replace
from typing import get_args

import numpy as np

from bayes_ldv._errors import DataError, DataWarning, SpecificationError, listing
from bayes_ldv._families.estimate import (
    BOUNDARY,
    ESTIMATED,
    SEPARATED,
    UNIDENTIFIED,
    ErrorCheck,
    Estimate,
    Finding,
    Note,
)
from bayes_ldv._families.mills import compress
from bayes_ldv._inference.result import Result
from bayes_ldv._numerics.compiler import Array

# What holds in one imputation holds for the pooled estimate, the gravest first.
_GRAVITY = (UNIDENTIFIED, SEPARATED, BOUNDARY)


def between_imputations(values: Array) -> Array:
    """Deviations along the first axis, whose squares sum to (1 + 1/m) times the variance between m imputations."""
    m = len(values)
    return (values - values.mean(axis=0)) * np.sqrt((1 + 1 / m) / (m - 1))


def pooled(results: Sequence[Result]) -> Result:
    _require_alike(results)
    first, estimates, m = results[0], [result.estimate for result in results], len(results)
    statuses = zip(*(estimate.status for estimate in estimates), strict=True)
    effects = [estimate.design_effects for estimate in estimates if estimate.design_effects is not None]
    flats = [estimate.flat for estimate in estimates if estimate.flat is not None]
    estimate = replace(
        _by_rubins_rules(results) if first.thetas is None else _mixed(estimates),
        values=np.mean([estimate.values for estimate in estimates], axis=0),
        status=[next((status for status in _GRAVITY if status in own), own[0]) for own in statuses],
        loglik=np.nan,
        notes=_notes(results),
        other_modes=[],
        flat=np.hstack(flats) if flats else None,
        influence=None,
        error_check=_error_check(estimates),
        loadings=None,
        design_effects=np.mean(effects, axis=0) if len(effects) == m else None,
    )
    return Result(first.family, first.prior, estimate, tuple(results))


def _error_check(estimates: Sequence[Estimate]) -> ErrorCheck | None:
    """The gravest of the imputations' own."""
    checks = [estimate.error_check for estimate in estimates if estimate.error_check]
    if not checks:
        return None
    worst = max(checks, key=lambda check: get_args(Finding.__value__).index(check.finding))
    alike = sum(check.finding == worst.finding for check in checks)
    return worst._replace(text=f"in {alike} of {len(estimates)} imputations, as in the first of those: {worst.text}")


def _by_rubins_rules(results: Sequence[Result]) -> Estimate:
    estimates, m = [result.estimate for result in results], len(results)
    within = compress(np.hstack([estimate.root for estimate in estimates]) / np.sqrt(m))
    between = between_imputations(np.array([estimate.values for estimate in estimates])).T
    return replace(
        estimates[0],
        root=np.hstack([within, between]),
        imputations=m,
        df=min(map(_complete_freedom, results)),
        covariance=f"{estimates[0].covariance}, pooled over {m} imputations",
        facts={"Imputations": f"{m}, by Rubin's rules, with Barnard and Rubin's degrees of freedom"},
    )


def _complete_freedom(result: Result) -> float:
    """The design's, or else the observations less the parameters."""
    if np.isfinite(result.estimate.df):
        return result.estimate.df
    return max(result.family.total_weight - float(result.estimate.has(ESTIMATED).sum()), 1.0)


def merged_diagnostics(each: Sequence[dict[str, Array]]) -> dict[str, Array]:
    """Each imputation's chains are checked on their own, since those of different imputations should disagree."""
    stacked = {name: np.array([own[name] for own in each]) for name in each[0]}
    return {name: np.fmax.reduce(values) if name == "r_hat" else values.sum(axis=0) for name, values in stacked.items()}


def _mixed(estimates: Sequence[Estimate]) -> Estimate:
    first, m = estimates[0], len(estimates)
    draws = np.concatenate([estimate.draws for estimate in estimates])
    thetas = draws.reshape(-1, draws.shape[2])
    statistics = set.intersection(*(set(estimate.sample_stats) for estimate in estimates))
    few = ". With so few, intervals are a little too narrow" * (m < 20)
    return replace(
        first,
        root=compress((thetas - thetas.mean(axis=0)).T / np.sqrt(len(thetas) - 1)),
        draws=draws,
        sample_stats={
            name: np.concatenate([estimate.sample_stats[name] for estimate in estimates]) for name in sorted(statistics)
        },
        diagnostics=merged_diagnostics([estimate.diagnostics for estimate in estimates]),
        facts={
            "Imputations": f"{m}, with {len(thetas) // m:,} draws of each mixed together{few}",
            "Convergence": "converged in each imputation; R-hat is the largest of theirs, and ESS their sum",
        },
    )


def _require_alike(results: Sequence[Result]) -> None:
    first = results[0]
    for number, result in enumerate(results, 1):
        own, wanted = result.estimate, first.estimate
        if result.parts:
            raise SpecificationError(f"Fit {number} is pooled already. Pass all the imputations' own fits in one list.")
        if not own.converged:
            raise SpecificationError(f"Fit {number} has not converged, so it cannot be pooled. See its warnings.")
        if own.method != wanted.method:
            raise SpecificationError(f"Fit {number} is by {own.method}, and fit 1 by {wanted.method}. Use one for all.")
        if own.labels != wanted.labels:
            odd = sorted(set(own.labels) ^ set(wanted.labels))
            raise DataError(
                f"Fits 1 and {number} differ in {listing(odd) or 'the order of their parameters'}. Every level must "
                "occur in every imputation, and in one order: merge rare levels, or make the column a categorical."
            )
        if differ := [key for key in ("cov", "cluster", "fix") if own.settings.get(key) != wanted.settings.get(key)]:
            raise SpecificationError(f"Fits 1 and {number} differ in {differ[0]}=. Fit them all in the same way.")
        if np.shape(own.draws) != np.shape(wanted.draws):  # type: ignore[arg-type]
            raise SpecificationError(
                f"Fits 1 and {number} differ in draws= or chains=, so they would not count equally. Use the same."
            )
        _require_same_meaning(first, result, number)


def _require_same_meaning(first: Result, other: Result, number: int) -> None:
    """The other fit's terms, on its own rows, must be what the first fit's formula makes of those rows."""
    if [own.labels for own in first.family.responses] != [own.labels for own in other.family.responses]:
        raise DataError(f"Fits 1 and {number} code their responses differently. Use the same values in every data set.")
    for block, terms in other.family.terms.items():
        if not terms.values:
            continue
        expected = first.family.terms[block].values_on(other.family.sample.frame, lenient=True).T
        for (name, own), wanted in zip(terms.values.items(), expected, strict=True):
            if (np.abs(own - wanted)[terms.rows] > 1e-9 * np.abs(own[terms.rows]).max()).any():
                raise SpecificationError(
                    f"The term {name!r} means another thing in fit {number} than in fit 1, as center(), poly() "
                    "and splines of an imputed column do. Write it with fixed numbers, such as I(age - 40)."
                )


def _notes(results: Sequence[Result]) -> list[Note]:
    """Each kind of warning once, in the words of the first imputation that has it."""
    notes, m = [], len(results)
    for category in dict.fromkeys(note.category for result in results for note in result.estimate.notes):
        texts = [[note.text for note in result.estimate.notes if note.category is category] for result in results]
        numbers = [number for number, own in enumerate(texts, 1) if own]
        where = "every imputation" if len(numbers) == m else f"imputation(s) {listing(numbers)}"
        notes.append(Note(category, f"In {where}: {' '.join(texts[numbers[0] - 1])}"))
    sizes = [result.family.nobs for result in results]
    if min(sizes) < max(sizes):
        text = (
            f"The fits use from {min(sizes):,} to {max(sizes):,} rows, and the summary counts the first's. That is "
            "right where an imputed column defines the subpopulation. Otherwise, some cells were not imputed."
        )
        notes.append(Note(DataWarning, text))
    columns = list(results[0].family.sample.columns)
    frames = [result.family.sample.frame[columns] for result in results]
    if twins := [k + 1 for k in range(1, m) if any(frames[k].equals(frame) for frame in frames[:k])]:
        text = (
            f"Fit(s) {listing(twins)} have the same data as an earlier one, in every column that the model reads. "
            "Unless none of those had empty cells, check that each fit got its own imputation."
        )
        notes.append(Note(DataWarning, text))
    return notes
