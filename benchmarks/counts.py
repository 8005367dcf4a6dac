"""Count models on 5M x 7 beside statsmodels, and a subsample beside the exact fit. Run: python -m benchmarks.counts"""

from functools import partial

import numpy as np
import pyarrow as pa

from benchmarks.contenders import Task, with_sqlglm
from benchmarks.designs import simulate
from benchmarks.harness import compare, print_comparison_header


def with_statsmodels(family: str, table: pa.Table):
    """Its default method, at a tolerance that reaches our accuracy, and the standard errors."""
    import statsmodels.api as sm

    x, y = sm.add_constant(Task().matrix(table)), table["y"].to_numpy()

    def work() -> np.ndarray:
        model = sm.NegativeBinomial(y, x) if family == "negative_binomial" else sm.ZeroInflatedPoisson(y, x)
        result = model.fit(method="bfgs", gtol=1e-7, maxiter=200, disp=False)
        return np.array([result.params, result.bse])[:, slice(-1) if family == "negative_binomial" else slice(1, None)]

    return work


def main() -> None:
    print_comparison_header("statsmodels")
    gaps = {}
    for family in ("zip", "negative_binomial"):
        table, exact = simulate("mzNormal", family, 5_000_000, slope=0.2), partial(with_sqlglm, "fit", family=family)
        ours, (estimates, errors) = compare(table, family, exact, "statsmodels", partial(with_statsmodels, family))
        gaps[family] = np.max(np.abs(list(ours.values())[: len(estimates)] - estimates) / errors)
    sample = partial(with_sqlglm, "subsample", family=family, size=20_000)
    compare(table, "negative_binomial, 20,000 rows", sample, "our exact fit", exact)
    print("\nThe estimates differ by at most", " and ".join(f"{gap:.0e}" for gap in gaps.values()), "standard errors.")


if __name__ == "__main__":
    main()
