"""A number for each group of rows, where the groups may be too many for their labels to leave the database."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import TypeVar

import numpy as np
import pyarrow as pa

from sqlglm.algebra import Array, column
from sqlglm.passes.batches.rows import BatchRows, KeptKey
from sqlglm.passes.codes import Input
from sqlglm.passes.rows import Rows
from sqlglm.passes.sweep.coder import Coder
from sqlglm.translation.trees import select

AnyRows = TypeVar("AnyRows", bound=Rows)


@dataclass(frozen=True, kw_only=True)
class _ListedGroups(Rows):
    """A list of groups that was made in numpy and registered with the database, and so need not be fetched back."""

    in_order: pa.Table


def numbered(rows: AnyRows, labels: Sequence[str], name: str) -> tuple[AnyRows, Rows]:
    """Return the rows with an input `name` that numbers their groups from 0 in the labels' order, and the groups' list.

    The list has the columns at_<name> for the number, rows_<name> for the size, and <name>_0 and so on for the labels.
    """
    own = {f"{name}_{place}": label for place, label in enumerate(labels)}
    key = kept_key(rows, labels)
    order: Array | None  # the kept codes, in the order of their labels
    if key and key.sql is None:
        keys = key.coder.keys.view(np.int64)
        order = np.argsort(keys)
        groups = {f"{name}_0": keys[order], f"at_{name}": np.arange(len(keys)), f"rows_{name}": key.coder.counts[order]}
        plain = rows.registered(listed := pa.table(groups))
        table: Rows = _ListedGroups(**{each.name: getattr(plain, each.name) for each in fields(Rows)}, in_order=listed)
    else:
        ordering = ", ".join(f"{alias} ASC" for alias in own)
        items = {**{alias: alias for alias in own}, f"at_{name}": f"ROW_NUMBER() OVER (ORDER BY {ordering}) - 1"}
        grouped = rows.grouped({}, {alias: column(label) for alias, label in own.items()})
        table = rows.stored(select({**items, f"rows_{name}": "n_rows"}, grouped), "listing the groups")
        order = _codes_in_order(key, table, name) if key else None
    matches = " AND ".join(f"{label} = {alias}" for alias, label in own.items())
    number = Input(labels[0], f"at_{name}", f"LEFT JOIN {table.source} ON {matches}", also_reads=tuple(labels[1:]))
    rows = replace(rows, inputs={**rows.inputs, name: number})
    if key and order is not None and isinstance(rows, BatchRows):
        numbers = np.empty(len(order), np.intp)
        numbers[order] = np.arange(len(order))
        rows.keep_numbers(name, key, numbers)
    return rows, table


def kept_key(rows: Rows, labels: Sequence[str]) -> KeptKey | None:
    """Return the codes of a single label if they are kept in memory with the unfiltered rows, and otherwise None."""
    if not isinstance(rows, BatchRows) or rows.filter is not None or len(labels) > 1:
        return None
    return rows.copy.keys.get(labels[0])


def _codes_in_order(key: KeptKey, groups: Rows, name: str) -> Array | None:
    """Return the kept code of each listed group's label, in the groups' order.

    Return None unless groups and codes match one to one, which under a collation they may not.
    """
    assert key.sql is not None
    query = f"SELECT {key.sql.format(f'{name}_0')} FROM {groups.source} ORDER BY at_{name} ASC"
    keys = groups.engine.query(query)[0].to_numpy()
    if len(keys) != key.coder.size:
        return None
    try:
        codes = Coder(key.coder.keys).codes(keys)
    except KeyError:
        return None
    return codes if np.bincount(codes).max() == 1 else None


def labels_of(groups: Rows, name: str) -> pa.ChunkedArray:
    """Return the first label of each group in a list from `numbered`, in the order of the groups' numbers."""
    if isinstance(groups, _ListedGroups):
        return groups.in_order[f"{name}_0"]
    labels = groups.engine.query(f"SELECT {name}_0 FROM {groups.source} ORDER BY at_{name} ASC")[0]
    return labels.cast(labels.type.value_type) if pa.types.is_dictionary(labels.type) else labels


def sizes_of(groups: Rows, name: str) -> Array:
    """Return the count of rows of each group in a list from `numbered`, in the order of the groups' numbers."""
    if isinstance(groups, _ListedGroups):
        return groups.in_order[f"rows_{name}"].to_numpy().astype(float)
    return groups.engine.numbers(f"SELECT rows_{name} AS n FROM {groups.source} ORDER BY at_{name} ASC")["n"]
