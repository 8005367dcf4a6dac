"""Every row of the table of functions, on awkward values, against DuckDB."""

import itertools
import math
from decimal import ROUND_HALF_UP, Decimal

import pytest
import sqlglot

import sqlglm
from sqlglm import SqlglmError, SqlglmWarning
from sqlglm.engines.duckdb_engine import column_types
from sqlglm.translation.dialects import dialect_named
from sqlglm.translation.expressions import canonical, in_dialect
from sqlglm.translation.functions import FUNCTIONS
from tests.dialects import DIALECTS, copied

VALUES = {  # two columns of each are crossed
    "integer": ("INTEGER", [-7, -1, 0, 2, 5, 2_000_000_000, None]),
    "float": ("DOUBLE", [-7.5, -2.5, -0.3, 0, 0.015, 1.005, 2.5, 3.5, 0.125, 1250, None]),
    "single": ("FLOAT", [-2.5, 0.1, 0.7, None]),
    "decimal": ("DECIMAL(9, 3)", [-2.5, -0.125, 0, 1.005, 2.5, 7, None]),
    "boolean": ("BOOLEAN", [True, False, None]),
    "text": ("VARCHAR", ["", "a", "A", "a ", " ab_c", "Éa%", "a\\b!", "1.5", "-2e1", " 7 ", None]),
    "numeral": ("VARCHAR", ["1.5", "-2.5", "12", None]),
    "iso": ("VARCHAR", ["2020-12-31", "1969-01-05", None]),
    "small": ("INTEGER", [1, 12, None]),
    "date": ("DATE", ["1969-12-31", "2018-12-31", "2020-02-29", "2020-12-31", "2021-01-01", "2021-01-03", None]),
    "timestamp": (
        "TIMESTAMP",
        ["1969-12-31 23:30:00", "2020-12-31 23:59:59.25", "2021-01-01 00:00:00", "2021-03-14 12:05:10", None],
    ),
    "instant": ("TIMESTAMPTZ", ["2020-12-31 23:30:00+00", "2021-03-14 07:30:00.5+00", "2021-07-01 03:00:00+00", None]),
}
KINDS = {
    "number": ["integer", "float", "decimal"],
    "double": ["integer", "float"],
    "exact": ["integer", "decimal"],
    "moment": ["date", "timestamp"],
    "condition": ["boolean"],
    "string": ["text", "integer"],
    "any": ["float", "text", "timestamp", "boolean"],
}
CONSTANTS = {
    "nonzero": ["2", "-0.5"],
    "whole": ["0", "2"],
    "positive": ["1", "3"],
    "constant": ["-2", "2"],
    "pattern": ["'a%'", "'_'", "'%\\b!'", "'%[*?'"],
    "zone": ["'America/New_York'"],
    "interval": ["(timestamp_a - timestamp_b)"],
}
# Where the values above would be an error in DuckDB too.
NARROWER = {
    **dict.fromkeys(["cast float", "cast integer"], {"text": "numeral"}),  # noqa: RUF024
    **dict.fromkeys(["cast date", "cast timestamp"], {"text": "iso"}),  # noqa: RUF024
    **dict.fromkeys(["make_date", "power", "+", "-", "to_timestamp"], {"integer": "small"}),  # noqa: RUF024
}
OTHERS = [
    "CASE WHEN float_a > 0 THEN integer_a WHEN boolean_b THEN 0.5 END",
    "CASE text_a WHEN 'a' THEN 1 WHEN 'A' THEN 2 ELSE 3 END",
    "text_a IN ('a', '', 'a\\b!')",
    "integer_a NOT IN (2, NULL)",
    "text_a NOT LIKE 'a%'",
    "boolean_a IS NOT TRUE",
    "float_a IS NOT DISTINCT FROM float_b",
    "integer_a + integer_b",
    "integer_a * integer_b",
    "(float_a > 0) * float_b + boolean_a",
    "float_a / float_b > 1",
    "single_a > 0.1",
    "single_a + 1",
    "date_a >= '2021-01-01' AND timestamp_b < DATE '2021-01-01'",
    "date_part('dow', date_a) + extract(doy FROM timestamp_b)",
    "strftime(timestamp_a, '%d/%m/%Y, %H h')",
    "hour(instant_a) + 100 * dayofweek(instant_a)",
    "instant_a > '2021-01-01 08:00:00+09' AND instant_b > TIMESTAMPTZ '2021-01-01 08:00:00'",
    "hour(coalesce(instant_a, instant_b)) + date_diff('hour', instant_a, instant_b)",
    "hour(to_timestamp(integer_a))",
    "coalesce(integer_a, float_b, 0)",
    "pmin(float_a, integer_b) + ifelse(boolean_a, 1, 2)",
    "log1p(abs(float_a))",
]


