"""Counting passes, and showing them on a long fit."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_QUIET_SECONDS = 1.0


class Monitor:
    """Hears of each pass over the full data. The bar appears once a fit has run for a second."""

    def __init__(self, wanted: bool | None = False) -> None:
        self.passes = 0
        self._due = time.monotonic() + (0 if wanted else _QUIET_SECONDS)
        self._wanted = _has_audience() if wanted is None else wanted
        self._bar: Any = None

    def announce(self, activity: str) -> None:
        self.passes += 1
        if self._bar is None and self._wanted and time.monotonic() >= self._due:
            self._bar = _start_bar()
        if self._bar is not None:
            self._bar.update(self._bar.task_ids[0], description=f"Pass {self.passes}: {activity}", refresh=True)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.stop()
        self._bar, self._wanted = None, False


@contextmanager
def monitoring(wanted: bool | None) -> Iterator[Monitor]:
    monitor = Monitor(wanted)
    try:
        yield monitor
    finally:
        monitor.close()


def _has_audience() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def _start_bar() -> Any:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
    bar = Progress(*columns, console=console, transient=console.is_terminal or console.is_jupyter)
    bar.add_task("", total=None)  # the number of passes is not known in advance
    bar.start()
    return bar
