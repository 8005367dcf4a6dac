"""Delta, Iceberg and DuckLake tables, written by their own libraries and read through DuckDB's extensions."""

import gzip
import importlib.util
import os
import re
import shutil
from dataclasses import dataclass
from pathlib import Path

import duckdb
import pyarrow as pa
import pytest

import sqlglm
from examples.local_server import served
from sqlglm import SqlglmError, SqlglmWarning
from sqlglm.engines.duckdb_engine import DuckDBEngine
from tests import oracle
from tests.every_kind import KINDS, assert_same_tables, noting, rows

pytestmark = pytest.mark.needs("the DuckDB of the extra test-clients")
EXTENSIONS = ("avro", "delta", "ducklake", "httpfs", "iceberg")
for package in (*(f"duckdb_extension_{name}" for name in EXTENSIONS), "deltalake", "pyiceberg"):
    pytest.importorskip(package, reason="needs the extra test-clients")

FORMULA = "level ~ x + g"
FOLDERS = ["delta", "iceberg"]


@pytest.fixture(scope="session")
def home(tmp_path_factory):
    """A home folder in which the extensions are installed, as they would be for a user."""
    folder = tmp_path_factory.mktemp("home")
    with duckdb.connect(config={"home_directory": str(folder)}) as con:
        for name in EXTENSIONS:
            package = Path(importlib.util.find_spec(f"duckdb_extension_{name}").origin).parent
            con.execute(f"INSTALL '{next(package.rglob('*.duckdb_extension'))}'")
    return folder


@pytest.fixture
def con(home, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(home))
    monkeypatch.chdir(tmp_path)
    with sqlglm.connect() as connection:
        yield connection.execute("SET autoinstall_known_extensions = false")


@dataclass
class Written:
    source: str
    overwrite: callable
    delete: callable
    live: object = None


def _arrow(frame):
    return pa.Table.from_pandas(frame, preserve_index=False)


def delta(con, frame, folder, **options):
    import deltalake

    def overwrite(new):
        deltalake.write_deltalake(folder, _arrow(new), mode="overwrite", partition_by=["part"], storage_options=options)

    overwrite(frame)
    return Written(folder, overwrite, lambda test: deltalake.DeltaTable(folder, storage_options=options).delete(test))


def iceberg(con, frame, folder, **options):
    from pyiceberg.catalog.sql import SqlCatalog

    catalog = SqlCatalog("own", uri="sqlite:///:memory:", **options)
    catalog.create_namespace("sales")
    location = folder if "://" in folder else f"file://{Path(folder).absolute()}"
    table = catalog.create_table("sales.orders", _arrow(frame).schema, location=location)
    table.append(_arrow(frame))
    return Written(folder, lambda new: table.overwrite(_arrow(new)), table.delete)


def ducklake(con, frame, folder):
    con.execute(f"ATTACH 'ducklake:{folder}.ducklake' AS lake (DATA_PATH '{folder}/')")
    other = con.cursor()

    def overwrite(new):
        other.execute("BEGIN; DELETE FROM lake.orders")
        other.register("given", new).execute("INSERT INTO lake.orders FROM given")
        other.execute("COMMIT")

    other.register("given", frame).execute("CREATE TABLE lake.orders AS FROM given")
    return Written("lake.orders", overwrite, lambda test: other.execute(f"DELETE FROM lake.orders WHERE {test}"))


def attached_delta(con, frame, folder):
    table = delta(con, frame, folder)
    con.execute(f"ATTACH '{folder}' AS attached (TYPE delta)")
    return Written("attached", table.overwrite, table.delete)


WRITERS = {"delta": delta, "iceberg": iceberg, "ducklake": ducklake, "attached delta": attached_delta}


def worked_on(con, kind, folder="orders", count=900, **options):
    """A table whose first rows had the opposite slope, after an overwrite and a delete."""
    frame = rows(count)
    table = WRITERS[kind](con, frame.assign(x=-frame.x), folder, **options)
    table.overwrite(frame)
    table.delete("year = 2001")
    table.live = frame[frame.year != 2001]
    return table


