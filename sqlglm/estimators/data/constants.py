"""This module resolves what a formula leaves to the data: means, quantiles, cuts, levels, and which quotes hold text.

Each variable comes out as an expression of one row, with those constants written into it. That text is what is saved.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sqlglm.engines.base import ColumnType
from sqlglm.errors import SqlglmError, unknown
from sqlglm.estimators.data.expansions import increasing, read_shape
from sqlglm.estimators.data.fixed import LEVEL_ORDER, Fixed
from sqlglm.estimators.data.quoted_text import Doubt, resolve_words
from sqlglm.formula.arguments import Arguments, Constant, match_arguments, named
from sqlglm.formula.bases import CONTRASTS
from sqlglm.formula.design import Level, level_name
from sqlglm.formula.levels import ordered
from sqlglm.formula.parser import read_variable
from sqlglm.formula.r_syntax import as_sql, constant_text, double_text
from sqlglm.formula.scanner import Token, fold_calls, read_call, scan, substituted, text_literal
from sqlglm.formula.terms import AS_FACTOR, BASIS_FUNCTIONS, FACTOR_FUNCTIONS, MAX_COLUMNS, SUMMARIES, Names, Variable
from sqlglm.parts.agreement import OWN_LEVELS
from sqlglm.passes.order.quantiles import Column

_MAX_INTERVALS = 500  # Each interval of a cut is a branch of one CASE, so their number is limited.
_MAX_CELLS = 1_000_000  # Every cell of an interaction is listed, to put those that occur in order.
_LABEL_DIGITS = 3  # This is the default of dig.lab in R's cut().
# With these, an expression can have a value though one of its columns has none.
_FILLING_WORDS = ("|", "&", "&&", "%in%", "and", "or", "is", "case")
_FILLING_FUNCTIONS = ("is.na", "coalesce", "ifnull", "if", "least", "greatest", "concat", "addna")
_NOT_OF_ONE = ("interaction", "addNA")  # These factors are not missing on just the rows where their first argument is.
_OPERATORS = ("+", "-", "<", ">", "=", "!")


def needed_columns(text: str, names: Names) -> list[str]:
    """Return the columns in which a missing value makes the expression missing, whatever its means or quantiles are."""
    tokens, found = fold_calls(text, scan(text)), []
    if any(token.text.lower() in _FILLING_WORDS for token in tokens):
        return []
    for token in tokens:
        function, arguments = read_call(token.text) if token.category == "call" else ("", [])
        if token.category in ("name", "quoted"):
            found += names.mentioned(token.text)
        elif function in ("scale", "ifelse", *BASIS_FUNCTIONS, *FACTOR_FUNCTIONS) and function not in _NOT_OF_ONE:
            found += needed_columns(named(arguments[0])[1], names)
        elif function.lower() not in (*SUMMARIES, *_FILLING_FUNCTIONS):
            values = [each for each in arguments if named(each)[0] is None]
            skips_missing = any(named(each)[0] == "na.rm" for each in arguments)
            found += [] if skips_missing else [name for each in values for name in needed_columns(each, names)]
    return found


class Resolver:
    """A resolver rewrites variables as expressions of one row, with constants in place of what depends on the data.

    `numbers` and `levels` read a variable's values and levels from the fit's rows, and are called only when needed.
    """

    def __init__(
        self,
        names: Names,
        columns: Mapping[str, ColumnType],
        numbers: Callable[[Variable], Column],
        levels: Callable[[Variable], Sequence[Level]],
        fixed: Fixed,
    ) -> None:
        self.fixed = fixed
        self.names, self.columns, self.numbers, self.levels = names, columns, numbers, levels
        self.doubts: list[Doubt] = []

    def variable(self, variable: Variable) -> Variable:
        """Return the variable with its summaries, factor calls and basis calls resolved."""
        if variable.column is not None:
            return variable
        function = read_call(variable.text)[0]
        if function in BASIS_FUNCTIONS:
            if variable.declared:
                raise SqlglmError(f"{variable.text[:200]} is several numbers, not a factor. Write it by itself.")
            shape = read_shape(self._constants(variable.text))
            inner = self.names.variable(self._words(shape.text("x")))
            found = replace(variable, text=inner.text, column=inner.column, shape=replace(shape, call=variable.text))
        elif function in FACTOR_FUNCTIONS:
            found = self._factor(function, variable)
        else:
            found = replace(variable, text=self.expression(variable.text))
        return replace(found, written=variable.written or variable.text)

    def expression(self, text: str) -> str:
        """Return the text with each summary such as mean(x) replaced by its value, and R's constants by SQL's."""
        text = self._constants(self._with_dates_as_numbers(text))
        as_sql(text, self.names, has_lists=False)  # so that a refusal quotes the words as they were written
        return self._words(text)

    def _with_dates_as_numbers(self, text: str) -> str:
        """Return the text with date operands made numbers if it summarises a date, since a summary is a number."""
        tokens = [Token("end", "", 0), *scan(text), Token("end", "", 0)]
        dates = [
            (before, token, after)
            for before, token, after in zip(tokens, tokens[1:], tokens[2:], strict=False)
            if token.category in ("name", "quoted") and self._kind(token.unquoted) in ("date", "timestamp")
        ]
        openings = {bracket for name, bracket in itertools.pairwise(tokens) if name.text in SUMMARIES}
        if not any(before in openings for before, _, _ in dates):
            return text
        operands = (token for before, token, after in dates if before.text in _OPERATORS or after.text in _OPERATORS)
        return substituted(text, {token: f"as.numeric({token.text})" for token in operands})

    def _kind(self, name: str | None) -> str | None:
        found = self.names.find(name or "")
        return None if found is None else self.columns[found].kind

    def _levels(self, factor: Variable, use: str = LEVEL_ORDER) -> Sequence[Level]:
        """Return a factor's levels: all that the formula states, even if absent, or else those that occur."""
        if factor.levels is None:
            return self._present_levels(factor, use)
        is_text = self._kind(factor.column) in ("text", "enum")
        return ordered(factor, [level_name(level) if is_text else level for level in factor.levels])

    def _present_levels(self, factor: Variable, use: str) -> Sequence[Level]:
        return self.fixed.levels(use, factor.spelling, lambda: self.levels(factor))

    def _words(self, text: str) -> str:
        text, doubts = resolve_words(text, self.columns)
        self.doubts += doubts
        return text

    def _constants(self, text: str) -> str:
        """Return the text with a number in place of each summary of a column, working from the innermost out."""
        calls = [token for token in fold_calls(text, scan(text)) if token.category == "call"]
        return substituted(text, {token: self._call(token.text) for token in calls})

    def _call(self, call: str) -> str:
        """Return one call's text with its summaries, scale() or as.numeric() of a factor written out with constants."""
        function, arguments = read_call(call)
        if function in ("as.numeric", "as.integer") and read_call(arguments[0])[0] in FACTOR_FUNCTIONS:
            factor = self._inner(arguments[0])
            return by_level(factor.text, {level: str(place) for place, level in enumerate(self._levels(factor), 1)})
        opening = call.index("(") + 1
        call = call[:opening] + self._constants(call[opening:-1]) + ")"
        if function == "scale":
            return self._scaled(match_arguments(call, ["x", "center", "scale"]))
        if function not in SUMMARIES:
            return call
        if function in ("min", "max") and len([each for each in arguments if named(each)[0] is None]) > 1:
            raise SqlglmError(f"{call[:200]} would be one number for all the rows. For each row's, use p{function}().")
        given = match_arguments(call, ["x", "probs"] if function == "quantile" else ["x"], ["na.rm"])
        numbers = self.fixed.numbers(call, lambda: _summary(function, given, self._column(given)))
        values = [double_text(value) for value in numbers]
        return values[0] if len(values) == 1 else f"c({', '.join(values)})"

    def _number(self, given: Arguments) -> str:
        """Return the text of a call's argument x, with a date, timestamp or Boolean column converted to a number."""
        inner = self.names.variable(self._words(given.text("x")))
        is_converted = self._kind(inner.column) in ("date", "timestamp", "boolean")
        return f"as.numeric({inner.text})" if is_converted else inner.text

    def _column(self, given: Arguments) -> Column:
        return self.numbers(self.names.variable(self._number(given)))

    def _scaled(self, given: Arguments) -> str:
        """Return a call of scale() as arithmetic with constants. Its center and scale are TRUE, FALSE or numbers."""
        centring, scaling = ((given.values(name) if name in given else [True])[:1] for name in ("center", "scale"))
        centre, spread, x = 0.0, 1.0, given.text("x")
        if any(value is True for value in centring):
            centre = self.fixed.numbers(f"mean({x})", lambda: _summary("mean", given, self._column(given)))[0]
        elif not any(value is False for value in centring):
            centre = given.number("center")
        if any(value is True for value in scaling):
            square = self.fixed.numbers(given.call, lambda: [_mean_square(given, self._column(given), centre)])[0]
            spread = math.sqrt(abs(square))
        elif not any(value is False for value in scaling):
            spread = given.number("scale")
        if not spread:
            raise given.fault("the scale is 0, because the values are all the same. Leave the term out.")
        return f"((({self._number(given)}) - {double_text(centre)}) / {double_text(spread)})"

    def _inner(self, text: str) -> Variable:
        """Return the resolved factor for an argument of another call."""
        return self.variable(read_variable(f"C({text})", self.names))

    def _factor(self, function: str, variable: Variable) -> Variable:
        call = variable.text
        if function == "cut":
            return self._cut(variable)
        if function == "interaction":
            return self._interaction(variable)
        if function == "addNA":
            return self._with_missing_level(variable)
        given = match_arguments(
            call, ["object", "contr"] if function == "C" else ["x", "levels", "labels"], ["ordered"]
        )
        inner = self._inner(given.text("object" if function == "C" else "x"))
        reference = inner.reference if variable.reference is None else variable.reference
        found = replace(inner, key=variable.key, reference=reference, drops_reference=variable.drops_reference)
        if function == "C":
            contrast = given.text("contr").strip("'\"").removeprefix("contr.")
            if contrast not in CONTRASTS:
                raise given.fault(
                    str(unknown("contrast", given.text("contr"), [f"contr.{each}" for each in CONTRASTS]))
                )
            return found if contrast == "treatment" else replace(found, name=call, contrast=contrast)
        assert function in AS_FACTOR
        if "levels" in given:
            stated = tuple(_distinct(given, "levels"))
            found = inner = replace(found, levels=stated, is_labelled=False, reference=None)
        found = replace(found, reference=variable.reference) if given.texts.keys() & {"levels", "labels"} else found
        if "labels" not in given:
            return found
        levels, labels = self._levels(inner), [level_name(each) for each in given.values("labels")]
        if len(labels) != len(levels):
            raise given.fault(f"there are {len(labels)} labels for {len(levels)} levels. Give one for each.")
        return _labelled(found, by_level(inner.text, dict(zip(levels, map(text_literal, labels), strict=True))), labels)

    def _with_missing_level(self, variable: Variable) -> Variable:
        """Return the factor for a call of R's addNA(), in which the missing values are one more level, the last."""
        inner = self._inner(match_arguments(variable.text, ["x", "ifany"]).text("x"))
        labels = {level: level_name(level) for level in self._levels(inner, OWN_LEVELS)}
        missing = "<NA>" if "NA" in labels.values() else "NA"
        known = by_level(inner.text, {level: text_literal(label) for level, label in labels.items()})
        if inner.levels is None:  # A level that the fit did not see is not a missing value.
            text = f"CASE WHEN ({inner.text}) IS NULL THEN {text_literal(missing)} ELSE {known} END"
        else:
            text = f"coalesce({inner.text if inner.is_labelled else known}, {text_literal(missing)})"
        return _labelled(variable, text, [*labels.values(), missing])

    def _cut(self, variable: Variable) -> Variable:
        parameters = ["x", "breaks", "labels", "include.lowest", "right", "dig.lab", "ordered_result"]
        given = replace(match_arguments(self._constants(variable.text), parameters), call=variable.text)
        if len(given.numbers("breaks")) == 1:
            count = given.whole("breaks", 2, _MAX_INTERVALS)
            breaks = self.fixed.numbers(variable.text, lambda: _even_breaks(given, count, self._column(given)))
        else:
            breaks = increasing(given, "breaks", _MAX_INTERVALS + 1, finite=False)
        if len(breaks) < 2:
            raise given.fault("there are no breaks. Give a number of intervals, or their ends.")
        right, closed = given.flag("right", True), given.flag("include.lowest")
        labels = _interval_labels(breaks, right, closed, given.whole("dig.lab", 1, 12, _LABEL_DIGITS))
        are_codes = "labels" in given and given.values("labels") == [False]
        if "labels" in given and not are_codes:
            if len(given.values("labels")) != len(labels):
                raise given.fault(f"there are {len(labels)} intervals. Give one label for each.")
            labels = [level_name(label) for label in given.values("labels")]
        results = [str(place) if are_codes else text_literal(label) for place, label in enumerate(labels, 1)]
        under = ["<=" if right else "<"] * len(breaks)
        if closed:
            under[0 if right else -1] = "<" if right else "<="
        x_text, own = f"({self._number(given)})", self.names.variable(self._words(given.text("x"))).column
        if own is not None and self.columns[own].is_single:  # A single-precision 0.2 is not the double 0.2.
            with np.errstate(over="ignore"):
                breaks = np.array(breaks, np.float32).tolist()
        branches = zip(under, map(double_text, breaks), ["NULL", *results], strict=True)
        text = " ".join(
            f"WHEN {x_text} {sign} {end} THEN {result}" if "inf" not in end else _to_infinity(x_text, end, result)
            for sign, end, result in branches
        )
        found = replace(variable, text=f"CASE {text} END")
        return found if are_codes else _labelled(found, found.text, labels)

    def _interaction(self, variable: Variable) -> Variable:
        """Return the factor for a call of interaction(): every combination, with the first factor varying fastest."""
        arguments = [named(argument) for argument in read_call(variable.text)[1]]
        given = Arguments(variable.text, {name: value for name, value in arguments if name})
        if given.texts.keys() - {"sep", "drop"} or not any(name is None and value for name, value in arguments):
            raise given.fault("give the factors, and perhaps sep, as in interaction(a, b, sep = '_').")
        separator = "".join(map(str, given.values("sep"))) if "sep" in given else "."
        factors = [self._inner(value) for name, value in arguments if name is None]
        levels = [self._present_levels(factor, OWN_LEVELS) for factor in factors]
        if math.prod(map(len, levels)) > _MAX_CELLS:
            raise given.fault(f"the levels make over {_MAX_CELLS:,} combinations. Merge rare levels.")
        labels = [separator.join(map(level_name, cell[::-1])) for cell in itertools.product(*levels[::-1])]
        if len(set(labels)) < len(labels):
            raise given.fault("two combinations would have one name. Choose another separator, as in sep = '/'.")
        spelt = (
            by_level(factor.text, {level: text_literal(level_name(level)) for level in own})
            if factor.levels or not isinstance(own[0], str)
            else f"CAST({factor.text} AS VARCHAR)"
            for factor, own in zip(factors, levels, strict=True)
        )
        return _labelled(variable, f" || {text_literal(separator)} || ".join(spelt), labels)


