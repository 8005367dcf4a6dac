"""Code that judges the type of a column of text from every row. An ambiguous column stays text, with the reason.

The queries here read the column's distinct cells. In them `raw` is a cell, `v` the cell trimmed, `t` the cell tidied as
a number, and `n` the count of its rows.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import duckdb

from sqlglm.errors import counted
from sqlglm.files.cells import CURRENCIES
from sqlglm.files.options import ReadOptions
from sqlglm.files.readings import (
    BLANK,
    ISO,
    ISO_DATE,
    MAY_BE_THOUSANDS,
    TIMES,
    UTC_OFFSET,
    WITH_OFFSETS,
    Numbers,
    Reading,
    among,
    blanked,
    date_reading,
    is_no_number,
    text_reading,
    tidied,
    trimmed,
)

_EXPONENT = r"(\d+\.?\d*|\.\d+)[eE][-+]?\d+|(?i:inf(inity)?)"
_NUMBER_PATTERNS = {  # Each decimal mark has its pattern.
    ".": rf"[-+]?((\d+|[1-9]\d{{0,2}}(,\d{{2,3}})*,\d{{3}})(\.\d*)?|\.\d+|{_EXPONENT})",
    ",": rf"[-+]?((\d+|[1-9]\d{{0,2}}(\.\d{{3}})+)(,\d+([eE][-+]?\d+)?)?|,\d+|{_EXPONENT})",
}
_DATES: tuple[str, ...] = ("%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%Y", "%m-%d-%Y", "%Y.%m.%d")
_DATES += ("%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%b %d, %Y", "%B %d, %Y")
_DATES_BY_ORDER = {
    "dmy": tuple(form for form in _DATES if not form.startswith("%m")),
    "mdy": (*(form for form in _DATES if not re.match("%d.%m", form)), "%m.%d.%Y"),
}
_DATE_LIKE = r"(\d{1,4}[-/.]\d\d?[-/.]\d{2,4}|\d\d?[- ][A-Za-z]{3,9}[- ]\d{2,4}|[A-Za-z]{3,9} \d\d?, \d{4})([ T].*)?"
_MEASURE = r"[-+<>]?\d[\d.,]* ?([^\d.,_#-][^\d]{0,10}[23]?)"  # This matches a number and its unit.
# In a column with such a name, NA may be North America or Namibia.
_NAMES_A_PLACE = re.compile("region|continent|countr|market|territor|geo", re.IGNORECASE)
_NAMES_A_DATE = re.compile(r"(?i:(?<![a-z])(date|day|datum|fecha)(?![a-z]))|Date(?![a-z])")
_SERIAL_DAYS = (25_569, 54_789)  # A spreadsheet gives these numbers to the first days of 1970 and 2050.
_MOST_UNITS = 6  # With more distinct endings than this, values such as 17AB are codes and not measures.


def judge(con: duckdb.DuckDBPyConnection, cells: str, name: str, options: ReadOptions) -> Reading | Numbers:
    """Return how to read a column of text, or what was seen of its numbers if it holds numbers.

    `cells` is a query whose one column has the text. The decimal mark of numbers is left for `settled` to choose.
    """
    text, value = text_reading(options.missing), blanked(trimmed("raw"), options.missing)
    distinct = f"SELECT raw, count(*) AS n FROM ({cells}) AS cells(raw) GROUP BY raw"
    con.execute(f"CREATE OR REPLACE TEMP TABLE seen AS SELECT raw, {value} AS v, n FROM ({distinct})")
    is_present = f"(len(v) > 10 OR NOT {is_no_number('v')})"
    first = _aggregates(
        con,
        "seen",
        values=f"count_if({is_present})",
        digits=f"bool_or({is_present} AND regexp_matches(v, '\\pN|(?i)^[-+]?inf'))",
        booleans=f"bool_and(NOT {is_present} OR {among('v', ('true', 'false'))})",
        verbatim=f"bool_and(({text.of('v')}) IS NOT DISTINCT FROM raw)",
        na="sum(n) FILTER (v IN ('NA', 'na'))",
    )
    if not first["values"]:
        return BLANK
    if first["booleans"]:
        return Reading("TRY_CAST({0} AS BOOLEAN)")
    present, text = f"(FROM seen WHERE {is_present})", replace(text, changes_nothing=first["verbatim"])
    if first["digits"] and (found := _numbers_or_dates(con, present, name, text, options)) is not text:
        if isinstance(found, Numbers) and _NAMES_A_DATE.search(name):
            span = _aggregates(con, present, low="min(TRY_CAST(v AS DOUBLE))", high="max(TRY_CAST(v AS DOUBLE))")
            note = (
                f"{name!r} is read as numbers, such as {span['low'] or 0:.0f}, which may be a spreadsheet's serial "
                "numbers of dates. If they are, format the column as dates and save the file again."
            )
            return replace(found, note=note) if may_be_serial_dates(name, span["low"], span["high"]) else found
        return found
    if first["na"] and options.missing is None:
        codes = _aggregates(
            con, present, share=f"avg(CAST({_matches('[A-Z]{2,5}|[a-z]{2}')} AS INTEGER))", example="min(v)"
        )
        note = (
            f"In {name!r}, 'NA' is read as missing on {counted(first['na'])}, among codes such as "
            f"{codes['example'][:20]!r}. If it is a level, give missing=''; if not, missing='NA'."
        )
        return replace(text, note=note if codes["share"] >= 0.5 or _NAMES_A_PLACE.search(name) else "")
    return text


def may_be_serial_dates(name: str, low: float | None, high: float | None) -> bool:
    """Return whether a column with this name and range may hold days since 1899, as a spreadsheet keeps its dates."""
    return bool(_NAMES_A_DATE.search(name) and low and high and _SERIAL_DAYS[0] <= low <= high <= _SERIAL_DAYS[1])


def _aggregates(con: duckdb.DuckDBPyConnection, source: str, **items: str) -> dict[str, Any]:
    """Compute each named SQL aggregate over the source in one query, and return the results by name."""
    row = con.execute(f"SELECT {', '.join(items.values())} FROM {source}").fetchall()[0]
    return dict(zip(items, row, strict=True))


def _matches(pattern: str, value: str = "v") -> str:
    """Return SQL that is true if the whole value matches this regular expression."""
    return f"regexp_full_match({value}, '{pattern}')"


def _in_formula(name: str) -> str:
    """Return a column's name as a formula spells it: in backticks, unless it is a plain word."""
    return name if re.fullmatch(r"[^\W\d]\w*", name) else "`" + name.replace("`", "``") + "`"