# What a dialect cannot compute as DuckDB does, and so refuses or warns of. docs/formulas.md has the same list.
REMAINDERS = ["(integer_a % float_b)", "(float_a % float_b)"]
FROM_SECONDS = ["to_timestamp(small_a)", "to_timestamp(float_a)", "hour(to_timestamp(integer_a))"]
FROM_CLOCK = ["timezone('America/New_York', date_b)", "timezone('America/New_York', timestamp_b)"]
TO_CLOCK = [
    "timezone('America/New_York', instant_b)",
    "hour(instant_a) + 100 * dayofweek(instant_a)",
    "hour(coalesce(instant_a, instant_b)) + date_diff('hour', instant_a, instant_b)",
]
FROM_NUMERALS = ["CAST(numeral_a AS DOUBLE)", "CAST(numeral_a AS BIGINT)"]
NEVER_RUN = [*REMAINDERS, *FROM_SECONDS, "CAST(CAST(single_a AS VARCHAR) AS DOUBLE)"]
REFUSED = {
    "spark": [],
    "postgres": REMAINDERS,
    "sqlite": [
        *FROM_SECONDS,
        *FROM_CLOCK,
        *TO_CLOCK,
        *FROM_NUMERALS,
        *[
            "(decimal_a % integer_b)",
            "(decimal_a % decimal_b)",
            "CAST(iso_a AS TIMESTAMP)",
            "lower(text_a)",
            "upper(text_a)",
        ],
        *[f"(text_a ILIKE '{pattern}')" for pattern in ("a%", "_", "%\\b!", "%[*?")],
    ],
    "mariadb": [*FROM_SECONDS, *FROM_CLOCK, *TO_CLOCK, *FROM_NUMERALS, "(instant_a - instant_b)", "epoch(instant_a)"],
    "tsql": [*NEVER_RUN, *FROM_CLOCK, *TO_CLOCK],
    "snowflake": [*NEVER_RUN, *FROM_CLOCK],
    "bigquery": NEVER_RUN,
}


def calls(function):
    narrower = NARROWER.get(function.name, {})
    choices = [
        CONSTANTS.get(wanted) or [f"{narrower.get(kind, kind)}_{'aba'[place]}" for kind in KINDS.get(wanted, [wanted])]
        for place, wanted in enumerate(function.arguments)
    ]
    combinations = zip(*choices, strict=True) if function.arguments[0] == "any" else itertools.product(*choices)
    return [function.duckdb.format(*arguments) for arguments in combinations]


def comparable(text, kind):
    """In a form that every client returns alike."""
    forms = {"date": "CAST({} AS VARCHAR)", "boolean": "CAST({} AS INTEGER)"}
    return ("epoch({})" if kind.kind in ("timestamp", "other") else forms.get(kind.kind, "{}")).format(text)


@pytest.fixture(scope="module")
def duck():
    con = sqlglm.connect().execute("SET TimeZone = 'UTC'")
    items = []
    for name, (kind, values) in VALUES.items():
        texts = [None if value is None else str(value) for value in values]
        listed = "[" + ", ".join("NULL" if text is None else f"'{text}'" for text in texts) + "]"
        places = f"id % {len(values)}", f"id // {len(values)} % {len(values)}"
        items += [f"CAST({listed}[1 + {at}] AS {kind}) AS {name}_{end}" for at, end in zip(places, "ab", strict=True)]
    con.execute(f"CREATE TABLE t AS SELECT id, {', '.join(items)} FROM range(121) AS r(id)")
    return con


