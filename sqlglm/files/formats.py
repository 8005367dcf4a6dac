"""The format and the compression of a file, judged by its name and its first bytes."""

from __future__ import annotations

import re

import pyarrow as pa

from sqlglm.errors import SqlglmError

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
ROW_GROUP_ROWS = 122_880  # A row group has this many rows by DuckDB's default, in a table or a Parquet file.
_HAS_PARTS = "xls[xm]|zip|xpt"  # Files with these endings may hold several tables.
# This pattern of a data file's name suits DuckDB's regular expressions too.
FILE_NAME = rf"(?i)\.({'|'.join(ENDINGS.values())})$|\.({_HAS_PARTS})#"
_WITH_PART = re.compile(rf"(.*?\.(?:{_HAS_PARTS}))#(.+)", re.IGNORECASE | re.DOTALL)
# A file of each binary format that we read starts with these bytes.
_SIGNATURES = {
    PARQUET: rb"PAR1",
    ARROW: rb"ARROW1|FEA1|\xff{4}",
    STATA: rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01",
    SPSS: rb"\$FL[23]",
    SAS: rb"\x00{12}\xc2\xea\x81\x60",
    TRANSPORT: rb"HEADER RECORD\*{7}LIB",
    ZIP: rb"PK\x03\x04|PK\x05\x06",
}
_EXPORT = "Export its table as CSV or Parquet."
# A binary file that starts with one of these patterns is refused, with the description beside it.
_REFUSED = {
    rb"\xd0\xcf\x11\xe0": "an old Excel workbook. Save it as CSV or as .xlsx.",
    rb"SQLite format 3": "an SQLite database. ATTACH it in DuckDB, and name its table.",
    rb".{8}DUCK": "a DuckDB database. Connect to it, or give it as --db, and name its table.",
    rb"RD[XAB][23]\n|[XAB]\n\x00": f"a file of R's. {_EXPORT}",
    rb"ORC\W": f"an ORC file. {_EXPORT}",
    rb"Obj\x01": f"an Avro file. {_EXPORT}",
    rb"\x89HDF": f"an HDF5 file. {_EXPORT}",
    rb"\x80[\x02-\x05]": f"a Python pickle. {_EXPORT}",
    rb"\xfd7zXZ|7z\xbc\xaf|Rar!\x1a|.{257}ustar(\x00|  \x00)": "an archive that is not a zip. Unpack it first.",
}
_REFUSED_THOUGH_TEXT = {rb"%PDF-\d\.\d": f"a PDF. {_EXPORT}", rb"RDA[23]\nA\n": f"a file of R's. {_EXPORT}"}
_COMPRESSIONS = {rb"\x1f\x8b": "gzip", rb"\x28\xb5\x2f\xfd": "zstd", rb"BZh\d1AY&SY": "bz2"}
_CONTROLS = bytes([*range(1, 8), *range(14, 26)])  # Text lacks these bytes, except as halves of UTF-16 letters.
_START_BYTES = 4_096  # This much of a file holds every signature above, and shows whether the content is binary.
_MOST_CONTROL_SHARE = 0.02  # Text may have a stray control byte, whereas 7% of random bytes are among _CONTROLS.
_PARTITION = re.compile(r"(?:^|(?<=[/\\]))([^/\\=]+)=([^/\\=]*)(?=[/\\])")


def folder_values(path: str) -> dict[str, str]:
    """Return the name and the value in each of the path's folders that is named like region=west."""
    return dict(_PARTITION.findall(path))


def split_part(path: str) -> tuple[str, str | None]:
    """Split a path such as book.xlsx#Sales into the file, and the sheet, member or data set that it names."""
    found = _WITH_PART.fullmatch(path)
    return (found[1], found[2]) if found else (path, None)


def named_format(path: str) -> str | None:
    """Return the format that the ending of a file's name stands for, or None if the ending is unknown."""
    return next(
        (file_format for file_format, ending in ENDINGS.items() if re.search(rf"(?i)\.({ending})$", path)), None
    )


def compression_of(path: str) -> str | None:
    """Return gzip, zstd or bz2 if a file's first bytes show that compression, and otherwise None."""
    with open(path, "rb") as file:
        start = file.read(10)
    return next((compression for mark, compression in _COMPRESSIONS.items() if re.match(mark, start)), None)


def open_unpacked(path: str) -> pa.NativeFile:
    """Open a file as a stream of bytes, which are decompressed on the way if the file is compressed."""
    return pa.input_stream(path, compression_of(path))


def format_of(path: str) -> str:
    """Return a file's format. Binary content that we cannot read is refused, so that it is never parsed as text."""
    named, compression = named_format(path), compression_of(path)
    if named in (PARQUET, WORKBOOK, JSON, PORTABLE):
        return named
    with open_unpacked(path) as stream:
        start = stream.read(_START_BYTES)
    if start.startswith((b"\xff\xfe", b"\xfe\xff", b"\0\0\xfe\xff")):  # These are the marks of UTF-16 and UTF-32.
        return TEXT
    controls = len(start) - len(start.translate(None, _CONTROLS))
    # A CSV's header may start with a signature, such as PAR1. But each such format also has bytes that text lacks.
    is_binary = controls > 0 or b"\0" in start
    if is_binary and (found := next((found for found, mark in _SIGNATURES.items() if re.match(mark, start)), None)):
        if compression:
            raise SqlglmError(f"It is a {found} file, compressed by {compression}. Unpack it first.")
        return found
    for mark, description in (_REFUSED_THOUGH_TEXT | (_REFUSED if is_binary else {})).items():
        if re.match(mark, start, re.DOTALL):
            raise SqlglmError(f"It is {description}")
    if controls > _MOST_CONTROL_SHARE * len(start) + 1:
        raise SqlglmError(f"It is not text, nor of any format that sqlglm reads. {_EXPORT}")
    return TEXT
