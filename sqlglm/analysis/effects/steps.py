"""Typical changes in numeric predictors, by which their coefficients are scaled so that they can be compared."""

from __future__ import annotations

import math
import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sqlglm.analysis.effects.term_curves import typical_ranges
from sqlglm.analysis.model_scan import Extra
from sqlglm.analysis.observed import ModelRows
from sqlglm.engines.base import NUMERIC
from sqlglm.formula.design import Predictor
from sqlglm.record import Record, Specification

_STEPS_A_RANGE = 10  # A number's range holds about this many typical steps.
_LOG_BASES = {"log": math.e, "ln": math.e, "log2": 2, "log10": 10}
MOMENTS = {"date": "D", "timestamp": "s"}  # numpy's unit for the number that a model makes of each


@dataclass(frozen=True)
class Step:
    """A typical change in a numeric predictor, with the words that describe it."""

    size: float
    label: str  # as in "10 higher"
    rows: str  # as in "rows whose age is 10 higher"


def is_flag(specification: Specification, predictor: Predictor) -> bool:
    """Return whether the predictor is a plain number that ranges from exactly 0 to exactly 1, as a yes or no does."""
    return specification.ranges.get(predictor.input) == (0, 1) and predictor.expansion is None


def as_moments(column_kind: str, values: Any) -> Any:
    """Return an input's numeric values as numpy datetimes if its column is a date or timestamp; else unchanged."""
    return np.rint(values).astype(f"datetime64[{MOMENTS[column_kind]}]") if column_kind in MOMENTS else values


def round_step(low: float, high: float, is_whole: bool) -> float:
    """Return the power of ten nearest to a tenth of the range; at least 1 if the values are whole numbers."""
    step = 10.0 ** round(math.log10((high - low) / _STEPS_A_RANGE or 1))
    return max(step, 1) if is_whole else step


def typical_step(specification: Specification, predictor: Predictor) -> Step:
    """Return a typical change in a numeric predictor: a doubling under a log, 0 to 1 for a flag, or a round step."""
    name, column_kind = predictor.name, specification.inputs[predictor.input].kind
    if logarithm := re.fullmatch(rf"({'|'.join(_LOG_BASES)})\(([^(),]+)\)", name):
        label = f"twice the {logarithm[2]}"
        return Step(math.log(2, _LOG_BASES[logarithm[1]]), label, f"rows with {label}")
    if is_flag(specification, predictor):  # A share may run from 0 to 1 too, so only an integer is a yes or no.
        label = "1 against 0" if column_kind in ("float", "decimal") else "yes against no"
        return Step(1, label, f"compared with {name} = 0, rows with {name} = 1")
    step = round_step(
        *specification.ranges.get(predictor.input, (0, _STEPS_A_RANGE)), column_kind not in ("float", "decimal")
    )
    amount = f"{step:,.12g}" + {"date": " day", "timestamp": " second"}.get(column_kind, "")
    amount += ("s later" if step > 1 else " later") if column_kind in ("date", "timestamp") else " higher"
    return Step(step, amount, f"rows whose {name} is {amount}")


def term_steps(record: Record) -> dict[str, Step]:
    """Return, by coefficient name, the change in its column when each plain number in it takes its typical step.

    An orthogonal polynomial's columns shrink as the rows grow in number, so their step is their standard deviation.
    """
    specification, design, steps = record.specification, record.specification.design, dict[str, Step]()
    for block in design.blocks:
        numbers = [design.predictors[index] for index, _ in block.numerics]
        own = [typical_step(specification, each) for each in numbers if not (each.expansion or each.levels)]
        curves = (each.expansion for each in numbers if each.expansion)
        own += [Step(1 / each.norms[0], "per s.d.", "") for each in curves if each.kind == "poly"]
        if own:
            step = Step(math.prod(each.size for each in own), " and ".join(each.label for each in own), "")
            steps |= {design.names[place]: step for place in block.columns[block.columns >= 0]}
    return steps


def column_steps(fitted: ModelRows, moved: Any, names: Collection[str]) -> dict[str, Step]:
    """Return a typical step for each numeric column that is a predictor or is in `names`, by column name.

    The fit's rows are read, from `moved` if given, for a column that is only within a function, as in log(x).
    """
    specification = fitted.record.specification
    steps = {
        str(specification.inputs[each.input].column): typical_step(specification, replace(each, expansion=None))
        for each in specification.predictors
        if each.levels is None
    }
    others = [name for name in names if name not in steps and specification.columns[name].kind in NUMERIC]
    extras = {f"step{i}": Extra.of_column(name) for i, name in enumerate(others)}
    if extras:
        with fitted.own_rows(moved, extras) as rows:
            ranges = typical_ranges(rows, list(extras))
        for name, ends in zip(others, ranges.values(), strict=True):
            size = round_step(*ends, specification.columns[name].kind == "integer")
            steps[name] = Step(size, f"{size:,.12g} higher", "")
    return steps
