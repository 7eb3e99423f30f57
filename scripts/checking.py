"""What the scripts that run the manual and the notebooks share."""

import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def run_each(paths: Iterable[Path], run: Callable[[Path], str | None]) -> int:
    """Report on each file, and return the exit code. `run` returns what went wrong, if anything did."""
    failed = False
    for path in paths:
        start = time.perf_counter()
        problem = run(path)
        outcome = "FAILED" if problem else "ok"
        print(f"{path.relative_to(ROOT)}: {outcome} in {time.perf_counter() - start:.0f} s", flush=True)
        if problem:
            print(problem, file=sys.stderr, flush=True)
            failed = True
    return int(failed)
