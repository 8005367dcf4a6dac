"""Counting passes, and showing on a long fit which one is running and how much of it is done."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

Gauge = Callable[[], float | None]  # the share of the running query that is done, if the engine knows
_QUIET_SECONDS = 1.0
_REFRESH_SECONDS = 0.1
_MOST_GUESSED_SHARE = 0.99  # the most that is shown of a pass whose length is only guessed


class Monitor:
    """Hears of each pass over the full data."""

    def __init__(self, gauge: Gauge | None = None) -> None:
        self.passes = 0
        self.batch_passes = 0  # those of them that took their sums in this process
        self.sampled_rows = 0  # that have come into this process as a pilot
        self.activity = "Reading the source"
        self._gauge = gauge
        self._share: float | None = None
        self._began, self._last_seconds = time.monotonic(), 0.0

    def announce(self, activity: str) -> None:
        now = time.monotonic()
        self.passes += 1
        self.activity, self._share = f"Pass {self.passes}: {activity}", None
        self._began, self._last_seconds = now, now - self._began

    def advance(self, share: float) -> None:
        self._share = share

    @property
    def share(self) -> float:
        """Of this pass: by its rows, or as the engine says, or else by how long the pass before it took."""
        share = self._share
        if share is None and self._gauge is not None:
            share = self._gauge()
        elif share is None and self.passes > 1:
            share = min(
                (time.monotonic() - self._began) / max(self._last_seconds, _REFRESH_SECONDS), _MOST_GUESSED_SHARE
            )
        return share or 0.0


@contextmanager
def monitoring(wanted: bool | None, make_gauge: Callable[[], Gauge | None]) -> Iterator[Monitor]:
    """Unless told otherwise, show a bar once a fit has run for a second in a terminal or a notebook."""
    if not (_has_audience() if wanted is None else wanted):
        yield Monitor()
        return
    monitor, finished = Monitor(make_gauge()), threading.Event()
    painter = threading.Thread(target=_paint, args=(monitor, finished, 0 if wanted else _QUIET_SECONDS), daemon=True)
    painter.start()
    try:
        yield monitor
        monitor.advance(1.0)
    finally:
        finished.set()
        painter.join()


def _has_audience() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def _paint(monitor: Monitor, finished: threading.Event, delay: float) -> None:
    if delay and finished.wait(delay):
        return
    with _new_bar() as bar:
        task = bar.add_task(monitor.activity, total=1.0)
        while not finished.wait(_REFRESH_SECONDS):
            bar.update(task, description=monitor.activity, completed=monitor.share, refresh=True)
        bar.update(task, description=monitor.activity, completed=monitor.share)


def _new_bar() -> Any:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    return Progress(*columns, console=console, auto_refresh=False, transient=console.is_terminal or console.is_jupyter)
