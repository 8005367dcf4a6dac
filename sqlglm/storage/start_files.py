"""A model's table of terms is a file from which another machine can start. It is written and read here, as data."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Mapping
from contextlib import closing
from typing import Any

import duckdb
import pyarrow as pa

from sqlglm.engines.duckdb_engine import DuckDBEngine
from sqlglm.engines.duckdb_sources import files_as_table
from sqlglm.engines.sites import engine_for
from sqlglm.errors import SqlglmError
from sqlglm.estimators.data.fixed import constants_of
from sqlglm.files import formats
from sqlglm.formula.design import Level
from sqlglm.options.checks import GivenStart, coefficients
from sqlglm.parts.typed_json import reader_of
from sqlglm.record import Specification
from sqlglm.storage.saving import saved_version

_CONSTANTS = "constants"


def with_constants(terms: pa.Table, specification: Specification) -> pa.Table:
    """Return a table of terms with a last column for any knots or centres that the model took from its rows."""
    if not (constants := constants_of(specification)):
        return terms
    return terms.append_column(_CONSTANTS, pa.array([json.dumps(constants), *[None] * (len(terms) - 1)], pa.string()))


def start_in_file(con: Any, path: str) -> GivenStart | None:
    """Return the coefficients and constants in a file of terms; None if the text is a saved model's name instead."""
    if not (re.search(formats.FILE_NAME, path) or os.sep in path or os.path.isfile(path)) or saved_version(con, path):
        return None
    engine = engine_for(con)
    with closing(engine.connection.cursor() if isinstance(engine, DuckDBEngine) else duckdb.connect()) as own:
        try:
            rows = own.sql(f"FROM {files_as_table(formats.named_format(path), [path], False)}").to_arrow_table()
            # A CSV has an apostrophe before a name that a spreadsheet would run.
            terms = [re.sub(r"^'(?=\s*[-+=@])", "", str(each)) for each in rows["term"].to_pylist()]
            values = coefficients("start", dict(zip(terms, rows["estimate"].to_pylist(), strict=True))).values
            texts = rows[_CONSTANTS].drop_null().to_pylist() if _CONSTANTS in rows.column_names else []
            constants = reader_of(Mapping[str, tuple[Level, ...]])(json.loads(texts[0])) if texts else {}
        except (duckdb.IOException, duckdb.PermissionException) as error:
            raise SqlglmError(f"Cannot read the start {path!r}. Check its path. DuckDB says: {error}") from None
        except (duckdb.Error, KeyError, TypeError, ValueError):
            raise SqlglmError(
                f"{path!r} is not a model's table of terms. Write one with sqlglm fit ... --output model.json, or .csv "
                "or .parquet."
            ) from None
    if len(values) < len(terms):
        raise SqlglmError(f"{path!r} has a term twice, as a fit by group has. Give the file of a single model.")
    return GivenStart(values, of_model=True, constants=constants)
