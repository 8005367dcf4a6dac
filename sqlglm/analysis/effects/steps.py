"""A typical change in a number, by which its coefficient can be set beside others."""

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

_STEPS = 10  # about how many of a number's steps its range holds
_LOG_BASES = {"log": math.e, "ln": math.e, "log2": 2, "log10": 10}
MOMENTS = {"date": "D", "timestamp": "s"}  # numpy's unit for the number that a model makes of each


@dataclass(frozen=True)
class Step:
    size: float
    label: str  # as in "10 higher"
    rows: str  # as in "rows whose age is 10 higher"


def is_flag(specification: Specification, predictor: Predictor) -> bool:
    """Whether its least value is just 0 and its greatest just 1, as those of a yes or no are."""
    return specification.ranges.get(predictor.input) == (0, 1) and predictor.expansion is None


def as_moments(kind: str, values: Any) -> Any:
    """The dates or times that these values of a model's input stand for. Those of other kinds stay as they are."""
    return np.rint(values).astype(f"datetime64[{MOMENTS[kind]}]") if kind in MOMENTS else values


def round_step(low: float, high: float, is_whole: bool) -> float:
    step = 10.0 ** round(math.log10((high - low) / _STEPS or 1))
    return max(step, 1) if is_whole else step


def typical_step(specification: Specification, predictor: Predictor) -> Step:
    name, kind = predictor.name, specification.inputs[predictor.input].kind
    if logarithm := re.fullmatch(rf"({'|'.join(_LOG_BASES)})\(([^(),]+)\)", name):
        label = f"twice the {logarithm[2]}"
        return Step(math.log(2, _LOG_BASES[logarithm[1]]), label, f"rows with {label}")
    if is_flag(specification, predictor):  # a share may run from 0 to 1 too, and only a whole number surely is no share
        label = "1 against 0" if kind in ("float", "decimal") else "yes against no"
        return Step(1, label, f"compared with {name} = 0, rows with {name} = 1")
    step = round_step(*specification.ranges.get(predictor.input, (0, _STEPS)), kind not in ("float", "decimal"))
    amount = f"{step:,.12g}" + {"date": " day", "timestamp": " second"}.get(kind, "")
    amount += ("s later" if step > 1 else " later") if kind in ("date", "timestamp") else " higher"
    return Step(step, amount, f"rows whose {name} is {amount}")


def term_steps(record: Record) -> dict[str, Step]:
    """For each coefficient of plain numbers, the change in its column when each of them takes its typical step.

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
    """For numeric columns of the source. The rows are read for one that is only within a function, as in log(x)."""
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