def _even_breaks(given: Arguments, count: int, x: Column) -> list[float]:
    """Return the ends of `count` intervals of equal width over the range of `x`, as R's cut() finds them."""
    x.rows.need_single_rows(given.call[:200], "Give the breaks, as in cut(x, c(0, 18, 65, Inf)).")
    if x.low == x.high:
        raise given.fault("the values are all the same. Leave the term out.")
    margin, width = (x.high - x.low) / 1_000, (x.high - x.low) / count  # R widens the range by this margin.
    return [x.low - margin, *(x.low + place * width for place in range(1, count)), x.high + margin]


def _to_infinity(x: str, end: str, result: str) -> str:
    """Return the CASE branch for a cut's infinite break, without the infinity, which some databases cannot write."""
    return "" if "-inf" in end else f"WHEN {x} IS NOT NULL THEN {result}"


def _labelled(variable: Variable, text: str, labels: Sequence[str]) -> Variable:
    """Return the variable as a factor that is computed by `text`, whose only values are these labels."""
    levels = tuple(dict.fromkeys(labels))
    return replace(variable, text=text, column=None, levels=levels, is_labelled=True, as_factor=True, declared=True)


def by_level(text: str, results: Mapping[Any, str]) -> str:
    """Return a CASE expression that maps each level of the expression `text` to its SQL in `results`."""
    if all(isinstance(level, str) for level in results):
        text = f"CAST({text} AS VARCHAR)"
    return f"CASE ({text}) {' '.join(f'WHEN {constant_text(key)} THEN {value}' for key, value in results.items())} END"


