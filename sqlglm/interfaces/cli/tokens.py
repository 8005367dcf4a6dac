"""The reading of SQL by DuckDB's own parser and tokenizer, without running any of it."""

from __future__ import annotations

import functools
import re
from collections.abc import Iterator, Sequence
from contextlib import closing
from typing import Any, NamedTuple

import duckdb

from sqlglm.engines.lakes import load_installed

_NAME = re.compile(r'"((?:[^"]|"")*)"|([\w$\x80-\U0010ffff]+)')
_PLAIN_STRING = re.compile(r"'([^']*)'\s*")


class Token(NamedTuple):
    text: str  # up to the next token, and so with any space or comment after it
    is_string: bool
    name: str  # of a keyword or an identifier, without its quotes; empty for any other token
    word: str  # the name in lower case, or else the first character, such as a bracket


def _token(text: str, token_type: duckdb.token_type) -> Token:
    found = _NAME.match(text) if token_type in (duckdb.token_type.keyword, duckdb.token_type.identifier) else None
    name = (found[2] or found[1].replace('""', '"')) if found else ""
    return Token(text, token_type == duckdb.token_type.string_const, name, name.lower() or text[:1])


@functools.cache
def _parser() -> duckdb.DuckDBPyConnection:
    """Return a connection for parsing that can reach no file, since merely parsing IMPORT DATABASE would read one."""
    con = duckdb.connect(config={"autoinstall_known_extensions": False, "threads": 1})
    load_installed(con)  # so that it knows every function that the server has
    return con.execute("SET enable_external_access = false")


def parse(sql: str) -> list[duckdb.Statement]:
    with closing(_parser().cursor()) as cursor:
        return cursor.extract_statements(sql)


def ask_parser(sql: str, *values: str) -> Any:
    """Run a query that needs no table on the connection kept for parsing, and return its first value."""
    with closing(_parser().cursor()) as cursor:
        return cursor.execute(sql, values).fetchall()[0][0]


def statements_of(sql: str) -> Iterator[list[Token]]:
    """Yield the tokens of each statement, without the comments."""
    data, found = sql.encode(), duckdb.tokenize(sql)  # the tokenizer's offsets count bytes
    tokens: list[Token] = []
    for (start, token_type), (end, _) in zip(found, [*found[1:], (len(data), None)], strict=False):
        text = data[start:end].decode()
        if text.startswith(";"):
            yield from filter(None, [tokens])
            tokens = []
        elif token_type != duckdb.token_type.comment:
            tokens.append(_token(text, token_type))
    yield from filter(None, [tokens])


def text_of(tokens: Sequence[Token]) -> str:
    return "".join(each.text for each in tokens)


def string_value(tokens: Sequence[Token]) -> str | None:
    """Return the value of a string constant, or of adjacent ones joined; or None if the tokens are anything else."""
    if not tokens or not all(each.is_string for each in tokens):
        return None
    plain = _PLAIN_STRING.fullmatch(sql := text_of(tokens))
    return plain[1] if plain else ask_parser(f"SELECT {sql}")


def outermost(tokens: Sequence[Token], start: int) -> Iterator[int]:
    """Yield the index of each token from `start` on that is in no deeper brackets, until an enclosing one closes."""
    depth = 0
    for place in range(start, len(tokens)):
        depth -= tokens[place].word == ")"
        if depth < 0:
            return
        if not depth:
            yield place
        depth += tokens[place].word == "("


def inside(tokens: Sequence[Token], opening: int) -> Sequence[Token]:
    """Return the tokens between the bracket at the index `opening` and the bracket that closes it."""
    return tokens[opening + 1 : max(outermost(tokens, opening + 1), default=opening) + 1]
