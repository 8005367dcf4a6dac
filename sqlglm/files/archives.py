"""Code that takes one table out of a file that may hold several: a zip archive, or a SAS transport library."""

from __future__ import annotations

import errno
import itertools
import mmap
import os
import re
import shutil
import zipfile

from sqlglm.errors import SqlglmError, listing, unknown
from sqlglm.files import formats

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT)  # These errors mean that the disk is full, and not the archive damaged.
# This matches a character that some system bars from a file's name, or a name that Windows takes for a device.
_UNFIT_FOR_NAME = re.compile(r"(?i)[^\w. -]|^(?=(aux|con|nul|prn|com\d|lpt\d) *(\.|$))")
# The layout of a transport file is that of SAS's technical paper TS-140. Version 8 has other words and longer names.
_RECORD_BYTES = 80  # The whole file is made of records of this length.
_LIBRARY_HEADER_BYTES = 3 * _RECORD_BYTES
_HEADER = re.compile(rb"HEADER RECORD\*{7}(MEMBER |MEMBV8 |LIBRARY|LIBV8  ) ?HEADER RECORD!{7}")
_NAME_OFFSET = 2 * _RECORD_BYTES + 8  # A data set's name lies this many bytes after the data set's start.
_NAME_LENGTHS = {b"MEMBER ": 8, b"MEMBV8 ": 32}


def unzip(path: str, part: str | None, folder: str) -> tuple[str, str | None]:
    """Copy a zip archive's only table, or the member that `part` names, into the folder.

    Return the copy's path, and the name of any sheet or data set that `part` chooses within that member.
    """
    try:
        with zipfile.ZipFile(path) as archive:
            member, inner = _table_in(archive.namelist(), part)
            target = os.path.join(folder, _UNFIT_FOR_NAME.sub("_", member.rpartition("/")[2]))
            with archive.open(member) as source, open(target, "wb") as copy:
                shutil.copyfileobj(source, copy)
    except Exception as error:  # Each method of compression fails in its own way.
        if isinstance(error, SqlglmError) or getattr(error, "errno", None) in _NO_ROOM:
            raise
        raise SqlglmError(f"It is damaged, encrypted or packed in a rare way ({error}). Unpack it first.") from None
    return target, inner


def _table_in(names: list[str], part: str | None) -> tuple[str, str | None]:
    """Return the member of a zip archive that holds the table, and any sheet or data set that `part` names in it.

    `names` lists the members. Hidden files and a README are passed over, and a choice that is in doubt is refused.
    """
    if {"[Content_Types].xml", "mimetype"} & set(names):
        raise SqlglmError("It is a workbook or a document. Save it as CSV, or as a workbook whose name ends in .xlsx.")
    files = [name for name in names if not re.search(r"/$|(^|/)(\.[^./]|__MACOSX)", name)]
    tables = [name for name in files if formats.named_format(name) not in (None, formats.ZIP)] or files
    tables = [name for name in tables if not re.search(r"(?i)(^|/)(read.?me|licen[cs]e)(\.txt)?$", name)] or tables
    if part is None:
        if len(tables) != 1:
            raise SqlglmError(f"It holds {listing(tables) or 'nothing'}. To choose a table, add #NAME to the path.")
        return tables[0], None
    member, inner = formats.split_part(part)
    if files.count(member) > 1:
        raise SqlglmError(f"It holds several files named {member!r}. Unpack the one that you mean.")
    if member in files:
        return member, inner
    if len(tables) == 1 and formats.named_format(tables[0]) in (formats.WORKBOOK, formats.TRANSPORT):
        return tables[0], part
    raise unknown("member", member, files)


def data_set(path: str, wanted: str | None, folder: str) -> str:
    """Return the path of a SAS transport file that holds only the data set wanted.

    If the file at `path` has several data sets, the one wanted is copied into the folder.
    """
    size = os.path.getsize(path)
    if size % _RECORD_BYTES:
        raise SqlglmError("It has been cut short. Copy it again.")
    with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        headers = [(each.start(), each[1]) for each in _HEADER.finditer(content) if each.start() % _RECORD_BYTES == 0]
        sets, library = [], 0
        for (start, word), (end, _) in itertools.pairwise([*headers, (size, b"")]):
            if word in _NAME_LENGTHS:
                name = content[start + _NAME_OFFSET : start + _NAME_OFFSET + _NAME_LENGTHS[word]]
                sets.append((name.decode(errors="replace").strip(" \0"), library, start, end))
            else:  # Files that were joined end to end each have a library's header.
                library = start
        names = [name for name, *_ in sets]
        chosen = [each for each in sets if wanted is None or each[0].lower() == wanted.lower()]
        if wanted is not None and not chosen:
            raise unknown("data set", wanted, names)
        if len(sets) <= 1:
            return path
        if len(chosen) > 1:
            raise SqlglmError(_several_sets_message(path, [name for name, *_ in chosen]))
        ((_, library, start, end),) = chosen
        with open(target := os.path.join(folder, os.path.basename(path)), "wb") as copy, memoryview(content) as view:
            copy.write(view[library : library + _LIBRARY_HEADER_BYTES])
            copy.write(view[start:end])
    return target


def _several_sets_message(path: str, names: list[str]) -> str:
    """Return the message that refuses a SAS transport file with several data sets, and says how to choose one."""
    if len(set(map(str.lower, names))) == 1:
        return f"It holds several data sets named {names[0]!r}. Export each to a file of its own."
    renaming = "" if formats.named_format(path) == formats.TRANSPORT else "end the file's name in .xpt, and "
    return f"It holds the data sets {listing(names, 50)}. To choose one, {renaming}add #NAME to the path."
