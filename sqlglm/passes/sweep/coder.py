"""Small whole numbers for 64-bit keys."""

from __future__ import annotations

import threading

import numpy as np

from sqlglm.algebra import Array
from sqlglm.passes import sweep

_FIRST_CAPACITY = 256
_SLOTS_A_KEY = 4  # at most a quarter of the slots are full, so that a key is seldom in its second choice
_FEWEST_SLOTS = 2**13  # a factor's few levels then hardly ever meet


class Coder:
    """Numbers keys from 0 in the order in which it meets them, and counts their rows. Threads may share one."""

    size: int  # of the keys met so far
    _known: Array
    _counts: Array

    def __init__(self, known: Array | None = None) -> None:
        """Given the keys that are known, which must differ, it takes no others."""
        self._is_closed, self._lock = known is not None, threading.Lock()
        known = np.zeros(0, np.uint64) if known is None else as_keys(known)
        self._rebuild(known, np.zeros(len(known), np.int64), len(known) if self._is_closed else _FIRST_CAPACITY)

    @property
    def keys(self) -> Array:
        """Each code's key."""
        return self._known[: self.size]

    @property
    def counts(self) -> Array:
        return self._counts[: self.size]

    def codes(self, values: Array) -> Array:
        """Each value's code, in the narrowest type that holds them all. An unknown one is a KeyError."""
        keys, codes, start = as_keys(values), np.empty(len(values), np.uint32), 0
        with self._lock:
            while (start := start + self._encode(keys[start:], codes[start:])) < len(keys):
                if self._is_closed:
                    raise KeyError(values[start])
                self._rebuild(self.keys, self.counts, 4 * self.size)
        return codes.astype(code_type(self.size), copy=False)

    def _encode(self, keys: Array, codes: Array) -> int:
        done, self.size = sweep.loops.encode(keys, codes, self._slots, self._known, self._counts, self.size)
        return done

    def _rebuild(self, keys: Array, counts: Array, capacity: int) -> None:
        slots = max(2 ** (_SLOTS_A_KEY * capacity - 1).bit_length(), _FEWEST_SLOTS)
        self._slots, self.size = np.zeros(slots, np.uint32), 0
        self._known, self._counts = np.zeros(capacity, np.uint64), np.zeros(capacity, np.int64)
        self._encode(keys, np.empty(len(keys), np.uint32))
        self._counts[: len(counts)] = counts


def as_keys(values: Array) -> Array:
    """Whole numbers or doubles as 64 bits, which are equal just where the values are."""
    if values.dtype.kind == "f":
        return np.add(values, 0.0, dtype=float).view(np.uint64)  # which turns -0 into 0
    return np.ascontiguousarray(values if values.itemsize == 8 else values.astype(np.int64)).view(np.uint64)


def code_type(count: int) -> type:
    """The narrowest type for codes from 0 to under this."""
    return np.uint8 if count <= 2**8 else np.uint16 if count <= 2**16 else np.uint32
