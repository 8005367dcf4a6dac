"""The SQL files that ship with the package."""

import functools
from pathlib import Path

_PACKAGE = Path(__file__).parent.parent


@functools.cache
def read_script(name: str) -> str:
    """Return a script of `sql/`, which an installation has inside the package and a checkout has beside it."""
    folder = _PACKAGE / "sql" if (_PACKAGE / "sql").is_dir() else _PACKAGE.parent / "sql"
    return (folder / name).read_text(encoding="utf-8")
