"""The cross-check of ML, MAP and posterior, and what to do about their gaps."""

from bayes_ldv._analysis.checks.cross_check import AGREE, EDGE, FAILED, NO_ML, NOTABLE, PRIOR, SKEWED, cross_check
from bayes_ldv._errors import listing
from bayes_ldv._inference.result import Result
from bayes_ldv._reporting.layout import Paragraph, fixed, number
from bayes_ldv._reporting.printed_frame import Columns, PrintedFrame, frame_grid

_ADVICE = {
    FAILED: "One of the three fits has not converged, so nothing is confirmed. Run each, and read its warning.",
    NO_ML: "The likelihood has no maximum in {}, so the prior decides. Report the prior, and try another.",
    EDGE: "ML puts {} on a boundary, where its standard errors do not hold. Prefer the posterior or the profile.",
    PRIOR: "The prior moves or narrows {}. Report the prior with the result, and try another.",
    SKEWED: "The posterior is far from normal in {}. Prefer its intervals to an estimate with a standard error.",
}


def _gap(value: float) -> str:
    return fixed(round(value, 2) + 0.0, 2)


def cross_check_table(result: Result) -> PrintedFrame:
    table = cross_check(result)
    columns: Columns = {
        "ml": ("ML", number),
        "map": ("MAP", number),
        "mean": ("mean", number),
        "sd": ("sd", number),
        "prior_gap": ("MAP-ML", _gap),
        "shape_gap": ("mean-MAP", _gap),
        "verdict": ("", str),
    }
    texts = [
        advice.format(listing(labels))
        for word, advice in _ADVICE.items()
        if len(labels := table.index[table["verdict"].str.contains(word)])
    ]
    if (table["verdict"] == AGREE).all():
        texts = [
            f"The three agree: no gap exceeds {NOTABLE:g} sd, so neither the prior nor skewness changes the answer."
        ]
    texts.append("Gaps are in posterior sd. MAP-ML is the prior's doing, and mean-MAP that of the posterior's shape.")
    texts += [f"{result.remark}."] * bool(result.remark)
    return PrintedFrame._of(table, [frame_grid(table, columns), *map(Paragraph, texts)])
