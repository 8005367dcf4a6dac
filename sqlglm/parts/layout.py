"""Parts are laid out here as the rows of a table, and read back from one. docs/parts.md describes the format."""

from __future__ import annotations

import functools
import json
import math
import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, fields

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sqlglm.algebra import Array
from sqlglm.engines.base import ColumnType, common_type
from sqlglm.errors import SqlglmError
from sqlglm.formula.terms import Names
from sqlglm.parts.part import About, Part, SourceColumn, Sums
from sqlglm.parts.typed_json import reader_of
from sqlglm.solvers.representatives import Representatives

FORMAT_VERSION = 1
PART, COUNT = "sqlglm_part", "n"
POSITION, HOLDS, VALUES, ABOUT = "sqlglm_position", "sqlglm_holds", "sqlglm_values", "sqlglm_about"
OWN_COLUMNS = PART, COUNT, POSITION, HOLDS, VALUES, ABOUT
_DISTINCT_ROW, _REPRESENTATIVE = "distinct row", "representative"
_MATRICES = "curvature", "information", "pearson_curvature"  # Each takes a row of the table for each of its own.
_LEADING = 3  # A representative's values are its weight, response and offset, and then its design columns.
_DAMAGE = (KeyError, IndexError, TypeError, ValueError, OverflowError, RecursionError, pa.ArrowException)


def stored_name(name: str) -> str:
    """Return the name under which a source's column is stored, which differs only if a part's own column has it."""
    return f"sqlglm_source_{name}" if name.lower() == COUNT else name


def table_of(parts: Sequence[Part]) -> pa.Table:
    """Return the parts as one table. Columns whose types differ between them get a type that holds every value."""
    return united([_rows_of(part) for part in parts])


def united(tables: Sequence[pa.Table]) -> pa.Table:
    """Return tables of parts as one, with each column named as the first of them spells it."""
    names = Names(tables[0].column_names)
    renamed = [each.rename_columns([names.find(name) or name for name in each.column_names]) for each in tables]
    try:
        return pa.concat_tables(renamed, promote_options="permissive")
    except pa.ArrowException as error:
        raise SqlglmError(f"The parts' columns have no common types ({error}). Cast them alike, in a view.") from None


def column_types(abouts: Mapping[str, About]) -> dict[str, ColumnType]:
    """Return the type that the parts have in common for each source column, as far as their descriptions tell it."""
    telling = {label: each for label, each in abouts.items() if each.size} or abouts  # No value, no type to speak of.
    holders: dict[str, dict[SourceColumn, str]] = {}
    for label, about in telling.items():
        for name, column in about.columns.items():
            holders.setdefault(Names(holders).find(name) or name, {})[column] = label
    found = {}
    for name, own in holders.items():
        types = {label: ColumnType(each.kind, "", each.levels, unordered=each.unordered) for each, label in own.items()}
        found[name] = common_type(name, types) if len(types) > 1 else next(iter(types.values()))
    return found


def _rows_of(part: Part) -> pa.Table:
    """Return one part's rows: its description, then its distinct rows or representatives, then any sums."""
    holds = ["about", *[_DISTINCT_ROW if part.is_exact else _REPRESENTATIVE] * len(part.n)]
    blocks = [np.zeros((1 + len(part.n) * part.is_exact, 0))]
    if part.representatives is not None and part.sums is not None:
        points = part.representatives
        blocks.append(np.column_stack([points.n, points.y, points.offset, points.x]))
        for name in (each.name for each in fields(Sums)):
            is_repeat = name == "information" and part.sums.information is part.sums.curvature
            if getattr(part.sums, name) is not None and not is_repeat:
                blocks.append(np.atleast_2d(getattr(part.sums, name)))
                holds += [name] * len(blocks[-1])
    flat = np.concatenate([each.ravel() for each in blocks])
    ends = np.cumsum([0, *(each.shape[1] for each in blocks for _ in each)], dtype=np.int32)
    size, others = len(holds), len(holds) - 1 - len(part.n)
    content = json.dumps(asdict(part.about))
    checksum = _checksum([part.label, content, *holds[1 + len(part.n) :]], part.n, part.rows.columns, flat)
    about = f'{{"format": {FORMAT_VERSION}, "checksum": {checksum}, "part": {content}}}'

    def padded(values: pa.ChunkedArray) -> pa.Array:
        after = pa.nulls(size - 1 - len(values), values.type)
        return pa.concat_arrays([pa.nulls(1, values.type), *values.chunks, after])

    return pa.table(
        {
            PART: pa.repeat(part.label, size),
            COUNT: pa.array(np.r_[np.nan, part.n, np.full(others, np.nan)], from_pandas=True),
            **{stored_name(name): padded(part.rows[name]) for name in part.rows.column_names},
            POSITION: np.arange(size, dtype=np.int64),
            HOLDS: pa.array(holds, pa.string()),
            VALUES: pa.ListArray.from_arrays(ends, flat),
            ABOUT: pa.concat_arrays([pa.array([about], pa.string()), pa.nulls(size - 1, pa.string())]),
        }
    )


def _checksum(texts: Sequence[str], n: Array, columns: Iterable[pa.ChunkedArray], values: Array) -> int:
    """Return a checksum of a part's contents that does not change when a database stores them in wider types."""
    found = zlib.crc32(json.dumps(texts).encode())
    for numbers in (n, values):
        found = zlib.crc32(_plain(numbers), found)
    for column in columns:
        if column.null_count == len(column):
            continue
        if pa.types.is_string(column.type):
            found = zlib.crc32(json.dumps(column.to_pylist()).encode(), found)
            continue
        if pa.types.is_temporal(column.type):
            column = column.cast(pa.timestamp("us", getattr(column.type, "tz", None))).cast(pa.int64())
        found = zlib.crc32(column.is_null().to_numpy().data, found)
        found = zlib.crc32(_plain(column.cast(pa.float64(), safe=False).fill_null(0).to_numpy()), found)
    return found


