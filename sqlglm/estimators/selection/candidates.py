"""This module keeps the models that a selection tries, and lists them in the record of the one it chooses."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import pyarrow as pa

from sqlglm.errors import SqlglmError
from sqlglm.estimators.fitter.recording import NEAR_ENOUGH, criteria
from sqlglm.estimators.fitter.setup import Setup
from sqlglm.estimators.glm.setup import FamilySetup
from sqlglm.estimators.representatives.blocks import RepresentedFit
from sqlglm.estimators.representatives.setup import representatives_likelihood
from sqlglm.options import Options
from sqlglm.record import CANDIDATES, Record

# Models whose exact criteria are this close count as tied: an estimate that is NEAR_ENOUGH loses as much.
_TIED = NEAR_ENOUGH**2
SCREENED_OUT = "has a term that screening removed"  # Such a candidate is only a check, and is never chosen.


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
    rows_likelihood: float | None = None  # for a fit from representatives, that of all the rows at its estimate

    def figures(self, n_obs: float) -> dict[str, float | None]:
        return {**criteria(self.log_likelihood, self.parameters or 0, n_obs), "cv": self.cv}

    def score(self, criterion: str, n_obs: float, sign: int = 1) -> float:
        """Return the criterion times `sign`, so that less is better, or infinity if the candidate has none."""
        value = self.figures(n_obs)[criterion]
        return math.inf if value is None or math.isnan(value) else sign * value

    def on_representatives(self, setup: FamilySetup, fit: RepresentedFit) -> Candidate:
        """Return the candidate of an approximate fit, with its representatives' likelihood if the response is binary.

        In other families a representative's response is an average that depends on the model, so those likelihoods do
        not compare. The rows' own likelihood then stays. Zheng, Li and Yang (2024, section 3.1) define both criteria.
        """
        is_comparable = self.log_likelihood is not None and setup.likelihood.family.is_binary
        own = representatives_likelihood(setup, fit) if is_comparable else self.log_likelihood
        return replace(self, exact=False, log_likelihood=own, rows_likelihood=self.log_likelihood)

    def noting(self, note: str) -> Candidate:
        return replace(self, note="; ".join(filter(None, (self.note, note))))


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
    taken = next(place for place, each in enumerate(tried) if each is chosen)
    if criterion != "cv" and chosen.rows_likelihood is not None:
        record, tried = _checked_on_rows(record, tried, taken, criterion)
    n_obs = record.figures["n_obs"]
    rows = [{**vars(each), **each.figures(n_obs), "chosen": place == taken} for place, each in enumerate(tried)]
    remark = f"Chosen by {criterion.upper()} among {len(tried):,} candidates. Tests and intervals ignore that choice."
    tables = {**record.tables, "candidates": pa.Table.from_pylist(rows, CANDIDATES)}
    return replace(record, tables=tables, remarks=(*record.remarks, remark))


def _checked_on_rows(
    record: Record, tried: Sequence[Candidate], taken: int, criterion: str
) -> tuple[Record, Sequence[Candidate]]:
    """Return the record and the candidates, with a warning and notes if the rows' likelihood prefers another model.

    `taken` is the position of the candidate that the representatives chose.
    """
    exact = (replace(each, log_likelihood=each.rows_likelihood) for each in tried)
    scores = [each.score(criterion, record.figures["n_obs"]) for each in exact]
    best, name, noted = scores.index(min(scores)), criterion.upper(), list(tried)
    if not (gap := scores[taken] - scores[best]) > _TIED:
        return record, tried
    if tried[taken].link != tried[best].link:
        ours, better = tried[taken].link, tried[best].link
        title, remedy = "the {} link", f"Use link={better!r}"
    else:
        ours, better = tried[taken].formula, tried[best].formula
        title, remedy = "the model {}", "Fit that model"
    noted[taken] = tried[taken].noting(f"the exact {name} prefers {better}, by {gap:,.2f}")
    noted[best] = tried[best].noting(f"the exact {name} prefers this to {ours}, by {gap:,.2f}")
    is_screened_out = SCREENED_OUT in (tried[best].note or "")
    otherwise = "without screen=" if is_screened_out else "with a smaller delta= or with exact=True"
    warning = (
        f"The representatives' {name} chose {title.format(ours)}, but the exact {name} of {title.format(better)} is "
        f"lower by {gap:,.2f}. {remedy}, or choose {otherwise}."
    )
    return replace(record, warnings=(*record.warnings, warning)), noted
