"""Fill the cache with every routine of the package. Run as a program, this is a helper of `native.side_by_side`."""

import os
import queue
import re
import sys
import threading
from collections.abc import Callable, Iterable
from importlib import import_module

from bayes_ldv._numerics.native import cache, side_by_side
from bayes_ldv._numerics.native.routines import Routine

_MAY_DECLARE = re.compile(r"\broutine\b|\bdef loglik\(self, n\b|\(\w*Kernel\):")
_IDLE_SECONDS = 10


def all_routines() -> list[Routine]:
    """Those that can be called, the longest first. Abstract ones only declare a signature."""
    for path in sorted((cache.PACKAGE_PARENT / "bayes_ldv").rglob("[!_]*.py")):
        if "_numerics" in path.parts or _MAY_DECLARE.search(path.read_text(encoding="utf-8")):
            import_module(".".join(path.relative_to(cache.PACKAGE_PARENT).with_suffix("").parts))
    own = [
        routine
        for routine in Routine.declared.values()
        if routine.__module__.startswith("bayes_ldv.") and not routine.is_abstract
    ]
    return sorted(own, key=lambda routine: -len(routine.function.__code__.co_code))


def compile_all(cores: int, each: Callable[[list[Routine]], Iterable[Routine]] = iter) -> tuple[int, int]:
    """How many routines were missing or damaged, and how many there are. `each` may show the progress."""
    routines = all_routines()
    missing = [routine for routine in routines if cache.load(str(routine.key)) is None]
    if missing:
        cache.require_writable()
    side_by_side.expect(missing, cores)
    try:
        for routine in each(missing):
            side_by_side.attempt(routine)
        for routine in missing:
            side_by_side.obtain(routine)
    finally:
        side_by_side.dismiss_helpers()
    if any(cache.load(str(routine.key)) is None for routine in missing):
        raise OSError(f"Cannot keep compiled code in {cache.folder().parent}. Free some space, or set BAYES_LDV_CACHE.")
    return len(missing), len(routines)


def _help() -> None:
    """Each line of the input names a module and a routine's key. End with the input, or when none comes."""
    lines: queue.SimpleQueue[str] = queue.SimpleQueue()

    def read() -> None:
        for line in filter(str.strip, sys.stdin):
            lines.put(line)
        os._exit(0)

    threading.Thread(target=read, daemon=True).start()
    try:
        while True:
            module, key = lines.get(timeout=_IDLE_SECONDS).split()
            import_module(module)
            # The key is unknown if the source has changed since the other process read it.
            if key in Routine.declared:
                side_by_side.attempt(Routine.declared[key])
    finally:
        # The reader holds the input's lock, for which an orderly exit would wait.
        os._exit(0)


if __name__ == "__main__":
    _help()
