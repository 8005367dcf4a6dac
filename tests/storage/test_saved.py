"""Saves that are killed, and models that earlier releases saved.

To dump the current format, once it is final: python -m tests.storage.test_saved
"""

import json
import random
import subprocess
import sys
import time
from pathlib import Path

import duckdb
import pyarrow as pa
import pytest

import sqlglm
from sqlglm.storage.json_form import FORMAT_VERSION
from tests.conftest import mixed_frame, store
from tests.tables import assert_alike

SAVED = Path(__file__).parent.parent / "saved"
KINDS = {
    "rasmr": ("fit", "y ~ x * g + I(2 * x) + offset(log(exposure))", {"link": "probit", "weights": "w"}),
    "irls": ("fit", "amount ~ C(k, ref=2) + I(z + 100)", {"family": "gamma", "method": "irls", "cluster": "g"}),
    "mr": ("fit", "cbind(count, w) ~ g", {"method": "mr"}),
    "smr": ("fit", "level ~ x", {"method": "smr", "partition": "quantiles(4)"}),
    "published": ("fit", "y ~ x", {"exact": False, "partition": "quantiles(4)", "iterations": 2}),
    "tweedie": ("fit", "count ~ x", {"family": "tweedie", "power": 1.5}),
    "negative_binomial": ("fit", "I(count * w) ~ x", {"family": "negative_binomial"}),
    "zinb": ("fit", "I(count * w * y) ~ x | z", {"family": "zinb"}),
    "truncated": (
        "fit",
        "I(count * w) ~ x",
        {"family": "negative_binomial", "truncated_below": 1, "where": "count > 0"},
    ),
    "censored": ("fit", "count ~ x", {"family": "poisson", "censored_above": 4}),
    "subsample": ("subsample", "level ~ x", {"size": 30}),
    "cpm": ("cpm", "I(CAST(g AS ENUM('e', 'd', 'c', 'b', 'a'))) ~ x", {}),
    "cpm_divided": ("cpm", "w ~ x", {"method": "divide"}),
    "links": ("select_link", "y ~ x", {"links": ["logit", "cauchit"]}),
    "terms": ("select_terms", "level ~ x + w", {}),
}
TABLES = ("history", "representatives", "candidates", "sample", "intercepts")


def described(con, name):
    """All that a user can get from a saved model, flattened to a list."""
    model = sqlglm.load(con, name)
    tables = [model.tidy(), *(getattr(model, table) for table in TABLES)]
    scores = model.predict("new", interval=name != "cpm_divided").to_arrow_table()
    tables.append(scores.drop_columns([field.name for field in scores.schema if pa.types.is_temporal(field.type)]))
    tables.append(con.sql(f"SELECT prediction FROM {name}_predict('new')").to_arrow_table())
    content = [model.formula, model.family, model.link, model.glance(), model.vcov.tolist()]
    return list(leaves(content + [None if table is None else table.to_pydict() for table in tables]))


def leaves(value):
    if isinstance(value, (dict, list, tuple)):
        for item in value.items() if isinstance(value, dict) else value:
            yield from leaves(item)
    else:
        yield value


def dump(folder):
    con = sqlglm.connect()
    store(con, mixed_frame(300))
    for name, (function, formula, options) in KINDS.items():
        getattr(sqlglm, function)(con, "t", formula, name=name, **options)
    con.execute("CREATE TABLE new AS FROM t LIMIT 3; DROP TABLE t")
    con.execute(f"EXPORT DATABASE '{folder}'")
    (folder / "load.sql").write_text((folder / "load.sql").read_text().replace(f"{folder}/", ""))
    (folder / "expected.json").write_text(json.dumps({name: described(con, name) for name in KINDS}) + "\n")


@pytest.mark.parametrize("folder", sorted(SAVED.iterdir()), ids=lambda folder: folder.name)
@pytest.mark.quick("format1")
def test_every_released_format_opens_whole(con, folder):
    con.execute(f"IMPORT DATABASE '{folder}'")
    for name, expected in json.loads((folder / "expected.json").read_text()).items():
        expected = [
            pytest.approx(each, rel=1e-8, nan_ok=True) if isinstance(each, float) else each for each in expected
        ]
        assert described(con, name) == expected, name
        sqlglm.load(con, name).save(name)
        assert described(con, name) == expected, name


