"""The sections of a fit's report."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cache, partial
from importlib import metadata

import numpy as np
import pandas as pd

from bayes_ldv._analysis.checks.loo import loo
from bayes_ldv._analysis.checks.predictive import DRAWS, Replication, predictive_check
from bayes_ldv._analysis.chi_square import why_not_likelihood_based
from bayes_ldv._analysis.coefficients import tails
from bayes_ldv._analysis.effects.averages import effects
from bayes_ldv._analysis.effects.evaluation_rows import regressors_of
from bayes_ldv._analysis.effects.predictions import Quantity
from bayes_ldv._analysis.selection.constrained_fits import ConstrainedFits
from bayes_ldv._analysis.selection.correlations import informed_correlations
from bayes_ldv._analysis.selection.profile import profile
from bayes_ldv._analysis.uncertainty import thinned
from bayes_ldv._errors import LdvWarning, SpecificationError, listing, warn
from bayes_ldv._families.estimate import FIXED
from bayes_ldv._families.groups.averages import is_poolable
from bayes_ldv._families.groups.family import effects_of
from bayes_ldv._inference.result import METHOD_NAMES, Result
from bayes_ldv._reporting import summary
from bayes_ldv._reporting.atomic import FilePath, as_path, replacing
from bayes_ldv._reporting.checks.cross_check import cross_check_table
from bayes_ldv._reporting.checks.predictive import check_table
from bayes_ldv._reporting.label_filter import chosen_labels
from bayes_ldv._reporting.layout import Facts, Grid, Paragraph, Part, number
from bayes_ldv._reporting.page import Section, alert, image, page
from bayes_ldv._reporting.plots.distributions import plot_correlations, plot_trace
from bayes_ldv._reporting.plots.estimates import plot_coefficients
from bayes_ldv._reporting.plots.profiles import plot_profile
from bayes_ldv._reporting.printed_frame import frame_grid, interval_columns
from bayes_ldv._reporting.robustness.table import Robustness
from bayes_ldv._reporting.selection.answer import answer
from bayes_ldv._reporting.selection.correlations import ROPE, point_table, posterior_table
from bayes_ldv._reporting.selection.identification import identification_parts
from bayes_ldv._reporting.selection.profiles import profile_parts
from bayes_ldv._reporting.worries import worries

# What keeps a report short and quick: parameters in its two figures, correlations profiled, and units for LOO.
_MOST_COEFFICIENTS, _MOST_TRACES, _MOST_PROFILES, _MOST_UNITS = 24, 6, 2, 10_000
# Likewise: the draws for effects that are slow, and the rows that one replicate may take to simulate.
_EFFECT_DRAWS, _MOST_SIMULATED = 1000, 1_000_000
# A call to simulate costs about as much as this many rows.
_CALL = 2000


def _html(parts: Iterable[Part]) -> str:
    return "".join(part.html() for part in parts if part.text())


def _answer(result: Result, level: float) -> Iterator[str]:
    if sentences := answer(result, level):
        yield f'<div class="answer">{Paragraph(" ".join(sentences)).html()}</div>'


def _warnings(result: Result, _: float, *, replication: Callable[[], Replication | None]) -> Iterator[str]:
    """A check that fails says so in its own section, and must not keep the fit's warnings off the page."""
    try:
        check = replication()
    except Exception:
        check = None
    return map(alert, worries(result, check))


def _model(result: Result, _: float) -> Iterator[str]:
    facts = summary.data_facts(result.family)
    facts |= {"Rows left out": facts.get("Rows left out", "none")} | summary.estimator_facts(result)
    # The priors have a section of their own.
    yield Facts({name: text for name, text in facts.items() if name != "Priors"}).html()


def _priors(result: Result, _: float) -> Iterator[str]:
    if result.estimate.method in ("map", "posterior"):
        grid = summary.prior_grid(result.prior)
        rows = [row if result.knows_prior(k) else (row[0], "set in PyMC") for k, row in enumerate(grid.rows)]
        yield replace(grid, rows=rows).html()


