"""The coding of 64-bit keys as small whole numbers, by a hash table."""

from __future__ import annotations

import threading

import numpy as np

from sqlglm.algebra import Array
from sqlglm.passes import sweep

_FIRST_CAPACITY = 256  # Most factors have fewer levels than this, and so never need the table rebuilt.
_SLOTS_A_KEY = 4  # At most a quarter of the slots are full, so that a key is seldom displaced from its first.
_FEWEST_SLOTS = 2**13  # Among this many slots, a factor's few levels hardly ever collide.


class Coder:
    """Numbers 64-bit keys from 0 in the order in which it meets them, and counts their rows. Threads may share one."""

    size: int  # the number of keys met so far
    _known: Array
    _counts: Array

    def __init__(self, known: Array | None = None) -> None:
        """Start with no keys; or with the distinct keys in `known`, in which case any other key is refused."""
        self._is_closed, self._lock = known is not None, threading.Lock()
        known = np.zeros(0, np.uint64) if known is None else as_keys(known)
        self._rebuild(known, np.zeros(len(known), np.int64), len(known) if self._is_closed else _FIRST_CAPACITY)

    @property
    def keys(self) -> Array:
        """The keys that have been met, in the order of their codes."""
        return self._known[: self.size]

    @property
    def counts(self) -> Array:
        return self._counts[: self.size]

    def codes(self, values: Array) -> Array:
        """Return each value's code, in the narrowest type. A new value is a KeyError if the keys are fixed."""
        keys, codes, start = as_keys(values), np.empty(len(values), np.uint32), 0
        with self._lock:
            while (start := start + self._encode(keys[start:], codes[start:])) < len(keys):
                if self._is_closed:
                    raise KeyError(values[start])
                self._rebuild(self.keys, self.counts, 4 * self.size)
        return codes.astype(code_type(self.size), copy=False)

    def _encode(self, keys: Array, codes: Array) -> int:
        """Write the keys' codes until the table has no room for a new key, and return how many were written."""
        done, self.size = sweep.loops.encode(keys, codes, self._slots, self._known, self._counts, self.size)
        return done

    def _rebuild(self, keys: Array, counts: Array, capacity: int) -> None:
        """Make a new hash table with room for `capacity` keys, in which the given keys have their codes and counts."""
        slots = max(2 ** (_SLOTS_A_KEY * capacity - 1).bit_length(), _FEWEST_SLOTS)
        self._slots, self.size = np.zeros(slots, np.uint32), 0
        self._known, self._counts = np.zeros(capacity, np.uint64), np.zeros(capacity, np.int64)
        self._encode(keys, np.empty(len(keys), np.uint32))
        self._counts[: len(counts)] = counts


def as_keys(values: Array) -> Array:
    """Return whole numbers or doubles as 64-bit keys, which are equal just where the values are."""
    if values.dtype.kind == "f":
        return np.add(values, 0.0, dtype=float).view(np.uint64)  # Adding zero turns -0 into 0.
    return np.ascontiguousarray(values if values.itemsize == 8 else values.astype(np.int64)).view(np.uint64)


def code_type(count: int) -> type:
    """Return the narrowest unsigned type that holds the codes from 0 to under `count`."""
    return np.uint8 if count <= 2**8 else np.uint16 if count <= 2**16 else np.uint32
