"""This module checks options. A check takes an option's name and value, and returns the value to use or refuses."""

from __future__ import annotations

import codecs
import csv
import math
import numbers
import os
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

from sqlglm.errors import SqlglmError, listing, unknown

Check = Callable[[str, Any], Any]


def _wrong(name: str, value: Any, wanted: str) -> SqlglmError:
    return SqlglmError(f"{name} must be {wanted}, not {repr(value)[:100]}.")


def text(name: str, value: Any) -> str:
    if not isinstance(value, str) or not value.strip() or "\0" in value:
        raise _wrong(name, value, "text that is not empty")
    try:
        value.encode()
    except UnicodeError:
        raise _wrong(name, value, "valid Unicode") from None
    return value


def texts(name: str, value: Any) -> tuple[str, ...]:
    """Return an option's one text, or list of texts, as a tuple. Refuse any that is empty or not text."""
    return tuple(text(name, each) for each in (value if isinstance(value, (list, tuple)) and value else [value]))


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise _wrong(name, value, "true or false")
    return value


def choice(choices: Collection[str]) -> Check:
    """Return a check that accepts one of the choices in any case, and gives it in lower case."""

    def check(name: str, value: Any) -> str:
        if text(name, value).lower() not in choices:
            raise unknown(name, value, choices)
        return value.lower()

    return check


def whole(least: float = -math.inf, most: float = math.inf) -> Check:
    """Return a check that accepts a whole number from `least` to `most`."""

    def check(name: str, value: Any) -> int:
        is_whole = isinstance(value, numbers.Integral) or (isinstance(value, float) and value.is_integer())
        if isinstance(value, bool) or not is_whole or not least <= value <= most:
            ends = "".join(f" {word} {end:,}" for word, end in [("from", least), ("to", most)] if math.isfinite(end))
            raise _wrong(name, value, f"a whole number{ends}")
        return int(value)

    return check


def real(above: float = -math.inf, below: float = math.inf, closed: bool = False) -> Check:
    """Return a check that accepts a finite number strictly between the bounds; with `closed`, the lower one too."""

    def check(name: str, value: Any) -> float:
        if not _is_number(value) or not (above < value < below or (closed and value == above)):
            lower = f" {'from' if closed else 'above'} {above:g}" if above > -math.inf else ""
            raise _wrong(name, value, f"a number{lower}" + (f" and under {below:g}" if below < math.inf else ""))
        return float(value)

    return check


def share(name: str, value: Any) -> float:
    """Return an option's value as a float, or refuse it unless it is from 0 to 1."""
    if not (_is_number(value) and 0 <= value <= 1):
        raise _wrong(name, value, "a number from 0 to 1")
    return float(value)


def _is_number(value: Any) -> bool:
    return isinstance(value, (numbers.Real, Decimal)) and not isinstance(value, bool) and math.isfinite(value)


@dataclass(frozen=True)
class GivenStart:
    """A given start holds the coefficients that a user gave as start=: by term, or all of them in order."""

    values: Mapping[str, float] | Sequence[float]
    of_model: bool = False  # whether they are another model's, which may have terms that this one lacks
    figures: Mapping[str, Any] = field(default_factory=dict)  # that model's, with any further parameter among them
    constants: Mapping[str, tuple] = field(default_factory=dict)  # what that model took from its rows, such as knots

    def values_for(self, terms: Sequence[str]) -> list[float]:
        """Return a starting value for each term, with 0 for any not given. Refuse values that do not fit the terms."""
        if not isinstance(self.values, Mapping):
            if len(self.values) != len(terms):
                raise SqlglmError(f"start has {len(self.values)} values for the {len(terms)} terms {listing(terms)}.")
            return list(self.values)
        strange = [term for term in self.values if term not in terms]
        if strange and (not self.of_model or len(strange) == len(self.values)):
            raise unknown("term in start", strange[0], terms)
        return [self.values.get(term, 0.0) for term in terms]


