"""The settings of a DuckDB connection that we keep to, and the casts that undo its options for Arrow results."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields
from typing import TypeVar

import duckdb
import pyarrow as pa

from sqlglm.engines.base import Resources

_UNITS = ("bytes", "KiB", "MiB", "GiB", "TiB", "PiB")
_LEAST_BYTES_A_THREAD = 125e6  # DuckDB's manual says that it needs this much memory, and so cannot spill with less.
Rows = TypeVar("Rows", pa.Table, pa.RecordBatch)


@dataclass(frozen=True)
class Settings:
    """A DuckDB connection's settings. Each field but `attached` has the name of DuckDB's own setting."""

    enable_progress_bar: bool
    lock_configuration: bool
    enable_external_access: bool
    file_search_path: str
    home_directory: str
    threads: int
    memory_limit: str
    temp_directory: str
    max_temp_directory_size: str
    timezone: str
    calendar: str
    attached: list[str]  # the type of each attached database

    @property
    def resources(self) -> Resources:
        """Return the threads and memory that the connection allows, and whether it can spill to disk without limit."""
        memory = _bytes(self.memory_limit)
        has_room = bool(self.temp_directory) and _bytes(self.max_temp_directory_size) == math.inf
        return Resources(self.threads, memory, has_room and memory >= _LEAST_BYTES_A_THREAD * self.threads)


def read_settings(con: duckdb.DuckDBPyConnection) -> Settings:
    items = ", ".join(f"current_setting('{each.name}')" for each in fields(Settings)[:-1])
    return Settings(*con.execute(f"SELECT {items}, list(type) FROM duckdb_databases()").fetchall()[0])


def _bytes(size: str) -> float:
    """Return the bytes in a size as DuckDB prints it, such as 1.8 GiB, or infinity if the text is no such size."""
    amount, _, unit = size.partition(" ")
    return float(amount) * 1024 ** _UNITS.index(unit) if unit in _UNITS else math.inf


def plain_types(rows: Rows) -> Rows:
    """Return Arrow rows in the types that DuckDB gives by default.

    The user's Arrow options may make DuckDB give views, wide offsets and extension types, which are cast back here.
    """
    for place, arrow_type in enumerate(rows.schema.types):
        if (plain := _plain_type(arrow_type)) != arrow_type:
            values = rows.column(place)
            pieces = [_as_type(each, plain) for each in getattr(values, "chunks", [values])]
            whole = pa.chunked_array(pieces, plain) if isinstance(rows, pa.Table) else pieces[0]
            rows = rows.set_column(place, rows.schema.names[place], whole)
    return rows


def is_plain(schema: pa.Schema) -> bool:
    """Return whether a schema already has only the Arrow types that DuckDB gives by default."""
    return all(_plain_type(arrow_type) == arrow_type for arrow_type in schema.types)


def _plain_type(arrow_type: pa.DataType) -> pa.DataType:
    """Return the Arrow type that DuckDB gives by default in place of a view, a large type or an extension type."""
    if isinstance(arrow_type, pa.BaseExtensionType):
        name = getattr(arrow_type, "type_name", arrow_type.extension_name)
        return pa.decimal128(38) if "hugeint" in name else pa.bool_() if name == "arrow.bool8" else arrow_type
    if pa.types.is_string_view(arrow_type) or pa.types.is_large_string(arrow_type):
        return pa.string()
    if pa.types.is_dictionary(arrow_type):
        return pa.dictionary(arrow_type.index_type, _plain_type(arrow_type.value_type), arrow_type.ordered)
    is_list = any(
        test(arrow_type) for test in (pa.types.is_list_view, pa.types.is_large_list_view, pa.types.is_large_list)
    )
    return pa.list_(_plain_type(arrow_type.value_type)) if is_list else arrow_type


def _as_type(values: pa.Array, arrow_type: pa.DataType) -> pa.Array:
    """Return an array cast to a plain Arrow type, including from the extension and list types that `cast` refuses."""
    if isinstance(values, pa.ExtensionArray):
        return values.storage.view(arrow_type) if pa.types.is_decimal(arrow_type) else values.storage.cast(arrow_type)
    return pa.array(values.to_pylist(), arrow_type) if pa.types.is_list(arrow_type) else values.cast(arrow_type)
