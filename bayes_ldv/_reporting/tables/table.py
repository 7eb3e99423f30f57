"""Fits side by side."""

import csv
import io
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayes_ldv._analysis.coefficients import coefficient_table
from bayes_ldv._analysis.nulls import null_remarks, posterior_tails
from bayes_ldv._analysis.odds_ratios import ratio_label, ratio_remark, ratio_table
from bayes_ldv._errors import SpecificationError, listing
from bayes_ldv._families.base import count
from bayes_ldv._families.estimate import BOUNDARY, DERIVED, ESTIMATED, FIXED, SEPARATED, UNIDENTIFIED
from bayes_ldv._inference.result import METHOD_NAMES, Result
from bayes_ldv._reporting.atomic import FilePath, as_path, write_text
from bayes_ldv._reporting.label_filter import aligned_labels, matching
from bayes_ldv._reporting.layout import fixed, number
from bayes_ldv._reporting.tables.formats import Row, Sheet, one_line, spreadsheet_text

_MEANINGS = {
    FIXED: "held at this value",
    BOUNDARY: "on the edge of its range, where standard errors do not hold",
    DERIVED: "computed from other estimates, with no standard error",
    SEPARATED: "no finite estimate, because the response is predicted perfectly",
    UNIDENTIFIED: "the data do not determine it",
}
_FAILED = "NOT CONVERGED"
# The lines of a survey's summary whose leading number a table repeats.
_DESIGN_LINES = ("Population size", "Strata", "PSUs", "Design df")


def _headings(results: Sequence[Result], names: Sequence[str] | None) -> list[str]:
    if names is None:
        names = [METHOD_NAMES[result.estimate.method] for result in results]
        return names if len(set(names)) == len(names) else [f"({k}) {name}" for k, name in enumerate(names, 1)]
    headings = [one_line(name) for name in ([names] if isinstance(names, str) else names)]
    if not len(headings) == len(set(headings)) == len(results):
        raise SpecificationError(f"names= needs {len(results)} different name(s), but has {listing(headings)}.")
    return headings


def _thresholds(stars: Any) -> list[float]:
    if isinstance(stars, bool):
        return [0.1, 0.05, 0.01] if stars else []
    if not (isinstance(stars, list | tuple) and all(isinstance(p, Real) and 0 < float(p) < 1 for p in stars)):
        raise SpecificationError(f"stars={stars!r} is not valid. Give True, or thresholds such as [0.05, 0.01].")
    return sorted(set(stars), reverse=True)


def _merged(label_lists: Sequence[Sequence[str]]) -> list[str]:
    """All labels. A new one joins the end of its block, and a new block keeps the neighbour it has in its fit."""
    order: list[str] = []
    blocks: dict[str, dict[str, None]] = {}
    for labels in label_lists:
        place = 0
        for label in labels:
            if (block := label.partition("[")[0]) not in blocks:
                order.insert(place, block)
            blocks.setdefault(block, {})[label] = None
            place = order.index(block) + 1
    return [label for block in order for label in blocks[block]]


def _numbers(result: Result, level: float, thresholds: Sequence[float], odds_ratios: bool) -> pd.DataFrame:
    estimate, table = result.estimate, (ratio_table if odds_ratios else coefficient_table)(result, level)
    numbers = table.reindex(columns=["estimate", "se", "lower", "upper", "pvalue"])
    if thresholds:
        tail = numbers["pvalue"].to_numpy() if estimate.draws is None else posterior_tails(result)
        numbers["stars"] = ["*" * sum(p < limit for limit in thresholds) * bool(estimate.converged) for p in tail]
    return numbers.assign(status=estimate.status if estimate.converged else _FAILED.lower())


def _loglik(result: Result) -> float:
    """Only at a mode: at a posterior's mean it is not a number to compare fits by."""
    return result.loglik if result.estimate.method in ("mle", "map") else np.nan


