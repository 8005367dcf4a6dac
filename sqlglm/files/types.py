"""The type of each column of text, judged from every row. What is ambiguous stays text, with the reason."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import duckdb

from sqlglm.errors import counted
from sqlglm.files.cells import CURRENCIES, MISSING, NO_NUMBER

_EXPONENT = r"(\d+\.?\d*|\.\d+)[eE][-+]?\d+|(?i:inf(inity)?)"
_STYLES = {  # by the decimal mark
    ".": rf"[-+]?((\d+|[1-9]\d{{0,2}}(,\d{{2,3}})*,\d{{3}})(\.\d*)?|\.\d+|{_EXPONENT})",
    ",": rf"[-+]?((\d+|[1-9]\d{{0,2}}(\.\d{{3}})+)(,\d+([eE][-+]?\d+)?)?|,\d+|{_EXPONENT})",
}
MAY_BE_THOUSANDS = "{0} LIKE '%_.___' AND len(ltrim({0}, '-')) <= 7 AND ltrim({0}, '-') NOT LIKE '0%'"
UTC_OFFSET = r":.*([-+Z]| [A-Za-z]{3})"  # or a zone's name, in the text of a timestamp
WITH_OFFSETS = "ISO with offsets from UTC"  # a style of timestamps
_DATES: tuple[str, ...] = ("%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%Y", "%m-%d-%Y", "%Y.%m.%d")
_DATES += ("%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%b %d, %Y", "%B %d, %Y")
_TIMES = ("", " %H:%M:%S", " %H:%M", " %I:%M:%S %p", " %I:%M %p")
ISO_DATE = r"\d{4}-\d\d?-\d\d?"
_DATE_LIKE = r"(\d{1,4}[-/.]\d\d?[-/.]\d{2,4}|\d\d?[- ][A-Za-z]{3,9}[- ]\d{2,4}|[A-Za-z]{3,9} \d\d?, \d{4})([ T].*)?"


def _among(value: str, words: tuple[str, ...]) -> str:
    return f"lower({value}) IN ({', '.join(f'{chr(39)}{word}{chr(39)}' for word in words)})"


def _tidied(value: str) -> str:
    """A number's text with ASCII digits, a leading minus, and no currency sign or spaces between thousands."""
    wide = "".join(map(chr, range(0xFF10, 0xFF1A))) + "\uff0e\uff0c\uff0d\u2212\u2013\u00a0\u202f\u2009\u2019"
    value = f"translate({value}, '{wide}', '0123456789.,---   ''')"
    for pattern, replacement in (
        (f"^[{CURRENCIES}] *-$", "0"),  # as accountants write it
        (f" *[{CURRENCIES}] *", ""),
        (r"^\((.+)\)$|^(.+)-$", r"-\1\2"),
        (r"[ ''](\d{3})\b", r"\1"),
    ):
        value = f"regexp_replace({value}, '{pattern}', '{replacement}', 'g')"
    return value


@dataclass(frozen=True)
class Reading:
    sql: str  # of the text, written {0}
    problem: str = ""  # why a column that looks like numbers or dates was left as text
    note: str = ""  # a guess that was made
    style: str = ""  # the decimal mark, or the form of the dates
    choices: tuple[Reading, ...] = ()  # between which the file itself does not decide

    def of(self, column: str) -> str:
        return self.sql.replace("{0}", column)


_TEXT = f"CASE WHEN NOT {_among('{0}', MISSING)} THEN nfc_normalize({{0}}) END"


_BLANK = Reading("CAST(NULL AS DOUBLE)")  # of a column with no values


@dataclass(frozen=True)
class _Numbers:
    """A column of numbers, and the decimal marks under which all of them can be read."""

    marks: str
    whole: bool
    example: str | None  # of a value with a point or a comma
    tidy: bool = False  # whether DuckDB's own cast reads them
    hundreds: bool = False  # whether some have three digits and no mark, as beside thousands

    def reading(self, mark: str) -> Reading:
        value = "{0}" if self.tidy and mark == "." else _tidied("{0}")
        if mark == ",":  # a workbook's own numbers have an exponent, and keep their point
            value = f"replace(if(regexp_matches({{0}}, '[eE]'), {value}, replace({value}, '.', '')), ',', '.')"
        elif not self.tidy:
            value = f"replace({value}, ',', '')"
        return Reading(f"TRY_CAST({value} AS {'BIGINT' if self.whole else 'DOUBLE'})", style=mark)


def as_text(column: str) -> str:
    return Reading(_TEXT).of(column)


def any_number(column: str, mark: str) -> str:
    """A cell as a DOUBLE under this decimal mark, if it can be read as one."""
    careful = _Numbers(mark, False, None).reading(mark).of(column)
    return careful if mark == "," else f"coalesce(TRY_CAST({column} AS DOUBLE), {careful})"


