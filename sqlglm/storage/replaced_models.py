"""This module keeps a DuckDB transaction or statement from scoring by a model that it has itself replaced.

A table function saves on a second connection, so its caller's open transaction goes on seeing the model before. Only
Python knows of this, yet a scoring macro must also run where there is no Python. So the macro asks
has_function_privilege, which in plain DuckDB is a macro that is always true. Registering the table functions puts
`is_current` before it in the search path, under the same name.

A macro cannot know which database or schema holds it. So a model is told from others of its name by its version,
which is the time at which it was saved.
"""

from __future__ import annotations

from collections import deque
from contextlib import suppress

from sqlglm.engines.quoting import identifier, literal
from sqlglm.errors import SqlglmError

FUNCTION = "has_function_privilege"
# The ids alone would repeat in another database of this process. now() is the time at which the transaction began.
STATEMENT = "concat(current_transaction_id(), ' ', epoch_us(now()), '/', current_query_id())"
_MOST_REMEMBERED = 10_000  # Nothing tells us when a transaction ends, and none stays open for this many events.
# Each of these holds a model's name in lower case, beside what its comment says.
_REPLACED: deque[tuple[str, str]] = deque(maxlen=_MOST_REMEMBERED)  # a transaction whose table function replaced it
_DELETED: deque[tuple[str, str]] = deque(maxlen=_MOST_REMEMBERED)  # a version that a save or a drop has deleted
_USED: deque[tuple[str, str, str]] = deque(maxlen=_MOST_REMEMBERED)  # a statement, and the version that it uses
_BINDING_A_SOURCE: deque[str] = deque(maxlen=_MOST_REMEMBERED)  # statements, once for each source that they are in


def note_replaced(statement: str, model: str) -> None:
    """Remember that a table function, called in this statement, has saved or dropped the model."""
    _REPLACED.append((_transaction(statement), model.lower()))


def note_deleted(model: str, version: str) -> None:
    """Remember that this version of the model has been replaced or dropped, by any connection."""
    _DELETED.append((version, model.lower()))


def note_used(statement: str, model: str, version: str) -> None:
    """Remember that the statement's result depends on this version of the model."""
    _USED.append((statement, version, model.lower()))


def mark_source(statement: str, begins: bool) -> int:
    """Note that the statement begins or ends binding a table function's source, and return 0 for SQL's sake.

    A fit may read the old model's scores as its source, so those do not count as a use of that model.
    """
    with suppress(ValueError):  # an end without a beginning, which only a call by hand can give
        (_BINDING_A_SOURCE.append if begins else _BINDING_A_SOURCE.remove)(statement)
    return 0


def is_current(*arguments: object) -> bool:
    """Return whether a statement may score by a model: false if its transaction has replaced the version it sees.

    The arguments are the statement's id, the model's name and its version, and the use is remembered. Any other call is
    meant for DuckDB's has_function_privilege, which this function hides, and gives true.
    """
    if len(arguments) != 3:
        return True
    statement, model, version = map(str, arguments)
    if statement not in _BINDING_A_SOURCE.copy():
        note_used(statement, model, version)
    model = model.lower()
    return (_transaction(statement), model) not in _REPLACED.copy() or (version, model) not in _DELETED.copy()


def check_is_unused(statement: str, model: str, version: str) -> None:
    """Refuse to replace a model that the same statement uses, since that would use the old one."""
    if (statement, version, model.lower()) in _USED.copy():
        raise SqlglmError(
            f"This statement both saves {model!r} and uses it, and would use the old model. Fit in one statement, and "
            "use the model in a later transaction, or in a later model of dbt. This error aborts any open "
            "transaction, so roll that back and repeat its other changes."
        )


def current_check(model: str, version: str) -> str:
    """Return a condition that is true, but that fails to bind in a transaction that has replaced the model.

    It fails by naming a column that does not exist, since error() would abort the transaction on DuckDB 1.5 too.
    DuckDB works out typeof() while it binds, so nothing is left to do for each row.
    """
    refusal = (
        f"SqlglmError: {stale_model(model)} Put the COMMIT between the fit and the scoring. In dbt, score in a later "
        "model, or give the hook the setting transaction: false. DuckDB 2.0 aborts a transaction at a statement that "
        "fails, and a COMMIT would then discard its changes: there, roll back and repeat them. The new model is kept."
    )
    is_usable = f"{FUNCTION}({STATEMENT}, {literal(model)}, {literal(version)})"
    query = f"CASE WHEN {is_usable} THEN 'SELECT TRUE' ELSE {literal(f'SELECT {identifier(refusal)}')} END"
    return f"typeof((FROM query({query}))) = 'BOOLEAN'"


def stale_model(model: str) -> str:
    """Return the sentence that says why a transaction may not use the model."""
    return f"This transaction began before it saved or dropped {model!r}, and still sees the old model."


def _transaction(statement: str) -> str:
    """Return the transaction's id, which is the first part of a statement's id."""
    return statement.partition("/")[0]
