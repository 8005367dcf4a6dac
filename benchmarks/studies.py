"""What the reproductions of the papers share: many independent runs, their mean, and a picture."""

import json
import multiprocessing
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from sqlglm.plots.style import styled

KEPT, DOCS = Path(__file__).parent / "kept", Path(__file__).parents[1] / "docs"


def run_all(study: Callable[..., dict], cases: Iterable[tuple], workers: int | None = None) -> dict[tuple, dict]:
    """Each case on a core of its own. Results are kept in benchmarks/kept, so that a long run can be resumed.

    Delete that folder after a change to the code. `workers` limits how many cases run at once, as a timing should.
    """
    KEPT.mkdir(exist_ok=True)
    with ProcessPoolExecutor(workers, mp_context=multiprocessing.get_context("spawn")) as pool:
        running = {case: pool.submit(_kept, study, case) for case in cases}
    return {case: each.result() for case, each in running.items()}


def _kept(study: Callable[..., dict], case: tuple) -> dict:
    path = KEPT / ("-".join(map(str, (study.__name__, *case))) + ".json")
    if not path.exists():
        threadpool_limits(1)
        warnings.simplefilter("ignore")
        path.write_text(json.dumps(study(*case)))
    return json.loads(path.read_text())


def mean_and_error(values: Sequence[float]) -> tuple[float, float]:
    return float(np.mean(values)), float(np.std(values, ddof=1) / np.sqrt(len(values)))


@contextmanager
def picture(name: str, panels: int = 1, **options: Any) -> Iterator[Any]:
    """Axes that are then saved in docs."""
    with styled():
        from matplotlib.figure import Figure

        figure = Figure(figsize=(8, 3.4), layout="constrained")
        yield figure.subplots(1, panels, **options)
        figure.savefig(DOCS / name, metadata={"Date": None})
