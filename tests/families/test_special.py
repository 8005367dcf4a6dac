import mpmath
import numpy as np
import pytest

from sqlglm.algebra import column
from sqlglm.families.special import reduced_gammas
from tests.families.test_links import in_sql


def test_reduced_gammas_keep_their_digits_at_any_argument(con):
    x = np.array([1e-300, 1e-30, 1e-8, 0.1, 0.5, 1, 2, 7.3, 50, 1e3, 1e8, 1e20])
    with mpmath.workdps(80):
        truths = [
            (
                mpmath.loggamma(each + 1) - each * mpmath.log(each) + each,
                each * (mpmath.log(each) - mpmath.digamma(each)),
                each**2 * mpmath.psi(1, each) - each,
            )
            for each in map(mpmath.mpf, x)
        ]
    for ours, truth in zip(reduced_gammas(column("x")), np.array(truths, float).T, strict=True):
        assert in_sql(con, ours, x=x) == pytest.approx(truth, rel=0, abs=2e-14)
