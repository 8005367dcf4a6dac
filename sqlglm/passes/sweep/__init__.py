"""The loops over a batch's rows: in C where the package was built with a compiler, and otherwise in numpy."""

from __future__ import annotations

from importlib import import_module
from types import ModuleType

from sqlglm.passes.sweep import numpy_loops

BLOCK = 4  # A table has one sum in each cell, or a multiple of this many, which the compiled loops add as one vector.

try:
    loops: ModuleType = import_module("sqlglm.passes.sweep.compiled_loops")
except ImportError:
    loops = numpy_loops


def name() -> str:
    """Return the words for the loops that are in use, compiled or numpy's, as a fit's summary gives them."""
    return "the numpy sweep" if loops is numpy_loops else "the compiled sweep"
