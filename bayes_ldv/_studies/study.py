"""What the results of all studies share: their failures, and how they print."""

import re
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable

import numpy as np
import pandas as pd

from bayes_ldv._reporting.layout import Facts, Paragraph, Part, Summary
from bayes_ldv._studies.runner import Run
from bayes_ldv._studies.workers import generator

_MOST_REASONS = 5


def share_error(share: float, count: int) -> float:
    """The Monte Carlo standard error of a share."""
    return float(np.sqrt(share * (1 - share) / count)) if count else np.nan


def tally_reasons(reasons: Iterable[tuple[int, str]]) -> list[tuple[list[int], str]]:
    """The replications that share a reason but for its numbers, the commonest first, and its first sentences."""
    groups: dict[str, tuple[list[int], str]] = {}
    for replication, reason in reasons:
        opening = " ".join(re.split(r"(?<=\.) ", reason)[: 1 + ("did not pass" in reason)])
        groups.setdefault(re.sub(r"-?\d[\d.,]*", "", opening), ([], opening))[0].append(replication)
    return sorted(groups.values(), key=lambda group: -len(group[0]))


def reason_lines(reasons: Iterable[tuple[int, str]], prefix: str = "") -> list[Part]:
    groups = tally_reasons(reasons)
    lines = [f"{prefix}{len(found):,} like replication {found[0]}. {text}" for found, text in groups[:_MOST_REASONS]]
    if rest := sum(len(found) for found, _ in groups[_MOST_REASONS:]):
        lines.append(f"{prefix}{rest:,} for other reasons: see .failures.")
    return [Paragraph(line) for line in lines]


class Study(ABC):
    def __init__(self, run: Run) -> None:
        self._run = run

    @property
    def seed(self) -> int:
        """The seed that repeats this study."""
        return self._run.seed

    @property
    def replications(self) -> int:
        """The number of data sets, those that failed included."""
        return len(self._run.records)

    @property
    def failures(self) -> pd.DataFrame:
        """Each replication that gave no result, and why. `data` gives its data set."""
        return pd.DataFrame(list(self._run.errors.items()), columns=["replication", "reason"])

    def data(self, replication: int) -> pd.DataFrame:
        """The data set of one replication, counted from 0, to look into a failure or an outlier."""
        return self._frame(generator(self.seed, range(self.replications)[replication]))

    @abstractmethod
    def _frame(self, rng: np.random.Generator) -> pd.DataFrame: ...

    @abstractmethod
    def _parts(self) -> list[Part]: ...

    def _heading(self, title: str, facts: dict[str, str]) -> list[Part]:
        facts = {"Replications": f"{self.replications:,}, seed {self.seed}"} | facts
        if events := Counter(self._run.events):
            facts["Lost workers"] = f"{events.total()}. " + " ".join(list(events)[:_MOST_REASONS])
        return [Paragraph(title, strong=True), Facts(facts)]

    def summary(self) -> Summary:
        """The study as text, which also shows as a table in Jupyter."""
        return Summary._of(self._parts())

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