def _numbers_or_dates(
    con: duckdb.DuckDBPyConnection, present: str, name: str, text: Reading, options: ReadOptions
) -> Reading | Numbers:
    """Return what a column with digits holds: numbers, a reading of dates, or `text` if it holds neither.

    `present` is a query of its cells that are not missing. A column that is nearly numbers or dates stays text, with
    the problem stated. Most columns are plain numbers, which the first query shows.
    """
    quick = _aggregates(
        con,
        present,
        values="count(*)",
        plain="count_if(TRY_CAST(v AS DOUBLE) IS NOT NULL AND NOT contains(v, '_'))",
        whole="count_if(TRY_CAST(v AS HUGEINT) IS NOT NULL AND NOT contains(v, '.') AND NOT contains(lower(v), 'e'))",
        codes="count_if(starts_with(v, '0') AND len(v) > 1 OR TRY_CAST(v AS BIGINT) IS NULL)",
        decimal=f"bool_or(contains(v, '.') AND NOT contains(v, 'e') AND NOT ({MAY_BE_THOUSANDS.format('v')}))",
        example="min(v) FILTER (contains(v, '.') AND NOT contains(v, 'e'))",
        hundreds="bool_or(len(v) = 3 AND NOT contains(v, '.') AND NOT contains(v, ','))",
    )
    is_whole = quick["whole"] == quick["values"]
    if is_whole and quick["codes"]:  # Codes such as 007 must keep their zeros.
        return text
    if quick["plain"] == quick["values"]:
        return Numbers("." if quick["decimal"] else ".,", is_whole, quick["example"], True, quick["hundreds"])
    number = f"({_matches(_NUMBER_PATTERNS['.'], 't')} OR {_matches(_NUMBER_PATTERNS[','], 't')})"
    seen = _aggregates(
        con,
        f"(SELECT v, n, {tidied('v')} AS t FROM {present})",
        rows="sum(n)",
        point=f"bool_and({_matches(_NUMBER_PATTERNS['.'], 't')})",
        comma=f"bool_and({_matches(_NUMBER_PATTERNS[','], 't')})",
        example="min(v) FILTER (regexp_matches(t, '[.,]') AND NOT contains(t, 'e'))",
        whole="bool_and(NOT regexp_matches(t, '[^-+0-9]') AND len(t) < 19)",
        numbers=f"count_if({number})",
        odd_rows=f"coalesce(sum(n) FILTER (NOT {number}), 0)",
        odd=f"min(v) FILTER (NOT {number})",
        percent="max(v) FILTER (contains(v, '%'))",
        bare="min(v) FILTER (NOT contains(v, '%') AND regexp_matches(t, '[1-9]'))",
        dates=f"count_if({_matches(_DATE_LIKE)})",
        measures=f"count_if({_matches(_MEASURE, 't')})",
        units=f"count(DISTINCT nullif(regexp_extract(t, '^{_MEASURE}$', 1), ''))",
        prefixed="count_if(" + _matches(r'([A-Z]{1,3}\$ ?|[A-Z]{3} |(kr|Rs)\.? ?|=")-?\d[\d,.]*[.,]\d+"?') + ")",
        times="count_if(" + _matches(r"(\d+ days?, )?\d+:\d\d(:\d\d(\.\d+)?)?( ?[AaPp][Mm])?") + ")",
        currencies=f"count(DISTINCT nullif(regexp_extract(v, '[{CURRENCIES}]'), ''))",
        fractions=r"count_if(regexp_matches(t, '\d[.,]\d'))",
    )
    values, spelt = quick["values"], _in_formula(name)

    def refused(problem: str) -> Reading:
        return replace(text, problem=f"{name!r} {problem} Correct the file, or write C({spelt}) to use it as a factor.")

    if marks := "." * seen["point"] + "," * seen["comma"]:
        if seen["currencies"] > 1:
            return refused("mixes currencies.")
        if seen["percent"] and seen["bare"]:
            return refused(f"mixes percentages, such as {seen['percent']!r}, with numbers such as {seen['bare']!r}.")
        return Numbers(marks, seen["whole"], seen["example"], hundreds=quick["hundreds"], percent=seen["percent"])
    if 2 * seen["times"] > values > 48:
        return refused(f"holds times. I(epoch(CAST({spelt} AS INTERVAL))) gives seconds.")
    if 2 * seen["dates"] > values:
        return _dates(con, present, spelt, refused, options.date_order)
    if not seen["odd_rows"]:
        return refused("mixes decimal points and decimal commas.")
    if 3 * seen["numbers"] >= 2 * values or 10 * seen["odd_rows"] < seen["rows"]:
        return refused(
            f"holds numbers, except on {counted(seen['odd_rows'])} such as {seen['odd'][:60]!r}. If those stand for "
            f"no value, list them in missing=; I(TRY_CAST({spelt} AS DOUBLE)) drops such rows too."
        )
    measures = seen["measures"] if seen["units"] <= _MOST_UNITS or 2 * seen["fractions"] > values else 0
    if 2 * (measures + seen["prefixed"]) > values and (values > 12 or seen["fractions"] > 2):
        return refused(f"has a unit beside its numbers, as in {seen['odd'][:60]!r}.")
    return text


