"""Code that finds the files for which a path stands, and refuses any that the connection's settings forbid."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import dataclass

import duckdb

from sqlglm.engines.base import Resources
from sqlglm.engines.duckdb_settings import read_settings
from sqlglm.engines.quoting import literal
from sqlglm.errors import NoFiles, SqlglmError, listing, warn
from sqlglm.files import formats
from sqlglm.files.parsed import missing_file

# This matches Spark's unfinished writes, Delta's log, and the lock that Excel keeps beside an open workbook.
_NOT_DATA = re.compile(r"(^|[/\\])(_temporary[/\\]|_delta_log[/\\]|~\$)")


def is_url(path: str) -> bool:
    return "://" in path


def local_path(path: str) -> str:
    """Return the path of a file:// URL, which on Windows starts at the drive's letter. Anything else is unchanged."""
    return re.sub(r"^file://(localhost)?(/?(?=[A-Za-z]:[/\\])|(?=/))", "", path)


def as_glob(path: str) -> str:
    """Return a glob that matches just this local path, since DuckDB takes any path for one. A URL is unchanged."""
    return path if is_url(path) else glob.escape(path)


@dataclass(frozen=True)
class Access:
    """A DuckDB connection's rules on where files are sought and which may be read."""

    con: duckdb.DuckDBPyConnection
    resources: Resources
    is_restricted: bool  # whether only some files may be read
    search_path: Sequence[str]
    home: str

    @classmethod
    def of(cls, con: duckdb.DuckDBPyConnection) -> Access:
        found = read_settings(con)
        folders = [each for each in found.file_search_path.split(",") if each]
        return cls(con, found.resources, not found.enable_external_access, folders, found.home_directory)

    def count(self, patterns: Sequence[str]) -> int | None:
        """Return how many files DuckDB finds for these globs, or None if the connection may not look there."""
        # A cursor looks, because in DuckDB 1.5 a failure aborts the user's transaction.
        with closing(self.con.cursor()) as cursor:
            try:
                return cursor.sql(f"SELECT count(*) FROM glob([{', '.join(map(literal, patterns))}])").fetchall()[0][0]
            except duckdb.PermissionException:
                return None

    def allows(self, path: str) -> bool:
        """Return whether the connection may look at a path, as a file or a folder, once links and .. are resolved."""
        real = os.path.realpath(path)
        return self.count([real]) is not None or self.count([os.path.join(real, "sqlglm")]) is not None

    def refusal(self, path: str) -> SqlglmError:
        """Return the error that says that the connection may not read this path, and which settings decide."""
        return SqlglmError(
            f"This connection may not read {path!r}. Its settings enable_external_access, allowed_directories, "
            "allowed_paths and disabled_filesystems say which files it may, wherever a link leads. "
            "For sqlglm serve, they are those in the folders that --allow names."
        )

    def places(self, path: str) -> list[str]:
        """Return the paths that a local path may mean under the home folder and the search path, in order.

        Those that may not be read are left out, and if none is left the path is refused.
        """
        own = self.home + path[1:] if self.home and re.match(r"~[/\\]", path) else os.path.expanduser(path)
        places = [each for each in (own, *(os.path.join(each, own) for each in self.search_path)) if self.allows(each)]
        if not places:
            raise self.refusal(path)
        return places

    def names_in(self, folder: str, pattern: str) -> list[str]:
        """Return the names of a folder's files that match the glob; none if the folder cannot or may not be listed."""
        if not is_url(folder) and not os.path.isdir(folder):
            return []
        with closing(self.con.cursor()) as cursor, suppress(duckdb.Error):
            found = cursor.sql(f"FROM glob({literal(f'{as_glob(folder)}/{pattern}')})").fetchall()
            return [os.path.basename(path) for (path,) in found]
        return []

    def check_folder(self, folder: str) -> None:
        """Refuse a local folder in which a link leads to a file that may not be read."""
        if self.is_restricted and not is_url(folder):
            self._check_files(_every_file(folder), folder)

    def _check_files(self, files: Sequence[str], label: str) -> None:
        """Refuse, under the name `label`, a list of files of which the connection may not read every one."""
        if self.is_restricted and self.count(list(map(os.path.realpath, files))) is None:
            raise self.refusal(label)

    def paths(self, path: str) -> list[str]:
        """Return the local files for which a path, a glob or a folder stands. Refuse missing or forbidden ones."""
        places = self.places(path)
        paths = next(filter(None, map(_files, places)), [])
        if not paths:
            if os.path.isdir(places[0]):
                raise NoFiles(f"The folder {path!r} has no file of a table. Name its files with a glob.")
            raise NoFiles(f"Unknown file {path!r}. Check its path." if self.is_restricted else str(missing_file(path)))
        self._check_files(paths, path)
        return paths


def _files(pattern: str) -> list[str]:
    """Return the files for which a file's path, a glob or a folder stands, without asking whether they may be read."""
    if os.path.isfile(pattern):
        return [pattern]
    if not os.path.isdir(pattern):
        return sorted(filter(os.path.isfile, glob.glob(pattern, recursive=True)))
    return _in_folder(pattern)


def _every_file(folder: str) -> list[str]:
    return _files(os.path.join(glob.escape(folder), "**", "*"))


def _in_folder(folder: str) -> list[str]:
    """Return a folder's data files of one format, with Parquet before CSV and CSV before the rest.

    Warn if files of that format with another ending, such as .tsv beside .csv, are left out.
    """
    every = [each for each in _every_file(folder) if not _NOT_DATA.search(each.removeprefix(folder))]
    endings = (formats.ENDINGS[formats.PARQUET], r"csv(\.\w+)?", "xlsx", *formats.ENDINGS.values())
    found = next(filter(None, ([each for each in every if re.search(rf"(?i)\.({end})$", each)] for end in endings)), [])
    file_format = formats.named_format(found[0]) if found else None
    alike = {each for each in every if formats.named_format(each) == file_format and not each.lower().endswith(".txt")}
    if file_format and (left_out := sorted(alike - set(found))):
        warn(f"{folder}: Files with another ending are left out: {listing(left_out, 3)}. To choose, give a glob.")
    return found
