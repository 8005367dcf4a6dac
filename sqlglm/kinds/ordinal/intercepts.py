"""This module finds the variances of a cumulative probability model's intercepts, and what predictions need of them."""

from __future__ import annotations

import numpy as np
import pyarrow as pa

from sqlglm.algebra import Array
from sqlglm.estimators.data.basis import Basis
from sqlglm.estimators.fitter.recording import row_lists
from sqlglm.kinds.ordinal.likelihood import FEW_INTERCEPTS, CumulativeLikelihood
from sqlglm.solvers.chain import Chain
from sqlglm.solvers.linear import Eliminated


def intercept_variances(system: Eliminated, intercepts: Array, constant: Array | float) -> Array:
    """Return each ordinal intercept's variance: that at fixed coefficients, plus what their uncertainty adds.

    `constant` is how much of each coefficient is taken from an intercept to undo the centring, or 0 to leave it
    centred.
    """
    assert isinstance(system.block, Chain)
    response = system.response + constant
    shared = ((response @ system.inverse()) * response).sum(axis=1)
    return system.block.inverse_diagonal() + np.interp(intercepts, intercepts[system.knots], shared)


def intercept_errors(
    likelihood: CumulativeLikelihood, system: Eliminated, intercepts: Array, basis: Basis, meat: Array | None
) -> tuple[Array, dict[str, pa.Array], tuple[float, ...]]:
    """Return the reported intercepts' variances, columns for the errors of predictions, and any robust covariance.

    `meat` is the middle of a sandwich, or None for model-based errors. The robust covariance is flattened. With more
    than `FEW_INTERCEPTS` there is none, and the robust variances are NaN.
    """
    assert isinstance(system.block, Chain) and system.knots is not None
    constant, bread, count = basis.to_reported[[0]].toarray(), system.inverse(), len(intercepts)
    columns = {"excess": pa.array(system.block.excess), "coupling": pa.array(np.append(system.block.coupling, 0))}
    if meat is None:
        lengths = np.zeros(count + 1, int)
        lengths[system.knots + 1] = basis.centred.size
        crossed = -(basis.to_centred @ (system.response @ bread).T).T  # cov(knot intercepts, centred coefficients)
        columns["covariances"] = pa.ListArray.from_arrays(np.cumsum(lengths), crossed.ravel())
        columns["variance"] = pa.array(intercept_variances(system, intercepts, 0.0))
        return intercept_variances(system, intercepts, constant), columns, ()
    if count > FEW_INTERCEPTS:
        return np.full(count, np.nan), columns, ()
    to_coefficients = np.hstack([bread, np.zeros((len(bread), count))])
    to_intercepts = np.hstack([likelihood.responses(system)[:, : len(bread)] @ bread, np.eye(count)])
    to_reported, own = to_intercepts - constant @ to_coefficients, to_intercepts @ meat @ to_intercepts.T
    columns["covariances"] = row_lists((basis.to_centred @ (to_coefficients @ meat @ to_intercepts.T)).T)
    columns["variance"] = pa.array(own.diagonal().copy())
    return ((to_reported @ meat) * to_reported).sum(axis=1), columns, tuple(own.ravel().tolist())
