"""The Python side of a SQL table function's call, which runs an estimator or an analysis on a second connection."""

from __future__ import annotations

import _thread
import functools
import json
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from typing import Any

import duckdb
import pyarrow as pa

from sqlglm import api
from sqlglm.analysis.tables import with_group_as_text, with_names
from sqlglm.engines.duckdb_engine import DuckDBEngine
from sqlglm.engines.duckdb_sources import is_table
from sqlglm.engines.quoting import identifier, literal, parts_of, qualified
from sqlglm.errors import SqlglmError, unknown
from sqlglm.interfaces.follow_ups import FOLLOW_UPS, TABLES, TERM_COLUMNS
from sqlglm.interfaces.table_functions.macros import CATALOGUE, context_script
from sqlglm.model import Model, held_table
from sqlglm.model_groups import Models
from sqlglm.options import READERS
from sqlglm.options.checks import text, texts
from sqlglm.parts.description import overview
from sqlglm.storage import replaced_models, saving

# The follow-ups whose result, for a fit by group, has a first column that names the group.
_FOR_EACH = ("anova", "test", "effects", "means", "contrast", "vif", "relativities")
_ON_SAVED = (*FOLLOW_UPS, *TABLES, "compare", "drop", "predict", "summary", "update")
# The comment by which a table that `save_as` wrote is told from one of the user's own
_WRITTEN_BY_US = "Written by sqlglm, which replaces it when asked for this table again"
# A server sets this hook, through which each call then runs. It is given the work, the cursor, the function's name, and
# the name of any saved model.
supervise: Callable[[Callable[[], str], duckdb.DuckDBPyConnection, str, object], str] | None = None


def _cursor(connections: Sequence[duckdb.DuckDBPyConnection]) -> duckdb.DuckDBPyConnection:
    """Return a new cursor of the first of the connections that is still open."""
    for con in connections:
        with suppress(duckdb.Error):  # the connection is closed
            return con.cursor()
    raise SqlglmError("The connection that had the table functions has closed. Call sqlglm.register on an open one.")


def answer(connections: Sequence[duckdb.DuckDBPyConnection], call: dict[str, Any]) -> str:
    """Run a table function's call on a cursor of the first open connection, and return its rows or error as JSON."""
    options = {name: value for name, value in call["options"].items() if value is not None}
    try:
        if call["function"] not in (*READERS, *_ON_SAVED):
            raise unknown("table function", call["function"], (*READERS, *_ON_SAVED))
        with closing(_cursor(connections)) as cursor:
            work, model = functools.partial(_rows, cursor, call, options), options.get("name", options.get("model"))
            return work() if supervise is None else supervise(work, cursor, call["function"], model)
    except KeyboardInterrupt:  # DuckDB would turn Ctrl-C into an ordinary error, so it is raised again a moment later.
        threading.Timer(0.05, _thread.interrupt_main).start()
        return json.dumps({"error": "SqlglmError: Interrupted."})
    except SqlglmError as error:
        return json.dumps({"error": f"SqlglmError: {error}"})


def _rows(cursor: duckdb.DuckDBPyConnection, call: dict[str, Any], options: dict[str, Any]) -> str:
    """Run the estimator or the analysis that a table function's call names, and return the result's rows as JSON."""
    _stand_in_for_caller(DuckDBEngine(cursor), call)
    given = {name: call[name] for name in ("source", "formula") if call[name] is not None}
    if call["function"] == "represent":
        return json.dumps({"rows": _represent(cursor, given | options).to_pylist()})
    with _noting_models(cursor, call["statement"], call["function"], options):
        if call["function"] in READERS:
            result = getattr(api, call["function"])(cursor, **given, **options)
        else:
            result = _on_saved(cursor, call["function"], given | options)
    rows = result.tidy() if isinstance(result, (Model, Models)) else result
    rows = with_group_as_text(rows) if rows.column_names[1:] == list(TERM_COLUMNS) else rows
    return json.dumps({"rows": rows.to_pylist()}, default=str)


def _represent(cursor: duckdb.DuckDBPyConnection, arguments: dict[str, Any]) -> pa.Table:
    """Make parts, and return a row for each. A table function has fixed columns, so the parts must be stored."""
    if "output" in arguments and supervise is not None:
        raise SqlglmError("A server writes no file of parts. Give name :=, with min_rows :=, and copy that table.")
    if not arguments.keys() & {"name", "output"}:
        raise SqlglmError("In SQL the parts go into a table or a file. Give name := or output :=.")
    return overview(api.representation(cursor, **arguments).parts)


