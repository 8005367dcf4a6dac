"""The published RASMR beside glum, and kmeans(1000) beside scikit-learn. Run: python -m benchmarks.partitions"""

from functools import partial

import numpy as np
import pyarrow as pa

from benchmarks.contenders import Task, with_glum, with_sqlglm
from benchmarks.designs import simulate
from benchmarks.harness import compare, print_comparison_header


def clusters(table: pa.Table):
    from sklearn.cluster import KMeans

    x = Task().matrix(table.drop_columns("block"))
    return lambda: KMeans(1_000, random_state=0).fit(x[:100_000]).predict(x)


def glum_without_blocks(table: pa.Table):
    return with_glum(Task(), table.drop_columns("block"), 1e-6)


def main() -> None:
    table = simulate("mzNormal", "binomial", 1_000_000)
    table = table.append_column("block", [np.zeros(table.num_rows, int)])
    table = table.drop_columns("block").append_column("block", [clusters(table)()])
    print_comparison_header("glum", "scikit-learn")
    given = partial(with_sqlglm, "fit", formula="y ~ . - block", exact=False, iterations=3, partition="block")
    compare(table, "3 RASMR iterations on a given partition", given, "glum", glum_without_blocks)
    whole = partial(with_sqlglm, "fit", formula="y ~ . - block", method="mr", partition="kmeans(1000)")
    compare(table, "A whole MR fit with kmeans(1000)", whole, "KMeans on 100,000 rows, and predict", clusters)


if __name__ == "__main__":
    main()
