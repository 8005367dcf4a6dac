"""The arguments of a call in a formula, matched to parameters as R matches them.

Constant arguments are read by a small parser, and are never run as code.
"""

from __future__ import annotations

import math
import operator
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

from sqlglm.errors import SqlglmError, listing
from sqlglm.formula.scanner import Token, fold_calls, read_call, scan, source_text

Constant = str | float | bool
_MAX_VALUES = 5_000  # the most values in a constant vector, since no term may have more columns than this
_NAMED_CONSTANTS: dict[str, Constant] = {
    "TRUE": True,
    "T": True,
    "FALSE": False,
    "F": False,
    "Inf": math.inf,
    "NA": math.nan,
}
_ARITHMETIC: dict[str, tuple[int, Callable[[float, float], float]]] = {  # each operator's precedence and function
    "+": (1, operator.add),
    "-": (1, operator.sub),
    "*": (2, operator.mul),
    "/": (2, operator.truediv),
    "^": (5, math.pow),
}
_RANGE_PRECEDENCE, _SIGN_PRECEDENCE = 3, 4  # of a:b and of -a, on the scale of _ARITHMETIC


@dataclass(frozen=True)
class Arguments:
    """The arguments of one call in a formula: `texts` maps each given parameter's name to its argument's text."""

    call: str
    texts: dict[str, str]

    def __contains__(self, name: str) -> bool:
        return name in self.texts

    def fault(self, problem: str) -> SqlglmError:
        """Return an error that quotes the call and states the problem."""
        return SqlglmError(f"In {self.call[:200]}: {problem}")

    def text(self, name: str) -> str:
        """Return the named argument's text, and refuse a call that lacks it."""
        if name not in self.texts:
            raise self.fault(f"the argument {name} is missing. Give it.")
        return self.texts[name]

    def values(self, name: str) -> list[Constant]:
        """Return the named argument as a list of constants."""
        text = self.text(name)
        try:
            return constants(text)
        except SqlglmError as error:
            raise self.fault(f"cannot read {name}. {error}") from None

    def numbers(self, name: str) -> list[float]:
        values = self.values(name)
        if not all(isinstance(value, float) and not math.isnan(value) for value in values):
            raise self.fault(f"{name} must be numbers. Got {self.texts[name][:60]}.")
        return [float(value) for value in values]

    def number(self, name: str) -> float:
        values = self.numbers(name)
        if len(values) != 1:
            raise self.fault(f"{name} must be one number. Got {self.texts[name][:60]}.")
        return values[0]

    def whole(self, name: str, least: int, most: int, default: int | None = None) -> int:
        """Return the named argument as a whole number from `least` to `most`, or any default if it is absent."""
        if name not in self and default is not None:
            return default
        value = self.number(name)
        if not (value.is_integer() and least <= value <= most):
            raise self.fault(f"{name} must be a whole number from {least} to {most:,}. Got {self.texts[name][:60]}.")
        return int(value)

    def flag(self, name: str, default: bool = False) -> bool:
        """Return the named argument, which must be TRUE or FALSE, or the default if it is absent."""
        values = self.values(name) if name in self else [default]
        if values not in ([True], [False]):
            raise self.fault(f"{name} must be TRUE or FALSE. Got {self.texts[name][:60]}.")
        return bool(values[0])


def named(argument: str) -> tuple[str | None, str]:
    """Return the name and the value's text of an argument `name = value`. The name is None if it has none."""
    tokens = scan(argument)
    if len(tokens) > 2 and tokens[0].category == "name" and tokens[1].text == "=" and tokens[2].text != "=":
        return tokens[0].text, source_text(argument, tokens[2:])
    return None, argument


def match_arguments(call: str, parameters: Sequence[str], by_name_only: Collection[str] = ()) -> Arguments:
    """Match a call's arguments to parameters as R does: by a name or its unique start, and then by position."""
    found, unnamed, every = Arguments(call, {}), [], [*parameters, *by_name_only]
    for place, argument in enumerate(read_call(call)[1]):
        name, value = named(argument)
        fitting = [name] if name in every else [each for each in every if name and each.startswith(name)]
        # A first argument with = and no known name is SQL's comparison, as in cut(a = b, 2).
        if name is None or (place == 0 and not fitting):
            unnamed += [argument] if argument else []
        elif len(fitting) != 1 or fitting[0] in found:
            raise found.fault(f"the argument {name} is unknown, or given twice. It takes {listing(every)}.")
        else:
            found.texts[str(fitting[0])] = value
    free = [name for name in parameters if name not in found]
    if len(unnamed) > len(free):
        raise found.fault(f"there are too many arguments. It takes {listing(every)}.")
    found.texts.update(zip(free, unnamed, strict=False))
    return found


