"""The SQL table functions.

DuckDB has no table functions in Python. Each of ours is a macro (sql/table_functions.sql) that unnests the
result of one scalar UDF, and that UDF runs the estimator on a cursor.
"""

from __future__ import annotations

import _thread
import itertools
import json
import os
import string
import threading
import weakref
from collections.abc import Iterable, Mapping
from contextlib import closing
from typing import Any

import duckdb
import pyarrow as pa

from sqlglm import api
from sqlglm.analyses import ANALYSES, COMPARISON_COLUMNS, DESCRIPTION_COLUMNS, GROUPED_COLUMNS, TERM_COLUMNS, Analysis
from sqlglm.analysis.tables import with_group_as_text
from sqlglm.engines import duckdb_udfs
from sqlglm.engines.duckdb_engine import DuckDBEngine
from sqlglm.engines.duckdb_sources import is_table
from sqlglm.engines.quoting import identifier, literal, qualified
from sqlglm.engines.scripts import read_script
from sqlglm.errors import SqlglmError, checks_keywords, unknown
from sqlglm.model import Model
from sqlglm.models import Models
from sqlglm.option_checks import text, texts
from sqlglm.options import FUNCTIONS, READING, accepted

_CALLERS: weakref.WeakValueDictionary[int, duckdb.DuckDBPyConnection] = weakref.WeakValueDictionary()
_ON_SOURCES = (*FUNCTIONS, "describe")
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
    with DuckDBEngine(con).guarded():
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
    options = {function: list(accepted(function)) for function in _ON_SOURCES}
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
    return script + "".join(_macro(name, analysis) for name, analysis in ANALYSES.items() if analysis.columns)


def _optional(names: Iterable[str]) -> str:
    return ", ".join(f"{name} := NULL" for name in map(identifier, names))


def _packed(names: Iterable[str]) -> str:
    return f"struct_pack({', '.join(f'{name} := {name}' for name in map(identifier, names))})"


def _shape(columns: Mapping[str, str]) -> str:
    return literal(json.dumps([columns]))


def _macro(name: str, analysis: Analysis) -> str:
    names = ["model", *analysis.arguments, *analysis.options, *(READING if analysis.reads_files else ())]
    needed = [each for each in names[: 1 + len(analysis.arguments)] if each != "source"]
    parameters = ", ".join(filter(None, [*map(identifier, needed), _optional(names[len(needed) :])]))
    source = "source" if "source" in names else "NULL"
    call = f"'{name}', {source}, NULL, {_packed(each for each in names if each != 'source')}"
    rows = f"SELECT unnest(from_json(result, {_shape(analysis.columns)}), recursive := true) FROM sqlglm_call({call})"
    return f"\nCREATE OR REPLACE TEMPORARY MACRO sqlglm_{name}({parameters}) AS TABLE {rows};"


def _run(request: str) -> str:
    """The UDF: a call as JSON in, and its rows or its error as JSON out."""
    call = json.loads(request)
    options = {name: value for name, value in call["options"].items() if value is not None}
    try:
        with closing(_CALLERS[call["connection"]].cursor()) as cursor:
            _stand_in_for_caller(DuckDBEngine(cursor), call)
            given = {name: call[name] for name in ("source", "formula") if call[name] is not None}
            if call["function"] in _ON_SOURCES:
                result = getattr(api, call["function"])(cursor, **given, **options)
            else:
                result = _on_saved(cursor, call["function"], given | options)
            rows = result.tidy() if isinstance(result, (Model, Models)) else result
            rows = with_group_as_text(rows) if rows.column_names[1:] == list(TERM_COLUMNS) else rows
            return json.dumps({"rows": rows.to_pylist()}, default=str)
    except KeyboardInterrupt:  # DuckDB would turn it into an ordinary error, so it is sent again
        threading.Timer(0.05, _thread.interrupt_main).start()
        return json.dumps({"error": "SqlglmError: Interrupted."})
    except SqlglmError as error:
        return json.dumps({"error": f"SqlglmError: {error}"})


def _on_saved(con: duckdb.DuckDBPyConnection, function: str, arguments: dict[str, Any]) -> Model | pa.Table:
    if function == "compare":
        names = texts("models", arguments.pop("models", None))
        return api.compare(*(api.load(con, name) for name in names), **arguments).add_column(0, "model", [names])
    name = text("model", arguments.pop("model", None))
    if function == "drop":
        api.drop(con, name)
        return pa.table({"dropped": [name]})
    method = getattr(api.load(con, name), function)
    if function in ("augment", "predict"):
        table = text("save_as, the name of a new table,", arguments.pop("save_as", None))
        with DuckDBEngine(con).guarded():
            con.register("sqlglm_scored", method(**arguments))
            ((count,),) = con.execute(f"CREATE TABLE {qualified(table)[0]} AS FROM sqlglm_scored").fetchall()
        return pa.table({"saved_as": [table], "n_rows": [count]})
    result = method(arguments.pop("hypotheses", None)) if function == "test" else method(**arguments)
    return with_group_as_text(result) if function == "evaluate" else result


def _stand_in_for_caller(engine: DuckDBEngine, call: dict[str, Any]) -> None:
    """Give the cursor the caller's settings, and refuse unless it then sees the very rows that the caller sees."""
    source, context = call["source"], call["context"]
    if source is None and call["function"] in (*_ON_SOURCES, "predict"):
        raise SqlglmError("The source is NULL. Name a table, a view or a file.")
    if context["search_path"]:
        engine.execute(f"USE {identifier(context['database'])}.{identifier(context['schema'])}")
        engine.execute(f"SET search_path = {literal(context['search_path'])}")
    if context["time_zone"]:
        engine.execute(f"SET TimeZone = {literal(context['time_zone'])}")
    if source is None:  # a saved model's own rows are known by their sums
        return
    engine.execute(read_script("context.sql"))
    try:
        query = f"SELECT sqlglm_fingerprint({literal(source)}, {literal(context['thorough'])})"
        same = engine.query(query)[0][0].as_py() == context["fingerprint"]
    except SqlglmError:
        same = False
    with engine.guarded():
        if context["file"] and is_table(engine.connection, source):
            raise SqlglmError(f"The name {source!r} looks like a file's. Put it, or its last part, in double quotes.")
    if not same:
        raise SqlglmError(
            f"A table function runs on a second connection, which does not see the rows of {source!r} that you see. "
            "It cannot see a temporary table, a WITH clause, a registered frame, a variable or an uncommitted change. "
            "Commit, or store the rows in an ordinary table, or call sqlglm from Python."
        )
