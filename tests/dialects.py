"""The same rows in each database that can run here, and a way to evaluate SQL on them."""

import sqlite3
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal

import pyarrow as pa
import pytest

DIALECTS = [
    "sqlite",
    "postgres",
    pytest.param("spark", marks=pytest.mark.xdist_group("spark")),
    "mariadb",
]
TYPES = {
    "postgres": {"TINYINT": "SMALLINT", "DOUBLE": "FLOAT8", "FLOAT": "REAL", "VARCHAR": "TEXT"},
    "mariadb": {"VARCHAR": "TEXT", "TIMESTAMP": "DATETIME(6)", "TIMESTAMP WITH TIME ZONE": "DATETIME(6)"},
    "sqlite": {"VARCHAR": "TEXT COLLATE NOCASE"},
}


@dataclass
class Database:
    """It has the rows as the table t."""

    dialect: str
    run: Callable

    def values(self, *expressions):
        """A list for each expression, in the order of the column id."""
        return list(zip(*self.run(f"SELECT {', '.join(expressions)} FROM t ORDER BY id"), strict=True))


def copied(request, dialect, relation):
    if dialect == "spark":
        spark = request.getfixturevalue("spark")
        table = relation.to_arrow_table()
        clocks = [f.name for f in table.schema if pa.types.is_timestamp(f.type) and not f.type.tz]
        for name in clocks:
            table = table.set_column(table.column_names.index(name), name, table[name].cast(pa.string()))
        frame = spark.createDataFrame(table)
        for name in clocks:
            frame = frame.withColumn(name, frame[name].cast("timestamp_ntz"))
        frame.localCheckpoint().createOrReplaceTempView("t")
        return Database(dialect, lambda sql: [tuple(row) for row in spark.sql(sql).collect()])
    connection = sqlite3.connect(":memory:") if dialect == "sqlite" else request.getfixturevalue(dialect)
    cursor, marks = connection.cursor(), ", ".join("?" if dialect == "sqlite" else "%s" for _ in relation.columns)
    kinds = ("VARCHAR" if kind.id == "enum" else str(kind) for kind in relation.types)
    columns = (f"{name} {TYPES[dialect].get(kind, kind)}" for name, kind in zip(relation.columns, kinds, strict=True))
    cursor.execute("DROP TABLE IF EXISTS t")
    cursor.execute(f"CREATE TABLE t ({', '.join(columns)})")
    rows = [list(row.values()) for row in relation.to_arrow_table().to_pylist()]
    if dialect == "sqlite":
        rows = [
            [float(v) if isinstance(v, Decimal) else str(v) if hasattr(v, "year") else v for v in row] for row in rows
        ]
    cursor.executemany(f"INSERT INTO t VALUES ({marks})", rows)

    def run(sql):
        cursor.execute(sql)
        return cursor.fetchall()

    return Database(dialect, run)
