"""Files whose columns have types of their own, as Parquet: Arrow's, and those of Stata, SPSS and SAS."""

from __future__ import annotations

import datetime
import itertools
import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import feather, parquet

from sqlglm.errors import SqlglmError
from sqlglm.files import formats
from sqlglm.files.copies import Folder
from sqlglm.files.options import ReadOptions

_CELLS = 3_000_000  # read at a time. The library gives each as an object of Python's.
_READERS = {
    formats.STATA: "read_dta",
    formats.SPSS: "read_sav",
    formats.PORTABLE: "read_por",
    formats.SAS: "read_sas7bdat",
    formats.TRANSPORT: "read_xport",
}
KINDS = (formats.ARROW, *_READERS)
Labels = Mapping[Any, str]  # of a column's values, in their order


@dataclass
class Converted:
    folder: Folder
    paths: list[str] = field(default_factory=list)  # a part lacks any column in which it has no value
    filled: set[str] = field(default_factory=set)  # the columns that some part has
    texts: set[str] = field(default_factory=set)  # those of them that hold text
    labels: dict[str, Labels] = field(default_factory=dict)
    labelled: set[str] = field(default_factory=set)  # the columns in which some value has a label
    unlabelled: set[str] = field(default_factory=set)  # and those in which some value lacks one

    def add(self, part: pa.Table) -> None:
        part = part.select([each.name for each in part.schema if each.type != pa.null()])
        self.filled.update(part.column_names)
        self.texts.update(each.name for each in part.schema if pa.types.is_string(each.type))
        part = part if part.num_columns else pa.table({"sqlglm_none": pa.nulls(len(part), pa.bool_())})
        for name in self.labels.keys() & set(part.column_names):
            values = set(part[name].unique().drop_null().to_pylist())
            self.labelled.update([name] if values & self.labels[name].keys() else [])
            self.unlabelled.update([name] if values - self.labels[name].keys() else [])
        self.paths.append(os.path.join(self.folder.path, f"{len(self.paths)}.parquet"))
        parquet.write_table(part, self.paths[-1], row_group_size=formats.ROW_GROUP_ROWS)


def column_names(path: str, kind: str, options: ReadOptions) -> list[str]:
    if kind == formats.ARROW:
        return next(_arrow_parts(path)).column_names
    return list(_read(path, kind, options, metadataonly=True)[1].column_names)


def convert(
    path: str,
    kind: str,
    wanted: Sequence[str],
    partitions: Mapping[str, pa.Scalar],
    options: ReadOptions,
    catalogue: str | None,
    into: Converted,
) -> None:
    """Add the file's rows, with only the columns wanted. `catalogue` is the file in which SAS keeps the labels."""
    parts = (
        _from_arrow(path, wanted) if kind == formats.ARROW else _from_package(path, kind, wanted, options, catalogue)
    )
    for part, labels in parts:
        for name, value in partitions.items():
            part = part.append_column(name, pa.repeat(value, len(part)))
        for name, own in labels.items():
            into.labels[name] = _merged(name, into.labels.get(name, {}), own, by_code=kind != formats.ARROW)
        columns = {
            name: _without(part[name], options.missing or (), labels.get(name, {})) for name in part.column_names
        }
        into.add(pa.table(columns))


def partition_values(cells: Sequence[str]) -> pa.Array:
    """Whole numbers or dates if they are spelt as such, as in DuckDB, and otherwise text."""
    text = pa.array([cell if cell not in ("", "NULL") else None for cell in cells], pa.string())
    for kind in (pa.int64(), pa.date32()):
        with suppress(pa.ArrowInvalid):
            if text.cast(kind).cast(pa.string()) == text:
                return text.cast(kind)
    return text


def _merged(name: str, known: Labels, own: Labels, by_code: bool) -> Labels:
    """Codes give their own order. Otherwise the longer list must hold the shorter, in the same order."""
    shorter, longer = sorted((known, own), key=len)
    is_held = by_code or [value for value in longer if value in shorter] == list(shorter)
    if not is_held or any(known.get(value, label) != label for value, label in own.items()):
        raise SqlglmError(f"Its labels of {name!r} differ from those of the files before it. Make them alike.")
    return dict(sorted({**known, **own}.items())) if by_code else longer


def _without(values: pa.ChunkedArray, missing: Sequence[str], labels: Labels) -> pa.ChunkedArray:
    """A value may be called missing by its code or by its label."""
    for code in (*missing, *(code for code, label in labels.items() if label in missing)):
        with suppress(pa.ArrowException):  # a word is not among numbers
            values = pc.if_else(pc.equal(values, pa.scalar(code).cast(values.type)), None, values)
    return values


