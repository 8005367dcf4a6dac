import gc
import getpass
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pytest
from scipy import special
from threadpoolctl import threadpool_limits

import sqlglm
from examples.local_postgres import postgres_programs, postgres_server
from sqlglm.interfaces.cli.commands import main
from tests import default_suite
from tests.r import claims

threadpool_limits(1)  # the workers already fill the cores

TESTS = Path(__file__).parent
# The folders whose tests get a plain connection, since registering the table functions costs four small fits.
# A test there that needs the functions calls sqlglm.register.
PYTHON_ONLY = {"analysis", "estimators", "families", "formula", "kinds", "passes", "plots", "translation"}
# This marks a test of something else that fits by MR, SMR or RASMR, and may well stop far from the maximum.
IGNORES_DISTANCE = pytest.mark.filterwarnings("ignore:The estimates are approximate:sqlglm.SqlglmWarning")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    config.stash[default_suite.COLLECTED] = list(items)
    default_suite.mark_thorough_cases(items)
    for item in items:
        if item.path.name == "test_first_release.py":  # Its fit by MR is older than the warning.
            item.add_marker(IGNORES_DISTANCE)


def pytest_collection_finish():
    gc.freeze()  # so that no garbage collection walks through every library and every case again


@pytest.fixture(autouse=True)
def _closed_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def con(request):
    """A DuckDB in memory. It has the table functions, unless the test is in one of the folders of PYTHON_ONLY."""
    is_plain = request.path.relative_to(TESTS).parts[0] in PYTHON_ONLY
    with duckdb.connect() if is_plain else sqlglm.connect() as connection:
        yield connection


@pytest.fixture(scope="session")
def postgres_address():
    pytest.importorskip("psycopg", reason="needs the extra test-engines")
    if not postgres_programs():
        pytest.skip("needs Debian's postgresql")
    with postgres_server() as address:
        yield address


@pytest.fixture
def postgres(postgres_address):
    """A connection whose current schema is new and empty."""
    import psycopg

    with psycopg.connect(postgres_address, autocommit=True) as connection:
        connection.execute("DROP SCHEMA public CASCADE; CREATE SCHEMA public")
        yield connection


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    sql = pytest.importorskip("pyspark.sql", reason="needs the extra test-engines")
    os.environ.update(PYSPARK_PYTHON=sys.executable, SPARK_LOCAL_IP="127.0.0.1")
    settings = {
        "spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("warehouse")),
        "spark.sql.shuffle.partitions": "2",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
    }
    session = sql.SparkSession.builder.master("local-cluster[2,1,1024]").config(map=settings).getOrCreate()
    yield session
    session.stop()


@pytest.fixture(scope="session")
def mariadb(tmp_path_factory):
    """A connection to a server of our own, which listens only on a socket in a temporary folder."""
    pymysql = pytest.importorskip("pymysql", reason="needs the extra test-engines")
    if not (server := shutil.which("mariadbd", path=f"{os.environ['PATH']}:/usr/sbin")):
        pytest.skip("needs Debian's mariadb-server")
    folder = tmp_path_factory.mktemp("m")
    settings = ["--no-defaults", f"--datadir={folder}/data", f"--user={getpass.getuser()}"]
    subprocess.run(["mariadb-install-db", *settings], check=True, capture_output=True)
    settings += ["--skip-networking", "--skip-grant-tables", f"--socket={folder}/s", "--character-set-server=utf8mb4"]
    with subprocess.Popen([server, *settings], stderr=subprocess.DEVNULL) as process:
        try:
            for _ in range(300):
                if (folder / "s").exists():
                    break
                time.sleep(0.1)
            with pymysql.connect(unix_socket=str(folder / "s"), database="test", autocommit=True) as connection:
                yield connection
        finally:
            process.kill()


@pytest.fixture
def run(capfd):
    """The command line. It returns the output, or the error where one is expected. `run.said` is the last stderr."""

    def run(*arguments, status=0):
        with pytest.raises(SystemExit) as stopped:
            main(list(arguments))
        out, run.said = (each.replace(os.linesep, "\n") for each in capfd.readouterr())
        assert stopped.value.code == status, run.said
        return run.said if status else out

    return run


def mixed_frame(rows, seed=0):
    """Two numbers, two factors, weights, an exposure, and a response of each kind."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "x": rng.normal(size=rows),
            "z": rng.uniform(1, 3, rows),
            "g": rng.choice(list("abcde"), rows),
            "k": rng.integers(1, 4, rows),
            "w": rng.integers(1, 4, rows),
            "exposure": rng.uniform(0.5, 2, rows),
        }
    )
    eta = 0.4 * frame.x - 0.3 * frame.z + 0.4 * (frame.g == "b") + 0.2 * frame.k
    return frame.assign(
        y=(rng.random(rows) < special.expit(eta)).astype(int),
        count=rng.poisson(np.exp(eta + 1) * frame.exposure),
        amount=rng.gamma(5, np.exp(eta / 4 + 1) / 5),
        level=eta + rng.normal(size=rows),
    )


def store(con: duckdb.DuckDBPyConnection, frame, name="t"):
    con.execute(f"DROP TABLE IF EXISTS {name}")
    con.from_df(frame).create(name)
    return frame


@pytest.fixture
def small(con):
    """The table t, small enough to be its own pilot."""
    return store(con, mixed_frame(600))


@pytest.fixture(params=[600, 110_000], ids=["small", "piloted"])
def frame(request, con):
    """The table t, at a size on each side of the one at which a pilot is drawn."""
    return store(con, mixed_frame(request.param))


@pytest.fixture
def panel(con):
    """The table t, holding the simulated panel that tests/r/claims.R fits."""
    con.read_csv(str(claims.FOLDER / "claims.csv")).create("t")
    return con.table("t").df()
