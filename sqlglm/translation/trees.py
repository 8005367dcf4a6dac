"""Short ways to build sqlglot's syntax trees. A `str` in place of a tree is SQL already in the right dialect."""

from collections.abc import Iterable, Mapping, Sequence

from sqlglot import exp

Tree = exp.Expr | str
ALL = {"*": "*"}


def node(tree: Tree) -> exp.Expr:
    """Return a tree as a sqlglot node. A string is wrapped so that it is written out unchanged."""
    return exp.Var(this=tree) if isinstance(tree, str) else tree


def render(tree: Tree, dialect: str) -> str:
    return tree if isinstance(tree, str) else tree.sql(dialect, copy=False, comments=False)


def function(name: str, *arguments: Tree) -> exp.Expr:
    return exp.Anonymous(this=name, expressions=[node(argument) for argument in arguments])


def cast(tree: Tree, sql_type: str) -> exp.Expr:
    return exp.Cast(this=node(tree), to=exp.DataType.build(sql_type))


def type_name(sql_type: str, dialect: str) -> str:
    """Return the name of a DuckDB type as the dialect spells it."""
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
    """Return a SELECT of the named items from `source`, on the rows that meet all the conditions.

    Each of `groups` is a list of columns to group by, and several make GROUPING SETS. A source that is a query is given
    the name `alias`.
    """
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
    """Return the select items that pass the named columns through unchanged."""
    return {name: name for name in names}


def _item(name: str, tree: Tree) -> exp.Expr:
    if isinstance(tree, str):
        return node(tree if tree == name else f"{tree} AS {name}")
    return exp.Alias(this=tree, alias=node(name))


def _all_of(conditions: Sequence[exp.Expr]) -> exp.Expr:
    """Return the AND of the conditions as a balanced tree, so that many conditions do not nest deeply."""
    if len(conditions) == 1:
        return conditions[0]
    half = len(conditions) // 2
    return exp.And(this=_all_of(conditions[:half]), expression=_all_of(conditions[half:]))
