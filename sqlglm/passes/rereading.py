"""Checks and row ids for a source that is computed anew at each reading, such as a view where nothing can be stored."""

from __future__ import annotations

from sqlglm.errors import SqlglmError
from sqlglm.passes.scan import Scan
from sqlglm.translation.trees import ALL, select

# A float is hashed by four significant digits, since a view's own sums differ in their last ones at each reading.
_STEPS_A_LOG_UNIT = 10_000
_LOG_SHIFT = 1_000  # Adding this makes the logarithm of any double positive, so that it can carry the sign.
_CHECKSUM_MODULUS = 2**31 - 1  # This keeps a sum of hashes within a BIGINT.


def may_vary(scan: Scan) -> bool:
    """Return whether a scan's rows may come in another order at each reading, on an engine that can store no copy."""
    return not scan.table.steady and not scan.engine.can_keep


def id_by_values(scan: Scan) -> str:
    """Return SQL for a row's id that depends on its values and not its position. A sort tells identical rows apart."""
    own, values = _hash(scan), ", ".join(each.sql for each in (*scan.fields.values(), *scan.keys.values()))
    return scan.dialect.row_hash([own, f"ROW_NUMBER() OVER (PARTITION BY {own} ORDER BY {values})"])


def check_same_rows(scan: Scan, least_rows: int = 1) -> None:
    """Refuse a source that gives the model other values at each reading. The same rows in another order will do.

    No checksum of fewer than `least_rows` rows leaves the database.
    """
    if may_vary(scan) and _readings_differ(scan, least_rows):
        raise SqlglmError(
            "The source gave other rows when it was read again, and this connection may not store a copy. It is "
            "changing, or has random results. Have it stored as a table, or use a hash of a key in place of chance."
        )


def _readings_differ(scan: Scan, least_rows: int) -> bool:
    """Read the scan twice, and return whether its count of rows or a checksum of its values has changed."""
    hashes = select({"h": _hash(scan)}, scan.table.sql, scan.conditions)
    totals = select({"n_rows": "COUNT(*)", "checksum": f"SUM(h % {_CHECKSUM_MODULUS})"}, hashes)
    checksum = select(ALL, totals, [f"n_rows >= {least_rows}"])
    return scan.run(checksum) != scan.run(checksum)


def _hash(scan: Scan) -> str:
    """Return SQL for a hash of a row's fields and keys, in which floats count only by their first digits."""
    fields = (*scan.fields.values(), *scan.keys.values())
    return scan.dialect.row_hash([_rounded(each.sql) if each.type.kind == "float" else each.sql for each in fields])


def _rounded(value: str) -> str:
    """Return SQL for a whole number that stands for a float's sign and first digits, whatever its units."""
    steps = f"ROUND((LN(ABS({value})) + {_LOG_SHIFT}) * {_STEPS_A_LOG_UNIT})"
    return f"CASE WHEN {value} = 0 THEN 0 ELSE SIGN({value}) * {steps} END"
