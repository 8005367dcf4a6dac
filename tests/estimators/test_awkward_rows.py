"""Each kind of awkward input, on every estimator, from Python and from SQL, with a pilot and without.

The right answer is mostly the same estimator's on clean rows, which the other tests tie to outside answers.
"""

import warnings
import zlib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import duckdb
import numpy as np
import pytest

import sqlglm
from sqlglm import SqlglmError, SqlglmWarning
from sqlglm.engines.quoting import identifier, literal
from tests.conftest import IGNORES_DISTANCE, mixed_frame, store
from tests.engines.test_duckdb import leftovers, on_pass

pytestmark = IGNORES_DISTANCE
BLOCKS = "cell"
ESTIMATORS = {  # the Python function, the SQL function, the response, the options
    "rasmr": ("fit", "rasmr_fit", "y", {}),
    "irls": ("fit", "rasmr_fit", "y", {"method": "irls", "link": "probit", "cluster": "id // 7"}),
    "mr": ("fit", "rasmr_fit", "y", {"method": "mr", "partition": BLOCKS}),
    "smr": ("fit", "rasmr_fit", "y", {"method": "smr", "partition": BLOCKS}),
    "published": ("fit", "rasmr_fit", "y", {"exact": False, "partition": BLOCKS, "iterations": 4}),
    "negative_binomial": ("fit", "rasmr_fit", "spread", {"family": "negative_binomial"}),
    "zip": ("fit", "rasmr_fit", "inflated", {"family": "zip"}),
    "subsample": ("subsample", "subsample_fit", "y", {"size": 5_000}),
    "cpm": ("cpm", "cpm_fit", "spread", {}),
    "select_link": ("select_link", "rasmr_select_link", "y", {"links": "logit, loglog"}),
    "select_terms": ("select_terms", "rasmr_select_terms", "y", {}),
    "cross_validate": ("cross_validate", "rasmr_cv", "y", {"folds": "id % 3"}),
}
SMALL, PILOTED = 900, 102_000
# These pair the doors with the sizes the other way round, so that each test meets all four pairs.
OTHER_WAY = {"irls", "smr", "negative_binomial", "subsample", "select_link", "cross_validate"}


@dataclass
class Run:
    """One estimator behind one door, on the table t, whose response is r."""

    con: duckdb.DuckDBPyConnection
    name: str
    door: str
    rows: int

    def __call__(self, formula="r ~ x + g", source="t", con=None, **options):
        function, table_function, _, own = ESTIMATORS[self.name]
        options, con = own | options, con or self.con
        if self.door == "python":
            result = getattr(sqlglm, function)(con, source, formula, **options)
            table = result.tidy() if isinstance(result, sqlglm.Model) else result
        else:
            named = "".join(f", {identifier(name)} := {literal(value)}" for name, value in options.items())
            table = con.sql(f"FROM {table_function}({literal(source)}, {literal(formula)}{named})").to_arrow_table()
        # The note "approximate" is of the method and not of the input, so those terms are compared as sound ones are.
        return [row | {"note": None} if row.get("note") == "approximate" else row for row in table.to_pylist()]

    @property
    def has_model(self):
        return self.name != "cross_validate"

    def change(self, assignments, where="TRUE"):
        self.con.execute(f"UPDATE t SET {assignments} WHERE {where}")

    def refuses(self, message, *arguments, **options):
        with pytest.raises((SqlglmError, duckdb.Error) if self.door == "sql" else SqlglmError, match=message):
            self(*arguments, **options)
        assert leftovers(self.con) == []

    def assert_same(self, found, expected, terms=None, scale=1, steered_alike=True):
        """A subsample and SMR steer by the columns' units, and in other units agree only within their errors."""
        if not self.has_model:
            assert [row["loss"] for row in found] == pytest.approx([row["loss"] for row in expected], rel=1e-5)
            return
        found, expected = (
            [row for row in rows if row["note"] is None and (terms is None or row["term"] in terms)]
            for rows in (found, expected)
        )
        loose = self.name in ("subsample", "smr") and not steered_alike
        assert expected
        for ours, theirs in zip(found, expected, strict=True):
            assert abs(ours["estimate"] * scale - theirs["estimate"]) <= (5 if loose else 2e-4) * theirs["std_error"]
            assert ours["std_error"] * scale == pytest.approx(theirs["std_error"], rel=0.5 if loose else 2e-4)


