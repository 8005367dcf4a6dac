"""What kind of file a path holds, by its first bytes; and the one table in a zip archive."""

from __future__ import annotations

import os
import re
import shutil
import zipfile

import pyarrow as pa

from sqlglm.errors import SqlglmError, listing, unknown

ARROW, PARQUET, JSON, TEXT, WORKBOOK, ZIP = "Arrow", "Parquet", "JSON", "text", "Excel", "zip"
STATA, SPSS, PORTABLE, SAS, TRANSPORT = "Stata", "SPSS", "SPSS portable", "SAS", "SAS transport"
ENDINGS = {
    PARQUET: r"parquet|parq|pq",
    TEXT: r"(csv|tsv|txt|tab)(\.gz|\.zst|\.bz2)?",
    WORKBOOK: r"xls[xm]",
    JSON: r"(json|jsonl|ndjson)(\.gz|\.zst)?",
    ARROW: r"arrows?|feather|ipc",
    **{STATA: "dta", SPSS: "z?sav", PORTABLE: "por", SAS: "sas7bdat", TRANSPORT: "xpt", ZIP: "zip"},
}
FILE_NAME = rf"(?i)\.({'|'.join(ENDINGS.values())})$|\.(xls[xm]|zip)#"  # for DuckDB's regular expressions too
_WITH_PART = re.compile(r"(.*?\.(?:xls[xm]|zip))#(.+)", re.IGNORECASE | re.DOTALL)
_READ = {
    PARQUET: rb"PAR1",
    ARROW: rb"ARROW1|FEA1|\xff{4}",
    STATA: rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01",
    SPSS: rb"\$FL[23]",
    SAS: rb"\x00{12}\xc2\xea\x81\x60",
    TRANSPORT: rb"HEADER RECORD\*{7}LIB",
    ZIP: rb"PK\x03\x04",
}
_EXPORT = "Export its table as CSV or Parquet."
_REFUSED = {
    rb"\xd0\xcf\x11\xe0": "an old Excel workbook. Save it as CSV or as .xlsx.",
    rb"SQLite format 3": "an SQLite database. ATTACH it in DuckDB, and name its table.",
    rb".{8}DUCK": "a DuckDB database. Connect to it, or give it as --db, and name its table.",
    rb"RD[XAB][23]\n|[XAB]\n\x00": f"a file of R's. {_EXPORT}",
    rb"ORC\W": f"an ORC file. {_EXPORT}",
    rb"Obj\x01": f"an Avro file. {_EXPORT}",
    rb"\x89HDF": f"an HDF5 file. {_EXPORT}",
    rb"\x80[\x02-\x05]": f"a Python pickle. {_EXPORT}",
    rb"%PDF-": f"a PDF. {_EXPORT}",
    rb"\xfd7zXZ|7z\xbc\xaf|Rar!\x1a|.{257}ustar": "an archive that is not a zip. Unpack it first.",
}
_COMPRESSIONS = {rb"\x1f\x8b": "gzip", rb"\x28\xb5\x2f\xfd": "zstd", rb"BZh\d1AY&SY": "bz2"}
_CONTROLS = bytes([*range(1, 8), *range(14, 26)])  # which text lacks. In UTF-16 they are halves of letters.
_START, _MOST_CONTROLS = 4_096, 0.02  # bytes that are looked at, and the share of them in text
_PARTITION = re.compile(r"(?:^|(?<=[/\\]))([^/\\=]+)=([^/\\=]*)(?=[/\\])")


def folder_values(path: str) -> dict[str, str]:
    """Return the name and the value in each of the path's folders that is named like region=west."""
    return dict(_PARTITION.findall(path))


def split_part(path: str) -> tuple[str, str | None]:
    """book.xlsx#Sales as the file and its sheet, and data.zip#sales.csv as the archive and its member."""
    found = _WITH_PART.fullmatch(path)
    return (found[1], found[2]) if found else (path, None)


def named_format(path: str) -> str | None:
    return next((kind for kind, ending in ENDINGS.items() if re.search(rf"(?i)\.({ending})$", path)), None)


def compression_of(path: str) -> str | None:
    with open(path, "rb") as file:
        start = file.read(10)
    return next((kind for mark, kind in _COMPRESSIONS.items() if re.match(mark, start)), None)


def format_of(path: str) -> str:
    """Binary content that we cannot read is refused, so that it is never parsed as text."""
    named, compression = named_format(path), compression_of(path)
    if named in (PARQUET, WORKBOOK, JSON, PORTABLE):
        return named
    with pa.input_stream(path, compression) as stream:
        start = stream.read(_START)
    if kind := next((kind for kind, mark in _READ.items() if re.match(mark, start)), None):
        if compression:
            raise SqlglmError(f"It is a {kind} file, compressed by {compression}. Unpack it first.")
        return kind
    for told in (told for mark, told in _REFUSED.items() if re.match(mark, start, re.DOTALL)):
        raise SqlglmError(f"It is {told}")
    is_wide = start.startswith((b"\xff\xfe", b"\xfe\xff", b"\0\0\xfe\xff"))
    if not is_wide and len(start) - len(start.translate(None, _CONTROLS)) > _MOST_CONTROLS * len(start) + 1:
        raise SqlglmError(f"It is not text, nor of any format that sqlglm reads. {_EXPORT}")
    return TEXT


def unzip(path: str, member: str | None, folder: str) -> str:
    """The path of the archive's one table, or of the member that was named, once it is in the folder."""
    try:
        with zipfile.ZipFile(path) as archive:
            member = _table_in(archive.namelist(), member)
            target = os.path.join(folder, re.sub(r"[^\w. -]", "_", member.rpartition("/")[2]))
            with archive.open(member) as source, open(target, "wb") as copy:
                shutil.copyfileobj(source, copy)
    except (zipfile.BadZipFile, RuntimeError) as error:
        raise SqlglmError(f"It is damaged, encrypted or packed in a rare way ({error}). Unpack it first.") from None
    return target


def _table_in(names: list[str], wanted: str | None) -> str:
    if {"[Content_Types].xml", "mimetype"} & set(names):
        raise SqlglmError("It is a workbook or a document. Save it as CSV, or as a workbook whose name ends in .xlsx.")
    files = [name for name in names if not re.search(r"/$|(^|/)(\.[^./]|__MACOSX)", name)]
    if wanted is not None:
        if wanted not in files:
            raise unknown("member", wanted, files)
        return wanted
    tables = [name for name in files if named_format(name) not in (None, ZIP)] or files
    tables = [name for name in tables if not re.search(r"(?i)(^|/)(read.?me|licen[cs]e)(\.txt)?$", name)] or tables
    if len(tables) != 1:
        raise SqlglmError(f"It holds {listing(tables) or 'nothing'}. To choose a table, add #NAME to the path.")
    return tables[0]