def _estimates(result: Result, level: float) -> Iterator[str]:
    estimate = result.estimate
    facts = Facts(summary.statistics_facts(result) | summary.panel_facts(result, level) | summary.error_facts(result))
    yield _html([*summary.estimate_parts(result, level), facts])
    slopes = [label for label, shown in zip(estimate.labels, estimate.has_se, strict=True) if shown]
    slopes = [label for label in slopes if not label.endswith("Intercept]")]
    if slopes:
        labels = chosen_labels([estimate], slopes[:_MOST_COEFFICIENTS])
        yield image(plot_coefficients({METHOD_NAMES[estimate.method]: result}, labels, level), "The estimates")
    if len(slopes) > _MOST_COEFFICIENTS:
        yield Paragraph(f"The figure shows the first {_MOST_COEFFICIENTS} of {len(slopes)}.").html()


def _correlations(result: Result, level: float) -> Iterator[str]:
    if not (positions := informed_correlations(result.family)):
        return
    if result.thetas is not None:
        yield posterior_table(result, level, ROPE)._repr_html_()
        yield image(plot_correlations(result, level), "The prior and posterior of each correlation")
        return
    yield point_table(result, level)._repr_html_()
    is_plain_ml = not why_not_likelihood_based(result, "A profile") and not result.estimate.has(FIXED).any()
    if is_plain_ml and len(positions) <= _MOST_PROFILES:
        for position in positions:
            curve = profile(ConstrainedFits(result.family, position), level)
            yield _html(profile_parts(curve))
            yield image(plot_profile(curve, None, None), f"The profile likelihood of {curve.label}")


def _identification(result: Result, _: float) -> Iterator[str]:
    if informed_correlations(result.family) and not (result.parts or result.has_offsets):
        yield _html(identification_parts(result)[1:])


def _effects(result: Result, level: float, *, progress: bool) -> Iterator[str]:
    if not regressors_of(result.family):
        return
    # A panel with slopes, scale= or margin= can take a quadrature for each row and draw.
    varying = effects_of(result.family)
    is_slow = len(result.family.sample) > _MOST_UNITS or bool(varying and not is_poolable(varying))
    used = thinned(result, _EFFECT_DRAWS) if is_slow else result
    for quantity in _reported_quantities(result):
        yield _effect_table(
            effects(used, quantity, level=level, progress=progress), level, is_thinned=used is not result
        )


def _reported_quantities(result: Result) -> list[Quantity]:
    """The default, or in a system that of each equation which has a regressor."""
    family = result.family
    if not (default := Quantity.of(family, "latent" if result.estimate.is_series else None)).question:
        return [default]
    each = [Quantity.of(family, None, equation=name) for name in default.question.equations.names]
    return [quantity for quantity in each if quantity.question and quantity.question.variables]


def _effect_table(table: pd.DataFrame, level: float, *, is_thinned: bool) -> str:
    flat, keys = table.reset_index(), [*table.index.names, *["contrast"] * ("contrast" in table)]
    columns = {key: (key, str) for key in keys[1:]} | {"estimate": ("estimate", number), "se": ("se", number)}
    grid = frame_grid(flat.set_index(keys[0]), columns | interval_columns(level, number), keys[0])
    text = f"The average {table.attrs['quantity']}: for one more unit of a number, or for a level against the first."
    text += f" {table.attrs['caveat']}." if "caveat" in table.attrs else ""
    text += f" It uses {_EFFECT_DRAWS:,} of the draws; effects() uses them all." * is_thinned
    return _html([Paragraph(text), Grid(grid.header, grid.rows, left=len(keys))])


def _is_slow_to_replicate(result: Result) -> bool:
    """Each repeat of the most frequent row takes a simulation of all the rows."""
    sample = result.family.sample
    return bool(sample.frequencies.max() * (len(sample) + _CALL) > _MOST_SIMULATED)


def _replication(result: Result, level: float, *, progress: bool) -> Replication | None:
    if not result.has_likelihood or _is_slow_to_replicate(result):
        return None
    try:
        return predictive_check(result, DRAWS, level, seed=0, progress=progress)
    except SpecificationError:
        # The check has no meaning for these data or estimates.
        return None


