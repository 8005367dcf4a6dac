"""The scripts that create the table functions: as temporary macros, or in a catalogue that every cursor can see."""

from __future__ import annotations

import json
import string
from collections.abc import Iterable, Mapping

from sqlglm.engines.quoting import QUERY, identifier, literal
from sqlglm.engines.scripts import read_script
from sqlglm.files.formats import FILE_NAME
from sqlglm.interfaces.follow_ups import (
    COMPARISON_COLUMNS,
    DESCRIPTION_COLUMNS,
    FOLLOW_UPS,
    GROUPED_COLUMNS,
    PART_COLUMNS,
    TABLES,
    TERM_COLUMNS,
    FollowUp,
)
from sqlglm.options import READING, accepted
from sqlglm.storage.replaced_models import STATEMENT

# The in-memory database that holds the functions for every cursor and client
CATALOGUE = "sqlglm"
SHARED = f"{CATALOGUE}.main."
# For each of Python's estimators: the macro that shapes its result, and its names in SQL
_ESTIMATORS = {
    "fit": ("terms_by", "sqlglm_fit", "rasmr_fit"),
    "cpm": ("terms_by", "sqlglm_cpm", "cpm_fit"),
    "subsample": ("terms", "sqlglm_subsample", "subsample_fit"),
    "select_link": ("terms", "sqlglm_select_link", "rasmr_select_link"),
    "select_terms": ("terms", "sqlglm_select_terms", "rasmr_select_terms"),
    "cross_validate": ("folds", "sqlglm_cv", "rasmr_cv"),
    "represent": ("parts", "sqlglm_represent", "rasmr_represent"),
}
_GAP = r"(\s|--[^\n]*\n|/\*([^*]|\*+[^*/])*\*+/)"  # a space or a comment
_MAKES_VIEW = rf"(?i)^({_GAP}|;)*create{_GAP}+(or{_GAP}+replace{_GAP}+)?(recursive{_GAP}+)?view\b"
_NO_VIEW = (
    "SqlglmError: A view only stores its query, so this would compute nothing now, and all of it again at every read. "
    "Store the result as a table. In dbt, give the model the setting materialized=table."
)
# The start of a source that is a quoted WITH query. Such a WITH, unlike one in the calling statement, hides no table
# from the second connection.
_QUOTED_QUERY = r"(?is)\(\s*'\s*with\b"


def context_script(home: str = "", refuses_views: bool = False) -> str:
    """Return the SQL that creates the macros that fingerprint a source, by which two connections compare their rows.

    `home` is the prefix of the macros' catalogue and schema, or is empty for temporary macros. With `refuses_views`, a
    call that is being stored as a view fails.
    """
    texts = {"query": QUERY, "file_name": FILE_NAME, "makes_view": _MAKES_VIEW, "no_view": _NO_VIEW}
    fills = {name: literal(text) for name, text in (texts | {"quoted_query": _QUOTED_QUERY}).items()}
    return _filled(read_script("context.sql"), home, fills | {"refuses_views": str(refuses_views)})


def functions_script(database: str, home: str = "", refuses_views: bool = False) -> str:
    """Return the SQL that creates all the table functions, as macros.

    `database` is the key under which a call finds the registered connections. `home` is the prefix of the macros'
    catalogue and schema, or is empty for temporary macros. With `refuses_views`, a call that is being stored as a view
    fails.
    """
    options = {
        "describe": list(accepted("describe")),
        "update": list(accepted("fit") | accepted("cpm")),
        "predict": ["type", "interval", "conf_level", "quantile", "threshold", *READING, "column"],
        "augment": list(READING),
    }
    fills = {
        "database": literal(database),
        "statement": STATEMENT,
        "term_columns": _json_structure(TERM_COLUMNS),
        "grouped_columns": _json_structure(GROUPED_COLUMNS),
        "part_columns": _json_structure(PART_COLUMNS),
        "description_columns": _json_structure(DESCRIPTION_COLUMNS),
        "comparison_columns": _json_structure(COMPARISON_COLUMNS),
    }
    for function, names in options.items():
        fills |= {f"{function}_parameters": _optional_parameters(names), f"{function}_options": _as_struct(names)}
    macros = [_estimator(function, shape, name) for function, (shape, *names) in _ESTIMATORS.items() for name in names]
    macros += [_follow_up(name, each) for name, each in (FOLLOW_UPS | TABLES).items() if each.columns]
    script = "\n".join([read_script("table_functions.sql"), *macros])
    return context_script(home, refuses_views) + _filled(script, home, fills)


def _filled(script: str, home: str, fills: Mapping[str, str]) -> str:
    """Return a script with its $names filled in. Its macros get the prefix `home`, or with none are temporary."""
    return string.Template(script).substitute(fills, home=home, temporary="" if home else "TEMPORARY")


def _optional_parameters(names: Iterable[str]) -> str:
    return ", ".join(f"{name} := NULL" for name in map(identifier, names))


def _as_struct(names: Iterable[str]) -> str:
    """Return SQL that packs a macro's parameters into a struct, each under its own name."""
    return f"struct_pack({', '.join(f'{name} := {name}' for name in map(identifier, names))})"


def _json_structure(columns: Mapping[str, str]) -> str:
    """Return the SQL literal that tells from_json to read a list of rows with the given columns and types."""
    return literal(json.dumps([columns]))


def _macro(name: str, parameters: str, query: str) -> str:
    return f"CREATE OR REPLACE $temporary MACRO ${{home}}{name}({parameters}) AS TABLE {query};"


def _estimator(function: str, shape: str, name: str) -> str:
    """Return the SQL that creates the table function `name` for the Python estimator `function`.

    `shape` names the macro that gives the result its columns: terms, terms_by, folds or parts.
    """
    options = accepted(function)
    arguments = [
        literal(function),
        "source",
        "formula",
        _as_struct(options),
        *(['"by"'] if shape == "terms_by" else []),
    ]
    query = f"FROM ${{home}}sqlglm_{shape}({', '.join(arguments)})"
    return _macro(name, f"source, {_optional_parameters(['formula', *options])}", query)


def _follow_up(name: str, declared: FollowUp) -> str:
    """Return the SQL that creates the table function sqlglm_<name>, for a method or a table of a saved model."""
    names = ["model", *declared.arguments, *declared.options, *(READING if declared.reads_files else ())]
    needed = [each for each in names[: 1 + len(declared.arguments)] if each != "source"]
    parameters = ", ".join(filter(None, [*map(identifier, needed), _optional_parameters(names[len(needed) :])]))
    source = "source" if "source" in names else "NULL"
    call = f"${{home}}sqlglm_call('{name}', {source}, NULL, {_as_struct(each for each in names if each != 'source')})"
    query = f"SELECT unnest(from_json(result, {_json_structure(declared.columns)}), recursive := true) FROM {call}"
    return _macro(f"sqlglm_{name}", parameters, query)