@pytest.mark.parametrize("folder", sorted(SAVED.iterdir()), ids=lambda folder: folder.name)
@pytest.mark.quick("format1")
def test_every_released_format_takes_new_models_beside_its_own(con, small, folder):
    con.execute(f"IMPORT DATABASE '{folder}'")
    name = next(iter(json.loads((folder / "expected.json").read_text())))
    before = described(con, name)
    assert sqlglm.fit(con, "t", "y ~ x", name="newer").coef == sqlglm.load(con, "newer").coef
    assert described(con, name) == pytest.approx(before, nan_ok=True)


def test_the_current_format_has_a_dump():
    assert (SAVED / f"format{FORMAT_VERSION}" / "expected.json").exists()


# No checkpoint falls due. DuckDB's rewrites a block in place, and a kill within that write corrupts any database.
SAVING = """
import itertools, sys, sqlglm
con = sqlglm.connect(sys.argv[1])
con.execute("SET checkpoint_threshold = '10GB'")
models = [sqlglm.load(con, name) for name in ("first", "second")]
for model in itertools.cycle(models):
    model.save("m")
    print(flush=True)
"""


@pytest.mark.parametrize("kills", [2, 28])
@pytest.mark.quick(kills=2)
def test_a_kill_during_a_save_leaves_one_model_whole(tmp_path, kills):
    path, rng = tmp_path / "m.duckdb", random.Random(kills)
    with duckdb.connect(path) as con:
        store(con, mixed_frame(2_000))
        con.execute("CREATE TABLE new AS FROM t LIMIT 3")
        sqlglm.cpm(con, "t", "count ~ x + g", name="first")
        sqlglm.subsample(con, "t", "y ~ z", size=1_500, name="second")
        whole = [described(con, name) for name in ("first", "second")]
    for _ in range(kills):
        with subprocess.Popen([sys.executable, "-c", SAVING, path], stdout=subprocess.PIPE) as saver:
            assert saver.stdout.readline()
            time.sleep(rng.uniform(0, 0.4))
            saver.kill()
        with duckdb.connect(path) as con:
            assert described(con, "m") in whole
            assert con.sql("SELECT count(*) FROM sqlglm_models").fetchall() == [(3,)]


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_full_disk_during_a_save_spares_the_old_model(tmp_path):
    path = tmp_path / "m.duckdb"
    with duckdb.connect(path) as con:
        store(con, mixed_frame(20_000))
        before = sqlglm.fit(con, "t", "y ~ x", name="m").coef
    code = """
import resource, signal, sys, sqlglm
con = sqlglm.connect(sys.argv[1])
model = sqlglm.cpm(con, "t", "level ~ z")
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))
try:
    model.save("m")
except sqlglm.SqlglmError:
    print(sqlglm.load(con, "m").formula)
"""
    assert subprocess.run([sys.executable, "-c", code, path], capture_output=True, text=True).stdout == "y ~ x\n"
    with duckdb.connect(path) as con:
        assert sqlglm.load(con, "m").coef == before


@pytest.mark.parametrize("name", ["rasmr", "irls", "mr", "negative_binomial", "zinb", "truncated", "cpm", "links"])
@pytest.mark.quick("rasmr", "cpm")
def test_models_of_format_1(con, name):
    con.execute(f"IMPORT DATABASE '{SAVED / 'format1'}'")
    store(con, mixed_frame(300))
    model = sqlglm.load(con, name)
    if name != "mr":
        assert_alike(
            model.update().tidy().select(["estimate", "std_error"]),
            model.tidy().select(["estimate", "std_error"]),
            1e-3,
        )
    assert model.anova("wald" if name in ("irls", "mr") else "drop").num_rows >= 1
    assert model.evaluate()["n_obs"][0].as_py() == model.glance()["n_obs"]


if __name__ == "__main__":
    dump(SAVED / f"format{FORMAT_VERSION}")
