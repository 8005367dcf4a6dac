"""The package installs and fits outside its checkout, with a compiler and with none."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
FIT = """
import sqlglm
con = sqlglm.connect()
con.execute("CREATE TABLE t AS SELECT 2 * range + range % 2 AS y, range AS x, 'g' || range % 2 AS g FROM range(99)")
print(sqlglm.__file__, con.sql("SELECT round(estimate, 6) FROM rasmr_fit('t', 'y ~ x + g')").fetchall()[1:])
print(sqlglm.fit(con, "t").summary())
"""


@pytest.mark.parametrize("source", ["wheel", "git"])
@pytest.mark.parametrize("sweep", ["compiled", "numpy"])
@pytest.mark.needs("pip and a compiler")
def test_install(tmp_path, source, sweep):
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")} | ({"CC": "false"} if sweep == "numpy" else {})

    def run(*command, folder=tmp_path):
        return subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True, text=True).stdout

    copy, pip = tmp_path / "copy", (sys.executable, "-m", "pip")
    shutil.copytree(ROOT / "sqlglm", copy / "sqlglm", ignore=shutil.ignore_patterns("*.so", "*.pyd", "__pycache__"))
    shutil.copytree(ROOT / "sql", copy / "sql")
    for name in ("pyproject.toml", "setup.py", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    if source == "wheel":
        run(*pip, "wheel", "--no-deps", str(copy))
        (wanted,) = tmp_path.glob("sqlglm-*-cp311-abi3-*.whl")
    else:
        for arguments in (["init"], ["add", "."], ["-c", "user.name=t", "-c", "user.email=t@t", "commit", "-m", "t"]):
            run("git", *arguments, folder=copy)
        wanted = f"git+{copy.as_uri()}"
    run(*pip, "install", "--no-deps", "--target", "site", str(wanted))
    printed = run(sys.executable, "-c", FIT)
    assert str(tmp_path / "site") in printed and "[(2.0,), (1.0,)]" in printed and f"the {sweep} sweep" in printed
    assert f"the {sweep} sweep" in run(sys.executable, "-m", "sqlglm", "--version")
