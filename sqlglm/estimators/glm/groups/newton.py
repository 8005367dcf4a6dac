"""Fisher scoring for many groups at once. Each pass serves every group that is still on its way."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sqlglm.algebra import ZERO, Array, Expr, integer, total
from sqlglm.estimators.glm.likelihood import Problem
from sqlglm.families.base import RowTerms
from sqlglm.passes.moments import moments
from sqlglm.passes.request import Moments, Request
from sqlglm.passes.rows import Rows
from sqlglm.solvers import stacked
from sqlglm.solvers.newton import CREEPING, LEAP, NEGLIGIBLE_STEP, PROMISE

_NO_GAIN = 1e-11  # of a row's loss: the likelihood has stopped rising
_ROUNDED_RISE = 1e-11  # of the loss: a step that raises it by less is still taken
_ROUNDED_SHIFT = 1e-13  # of eta's size: a step that moves it less is rounding, as in a perfect fit
_MOVING = 100 * PROMISE  # a shift over this, with no gain, is of an estimate on its way to infinity
_SHORTEST = 1e-9  # share of a step that is tried
_STRAGGLERS = 0.2  # of the rows: once fewer are still needed, they are stored, so that a pass reads only them


@dataclass(frozen=True)
class Grouped:
    problem: Problem
    group: Expr
    count: int

    def with_eta(self, coefficients: Array) -> tuple[Rows, Expr]:
        """Each row's linear predictor, by its own group's coefficients."""
        problem, design, padded = self.problem, self.problem.design, np.pad(coefficients, ((0, 0), (0, 1)))
        plain = [block for block in design.blocks if not block.factors]
        rows, found = problem.rows.by_key(
            self.group, np.arange(self.count), [padded[:, each.columns] for each in plain]
        )
        terms = [value * block.value for value, block in zip(found, plain, strict=True)]
        for block in (block for block in design.blocks if block.factors):
            key, table = self.group * integer(block.columns.size) + design.cell(block.factors), padded[:, block.columns]
            rows, (value,) = rows.by_key(key, np.arange(table.size), [table.ravel()])
            terms.append(value * block.value)
        return rows, total(terms) + problem.offsets[0]

    def sums(self, rows: Rows, request: Request, activity: str) -> Moments:
        """With a row for every group, and zeros for those that have no rows here."""
        request = replace(request, by=self.group, groups=self.count, matrices_by_group=True)
        found = moments(rows, self.problem.design, request, activity)
        if len(found.groups) == self.count:
            return found

        def spread(values: Array) -> Array:
            whole = np.zeros((self.count, *values.shape[1:]))
            whole[found.groups] = values
            return whole

        totals = {name: spread(values) for name, values in found.totals.items()}
        return Moments(
            np.arange(self.count), totals, list(map(spread, found.vectors)), list(map(spread, found.matrices))
        )

    def terms(self, coefficients: Array) -> tuple[Rows, RowTerms, Expr]:
        rows, eta = self.with_eta(coefficients)
        eta, outside = self.problem.family.guarded(eta)
        return rows, self.problem.family.terms([eta], self.problem.y), outside

    def evaluate(self, coefficients: Array) -> tuple[Moments, bool]:
        """The sums; and whether Fisher's steps are Newton's."""
        problem = self.problem
        with problem.rows.engine.scope():
            rows, terms, outside = self.terms(coefficients)
            totals = {"loss": ("SUM", problem.weight * terms.loss)} | (
                {} if outside is ZERO else {"outside": ("MAX", outside)}
            )
            totals |= (
                {"pearson": ("SUM", problem.weight * terms.pearson)} if problem.family.estimates_dispersion else {}
            )
            request = Request(totals, [[problem.weight * terms.score[0]]], [problem.weighted(terms.information)])
            return self.sums(rows, request, "each group's score and information"), terms.curvature == terms.information

    def only(self, chosen: Array, names: Sequence[str]) -> Grouped:
        """The rows of these groups, stored in the database."""
        rows, (flag,) = self.problem.rows.attach(self.group, np.arange(self.count), [chosen.astype(float)])
        kept = rows.where(flag > 0).keep({}, "storing the groups that need more steps", names)
        return replace(self, problem=replace(self.problem, rows=replace(kept, monitor=self.problem.rows.monitor)))


@dataclass
class Estimates:
    """Each has an entry for each group."""

    coefficients: Array
    information: Array
    loss: Array
    pearson: Array
    iterations: Array
    converged: Array
    flat: Array  # the likelihood stopped rising while some coefficient was still moving


def maximise_each(
    model: Grouped, safe: Array, first: Array, kept: Array, rows: Array, names: Sequence[str], iterations: int
) -> Estimates:
    """Each group's estimate. It starts at `first`, or as near to that from `safe` as is valid.

    `rows` counts each group's rows, and is 0 for a group that is not to be fitted.
    """
    problem = model.problem
    count, size = first.shape
    found = Estimates(
        coefficients=safe.copy(),
        information=np.zeros((count, size, size)),
        loss=np.full(count, np.inf),
        pearson=np.zeros(count),
        iterations=np.zeros(count, int),
        converged=np.zeros(count, bool),
        flat=np.zeros(count, bool),
    )
    step, length, gains = first - safe, np.ones(count), np.full(count, np.inf)
    going, read = rows > 0, rows.sum()  # the groups still on their way, and the rows that a pass reads
    extents = problem.column_extents * problem.family.steepness
    for _ in range(iterations):
        if rows[going].sum() < _STRAGGLERS * read and not (problem.rows.is_small or problem.rows.n_cells):
            model, read = model.only(going, names), rows[going].sum()
        trial = found.coefficients + np.where(going, length, 0)[:, None] * step
        sums, is_newton = model.evaluate(trial)
        loss, score, information = sums.totals["loss"], sums.vectors[0], sums.matrices[0]
        is_valid = np.isfinite(loss) & np.isfinite(information).all(axis=(1, 2)) & (sums.totals.get("outside", 0) == 0)
        with np.errstate(invalid="ignore"):
            better = going & is_valid & (loss <= found.loss + _ROUNDED_RISE * (np.abs(found.loss) + problem.row_loss))
        length[going & ~better] = np.minimum(length[going & ~better] / 2, 1)
        going &= length > _SHORTEST
        own = np.flatnonzero(better)
        found.coefficients[own], found.information[own], found.loss[own] = trial[own], information[own], loss[own]
        found.pearson[own] = sums.totals.get("pearson", np.zeros(count))[own]
        found.iterations[own] += 1
        step[own] = stacked.solve(information[own], kept[own], score[own])
        gain, shift = np.abs((step[own] * score[own]).sum(axis=1)), np.linalg.norm(step[own] * extents, axis=1)
        dispersion = found.pearson[own] / rows[own] if problem.family.estimates_dispersion else 1.0
        is_there = gain <= NEGLIGIBLE_STEP**2 * dispersion
        if problem.tolerance.unitless:
            is_there = (shift <= PROMISE) & (
                is_there | (is_newton & (gain * shift**2 <= (PROMISE / 2) ** 2 * dispersion))
            )
        is_there |= shift <= _ROUNDED_SHIFT * np.linalg.norm(trial[own] * extents, axis=1)
        is_flat = ~is_there & (gain < _NO_GAIN * problem.row_loss) & (shift > _MOVING) & problem.tolerance.unitless
        found.coefficients[own[is_there]] += step[own[is_there]]
        found.loss[own[is_there]] = np.maximum(loss[own] - gain, 0)[is_there]
        found.converged[own], found.flat[own], going[own] = is_there | is_flat, is_flat, ~(is_there | is_flat)
        creeps = (CREEPING[0] * gains[own] < gain) & (gain < CREEPING[1] * gains[own]) & (gain < problem.row_loss)
        length[own], gains[own] = np.where(creeps & problem.tolerance.unitless, LEAP, 1), gain
        if not going.any():
            break
    return found
