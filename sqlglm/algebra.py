"""Arithmetic on the columns of a row is written once, and runs as numpy (here) or as SQL (translation.lowering).

Equal expressions are the same object, so a shared subexpression is computed once. It is computed for every row,
whichever branch of a `where` uses it: write formulas that are defined on every row.
"""

from __future__ import annotations

import math
import operator
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, SupportsInt

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


class Expr:
    """An expression is a node of a graph of operations. Build nodes with the operators and this module's functions."""

    __slots__ = ("__weakref__", "args", "op", "value")
    __array_ufunc__ = None  # This makes a numpy scalar on the left defer to these operators.
    op: str
    args: tuple[Expr, ...]
    value: Any

    def __add__(self, other: Operand) -> Expr:
        other = lift(other)
        if self is ZERO:
            return other
        return self if other is ZERO else apply("add", self, other)

    def __sub__(self, other: Operand) -> Expr:
        other = lift(other)
        if self is other and self.op != "constant":
            return ZERO
        if other is ZERO:
            return self
        return -other if self is ZERO else apply("subtract", self, other)

    def __mul__(self, other: Operand) -> Expr:
        other = lift(other)
        if self is ZERO or other is ZERO:
            return ZERO
        if self is ONE:
            return other
        return self if other is ONE else apply("multiply", self, other)

    def __truediv__(self, other: Operand) -> Expr:
        other = lift(other)
        return self if other is ONE or self is ZERO else apply("divide", self, other)

    def __pow__(self, power: float) -> Expr:
        if power < 0:
            return 1 / self**-power
        if power in (0, 0.5, 1):
            return ONE if power == 0 else self if power == 1 else apply("sqrt", self)
        if power in (1.5, 2, 2.5, 3, 4):
            return self * self ** (power - 1)
        return apply("power", self, power)

    def __radd__(self, other: float) -> Expr:
        return lift(other) + self

    def __rsub__(self, other: float) -> Expr:
        return lift(other) - self

    def __rmul__(self, other: float) -> Expr:
        return lift(other) * self

    def __rtruediv__(self, other: float) -> Expr:
        return lift(other) / self

    def __neg__(self) -> Expr:
        return self if self is ZERO else self.args[0] if self.op == "negative" else apply("negative", self)

    def __abs__(self) -> Expr:
        return apply("absolute", self)

    def __lt__(self, other: Operand) -> Expr:
        return apply("less", self, other)

    def __le__(self, other: Operand) -> Expr:
        return apply("less_equal", self, other)

    def __gt__(self, other: Operand) -> Expr:
        return apply("less", other, self)

    def __ge__(self, other: Operand) -> Expr:
        return apply("less_equal", other, self)

    def __and__(self, other: Expr) -> Expr:
        return apply("logical_and", self, other)

    def __or__(self, other: Expr) -> Expr:
        return apply("logical_or", self, other)

    def __invert__(self) -> Expr:
        return apply("logical_not", self)

    def equals(self, other: Operand) -> Expr:
        return apply("equal", self, other)


Operand = Expr | float
_INTERNED: weakref.WeakValueDictionary[tuple[Any, ...], Expr] = weakref.WeakValueDictionary()


def _node(op: str, args: tuple[Expr, ...] = (), value: Any = None) -> Expr:
    """Return the one node with this operation, arguments and value, creating it if it does not yet exist."""
    key = (op, args, (value.dtype.str, value.tobytes()) if isinstance(value, np.ndarray) else value)
    node = _INTERNED.get(key)
    if node is None:
        node = Expr()
        node.op, node.args, node.value = op, args, value
        _INTERNED[key] = node
    return node


def lift(value: Operand) -> Expr:
    """Return a number as a DOUBLE constant, and an expression as it is."""
    return value if isinstance(value, Expr) else _node("constant", value=float(value))


def integer(value: SupportsInt) -> Expr:
    """Return an integer constant, for group keys and indices."""
    return _node("integer", value=int(value))


def column(name: str) -> Expr:
    return _node("column", value=name)


ZERO, ONE = lift(0), lift(1)


def _where(condition: Array, then: Any, otherwise: Any) -> Array:
    """Return np.where(condition, then, otherwise). Two scalars are looked up, with no branch to mispredict."""
    if np.ndim(then) or np.ndim(otherwise) or not np.ndim(condition):
        return np.where(condition, then, otherwise)
    return np.array([otherwise, then]).take(condition.view(np.uint8))


_NUMPY: dict[str, Callable[..., Any]] = {
    "to_integer": lambda x: np.asarray(x).astype(np.int64),
    "same": lambda value, _: value,
    "where": _where,
}