@contextmanager
def _noting_models(
    cursor: duckdb.DuckDBPyConnection, statement: str, function: str, options: dict[str, Any]
) -> Iterator[None]:
    """Record which saved models a call uses and replaces. Refuse a SQL statement that both uses and replaces one."""
    if function not in ("drop", "update"):
        for model in texts("models", options["models"]) if "models" in options else [options.get("model")]:
            if isinstance(model, str):
                replaced_models.note_used(statement, model, saving.saved_version(cursor, model))
    if isinstance(name := options.get("name"), str):
        version = saving.saved_version(cursor, name)
        replaced_models.check_is_unused(statement, name, version)
        yield
        replaced_models.note_replaced(statement, name)
        # Another call in the statement may have used the model meanwhile.
        replaced_models.check_is_unused(statement, name, version)
    else:
        yield
        if function == "drop":
            replaced_models.note_replaced(statement, options["model"])


def _on_saved(con: duckdb.DuckDBPyConnection, function: str, arguments: dict[str, Any]) -> Model | pa.Table:
    """Run a table function that takes saved models by name, and return its table, or for `update` the new model."""
    if function == "compare":
        names = texts("models", arguments.pop("models", None))
        return with_names(api.compare(*(api.load(con, name) for name in names), **arguments), names)
    name = text("model", arguments.pop("model", None))
    if function == "drop":
        api.drop(con, name)
        return pa.table({"dropped": [name]})
    if function in TABLES:
        return held_table(api.load(con, name), function)
    method = getattr(model := api.load(con, name), function)
    if function == "update":
        return method(**arguments)
    if function == "summary":
        return pa.table({"line": method().splitlines()})
    if function in ("augment", "predict"):
        table = text("save_as, the name of a new table,", arguments.pop("save_as", None))
        return pa.table({"saved_as": [table], "n_rows": [_store(DuckDBEngine(con), method(**arguments), table)]})
    result = method(arguments.pop("hypotheses", None)) if function == "test" else method(**arguments)
    leading = (arguments.get("by") is not None) + (isinstance(model, Models) and function in _FOR_EACH)
    return with_group_as_text(result, leading)


def _store(engine: DuckDBEngine, rows: duckdb.DuckDBPyRelation, table: str) -> int:
    """Write rows to the named table, and return their number.

    A table that an earlier call wrote is replaced, so that a script can be run again. One of the user's own is refused.
    """
    name = qualified(table)[0]
    _check_place(engine, parts_of(table)[:-1])
    with engine.transaction():
        *place, own = parts_of(table)
        here = f"lower(table_name) = lower({literal(own)}) AND comment IS DISTINCT FROM {literal(_WRITTEN_BY_US)}"
        homes = engine.query(f"SELECT database_name, schema_name FROM duckdb_tables() WHERE {here}").to_pylist()
        now = engine.query("SELECT current_database() AS database_name, current_schema() AS schema_name").to_pylist()
        wanted = {each.lower() for each in place or now[0].values()}
        if any(wanted <= {each.lower() for each in home.values()} for home in homes):
            raise SqlglmError(
                f"The table {table!r} already exists, and sqlglm did not write it. Drop it, or choose another."
            )
        ((count,),) = engine.connection.execute(
            f"CREATE OR REPLACE TABLE {name} AS FROM {engine.register(rows)}"
        ).fetchall()
        engine.execute(f"COMMENT ON TABLE {name} IS {literal(_WRITTEN_BY_US)}")
    return count


def _check_place(engine: DuckDBEngine, place: Sequence[str]) -> None:
    """Refuse to write to the in-memory catalogue that holds the table functions. `place` starts with a database's name.

    Anything written there would be lost when the process ends, and would get round a server's --read-only.
    """
    is_ours = f"SELECT 1 FROM duckdb_databases() WHERE database_name = '{CATALOGUE}' AND path IS NULL"
    if place and place[0].lower() == CATALOGUE and engine.query(is_ours).num_rows:
        raise SqlglmError(f"The catalogue {CATALOGUE} holds only the functions, in memory. Use a database of your own.")


def _stand_in_for_caller(engine: DuckDBEngine, call: dict[str, Any]) -> None:
    """Give the cursor the settings of the session that called a table function, and check that both see the same rows.

    Refuse a source that the cursor cannot see as the caller does, such as a temporary table or uncommitted rows.
    """
    source, context = call["source"], call["context"]
    if source is None and call["function"] in (*READERS, "predict"):
        raise SqlglmError("The source is NULL. Name a table, a view or a file.")
    _check_place(engine, [context["database"]])
    if context["search_path"]:
        engine.execute(f"USE {identifier(context['database'])}.{identifier(context['schema'])}")
        engine.execute(f"SET search_path = {literal(context['search_path'])}")
    for name, value in context["settings"].items():
        own = engine.query(f"SELECT CAST(current_setting({literal(name)}) AS VARCHAR)")[0][0].as_py()
        if value not in (None, own):  # a locked configuration refuses even a setting that changes nothing
            engine.execute(f"SET SESSION {identifier(name)} = {literal(value)}")
    if source is None:  # a saved model's own rows are checked later, against the sums saved with it
        return
    engine.execute(context_script())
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
            "A query must give the same rows each time. Commit before the call, or store the rows in an ordinary "
            "table, or call sqlglm from Python. This error aborts any open transaction, so roll that back and repeat "
            "its changes."
        )
