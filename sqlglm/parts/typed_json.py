"""JSON from another machine is turned here into dataclasses, with every value checked against its field's type."""

from __future__ import annotations

import dataclasses
import functools
import math
import types
import typing
from collections.abc import Callable, Mapping
from typing import Any

Reader = Callable[[Any], Any]


@functools.cache
def reader_of(wanted: Any) -> Reader:
    """Return a function that turns parsed JSON into a value of this type, and raises TypeError if it is not one."""
    origin, arguments = typing.get_origin(wanted), typing.get_args(wanted)
    if dataclasses.is_dataclass(wanted) and isinstance(wanted, type):
        fields = {name: reader_of(each) for name, each in typing.get_type_hints(wanted).items()}
        return lambda value: wanted(**{name: fields[name](each) for name, each in _of(dict, value).items()})
    if origin is tuple:
        entry = reader_of(arguments[0])
        return lambda value: tuple(map(entry, _of(list, value)))
    if origin is Mapping:
        entry = reader_of(arguments[1])
        return lambda value: {name: entry(each) for name, each in _of(dict, value).items()}
    if origin in (types.UnionType, typing.Union):
        first = reader_of(arguments[0])
        return lambda value: value if type(value) in arguments else first(value)
    return _finite if wanted is float else functools.partial(_of, wanted)


def _of(wanted: type, value: Any) -> Any:
    if type(value) is not wanted:
        raise TypeError(f"a value is no {wanted.__name__}")
    return value


def _finite(value: Any) -> float:
    if type(value) not in (int, float) or not math.isfinite(value):
        raise TypeError("a value is no finite number")
    return float(value)