def coefficients(name: str, value: Any) -> GivenStart:
    """Return the starting coefficients in a model, a mapping or a sequence. An aliased term's None counts as zero."""

    def number(entry: Any) -> float:
        if entry is not None and not _is_number(entry):
            raise _wrong(f"Each value of {name}", entry, "a finite number")
        return float(entry or 0)

    if isinstance(value, GivenStart):
        return value
    given = getattr(value, "coef", value)
    if isinstance(given, Mapping):
        figures = {} if given is value else value.glance()
        return GivenStart({term: number(entry) for term, entry in given.items()}, given is not value, figures)
    if not (isinstance(given, (list, tuple)) or getattr(given, "ndim", 0) > 0):
        raise _wrong(name, value, "a model, a saved model's name, a dict of coefficients or a list of them")
    return GivenStart([number(entry) for entry in given])


def several(check: Check) -> Check:
    """Return a check of a list, or of text with commas, that applies `check` to each entry and drops repeats."""

    def checks(name: str, value: Any) -> tuple:
        entries = [entry.strip() for entry in value.split(",")] if isinstance(value, str) else value
        if not isinstance(entries, (list, tuple)) or not entries:
            raise _wrong(name, value, "a list that is not empty")
        return tuple(dict.fromkeys(check(name.removesuffix("s"), entry) for entry in entries))

    return checks


def either(value_type: type, check: Check, otherwise: Check) -> Check:
    """Return a check that applies `check` to a value of this type, and `otherwise` to any other."""
    return lambda name, value: (check if isinstance(value, value_type) else otherwise)(name, value)


def listed(check: Check) -> Check:
    """Return a check of a list, or of a line of CSV, that applies `check` to each entry and keeps any repeats."""

    def checks(name: str, value: Any) -> tuple:
        entries = value if isinstance(value, (list, tuple)) else [value]
        if isinstance(value, str):
            entries = [entry.strip() for row in csv.reader(value.splitlines(), skipinitialspace=True) for entry in row]
        return tuple(check(f"Each of {name}", entry) for entry in entries)

    return checks


def cell(name: str, value: Any) -> str:
    """Return an option's value as the text of a file's cell. It may be a number, or empty."""
    return str(value) if _is_number(value) or value == "" else text(name, value)


def path(name: str, value: Any) -> str:
    return text(name, os.fspath(value) if isinstance(value, os.PathLike) else value)


def separator(name: str, value: Any) -> str:
    found = {"tab": "\t", "\\t": "\t", "space": " "}.get(value, value) if isinstance(value, str) else ""
    if len(found) != 1 or found in '"\r\n\0' or not found.isascii():
        raise _wrong(name, value, "one ASCII character other than a quote, or the word tab or space")
    return found


def encoding(name: str, value: Any) -> str:
    try:
        "".encode(text(name, value))
        return codecs.lookup(value).name
    except LookupError:
        raise _wrong(name, value, "the name of one, such as utf-8, cp1252, latin-1 or shift_jis") from None


def row_ranges(name: str, value: Any) -> str:
    """Return the rows of a file to skip as ranges, such as "2-3,7-7".

    The value is a count of first rows, or the rows' numbers as a list or as text such as "2-3,7".
    """
    if isinstance(value, (list, tuple)):
        value = ",".join(f"{number}-{number}" for number in several(whole(1))(name, value))
    elif not isinstance(value, str) or value.isdecimal():
        value = f"1-{count}" if (count := whole(0)(name, int(value) if isinstance(value, str) else value)) else ""
    pieces = [re.fullmatch(r"\s*([1-9]\d*)(?:-(\d+))?\s*", each) for each in value.split(",") if value]
    if not all(each and int(each[1]) <= int(each[2] or each[1]) for each in pieces):
        raise _wrong(name, value, "a count of first rows, or the numbers of some rows, as in '2-3'")
    return ",".join(f"{each[1]}-{each[2] or each[1]}" for each in pieces if each)
