"""Example data sets: `names()` lists them, `describe(name)` explains and credits one, `load(name)` returns it."""

from importlib.resources import files as _files

import pandas as _pd

from bayes_ldv import _errors

__all__ = ["describe", "load", "names"]


def names() -> list[str]:
    """The names of the bundled data sets."""
    return sorted(file.name.removesuffix(".csv") for file in _files(__name__).iterdir() if file.name.endswith(".csv"))


def load(name: str) -> _pd.DataFrame:
    """A fresh copy of a bundled data set. An unobserved value is NaN."""
    _require_known(name)
    with (_files(__name__) / f"{name}.csv").open("rb") as file:
        return _pd.read_csv(file)


def describe(name: str) -> str:
    """What the rows and columns of a bundled data set are, where it comes from, and its licence."""
    _require_known(name)
    sections = (_files(__name__) / "README.md").read_text(encoding="utf-8").split("\n## ")
    return next(section.strip() for section in sections if section.startswith(f"{name}\n"))


def _require_known(name: str) -> None:
    if name not in names():
        raise _errors.DataError(f"There is no bundled data set {name!r}. {_errors.suggestion(name, names())}")
