"""The error and the warning that sqlglm raises, and the functions that word their messages.

The error's subclasses are for the package's own use.
"""

import difflib
import functools
import inspect
import os
import sys
import warnings
from collections.abc import Callable, Collection, Iterable
from typing import ParamSpec, TypeVar

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")
# A name is suggested from this value of difflib's ratio, which is one wrong letter in four. "multinomial" and
# "binomial" are just under it, so neither is suggested for the other.
_LEAST_SIMILARITY = 0.75
# The advice for some options that R, statsmodels or scikit-learn has, and sqlglm lacks
_OTHER_TOOLS_OPTIONS = {
    "offset": "Put it in the formula, as in y ~ x + offset(log(exposure)).",
    "exposure": "Put it in the formula, as in y ~ x + offset(log(exposure)).",
    "subset": "Use where=, as in where='year > 2020'.",
    "data": "The rows are the second argument, source.",
    "na_action": "Rows with a missing value are always dropped, and counted.",
    "contrasts": "Put them in the formula, as in C(group, contr.sum).",
    "sample_weight": "Use weights=, with the name of a column.",
    "freq_weights": "Use frequency=, with the name of a column.",
    "var_weights": "Use weights=, with the name of a column.",
    "cov_type": "Use se= or cluster=.",
    "maxit": "Use iterations=.",
    "maxiter": "Use iterations=.",
}


class SqlglmError(Exception):
    """A request that cannot be met. The message names the cause and the remedy."""


class RowError(SqlglmError):
    """A failure while reading rows. Its message may quote the data."""


class OutOfRange(RowError):
    """A numeric overflow in a query, on an engine that raises an error where others give infinity."""


class Unfittable(SqlglmError):
    """A model that cannot be fitted to the given rows, though it could be to others.

    A fit by group goes on to the next group, and records the short `note` as the reason.
    """

    def __init__(self, note: str, message: str | None = None) -> None:
        super().__init__(message or note)
        self.note = note


class NoFiles(SqlglmError):
    """A path, a glob or a folder that stands for no file."""


class NoRows(SqlglmError):
    """A source that has no row that a model can use."""


class SmallGroup(SqlglmError):
    """A site's refusal to send a result, because one of the result's groups had too few rows."""


class SqlglmWarning(UserWarning):
    """A result that needs a second look. The message says why."""


def warn(message: str) -> None:
    """Issue a SqlglmWarning that points at the first line outside the package, which is the user's own."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SqlglmWarning, stacklevel=level)


def nearest(name: str, choices: Iterable[str]) -> str | None:
    """Return the choice that `name` may be a misspelling of, or None if none is close enough to suggest."""
    by_lower, text = {choice.lower(): choice for choice in choices}, name[:200].lower()
    of_like_length = [choice for choice in by_lower if abs(len(choice) - len(text)) <= max(len(text) / 3, 1)]
    close = difflib.get_close_matches(text, of_like_length, n=1, cutoff=_LEAST_SIMILARITY)
    same_letters = (choice for choice in by_lower if set(choice) == set(text) and choice[:1] == text[:1])
    return by_lower.get(close[0] if close else next(same_letters, ""))


def unknown(noun: str, name: object, choices: Iterable[str], advice: str = "") -> SqlglmError:
    """Return the error for an unknown name. It suggests the nearest choice, or else gives `advice` or the choices.

    `noun` says what was named, such as "column" or "family".
    """
    text, choices = str(name)[:200], list(dict.fromkeys(choices))
    if match := nearest(text, choices):
        return SqlglmError(f"Unknown {noun} {text!r}. Did you mean {match!r}?")
    advice = advice or (f"Choose from {listing(choices, most=20)}." if choices else "There are none.")
    return SqlglmError(f"Unknown {noun} {text!r}. {advice}")


def checks_keywords(
    function: Callable[Parameters, Result], others: Collection[str] = (), also: Collection[str] = ()
) -> Callable[Parameters, Result]:
    """Wrap a function so that an unknown keyword raises a SqlglmError that suggests the nearest option.

    `others` are the options of other functions, which are refused as not applying here. `also` are further keywords
    that the function accepts through its `**` parameter.
    """
    parameters = inspect.signature(function).parameters.values()
    known = [*(each.name for each in parameters if each.name != "self" and each.kind is not each.VAR_KEYWORD), *also]

    @functools.wraps(function)
    def checked(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Result:
        for name in (each for each in keywords if each not in known):
            if name in others:
                raise SqlglmError(f"The option {name!r} does not apply to {function.__name__}. Leave it out.")
            if others and name in _OTHER_TOOLS_OPTIONS:
                raise SqlglmError(f"There is no option {name!r}. {_OTHER_TOOLS_OPTIONS[name]}")
            raise unknown("option", name, known, f"The options of {function.__name__} are {listing(known, 99)}.")
        return function(*arguments, **keywords)

    return checked


def listing(values: Iterable[object], most: int = 8) -> str:
    """Return the first `most` values as text for a message, followed by the number of any others."""
    shown = [repr(value) for value in values]
    rest = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def counted(number: float, noun: str = "row") -> str:
    """Return a number with its noun in the singular or the plural, as in "1 row" or "2,000 rows"."""
    return f"{number:,.0f} {noun}{'' if number == 1 else 's'}"


def printable(text: str) -> str:
    """Return the text with its control characters spelt out, so that a value from the data cannot steer a terminal."""
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in text)


def complain(label: str, message: object) -> None:
    """Print a message on standard error after a label such as "Error", with its control characters spelt out."""
    print(f"{label}: " + "\n".join(map(printable, str(message).split("\n"))), file=sys.stderr)


def alternatives(words: Iterable[str]) -> str:
    """Return the words as a choice, as in "a, b or c"."""
    *others, last = words
    return f"{', '.join(others)} or {last}" if others else last
