"""A call is matched here with the recipe of some parts: it takes the options that it lacks, and may not differ."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from sqlglm.engines.base import Engine, Table
from sqlglm.errors import SqlglmError
from sqlglm.estimators.data.opening import FormulaContext, read_variables
from sqlglm.estimators.data.variables import VariableReader
from sqlglm.estimators.kept.designs import terms_of
from sqlglm.formula.scanner import plain_spelling, quote, scan, split
from sqlglm.formula.terms import Formula, Names
from sqlglm.options import DECLARED, FAMILY_SETTINGS, Options
from sqlglm.parts.part import MULTIPLIERS, Multiplier, Recipe
from sqlglm.passes.progress import Monitor

if TYPE_CHECKING:
    from sqlglm.kinds.base import Kind


def multipliers_of(options: Options, names: Names) -> dict[str, Multiplier]:
    """Return each of weights=, frequency= and exposure= that the options give, as a part records it."""
    variables = {name: names.option(text) for name in MULTIPLIERS if (text := getattr(options, name)) is not None}
    return {name: Multiplier(each.text, each.column) for name, each in variables.items()}


def with_recipe(options: Options, recipe: Recipe, formula: str | None, is_exact: bool) -> Options:
    """Return the options with the recipe's family, link and weights in place of any that they lack.

    Exact parts serve any model, so they lend a family and an exposure only to one of the same response. Nothing of a
    recipe is ever run: a name is checked as a user's would be, and an expression must be given again.
    """
    is_alike = not is_exact or formula is None or _response(formula) == _response(recipe.formula)
    taken: dict[str, Any] = {}
    has_family = is_alike and (recipe.is_family_given or not is_exact) and recipe.family is not None
    if has_family and options.family in (None, recipe.family) and options.links is None:
        taken = {"family": recipe.family, "link": recipe.link}
        taken |= {name: value for name, value in recipe.settings.items() if name in FAMILY_SETTINGS}
        taken = {
            name: DECLARED[name].check(name, value) for name, value in taken.items() if getattr(options, name) is None
        }
    for name, own in recipe.multipliers.items():
        if name not in MULTIPLIERS or (name == "exposure" and not is_alike):
            continue
        given = getattr(options, name)
        if own.column is not None and (given is None or given.lower() == own.column.lower()):
            taken[name] = quote(own.column)
        elif given is None:
            raise SqlglmError(
                f"The parts were made with {name}={own.text[:200]!r}. An expression in a part is never run, so give "
                "that option again."
            )
    options = replace(options, **taken)
    for name in ("frequency",) if is_exact else MULTIPLIERS:
        then = recipe.multiplier_text(name)
        if plain_spelling(getattr(options, name) or "") != plain_spelling(then or ""):
            raise _differs(f"with {name}={then!r:.200}", f"{name}={getattr(options, name)!r}")
    return options


def _response(formula: str) -> str:
    return plain_spelling(" ".join(token.text for token in split(scan(formula), "~")[0]))


def same_formula(
    engine: Engine, table: Table, recipe: Recipe, request: FormulaContext, kind: Kind, options: Options
) -> tuple[VariableReader, Formula]:
    """Return the call's own formula, resolved on a table of parts with their constants. It must be theirs."""
    request = replace(request, constants=recipe.constants, time_zone=recipe.time_zone)
    made = f"for the formula {recipe.formula[:300]!r}"
    try:
        reader, formula = read_variables(engine, table, request, kind, options, Monitor())
    except SqlglmError as error:
        raise SqlglmError(f"{_differs(made, 'this call')} {error}") from None
    if len(formula.parts) > 1 or formula.absorbed or formula.random or terms_of(formula) != recipe.terms:
        raise _differs(made, repr(formula.text[:300]))
    return reader, formula


def check_family(recipe: Recipe, options: Options) -> None:
    """Refuse a family, a link or a setting other than those for which approximate parts were made."""
    made = f"for the {recipe.family} family with the {recipe.link} link"
    if options.family not in (None, recipe.family):
        raise _differs(made, f"the {options.family} family")
    if options.link not in (None, recipe.link):
        raise _differs(made, f"the {options.link} link")
    if options.family_settings != dict(recipe.settings):
        raise _differs(f"with the settings {dict(recipe.settings)}", str(options.family_settings))


def _differs(made: str, asked: str) -> SqlglmError:
    return SqlglmError(
        f"The parts were made {made}, and cannot serve {asked}. Ask for what they were made for. Any other model "
        "needs the rows: give them as the source or with source=, or make new parts from them."
    )
