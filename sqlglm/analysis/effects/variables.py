"""The variables of a model as the user sees them, and what a change in one does to the model's inputs."""

from __future__ import annotations

import datetime
import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from sqlglm.algebra import ONE, ZERO, Expr, column, integer, lift, where
from sqlglm.analysis.model_scan import Extra
from sqlglm.engines.base import NUMERIC
from sqlglm.errors import SqlglmError, listing, unknown
from sqlglm.formula.design import Level, level_name
from sqlglm.formula.levels import spellings
from sqlglm.formula.r_syntax import constant_text
from sqlglm.formula.scanner import quote, scan, substituted, text_literal
from sqlglm.formula.terms import Names
from sqlglm.options.checks import real
from sqlglm.record import Specification, Spelling
from sqlglm.scoring.columns import moment_as_number

# A finite difference takes the first, fine step, or the coarse one where rounding would swamp the fine.
_STEPS = "(abs({0}) * 1e-7 + ifelse({0} = 0, 1e-10, 0))", "(abs({0}) * 1e-3 + 1e-3)"
_LEAST_CHANGE = 1e-10  # A change of less than this share of a value has too few digits.
# Whole division and narrow types move in steps, which a DOUBLE in the column's place would hide.
_IN_STEPS = re.compile(r"(?i)//|(::|\bas)\s*(float|real|decimal|numeric)\b")
_KINK_SHARE = 1e-2  # One-sided slopes that differ by more than this share have a kink or a jump between them.


@dataclass(frozen=True)
class ChangedVariable:
    """A variable that a marginal effect changes: a source column, or a whole input like I(x > 5) or cut(x, 3)."""

    name: str
    column: str | None
    input: str | None  # the input that holds just its value, if there is one
    levels: tuple[Level, ...] | None


