"""Times each contender in a process of its own, and prints the results as a Markdown table."""

import multiprocessing
import os
import platform
import tempfile
import threading
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, nullcontext, suppress
from dataclasses import dataclass, replace
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import pyarrow as pa
from pyarrow import feather

import sqlglm
from benchmarks.release import spawning_the_release

# Given the rows, a contender loads them as it likes best and returns the work to be timed.
Contender = Callable[[pa.Table], Callable[[], Any]]
_LEAST_ROUNDS, _MOST_ROUNDS = 2, 30
_ENOUGH_SECONDS = 12  # of all the rounds together, once there are the least
_TOO_SLOW_TO_REPEAT = 25  # seconds
_work: Callable[[], Any]  # in a contender's own process


@dataclass(frozen=True)
class Timing:
    seconds: float
    megabytes: float  # the whole process's peak, with whatever data it holds
    result: Any


@dataclass(frozen=True)
class Released:
    """A contender, or the work of `in_new_process`, that is to run on the last release of sqlglm."""

    function: Callable[..., Any]

    def __call__(self, *arguments: Any) -> Any:
        assert "kept" in Path(sqlglm.__file__).parts, "This process has not imported the release."
        return self.function(*arguments)


def spawning_for(function: Callable[..., Any]) -> Any:
    return spawning_the_release() if isinstance(function, Released) else nullcontext()


def race(table: pa.Table, contender: Contender) -> Timing:
    return race_in_turns(table, {"": contender})[""]


def race_in_turns(table: pa.Table, contenders: Mapping[str, Contender]) -> dict[str, Timing]:
    """Each one's best time, and its first run's memory and result. Taking turns, they meet the same noise."""
    for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):  # these would hold the peers' BLAS back
        os.environ.pop(name, None)
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        path, spawn = Path(folder) / "rows.arrow", multiprocessing.get_context("spawn")
        feather.write_feather(table, path, compression="uncompressed")
        pools = {name: stack.enter_context(ProcessPoolExecutor(1, spawn)) for name in contenders}
        for name, pool in pools.items():
            with spawning_for(contenders[name]):
                pool.submit(_load, path, contenders[name]).result()
        runs: dict[str, list[Timing]] = {name: [] for name in contenders}
        for turn in range(_MOST_ROUNDS):
            if turn >= _LEAST_ROUNDS and sum(run.seconds for own in runs.values() for run in own) > _ENOUGH_SECONDS:
                break
            for name, own in runs.items():
                if not own or own[0].seconds < _TOO_SLOW_TO_REPEAT:
                    own.append(pools[name].submit(_run).result())
    return {name: replace(own[0], seconds=min(run.seconds for run in own)) for name, own in runs.items()}


def _load(path: Path, contender: Contender) -> None:
    global _work
    warnings.simplefilter("ignore")
    tempfile.tempdir = str(path.parent)  # so that a contender's files go when the race ends
    table = feather.read_table(path, memory_map=True)
    with suppress(sqlglm.SqlglmError, ValueError):  # a sample may have one row for each level
        sample = table.take(np.arange(0, len(table), max(len(table) // 20_000, 1)))
        contender(sample)()  # imports and caches are nobody's fitting time
    _work = contender(table)


def _run() -> Timing:
    time.sleep(0.15)  # the threads of the contender before spin for a while
    return measure(_work)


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
    return Timing(time.perf_counter() - start, max(*sizes, process.memory_info().rss) / 1e6, result)


def in_new_process(work: Callable[..., Any], *arguments: Any) -> tuple[float, float]:
    """Seconds, and the whole process's peak MB. Nothing is left there from an earlier run, not even freed memory."""
    with spawning_for(work), ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_once, work, *arguments).result()


def _once(work: Callable[..., Any], *arguments: Any) -> tuple[float, float]:
    warnings.simplefilter("ignore")
    con = sqlglm.connect()
    sqlglm.fit(con, con.sql("SELECT range % 2 AS y, range AS x FROM range(99)"))  # imports are nobody's fitting time
    timing = measure(lambda: work(*arguments))
    return timing.seconds, timing.megabytes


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
    print_header("ours", "seconds", "peak MB", "against", "seconds", "peak MB", "times faster we are")


def compare(table: pa.Table, name: str, ours: Contender, other_name: str, other: Contender) -> tuple[Any, Any]:
    """Print one row, and return both results."""
    own, peer = race_in_turns(table, {"own": ours, "peer": other}).values()
    figures = [(f"{timing.seconds:.2f}", f"{timing.megabytes:,.0f}") for timing in (own, peer)]
    print_row([name, *figures[0], other_name, *figures[1], f"{peer.seconds / own.seconds:.1f}"])
    return own.result, peer.result
