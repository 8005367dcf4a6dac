"""A change of coefficients gives the same answers in its dense and its sparse form."""

import subprocess
import sys

import numpy as np
import pytest

from sqlglm.formula.change import Change


@pytest.mark.parametrize("size", [5, 200])
def test_a_change_acts_as_its_matrix_and_keeps_a_nan_in_its_place(size):
    rng, every = np.random.default_rng(0), np.arange(size)
    matrix, root = np.eye(size), rng.normal(size=(size, size))
    matrix[0, 1] = -3.0
    change = Change.of_entries(np.r_[np.ones(size), -1, -2], np.r_[every, 0, 0], np.r_[every, 1, 1], size)
    assert isinstance(change.matrix, np.ndarray) == (size == 5)
    np.testing.assert_allclose(change.after(change)[:2, every > 0].toarray(), (matrix @ matrix)[:2, 1:])
    np.testing.assert_allclose(root @ change, root @ matrix)
    np.testing.assert_allclose(change.variances(root @ root.T), ((matrix @ root) ** 2).sum(axis=1))
    np.testing.assert_allclose(change.solve(change @ root), root)
    np.testing.assert_allclose(matrix.T @ change.solve(root, transposed=True), root)
    lacking = np.where(every == 2, np.nan, 1.0)
    for found in (change @ lacking, lacking @ change, change.solve(lacking), change.variances(np.diag(lacking))):
        assert np.flatnonzero(np.isnan(found)).tolist() == [2]


def test_a_part_of_scipy_that_loads_under_a_limit_on_blas_keeps_to_it():
    code = """
import numpy, threadpoolctl
from sqlglm.libraries import scipy_parts
from sqlglm.libraries import blas
threads = lambda: {each["num_threads"] for each in threadpoolctl.threadpool_info() if each["user_api"] == "blas"}
before = threads()
with blas.one_thread():
    scipy_parts.linalg.cholesky
    assert threads() == {1}
assert threads() == before
"""
    subprocess.run([sys.executable, "-c", code], check=True)
