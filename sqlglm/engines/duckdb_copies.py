"""Code that keeps a file's temporary Parquet copy for as long as a lazy relation, or a view of one, may read it."""

from __future__ import annotations

import os
import weakref

import duckdb

from sqlglm.files.copies import Folder

# For each connection, this maps each temporary copy to the lazy relations that still read it.
_HELD: weakref.WeakKeyDictionary[duckdb.DuckDBPyConnection, dict[Folder, weakref.WeakSet]] = weakref.WeakKeyDictionary()
# Before DuckDB 2.0, a relation does not refer to the one that it was made from, so nothing shows that one is unused.
SEES_UNUSED_RELATIONS = not duckdb.__version__.startswith("1.")


def hold(con: duckdb.DuckDBPyConnection, relation: duckdb.DuckDBPyRelation, copy: Folder) -> None:
    """Keep the temporary copy that a lazy relation reads, until it is outdated and unread or the connection is gone."""
    _HELD.setdefault(con, {}).setdefault(copy, weakref.WeakSet()).add(relation if SEES_UNUSED_RELATIONS else con)


def release_unused(con: duckdb.DuckDBPyConnection) -> None:
    """Let go of the temporary copies of changed files that none of the connection's relations and views reads.

    A query that merely names a relation reads its copy unseen, so the newest of those copies is kept too.
    """
    held = _HELD.get(con, {})
    if unused := [copy for copy, readers in list(held.items()) if not readers and copy.is_outdated()][:-1]:
        views = str(con.sql("SELECT sql FROM duckdb_views() WHERE NOT internal").fetchall())
        for copy in (each for each in unused if os.path.basename(each.path) not in views):
            held.pop(copy, None)
