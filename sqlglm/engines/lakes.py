"""Code that opens a Delta or Iceberg table at one version, through DuckDB's extensions.

A lake table's folder also holds files of rows that were since replaced or deleted. Only its log says which are live.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path

import duckdb

from sqlglm.engines.duckdb_access import Access, as_glob, is_url, local_path
from sqlglm.engines.quoting import literal
from sqlglm.errors import SqlglmError, listing
from sqlglm.files.formats import named_format

DELTA, ICEBERG, DUCKLAKE, HUDI = "Delta", "Iceberg", "DuckLake", "Hudi"
# Each format has its log's subfolder, a glob of the files there that record versions, and a pattern that finds the
# version's number in such a file's name.
_LOGS = {
    DELTA: ("_delta_log", "*", r"(\d{20})\.(json|checkpoint\..*)"),
    ICEBERG: ("metadata", "*.metadata.json*", r"v?(\d+)(-[^.]*)?(\.gz)?\.metadata\.json(\.gz)?"),
    HUDI: (".hoodie", "hoodie.*", r"()hoodie\.properties"),
}
_METADATA_FILE = re.compile(r"(?s)(.*?)[/\\]?metadata[/\\]([^/\\*?]+\.metadata\.json(\.gz)?)")
_WILDCARD = r"[*?\[]"
_DUCKLAKE_FILE = re.compile(r"(^|[/\\])ducklake-[0-9a-f-]{36}(-delete)?\.parquet$")
_UNPINNED_CALL = re.compile(
    r"(?i)\b(?:delta|iceberg)_scan\s*\(\s*'((?:[^']|'')+)'(?![^)]*\b(?:version|snapshot_from_))"
)
_REMEDIES = {
    **dict.fromkeys((DELTA, ICEBERG), "Give the table's own folder, and choose among its rows with where=."),
    DUCKLAKE: "Attach the lake, as in ATTACH 'ducklake:lake.ducklake' AS lake, and name its table, as in lake.sales.",
    HUDI: "DuckDB has no reader for it. Fit it on Spark, or export its rows as Parquet.",
}


@dataclass(frozen=True)
class Lake:
    """A lake table's folder, with the number and the name of each file that records a version, the oldest first."""

    format: str
    folder: str
    versions: tuple[tuple[int, str], ...]
    is_chosen: bool = False  # whether the user chose the version, by naming a metadata file


def lake_at(access: Access, path: str) -> Lake | None:
    """Return the lake table that has this folder, or this Iceberg metadata file; None for any other path."""
    if path.lower().endswith(".ducklake"):
        raise SqlglmError(f"A DuckLake holds many tables. {_REMEDIES[DUCKLAKE]}")
    place = path if is_url(path) else next(filter(os.path.exists, access.places(path)), None)
    if place is None:
        return None
    place = place.rstrip("/") if is_url(place) else os.path.abspath(place)
    if named := _METADATA_FILE.fullmatch(place):
        return Lake(ICEBERG, named[1], ((0, named[2]),), is_chosen=True)
    is_remote_file = is_url(path) and (named_format(path) or re.search(_WILDCARD, path))
    return None if is_remote_file else next(_lakes(access, [place]), None)


def _lakes(access: Access, folders: Iterable[str]) -> Iterator[Lake]:
    """Yield the lake tables among these folders. A table that has two formats of log comes first as Delta."""
    for folder in folders:
        for lake_format, (log, pattern, numbered) in _LOGS.items():
            names = access.names_in(f"{folder}/{log}", pattern)
            found = [(int(each[1] or 0), name) for name in names if (each := re.fullmatch(numbered, name))]
            if found:
                yield Lake(lake_format, folder, tuple(sorted(found)))


