"""A model's expressions as scalar SQL over a source's own columns."""

from __future__ import annotations

from collections.abc import Mapping

from sqlglm.algebra import Expr, column, walk
from sqlglm.engines.base import ColumnType
from sqlglm.formula.design import Level
from sqlglm.formula.terms import Variable
from sqlglm.queries.dialects import Dialect
from sqlglm.queries.fields import as_level, as_number, raw_sql
from sqlglm.queries.lowering import scalar
from sqlglm.queries.trees import Tree

_SHORT = 32  # levels up to which a factor's coefficients are written as one readable CASE


def scalar_sql(
    root: Expr,
    variables: Mapping[str, tuple[Variable, ColumnType]],
    levels: Mapping[str, tuple[Level, ...]],
    columns: Mapping[str, ColumnType],
    dialect: Dialect,
) -> str:
    """NULL, NaN and a level that the model has not seen all give NULL."""
    known: dict[Expr, Tree] = {}
    values = {}
    for name, (variable, kind) in variables.items():
        sql = raw_sql(variable, columns, dialect)
        if name in levels:
            values[name] = as_level(sql, kind, variable.name, dialect)
            known[column(name)] = dialect.render(dialect.position(values[name], levels[name]))
        else:
            known[column(name)] = dialect.nan_as_null(as_number(sql, kind, variable.name, dialect))
    for node in walk([root]):
        name = node.args[0].value if node.op == "lookup" and node.args[0].op == "column" else ""
        if name in levels and (len(node.value) <= _SHORT or not dialect.binds):
            known[node] = dialect.choose(values[name], levels[name], [dialect.number(value) for value in node.value])
    return scalar(root, dialect, known)
