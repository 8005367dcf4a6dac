"""Runs the examples of the README and the manual. `python -m tests.manual [PAGE ...]` renews their outputs.

An example that is followed by a block of text has that as its output, and runs on all the flights. The others run on
one in twenty.
"""

import contextlib
import io
import re
import shlex
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import matplotlib

import sqlglm
from examples.flights_data import DELAY_MODEL, load_flights
from sqlglm.interfaces.cli.commands import main

matplotlib.use("agg")

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"```(python|sql|sh)\n((?:(?!```).)*)```(?:\n\n```text\n((?:(?!```).)*)```)?", re.DOTALL)


def make_flights(folder):
    """What the demo leaves, in `all`; and a part of it in `some`."""
    for part, condition, formula in (("all", "TRUE", DELAY_MODEL), ("some", "rowid % 20 = 0", "ArrDel15 ~ origin")):
        (folder / part).mkdir()
        with sqlglm.connect(folder / part / "flights.duckdb") as con:
            load_flights(con)
            con.execute(f"CREATE OR REPLACE TABLE flights AS FROM flights WHERE {condition}")
            con.table("flights").write_csv(str(folder / part / "flights.csv"))
            sqlglm.fit(con, "flights", formula, name="delay")


def output_of(example, folder):
    language, code, shown = example.groups()
    printed = io.TextIOWrapper(io.BytesIO(), encoding="utf-8", write_through=True)
    with contextlib.chdir(folder / ("some" if shown is None else "all")), contextlib.redirect_stdout(printed):
        if language == "python":
            with sqlglm.connect("flights.duckdb") as con:
                exec(code, names := {"sqlglm": sqlglm, "con": con})
                names["con"].close()
        elif language == "sql":
            _command(["sql", "--db", "flights.duckdb", "--", code])
        else:
            for line in re.findall(r"^sqlglm (.+)", code, re.MULTILINE):
                _command(shlex.split(line))
    return printed.buffer.getvalue().decode()


def _command(arguments):
    try:
        main(arguments)
    except SystemExit as stop:
        assert not stop.code, arguments


def renew(page, folder):
    def renewed(example):
        output = output_of(example, folder)
        return example[0] if example[3] is None else f"```{example[1]}\n{example[2]}```\n\n```text\n{output}```"

    page.write_text(EXAMPLE.sub(renewed, page.read_text(encoding="utf-8")), encoding="utf-8")
    for picture in (folder / "all").glob("*.png"):
        shutil.copy(picture, ROOT / "docs")


if __name__ == "__main__":
    warnings.simplefilter("ignore", sqlglm.SqlglmWarning)
    with tempfile.TemporaryDirectory() as name:
        (originals := Path(name) / "originals").mkdir()
        make_flights(originals)
        for each in (page for page in PAGES if page.stem in sys.argv[1:] or not sys.argv[1:]):
            renew(each, shutil.copytree(originals, Path(name) / each.stem))