def pytest_generate_tests(metafunc):
    """Give each estimator two cases, one for each door and size. The test's name decides which door has the pilot."""
    cases, turn = [], zlib.crc32(metafunc.function.__name__.encode())
    for name in ESTIMATORS:
        if name not in getattr(metafunc.function, "beyond", ()):
            doors = ("python", "sql") if (turn + (name in OTHER_WAY)) % 2 else ("sql", "python")
            for door, rows in zip(doors, (SMALL, PILOTED), strict=True):
                cases.append(pytest.param((name, door, rows), id=f"{name}-{door}-{rows}"))
    metafunc.parametrize("run", cases, indirect=True)


def beyond(*estimators):
    """Names those that the input cannot reach."""

    def mark(test):
        test.beyond = estimators
        return test

    return mark


@pytest.fixture
def run(request, con):
    name, door, rows = request.param
    frame, rng = mixed_frame(rows), np.random.default_rng(1)
    mean = np.exp(0.5 + 0.4 * frame.x + 0.8 * (frame.g == "b"))
    frame = frame.assign(
        y=(rng.logistic(size=rows) < np.log(mean) - 0.5).astype(int),
        spread=rng.poisson(mean * rng.gamma(2, 0.5, rows)),
        inflated=rng.poisson(mean) * (rng.random(rows) > 0.3),
        id=np.arange(rows),
        cell=frame.g + np.round(2 * frame.x).astype(str) + np.floor(2 * frame.z).astype(str),
    )
    store(con, frame.assign(r=frame[ESTIMATORS[name][2]].astype(float), w=frame.w.astype(float)))
    return Run(sqlglm.register(con) if door == "sql" else con, name, door, rows)


@pytest.mark.quick("mr-sql-900")
def test_a_level_with_no_events(run):
    expected = run(where="g <> 'c'")
    run.change("r = 0", "g = 'c'")
    with pytest.warns(SqlglmWarning, match=r"g\[c\]"):
        found = run()
    if run.has_model:
        assert [(row["term"], row["note"]) for row in found if row["note"]] == [("g[c]", "separated")]
        run.assert_same(found, expected, steered_alike=False)


@beyond("negative_binomial", "zip", "cpm", "select_link")
@pytest.mark.quick("mr-sql-900")
def test_a_perfect_fit(run):
    run.change("r = 2 + 3 * x")
    found = run("r ~ x", link="identity")
    if run.has_model:
        assert [row["estimate"] for row in found] == pytest.approx([2, 3])
    else:
        assert max(row["loss"] for row in found) < 1e-20


@pytest.mark.quick("zip-sql-900")
def test_collinear_and_constant_columns_are_aliased(run):
    found = run("r ~ x + I(3 * x + 1) + I(0 * x + 5) + g + C(id < 0)")
    if run.has_model and run.name != "select_terms":  # which drops them
        assert [row["estimate"] for row in found if row["note"] == "aliased"] == [None] * 3
    run.assert_same(found, run(), steered_alike=False)


@pytest.mark.quick("negative_binomial-python-900")
def test_units_do_not_matter(run):
    expected, slope = run("r ~ x"), ("x", "z")
    for scale, shift in [(1e14, 0), (1e-14, 0), (1, 1e8)]:
        run.change(f"z = x * {literal(float(scale))} + {literal(float(shift))}")
        run.assert_same(run("r ~ z"), expected, slope, scale, steered_alike=False)


@beyond("select_terms", "cross_validate")  # which would drop the level, or hold it out
@pytest.mark.quick("rasmr-python-900")
def test_a_level_on_three_rows_of_a_sorted_table(run):
    run.change("g = 'rare', cell = 'rare', x = 0, r = id % 2 * least(2, (SELECT max(r) FROM t))", "id < 3")
    run.con.execute("CREATE TABLE sorted AS FROM t ORDER BY r, x")
    found = run(source="sorted")
    assert [row["note"] for row in found if row["term"] == "g[rare]"] == [None]
    run.assert_same(found, run(), steered_alike=False)


@beyond("mr", "smr", "select_link")  # a mean representative does move
@pytest.mark.quick("rasmr-python-900")
def test_an_outlier_with_a_linear_predictor_in_the_hundreds(run):
    run.change("x = -900, r = 0, cell = 'far'", "id = 77")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore" if run.name == "published" else "error", SqlglmWarning)
        found = run()
    if run.has_model:  # the model expects just this of the row, so it counts for nothing
        run.assert_same(found, run(where="id <> 77"), steered_alike=False)
    else:
        assert all(0.5 < row["loss"] < 1.5 for row in found)


