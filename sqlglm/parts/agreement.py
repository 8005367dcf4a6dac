"""Parts are checked here against each other, since only those that were made alike, from other rows, add up."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from typing import Any

from sqlglm.errors import SqlglmError
from sqlglm.formula.design import Level
from sqlglm.formula.scanner import plain_spelling
from sqlglm.parts.part import MULTIPLIERS, Part, Recipe

# A constant whose key has this prefix lists levels that only label rows, so each part may find its own.
OWN_LEVELS = "levels of "
_DIGITS = 9  # Two sums of the same rows agree to so many digits, in whatever order they were added.
# Two parts of different rows do not agree by chance in this many counts, or in one sum that has this many digits.
_TELLING_COUNTS, _TELLING_DIGITS = 20, 7
_REMAKE = "Make them again with the same formula and options, with family= given, and with any start= the same."


def common_recipe(parts: Sequence[Part]) -> Recipe:
    """Return the recipe that the parts share, with the levels of them all. Parts not made alike are refused."""
    _check_same(parts, "formulas", lambda recipe: recipe.terms, lambda recipe: recipe.formula)
    for option in MULTIPLIERS:
        _check_same(parts, f"values of {option}=", *_multiplier(option))
    approximate = [part for part in parts if not part.is_exact]
    decided = [part for part in parts if not part.is_exact or part.about.recipe.is_family_given]
    _check_same(decided, "families", lambda recipe: (recipe.family, recipe.link, dict(recipe.settings)), _family_text)
    _check_same(approximate, "responses", lambda recipe: recipe.outcomes, lambda recipe: list(recipe.outcomes))
    _check_same(approximate, "time zones", lambda recipe: recipe.time_zone)
    for key in dict.fromkeys(key for part in approximate for key in part.about.recipe.constants):
        if not key.startswith(OWN_LEVELS):
            _check_same(approximate, f"knots, centres or levels in {key[:100]}", _constant(key))
    constants: dict[str, tuple[Level, ...]] = {}
    for part in (*parts, *approximate):
        for key, values in part.about.recipe.constants.items():
            constants[key] = _united(constants.get(key, ()), values) if key.startswith(OWN_LEVELS) else values
    first = next(iter([*approximate, *decided, *(part for part in parts if part.about.size), *parts]))
    return replace(first.about.recipe, constants=constants)


def _check_same(
    parts: Sequence[Part], what: str, value: Callable[[Recipe], Any], shown: Callable[[Recipe], Any] | None = None
) -> None:
    """Refuse parts whose recipes differ in `value`. The message names `what` differs, and quotes it by `shown`."""
    if other := next((part for part in parts[1:] if value(part.about.recipe) != value(parts[0].about.recipe)), None):
        told = (f"{each.label!r} has {(shown or value)(each.about.recipe)!r:.300}" for each in (parts[0], other))
        raise SqlglmError(f"The parts were made for different {what}: {', and '.join(told)}. {_REMAKE}")


def _multiplier(option: str) -> tuple[Callable[[Recipe], Any], Callable[[Recipe], Any]]:
    """Return two functions of a recipe: one gives an option's text in a form to compare, and one as it was written."""
    return lambda recipe: plain_spelling(recipe.multiplier_text(option) or ""), lambda recipe: recipe.multiplier_text(
        option
    )


def _constant(key: str) -> Callable[[Recipe], Any]:
    return lambda recipe: recipe.constants.get(key)


def _family_text(recipe: Recipe) -> str:
    settings = "".join(f", {name} {value:g}" for name, value in recipe.settings.items())
    return f"{recipe.family}, {recipe.link} link{settings}"


def _united(first: tuple[Level, ...], second: tuple[Level, ...]) -> tuple[Level, ...]:
    """Return the levels of two lists: in the order of one that has them all, or else sorted."""
    for whole, some in ((first, second), (second, first)):
        if set(some) <= set(whole):
            return whole
    return tuple(sorted({*first, *second}, key=lambda level: (isinstance(level, str), level)))


def twins(parts: Sequence[Part], among: Collection[str] | None = None) -> Iterator[str]:
    """Yield a warning for each part that seems to hold another's rows. If they were sent and surely do, refuse them.

    In a table that grows they are only warned of, since a fit of the files themselves would count both too.
    With `among`, only the parts with those labels are spoken of.
    """
    seen: dict[tuple, Part] = {}
    for part in (part for part in parts if part.about.size):
        figures = _figures(part)
        first = seen.setdefault((part.about.size, *sorted(figures), _rows_checksum(part)), part)
        if first is not part and (among is None or part.label in among):
            told = f"The parts {first.label!r} and {part.label!r} have the same sums, so they"
            is_telling = len(figures) >= _TELLING_COUNTS or any(_is_long(each) for each in figures)
            if is_telling and (first.about.is_sent or part.about.is_sent):
                raise SqlglmError(f"{told} hold the same rows, which would count twice. Keep only the latest of them.")
            yield f"{told} seem to hold the same rows, which then count twice. If they do, keep only one of them."


def _figures(part: Part) -> list[float]:
    """Return figures of a part's rows that do not depend on the coefficients at which it was made."""
    if part.sums is None or part.about.totals is None:
        found = part.n.tolist()
    else:
        counts = (count for each in part.about.variables for count in each.counts)
        found = [part.about.totals.response, *counts, *part.sums.responses.tolist()]
    return [float(f"{each:.{_DIGITS}g}") for each in found]


def _is_long(figure: float) -> bool:
    return float(f"{figure:.{_TELLING_DIGITS - 1}g}") != figure


def _rows_checksum(part: Part) -> int:
    """Return a checksum of an exact part's counts in their order, which is that of the distinct rows' values."""
    return zlib.crc32(part.n.tobytes()) if part.is_exact else 0
