"""What follows a fit, in multiples of the fit's time. Run: python -m benchmarks.after_the_fit [--large]

With --large, evaluate runs on 100M rows in Parquet under a memory limit of 2 GB.
"""

import argparse
import tempfile
from functools import partial
from pathlib import Path

import pyarrow as pa

import sqlglm
from benchmarks.contenders import Task, in_duckdb
from benchmarks.harness import measure, print_header, print_machine, print_row, race_in_turns
from benchmarks.tables import SHAPES

LARGE = 100_000_000


def contender(question: str, table: pa.Table):
    con = in_duckdb(table, str(Path(tempfile.mkdtemp()) / "t.duckdb"))
    factors = SHAPES["scorecard"].factors
    fit = partial(sqlglm.fit, con, "t", Task(factors=factors).formula(table), progress=False)
    model = fit()
    calls = {
        "fit": lambda: fit().tidy(),
        "evaluate": lambda: model.evaluate("t"),
        "lift": lambda: model.lift("t"),
        "effects": model.effects,
        "anova": model.anova,
        "contrast(by=)": lambda: model.contrast(factors[0], by=factors[1]),
        "relativities": model.relativities,
    }
    return calls[question]


def scorecard() -> None:
    questions = ("fit", "evaluate", "lift", "effects", "anova", "contrast(by=)", "relativities")
    timings = race_in_turns(SHAPES["scorecard"].simulate(), {each: partial(contender, each) for each in questions})
    print_header("call", "seconds", "fits", "peak MB")
    for name, timing in timings.items():
        ratio = timing.seconds / timings["fit"].seconds
        print_row([name, f"{timing.seconds:.2f}", f"{ratio:.1f}", f"{timing.megabytes:,.0f}"])


def large() -> None:
    with tempfile.TemporaryDirectory() as folder, sqlglm.connect(memory_limit="2GB", temp_directory=folder) as con:
        rows = (
            "SELECT x, g, (random() < 0.1 + 0.3 * x)::INT AS y FROM (SELECT random() AS x, 'level_' || range % 12 AS g"
        )
        con.execute(f"SET enable_progress_bar = false; COPY ({rows} FROM range({LARGE}))) TO '{folder}/t.parquet'")
        model = sqlglm.fit(con, f"{folder}/t.parquet", "y ~ x + g", progress=False)
        timing = measure(partial(model.evaluate, f"{folder}/t.parquet"))
    print_header("rows", "seconds", "peak MB", "auc")
    print_row(
        [f"{LARGE:,}", f"{timing.seconds:.0f}", f"{timing.megabytes:,.0f}", f"{timing.result['auc'][0].as_py():.4f}"]
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", action="store_true")
    print_machine()
    large() if parser.parse_args().large else scorecard()
