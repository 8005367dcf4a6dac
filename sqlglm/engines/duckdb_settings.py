"""The settings of a DuckDB connection that we keep to, and its results in Arrow's plain types under any of them."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields
from typing import TypeVar

import duckdb
import pyarrow as pa

from sqlglm.engines.base import Resources

_UNITS = ("bytes", "KiB", "MiB", "GiB", "TiB", "PiB")
_LEAST_TO_SPILL = 125e6  # bytes for each thread: the least that DuckDB's manual says it needs
Rows = TypeVar("Rows", pa.Table, pa.RecordBatch)


@dataclass(frozen=True)
class Settings:
    """Each is named as DuckDB names it, but for the last."""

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
    attached: list[str]  # the type of each database

    @property
    def resources(self) -> Resources:
        memory = _bytes(self.memory_limit)
        has_room = bool(self.temp_directory) and _bytes(self.max_temp_directory_size) == math.inf
        return Resources(self.threads, memory, has_room and memory >= _LEAST_TO_SPILL * self.threads)


def read_settings(con: duckdb.DuckDBPyConnection) -> Settings:
    items = ", ".join(f"current_setting('{each.name}')" for each in fields(Settings)[:-1])
    return Settings(*con.execute(f"SELECT {items}, list(type) FROM duckdb_databases()").fetchall()[0])


def _bytes(size: str) -> float:
    """A size as DuckDB prints it, such as 1.8 GiB."""
    amount, _, unit = size.partition(" ")
    return float(amount) * 1024 ** _UNITS.index(unit) if unit in _UNITS else math.inf


def plain_types(rows: Rows) -> Rows:
    """As DuckDB gives them by default. Its Arrow options ask for views, wide offsets and types of its own."""
    for place, kind in enumerate(rows.schema.types):
        if (plain := _plain_type(kind)) != kind:
            values = rows.column(place)
            pieces = [_as_type(each, plain) for each in getattr(values, "chunks", [values])]
            whole = pa.chunked_array(pieces, plain) if isinstance(rows, pa.Table) else pieces[0]
            rows = rows.set_column(place, rows.schema.names[place], whole)
    return rows


def is_plain(schema: pa.Schema) -> bool:
    """Whether `plain_types` would leave rows of this schema as they are."""
    return all(_plain_type(kind) == kind for kind in schema.types)


def _plain_type(kind: pa.DataType) -> pa.DataType:
    if isinstance(kind, pa.BaseExtensionType):
        name = getattr(kind, "type_name", kind.extension_name)
        return pa.decimal128(38) if "hugeint" in name else pa.bool_() if name == "arrow.bool8" else kind
    if pa.types.is_string_view(kind) or pa.types.is_large_string(kind):
        return pa.string()
    if pa.types.is_dictionary(kind):
        return pa.dictionary(kind.index_type, _plain_type(kind.value_type), kind.ordered)
    is_list = any(test(kind) for test in (pa.types.is_list_view, pa.types.is_large_list_view, pa.types.is_large_list))
    return pa.list_(_plain_type(kind.value_type)) if is_list else kind


def _as_type(values: pa.Array, kind: pa.DataType) -> pa.Array:
    if isinstance(values, pa.ExtensionArray):
        return values.storage.view(kind) if pa.types.is_decimal(kind) else values.storage.cast(kind)
    return pa.array(values.to_pylist(), kind) if pa.types.is_list(kind) else values.cast(kind)
