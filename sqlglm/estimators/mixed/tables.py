"""The tables of a fit's variances, random effects and smooths are built here."""

from __future__ import annotations

import zlib
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from sqlglm.algebra import Array
from sqlglm.estimators.glm.levels import level_texts
from sqlglm.estimators.mixed.estimate import MixedEstimate
from sqlglm.estimators.mixed.grouping_factors import GroupingFactor
from sqlglm.estimators.mixed.smooth_tests import smooth_test
from sqlglm.formula.design import Design
from sqlglm.formula.smooths import smooths_of
from sqlglm.record import effect_label
from sqlglm.solvers.shrinkage import Posterior, Shrinkage, sandwiched

_VARIANCES = pa.schema(
    {
        **dict.fromkeys(("group_name", "term"), pa.string()),
        **dict.fromkeys(("std_dev", "correlation"), pa.float64()),
        "correlations": pa.list_(pa.float64()),
    }
)


def variances_table(groups: Sequence[GroupingFactor], shrinkage: Shrinkage, residual: float | None) -> pa.Table:
    """Return the table of the random effects' standard deviations and correlations, largest factor first as in lme4.

    `residual` is the residual variance, if the model has one.
    """
    rows: list[tuple] = []
    for group, root in zip(reversed(groups), reversed(shrinkage.roots), strict=False):
        root = group.uncentring @ root * np.sqrt(1 if residual is None else residual)
        deviations = np.linalg.norm(root, axis=1)
        with np.errstate(invalid="ignore"):
            correlations = np.clip(root @ root.T / np.outer(deviations, deviations), -1, 1)
        for span in group.spans:
            for place in range(span.start, span.stop):
                earlier = [
                    None if np.isnan(each) else each for each in correlations[place, span.start : place].tolist()
                ]
                rows.append((group.name, group.names[place], deviations[place], next(iter(earlier), None), earlier))
    rows += [] if residual is None else [("Residual", None, np.sqrt(residual), None, [])]
    return pa.Table.from_pylist([dict(zip(_VARIANCES.names, row, strict=True)) for row in rows], _VARIANCES)


def effects_table(groups: Sequence[GroupingFactor], estimate: MixedEstimate) -> pa.Table:
    """Return the table of each random effect's mode, with its standard deviation as in lme4's condVar.

    That deviation is conditional on the coefficients and the variances.
    """
    elimination, tables = estimate.elimination, []
    posterior = Posterior(elimination, elimination.shrinkage.is_penalised(len(elimination.matrix)))
    checksum = zlib.crc32(estimate.parameters.tobytes())
    for group, component in zip(reversed(groups), reversed(elimination.shrinkage.components), strict=False):
        places, size = component.places.T, group.factor.size
        pairs = places[:, :, None], places[:, None, :]
        blocks = posterior.covariances(np.maximum(*pairs).ravel(), np.minimum(*pairs).ravel())
        blocks = blocks.reshape(size, places.shape[1], -1)
        variances = estimate.dispersion * sandwiched(group.uncentring, blocks).diagonal(axis1=1, axis2=2)
        effects, levels = group.uncentring @ estimate.parameters[places.T], level_texts(group.factor.labels, group.name)
        for term, own, variance in zip(group.names, effects, variances.T, strict=True):
            columns = {"group_name": pa.repeat(group.name, size), "level": levels, "term": pa.repeat(term, size)}
            columns |= {
                "estimate": own + 0.0,
                "std_error": np.sqrt(variance),
                "n_rows": group.factor.counts.astype(np.int64),
            }
            scoring = {"factor": pa.repeat(effect_label(group.name, term), size), "checksum": np.full(size, checksum)}
            tables.append(pa.table(columns | scoring))
    return pa.concat_tables(tables)


def smooths_table(
    design: Design,
    coefficients: Array,
    covariance: Array,
    information: Array,
    influence: Array,
    residual_df: float | None,
) -> pa.Table:
    """Return the table of each smooth's effective degrees of freedom, and the test that it is zero.

    `influence` maps the unpenalised estimates to the penalised ones, so its diagonal has each column's freedom.
    """
    corrected, rows = 2 * influence.diagonal() - np.einsum("ij,ji->i", influence, influence), []
    for smooth in smooths_of(design):
        own, block = smooth.columns, np.ix_(smooth.columns, smooth.columns)
        test = smooth_test(coefficients[own], covariance[block], information[block], corrected[own].sum(), residual_df)
        rows.append((smooth.name, influence.diagonal()[own].sum(), *test))
    columns = zip(("term", "edf", "statistic", "p_value"), zip(*rows, strict=True), strict=True)
    return pa.table({name: pa.array(values, from_pandas=True) for name, values in columns})
