"""What parts say of their rows is joined here into the dataset and the response that a fit expects."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import duckdb
import numpy as np

from sqlglm.engines.duckdb_engine import DuckDBEngine
from sqlglm.estimators.data.dataset import Dataset
from sqlglm.estimators.data.expansions import fixed_expansion
from sqlglm.estimators.data.fixed import shared
from sqlglm.estimators.data.opening import FormulaContext
from sqlglm.estimators.data.response import Response, coding_of, constant_response
from sqlglm.estimators.data.variables import FREQUENCY, RESPONSE, WEIGHTS, VariableReader, inputs_of
from sqlglm.estimators.kept.designs import RESPONSE_KEY, key_of, united_variables
from sqlglm.estimators.kept.reading import Reading
from sqlglm.families.registry import make_family
from sqlglm.formula.design import level_name
from sqlglm.formula.terms import Formula
from sqlglm.options import Options
from sqlglm.parts.layout import damaged, table_of
from sqlglm.parts.part import Part, Recipe
from sqlglm.parts.sources import parts_table
from sqlglm.passes.plan import Plan, Route
from sqlglm.passes.profile import Profile, in_level_order
from sqlglm.passes.progress import Monitor
from sqlglm.passes.rows import coded_rows
from sqlglm.passes.sample import levels_of

if TYPE_CHECKING:
    from sqlglm.kinds.base import Kind

PLAN = Plan(Route.PARTS, "No row was read.")


def with_every_row(
    parts: Sequence[Part], recipe: Recipe, request: FormulaContext, kind: Kind, options: Options
) -> list[Part]:
    """Return the approximate parts, and one more that has all the exact ones' distinct rows as representatives."""
    exact = [part for part in parts if part.is_exact and part.about.size]
    approximate = [part for part in parts if not part.is_exact]
    if not exact:
        return approximate
    with duckdb.connect() as con, (engine := DuckDBEngine(con)).snapshot():
        table = parts_table(engine, engine.open(table_of(exact)), exact)
        request = replace(request, constants=shared(recipe.constants), time_zone=recipe.time_zone)
        reading = Reading(
            engine, request, kind, replace(options, where=None, partition=None), Monitor(), outcomes=recipe.outcomes
        )
        _, rows, _ = reading.part("", table, None)
        assert rows is not None
        part = rows.summed(rows.constant_mean, every_row=True)
    return [*approximate, part]


def dataset_of_parts(
    reader: VariableReader, formula: Formula, kind: Kind, parts: Sequence[Part], given: Sequence[Part], recipe: Recipe
) -> Dataset:
    """Return a dataset whose profile is that of the parts' rows, as the parts describe them. It has no rows to read.

    `given` are the parts as they came, and `parts` the same with all the exact ones as one.
    """
    scan, inputs = reader.scan(formula), inputs_of(formula)
    united = {each.key: each for each in united_variables(parts)}
    counts, ranges = {}, {}
    try:
        for name, variable in inputs.items():
            own, field = united[key_of(variable)], scan.fields[name]
            if field.factor != bool(own.levels):
                raise TypeError("A factor has no levels, or a number has some.")
            if field.factor:
                counts[name] = in_level_order(field, dict(zip(own.levels, own.counts, strict=True)))
            else:
                ranges[name] = own.low, own.high
    except (KeyError, TypeError):
        raise damaged(parts[0].label) from None
    if RESPONSE_KEY in united:
        ranges[RESPONSE] = united[RESPONSE_KEY].low, united[RESPONSE_KEY].high
    size, dropped = (sum(getattr(part.about, name) for part in given) for name in ("size", "dropped"))
    profile = Profile(scan, size, dropped, ranges, counts, None, {})
    levels, fixed = levels_of(profile), reader.resolver.fixed
    expansions = {name: fixed_expansion(each.shape, fixed) for name, each in inputs.items() if each.shape}
    return Dataset(
        kind=kind,
        formula=formula,
        profile=profile,
        inputs={variable: name for name, variable in inputs.items()},
        where=reader.where,
        levels=levels | ({RESPONSE: recipe.outcomes} if scan.fields[RESPONSE].factor else {}),
        rows=replace(coded_rows(scan, {}, size), plan=PLAN),
        expansions=expansions,
        warnings=(),
        constants=fixed.found,
        centres={name: united[key_of(each)].centre for name, each in inputs.items() if united[key_of(each)].centre},
    )


def response_of_parts(data: Dataset, parts: Sequence[Part], recipe: Recipe, options: Options) -> Response:
    """Return the response of all the parts' rows, from their totals. One that is constant throughout is refused."""
    totals = [part.about.totals for part in parts if part.about.totals]
    weight, coding = sum(each.weight for each in totals), coding_of(data, recipe.outcomes)
    family = make_family(str(options.family), options.link, **options.family_settings)
    family = family.with_binary(all(part.about.is_binary for part in parts))
    mean, (low, high) = sum(each.response for each in totals) / weight, data.profile.ranges.get(RESPONSE, (0, 1))
    if mean in family.edges or (low == high and not data.formula.offsets):
        raise constant_response(data, level_name(recipe.outcomes[int(mean)] if recipe.outcomes else mean))
    return Response(
        family=family,
        y=coding.y,
        trials=coding.trials,
        prior_weight=data.optional(WEIGHTS) * coding.trials,
        frequency=data.optional(FREQUENCY),
        n_obs=sum(part.about.n_obs for part in parts),
        total_weight=weight,
        mean=mean,
        nonzero=np.nan,
        histogram=None,
        event=coding.event(family),
        family_given=recipe.is_family_given,
        text=coding.text,
        prior_weight_text=coding.prior_weight_text,
        settings=options.family_settings,
    )
