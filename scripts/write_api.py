"""Write docs/api.md from the signatures and docstrings of the public API."""

import argparse
import inspect
import re
import sys
from collections import Counter
from collections.abc import Callable, Collection
from functools import cached_property
from pathlib import Path
from typing import Any

import bayes_ldv as ldv

PAGE = Path(__file__).resolve().parent.parent / "docs" / "api.md"
CLASSES = {"model": ldv.Model, "fit": ldv.Fit, "posterior": ldv.Posterior}
INTRODUCTION = """# API reference

Everything public, after `import bayes_ldv as ldv`. Arguments after a `*` are given by name.
`scripts/write_api.py` writes this page from the docstrings: edit those, and run it.

[Factories](#factories) · [Model](#model) · [Fit](#fit) · [Posterior](#posterior) · [Functions](#functions) ·
[Data sets](#data-sets) · [Errors and warnings](#errors-and-warnings)"""

type Entry = tuple[str, str]


def one_line(text: str) -> str:
    return " ".join(text.split())


def parse(thing: object) -> list[str | Entry]:
    """A docstring as paragraphs and (name, description) entries. An entry is a line with indented ones under it."""
    if not (text := inspect.getdoc(thing)):
        raise SystemExit(f"{thing!r} is public, and has no docstring.")
    text = re.sub(r"^Parameters\n-+\n", "", text.replace("``", "`"), flags=re.MULTILINE)
    # "name : type" above a description, and "name : description" on one line, both become a name above a description.
    text = re.sub(
        r"^(\w+(?:, \w+)*) : (\w+(?: or \w+)?(?:, optional)?)\n +", r"\1\n    (\2) ", text, flags=re.MULTILINE
    )
    text = re.sub(r"^(\w+(?:, \w+)*) : ", r"\1\n    ", text, flags=re.MULTILINE)
    parts: list[str | Entry] = []
    for paragraph in text.split("\n\n"):
        for number, piece in enumerate(re.split(r"^(\S.*\n(?: +.*\n)+)", paragraph + "\n", flags=re.MULTILINE)):
            if number % 2:
                name, description = piece.split("\n", 1)
                parts.append((name, one_line(description)))
            elif piece.strip():
                parts.append(one_line(piece))
    return parts


def markdown(parts: list[str | Entry]) -> str:
    text = ""
    for previous, part in zip([None, *parts], parts, strict=False):
        text += "\n" if isinstance(previous, tuple) and isinstance(part, tuple) else "\n\n"
        text += part if isinstance(part, str) else f"- `{part[0].replace(', ', '`, `')}`: {part[1]}"
    return text.strip()


def signature(function: Callable[..., Any]) -> str:
    """The arguments and their defaults, without annotations."""
    given = inspect.signature(function).parameters.values()
    return str(inspect.Signature([each.replace(annotation=each.empty) for each in given if each.name != "self"]))


def describe(name: str, thing: Any, without: Collection[Entry] = ()) -> str:
    text = markdown([part for part in parse(thing) if part not in without])
    return f"### `{name}`\n\n`{name}{signature(thing)}`\n\n{text}"


def class_section(instance: str, kind: type) -> list[str]:
    """A class's attributes and methods, less those that it inherits unchanged from another public class."""
    parents = [other for other in CLASSES.values() if other in kind.__mro__[1:]]
    members = {
        f"{instance}.{name}": member
        for name, member in inspect.getmembers(kind)
        if not name.startswith("_") and all(getattr(parent, name, None) is not member for parent in parents)
    }
    attributes = {name: member for name, member in members.items() if isinstance(member, property | cached_property)}
    return [
        f"## {kind.__name__}",
        markdown(parse(kind)) + "".join(f" It also has all that a `{parent.__name__}` has." for parent in parents),
        markdown([(name, one_line(markdown(parse(member)))) for name, member in attributes.items()]),
        *(describe(name, member) for name, member in members.items() if name not in attributes),
    ]


def page() -> str:
    public = {f"ldv.{name}": getattr(ldv, name) for name in ldv.__all__}
    functions = {name: thing for name, thing in public.items() if inspect.isfunction(thing)}
    factories = {
        name: thing for name, thing in functions.items() if inspect.signature(thing).return_annotation is ldv.Model
    }
    errors = {name: thing for name, thing in public.items() if inspect.isclass(thing) and issubclass(thing, Exception)}
    placed = [*functions.values(), *errors.values(), *CLASSES.values(), ldv.datasets]
    if unplaced := [name for name, thing in public.items() if thing not in placed]:
        raise SystemExit(f"The page has no section for {', '.join(unplaced)}.")

    counts = Counter(part for factory in factories.values() for part in parse(factory) if isinstance(part, tuple))
    shared = [entry for entry, count in counts.items() if count > 1 and entry[0] not in ("formula", "selection")]
    sections = [
        INTRODUCTION,
        "## Factories",
        "Each returns a `Model`. These options mean the same in every factory that has them:",
        markdown(sorted(shared)),
        *(describe(name, factory, shared) for name, factory in factories.items()),
        *(section for instance, kind in CLASSES.items() for section in class_section(instance, kind)),
        "## Functions",
        *(describe(name, function) for name, function in functions.items() if name not in factories),
        "## Data sets",
        markdown(parse(ldv.datasets)) + f" The names are `{'`, `'.join(ldv.datasets.names())}`.",
        *(describe(f"ldv.datasets.{name}", getattr(ldv.datasets, name)) for name in ldv.datasets.__all__),
        "## Errors and warnings",
        markdown([(name, one_line(markdown(parse(error)))) for name, error in errors.items()]),
    ]
    return "\n\n".join(sections) + "\n"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="write nothing, and fail if the page is stale")
    check, text = parser.parse_args().check, page()
    if not check:
        PAGE.write_text(text, encoding="utf-8")
    elif not PAGE.exists() or PAGE.read_text(encoding="utf-8") != text:
        print("docs/api.md is stale. Run scripts/write_api.py.", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
