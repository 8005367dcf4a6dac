"""How the CPU time of each kind of model, and of each follow-up, grows with ten times the rows, levels or columns.

Run: python -m benchmarks.growth [NAME ...] [--scale N], where a name is that of a model, a step or a dimension.
Each cell gives the ratio of the two times, and then the most that the job itself could grow. A ratio is marked with !
where it is over 1.5 times that. Fixed costs hold a small job's ratio down; --scale multiplies the base rows, effects
and groups, to look beyond them. Naming a model and a step runs that pair even if the default run leaves it out.

The dimensions are `rows`; `levels`, of an ordinary factor; `columns`, of numbers; `effects`, which are absorbed or
random levels, clusters or a CPM's intercepts; and `groups`, of by=. The rows grow with the effects and the groups, so
that each keeps its size.
"""

import argparse
import pickle
import tempfile
import time
import warnings
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import sqlglm
from benchmarks.harness import print_header, print_machine, print_row
from tests.every_kind import KINDS, Kind

DIMENSIONS = ("rows", "levels", "columns", "effects", "groups")
_TIMES = 10
_MARGIN = 1.5  # for noise, and for a larger job's falling out of the processor's cache
_QUICK = 0.03  # seconds, under which a step is timed twice and never marked, since noise decides its ratio


@dataclass(frozen=True)
class Size:
    rows: int = 20_000
    levels: int = 10
    columns: int = 3
    effects: int = 500
    groups: int = 2

    def grown(self, dimension: str) -> "Size":
        names = {dimension, "rows"} if dimension in ("effects", "groups") else {dimension}
        return replace(self, **{name: getattr(self, name) * _TIMES for name in names})

    @property
    def terms(self) -> str:
        return " + ".join([*(f"x{j}" for j in range(self.columns)), *["g"] * (self.levels > 1)])

    def query(self) -> str:
        """Return SQL for a table with the columns that tests/every_kind.py names."""
        numbers = ", ".join(f"2 * random() - 1 AS x{j}" for j in range(self.columns))
        return f"""
            WITH draws AS (
                SELECT {numbers}, 'g' || hash(i) % {self.levels} AS g, 'f' || i % {self.effects} AS firm,
                    'p' || i % {self.groups} AS part, hash(i + 1e9) % 5 AS year, sin(i % {self.effects}) AS effect,
                    random() AS z, random() AS time, random() AS u, random() AS v
                FROM range({self.rows}) r(i)
            )
            SELECT *, (x0 + effect + sin(4 * time) / 2) / 2 AS eta, eta + ln(1 / u - 1) AS level,
                CAST(level > 0 AS INT) AS y, CAST(level > -0.7 AS INT) + CAST(level > 0.7 AS INT) AS grade,
                exp(level / 4) AS amount, CAST(floor(-3 * exp(eta) * ln(u)) AS INT) AS count,
                if(v < 0.3, 0, count) AS zeros, 1 / (1 + exp(-level / 2)) AS share
            FROM draws
        """


@dataclass(frozen=True)
class Fitted:
    """What a step works on."""

    con: Any
    kind: Kind
    size: Size
    model: Any
    folder: Path

    def call(self, function: Callable[..., Any], **options: Any) -> Any:
        return function(self.con, "t", self.kind.formula(self.size.terms), **self.kind.options | options)


@dataclass(frozen=True)
class Step:
    """`powers` has the job's exponent in the rows, and in the coefficients. A covariance has the latter's square."""

    work: Callable[[Fitted], Any]
    powers: tuple[int, int] = (1, 2)

    def job(self, dimension: str) -> int:
        return _TIMES ** {"rows": self.powers[0], "levels": self.powers[1], "columns": self.powers[1]}.get(dimension, 1)


def _total(rows: Any) -> Any:
    return rows.aggregate("max(COLUMNS(*))").fetchall()