def assert_live(con, model, table, formula=FORMULA):
    assert model.glance()["n_obs"] == len(table.live)
    assert model.coef == pytest.approx(sqlglm.fit(con, table.live, formula).coef, abs=1e-6)


@pytest.mark.parametrize("count", [900, 300_000])
@pytest.mark.parametrize("kind", WRITERS)
def test_a_fit_has_the_live_rows_after_an_overwrite_and_a_delete(con, kind, count):
    table = worked_on(con, kind, count=count)
    for formula, family in ((FORMULA, "gaussian"), ("y ~ x + g + part", "binomial")):
        oracle.assert_agrees(sqlglm.fit(con, table.source, formula), oracle.glm(table.live, formula, family))
    assert sqlglm.subsample(con, table.source, "count ~ x", family="poisson", size=400).coef["x"] > 0.3


@pytest.mark.parametrize("kind", WRITERS)
def test_every_kind_of_model_and_its_follow_ups_read_the_live_rows(con, kind):
    table = worked_on(con, kind)
    for name, each in KINDS.items():
        (ours, said), (theirs, expected) = (
            noting(lambda s=s, k=each: k.fit(con, s)) for s in (table.source, table.live)
        )
        assert_same_tables(ours.tidy(), theirs.tidy())
        assert len(said) == len(expected), name
    sqlglm.fit(con, table.source, FORMULA, name="m")
    loaded, plain = sqlglm.load(con, "m"), sqlglm.fit(con, table.live, FORMULA)
    assert_same_tables(loaded.evaluate(), plain.evaluate())
    assert_same_tables(loaded.effects(), plain.effects())
    assert_live(con, loaded.update(". ~ . + z"), table, FORMULA + " + z")
    assert loaded.predict(table.source).count("prediction").fetchall() == [(len(table.live),)]
    folds = [sqlglm.cross_validate(con, table.source, FORMULA) for _ in range(2)]
    assert_same_tables(*folds, tolerance=1e-9)


@pytest.mark.parametrize("kind", FOLDERS)
def test_sql_and_the_command_line_take_the_folder(con, run, kind):
    table = worked_on(con, kind)
    expected = sqlglm.fit(con, table.live, FORMULA).coef["x"]
    ((found,),) = con.sql(f"SELECT estimate FROM sqlglm_fit('orders/', '{FORMULA}') WHERE term = 'x'").fetchall()
    assert found == pytest.approx(expected)
    assert f"{expected:.6f}"[:-1] in run("fit", "orders", FORMULA, "--format", "csv", "--db", "m.db", "--name", "m")
    assert len(run("predict", "m", "orders", "--db", "m.db", "--format", "csv").splitlines()) == len(table.live) + 1


def _writing_between_passes(monkeypatch, table):
    """Turn the slope round, with the same count of rows, as soon as the source has been opened."""
    opened = DuckDBEngine.open

    def open_and_write(engine, *given):
        found = opened(engine, *given)
        monkeypatch.setattr(DuckDBEngine, "open", opened)
        table.overwrite(table.live.assign(x=-table.live.x))
        return found

    monkeypatch.setattr(DuckDBEngine, "open", open_and_write)


@pytest.mark.parametrize("kind", WRITERS)
def test_one_fit_sees_one_version(con, kind, monkeypatch):
    table = worked_on(con, kind)
    _writing_between_passes(monkeypatch, table)
    model = sqlglm.fit(con, table.source, FORMULA, pushdown=True)
    assert_live(con, model, table)
    assert sqlglm.fit(con, table.source, FORMULA).coef["x"] == pytest.approx(-model.coef["x"])
    with pytest.raises(SqlglmError, match="rows have changed"):
        model.evaluate()
    if kind in FOLDERS:  # the summary names the version, by which the fit's rows can still be had
        version = re.search(r"was read as of (?:version )?(.*)\.", model.summary())[1]
        source = f"FROM delta_scan('orders', version = {version})" if kind == "delta" else f"orders/{version}"
        assert model.effects(source=source).num_rows == 3


