"""The engine for a connection. Spark's and PostgreSQL's clients are imported only when one is given."""

from typing import Any

import duckdb

from sqlglm.engines.base import Database
from sqlglm.engines.connections import unwrapped
from sqlglm.engines.duckdb_engine import DuckDBEngine
from sqlglm.errors import SqlglmError


def database_for(con: Any) -> Database:
    con = unwrapped(con)
    if isinstance(con, duckdb.DuckDBPyConnection):
        return DuckDBEngine(con)
    kinds = {(kind.__module__.partition(".")[0], kind.__name__) for kind in type(con).__mro__}
    if ("psycopg", "Connection") in kinds:
        from sqlglm.engines.postgres import PostgresEngine

        return PostgresEngine(con)
    if ("pyspark", "SparkSession") in kinds:
        from sqlglm.engines.spark import SparkEngine

        return SparkEngine(con)
    raise SqlglmError(
        "The first argument must be a database connection: DuckDB's, such as sqlglm.connect(), a psycopg 3 connection, "
        f"a Spark session or sqlglm.Sites. It is a {type(con).__name__}."
    )