@beyond("negative_binomial", "zip", "cpm", "select_link")
@pytest.mark.quick("irls-sql-900")
def test_links_with_invalid_means(run):
    for response, family, link in [("amount", "gamma", "inverse"), ("count", "poisson", "identity")]:
        found = run(f"{response} ~ z + I(abs(x) < 1)", family=family, link=link, where="x > 0")
        assert all(np.isfinite(row.get("std_error", row.get("loss"))) and not row.get("note") for row in found)


@pytest.mark.quick("smr-python-900")
def test_missing_values_and_zero_weights_are_absent_rows(run):
    formula = "r ~ x + g + offset(log(exposure))"
    expected = run(formula, weights="w", where="id > 9")
    for row, name in enumerate(["r", "x", "w", "exposure"]):
        run.change(f"{name} = NULL", f"id = {row}")
        run.change(f"{name} = 'NaN'", f"id = {row + 4}")
    run.change("g = NULL", "id = 8")
    run.change("w = 0, g = 'ghost'", "id = 9")
    run.assert_same(run(formula, weights="w", **{"name": "m"} if run.has_model else {}), expected)
    if run.has_model:
        assert run.con.sql("SELECT n_dropped, n_obs FROM sqlglm_models").fetchall() == [(9, run.rows - 10)]


@pytest.mark.quick("irls-sql-900")
def test_impossible_values(run):
    run.change("z = 'inf', exposure = 0, w = -1, r = -2", "id < 3")
    run.refuses("'z' is infinite.* on 3 rows, for example where z = inf", "r ~ z")
    run.refuses("on 3 rows, for example where exposure = 0", "r ~ log(exposure)")
    run.refuses("'w' is negative on 3 rows", weights="w")
    if run.name != "cpm":
        family = ESTIMATORS[run.name][3].get("family", "binomial")
        run.refuses(r"'r' is (negative|outside 0\.\.1) on 3 rows, for example where r = -2", family=family)


@beyond("cross_validate", "select_terms")
@pytest.mark.quick("mr-python-900")
def test_an_offset_moves_its_coefficient_and_no_prediction(run):
    plain, shifted = run(name="plain"), run("r ~ x + g + offset(0.5 * x)", name="shifted")
    for row in shifted:
        row["estimate"] += 0.5 * (row["term"] == "x")
    run.assert_same(shifted, plain, steered_alike=False)
    scored = (run.con.sql(f"SELECT prediction FROM {name}_predict('t') LIMIT 50").df() for name in ("plain", "shifted"))
    assert next(scored).to_numpy() == pytest.approx(
        next(scored).to_numpy(), rel=0.2 if run.name == "subsample" else 1e-4
    )


@pytest.mark.quick("rasmr-sql-900")
def test_column_types(run):
    run.change("x = round(x * 64)")
    expected, slope = run("r ~ x"), ("x",)
    kinds = [
        "x::DECIMAL(9, 2)",
        "x::HUGEINT",
        "x::FLOAT",
        "DATE '2020-01-01' + x::INT",
        "make_timestamp(x::BIGINT * 1000000)",
    ]
    binary = ["r = 1", "if(r = 1, 'yes', 'no')", "if(r = 1, 'a', 'b')::ENUM('b', 'a')", "r::TINYINT", "r::FLOAT"]
    responses = (
        binary if ESTIMATORS[run.name][2] == "y" else [f"r::{kind}" for kind in ("HUGEINT", "DECIMAL(9, 2)")] * 3
    )
    for value, response in zip(kinds, responses, strict=False):
        run.con.execute(f"CREATE OR REPLACE TABLE typed AS SELECT id, cell, {value} AS x, {response} AS r FROM t")
        run.assert_same(run("r ~ x", "typed"), expected, slope, steered_alike=False)


@pytest.mark.quick("negative_binomial-python-900")
def test_what_is_no_factor(run):
    run.change("g = if(id < 3, 'n/a', round(z, 2)::VARCHAR)")
    run.refuses("numbers, except for 'n/a'")
    run.refuses("limit is 5,000|fewer rows than columns", "r ~ x + C(id)")


