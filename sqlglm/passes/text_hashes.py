"""The hashes of text factors, by which a batch or a query finds a row's level without comparing strings.

A fetched table brings each text with its hash. A stream brings the hash alone, which DuckDB computes once for each
entry of a stored column's dictionary, and the texts come from the first rows. Neither serves under a collation that
may take unlike texts for one level.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from sqlglm.engines.quoting import literal
from sqlglm.formula.design import Level
from sqlglm.passes.batches.fetching import in_one_piece
from sqlglm.passes.scan import Scan
from sqlglm.translation.trees import Tree, named, select

FIRST_ROWS = 4_096  # This many first rows show every level that is not rare, unless the table is sorted.
_IS_BINARY = "sqlglm_is_binary"
Hashes = dict[str, dict[Level, int]]  # For each text factor, the hash of each of its levels.


def _texts(scan: Scan) -> dict[str, str]:
    """Return the SQL of each of the scan's factors that is text."""
    return {name: each.sql for name, each in scan.fields.items() if each.factor and each.is_text}


def _collation_items(scan: Scan) -> dict[str, Tree]:
    """Return a column to select that tells whether every text factor has a binary collation, if any factor is text."""
    checks = list(map(scan.dialect.compares_exactly, _texts(scan).values()))
    return {_IS_BINARY: f"({' AND '.join(checks)})"} if checks else {}


def is_binary(table: pa.Table) -> bool:
    """Return whether the database compares the text factors of a fetched table byte by byte, as Arrow does."""
    return _IS_BINARY not in table.column_names or pc.all(table[_IS_BINARY], skip_nulls=False, min_count=0).as_py()


def hash_items(scan: Scan) -> dict[str, Tree]:
    """Return the columns to fetch beside the text factors, for `is_binary` and `fetched_hashes` to read."""
    hashes = {f"sqlglm_hash_{name}": own for name, sql in _texts(scan).items() if (own := scan.dialect.level_hash(sql))}
    return hashes | _collation_items(scan)


def fetched_hashes(table: pa.Table, levels: Mapping[str, Sequence[Level]]) -> Hashes:
    """Return the hash of each level of a fetched table's text factors, from the first row that has the level."""
    hashes = {}
    for name in (name for name in levels if f"sqlglm_hash_{name}" in table.column_names):
        firsts = pc.index_in(pa.array(levels[name], table[name].type), in_one_piece(table[name]))
        hashes[name] = dict(zip(levels[name], table[f"sqlglm_hash_{name}"].take(firsts).to_pylist(), strict=True))
    return hashes


class TextKeys:
    """The 64-bit keys that a stream hands over in place of its text factors, and the texts that they stand for.

    A key is the text's hash, or a stronger hash in a factor whose texts are too long for the plain one to tell apart.
    """

    def __init__(self, scan: Scan, texts: Mapping[str, Sequence[str]]) -> None:
        longest = {name: max((len(each.encode()) for each in own), default=math.inf) for name, own in texts.items()}
        self.templates = {name: scan.dialect.text_hash("{0}", size) for name, size in longest.items()}
        self._scan, self._texts, self._plain = scan, dict(texts), scan.dialect.text_hash("{0}")
        self._keys = self._queried_keys()

    @property
    def null_keys(self) -> dict[str, int]:
        return {name: self._keys[template][None] for name, template in self.templates.items()}

    def texts_by_key(self) -> dict[str, dict[int, str]]:
        """Return, for each text factor, the texts that are known so far, by their keys."""
        return {
            name: {self._keys[self.templates[name]][text]: text for text in own} for name, own in self._texts.items()
        }

    def hashes(self, met: Mapping[str, Sequence[int]]) -> Hashes | None:
        """Return each text factor's levels with their hashes, in the order of the keys that the stream `met`.

        A factor with an unknown key is read again, to list its texts. Return None if two texts share a key, or if a key
        is still unknown.
        """
        known, scan = self.texts_by_key(), self._scan
        if late := [name for name, own in known.items() if not own.keys() >= set(met[name])]:
            scan.monitor.announce("listing the levels")
            listed = scan.run(select(named(late), scan.values(late), groups=[[name] for name in late]))
            self._texts |= {name: listed[name].drop_null().to_pylist() for name in late}
            self._keys = self._queried_keys()
            known = self.texts_by_key()
        if not all(len(own) == len(self._texts[name]) and own.keys() >= set(met[name]) for name, own in known.items()):
            return None
        return {name: {own[key]: self._keys[self._plain][own[key]] for key in met[name]} for name, own in known.items()}

    def _queried_keys(self) -> dict[str, dict[Any, int]]:
        """Ask DuckDB for the key of every known text and of NULL, under the plain hash and under each template."""
        if not self._texts:
            return {}
        every = {text for own in self._texts.values() for text in own}
        templates = list({self._plain, *self.templates.values()})
        source = f"unnest(CAST([{', '.join([*map(literal, every), 'NULL'])}] AS VARCHAR[])) AS texts(level)"
        items = {f"key{place}": each.format("level") for place, each in enumerate(templates)}
        found = self._scan.run(select({"level": "level", **items}, source))
        texts, *keys = (column.to_pylist() for column in found.columns)
        return {template: dict(zip(texts, own, strict=True)) for template, own in zip(templates, keys, strict=True)}


def text_keys(scan: Scan, levels: Mapping[str, Sequence[Level]]) -> TextKeys | None:
    """Return the keys of the texts in the scan's first rows and in `levels`; None if a collation merges texts."""
    if not (texts := _texts(scan)):
        return TextKeys(scan, {})
    first = scan.run(select(texts | _collation_items(scan), scan.table.sql, scan.conditions, limit=FIRST_ROWS))
    if not is_binary(first):
        return None
    seen = {name: first[name].unique().drop_null().to_pylist() for name in texts}
    return TextKeys(scan, {name: list({*own, *map(str, levels.get(name, ()))}) for name, own in seen.items()})
