"""The command `sqlglm serve`, which shares a DuckDB file among many clients by Quack, DuckDB's own protocol."""

from __future__ import annotations

import atexit
import errno
import importlib
import ipaddress
import os
import secrets
import signal
import socket
import threading
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NoReturn

import duckdb

from sqlglm.engines.duckdb_errors import guarded
from sqlglm.engines.duckdb_settings import read_settings
from sqlglm.engines.duckdb_udfs import create_function
from sqlglm.engines.lakes import load_installed
from sqlglm.engines.quoting import literal
from sqlglm.errors import SqlglmError, SqlglmWarning
from sqlglm.files.parsed import missing_file
from sqlglm.interfaces.cli.database import open_quietly
from sqlglm.interfaces.cli.guard import Guard, Refusal
from sqlglm.interfaces.cli.server_log import capture_quack_log, log, say
from sqlglm.interfaces.cli.supervisor import Supervisor
from sqlglm.interfaces.table_functions import calls
from sqlglm.interfaces.table_functions.macros import SHARED
from sqlglm.interfaces.table_functions.registration import register

TOKEN = "SQLGLM_TOKEN"
_SHORTEST_TOKEN = 4  # Quack's own limit
_CHECKS: list[Callable[[str, str], bool]] = []  # holds the UDFs that check statements, which DuckDB does not keep alive
_POLL_SECONDS = 0.05  # between two checks of the running fits against the limits
# The time allowed for each of the two steps of a stop. Together they fit in the 10 seconds that Docker allows before it
# kills.
_STOP_STEP_SECONDS = 2.5


def serve(
    db: str,
    host: str,
    port: int,
    allow: Sequence[str],
    read_only: bool,
    threads: int | None = None,
    memory_limit: str | None = None,
    timeout: float | None = None,
) -> None:
    """Serve a DuckDB file, with the table functions, until SIGINT or SIGTERM. Then end the process."""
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
            memory = _set_limits(con, threads, memory_limit)
            _load_quack(con)
            load_installed(con)
            supervisor = Supervisor(token, timeout, memory)
            calls.supervise, warnings.showwarning = supervisor.run, supervisor.count_warning
            warnings.simplefilter("always", SqlglmWarning)
            output = capture_quack_log(con)
            _restrict(con, allow, read_only)
            # As a parameter, the token is in no query's text.
            settings = f"token := ?, allow_other_hostname := {not _is_loopback(host)}, disable_ssl := true"
            con.execute(f"CALL quack_serve({literal(address)}, {settings})", [token]).fetchall()
        if given is None:
            os.write(output, f"{TOKEN}={token}\n".encode())  # To standard output, so that the token is not in the log.
        if not _is_loopback(host):
            say("Other machines can reach this server, and nothing is encrypted. Put a TLS proxy before it.")
        say(f"Serving {db}{state} at {address}. Press Ctrl-C to stop.")
        while not stopping.wait(_POLL_SECONDS):
            supervisor.enforce()
        _stop(con, address, supervisor, read_only)


def _check_port(host: str, port: int) -> None:
    """Refuse a port that is in use. Quack would share it with the other server, and each would get some requests."""
    try:
        for family, _, _, _, address in socket.getaddrinfo(host, port, type=socket.SOCK_STREAM):
            socket.create_server(address, family=family).close()
    except OSError as error:  # Quack reports any other fault
        if error.errno == errno.EADDRINUSE:
            raise SqlglmError(
                f"The port {port} is in use. Stop what listens there, or choose another with --port."
            ) from None


def _check_shared(con: duckdb.DuckDBPyConnection) -> None:
    """Refuse to serve if a database or a schema named sqlglm keeps clients from reaching the table functions."""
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


def _set_limits(con: duckdb.DuckDBPyConnection, threads: int | None, memory_limit: str | None) -> float | None:
    """Set DuckDB's limits on threads and memory, which a fit's batches follow too. Return any memory limit in bytes."""
    if threads is not None:
        con.execute(f"SET GLOBAL threads = {threads}")
    if memory_limit is None:
        return None
    try:
        con.execute(f"SET GLOBAL memory_limit = {literal(memory_limit)}")
    except duckdb.Error:
        raise SqlglmError(f"--memory-limit takes a size such as 500MB or 8GB, not {memory_limit!r}.") from None
    # Most of scipy is loaded now, since a later import would count against a fit's memory.
    importlib.import_module("scipy.interpolate")
    return read_settings(con).resources.memory


def _is_allowed(guard: Guard, _session: str, query: str) -> bool:
    """Return whether a client's query may run, and log the reason if not. If the check itself fails, it may not."""
    try:
        guard.check(query)
    except Refusal as refusal:
        log("refusal", f"a statement was not run, because {refusal}")
        return False
    except Exception as error:
        log("refusal", f"a statement was not run, because checking it failed with {type(error).__name__}")
        return False
    return True


def _restrict(con: duckdb.DuckDBPyConnection, allow: Sequence[str], read_only: bool) -> None:
    """Have Quack check each client's token and statements, and lock DuckDB's settings.

    Clients can then use files only in the folders `allow`, and can neither load extensions nor change those settings.
    """
    guard = Guard.of(con, read_only)
    _CHECKS.append(check := lambda session, query: _is_allowed(guard, session, query))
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


def _stop(con: duckdb.DuckDBPyConnection, address: str, supervisor: Supervisor, read_only: bool) -> NoReturn:
    """Stop serving, end any running fits, close the database and exit the process.

    A save is one transaction, so a fit that is cut short changes no saved model.
    """
    log("stop", "ending any running fits")

    def finish(work: Callable[[], object]) -> None:
        thread, deadline = threading.Thread(target=work, daemon=True), time.monotonic() + _STOP_STEP_SECONDS
        thread.start()
        while (supervisor.enforce(is_stopping=True) or thread.is_alive()) and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)

    def close() -> None:
        # If this fails, the write-ahead log stays, and is replayed when the file is next opened.
        with suppress(duckdb.Error):
            if not read_only:
                con.execute("CHECKPOINT")
        con.close()

    finish(lambda: con.cursor().execute(f"CALL quack_stop({literal(address)})"))
    finish(close)
    # Nothing can interrupt a client's plain SQL, or one long call of LAPACK. Python's own exit would wait for such a
    # thread, or abort when it came back.
    atexit._run_exitfuncs()  # these finish the log, and remove the temporary copies of files
    os._exit(0)
