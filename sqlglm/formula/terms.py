"""The classes that hold a parsed formula, and the matching of its names to a source's columns."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise

from sqlglm.errors import unknown
from sqlglm.formula.arguments import Arguments, Constant
from sqlglm.formula.scanner import Token, quote, read_call, scan, text_literal

# The most columns of a design. The information matrix is dense, and at this size takes 200 MB.
MAX_COLUMNS = 5_000
AS_FACTOR = ("C", "factor", "as.factor", "ordered", "as.ordered")
FACTOR_FUNCTIONS = (*AS_FACTOR, "relevel", "cut", "interaction", "addNA")
BASIS_FUNCTIONS = ("poly", "ns", "bs", "rcs", "s")
# Each of these functions summarises a column over the rows of the fit, and so becomes a constant.
SUMMARIES = ("mean", "sd", "var", "median", "min", "max", "quantile")
SMOOTH_PARAMETERS = ["x"], ["k", "by", "bs", "knots"]  # those of s(): first the positional, then the named only


@dataclass(frozen=True)
class Variable:
    """A column or a scalar expression in a formula. Two spellings of one variable compare equal."""

    # The text in a normal form, without the differences of case or spacing that leave its meaning the same
    key: str
    name: str = field(compare=False)  # how it appears in the names of terms
    text: str = field(compare=False)  # the expression that gives its value
    column: str | None = field(default=None, compare=False)  # the column's name, if it is a bare column
    as_factor: bool = False  # whether C() makes a factor of it, where it is not a categorical column already
    reference: str | int | None = None  # the reference level's name, or its position from 1
    # In i() or a difference smooth, the reference level has no column, whatever other terms the formula has.
    drops_reference: bool = False
    declared: bool = field(default=False, compare=False)  # whether C() was written, needed or not
    # The text of an i() call that has several reference levels, which `text` merges into one.
    merging_call: str = field(default="", compare=False)
    # The parser leaves a call such as cut() or ns() unread. estimators/data/constants.py reads it, rewrites `text`, and
    # sets the fields below.
    written: str = field(default="", compare=False)  # the text before it was rewritten
    # The levels that the formula states, in order. Any other value counts as missing.
    levels: tuple[Constant, ...] | None = field(default=None, compare=False)
    is_labelled: bool = field(default=False, compare=False)  # whether `text` can give no value outside `levels`
    contrast: str | None = field(default=None, compare=False)
    shape: Arguments | None = field(default=None, compare=False)  # the arguments of a polynomial or a spline

    @property
    def spelling(self) -> str:
        """Return formula text that parses back to this variable."""
        if self.merging_call:
            return self.merging_call
        text = self.written or self.text
        if self.drops_reference and self.reference is not None:
            return f"i({text}, ref={text_literal(str(self.reference))})"
        if isinstance(self.reference, int):
            return f"relevel({text}, ref={self.reference})"
        if self.reference is not None:
            return f"C({text}, ref={text_literal(self.reference)})"
        is_a_factor_call = bool(self.written) and read_call(text)[0] in FACTOR_FUNCTIONS
        return f"C({text})" if (self.as_factor or self.declared) and not is_a_factor_call else text

    @cached_property
    def is_smooth(self) -> bool:
        return read_call(self.written or self.text)[0] == "s"


Term = tuple[Variable, ...]


@dataclass(frozen=True)
class Part:
    """The terms, offsets and random effects of one linear predictor. A formula with a zero part has two Parts."""

    terms: tuple[Term, ...] = ()
    intercept: bool = True
    offsets: tuple[Variable, ...] = ()
    random: tuple[RandomTerm, ...] = ()

    @property
    def spelling(self) -> str:
        """Return formula text that parses back to this linear predictor's terms, offsets and random effects."""
        # A smooth's term is written as its s() alone, which already names the `by` variable.
        written = ([each for each in term if each.is_smooth] or term for term in self.terms)
        pieces = [":".join(variable.spelling for variable in term) for term in written]
        pieces += [f"offset({offset.spelling})" for offset in self.offsets]
        pieces += [each.spelling for each in self.random]
        return " + ".join(pieces if self.intercept else ["0", *pieces]) or "1"

    def with_variables(self, new: Mapping[Variable, Variable]) -> Part:
        """Return a copy in which each variable is replaced by its entry in `new`."""
        return Part(
            terms=tuple(tuple(new[each] for each in term) for term in self.terms),
            intercept=self.intercept,
            offsets=tuple(new[each] for each in self.offsets),
            random=tuple(RandomTerm(each.columns.with_variables(new), new[each.group]) for each in self.random),
        )


@dataclass(frozen=True)
class RandomTerm:
    """A random effect such as (x | g): each level of `group` has its own correlated coefficients for `columns`."""

    columns: Part
    group: Variable

    @property
    def spelling(self) -> str:
        return f"({self.columns.spelling} | {self.group.spelling})"


