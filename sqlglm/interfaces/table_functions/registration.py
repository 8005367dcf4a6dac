"""The registration of the SQL table functions on a DuckDB connection.

DuckDB has no table functions in Python. So each of ours is a macro (see macros.py) that unnests the result of one
scalar UDF, and that UDF runs the estimator on a cursor.
"""

from __future__ import annotations

import json
import os
import threading
import uuid
import weakref
from collections import defaultdict
from collections.abc import Mapping, MutableMapping
from contextlib import closing, suppress
from typing import Any

import duckdb

from sqlglm.engines import duckdb_udfs
from sqlglm.engines.connections import open_database, unwrapped
from sqlglm.engines.duckdb_errors import guarded
from sqlglm.engines.quoting import literal
from sqlglm.errors import SqlglmError, checks_keywords, unknown
from sqlglm.interfaces.table_functions.macros import CATALOGUE, SHARED, functions_script
from sqlglm.storage import replaced_models

# The registered connections, by their database's key and then by their own ids, the oldest first. They are held weakly,
# so that dropping them frees the database's file.
_REGISTERED: defaultdict[str, MutableMapping[int, duckdb.DuckDBPyConnection]] = defaultdict(weakref.WeakValueDictionary)
_REGISTERING = threading.Lock()


def connect(
    database: str | os.PathLike[str] = ":memory:",
    *,
    read_only: bool = False,
    config: Mapping[str, Any] | None = None,
    **settings: Any,
) -> duckdb.DuckDBPyConnection:
    """Return a plain DuckDB connection that has sqlglm's table functions.

    Parameters
    ----------
    database
        The path of a DuckDB file, which is created if need be. By default, a database in memory.
    read_only
        Open the file so that other processes can read it too. Models cannot then be saved.
    config
        DuckDB's settings, as a dict.
    settings
        The same as keywords, such as `threads` and `memory_limit`.

    Examples
    --------
    >>> con = sqlglm.connect(threads=1, memory_limit="2GB")
    >>> con.sql("SELECT current_setting('threads')").fetchall()
    [(1,)]
    """
    try:
        con = open_database(database, read_only, {**(config or {}), **settings})
    except SqlglmError as error:
        if strange := [name for name in settings if name.lower() not in _setting_names()]:
            raise unknown("setting", strange[0], ["read_only", *_setting_names()]) from error
        raise
    return register(con)


def _setting_names() -> list[str]:
    with duckdb.connect() as con:
        return [name.lower() for (name,) in con.sql("SELECT name FROM duckdb_settings()").fetchall()]


@checks_keywords
def register(con: Any) -> Any:
    """Give a DuckDB connection the table functions, until it closes, and return it.

    Every cursor and every other client of its database can call them too, as in `sqlglm.rasmr_fit(...)`.

    Parameters
    ----------
    con
        The connection: DuckDB's own, an Ibis backend, or SQLAlchemy's connection or engine. Nothing is written to its
        database.

    Examples
    --------
    >>> import duckdb
    >>> con = sqlglm.register(duckdb.connect())
    >>> _ = con.execute("CREATE TABLE t AS SELECT range AS x, 2 * range + range % 2 AS y FROM range(100)")
    >>> con.sql("SELECT term, round(estimate, 1) FROM rasmr_fit('t', 'y ~ x')").fetchall()
    [('(Intercept)', 0.5), ('x', 2.0)]
    """
    if type(con).__module__.startswith("sqlalchemy") and hasattr(con, "pool"):
        from sqlalchemy import event

        event.listen(con, "checkout", _on_checkout)
    else:
        add_functions(unwrapped(con))
    return con


def _on_checkout(con: Any, *_: Any) -> None:
    """Give the table functions to a connection that SQLAlchemy takes from its pool, unless it already has them."""
    if not any(unwrapped(con) in each.values() for each in list(_REGISTERED.values())):
        add_functions(unwrapped(con))


def add_functions(con: duckdb.DuckDBPyConnection, refuses_views: bool = False) -> None:
    """Create the table functions as a connection's temporary macros, and in the catalogue `sqlglm` for other clients.

    Those in the catalogue always refuse to be stored in a view, which would outlast them. With `refuses_views`, the
    temporary ones do too.
    """
    if not isinstance(con, duckdb.DuckDBPyConnection):
        raise SqlglmError(f"The table functions need a DuckDB connection, not a {type(con).__name__}.")
    with guarded(con):
        duckdb_udfs.create_function(con, "sqlglm_run", _run, parameters=["VARCHAR"], return_type="VARCHAR")
        duckdb_udfs.create_function(
            con, replaced_models.FUNCTION, replaced_models.is_current, return_type="BOOLEAN", null_handling="special"
        )
        duckdb_udfs.create_function(
            con,
            "sqlglm_mark_source",
            replaced_models.mark_source,
            parameters=["VARCHAR", "BOOLEAN"],
            return_type="BIGINT",
        )
        duckdb_udfs.equip(con)
        try:
            con.sql("SELECT sqlglm_run('')")
        except duckdb.CatalogException:
            raise SqlglmError("An open transaction cannot see new functions. Commit, then register.") from None
        with _REGISTERING, closing(con.cursor()) as cursor:
            database = _share(cursor)
            _REGISTERED[database][con.execute("SELECT current_connection_id()").fetchall()[0][0]] = con
        con.execute(functions_script(database, refuses_views=refuses_views)).fetchall()


def _share(cursor: duckdb.DuckDBPyConnection) -> str:
    """Create the table functions in an in-memory catalogue that all the database's cursors see, unless that was done.

    Return the key under which the database's connections are registered.
    """
    with suppress(duckdb.CatalogException, duckdb.BinderException):
        return cursor.execute(f"SELECT {SHARED}sqlglm_database()").fetchall()[0][0]
    database = uuid.uuid4().hex
    named = f"SELECT count(*) FROM duckdb_schemas() WHERE '{CATALOGUE}' IN (lower(database_name), lower(schema_name))"
    # The catalogue is not made if the user has a database or a schema of that name.
    if not cursor.execute(named).fetchall()[0][0]:
        cursor.execute(f"ATTACH ':memory:' AS {CATALOGUE} (READ_WRITE)")
        mark = f"CREATE MACRO {SHARED}sqlglm_database() AS {literal(database)}"
        cursor.execute(f"BEGIN; {functions_script(database, SHARED, refuses_views=True)} {mark}; COMMIT").fetchall()
    return database


def _run(request: str) -> str:
    """Run a table function's call, given as JSON, and return its rows or error as JSON. This is the UDF sqlglm_run."""
    # The import is slow, since it loads the estimators and sqlglot, and so it waits for the first call.
    from sqlglm.interfaces.table_functions.calls import answer

    call = json.loads(request)
    with _REGISTERING:
        known = dict(_REGISTERED.get(call["database"], {}))
    # A cursor closes with its connection, so the connections are tried from the safest: first the caller's own, which
    # cannot close during the call, and then the oldest.
    return answer([known[each] for each in sorted(known, key=lambda each: each != call["connection"])], call)
