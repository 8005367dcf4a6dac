"""Expression graphs become SQL here. A subexpression used twice is computed once, as a column of a subquery."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace

from sqlglot import exp

from sqlglm.algebra import Expr, walk
from sqlglm.errors import SqlglmError
from sqlglm.translation.base import SHORTER_SQL, Dialect
from sqlglm.translation.trees import ALL, Tree, cast, function, node, select

# Every dialect spells these alike. Text is cheaper to build than a tree, which counts in a small fit.
_OPERATORS = {
    "add": "+",
    "subtract": "-",
    "multiply": "*",
    "less": "<",
    "less_equal": "<=",
    "equal": "=",
    "logical_and": "AND",
    "logical_or": "OR",
}
_FUNCTIONS: dict[str, Callable[..., Tree]] = {
    "same": lambda value, _: value,
    "negative": lambda a: exp.Paren(this=exp.Neg(this=a)),
    "logical_not": lambda a: exp.Paren(this=exp.Not(this=a)),
    "absolute": lambda a: exp.Abs(this=a),
    "sqrt": lambda a: exp.Sqrt(this=a),
    "floor": lambda a: exp.Floor(this=a),
    "power": lambda a, b: function("POWER", a, b),
    "arctan2": lambda a, b: exp.Atan2(this=a, expression=b),
    "to_integer": lambda a: cast(a, "bigint"),
    "where": lambda condition, a, b: exp.Case(ifs=[exp.If(this=condition, true=a)], default=b),
}
_CONDITIONS = ("less", "less_equal", "equal", "logical_and", "logical_or", "logical_not", "truth")
_MAX_LENGTH = 1_000_000  # An expression written out to more characters than this is refused.
# A constant with more decimal places than this is taken for an estimate, which changes from pass to pass.
_DIGITS_OF_A_FORMULA = 4


@dataclass(frozen=True)
class Lowered:
    """Lowered expressions are SQL: the `outputs`, and the layers of named subexpressions that those use."""

    layers: list[dict[str, Tree]]  # named values; each layer uses only those before it
    outputs: list[Tree]
    nodes: dict[str, Expr]  # the expression that each name stands for

    def over(self, source: Tree, dialect: Dialect) -> Tree:
        """Return a query of `source` with every named subexpression added as a column, by a subquery for each layer."""
        for layer in self.layers:
            source = dialect.layer(select({**ALL, **layer}, source))
        return source


def lower(
    roots: Sequence[Expr], dialect: Dialect, known: Mapping[Expr, Tree] | None = None, share: bool = True
) -> Lowered:
    """Return the SQL of the expressions, with a name for each subexpression that is used twice or nested too deeply.

    `known` gives the SQL of chosen nodes. Any other column node is the SQL column of its name. If `share` is false,
    nothing is named, and a subexpression is written out at each use.
    """
    known = known or {}
    order = walk(roots)
    uses = Counter([*roots, *(arg for parent in order for arg in parent.args)])
    layers: list[dict[str, Tree]] = []
    trees: dict[Expr, Tree] = {}
    nodes: dict[str, Expr] = {}
    needs: dict[Expr, int] = {}  # how many layers must lie beneath the node
    nesting: dict[Expr, int] = {}
    for count, current in enumerate(order):
        tree = known.get(current) or _translate(current, [trees[arg] for arg in current.args], dialect)
        needs[current] = max((needs[arg] for arg in current.args), default=0)
        nesting[current] = 1 + max((nesting[arg] for arg in current.args), default=0)
        if current.args and (uses[current] > 1 or nesting[current] > dialect.most_nesting):
            nesting[current] = 0
            if share:
                if needs[current] == len(layers):
                    layers.append({})
                name = f"sqlglm_{count}"
                layers[needs[current]][name], tree = tree, name
                nodes[name] = current
                needs[current] += 1
            else:
                tree = dialect.render(tree)
                if len(tree) > _MAX_LENGTH:
                    raise SqlglmError(
                        f"{dialect.title} cannot name a value within an expression, and this model's would run to over "
                        f"{_MAX_LENGTH:,} characters. {SHORTER_SQL}"
                    )
        trees[current] = tree
    return Lowered(layers, [trees[root] for root in roots], nodes)


def lower_for_pass(roots: Sequence[Expr], dialect: Dialect) -> Lowered:
    """Return the SQL of the expressions, as `lower` does, for a query that is run again with other coefficients.

    On an engine that compiles its queries, the constants that change from pass to pass become parameters. Passes that
    differ only in their coefficients then share their compiled code.
    """
    if not dialect.most_parameters:
        return lower(roots, dialect)
    constants = (each for each in walk(roots) if each.op == "constant" and math.isfinite(each.value))
    changing = [each for each in constants if each.value != round(each.value, _DIGITS_OF_A_FORMULA)]
    if not 0 < len(changing) <= dialect.most_parameters:
        return lower(roots, dialect)
    names = {each: f"sqlglm_parameter{place}" for place, each in enumerate(changing)}
    lowered = lower(roots, dialect, names)
    return replace(lowered, layers=[{name: dialect.parameter(c.value) for c, name in names.items()}, *lowered.layers])


def scalar(root: Expr, dialect: Dialect, known: Mapping[Expr, Tree], inline: bool = False, joins: bool = False) -> str:
    """Return the expression as the text of one self-contained SQL expression.

    `known` gives the SQL of chosen nodes, and `joins` says that some of that is a subquery. A shared subexpression is
    named if the dialect can do so, unless `inline` asks for it to be written out at each use.
    """
    share = dialect.binds and not inline and (dialect.binds_with_joins or not joins)
    lowered, let = lower([root], dialect, known, share), dialect.let_with_joins if joins else dialect.let
    return dialect.render(let(lowered.layers, lowered.outputs[0]) if lowered.layers else lowered.outputs[0])


def repeats(root: Expr) -> float:
    """Return how many times more nodes the expression has if each shared subexpression is written out at every use."""
    sizes: dict[Expr, int] = {}
    for each in walk([root]):
        sizes[each] = 1 + sum(sizes[arg] for arg in each.args)
    return sizes[root] / len(sizes)


def sql_types(root: Expr, integers: Collection[str]) -> dict[Expr, str]:
    """Return each node's SQL type: "boolean", "integer" or "float". `integers` names the columns that hold integers."""
    found: dict[Expr, str] = {}
    for each in walk([root]):
        if each.op in _CONDITIONS:
            found[each] = "boolean"
        elif each.op in ("add", "subtract", "multiply", "negative", "where"):
            found[each] = "float" if any(found[arg] == "float" for arg in each.args[-2:]) else "integer"
        else:
            is_whole_entry = each.op == "lookup" and each.value.dtype.kind != "f"
            is_whole = each.op in ("integer", "to_integer") or (each.op == "column" and each.value in integers)
            found[each] = "integer" if is_whole or is_whole_entry else "float"
    return found