def open_lake(access: Access, lake: Lake) -> tuple[str, str]:
    """Return the call, for a FROM clause, that reads a lake table's present version, and a sentence that names it."""
    if lake.format == HUDI:
        raise SqlglmError(f"{lake.folder!r} is a Hudi table. {_REMEDIES[HUDI]}")
    access.check_folder(lake.folder)
    if lake.format == DELTA:
        version = lake.versions[-1][0]
        # The extension drops any letter beyond ASCII from a plain path.
        place = lake.folder if is_url(lake.folder) else Path(lake.folder).as_uri()
        call, as_of = f"delta_scan({literal(place)}, version = {version})", f"version {version}"
    else:
        name = _current_metadata(access, lake)
        call, as_of = _iceberg_call(access, lake.folder, name), f"metadata/{name}"
    _check_opens(access, lake, call)
    return call, f"The {lake.format} table was read as of {as_of}."


def _current_metadata(access: Access, lake: Lake) -> str:
    """Return the name of an Iceberg table's newest metadata file, and refuse a folder that leaves it in doubt.

    A write that lost a race leaves a second file of its number, and a table that was created again leaves a second
    first file. Only the table's catalogue then knows which counts.
    """
    ends, newest = {lake.versions[0][0], lake.versions[-1][0]}, lake.versions[-1][1]
    at_ends = [name for number, name in lake.versions if number in ends]
    # Files named v1, v2 and so on are committed by being so named, and then the hint may lag behind.
    hinted = None if lake.is_chosen or newest.startswith("v") else _hinted_metadata(access, lake)
    if len(at_ends) > len(ends) or hinted not in (None, newest):
        rivals = dict.fromkeys(filter(None, [hinted, *at_ends]))
        raise SqlglmError(
            f"The folder {lake.folder!r} does not show which version of the Iceberg table is current: it has "
            f"{listing(rivals, 4)}. Give the path of the metadata file that the table's catalogue names."
        )
    return newest


def _hinted_metadata(access: Access, lake: Lake) -> str | None:
    """Return the name of the metadata file to which an Iceberg table's version-hint.text points, or None."""
    with closing(access.con.cursor()) as cursor:
        pattern = f"{as_glob(lake.folder)}/metadata/version-hint.*"  # With a wildcard, a missing file is no error.
        hints = {
            text.strip() for (text,) in cursor.sql(f"SELECT content FROM read_text({literal(pattern)})").fetchall()
        }
    return next((name for _, name in lake.versions if hints & {name, name.partition(".")[0]}), None)


def _iceberg_call(access: Access, folder: str, name: str) -> str:
    """Return the call of iceberg_scan that reads the version in one metadata file.

    A table that was copied to another folder is read from the copy's files, and not from those that its metadata names.
    """
    path, is_packed = f"{folder}/metadata/{name}", ".gz" in name
    packing = ", compression = 'gzip'" * is_packed
    settings = f"columns = {{location: 'VARCHAR'}}, format = 'unstructured', maximum_object_size = {2**30}{packing}"
    with closing(access.con.cursor()) as cursor:
        ((written,),) = cursor.sql(f"SELECT location FROM read_json({literal(as_glob(path))}, {settings})").fetchall()
    options = ", metadata_compression_codec = 'gzip'" * is_packed
    if _canonical(written or "") == _canonical(folder):
        return f"iceberg_scan({literal(path)}{options})"
    version, _, ending = name.partition(".")  # DuckDB adds any .gz after the version by itself.
    name_format = "%s%s." + ending.removeprefix("gz.")
    options += f", version = {literal(version)}, version_name_format = {literal(name_format)}, allow_moved_paths = true"
    return f"iceberg_scan({literal(folder)}{options})"


def _canonical(location: str) -> str:
    """Return a location in a form that its spellings share, such as s3a:// and s3://, or file:/ and a plain path."""
    path = local_path(re.sub("^file:/(?!/)", "file:///", location))
    return path.partition("://")[2].rstrip("/") if is_url(path) else os.path.realpath(path)


