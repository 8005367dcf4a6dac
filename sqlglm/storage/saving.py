"""This module saves, loads and drops models: the sqlglm_* tables and <name>_predict. Each site holds a copy."""

from __future__ import annotations

import datetime
import threading
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from sqlglm.engines.base import Database
from sqlglm.engines.sites import SitesEngine, engine_for, naming
from sqlglm.errors import SqlglmError, unknown, warn
from sqlglm.kinds.base import Kind
from sqlglm.kinds.registry import kind_of_family
from sqlglm.record import GROUPS, Record, with_effects
from sqlglm.storage.catalogue import OPTIONAL_TABLES, Catalogue, table_schemas
from sqlglm.storage.duckdb_catalogue import DuckDBCatalogue
from sqlglm.storage.json_form import FORMAT_VERSION, from_json, to_json
from sqlglm.storage.postgres_catalogue import PostgresCatalogue
from sqlglm.storage.replaced_models import note_deleted
from sqlglm.storage.spark_catalogue import SparkCatalogue

MODELS = "sqlglm_models"
CATALOGUES: dict[str, type[Catalogue]] = {
    "duckdb": DuckDBCatalogue,
    "postgres": PostgresCatalogue,
    "spark": SparkCatalogue,
}
_ARROW_TYPES = {"VARCHAR": pa.string(), "DOUBLE": pa.float64(), "BIGINT": pa.int64(), "INTEGER": pa.int32()}
_TERMS = "sqlglm_coefficients"
_GROUP = "group_value"  # The table of coefficients may lack this column, if an earlier release made it.
_ANALYSES = ("sqlglm_evaluations", "sqlglm_lift", "sqlglm_effects", "sqlglm_anova")
WRITING = threading.Lock()  # Two first saves at once would clash in creating the tables.
# A `check_can_save` that needs only the kind, which a fit calls before it reads any row
SaveCheck = Callable[[Kind], Collection[str]]


def check_can_save(con: Any, name: str, kind: Kind, has_sample: bool = False) -> set[str]:
    """Refuse, before a long fit, if a model of this kind could not be saved under this name.

    Return the user's own tables that have the names of our optional ones, for `check_are_free`.
    """
    taken = set[str]()
    for transaction in transactions_of(con, commit=False):
        with transaction as catalogue:
            ours = _check_can_save(catalogue, name, has_sample)
            existing = catalogue.existing([_TERMS, *table_schemas(OPTIONAL_TABLES)])
            if not _returns_same_type(_find(catalogue, name) if MODELS in ours else None, kind):
                catalogue.check_can_drop(catalogue.object_name(name, "predict"))
            check_are_free(kind.tables, taken := taken | (existing.keys() - ours))
            if GROUPS in kind.tables and _GROUP not in existing.get(_TERMS, [_GROUP]):
                catalogue.check_can_alter(_TERMS)
    return taken


def check_are_free(tables: Iterable[str], taken: Collection[str]) -> None:
    """Refuse if any of these optional tables, as sqlglm_<table>, is among the user's own tables, which are `taken`."""
    for table in (f"sqlglm_{name}" for name in tables if f"sqlglm_{name}" in taken):
        raise _not_ours(table)


def _returns_same_type(saved: dict | None, kind: Kind) -> bool:
    """Return whether the `saved` model's scoring function, if any, returns the type that one of this kind will."""
    return saved is None or kind_of_family(saved["family"]).predicts_label == kind.predicts_label