@pytest.mark.parametrize("source", ["outer_view", "FROM delta_scan('orders')", None])
def test_a_scan_of_the_newest_version_is_refused_if_that_changes(con, source, monkeypatch):
    table = worked_on(con, "delta")
    con.execute("CREATE VIEW scan AS FROM delta_scan('orders'); CREATE VIEW outer_view AS FROM scan WHERE z >= 0")
    source = source or con.sql("FROM scan").filter("z >= 0")
    assert_live(con, sqlglm.fit(con, source, FORMULA), table)
    _writing_between_passes(monkeypatch, table)
    with pytest.raises(SqlglmError, match="changed while it was being read"):
        sqlglm.fit(con, source, FORMULA, name="m")
    assert not con.sql("FROM duckdb_tables() WHERE table_name = 'sqlglm_models'").fetchall()
    _writing_between_passes(monkeypatch, table)
    assert_live(con, sqlglm.fit(con, "FROM delta_scan('orders', version = 2)", FORMULA), table)


@pytest.mark.parametrize("kind", FOLDERS)
@pytest.mark.parametrize("folder", ["o'brien [2] é", "data/metadata/sales.parquet", "env=prod/orders"])
def test_a_copied_table_is_read_from_its_own_files(con, kind, folder):
    table = worked_on(con, kind)
    shutil.move("orders", folder)
    assert_live(con, sqlglm.fit(con, folder, FORMULA), table)
    assert_live(con, sqlglm.fit(con, f"file://{Path(folder).absolute()}/", FORMULA), table)


def test_a_delta_log_may_start_at_a_checkpoint(con):
    import deltalake

    table = worked_on(con, "delta")
    deltalake.DeltaTable("orders").create_checkpoint()
    for each in sorted(Path("orders/_delta_log").glob("*.json"))[:-1]:
        each.unlink()
    assert_live(con, sqlglm.fit(con, "orders", FORMULA), table)


def test_an_iceberg_folder_in_doubt_asks_for_the_metadata_file(con):
    table = worked_on(con, "iceberg")
    _, first, *_, newest = sorted(Path("orders/metadata").glob("*.json"))
    assert sqlglm.fit(con, first, FORMULA).coef["x"] < 0
    (hint := newest.with_name("version-hint.text")).write_text(newest.name.partition(".")[0])
    assert_live(con, sqlglm.fit(con, "orders", FORMULA), table)
    hint.write_text(first.name.partition(".")[0])
    with pytest.raises(SqlglmError, match=f"{first.name}.*metadata file"):
        sqlglm.fit(con, "orders", FORMULA)
    hint.unlink()
    for number in ("00000", newest.name[:5]):  # a table that was created again, and a write that lost a race
        rival = Path(shutil.copy(first, newest.with_name(f"{number}-ffff.metadata.json")))
        with pytest.raises(SqlglmError, match=f"{rival.name}.*metadata file"):
            sqlglm.fit(con, "orders", FORMULA)
        assert_live(con, sqlglm.fit(con, newest, FORMULA), table)
        rival.unlink()


@pytest.mark.parametrize("ending", [".metadata.json", ".gz.metadata.json"])
def test_iceberg_versions_are_ordered_as_numbers_whatever_the_hint(con, ending):
    table = worked_on(con, "iceberg")
    files = sorted(Path("orders/metadata").glob("*.json"))
    for number, each in enumerate(files, 11 - len(files)):
        each.with_name(f"v{number}{ending}").write_bytes(
            (gzip.compress if "gz" in ending else bytes)(each.read_bytes())
        )
        each.unlink()
    Path("orders/metadata/version-hint.text").write_text("8")
    assert_live(con, sqlglm.fit(con, "orders", FORMULA), table)
    assert_live(con, sqlglm.fit(con, shutil.move("orders", "moved"), FORMULA), table)


