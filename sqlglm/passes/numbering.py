"""A number for each group of rows, where the groups may be too many for their labels to leave the database."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import pyarrow as pa

from sqlglm.algebra import Array, column
from sqlglm.passes.codes import Input
from sqlglm.passes.rows import Rows
from sqlglm.translation.trees import select

AnyRows = TypeVar("AnyRows", bound=Rows)


def numbered(rows: AnyRows, labels: Sequence[str], name: str) -> tuple[AnyRows, Rows]:
    """The rows with one more input: their group's number, from 0 in the labels' order. And the list of the groups.

    That list has the columns at_<name>, rows_<name>, and <name>_0 and so on for the labels.
    """
    own = {f"{name}_{place}": label for place, label in enumerate(labels)}
    order = ", ".join(f"{alias} ASC" for alias in own)
    groups = rows.grouped({}, {alias: column(label) for alias, label in own.items()})
    items = {**{alias: alias for alias in own}, f"at_{name}": f"ROW_NUMBER() OVER (ORDER BY {order}) - 1"}
    table = rows.stored(select({**items, f"rows_{name}": "n_rows"}, groups), "listing the groups")
    matches = " AND ".join(f"{label} = {alias}" for alias, label in own.items())
    number = Input(labels[0], f"at_{name}", f"LEFT JOIN {table.source} ON {matches}", also_reads=tuple(labels[1:]))
    return replace(rows, inputs={**rows.inputs, name: number}), table


def labels_of(groups: Rows, name: str) -> pa.ChunkedArray:
    """The first label of each group that `numbered` listed, in their order."""
    labels = groups.engine.query(f"SELECT {name}_0 FROM {groups.source} ORDER BY at_{name} ASC")[0]
    return labels.cast(labels.type.value_type) if pa.types.is_dictionary(labels.type) else labels


def sizes_of(groups: Rows, name: str) -> Array:
    """How many rows each of those groups has."""
    return groups.engine.numbers(f"SELECT rows_{name} AS n FROM {groups.source} ORDER BY at_{name} ASC")["n"]
