"""Copies and pickles of a model, and saving a model to another database."""

import copy
import pickle
import subprocess
import sys

import duckdb
import numpy as np
import pytest

import sqlglm
from examples.local_postgres import copy_to_postgres
from sqlglm import SqlglmError
from tests.conftest import store
from tests.every_kind import KINDS, noting, rows


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
@pytest.mark.quick("negative binomial", "cpm by", "mixed linear")
def test_a_copy_scores_frames_and_can_be_published(con, kind, tmp_path):
    frame = store(con, rows(400))
    model = noting(lambda: kind.fit(con, "t"))[0]
    shuffled = frame.sample(frac=1, random_state=0)
    for other in (pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        assert other.summary() == model.summary() and other.scores(shuffled).sort_index().equals(model.scores(frame))
    with pytest.raises(SqlglmError, match="to=con"):
        other.save("m")
    other.save("m", to=tmp_path / "d.duckdb")
    with sqlglm.connect(tmp_path / "d.duckdb") as there:
        assert sqlglm.load(there, "m").tidy() == model.tidy()


def test_a_model_of_a_file_is_published_to_postgres_with_its_analyses(con, small, postgres, tmp_path):
    con.table("t").write_parquet(path := str(tmp_path / "t.parquet"))
    model = sqlglm.fit(con, path, "y ~ x + g", name="m")
    lift = model.lift(save=True)
    model.save("published", to=postgres)
    copy_to_postgres(con.table("t"), postgres, "t")
    scores = postgres.execute("SELECT published_predict(t) FROM t ORDER BY x").fetchall()
    np.testing.assert_allclose(np.ravel(scores), model.scores(small.sort_values("x")))
    saved = postgres.execute("SELECT lift FROM sqlglm_lift WHERE model = 'published' ORDER BY position").fetchall()
    np.testing.assert_allclose(np.ravel(saved), lift["lift"])


def test_a_locked_file_has_our_remedies(con, small, tmp_path):
    hold = "import duckdb, sys; con = duckdb.connect(sys.argv[1]); print(flush=True); input()"
    path = tmp_path / "d.duckdb"
    with subprocess.Popen([sys.executable, "-c", hold, path], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        holder = "" if sys.platform == "win32" else f"PID {other.pid}"  # Windows does not always say who it is
        for attempt in (lambda: sqlglm.connect(path), lambda: sqlglm.fit(con, "t", "y ~ x").save("m", to=path)):
            with pytest.raises(SqlglmError, match=rf"is open in .*{holder}.* sqlglm serve"):
                attempt()
        other.communicate(b"\n")


def test_publishing_loses_nothing_in_silence(tmp_path):
    with sqlglm.connect() as con:
        store(con, rows())
        (model := sqlglm.fit(con, "t", "y ~ x", name="m")).lift(save=True)
        with pytest.raises(duckdb.Error, match="holds only the functions"):
            con.execute("FROM sqlglm_predict('m', 't', save_as := 'sqlglm.scored')").fetchall()
    with pytest.warns(sqlglm.SqlglmWarning, match="without any analyses"):
        model.save("m", to=tmp_path / "published.duckdb")
    for path in ("", ":memory:", tmp_path / "rows.csv"):
        with pytest.raises(sqlglm.SqlglmError, match="not a DuckDB file"):
            noting(lambda path=path: model.save("m", to=path))
    with pytest.raises(sqlglm.SqlglmError, match="psycopg.connect"):
        noting(lambda: model.save("m", to=f"postgresql:///models?host={tmp_path}"))
