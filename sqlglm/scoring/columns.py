"""This module reads a source's column so that it means what it meant in the fit, whatever its type is now."""

from __future__ import annotations

import datetime
import functools
import math
import re
from collections import defaultdict
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from sqlglm.engines.base import NUMERIC, ColumnType
from sqlglm.engines.quoting import identifier, literal
from sqlglm.errors import SqlglmError
from sqlglm.files.readings import LABELS, UTC_OFFSET
from sqlglm.formula.scanner import compares_order
from sqlglm.formula.terms import Names
from sqlglm.record import Specification

_EPOCH = datetime.datetime(1970, 1, 1)
_TRUE, _FALSE = ("true", "t", "yes", "y", "1"), ("false", "f", "no", "n", "0")  # DuckDB reads these as booleans.
_TYPE_NAMES = {  # These patterns match what DuckDB's typeof gives for each kind of column.
    "text": "VARCHAR|UUID|ENUM.*",
    "boolean": "BOOLEAN",
    "integer": "U?(TINY|SMALL|BIG|HUGE)?INT(EGER)?",
    "float": "DOUBLE",
    "single": "FLOAT",
    "decimal": "DECIMAL.*",
    "date": "DATE",
    "timestamp": "TIMESTAMP(_.*)?",
    "instant": "TIMESTAMP WITH TIME ZONE",
}
TRUTHS = dict.fromkeys(_TRUE, "true") | dict.fromkeys(_FALSE, "false")  # A file reader maps the words so.
# These patterns match the fragile text levels: those that a file reader may turn into another type, and so respell.
_TRUTH = "(?i:{})".format("|".join((*_TRUE, *_FALSE)))
_ODD_NUMBER = r"-?0\d+|-?\d*\.\d+0|-?\.\d+|[+ ]+[\d.]+ *|[\d.]+ +|-?\d{1,3}(,\d{3})+|-?[\d.]+[eE][-+]?\d+"
_WITH_POINT_ZERO = r"-?\d*\.0"
_DAY = r"\d{4}-\d\d-\d\d"
_CLOCK_TIME = _DAY + r" \d\d:\d\d:\d\d(\.\d+)?"
_INSTANT = _CLOCK_TIME + r"[-+][\d:]+"
_FRAGILE = (_TRUTH, _ODD_NUMBER, _WITH_POINT_ZERO, _DAY, _CLOCK_TIME, _INSTANT)
_EXACT_BELOW = {"single": 2**24, "float": 2**53}  # From these sizes on, each type rounds some whole numbers.
_MOST_FRAGILE = 50  # So many levels are kept for each pattern, which is more than the ways to write yes and no.
_WIDER_THAN_BIGINT = ("UBIGINT", "HUGEINT", "UHUGEINT")
_TELLS_DECIMALS = r"(?i)round|cast|::|%"  # These operations tell the decimal 0.15 from the double nearest to it.
_TELLS_WHOLE_NUMBERS = r"//|\|\||concat|character|varchar|text|string|date|time"  # These tell 3 from 3.0.


