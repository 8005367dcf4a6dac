"""A logistic fit with three natural splines and four factors, beside glum. Run: python -m benchmarks.splines

Each builds its own basis from a formula. glum's cr() with these knots spans the same curves as ns().
"""

import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa

import sqlglm
from benchmarks.contenders import Task, in_duckdb
from benchmarks.harness import compare, print_comparison_header
from benchmarks.tables import Shape

SHAPE = Shape(5_000_000, (4, 7, 12, 30), 3)
FACTORS = " + ".join(SHAPE.factors)
_TOLERANCE = 1e-4  # the loosest that benchmarks.speed ever gives glum


def ours(table: pa.Table):
    con = in_duckdb(table, str(Path(tempfile.mkdtemp()) / "t.duckdb"))
    formula = f"y ~ ns(x0, 5) + ns(x1, 5) + ns(x2, 5) + {FACTORS}"
    return lambda: sqlglm.fit(con, "t", formula, progress=False).glance()["deviance"]


def with_glum(table: pa.Table):
    from glum import GeneralizedLinearRegressor

    frame = Task(factors=SHAPE.factors).frame(table).assign(y=table["y"].to_numpy())

    def work() -> int:
        terms = []
        for name in ("x0", "x1", "x2"):
            knots = np.quantile(frame[name], [0.2, 0.4, 0.6, 0.8]).tolist()
            terms.append(f"cr({name}, knots={knots}, constraints='center')")
        formula = f"y ~ {' + '.join(terms)} + {FACTORS}"
        settings = {"family": "binomial", "alpha": 0, "drop_first": True, "gradient_tol": _TOLERANCE}
        model = GeneralizedLinearRegressor(formula=formula, **settings).fit(frame)
        return model.n_iter_

    return work


def main() -> None:
    print_comparison_header("glum", "formulaic")
    compare(SHAPE.simulate(), "3 ns(x, 5) and 4 factors, 5M rows", ours, "glum", with_glum)


if __name__ == "__main__":
    main()
