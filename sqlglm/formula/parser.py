"""The parser of R's formula language. The text is never run as code."""

from __future__ import annotations

import functools
import operator
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from sqlglm.errors import SqlglmError, listing
from sqlglm.formula.arguments import match_arguments, named
from sqlglm.formula.design import level_name
from sqlglm.formula.r_syntax import constant_text
from sqlglm.formula.scanner import Token, fold_calls, quote, read_call, scan, source_text, split, syntax_error
from sqlglm.formula.terms import AS_FACTOR, MAX_COLUMNS, SMOOTH_PARAMETERS, Formula, Names, Part, RandomTerm, Variable

_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, "%in%": 3, ":": 4, "^": 5, "**": 5}
_BARS = ("|", "||")
_STRAY_BAR = "A random effect has brackets of its own and one bar, as in (1 | g). For 'or', write I(a | b)."
_STRAY_BRACKET = (
    "Unexpected '['. For fixest's varying slopes g[x], write y ~ C(g):x | g. For a list's item, use I(a[1])."
)
NO_INSTRUMENTS = "Instrumental variables are not available."
# The most terms that expanding a formula may form, duplicates included. This bounds the time that a high power of
# many terms can take.
_MAX_TERMS_FORMED = 1_000_000


def parse_formula(text: str, names: Names, reserved: Collection[str] = (), absorbs: bool = False) -> Formula:
    """Parse `response ~ terms | terms`. What follows the bar is a zero part, or with `absorbs`, factors to absorb.

    A dot stands for every column except those that are `reserved`, and those of the response, the absorbed factors and
    the grouping factors of random effects.
    """
    sides = split(scan(text), "~")
    if len(sides) != 2 or not all(sides):
        told = f"A formula has a response, one '~' and terms, as in 'y ~ x + z'. Got {text[:200]!r}."
        raise SqlglmError(f"{told} {NO_INSTRUMENTS}" if len(sides) > 2 else told)
    left = source_text(text, sides[0])
    function, arguments = read_call(left)
    if function == "cbind" and (len(arguments) != 2 or not all(arguments)):
        raise syntax_error(text, sides[0][0].start, "cbind takes two arguments: successes and failures.")
    # R lets cbind's arguments have names, which mean nothing here.
    pieces = [named(argument)[1] for argument in arguments] if function == "cbind" else [left]
    response = tuple(read_variable(piece, names) for piece in pieces)
    taken = {*names.mentioned(" ".join(pieces)), *reserved}
    runs = split(sides[1], "|")
    if len(runs) > 2:
        raise SqlglmError(
            "A formula takes at most one '|', which starts the zero part or the factors to absorb. Each random effect "
            f"has brackets of its own, as in (1 | g). {NO_INSTRUMENTS}"
        )
    after_bar, last = _Parser(text, names, []), runs[-1]
    absorbed = _absorbed(after_bar, runs.pop()) if absorbs and len(runs) == 2 else ()
    taken |= {name for variable in absorbed for name in names.mentioned(variable.text)}

    def parsed() -> Formula:
        parser = _Parser(text, names, [name for name in names.columns if name not in taken])
        parts = tuple(parser.part(run) for run in runs)
        doubts = (*parser.doubts, *_other_meanings_of_the_bar(text, runs[0], last, parts[0], absorbed))
        absent = (*parser.absent, *after_bar.absent)
        return Formula(text.strip(), response, parts, absorbed, absent=absent, doubts=doubts)

    if (formula := parsed()).groups:
        taken |= {name for variable in formula.groups for name in names.mentioned(variable.text)}
        formula = parsed()
    if len(response) == 1 and response[0] in formula.predictors:
        raise SqlglmError(f"The response {response[0].name!r} is also a predictor. Take it off the right-hand side.")
    return formula


def as_declared_factor(absorbed: Variable) -> str:
    """Return the advice to write an absorbed variable in C(), which silences the warning that it may be a mistake."""
    return f"To absorb with no warning, write C({absorbed.written or absorbed.text}) after the bar."


