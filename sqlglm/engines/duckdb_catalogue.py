"""The functions that an expression may call: DuckDB's built-in scalars that depend on their arguments alone."""

import functools
import re

import duckdb

_STATEFUL = {"getvariable", "getenv", "current_setting"}


@functools.cache
def function_catalogue() -> dict[str, bool]:
    """Return the name of each of DuckDB's built-in functions, with whether a user's expression may call it."""
    with duckdb.connect().execute("SET enable_progress_bar = false") as con:
        rows = con.sql(
            "SELECT lower(function_name), function_type, stability, macro_definition FROM duckdb_functions()"
        ).fetchall()
    allowed = {name for name, function_type, _, _ in rows if function_type in ("scalar", "macro")}
    allowed -= {name for name, _, stability, _ in rows if stability == "VOLATILE"} | _STATEFUL
    refused = {name for name, *_ in rows} - allowed
    for name, function_type, _, body in rows:
        if function_type == "macro" and ("SELECT" in body or refused & set(re.findall(r"(\w+)\"?\(", body))):
            allowed.discard(name)
    return {name: name in allowed for name, *_ in rows}