def save(con: Any, record: Record, name: str, analyses: Mapping[str, pa.Table] = {}) -> None:
    """Save the model and its scoring function, replacing any of this name, in one transaction for each database.

    `analyses` are results to save beside it, as `analyses_of` returns them.
    """
    record = with_effects(record, name)
    contents = {table: rows.add_column(0, "model", pa.repeat(name, len(rows))) for table, rows in analyses.items()}
    contents, value = contents | _contents(record, name), record.kind.prediction(record)
    version = str(contents[MODELS]["saved_at"][0].as_py())
    if len(transactions := transactions_of(con)) > 1:
        for transaction in transactions_of(con, commit=False):  # so that no site is written unless all can be
            with transaction as catalogue:
                _check_can_save(catalogue, name, record.sample is not None)
                catalogue.function_sql(catalogue.object_name(name, "predict"), record.specification, value, version)
    for transaction in transactions:
        with WRITING, transaction as catalogue:
            catalogue.lock()
            existing = _check_can_save(catalogue, name, record.sample is not None)
            if MODELS not in existing:  # On Spark, creating it may bring back the tables of an earlier session.
                catalogue.create(MODELS, table_schemas()[MODELS])
                existing = _check_can_save(catalogue, name, record.sample is not None)
            specification = replace(record.specification, saved_in=catalogue.schema())
            function = catalogue.function_sql(catalogue.object_name(name, "predict"), specification, value, version)
            needed = table_schemas() | {
                table: each for table, each in table_schemas(OPTIONAL_TABLES).items() if table in contents
            }
            for table, definition in needed.items():
                if table not in existing:
                    catalogue.create(table, definition)
            own = dict(contents)
            for table, present in catalogue.existing([MODELS, _TERMS, *analyses]).items():
                lacking = [each for each in own[table].column_names if each not in present]  # in an earlier release's
                if lacking and table == MODELS and not catalogue.can_alter(table):  # the JSON has their values too
                    own[table], lacking = own[table].drop_columns(lacking), []
                for column in lacking:
                    catalogue.add_column(table, column, *needed[table].columns[column])
            is_alike = _returns_same_type(_find(catalogue, name), record.kind)
            tables = list(dict.fromkeys([*table_schemas(), *existing]))
            _delete(catalogue, name, tables, keep_function=catalogue.replaces_functions and is_alike)
            for table, rows in own.items():
                catalogue.insert(table, rows)
            if record.sample is not None:
                catalogue.create_from(catalogue.object_name(name, "sample"), record.sample)
            catalogue.engine.execute(function)


def check_is_saved(con: Any, record: Record, name: str | None) -> str:
    """Return the name, or refuse unless this very model is saved under it and an analysis can be saved beside it."""
    if name is None:
        raise SqlglmError("save=True keeps the result beside a saved model. Save the model first, with save().")
    check_can_save(con, name, record.kind.single)
    if not np.array_equal(load(con, name).coefficients, record.coefficients):
        raise SqlglmError(f"Another model has since been saved as {name!r}. Load that one, or save this one again.")
    return name


def analyses_of(con: Any, record: Record, name: str | None) -> dict[str, pa.Table]:
    """Return the rows of each analysis saved beside this model, by table; none unless `name` holds this very model."""
    try:
        if name is None or not np.array_equal(load(con, name).coefficients, record.coefficients):
            return {}
    except SqlglmError as error:  # it has been dropped, or its connection closed
        warn(f"The model goes without any analyses that were saved beside it, since those cannot be read. {error}")
        return {}
    with transactions_of(con, commit=False)[0] as catalogue:
        own = f"WHERE model = {catalogue.text(_saved_name(catalogue, name))}"
        found = {
            table: catalogue.engine.query(f"SELECT * FROM {table} {own}") for table in catalogue.existing(_ANALYSES)
        }
    return {table: rows.drop_columns("model") for table, rows in found.items() if len(rows)}


def save_analysis(con: Any, name: str, table: str, rows: pa.Table, keys: Mapping[str, str | None]) -> None:
    """Save an analysis's rows beside the model `name`, replacing those with the same values in the columns `keys`.

    They last until the model is replaced or dropped.
    """
    definition = table_schemas(OPTIONAL_TABLES)[table]
    for key, value in keys.items():
        rows = rows.append_column(key, pa.array([value] * len(rows), pa.string()))
    rows = _numbered(rows)
    for transaction in transactions_of(con):
        with WRITING, transaction as catalogue:
            catalogue.lock()
            saved, kept = _saved_name(catalogue, name), []
            if table in _check_can_save(catalogue, name, False):  # Spark can delete only all of a model's rows
                earlier = catalogue.engine.query(f"SELECT * FROM {table} WHERE model = {catalogue.text(saved)}")
                kept = [row for row in earlier.to_pylist() if any(row.get(key) != value for key, value in keys.items())]
                for column in (name for name in definition.columns if name not in earlier.column_names):
                    catalogue.add_column(table, column, *definition.columns[column])  # which an earlier release lacked
                catalogue.delete(table, saved)  # after that, since DuckDB 1.5 cannot alter a table that it has changed
            elif catalogue.existing([table]):
                raise _not_ours(table)
            else:
                catalogue.create(table, definition)
            schema = pa.schema({column: _ARROW_TYPES[sql_type] for column, (sql_type, _) in definition.columns.items()})
            every = [*kept, *({**row, "model": saved} for row in rows.to_pylist())]
            catalogue.insert(table, pa.Table.from_pylist(every, schema))


