"""The cache of what has been made from the user's files, and the temporary folders that hold the Parquet copies.

A folder is removed when nothing refers to it any longer. The cache refers to a folder until the user's files change, or
until the folder has long gone unused. A fit or a lazy relation that reads a folder has a reference of its own.
"""

from __future__ import annotations

import functools
import os
import shutil
import tempfile
import threading
import weakref
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, Protocol, TypeVar

_MOST_KEPT_RESULTS = 128  # A file gives about four results, so some thirty files in turn are each parsed once.
Stamp = tuple[int, ...]  # A stamp is a file's size, and then whatever else changes when the file is written.


class Folder:
    """A temporary folder, which is made when its path is first asked for and lasts as long as this object."""

    def __init__(self, origin: Mapping[str, Stamp]) -> None:
        self.origin = origin

    def is_outdated(self) -> bool:
        """Return whether any of the user's files from which the folder was filled has since changed or gone."""
        return any(stamp(path) != then for path, then in self.origin.items())

    @functools.cached_property
    def path(self) -> str:
        os.makedirs(tempfile.gettempdir(), exist_ok=True)  # A cleaner may have removed the temporary folder itself.
        path = tempfile.mkdtemp(prefix="sqlglm_")
        weakref.finalize(self, _remove, path, os.getpid())
        return path

    def contents(self) -> list[Path]:
        """Return the files that are now in the folder, without making the folder if it does not exist yet."""
        return [each for each in Path(self.path).rglob("*") if each.is_file()] if "path" in vars(self) else []


def _remove(path: str, maker_pid: int) -> None:
    """Remove a temporary folder if this is the process that made it, so that a fork leaves its parent's alone."""
    if os.getpid() == maker_pid:
        shutil.rmtree(path, ignore_errors=True)


def stamp(path: str) -> Stamp:
    """Return a file's size, times and inode, which tell one version of it from another; or () if it is missing."""
    try:
        found = os.stat(path)
    except OSError:
        return ()
    return found.st_size, found.st_mtime_ns, found.st_ctime_ns, found.st_ino


class Derived(Hashable, Protocol):
    """Anything that is made from the user's files, and so can be a key of the cache."""

    @property
    def origin(self) -> Mapping[str, Stamp]:
        """Return the stamp of each of the user's files from which this object was made, by absolute path."""


@dataclass(frozen=True)
class _Kept:
    """An entry of the cache: a result, the stamps of the user's files behind it, and the temporary files it needs."""

    result: Any
    origin: Mapping[str, Stamp]
    contents: list[Path]


Subject = TypeVar("Subject", bound=Derived)
Result = TypeVar("Result")
More = ParamSpec("More")
_KEPT: dict[Hashable, _Kept] = {}  # The entry that has gone unused for longest comes first.
_LOCK = threading.Lock()


def kept(make: Callable[Concatenate[Folder, Subject, More], Result]) -> Callable[Concatenate[Subject, More], Result]:
    """Decorate a function of the user's files, so that its result is cached until those files change.

    The function gets a new temporary folder as its first argument. A result that has files in the folder must refer to
    the folder, and is made again if any of those files is removed. With a result of None, whatever was written is
    thrown away.
    """

    def cached(subject: Subject, /, *arguments: More.args, **keywords: More.kwargs) -> Result:
        key = make, subject, arguments, tuple(keywords.items())
        found = _KEPT.get(key)
        if found is None or not all(map(os.path.exists, found.contents)):
            _forget_older_than(subject.origin)
            result = make(folder := Folder(subject.origin), subject, *arguments, **keywords)
            found = _Kept(result, subject.origin, [] if result is None else folder.contents())
        with _LOCK:
            _KEPT.pop(key, None)
            _KEPT[key] = found
            for unused in list(_KEPT)[:-_MOST_KEPT_RESULTS]:
                del _KEPT[unused]
        return found.result

    return cached


def _forget_older_than(origin: Mapping[str, Stamp]) -> None:
    """Drop the cached results whose files have changed or gone, or are only some of the files in `origin`.

    The second case is that of a glob which has since gained files.
    """
    with _LOCK:
        now = {path: stamp(path) for path in {path for each in _KEPT.values() for path in each.origin}}
        for key, each in list(_KEPT.items()):
            if not each.origin.items() <= now.items() or each.origin.keys() < origin.keys():
                del _KEPT[key]
