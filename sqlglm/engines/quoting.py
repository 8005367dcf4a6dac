"""Code that writes names, text and numbers safely as SQL, in each dialect."""

import functools
import importlib
import math
import re
from types import ModuleType
from urllib.parse import unquote

from sqlglm.errors import SqlglmError

# This matches the start of a source that is a query.
QUERY = r"(?is)^(\s|\(|--[^\n]*\n|/\*.*?\*/)*(select|from|with|values)[\s(*']"
_PART = r'"(?:[^"]|"")+"|`[^`]+`|[^."`]+'


@functools.lru_cache(maxsize=4_096)
def identifier(name: str, dialect: str = "duckdb") -> str:
    """Return a name quoted for this dialect of SQL. Refuse a name that the dialect cannot hold."""
    if dialect == "spark" and "${" in name:
        raise SqlglmError(f"Spark would read part of the name {name!r} as a variable. Rename it.")
    if dialect == "duckdb":
        return '"' + _checked(name).replace('"', '""') + '"'
    if dialect == "snowflake" and re.fullmatch(r"[A-Za-z_][\w$]*", name, re.ASCII):
        name = name.upper()  # Snowflake stores in upper case any name that was not quoted.
    return _expressions().to_identifier(_checked(name), quoted=True).sql(dialect)


def _expressions() -> ModuleType:
    """Return sqlglot's module of expressions. It is imported late, being slow to load and needless for DuckDB."""
    return importlib.import_module("sqlglot.expressions")


def parts_of(name: str) -> list[str]:
    """Return a table's name split at its dots into any catalogue, any schema and the table, without their quotes."""
    if not re.fullmatch(rf"(?:{_PART})(?:\.(?:{_PART})){{0,2}}", name):
        return [name]
    return [part[1:-1].replace('""', '"') if part[0] in '"`' else part for part in re.findall(_PART, name)]


def qualified(name: str, dialect: str = "duckdb") -> list[str]:
    """Return the SQL for each way of reading a table's name: as catalog.schema.table, and as one identifier."""
    readings = [".".join(identifier(part, dialect) for part in parts_of(name)), identifier(name, dialect)]
    return list(dict.fromkeys(readings))


def number(value: float) -> str:
    """Return a float as a DOUBLE in SQL. It always has an exponent, since 0.1 alone would be a DECIMAL."""
    if not math.isfinite(value):
        return f"CAST('{'NaN' if math.isnan(value) else 'Infinity' if value > 0 else '-Infinity'}' AS DOUBLE)"
    text = repr(float(value)).removesuffix(".0")
    return text if "e" in text else text + "e0"


def literal(value: str | int | float | bool, dialect: str = "duckdb") -> str:
    """Return text, a number or a Boolean as a constant in this dialect of SQL."""
    if isinstance(value, str):
        if "\0" in value and dialect == "duckdb":
            return "(" + " || chr(0) || ".join(literal(piece) for piece in value.split("\0")) + ")"
        if dialect == "duckdb":
            return "'" + value.replace("'", "''") + "'"
        # How PostgreSQL and Spark read a backslash depends on settings, and Spark puts variables into ${...}.
        if dialect == "postgres" and "\\" in value:
            return "E" + _expressions().Literal.string(value.replace("\\", "\\\\")).sql(dialect)
        if dialect == "spark" and not re.fullmatch(r"[\w .,:+-]*", value):
            return f"CAST(X'{value.encode().hex()}' AS STRING)"
        return _expressions().Literal.string(value).sql(dialect)
    if isinstance(value, bool):
        return _expressions().Boolean(this=value).sql(dialect)
    return str(value) if isinstance(value, int) else number(value)


def array_literal(values: list, sql_type: str) -> str:
    """Return numbers as a PostgreSQL array whose elements have this type."""
    return f"CAST('{{{str(values)[1:-1]}}}' AS {sql_type}[])"


def _checked(name: str) -> str:
    """Return a name unchanged, or refuse it if it is empty or holds a NUL, which no SQL name may."""
    if not name or "\0" in name:
        raise SqlglmError(f"{name!r} cannot be a name in SQL. Use one that is not empty and has no NUL character.")
    return name


def spark_glob(uri: str) -> str:
    """Return a glob that matches only the file or folder with this URI, since Spark reads every path as a glob."""
    return re.sub(r"[][{}*?\\]", r"\\\g<0>", unquote(uri))
