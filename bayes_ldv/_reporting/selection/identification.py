"""The identification report, in plain words."""

import numpy as np

from bayes_ldv._analysis.selection.identification import Exclusion, Instrumented, Source, sources
from bayes_ldv._errors import MultipleModesWarning, listing
from bayes_ldv._families.base import count
from bayes_ldv._families.estimate import BOUNDARY, FIXED, SEPARATED, UNIDENTIFIED
from bayes_ldv._families.groups.family import between_groups, effects_of
from bayes_ldv._families.recursive.instruments import STRONG
from bayes_ldv._families.selection.system import SelectionSystem
from bayes_ldv._inference.result import Result
from bayes_ldv._reporting.layout import Facts, Paragraph, Part, pvalue
from bayes_ldv._reporting.selection.error_check import doubt, error_line, finding
from bayes_ldv._reporting.summary import fit_title

# Rules of thumb: the R2 of a variance inflation of 10, and numbers of rows and of groups.
_COLLINEAR, _FEW_ROWS, _FEW_GROUPS = 0.9, 100, 30
_NOT_ESTIMATED = {UNIDENTIFIED: "not identified by these data.", FIXED: "held fixed, not estimated."}
_DESPITE = {
    "untested": ", but the shape of the errors has not been tested",
    "harmless": " that matters: the errors are not normal, but a wider model agrees",
}


def identification_parts(result: Result) -> list[Part]:
    found, labels = sources(result), result.family.parameters.labels
    parts: list[Part] = [Paragraph(f"Identification: {fit_title(result)}", strong=True)]
    if not found:
        parts.append(Paragraph("The model has no selection equation, so there is no correlation to identify."))
    for source in found:
        heading = Paragraph(f"{labels[source.position]}: {_verdict(result, source)}", strong=True)
        parts += [heading, Facts(_source_facts(result, source))]
    for position in between_groups(result.family):
        parts += _group_parts(result, position)
    parts += [Paragraph("The fit as a whole", strong=True), Facts(_fit_facts(result))]
    if any((own.exclusion and own.exclusion.variables) or (own.instruments and own.instruments.test) for own in found):
        text = "Nothing here tests the assumption that an excluded variable has no effect of its own on the outcome."
        parts.append(Paragraph(text))
    return parts


def _group_parts(result: Result, position: int) -> list[Part]:
    effects, estimate = effects_of(result.family), result.estimate
    assert effects
    first, second = (effects.rows_by_group[effects.owners[k]] for k in effects.pairs[position])
    shown, repeated = int(((first > 0) & (second > 0)).sum()), int(((first > 1) & (second > 1)).sum())
    doubts = {
        "few groups show both equations more than once": repeated < _FEW_GROUPS,
        "it is on the boundary": estimate.status[position] == BOUNDARY,
        "one of its effects has an sd of 0": estimate.has(BOUNDARY)[effects.sds[list(effects.pairs[position])]].any(),
        "the fit has not converged": not estimate.converged,
    }
    reasons = "; ".join(reason for reason, applies in doubts.items() if applies)
    verdict = f"fragile, because {reasons}." if reasons else "these checks find no weakness."
    facts = {
        "Groups": f"{shown:,} of {len(first):,} show both equations, and {repeated:,} show each more than once",
        "Rests on": "repeated rows, and effects that are normal and unrelated to the regressors (see mundlak=)",
    }
    heading = f"{estimate.labels[position]}: {_NOT_ESTIMATED.get(estimate.status[position], verdict)}"
    return [Paragraph(heading, strong=True), Facts(facts)]


def weaknesses(result: Result, labels: list[str], *, shape: bool = True) -> list[str]:
    """Why any of these correlations is fragile. `shape` counts the check of normal errors among the reasons."""
    # Pooled fits, and traces with offsets, have no one design whose exclusions could be judged.
    known = [] if result.parts or result.has_offsets else sources(result)
    own = [each for each in known if result.estimate.labels[each.position] in labels]
    reasons = [doubt(result) * shape, *(reason for source in own for reason in _reasons(result, source))]
    return list(dict.fromkeys(filter(None, reasons)))


def _is_by_series(result: Result, source: Source) -> bool:
    """A series has no rho, but its slopes rest on the same exclusion."""
    status = result.estimate.status[source.position]
    return result.estimate.is_series and status == UNIDENTIFIED and source.exclusion is not None


def _verdict(result: Result, source: Source) -> str:
    status, by_series = result.estimate.status[source.position], _is_by_series(result, source)
    if status in (UNIDENTIFIED, FIXED) and not by_series:
        return _NOT_ESTIMATED[status]
    opening = "a series takes its place. For that correction: " * by_series
    if reasons := [*filter(None, [doubt(result)]), *_reasons(result, source)]:
        return f"{opening}fragile, because {'; '.join(reasons)}."
    return f"{opening}these checks find no weakness{_DESPITE.get(finding(result), '')}."


