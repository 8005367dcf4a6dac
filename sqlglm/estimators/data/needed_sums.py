"""This module lists the sums that a fit will need, before any row is read, so that distinct rows can hold them."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from sqlglm.algebra import ONE, Expr, column, columns_of, exp, floor, indicator, total
from sqlglm.estimators.data.variables import FAILURES, FREQUENCY, RESPONSE, WEIGHTS, inputs_of
from sqlglm.families.base import Family
from sqlglm.families.exponential import ExponentialFamily
from sqlglm.formula.terms import Formula
from sqlglm.options import Options
from sqlglm.passes.summation import NeededSums

if TYPE_CHECKING:
    from sqlglm.kinds.base import Kind

_ETA = column("sqlglm_eta")  # This stands for x'b, which is constant within a distinct row.


def response_tallies(y: Expr, low: float, high: float) -> dict[str, Expr]:
    """Return the conditions to count when choosing a family: y is its least, its greatest, zero or a fraction."""
    return {"at_low": y.equals(low), "at_high": y.equals(high), "zeros": y.equals(0), "fractions": floor(y) < y}


def sums_needed_by(formula: Formula, kind: Kind, options: Options) -> NeededSums:
    """Return the sums that a fit will need. With no family, a response that has many values is taken as Gaussian."""
    y, trials = column(RESPONSE), ONE
    if len(formula.response) == 2:
        y, trials = y / (y + column(FAILURES)), y + column(FAILURES)
    families = kind.families_asked(options, "gaussian" if trials is ONE else "binomial")
    prior_weight = (ONE if options.weights is None else column(WEIGHTS)) * trials
    frequency = ONE if options.frequency is None else column(FREQUENCY)
    offsets = [
        name
        for name, each in inputs_of(formula).items()
        if name.startswith("offset") and each in formula.parts[0].offsets
    ]
    needed = needed_sums(families, y, trials, prior_weight, frequency, offsets, options.is_robust)
    return replace(needed, needs_three_values=options.family is None or any(each.is_chance for each in families))


def needed_sums(
    families: Sequence[Family],
    y: Expr,
    trials: Expr,
    prior_weight: Expr,
    frequency: Expr,
    offsets: Sequence[str],
    is_robust: bool,
) -> NeededSums:
    """Return the sums that distinct rows must hold for a fit of any of these families to need no other rows.

    Weights can be summed within a distinct row under any likelihood, but the response and offsets only in a GLM.
    """
    weight, offset = prior_weight * frequency, total(map(column, offsets))
    counts = columns_of([y])
    multipliers = [[name] for name in columns_of([weight]) if name not in counts]
    terms = [frequency, *([frequency * prior_weight * prior_weight] if is_robust else [])]
    glms = [family for family in families if isinstance(family, ExponentialFamily)]
    if not glms or len(glms) < len(families):
        return NeededSums(multipliers, terms, weight=weight)
    has_exposure = bool(offsets) and all(family.link.name == "log" for family in glms)
    terms += [weight * y, *([weight * exp(offset)] if has_exposure else [])]
    optional = []
    for family in glms:
        terms += _row_terms(family, y, prior_weight, frequency, offset, is_robust)
        if family.has_likelihood:  # A binomial's constant is not needed if every response is 0 or 1.
            optional.append(("SUM", frequency * family.constant(y, prior_weight, trials)))
    if trials is not ONE:
        tallies = {name: indicator(rule) for name, rule in response_tallies(y, 0, 1).items()}
        optional += [*(("SUM", tally) for tally in tallies.values()), ("MAX", tallies["fractions"])]
    has_squares = is_robust or glms[0].estimates_dispersion
    spread_weight = weight
    if has_exposure and glms[0].power is not None:  # Weight a squared rate as Pearson's sum does, or else the meat.
        scale = exp((2 - glms[0].power) * offset)
        spread_weight = weight * scale if glms[0].estimates_dispersion else weight * prior_weight * scale * scale
    return NeededSums(
        inputs=[counts, *multipliers, *([offsets] if has_exposure else [])],
        terms=terms,
        optional=optional,
        weight=weight,
        response=y.value if trials is ONE else None,
        spread=(y / exp(offset) if has_exposure else y) if has_squares else None,
        spread_weight=spread_weight,
        uncentred=None if glms[0].power == 0 else y,
        is_linear=all(family.is_linear for family in glms),
    )


def _row_terms(
    family: ExponentialFamily, y: Expr, prior_weight: Expr, frequency: Expr, offset: Expr, is_robust: bool
) -> list[Expr]:
    """Return every weighted value of a row that a fit of this family sums, such as its loss, score and curvature."""
    weight, row = prior_weight * frequency, family.terms([family.guarded(_ETA + offset)[0]], y)
    terms = [row.loss, *row.score, *itertools.chain(*row.curvature, *row.information)]
    terms += [row.pearson] if family.estimates_dispersion else []
    terms += [prior_weight * row.score[0] * row.score[0]] if is_robust else []
    constant = family.terms([_ETA], y).loss  # the deviance of one common mean
    return [*(weight * term for term in (*terms, constant)), *family.first_step_terms(y, weight, offset, 1.0)]
