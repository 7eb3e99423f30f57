"""Three places to run replications: this process, local processes and a Dask cluster. Each yields journal entries."""

import os
import pickle
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, wait
from functools import lru_cache
from itertools import islice
from typing import Any

import numpy as np

from bayes_ldv._errors import SpecificationError
from bayes_ldv._numerics.threads import thread_pools
from bayes_ldv._studies.journal import Record, as_json

type Task = Callable[[np.random.Generator], Record]
type Entries = Generator[Record]

_ONE_THREAD = dict.fromkeys(
    ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS", "NUMBA_NUM_THREADS"], "1"
)
# Warning filters and BLAS limits belong to the whole process, so the threads of a Dask worker take turns.
_TURN = threading.RLock()
_payload = b""


def generator(seed: int, replication: int) -> np.random.Generator:
    """A replication's random numbers, which depend on nothing else."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(replication,)))


def describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"


def _attempt(task: Task, seed: int, replication: int) -> Record:
    with _TURN, thread_pools().limit(limits=1), warnings.catch_warnings(action="ignore"):
        began = time.process_time()
        try:
            outcome = {"result": as_json(task(generator(seed, replication)))}
        except Exception as error:
            outcome = {"error": describe(error)}
        return {"replication": replication, "cpu": round(time.process_time() - began, 4)} | outcome


def in_this_process(task: Task, seed: int, pending: Sequence[int]) -> Entries:
    for replication in pending:
        yield _attempt(task, seed, replication)


def _pack(task: Task) -> bytes:
    import cloudpickle

    try:
        return cloudpickle.dumps(task)
    except Exception as error:
        raise SpecificationError(
            f"The study cannot be sent to other processes ({describe(error)}). One of its functions refers to "
            "something such as an open file or a lock: remove that, or pass workers=1."
        ) from None


@lru_cache(maxsize=1)
def _unpack(payload: bytes) -> Task:
    return pickle.loads(payload)


def _work(seed: int, replication: int, payload: bytes | None = None) -> Record:
    return _attempt(_unpack(payload or _payload), seed, replication)


def _start_worker(payload: bytes, parent: int) -> None:
    """The study gives its own process id, since it may be dead before this runs."""
    global _payload
    _payload = payload
    # On Windows a launcher may stand in between, and a parent's id outlives it.
    if os.name == "posix":
        threading.Thread(target=_end_with, args=(parent,), daemon=True).start()


def _end_with(parent: int) -> None:
    """A killed study cannot stop its workers, so they watch for it."""
    while os.getppid() == parent:
        time.sleep(1)
    os._exit(1)


def on_processes(task: Task, seed: int, pending: Sequence[int], workers: int, timeout: float | None) -> Entries:
    """Each worker is a pool of its own, so a death is traced to one replication and disturbs no other.

    loky starts fresh interpreters without running __main__ again, which is safe after threads and needs no guard.
    """
    from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor

    payload, queue, retried = _pack(task), deque(pending), set()
    pools: list[Any] = []
    # For each future: its pool, its replication and when it began.
    running: dict[Any, tuple[Any, int, float]] = {}

    def hand_out(pool: Any = None) -> None:
        if not queue:
            return
        if pool is None:
            pools.append(
                pool := ProcessPoolExecutor(
                    1, initializer=_start_worker, initargs=(payload, os.getpid()), env=_ONE_THREAD
                )
            )
        try:
            future = pool.submit(_work, seed, queue[0])
        except BrokenProcessPool:
            hand_out()
        else:
            running[future] = pool, queue.popleft(), time.monotonic()

    try:
        for _ in range(workers):
            hand_out()
        while running:
            for future in wait(running, timeout and min(timeout / 10, 1), FIRST_COMPLETED).done:
                pool, replication, _ = running.pop(future)
                try:
                    entry = future.result()
                except BrokenProcessPool:
                    pool = None
                    if replication in retried:
                        entry = _death(replication)
                    else:
                        entry = {"event": f"A worker died in replication {replication}, which was run again."}
                        retried.add(replication)
                        queue.appendleft(replication)
                hand_out(pool)
                yield entry
            for future, (pool, replication, began) in list(running.items()):
                if timeout and not future.done() and time.monotonic() > began + timeout:
                    del running[future]
                    pool.shutdown(kill_workers=True)
                    hand_out()
                    reason = f"TimedOut: It was stopped after {timeout:g} s."
                    yield {"replication": replication, "error": reason, "timeout": timeout}
    finally:
        for pool in pools:
            pool.shutdown(kill_workers=bool(running))


def _death(replication: int) -> Record:
    reason = "WorkerDied: The worker crashed or ran out of memory each time that it tried this replication."
    return {"replication": replication, "error": reason}


def on_cluster(task: Task, seed: int, pending: Sequence[int], client: Any) -> Entries:
    """Dask itself runs again what a lost worker held, and gives up on a replication that kills several."""
    from distributed import KilledWorker, as_completed

    # Unlike scattered data, the result of a task can be made again when the worker that holds it dies.
    payload = client.submit(bytes, _pack(task), pure=False)
    queue, finished, alive, looked = iter(pending), as_completed(loop=client.loop), set(client.nthreads()), 0.0
    running: dict[Any, int] = {}

    def hand_out() -> None:
        for replication in islice(queue, max(8 * max(len(alive), 2) - len(running), 0)):
            running[future := client.submit(_work, seed, replication, payload, pure=False)] = replication
            finished.add(future)

    try:
        hand_out()
        for future in finished:
            replication = running.pop(future)
            try:
                yield future.result()
            except KilledWorker:
                yield _death(replication)
            hand_out()
            if time.monotonic() > looked + 1 or not running:
                before, alive, looked = alive, set(client.nthreads()), time.monotonic()
                for _ in before - alive:
                    yield {"event": "A worker left the cluster, and its replications were run again."}
    finally:
        client.cancel([payload, *running])
