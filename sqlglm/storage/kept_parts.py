"""Parts are stored here: in a table that grows, or in a Parquet file to be sent away."""

from __future__ import annotations

import os
from collections.abc import Collection
from contextlib import nullcontext
from typing import Any

import duckdb
import pyarrow as pa

from sqlglm.engines.base import Engine
from sqlglm.engines.duckdb_access import Access, as_glob, is_url
from sqlglm.engines.duckdb_engine import DuckDBEngine
from sqlglm.engines.quoting import literal, parts_of
from sqlglm.errors import SqlglmError
from sqlglm.parts.layout import ABOUT, OWN_COLUMNS, PART
from sqlglm.storage.catalogue import Catalogue
from sqlglm.storage.saving import WRITING, transactions_of


def stored_parts(con: Any, name: str) -> pa.Table | None:
    """Return the table of parts with this name, or None if there is none. A name that cannot be used is refused."""
    if len(parts_of(name)) > 1:
        raise SqlglmError(f"name= is a table of the current schema, so {name!r} may have no dot. Switch to its schema.")
    with transactions_of(con, commit=False)[0] as catalogue:
        if catalogue.read_only():
            raise SqlglmError("The database is read-only, so parts cannot be added. Open it for writing.")
        catalogue.take_up(table := catalogue.table_name(name), PART)
        if not (columns := catalogue.existing([table]).get(table.lower())):
            return None
        if not columns >= set(OWN_COLUMNS):
            raise SqlglmError(f"{name!r} is a table of your own, and not one of parts. Choose another name.")
        rows = catalogue.engine.query(f"SELECT * FROM {catalogue.name(table)}")
    for place, field in enumerate(rows.schema):
        if getattr(field.type, "tz", None):  # An instant comes in the session's time zone.
            rows = rows.set_column(place, field.name, rows[place].cast(pa.timestamp("us", "UTC")))
    return rows


def store_parts(con: Any, name: str, before: pa.Table | None, after: pa.Table, changed: Collection[str]) -> None:
    """Bring the table of parts from `before` to `after` in one transaction, by writing only the `changed` labels."""
    with WRITING, transactions_of(con)[0] as catalogue:
        catalogue.lock()
        table = catalogue.table_name(name)
        for label in changed:
            catalogue.check_label(label)
        is_rewritten = before is None or not before.schema.equals(after.schema)
        if is_rewritten and _descriptions(_described_rows(catalogue, table)) != _descriptions(before):
            raise SqlglmError(f"Another call changed {name!r} while this one ran, which so added nothing. Repeat it.")
        if before is None:
            catalogue.create_by(table, after, PART)
        elif is_rewritten:
            catalogue.replace_by(table, after, PART)
        else:
            for label in changed:
                catalogue.delete(catalogue.name(table), label, PART)
            if len(new := after.filter(pa.compute.is_in(after[PART], pa.array(list(changed), pa.string())))):
                catalogue.insert(catalogue.name(table), new)


def _described_rows(catalogue: Catalogue, table: str) -> pa.Table | None:
    """Return the description of each part that a table has now; None if there is no such table."""
    if not catalogue.existing([table]):
        return None
    return catalogue.engine.query(f"SELECT {ABOUT} FROM {catalogue.name(table)} WHERE {ABOUT} IS NOT NULL")


def _descriptions(rows: pa.Table | None) -> list[str] | None:
    return None if rows is None else sorted(rows[ABOUT].drop_null().to_pylist())


def check_output(engine: Engine, path: str) -> None:
    """Refuse, before any row is read, a path that cannot be written or that holds anything but earlier parts."""
    if not path.lower().endswith(".parquet"):
        raise SqlglmError(f"The parts are written as Parquet. End {path!r} in .parquet.")
    with _writer(engine) as con:
        if is_url(path):
            return
        if not (access := Access.of(con)).allows(path):
            raise access.refusal(path)
        if os.path.isdir(path) or not os.path.isdir(os.path.dirname(path) or "."):
            raise SqlglmError(
                f"Cannot write {path!r}: it is a folder, or its folder does not exist. Name another file."
            )
        if os.path.exists(path) and os.path.getsize(path) and PART not in _columns_at(con, path):
            raise SqlglmError(f"{path!r} exists, and holds no parts, so it is not replaced. Name another file.")


def _columns_at(con: duckdb.DuckDBPyConnection, path: str) -> list[str]:
    """Return the names of a Parquet file's columns, or none if it cannot be read as one."""
    with con.cursor() as cursor:
        try:
            return cursor.sql(f"FROM read_parquet({literal(as_glob(path))})").columns
        except duckdb.Error:
            return []


def write_parts(engine: Engine, path: str, table: pa.Table) -> None:
    """Write a table of parts to a Parquet file, which appears only once it is whole."""
    with _writer(engine) as con, (own := DuckDBEngine(con)).scope():
        settings = "FORMAT parquet" + ", USE_TMP_FILE true" * (not is_url(path))
        own.execute(f"COPY (FROM {own.register(table)}) TO {literal(path)} ({settings})")


def _writer(engine: Engine) -> Any:
    """Return a context with the DuckDB connection that writes files: the user's own, with its limits, if it is one."""
    return nullcontext(engine.connection) if isinstance(engine, DuckDBEngine) else duckdb.connect()
