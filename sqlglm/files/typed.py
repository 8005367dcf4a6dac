"""The conversion to Parquet of files whose columns have types of their own: Arrow, Stata, SPSS and SAS."""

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

_VALUES_A_PART = 3_000_000  # This limits memory, since pyreadstat gives each value as a Python object.
_READERS = {
    formats.STATA: "read_dta",
    formats.SPSS: "read_sav",
    formats.PORTABLE: "read_por",
    formats.SAS: "read_sas7bdat",
    formats.TRANSPORT: "read_xport",
}
FORMATS = (formats.ARROW, *_READERS)
Labels = Mapping[Any, str]  # A column's labels by their codes, in the order of the levels.


@dataclass
class Converted:
    """The Parquet parts made so far from Arrow, Stata, SPSS or SAS files, and what is known of their columns."""

    folder: Folder
    paths: list[str] = field(default_factory=list)  # one for each part, which lacks any column in which it has no value
    filled: set[str] = field(default_factory=set)  # the columns that some part has
    texts: set[str] = field(default_factory=set)  # the columns that hold text
    labels: dict[str, Labels] = field(default_factory=dict)
    labelled: set[str] = field(default_factory=set)  # the columns in which some value has a label
    unlabelled: set[str] = field(default_factory=set)  # the columns with labels in which some value lacks one

    def add(self, part: pa.Table) -> None:
        """Write some rows as one more Parquet part, and note which columns have values, text and labels."""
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


def column_names(path: str, file_format: str, options: ReadOptions) -> list[str]:
    """Return the names of the columns of an Arrow, Stata, SPSS or SAS file."""
    if file_format == formats.ARROW:
        return next(_arrow_parts(path)).column_names
    return list(_read(path, file_format, options, metadataonly=True)[1].column_names)


def convert(
    path: str,
    file_format: str,
    wanted: Sequence[str],
    partitions: Mapping[str, pa.Scalar],
    options: ReadOptions,
    catalogue: str | None,
    into: Converted,
) -> None:
    """Add a file's rows to `into`, with the columns wanted and a constant column for each of `partitions`.

    `catalogue` is the path of any file in which SAS keeps the value labels.
    """
    parts = (
        _from_arrow(path, wanted)
        if file_format == formats.ARROW
        else _from_pyreadstat(path, file_format, wanted, options, catalogue)
    )
    for part, labels in parts:
        for name, value in partitions.items():
            part = part.append_column(name, pa.repeat(value, len(part)))
        for name, own in labels.items():
            into.labels[name] = _merged_labels(
                name, into.labels.get(name, {}), own, by_code=file_format != formats.ARROW
            )
        columns = {
            name: _without_missing(part[name], options.missing or (), labels.get(name, {}))
            for name in part.column_names
        }
        into.add(pa.table(columns))


def partition_values(cells: Sequence[str]) -> pa.Array:
    """Return the values from folders such as year=2024 as integers or dates if all are spelt so, and else as text."""
    text = pa.array([cell if cell not in ("", "NULL") else None for cell in cells], pa.string())
    for arrow_type in (pa.int64(), pa.date32()):
        with suppress(pa.ArrowInvalid):
            if text.cast(arrow_type).cast(pa.string()) == text:
                return text.cast(arrow_type)
    return text


def _merged_labels(name: str, known: Labels, own: Labels, by_code: bool) -> Labels:
    """Return a column's value labels from earlier files joined with a new file's, and refuse labels that conflict.

    With `by_code` they are ordered by their codes. Otherwise the longer list must hold the shorter, in the same order.
    """
    shorter, longer = sorted((known, own), key=len)
    is_held = by_code or [value for value in longer if value in shorter] == list(shorter)
    if not is_held or any(known.get(value, label) != label for value, label in own.items()):
        raise SqlglmError(f"Its labels of {name!r} differ from those of the files before it. Make them alike.")
    return dict(sorted({**known, **own}.items())) if by_code else longer


def _without_missing(values: pa.ChunkedArray, missing: Sequence[str], labels: Labels) -> pa.ChunkedArray:
    """Return a column with NULL for each value whose code or label is among the user's `missing` values."""
    for code in (*missing, *(code for code, label in labels.items() if label in missing)):
        with suppress(pa.ArrowException):  # A word cannot be cast to a column of numbers, and so is not in it.
            values = pc.if_else(pc.equal(values, pa.scalar(code).cast(values.type)), None, values)
    return values


def _arrow_parts(path: str) -> Iterator[pa.Table]:
    """Yield the rows of an Arrow or Feather file, as tables of a few million values each."""
    with pa.OSFile(path) as file:
        start = file.read(4)
        file.seek(0)
        if start == b"FEA1":  # The first version of Feather has only one piece.
            yield feather.read_table(file)
            return
        reader = pa.ipc.open_file(file) if start == b"ARRO" else pa.ipc.open_stream(file)
        pieces = map(reader.get_batch, range(reader.num_record_batches)) if start == b"ARRO" else reader
        waiting: list[pa.RecordBatch] = []
        for piece in pieces:
            waiting.append(piece)
            if sum(map(len, waiting)) * piece.num_columns >= _VALUES_A_PART:
                yield pa.Table.from_batches(waiting)
                waiting = []
        yield pa.Table.from_batches(waiting, reader.schema)


