"""Cumulative probability models beside glum's binary logistic fit of the same rows. Run: python -m benchmarks.cpm"""

from functools import partial

import numpy as np
import pyarrow as pa

from benchmarks.contenders import Task, with_glum, with_sqlglm
from benchmarks.cpm_simulation import latent
from benchmarks.designs import as_table, covariates
from benchmarks.harness import compare, print_comparison_header


def above_median(table: pa.Table):
    y = table["y"].to_numpy()
    return with_glum(Task(), table.set_column(0, "y", [y > np.median(y)]), 1e-6)


def fourteen_columns(rows: int, levels: int | None) -> pa.Table:
    rng = np.random.default_rng(0)
    x = covariates("mzNormal", rows, rng, 14)
    y = x @ np.linspace(-0.6, 1, 14) + rng.logistic(size=rows)
    if levels:  # that many values, unevenly filled
        ends = np.sort(rng.choice(rows - 1, levels - 1, replace=False))
        y = np.searchsorted(np.sort(y)[ends], y) / 100
    return as_table(y, x)


def main() -> None:
    print_comparison_header("glum")
    exact, binned = partial(with_sqlglm, "cpm"), partial(with_sqlglm, "cpm", method="bin", levels=10_000)
    compare(fourteen_columns(966_400, 106_799), "Exact, 966,400 x 14, 106,799 levels", exact, "glum", above_median)
    distinct = as_table(*latent(1_000_000, "logit", np.random.default_rng(0)))
    compare(distinct, "Exact, 1M x 50, every outcome distinct", exact, "glum", above_median)
    compare(fourteen_columns(10_000_000, None), "10M x 14, binned to 10,000", binned, "glum", above_median)


if __name__ == "__main__":
    main()