@pytest.fixture(scope="module")
def meanings(duck):
    """DuckDB's SQL and its values, for each expression."""
    columns, found = column_types(duck.table("t")), {}
    for text in dict.fromkeys([*itertools.chain(*map(calls, FUNCTIONS)), *OTHERS]):
        kind = column_types(duck.sql(f"SELECT {canonical(text, columns, 'Asia/Tokyo')} AS v FROM t"))["v"]
        sql = canonical(comparable(text, kind), columns, "Asia/Tokyo")
        found[text] = sql, [value for (value,) in duck.sql(f"SELECT {sql} FROM t ORDER BY id").fetchall()]
    return found


def same(ours, theirs):
    """NaN and NULL are both missing, and 1e150 stands in for infinity."""
    if isinstance(ours, str) or isinstance(theirs, str):
        return ours == theirs
    a, b = (math.nan if each is None else max(min(float(each), 1e140), -1e140) for each in (ours, theirs))
    return (math.isnan(a) and math.isnan(b)) or math.isclose(a, b, rel_tol=1e-12, abs_tol=1e-12)


def translated(meanings, columns, dialect):
    found = {}
    for text, (sql, _) in meanings.items():
        try:
            found[text] = in_dialect(sql, text, columns, dialect_named(dialect))
        except SqlglmError as error:
            assert "cannot compute" in str(error), text
        except SqlglmWarning as warning:
            assert "near a multiple" in str(warning), text
    assert meanings.keys() - found.keys() == set(REFUSED[dialect])
    return found


@pytest.mark.parametrize("dialect", DIALECTS)
def test_every_function_means_the_same(request, duck, meanings, dialect):
    database = copied(request, dialect, duck.table("t"))
    written, differing = translated(meanings, column_types(duck.table("t")), dialect), {}
    texts = list(written)
    for some in (texts[start : start + 40] for start in range(0, len(texts), 40)):
        for text, values in zip(some, database.values(*map(written.get, some)), strict=True):
            if odd := [pair for pair in zip(meanings[text][1], values, strict=True) if not same(*pair)]:
                differing[text] = odd[0]
    assert differing == {}


@pytest.mark.parametrize("dialect", ["tsql", "snowflake", "bigquery"])
@pytest.mark.quick("tsql")
def test_the_dialects_that_cannot_run_here_at_least_parse(duck, meanings, dialect):
    written = translated(meanings, column_types(duck.table("t")), dialect)
    for sql in written.values():
        sqlglot.parse_one(f"SELECT {sql}", dialect=dialect)


def test_a_function_outside_the_table_works_on_duckdb_and_warns_elsewhere(con, small):
    model = sqlglm.fit(con, "t", "y ~ cbrt(x)")
    assert con.sql(f"SELECT count({model.to_sql()}) FROM t").fetchall() == [(600,)]
    with pytest.warns(SqlglmWarning, match="CBRT.* on PostgreSQL is unchecked"):
        model.to_sql("postgres")
    with pytest.warns(SqlglmWarning, match="on trino is unchecked"):
        assert "EXP" in sqlglm.fit(con, "t", "y ~ x + g").to_sql("trino")
    with pytest.raises(SqlglmError, match=r"lower\(g\).* SQLite cannot compute"):
        sqlglm.fit(con, "t", "y ~ lower(g)").to_sql("sqlite")


def test_a_double_is_rounded_by_its_exact_value_on_every_version_of_duckdb(con):
    con.execute("CREATE TABLE t AS SELECT CAST(i * 5 / 1000 AS DOUBLE) AS x FROM range(-2000, 2000) AS r(i)")
    sql = canonical("round(x, 2)", column_types(con.table("t")), None)
    for x, rounded in con.sql(f"SELECT x, {sql} FROM t").fetchall():
        assert rounded == float(Decimal(x).quantize(Decimal("0.01"), ROUND_HALF_UP))