def _predictive(result: Result, _: float, *, replication: Callable[[], Replication | None]) -> Iterator[str]:
    if result.has_likelihood and _is_slow_to_replicate(result):
        yield Paragraph("Not computed, since it takes long for so many observations. Call predictive_check().").html()
    elif check := replication():
        table = check_table(check)
        yield table._repr_html_()
        yield image(table.plot(), "Observed statistics against their replicates")


def _cross_check(result: Result, _: float) -> Iterator[str]:
    if result.thetas is not None and not (result.parts or result.extension):
        yield cross_check_table(result)._repr_html_()


def _sampler(result: Result, _: float) -> Iterator[str]:
    if "diverging" not in result.estimate.sample_stats:
        return
    sizes = np.nan_to_num(result.estimate.diagnostics["ess_bulk"])
    slowest = [int(k) for k in np.argsort(sizes) if k not in result.family.parameters.hidden][:_MOST_TRACES]
    yield Paragraph("The parameters with the smallest effective sample size. The chains should look alike.").html()
    yield image(plot_trace(result, slowest), "Traces of the chains")


def _loo(result: Result, _: float, *, progress: bool) -> Iterator[str]:
    family = result.family
    if result.thetas is None or not result.has_likelihood:
        return
    if family.n_units > _MOST_UNITS:
        yield Paragraph("Not computed, since it takes long for so many rows. Call loo() on the posterior.").html()
        return
    try:
        found = loo(result, progress=progress)
    except SpecificationError:
        return
    facts = {
        "Left out": f"one {family.unit_name} at a time, of {found.n_data_points:,}",
        "elpd": f"{found.elpd:.1f} (se {found.se:.1f}); higher is better, among models of the same rows",
        "Effective parameters": f"{found.p:.1f}",
        "Largest Pareto k": f"{float(found.pareto_k.max()):.2f} (reliable up to {found.good_k:.2f})",
    }
    yield Facts(facts).html()


def _contents(result: Result, level: float, *, progress: bool) -> dict[str, Callable[[Result, float], Iterator[str]]]:
    replication = cache(partial(_replication, result, level, progress=progress))
    return {
        "The answer": _answer,
        "Warnings": partial(_warnings, replication=replication),
        "Model and data": _model,
        "Estimates": _estimates,
        "Are the errors correlated?": _correlations,
        "Identification": _identification,
        "Effects": partial(_effects, progress=progress),
        "Predictive check": partial(_predictive, replication=replication),
        "ML, MAP and posterior": _cross_check,
        "Cross-validation": partial(_loo, progress=progress),
        "Sampler": _sampler,
        "Priors": _priors,
    }


def _other_assumptions(robustness: Robustness) -> Iterator[str]:
    yield robustness._repr_html_()
    yield image(robustness.plot(), "Estimates under each set of assumptions")


def write_report(
    result: Result, path: FilePath, level: float, *, progress: bool = True, robustness: Robustness | None = None
) -> None:
    tails(level)
    if as_path(path).suffix.lower() not in (".html", ".htm"):
        raise SpecificationError(
            f"A report is a web page, so {str(path)!r} must end in .html. For other formats, use table()."
        )
    sections = [
        Section(title, partial(content, result, level))
        for title, content in _contents(result, level, progress=progress).items()
    ]
    if robustness is not None:
        # It may qualify the answer, so it comes straight after that and the warnings.
        sections.insert(2, Section("Under other assumptions", partial(_other_assumptions, robustness)))
    # Opening the file first finds a bad path before the work is done.
    with replacing(path) as temporary:
        text, failed = page(summary.fit_title(result), sections, f"Made by bayes_ldv {metadata.version('bayes-ldv')}.")
        temporary.write_bytes(text.encode("utf-8", "xmlcharrefreplace"))
    if failed:
        warn(f"The report was written, but {listing(failed)} could not be completed. The page says why.", LdvWarning)
