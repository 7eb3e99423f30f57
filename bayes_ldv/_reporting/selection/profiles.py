"""Profiles and sensitivity analyses, in words."""

from functools import partial

from bayes_ldv._analysis.selection.profile import Curve
from bayes_ldv._analysis.selection.sensitivity import Path
from bayes_ldv._reporting.layout import Facts, Paragraph, Part, fixed, number
from bayes_ldv._reporting.printed_frame import Columns, frame_grid, interval_columns
from bayes_ldv._reporting.summary import warning_parts

_MOST_ROWS = 13


def _stretches(pieces: list[tuple[float, float]]) -> str:
    def end(value: float) -> str:
        """With the digits to tell a correlation from 1."""
        return number(value, 6) if 0.9995 < abs(value) < 1 else number(value)

    return " and ".join(f"{end(lower)} to {end(upper)}" for lower, upper in pieces)


def profile_parts(curve: Curve) -> list[Part]:
    (_, height), *others = curve.maxima
    facts = {
        "Maximum": f"{number(curve.estimate) or 'no finite estimate'}, with log-likelihood {height:.3f}",
        f"{100 * curve.level:g}% LR interval": _stretches(curve.intervals),
    }
    if others:
        facts["Other maxima"] = "; ".join(f"{number(value)}, with {height:.3f}" for value, height in others)
    texts = []
    if len(curve.intervals) > 1:
        texts.append(f"The interval has {len(curve.intervals)} pieces: the values between them are rejected.")
    if reached := [f"{end:g}" for piece in curve.intervals for end in piece if end in curve.limits]:
        texts.append(
            f"The interval reaches the end of the range ({' and '.join(reached)}): the data set no limit there, and "
            "the level is only approximate."
        )
    title = Paragraph(f"Profile likelihood of {curve.label}", strong=True)
    return [title, Facts(facts), *map(Paragraph, texts), *warning_parts(curve.notes)]


def sensitivity_parts(path: Path) -> list[Part]:
    table = path.table
    last, stride = len(table) - 1, -(-len(table) // _MOST_ROWS)
    # From the middle outwards, so that the default grid shows 0.
    shown = table.iloc[sorted({0, last, *range(last // 2 % stride, last, stride)})]
    columns: Columns = {
        "estimate": ("estimate", number),
        "se": ("se", number),
        **interval_columns(path.level, number),
        **({} if path.plausible is None else {"lr": ("LR", partial(fixed, decimals=2))}),
    }
    return [
        Paragraph(f"{path.of}, with {path.label} held fixed", strong=True),
        frame_grid(shown.rename(index="{:g}".format), columns, path.label),
        *map(Paragraph, _conclusions(path)),
        *warning_parts(path.notes),
    ]


def _conclusions(path: Path) -> list[str]:
    table, texts = path.table.dropna(subset="estimate"), []
    if table.empty:
        return [f"{path.of} has no estimate at any of these values."]
    span = f"from {table.index[0]:g} to {table.index[-1]:g}"
    if (table["estimate"] == 0).all():
        return [f"The estimate is 0 {span}: the model does not let this quantity depend on that variable."]

    def places(values: list[float]) -> str:
        return f"{path.label} = " + " and ".join(f"{round(value, 3) + 0.0:.3f}" for value in values)

    if path.sign_changes:
        texts.append(f"The sign turns at {places(path.sign_changes)}.")
    else:
        texts.append(f"The estimate is {'positive' if table['estimate'].iloc[0] > 0 else 'negative'} {span}.")
    test = f"at the {100 * (1 - path.level):g}% level"
    if path.significance_changes:
        texts.append(f"Significance {test} turns at {places(path.significance_changes)}.")
    elif table["lower"].notna().all():
        always = ((table["lower"] > 0) | (table["upper"] < 0)).any()
        verdict = "significant wherever it is not 0" if path.sign_changes else "significant throughout"
        texts.append(f"It is {verdict if always else 'nowhere significant'}, {test}.")
    lines = [" ".join(texts)]
    if path.plausible == []:
        lines.append(f"The data reject every value on this grid: ML puts {path.label} at {path.centre:.3f}.")
    elif path.plausible:
        turns = sorted(path.sign_changes + path.significance_changes)
        inside = [value for value in turns if any(low <= value <= high for low, high in path.plausible)]
        text = f"With the errors as modelled, the data do not reject {path.label} from {_stretches(path.plausible)}."
        if {path.plausible[0][0], path.plausible[-1][1]} & {path.table.index[0], path.table.index[-1]}:
            text += " That range may go on beyond the grid."
        if inside:
            text += " The conclusion turns within that range, so it rests on the errors' dependence."
        elif turns and len(path.plausible) == 1:
            text += " The conclusion turns only outside that range."
        lines.append(text)
    return [*lines, f"Each interval treats {path.label} as known."]
