"""The default fit beside its peers. Run: python -m benchmarks.speed [CASE ...] [--peers NAME ...] [--ours NAME ...]

Our time runs from a source to standard errors. A peer starts from arrays or categoricals in memory, at the loosest
tolerance that brings it too within 1e-4 standard errors of the maximum.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pyarrow as pa
from scipy import sparse, special

from benchmarks import contenders, tables
from benchmarks.contenders import Task
from benchmarks.designs import simulate
from benchmarks.harness import Contender, Released, print_header, print_machine, print_row, race_in_turns
from benchmarks.release import RELEASE

ROWS = 10_000_000
FEW = ("quarter", "dow", "dep_block")
MANY = ("month", "dow", "dep_block", "carrier", "origin", "dest")
FORCES = ("grade", "branch", "race", "hisp", "rank")
SURVEY = ("year", "occrecode", "wrkstat", "gender", "educcat", "maritalcat")


def repeated_flights() -> pa.Table:
    real = tables.flights(*FEW, "distance", "dep_delay")
    table, rng = real.take(np.arange(ROWS) % real.num_rows), np.random.default_rng(0)
    jittered = {name: table[name].to_numpy() + rng.uniform(-0.5, 0.5, ROWS) for name in ("distance", "dep_delay")}
    return pa.table({name: jittered.get(name, table[name]) for name in table.column_names})


CASES: dict[str, tuple[Task, Callable[[], pa.Table]]] = {
    **{name: (Task(shape.family, shape.factors), shape.simulate) for name, shape in tables.SHAPES.items()},
    "wages": (Task("gamma", SURVEY), partial(tables.wages, *SURVEY, "age", "prestg10", "childs")),
    "delays": (Task(factors=MANY), partial(tables.flights, *MANY, "distance")),
    "military": (Task(factors=FORCES), partial(tables.military, *FORCES)),
    "flights": (Task(factors=FEW), repeated_flights),
    "logistic": (Task(), partial(simulate, "mzNormal", "binomial", ROWS)),
    "poisson": (Task("poisson"), partial(simulate, "mzNormal", "poisson", ROWS)),
    "gamma": (Task("gamma"), partial(simulate, "mzNormal", "gamma", ROWS)),
    "wide": (Task(), partial(simulate, "mzNormal", "binomial", 2_000_000, columns=50, slope=0.05)),
}
OURS = {
    "file": {"source": "file"},
    "parquet": {"source": "parquet"},
    "memory": {"source": "memory"},
    "pushdown": {"source": "file", "pushdown": True},
}
PEERS = {  # each with the tolerances to try
    "glum": (contenders.with_glum, (1e-4, 1e-5, 1e-6, 1e-7, 1e-9)),
    "lbfgs": (partial(contenders.with_scikit_learn, solver="lbfgs"), (1e-7, 1e-9)),
    "newton-cholesky": (partial(contenders.with_scikit_learn, solver="newton-cholesky"), (1e-6, 1e-8)),
    "rustystats": (contenders.with_rustystats, (1e-6, 1e-9)),
    "statsmodels": (contenders.with_statsmodels, (1e-6, 1e-10)),
}
_PROMISE = 1e-4  # standard errors
_STALLED = 150  # iterations, at which a peer gives up


def distance_from_maximum(task: Task, table: pa.Table, near: np.ndarray) -> Callable[[np.ndarray], float]:
    """The largest error in standard errors, against Newton steps in plain numpy. Separated terms are left out."""
    x, y, best = task.matrix(table), table["y"].to_numpy(), np.nan_to_num(near)
    kept = np.isfinite(near)  # the rest are aliased
    information, pearson = np.zeros((len(best), len(best))), 0.0
    for first in (True, False):  # the information hardly changes
        score = np.zeros(len(best))
        for start in range(0, len(y), 200_000):
            part, response = x[start : start + 200_000], y[start : start + 200_000]
            ones = np.ones((len(response), 1))
            part = sparse.hstack([ones, part], format="csr") if sparse.issparse(x) else np.hstack([ones, part])
            mean = special.expit(part @ best) if task.family == "binomial" else np.exp(part @ best)
            weight = {"binomial": mean * (1 - mean), "poisson": mean, "gamma": ones[:, 0]}[task.family]
            residual = (response - mean) / (mean if task.family == "gamma" else 1)
            score += residual @ part
            if first:
                information += (part.T * weight) @ part
                pearson += residual @ residual
        best[kept] += np.linalg.solve(information[np.ix_(kept, kept)], score[kept])
    errors = np.full(len(best), np.inf)
    errors[kept] = np.sqrt(np.linalg.inv(information[np.ix_(kept, kept)]).diagonal())
    errors *= np.sqrt(pearson / len(y)) if task.family == "gamma" else 1
    return lambda estimate: float(np.max(np.abs(estimate - best)[errors < 100] / errors[errors < 100]))


def at_equal_accuracy(peer: str, task: Task, table: pa.Table, distance: Callable[[np.ndarray], float]) -> Contender:
    fit, tolerances = PEERS[peer]
    for tolerance in tolerances:
        estimate, iterations = fit(task, table, tolerance=tolerance)()
        if distance(estimate) <= _PROMISE or iterations >= _STALLED:
            break
    return partial(fit, task, tolerance=tolerance)


def run_case(name: str, peers: list[str], ours: list[str], with_release: bool) -> None:
    task, make = CASES[name]
    table = make()
    distance = distance_from_maximum(task, table, contenders.ours(task, table)()[0])
    own = {f"sqlglm, {way}": partial(contenders.ours, task, **OURS[way]) for way in ours}
    own |= {f"{RELEASE}, {way}": Released(own[f"sqlglm, {way}"]) for way in ours if with_release}
    timings = race_in_turns(table, own | {peer: at_equal_accuracy(peer, task, table, distance) for peer in peers})
    for contender, timing in timings.items():
        estimate, passes = timing.result
        ratio = timings[peers[0]].seconds / timing.seconds
        figures = f"{timing.seconds:.3g}", f"{ratio:.2g}" if ratio < 10 else f"{ratio:.0f}", f"{timing.megabytes:,.0f}"
        print_row([name, contender, *figures, passes, f"{distance(estimate):.0e}"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--peers", nargs="+", choices=PEERS, default=["glum"], help="the first is the yardstick")
    parser.add_argument("--ours", nargs="+", choices=OURS, default=list(OURS))
    parser.add_argument("--release", action="store_true", help="race the last release of sqlglm as well")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print_machine("glum", "scikit-learn", "rustystats", "statsmodels")
    speed = f"times faster than {arguments.peers[0]}"
    print_header("case", "contender", "seconds", speed, "peak MB", "passes or iterations", "SEs from the MLE")
    for name in arguments.cases or CASES:
        run_case(name, arguments.peers, arguments.ours, arguments.release)


if __name__ == "__main__":
    main()
