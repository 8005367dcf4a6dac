"""What a fit's representatives add to its record."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pyarrow as pa

from sqlglm.algebra import ONE, column, evaluate
from sqlglm.estimators.fitter.likelihood import Fit
from sqlglm.estimators.fitter.recording import criteria, row_lists
from sqlglm.estimators.glm.setup import FamilySetup
from sqlglm.estimators.representatives.blocks import RepresentedFit
from sqlglm.families.base import Totals
from sqlglm.record import Record


def with_representatives(record: Record, setup: FamilySetup, fit: Fit) -> Record:
    if not isinstance(fit, RepresentedFit):
        return record
    figures = dict(record.figures)
    if setup.likelihood.family.has_likelihood:
        own = criteria(representatives_likelihood(setup, fit), setup.parameters, setup.likelihood.n_obs)
        figures |= {f"{name}_representatives": own[name] for name in ("aic", "bic")}
    return replace(record, figures=figures, tables={"representatives": _table(setup, fit)})


def representatives_likelihood(setup: FamilySetup, fit: RepresentedFit) -> float:
    """The log-likelihood of n copies of each representative (section 3.1 of the paper)."""
    family = setup.likelihood.exponential.with_binary(True)  # a binomial block's n counts single trials
    points = fit.blocks.representatives(fit.anchor)
    constant = points.n @ evaluate([family.constant(column("y"), ONE, ONE)], y=points.y)[0]
    size = float(points.n.sum())
    return family.log_likelihood(
        Totals(points.point(family, fit.ascent.coefficients).loss, float(constant), size, size)
    )


def _table(setup: FamilySetup, fit: RepresentedFit) -> pa.Table:
    blocks = fit.blocks.only(fit.blocks.matched)
    blocks = blocks.only(np.lexsort((blocks.eta, blocks.y, blocks.block)))
    x = setup.basis.reported_predictors(blocks.x)
    return pa.table(
        {
            "block": blocks.block,
            "n": blocks.n,
            "y": blocks.y,
            "eta": blocks.representatives(fit.anchor).eta(fit.ascent.coefficients),
            "predictors": row_lists(x),
            "delta_ratio": pa.array(blocks.delta_ratio, from_pandas=True),
        }
    )