def _arrow_parts(path: str) -> Iterator[pa.Table]:
    with pa.OSFile(path) as file:
        start = file.read(4)
        file.seek(0)
        if start == b"FEA1":  # the first version of Feather has only one piece
            yield feather.read_table(file)
            return
        reader = pa.ipc.open_file(file) if start == b"ARRO" else pa.ipc.open_stream(file)
        pieces = map(reader.get_batch, range(reader.num_record_batches)) if start == b"ARRO" else reader
        waiting: list[pa.RecordBatch] = []
        for piece in pieces:
            waiting.append(piece)
            if sum(map(len, waiting)) * piece.num_columns >= _CELLS:
                yield pa.Table.from_batches(waiting)
                waiting = []
        yield pa.Table.from_batches(waiting, reader.schema)


def ordered_levels(values: pa.ChunkedArray) -> list[str] | None:
    """The levels of a dictionary whose order means something, which DuckDB would lose."""
    kind = values.type
    if not (pa.types.is_dictionary(kind) and (kind.ordered or pa.types.is_integer(kind.value_type))):
        return None
    levels = values.combine_chunks().dictionary
    return (levels if kind.ordered else levels.sort()).cast(pa.string()).to_pylist()


def _in_common_type(values: pa.ChunkedArray) -> pa.ChunkedArray:
    """Arrow cannot compare or decode the views of text that polars writes, and DuckDB has no half precision."""
    common, kind = {pa.string_view(): pa.large_string(), pa.float16(): pa.float32()}, values.type
    if pa.types.is_dictionary(kind):
        return values.cast(pa.dictionary(kind.index_type, common.get(kind.value_type, kind.value_type), kind.ordered))
    return values.cast(common[kind]) if kind in common else values


def _from_arrow(path: str, wanted: Sequence[str]) -> Iterator[tuple[pa.Table, dict[str, Labels]]]:
    for whole in _arrow_parts(path):
        part = pa.table({name: _in_common_type(whole[name]) for name in wanted})
        levels = {name: found for name in wanted if (found := ordered_levels(part[name]))}
        columns = {name: part[name].cast(pa.string()) if name in levels else part[name] for name in wanted}
        yield pa.table(columns), {name: dict(zip(own, own, strict=True)) for name, own in levels.items()}


def _from_package(
    path: str, kind: str, wanted: Sequence[str], options: ReadOptions, catalogue: str | None
) -> Iterator[tuple[pa.Table, dict[str, Labels]]]:
    """The library gives user-defined missing values as missing. Empty text is missing too, in all these programs."""
    length = max(_CELLS // len(wanted), 1)
    for offset in itertools.count(0, length):
        columns, about = _read(path, kind, options, usecols=list(wanted), row_offset=offset, row_limit=length)
        part = pa.table({name: _array(columns[name], about.readstat_variable_types[name]) for name in wanted})
        sets = about.value_labels
        if catalogue is not None:
            sets = _read(catalogue, kind, options, "read_sas7bcat")[1].value_labels
        used = {name: sets.get(about.variable_to_label.get(name), {}) for name in wanted}
        is_text = {name: about.readstat_variable_types[name] == "string" for name in wanted}
        yield part, {name: found for name, own in used.items() if (found := _distinct(own, is_text[name]))}
        if len(part) < length or about.number_rows == 0:
            return


def _distinct(labels: Labels, is_text: bool) -> Labels:
    """Return the labels of the values that a column can hold. A label that two codes share gains its code.

    In a column of numbers, a letter is one of Stata's or SAS's missing values, so its label is left out.
    """
    labels = {
        value: label
        for value, label in labels.items()
        if label.strip() and value == value and isinstance(value, str) == is_text
    }
    counts = Counter(labels.values())
    return {
        value: label if counts[label] == 1 else f"{label} ({str(value).removesuffix('.0')})"
        for value, label in labels.items()
    }


def _array(values: Any, declared: str) -> pa.Array:
    first = next((each for each in values if each is not None and each == each), None)
    if isinstance(first, (str, datetime.date, datetime.time)):
        return pa.array([each if each and each == each else None for each in values])
    kind = pa.float32() if declared == "float" else None
    return pa.nulls(len(values)) if first is None else pa.array(np.asarray(values, object), kind, from_pandas=True)


def _read(path: str, kind: str, options: ReadOptions, function: str = "", **more: Any) -> Any:
    try:
        import pyreadstat
    except ImportError:
        raise SqlglmError(
            f"It is a {kind} file. Reading one needs the extra stats: pip install pyreadstat. Or save it as CSV."
        ) from None
    settings = {"output_format": "dict"} | ({"encoding": options.encoding} if options.encoding else {})
    try:
        return getattr(pyreadstat, function or _READERS[kind])(path, **settings, **more)
    except UnicodeError:
        raise
    except Exception as error:  # A damaged file fails in many ways.
        raise SqlglmError(f"It is damaged, or no {kind} file ({error}). Save it again, or give encoding=.") from error