def apply(op: str, *operands: Operand) -> Expr:
    """Return the expression that applies the numpy function named `op` to the operands. Constants are folded."""
    args = tuple(map(lift, operands))
    if args[0].op == "constant" and op not in _NUMPY and all(arg.op == "constant" for arg in args):
        with np.errstate(all="ignore"):
            value = getattr(np, op)(*(arg.value for arg in args))
        return _node("truth", value=bool(value)) if isinstance(value, np.bool_) else lift(value)
    return _node(op, args)


def exp(x: Operand) -> Expr:
    return apply("exp", x)


def log(x: Operand) -> Expr:
    return apply("log", x)


def floor(x: Operand) -> Expr:
    return apply("floor", x)


def to_integer(x: Expr) -> Expr:
    """Return a whole-valued DOUBLE cast to a BIGINT."""
    return integer(x.value) if x.op == "constant" and math.isfinite(x.value) else apply("to_integer", x)


def where(condition: Expr, then: Operand, otherwise: Operand) -> Expr:
    then, otherwise = lift(then), lift(otherwise)
    if condition.op == "truth":
        return then if condition.value else otherwise
    return then if then is otherwise else _node("where", (condition, then, otherwise))


def indicator(condition: Expr) -> Expr:
    return where(condition, 1, 0)


def if_known(x: Expr, value: Operand) -> Expr:
    """Return `value`, or NULL where x is NULL and so does not equal itself. In numpy, NaN stands for NULL."""
    return where(x.equals(x), value, math.nan)


def minimum(a: Expr, b: Operand) -> Expr:
    """Return the smaller of a and b. Unlike SQL's LEAST, it is NULL where `a` is NULL."""
    return where(a > b, b, a)


def maximum(a: Expr, b: Operand) -> Expr:
    return where(a < b, b, a)


def lookup(values: Array, index: Expr) -> Expr:
    """Return the expression values[index], for a constant array and an index that counts from zero."""
    values = np.array(values).ravel()
    return lift(values[int(index.value)]) if index.op in ("constant", "integer") else _node("lookup", (index,), values)


def label(index: Expr, labels: Sequence[str]) -> Expr:
    """Return the expression labels[index], whose value is text. It runs only as SQL, and not in numpy."""
    return _node("label", (index,), tuple(labels))


def place_among(keys: Array, key: Expr) -> Expr:
    """Return the position of `key` among the sorted `keys`. It runs only in numpy: in SQL a join does the work."""
    return _node("place", (key,), np.array(keys))


def count_reached(x: Expr, edges: Array) -> Expr:
    """Return how many of a few `edges` are at or under x.

    Every edge is tested, with no nested branch, which suits an x that varies from row to row.
    """
    count = integer(0)
    for edge in edges:
        count = where(x >= edge, integer(1), integer(0)) + count
    return count


def edges_of(node: Expr) -> tuple[Expr, list[float]] | None:
    """Return the x and the edges from which `count_reached` built this node; None if it is not such a node."""
    tests = []
    while node.op == "add" and node.args[0].op == "where" and node.args[0].args[1:] == (integer(1), integer(0)):
        tests.append(node.args[0].args[0])
        node = node.args[1]
    is_one_test = all(each.op == "less_equal" and each.args[0].op == "constant" for each in tests)
    if node is not integer(0) or not is_one_test or len({each.args[1] for each in tests}) != 1:
        return None
    return tests[0].args[1], [each.args[0].value for each in tests]


def interval(x: Expr, cuts: Array, first: int = 0) -> Expr:
    """Return `first` plus the number of the sorted cuts that lie below x, as a binary search of nested cases."""
    if not len(cuts):
        return integer(first)
    half = len(cuts) // 2
    return where(x > cuts[half], interval(x, cuts[half + 1 :], first + half + 1), interval(x, cuts[:half], first))


def chosen(index: Expr, values: Sequence[Expr], first: int = 0) -> Expr:
    """Return values[index - first], as a binary search of nested cases."""
    if len(values) == 1:
        return values[0]
    half = len(values) // 2
    return where(
        index < integer(first + half), chosen(index, values[:half], first), chosen(index, values[half:], first + half)
    )


def chosen_alike(index: Expr, values: Sequence[Expr]) -> Expr:
    """Return values[index], where many of the values differ only in their constants. Do not differentiate the result.

    Such values become one expression that looks its constants up. With `chosen`, every row would compute the shared
    subexpressions of every value.
    """
    forms: dict[tuple[Any, ...], dict[int, list[Expr]]] = {}
    for place, value in enumerate(values):
        nodes = walk([value])
        at = {node: position for position, node in enumerate(nodes)}
        form = tuple((node.op, _merge_key(node), *map(at.get, node.args)) for node in nodes)
        forms.setdefault(form, {})[place] = nodes
    form_of, merged = np.zeros(len(values), int), []
    for number, alike in enumerate(forms.values()):
        form_of[list(alike)] = number
        merged.append(_merged(index, alike, len(values)))
    return chosen(lookup(form_of, index), merged)