@pytest.mark.parametrize("kind", FOLDERS)
def test_the_connections_rules_on_files_hold(con, kind, tmp_path):
    table = worked_on(con, kind, "open/orders")
    worked_on(con, kind, "shut/orders")
    worked_on(con, kind, "open/linked")
    for each in Path("open/linked").rglob("*.parquet"):
        each.symlink_to(each.rename(tmp_path / "shut" / each.name))
    Path("open/alias").symlink_to(tmp_path / "shut/orders")
    rules = f"SET allowed_directories = ['{tmp_path}/open']; SET enable_external_access = false"
    con.execute(f"LOAD {kind}; {rules}")
    assert_live(con, sqlglm.fit(con, "open/orders", FORMULA), table)
    for folder in ("shut/orders", "open/../shut/orders", "open/alias", "open/linked"):
        with pytest.raises(SqlglmError, match="may not read"):
            sqlglm.fit(con, folder, FORMULA)
    with sqlglm.connect() as other, pytest.raises(SqlglmError, match=f"LOAD {kind} before"):
        sqlglm.fit(other.execute(rules), "open/orders", FORMULA)


@pytest.mark.parametrize("kind", FOLDERS)
def test_a_servers_client_fits_the_tables_that_are_allowed(con, home, kind, tmp_path):
    table = worked_on(con, kind, "open/orders")
    worked_on(con, kind, "shut/orders")
    shutil.copytree(home, tmp_path, dirs_exist_ok=True, copy_function=os.link)  # which is the server's home
    with served(tmp_path / "d.duckdb", "--allow", "open") as server:
        fit = "SELECT estimate FROM sqlglm.sqlglm_fit('{}/orders/', 'level ~ x + g') WHERE term = 'x'"
        client = server.client()
        ((found,),) = client.execute("FROM remote.query(?)", [fit.format("open")]).fetchall()
        assert found == pytest.approx(sqlglm.fit(con, table.live, FORMULA).coef["x"])
        for query, told in (
            (fit.format("shut"), "may not read"),
            (f"FROM {kind}_scan('shut/orders')", "Authorization"),
        ):
            with pytest.raises(duckdb.Error, match=told):
                client.execute("FROM remote.query(?)", [query]).fetchall()


def test_a_ducklake_may_be_the_current_database_and_hold_the_model(con):
    table = worked_on(con, "ducklake")
    con.execute("USE lake")
    sqlglm.fit(con, "orders", FORMULA, name="m")
    assert_live(con, sqlglm.load(con, "m"), table)
    assert con.sql("SELECT count(prediction) FROM m_predict(orders)").fetchall() == [(len(table.live),)]


def test_a_ducklakes_files_are_not_taken_for_its_table(con):
    worked_on(con, "ducklake")
    for source in ("orders/", "orders.ducklake"):
        with pytest.raises(SqlglmError, match="ATTACH 'ducklake:"):
            sqlglm.fit(con, source, FORMULA)


@pytest.fixture
def bucket(con):
    """The address of an object store of our own, on loopback, with the bucket `lake`."""
    import boto3
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    address = "{}:{}".format(*server.get_host_and_port())
    keys = {"aws_access_key_id": "key", "aws_secret_access_key": "secret", "region_name": "us-east-1"}
    boto3.client("s3", endpoint_url=f"http://{address}", **keys).create_bucket(Bucket="lake")
    con.execute(
        f"CREATE SECRET (TYPE s3, KEY_ID 'key', SECRET 'secret', REGION 'us-east-1', ENDPOINT '{address}', "
        "URL_STYLE 'path', USE_SSL false)"
    )
    yield f"http://{address}"
    server.stop()


@pytest.mark.parametrize("kind", FOLDERS)
def test_a_table_in_an_object_store(con, bucket, kind):
    names = {
        "delta": ("aws_endpoint_url", "aws_access_key_id", "aws_secret_access_key", "aws_region"),
        "iceberg": ("s3.endpoint", "s3.access-key-id", "s3.secret-access-key", "s3.region"),
    }
    options = dict(zip(names[kind], (bucket, "key", "secret", "us-east-1"), strict=True), aws_allow_http="true")
    table = worked_on(con, kind, "s3://lake/sales/orders", **options)
    for source in (table.source, table.source + "/"):
        assert_live(con, sqlglm.fit(con, source, FORMULA), table)
    with pytest.warns(SqlglmWarning, match="'s3://lake/sales/orders' without its log"):
        sqlglm.fit(con, table.source + "/**/*.parquet", FORMULA)