def _other_meanings_of_the_bar(
    text: str, before: list[Token], after: list[Token], part: Part, absorbed: Sequence[Variable]
) -> Iterator[str]:
    """Yield a warning if a formula that absorbs factors looks like lme4's without its brackets, or like ivreg's.

    `before` and `after` are the tokens on each side of the bar, and `part` is what `before` parses to.
    """
    if not absorbed or any(each.declared for each in absorbed):
        return
    told = f"What follows '|' is absorbed as fixed factors: {listing(each.name for each in absorbed)}."
    single = next((each for each in absorbed if not each.written), None)  # C() cannot hold fixest's a^b
    remedy = as_declared_factor(single) if single else "To absorb with no warning, write 0 for the 1."
    one = next((run[0] for run in split(before, "+") if [each.text for each in run] == ["1"]), None)
    # In y ~ treated * year | year, the factor is before the bar only for the sake of its interaction.
    is_repeated = any([term for term in part.terms if each in term] == [(each,)] for each in absorbed)
    if len(absorbed) == 1 and one:
        terms, groups = text[one.start : before[-1].end], absorbed[0].written.replace("^", ":") or absorbed[0].text
        yield f"{told} For a random effect, write brackets, as in ({terms} | {groups}). {remedy}"
    elif is_repeated or any(each.text == "." for each in after):
        yield f"{told} It is not read as ivreg's instruments. {NO_INSTRUMENTS} {remedy}"


def _absorbed(parser: _Parser, tokens: list[Token]) -> tuple[Variable, ...]:
    """Return the factors to absorb, from the tokens after the bar.

    As in fixest, a^b is one factor of the combinations of a and b, and 0 stands for no factor.
    """
    tokens = fold_calls(parser.text, tokens)
    part = parser.part([replace(each, text=":") if each.text == "^" else each for each in tokens])
    is_zero_part = not part.terms and not any(each.text in ("0", "-") for each in tokens)
    if part.offsets or part.random or is_zero_part or any(each.text in (":", "*", "/") for each in tokens):
        raise SqlglmError(
            "After '|' come factors to absorb, joined by '+'. For the pairs of two, write a^b, and for none, 0. A zero "
            "part needs the family 'zip', 'zinb' or a hurdle, and a random effect brackets, as in (1 | g)."
        )
    return tuple(term[0] if len(term) == 1 else _combinations(term) for term in part.terms)


def _combinations(factors: Sequence[Variable]) -> Variable:
    """Return the variable for fixest's a^b, whose value is a text that joins the factors' levels with carets.

    A caret within a level is doubled, so that no two combinations give one text.
    """
    name = "^".join(each.spelling for each in factors)
    text = " || ' ^ ' || ".join(f"replace(as.character({each.text}), '^', '^^')" for each in factors)
    return Variable(name, name, text, written=name)


def _grouping(factors: Sequence[Variable], names: Names) -> Variable:
    """Return a random effect's grouping factor: the one factor given, or for lme4's a:b, their levels joined by colons.

    A colon within a level is escaped, so that no two combinations give one text.
    """
    if len(factors) == 1:
        return replace(factors[0], as_factor=False, declared=False, reference=None)
    name = ":".join(each.spelling for each in factors)
    values = (f"as.numeric({each.text})" if each.column in names.fractions else each.text for each in factors)
    text = " || ':' || ".join(rf"replace(replace(as.character({each}), '\', '\\'), ':', '\:')" for each in values)
    return Variable(":".join(sorted(each.key for each in factors)), name, text, written=name)


def _smooth(call: str, names: Names) -> list[Variable]:
    """Return the variables of an s() call: the smooth itself, followed by its `by` variable if it has one."""
    if [named(each)[0] for each in read_call(call)[1]].count(None) > 1:
        raise SqlglmError(
            f"{call[:200]} is not available: a smooth has one variable. For a surface, write ns(x, 4) * ns(z, 4), "
            "and for a number of knots, s(x, k = 20)."
        )
    given = match_arguments(call, *SMOOTH_PARAMETERS)
    return [names.variable(call), *([read_variable(given.text("by"), names)] if "by" in given else [])]


def default_formula(names: Names, reserved: Collection[str] = ()) -> str:
    """Return the formula for when none is given: the column y, or else the first unreserved one, on the others."""
    free = [name for name in names.columns if name not in reserved] or list(names.columns)
    return f"{quote(names.find('y') or free[0])} ~ ."


