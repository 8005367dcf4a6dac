"""Saved models: the sqlglm_* tables and the <name>_predict macro."""

from __future__ import annotations

import re
import threading

import numpy as np
import pyarrow as pa

from sqlglm.engines.duckdb_engine import DuckDBEngine
from sqlglm.engines.duckdb_sources import is_table
from sqlglm.engines.quoting import identifier, literal
from sqlglm.errors import SqlglmError, unknown
from sqlglm.results import prediction
from sqlglm.results.record import Record
from sqlglm.results.requests import default_prediction
from sqlglm.results.serial import FORMAT_VERSION, from_json, to_json
from sqlglm.results.tidy import tidy_table
from sqlglm.scripts import read_script

MODELS = "sqlglm_models"
_HERE = "database_name = current_database() AND schema_name = current_schema()"
_WRITING = threading.Lock()  # two first saves at once would clash in creating the tables


def check_can_save(engine: DuckDBEngine, name: str, with_sample: bool = False) -> None:
    """Refuse now what would otherwise fail after a long fit."""
    _check_writable(engine)
    existing = _existing_tables(engine)
    for table, columns in existing.items():
        if not columns >= {"model", "format_version" if table == MODELS else "model"}:
            raise SqlglmError(f"The table {table} is not one of sqlglm's. Rename it, or save in another schema.")
    macro = f"{name}_predict"
    clash = f"SELECT 1 FROM duckdb_functions() WHERE {_HERE} AND {_same_name('function_name', macro)}"
    if not _is_saved(engine, name) and engine.query(clash).num_rows:
        raise SqlglmError(f"Saving {name!r} would replace your own macro {macro!r}. Drop it, or choose another name.")
    if with_sample and is_table(engine.connection, f"{name}_sample") and not _has_sample(engine, name):
        raise SqlglmError(f"Saving {name!r} would replace your own table '{name}_sample'. Choose another name.")


def save(engine: DuckDBEngine, record: Record, name: str) -> None:
    """Replace the model of this name, in one transaction."""
    specification = record.specification
    head = {
        "formula": specification.formula,
        "family": specification.family,
        "link": specification.link,
        "method": record.method,
        "source": record.source,
        **record.figures,
        "format_version": FORMAT_VERSION,
        "specification": to_json(record),
    }
    covariance = pa.ListArray.from_arrays([0, record.covariance.size], record.covariance.ravel())
    contents = {MODELS: pa.Table.from_pylist([head]).append_column("covariance", covariance)}
    for kind, rows in {"coefficients": tidy_table(record), **record.tables}.items():
        contents[f"sqlglm_{kind}"] = rows.append_column("position", pa.array(np.arange(1, rows.num_rows + 1)))
    query = prediction.scorer(specification).query(
        {"prediction": default_prediction(record)}, "query_table(sqlglm_source)"
    )
    macro = read_script("predict.sql").format(macro=_macro(name), query=query)
    with _WRITING, engine.transaction():
        check_can_save(engine, name, record.sample is not None)
        engine.execute(read_script("saved_tables.sql"))
        _delete(engine, name)
        for table, rows in contents.items():
            engine.execute(
                f"INSERT INTO {table} BY NAME SELECT {literal(name)} AS model, * FROM {engine.register(rows)}"
            )
        engine.execute(macro)
        if record.sample is not None:
            engine.execute(f"CREATE TABLE {_sample(name)} AS FROM {engine.register(record.sample)}")


def load(engine: DuckDBEngine, name: str) -> Record:
    def read(kind: str, columns: list[str], order: str = "position") -> pa.Table:
        source = f"{identifier(f'sqlglm_{kind}')} WHERE {_same_name('model', name)}"
        return engine.query(f"SELECT {', '.join(map(identifier, columns))} FROM {source} ORDER BY {order}")

    with engine.transaction(commit=False):
        _check_saved(engine, name)
        head = read("models", ["format_version", "specification", "covariance"], "model")
        version, text, covariance = (values[0] for values in head.columns)
        if version.as_py() > FORMAT_VERSION:
            raise SqlglmError(
                f"{name!r} was saved in format {version}, and this sqlglm reads up to {FORMAT_VERSION}. Upgrade it."
            )
        try:
            return from_json(
                text.as_py(),
                covariance.values.to_numpy(zero_copy_only=False),
                read,
                lambda: engine.query(f"FROM {_sample(name)}"),
            )
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise SqlglmError(f"The saved model {name!r} is damaged ({error!r}). Fit it and save it again.") from None


def drop(engine: DuckDBEngine, name: str) -> None:
    with _WRITING, engine.transaction():
        _check_saved(engine, name)
        _check_writable(engine)
        _delete(engine, name)


def _has_sample(engine: DuckDBEngine, name: str) -> bool:
    return bool(_saved_names(engine, f"{_same_name('model', name)} AND n_sample IS NOT NULL"))


def _sample(name: str) -> str:
    return identifier(f"{name}_sample")


def _delete(engine: DuckDBEngine, name: str) -> None:
    if _has_sample(engine, name):
        engine.execute(f"DROP TABLE IF EXISTS {_sample(name)}")
    for table in _existing_tables(engine):
        engine.execute(f"DELETE FROM {table} WHERE {_same_name('model', name)}")
    engine.execute(f"DROP MACRO TABLE IF EXISTS {_macro(name)}")


def _macro(name: str) -> str:
    return identifier(f"{name}_predict")


def _same_name(column: str, name: str) -> str:
    """Names match as DuckDB matches those of macros: without regard to the case of ASCII letters."""
    upper, lower = "ABCDEFGHIJKLMNOPQRSTUVWXYZ", "abcdefghijklmnopqrstuvwxyz"
    return f"translate({column}, '{upper}', '{lower}') = {literal(name.translate(str.maketrans(upper, lower)))}"


def _existing_tables(engine: DuckDBEngine) -> dict[str, set[str]]:
    ours = ", ".join(map(literal, re.findall(r"EXISTS (\w+)", read_script("saved_tables.sql"))))
    chosen = f"duckdb_columns() WHERE {_HERE} AND table_name IN ({ours})"
    query = f"SELECT table_name, list(column_name) FROM {chosen} GROUP BY 1"
    tables, columns = engine.query(query).to_pydict().values()
    return dict(zip(tables, map(set, columns), strict=True))


def _saved_names(engine: DuckDBEngine, condition: str = "TRUE") -> list[str]:
    if MODELS not in _existing_tables(engine):
        return []
    return engine.query(f"SELECT model FROM {MODELS} WHERE {condition} ORDER BY 1")[0].to_pylist()


def _is_saved(engine: DuckDBEngine, name: str) -> bool:
    return bool(_saved_names(engine, _same_name("model", name)))


def _check_saved(engine: DuckDBEngine, name: str) -> None:
    if not _is_saved(engine, name):
        raise unknown("saved model", name, _saved_names(engine))


def _check_writable(engine: DuckDBEngine) -> None:
    if engine.query("SELECT 1 FROM duckdb_databases() WHERE database_name = current_database() AND readonly").num_rows:
        raise SqlglmError("The database is read-only, so models cannot be saved or dropped. Open it for writing.")
