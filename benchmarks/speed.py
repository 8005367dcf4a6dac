"""The default fit beside its peers. Run: python -m benchmarks.speed [CASE ...] [--peers NAME ...]

Our time runs from a DuckDB table to standard errors. A peer starts from arrays in memory, and is run at ever
tighter tolerances until it too is within 1e-4 standard errors of the maximum; only that last run counts.
"""

import argparse
from collections.abc import Callable
from functools import partial

import duckdb
import numpy as np
import pyarrow as pa
from scipy import sparse, special

from benchmarks import contenders
from benchmarks.contenders import Task
from benchmarks.designs import simulate
from benchmarks.harness import Timing, print_header, print_machine, print_row, race
from examples.flights_data import load_flights

ROWS = 10_000_000
THREE = ("quarter", "dow", "dep_block")
SIX = (*THREE, "carrier", "origin", "dest")


def repeated_flights(factors: tuple[str, ...]) -> pa.Table:
    con = duckdb.connect()
    load_flights(con)
    query = f"SELECT ArrDel15 AS y, {', '.join(factors)}, distance, dep_delay FROM flights WHERE y IS NOT NULL"
    real = con.sql(query).to_arrow_table()
    table, rng = real.take(np.arange(ROWS) % real.num_rows), np.random.default_rng(0)
    jittered = {name: table[name].to_numpy() + rng.uniform(-0.5, 0.5, ROWS) for name in ("distance", "dep_delay")}
    return pa.table({name: jittered.get(name, table[name]) for name in table.column_names})


CASES: dict[str, tuple[Task, Callable[[], pa.Table]]] = {
    "logistic": (Task(), partial(simulate, "mzNormal", "binomial", ROWS)),
    "poisson": (Task("poisson"), partial(simulate, "mzNormal", "poisson", ROWS)),
    "gamma": (Task("gamma"), partial(simulate, "mzNormal", "gamma", ROWS)),
    "flights": (Task(factors=THREE), partial(repeated_flights, THREE)),
    "routes": (Task(factors=SIX), partial(repeated_flights, SIX)),
    "wide": (Task(), partial(simulate, "mzNormal", "binomial", 2_000_000, columns=50, slope=0.05)),
}
PEERS = {
    "glum": (contenders.with_glum, (1e-5, 1e-7, 1e-9)),
    "lbfgs": (partial(contenders.with_scikit_learn, solver="lbfgs"), (1e-7, 1e-9)),
    "newton-cholesky": (partial(contenders.with_scikit_learn, solver="newton-cholesky"), (1e-6, 1e-8)),
    "rustystats": (contenders.with_rustystats, (1e-6, 1e-9)),
    "statsmodels": (contenders.with_statsmodels, (1e-6, 1e-10)),
}
NEEDS_DENSE = ("statsmodels", "rustystats")  # 10M rows by 136 columns is 11 GB for each copy


def distance_from_maximum(task: Task, table: pa.Table, near: np.ndarray) -> Callable[[np.ndarray], float]:
    """The largest error in standard errors, against Newton steps in plain numpy. Separated terms are left out."""
    x, y, best = task.matrix(table), table["y"].to_numpy(), near.copy()
    for _ in range(2):
        score, information, pearson = np.zeros(len(best)), np.zeros((len(best), len(best))), 0.0
        for start in range(0, len(y), 500_000):
            part, response = x[start : start + 500_000], y[start : start + 500_000]
            ones = np.ones((len(response), 1))
            part = sparse.hstack([ones, part], format="csr") if sparse.issparse(x) else np.hstack([ones, part])
            mean = special.expit(part @ best) if task.family == "binomial" else np.exp(part @ best)
            weight = {"binomial": mean * (1 - mean), "poisson": mean, "gamma": ones[:, 0]}[task.family]
            residual = (response - mean) / (mean if task.family == "gamma" else 1)
            score += residual @ part
            information += (part.T * weight) @ part
            pearson += residual @ residual
        best += np.linalg.solve(information, score)
    errors = np.sqrt(np.linalg.inv(information).diagonal() * (pearson / len(y) if task.family == "gamma" else 1))
    return lambda estimate: float(np.max(np.abs(estimate - best)[errors < 100] / errors[errors < 100]))


def run_case(name: str, peers: list[str]) -> None:
    task, make = CASES[name]
    table = make()
    own = race(table, partial(contenders.ours, task))
    distance = distance_from_maximum(task, table, own.result[0])

    def show(contender: str, timing: Timing) -> None:
        estimate, passes = timing.result
        figures = f"{timing.seconds:.2f}", f"{timing.seconds / own.seconds:.1f}", f"{timing.megabytes:,.0f}"
        print_row([name, contender, *figures, passes, f"{distance(estimate):.0e}"])

    show("**sqlglm**", own)
    if task.factors == SIX:
        show("sqlglm, text as ENUM", race(table, partial(contenders.ours, task, enums=True)))
    for peer in peers:
        if peer in NEEDS_DENSE and task.factors == SIX:
            print_row([name, peer, "too large", *[""] * 4])
            continue
        fit, tolerances = PEERS[peer]
        for tolerance in tolerances:
            timing = race(table, partial(fit, task, tolerance=tolerance))
            if distance(timing.result[0]) <= 1e-4 or timing.seconds > 40 * own.seconds or timing.result[1] >= 150:
                break
        show(peer, timing)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    arguments = parser.parse_args()
    print_machine("glum", "scikit-learn", "rustystats", "statsmodels")
    print_header("case", "contender", "seconds", "times ours", "peak MB", "passes or iterations", "SEs from the MLE")
    for name in arguments.cases or CASES:
        run_case(name, arguments.peers)


if __name__ == "__main__":
    main()
