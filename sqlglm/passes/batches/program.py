"""The evaluation of expressions over a batch, in which a whole linear predictor is one call of the sweep."""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sqlglm.algebra import Array, Call, Expr, Program, apply, edges_of, numpy_function
from sqlglm.passes import sweep

Axis = tuple[Expr, int]  # a code, and how many values it has
_ARITHMETIC = {"add", "subtract", "multiply", "divide", "negative", "absolute", "exp", "log", "sqrt"}


@dataclass(frozen=True)
class _Addend:
    """One term of a linear predictor: the entry of `values` at the row's cell in `axes`, times any `factors`."""

    values: Array
    axes: tuple[Axis, ...] = ()
    factors: tuple[Expr, ...] = ()


class BatchProgram(Program):
    """A program that evaluates expressions over a batch, with sums of lookups fused and arrays reused.

    A batch holds its codes in narrow types, so they are widened for any arithmetic that numpy does.
    """

    def _calls(self, nodes: Sequence[Expr]) -> dict[Expr, Call]:
        uses, varying = Counter([*self.roots, *(arg for node in nodes for arg in node.args)]), set[Expr]()
        for node in nodes:
            if node.op == "column" or not varying.isdisjoint(node.args):
                varying.add(node)
        unshared = {node for node in varying if uses[node] == 1}
        needed, backwards = set(self.roots), []
        for node in (node for node in reversed(nodes) if node.args and node in needed):
            fused = _fused(node, unshared) if node in varying and (node.op == "add" or _is_lookup(node)) else None
            args = [apply("positive", arg) if arg.op == "column" else arg for arg in node.args]
            backwards.append((node, fused or (numpy_function(node), args)))
            if not fused:
                backwards += [
                    (wide, (widened, [arg])) for wide, arg in zip(args, node.args, strict=True) if wide is not arg
                ]
            needed.update(fused[1] if fused else node.args)
        return _in_place(dict(reversed(backwards)), self.roots)


def _in_place(calls: dict[Expr, Call], roots: Sequence[Expr]) -> dict[Expr, Call]:
    """Return the calls, changed to write each result over an argument that is spent and still in the cache."""
    last_user = {arg: node for node, (_, args) in calls.items() for arg in args}
    held = {*roots, *(node.args[0] for node in calls if node.op == "same")}  # "same" gives its argument a second name
    for node, (function, args) in calls.items():
        if node.op in _ARITHMETIC and isinstance(function, np.ufunc):
            spent = (
                i for i, arg in enumerate(args) if arg.op in _ARITHMETIC and last_user[arg] is node and arg not in held
            )
            if (place := next(spent, None)) is not None:
                calls[node] = functools.partial(_overwriting, function, place), args
    return calls


def _overwriting(function: np.ufunc, place: int, *arguments: Any) -> Any:
    """Call a ufunc, writing its result over the argument at `place` if that is an array of floats."""
    is_spare = isinstance(spent := arguments[place], np.ndarray) and spent.ndim and spent.dtype == float
    return function(*arguments, out=spent if is_spare else None)


def widened(values: Any) -> Any:
    """Return unsigned codes as full signed integers, so that arithmetic cannot wrap around. Leave others alone."""
    return values.astype(np.intp) if isinstance(values, np.ndarray) and values.dtype.kind == "u" else values


def as_floats(values: Any, rows: int) -> Array:
    return np.ascontiguousarray(values, float) if np.ndim(values) else np.full(rows, values, float)


def as_codes(values: Any, rows: int) -> Array:
    if not np.ndim(values):
        return np.full(rows, values, np.intp)
    return np.ascontiguousarray(values if values.dtype.kind in "iu" else values.astype(np.intp))


def _fused(node: Expr, unshared: Collection[Expr]) -> Call | None:
    """Return one call that computes a whole subexpression, with its arguments; None if the node has no such form.

    The forms are a count of edges reached, a lookup, and a sum with two or more terms that have coefficients.
    """
    if counted := edges_of(node):
        return functools.partial(_count_reached, counted[1]), [counted[0]]
    found = {
        term: _addend(term, unshared, is_free=term is node or term in unshared) for term in set(_terms(node, unshared))
    }
    if node.op == "add" and sum(each is not None and bool(each.axes or each.factors) for each in found.values()) < 2:
        return None
    addends = [found[term] or _Addend(np.ones(1), factors=(term,)) for term in _terms(node, unshared)]
    args = list(dict.fromkeys(arg for each in addends for arg in (*(code for code, _ in each.axes), *each.factors)))

    def add_up(*arguments: Any) -> Array:
        values, rows = dict(zip(args, arguments, strict=True)), next(len(each) for each in arguments if np.ndim(each))
        bound = tuple(
            (
                each.values,
                tuple((as_codes(values[code], rows), size) for code, size in each.axes),
                tuple(as_floats(values[factor], rows) for factor in each.factors),
            )
            for each in addends
        )
        sweep.loops.add_up(bound, result := np.empty(rows))
        return result

    return add_up, args


def _count_reached(edges: Sequence[float], x: Array) -> Array:
    count = np.zeros(len(x), np.min_scalar_type(len(edges)))
    for edge in edges:
        count += (x >= edge).view(np.uint8)
    return count.astype(np.intp)


def _terms(node: Expr, unshared: Collection[Expr]) -> Iterator[Expr]:
    """Yield the terms of a sum, opening any inner sum that no other expression uses."""
    for term in node.args if node.op == "add" else [node]:
        yield from _terms(term, unshared) if term.op == "add" and term in unshared else [term]


def _addend(term: Expr, unshared: Collection[Expr], is_free: bool) -> _Addend | None:
    """Return a term as a constant or looked-up coefficient times at most one value; None if it has another form.

    Only a term that `is_free`, which means that nothing else needs its value, is taken apart.
    """
    if term.op == "constant":
        return _Addend(np.array([term.value]))
    if is_free and _is_lookup(term):
        return _Addend(term.value, _axes(term.args[0], len(term.value)))
    if is_free and term.op == "multiply":
        for coefficient, factor in (term.args, term.args[::-1]):
            if coefficient.op != "multiply" and (found := _addend(coefficient, unshared, coefficient in unshared)):
                return _Addend(found.values, found.axes, (factor,))
    return None


def _is_lookup(node: Expr) -> bool:
    return node.op == "lookup" and node.value.dtype == float


def _axes(index: Expr, cells: int) -> tuple[Axis, ...]:
    """Take an index from `Design.cell` apart into the factors' codes, each with its number of levels."""
    if index.op == "add" and index.args[0].op == "multiply" and index.args[1].op == "column":
        (leading, size), code = index.args[0].args, index.args[1]
        if size.op == "integer" and size.value > 1 and cells % size.value == 0:
            return (*_axes(leading, cells // size.value), (code, size.value))
    return ((index, cells),)
