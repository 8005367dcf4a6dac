"""Counting passes, and showing them on a long fit."""

from __future__ import annotations

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_QUIET_SECONDS = 1.0


class Monitor:
    """Hears of each pass over the full data."""

    def __init__(self) -> None:
        self.passes = 0
        self._activity = "Reading the source"
        self._bar: Any = None

    def announce(self, activity: str) -> None:
        self.passes += 1
        self._activity = f"Pass {self.passes}: {activity}"
        if self._bar is not None:
            self._bar.update(self._bar.task_ids[0], description=self._activity)

    def show(self) -> None:
        self._bar = _start_bar(self._activity)

    def hide(self) -> None:
        if self._bar is not None:
            self._bar.stop()


@contextmanager
def monitoring(wanted: bool | None) -> Iterator[Monitor]:
    """Unless told otherwise, show a bar once a fit has run for a second in a terminal or a notebook."""
    monitor = Monitor()
    timer = threading.Timer(_QUIET_SECONDS, monitor.show)
    if wanted:
        monitor.show()
    elif wanted is None and _has_audience():
        timer.start()
    try:
        yield monitor
    finally:
        timer.cancel()
        if timer.is_alive():
            timer.join()
        monitor.hide()


def _has_audience() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def _start_bar(activity: str) -> Any:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
    bar = Progress(*columns, console=console, transient=console.is_terminal or console.is_jupyter)
    bar.add_task(activity, total=None)  # the number of passes is not known in advance
    bar.start()
    return bar
