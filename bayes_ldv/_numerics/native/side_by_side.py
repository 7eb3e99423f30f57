"""Compile routines side by side: helper processes put them in the cache, and locks keep two from doing the same one.

Helpers only save time. Whatever they do not deliver, the process that needs it compiles.
"""

import atexit
import contextlib
import os
import subprocess
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Protocol

from bayes_ldv._numerics.native import cache

_HELPER_MODULE = "bayes_ldv._numerics.precompile"
# Each takes a second and 200 MB to start, and a model has only a few costly routines.
_MOST_HELPERS = 3
# A process that holds a lock for longer has been stopped, or its machine has.
_PATIENCE_SECONDS = 60


class Job(Protocol):
    key: str | None

    def make(self) -> None:
        """Load from the cache, or else compile and save."""


_expected: list[Job] = []
_helpers: list[subprocess.Popen[str]] = []


def is_missing(job: Job) -> bool:
    return job.key is not None and not cache.has(job.key)


def expect(jobs: Iterable[Job], cores: int | None = None) -> None:
    """These will be wanted soon. Helpers start on them, and this returns at once."""
    new = [job for job in dict.fromkeys(jobs) if job not in _expected and is_missing(job)]
    if not new:
        return
    _expected[:] = [*filter(is_missing, _expected), *new]
    for helper in _helpers[:]:
        if helper.poll() is None:
            _send(helper, new)
        else:
            _dismiss(helper)
    # This process takes one itself, and helpers cannot import the user's own.
    if (spare := sum(job.__module__.startswith("bayes_ldv.") for job in _expected) - 1) > len(_helpers):
        with contextlib.suppress(OSError):
            for _ in range(min(spare, _spare_cores() if cores is None else cores - 1) - len(_helpers)):
                _helpers.append(_start_helper())
                _send(_helpers[-1], _expected)


def obtain(job: Job) -> None:
    """Make this one. While another process is at it, make others that are expected."""
    while is_missing(job) and not attempt(job):
        if not any(map(attempt, _expected[::-1])):
            with _lock(job, _PATIENCE_SECONDS):
                return job.make()
    return job.make()


def attempt(job: Job) -> bool:
    """Make it, unless it is in the cache or another process is at it."""
    if not is_missing(job):
        return False
    with _lock(job, 0) as is_ours:
        if is_ours:
            with contextlib.suppress(ValueError):
                _expected.remove(job)
            job.make()
    return is_ours


@contextlib.contextmanager
def _lock(job: Job, seconds: float) -> Iterator[bool]:
    """False if another process holds it for that long. Where nothing can be locked, everyone goes ahead."""
    import filelock

    path = cache.folder() / f"{job.key}.lock"
    lock, is_ours = filelock.FileLock(path), True
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        lock.acquire(seconds)
    except (OSError, NotImplementedError) as error:
        is_ours = not isinstance(error, filelock.Timeout)
    try:
        yield is_ours
    finally:
        if lock.is_locked:
            lock.release()
            with contextlib.suppress(OSError):
                path.unlink()


def _spare_cores() -> int:
    import multiprocessing

    from joblib import cpu_count

    # A study's workers already fill the cores. In a frozen or embedded Python, the executable is another program.
    is_python = Path(sys.executable or "").name.lower().startswith("python") and not hasattr(sys, "frozen")
    return min(cpu_count() - 1, _MOST_HELPERS) if is_python and not multiprocessing.parent_process() else 0


def _start_helper() -> subprocess.Popen[str]:
    # It raises if helpers could deliver nothing.
    cache.require_writable()
    paths = [str(cache.PACKAGE_PARENT), *filter(None, sys.path)]
    return subprocess.Popen(
        [sys.executable, "-P", "-m", _HELPER_MODULE],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, paths)), "OPENBLAS_NUM_THREADS": "1"},
        text=True,
    )


def _send(helper: subprocess.Popen[str], jobs: list[Job]) -> None:
    with contextlib.suppress(OSError):
        lines = [f"{job.__module__} {job.key}" for job in jobs if job.__module__.startswith("bayes_ldv.")]
        print(*lines, sep="\n", file=helper.stdin, flush=True)


def _dismiss(helper: subprocess.Popen[str]) -> None:
    with contextlib.suppress(OSError, ValueError), helper:
        _helpers.remove(helper)
        helper.kill()


@atexit.register
def dismiss_helpers() -> None:
    for helper in _helpers[:]:
        _dismiss(helper)
