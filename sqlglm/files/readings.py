"""The SQL, in DuckDB's dialect, that turns the text of a cell into a value."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace

from sqlglm.files.cells import CURRENCIES, MISSING, NO_NUMBER, SPACES

# This SQL is true of a cell such as 1.234, whose point may separate thousands.
MAY_BE_THOUSANDS = "{0} LIKE '%_.___' AND len(ltrim({0}, '-')) <= 7 AND ltrim({0}, '-') NOT LIKE '0%'"
UTC_OFFSET = r":.*([-+Z]| [A-Za-z]{3})"  # This matches a timestamp's offset from UTC, or the name of its zone.
# These are two values of `Reading.style` for dates and timestamps.
ISO, WITH_OFFSETS = "ISO", "ISO with offsets from UTC"
LABELS = "labels"  # This is the `Reading.style` of a factor that its file holds as codes with labels.
ISO_DATE = r"\d{4}-\d\d?-\d\d?"
# One of these forms of the time of day may follow a date.
TIMES = ("", " %H:%M:%S", " %H:%M", " %I:%M:%S %p", " %I:%M %p")


@dataclass(frozen=True)
class Reading:
    """How one column of text is read: the SQL that converts a cell, and what to tell the user about the column."""

    sql: str  # in which {0} stands for the cell's text
    problem: str = ""  # why a column that looks like numbers or dates was left as text
    note: str = ""  # a warning of a guess that was made
    style: str = ""  # the decimal mark, or the form of the dates
    choices: tuple[Reading, ...] = ()  # the rival readings, if the file itself does not decide among them
    is_text: bool = False
    is_number: bool = False
    is_percent: bool = False
    changes_nothing: bool = False  # whether the column may be used as it is stored, without this SQL

    def of(self, column: str) -> str:
        """Return the SQL that converts the text of this column or expression."""
        return self.sql.replace("{0}", column)


BLANK = Reading("CAST(NULL AS DOUBLE)")  # A column with no values is read in this way.


def quoted(text: str) -> str:
    """Return text as a literal in SQL, with no opening brace that a Reading could take for its placeholder."""
    escaped = text.replace("'", "''")
    return "('" + escaped.replace("{", "' || chr(123) || '") + "')" if "{" in text else f"'{escaped}'"


def among(value: str, words: Iterable[str]) -> str:
    """Return SQL that is true if the value, in lower case, is one of these words."""
    return f"lower({value}) IN ({', '.join(map(quoted, words))})"


def is_no_number(cell: str) -> str:
    """Return SQL that is true if a cell stands for a missing value in a column of numbers or dates."""
    return among(cell, MISSING + NO_NUMBER)


def trimmed(cell: str) -> str:
    """Return SQL for a cell without the spaces around it, which include no-break spaces."""
    return f"trim({cell}, {quoted(SPACES.replace(chr(0), ''))})"


def blanked(cell: str, missing: tuple[str, ...] | None) -> str:
    """Return SQL for a cell, or for empty text if the cell is among the user's `missing` values."""
    return f"CASE WHEN {cell} IN ({', '.join(map(quoted, missing))}) THEN '' ELSE {cell} END" if missing else cell


def without_codes(number: str, missing: tuple[str, ...] | None) -> str:
    """Return SQL for a number, or for NULL if the number is among the user's `missing` values.

    They are compared as numbers, so -999 stands for -999.0 too, and 9999 for 9,999.
    """
    codes = [each for each in missing or () if re.fullmatch(r"-?\d+(\.(\d\d?|\d{4,}))?", each, re.ASCII)]
    return f"CASE WHEN {number} NOT IN ({', '.join(codes)}) THEN {number} END" if codes else number


def text_reading(missing: tuple[str, ...] | None = None) -> Reading:
    """Return the reading of a column that stays text, in which an empty cell and words such as NA are NULL.

    Where the user has given `missing`, words such as NA are levels like any other.
    """
    words = MISSING if missing is None else ("",)
    return Reading(f"CASE WHEN NOT {among('{0}', words)} THEN nfc_normalize({{0}}) END", is_text=True)


