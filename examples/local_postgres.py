"""A throwaway PostgreSQL server on this machine. It needs PostgreSQL's programs, as from Debian's `postgresql`."""

import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import duckdb


def postgres_programs() -> Path | None:
    """The folder of initdb and pg_ctl. Debian keeps it off the PATH."""
    debian = sorted(map(str, Path("/usr/lib/postgresql").glob("*/bin")), reverse=True)
    initdb = shutil.which("initdb", path=os.pathsep.join([*os.get_exec_path(), *debian]))
    return Path(initdb).resolve().parent if initdb else None


@contextmanager
def postgres_server() -> Iterator[str]:
    """Yields the address to connect to. The server listens only on a socket in a private folder."""
    programs = postgres_programs()
    if programs is None:
        raise SystemExit("PostgreSQL's initdb was not found. Install PostgreSQL, or put its programs on the PATH.")
    owner = "nobody" if os.geteuid() == 0 else None  # PostgreSQL refuses to run as root
    with tempfile.TemporaryDirectory() as folder:
        if owner:
            shutil.chown(folder, owner)

        def run(program: str, *arguments: str) -> None:
            command = [programs / program, "--pgdata=data", *arguments]
            subprocess.run(command, cwd=folder, user=owner, check=True, stdout=subprocess.DEVNULL)

        run("initdb", "--username=postgres", "--auth=trust", "--encoding=UTF8", "--locale=C.UTF-8", "--no-sync")
        run("pg_ctl", "start", "--log=log", f"--options=-c listen_addresses='' -c fsync=off -k '{folder}'")
        try:
            yield f"postgresql://postgres@/postgres?host={folder}"
        finally:
            run("pg_ctl", "stop", "--mode=immediate")


def copy_to_postgres(rows: duckdb.DuckDBPyRelation, con: Any, table: str) -> None:
    names = (name.replace('"', '""') for name in rows.columns)
    kinds = (str(kind).replace("FLOAT", "REAL").replace("DOUBLE", "FLOAT8") for kind in rows.types)
    columns = ", ".join(f'"{name}" {kind}' for name, kind in zip(names, kinds, strict=True))
    con.execute(f"CREATE TABLE {table} ({columns})")
    with con.cursor().copy(f"COPY {table} FROM STDIN") as stream:
        for row in rows.fetchall():
            stream.write_row(row)
