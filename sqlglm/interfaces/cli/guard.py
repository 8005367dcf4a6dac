"""The check of the SQL that a client sends to the server.

A statement runs only if it parses, and is known to be harmless to the served file and to other clients. DuckDB's own
settings keep a client to the allowed folders, and from extensions. This module covers what they leave open.
"""

from __future__ import annotations

import functools
import itertools
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import duckdb

from sqlglm.engines.quoting import QUERY
from sqlglm.interfaces.cli.tokens import (
    Token,
    ask_parser,
    inside,
    outermost,
    parse,
    statements_of,
    string_value,
    text_of,
)
from sqlglm.interfaces.table_functions.macros import CATALOGUE, functions_script


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


# A statement must have one of these types, as DuckDB's parser gives them, and also start with one of _FIRST_WORDS,
# since one type can cover many statements.
_READING_TYPES = _words("SELECT TRANSACTION SET VARIABLE_SET PRAGMA")
_WRITING_TYPES = _words(
    "INSERT UPDATE DELETE MERGE_INTO CREATE CREATE_FUNC ALTER DROP COPY EXPORT VACUUM ANALYZE CALL EXPLAIN PREPARE "
    "EXECUTE MULTI"
)
_FIRST_WORDS = _words(
    "( select from with values table show describe desc summarize pivot pivot_wider unpivot pivot_longer "
    "begin start commit end rollback abort use set reset pragma insert update delete truncate merge create alter drop "
    "comment copy export vacuum analyze analyse checkpoint force call explain prepare execute deallocate"
)
_READING_NODES = _words("SELECT_NODE SET_OPERATION_NODE CTE_NODE RECURSIVE_CTE_NODE")
_OBJECTS = _words("table view macro function schema sequence type index trigger")
# The words that may stand between CREATE, DROP or SET and the name
_MODIFIERS = _words("or replace temp temporary unique recursive local session if not exists")
_PRAGMAS = _words(  # these only report, or change only what is shown of the client's own session
    "collations database_list database_size extension_versions functions metadata_info platform show show_databases "
    "show_tables show_tables_expanded storage_info table_info user_agent version disable_profile disable_profiling "
    "disable_progress_bar disable_print_progress_bar enable_progress_bar enable_print_progress_bar"
)
_SESSION_SETTINGS = _words("variable schema search_path")
_SETTINGS = {"set": _SESSION_SETTINGS, "reset": _SESSION_SETTINGS, "pragma": _PRAGMAS}
# After these words, a name and a bracket are a table and its columns, and no call.
_BEFORE_A_TABLE = _words("with recursive as into table view exists copy references on analyze analyse vacuum")
# The words that follow the list of columns of a WITH clause's table, and that can follow no call
_AFTER_COLUMNS = re.compile(
    r"using key \(|as (not )?(materialized )?\( (select|from|with|table|(un)?pivot|(values )?\()( |$)"
)
# The most tokens that _AFTER_COLUMNS needs to see, as in "as not materialized ( values ("
_LONGEST_AFTER_COLUMNS = 6
# In a part of a query, such as a fit's `where`, a table function can only come after one of these words.
_BEFORE_A_CALL = re.compile(r"(?i)(from|join|pivot|summarize|desc|show|table|call)")
_HARMLESS_TABLE_FUNCTIONS = re.compile(
    r"(duckdb|pragma|parquet|read)_\w+|(force_)?checkpoint|generate_series|glob|icu_calendar_names|json_each|json_tree"
    r"|pg_timezone_names|query|query_table|range|repeat|repeat_row|sniff_csv|summary|test_all_types|test_vector_types"
    r"|unnest|which_secret|quack_server_list|quack_active_connections"
)
# COPY's options that shape a path, such as FILENAME_PATTERN
_NAMING_OPTION = re.compile(r"\w*(pattern|extension|path)")
_BESIDE_DATABASE = ("", ".wal", ".wal.checkpoint", ".wal.recovery")  # the endings of the files that DuckDB keeps
_UNKNOWN = "it is of a kind that is not known to be harmless"
_WRITES = "it might write, and the server is read-only"


class Refusal(Exception):
    """The reason why a client's statement may not run. It is logged, so it quotes nothing that the client chose."""


