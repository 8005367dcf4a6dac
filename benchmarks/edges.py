"""The smallest and the widest fits, and the cost of each refusal. Run: python -m benchmarks.edges"""

import statistics
import subprocess
import sys
from functools import partial

import numpy as np
import pyarrow as pa

import sqlglm
from benchmarks.contenders import Task, in_duckdb, ours, with_glum, with_sqlglm
from benchmarks.designs import response, simulate
from benchmarks.harness import compare, measure, print_comparison_header, print_header, print_row, race

MANY = " + ".join(f"I(x0 + {index})" for index in range(200))
FIFTEEN = "y ~ " + " + ".join(f"I(x0 > {index / 10})" for index in range(15))
# Each limit of docs/limits.md: a function, a formula and options that pass it.
LIMITS = {
    "An ID as a factor": ("fit", "y ~ C(id)", {}),
    "Design columns": ("fit", "y ~ C(id % 100) * C(id // 100 % 100)", {}),
    "An expansion": ("fit", f"y ~ ({MANY})^9", {}),
    "A formula's length": ("fit", "y ~ x0" + " + x0" * 30_000, {}),
    "Brackets": ("fit", "y ~ " + "(" * 101 + "x0" + ")" * 101, {}),
    "Nested functions": ("fit", "y ~ " + "sqrt(" * 30 + "id" + ")" * 30, {}),
    "Blocks": ("fit", "y ~ . - id", {"method": "mr", "partition": "quantiles(1000)"}),
    "A partition term's values": ("fit", "y ~ x0", {"method": "mr", "partition": "id"}),
    "Subsets": ("select_terms", FIFTEEN, {"direction": "subsets"}),
    "A sample's size": ("subsample", "y ~ C(id % 100)", {"size": 5_000_000}),
    "A censoring point": ("fit", "id ~ x0", {"family": "poisson", "censored_above": 10**8}),
    "Pairs of levels": ("subsample", "y ~ C(id % 1500) + C(id // 1500 % 1500)", {"size": 10_000, "pilot": 10_000}),
    "Folds": ("cross_validate", "y ~ x0", {"folds": "id % 101"}),
    "A value's size": ("fit", "y ~ I(x0 * 1e200)", {}),
}


def refusal(function: str, formula: str, options: dict, table: pa.Table):
    con = in_duckdb(table)

    def work() -> str:
        try:
            if table.num_rows > 20_000:  # not in the warm-up
                getattr(sqlglm, function)(con, "t", formula, progress=False, **options)
        except sqlglm.SqlglmError as error:
            return str(error)
        return "NOT REFUSED"

    return work


def import_seconds(statement: str) -> float:
    code = f"import time; start = time.perf_counter(); {statement}; print(time.perf_counter() - start)"
    return min(float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(3))


def many_levels() -> pa.Table:
    rng, rows = np.random.default_rng(0), 10_000_000
    level, x = rng.integers(0, 2_000, rows), rng.normal(size=rows)
    return pa.table({"y": response("binomial", rng.normal(0, 0.5, 2_000)[level] + 0.5 * x, rng), "g": level, "x": x})


def main() -> None:
    print_comparison_header("glum")
    task, wide = Task(factors=("g",)), simulate("mzNormal", "binomial", 200_000, columns=300, slope=0.01)
    compare(many_levels(), "A factor of 2,000 levels, 10M rows", partial(ours, task), "glum", partial(with_glum, task))
    compare(wide, "300 numeric columns, 200,000 rows", partial(ours, Task()), "glum", partial(with_glum, Task()))

    small = with_sqlglm("fit", simulate("mzNormal", "binomial", 1_000))
    times = [1e3 * measure(small).seconds for _ in range(21)]
    print(f"\nA fit of 1,000 x 7 takes {statistics.median(times):.0f} ms (the median; at best {min(times):.0f}).")
    own = import_seconds("import sqlglm; sqlglm.connect()")
    libraries = import_seconds("import duckdb, numpy, pyarrow; duckdb.connect()")
    print(f"Importing and connecting take {own:.2f} s, and {libraries:.2f} s for DuckDB, numpy and pyarrow alone.")
    print(f"The first fit loads the rest, in {import_seconds('from sqlglm import fit'):.2f} s.\n")

    table = simulate("mzNormal", "binomial", 3_000_000, columns=40)
    table = table.append_column("id", [np.arange(table.num_rows)])
    print_header("limit", "seconds", "peak MB", "message")
    for name, case in LIMITS.items():
        timing = race(table if name == "Blocks" else table.select(["y", "x0", "id"]), partial(refusal, *case))
        print_row([name, f"{timing.seconds:.2f}", f"{timing.megabytes:,.0f}", timing.result[:70].partition("\n")[0]])


if __name__ == "__main__":
    main()
