"""What follows a fit, in multiples of the fit's time. Run: python -m benchmarks.after_the_fit [--narrow | --large]

By default the table is the scorecard. With --narrow it has 10M rows of 7 numbers, and the last release races too.
With --large, evaluate runs on 100M rows in Parquet, in a process of its own and under no memory limit.
"""

import argparse
import tempfile
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

import pyarrow as pa

import sqlglm
from benchmarks.contenders import Task, in_duckdb
from benchmarks.harness import Released, Timing, in_new_process, print_header, print_machine, print_row, race_in_turns
from benchmarks.tables import SHAPES, Shape

NARROW_ROWS, NARROW_NUMBERS, LARGE_ROWS = 10_000_000, 7, 100_000_000


def contender(question: str, factors: Sequence[str], folder: str, table: pa.Table):
    own_folder = Path(tempfile.mkdtemp(dir=folder))
    con = in_duckdb(table, str(own_folder / "t.duckdb"))
    fit = partial(sqlglm.fit, con, "t", Task(factors=tuple(factors)).formula(table), progress=False)
    model = fit()
    calls = {
        "fit": lambda: fit().tidy(),
        "evaluate": lambda: model.evaluate("t"),
        "evaluate, on the fit's own rows": model.evaluate,
        "lift": lambda: model.lift("t"),
        "lift, on the fit's own rows": model.lift,
        "report": lambda: model.report(own_folder / "report.html"),
        "effects": model.effects,
        "anova": model.anova,
        "contrast(by=)": lambda: model.contrast(factors[0], by=factors[1]),
        "relativities": model.relativities,
    }
    return calls[question]


def race(shape: Shape, questions: Sequence[str], released: Sequence[str] = ()) -> Mapping[str, Timing]:
    """Return the timing of the fit and of each question. Those of the last release are under "released <question>"."""
    with tempfile.TemporaryDirectory() as folder:
        own = {each: partial(contender, each, shape.factors, folder) for each in ("fit", *questions)}
        return race_in_turns(shape.simulate(), own | {f"released {each}": Released(own[each]) for each in released})


def scorecard() -> None:
    timings = race(SHAPES["scorecard"], ("evaluate", "lift", "effects", "anova", "contrast(by=)", "relativities"))
    print_header("call", "seconds", "fits", "peak MB")
    for name, timing in timings.items():
        ratio = timing.seconds / timings["fit"].seconds
        print_row([name, f"{timing.seconds:.2f}", f"{ratio:.1f}", f"{timing.megabytes:,.0f}"])


def narrow(rows: int) -> None:
    """The last release's report is left out, since its turns alone would take minutes."""
    questions = ("evaluate", "evaluate, on the fit's own rows", "lift", "lift, on the fit's own rows", "report")
    timings = race(Shape(rows, (), NARROW_NUMBERS), questions, released=("evaluate", "lift"))
    print_header("call", "seconds", "fits", "the last release's seconds")
    for name in ("fit", *questions):
        seconds, released = timings[name].seconds, timings.get(f"released {name}")
        ratio = seconds / timings["fit"].seconds
        print_row([name, f"{seconds:.2f}", f"{ratio:.2f}", f"{released.seconds:.2f}" if released else ""])
    own, exact = (timings[name].result["auc"][0].as_py() for name in ("evaluate", "released evaluate"))
    print(f"\nThe AUC is {abs(own - exact):.0e} from the exact one, for which the last release sorted the rows.")


def ask(question: str, database: str, source: str) -> None:
    with sqlglm.connect(database) as con:
        getattr(sqlglm.load(con, "model"), question)(source)


def large(rows: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        database, source = f"{folder}/model.duckdb", f"{folder}/t.parquet"
        with sqlglm.connect(database) as con:
            inputs = f"SELECT random() AS x, 'level_' || range % 12 AS g FROM range({rows})"
            table = f"SELECT x, g, (random() < 0.1 + 0.3 * x)::INT AS y FROM ({inputs})"
            con.execute(f"SET enable_progress_bar = false; COPY ({table}) TO '{source}'")
            sqlglm.fit(con, source, "y ~ x + g", name="model", progress=False)
        print_header("call", "rows", "seconds", "the process's peak MB")
        for question in ("evaluate", "lift"):
            seconds, megabytes = in_new_process(ask, question, database, source)
            print_row([question, f"{rows:,}", f"{seconds:.1f}", f"{megabytes:,.0f}"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--narrow", action="store_true")
    parser.add_argument("--large", action="store_true")
    parser.add_argument("--rows", type=int, help="in place of the 10M or the 100M")
    arguments = parser.parse_args()
    print_machine()
    if arguments.large:
        large(arguments.rows or LARGE_ROWS)
    elif arguments.narrow:
        narrow(arguments.rows or NARROW_ROWS)
    else:
        scorecard()
