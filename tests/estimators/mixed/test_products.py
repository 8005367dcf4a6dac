"""The products of sparse tables, against those of the same tables held dense."""

import numpy as np
import pytest
from scipy import sparse

from sqlglm.solvers import products


@pytest.fixture(autouse=True)
def in_small_pieces(monkeypatch):
    for name, value in (("NUMBERS_AT_ONCE", 500), ("_COLUMNS_AT_ONCE", 16), ("_ENTRIES_AT_ONCE", 50)):
        monkeypatch.setattr(products, name, value)


def tables(shares):
    """Two tables whose columns have these shares of entries that are not zero."""
    rng, shape = np.random.default_rng(0), (2, 300, 90)
    return rng.normal(size=shape) * (rng.random(shape) < rng.choice(shares, 90))


@pytest.mark.parametrize("shares", [[0.02], [0.9], [0, 0.02, 0.02, 1]])
def test_inner_products(shares):
    a, b = tables(shares)
    left, right = sparse.csr_array(a), sparse.csr_array(b)
    np.testing.assert_allclose(products.inner_products(left, left), a.T @ a, atol=1e-12)
    np.testing.assert_allclose(products.inner_products(left, right), a.T @ b, atol=1e-12)


@pytest.mark.parametrize("share", [0.02, 0.9])
def test_a_product_has_the_entries_that_are_wanted(share):
    a, b = tables([share])
    symmetric, places = b.T @ b + 1, (np.arange(300), np.arange(300) % 90)
    found = products.product_at(sparse.csr_array(a), symmetric, places, [sparse.csr_array(b)])
    assert sparse.issparse(found) == (share < 0.5)
    for wanted in (places, b.nonzero()):
        np.testing.assert_allclose(found[wanted], (a @ symmetric)[wanted], atol=1e-10)
