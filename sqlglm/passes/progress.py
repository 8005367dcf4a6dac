"""Counting passes, and showing on a long fit which one is running and how much of it is done."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

Gauge = Callable[[], float | None]  # the share of the running query that is done, if the engine knows
_QUIET_SECONDS = 1.0  # A fit that ends sooner than this shows no bar, which would only flicker.
_REFRESH_SECONDS = 0.1  # Redrawing this often looks smooth, and costs next to nothing.
_MOST_GUESSED_SHARE = 0.99  # A pass whose length is only guessed is never shown as finished.


class Monitor:
    """Counts a fit's passes over the whole table, and knows which one is running and how much of it is done."""

    def __init__(self, gauge: Gauge | None = None) -> None:
        self.passes = 0
        self.batch_passes = 0  # the passes that took their sums in this process
        self.sampled_rows = 0  # the rows that have come into this process as a pilot
        self.activity = "Reading the source"
        self._gauge = gauge
        self._share: float | None = None
        self._began, self._last_seconds = time.monotonic(), 0.0

    def announce(self, activity: str) -> None:
        """Count a new pass, which the progress bar will call `activity`."""
        now = time.monotonic()
        self.passes += 1
        self.activity, self._share = f"Pass {self.passes}: {activity}", None
        self._began, self._last_seconds = now, now - self._began

    def advance(self, share: float) -> None:
        self._share = share

    @property
    def share(self) -> float:
        """The share of the running pass that is done: by its rows, by the engine, or by the last pass's time."""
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
    """Yield a monitor for a fit, and show its progress bar if `wanted`.

    If `wanted` is None, the bar appears once the fit has run for a second in a terminal or a notebook.
    """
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