@dataclass(frozen=True)
class Guard:
    """The rules by which a server accepts or refuses a client's SQL."""

    read_only: bool
    own_paths: Sequence[str] = ()  # the served file, its logs of changes and its temporary folder

    @classmethod
    def of(cls, con: duckdb.DuckDBPyConnection, read_only: bool) -> Guard:
        """Return a guard that protects the files and the temporary folder of a connection's databases."""
        files = con.execute("SELECT path FROM duckdb_databases() WHERE path IS NOT NULL").fetchall()
        ((folder,),) = con.execute("SELECT current_setting('temp_directory')").fetchall()
        paths = [path + ending for (path,) in files for ending in _BESIDE_DATABASE]
        return cls(read_only, [os.path.realpath(each) for each in (*paths, folder) if each])

    def check(self, sql: str) -> None:
        """Raise a Refusal unless every statement of the text may run."""
        try:
            if "\0" in sql:  # one reader of the text would stop at a NUL, and another go on
                raise Refusal("it does not parse")
            statements = parse(sql)
            types = {each.type.name for each in statements}
        except duckdb.ParserException:
            raise Refusal("it does not parse") from None
        except (duckdb.Error, ValueError):  # Python has no name for some of DuckDB's types
            raise Refusal(_UNKNOWN) from None
        if not types <= _READING_TYPES | _WRITING_TYPES:
            raise Refusal(_UNKNOWN)
        if self.read_only and not types <= _READING_TYPES:
            raise Refusal(_WRITES)
        # The parser's own text of each statement is checked, since it has plain spaces in place of Unicode's. A
        # statement that the parser expanded into several has no such text, and the client's is then checked.
        texts = [each.query for each in statements]
        for text in texts if all(texts) else [sql]:
            for tokens in statements_of(text):
                self._check_statement(tokens)

    def _check_statement(self, tokens: Sequence[Token]) -> None:
        """Raise a Refusal unless one statement, given as its tokens, may run."""
        first = tokens[0].word
        if first not in _FIRST_WORDS or any(map(_has_hidden_space, tokens)):
            raise Refusal(_UNKNOWN)
        if first in ("explain", "prepare"):
            return self.check(text_of(_wrapped(tokens)))
        if first in _SETTINGS and _subject(tokens) not in _SETTINGS[first]:
            raise Refusal("it would change a setting")
        if first in ("create", "alter", "drop"):
            _check_object(tokens)
        if self.read_only and any(each.word == "with" for each in tokens):
            _check_only_selects(tokens)
        keeps_text = first in ("set", "execute") or (first == "create" and _subject(tokens) in ("macro", "function"))
        _check_calls(tokens, may_run_text=keeps_text)
        for place, token in enumerate(tokens):
            if token.word == "copy" and (not place or tokens[place - 1].word in ("(", ")")):
                self._check_copy(tokens, place)
        if first == "export":
            self._check_target(tokens[next(place for place, each in enumerate(tokens) if each.is_string) :])

    def _check_copy(self, tokens: Sequence[Token], start: int) -> None:
        """Refuse a COPY ... TO, starting at the token `start`, whose target the client may not write.

        Since DuckDB 2.0 a COPY may also be in a WITH clause. The word may only be a column's name, so a missing TO is
        no fault.
        """
        places = list(outermost(tokens, start))
        for place in places:
            if tokens[place].word == "to" and tokens[place - 1].word != "similar":
                self._check_target(tokens[place + 1 : places[-1] + 1])

    def _check_target(self, tokens: Sequence[Token]) -> None:
        """Refuse a COPY or EXPORT whose path could overwrite the server's files, or whose options leave its folder.

        The tokens run from the path to the end of the statement. A read-only server refuses every path.
        """
        if self.read_only:
            raise Refusal(_WRITES)
        path = _leading_string(tokens)
        if path is None and tokens[0].text.startswith('"') and text_of(tokens[1:2])[:1] != ".":
            path = tokens[0].name
        if path is None:
            raise Refusal("it writes to a path that is not given as one string")
        if any(_overlap(written, own) for written in _written_paths(path) for own in self.own_paths):
            raise Refusal("it could overwrite the served file, or one that DuckDB keeps for it")
        for place, token in enumerate(tokens[1:], 1):
            if _NAMING_OPTION.fullmatch(token.word) and tokens[place - 1].word in ("(", ","):
                value = tokens[place + 1 :]
                is_column = not value or value[0].word in (",", ")")  # in a list such as PARTITION_BY's
                if not is_column and re.search(r"^[/\\]|\.\.|:", _leading_string(value) or value[0].name or ".."):
                    raise Refusal("an option could lead its files out of their folder")


