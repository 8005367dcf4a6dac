"""The explanation of why some rows got no prediction."""

from __future__ import annotations

from typing import Any

from sqlglm.algebra import column
from sqlglm.engines.duckdb_engine import DuckDBEngine
from sqlglm.engines.quoting import identifier
from sqlglm.errors import counted
from sqlglm.formula.terms import Names
from sqlglm.record import Record
from sqlglm.scoring.scorer import scored


def explain_unscored(engine: DuckDBEngine, record: Record, source: Any) -> str | None:
    """Return a sentence that counts the source's rows with no prediction, by cause; None if there are none."""
    specification, names = record.specification, Names(record.specification.columns)
    inputs = {f"sqlglm_{name}": column(name) for name in specification.inputs}
    rows = scored(engine, specification, source, {**inputs, "sqlglm_score": record.kind.prediction(record)})
    factors = {*specification.factor_levels, *specification.looked_up}
    causes = {}  # for each cause, its SQL condition and the SQL of an example
    for name, spelling in specification.inputs.items():
        used = [identifier(each) for each in names.mentioned(spelling.text)]
        present = " AND ".join(f"{each} IS NOT NULL" for each in used) or "TRUE"
        shown = spelling.column or (
            " or ".join(names.mentioned(spelling.text)) if name in specification.looked_up else spelling.text
        )
        odd = "is a level that the fit did not see" if name in factors else "is infinite, or cannot be computed"
        causes[f"{shown!r} is missing"] = f"sqlglm_{name} IS NULL AND NOT ({present})", "NULL"
        causes[f"{shown!r} {odd}"] = f"sqlglm_{name} IS NULL AND {present}", used[0] if used else "NULL"
    rest = (
        "the fit cannot estimate such a combination of values"
        if specification.null_vector
        else "there is no valid mean"
    )
    causes[rest] = " AND ".join(f"{name} IS NOT NULL" for name in inputs) or "TRUE", "NULL"
    items = [
        f"count(*) FILTER (sqlglm_score IS NULL AND {test}), min(CAST({example} AS VARCHAR)) FILTER ({test})"
        for test, example in causes.values()
    ]
    with engine.guarded():
        ((total, scores, *found),) = rows.aggregate(", ".join(["count(*), count(sqlglm_score)", *items])).fetchall()
    reasons = [
        f"on {count:,}, {cause}" + ("" if example is None else f", such as {example[:60]!r}")
        for cause, count, example in zip(causes, found[::2], found[1::2], strict=True)
        if count
    ]
    return f"{total - scores:,} of {counted(total)} got no score: {'; '.join(reasons)}." if scores < total else None
