"""The modules of scipy, each imported at its first use, since importing them takes longer than a small fit does."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from sqlglm.libraries import blas

__all__ = ["csgraph", "interpolate", "linalg", "optimize", "sparse", "sparse_linalg", "special"]


class _LazyModule:
    """A stand-in for one of scipy's modules, which imports the module when an attribute is first read."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._module: Any = None

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # tools that inspect a module ask for such names, and should not cause an import
            raise AttributeError(name)
        if self._module is None:
            self._module = importlib.import_module(f"scipy.{self._name}")
            blas.include_new_libraries()  # scipy may bring a BLAS of its own
        return getattr(self._module, name)


if TYPE_CHECKING:
    from scipy import interpolate, linalg, optimize, sparse, special
    from scipy.sparse import csgraph
    from scipy.sparse import linalg as sparse_linalg
else:
    interpolate, linalg, optimize = _LazyModule("interpolate"), _LazyModule("linalg"), _LazyModule("optimize")
    sparse, csgraph, sparse_linalg = _LazyModule("sparse"), _LazyModule("sparse.csgraph"), _LazyModule("sparse.linalg")
    special = _LazyModule("special")