def load(con: Any, name: str) -> Record:
    with transactions_of(con, commit=False)[0] as catalogue:
        catalogue.check_is_current(name, _version(catalogue, name))
        saved = _saved_name(catalogue, name)

        def read(table: str, columns: list[str], order: str = "position") -> pa.Table:
            source = f"{catalogue.name(f'sqlglm_{table}')} WHERE model = {catalogue.text(saved)}"
            return catalogue.engine.query(
                f"SELECT {', '.join(map(catalogue.name, columns))} FROM {source} ORDER BY {order} ASC"
            )

        head = read("models", ["format_version", "specification", "covariance"], "format_version")
        if len(head) > 1:
            raise SqlglmError(
                f"{MODELS} has {len(head)} models named {name!r}, whose rows are mixed. Fit it and save it again."
            )
        version, text, covariance = (values[0] for values in head.columns)
        if (version.as_py() or 0) > FORMAT_VERSION:
            raise SqlglmError(
                f"{name!r} was saved in format {version}, and this sqlglm reads up to {FORMAT_VERSION}. Upgrade it."
            )
        sample = f"SELECT * FROM {catalogue.name(catalogue.object_name(saved, 'sample'))}"
        try:
            matrix = covariance.values.to_numpy(zero_copy_only=False)
            return with_effects(from_json(text.as_py(), matrix, read, lambda: catalogue.engine.query(sample)), saved)
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise SqlglmError(f"The saved model {name!r} is damaged ({error!r}). Fit it and save it again.") from None


def drop(con: Any, name: str) -> None:
    for transaction in transactions_of(con):
        with WRITING, transaction as catalogue:
            _saved_name(catalogue, name)
            _delete(catalogue, name, _check_can_save(catalogue, name, False))


def saved_version(con: Any, name: str) -> str:
    """Return the time at which the model was saved, as text, which is empty if there is no such model."""
    with transactions_of(con, commit=False)[0] as catalogue:
        return _version(catalogue, name)


def saved_models(con: Any, columns: list[str]) -> pa.Table:
    """Return these columns of sqlglm_models, with a row for each saved model; no rows if the table does not exist."""
    with transactions_of(con, commit=False)[0] as catalogue:
        if not catalogue.existing([MODELS]):
            return pa.table({name: pa.array([], pa.string()) for name in columns})
        return catalogue.engine.query(f"SELECT {', '.join(columns)} FROM {MODELS} ORDER BY model ASC")


def transactions_of(con: Any, commit: bool = True) -> list[AbstractContextManager[Catalogue]]:
    """Return a transaction for the connection's database, or each site's, as a context that yields its catalogue."""

    @contextmanager
    def transaction(database: Database, site: str | None) -> Iterator[Catalogue]:
        with nullcontext() if site is None else naming(site), database.transaction(commit):
            yield CATALOGUES[database.dialect](database, site)

    engine = engine_for(con)
    if isinstance(engine, SitesEngine):
        return [transaction(site.database, name) for name, site in engine.sites.items()]
    assert isinstance(engine, Database)
    return [transaction(engine, None)]


def _contents(record: Record, name: str) -> dict[str, pa.Table]:
    """Return the rows that a save of this model writes, by the name of the table."""
    specification = record.specification
    head = {
        "formula": specification.formula,
        "family": specification.family,
        "link": specification.link,
        "method": record.method,
        "source": record.source,
        "saved_at": datetime.datetime.now(datetime.UTC).replace(tzinfo=None),
        **{
            figure: value
            for figure, value in record.figures.items()
            if value is not None and figure in table_schemas()[MODELS].columns
        },
        "format_version": FORMAT_VERSION,
        "specification": to_json(record),
        **({"route": record.route, "route_reason": record.route_reason} if record.route else {}),
    }
    covariance = pa.ListArray.from_arrays([0, record.covariance.size], record.covariance.ravel())
    terms = record.kind.tidy(record)
    contents = {
        f"sqlglm_{suffix}": _numbered(rows) for suffix, rows in {"coefficients": terms, **record.tables}.items()
    }
    contents[MODELS] = pa.Table.from_pylist([head]).append_column("covariance", covariance)
    return {table: rows.add_column(0, "model", pa.repeat(name, len(rows))) for table, rows in contents.items()}