def _distinct(given: Arguments, name: str) -> list[Constant]:
    """Return the levels that the argument `name` lists, without NA, and refuse any repeats."""
    values = [value for value in given.values(name) if isinstance(value, str) or math.isfinite(value)]  # not NA
    if not 0 < len(set(values)) == len(values) <= MAX_COLUMNS:
        raise given.fault(f"{name} must list each level once. Take out the repeats.")
    return values


def _summary(function: str, given: Arguments, x: Column) -> list[float]:
    """Return the value of a summary of `x` such as mean or median, or the several values of quantile."""
    if function in ("mean", "sd", "var"):
        sums = x.rows.sums({"n": x.frequency, "total": x.frequency * x.value}, "summing a column")
        mean = sums["total"] / sums["n"]
        return [mean if function == "mean" else _mean_square(given, x, mean) ** (0.5 if function == "sd" else 1)]
    x.rows.need_single_rows(given.call[:200], "Write a number in its place.")
    if function in ("min", "max"):
        return [x.low if function == "min" else x.high]
    shares = [0.5] if function == "median" else given.numbers("probs") if "probs" in given else np.linspace(0, 1, 5)
    if not (0 < len(shares) <= _MAX_INTERVALS and all(0 <= share <= 1 for share in shares)):
        raise given.fault(f"probs must be up to {_MAX_INTERVALS} numbers from 0 to 1. For 90%, write 0.9.")
    return x.quantiles(shares).tolist()


