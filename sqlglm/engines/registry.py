"""The choice of an engine for a connection. Spark's and PostgreSQL's clients are imported only when one is given."""

from typing import Any

import duckdb

from sqlglm.engines.base import Database
from sqlglm.engines.connections import unwrapped
from sqlglm.engines.duckdb_engine import DuckDBEngine
from sqlglm.errors import SqlglmError


def database_for(con: Any) -> Database:
    """Return the engine for a connection to DuckDB, PostgreSQL or Spark, and refuse anything else."""
    con = unwrapped(con)
    if isinstance(con, duckdb.DuckDBPyConnection):
        return DuckDBEngine(con)
    classes = {(each.__module__.partition(".")[0], each.__name__) for each in type(con).__mro__}
    if ("psycopg", "Connection") in classes:
        from sqlglm.engines.postgres import PostgresEngine

        return PostgresEngine(con)
    if ("pyspark", "SparkSession") in classes:
        from sqlglm.engines.spark import SparkEngine

        return SparkEngine(con)
    raise SqlglmError(
        "The first argument must be a database connection: DuckDB's, such as sqlglm.connect(), a psycopg 3 connection, "
        f"a Spark session or sqlglm.Sites. It is a {type(con).__name__}."
    )
