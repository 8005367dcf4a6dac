"""Files of parts that sites send: what they hold, and what is refused when they arrive."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

import sqlglm
from sqlglm import SqlglmError
from sqlglm.parts.layout import parts_in, table_of
from sqlglm.parts.part import Multiplier
from tests.parts.helpers import assert_same_fit, gaps, months, write

FORMULA = "y ~ x + g"


@pytest.fixture
def sent(con, tmp_path):
    """The glob of two sites' files."""
    for site, frame in zip("ab", months(2), strict=True):
        sqlglm.represent(con, frame, FORMULA, output=tmp_path / f"{site}.parquet")
    return str(tmp_path / "*.parquet")


@pytest.mark.parametrize("min_rows", [None, 50])
@pytest.mark.parametrize("partition", [None, "g + quantiles(200, x)"])
def test_every_row_obeys_the_rule_and_no_value_of_a_row_is_in_the_file(con, tmp_path, min_rows, partition):
    frame, path = months(1)[0], tmp_path / "site.parquet"
    options = {"family": "gamma", "link": "log", "exposure": "exposure", "min_rows": min_rows, "partition": partition}
    sqlglm.represent(con, frame, "amount ~ x + I(z + 100) + g", output=path, **options)
    table = parquet.read_table(path).to_pandas()
    assert table.n.min() >= (min_rows or 10) and table.n.sum() == len(frame) and set(table.sqlglm_part) == {"site"}
    numbers = list(np.concatenate(table.sqlglm_values))
    json.loads(table.sqlglm_about[0], parse_float=lambda text: numbers.append(float(text)))
    own = np.concatenate([frame.x, frame.z + 100, frame.amount, np.log(frame.exposure)])
    assert not np.isin(np.round(numbers, 12), own.round(12)).any() and table[["x", "z", "amount"]].isna().all(axis=None)


def test_repeating_rows_are_exact_only_if_none_is_rare(con):
    frame = months(1)[0]
    assert_same_fit(
        sqlglm.fit(con, sqlglm.represent(con, frame, "y ~ g + k"), "y ~ k"), sqlglm.fit(con, frame, "y ~ k")
    )
    frame.loc[:2, "k"] = 77
    table = sqlglm.represent(con, frame, "y ~ g + k")
    assert np.nanmin(table["n"]) >= 10 and table["k"].null_count == len(table)


@pytest.mark.parametrize(
    ("change", "formula", "message"),
    [
        (lambda rows: rows[:9], "y ~ x", "It has 9 rows"),
        (
            lambda rows: rows.assign(g=rows.g.where(rows.index > 3, "rare")),
            FORMULA,
            "level 'rare' of 'g' has fewer than 10",
        ),
        (
            lambda rows: rows[(rows.g != "a") | (rows.k != 1) | (rows.index < 60)],
            "y ~ x + g * C(k)",
            "cell of an interaction",
        ),
        (lambda rows: rows.assign(y=(rows.index == 7) * 1), FORMULA, "'y' has one value on all but fewer than 10"),
        (lambda rows: rows.assign(k=(rows.index > 2) * 1), "y ~ x + k", "'k' has one value on all but fewer than 10"),
    ],
    ids=["site", "level", "cell", "events", "number"],
)
def test_too_few_rows_are_refused_and_no_file_is_written(con, tmp_path, change, formula, message):
    with pytest.raises(SqlglmError, match=message):
        sqlglm.represent(con, change(months(1)[0]), formula, output=tmp_path / "site.parquet")
    assert not list(tmp_path.iterdir())


def test_parts_that_were_kept_with_no_rule_are_not_sent(con, tmp_path):
    first, second = months(2)
    sqlglm.represent(con, first, FORMULA, name="parts", part="first")
    with pytest.raises(SqlglmError, match="made with min_rows=1"):
        sqlglm.represent(con, second, FORMULA, name="parts", part="second", output=tmp_path / "site.parquet")


def test_a_table_that_is_sent_is_made_again_at_each_new_start(con, tmp_path):
    frames, path = months(2), tmp_path / "out" / "site.parquet"
    path.parent.mkdir()
    full = sqlglm.fit(con, pattern := write(tmp_path, frames), FORMULA)
    for start in ({"x": 2.0}, full):
        sqlglm.represent(con, pattern, FORMULA, name="parts", output=path, start=start)
    assert_same_fit(sqlglm.fit(con, path, FORMULA), full)


