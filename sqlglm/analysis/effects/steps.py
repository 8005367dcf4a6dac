"""A typical change in a number, by which its coefficient can be set beside others."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass

from sqlglm.formula.design import Predictor
from sqlglm.record import Specification

_STEPS = 10  # about how many of a number's steps its range holds
_LOG_BASES = {"log": math.e, "ln": math.e, "log2": 2, "log10": 10}


@dataclass(frozen=True)
class Step:
    size: float
    label: str  # as in "10 higher"
    rows: str  # as in "rows whose age is 10 higher"


def is_flag(specification: Specification, predictor: Predictor) -> bool:
    """Whether its least value is just 0 and its greatest just 1, as those of a yes or no are."""
    return specification.ranges.get(predictor.input) == (0, 1) and predictor.expansion is None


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