@pytest.mark.quick("irls-python-900")
def test_formulas_that_are_refused(run):
    many = " + ".join(f"I(x + {index})" for index in range(200))
    run.refuses("limit of 5,000", f"r ~ ({many})^9")
    run.refuses("limit is 100,000", "r ~ x" + " + x" * 30_000)
    run.refuses("limit of 100", "r ~ " + "(" * 101 + "x" + ")" * 101)
    run.refuses("subqueries", "r ~ I((SELECT 1))")
    run.refuses("random", "r ~ I(x + random())")
    run.refuses("second statement", where="x > 0; DROP TABLE t")
    run.refuses("Did you mean 'exposure'", "r ~ exposur")
    run.refuses("Did you mean .t.", source="tt")
    run.refuses("Did you mean 'probit'", **{"links" if run.name == "select_link" else "link": "probot"})
    run.refuses("weights", weigths="w")


@pytest.mark.quick("zip-python-900")
def test_too_little_to_fit(run):
    unlike = tuple(row for (row,) in run.con.sql("SELECT min(id) FROM t GROUP BY r LIMIT 3").fetchall())
    run.refuses("no rows", where="x > 99")
    run.refuses("fewer rows than columns", "r ~ x * z * exposure", where=f"id IN {unlike}")
    run.refuses("constant", where="r = 1")
    run.change("z = NULL")
    run.refuses("No rows are left.*'z'", "r ~ x + z")


@pytest.mark.quick("published-sql-900")
def test_names_and_levels_stay_text(run):
    evil = "'); DROP TABLE t; --\""
    names = {"r": "the réponse", "x": "eta", "z": "rowid", "w": "n", "exposure": "eta.n", "g": evil}
    items = ", ".join(f"{old} AS {identifier(new)}" for old, new in names.items() if old != "g")
    items += f", g || {literal(evil)} AS {identifier(evil)}"
    table = identifier(evil[:-1] if run.door == "sql" and duckdb.__version__ < "2" else evil)  # see docs/sql.md
    run.con.execute(f"CREATE TABLE {table} AS SELECT id, cell, {items} FROM t")
    saving = {"name": evil} if run.has_model else {}
    formula = f"`the réponse` ~ eta + rowid + `{evil}` + offset(eta.n)"
    found = run(formula, table, weights="n", **saving)
    run.assert_same(found, run("r ~ x + z + g + offset(exposure)", weights="w"), steered_alike=False)
    if run.has_model:
        assert sqlglm.load(run.con, evil).coef == {row["term"]: row["estimate"] for row in found}


@beyond("cross_validate")
@pytest.mark.quick("irls-sql-900")
def test_an_unseen_level_or_null_predicts_null(run):
    run(name="m")
    run.con.execute("CREATE TABLE new AS FROM (VALUES (0.5, 'b'), (0.5, 'zz'), (NULL, 'b'), (0.5, NULL)) v(x, g)")
    model = sqlglm.load(run.con, "m")
    (alone,) = model.predict(run.con.sql("FROM new LIMIT 1")).select("prediction").fetchall()
    for scored in (model.predict("new"), run.con.sql("FROM m_predict('new')")):
        assert scored.select("prediction").fetchall() == [pytest.approx(alone), (None,), (None,), (None,)]


@pytest.mark.quick("smr-sql-900")
def test_one_snapshot(run, monkeypatch):
    expected, written = run(), []
    on_pass(monkeypatch, 2, lambda: written or written.append(other.execute("UPDATE t SET x = -x WHERE id % 2 = 0")))
    other = run.con.cursor()
    run.assert_same(run(), expected)
    assert written


@pytest.mark.quick("mr-python-900")
def test_ctrl_c_spares_the_saved_model(run, monkeypatch):
    def interrupt():
        raise KeyboardInterrupt

    run.door, before = "python", sqlglm.fit(run.con, "t", "r ~ z", name="m")  # a real signal would stop the test run
    on_pass(monkeypatch, 2, interrupt)
    with pytest.raises(KeyboardInterrupt):
        run(**{"name": "m"} if run.has_model else {})
    assert leftovers(run.con) == []
    assert sqlglm.load(run.con, "m").coef == before.coef


@pytest.mark.quick("irls-sql-900")
def test_threads(run):
    cursors = [sqlglm.register(sqlglm.register(run.con.cursor())) for _ in range(2)]
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda cursor: run(con=cursor), cursors)
    run.con.execute("SET threads = 1")
    run.assert_same(first, second)
    run.assert_same(first, run())
