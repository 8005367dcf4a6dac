"""A plain GLM is set up here. It is fitted with representatives, and keeps them in its record."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from sqlglm.algebra import ONE, Array, column, evaluate
from sqlglm.estimators.data.dataset import Dataset
from sqlglm.estimators.data.response import Response
from sqlglm.estimators.fitter.likelihood import Fit, as_subclass
from sqlglm.estimators.fitter.recording import criteria, row_lists, with_distance_noted
from sqlglm.estimators.fitter.sandwich import Errors
from sqlglm.estimators.glm.setup import FamilySetup, set_up
from sqlglm.estimators.representatives.blocks import RepresentedFit
from sqlglm.estimators.representatives.corrected import RasmrPasses, corrected_rasmr
from sqlglm.estimators.representatives.partitions import make_partition
from sqlglm.estimators.representatives.published import published_fit
from sqlglm.families.base import Totals
from sqlglm.options import Options
from sqlglm.record import Record


@dataclass(frozen=True, kw_only=True)
class RepresentedSetup(FamilySetup):
    """This setup fits a GLM exactly by RASMR with its correction, or by one of the papers' approximate methods."""

    passes: RasmrPasses

    def solve(self, options: Options) -> Fit:
        if self.passes.partition is not None and options.is_published:
            return published_fit(self, self.passes.partition, self.guess(options), options)
        if options.method == "irls":
            return super().solve(options)
        return corrected_rasmr(self, options.iterations, self.guess(options), self.passes)

    def estimate(self, options: Options) -> Record:
        record, partition = super().estimate(options), self.passes.partition
        if partition is None or not options.is_published:
            return record
        return replace(record, remarks=(f"The partition is {partition.text}.", *record.remarks))

    def record(self, fit: Fit, options: Options, errors: Errors | None = None) -> Record:
        nearer = "RASMR" if options.method in ("mr", "smr") else "more iterations"
        remedy = f"Use a finer partition, {nearer}, or the default exact fit."
        return with_distance_noted(super().record(fit, options, errors), remedy)

    def with_own_tables(self, record: Record, fit: Fit, meat: Array | None) -> Record:
        if not isinstance(fit, RepresentedFit):
            return record
        figures = dict(record.figures)
        if self.likelihood.family.has_likelihood:
            own = criteria(representatives_likelihood(self, fit), self.parameters, self.likelihood.n_obs)
            figures |= {f"{name}_representatives": own[name] for name in ("aic", "bic")}
        return replace(record, figures=figures, tables={"representatives": _table(self, fit)})


def set_up_represented(data: Dataset, response: Response, options: Options) -> RepresentedSetup:
    """Return the setup of a plain GLM, with any partition that the options give or the method needs."""
    partition = None
    if options.partition is not None or options.is_published:  # first, so that too fine a one is refused at once
        partition = make_partition(data, options.partition, response.y, data.uncentred_design().size, options.seed or 0)
    passes = RasmrPasses(partition, data.first_pass)
    plain = set_up(data, response, options, linear_pass=None if options.method == "irls" else passes.linear_pass)
    return as_subclass(RepresentedSetup, plain, passes=passes)


def representatives_likelihood(setup: FamilySetup, fit: RepresentedFit) -> float:
    """Return the log-likelihood of n copies of each representative (Zheng, Li and Yang 2024, section 3.1)."""
    family = setup.likelihood.exponential.with_binary(True)  # a binomial block's n counts single trials
    points = fit.blocks.representatives(fit.anchor)
    constant = points.n @ evaluate([family.constant(column("y"), ONE, ONE)], y=points.y)[0]
    size = float(points.n.sum())
    return family.log_likelihood(
        Totals(points.point(family, fit.ascent.coefficients).loss, float(constant), size, size)
    )


def _table(setup: FamilySetup, fit: RepresentedFit) -> pa.Table:
    """Return the record's table of representatives, with their predictors as the formula wrote them."""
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
