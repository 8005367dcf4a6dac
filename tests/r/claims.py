"""The answers of claims.R. The fixture `panel` loads its rows."""

import json
from pathlib import Path

import pytest

import sqlglm
from tests.every_kind import noting

FOLDER = Path(__file__).parent

R = json.loads((FOLDER / "claims.json").read_text())


def fitted(con, case, **options):
    return noting(lambda: sqlglm.fit(con, "t", case["formula"], **dict(case["options"]), **options))


def assert_agrees(table, case):
    for name in ("estimate", "std_error", "p_value"):
        assert table[name].to_pylist() == pytest.approx(case[name], rel=1e-4), name