def _plain(numbers: Array) -> memoryview:
    """Return numbers as bytes that every machine and database agree on, with one kind of zero and one of NaN."""
    plain = numbers.astype("<f8") + 0.0
    plain[np.isnan(plain)] = math.nan
    return plain.data


def parts_in(table: pa.Table, source: str) -> list[Part]:
    """Return the parts that a table holds, in the order of their labels. A table that is not whole is refused."""
    try:
        labels, texts = table[PART].cast(pa.string()), table[ABOUT].cast(pa.string())
    except _DAMAGE:
        raise not_parts(source) from None
    if labels.null_count:
        raise SqlglmError(
            f"{source!r} has both representatives and plain rows. Keep those in separate files or tables."
        )
    heads = _heads(labels.filter(texts.is_valid()).to_pylist(), texts.drop_null().to_pylist(), source)
    column_types({label: about for label, (about, _, _) in heads.items()})  # A clash of types would look like damage.
    try:
        runs = _runs(table, labels)
    except _DAMAGE:
        raise not_parts(source) from None
    parts = []
    for label in sorted(runs):
        try:
            parts.append(_part(label, *heads[label], runs[label]))
        except _DAMAGE:
            raise damaged(label) from None
    return parts


def damaged(label: str) -> SqlglmError:
    return SqlglmError(
        f"The part {label!r} is not as it was written: rows or values are missing, added or changed. Get its file "
        "again, or delete its rows from the table and make it again with represent."
    )


def not_parts(source: str) -> SqlglmError:
    return SqlglmError(
        f"{source!r} has the column {PART}, which marks representatives, but not the rest of what represent writes. "
        "Use the table or the Parquet file as it was written, with every column. If these are plain rows, rename that "
        "column."
    )


def _heads(labels: Sequence[str], texts: Sequence[str], source: str) -> dict[str, tuple[About, str, int]]:
    """Return each part's description, with its own text and the part's checksum. A label may not come twice."""
    heads = {}
    for label, text in zip(labels, texts, strict=True):
        if label in heads:
            raise SqlglmError(
                f"The part {label!r} is in {source!r} twice, so its rows would count twice. Keep only its latest "
                "file. If two different parts have that label, make one again with another part=."
            )
        try:
            heads[label] = _head(label, text)
        except _DAMAGE:
            raise damaged(label) from None
    return heads


@functools.lru_cache(maxsize=512)  # A fit most often follows the call that added to its parts, and has read them too.
def _head(label: str, text: str) -> tuple[About, str, int]:
    head = json.loads(text)
    if (version := head["format"]) > FORMAT_VERSION:
        raise SqlglmError(
            f"The part {label!r} has format {version}, and this sqlglm reads up to {FORMAT_VERSION}. Upgrade it."
        )
    if version != FORMAT_VERSION:
        raise ValueError("There is no such format.")
    return reader_of(About)(head["part"]), json.dumps(head["part"]), head["checksum"]


def _runs(table: pa.Table, labels: pa.ChunkedArray) -> dict[str, pa.Table]:
    """Return each part's rows in their order, by label. They are copied only if a database has shuffled them."""
    if not len(table):
        return {}
    coded = labels.combine_chunks().dictionary_encode()
    codes, positions = coded.indices.to_numpy(), table[POSITION].fill_null(-1).to_numpy()
    order = np.lexsort([positions, codes])
    if (np.diff(order) != 1).any():
        table = table.take(order)
    counts = np.bincount(codes)
    starts = np.cumsum(counts) - counts
    return dict(zip(coded.dictionary.to_pylist(), map(table.slice, starts, counts), strict=True))


def _part(label: str, about: About, content: str, checksum: int, rows: pa.Table) -> Part:
    """Return the part that these rows hold, or raise one of `_DAMAGE` if they are not just as they were written."""
    names, width, count = Names(rows.column_names), len(about.names), len(rows) - rows[COUNT].null_count
    flat = pc.list_flatten(rows[VALUES]).cast(pa.float64()).to_numpy()
    n, holds = rows[COUNT].slice(1, count).cast(pa.float64()).to_numpy(), rows[HOLDS].slice(1 + count).to_pylist()
    own = rows.slice(1, 0 if about.totals else count)
    source = pa.table({name: own[names.find(stored_name(name)) or ""] for name in about.columns})
    lengths = pc.list_value_length(rows[VALUES]).fill_null(0).to_numpy()
    expected = np.repeat([0, width + _LEADING if about.totals else 0, width], [1, count, len(holds)])
    is_whole = np.array_equal(rows[POSITION].to_numpy(), np.arange(len(rows))) and np.array_equal(lengths, expected)
    if not (is_whole and checksum == _checksum([label, content, *holds], n, source.columns, flat)):
        raise ValueError("The checksum differs.")
    if not ((n > 0).all() and np.isfinite(n).all() and np.isfinite(flat).all()) or bool(holds) != bool(about.totals):
        raise ValueError("A count or a value is impossible.")
    if about.totals is None:
        return Part(label, about, n, source)
    points = flat[: count * (width + _LEADING)].reshape(count, -1)
    others = flat[points.size :].reshape(-1, width)
    arrays = {name: others[np.array(holds) == name] for name in dict.fromkeys(holds)}
    arrays = {name: each.reshape((width, width) if name in _MATRICES else width) for name, each in arrays.items()}
    representatives = Representatives(points[:, 0], points[:, 1], points[:, _LEADING:], points[:, 2])
    return Part(label, about, n, source, representatives, Sums(**{"information": arrays["curvature"]} | arrays))
