"""Value labels, as in Stata, SPSS and SAS: a categorical whose levels remember their codes.

The code is part of the level itself, so it follows the column through filters, merges and renamings.
"""

import operator
import re
from collections.abc import Callable, Iterable, Sequence
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

# Arrow's strings would keep the text and lose the code.
LABEL_TEXT = pd.StringDtype("python", na_value=np.nan)

_NO_ANSWER = re.compile(
    r"\b(do ?n.?t know|do not know|does ?n.?t know|can.?t (say|choose)|refus(ed|al)|no (answer|response)"
    r"|not (answered|applicable|ascertained|asked|stated|reported|in universe)|inapplicable|prefer not to"
    r"|declined? to|non-?response|keine angabe|wei(ß|ss) nicht|verweigert|ne sait pas|no sabe|no contesta"
    r"|затрудняюсь ответить|нет ответа|отказ от ответа)\b"
    r"|^[\W\d]*(missing( data| values?)?|unknown|skipped|dk|na|n/a|dk/na|iap|niu)[\W\d]*$",
    re.IGNORECASE,
)


class Label(str):
    """Text that stands for a code."""

    code: Any

    def __new__(cls, text: str, code: Any) -> Self:
        label = super().__new__(cls, text)
        label.code = code
        return label

    def __reduce__(self) -> tuple[Any, ...]:
        return Label, (str(self), self.code)


class SomeLabels(dict[str, dict[str, float]]):
    """For each column that stays numeric, the codes of the few labels that it has.

    It lives in a frame's `attrs`, which pandas would otherwise copy deeply at every step.
    """

    KEY = "labels"

    def __deepcopy__(self, _: Any) -> Self:
        return self


def some_labels(table: pd.Series | pd.DataFrame) -> SomeLabels:
    found = table.attrs.get(SomeLabels.KEY)
    return found if isinstance(found, SomeLabels) else SomeLabels()


def keep_labels(frame: pd.DataFrame, labels: SomeLabels) -> None:
    if labels:
        frame.attrs[SomeLabels.KEY] = labels


def reads_as_no_answer(label: str) -> bool:
    return bool(_NO_ANSWER.search(label))


def number_codes(levels: Iterable[Any]) -> list[float] | None:
    """The codes of these levels, if each is the label of a number."""
    codes: list[Any] = []
    for level in levels:
        if not (isinstance(level, Label) and isinstance(level.code, Real)):
            return None
        codes.append(level.code)
    return codes or None


def codes_of(column: Any) -> np.ndarray | None:
    """The number in each row of a labelled column. None for any other column."""
    if not isinstance(column.dtype, pd.CategoricalDtype) or not (codes := number_codes(column.dtype.categories)):
        return None
    return np.array([*codes, np.nan], dtype=float)[getattr(column, "array", column).codes]


def _comparison(compare: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    def method(self: pd.Categorical, other: Any) -> Any:
        is_number = isinstance(other, Real) or getattr(getattr(other, "dtype", None), "kind", "O") in "iuf"
        if is_number and (codes := codes_of(self)) is not None:
            return compare(codes, other)
        return getattr(pd.Categorical, f"__{compare.__name__}__")(self, other)

    return method


class Labelled(pd.Categorical):
    """A categorical that compares with a number by its codes, so that `frame[frame.female == 1]` finds its rows."""

    __eq__, __ne__ = _comparison(operator.eq), _comparison(operator.ne)
    __lt__, __le__ = _comparison(operator.lt), _comparison(operator.le)
    __gt__, __ge__ = _comparison(operator.gt), _comparison(operator.ge)

    def isin(self, values: Any) -> Any:
        found, codes = super().isin(values), codes_of(self)
        numbers = [float(each) for each in values if isinstance(each, Real)]
        return found if codes is None else found | np.isin(codes, numbers)


def categorical(positions: Any, levels: Sequence[Any], *, ordered: bool) -> pd.Categorical:
    """The categorical with these levels at these positions, -1 being empty. Labels keep their codes."""
    if len(levels) and all(isinstance(level, Label) for level in levels):
        return Labelled.from_codes(positions, pd.Index(list(levels), dtype=LABEL_TEXT), ordered)
    return pd.Categorical.from_codes(positions, levels, ordered)


def relabelled(text: pd.Series) -> pd.Series | None:
    """The labelled column again, where pandas made text of it by joining frames that have different levels."""
    positions, levels = pd.factorize(text)
    if not number_codes(levels):
        return None
    values = categorical(positions, list(levels), ordered=True)
    in_order = values.categories[np.argsort([level.code for level in levels])]
    return pd.Series(values.reorder_categories(in_order), text.index, name=text.name)