class Table:
    """What `table` returns. It prints as text, and shows as HTML in Jupyter."""

    def __init__(
        self,
        results: Sequence[Result],
        names: Sequence[str] | None,
        intervals: bool,
        level: float,
        stars: bool | Sequence[float],
        digits: int,
        parameters: str | Sequence[str] | None = None,
        odds_ratios: bool = False,
    ) -> None:
        if type(digits) is bool or not isinstance(digits, int | np.integer) or not 1 <= digits <= 17:
            raise SpecificationError(f"digits={digits!r} is not valid. Give a whole number from 1 to 17.")
        if not isinstance(intervals, bool):
            raise SpecificationError(f"intervals={intervals!r} is not valid. Give True, and the level as level=.")
        self._results = dict(zip(_headings(results, names), results, strict=True))
        self._intervals, self._level, self._thresholds, self._digits = intervals, level, _thresholds(stars), digits
        self._numbers = {
            name: _numbers(fit, level, self._thresholds, odds_ratios).set_axis(aligned_labels(fit, results))
            for name, fit in self._results.items()
        }
        self._odds_ratios, self._shown = odds_ratios, ratio_label if odds_ratios else str
        labels = _merged([list(numbers.index) for numbers in self._numbers.values()])
        self._labels = labels if parameters is None else matching(labels, parameters)
        self._omitted = len(labels) - len(self._labels)

    def _cells(self, name: str, label: str) -> tuple[str, str]:
        numbers, estimate = self._numbers[name], self._results[name].estimate
        if label not in numbers.index:
            return "", ""
        row, status = numbers.loc[label], estimate.status[numbers.index.get_loc(label)]
        value, se, lower, upper = (number(row[key], self._digits) for key in ("estimate", "se", "lower", "upper"))
        if status != ESTIMATED:
            return (value, f"({status})") if value else (f"({status})", "")
        return value + row.get("stars", ""), se and (f"[{lower}, {upper}]" if self._intervals else f"({se})")

    def _footer(self) -> list[Row]:
        results = list(self._results.values())
        families = [result.family for result in results]
        designs = [{} if family.design is None else family.design.facts for family in families]
        differences = {
            "Model": [family.title for family in families],
            "Response": [", ".join(response.name for response in family.responses) for family in families],
        }
        rows = {title: cells for title, cells in differences.items() if len(set(cells)) > 1} | {
            "Observations": [f"{family.nobs:,}" for family in families],
            "Weighted total": [count(own.total_weight) * (own.sample.repeats is not None) for own in families],
            **{title: [own.get(title, "").split(" ")[0].rstrip(",") for own in designs] for title in _DESIGN_LINES},
            "Imputations": [str(len(result.parts) or "") for result in results],
            "Log-likelihood": [fixed(_loglik(result), 3) for result in results],
            "Warnings": [str(len(result.notes) or "") for result in results],
        }
        return [[title, *map(one_line, cells)] for title, cells in rows.items() if any(cells)]

    def _notes(self) -> list[str]:
        estimates = {name: result.estimate for name, result in self._results.items()}
        centre, null = ("mean (a ratio's median)", "0 (1 for a ratio)") if self._odds_ratios else ("mean", "0")
        by_kind: dict[str, list[str]] = {}
        for name, estimate in estimates.items():
            kind = estimate.covariance
            if estimate.draws is not None:
                kind = f"posterior {centre} and {'equal-tailed interval' if self._intervals else 'standard deviation'}"
                kind += f". {remark}" if (remark := self._results[name].remark) else ""
            by_kind.setdefault(kind, []).append(name)
        shown = f"{100 * self._level:g}% intervals in brackets" if self._intervals else "Standard errors in parentheses"
        notes = [" ".join([f"{shown}.", *(f"{', '.join(names)}: {kind}." for kind, names in by_kind.items() if kind)])]
        if self._thresholds:
            legend = ", ".join(f"{'*' * k} p < {limit:g}" for k, limit in enumerate(self._thresholds, 1))
            sampled = any(estimate.draws is not None for estimate in estimates.values())
            notes.append(
                f"{legend}." + f" For a posterior, the equal-tailed interval of mass 1 - p excludes {null}." * sampled
            )
            notes += null_remarks(list(self._results.values()))
        if self._odds_ratios:
            remarks = {name: ratio_remark(result) for name, result in self._results.items()}
            alike = set(remarks.values())
            notes += alike if len(alike) == 1 else [f"{name}: {text}" for name, text in remarks.items()]
        if self._omitted:
            notes.append(f"{self._omitted:,} other parameter{'s are' if self._omitted > 1 else ' is'} not shown.")
        present = {
            status
            for name, estimate in estimates.items()
            for label, status in zip(self._numbers[name].index, estimate.status, strict=True)
            if label in self._labels
        }
        notes += [f"{status.capitalize()}: {meaning}." for status, meaning in _MEANINGS.items() if status in present]
        if failed := [name for name, estimate in estimates.items() if not estimate.converged]:
            notes.append(f"{_FAILED}: {', '.join(failed)}. Do not report these numbers.")
        if any(result.notes for result in self._results.values()):
            notes.append("Each fit's summary gives its warnings.")
        return [one_line(note) for note in notes]

    def _sheet(self) -> Sheet:
        body = []
        for label in self._labels:
            values, spreads = zip(*(self._cells(name, label) for name in self._results), strict=True)
            body += [[one_line(self._shown(label)), *values], *([["", *spreads]] if any(spreads) else [])]
        header = [name if fit.estimate.converged else f"{name} ({_FAILED})" for name, fit in self._results.items()]
        return Sheet(["", *header], body, self._footer(), self._notes())

    def to_frame(self) -> pd.DataFrame:
        """The unrounded numbers by label. Under each fit's name: estimate, se, lower, upper, pvalue and status."""
        frames = {name: numbers.reindex(self._labels) for name, numbers in self._numbers.items()}
        return pd.concat(frames, axis=1, names=["fit", "quantity"]).rename(self._shown).rename_axis("parameter")

    def to_text(self) -> str:
        """Aligned plain text."""
        return self._sheet().text()

    def to_markdown(self) -> str:
        """A pipe table, as GitHub, Quarto and Pandoc read them."""
        return self._sheet().markdown()

    def to_latex(self) -> str:
        """A ``tabular``, which needs the booktabs package."""
        return self._sheet().latex()

    def to_html(self) -> str:
        """A fragment to put in a page."""
        return self._sheet().html()

    def to_csv(self) -> str:
        """The numbers of `to_frame`, each in its own cell: a spreadsheet would read "(0.01)" as -0.01."""
        frame, text = self.to_frame(), io.StringIO()
        ends = {end: f"{100 * self._level:g}% {end}" for end in ("lower", "upper")}
        totals: dict[str, dict[str, float]] = {
            "Observations": {name: result.family.nobs for name, result in self._results.items()},
            "Log-likelihood": {name: _loglik(result) for name, result in self._results.items()},
        }
        rows = [
            ["parameter", *(f"{name} {ends.get(quantity, quantity)}" for name, quantity in frame.columns)],
            *frame.itertuples(name=None),
            *(
                [title, *(values[name] if quantity == "estimate" else None for name, quantity in frame.columns)]
                for title, values in totals.items()
            ),
        ]
        csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_STRINGS).writerows(
            [
                spreadsheet_text(one_line(cell)) if isinstance(cell, str) else None if pd.isna(cell) else cell
                for cell in row
            ]
            for row in rows
        )
        return text.getvalue()

    def save(self, path: FilePath) -> None:
        """Write the table in the format that the suffix names: .txt, .md, .tex, .html or .csv."""
        formats = {
            ".txt": lambda: self.to_text() + "\n",
            ".md": self.to_markdown,
            ".tex": self.to_latex,
            ".html": lambda: f'<!DOCTYPE html>\n<meta charset="utf-8">\n<title>Estimates</title>\n{self.to_html()}\n',
            ".csv": self.to_csv,
        }
        if (suffix := as_path(path).suffix.lower()) not in formats:
            raise SpecificationError(f"Cannot tell the format of {path}. End its name with one of {listing(formats)}.")
        text = formats[suffix]()
        # Without a byte-order mark, Excel reads a CSV file in the local code page.
        write_text(path, text, "utf-8-sig" if suffix == ".csv" and not text.isascii() else "utf-8")

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        return self.to_html()