@dataclass(frozen=True)
class Formula:
    """A parsed formula: the response, the terms of each linear predictor, and any absorbed factors."""

    text: str
    response: tuple[Variable, ...]  # two variables for cbind(successes, failures)
    parts: tuple[Part, ...]
    absorbed: tuple[Variable, ...] = ()
    # The offset that an option added, and that the text lacks. It is also the last offset of the first part.
    exposure: Variable | None = None
    repeats_terms: bool = False  # whether the text had one part, which a hurdle model uses for both of its own
    # The text of each subtraction that removed nothing, because the formula lacked the terms.
    absent: tuple[str, ...] = field(default=(), compare=False)
    # Warnings about text that another tool, such as lme4 or fixest, would read differently.
    doubts: tuple[str, ...] = field(default=(), compare=False)

    @property
    def spelling(self) -> str:
        """Return the formula as text, with its terms written out, and without an offset that an option added."""
        response = ", ".join(variable.spelling for variable in self.response)
        first, *others = self.parts
        first = replace(first, offsets=first.offsets[:-1]) if self.exposure else first
        parts = [first] if self.repeats_terms and others == [first] else [first, *others]
        right = " | ".join(part.spelling for part in parts)
        right += f" | {' + '.join(variable.spelling for variable in self.absorbed)}" if self.absorbed else ""
        return f"cbind({response}) ~ {right}" if len(self.response) == 2 else f"{response} ~ {right}"

    @property
    def predictors(self) -> list[Variable]:
        """Return each variable of the terms and of the random slopes, once, in order of first appearance."""
        parts = (*self.parts, *(each.columns for each in self.random))
        return list(dict.fromkeys(variable for part in parts for term in part.terms for variable in term))

    @property
    def random(self) -> list[RandomTerm]:
        return [each for part in self.parts for each in part.random]

    @property
    def groups(self) -> list[Variable]:
        """Return the grouping factors of the random effects, each once."""
        return list(dict.fromkeys(each.group for each in self.random))

    @property
    def has_smooths(self) -> bool:
        return any(each.is_smooth for each in self.predictors)

    def with_variables(self, new: Mapping[Variable, Variable]) -> Formula:
        """Return a copy in which `new` replaces each variable of the response, the parts and the absorbed factors."""
        response, absorbed = (tuple(new[each] for each in own) for own in (self.response, self.absorbed))
        parts = tuple(part.with_variables(new) for part in self.parts)
        return replace(self, response=response, parts=parts, absorbed=absorbed)

    @property
    def offsets(self) -> list[Variable]:
        return [offset for part in self.parts for offset in part.offsets]


class Names:
    """A source's column names, matched as SQL matches them: exactly, or else without regard to case."""

    def __init__(
        self,
        columns: Iterable[str],
        categorical: Iterable[str] = (),
        logical: Iterable[str] = (),
        fractions: Iterable[str] = (),
    ) -> None:
        """Take the names of all the columns, and those of the categorical, the boolean and the DECIMAL ones.

        The last are `fractions`. They are marked because their text has trailing zeros that another number's lacks.
        """
        self.columns = dict.fromkeys(columns)
        self.categorical, self.logical, self.fractions = set(categorical), set(logical), set(fractions)
        self._by_lower = {name.lower(): name for name in reversed(self.columns)}

    def find(self, name: str) -> str | None:
        """Return the source's own spelling of a column's name, or None if there is no such column."""
        return name if name in self.columns else self._by_lower.get(name.lower())

    def column(self, name: str) -> Variable:
        """Return the variable for the named column, and refuse a name that the source lacks."""
        found = self.find(name)
        if found is None:
            raise unknown("column", name, self.columns)
        return Variable(f"`{found}`", found, quote(found), found)

    def variable(self, text: str) -> Variable:
        """Return the variable that a text stands for: a column if the text is one name, or else an expression."""
        tokens = scan(text)
        if len(tokens) == 1 and tokens[0].category in ("name", "quoted"):
            name = tokens[0].unquoted
            is_field = tokens[0].category == "name" and not self.find(name) and self.find(name.partition(".")[0])
            if not is_field:  # a struct's field, such as address.city, is an expression
                return self.column(name)
        has_dollar_quotes = any(token.text == "$" for token in tokens)  # `scan` takes the text in $$A$$ for a name
        key = text.strip() if has_dollar_quotes else " ".join(map(self._normal_form, tokens))
        return Variable(key, text.strip(), text.strip())

    def _normal_form(self, token: Token) -> str:
        """Return a column as the source spells it, a text constant as written, and any other token in lower case."""
        if token.category in ("name", "quoted") and (found := self.find(token.unquoted)):
            return f"`{found}`"
        if token.category in ("string", "quoted"):
            return token.text
        first, dot, rest = token.text.partition(".")  # A column may be followed by a field or a method.
        return (self.find(first) or first.lower()) + dot + rest.lower()

    def option(self, text: str) -> Variable:
        """Return the variable that an option such as `weights` names. There, no column's name needs quotes."""
        return self.column(text) if self.find(text) else self.variable(text)

    def mentioned(self, text: str) -> list[str]:
        """Return the names of the columns that an expression uses, each once, as the source spells them."""
        tokens = scan(text)
        called = {a.start for a, b in pairwise(tokens) if b.text == "("}
        names = (
            token.unquoted for token in tokens if token.category in ("name", "quoted") and token.start not in called
        )
        found = (self.find(name) or self.find(name.split(".")[0]) for name in names)
        return list(dict.fromkeys(name for name in found if name))
