"""A predictive check as a table, with its reading in words."""

from functools import partial
from typing import TYPE_CHECKING, ClassVar

from bayes_ldv._analysis.checks.predictive import Replication
from bayes_ldv._errors import listing
from bayes_ldv._reporting.layout import Paragraph, fixed, number
from bayes_ldv._reporting.printed_frame import Columns, PrintedFrame, frame_grid, interval_columns

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class CheckTable(PrintedFrame):
    """A data frame by statistic, whose `plot` draws the replicates."""

    _metadata: ClassVar[list[str]] = [*PrintedFrame._metadata, "_check"]

    def plot(self) -> "Figure":
        """Each statistic's replicates with its observed value, and the calibration of fitted probabilities."""
        from bayes_ldv._reporting.plots.replicates import plot_check

        return plot_check(self._check)


def check_table(check: Replication) -> CheckTable:
    table, three = check.table, partial(number, digits=3)
    outside = (table["observed"] < table["lower"]) | (table["observed"] > table["upper"])
    columns: Columns = {
        "observed": ("observed", three),
        "replicated": ("replicated", three),
        **interval_columns(check.level, three),
        "p_greater": ("P(greater)", partial(fixed, decimals=3)),
        "mark": ("", lambda is_outside: "*" * is_outside),
    }
    title = f"The data against {len(check.replicates):,} data sets drawn from the {check.source}"
    if not outside.any():
        verdict = "Every observed value is within the interval of its replicates."
    else:
        verdict = (
            f"* {outside.sum()} of {len(table)} are outside their interval, where chance alone would put about "
            f"{(1 - check.level) * len(table):.1f} or fewer."
        )
    if len(far := table.index[outside & ((table["p_greater"] - 0.5).abs() > 0.495)]):
        maker = "These priors hardly ever give" if check.source == "prior" else "The model does not reproduce"
        verdict += f" {maker} the observed {listing(far)}."
    texts = [verdict, *check.remarks]
    if check.source == "prior" and outside.any():
        texts.append(
            "Weak priors allow far larger effects than most data show, and so expect more spread. To see whether they "
            "change the answer, use cross_check() on the posterior."
        )
    if check.source == "estimates":
        texts.append("The parameters are held at their estimates, so the intervals leave out their uncertainty.")
    grid = frame_grid(table.assign(mark=outside), columns)
    printed = CheckTable._of(table, [Paragraph(title, strong=True), grid, *map(Paragraph, texts)])
    printed._check = check
    return printed
