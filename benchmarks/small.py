"""The fixed costs of a fit, beside the last release's. Run: python -m benchmarks.small

One race is of fits within a process. The other is of the whole command `sqlglm fit`, from its start to its exit.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import pyarrow as pa
from pyarrow import csv

import sqlglm
from benchmarks import contenders
from benchmarks.harness import Released, print_header, print_machine, print_row, race_in_turns
from benchmarks.tables import SHAPES

SHAPE = SHAPES["small"]


def command(response: str, table: pa.Table) -> Callable[[], bytes]:
    """Return the work of running this process's sqlglm on a CSV file. Its bytecode is kept, as if installed."""
    folder = tempfile.mkdtemp()
    csv.write_csv(table, f"{folder}/rows.csv")
    settings = {"PYTHONPATH": str(Path(sqlglm.__file__).parent.parent), "PYTHONDONTWRITEBYTECODE": ""}
    settings["PYTHONPYCACHEPREFIX"] = f"{tempfile.gettempdir()}/bytecode"
    words = [sys.executable, "-m", "sqlglm", "fit", "rows.csv", f"{response} ~ ."]
    return partial(subprocess.check_output, words, cwd=folder, env=os.environ | settings)


RACES = {
    "A logistic fit of a table": partial(contenders.ours, contenders.Task(SHAPE.family, SHAPE.factors), source="file"),
    "`sqlglm fit` of a CSV file, logistic": partial(command, "y"),
    "`sqlglm fit` of a CSV file, linear": partial(command, "x0"),
}


def main() -> None:
    print_machine()
    print_header(f"on {SHAPE.rows:,} rows", "milliseconds", "the last release's", "times faster we are")
    for name, contender in RACES.items():
        own, release = race_in_turns(SHAPE.simulate(), {"own": contender, "release": Released(contender)}).values()
        times = (f"{1e3 * each.seconds:,.0f}" for each in (own, release))
        print_row([name, *times, f"{release.seconds / own.seconds:.1f}"])


if __name__ == "__main__":
    main()
