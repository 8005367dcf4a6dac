"""The encoding of a text file: UTF-8 if its bytes are valid as such, and otherwise what charset-normalizer finds."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from sqlglm.files.formats import open_unpacked

if TYPE_CHECKING:
    from charset_normalizer import CharsetMatch

UTF8 = "utf-8-sig"  # This codec reads UTF-8 with or without a byte-order mark.
_WESTERN = "cp1252"  # Excel's code page in the Americas and western Europe is by far the commonest.
# The library chooses among these. Other Latin code pages are left out, since a few accents do not tell them from 1252.
_CANDIDATES = [
    *("utf_8", "utf_16", "utf_32", "utf_16_le", "utf_16_be"),
    *(_WESTERN, "cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gb18030", "cp949", "cp950"),
]
_SAMPLE_BYTES = 1 << 14  # A sample this long holds a few hundred rows, and is judged in milliseconds.
_HEADER_BYTES = 200  # UTF-16 has a zero byte this early in a file, in its first separator, digit or Latin letter.


def find_encoding(path: str) -> tuple[str, bool]:
    """Return the name of the codec that reads a text file, and whether that name is only a guess."""
    if not (sample := _sample(path)):
        return UTF8, False
    from charset_normalizer import from_bytes

    # The whole sample is judged, and any sign of a language counts. With no threshold on disorder there is always a
    # match, since cp1256 has a character for every byte.
    matches = from_bytes(
        sample,
        steps=1,
        chunk_size=_SAMPLE_BYTES,
        threshold=math.inf,
        cp_isolation=_CANDIDATES,
        preemptive_behaviour=False,
        language_threshold=0.001,
    )
    best = min(matches, key=_rank)
    if best.encoding == "utf_8":
        return UTF8, False
    return _WESTERN if _WESTERN in best.could_be_from_charset else best.encoding, not best.bom


def _rank(match: CharsetMatch) -> tuple[bool, float, bool]:
    """Return the key that sorts the library's matches from the likeliest: the least disorder first, and then cp1252.

    Another code page comes last unless it gives a known language or flawless East Asian text. Short Western cells
    such as `Sí` would otherwise be taken for Cyrillic.
    """
    is_western = _WESTERN in match.could_be_from_charset
    has_evidence = match.coherence or (match.multi_byte_usage and not match.chaos)
    return not (is_western or match.encoding.startswith("utf") or has_evidence), match.chaos, not is_western


def _sample(path: str) -> bytes:
    """Return the first block of a file that is not UTF-8 text, or no bytes if the whole file is UTF-8.

    The library is not shown valid UTF-8, because it takes some of that for a code page.
    """
    is_first = True
    with open_unpacked(path) as stream:
        while block := bytearray(stream.read(_SAMPLE_BYTES)):
            while not block[-2:].isascii() and (more := stream.read(_SAMPLE_BYTES)):  # Cut no character in two.
                block += more
            if is_first and 0 in block[:_HEADER_BYTES]:
                return bytes(block)
            is_first = False
            try:
                block.decode()
            except UnicodeDecodeError:
                return bytes(block)
    return b""
