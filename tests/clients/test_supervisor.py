"""The server's limits on a call. Quack is left out, so that these run on every version of DuckDB."""

import os
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import duckdb
import numpy as np
import pytest

import sqlglm
from sqlglm import SqlglmError
from sqlglm.interfaces.cli import server_log
from sqlglm.interfaces.cli.supervisor import Supervisor
from sqlglm.interfaces.table_functions import calls


def supervised(supervisor, work, is_stopping=False):
    """Do the work in a thread, as a client's is done, while this one enforces the limits."""
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(work)
        while not running.done():
            supervisor.enforce(is_stopping)
            time.sleep(0.01)
        server_log.flush()  # or its line could reach the next test's output
        return running.result()


def compute():
    held = np.ones(20_000_000)  # 160 MB
    for _ in range(2_000):
        held.sum()


@pytest.mark.parametrize(
    ("timeout", "memory", "is_stopping", "message"),
    [(0.1, None, False, "--timeout"), (None, 30e6, False, "--memory-limit"), (None, None, True, "is stopping")],
)
@pytest.mark.quick(message="--timeout")
def test_work_in_numpy_is_ended(con, timeout, memory, is_stopping, message):
    supervisor, start = Supervisor("token", timeout, memory), time.monotonic()
    with pytest.raises(SqlglmError, match=message):
        supervised(supervisor, lambda: supervisor.run(compute, con, "fit", None), is_stopping)
    assert time.monotonic() - start < 10 and not supervisor.enforce()


def test_a_fit_that_is_ended_at_any_moment_harms_no_later_one(con, small, monkeypatch):
    def refit(formula):
        return con.cursor().execute(f"FROM sqlglm.sqlglm_fit('t', '{formula}', name := 'm')").fetchall()

    expected, start = refit("y ~ x + g"), time.monotonic()
    refit("y ~ x + g")
    ended = 0
    for share in np.linspace(0.02, 1, 15) * (time.monotonic() - start):
        monkeypatch.setattr(calls, "supervise", (supervisor := Supervisor("token", share, None)).run)
        try:
            supervised(supervisor, lambda: refit("y ~ x + g"))
        except duckdb.Error as error:
            assert "--timeout" in str(error)
            ended += 1
        assert list(sqlglm.load(con, "m").coef.values()) == pytest.approx([row[1] for row in expected])
    assert ended and len(refit("y ~ x")) == 2


def test_threads_reach_arrow_and_every_blas(tmp_path):
    script = """
import contextlib
from sqlglm.interfaces.cli.commands import main
with contextlib.suppress(SystemExit):
    main(["serve", "--port", "PORT", "--db", "d.duckdb", "--threads", "1", "--memory-limit", "plenty"])
import pyarrow, scipy.linalg, threadpoolctl
print({pyarrow.cpu_count(), *(each["num_threads"] for each in threadpoolctl.threadpool_info())})
"""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        script = script.replace("PORT", str(probe.getsockname()[1]))
    variables = {**os.environ, "OMP_NUM_THREADS": "2", "OPENBLAS_NUM_THREADS": "2"}
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=variables, capture_output=True, text=True)
    assert done.stdout == "{1}\n" and "takes a size such as 500MB" in done.stderr
