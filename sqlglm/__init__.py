"""Regression where the data lives: passes over the rows take sums, and a small numpy core solves."""

import importlib
from typing import TYPE_CHECKING, Any

from sqlglm.errors import SqlglmError, SqlglmWarning

if TYPE_CHECKING:
    from sqlglm.api import (
        compare,
        cpm,
        cross_validate,
        describe,
        drop,
        fit,
        load,
        represent,
        select_link,
        select_terms,
        subsample,
    )
    from sqlglm.engines.sites import Sites
    from sqlglm.interfaces.table_functions.registration import connect, register
    from sqlglm.model import Model
    from sqlglm.model_groups import Models

__version__ = "0.1.0"
__all__ = [
    "Model",
    "Models",
    "Sites",
    "SqlglmError",
    "SqlglmWarning",
    "compare",
    "connect",
    "cpm",
    "cross_validate",
    "describe",
    "drop",
    "fit",
    "load",
    "register",
    "represent",
    "select_link",
    "select_terms",
    "subsample",
]
_HOMES = {
    "Model": "model",
    "Models": "model_groups",
    "Sites": "engines.sites",
    "connect": "interfaces.table_functions.registration",
    "register": "interfaces.table_functions.registration",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that `import sqlglm` does not wait for scipy and sqlglot."""
    if name not in __all__:
        raise AttributeError(f"module 'sqlglm' has no attribute {name!r}")
    return getattr(importlib.import_module(f"sqlglm.{_HOMES.get(name, 'api')}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
