"""The example specifications: those in models/, which a wheel carries inside the package."""

import tomllib
from pathlib import Path

from bayes_ldv._errors import SpecificationError, suggestion

_PACKAGE = Path(__file__).parents[1]


def paths() -> dict[str, Path]:
    folder = _PACKAGE / "_examples" if (_PACKAGE / "_examples").is_dir() else _PACKAGE.parent / "models"
    return dict(sorted((path.stem, path) for path in folder.glob("*.toml")))


def families() -> list[str]:
    """The families that have an example, which is all of them. The help can list these without loading the models."""
    return sorted({tomllib.loads(path.read_text(encoding="utf-8"))["model"]["family"] for path in paths().values()})


def text(name: str) -> str:
    known, name = paths(), name.removesuffix(".toml")
    if name not in known:
        raise SpecificationError(f"There is no example {name!r}. {suggestion(name, known)}")
    return known[name].read_text(encoding="utf-8")


def catalogue() -> str:
    titles = {name: tomllib.loads(path.read_text(encoding="utf-8"))["title"] for name, path in paths().items()}
    width = max(map(len, titles), default=0)
    lines = [f"{name:{width}}  {title}" for name, title in titles.items()]
    usage = ["Run one:   bayes-ldv fit heckman_mroz", "Copy one:  bayes-ldv examples heckman_mroz > mine.toml"]
    return "\n".join([*lines, "", *usage, ""])
