"""This module writes lookups among very many values that let DuckDB score rows as they stream past, in their order.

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

LONG_LIST = 20_000  # Above this many entries, copying a constant list costs more than the rest of a row's score.
_LEVELS_PER_BUCKET = 4  # Smaller buckets take longer to build, and larger ones take longer to search.
_BEFORE, _AFTER = "sqlglm_order", "sqlglm_place"
_MOVED = "DuckDB changed the order of the rows while scoring them. Please report this, with its version."
IS_IN_ORDER = f"CASE WHEN {_BEFORE} = {_AFTER} THEN TRUE ELSE error({literal(_MOVED)}) END"
WITHOUT_NUMBERS = f"* EXCLUDE ({_BEFORE}, {_AFTER})"


class StreamingDuckDB(DuckDB):
    """This is DuckDB's dialect with each long constant list in a subquery, so that it is not copied for each batch."""

    def constant_list(self, values: Array) -> str:
        sql = super().constant_list(values)
        return f"(SELECT {sql})" if len(values) > LONG_LIST else sql


def with_numbers(lists: Sequence[list[str]]) -> list[list[str]]:
    """Return the select lists with a numbering of the rows added before and after, to detect a change of order.

    The caller must then filter by `IS_IN_ORDER` and select `WITHOUT_NUMBERS`.
    """
    first, last = (["*", f"ROW_NUMBER() OVER () AS {name}"] for name in (_BEFORE, _AFTER))
    return [first, *lists, last]


def hashed_lookup(pairs: str, count: int, level: str, compared_as: str) -> str:
    """Return SQL that finds the value paired with a row's level, or NULL, in a hash table built by a subquery.

    `pairs` is a query with `count` rows of sqlglm_level and sqlglm_effect. `level` is the row's column, and
    `compared_as` is "number", "text" or "collated".
    """
    size = count // _LEVELS_PER_BUCKET + 1

    def bucket(value: str) -> str:
        if compared_as == "collated":  # texts that any collation takes for equal then share a bucket
            value = f"lower(strip_accents(nfc_normalize({value})))"
        # Some versions of DuckDB hash a text by its collation, and none does so with its bytes.
        key = f"CAST({value} AS DOUBLE)" if compared_as == "number" else f"encode({value})"
        return f"CAST(hash({key}) % {size} AS BIGINT)"

    entries = "list(struct_pack(level := sqlglm_level, effect := sqlglm_effect)) AS entries"
    filled = f"SELECT {bucket('sqlglm_level')} AS bucket, {entries} FROM ({pairs}) GROUP BY 1"
    every = f"range({size}) AS buckets(bucket) LEFT JOIN ({filled}) USING (bucket)"
    own = f"(SELECT list(entries ORDER BY bucket ASC) FROM {every})[{bucket(level)} + 1]"
    return f"struct_extract(list_filter({own}, lambda sqlglm_entry: sqlglm_entry['level'] = {level})[1], 'effect')"


def can_pair(levels: Sequence[Level]) -> bool:
    """Return whether `written_pairs`, which writes whole numbers as DOUBLE, can hold these levels exactly."""
    return not any(isinstance(level, int) and abs(level) >= 2**53 for level in levels)


def written_pairs(levels: Sequence[Level], values: Sequence[float]) -> str:
    """Return a query that pairs each sqlglm_level with its sqlglm_effect, written as two strings to parse quickly."""
    if isinstance(levels[0], str):
        used = set("".join(map(str, levels)))
        separator = next(
            each for each in map(chr, itertools.count(ord("|"))) if each.isprintable() and each not in used
        )
        keys = f"string_split({literal(separator.join(map(str, levels)))}, {literal(separator)})"
    else:
        keys = f"CAST('{list(levels)}' AS DOUBLE[])"
    return f"SELECT unnest({keys}) AS sqlglm_level, unnest(CAST('{list(values)}' AS DOUBLE[])) AS sqlglm_effect"
