"""A throwaway `sqlglm serve` on this machine's loopback, for the tests and the benchmarks.

It takes DuckDB's extensions from the packages of the extra test-clients, so that it needs no network.
"""

import importlib.util
import os
import socket
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import duckdb

EXTENSIONS = ("httpfs", "quack")


def extension_files() -> list[Path]:
    """Empty unless they are installed for this version of DuckDB."""
    packages = [importlib.util.find_spec(f"duckdb_extension_{name}") for name in EXTENSIONS]
    folders = [
        Path(each.origin).parent / "extensions" / f"v{duckdb.__version__}" for each in packages if each and each.origin
    ]
    return [file for folder in folders for file in folder.glob("*.duckdb_extension")]


@dataclass(frozen=True)
class Server:
    process: subprocess.Popen
    address: str
    token: str

    def client(self, token: str | None = None) -> duckdb.DuckDBPyConnection:
        """A plain DuckDB connection, with the server attached as `remote`."""
        con = duckdb.connect(config={"autoinstall_known_extensions": False})
        for file in extension_files():
            con.execute(f"LOAD '{file}'")
        return con.execute(f"ATTACH '{self.address}' AS remote (TOKEN '{token or self.token}')")


@contextmanager
def served(database: Path, *flags: str, token: str | None = None) -> Iterator[Server]:
    home = database.parent
    with duckdb.connect() as con:
        con.execute(f"SET home_directory = '{home}'; " + "".join(f"INSTALL '{each}';" for each in extension_files()))
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "sqlglm", "serve", "--db", str(database), "--port", str(port), *flags]
    variables = {**os.environ, "HOME": str(home), **({"SQLGLM_TOKEN": token} if token else {})}
    with subprocess.Popen(command, env=variables, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout and process.stderr
            said = process.stderr.readline()
            assert said.startswith("Serving"), said
            yield Server(
                process, f"quack:127.0.0.1:{port}", token or process.stdout.readline().strip().partition("=")[2]
            )
        finally:
            process.kill()
