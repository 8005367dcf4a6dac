"""This module keeps the models that a selection tries, and lists them in the record of the one it chooses."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import pyarrow as pa

from sqlglm.errors import SqlglmError
from sqlglm.estimators.fitter.recording import criteria
from sqlglm.estimators.fitter.setup import Setup
from sqlglm.options import Options
from sqlglm.record import CANDIDATES, Record


@dataclass(frozen=True)
class Candidate:
    """A candidate is one model that a selection tried. Unless `exact`, its figures are forecast or approximate."""

    formula: str
    link: str
    parameters: int | None = None
    log_likelihood: float | None = None
    cv: float | None = None
    exact: bool = True
    step: int = 0
    note: str | None = None

    def figures(self, n_obs: float) -> dict[str, float | None]:
        return {**criteria(self.log_likelihood, self.parameters or 0, n_obs), "cv": self.cv}

    def score(self, criterion: str, n_obs: float, sign: int = 1) -> float:
        """Return the criterion times `sign`, so that less is better, or infinity if the candidate has none."""
        value = self.figures(n_obs)[criterion]
        return math.inf if value is None or math.isnan(value) else sign * value


def criterion_of(setup: Setup, options: Options) -> str:
    """Return the selection's criterion, by default "aic" or else "cv". Options that do not suit it are refused."""
    criterion = options.criterion or ("aic" if setup.has_likelihood else "cv")
    if criterion != "cv" and not setup.has_likelihood:
        raise SqlglmError(f"The {options.family} family has no likelihood, and so no {criterion}. Use criterion='cv'.")
    for name in ("folds", "loss"):
        if criterion != "cv" and getattr(options, name) is not None:
            raise SqlglmError(f"The option {name!r} applies only with criterion='cv'. Leave it out, or add that.")
    return criterion


def with_candidates(record: Record, tried: Sequence[Candidate], chosen: Candidate, criterion: str) -> Record:
    """Return the chosen model's record with the table of candidates, and a remark that it was chosen."""
    rows = [{**vars(each), **each.figures(record.figures["n_obs"]), "chosen": each is chosen} for each in tried]
    remark = f"Chosen by {criterion.upper()} among {len(tried):,} candidates. Tests and intervals ignore that choice."
    tables = {**record.tables, "candidates": pa.Table.from_pylist(rows, CANDIDATES)}
    return replace(record, tables=tables, remarks=(*record.remarks, remark))