def read_types(
    con: duckdb.DuckDBPyConnection, table: str, columns: Mapping[str, str], separator: str
) -> dict[str, Reading]:
    """`columns` maps each heading to its SQL. 1,234 is read by the decimal mark that the other columns use."""
    found = {name: _judge(con, f"(SELECT {column} AS v FROM {table})", name) for name, column in columns.items()}
    used = {each.marks for each in found.values() if isinstance(each, _Numbers) and len(each.marks) == 1}
    shown = used.pop() if len(used) == 1 else ""

    def settled(name: str, column: _Numbers) -> Reading:
        if len(column.marks) == 1:
            return column.reading(column.marks)
        if column.example is None:
            return replace(column.reading("."), style="")  # nothing shows its mark
        point = "." in column.example
        if shown == "," or (shown and (point or separator != ";")):
            return column.reading(shown)
        choices = tuple(map(column.reading, column.marks))
        guess = replace(column.reading("."), choices=() if separator == "," and len(columns) > 1 else choices)
        if separator == "," and not point and not column.hundreds:
            return replace(guess, note=f"In {name!r}, {column.example!r} is read as thousands.")
        if separator == "," or (separator != ";" and point and not column.hundreds):
            return guess
        return Reading(
            _TEXT,
            f"In {name!r}, the mark in {column.example!r} could be a decimal one or could separate thousands. "
            "Save the file with no thousands separators, or with another number of decimals.",
            choices=choices,
        )

    return {name: settled(name, each) if isinstance(each, _Numbers) else each for name, each in found.items()}


def _judge(con: duckdb.DuckDBPyConnection, cells: str, name: str) -> Reading | _Numbers:
    def ask(source: str, **items: str) -> dict:
        row = con.sql(f"SELECT {', '.join(items.values())} FROM {source}").fetchall()[0]
        return dict(zip(items, row, strict=True))

    def fits(pattern: str, value: str = "v") -> str:
        return f"regexp_full_match({value}, '{pattern}')"

    present = f"(FROM {cells} WHERE len(v) > 10 OR NOT {_among('v', MISSING + NO_NUMBER)})"
    # Most columns are plain numbers, which one quick pass shows.
    quick = ask(
        present,
        n="count(*)",
        plain="count_if(TRY_CAST(v AS DOUBLE) IS NOT NULL AND NOT contains(v, '_'))",
        whole="count_if(TRY_CAST(v AS HUGEINT) IS NOT NULL AND NOT contains(v, '.') AND NOT contains(lower(v), 'e'))",
        codes="count_if(starts_with(v, '0') AND len(v) > 1 OR TRY_CAST(v AS BIGINT) IS NULL)",
        decimal=f"bool_or(contains(v, '.') AND NOT contains(v, 'e') AND NOT ({MAY_BE_THOUSANDS.format('v')}))",
        example="min(v) FILTER (contains(v, '.') AND NOT contains(v, 'e'))",
        hundreds="bool_or(len(v) = 3 AND NOT contains(v, '.') AND NOT contains(v, ','))",
    )
    if not quick["n"]:
        return _BLANK
    if quick["whole"] == quick["n"] and quick["codes"]:  # such as 007, which must keep its zeros
        return Reading(_TEXT)
    if quick["plain"] == quick["n"]:
        marks = "." if quick["decimal"] else ".,"
        return _Numbers(marks, quick["whole"] == quick["n"], quick["example"], True, quick["hundreds"])
    distinct = f"(SELECT v, count(*) AS n FROM {present} GROUP BY v)"
    con.execute(f"CREATE OR REPLACE TEMP TABLE seen AS SELECT v, n, {_tidied('v')} AS t FROM {distinct}")
    number = f"({fits(_STYLES['.'], 't')} OR {fits(_STYLES[','], 't')})"
    seen = ask(
        "seen",
        values="count(*)",
        point=f"bool_and({fits(_STYLES['.'], 't')})",
        comma=f"bool_and({fits(_STYLES[','], 't')})",
        example="min(v) FILTER (regexp_matches(t, '[.,]') AND NOT contains(t, 'e'))",
        whole="bool_and(NOT regexp_matches(t, '[^-+0-9]') AND len(t) < 19)",
        numbers=f"count_if({number})",
        odd_rows=f"coalesce(sum(n) FILTER (NOT {number}), 0)",
        odd=f"min(v) FILTER (NOT {number})",
        booleans=f"bool_and({_among('v', ('true', 'false'))})",
        dates=f"count_if({fits(_DATE_LIKE)})",
        measures="count_if(" + fits(r"[-+<>]?\d[\d.,]* ?[^\d.,][^\d]{0,10}[23]?", "t") + ")",
        prefixed="count_if(" + fits(r'([A-Z]{1,3}\$ ?|[A-Z]{3} |(kr|Rs)\.? ?|=")-?\d[\d,.]*[.,]\d+"?') + ")",
        times="count_if(" + fits(r"(\d+ days?, )?\d+:\d\d(:\d\d(\.\d+)?)?( ?[AaPp][Mm])?") + ")",
        currencies=f"count(DISTINCT nullif(regexp_extract(v, '[{CURRENCIES}]'), ''))",
        fractions=r"count_if(regexp_matches(t, '\d[.,]\d'))",
    )
    if seen["booleans"]:
        return Reading("TRY_CAST({0} AS BOOLEAN)")
    advice = f"Correct the file, or write C({name}) to use it as a factor."
    if marks := "." * seen["point"] + "," * seen["comma"]:
        if seen["currencies"] > 1:
            return Reading(_TEXT, f"{name!r} mixes currencies. {advice}")
        return _Numbers(marks, seen["whole"], seen["example"], hundreds=quick["hundreds"])
    if 2 * seen["times"] > seen["values"] > 48:
        return Reading(_TEXT, f"{name!r} holds times. I(epoch(CAST({name} AS INTERVAL))) gives seconds. {advice}")
    if 2 * seen["dates"] > seen["values"]:
        return _dates(con, name, advice)
    if not seen["odd_rows"]:
        return Reading(_TEXT, f"{name!r} mixes decimal points and decimal commas. {advice}")
    if 3 * seen["numbers"] >= 2 * seen["values"] or 10 * seen["odd_rows"] < quick["n"]:
        odd = f"{counted(seen['odd_rows'])} such as {seen['odd'][:60]!r}"
        drop = f"I(TRY_CAST({name} AS DOUBLE)) drops those rows."
        return Reading(_TEXT, f"{name!r} holds numbers, except on {odd}. {advice} {drop}")
    if 2 * (seen["measures"] + seen["prefixed"]) > seen["values"] and (seen["values"] > 12 or seen["fractions"] > 2):
        return Reading(_TEXT, f"{name!r} has a unit beside its numbers, as in {seen['odd'][:60]!r}. {advice}")
    return Reading(_TEXT)


