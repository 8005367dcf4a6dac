"""Formula text to tokens. A call such as log(x + 1) is one token: its inside is SQL, not formula."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from sqlglm.errors import SqlglmError

MAX_CHARACTERS = 100_000
MAX_NESTING = 100

_QUOTED = r'''`(?:[^`]|``)*`|"(?:[^"]|"")*"'''
_STRING = r"'(?:[^']|'')*'"
_PACKAGE = r"(?:splines|stats|base|rms|Hmisc)::(?=[\w.]+\s*\()"  # R's, before a function
_NAME = rf"(?:{_PACKAGE})?\.?[^\W\d][\w.]*"
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?:L\b)?"
# What & and | meant in models of format 1: SQL's bitwise operators, except beside a condition.
FORMAT_1_OPERATORS = {"&": "%bitand%", "|": "%bitor%"}
_TOKEN = re.compile(
    rf"(?P<quoted>{_QUOTED})|(?P<string>{_STRING})|(?P<name>{_NAME})|(?P<number>{_NUMBER})"
    r"|(?P<symbol>%(?:in|/|bitand|bitor|)%|\*\*|\|\||&&|\S)"
)


@dataclass(frozen=True)
class Token:
    category: str  # quoted, string, name, number, symbol, call or end
    text: str
    start: int

    @property
    def end(self) -> int:
        return self.start + len(self.text)

    @property
    def unquoted(self) -> str:
        if self.category not in ("quoted", "string"):
            return self.text
        return self.text[1:-1].replace(self.text[0] * 2, self.text[0])


def syntax_error(text: str, position: int, problem: str) -> SqlglmError:
    """An error that reprints the text and marks the place."""
    left = max(0, position - 60)
    excerpt = re.sub(r"\s", " ", text[left : position + 40])
    return SqlglmError(f"{problem}\n  {excerpt}\n  {' ' * (position - left)}^")


def scan(text: str) -> list[Token]:
    """Every token, with brackets and quotes checked for balance and the limits on length and depth enforced."""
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
    """Each token, with the number of brackets open after it."""
    depth = 0
    for token in tokens:
        depth += (token.text in ("(", "[")) - (token.text in (")", "]"))
        yield token, depth


def split(tokens: list[Token], separator: str) -> list[list[Token]]:
    """The runs between separators that stand outside all brackets."""
    runs: list[list[Token]] = [[]]
    for token, depth in _depths(tokens):
        if token.text == separator and depth == 0:
            runs.append([])
        else:
            runs[-1].append(token)
    return runs


def fold_calls(text: str, tokens: list[Token]) -> list[Token]:
    """The tokens with each name(...) joined into one."""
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
    return text[tokens[0].start : tokens[-1].end] if tokens else ""


def read_call(text: str) -> tuple[str, list[str]]:
    """The function name and the arguments' text, where the whole text is one call; else ('', [])."""
    tokens = scan(text)
    if [token.category for token in fold_calls(text, tokens)] != ["call"]:
        return "", []
    return function_name(tokens[0]), [source_text(text, run) for run in split(tokens[2:-1], ",")]


def function_name(token: Token) -> str:
    """Without the name of R's package."""
    return token.text.rpartition("::")[2]


def substituted(text: str, replacements: Mapping[Token, str]) -> str:
    """The text with some of its tokens replaced."""
    pieces, done = [], 0
    for token in sorted(replacements, key=lambda token: token.start):
        pieces += [text[done : token.start], replacements[token]]
        done = token.end
    return "".join(pieces) + text[done:]


def text_literal(value: str) -> str:
    """Text as a constant in a formula."""
    return "'" + value.replace("'", "''") + "'"


def compares_order(text: str) -> bool:
    """Whether an expression may ask which of two values is the greater."""
    return bool(re.search(r"[<>]|\bbetween\b", text.replace("<>", ""), re.IGNORECASE))


def quote(name: str) -> str:
    """A column name as formula text."""
    return name if re.fullmatch(r"[^\W\d]\w*", name) else "`" + name.replace("`", "``") + "`"