def _dates(
    con: duckdb.DuckDBPyConnection, cells: str, spelt: str, refused: Callable[[str], Reading], order: str | None
) -> Reading:
    """Return the reading of a column of dates, by a format that reads every cell.

    If no format does, or two give different dates, the result is `refused` with the reason. `spelt` is the column's
    name as a formula has it, and `order` is the user's `date_order`.
    """

    def first(condition: str) -> str | None:
        """Return one cell that meets the condition, or None."""
        return next(
            (value for (value,) in con.sql(f"SELECT v FROM {cells} WHERE {condition} LIMIT 1").fetchall()), None
        )

    def misfit(reading: Reading) -> str | None:
        """Return one cell that this reading does not turn into a date with a full year, or None."""
        return first(f"coalesce(year({reading.of('v')}), 0) < 1000")

    sql_type = "TIMESTAMP" if first(f"NOT {_matches(ISO_DATE)} AND contains(v, ':')") else "DATE"
    iso = Reading(
        f"CAST(TRY_CAST(CASE WHEN regexp_matches({{0}}, '^{ISO_DATE}') THEN {{0}} END AS TIMESTAMPTZ) AS {sql_type})"
    )
    if misfit(iso) is None:
        return replace(iso, style=WITH_OFFSETS if first(f"regexp_matches(v, '{UTC_OFFSET}')") else ISO)
    forms = _DATES_BY_ORDER.get(order or "", _DATES)
    readings = [date_reading(form, sql_type) for form in forms]
    fitting = [reading for reading in readings if misfit(reading) is None]
    if not fitting:
        short = (form.replace("%Y", "%y") + time for form in forms for time in TIMES)
        if calls := [
            f"strptime({spelt}, '{each}')" for each in short if not first(f"try_strptime(v, '{each}') IS NULL")
        ]:
            read = " or ".join(f"I(CAST({call} AS DATE))" if sql_type == "DATE" else call for call in calls)
            return refused(
                f"holds dates whose years have two digits, such as {misfit(iso)!r}, so their century is unknown. Save "
                f"them with four. Or, if they lie in 1969 to 2068, write {read}"
                f"{', whichever has their order' if len(calls) > 1 else ''}."
            )
        nearest = max(
            (iso, *readings),
            key=lambda each: _aggregates(con, cells, n=f"count_if(year({each.of('v')}) >= 1000)")["n"] or 0,
        )
        under = f" under date_order={order!r}" if order else ""
        return refused(
            f"holds dates that fit no one form{under}, such as {misfit(nearest)!r}. Write them as 2024-01-31."
        )
    if differing := first(f"{fitting[0].of('v')} <> {fitting[-1].of('v')}"):
        doubt = f"has {differing!r}, which could have the day or the month first. Give date_order='dmy' or 'mdy'."
        return replace(refused(doubt), choices=tuple(fitting))
    return fitting[0]