@dataclass(frozen=True)
class FittedColumn:
    """A fitted column is a source column's type and use in the fit, by which it is read alike when scoring."""

    name: str
    type: ColumnType
    zone: str | None  # the time zone of its clock times
    is_factor: bool  # whether it is a factor by itself, outside any expression
    is_grouping: bool  # whether an absorbed or random factor is made of it
    levels: tuple[str, ...]  # a text factor's levels; of a grouping column, only the `_fragile_levels`
    largest_id: float  # the size of the largest of its levels that are long whole numbers, or else 0
    expressions: tuple[str, ...]  # the model's expressions that use it
    must_keep_its_type: bool  # whether some expression tells whole numbers from others

    @functools.cached_property
    def yes_and_no(self) -> tuple[list[str], ...]:
        """Return the text levels that a file reader would take for TRUE, and those that it would take for FALSE."""
        return tuple([level for level in self.levels if level.lower() in words] for words in (_TRUE, _FALSE))

    @functools.cached_property
    def _fragile_patterns(self) -> set[str]:
        """Return the patterns that some level matches, of those for text that a file reader may respell."""
        return {pattern for pattern in _FRAGILE if any(map(re.compile(pattern).fullmatch, self.levels))}

    def spelling_of_boolean(self, text: str, dialect: str = "duckdb") -> str | None:
        """Return SQL that maps `text`, a boolean cast to text, back to the fit's levels, such as 'yes' and 'no'.

        Return None unless exactly one level stands for true and one for false.
        """
        yes, no = ([literal(level, dialect) for level in levels] for levels in self.yes_and_no)
        return (
            f"CASE {text} WHEN 'true' THEN {yes[0]} WHEN 'false' THEN {no[0]} END" if len(yes) == len(no) == 1 else None
        )

    def read(self, spelt: str, kind: str | None) -> str:
        """Return DuckDB's SQL that reads the column, now named `spelt` and of this `kind`, as it was in the fit.

        `kind` is from `reading_type`. With None, the SQL itself looks at the column's type.
        """
        column = identifier(spelt)
        if kind is not None:
            return self._collated(self._converted(column, kind))
        if self.type.is_single and (self.is_factor or self.expressions):
            return f"CAST({column} AS FLOAT)"
        if self.type.kind == "decimal" and self.zone and re.search(_TELLS_DECIMALS, " ".join(self.expressions)):
            return f"CAST({column} AS DECIMAL(38, 10))"
        by_sql = defaultdict(list)
        for each, names in _TYPE_NAMES.items():
            try:
                by_sql[self._converted(column, each)].append(names)
            except SqlglmError as refusal:
                by_sql[f"error({literal(str(refusal))})"].append(names)
        usual = self._converted(column, self.type.value_kind)
        branches = [
            f"WHEN regexp_full_match(typeof({column}), '{'|'.join(names)}') THEN {sql}"
            for sql, names in by_sql.items()
            if sql != usual
        ]
        return self._collated(f"CASE {' '.join(branches)} ELSE {usual} END" if branches else usual)

    def _collated(self, sql: str) -> str:
        return f"({sql} COLLATE {self.type.collation})" if self.type.collation else sql

    def _converted(self, column: str, kind: str) -> str:
        """Return SQL that converts the column from its present `kind` to the fit's, or refuse if meaning was lost."""
        fitted = self.type.kind
        if self.largest_id >= _EXACT_BELOW.get(kind, math.inf):
            raise SqlglmError(
                f"The column {self.name!r} is of a floating-point type, which rounds levels as large as the fit's to "
                "their neighbours. Read it as whole numbers or as text, as it was in the fit."
            )
        is_ordered = any(map(compares_order, self.expressions))
        if fitted == "enum" and is_ordered and not self.type.is_ranked:
            levels = ", ".join(map(literal, self.type.levels))  # which format 1 did not record
            return f"TRY_CAST(CAST({column} AS VARCHAR) AS ENUM({levels}))" if levels else column
        if fitted in ("text", "enum"):
            return self._as_text(column, kind)
        if fitted == "boolean" and kind != "boolean":  # by way of text, so that a 2 is no TRUE
            return f"CASE WHEN {_spelt_as(column, _TRUE)} THEN TRUE WHEN {_spelt_as(column, _FALSE)} THEN FALSE END"
        if fitted == "boolean":
            return f"CAST({column} AS BOOLEAN)"
        if fitted in ("float", "decimal") and kind == "single" and self.is_grouping:  # so that 0.1 stays 0.1
            return f"CAST(CAST({column} AS VARCHAR) AS DOUBLE)"
        if fitted in NUMERIC and self.must_keep_its_type and fitted != "decimal":
            is_wide = self.type.name in _WIDER_THAN_BIGINT or re.fullmatch(r"DECIMAL\((19|[23]\d),0\)", self.type.name)
            integer = self.type.name if is_wide else "BIGINT"
            number = f"CAST({column} AS DOUBLE)"  # which a macro's column of text or booleans can be too
            whole = f"CASE WHEN {number} = floor({number}) THEN CAST({column} AS {integer}) END"
            return whole if fitted == "integer" else number
        return self._as_moment(column, kind) if fitted in ("date", "timestamp") and self.zone else column

    def _as_text(self, column: str, kind: str) -> str:
        """Return SQL that restores the fit's spelling of a text column that is now of this `kind`, or refuse."""
        text = f"CAST({column} AS VARCHAR)"
        if kind == "text" and self.type.name == "bpchar":  # PostgreSQL's CHAR, whose padding the fit did not see
            return f"rtrim({text})"
        if kind == "boolean" and (spelt := self.spelling_of_boolean(text)):
            return spelt
        if self._loses_spelling(kind):
            raise SqlglmError(
                f"The column {self.name!r} was text in the fit, and its spelling matters. Read it as text, or by its "
                "labels."
            )
        if kind in ("date", "timestamp") and self.levels:
            day, clock = (f"CAST({column} AS {each})" for each in ("DATE", "TIMESTAMP"))
            if _DAY not in self._fragile_patterns:
                return f"CAST({clock} AS VARCHAR)"
            return f"CASE WHEN {day} = {clock} THEN CAST({day} AS VARCHAR) ELSE {text} END"
        lacks_point_zero = kind == "integer" and _WITH_POINT_ZERO in self._fragile_patterns
        if (lacks_point_zero or kind == "decimal") and self.largest_id < _EXACT_BELOW["float"]:
            kind, text = "float", f"CAST(CAST({column} AS DOUBLE) AS VARCHAR)"  # 1 as 1.0, and 1.50 as 1.5
        if (
            kind in ("float", "single") and _WITH_POINT_ZERO not in self._fragile_patterns
        ):  # as pandas holds 1 beside NaN
            return f"CASE WHEN ends_with({text}, '.0') THEN replace({text}, '.0', '') ELSE {text} END"
        return text

    def _loses_spelling(self, kind: str) -> bool:
        """Return whether a column that was text in the fit has lost spelling that matters by becoming this `kind`."""
        if kind == "boolean":
            return bool(self.expressions or any(self.yes_and_no))
        if kind in ("date", "timestamp", "instant"):
            return bool(self.levels) and not self._fragile_patterns & (
                {_INSTANT} if kind == "instant" else {_DAY, _CLOCK_TIME}
            )
        return kind in (*NUMERIC, "single") and (
            self.type.file_style == LABELS
            or _ODD_NUMBER in self._fragile_patterns
            or any(not re.search(r"cast|::|as\.", each, re.IGNORECASE) for each in self.expressions)
        )

    def moment_readings(self, column: str, zone: str) -> tuple[str, str]:
        """Return SQL for the column's time as in the fit: first if it now holds instants, then if clock times.

        Both are valid in DuckDB and PostgreSQL. `zone` is SQL for the fit's time zone.
        """
        instant, clock = f"CAST({column} AS TIMESTAMPTZ)", f"CAST({column} AS TIMESTAMP)"
        if self.type.zoned:
            return instant, f"timezone({zone}, {clock})"
        return f"timezone({zone}, {instant})", clock

    def _as_moment(self, column: str, kind: str) -> str:
        """Return SQL that converts the column from its present `kind` to the fit's date or time, in the fit's zone."""
        from_instant, from_clock = self.moment_readings(column, literal(self.zone or ""))
        value = from_instant if kind == "instant" else from_clock
        if kind == "text":
            has_offset = f"regexp_matches(CAST({column} AS VARCHAR), '{UTC_OFFSET}')"
            value = f"CASE WHEN {has_offset} THEN {from_instant} ELSE {from_clock} END"
        return f"CAST({value} AS DATE)" if self.type.kind == "date" else value