def read_variable(text: str, names: Names) -> Variable:
    """Return the variable for a column or an expression, or for either within C(), factor(), relevel() or the like.

    A call such as cut() or ns() is kept as text, which estimators/data/constants.py reads later.
    """
    function, arguments = read_call(text)
    if function == "relevel":
        given = match_arguments(text, ["x", "ref"])
        inner, level = given.text("x"), given.text("ref")
        reference = given.whole("ref", 1, MAX_COLUMNS) if level.isdigit() else _level(level)
    elif function in AS_FACTOR and len(arguments) == 1 and arguments[0]:
        inner, reference = arguments[0], None
    elif function in AS_FACTOR and len(arguments) == 2 and arguments[0] and named(arguments[1])[0] == "ref":
        inner, reference = arguments[0], _level(named(arguments[1])[1])
    else:
        return names.variable(text)
    found = read_variable(inner, names)
    reference = found.reference if reference is None else reference
    return replace(found, as_factor=found.column not in names.categorical, reference=reference, declared=True)


def _indicators(call: str, names: Names) -> list[Variable]:
    """Return the variables of fixest's i(f, x, ref): the factor, followed by any number that multiplies its dummies."""
    given = match_arguments(call, ["factor_var", "var", "ref"])
    # A constant in the second place is the reference, as in i(year, 2010).
    if "var" in given and "ref" not in given and not names.mentioned(given.text("var")):
        given.texts["ref"] = given.texts.pop("var")
    factor = read_variable(f"C({given.text('factor_var')})", names)
    if "ref" in given:
        if not (references := given.values("ref")):
            raise given.fault("ref has no level. Give one, or leave it out.")
        first, *others = map(constant_text, references)
        if others:  # several reference levels are merged into the first
            merged = f"ifelse(({factor.text}) %in% c({', '.join(others)}), {first}, {factor.text})"
            spelling = f"i({given.text('factor_var')}, ref={given.text('ref')})"
            factor = replace(read_variable(f"C({merged})", names), name=factor.name, merging_call=spelling)
        factor = replace(factor, reference=level_name(references[0]), drops_reference=True)
    if "var" not in given:
        return [factor]
    number = read_variable(given.text("var"), names)
    is_logical = number.column in names.logical or _is_comparison(number.text)
    return [factor, replace(names.variable(f"as.numeric({number.text})"), name=number.name) if is_logical else number]


def _is_comparison(text: str) -> bool:
    """Return whether an expression, less any I() around it, has a comparison or %in% outside all calls."""
    function, arguments = read_call(text)
    if function == "I" and len(arguments) == 1:
        return _is_comparison(arguments[0])
    return any(token.text in ("<", ">", "=", "%in%") for token in fold_calls(text, scan(text)))


def _level(text: str) -> str:
    """Return the name of a level that is written as an argument, without its quotes."""
    return "".join(token.unquoted for token in scan(text))


@dataclass
class _TermSet:
    """The terms that a piece of a formula expands to, in order. Each term is an integer with a bit for each variable.

    `intercept` is True or False if the piece adds or removes the intercept, and otherwise None.
    """

    terms: dict[int, None]
    intercept: bool | None = None

    @property
    def all_variables(self) -> list[int]:
        """Return a list of one term, which is the interaction of every variable in the set."""
        return [functools.reduce(operator.or_, self.terms, 0)]