def _has_hidden_space(token: Token) -> bool:
    """Return whether an unquoted name has a Unicode space, at which DuckDB's parser may split it in two."""
    return not (token.name.isascii() or token.text.startswith('"')) and bool(
        re.search(r"[\s\u200b-\u200f\u2060\ufeff]", token.name)
    )


def _wrapped(tokens: Sequence[Token]) -> Sequence[Token]:
    """Return the statement that an EXPLAIN or a PREPARE holds."""
    if tokens[0].word == "prepare":
        return tokens[next(place for place in outermost(tokens, 0) if tokens[place].word == "as") + 1 :]
    rest = list(itertools.dropwhile(lambda each: each.word in ("analyze", "analyse", "verbose"), tokens[1:]))
    has_options = len(rest) > 1 and rest[0].word == "(" and rest[1].word in ("analyze", "analyse", "format", "verbose")
    return rest[len(inside(rest, 0)) + 2 :] if has_options else rest


def _check_object(tokens: Sequence[Token]) -> None:
    """Refuse a CREATE, ALTER or DROP of an unknown type of object, or one that could change or hide our functions."""
    object_type, *rest = _after_modifiers(tokens[1:])
    if object_type.word not in _OBJECTS:
        raise Refusal(_UNKNOWN)
    rest = _after_modifiers(rest[1:] if rest[0].word == "table" else rest)
    place: list[str] = []
    while len(rest) > 2 and rest[1].word == ".":
        place, rest = [*place, rest[0].word], rest[2:]
    name = rest[0].word
    may_replace = tokens[0].word != "create" or tokens[1].word == "or"
    # After a USE of sqlglm's catalogue, an unqualified name could mean one of its macros.
    is_ours = object_type.word in ("macro", "function") and name in _own_macros() and place in ([], ["main"])
    if CATALOGUE in place or (object_type.word, name) == ("schema", CATALOGUE) or (is_ours and may_replace):
        raise Refusal("it could change or hide sqlglm's own functions")


def _subject(tokens: Sequence[Token]) -> str:
    """Return a statement's second word, ignoring modifiers such as OR REPLACE: a type of object, or a setting."""
    return _after_modifiers(tokens[1:])[0].word


def _after_modifiers(tokens: Sequence[Token]) -> list[Token]:
    """Return the tokens without leading modifiers such as OR REPLACE. The last token is always kept, as a name."""
    return [*itertools.dropwhile(lambda each: each.word in _MODIFIERS, tokens[:-1]), *tokens[-1:]]


def _check_only_selects(tokens: Sequence[Token]) -> None:
    """Refuse a WITH clause that holds more than queries, which DuckDB 2.0 allows in a statement of the type SELECT."""
    if tokens[0].word != "set":  # in a subquery of SET, DuckDB allows no such clause
        nodes = set(re.findall(r'"type":"(\w+_NODE)"', ask_parser("SELECT json_serialize_sql(?)", text_of(tokens))))
        if not nodes or not nodes <= _READING_NODES:
            raise Refusal(_WRITES)


def _check_calls(tokens: Sequence[Token], may_run_text: bool = False) -> None:
    """Refuse a call of a table function that is not known to be harmless, even in a string that may be run as SQL.

    A string may be run if it is among a macro's arguments, or anywhere if `may_run_text`. Other strings are only data.
    """
    end_of_macro = len(tokens) if may_run_text else 0
    for place, token in enumerate(tokens):
        if token.is_string and place <= end_of_macro and "(" in token.text:
            _check_string(string_value([token]) or "")
        elif token.word == "(" and place > 1 and tokens[place - 1].name and not _opens_columns(tokens, place):
            _check_function(name := tokens[place - 1].word)
            if name == "query":
                if (sql := string_value(inside(tokens, place))) is None:
                    raise Refusal("it runs SQL that is not given as one string")
                for each in statements_of(sql):
                    _check_calls(each)
            elif name not in _keywords() and name not in _functions():
                end_of_macro = max(end_of_macro, place + len(inside(tokens, place)))