def constants(text: str) -> list[Constant]:
    """Return the values of a constant vector that is written as in R.

    The text may have numbers, strings, TRUE, FALSE, Inf and NA, with c(), seq(), unique(), sort(), a:b and arithmetic.
    """
    reader = _ConstantReader(text)
    try:
        values = reader.expression(1)
    except (ArithmeticError, ValueError, RecursionError):
        raise reader.refusal() from None
    if reader.tokens[-1].category != "end":
        raise reader.refusal()
    return values


class _ConstantReader:
    """A parser that evaluates the text of a constant R vector, such as c(1, 2) * 3, by precedence climbing."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = [Token("end", "", len(text)), *reversed(fold_calls(text, scan(text)))]

    def refusal(self) -> SqlglmError:
        return SqlglmError(f"{self.text[:60]!r} is not a constant. Write values, as in 3, c(1, 2.5) or c('a', 'b').")

    def expression(self, lowest: int) -> list[Constant]:
        """Read and evaluate an expression, up to the first operator whose precedence is below `lowest`."""
        left = self.atom()
        while True:
            symbol = self.tokens[-1].text
            precedence = _RANGE_PRECEDENCE if symbol == ":" else _ARITHMETIC.get(symbol, (0,))[0]
            if precedence < lowest:
                return left
            self.tokens.pop()
            tighter = precedence if symbol == "^" else precedence + 1  # only ^ groups from the right
            a, b = self.numbers(left), self.numbers(self.expression(tighter))
            if symbol == ":":
                left = _progression(a[0], b[0], 1 if b[0] >= a[0] else -1)
            else:
                left = [_ARITHMETIC[symbol][1](a[i % len(a)], b[i % len(b)]) for i in range(max(len(a), len(b)))]

    def numbers(self, values: list[Constant]) -> list[float]:
        """Return the values as floats, and refuse an empty vector or one with a string."""
        if not values or any(isinstance(value, str) for value in values):
            raise self.refusal()
        return [float(value) for value in values]

    def atom(self) -> list[Constant]:
        """Read and evaluate one operand: a constant, a call, or an expression that has a sign or is in brackets."""
        token = self.tokens[-1]
        if token.category != "end":
            self.tokens.pop()
        if token.text in ("-", "+"):
            return [-value if token.text == "-" else value for value in self.numbers(self.expression(_SIGN_PRECEDENCE))]
        if token.text == "(":
            values = self.expression(1)
            if self.tokens[-1].text != ")":
                raise self.refusal()
            self.tokens.pop()
            return values
        if token.category == "number":
            return [float(token.text.removesuffix("L"))]
        if token.category in ("string", "quoted"):
            return [token.unquoted]
        if token.text in _NAMED_CONSTANTS or re.fullmatch("(?i)true|false", token.text):
            return [_NAMED_CONSTANTS.get(token.text, token.text.lower() == "true")]
        function, arguments = read_call(token.text)
        if function == "c":
            return _limited([value for argument in arguments if argument for value in constants(named(argument)[1])])
        if function in ("unique", "sort") and len(arguments) == 1:
            values = constants(arguments[0])
            return list(dict.fromkeys(values)) if function == "unique" else [*sorted(self.numbers(values))]
        if function == "seq":
            return _sequence(match_arguments(token.text, ["from", "to", "by", "length.out"]))
        raise self.refusal()


def _sequence(arguments: Arguments) -> list[Constant]:
    """Return the values of a call of R's seq()."""
    start, stop = (arguments.number(name) for name in ("from", "to"))
    if "length.out" not in arguments:
        return _progression(start, stop, arguments.number("by") if "by" in arguments else 1 if stop >= start else -1)
    count = arguments.whole("length.out", 2, _MAX_VALUES)
    return [*(start + index * ((stop - start) / (count - 1)) for index in range(count - 1)), stop]


def _progression(start: float, stop: float, by: float) -> list[Constant]:
    """Return the numbers from `start` in steps of `by`, as far as `stop`."""
    count = math.floor((stop - start) / by + 1e-10) + 1  # R's own allowance for rounding
    within = min if by > 0 else max
    return _limited([within(start + index * by, stop) for index in range(min(count, _MAX_VALUES + 1))])


def _limited(values: list[Constant]) -> list[Constant]:
    """Return the values, and refuse a vector that has too many."""
    if len(values) > _MAX_VALUES:
        raise SqlglmError(f"A list of values is longer than the limit of {_MAX_VALUES:,}. Shorten it.")
    return values
