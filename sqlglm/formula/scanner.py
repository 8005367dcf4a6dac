"""The splitting of formula text into tokens.

`fold_calls` makes a call such as log(x + 1) one token, since its arguments are an expression and not formula terms.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from sqlglm.errors import SqlglmError

# The longest formula or expression, which bounds the work that a user's text can cause
MAX_CHARACTERS = 100_000
# The deepest nesting of brackets. The parsers recurse, and Python's stack is limited.
MAX_NESTING = 100

_QUOTED = r'''`(?:[^`]|``)*`|"(?:[^"]|"")*"'''
_STRING = r"'(?:[^']|'')*'"
_PACKAGE = r"(?:splines|stats|base|rms|Hmisc)::(?=[\w.]+\s*\()"  # an R package's prefix, as in splines::ns(x)
_NAME = rf"(?:{_PACKAGE})?\.?[^\W\d][\w.]*"
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?:L\b)?"
# In models saved in format 1, & and | were SQL's bitwise operators, except beside a condition. The text of such a model
# is read with these private operators in their place.
FORMAT_1_OPERATORS = {"&": "%bitand%", "|": "%bitor%"}
_TOKEN = re.compile(
    rf"(?P<quoted>{_QUOTED})|(?P<string>{_STRING})|(?P<name>{_NAME})|(?P<number>{_NUMBER})"
    r"|(?P<symbol>%(?:in|/|bitand|bitor|)%|\*\*|\|\||&&|\S)"
)


@dataclass(frozen=True)
class Token:
    """A piece of formula text, with the offset at which it starts."""

    # One of quoted (in backticks or double quotes), string (in single quotes), name, number, symbol, call and end
    category: str
    text: str
    start: int

    @property
    def end(self) -> int:
        return self.start + len(self.text)

    @property
    def unquoted(self) -> str:
        """Return the token's text without its enclosing quotes, and with any doubled quote made single."""
        if self.category not in ("quoted", "string"):
            return self.text
        return self.text[1:-1].replace(self.text[0] * 2, self.text[0])


def syntax_error(text: str, position: int, problem: str) -> SqlglmError:
    """Return an error that states the problem, and reprints the nearby text with a caret under `position`."""
    left = max(0, position - 60)
    excerpt = re.sub(r"\s", " ", text[left : position + 40])
    return SqlglmError(f"{problem}\n  {excerpt}\n  {' ' * (position - left)}^")


def scan(text: str) -> list[Token]:
    """Return the text's tokens. Refuse unbalanced brackets or quotes, and text that is too long or nests too deep."""
    if len(text) > MAX_CHARACTERS:
        raise SqlglmError(
            f"The text has {len(text):,} characters, and the limit is {MAX_CHARACTERS:,}. "
            "Use '.' for all columns, or put long expressions in a view."
        )
    tokens = [Token(str(match.lastgroup), match.group(), match.start()) for match in _TOKEN.finditer(text)]
    opened = []
    for token in tokens:
        if token.text in ("'", '"', "`"):
            raise syntax_error(text, token.start, "This quote is never closed.")
        if token.text in ("(", "["):
            opened.append(token)
            if len(opened) > MAX_NESTING:
                raise syntax_error(text, token.start, f"Brackets nest deeper than the limit of {MAX_NESTING}.")
        elif token.text in (")", "]") and (not opened or opened.pop().text + token.text not in ("()", "[]")):
            raise syntax_error(text, token.start, "This bracket closes nothing.")
    if opened:
        raise syntax_error(text, opened[-1].start, "This bracket is never closed.")
    return tokens


def _depths(tokens: list[Token]) -> Iterator[tuple[Token, int]]:
    """Yield each token with the number of brackets that are open after it."""
    depth = 0
    for token in tokens:
        depth += (token.text in ("(", "[")) - (token.text in (")", "]"))
        yield token, depth


def split(tokens: list[Token], separator: str) -> list[list[Token]]:
    """Split a list of tokens at each separator that is outside all brackets, and return the lists between."""
    runs: list[list[Token]] = [[]]
    for token, depth in _depths(tokens):
        if token.text == separator and depth == 0:
            runs.append([])
        else:
            runs[-1].append(token)
    return runs


def fold_calls(text: str, tokens: list[Token]) -> list[Token]:
    """Return the tokens with each outermost call, from its name to its closing bracket, joined into one token."""
    folded: list[Token] = []
    call_depth = None
    for token, depth in _depths(tokens):
        if call_depth is not None:
            if depth == call_depth:
                start = folded.pop().start
                folded.append(Token("call", text[start : token.end], start))
                call_depth = None
        elif token.text == "(" and folded and folded[-1].category == "name":
            call_depth = depth - 1
        else:
            folded.append(token)
    return folded


def source_text(text: str, tokens: list[Token]) -> str:
    """Return the stretch of the text that runs from the first of the tokens to the last."""
    return text[tokens[0].start : tokens[-1].end] if tokens else ""


def read_call(text: str) -> tuple[str, list[str]]:
    """Return the function's name and each argument's text if the whole text is one call, and otherwise ("", [])."""
    tokens = scan(text)
    if [token.category for token in fold_calls(text, tokens)] != ["call"]:
        return "", []
    return function_name(tokens[0]), [source_text(text, run) for run in split(tokens[2:-1], ",")]


def function_name(token: Token) -> str:
    """Return a function's name without any prefix of an R package: splines::ns gives ns."""
    return token.text.rpartition("::")[2]


def substituted(text: str, replacements: Mapping[Token, str]) -> str:
    """Return the text with each token in `replacements` replaced by its new text."""
    pieces, done = [], 0
    for token in sorted(replacements, key=lambda token: token.start):
        pieces += [text[done : token.start], replacements[token]]
        done = token.end
    return "".join(pieces) + text[done:]


def plain_spelling(text: str) -> str:
    """Return an expression in a form that ignores spacing, the quoting of names and their case, to compare it by."""
    return " ".join(each.text if each.category == "string" else each.unquoted.lower() for each in scan(text))


def text_literal(value: str) -> str:
    """Return a string in single quotes, as it is written in a formula."""
    return "'" + value.replace("'", "''") + "'"


def compares_order(text: str) -> bool:
    """Return whether an expression's text has <, > or BETWEEN, and so may depend on the order of values."""
    return bool(re.search(r"[<>]|\bbetween\b", text.replace("<>", ""), re.IGNORECASE))


def quote(name: str) -> str:
    """Return a column's name as it is written in a formula: in backticks, unless it is a plain word."""
    return name if re.fullmatch(r"[^\W\d]\w*", name) else "`" + name.replace("`", "``") + "`"
