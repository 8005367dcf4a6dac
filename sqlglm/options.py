"""Options, checked once at the door. Each has one name and one meaning in Python and in SQL."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from sqlglm.errors import SqlglmError, unknown
from sqlglm.families.links import LINKS
from sqlglm.families.registry import FAMILIES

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


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise _wrong(name, value, "true or false")
    return value


def choice(choices: Collection[str]) -> Check:
    def check(name: str, value: Any) -> str:
        if text(name, value).lower() not in choices:
            raise unknown(name, value, choices)
        return value.lower()

    return check


def whole(least: int | None = None) -> Check:
    def check(name: str, value: Any) -> int:
        is_whole = isinstance(value, numbers.Integral) or (isinstance(value, float) and value.is_integer())
        if isinstance(value, bool) or not is_whole or (least is not None and value < least):
            raise _wrong(name, value, "a whole number" + ("" if least is None else f" from {least}"))
        return int(value)

    return check


def _option(check: Check) -> Any:
    return field(default=None, metadata={"check": check})


@dataclass(frozen=True)
class Options:
    """None means that the user gave no value."""

    family: str | None = _option(choice(FAMILIES))
    link: str | None = _option(choice(LINKS))
    weights: str | None = _option(text)
    frequency: str | None = _option(text)
    where: str | None = _option(text)
    seed: int | None = _option(whole())
    name: str | None = _option(text)
    progress: bool | None = _option(flag)
    method: str | None = _option(text)
    iterations: int | None = _option(whole(1))


SHARED = ("family", "link", "weights", "frequency", "where", "seed", "name", "progress")
ACCEPTED = {"fit": (*SHARED, "method", "iterations")}
_METHODS = {"fit": ("rasmr", "irls")}


def gather(function: str, given: Mapping[str, Any]) -> Options:
    checks = {option.name: option.metadata["check"] for option in fields(Options)}
    checks["method"] = choice(_METHODS.get(function, ()))
    for name in given:
        if name not in ACCEPTED[function]:
            if name in checks:
                raise SqlglmError(f"The option {name!r} does not apply to {function}. Leave it out.")
            raise unknown("option", name, ACCEPTED[function])
    return Options(**{name: checks[name](name, value) for name, value in given.items() if value is not None})