def _merge_key(node: Expr) -> Any:
    """Return what two nodes must share, beyond their operation and arguments, for `chosen_alike` to merge them."""
    if node.op == "constant":
        return None if math.isfinite(node.value) else repr(node.value)
    return node.value.dtype.kind if node.op == "lookup" else None if node.op == "same" else node.value


def _merged(index: Expr, alike: Mapping[int, Sequence[Expr]], count: int) -> Expr:
    """Return one expression that stands for several of the same form, and looks up their constants by `index`.

    `alike` maps an index to the nodes of its expression, in the order of `walk`. Any other index under `count` gets the
    first expression.
    """
    own = np.zeros(count, int)
    own[list(alike)] = np.arange(len(alike))
    found: dict[Expr, Expr] = {}
    for nodes in zip(*alike.values(), strict=True):
        first, values = nodes[0], [node.value for node in nodes]
        arguments = [found[arg] for arg in first.args]
        if all(node is first for node in nodes):
            found[first] = first
        elif first.op == "constant":
            found[first] = lookup(np.array(values)[own], index)
        elif first.op == "lookup" and any(each is not first.value for each in values):
            starts = np.cumsum([0, *map(len, values)])
            found[first] = lookup(np.concatenate(values), lookup(starts[own], index) + arguments[0])
        else:
            found[first] = with_arguments(first, arguments)
    return found[first]