STEPS = {
    "fit": Step(lambda f: f.kind.fit(f.con, "t", f.size.terms)),
    "save": Step(lambda f: f.model.save("m"), (0, 2)),
    "load": Step(lambda f: sqlglm.load(f.con, "m"), (0, 2)),
    "summary": Step(lambda f: f.model.summary(), (0, 2)),
    "predict": Step(lambda f: _total(f.model.predict("t")), (1, 1)),
    "macro": Step(lambda f: _total(f.con.sql("FROM m_predict('t')")), (1, 1)),
    "preview": Step(lambda f: f.con.sql("FROM m_predict('t') LIMIT 5").fetchall(), (0, 1)),
    "tidy": Step(lambda f: f.model.tidy(), (0, 2)),
    "pickle": Step(lambda f: pickle.loads(pickle.dumps(f.model)), (0, 2)),
    "to_sql": Step(lambda f: f.model.to_sql(), (0, 1)),
    "test": Step(lambda f: f.model.test("x0 = 0"), (0, 2)),
    "intervals": Step(lambda f: _total(f.model.predict("t", interval=True))),
    "augment": Step(lambda f: _total(f.model.augment())),
    "evaluate": Step(lambda f: f.model.evaluate(), (1, 1)),
    "lift": Step(lambda f: f.model.lift(), (1, 1)),
    "confusion": Step(lambda f: f.model.confusion(), (1, 1)),
    "dispersion_test": Step(lambda f: f.model.dispersion_test(), (1, 1)),
    "effects": Step(lambda f: f.model.effects()),
    "means": Step(lambda f: f.model.means("x0", [0, 1])),
    "contrast": Step(lambda f: f.model.contrast("x0", [0, 1])),
    "relativities": Step(lambda f: f.model.relativities()),
    "vif": Step(lambda f: f.model.vif()),
    "update": Step(lambda f: f.model.update(". ~ . - x0")),
    "compare": Step(lambda f: sqlglm.compare(f.model.update(". ~ . - x0"), f.model)),
    "anova": Step(lambda f: f.model.anova()),
    "profile": Step(lambda f: f.model.tidy(intervals="profile")),
    "report": Step(lambda f: f.model.report(f.folder / "report.html")),
    "cross_validate": Step(lambda f: f.call(sqlglm.cross_validate)),
    "select_terms": Step(lambda f: f.call(sqlglm.select_terms), (1, 3)),  # a step and a fit for each term
    "select_link": Step(lambda f: f.call(sqlglm.select_link)),
    "penalty_path": Step(lambda f: f.call(sqlglm.fit, penalty="cv")),
    "subsample": Step(lambda f: f.call(sqlglm.subsample, size=5_000)),
    "each_group": Step(lambda f: [each.coef for each in f.model.values()], (0, 2)),
}
_ALWAYS = ("fit", "save", "load", "summary", "predict")
_SCORING = ("macro", "preview", "tidy", "pickle", "to_sql", "evaluate")


@dataclass(frozen=True)
class Case:
    kind: Kind
    steps: Collection[str] = ()  # besides those that every model takes
    size: Size = Size()
    dimensions: Collection[str] = ()  # if not all that the model has

    def has(self, dimension: str) -> bool:
        if self.dimensions:
            return dimension in self.dimensions
        words = f"{self.kind.tail} {self.kind.options}"
        return {"effects": "firm", "groups": "part"}.get(dimension, "") in words