def _check_opens(access: Access, lake: Lake, call: str) -> None:
    """Refuse a lake table that DuckDB cannot open, and say so if the cause is an extension that it cannot load."""
    extension = lake.format.lower()
    with closing(access.con.cursor()) as cursor:  # A failure here does not abort the user's transaction.
        try:
            cursor.sql(f"FROM {call}")
        except duckdb.Error as error:
            cause = str(error).split("\nLINE ")[0].strip()
            if cursor.sql(f"FROM duckdb_functions() WHERE function_name = '{extension}_scan'").fetchall():
                raise SqlglmError(
                    f"Cannot read the {lake.format} table {lake.folder!r}. DuckDB says: {cause}"
                ) from error
            when = " before it turns enable_external_access off" * access.is_restricted
            raise SqlglmError(
                f"{lake.folder!r} is a table of {lake.format}'s, which needs DuckDB's extension {extension}. "
                f"Run INSTALL {extension} once, which needs the internet, and let the connection run "
                f"LOAD {extension}{when}. DuckDB says: {cause}"
            ) from error


def load_installed(con: duckdb.DuckDBPyConnection) -> None:
    """Load the Delta and Iceberg extensions if they are installed, before the connection is barred from loading any."""
    for lake_format in (DELTA, ICEBERG):
        with suppress(duckdb.Error):
            con.execute(f"LOAD {lake_format.lower()}")


def dead_rows_doubt(access: Access, path: str, files: Sequence[str]) -> str | None:
    """Return a warning if these Parquet files, for which the path stands, lie inside a lake table; or else None.

    Read without the log, they may hold replaced or deleted rows. A folder that holds whole lake tables is refused.
    """
    found = ((lake.format, lake.folder) for lake in _lakes(access, _folders_above(files)))
    lake_format, folder = next(found, (DUCKLAKE if any(map(_DUCKLAKE_FILE.search, files)) else None, None))
    if lake_format is None:
        return None
    table = f"the {lake_format} table {folder!r}" if folder else f"a {lake_format}"
    message = (
        f"{path!r} reads files of {table} without its log, and so with any rows that were since replaced or deleted. "
        + _REMEDIES[lake_format]
    )
    place = None if is_url(path) else next(filter(os.path.isdir, access.places(path)), None)
    if place and (folder is None or Path(folder).is_relative_to(os.path.abspath(place))):
        raise SqlglmError(message)
    return message


def _folders_above(files: Sequence[str]) -> list[str]:
    """Return every folder that these files lie in, at any depth. For a URL, return those before its first wildcard."""
    if is_url(files[0]):
        fixed = re.split(_WILDCARD, files[0])
        ends = [each.start() for each in re.finditer(r"(?<![:/])/", fixed[0])]
        return [files[0][:end] for end in ends] if len(fixed) > 1 else []
    own = {Path(os.path.realpath(folder)) for folder in set(map(os.path.dirname, files))}
    return sorted({str(each) for folder in own for each in (folder, *folder.parents)})


def unpinned_lakes(con: duckdb.DuckDBPyConnection, query: str) -> dict[str, Lake | None]:
    """Return, by path, the lake tables that a query or the views behind it scan at whatever version is the newest."""
    views = con.sql("SELECT view_name, sql FROM duckdb_views() WHERE NOT internal").fetchall()
    texts = [query]
    for text in texts:  # The list grows by the views that each text mentions.
        texts += [
            sql for name, sql in views if re.search(rf"(?i)(?<!\w){re.escape(name)}(?!\w)", text) and sql not in texts
        ]
    paths = {path.replace("''", "'") for text in texts for path in _UNPINNED_CALL.findall(text)}
    found: dict[str, Lake | None] = {}
    for path in paths:
        with suppress(SqlglmError):  # The call was in a comment, or else the query itself will fail.
            found[path] = lake_at(Access.of(con), local_path(path))
    return found


def check_unchanged(con: duckdb.DuckDBPyConnection, query: str, before: dict[str, Lake | None]) -> None:
    """Refuse a result if a lake table that the query scans has gained a version since `before` was recorded."""
    for path, now in unpinned_lakes(con, query).items():
        if now and (then := before.get(path)) and now.versions[-1] != then.versions[-1]:
            raise SqlglmError(
                f"The {now.format} table {path!r} changed while it was being read, and the source's call of "
                f"{now.format.lower()}_scan reads the newest version in each pass. Give the table's folder as the "
                "source, which is read at one version; or give that call a version."
            )