def search(x: Expr, cuts: Array) -> Expr:
    """Return how many of the sorted cuts lie below x. For many cuts, each round of the binary search is one lookup."""
    if len(cuts) < 64:
        return interval(x, cuts)
    rounds = len(cuts).bit_length()
    padded, index = np.append(cuts, np.full(2**rounds - 1 - len(cuts), 1e308)), integer(0)
    for stride in (2**power for power in range(rounds, 0, -1)):
        above = x > lookup(padded[stride // 2 - 1 :: stride], index)
        index = index * integer(2) + where(above, integer(1), integer(0))
    return index


def or_zero(x: Expr) -> Expr:
    """Return x with zero in place of NULL."""
    return call("COALESCE", x, ZERO)


# A "same" node has the value of its first argument. Its second argument says why the node is there: it is the
# expression in which `with_slope` gives a derivative, or the number of a `variable`, or _ROUGH.


def with_slope(value: Expr, argument: Expr, slope: Expr) -> Expr:
    """Return `value`, marked so that its derivative in `argument` is `slope`.

    Use it where differentiating the value's formula would be wasteful.
    """
    return value if value.op == "constant" else _node("same", (value, argument), slope)


def variable(value: Expr, number: int = 0) -> Expr:
    """Return `value` as a node of its own, which is not folded away, so that a derivative can be taken in it.

    `number` tells apart variables that have the same value.
    """
    return _node("same", (value, integer(number)), ZERO)


def roughly(value: Expr) -> Expr:
    """Return `value`, marked to say that an approximation would do, as in the start of a fit.

    A pass over groups of rows may then use each group's mean in its place.
    """
    return _node("same", (value, _ROUGH), ZERO)


def is_rough(node: Expr) -> bool:
    """Return whether `roughly` made this node, so that an approximation to its value would do."""
    return node.op == "same" and node.args[1] is _ROUGH


_ROUGH = integer(-1)


def with_arguments(node: Expr, arguments: Sequence[Expr]) -> Expr:
    """Return a node with this node's operation and these arguments."""
    return _node(node.op, tuple(arguments), node.value)


def call(function: str, *args: Expr) -> Expr:
    """Return a call of a SQL function that only the database knows, such as a registered UDF."""
    return _node("call", args, function)


def total(terms: Iterable[Expr]) -> Expr:
    """Return the sum of the terms, paired off as a balanced tree, since SQL parsers refuse long chains."""
    level = [term for term in terms if term is not ZERO]
    while len(level) > 1:
        level = [level[i] + level[i + 1] if i + 1 < len(level) else level[i] for i in range(0, len(level), 2)]
    return level[0] if level else ZERO


def polynomial(x: Expr, coefficients: Sequence[Expr | float]) -> Expr:
    """Return c0 + c1 x + c2 x^2 + ... for the coefficients c, by Horner's rule."""
    result = ZERO
    for coefficient in reversed(coefficients):
        result = result * x + coefficient
    return result


def walk(roots: Iterable[Expr]) -> list[Expr]:
    """Return the roots and every node under them, each once and after its arguments."""
    done: dict[Expr, None] = {}
    stack = list(roots)[::-1]
    while stack:
        for arg in stack[-1].args:
            if arg not in done:
                stack.append(arg)
                break
        else:
            done[stack.pop()] = None
    return list(done)


def columns_of(roots: Iterable[Expr]) -> list[str]:
    return [node.value for node in walk(roots) if node.op == "column"]


Call = tuple[Callable[..., Any], Sequence[Expr]]  # a function, and the nodes whose values it takes


class Program:
    """A program is a list of numpy calls that computes some expressions, laid out once to be run on many batches.

    Each intermediate value is freed after its last use.
    """

    def __init__(self, roots: Sequence[Expr]) -> None:
        self.roots, nodes = roots, walk(roots)
        self.columns = [node.value for node in nodes if node.op == "column"]
        self._leaves, calls, kept = [node for node in nodes if not node.args], self._calls(nodes), set(roots)
        last_user = {arg: node for node, (_, args) in calls.items() for arg in args}
        self._steps = [
            (node, function, args, {arg for arg in args if last_user[arg] is node and arg not in kept})
            for node, (function, args) in calls.items()
        ]

    def _calls(self, nodes: Sequence[Expr]) -> dict[Expr, Call]:
        """Return the function and the argument nodes that compute each inner node, in the order in which they run."""
        return {node: (numpy_function(node), node.args) for node in nodes if node.args}

    def __call__(self, columns: Mapping[str, Any]) -> list[Any]:
        """Return the value of each root expression on these columns. One that reads no column is a scalar."""
        values = {node: columns[node.value] if node.op == "column" else node.value for node in self._leaves}
        with np.errstate(all="ignore"):
            for node, function, args, spent in self._steps:
                values[node] = function(*[values[arg] for arg in args])
                for arg in spent:
                    del values[arg]
        return [values[root] for root in self.roots]


def numpy_function(node: Expr) -> Callable[..., Any]:
    if node.op in ("lookup", "place"):
        return node.value.take if node.op == "lookup" else node.value.searchsorted
    return _NUMPY.get(node.op) or getattr(np, node.op)


def evaluate(roots: Sequence[Expr], **columns: Any) -> list[Array]:
    """Return the values of the expressions on numpy columns, each broadcast to the columns' common shape."""
    shape = np.broadcast_shapes(*(np.shape(value) for value in columns.values()))
    return [np.broadcast_to(value, shape) for value in Program(roots)(columns)]


def substitute(roots: Sequence[Expr], values: Mapping[Expr, Expr]) -> list[Expr]:
    """Return the expressions with each node in `values` replaced by its entry, and simplified again.

    Do not differentiate the results: they lose any derivatives that `with_slope` or `variable` declared.
    """
    results: dict[Expr, Expr] = {}
    for node in walk(roots):
        args = [results[arg] for arg in node.args]
        if node in values or not args:
            results[node] = values.get(node, node)
        elif node.op == "lookup":
            results[node] = lookup(node.value, *args)
        elif node.op in ("place", "call", "label"):
            results[node] = with_arguments(node, args)
        else:
            results[node] = _REBUILD[node.op](*args) if node.op in _REBUILD else apply(node.op, *args)
    return [results[root] for root in roots]


_REBUILD: dict[str, Callable[..., Expr]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negative": operator.neg,
    "where": where,
    "same": lambda value, _: value,
}


def derivative(root: Expr, by: Expr) -> Expr:
    """Return the symbolic derivative d root / d by, where `by` is any node of the graph."""
    slopes: dict[Expr, Expr] = {}
    for node in walk([root]):
        inner = [slopes[arg] for arg in node.args]
        constant = all(slope is ZERO for slope in inner) or node.op not in _CHAIN_RULES
        slopes[node] = ONE if node is by else ZERO if constant else _CHAIN_RULES[node.op](node, *node.args, *inner)
    return slopes[root]


# Each rule takes the node f, its arguments, and their derivatives. Comparisons and floor have none.
_CHAIN_RULES: dict[str, Callable[..., Expr]] = {
    "add": lambda f, a, b, da, db: da + db,
    "subtract": lambda f, a, b, da, db: da - db,
    "multiply": lambda f, a, b, da, db: da * b + a * db,
    "divide": lambda f, a, b, da, db: (da - f * db) / b,
    "negative": lambda f, a, da: -da,
    "absolute": lambda f, a, da: where(a < 0, -da, da),
    "exp": lambda f, a, da: f * da,
    "log": lambda f, a, da: da / a,
    "sqrt": lambda f, a, da: 0.5 * da / f,
    "power": lambda f, a, b, da, db: b * (a ** (b.value - 1) if b.op == "constant" and b.value > 1 else f / a) * da,
    "arctan2": lambda f, a, b, da, db: (b * da - a * db) / (a * a + b * b),
    "same": lambda f, value, a, dvalue, da: f.value * da,
    "where": lambda f, c, a, b, dc, da, db: where(c, da, db),
}