def ordered_levels(values: pa.ChunkedArray) -> list[str] | None:
    """Return the levels of an Arrow dictionary that is ordered or holds integers, in order; otherwise None.

    DuckDB would read the dictionary as its plain values, and lose the order.
    """
    arrow_type = values.type
    if not (pa.types.is_dictionary(arrow_type) and (arrow_type.ordered or pa.types.is_integer(arrow_type.value_type))):
        return None
    levels = values.combine_chunks().dictionary
    return (levels if arrow_type.ordered else levels.sort()).cast(pa.string()).to_pylist()


def _in_common_type(values: pa.ChunkedArray) -> pa.ChunkedArray:
    """Return a column with string views cast to strings, and half-precision floats to single precision.

    Arrow cannot compare or decode the views that polars writes, and DuckDB has no half precision.
    """
    common, arrow_type = {pa.string_view(): pa.large_string(), pa.float16(): pa.float32()}, values.type
    if pa.types.is_dictionary(arrow_type):
        return values.cast(
            pa.dictionary(
                arrow_type.index_type, common.get(arrow_type.value_type, arrow_type.value_type), arrow_type.ordered
            )
        )
    return values.cast(common[arrow_type]) if arrow_type in common else values


def _from_arrow(path: str, wanted: Sequence[str]) -> Iterator[tuple[pa.Table, dict[str, Labels]]]:
    """Yield the columns wanted from an Arrow file in parts, each with the levels of its ordered columns as labels."""
    for whole in _arrow_parts(path):
        part = pa.table({name: _in_common_type(whole[name]) for name in wanted})
        levels = {name: found for name in wanted if (found := ordered_levels(part[name]))}
        columns = {name: part[name].cast(pa.string()) if name in levels else part[name] for name in wanted}
        yield pa.table(columns), {name: dict(zip(own, own, strict=True)) for name, own in levels.items()}


def _from_pyreadstat(
    path: str, file_format: str, wanted: Sequence[str], options: ReadOptions, catalogue: str | None
) -> Iterator[tuple[pa.Table, dict[str, Labels]]]:
    """Yield the columns wanted from a Stata, SPSS or SAS file in parts, each with its columns' value labels.

    Values that the file declares missing are NULL. So is empty text, as in all three programs.
    """
    length = max(_VALUES_A_PART // len(wanted), 1)
    for offset in itertools.count(0, length):
        columns, metadata = _read(path, file_format, options, usecols=list(wanted), row_offset=offset, row_limit=length)
        part = pa.table({name: _array(columns[name], metadata.readstat_variable_types[name]) for name in wanted})
        label_sets = metadata.value_labels
        if catalogue is not None:
            label_sets = _read(catalogue, file_format, options, "read_sas7bcat")[1].value_labels
        used = {name: label_sets.get(metadata.variable_to_label.get(name), {}) for name in wanted}
        is_text = {name: metadata.readstat_variable_types[name] == "string" for name in wanted}
        yield part, {name: found for name, own in used.items() if (found := _usable_labels(own, is_text[name]))}
        if len(part) < length or metadata.number_rows == 0:
            return


def _usable_labels(labels: Labels, is_text: bool) -> Labels:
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
    """Return a column from pyreadstat as an Arrow array, with NULL for NaN and for empty text."""
    first = next((each for each in values if each is not None and each == each), None)
    if isinstance(first, (str, datetime.date, datetime.time)):
        return pa.array([each if each and each == each else None for each in values])
    arrow_type = pa.float32() if declared == "float" else None
    return (
        pa.nulls(len(values)) if first is None else pa.array(np.asarray(values, object), arrow_type, from_pandas=True)
    )


def _read(path: str, file_format: str, options: ReadOptions, function: str = "", **more: Any) -> Any:
    """Call pyreadstat's reader of this format, or the `function` named, and explain any failure to the user."""
    try:
        import pyreadstat
    except ImportError:
        raise SqlglmError(
            f"It is a {file_format} file. Reading one needs the extra stats: pip install pyreadstat. Or save it as CSV."
        ) from None
    settings = {"output_format": "dict"} | ({"encoding": options.encoding} if options.encoding else {})
    try:
        return getattr(pyreadstat, function or _READERS[file_format])(path, **settings, **more)
    except UnicodeError:
        raise
    except Exception as error:  # A damaged file fails in many ways.
        raise SqlglmError(
            f"It is damaged, or no {file_format} file ({error}). Save it again, or give encoding=."
        ) from error