# Most follow-ups do the same work for every kind of model, so each is timed on one model of each structure.
_FURTHER_STEPS = {
    "logistic": STEPS.keys() - {"each_group", "dispersion_test", "relativities"},
    "poisson": ("dispersion_test", "relativities"),
    "multinomial": ("evaluate", "means"),
    "cpm": ("evaluate", "intervals", "means"),
    "absorbed linear": (*_SCORING, "augment", "means", "compare", "cross_validate"),
    "mixed linear": (*_SCORING, "augment", "means", "compare"),
    "by": ("test", "means", "compare", "anova"),
}
CASES = {name: Case(kind, _FURTHER_STEPS.get(name, ())) for name, kind in KINDS.items()} | {
    "many groups": Case(
        Kind("level", {"by": "part"}),
        (*_SCORING, "intervals", "augment", "lift", "update"),
        Size(rows=40_000, levels=1, columns=1, groups=4_000),
        ["groups"],
    ),
    "large groups": Case(
        KINDS["cpm by"], ("means", "anova"), Size(rows=120_000, levels=3, columns=1, groups=4), ["groups"]
    ),
    "many groups alone": Case(KINDS["cpm by"], _SCORING, Size(rows=1_000, levels=1, columns=1, groups=10), ["groups"]),
    "many columns": Case(KINDS["linear"], (*_SCORING, "update"), Size(rows=2_000, columns=50), ["columns"]),
    "many levels": Case(KINDS["linear"], (*_SCORING, "update"), Size(levels=100), ["levels"]),
    "many terms": Case(KINDS["logistic"], ["select_terms"], Size(rows=4_000, columns=6), ["columns"]),
    "each of many groups": Case(
        Kind("level", {"by": "part"}), ("test", "each_group"), Size(4_000, 1, 1, groups=200), ["groups"]
    ),
    "many outcomes": Case(Kind("level", function="cpm"), _SCORING, Size(rows=5_000), ["effects"]),
}


def _seconds(step: Step, fitted: Fitted) -> tuple[float, Any]:
    def once() -> tuple[float, Any]:
        start, result = time.process_time(), step.work(fitted)
        return time.process_time() - start, result

    first, result = once()
    return (min(first, once()[0]) if first < _QUICK else first), result


def timings(kind: Kind, size: Size, steps: Collection[str]) -> dict[str, float]:
    """Return the CPU seconds of each of these steps that the model allows, on one thread."""
    with sqlglm.connect(threads=1) as con, tempfile.TemporaryDirectory() as folder:
        con.execute(f"SET enable_progress_bar = false; SELECT setseed(0.5); CREATE TABLE t AS {size.query()}")
        fitted = Fitted(con, kind, size, None, Path(folder))
        seconds, model = _seconds(STEPS["fit"], fitted)
        found = {"fit": seconds}
        model.save("m")  # which also creates the tables, as only a first save does
        for name in (name for name in STEPS if name in steps and name != "fit"):
            try:
                found[name] = _seconds(STEPS[name], replace(fitted, model=model))[0]
            except sqlglm.SqlglmError as refusal:
                print(f"{name} is refused: {refusal}")
        return found


def _cell(before: float, after: float | None, job: int) -> str:
    if after is None:
        return ""
    return f"{after / before:.1f} of {job}" + " !" * (after > max(_MARGIN * job * before, _QUICK))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME")
    parser.add_argument("--scale", type=int, default=1)
    arguments = parser.parse_args()
    if strange := set(arguments.names) - {*CASES, *STEPS, *DIMENSIONS}:
        parser.error(f"{sorted(strange)} is not among {[*CASES, *STEPS, *DIMENSIONS]}")
    models, steps, dimensions = (
        [each for each in own if each in arguments.names] for own in (CASES, STEPS, DIMENSIONS)
    )
    warnings.simplefilter("ignore")
    print_machine()
    print_header("model", "step", "CPU seconds", *DIMENSIONS)
    for name in models or CASES:
        case = CASES[name]
        chosen = {*_ALWAYS, *case.steps}
        chosen = set(steps) if steps and models else chosen & set(steps or chosen)
        if not (own := [each for each in dimensions or DIMENSIONS if case.has(each)]) or not chosen:
            continue
        scaled = {each: getattr(case.size, each) * arguments.scale for each in ("rows", "effects", "groups")}
        size = replace(case.size, **scaled)
        timings(case.kind, Size(2_000, min(size.levels, 3), 2, 20), chosen)  # imports and caches are nobody's time
        base = timings(case.kind, size, chosen)
        grown = {each: timings(case.kind, size.grown(each), chosen) for each in own}
        for step in (step for step in base if step in chosen):
            cells = (_cell(base[step], grown.get(each, {}).get(step), STEPS[step].job(each)) for each in DIMENSIONS)
            print_row([name, step, f"{base[step]:.3f}", *cells])


if __name__ == "__main__":
    main()
