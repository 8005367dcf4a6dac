"""Functions that take the figures out of a result, so that a test can compare them."""

import numpy as np


def of(table, *columns):
    return [value for name in columns for value in table[name].to_pylist()]


def first(rows, count, *columns):
    frame = rows.df().sort_values("id")
    return np.concatenate([np.ravel(frame[name][:count].tolist()) for name in columns])


def numbers(table):
    return table.to_pandas().select_dtypes("number").to_numpy(float)


def assert_alike(a, b, rtol=1e-5):
    np.testing.assert_allclose(numbers(a), numbers(b), rtol=rtol, atol=1e-9)