class _Parser:
    """A parser that expands a formula's right-hand side into terms, by precedence climbing.

    `dot` lists the columns that a dot stands for. `absent` and `doubts` collect the Formula's fields of those names.
    """

    def __init__(self, text: str, names: Names, dot: list[str]) -> None:
        self.text, self.names, self.dot = text, names, dot
        self.terms_formed, self.absent, self.doubts = 0, list[str](), list[str]()

    def part(self, tokens: list[Token]) -> Part:
        """Parse one linear predictor's tokens. As in R, its main effects come first, then interactions by order."""
        end = Token("end", "", tokens[-1].end if tokens else len(self.text))
        self.tokens = [end, *reversed(fold_calls(self.text, tokens))]
        self.bits: dict[Variable, int] = {}
        self.offsets, self.smooths, self.random = 0, dict[int, int](), dict[int, RandomTerm]()
        result = self.expression(1)
        if self.tokens[-1] is not end:
            raise self.unexpected(self.tokens[-1])
        if any(term & self.offsets and term.bit_count() > 1 for term in result.terms):
            raise SqlglmError("An offset cannot be part of an interaction. Add it as a term: ... + offset(x).")
        for term in result.terms:
            if any(term & bit and term != bit for bit in self.random):
                raise SqlglmError("A random effect cannot be part of an interaction. For a slope, write (x | g).")
            if any(term & bit and term != whole for bit, whole in self.smooths.items()):
                raise SqlglmError("A smooth cannot be part of an interaction. Write f + s(x, by = f), or use ns().")
        variables = list(self.bits)
        terms = {
            bits: tuple(variables[i] for i in _positions(bits))
            for bits in sorted(result.terms, key=lambda bits: 1 if bits in self.smooths.values() else bits.bit_count())
            if bits not in self.random
        }
        return Part(
            terms=tuple(term for bits, term in terms.items() if not bits & self.offsets),
            intercept=result.intercept is not False,
            offsets=tuple(term[0] for bits, term in terms.items() if bits & self.offsets),
            random=tuple(self.random[bits] for bits in result.terms if bits in self.random),
        )

    def expression(self, lowest: int) -> _TermSet:
        """Parse and expand terms, up to the first operator whose precedence is below `lowest`."""
        signed = lowest == 1 and self.tokens[-1].text in ("+", "-")
        left = _TermSet({}) if signed else self.atom()
        while _PRECEDENCE.get(self.tokens[-1].text, 0) >= lowest:
            token = self.tokens.pop()
            symbol = token.text
            if symbol in ("^", "**"):
                left = self.power(left)
                continue
            while symbol in ("+", "-") and self.tokens[-1].text in ("+", "-"):
                symbol = "+" if symbol == self.tokens.pop().text else "-"
            left = self.combine(replace(token, text=symbol), left, self.expression(_PRECEDENCE[symbol] + 1))
        return left

    def combine(self, token: Token, left: _TermSet, right: _TermSet) -> _TermSet:
        """Return the terms that a formula's operator (+, -, *, /, : or %in%) makes of those on its left and right."""
        symbol = token.text
        if symbol == "-":
            if any(term & self.offsets and term not in left.terms for term in right.terms):
                raise syntax_error(self.text, token.start, "An offset cannot be subtracted. Write + offset(-x).")
            if right.terms and left.terms.keys().isdisjoint(right.terms):
                self.absent.append(self.text[token.end : self.tokens[-1].start].strip())
            for term in right.terms:
                left.terms.pop(term, None)
            return _TermSet(left.terms, left.intercept if right.intercept is None else not right.intercept)
        intercept = left.intercept if right.intercept is None else right.intercept
        if symbol == "+":
            return _TermSet(self.extend(left.terms, right.terms), intercept)
        if not left.terms or not right.terms:
            raise syntax_error(self.text, token.start, f"'{symbol}' joins variables. For arithmetic, use I(...).")
        outer = left.all_variables if symbol == "/" else list(left.terms)
        inner = right.all_variables if symbol == "%in%" else list(right.terms)
        kept = {**left.terms, **right.terms} if symbol == "*" else left.terms if symbol == "/" else {}
        return _TermSet(self.extend(kept, (a | b for a in outer for b in inner)), intercept)

    def power(self, base: _TermSet) -> _TermSet:
        """Read the exponent n that follows a ^, and return the base's terms with their interactions up to order n."""
        token = self.tokens.pop()
        if not (token.text.isascii() and token.text.isdigit() and len(token.text) < 9 and int(token.text)):
            raise syntax_error(self.text, token.start, "'^' takes a whole number from 1. For a power, use I(x^2).")
        terms = dict(base.terms)
        if int(token.text) > 1 and len(terms) == 1 and next(iter(terms)).bit_count() == 1:
            name = list(self.bits)[next(iter(terms)).bit_length() - 1].spelling
            self.doubts.append(
                f"In a formula, {name}^{token.text} is just {name}, as in R's lm and unlike in fixest. For the power, "
                f"write I({name}^{token.text}); otherwise leave out the ^."
            )
        for _ in range(int(token.text) - 1):
            previous = terms
            terms = self.extend({}, (a | b for a in base.terms for b in previous))
            if len(terms) == len(previous):
                break
        return _TermSet(terms, base.intercept)

    def extend(self, terms: dict[int, None], more: Iterable[int]) -> dict[int, None]:
        """Add more terms to `terms` in place and return it. Refuse a formula that expands too far."""
        for term in more:
            terms[term] = None
            self.terms_formed += 1
            if len(terms) > MAX_COLUMNS or self.terms_formed > _MAX_TERMS_FORMED:
                raise SqlglmError(
                    f"The formula expands past the limit of {MAX_COLUMNS:,} design columns. "
                    "Use fewer terms, or interactions of lower order."
                )
        return terms

    def atom(self) -> _TermSet:
        """Parse one operand of a formula: a variable, a call, a dot, 0 or 1, a random effect, or terms in brackets."""
        token = self.tokens[-1]
        if token.category == "end":
            raise syntax_error(self.text, token.start, "A term is missing here.")
        self.tokens.pop()
        if token.text == "(" and (random := self.random_terms()):
            bits = {self.bit(Variable(repr((each.columns.spelling, each.group.key)), "", "")): each for each in random}
            self.random = bits | self.random
            return _TermSet(dict.fromkeys(bits))
        if token.text == "(":
            inner = self.expression(1)
            if self.tokens[-1].text != ")":
                raise self.unexpected(self.tokens[-1])
            self.tokens.pop()
            return inner
        if token.text in ("0", "1"):
            return _TermSet({}, token.text == "1")
        if token.text == ".":
            return _TermSet(self.extend({}, (self.bit(self.names.column(name)) for name in self.dot)))
        if token.category not in ("name", "quoted", "call"):
            raise self.unexpected(token)
        function, arguments = read_call(token.text)
        if function == "i":
            return _TermSet({sum({self.bit(each) for each in _indicators(token.text, self.names)}): None})
        if function == "s":
            own, *by = map(self.bit, _smooth(token.text, self.names))
            return _TermSet({self.smooths.setdefault(own, own + sum(by)): None})
        if function != "offset":
            return _TermSet({self.bit(read_variable(token.text, self.names)): None})
        if len(arguments) != 1 or not arguments[0]:
            raise syntax_error(self.text, token.start, "offset takes one expression, as in offset(log(exposure)).")
        inner_variable = self.names.variable(arguments[0])
        bit = self.bit(replace(inner_variable, key=f"offset {inner_variable.key}"))
        self.offsets |= bit
        return _TermSet({bit: None})

    def random_terms(self) -> list[RandomTerm]:
        """Parse a random effect such as (x | g), whose opening bracket was just read, and return its terms.

        If the brackets hold no bar, return an empty list and consume no tokens.
        """
        inside, bar, depth = list[Token](), None, 0
        for token in reversed(self.tokens):
            depth += (token.text == "(") - (token.text == ")")
            if depth < 0:
                break
            bar = len(inside) if token.text in _BARS and not depth and bar is None else bar
            inside.append(token)
        if bar is None or depth >= 0:
            return []
        del self.tokens[-len(inside) - 1 :]
        if bar in (0, len(inside) - 1):
            raise syntax_error(self.text, inside[bar].start, _STRAY_BAR)
        columns, groups = (_Parser(self.text, self.names, []).part(run) for run in (inside[:bar], inside[bar + 1 :]))
        has_smooth = any(each.is_smooth for part in (columns, groups) for term in part.terms for each in term)
        is_empty = not groups.terms or not (columns.terms or columns.intercept)
        if is_empty or has_smooth or any(part.offsets or part.random for part in (columns, groups)):
            advice = "A random effect has ordinary terms before its bar, and a factor after it, as in (1 + x | g)."
            raise syntax_error(self.text, inside[bar].start, advice)
        parts = [columns]
        if inside[bar].text == "||":
            parts = [Part()] * columns.intercept + [Part((term,), intercept=False) for term in columns.terms]
        is_nested = any(token.text == "/" for token in inside[bar + 1 :])  # lme4 names the inner factor first
        factors = (_grouping(term[::-1] if is_nested else term, self.names) for term in groups.terms)
        return [RandomTerm(part, factor) for factor in factors for part in parts]

    def bit(self, variable: Variable) -> int:
        """Return the bit that stands for a variable in a term, and give a new variable the next free bit."""
        return self.bits.setdefault(variable, 1 << len(self.bits))

    def unexpected(self, token: Token) -> SqlglmError:
        if token.text in ("|", "||"):
            return syntax_error(self.text, token.start, _STRAY_BAR)
        if token.text == "[":
            return syntax_error(self.text, token.start, _STRAY_BRACKET)
        advice = "Join terms with '+', put arithmetic in I(...), and put a name with spaces or symbols in backticks."
        return syntax_error(self.text, token.start, f"Unexpected {token.text[:40]!r} in the formula. {advice}")


def _positions(bits: int) -> Iterable[int]:
    """Yield the position of each bit that is set, from the lowest."""
    while bits:
        lowest = bits & -bits
        yield lowest.bit_length() - 1
        bits ^= lowest
