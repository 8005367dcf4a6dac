"""What the tests of parts share: rows in months, and the gap between two fits."""

import numpy as np
import pyarrow as pa
import pytest

import sqlglm
from tests.conftest import mixed_frame


def months(count=3, rows=2_000):
    """Return frames of one population, each of which has other rows."""
    return [mixed_frame(rows, seed) for seed in range(count)]


def write(folder, frames, first=0):
    """Write each frame as a month's Parquet file, and return the glob of them all."""
    for month, frame in enumerate(frames, first):
        frame.to_parquet(folder / f"month{month:02}.parquet")
    return str(folder / "month*.parquet")


def add(con, frames, formula, name="parts", **options):
    """Add each frame to a table of parts, by a call of its own."""
    table = None
    for month, frame in enumerate(frames):
        table = sqlglm.represent(con, frame, formula, name=name, part=f"month{month}", **options)
    return table


def one_round(con, frames, formula, start=None, **options):
    """Return the parts that each site would send, as one table."""
    sent = (
        sqlglm.represent(con, each, formula, part=f"site{place}", start=start, **options)
        for place, each in enumerate(frames)
    )
    return pa.concat_tables(sent, promote_options="permissive")


def gaps(model, full):
    """Return how far the estimates are from the full fit's in standard errors, and the errors as a share."""
    assert list(model.coef) == list(full.coef)
    (ours, own_errors), (theirs, errors) = (
        (np.array(list(each.coef.values()), float), np.sqrt(each.vcov.diagonal())) for each in (model, full)
    )
    np.testing.assert_array_equal(np.isnan([ours, own_errors]), np.isnan([theirs, errors]))
    return np.nanmax(np.abs(ours - theirs) / errors), np.nanmax(np.abs(own_errors / errors - 1))


def assert_same_fit(model, full):
    """Check that two fits agree within the accuracy that sqlglm promises, in every figure that both have."""
    assert max(gaps(model, full)) < 1e-4
    assert figures(model, ["dispersion"]) == pytest.approx(figures(full, ["dispersion"]), rel=1e-4)
    names = "n_obs", "n_dropped", "df_residual", "deviance", "null_deviance", "aic"
    assert figures(model, names) == pytest.approx(figures(full, names), rel=1e-7)


def figures(model, names):
    return {name: model.glance()[name] or 0 for name in names}