def _numbered(rows: pa.Table) -> pa.Table:
    return rows.append_column("position", pa.array(np.arange(1, len(rows) + 1)))


def _check_can_save(catalogue: Catalogue, name: str, with_sample: bool) -> list[str]:
    """Refuse a save that would fail or replace something of the user's. Return the sqlglm tables that exist."""
    if catalogue.read_only():
        raise SqlglmError("The database is read-only, so models cannot be saved or dropped. Open it for writing.")
    function, sample = (catalogue.object_name(name, suffix) for suffix in ("predict", "sample"))
    existing = catalogue.existing([*table_schemas(), *table_schemas(OPTIONAL_TABLES), sample])
    ours = [table for table in table_schemas() if table in existing]
    ours += [table for table in table_schemas(OPTIONAL_TABLES) if existing.get(table, set()) >= {"model", "position"}]
    catalogue.check_rights(ours, function)
    for table in ours:
        if not existing[table] >= {"model", "format_version" if table == MODELS else "position"}:
            raise _not_ours(table)
    saved = _find(catalogue, name) if MODELS in existing else None
    if saved is None and catalogue.has_function(function):
        raise SqlglmError(
            f"Saving {name!r} would replace your own macro {function!r}. Drop it, or choose another name."
        )
    if with_sample and sample.lower() in existing and not (saved and saved["n_sample"]):
        raise SqlglmError(f"Saving {name!r} would replace your own table {sample!r}. Choose another name.")
    if with_sample and sample.lower() not in existing:
        catalogue.check_can_create(sample)
    return ours


def _not_ours(table: str) -> SqlglmError:
    return SqlglmError(f"The table {table} is not one of sqlglm's. Rename it, or save in another schema.")


def _delete(catalogue: Catalogue, name: str, tables: list[str], keep_function: bool = False) -> None:
    """Delete a saved model: its rows in these tables, any sample and, unless `keep_function`, its scoring function.

    Its row in sqlglm_models is deleted first and saved last, so that even on Spark no model is half there.
    """
    saved = _find(catalogue, name) if MODELS in tables else None
    if saved:
        note_deleted(name, str(saved["saved_at"]))
    if saved and not keep_function:
        catalogue.drop_function(catalogue.object_name(saved["model"], "predict"))
    for table in tables:
        catalogue.delete(table, saved["model"] if saved else name)
    if saved and saved["n_sample"]:
        catalogue.engine.execute(
            f"DROP TABLE IF EXISTS {catalogue.name(catalogue.object_name(saved['model'], 'sample'))}"
        )


def _saved(catalogue: Catalogue) -> list[dict]:
    return catalogue.engine.query(
        f"SELECT model, family, n_sample, saved_at FROM {MODELS} ORDER BY model ASC"
    ).to_pylist()


def _find(catalogue: Catalogue, name: str) -> dict | None:
    """Return the model's row of sqlglm_models, or None. As with macros, names match whatever their ASCII case."""
    return next((row for row in _saved(catalogue) if row["model"].encode().lower() == name.encode().lower()), None)


def _version(catalogue: Catalogue, name: str) -> str:
    """Return the time at which the model was saved, as text; empty if there is no such model."""
    saved = _find(catalogue, name) if "saved_at" in catalogue.existing([MODELS]).get(MODELS, ()) else None
    return str(saved["saved_at"]) if saved else ""


def _saved_name(catalogue: Catalogue, name: str) -> str:
    """Return the model's name in the case in which it was saved, or refuse if there is no such model."""
    exists = bool(catalogue.existing([MODELS]))
    if not exists or (saved := _find(catalogue, name)) is None:
        raise unknown("saved model", name, [row["model"] for row in _saved(catalogue)] if exists else [])
    return saved["model"]