class Changes:
    """A translator from changes in the user's variables to changes in a model's inputs.

    An expression's value after a change is one more input, which `extras` collects for the database to compute.
    """

    def __init__(self, specification: Specification) -> None:
        self.specification, self.names = specification, Names(specification.columns)
        self.levels = {each.input: each.levels for each in specification.predictors}
        self.extras: dict[str, Extra] = {}
        self._places: dict[str | None, tuple[dict[Any, int], dict[str, int]]] = {}  # by input; None for a flag
        self._columns_read = {name: self.names.mentioned(each.text) for name, each in specification.inputs.items()}

    def variables(self, stepwise: frozenset[str] = frozenset()) -> list[ChangedVariable]:
        """Return the changeable variables in formula order. An input in `stepwise` has no slope, and changes whole."""
        inputs, found = self.specification.inputs, dict[str, ChangedVariable]()
        bare = {
            str(self.names.find(str(each.column))): name
            for name, each in inputs.items()
            if each.column and name in self.levels
        }
        factors = {
            str(self.names.find(str(each.column))): name
            for name, each in inputs.items()
            if each.column and self.levels.get(name)
        }
        for predictor in self.specification.predictors:
            used = self._used(predictor.input)
            numbers = [name for name in used if name not in factors and (name in bare or self._is_number(name))]
            by_itself = inputs[predictor.input].column is None and (
                predictor.levels or predictor.input in stepwise or not numbers
            )
            if by_itself and not set(used) <= factors.keys():
                name = predictor.name if predictor.expansion is None else inputs[predictor.input].text
                found[name] = ChangedVariable(name, None, predictor.input, predictor.levels)
                continue
            for name in (name for name in used if name in factors or name in numbers):
                own = factors.get(name) or bare.get(name)
                found.setdefault(name, ChangedVariable(name, name, own, self.levels[own] if own else None))
            for name in (name for name in used if name not in factors and self._column_kind(name) == "boolean"):
                found.setdefault(name, ChangedVariable(name, name, None, (False, True)))
        return [each for each in found.values() if each.column not in self.absorbed]

    @property
    def absorbed(self) -> set[str]:
        """The columns that cannot be changed: those of absorbed factors, and those that only group random effects."""
        own = self.specification
        in_terms = {name for each in own.predictors for name in self._used(each.input)} if own.random else set()
        return {name for key in own.looked_up for name in self._used(key)} - in_terms

    def is_only_random(self, variable: ChangedVariable) -> bool:
        """Return whether the variable enters the model only by a random slope, and in no fixed term or offset."""
        own = self.specification
        fixed = {own.predictors[index].input for each in own.equations for term in each.terms for index in term}
        return bool(own.random) and not any(
            name == variable.input or variable.column in self._used(name) for name in (*fixed, *own.offsets[0])
        )

    def unlisted(self, variables: list[ChangedVariable]) -> list[str]:
        """Return the predictors' columns that no variable covers, such as text beside a number in an expression."""
        covered = (
            self.absorbed
            | {each.column for each in variables}
            | {name for each in variables if each.input for name in self._used(each.input)}
        )
        return [
            name for each in self.specification.predictors for name in self._used(each.input) if name not in covered
        ]

    def _column_kind(self, name: str) -> str:
        return self.specification.columns[name].kind

    def named(self, name: str) -> ChangedVariable:
        """Return the variable that the user means by this name, or refuse one that cannot be changed."""
        variables = {each.name: each for each in self.variables()}
        if name in variables:
            return variables[name]
        if (found := self.names.find(name)) is None:
            raise unknown("variable", name, [*variables, *self.names.columns])
        if found in self.absorbed:
            raise SqlglmError(
                f"{found!r} groups random effects, so it cannot be changed. Read `random_effects`, or use by=."
                if self.specification.random
                else f"{found!r} is absorbed, so it cannot be changed. Read `absorbed`, or write it as a term."
            )
        if found not in variables and self._column_kind(found) in ("text", "enum"):
            users = [each for each in variables.values() if each.input and found in self._used(each.input)]
            if len(users) == 1 and users[0].name.startswith("addNA("):
                return users[0]
            raise SqlglmError(f"The model has {found!r} only inside an expression. Name one of {listing(variables)}.")
        return variables.get(found) or ChangedVariable(found, found, None, None)

    def _is_number(self, name: str) -> bool:
        return self._column_kind(name) in NUMERIC

    def _used(self, name: str) -> list[str]:
        """Return the source's columns that the input of this name reads."""
        return self._columns_read[name]

    def _inputs_of(self, variable: ChangedVariable) -> list[str]:
        if variable.column is None:
            return [str(variable.input)]
        inputs = (name for name in self.specification.inputs if name not in self.specification.looked_up)
        return [name for name in inputs if variable.column in self._used(name)]

    def setting(self, values: Mapping[ChangedVariable, Any]) -> Mapping[str, Expr]:
        """Return the new expression of each input that changes when every row gets these values of the variables."""
        changed, constants = {}, dict[str, dict[str, str]]()
        for variable, value, name in (
            (each, value, name) for each, value in values.items() for name in self._inputs_of(each)
        ):
            if variable.column is not None and self.specification.inputs[name].column is None:
                constants.setdefault(name, {})[variable.column] = self._constant(variable, value)
            elif levels := self.levels.get(name):
                changed[name] = integer(self._place(variable, name, levels, value))
            else:
                column_kind = self.specification.inputs[name].kind
                changed[name] = lift(
                    moment_as_number(column_kind, _parsed_date(value))
                    if column_kind in ("date", "timestamp")
                    else real()("at", value)
                )
        return changed | {name: self._extra(name, texts) for name, texts in constants.items()}

    def _place(self, variable: ChangedVariable, name: str | None, levels: tuple[Level, ...], value: Any) -> int:
        """Return the position of the first of `levels` that equals or spells the value. `name` is their input's."""
        if name not in self._places:
            last_first = list(enumerate(levels))[::-1]
            spelt = {text: place for place, level in last_first for text in spellings(level)}
            self._places[name] = {level: place for place, level in last_first}, spelt
        by_value, by_text = self._places[name]
        places = by_value.get(value) if isinstance(value, Hashable) else None, by_text.get(str(value))
        if places == (None, None):
            raise unknown(f"level of {variable.name}", value, map(level_name, levels))
        place = min(place for place in places if place is not None)
        if isinstance(value, float) and isinstance(levels[place], str):
            # A number has lost its spelling: 1.10 arrives as 1.1.
            twins = [level for level in levels if _reads_as(level, value)]
            if len(twins) > 1:
                raise SqlglmError(
                    f"The number {value} could be any of the levels {listing(twins)} of {variable.name!r}. "
                    f"Give the level as text, as in at=[{twins[-1]!r}]."
                )
        return place

    def _constant(self, variable: ChangedVariable, value: Any) -> str:
        """Return a value of the variable as a literal that can replace its column in an expression."""
        column_kind = self._column_kind(str(variable.column))
        if column_kind in ("date", "timestamp"):
            return f"CAST({text_literal(str(_parsed_date(value)))} AS {column_kind.upper()})"
        if variable.levels:
            return constant_text(variable.levels[self._place(variable, variable.input, variable.levels, value)])
        if column_kind in NUMERIC:
            return constant_text(real()("at", value))
        return constant_text(value if isinstance(value, bool) else str(value))

    def slopes(self, variable: ChangedVariable) -> Mapping[str, Expr]:
        """Return each numeric input's derivative in this variable. An expression's is a finite difference in SQL."""
        found = {}
        for name in (name for name in self._inputs_of(variable) if not self.levels.get(name)):
            if variable.column is None or self.specification.inputs[name].column is not None:
                found[name] = ONE
            elif self._is_number(variable.column) and not _IN_STEPS.search(self.specification.inputs[name].text):
                (fine, rise), (coarse, _) = (self._difference(name, variable.column, step) for step in _STEPS)
                found[name] = where(rise < _LEAST_CHANGE * abs(column(name)), coarse, fine)
            elif self._is_number(variable.column):
                found[name] = ZERO
        return found

    def _difference(self, name: str, changed: str, step: str) -> tuple[Expr, Expr]:
        """Return the slope of input `name` in column `changed`, over a `step` to each side, and its absolute change."""
        step = step.format(quote(changed))
        up, down = (self._extra(name, {changed: f"({quote(changed)} {sign} {step})"}) for sign in "+-")
        width = self._added(Extra(Spelling(step, None, "float")))
        return _slope((up - column(name)) / width, (column(name) - down) / width), abs(up - down)

    def _extra(self, name: str, texts: Mapping[str, str]) -> Expr:
        """Return an extra input that is input `name` with each column in `texts` replaced by its text there."""
        spelling = self.specification.inputs[name]
        tokens = scan(spelling.text)
        uses = {
            token: f"({texts[found]})"
            for token, following in zip(tokens, [*(each.text for each in tokens[1:]), ""], strict=True)
            if token.category in ("name", "quoted")
            and following != "("
            and (found := self.names.find(token.unquoted) or "") in texts
        }
        new = replace(spelling, text=substituted(spelling.text, uses))
        return self._added(Extra(new, self.levels.get(name)))

    def _added(self, extra: Extra) -> Expr:
        """Add the input to `extras`, unless it is there already, and return the expression that reads it."""
        name = next((name for name, known in self.extras.items() if known == extra), f"changed{len(self.extras)}")
        self.extras[name] = extra
        return column(name)


def _slope(right: Expr, left: Expr) -> Expr:
    """Return the mean of two one-sided slopes; at a kink or jump, the gentler one, or 0 if their signs differ."""
    gentler = where(right * left > 0, where(abs(right) < abs(left), right, left), 0)
    return where(abs(right - left) > _KINK_SHARE * abs(right + left), gentler, (right + left) / 2)


def _reads_as(level: Level, number: float) -> bool:
    try:
        return float(level) == number
    except ValueError:
        return False


def _parsed_date(value: Any) -> datetime.date:
    try:
        return value if isinstance(value, datetime.date) else datetime.datetime.fromisoformat(value)
    except (TypeError, ValueError):
        raise SqlglmError(f"at must be dates or times, as in '2024-01-31', not {value!r}.") from None
