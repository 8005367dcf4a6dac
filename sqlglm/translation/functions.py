"""Every operator and function whose meaning is the same everywhere, and how each dialect spells that meaning.

The meaning is DuckDB's. A row's `duckdb` is how it is written there, with {0} and {1} for the arguments. Another
dialect uses its own spelling if the row has one, or else `via`, which says the same through other rows, or else
`plain`, or else DuckDB's. The first row whose name and arguments match is used.
A spelling under `<dialect>_roughly` is used with a warning. tests/translation/test_functions.py runs every row.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

REFUSED = "refused"
WIDEST = "widest"  # as a row's result: the type that holds all the arguments


@dataclass(frozen=True)
class Function:
    """A row of the table of functions: one operator or function, for given types of arguments, and its spellings."""

    name: str
    # The type of each argument. "double" takes any number and "moment" a date or a timestamp, and each is converted.
    # "whole", "pattern" and the like take only a constant. translator.py has the full list.
    arguments: tuple[str, ...]
    # A type, WIDEST, or "first" for the type of the first argument
    result: str
    duckdb: str
    # The same meaning in DuckDB's SQL, written with other rows of the table
    via: str | None
    spellings: Mapping[str, str]  # by dialect, or under "plain". {double}, {inf} and the like are the dialect's own.


def _row(
    name: str, arguments: str, result: str, duckdb: str = "", via: str | None = None, **spellings: str
) -> Function:
    """Return a row of the table of functions. `arguments` lists types, and `duckdb` defaults to a call of `name`."""
    types = tuple(arguments.split())
    call = f"{name}({', '.join(f'{{{index}}}' for index in range(len(types)))})"
    return Function(name, types, result, duckdb or call, via, spellings)


def _cast(argument: str, to: str, result: str, via: str | None = None, **spellings: str) -> Function:
    """Return the table's row for a cast of the type `argument` to DuckDB's type `to`, which we call `result`."""
    return _row(f"cast {result}", argument, result, f"CAST({{0}} AS {to})", via, **spellings)


def _date_diff(unit: str, count: str) -> Function:
    """Return the table's row for date_diff, which counts the boundaries of a unit that lie between two times.

    `count` is a template of SQL for the number of whole units from some fixed origin to one time.
    """
    via = f"({count.format('{1}')}) - ({count.format('{0}')})"
    return _row(f"date_diff {unit}", "moment moment", "integer", f"date_diff('{unit}', {{0}}, {{1}})", via)


def _date_trunc(unit: str, via: str) -> Function:
    return _row(f"date_trunc {unit}", "moment", "timestamp", f"CAST(date_trunc('{unit}', {{0}}) AS TIMESTAMP)", via)


def _strftime(code: str, via: str) -> Function:
    return _row(f"strftime %{code}", "moment", "text", f"strftime({{0}}, '%{code}')", via)


def _digits(value: str, count: int) -> str:
    """Return SQL for a whole number as text of `count` digits, padded with zeros."""
    return f"substring(CAST({10**count} + {value} AS VARCHAR), 2, {count})"


def _name_by_number(value: str, names: str) -> str:
    """Return a CASE that turns a number from 1 into the word at that position in `names`."""
    return f"CASE {value} " + " ".join(f"WHEN {i} THEN '{name}'" for i, name in enumerate(names.split(), 1)) + " END"


_DAYS = "Monday Tuesday Wednesday Thursday Friday Saturday Sunday"
_MONTHS = "January February March April May June July August September October November December"
_DAY_NUMBER = "(CAST({0} AS DATE) - DATE '1970-01-01')"
# A date's ISO week belongs to the year of its Thursday.
_THURSDAY = "(CAST({0} AS DATE) + (4 - isodow({0})))"
_NUMERAL = r"^ *[-+]?([0-9]+[.]?[0-9]*|[.][0-9]+)([eE][-+]?[0-9]+)? *$"
# A division that gives infinity or NaN for a divisor of 0, as DuckDB's does
_BY_ZERO = "CASE WHEN {1} <> 0 THEN {0} / {1} WHEN {1} = 0 THEN CASE WHEN {0} > 0 THEN {inf} WHEN {0} < 0 THEN -{inf} "
_BY_ZERO += "WHEN {0} = 0 THEN {nan} END END"
_EXACT_REMAINDER = "CAST(CAST(trunc({0}) AS BIGINT) % {1} AS DOUBLE) + ({0} - trunc({0}))"
# A cast to DOUBLE by way of the shortest text, which turns a FLOAT's 0.1 into the DOUBLE 0.1
_SHORTEST, _SHORTEST_PLAIN = "CAST(CAST({0} AS VARCHAR) AS DOUBLE)", "CAST(CAST({0} AS {text}) AS {double})"
# The double 0.015 is just under its decimal, and so must round down, though 100 times it comes out as exactly 1.5.
# Dekker's split of the number into two short halves gives the error of that product. DuckDB rounds in this way from
# version 2.0, and EXACT_ROUND spells the rule out for earlier versions and other dialects.
_SCALED, _HIGH = "abs({0}) * power(10, {1})", "(abs({0}) * 134217729 - (abs({0}) * 134217729 - abs({0})))"
_PRODUCT_ERROR = f"{_HIGH} * power(10, {{1}}) - {_SCALED} + (abs({{0}}) - {_HIGH}) * power(10, {{1}})"
_FALSE_HALF = f"CASE WHEN {_SCALED} - floor({_SCALED}) <> 0.5e0 THEN 0 WHEN {_PRODUCT_ERROR} < 0 THEN 1 ELSE 0 END"
EXACT_ROUND = f"(sign({{0}}) * (floor({_SCALED} + 0.5e0) - {_FALSE_HALF}) / power(10, {{1}}))"
_WHOLE_SECONDS = "CAST(floor(epoch({0})) AS BIGINT)"

# fmt: off
ARITHMETIC = [
    _row("+", "number number", WIDEST, "({0} + {1})"),
    _row("-", "number number", WIDEST, "({0} - {1})"),
    _row("*", "number number", WIDEST, "({0} * {1})"),
    _row("negative", "number", WIDEST, "(-{0})", plain="(0 - {0})"),
    _row("/", "double nonzero", "float", "({0} / {1})"),
    _row("/", "double double", "float", "({0} / {1})", plain=_BY_ZERO),
    _row("//", "integer integer", "integer", "({0} // {1})", plain="({0} / {1})", sqlite="CAST({0} / {1} AS INTEGER)",
         spark="div({0}, {1})", mysql="({0} DIV {1})", snowflake="TRUNC(({0} - {0} % {1}) / {1})",
         bigquery="DIV({0}, {1})"),
    _row("//", "double double", "float", "({0} // {1})", plain="({0} / {1})"),
    _row("%", "integer integer", "integer", "({0} % {1})", bigquery="MOD({0}, {1})"),
    _row("%", "decimal exact", "decimal", "({0} % {1})", sqlite=REFUSED, bigquery="MOD({0}, {1})"),
    _row("%", "double integer", "float", "({0} % {1})", _EXACT_REMAINDER,
         sqlite="mod({0}, {1})", spark="({0} % {1})", mysql="({0} % {1})"),
    _row("%", "double double", "float", "({0} % {1})", plain=REFUSED,
         postgres_roughly="CAST(MOD(CAST({0} AS NUMERIC), CAST({1} AS NUMERIC)) AS FLOAT8)",
         sqlite="mod({0}, {1})", spark="({0} % {1})", mysql="({0} % {1})"),
    _row("power", "double whole", "float", plain="POWER({0}, {1})"),
    _row("power", "double double", "float", plain="CASE WHEN {0} = 0 AND {1} < 0 THEN {inf} "
         "WHEN {0} < 0 AND FLOOR({1}) < {1} THEN {nan} WHEN {0} = 0 THEN POWER({0}, {1}) "
         "WHEN {1} * {ln}(ABS({0})) > 709 THEN POWER(SIGN({0}), {1}) * {inf} "
         "WHEN {1} * {ln}(ABS({0})) < -700 THEN 0 ELSE POWER({0}, {1}) END"),
    _row("abs", "number", WIDEST),
    _row("sign", "number", "integer", via="CASE WHEN {0} > 0 THEN 1 WHEN {0} < 0 THEN -1 WHEN {0} = 0 THEN 0 END"),
    _row("sqrt", "double", "float"),
    _row("exp", "double", "float", plain="CASE WHEN {0} > 709 THEN {inf} WHEN {0} < -700 THEN 0 ELSE EXP({0}) END"),
    _row("ln", "double", "float", plain="{ln}({0})"),
    _row("log10", "double", "float", plain="LOG10({0})", snowflake="LOG(10, {0})"),
    _row("log2", "double", "float", via="ln({0}) / ln(2)", spark="LOG2({0})", mysql="LOG2({0})"),
    *(_row(name, "double", "float") for name in ("sin", "cos", "tan", "atan")),
    _row("radians", "double", "float", via="{0} * (pi() / 180)"),
    _row("floor", "double", "float", spark="IF(abs({0}) < 1e18, CAST(FLOOR({0}) AS DOUBLE), {0})"),
    _row("ceil", "double", "float", via="0 - floor(0 - {0})"),
    _row("trunc", "integer", "integer", plain="{0}"),
    _row("trunc", "double", "float", via="CASE WHEN {0} < 0 THEN ceil({0}) ELSE floor({0}) END", postgres="TRUNC({0})"),
    _row("round", "integer", "integer", plain="{0}"),
    _row("round", "decimal", "decimal", via="round({0}, 0)"),
    _row("round", "double", "float", via="sign({0}) * floor(abs({0}) + 0.5e0)"),
    _row("round", "integer whole", "integer", plain="{0}"),
    # SQLite keeps a decimal as a double, in which an exact half may be slightly less, so it is nudged up first.
    # For SQL Server, adding 0 widens the type by a digit, into which the rounding can carry.
    _row("round", "decimal constant", "decimal", plain="ROUND({0}, {1})", tsql="ROUND({0} + 0, {1})",
         sqlite="(round({0} * (1 + 1e-14) * pow(10, {1})) / pow(10, {1}))"),
    _row("round", "double whole", "float", via=EXACT_ROUND),
    _row("round", "double constant", "float", via="round({0} / power(10, 0 - {1})) * power(10, 0 - {1})"),
]

CONDITIONS = [
    *(_row(sign, "any any", "boolean", f"({{0}} {sign} {{1}})") for sign in ("=", "<>", "<", "<=", ">", ">=")),
    _row("between", "any any any", "boolean", "({0} BETWEEN {1} AND {2})", "{0} >= {1} AND {0} <= {2}"),
    _row("is distinct from", "any any", "boolean", "({0} IS DISTINCT FROM {1})",
         "coalesce({0} <> {1}, ({0} IS NULL) <> ({1} IS NULL))"),
    _row("is null", "any", "boolean", "({0} IS NULL)"),
    _row("and", "condition condition", "boolean", "({0} AND {1})"),
    _row("or", "condition condition", "boolean", "({0} OR {1})"),
    _row("not", "condition", "boolean", "(NOT {0})"),
    _row("coalesce", "any any", WIDEST),
    _row("nullif", "any any", "first", via="CASE WHEN {0} = {1} THEN NULL ELSE {0} END"),
    _row("least", "any any", WIDEST, via="CASE WHEN {1} < {0} THEN {1} ELSE coalesce({0}, {1}) END"),
    _row("greatest", "any any", WIDEST, via="CASE WHEN {1} > {0} THEN {1} ELSE coalesce({0}, {1}) END"),
]

CASTS = [
    _cast("number", "DOUBLE", "float", plain="CAST({0} AS {double})"),
    _cast("boolean", "DOUBLE", "float", "CAST(CAST({0} AS INTEGER) AS DOUBLE)"),
    # SQLite and MySQL would read a text such as 'a' as 0.
    _cast("text", "DOUBLE", "float", plain="CAST({0} AS {double})", sqlite=REFUSED, mysql=REFUSED),
    _row("try_cast float", "text", "float", "TRY_CAST({0} AS DOUBLE)", plain="TRY_CAST({0} AS {double})",
         postgres=f"CASE WHEN {{0}} ~ '{_NUMERAL}' THEN CAST({{0}} AS FLOAT8) END",
         spark=f"CASE WHEN {{0}} RLIKE '{_NUMERAL}' THEN CAST({{0}} AS DOUBLE) END",
         mysql=f"CASE WHEN {{0}} REGEXP '{_NUMERAL}' THEN CAST(TRIM({{0}}) AS DOUBLE) END",
         sqlite="CASE WHEN CAST({0} AS REAL) = CAST({0} AS TEXT) THEN CAST({0} AS REAL) END",
         tsql="TRY_CAST(NULLIF({0}, '') AS FLOAT)", bigquery="SAFE_CAST({0} AS FLOAT64)"),
    _cast("integer", "BIGINT", "integer", plain="CAST({0} AS {integer})"),
    _cast("boolean", "INTEGER", "integer", plain="CAST({0} AS {integer})", postgres="CAST({0} AS INTEGER)"),
    _cast("decimal", "BIGINT", "integer", "whole(round({0}))"),
    _cast("double", "BIGINT", "integer",  # a half goes to the even side
          "whole(CASE WHEN {0} - floor({0}) = 0.5e0 THEN 2 * floor({0} / 2 + 0.5e0) ELSE floor({0} + 0.5e0) END)",
          postgres="CAST({0} AS BIGINT)", spark="CAST(bround({0}) AS BIGINT)"),
    _cast("text", "BIGINT", "integer", "CAST(round(CAST({0} AS DOUBLE)) AS BIGINT)"),
    _row("try_cast integer", "text", "integer", "TRY_CAST({0} AS BIGINT)",
         "CAST(round(TRY_CAST({0} AS DOUBLE)) AS BIGINT)"),
    _row("shortest", "single", "float", _SHORTEST, plain=_SHORTEST_PLAIN, tsql=REFUSED,
         sqlite="CASE WHEN {0} IS NOT NULL THEN CAST(printf('%.7g', {0}) AS REAL) END",
         snowflake=REFUSED, bigquery=REFUSED),
    _row("shortest", "number", "float", _SHORTEST, "CAST({0} AS DOUBLE)",
         postgres=_SHORTEST_PLAIN, spark=_SHORTEST_PLAIN),
    _row("whole", "number", "integer", "CAST({0} AS BIGINT)", plain="CAST({0} AS {integer})"),  # if already whole
    _cast("number", "BOOLEAN", "boolean", "{0} <> 0"),
    _cast("integer", "VARCHAR", "text", plain="CAST({0} AS {text})"),
    _cast("boolean", "VARCHAR", "text", "CASE WHEN {0} THEN 'true' WHEN NOT {0} THEN 'false' END"),
    _cast("date", "VARCHAR", "text", "strftime({0}, '%Y-%m-%d')", postgres="to_char({0}, 'YYYY-MM-DD')",
          spark="CAST({0} AS STRING)", sqlite="{0}"),
    _cast("timestamp", "VARCHAR", "text",
          "strftime({0}, '%Y-%m-%d %H:%M:%S') || CASE WHEN microsecond({0}) % 1000000 = 0 "
          "THEN '' ELSE '.' || replace(rtrim(replace(strftime({0}, '%f'), '0', ' ')), ' ', '0') END",
          postgres="rtrim(rtrim(to_char({0}, 'YYYY-MM-DD HH24:MI:SS.US'), '0'), '.')", spark="CAST({0} AS STRING)"),
    _cast("timestamp", "DATE", "date", sqlite="date({0})"),
    _cast("date", "TIMESTAMP", "timestamp", plain="CAST({0} AS {timestamp})", sqlite="({0} || ' 00:00:00')",
          bigquery="DATETIME({0})"),
    _cast("text", "TIMESTAMP", "timestamp", plain="CAST({0} AS {timestamp})", sqlite=REFUSED),
    _cast("text", "DATE", "date", sqlite="date({0})", tsql="CONVERT(DATE, LEFT({0}, 10), 23)",
          postgres="to_date({0}, 'YYYY-MM-DD')", snowflake="TO_DATE(SUBSTR({0}, 1, 10), 'YYYY-MM-DD')",
          bigquery="CAST(SUBSTR({0}, 1, 10) AS DATE)"),
]

TEXT = [
    _row("||", "string string", "text", "({0} || {1})", mysql="CONCAT({0}, {1})", tsql="({0} + {1})"),
    _row("concat", "string string", "text", via="coalesce({0}, '') || coalesce({1}, '')"),
    _row("length", "text", "integer", mysql="CHAR_LENGTH({0})",
         tsql="(LEN({0} + N'.') - 1)"),
    _row("lower", "text", "text", sqlite=REFUSED),  # SQLite's changes only ASCII letters
    _row("upper", "text", "text", sqlite=REFUSED),
    *(_row(name, "text", "text", bigquery=f"{name}({{0}}, ' ')") for name in ("trim", "ltrim", "rtrim")),
    _row("replace", "text text text", "text"),
    _row("substring", "text positive whole", "text", plain="SUBSTR({0}, {1}, {2})", tsql="SUBSTRING({0}, {1}, {2})"),
    _row("substring", "text positive", "text", plain="SUBSTR({0}, {1})", tsql="SUBSTRING({0}, {1}, 2147483647)"),
    _row("left", "text whole", "text", via="substring({0}, 1, {1})"),
    _row("right", "text positive", "text", sqlite="substr({0}, -{1})"),
    _row("strpos", "text text", "integer", plain="INSTR({0}, {1})", postgres="STRPOS({0}, {1})",
         tsql="CASE WHEN DATALENGTH({1}) = 0 AND {0} IS NOT NULL THEN 1 ELSE CHARINDEX({1}, {0}) END",
         snowflake="POSITION({1}, {0})"),
    _row("contains", "text text", "boolean", via="strpos({0}, {1}) > 0"),
    _row("starts_with", "text text", "boolean", via="strpos({0}, {1}) = 1"),
    _row("ends_with", "text text", "boolean", via="contains({0} || chr(1), {1} || chr(1))"),
    # The pattern is a constant. The translation escapes it for each dialect.
    _row("like", "text pattern", "boolean", "({0} LIKE {1})", plain="({0} LIKE {1} ESCAPE '!')",
         sqlite="({0} GLOB {1})", bigquery="({0} LIKE {1})"),
    _row("ilike", "text pattern", "boolean", "({0} ILIKE {1})", "lower({0}) LIKE lower({1})"),
]

DATES = [
    _row("-", "date date", "integer", "({0} - {1})", spark="datediff({0}, {1})", mysql="DATEDIFF({0}, {1})",
         sqlite="CAST(julianday({0}) - julianday({1}) AS INTEGER)", tsql="DATEDIFF(day, {1}, {0})",
         snowflake="DATEDIFF(day, {1}, {0})", bigquery="DATE_DIFF({0}, {1}, DAY)"),
    _row("+", "date integer", "date", "({0} + CAST({1} AS INTEGER))", spark="date_add({0}, CAST({1} AS INT))",
         sqlite="date(julianday({0}) + {1})", mysql="DATE_ADD({0}, INTERVAL {1} DAY)", tsql="DATEADD(day, {1}, {0})",
         snowflake="DATEADD(day, {1}, {0})", bigquery="DATE_ADD({0}, INTERVAL {1} DAY)"),
    _row("-", "date integer", "date", "({0} - CAST({1} AS INTEGER))", "{0} + (0 - {1})"),
    # Outside DuckDB, an interval is held as its number of seconds.
    _row("-", "moment moment", "interval", "({0} - {1})", "epoch({0}) - epoch({1})"),
    _row("-", "instant instant", "interval", "({0} - {1})", "epoch({0}) - epoch({1})"),
    _row("epoch", "interval", "float", plain="{0}"),
    _row("epoch", "instant", "float", postgres="CAST(EXTRACT(EPOCH FROM {0}) AS FLOAT8)",
         spark="(unix_micros({0}) / 1e6)",
         sqlite="round((julianday({0}) - 2440587.5) * 86400, 3)", mysql=REFUSED,
         tsql="(DATEDIFF_BIG(microsecond, CAST('1970-01-01 00:00:00 +00:00' AS DATETIMEOFFSET), {0}) / 1e6)",
         snowflake="(CAST(DATE_PART(epoch_microsecond, {0}) AS DOUBLE) / 1e6)", bigquery="(UNIX_MICROS({0}) / 1e6)"),
    _row("epoch", "moment", "float", postgres="CAST(EXTRACT(EPOCH FROM {0}) AS FLOAT8)",
         spark="(IF(typeof({0}) = 'timestamp', unix_micros(CAST({0} AS TIMESTAMP)), "
               "timestampdiff(MICROSECOND, TIMESTAMP_NTZ '1970-01-01', CAST({0} AS TIMESTAMP_NTZ))) / 1e6)",
         sqlite="(strftime('%s', substr({0}, 1, 19)) + CAST('0' || substr({0}, 20) AS REAL))",
         mysql="(TIMESTAMPDIFF(MICROSECOND, '1970-01-01', {0}) / 1e6)",
         tsql="(DATEDIFF_BIG(microsecond, CAST('19700101' AS DATETIME2), {0}) / 1e6)",
         snowflake="(CAST(DATE_PART(epoch_microsecond, {0}) AS DOUBLE) / 1e6)",
         bigquery="(UNIX_MICROS(TIMESTAMP({0}, 'UTC')) / 1e6)"),
    _row("timezone", "zone instant", "timestamp", plain=REFUSED, postgres="({1} AT TIME ZONE {0})",
         spark="convert_timezone('UTC', {0}, timestampadd(MICROSECOND, unix_micros({1}) % 1000000, timestampadd("
               "SECOND, div(unix_micros({1}), 1000000), TIMESTAMP_NTZ '1970-01-01')))",
         snowflake="CAST(CONVERT_TIMEZONE({0}, {1}) AS TIMESTAMP_NTZ)", bigquery="DATETIME({1}, {0})"),
    _row("timezone", "zone moment", "instant", plain=REFUSED, postgres="({1} AT TIME ZONE {0})",
         spark="timestamp_micros(timestampdiff(MICROSECOND, TIMESTAMP_NTZ '1970-01-01', "
               "convert_timezone({0}, 'UTC', {1})))",
         bigquery="TIMESTAMP({1}, {0})"),
    _row("to_timestamp", "double", "instant", plain=REFUSED, postgres="to_timestamp({0})",
         spark="timestamp_micros(CAST(bround({0} * 1e6) AS BIGINT))"),
    *(_row(part, "moment", "integer", plain=f"CAST(EXTRACT({part} FROM {{0}}) AS {{integer}})",
           sqlite=f"CAST(substr({{0}}, {start}, {length}) AS INTEGER)", tsql=f"DATEPART({part}, {{0}})")
      for part, start, length in [("year", 1, 4), ("month", 6, 2), ("day", 9, 2), ("hour", 12, 2), ("minute", 15, 2)]),
    _row("second", "moment", "integer", via=f"({_WHOLE_SECONDS} % 60 + 60) % 60"),
    _row("microsecond", "moment", "integer",
         via="CAST(round((epoch({0}) - floor(epoch({0}) / 60) * 60) * 1e6) AS BIGINT)"),
    _row("quarter", "moment", "integer", via="(month({0}) + 2) // 3"),
    _row("isodow", "moment", "integer", via=f"({_DAY_NUMBER} % 7 + 10) % 7 + 1"),
    _row("dayofweek", "moment", "integer", via="isodow({0}) % 7"),
    _row("dayofyear", "moment", "integer", via="CAST({0} AS DATE) - make_date(year({0}), 1, 1) + 1"),
    _row("week", "moment", "integer", via=f"(dayofyear({_THURSDAY}) + 6) // 7",
         postgres="CAST(EXTRACT(week FROM {0}) AS BIGINT)", spark="weekofyear({0})", mysql="WEEK({0}, 3)"),
    _row("isoyear", "moment", "integer", via=f"year({_THURSDAY})"),
    _row("dayname", "moment", "text", via=_name_by_number("isodow({0})", _DAYS)),
    _row("monthname", "moment", "text", via=_name_by_number("month({0})", _MONTHS)),
    _row("make_date", "integer integer integer", "date",
         plain="make_date(CAST({0} AS INT), CAST({1} AS INT), CAST({2} AS INT))",
         sqlite="CASE WHEN {0} + {1} + {2} IS NOT NULL THEN printf('%04d-%02d-%02d', {0}, {1}, {2}) END",
         mysql="CAST(CONCAT(LPAD({0}, 4, '0'), '-', {1}, '-', {2}) AS DATE)", tsql="DATEFROMPARTS({0}, {1}, {2})",
         snowflake="DATE_FROM_PARTS({0}, {1}, {2})", bigquery="DATE({0}, {1}, {2})"),
    _date_diff("year", "year({0})"),
    _date_diff("quarter", "4 * year({0}) + quarter({0})"),
    _date_diff("month", "12 * year({0}) + month({0})"),
    _date_diff("day", _DAY_NUMBER),
    _row("date_diff week", "moment moment", "integer", "date_diff('week', {0}, {1})",
         "date_diff('day', {0}, {1}) // 7"),
    *(_date_diff(unit, f"CAST(floor(epoch({{0}}) / {seconds}) AS BIGINT)")
      for unit, seconds in [("hour", 3_600), ("minute", 60), ("second", 1)]),
    _date_trunc("year", "CAST(make_date(year({0}), 1, 1) AS TIMESTAMP)"),
    _date_trunc("quarter", "CAST(make_date(year({0}), 3 * quarter({0}) - 2, 1) AS TIMESTAMP)"),
    _date_trunc("month", "CAST(make_date(year({0}), month({0}), 1) AS TIMESTAMP)"),
    _date_trunc("week", "CAST(CAST({0} AS DATE) + (1 - isodow({0})) AS TIMESTAMP)"),
    _date_trunc("day", "CAST(CAST({0} AS DATE) AS TIMESTAMP)"),
    _strftime("Y", _digits("year({0})", 4)),
    _strftime("y", _digits("year({0}) % 100", 2)),
    *(_strftime(code, _digits(f"{part}({{0}})", 2))
      for code, part in zip("mdHMSV", ["month", "day", "hour", "minute", "second", "week"], strict=True)),
    _strftime("j", _digits("dayofyear({0})", 3)),
    _strftime("f", _digits("microsecond({0}) % 1000000", 6)),
    *(_strftime(code, f"CAST({part}({{0}}) AS VARCHAR)") for code, part in [("w", "dayofweek"), ("u", "isodow")]),
    *(_strftime(code, f"{part}({{0}})") for code, part in [("A", "dayname"), ("B", "monthname")]),
    *(_strftime(code, f"left({part}({{0}}), 3)") for code, part in [("a", "dayname"), ("b", "monthname")]),
]
# fmt: on

FUNCTIONS = [*ARITHMETIC, *CONDITIONS, *CASTS, *TEXT, *DATES]
# DuckDB's other names for functions and for the units of date_part, each with its name in the table
ALIASES = {
    "pow": "power",
    "substr": "substring",
    "dayofmonth": "day",
    "dow": "dayofweek",
    "weekday": "dayofweek",
    "doy": "dayofyear",
    "weekofyear": "week",
    "prefix": "starts_with",
    "suffix": "ends_with",
    "lcase": "lower",
    "ucase": "upper",
    "datediff": "date_diff",
    "datepart": "date_part",
    "datetrunc": "date_trunc",
}