def settled(
    name: str, column: Numbers, options: ReadOptions, separator: str, mark_elsewhere: Callable[[], str], is_alone: bool
) -> Reading:
    """Return the reading of a column of numbers, deciding whether a cell such as 1,234 has a decimal mark.

    The user's `decimal_mark` decides first, then the column itself, then the mark that `mark_elsewhere` finds in the
    other columns, and last the file's separator. A column that is still in doubt stays text, with the problem stated.
    """
    text, given = text_reading(options.missing), options.decimal_mark
    if column.example is None and len(column.marks) > 1:
        return replace(_reading_with_note(name, column, "."), style="")  # No cell shows a decimal mark.
    if given and given not in column.marks:
        problem = f"In {name!r}, {column.example!r} is no number under decimal_mark={given!r}. Give the other mark."
        return replace(text, problem=problem)
    if given or len(column.marks) == 1:
        return _reading_with_note(name, column, given or column.marks)
    point, elsewhere = "." in (column.example or ""), mark_elsewhere()
    if elsewhere == "," or (elsewhere and (point or separator != ";")):
        return _reading_with_note(name, column, elsewhere)
    choices = tuple(map(column.reading, column.marks))
    guess = replace(_reading_with_note(name, column, "."), choices=() if separator == "," and not is_alone else choices)
    if separator == "," and not point and not column.hundreds:
        return replace(
            guess, note=f"In {name!r}, {column.example!r} is read as thousands. If not, give decimal_mark=','."
        )
    if separator == "," or (separator != ";" and point and not column.hundreds):
        return guess
    problem = (
        f"In {name!r}, the mark in {column.example!r} could be a decimal one or could separate thousands. "
        "Give decimal_mark=',' or '.'."
    )
    return replace(text, problem=problem, choices=choices)


def _reading_with_note(name: str, column: Numbers, mark: str) -> Reading:
    """Return the reading of numbers under this decimal mark, with any warning of percentages or serial dates."""
    note = f"In {name!r}, percentages such as {column.percent!r} are read as fractions, so that 100% is 1."
    return replace(column.reading(mark), note=note if column.percent else column.note)