def test_a_clock_is_read_in_one_time_zone(con):
    def sent(formula):
        tables = []
        for zone, frame in zip(("Asia/Tokyo", "America/New_York"), months(2), strict=True):
            con.execute(f"SET TimeZone = '{zone}'")
            rows.append(frame.assign(t=pd.to_datetime(frame.k * 20_000, unit="s", utc=True)))
            tables.append(sqlglm.represent(con, rows[-1], formula, part=zone))
        return pa.concat_tables(tables)

    rows = []
    assert_same_fit(*(sqlglm.fit(con, each, "y ~ hour(t)") for each in (sent("y ~ hour(t)"), pd.concat(rows))))
    assert sqlglm.fit(con, sent("y ~ x + t"), "y ~ x + t").glance()["n_obs"] == 4_000
    with pytest.raises(SqlglmError, match="different time zones"):
        sqlglm.fit(con, sent("y ~ x + hour(t)"), "y ~ x + hour(t)")


def test_the_output_replaces_only_earlier_parts_and_keeps_to_the_connections_limits(con, tmp_path, sent):
    frame = months(1)[0]
    sqlglm.represent(con, frame[:900], FORMULA, output=tmp_path / "a.parquet")
    assert sqlglm.fit(con, sent, FORMULA).glance()["n_obs"] == 2_900
    frame.to_parquet(rows := tmp_path / "rows.parquet")
    with pytest.raises(SqlglmError, match="holds no parts, so it is not replaced"):
        sqlglm.represent(con, rows, FORMULA, output=rows)
    with pytest.raises(SqlglmError, match="both representatives and plain rows"):
        sqlglm.fit(con, sent, FORMULA)
    with (
        duckdb.connect(config={"enable_external_access": False}) as closed,
        pytest.raises(SqlglmError, match="may not"),
    ):
        sqlglm.represent(closed, pa.table(frame), FORMULA, output=tmp_path / "c.parquet")


def test_a_part_that_comes_twice_is_refused_under_any_label(con, tmp_path, sent):
    model = sqlglm.fit(con, sent, FORMULA)
    shutil.copy(tmp_path / "a.parquet", tmp_path / "again.parquet")
    with pytest.raises(SqlglmError, match="'a' is in .* twice"):
        sqlglm.fit(con, sent, FORMULA)
    sqlglm.represent(con, months(1)[0], FORMULA, output=tmp_path / "again.parquet", start=model)
    with pytest.raises(SqlglmError, match="'a' and 'again' have the same sums"):
        sqlglm.fit(con, sent, FORMULA)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [("y ~ x", {}, "formulas"), (FORMULA, {"link": "probit"}, "families"), (FORMULA, {"weights": "w"}, "weights=")],
)
def test_parts_of_another_model_are_refused(con, tmp_path, sent, formula, options, message):
    sqlglm.represent(con, months(3)[2], formula, output=tmp_path / "c.parquet", **options)
    with pytest.raises(SqlglmError, match=f"made for different.*{message}"):
        sqlglm.fit(con, sent, FORMULA)


EDITS = {
    "row": "FROM t WHERE sqlglm_position <> 5",
    "last": "FROM t WHERE sqlglm_position < (SELECT max(sqlglm_position) FROM t)",
    "sums": "FROM t WHERE n IS NOT NULL",
    "added": "FROM t UNION ALL FROM t WHERE sqlglm_position = 5",
    "count": "SELECT * REPLACE (n + (sqlglm_position = 5)::INT AS n) FROM t",
    "value": "SELECT * REPLACE (list_transform(sqlglm_values, lambda v: v * 1.0000001) AS sqlglm_values) FROM t",
    "level": "SELECT * REPLACE (replace(sqlglm_about, '\"b\"', '\"B\"') AS sqlglm_about) FROM t",
    "cut": "SELECT * REPLACE (sqlglm_about[:200] AS sqlglm_about) FROM t",
    "label": "SELECT * REPLACE ('c' AS sqlglm_part) FROM t",
    "holds": "SELECT * REPLACE (coalesce(MAP {'score': 'anchor', 'anchor': 'score'}[sqlglm_holds], sqlglm_holds) "
    "AS sqlglm_holds) FROM t",
    "column": "SELECT * EXCLUDE (sqlglm_values) FROM t",
    "few": "SELECT sqlglm_part, n, y, x, g FROM t",
}


