"""Run the Python examples of the README and the manual, and fail if any raises an error.

A page's blocks run in order and share their variables. Each page starts with none, in an empty folder.
"""

import argparse
import contextlib
import io
import re
import sys
import tempfile
import textwrap
import traceback
import warnings
from pathlib import Path

from checking import ROOT, run_each

BLOCK = re.compile(r"^ *```python *\n(.*?)^ *```", re.MULTILINE | re.DOTALL)


def blocks(page: Path) -> list[tuple[int, str]]:
    """Each block's code, after the line number of its opening fence."""
    text = page.read_text(encoding="utf-8")
    return [(text.count("\n", 0, match.start()) + 1, textwrap.dedent(match[1])) for match in BLOCK.finditer(text)]


def run(page: Path, show: bool) -> str | None:
    """Run one page as far as its first error. Returns what went wrong, if anything did."""
    namespace = {"__name__": "__main__"}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), warnings.catch_warnings():
        for number, (line, code) in enumerate(blocks(page), start=1):
            printed = io.StringIO()
            try:
                with contextlib.redirect_stdout(sys.stdout if show else printed):
                    # The padding makes a traceback's line numbers those of the page.
                    exec(compile("\n" * line + code, str(page), "exec"), namespace)
            except (Exception, SystemExit):
                where = f"{page.relative_to(ROOT)}, block {number} (line {line})"
                return f"{printed.getvalue()}{traceback.format_exc()}Failed: {where}"
    return None


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="pages, such as README or docs/effects.md; all by default")
    parser.add_argument("--show", action="store_true", help="show what the examples print")
    arguments = parser.parse_args()

    known = {page.stem: page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
    names = [Path(name).stem for name in arguments.names] or list(known)
    if unknown := [name for name in names if name not in known]:
        parser.error(f"no page is called {unknown[0]!r}. There are: {', '.join(known)}")

    return run_each((known[name] for name in names), lambda page: run(page, arguments.show))


if __name__ == "__main__":
    sys.exit(main())
