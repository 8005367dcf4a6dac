"""The running of SQL for `sqlglm sql`: a script, or statements typed at a prompt."""

from __future__ import annotations

import importlib
import sys
from contextlib import suppress
from dataclasses import replace

import duckdb

from sqlglm.engines.duckdb_engine import DuckDBEngine
from sqlglm.errors import SqlglmError, complain, printable, unknown
from sqlglm.interfaces.cli.output import Output
from sqlglm.interfaces.follow_ups import FOLLOW_UPS, TABLES
from sqlglm.storage.saving import saved_models

_MOST_ROWS_SHOWN = 200  # at a terminal, which leaves room for the terms of most models
MODEL_LIST_COLUMNS = ["model", "formula", "family", "link", "method", "source", "n_obs", "aic", "converged", "saved_at"]
_LIST_TABLES = """
    SELECT if(table_catalog = current_database() OR table_catalog = 'temp', '', table_catalog || '.')
        || if(table_schema = 'main', '', table_schema || '.') || table_name AS name,
        if(table_type = 'VIEW', 'view', 'table') AS kind
    FROM information_schema.tables
    WHERE table_name <> 'sqlglm_output'
    ORDER BY starts_with(table_name, 'sqlglm_') ASC, name ASC
"""
_HELP = (
    """\
.tables  List the tables and views.
.models  List the saved models.
.help    Show this.
.quit    Leave.

Anything else is DuckDB's SQL, and ends with a semicolon. A source is a table's name or a file's path.
  FROM sqlglm_describe('sales.csv');
  FROM rasmr_fit('sales.csv', 'bought ~ price + region', name := 'buying');
  FROM sqlglm_evaluate('buying', 'sales.csv');
  FROM buying_predict('sales.csv');

To fit: sqlglm_fit or rasmr_fit, sqlglm_cpm, sqlglm_subsample, sqlglm_select_terms, sqlglm_select_link, sqlglm_cv.
On a saved model: """
    + ", ".join(f"sqlglm_{name}" for name in (*FOLLOW_UPS, *TABLES, "predict", "update", "compare", "summary", "drop"))
    + "."
)


def run_statements(con: duckdb.DuckDBPyConnection, text: str, target: Output) -> None:
    """Run SQL statements in order, until one fails, and write their results.

    Every result is written if the output is a table on standard output. A file, or any other format, gets only the
    last.
    """
    with DuckDBEngine(con).guarded():
        last, has_shown = None, False
        for statement in con.extract_statements(text):
            if (relation := con.sql(statement.query)) is not None and relation.columns != ["Success"]:
                is_seen = target.style == "table" and target.path is None and sys.stdout.isatty()
                is_capped = is_seen and statement.type == duckdb.StatementType.SELECT
                # The result is read now, since a later statement may change the tables that it reads.
                last = (relation.limit(_MOST_ROWS_SHOWN + 1) if is_capped else relation).to_arrow_table()
                if target.style == "table" and "explain_value" in last.column_names:
                    lines = "\n".join(last["explain_value"].to_pylist()).splitlines()
                    target.text("\n".join(map(printable, lines)))
                    last = None
                elif target.style == "table" and target.path is None:
                    if len(last) or statement.type == duckdb.StatementType.SELECT:  # CREATE VIEW has an empty count
                        if has_shown:
                            print()
                        target.rows(con, con.from_arrow(last), _MOST_ROWS_SHOWN if is_seen else None)
                        has_shown = True
                    last = None
        if last is not None:
            target.rows(con, con.from_arrow(last))


def run_prompt(con: duckdb.DuckDBPyConnection, target: Output) -> None:
    """Run the statements and dot commands that are typed at a prompt, until the user leaves. Errors are printed."""
    with suppress(ImportError):
        importlib.import_module("readline")  # gives the prompt its history and editing keys
    print("End each statement with a semicolon. Type .help for help, and .quit to leave.")
    text = ""
    while True:
        try:
            text += input("   ...> " if text.strip() else "sqlglm> ") + "\n"
            if text.strip().rstrip(";") in (".quit", ".exit", "quit", "exit"):
                return
            if text.lstrip().startswith("."):
                command, text = text.strip().rstrip(";").strip(), ""
                _dot_command(con, command, target)
            elif text.rstrip().endswith(";") and not _inside_quotes(con, text):
                statements, text = text, ""
                run_statements(con, statements, target)
        except EOFError:
            return
        except KeyboardInterrupt:
            text = ""
            print()
        except SqlglmError as error:
            complain("Error", error)


def _dot_command(con: duckdb.DuckDBPyConnection, command: str, target: Output) -> None:
    shown = replace(target, style="table", path=None)
    with DuckDBEngine(con).guarded():
        if command == ".help":
            print(_HELP)
        elif command == ".tables":
            shown.rows(con, con.sql(_LIST_TABLES))
        elif command == ".models":
            shown.rows(con, con.from_arrow(saved_models(con, MODEL_LIST_COLUMNS)))
        else:
            raise unknown("command", command, [".tables", ".models", ".help", ".quit"])


def _inside_quotes(con: duckdb.DuckDBPyConnection, text: str) -> bool:
    """Return whether SQL ends within an unclosed quote or comment, so that its last semicolon ends no statement."""
    try:
        con.extract_statements(text)
    except duckdb.Error as error:
        return "unterminated" in str(error).lower()
    return False
