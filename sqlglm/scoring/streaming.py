"""Lookups among very many values that let DuckDB score rows as they stream past, in their order.

A join would lose the order, and sorting the rows back would hold them all. A constant list keeps the order, but DuckDB
copies it for every 2,048 rows. So a long list is the one row of a subquery, which DuckDB computes once and sets beside
each batch of rows. DuckDB's manual does not promise that a subquery keeps the order. The rows are therefore numbered
before and after, which also keeps them on one thread, and a row that has moved is an error.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

from sqlglm.algebra import Array
from sqlglm.engines.quoting import literal
from sqlglm.formula.design import Level
from sqlglm.translation.dialects import DuckDB

LONG_LIST = 20_000  # entries, above which copying a constant list costs more than the rest of a row's score
_BUCKET = 4  # levels on average. Fewer take longer to build, and more take longer to search.
_BEFORE, _AFTER = "sqlglm_order", "sqlglm_place"
_MOVED = "DuckDB changed the order of the rows while scoring them. Please report this, with its version."
IS_IN_ORDER = f"CASE WHEN {_BEFORE} = {_AFTER} THEN TRUE ELSE error({literal(_MOVED)}) END"
WITHOUT_NUMBERS = f"* EXCLUDE ({_BEFORE}, {_AFTER})"


class StreamingDuckDB(DuckDB):
    """DuckDB's dialect, with each long list in a subquery."""

    def constant_list(self, values: Array) -> str:
        sql = super().constant_list(values)
        return f"(SELECT {sql})" if len(values) > LONG_LIST else sql


def with_numbers(lists: Sequence[list[str]]) -> list[list[str]]:
    """Return the select lists between two that number the rows. `IS_IN_ORDER` and `WITHOUT_NUMBERS` must follow."""
    first, last = (["*", f"ROW_NUMBER() OVER () AS {name}"] for name in (_BEFORE, _AFTER))
    return [first, *lists, last]


def hashed_lookup(pairs: str, count: int, level: str, kind: str) -> str:
    """Return SQL for the value beside a row's level, or NULL. The subquery is a hash table, as a list of buckets.

    `pairs` is a query with `count` rows of sqlglm_level and sqlglm_effect. `level` is a column, whose `kind` is
    "number", "text" or "collated".
    """
    size = count // _BUCKET + 1

    def bucket(value: str) -> str:
        if kind == "collated":  # texts that any collation takes for equal then share a bucket
            value = f"lower(strip_accents(nfc_normalize({value})))"
        # Some versions of DuckDB hash a text by its collation, and none does so with its bytes.
        key = f"CAST({value} AS DOUBLE)" if kind == "number" else f"encode({value})"
        return f"CAST(hash({key}) % {size} AS BIGINT)"

    entries = "list(struct_pack(level := sqlglm_level, effect := sqlglm_effect)) AS entries"
    filled = f"SELECT {bucket('sqlglm_level')} AS bucket, {entries} FROM ({pairs}) GROUP BY 1"
    every = f"range({size}) AS buckets(bucket) LEFT JOIN ({filled}) USING (bucket)"
    own = f"(SELECT list(entries ORDER BY bucket ASC) FROM {every})[{bucket(level)} + 1]"
    return f"struct_extract(list_filter({own}, lambda sqlglm_entry: sqlglm_entry['level'] = {level})[1], 'effect')"


def can_pair(levels: Sequence[Level]) -> bool:
    """Whether `written_pairs` holds these levels exactly. It has whole numbers as DOUBLE."""
    return not any(isinstance(level, int) and abs(level) >= 2**53 for level in levels)


def written_pairs(levels: Sequence[Level], values: Sequence[float]) -> str:
    """Return a query of sqlglm_level and sqlglm_effect that holds its rows in two strings, which parse quickly."""
    if isinstance(levels[0], str):
        used = set("".join(map(str, levels)))
        separator = next(
            each for each in map(chr, itertools.count(ord("|"))) if each.isprintable() and each not in used
        )
        keys = f"string_split({literal(separator.join(map(str, levels)))}, {literal(separator)})"
    else:
        keys = f"CAST('{list(levels)}' AS DOUBLE[])"
    return f"SELECT unnest({keys}) AS sqlglm_level, unnest(CAST('{list(values)}' AS DOUBLE[])) AS sqlglm_effect"