def reading_type(column: ColumnType) -> str:
    """Return the kind by which `FittedColumn.read` converts a column of this type."""
    return "single" if column.is_single else column.value_kind


def _spelt_as(column: str, words: tuple[str, ...]) -> str:
    """Return SQL for whether the column's text is one of the words. The last is a digit, and may end in '.0'."""
    text = f"CAST({column} AS VARCHAR)"
    return f"lower({text}) IN ({', '.join(map(literal, (*words, words[-1] + '.0')))})"


def _matching(levels: pa.ChunkedArray, pattern: str) -> pa.ChunkedArray:
    return levels.filter(pc.match_substring_regex(levels, f"^({pattern})$"))


def _fragile_levels(levels: pa.ChunkedArray) -> list[str]:
    """Return a few of a factor's many text levels: the first, and some that a file reader might respell, as 007."""
    fragile = _matching(levels, "|".join(_FRAGILE))
    found = [levels[:1], *(pc.unique(_matching(fragile, each))[:_MOST_FRAGILE] for each in _FRAGILE)]
    return [level for each in found for level in each.to_pylist()]


def _largest_id(levels: pa.ChunkedArray) -> float:
    """Return the size of the largest level that is a whole number long enough for a float to round; 0 if none is."""
    long = levels.filter(pc.greater_equal(pc.binary_length(levels), len(str(_EXACT_BELOW["single"]))))
    return pc.max(pc.abs(_matching(long, r"-?\d+").cast(pa.float64()))).as_py() or 0