@pytest.mark.parametrize("edit", EDITS.values(), ids=EDITS)
def test_an_edited_file_is_refused(con, tmp_path, sent, edit):
    con.from_parquet(str(tmp_path / "a.parquet")).create("t")
    con.sql(edit).write_parquet(str(tmp_path / "a.parquet"))
    for source in (sent, tmp_path / "a.parquet"):
        with pytest.raises(SqlglmError, match="not as it was written|not the rest of what represent writes"):
            sqlglm.fit(con, source, FORMULA)


@pytest.mark.parametrize("edit", ["SET g = 'b' WHERE sqlglm_position = 1", "SET y = NULL WHERE sqlglm_position = 2"])
def test_an_edited_exact_part_is_refused(con, edit):
    sqlglm.represent(con, months(1)[0], "y ~ g", name="parts", part="a")
    con.execute(f"UPDATE parts {edit}")
    with pytest.raises(SqlglmError, match="not as it was written"):
        sqlglm.fit(con, "parts", "y ~ g")


def test_a_file_that_is_cut_short_of_a_later_format_or_saved_as_text_is_refused(con, tmp_path, sent):
    con.from_parquet(str(path := tmp_path / "a.parquet")).create("t")
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(SqlglmError, match=r"a\.parquet"):
        sqlglm.fit(con, sent, FORMULA)
    con.sql(
        "SELECT * REPLACE (replace(sqlglm_about, '\"format\": 1', '\"format\": 2') AS sqlglm_about) FROM t"
    ).write_parquet(str(path))
    with pytest.raises(SqlglmError, match="has format 2, and this sqlglm reads up to 1"):
        sqlglm.fit(con, sent, FORMULA)
    sqlglm.represent(con, months(1)[0], "y ~ g").to_pandas().to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(SqlglmError, match="as it was written"):
        sqlglm.fit(con, tmp_path / "a.csv", "y ~ g")


def test_rows_in_another_order_are_no_edit(con, sent):
    assert (
        max(
            gaps(
                sqlglm.fit(con, f"FROM '{sent}' ORDER BY hash(sqlglm_position)", FORMULA),
                sqlglm.fit(con, sent, FORMULA),
            )
        )
        < 1e-9
    )


def test_nothing_in_a_file_is_run(con):
    text, frame = "error('this was run')", months(1)[0]
    frame["g"] = frame.g.replace("b", f"') OR {text} --")
    (part,) = parts_in(sqlglm.represent(con, frame, FORMULA, part=f"'); SELECT {text} --"), "")

    def with_recipe(**changes):
        about = replace(part.about, where=text, names=(text,) * len(part.about.names))
        return table_of([replace(part, about=replace(about, recipe=replace(about.recipe, **changes)))])

    model = sqlglm.fit(con, with_recipe(formula=f"y ~ {text}", time_zone=f"UTC' || {text} || '"), FORMULA, name="m")
    assert (
        model.predict(frame).df().prediction.notna().all()
        and con.sql("FROM m_predict('frame')").df().prediction.notna().all()
    )
    for changes, message in (
        ({"multipliers": {"weights": Multiplier(text, None)}}, "is never run"),
        ({"multipliers": {"exposure": Multiplier(text, text)}}, "made"),
        ({"link": text}, "Unknown link"),
    ):
        with pytest.raises(SqlglmError, match=message) as refusal:
            sqlglm.fit(con, with_recipe(**changes), FORMULA)
        assert "Invalid Input" not in str(refusal.value)


def test_an_expression_for_the_weights_is_given_again(con):
    frame = months(1)[0]
    table = sqlglm.represent(con, frame, FORMULA, weights="w + k")
    with pytest.raises(SqlglmError, match=r"weights='w \+ k'.*give that option again"):
        sqlglm.fit(con, table, FORMULA)
    assert gaps(*(sqlglm.fit(con, each, FORMULA, weights="w+k") for each in (table, frame)))[0] < 0.01


@pytest.mark.parametrize("name", ["approximate", "exact"])
def test_a_file_of_the_first_format_gives_the_fit_of_its_rows(con, name):
    formula, frame = {"approximate": FORMULA, "exact": "y ~ g"}[name], months(1, 600)[0]
    model = sqlglm.fit(con, Path(__file__).parent / "saved" / f"format_1_{name}.parquet", formula)
    assert max(gaps(model, sqlglm.fit(con, pd.DataFrame(frame), formula))) < 0.01