def _translate(current: Expr, operands: list[Tree], dialect: Dialect) -> Tree:
    """Return the SQL of one node, given the SQL of its arguments as `operands`."""
    if current.op in _OPERATORS:
        return f"({dialect.render(operands[0])} {_OPERATORS[current.op]} {dialect.render(operands[1])})"
    args = list(map(node, operands))
    match current.op:
        case "column":
            return current.value
        case "constant":
            return "NULL" if math.isnan(current.value) else dialect.render(dialect.number(current.value))
        case "integer":
            return f"({current.value})" if current.value < 0 else str(current.value)
        case "truth":
            return "(1 = 1)" if current.value else "(1 = 0)"
        case "lookup":
            return dialect.lookup(current.value, args[0])
        case "label":
            return dialect.choose(args[0], range(len(current.value)), list(map(dialect.literal, current.value)))
        case "call" if current.value == "struct":
            fields = (exp.PropertyEQ(this=exp.to_identifier(f"f{i}"), expression=arg) for i, arg in enumerate(args))
            return exp.Struct(expressions=list(fields))
        case "call" if current.value == "list":
            return dialect.list_of(list(map(dialect.render, operands)))
        case "call":
            return function(current.value, *args)
        case "exp":
            return dialect.exponential(args[0])
        case "log":
            return dialect.logarithm(args[0])
        case "divide":
            return dialect.quotient(*args)
        case op:
            return _FUNCTIONS[op](*args)
