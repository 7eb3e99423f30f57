"""A progress bar that appears only once the wait is noticeable."""

import time
from collections.abc import Collection, Iterator
from typing import Any, Self

_PATIENCE_SECONDS = 2.0


class Bar:
    def __init__(self, title: str, *, show: bool) -> None:
        self._title, self._done = title, 0.0
        self._show_from = time.monotonic() + _PATIENCE_SECONDS if show else float("inf")
        self._display: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        if self._display is not None:
            self._display.stop()

    def each[T](self, items: Collection[T], share: float = 1.0) -> Iterator[T]:
        """The items, which together make up this share of the work."""
        for item in items:
            yield item
            self._done += share / len(items)
            if self._display is None and time.monotonic() > self._show_from:
                from rich.console import Console
                from rich.progress import Progress

                self._display = Progress(console=Console(stderr=True), transient=True)
                self._display.add_task(self._title, total=1.0)
                self._display.start()
            if self._display is not None:
                self._display.update(0, completed=self._done)