def _opens_columns(tokens: Sequence[Token], opening: int) -> bool:
    """Return whether the bracket at `opening` starts a table's or an alias's list of columns, and so is no call."""
    start = opening - 1
    while start > 2 and tokens[start - 1].word == "." and tokens[start - 2].name:
        start -= 2
    before = tokens[start - 1]
    if before.word in _BEFORE_A_TABLE or (before.name.isascii() and before.name and before.word not in _keywords()):
        return True
    if before.word not in (",", ")"):
        return False
    columns = inside(tokens, opening)
    if not columns or not all(each.name or each.word == "," for each in columns):
        return False
    following = tokens[opening + len(columns) + 2 :][:_LONGEST_AFTER_COLUMNS]
    words = " ".join("name" if each.text.startswith('"') else each.word for each in following)
    return before.word == ")" or bool(_AFTER_COLUMNS.match(words))


def _check_string(text: str) -> None:
    """Refuse a string that would call a table function that is not known to be harmless, if it were run as SQL.

    A whole query is checked by its tokens. Other text may be a part of a query, and is checked by each name that stands
    before a bracket.
    """
    queries = []
    if re.match(QUERY, text):
        with suppress(duckdb.Error):
            queries = [each.query for each in parse(text)]
    for query in queries:
        for tokens in statements_of(query):
            _check_calls(tokens)
    if not (queries and all(queries)) and (found := _BEFORE_A_CALL.search(text)):
        for name in re.findall(r'(\w+)[\s"]*\(', text[found.start() :]):
            _check_function(name.lower())
    elif not queries:
        # Some of Quack's functions are scalar, and so need no FROM before them.
        for name in re.findall(r'(?i)\b(quack_\w+)[\s"]*\(', text):
            _check_function(name.lower())


def _check_function(name: str) -> None:
    """Refuse the name of a table function, or of any of Quack's functions, unless it is known to be harmless."""
    if (name in _table_functions() or name.startswith("quack_")) and not _HARMLESS_TABLE_FUNCTIONS.fullmatch(name):
        shown = name if name in _table_functions() else "one of Quack's functions"
        raise Refusal(f"it calls {shown}, which is not known to be harmless")


@functools.cache
def _table_functions() -> frozenset[str]:
    return frozenset(ask_parser("SELECT list(function_name) FROM duckdb_functions() WHERE function_type = 'table'"))


@functools.cache
def _functions() -> frozenset[str]:
    return frozenset(ask_parser("SELECT list(function_name) FROM duckdb_functions()"))


@functools.cache
def _keywords() -> frozenset[str]:
    return frozenset(ask_parser("SELECT list(keyword_name) FROM duckdb_keywords()"))


@functools.cache
def _own_macros() -> frozenset[str]:
    return frozenset([*re.findall(r"MACRO (\w+)\(", functions_script("")), "sqlglm_database"])


def _leading_string(tokens: Sequence[Token]) -> str | None:
    """Return the string with which the tokens start, unless it is only the start of an expression."""
    strings = list(itertools.takewhile(lambda each: each.is_string, tokens))
    following = tokens[len(strings) : len(strings) + 1]
    return string_value(strings) if all(each.name or each.word in "()," for each in following) else None


def _written_paths(path: str) -> set[str]:
    """Return each real path that DuckDB may write when it is given `path`, with the tmp_ file that it later renames."""
    path = os.path.expanduser(re.sub(r"(?i)^file:(//(localhost)?)?(/(?=[a-z]:))?", "", path))
    spellings = {path, os.path.normpath(path.replace("\\", "/"))}
    spellings |= {os.path.join(folder, f"tmp_{name}") for folder, name in map(os.path.split, spellings)}
    return set(map(os.path.realpath, spellings))


def _overlap(written: str, own: str) -> bool:
    """Return whether two paths are one file, or one lies within the other. A COPY to a folder may empty that folder."""
    with suppress(OSError):
        if os.path.samefile(written, own):  # by a hard link
            return True
    first, second = Path(written.casefold()), Path(own.casefold())  # since many file systems ignore case
    return first.is_relative_to(second) or second.is_relative_to(first)
