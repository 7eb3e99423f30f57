"""Run BLAS on one thread. With more it splits long sums among them, and rounding then depends on their number."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401 (SciPy has a BLAS of its own, which must be loaded to be found)
from threadpoolctl import ThreadpoolController

_LOCK = threading.Lock()
# One entry for each block that is running, in any thread. The first knows the limits to go back to.
_running: list[Any] = []


@cache
def thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """A block or a decorator. The limit is the whole process's, so it stays until the last such block ends."""
    with _LOCK:
        _running.append(None if _running else thread_pools().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _LOCK:
            if limit := _running.pop():
                limit.restore_original_limits()
