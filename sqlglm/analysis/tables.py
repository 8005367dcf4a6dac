"""Functions that shape results and a record's saved tables into the Arrow tables that the user sees."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from sqlglm.algebra import Array
from sqlglm.formula.design import level_name


def table_of(rows: Iterable[Sequence[Any]], columns: Mapping[str, pa.DataType]) -> pa.Table:
    """Return an Arrow table of these rows, with NULL for NaN. `columns` gives each column's name and type."""
    entries = [[None if isinstance(entry, float) and math.isnan(entry) else entry for entry in row] for row in rows]
    return pa.Table.from_pylist([dict(zip(columns, row, strict=True)) for row in entries], pa.schema(columns))


def numbers_table(columns: Mapping[str, Array]) -> pa.Table:
    """Return an Arrow table of these columns, with NULL for NaN. `n_obs` becomes integer if its values are whole."""
    counts = np.round(columns["n_obs"], 6)
    columns = {**columns, "n_obs": counts.astype(int) if (counts % 1 == 0).all() else counts}
    return pa.table({name: pa.array(values, from_pandas=True) for name, values in columns.items()})


def with_group_as_text(table: pa.Table, count: int = 1) -> pa.Table:
    """Return the table with its first `count` columns, which label the groups, as one text column `group_value`.

    A saved table and a table function need that, because their columns are fixed.
    """
    if not count:
        return table
    rows = zip(*(each.to_pylist() for each in table.columns[:count]), strict=True)
    labels = [
        None if row == (None,) else ", ".join("NULL" if v is None else level_name(v) for v in row) for row in rows
    ]
    return table.select(range(count, table.num_columns)).add_column(0, "group_value", pa.array(labels, pa.string()))


def with_names(comparison: pa.Table, names: Sequence[str]) -> pa.Table:
    """Return the table of `compare` with the models' names as its first column, repeated for each group if any."""
    table = comparison if comparison.column_names[0] == "formula" else with_group_as_text(comparison)
    return table.add_column(0, "model", [list(names) * (len(table) // len(names))])


def widened(table: pa.Table, terms: Sequence[str]) -> pa.Table:
    """Return the saved table of representatives with its list column `predictors` spread into a column per term."""
    values = table["predictors"].combine_chunks().flatten().to_numpy(zero_copy_only=False).reshape(-1, len(terms))
    own = table.drop_columns("predictors")
    columns = {name: own[name] for name in own.column_names if name != "delta_ratio"}
    for term, column in zip(terms, values.T, strict=True):
        columns[f"`{term}`" if term.lower() in own.column_names else term] = pa.array(column, from_pandas=True)
    return pa.table({**columns, "delta_ratio": own["delta_ratio"]})


def by_group_name(table: pa.Table | None) -> pa.Table | None:
    """Return a saved table of random effects or variances without its internal columns, and with `group` first.

    That column is saved as `group_name`, since group is a keyword of SQL.
    """
    if table is None:
        return None
    shown = [name for name in table.column_names if name not in ("factor", "checksum")]
    return table.select(shown).rename_columns(["group", *shown[1:]])