def _mean_square(given: Arguments, x: Column, centre: float) -> float:
    """Return the sum of squares of `x` about `centre`, divided by n - 1."""
    sums = x.rows.sums({"n": x.frequency, "squares": x.frequency * (x.value - centre) ** 2}, "summing a column")
    if sums["n"] <= 1:
        raise given.fault("one row has no spread. Check where= and the missing values.")
    return sums["squares"] / (sums["n"] - 1) if x.low < x.high or abs(x.low - centre) > 1e-12 * abs(centre) else 0.0


def _interval_labels(breaks: Sequence[float], right: bool, closed: bool, least_digits: int) -> list[str]:
    """Return R's labels for a cut, in the fewest digits that tell the breaks apart. `closed` is include.lowest."""
    for digits in range(least_digits, 18):
        ends = [f"{end + 0:.{digits}g}".replace("inf", "Inf") for end in breaks]
        if len(set(ends)) == len(ends):
            break
    ends[-1] = " Inf" if (ends[0], ends[-1]) == ("-Inf", "Inf") else ends[-1]
    labels = [f"({low},{high}]" if right else f"[{low},{high})" for low, high in itertools.pairwise(ends)]
    if closed:
        labels[0 if right else -1] = f"[{labels[0 if right else -1][1:-1]}]"
    return labels
