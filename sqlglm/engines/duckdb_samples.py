"""Samples of a DuckDB table or of Parquet files that cost no scan, since DuckDB skips whole blocks of rows."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from sqlglm.engines.base import Table
from sqlglm.engines.duckdb_sources import files_as_table
from sqlglm.files.formats import PARQUET, ROW_GROUP_ROWS, folder_values

FEW_PIECES = 8  # A Parquet sample has at least this many pieces. Each costs about as much as a whole row group.
_MOST_PIECES = 64  # Each piece lengthens the query, so even a huge table gets no more than this.
_VECTOR_ROWS = 2_048  # DuckDB reads, and samples, a table in vectors of this many rows.
_GROUPS_A_PIECE = 4  # With one piece for this many row groups, a sample costs little beside a scan.
_PILOT_SPAN_ROWS = ROW_GROUP_ROWS // 2  # A piece scattered over this many rows seldom lies in two row groups.
# A piece takes at least one row in this many, since `_scattered` would round a smaller share too far.
_MOST_THINNING = 100
# A table's pilot takes rows from at least the first and at most the second of these counts of vectors. Too few would
# miss the spread of a sorted table, and more would cost too much.
_PILOT_VECTORS = 128, 1_024
_PILOT_FIELD_VECTORS = 6_144  # Reading this many vectors times columns takes about 40 milliseconds.
# This is a vector's length over the golden ratio. Its multiples spread evenly, and keep step with no period.
_SCATTER = 1_265


def table_vectors(table: Table, share: float) -> str:
    """Return SQL that samples a share of a stored table, in whole vectors of 2,048 rows picked at random."""
    return f"{table.sql} TABLESAMPLE SYSTEM ({100 * share:.9f} PERCENT) REPEATABLE (0)"


def table_pilot(table: Table, share: float, size: int, fields: int) -> tuple[str, int]:
    """Return SQL that samples a share of a stored table from as many vectors as cost little, and their count.

    The table has `size` rows, and `fields` values will be read from each row of the sample.
    """
    vectors = float(np.clip(_PILOT_FIELD_VECTORS / fields, *_PILOT_VECTORS))
    read = min(max(vectors * _VECTOR_ROWS / size, share), 1)
    source, thinned = table_vectors(table, read) if read < 1 else table.sql, _scattered("rowid", share / read)
    return f"(SELECT * FROM {source} WHERE {thinned}) AS sqlglm_sample", int(read * size / _VECTOR_ROWS)


def parquet_pilot(table: Table, lengths: Mapping[str, int], share: float) -> tuple[str, int]:
    """Return SQL that samples a share of Parquet files in as many pieces as cost little, and the pieces' count."""
    groups = sum(lengths.values()) // ROW_GROUP_ROWS
    pieces = min(max(groups // _GROUPS_A_PIECE, FEW_PIECES), _MOST_PIECES)
    pieces = _MOST_PIECES if groups <= FEW_PIECES else pieces  # A small table is read whole anyway.
    return parquet_pieces(table, lengths, share, pieces, _PILOT_SPAN_ROWS), pieces


def parquet_pieces(table: Table, lengths: Mapping[str, int], share: float, pieces: int, span: int = 0) -> str:
    """Return SQL that samples a share of the rows of Parquet files. `lengths` has each file's count of rows.

    The rows are cut into `pieces` equal stretches, and each gives a piece of nearby rows from a random place. Even
    steps could meet few of the months, or the same part of every file. A piece is scattered over up to `span` rows.
    """
    paths, counts = list(lengths), np.array(list(lengths.values()))
    ends, stretch = np.cumsum(counts), counts.sum() / pieces
    wanted = math.ceil(share * stretch)
    length = max(wanted, min(span, int(stretch), _MOST_THINNING * wanted))
    middles = stretch * (np.arange(pieces) + np.random.default_rng(0).random(pieces))
    starts: dict[int, list[int]] = defaultdict(list)  # the first row of each piece, by file
    for middle, file in zip(middles, np.searchsorted(ends, middles, side="right"), strict=True):
        place = middle - (ends[file] - counts[file]) - length / 2
        starts[file].append(int(np.clip(place, 0, max(counts[file] - length, 0))))
    parts = [f"(SELECT * FROM {table.sql} LIMIT 0)"]  # This gives each column the type that all the files share.
    # DuckDB gives partition columns only if all of a table's files have the same ones, so the pieces must agree.
    has_partitions = len({frozenset(folder_values(path)) for path in paths}) == 1
    for file, file_starts in starts.items():
        stop = file + 1
        if counts[file] < wanted:  # The file is too short, so the files after it make up the piece.
            stop = max(stop, np.searchsorted(ends, ends[file] - counts[file] + length, side="right"))
        covered = (
            counts[file + 1 : stop].sum() + min(length, counts[file]) + np.diff(file_starts).clip(max=length).sum()
        )
        ranges = " OR ".join(f"file_row_number BETWEEN {start} AND {start + length - 1}" for start in file_starts)
        thinned = _scattered("(file_row_number + CAST(file_index AS BIGINT))", wanted * len(file_starts) / covered)
        source = files_as_table(PARQUET, paths[file:stop], has_partitions)
        parts.append(f"SELECT * FROM {source} WHERE ({ranges}) AND {thinned}")
    return f"({' UNION ALL BY NAME '.join(parts)}) AS sqlglm_sample"


def _scattered(row_number: str, share: float) -> str:
    """Return SQL that picks this share of a block's rows from all over the block, since neighbours are often alike."""
    return f"{row_number} % {_VECTOR_ROWS} * {_SCATTER} % {_VECTOR_ROWS} < {math.ceil(_VECTOR_ROWS * share)}"
