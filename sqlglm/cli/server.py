"""`sqlglm serve`: a DuckDB file for many clients at once, by Quack, which is DuckDB's own protocol."""

from __future__ import annotations

import errno
import functools
import ipaddress
import os
import re
import secrets
import signal
import socket
import sys
import threading
import time
from collections.abc import Sequence
from contextlib import closing, suppress

import duckdb

from sqlglm.cli.database import open_quietly
from sqlglm.engines.duckdb_errors import guarded
from sqlglm.engines.duckdb_udfs import create_function
from sqlglm.engines.quoting import literal
from sqlglm.errors import SqlglmError
from sqlglm.files.parsed import missing_file
from sqlglm.sql_calls import interrupt_calls
from sqlglm.sql_functions import register
from sqlglm.sql_macros import SHARED

TOKEN = "SQLGLM_TOKEN"
_SHORTEST_TOKEN = 4  # Quack's own limit
_TYPES = duckdb.StatementType
_READING = (_TYPES.SELECT, _TYPES.TRANSACTION, _TYPES.SET, _TYPES.VARIABLE_SET)
_NEVER = (_TYPES.ATTACH, _TYPES.DETACH, _TYPES.LOAD, _TYPES.EXTENSION, _TYPES.COPY_DATABASE)
# What a slip could do to the other clients: stop the server, open a second door, or log their queries
_SERVERS_OWN = re.compile(r"(?i)\b(quack_(serve|stop)|enable_(logging|profiling))\W*\(")
_PATIENCE, _PAUSE = 30.0, 0.05  # seconds to wait for running fits to stop, and between two looks


def serve(db: str, host: str, port: int, allow: Sequence[str], read_only: bool) -> None:
    given = os.environ.pop(TOKEN, None)
    if given is not None and len(given) < _SHORTEST_TOKEN:
        raise SqlglmError(
            f"{TOKEN} has under {_SHORTEST_TOKEN} characters. Give a long one, or unset it to have one made."
        )
    for folder in (each for each in allow if not os.path.isdir(each)):
        raise SqlglmError(f"--allow takes a folder, and {folder!r} is not one. Name the folder that has the files.")
    if read_only and not os.path.exists(db):
        raise missing_file(db)
    _check_port(host, port)
    state = "" if os.path.exists(db) else ", which is new and empty,"
    token, address = given or secrets.token_urlsafe(24), f"quack:{f'[{host}]' if ':' in host else host}:{port}"
    stopping = threading.Event()
    for each in (signal.SIGINT, signal.SIGTERM):
        signal.signal(each, lambda *_: stopping.set())
    with register(open_quietly(db, read_only)) as con:
        with guarded(con):
            _check_shared(con)
            _load_quack(con)
            _restrict(con, allow, read_only)
            # As a parameter, the token is in no query's text.
            settings = f"token := ?, allow_other_hostname := {not _is_loopback(host)}, disable_ssl := true"
            con.execute(f"CALL quack_serve({literal(address)}, {settings})", [token]).fetchall()
        if given is None:
            print(f"{TOKEN}={token}", flush=True)  # apart from the log, which is standard error
        if not _is_loopback(host):
            print(
                "Other machines can reach this server, and nothing is encrypted. Put a TLS proxy before it.",
                file=sys.stderr,
            )
        print(f"Serving {db}{state} at {address}. Press Ctrl-C to stop.", file=sys.stderr, flush=True)
        while not stopping.wait(_PAUSE):
            pass
        _stop(con, address, read_only)


def _check_port(host: str, port: int) -> None:
    """Quack would share a port with another server, and each would get some of the other's requests."""
    try:
        for family, _, _, _, address in socket.getaddrinfo(host, port, type=socket.SOCK_STREAM):
            socket.create_server(address, family=family).close()
    except OSError as error:  # Quack reports any other fault
        if error.errno == errno.EADDRINUSE:
            raise SqlglmError(
                f"The port {port} is in use. Stop what listens there, or choose another with --port."
            ) from None


def _check_shared(con: duckdb.DuckDBPyConnection) -> None:
    try:
        con.execute(f"SELECT {SHARED}sqlglm_database()").fetchall()
    except (duckdb.CatalogException, duckdb.BinderException):
        raise SqlglmError("A file or a schema named sqlglm would hide the functions from clients. Rename it.") from None


def _is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"


def _load_quack(con: duckdb.DuckDBPyConnection) -> None:
    for name in ("httpfs", "quack"):
        try:
            con.execute(f"INSTALL {name}; LOAD {name}")
        except duckdb.Error as error:
            raise SqlglmError(
                f"Serving needs DuckDB's extension {name}, which could not be installed for DuckDB "
                f"{duckdb.__version__}. On a machine that reaches the internet, run INSTALL httpfs and INSTALL quack "
                "in that version, and copy the folder ~/.duckdb/extensions here. "
                f"DuckDB says: {str(error).splitlines()[0]}"
            ) from None


@functools.cache
def _parser() -> duckdb.DuckDBPyConnection:
    """It reaches no file, since merely parsing IMPORT DATABASE would read one."""
    return duckdb.connect(config={"enable_external_access": False})


def _statement_types(query: str) -> set[duckdb.StatementType]:
    """There are none in a query that does not parse, so that the client is told of its mistake."""
    with closing(_parser().cursor()) as cursor, suppress(duckdb.ParserException):
        return {each.type for each in cursor.extract_statements(query)}
    return set()


def _may_run(_session: str, query: str) -> bool:
    return not _SERVERS_OWN.search(query) and _statement_types(query).isdisjoint(_NEVER)


def _may_read(_session: str, query: str) -> bool:
    return not _SERVERS_OWN.search(query) and _statement_types(query).issubset(_READING)


def _restrict(con: duckdb.DuckDBPyConnection, allow: Sequence[str], read_only: bool) -> None:
    """DuckDB itself then keeps clients to these folders, and from extensions and settings."""
    check = _may_read if read_only else _may_run
    create_function(con, "sqlglm_is_allowed", check, parameters=["VARCHAR", "VARCHAR"], return_type="BOOLEAN")
    folders = ", ".join(literal(os.path.realpath(each)) for each in allow)
    for setting in (
        "quack_authentication_function = 'system.main.quack_check_token'",  # in full, so that no macro can hide it
        "quack_authorization_function = 'system.main.sqlglm_is_allowed'",
        f"allowed_directories = [{folders}]",
        *(f"{name} = false" for name in ("autoinstall_known_extensions", "autoload_known_extensions")),
        *(f"{name} = false" for name in ("python_enable_replacements", "enable_external_access")),
        "lock_configuration = true",
    ):
        con.execute(f"SET GLOBAL {setting}")


def _stop(con: duckdb.DuckDBPyConnection, address: str, read_only: bool) -> None:
    """A save is one transaction, so a fit that is cut short leaves the model before it whole."""
    closer = threading.Thread(target=lambda: con.cursor().execute(f"CALL quack_stop({literal(address)})"), daemon=True)
    closer.start()
    deadline = time.monotonic() + _PATIENCE
    while (interrupt_calls() or closer.is_alive()) and time.monotonic() < deadline:
        time.sleep(_PAUSE)
    if not read_only:
        with suppress(duckdb.Error):  # the log of changes then stays, and the next to open the file reads it
            con.execute("CHECKPOINT")
