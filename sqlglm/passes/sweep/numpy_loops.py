"""The loops of compiled_loops.c in plain numpy, for where there was no compiler.

An axis is each row's code, and how many codes there are. Some axes give a row a cell in their grid, in C order. A code
outside its range is an IndexError. A term is up to three columns of doubles, and stands for their product.
"""

from __future__ import annotations

import functools

import numpy as np

from sqlglm.algebra import Array

Axes = tuple[tuple[Array, int], ...]
Term = tuple[Array, ...]
# This is 2^64 over the golden ratio. Multiplying by it spreads keys evenly over the top bits.
_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)


def combine(axes: Axes, out: Array) -> None:
    """Write to `out` each row's cell in the grid of several axes of codes."""
    out[:] = _cells(axes)


def add_up(addends: tuple[tuple[Array, Axes, Term], ...], out: Array) -> None:
    """Write to `out` each row's linear predictor: the sum, over the addends, of its cell's value times its term."""
    out[:] = 0
    for values, axes, term in addends:
        out += functools.reduce(np.multiply, term, values.take(_cells(axes)))


def tabulate(rows: int, terms: tuple[Term, ...], tables: tuple[tuple[Array, Axes], ...]) -> None:
    """Add each row's terms to its cell in each table, which has a row for each cell and a column for each term."""
    cells = [_cells(axes) for _, axes in tables]
    for place, term in enumerate(terms):
        values = functools.reduce(np.multiply, term) if term else np.ones(rows)
        for (table, axes), cell in zip(tables, cells, strict=True):
            sums = table.reshape(-1, len(terms))[:, place]
            if axes:
                np.add.at(sums, cell, values)
            else:
                sums += values.sum()


def encode(keys: Array, codes: Array, slots: Array, known: Array, counts: Array, size: int) -> tuple[int, int]:
    """Write each key's position among the first `size` known keys to `codes`, and count it. A new key is added.

    The loop stops at a new key for which there is no room. Return how many rows were done, and how many keys are now
    known. `slots` is a hash table of the positions plus 1.
    """
    entries = slots[_probe(keys, slots, known)].astype(np.intp)
    unknown = np.flatnonzero(entries == 0)
    firsts = np.sort(unknown[np.unique(keys[unknown], return_index=True)[1]])
    room = len(known) - size
    done, new = int(firsts[room]) if len(firsts) > room else len(keys), keys[firsts[:room]]
    waiting = np.arange(size, size + len(new))
    known[waiting] = new
    while len(waiting):  # Where several keys want one empty slot, one gets it and the others try again.
        wanted = _probe(known[waiting], slots, known)
        slots[wanted] = waiting + 1
        waiting = waiting[slots[wanted] != waiting + 1]
    entries[unknown] = slots[_probe(keys[unknown], slots, known)]
    codes[:done] = entries[:done] - 1
    np.add.at(counts, entries[:done] - 1, 1)
    return done, size + len(new)


def _probe(keys: Array, slots: Array, known: Array) -> Array:
    """Return, for each key, the slot of the hash table that has it, or else the empty slot where it belongs."""
    spread = (keys * _GOLDEN_RATIO) >> np.uint64(65 - len(slots).bit_length())
    places = np.where(keys < len(slots), keys, spread).astype(np.intp)
    seeking = np.flatnonzero(slots[places])
    while len(seeking := seeking[known[slots[places[seeking]] - 1] != keys[seeking]]):
        places[seeking] = (5 * places[seeking] + 1) % len(slots)
        seeking = seeking[slots[places[seeking]] != 0]
    return places


def _cells(axes: Axes) -> Array:
    """Return each row's cell in the grid of the axes, in C order. Raise IndexError for a code outside its range."""
    cells = np.zeros((), np.intp)
    for codes, size in axes:
        if len(codes) and not 0 <= codes.min() <= codes.max() < size:
            raise IndexError("A row's cell is outside its table.")
        cells = cells * size + codes.astype(np.intp) if cells.ndim else codes.astype(np.intp)
    return cells
