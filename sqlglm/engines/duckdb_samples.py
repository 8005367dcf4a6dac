"""Samples of a DuckDB table or of Parquet files that cost no scan, since DuckDB skips whole blocks of rows."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from sqlglm.engines.base import Table
from sqlglm.engines.duckdb_sources import files_as_table
from sqlglm.files.formats import PARQUET, ROW_GROUP_ROWS, folder_values

FEW_PIECES = 8  # of a sample from Parquet. Each costs about as much as reading a whole row group.
_MANY_PIECES = 64
_VECTOR = 2_048
_GROUPS_A_PIECE = 4  # row groups of a Parquet table, so that its sample costs little beside a scan
_PILOT_SPAN = ROW_GROUP_ROWS // 2  # rows over which a pilot's piece is scattered. It then seldom lies in two row groups.
_THINNEST = 100  # rows that a piece spans for each that it takes. `_scattered` would round a smaller share too far.
_PILOT_VECTORS = 128, 1_024  # the fewest and the most from which a table's pilot takes rows
_PILOT_FIELD_VECTORS = 6_144  # vectors times the columns that are read, which takes about 40 milliseconds
_SCATTER = 1_265  # a vector's length over the golden ratio. Its multiples spread evenly, and keep step with no period.


def table_vectors(table: Table, share: float) -> str:
    """Return a share of a stored table, in whole vectors that are picked by chance."""
    return f"{table.sql} TABLESAMPLE SYSTEM ({100 * share:.9f} PERCENT) REPEATABLE (0)"


def table_pilot(table: Table, share: float, size: int, fields: int) -> tuple[str, int]:
    """Return a share of a stored table from as many vectors as cost little, and about how many those are."""
    vectors = float(np.clip(_PILOT_FIELD_VECTORS / fields, *_PILOT_VECTORS))
    read = min(max(vectors * _VECTOR / size, share), 1)
    source, thinned = table_vectors(table, read) if read < 1 else table.sql, _scattered("rowid", share / read)
    return f"(SELECT * FROM {source} WHERE {thinned}) AS sqlglm_sample", int(read * size / _VECTOR)


def parquet_pilot(table: Table, lengths: Mapping[str, int], share: float) -> tuple[str, int]:
    """Return a share of the rows of Parquet files in as many pieces as cost little, and how many those are."""
    groups = sum(lengths.values()) // ROW_GROUP_ROWS
    pieces = min(max(groups // _GROUPS_A_PIECE, FEW_PIECES), _MANY_PIECES)
    pieces = _MANY_PIECES if groups <= FEW_PIECES else pieces  # every row group is then read anyway
    return parquet_pieces(table, lengths, share, pieces, _PILOT_SPAN), pieces


def parquet_pieces(table: Table, lengths: Mapping[str, int], share: float, pieces: int, span: int = 0) -> str:
    """Return a share of the rows of Parquet files. `lengths` has each file's count of rows.

    The rows are cut into so many equal stretches, and each gives a piece from a place that is picked by chance. Even
    steps could meet few of the months, or the same part of every file. A piece is scattered over up to `span` rows.
    """
    paths, counts = list(lengths), np.array(list(lengths.values()))
    ends, stretch = np.cumsum(counts), counts.sum() / pieces
    wanted = math.ceil(share * stretch)
    length = max(wanted, min(span, int(stretch), _THINNEST * wanted))
    middles = stretch * (np.arange(pieces) + np.random.default_rng(0).random(pieces))
    starts: dict[int, list[int]] = defaultdict(list)  # of the pieces in each file
    for middle, file in zip(middles, np.searchsorted(ends, middles, side="right"), strict=True):
        place = middle - (ends[file] - counts[file]) - length / 2
        starts[file].append(int(np.clip(place, 0, max(counts[file] - length, 0))))
    parts = [f"(SELECT * FROM {table.sql} LIMIT 0)"]  # which has every column, in the type that all the files share
    has_partitions = len({frozenset(folder_values(path)) for path in paths}) == 1  # as DuckDB judges the whole table
    for file, own in starts.items():
        stop = file + 1
        if counts[file] < wanted:  # the files after it make up the piece
            stop = max(stop, np.searchsorted(ends, ends[file] - counts[file] + length, side="right"))
        covered = counts[file + 1 : stop].sum() + min(length, counts[file]) + np.diff(own).clip(max=length).sum()
        ranges = " OR ".join(f"file_row_number BETWEEN {start} AND {start + length - 1}" for start in own)
        thinned = _scattered("(file_row_number + CAST(file_index AS BIGINT))", wanted * len(own) / covered)
        source = files_as_table(PARQUET, paths[file:stop], has_partitions)
        parts.append(f"SELECT * FROM {source} WHERE ({ranges}) AND {thinned}")
    return f"({' UNION ALL BY NAME '.join(parts)}) AS sqlglm_sample"


def _scattered(row_number: str, share: float) -> str:
    """Return a condition that picks this share of a block's rows from all over it, since neighbours are often alike."""
    return f"{row_number} % {_VECTOR} * {_SCATTER} % {_VECTOR} < {math.ceil(_VECTOR * share)}"
