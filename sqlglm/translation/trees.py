"""Short ways to build sqlglot trees. A `str` here is SQL that was already generated for the dialect."""

from collections.abc import Iterable, Mapping, Sequence

from sqlglot import exp

Tree = exp.Expr | str
ALL = {"*": "*"}


def node(tree: Tree) -> exp.Expr:
    return exp.Var(this=tree) if isinstance(tree, str) else tree


def render(tree: Tree, dialect: str) -> str:
    return tree if isinstance(tree, str) else tree.sql(dialect, copy=False, comments=False)


def function(name: str, *arguments: Tree) -> exp.Expr:
    return exp.Anonymous(this=name, expressions=[node(argument) for argument in arguments])


def cast(tree: Tree, sql_type: str) -> exp.Expr:
    return exp.Cast(this=node(tree), to=exp.DataType.build(sql_type))


def type_name(sql_type: str, dialect: str) -> str:
    """A DuckDB type as the dialect spells it."""
    return sql_type if dialect == "duckdb" else exp.DataType.build(sql_type, dialect="duckdb").sql(dialect)


def subquery(query: Tree, alias: str) -> exp.Expr:
    return exp.Subquery(this=node(query), alias=exp.TableAlias(this=exp.to_identifier(alias)))


def select(
    items: Mapping[str, Tree],
    source: Tree | None,
    conditions: Iterable[Tree] = (),
    groups: Sequence[Sequence[str]] = (),
    limit: int | None = None,
    alias: str = "t",
) -> exp.Select:
    """SELECT items FROM source WHERE all the conditions, grouped by each of the sets of column names."""
    query = exp.Select(expressions=[_item(name, tree) for name, tree in items.items()])
    if source is not None:
        query.set("from_", exp.From(this=subquery(source, alias) if isinstance(source, exp.Query) else node(source)))
    if wrapped := [exp.Paren(this=node(condition)) for condition in conditions]:
        query.set("where", exp.Where(this=_all_of(wrapped)))
    if len(groups) > 1:
        sets = [exp.Tuple(expressions=[node(name) for name in names]) for names in groups]
        query.set("group", exp.Group(expressions=[exp.GroupingSets(expressions=sets)]))
    elif groups and groups[0]:
        query.set("group", exp.Group(expressions=[node(name) for name in groups[0]]))
    if limit is not None:
        query.set("limit", exp.Limit(expression=node(str(limit))))
    return query


def named(names: Iterable[str]) -> dict[str, Tree]:
    """Select items that pass columns through."""
    return {name: name for name in names}


def _item(name: str, tree: Tree) -> exp.Expr:
    if isinstance(tree, str):
        return node(tree if tree == name else f"{tree} AS {name}")
    return exp.Alias(this=tree, alias=node(name))


def _all_of(conditions: Sequence[exp.Expr]) -> exp.Expr:
    if len(conditions) == 1:
        return conditions[0]
    half = len(conditions) // 2
    return exp.And(this=_all_of(conditions[:half]), expression=_all_of(conditions[half:]))