def fitted_columns(specification: Specification) -> dict[str, FittedColumn]:
    """Return how the fit used each source column that the model's predictions read, by name."""
    names, effects = Names(specification.columns), specification.effects
    levels = specification.factor_levels
    texts, factors, largest = defaultdict(list), {}, defaultdict[str | None, float](float)
    for name, spelling in specification.inputs.items():
        for used in () if spelling.column else names.mentioned(spelling.text):
            texts[used].append(spelling.text)
        if spelling.column and name in levels:
            own = names.find(spelling.column)
            factors[own] = tuple(each for each in levels[name] if isinstance(each, str))
            largest[own] = _largest_id(pa.chunked_array([list(map(str, levels[name]))]))
    grouping: dict[str, list[str]] = {}
    for name, factor in specification.looked_up.items():
        spelling = specification.inputs[name]
        for used in names.mentioned(spelling.text):
            kind, fragile = specification.columns[used].kind, grouping.setdefault(used, [])
            if effects is None or kind not in ("text", "enum", "integer"):
                continue
            labels = effects["level"].filter(pc.equal(effects["factor"], factor))
            if len(names.mentioned(spelling.text)) == 1:  # otherwise a long level may be another column's
                largest[used] = max(largest[used], _largest_id(labels))
            if kind != "integer":
                is_joined = spelling.column is None
                fragile += _fragile_levels(
                    pc.list_flatten(pc.split_pattern_regex(labels, r":| \^ ")) if is_joined else labels
                )

    def tells_whole_numbers(text: str) -> bool:
        has_date = any(specification.columns[name].kind == "date" for name in names.mentioned(text))
        return has_date or bool(re.search(_TELLS_WHOLE_NUMBERS, re.sub(r"\w+\b(?!\s*[()])", "", text), re.IGNORECASE))

    return {
        name: FittedColumn(
            name=name,
            type=fitted,
            zone="UTC" if fitted.file_style else specification.time_zone,  # our reader of files gives times in UTC
            is_factor=name in factors,
            is_grouping=name in grouping,
            levels=factors.get(name, tuple(dict.fromkeys(grouping.get(name, ())))),
            largest_id=largest[name],
            expressions=tuple(texts[name]),
            must_keep_its_type=any(map(tells_whole_numbers, texts[name])),
        )
        for name, fitted in specification.columns.items()
    }


def moment_as_number(column_kind: str, value: datetime.date) -> float:
    """Return the number that a model makes of a date or a time: days since 1970 for a date, and else seconds."""
    moment = datetime.datetime.fromisoformat(value.isoformat())
    seconds = moment.timestamp() if moment.tzinfo else (moment - _EPOCH).total_seconds()
    return seconds / (86_400 if column_kind == "date" else 1)