def _reasons(result: Result, source: Source) -> list[str]:
    status, exclusion = result.estimate.status[source.position], source.exclusion
    stage, test = (source.instruments.stage, source.instruments.test) if source.instruments else (None, None)
    assumed = "assumption of normal errors" if _has_normal_errors(result) else "assumed shape of the errors"
    assumed = "order" if _is_by_series(result, source) else assumed
    is_correlation = result.prior.is_correlation[source.position]
    doubts = {
        "only the functional form identifies it": stage and stage.df[0] < 1,
        "its instruments are weak": stage and stage.statistic < STRONG,
        "its instruments are weak by this fit's standard errors": stage
        and test
        and test.statistic / (test.df if result.estimate.df == np.inf else 1) < STRONG <= stage.statistic,
        f"only the {assumed} identifies it": exclusion and not exclusion.variables,
        "its excluded variables are weak": exclusion and exclusion.statistic < STRONG * exclusion.df,
        "the strength of its excluded variables is unknown": exclusion
        and exclusion.df
        and np.isnan(exclusion.statistic),
        "its Mills ratio is nearly collinear": exclusion and exclusion.mills_r2 > _COLLINEAR,
        "few rows inform it": source.rows < _FEW_ROWS,
        "it is on the boundary": status == BOUNDARY or (is_correlation and abs(result.theta[source.position]) >= 1),
        "there is more than one maximum": result.estimate.other_modes,
        "the fit has not converged": not result.estimate.converged,
    }
    return [reason for reason, applies in doubts.items() if applies]


def _has_normal_errors(result: Result) -> bool:
    return not (isinstance(result.family, SelectionSystem) and result.family.layout.shape.joint_option)


def _source_facts(result: Result, source: Source) -> dict[str, str]:
    facts = {"Rows": f"{count(source.rows)} of {count(result.family.total_weight)} show both of its errors"}
    if source.shows_error:
        facts["Excluded variables"] = "none is needed: the selected rows show the size of the selection error"
    if exclusion := source.exclusion:
        r2 = exclusion.mills_r2
        inflation = f"{1 / (1 - r2):,.1f}" if r2 < 1 - 1e-9 else "without limit"
        facts["Excluded variables"] = _strength(exclusion)
        facts["Mills ratio"] = (
            f"the outcome's regressors and any other ratios explain {r2:.1%} of it (variance inflation {inflation}); "
            f"above {_COLLINEAR:.0%}, the correction is hard to tell from their effects"
        )
    return facts | (_first_stage_facts(source.instruments) if source.instruments else {})


def _first_stage_facts(found: Instrumented) -> dict[str, str]:
    stage, test = found.stage, found.test
    if stage.df[0] < 1:
        lack = f"too few for the endogenous regressors: {listing(stage.instruments)}" if stage.instruments else "none"
        return {"Instruments": f"{lack}, so nothing but the functional form separates {found.regressor} from its error"}
    facts = {
        "Instruments": f"{listing(stage.instruments)}, for {found.regressor}",
        "First stage": (
            f"F({stage.df[0]}, {count(stage.df[1])}) = {stage.statistic:.2f} in a linear regression with independent "
            f"rows, which is {'weak' if stage.statistic < STRONG else 'strong'} by the rule of thumb of {STRONG:g}"
        ),
    }
    if test:
        facts["In this fit"] = f"Wald {test.distribution} = {test.statistic:.1f}, p-value {pvalue(test.pvalue)}"
    return facts


def _strength(exclusion: Exclusion) -> str:
    if not exclusion.variables:
        return f"none: every variable in the equation of {exclusion.rule} is in the outcome's too, or repeats one"
    names = f"{listing(exclusion.variables)}, in the equation of {exclusion.rule}"
    if np.isnan(exclusion.statistic):
        return f"{names}. Their coefficients have no valid joint test"
    each, test = exclusion.statistic / exclusion.df, exclusion.test
    return (
        f"{names}. Wald {test.distribution} = {test.statistic:.1f}, p-value {pvalue(test.pvalue)}: "
        f"{each:.1f} a term, which is {'weak' if each < STRONG else 'strong'} by the rule of thumb of {STRONG:g}"
    )


def _fit_facts(result: Result) -> dict[str, str]:
    estimate, labels = result.estimate, np.array(result.estimate.labels, dtype=object)
    facts = {"Shape of the errors": line} if (line := error_line(result)) else {}
    if estimate.method in ("mle", "map"):
        facts["On a boundary"] = listing(labels[estimate.has(BOUNDARY)]) or "nothing"
    for status, title in ((SEPARATED, "Separated"), (UNIDENTIFIED, "Not identified")):
        if estimate.has(status).any():
            facts[title] = listing(labels[estimate.has(status)])
    if texts := [note.text for note in estimate.notes if note.category is MultipleModesWarning]:
        facts["Maxima"] = " ".join(texts)
    elif result.family.searched() and estimate.method in ("mle", "map", "posterior"):
        facts["Maxima"] = "a search found no other" + " of any weight" * (estimate.draws is not None)
    else:
        facts["Maxima"] = "no search for others was made"
    others = [note.text for note in estimate.notes if note.category is not MultipleModesWarning]
    return facts | ({"Warnings": " ".join(others)} if others else {})
