"""Runs the examples of the README and the manual, on one in twenty of the flights unless they show their output."""

import doctest
import re
import shlex
import shutil
from pathlib import Path

import matplotlib
import pytest

import sqlglm
from examples.flights_data import load_flights
from sqlglm.cli.commands import main

matplotlib.use("agg")

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"```(python|sql|sh)\n(.*?)```", re.DOTALL)


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("flights")
    with sqlglm.connect(folder / "all.duckdb") as con:
        load_flights(con)
        con.execute(f"COPY (FROM flights WHERE rowid % 20 = 0) TO '{folder}/flights.csv'")
    with sqlglm.connect(folder / "some.duckdb") as con:
        con.execute(f"CREATE TABLE flights AS FROM '{folder}/flights.csv'")
        sqlglm.fit(con, "flights", "ArrDel15 ~ origin", name="delay")
    return folder


@pytest.mark.xdist_group("docs")
@pytest.mark.filterwarnings("ignore:Separation")  # a rare carrier may have no late flight in the part used
@pytest.mark.filterwarnings("ignore:.* rows are left out")  # a cancelled flight has no response
@pytest.mark.parametrize(
    "page", [page for page in PAGES if EXAMPLE.search(page.read_text())], ids=lambda page: page.name
)
def test_the_examples_run(page, originals, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text()
    shutil.copy(originals / ("all.duckdb" if ">>>" in text else "some.duckdb"), "flights.duckdb")
    shutil.copy(originals / "flights.csv", "flights.csv")
    for language, code in EXAMPLE.findall(text):
        if language == "sh":
            for line in re.findall(r"^sqlglm (.+)", code, re.MULTILINE):
                with pytest.raises(SystemExit, match="^0$"):
                    main(shlex.split(line))
            continue
        with sqlglm.connect("flights.duckdb") as con:
            names = {"sqlglm": sqlglm, "con": con}
            if language == "sql":
                for statement in con.extract_statements(code):
                    con.execute(statement).fetchall()
            elif ">>>" in code:
                example = doctest.DocTestParser().get_doctest(code, {}, page.name, None, 0)
                assert doctest.DocTestRunner().run(example, clear_globs=False).failed == 0
                names = example.globs
            else:
                exec(code, names)
            names["con"].close()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            assert anchor in [
                title.lower().replace(" ", "-").rstrip("?") for title in re.findall(r"#+ (.+)", target.read_text())
            ]
