"""Say which replication a study is waiting for, when it has waited unusually long."""

import sys
import threading
import time
from collections.abc import Container, Iterator, Sequence
from contextlib import contextmanager

# A wait is unusual beyond this many seconds, which allow for compiling, and this many times the longest so far.
PATIENCE, _TIMES_LONGEST = 120.0, 10


@contextmanager
def watching(pending: Sequence[int], done: Container[int], seed: int) -> Iterator[None]:
    """Replications are handed out in order, so the first that is not done has run the longest, wherever it runs."""
    ended = threading.Event()

    def watch() -> None:
        longest = 0.0
        for replication in pending:
            began, reported = time.monotonic(), False
            while replication not in done:
                if ended.wait(PATIENCE / 100):
                    return
                if not reported and (waited := time.monotonic() - began) > max(PATIENCE, _TIMES_LONGEST * longest):
                    reported = True
                    # Not a warning: those are switched off while a replication runs in this process.
                    print(
                        f"bayes_ldv: replication {replication} (seed {seed}) has run for {waited:,.0f} s and may have "
                        "stalled. With timeout=, a study counts such a replication as failed and goes on.",
                        file=sys.stderr,
                        flush=True,
                    )
            longest = longest if reported else max(longest, time.monotonic() - began)

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    except KeyboardInterrupt as interrupt:
        if (waiting := next((replication for replication in pending if replication not in done), None)) is not None:
            interrupt.add_note(f"The study was waiting for replication {waiting} (seed {seed}).")
        raise
    finally:
        ended.set()