def _dates(con: duckdb.DuckDBPyConnection, name: str, advice: str) -> Reading:
    """From the table `seen`. A form is used only if it reads every value."""

    def misfit(reading: Reading) -> str | None:
        unread = f"coalesce(year({reading.of('v')}), 0) < 1000"  # a year of two digits has no century
        return next((value for (value,) in con.sql(f"SELECT v FROM seen WHERE {unread} LIMIT 1").fetchall()), None)

    timed = con.sql(
        f"SELECT bool_or(NOT regexp_full_match(v, '{ISO_DATE}') AND contains(v, ':')) FROM seen"
    ).fetchall()[0][0]
    kind = "TIMESTAMP" if timed else "DATE"
    iso = Reading(
        f"CAST(TRY_CAST(CASE WHEN regexp_matches({{0}}, '^{ISO_DATE}') THEN {{0}} END AS TIMESTAMPTZ) AS {kind})"
    )
    if misfit(iso) is None:
        offsets = con.sql(f"SELECT bool_or(regexp_matches(v, '{UTC_OFFSET}')) FROM seen").fetchall()[0][0]
        return replace(iso, style=WITH_OFFSETS if offsets else "ISO")
    readings = [date_reading(form, kind) for form in _DATES]
    fitting = [reading for reading in readings if misfit(reading) is None]
    if not fitting:
        return Reading(
            _TEXT,
            f"{name!r} holds dates that fit no one form, such as {misfit(iso)!r}. Write them as 2024-01-31. {advice}",
        )
    differing = con.sql(f"SELECT v FROM seen WHERE {fitting[0].of('v')} <> {fitting[-1].of('v')} LIMIT 1").fetchall()
    if differing:
        problem = f"In {name!r}, {differing[0][0]!r} could have the day or the month first. Write dates as 2024-01-31."
        return Reading(_TEXT, problem, choices=tuple(fitting))
    return fitting[0]


def date_reading(form: str, kind: str) -> Reading:
    return Reading(f"CAST(try_strptime({{0}}, {[form + time for time in _TIMES]}) AS {kind})", style=form)


def for_scoring(reading: Reading, kind: str, style: str) -> Reading:
    """The reading of a column that had this kind and style in the fit. Text stays text; the style settles doubts."""
    if kind == "text":
        return Reading(_TEXT)
    if reading == _BLANK and kind in ("date", "timestamp"):
        return Reading(f"CAST(NULL AS {kind})")
    if reading.style == WITH_OFFSETS and not style:  # the model knows in which zone to read them
        return Reading(_TEXT, style=WITH_OFFSETS)
    return next((choice for choice in reading.choices if choice.style == style), reading)