def tidied(value: str) -> str:
    """Return SQL for a number's text with ASCII digits and a leading minus, and no currency, % or spaced thousands."""
    wide = "".join(map(chr, range(0xFF10, 0xFF1A))) + "\uff0e\uff0c\uff0d\u2212\u2013\u00a0\u202f\u2009\u2019"
    value = f"translate({value}, '{wide}', '0123456789.,---   ''')"
    for pattern, replacement in (
        (f"^[{CURRENCIES}] *-$", "0"),  # Accountants write zero as a currency sign and a dash.
        (f" *[{CURRENCIES}] *", ""),
        (r"^%(\d.*)| ?%(\)?)$", r"\1\2"),
        (r"^\((.+)\)$|^(.+)-$", r"-\1\2"),
        (r"[ ''](\d{3})\b", r"\1"),
    ):
        value = f"regexp_replace({value}, '{pattern}', '{replacement}', 'g')"
    return value


@dataclass(frozen=True)
class Numbers:
    """What was seen in a column of numbers whose decimal mark may still have to be settled."""

    marks: str  # the decimal marks under which every cell can be read
    whole: bool
    example: str | None  # a cell with a point or a comma
    tidy: bool = False  # whether DuckDB's own cast reads every cell
    hundreds: bool = False  # whether some cell has three digits and no mark, which suggests that 1.234 is thousands
    percent: str | None = None  # an example, if the cells are percentages
    note: str = ""  # a warning that the numbers may stand for something else, such as dates

    def reading(self, mark: str) -> Reading:
        """Return the reading that converts the column's cells to numbers under this decimal mark."""
        value = "{0}" if self.tidy and mark == "." else tidied("{0}")
        if mark == ",":  # A workbook's own numbers have an exponent, and keep their point.
            value = f"replace(if(regexp_matches({{0}}, '[eE]'), {value}, replace({value}, '.', '')), ',', '.')"
        elif not self.tidy:
            value = f"replace({value}, ',', '')"
        if self.percent:  # An exponent is added, since 7.1 / 100 is not the double nearest to 0.071.
            return Reading(f"TRY_CAST({value} || 'e-2' AS DOUBLE)", style=mark, is_percent=True)
        return Reading(f"TRY_CAST({value} AS {'BIGINT' if self.whole else 'DOUBLE'})", style=mark, is_number=True)


def any_number(column: str, mark: str) -> str:
    """Return SQL for a cell as a DOUBLE under this decimal mark, or for NULL if the cell is no number."""
    careful = Numbers(mark, False, None).reading(mark).of(column)
    return careful if mark == "," else f"coalesce(TRY_CAST({column} AS DOUBLE), {careful})"


def date_reading(form: str, sql_type: str) -> Reading:
    """Return the reading of dates in this strptime format, with or without a time, as a DATE or a TIMESTAMP."""
    return Reading(f"CAST(try_strptime({{0}}, {[form + time for time in TIMES]}) AS {sql_type})", style=form)


def for_scoring(reading: Reading, text: Reading, fitted_type: str, style: str) -> Reading:
    """Return how to read a column that is to be scored, given the type and the style that it had in the fit.

    `reading` is what the new file itself suggests. A column that was text is read by `text`. The fit's style settles a
    decimal mark, or an order of day and month, that the new file leaves in doubt.
    """
    if fitted_type == "text":
        return replace(reading, problem="", choices=()) if reading.is_text else text
    if reading == BLANK and fitted_type in ("date", "timestamp"):
        return Reading(f"CAST(NULL AS {fitted_type})")
    if reading.style == WITH_OFFSETS and not style:  # The model knows in which zone to read such timestamps.
        return replace(text, style=WITH_OFFSETS)
    return next((choice for choice in reading.choices if choice.style == style), reading)
