"""What the server lets a client run. Quack is left out, so that these run on every version of DuckDB."""

import os
import sys
from pathlib import Path

import duckdb
import pytest

import sqlglm
from sqlglm.interfaces.cli import server, server_log
from sqlglm.interfaces.cli.guard import Guard, Refusal

READS = [
    "SELECT #1, #2 FROM t",
    "FROM t; SHOW TABLES; DESCRIBE t; SUMMARIZE t; VALUES (1); (SELECT 1) UNION (SELECT 2); TABLE t; -- the end",
    "WITH RECURSIVE query (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM query WHERE n < 3) FROM query",
    "WITH w AS (PIVOT t ON g IN ('a') USING sum(x)) FROM w",
    "SELECT (copy SIMILAR TO 'a'), (copy) FROM (SELECT g AS copy FROM t) /* COPY t TO 'd.duckdb'; DETACH sqlglm */",
    "SELECT 'DETACH sqlglm; COPY t TO x', 'from the query (see above)', 'é' AS \"ü\u00a0\" FROM\u00a0range(1)",
    "BEGIN TRANSACTION; COMMIT; BEGIN; ROLLBACK; USE main; SET search_path = 'main'; RESET search_path",
    "SET VARIABLE n = (WITH w AS (SELECT 1) FROM w); RESET VARIABLE n",
    "PRAGMA table_info('t'); PRAGMA version",
    "FROM query('SELECT count(*) FROM t'), query_table('t'), read_csv('t.csv'), duckdb_tables(), glob('*.csv')",
    "FROM sqlglm.sqlglm_fit('SELECT x, abs(y) AS y FROM t', 'y ~ x'), m_predict('t')",
    "SELECT 'Seq_Scan (x)', upper('FROM enable_logging()') FROM m_predict('t') WHERE g NOT IN ('quack_quack (loudly)')",
    "FROM sqlglm_fit($$FROM t WHERE g <> 'Seq_Scan (x)'$$, 'y ~ x', \"where\" := $$g <> 'Seq_Scan (x)'$$)",
    "WITH a AS (SELECT 1), query(x) AS (SELECT 2), seq_scan(x, y) AS MATERIALIZED (VALUES (1, 2)) FROM query, seq_scan",
    "FROM (VALUES (1)) query(a), t seq_scan(b)",
    "PRAGMA enable_progress_bar; PRAGMA disable_progress_bar; PRAGMA disable_profiling",
]
WRITES = [
    "CREATE TABLE main.query (a INT); INSERT INTO d.main.query (a) VALUES (1); ANALYZE query (a); DROP TABLE query",
    "CREATE TABLE main.quack_counts (a TEXT); INSERT INTO quack_counts VALUES ('FROM query(getvariable(''a''))')",
    "CREATE TABLE query (a INT); INSERT INTO query (a) VALUES (1); UPDATE query SET a = 2; DELETE FROM query",
    "CREATE TABLE copy AS FROM t; ALTER TABLE copy RENAME TO u; TRUNCATE u; DROP TABLE IF EXISTS u",
    "ALTER TABLE t ADD COLUMN r DOUBLE DEFAULT random(); COMMENT ON TABLE t IS 'rows'",
    "MERGE INTO t USING (SELECT 1 AS x) AS s ON t.x = s.x WHEN MATCHED THEN DELETE",
    "CREATE SCHEMA s; CREATE SEQUENCE s.n; CREATE TYPE e AS ENUM ('a'); CREATE UNIQUE INDEX i ON query (a)",
    "CREATE OR REPLACE TEMP VIEW v AS FROM t; CREATE MACRO f(a) AS TABLE FROM m_predict(a); DROP MACRO TABLE f",
    "CREATE MACRO rasmr_fit(a, b) AS TABLE FROM sqlglm.rasmr_fit(a, b); DROP MACRO TABLE d.rasmr_fit",
    "DROP TABLE IF EXISTS sqlglm_effects",
    "PIVOT t ON g USING sum(x)",
    "EXPLAIN ANALYZE FROM t; EXPLAIN (FORMAT json) FROM t; EXPLAIN (SELECT 1); CALL range(1)",
    "PREPARE p AS INSERT INTO t (x) VALUES ($1); EXECUTE p(1); DEALLOCATE p",
    "CHECKPOINT; FORCE CHECKPOINT; ANALYZE; VACUUM",
    "COPY t TO 'd.duckdb.csv' (HEADER); COPY t FROM 'd.duckdb.csv'; COPY (FROM t) TO \"b.csv\" WITH (DELIMITER ';')",
    "COPY t TO 'parts' (FORMAT parquet, PARTITION_BY (g), FILENAME_PATTERN 'part_{i}'); EXPORT DATABASE 'dump'",
]
NEVER = [
    "DETACH sqlglm; SELEC 1",
    "SELECT 1\0; DETACH sqlglm",
    "ATTACH ':memory:' AS other",
    "EXPLAIN ANALYZE DETACH sqlglm",
    "EXPLAIN (ANALYZE) ATTACH ':memory:' AS other",
    "ALTER DATABASE sqlglm SET ALIAS TO other",
    "LOAD json",
    "UPDATE EXTENSIONS",
    "DISCONNECT",
    "IMPORT DATABASE 'dump'",
    "COPY FROM DATABASE d TO sqlglm",
    "CREATE PERSISTENT SECRET (TYPE http)",
    "CREATE SECRET (TYPE http)",
    "SET threads = 1",
    "PRAGMA threads = 1",
    "PRAGMA enable_profiling",
    "PRAGMA disable_checkpoint_on_shutdown",
    "DROP MACRO TABLE IF EXISTS sqlglm.main.rasmr_fit",
    "USE sqlglm; CREATE OR REPLACE MACRO sqlglm_fit(a) AS TABLE SELECT 1",
    "CREATE SCHEMA IF NOT EXISTS SQLGLM",
    "CALL quack_stop('quack:localhost')",
    'FROM system.main."Disable_Logging" /* a remark */ ()',
    "FROM\u00a0enable_logging()",
    "PIVOT (FROM\u00a0enable_logging()) ON Success",
    "CREATE VIEW v AS FROM truncate_duckdb_logs()",
    "FROM query('FROM disable_' || 'logging()')",
    "FROM query($$FROM disable_logging /* a remark */ ()$$)",
    "FROM m_predict('FROM enable_profiling()')",
    "FROM m_predict(concat('', 'FROM t, enable_profiling()'))",
    "FROM sqlglm_fit('t', 'y ~ x', \"where\" := 'EXISTS (FROM t, enable_logging())')",
    "SET VARIABLE v = 'FROM enable_profiling()'",
    "CREATE MACRO f() AS 'FROM enable_profiling()'",
    "EXECUTE p('FROM enable_profiling()')",
    "FROM t, enable_logging(Quack) AS materialized (a)",
    'FROM t, enable_logging(Quack) AS materialized ("select")',
    "FROM t JOIN main.enable_logging(Quack) ON true",
    "FROM t, LATERAL enable_logging(Quack)",
    "FROM (enable_logging(Quack) CROSS JOIN t)",
    "DELETE FROM t USING enable_logging(Quack)",
    "WITH a AS (SELECT 1), b(x) AS (FROM enable_logging()) FROM b",
    "FROM json_execute_serialized_sql(json_serialize_sql('SELECT 1'))",
]


