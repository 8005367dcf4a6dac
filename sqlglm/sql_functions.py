"""The SQL table functions.

DuckDB has no table functions in Python. Each of ours is a macro (sql/table_functions.sql) that unnests the
result of one scalar UDF, and that UDF runs the estimator on a cursor.
"""

from __future__ import annotations

import itertools
import json
import os
import string
import weakref
from collections.abc import Iterable, Mapping
from typing import Any

import duckdb

from sqlglm.engines import duckdb_udfs
from sqlglm.engines.duckdb_errors import guarded
from sqlglm.engines.quoting import identifier, literal
from sqlglm.engines.scripts import read_script
from sqlglm.errors import SqlglmError, checks_keywords, unknown
from sqlglm.follow_ups import (
    COMPARISON_COLUMNS,
    DESCRIPTION_COLUMNS,
    FOLLOW_UPS,
    GROUPED_COLUMNS,
    TERM_COLUMNS,
    FollowUp,
)
from sqlglm.options import READERS, READING, accepted

_CALLERS: weakref.WeakValueDictionary[int, duckdb.DuckDBPyConnection] = weakref.WeakValueDictionary()
_NUMBERS = itertools.count(1)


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
        con = duckdb.connect(os.fspath(database), read_only=read_only, config={**(config or {}), **settings})
    except (duckdb.Error, TypeError) as error:
        if strange := [name for name in settings if name.lower() not in _setting_names()]:
            raise unknown("setting", strange[0], ["read_only", *_setting_names()]) from error
        raise SqlglmError(f"Cannot open {str(database)!r}. DuckDB says: {error}") from error
    return register(con)


def _setting_names() -> list[str]:
    with duckdb.connect() as con:
        return [name.lower() for (name,) in con.sql("SELECT name FROM duckdb_settings()").fetchall()]


@checks_keywords
def register(con: duckdb.DuckDBPyConnection) -> duckdb.DuckDBPyConnection:
    """Give a DuckDB connection the table functions, until it closes, and return it.

    Parameters
    ----------
    con
        The connection. Nothing is written to its database.

    Examples
    --------
    >>> import duckdb
    >>> con = sqlglm.register(duckdb.connect())
    >>> _ = con.execute("CREATE TABLE t AS SELECT range AS x, 2 * range + range % 2 AS y FROM range(100)")
    >>> con.sql("SELECT term, round(estimate, 1) FROM rasmr_fit('t', 'y ~ x')").fetchall()
    [('(Intercept)', 0.5), ('x', 2.0)]
    """
    if not isinstance(con, duckdb.DuckDBPyConnection):
        raise SqlglmError(f"The table functions need a DuckDB connection, not a {type(con).__name__}.")
    number = next(_NUMBERS)
    _CALLERS[number] = con
    with guarded(con):
        duckdb_udfs.create_function(con, "sqlglm_run", _run, parameters=["VARCHAR"], return_type="VARCHAR")
        duckdb_udfs.equip(con)
        try:
            con.sql("SELECT sqlglm_run('')")
        except duckdb.CatalogException:
            raise SqlglmError("An open transaction cannot see new functions. Commit, then register.") from None
        con.execute(read_script("context.sql"))
        con.execute(_table_functions(number)).fetchall()
    return con


def _table_functions(connection: int) -> str:
    """The script, with each function's options spelt out as named arguments."""
    options = {function: list(accepted(function)) for function in READERS}
    options["update"] = list(accepted("fit") | accepted("cpm"))
    options["predict"] = ["type", "interval", "conf_level", "quantile", "threshold", *READING]
    options["augment"] = list(READING)
    fills = {
        "connection": str(connection),
        "term_columns": _shape(TERM_COLUMNS),
        "grouped_columns": _shape(GROUPED_COLUMNS),
        "description_columns": _shape(DESCRIPTION_COLUMNS),
        "comparison_columns": _shape(COMPARISON_COLUMNS),
    }
    for function, names in options.items():
        fills |= {f"{function}_parameters": _optional(names), f"{function}_options": _packed(names)}
    script = string.Template(read_script("table_functions.sql")).substitute(fills)
    return script + "".join(_macro(name, analysis) for name, analysis in FOLLOW_UPS.items() if analysis.columns)


def _optional(names: Iterable[str]) -> str:
    return ", ".join(f"{name} := NULL" for name in map(identifier, names))


def _packed(names: Iterable[str]) -> str:
    return f"struct_pack({', '.join(f'{name} := {name}' for name in map(identifier, names))})"


def _shape(columns: Mapping[str, str]) -> str:
    return literal(json.dumps([columns]))


def _macro(name: str, analysis: FollowUp) -> str:
    names = ["model", *analysis.arguments, *analysis.options, *(READING if analysis.reads_files else ())]
    needed = [each for each in names[: 1 + len(analysis.arguments)] if each != "source"]
    parameters = ", ".join(filter(None, [*map(identifier, needed), _optional(names[len(needed) :])]))
    source = "source" if "source" in names else "NULL"
    call = f"'{name}', {source}, NULL, {_packed(each for each in names if each != 'source')}"
    rows = f"SELECT unnest(from_json(result, {_shape(analysis.columns)}), recursive := true) FROM sqlglm_call({call})"
    return f"\nCREATE OR REPLACE TEMPORARY MACRO sqlglm_{name}({parameters}) AS TABLE {rows};"


def _run(request: str) -> str:
    """The UDF: a call as JSON in, and its rows or its error as JSON out."""
    from sqlglm.sql_calls import answer  # which loads scipy and sqlglot, and so waits for the first call

    call = json.loads(request)
    return answer(_CALLERS[call["connection"]], call)
