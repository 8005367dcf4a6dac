"""A parsed formula."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise

from sqlglm.errors import unknown
from sqlglm.formula.arguments import Arguments, Constant
from sqlglm.formula.scanner import quote, read_call, scan, text_literal

MAX_COLUMNS = 5_000
AS_FACTOR = ("C", "factor", "as.factor", "ordered", "as.ordered")
FACTOR_FUNCTIONS = (*AS_FACTOR, "relevel", "cut", "interaction", "addNA")
BASIS_FUNCTIONS = ("poly", "ns", "bs", "rcs", "s")
SUMMARIES = ("mean", "sd", "var", "median", "min", "max", "quantile")  # of a column, over the rows of the fit
SMOOTH_PARAMETERS = ["x"], ["k", "by", "bs", "knots"]  # by position, and by name only


@dataclass(frozen=True)
class Variable:
    """A column or a scalar expression. Two spellings of one variable compare equal."""

    key: str
    name: str = field(compare=False)  # as it appears in term names
    text: str = field(compare=False)  # as an expression
    column: str | None = field(default=None, compare=False)  # set when it is a bare column
    as_factor: bool = False  # written inside C()
    reference: str | int | None = None  # a level, or its position from 1
    drops_reference: bool = False  # in i() or a difference smooth: its reference has no column, whatever else is there
    declared: bool = field(default=False, compare=False)  # C() was written, needed or not
    merging_call: str = field(default="", compare=False)  # an i() with several references, which `text` makes one
    # Settling (estimators/data/constants.py) reads any call such as cut() or ns(), rewrites `text`, and sets these.
    written: str = field(default="", compare=False)  # the text as it was
    levels: tuple[Constant, ...] | None = field(default=None, compare=False)  # in order; other values count as missing
    is_labelled: bool = field(default=False, compare=False)  # its expression gives only those levels
    contrast: str | None = field(default=None, compare=False)
    shape: Arguments | None = field(default=None, compare=False)  # those of a polynomial or a spline

    @property
    def spelling(self) -> str:
        """Formula text that parses back to this variable."""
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
    """One linear predictor: a side of the `|`."""

    terms: tuple[Term, ...] = ()
    intercept: bool = True
    offsets: tuple[Variable, ...] = ()
    random: tuple[RandomTerm, ...] = ()

    @property
    def spelling(self) -> str:
        written = ([each for each in term if each.is_smooth] or term for term in self.terms)  # s() names its own `by`
        pieces = [":".join(variable.spelling for variable in term) for term in written]
        pieces += [f"offset({offset.spelling})" for offset in self.offsets]
        pieces += [each.spelling for each in self.random]
        return " + ".join(pieces if self.intercept else ["0", *pieces]) or "1"

    def with_variables(self, new: Mapping[Variable, Variable]) -> Part:
        return Part(
            terms=tuple(tuple(new[each] for each in term) for term in self.terms),
            intercept=self.intercept,
            offsets=tuple(new[each] for each in self.offsets),
            random=tuple(RandomTerm(each.columns.with_variables(new), new[each.group]) for each in self.random),
        )


@dataclass(frozen=True)
class RandomTerm:
    """(x | g): each level of the group has its own coefficients for some columns, and those are correlated."""

    columns: Part
    group: Variable

    @property
    def spelling(self) -> str:
        return f"({self.columns.spelling} | {self.group.spelling})"


@dataclass(frozen=True)
class Formula:
    text: str
    response: tuple[Variable, ...]  # two variables for cbind(successes, failures)
    parts: tuple[Part, ...]
    absorbed: tuple[Variable, ...] = ()
    exposure: Variable | None = None  # the first part's last offset, where an option gave it and not the text
    repeats_terms: bool = False  # whether the text had one part, which a hurdle takes for both
    absent: tuple[str, ...] = field(default=(), compare=False)  # what the text subtracts from terms that lack it
    doubts: tuple[str, ...] = field(default=(), compare=False)  # warnings of text that another tool reads otherwise

    @property
    def spelling(self) -> str:
        response = ", ".join(variable.spelling for variable in self.response)
        first, *others = self.parts
        first = replace(first, offsets=first.offsets[:-1]) if self.exposure else first
        parts = [first] if self.repeats_terms and others == [first] else [first, *others]
        right = " | ".join(part.spelling for part in parts)
        right += f" | {' + '.join(variable.spelling for variable in self.absorbed)}" if self.absorbed else ""
        return f"cbind({response}) ~ {right}" if len(self.response) == 2 else f"{response} ~ {right}"

    @property
    def predictors(self) -> list[Variable]:
        parts = (*self.parts, *(each.columns for each in self.random))
        return list(dict.fromkeys(variable for part in parts for term in part.terms for variable in term))

    @property
    def random(self) -> list[RandomTerm]:
        return [each for part in self.parts for each in part.random]

    @property
    def groups(self) -> list[Variable]:
        """The grouping factors of the random effects."""
        return list(dict.fromkeys(each.group for each in self.random))

    @property
    def has_smooths(self) -> bool:
        return any(each.is_smooth for each in self.predictors)

    def with_variables(self, new: Mapping[Variable, Variable]) -> Formula:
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
        """`fractions` are the DECIMAL columns, whose text has trailing zeros that a number's lacks."""
        self.columns = dict.fromkeys(columns)
        self.categorical, self.logical, self.fractions = set(categorical), set(logical), set(fractions)
        self._by_lower = {name.lower(): name for name in reversed(self.columns)}

    def find(self, name: str) -> str | None:
        return name if name in self.columns else self._by_lower.get(name.lower())

    def column(self, name: str) -> Variable:
        found = self.find(name)
        if found is None:
            raise unknown("column", name, self.columns)
        return Variable(f"`{found}`", found, quote(found), found)

    def variable(self, text: str) -> Variable:
        """A column, where the text names one, and otherwise an expression."""
        tokens = scan(text)
        if len(tokens) == 1 and tokens[0].category in ("name", "quoted"):
            name = tokens[0].unquoted
            is_field = tokens[0].category == "name" and not self.find(name) and self.find(name.partition(".")[0])
            if not is_field:  # of a struct, as in address.city
                return self.column(name)
        key = " ".join(
            token.text
            if token.category == "string" or (token.category == "quoted" and not self.find(token.unquoted))
            else token.unquoted.lower()
            for token in tokens
        )
        return Variable(key, text.strip(), text.strip())

    def option(self, text: str) -> Variable:
        """The value of an option such as `weights`, where a column's name needs no quotes."""
        return self.column(text) if self.find(text) else self.variable(text)

    def mentioned(self, text: str) -> list[str]:
        """The columns that an expression uses."""
        tokens = scan(text)
        called = {a.start for a, b in pairwise(tokens) if b.text == "("}
        names = (
            token.unquoted for token in tokens if token.category in ("name", "quoted") and token.start not in called
        )
        found = (self.find(name) or self.find(name.split(".")[0]) for name in names)
        return list(dict.fromkeys(name for name in found if name))