@pytest.fixture
def con(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    with sqlglm.connect("d.duckdb") as con:
        con.execute("CREATE TABLE t AS SELECT i AS x, i % 5 AS y, 'a' AS g FROM range(20) r(i); COPY t TO 't.csv'")
        sqlglm.fit(con, "t", "y ~ x", name="m")
        yield con


def refused(guard, queries):
    found = []
    for query in queries:
        try:
            guard.check(query)
        except Refusal:
            found.append(query)
    return found


def test_what_clients_ordinarily_send_is_allowed_and_runs(con):
    assert not refused(Guard.of(con, read_only=True), READS)
    assert not refused(Guard.of(con, read_only=False), READS + WRITES)
    for query in READS + WRITES:
        con.execute(query).fetchall()


def test_a_read_only_server_refuses_each_write():
    inner = ("COPY t TO 'a.csv'", "DELETE FROM t RETURNING x", "WITH v AS (SELECT 1) INSERT INTO t FROM v RETURNING x")
    writes = WRITES + [f"WITH w AS MATERIALIZED ({each}) SELECT 1" for each in inner]
    assert refused(Guard(read_only=True), writes) == writes


@pytest.mark.parametrize("read_only", [False, True])
def test_what_is_not_known_to_be_harmless_is_refused(read_only):
    assert refused(Guard(read_only), NEVER) == NEVER


def test_the_served_file_is_safe_under_any_name(con, tmp_path):
    Path("sub").mkdir()
    for name in ("hard.csv", "tmp_staged.csv"):
        os.link("d.duckdb", name)
    paths = ["d.duckdb", "./sub/../d.duckdb", "D.DuckDB", "~/d.duckdb", "hard.csv", (tmp_path / "d.duckdb").as_uri()]
    if sys.platform != "win32":  # where a symbolic link takes a special right
        Path("link.csv").symlink_to("d.duckdb")
        Path("sub/up").symlink_to(tmp_path)
        paths += ["link.csv", "sub/up/d.duckdb"]
    paths += [f"{start}{tmp_path}//d.duckdb" for start in ("", "file:", "file://", "file://localhost")]
    paths += ["d.duckdb.wal", "d.duckdb.wal.checkpoint", "d.duckdb.tmp", "d.duckdb.tmp/a.csv", "staged.csv", ".", ".."]
    targets = [f"'{each}'" for each in paths]
    targets += ['"d.duckdb"', "d.duckdb", '"d".duckdb', "$$d.duckdb$$", "'d.'\n'duckdb'", "('d.' || 'duckdb')", "$1"]
    targets += ["'sub' (PER_THREAD_OUTPUT, FILENAME_PATTERN '../d')", "'sub' (FILE_EXTENSION ('/.' || './d.duckdb'))"]
    forms = [
        "SELECT 'é'; COPY t TO {}",
        "copy (SELECT 'to') /* TO 'a.csv' */ to {}",
        "EXPLAIN ANALYZE COPY t (x) TO {}",
        "PREPARE p AS COPY t TO {}",
        "WITH w AS (COPY t TO {}) SELECT 1",
        "EXPORT DATABASE {}",
    ]
    queries = [form.format(target) for form in forms for target in targets]
    assert refused(Guard.of(con, read_only=False), queries) == queries


def test_the_function_that_quack_calls_knows_the_served_file(con, tmp_path, capsys):
    class WithoutQuack:
        cursor = con.cursor

        def execute(self, query):
            return None if "quack_" in query else con.execute(query)

    server._restrict(WithoutQuack(), [str(tmp_path)], False)
    ask = "SELECT system.main.sqlglm_is_allowed('session', ?)"
    answers = [con.execute(ask, [f"COPY t TO '{each}'"]).fetchall() for each in ("a.csv", "d.duckdb")]
    assert answers == [[(True,)], [(False,)]]
    server_log.flush()
    assert "refusal: a statement was not run, because it could overwrite the served file" in capsys.readouterr().err
    with pytest.raises(duckdb.PermissionException):
        con.execute(f"COPY t TO '{tmp_path.parent}/a.csv'")
    assert server._is_allowed(Guard(read_only=False), "session", "DELETE FROM t")
    assert not server._is_allowed(Guard(read_only=True), "session", "DELETE FROM t")
    server_log.flush()
    assert "the server is read-only" in capsys.readouterr().err
