"""The order of a factor's levels."""

from collections.abc import Collection, Mapping

from sqlglm.errors import SqlglmError, unknown
from sqlglm.formula.design import Level, level_name
from sqlglm.formula.terms import Variable

# The limit is low because each contrast is a column of numbers, which costs far more than a dummy.
_MAX_CONTRAST_LEVELS = 200


def ordered(variable: Variable, found: Collection[Level]) -> tuple[Level, ...]:
    """Return a factor's levels in the order that the formula states, or else as found, with any reference first."""
    levels = tuple(found)
    if variable.levels is not None:
        places = {level_name(level): place for place, level in enumerate(variable.levels)}
        levels = tuple(sorted(levels, key=lambda level: _place(variable, places, level)))
    if variable.contrast is not None and len(levels) > _MAX_CONTRAST_LEVELS:
        raise SqlglmError(
            f"{variable.name[:200]} has {len(levels):,} levels, and the limit for contrasts is {_MAX_CONTRAST_LEVELS}. "
            "Use the factor by itself."
        )
    if variable.reference is None:
        return levels
    if isinstance(variable.reference, int):
        if variable.reference > len(levels):
            raise SqlglmError(
                f"A number as relevel's ref is a position, and {variable.name!r} has {len(levels)} levels. "
                f"For the level of that name, write ref = '{variable.reference}'."
            )
        first = levels[variable.reference - 1]
    else:
        names = {spelling: level for level in reversed(levels) for spelling in spellings(level)}
        if variable.reference not in names:
            error = unknown("level", variable.reference, map(level_name, levels))
            raise SqlglmError(f"The reference of {variable.name!r} is on none of the rows used. {error}")
        first = names[variable.reference]
    return (first, *(other for other in levels if other != first))


def spellings(level: Level) -> set[str]:
    """Return the texts by which a formula may name a level, such as "1" and "1.0" for the number 1."""
    if isinstance(level, str):
        return {level}
    return {level_name(level), level_name(level).upper(), str(level), f"{level_name(level)}.0"}


def _place(variable: Variable, places: Mapping[str, int], level: Level) -> int:
    """Return a level's position among those that the formula states, and refuse a level that is not among them."""
    for spelling in (*spellings(level), *([str(int(level))] if isinstance(level, bool) else [])):
        if spelling in places:
            return places[spelling]
    raise SqlglmError(f"Spell the levels of {variable.name!r} as the data does, as in {level_name(level)!r}.")
