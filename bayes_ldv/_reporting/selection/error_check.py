"""The check of normal errors, as it stands beside any statement about selection."""

from bayes_ldv._errors import AssumptionWarning
from bayes_ldv._inference.result import Result
from bayes_ldv._reporting.layout import Paragraph, Part

_DOUBTS = {
    "selection": "the data reject the assumed shape of the errors, and the verdict on selection changes without it",
    "slopes": "the data reject the assumed shape of the errors, and the slopes change without it",
    "unknown": "the data reject the assumed shape of the errors",
}


def finding(result: Result) -> str:
    """As in `ErrorCheck`, or empty for a model that takes no outcome's error to be normal."""
    check = result.estimate.error_check
    return (
        check.finding
        if check
        else "untested" * (bool(result.family.normal_outcomes()) and not result.estimate.is_series)
    )


def error_line(result: Result) -> str:
    check = result.estimate.error_check
    return check.text if check else "not tested for this fit. See model.robustness()" * bool(finding(result))


def doubt(result: Result) -> str:
    return _DOUBTS.get(finding(result), "")


def proviso(result: Result) -> str:
    """What follows a verdict on a correlation."""
    return f" But {doubt(result)}." if doubt(result) else ""


def error_parts(result: Result) -> list[Part]:
    if alarms := [note.text for note in result.notes if note.category is AssumptionWarning]:
        return [Paragraph(f"Warning: {text}", strong=True) for text in alarms]
    return [Paragraph(f"Shape of the errors: {line}.")] if (line := error_line(result)) else []
