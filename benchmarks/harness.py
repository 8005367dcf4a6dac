"""Times each contender in a process of its own, and prints the results as a Markdown table."""

import multiprocessing
import os
import platform
import tempfile
import threading
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import psutil
import pyarrow as pa
from pyarrow import feather

# Given the rows, a contender loads them as it likes best and returns the work to be timed.
Contender = Callable[[pa.Table], Callable[[], Any]]
_REPEAT_UNDER = 10  # seconds: a shorter run is repeated, and the better time is kept


@dataclass(frozen=True)
class Timing:
    seconds: float
    megabytes: float  # the peak, above what the process held with the data loaded
    result: Any


def race(table: pa.Table, contender: Contender) -> Timing:
    for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):  # these would hold the peers' BLAS back
        os.environ.pop(name, None)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "rows.arrow"
        feather.write_feather(table, path, compression="uncompressed")
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(_run, path, contender).result()


def _run(path: Path, contender: Contender) -> Timing:
    warnings.simplefilter("ignore")
    table = feather.read_table(path, memory_map=True)
    contender(table.slice(0, 20_000))()  # imports and caches are nobody's fitting time
    work = contender(table)
    first = measure(work)
    again = measure(work) if first.seconds < _REPEAT_UNDER else first
    return Timing(min(first.seconds, again.seconds), first.megabytes, first.result)


def measure(work: Callable[[], Any]) -> Timing:
    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.02):
            sizes.append(process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    start = time.perf_counter()
    try:
        result = work()
    finally:
        done.set()
    return Timing(time.perf_counter() - start, (max(sizes) - sizes[0]) / 1e6, result)


def print_machine(*packages: str) -> None:
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in ("duckdb", *packages))
    memory = psutil.virtual_memory().total / 2**30
    print(f"{os.cpu_count()} cores ({platform.machine()}), {memory:.0f} GiB. {versions}.\n")


def print_header(*names: str) -> None:
    print_row(names)
    print_row(["---"] * len(names))


def print_row(cells: Sequence[object]) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_comparison_header(*packages: str) -> None:
    print_machine(*packages)
    print_header("ours", "seconds", "peak MB", "against", "seconds", "peak MB", "times ours")


def compare(table: pa.Table, name: str, ours: Contender, other_name: str, other: Contender) -> tuple[Any, Any]:
    """Print one row, and return both results."""
    own, peer = race(table, ours), race(table, other)
    figures = [(f"{timing.seconds:.2f}", f"{timing.megabytes:,.0f}") for timing in (own, peer)]
    print_row([name, *figures[0], other_name, *figures[1], f"{peer.seconds / own.seconds:.1f}"])
    return own.result, peer.result
