"""The SQL files that ship with the package."""

import functools
from pathlib import Path


@functools.cache
def read_script(name: str) -> str:
    return (Path(__file__).parent.parent / "sql" / name).read_text(encoding="utf-8")
