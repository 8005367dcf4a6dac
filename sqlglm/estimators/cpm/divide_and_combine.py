"""Divide and combine (Li, Chen and Shepherd, section 2.2): a CPM on each subset, and their average."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sqlglm.algebra import Array, column, columns_of, integer
from sqlglm.errors import SqlglmError, listing
from sqlglm.estimators.cpm.likelihood import Cumulative, CumulativePoint, unpack
from sqlglm.estimators.cpm.outcomes import Outcome, distinct_outcome
from sqlglm.estimators.cpm.recording import CumulativeEstimate, slopes_only
from sqlglm.estimators.data.basis import Basis, gram
from sqlglm.estimators.fitter.diagnosis import GROWING, Diagnosis
from sqlglm.estimators.fitter.iteration import MAX_ITERATIONS
from sqlglm.options import Options
from sqlglm.passes.rows import Rows
from sqlglm.solvers.linear import independent, regress
from sqlglm.solvers.newton import Ending
from sqlglm.translation.trees import ALL, named, select

_SUBSET_ROWS, _MOST_SUBSETS = 100_000, 100  # by default
_STILL = 1e-3  # a median step in the intercepts under this shows that they are not running off with a separated term
_NO_PART = 1e-6  # of a dependent column's size: a column that gives less of it has no part in the dependence


def divide_and_combine(model: Cumulative, basis: Basis, start: Array, options: Options) -> CumulativeEstimate:
    """The average of the subsets' estimates. A subset gives none for a level that it lacks or separates."""
    size, columns = model.rows.size or 0, model.design.size
    count = options.subsets or int(np.clip(size // _SUBSET_ROWS, 2, _MOST_SUBSETS))
    if size < count * 2 * (columns + 2):
        raise SqlglmError(
            f"{size:,} rows are too few for {count:,} subsets and {columns:,} coefficients. Lower subsets=."
        )
    rows, constant = _assign(model, count, options.seed or 0), slopes_only(basis).to_reported[[0]].toarray()[0]
    beta, covariance, users = np.zeros(columns), np.zeros((columns, columns)), np.zeros(columns)
    alpha, variance, voters = (np.zeros(model.intercepts) for _ in range(3))
    history, failures = [], 0
    for subset in range(count):
        model.rows.monitor.announce(f"subset {subset + 1} of {count}")
        with rows.engine.scope():
            part = rows.where(column("subset").equals(integer(subset))).keep({}, "")
            outcome, levels = _own_levels(model, part)
            free, estimable = _estimable(gram(part, basis.working, model.weight)[0])
            own = replace(model, rows=part, outcome=outcome, design=model.design.keeping(free[1:]))
            if outcome.size < 2:
                continue
            first = own.matching_intercepts(start[free[1:]], part)
            ascent, steps = own.maximise(first, start[free[1:]], options.iterations or MAX_ITERATIONS)
        point = ascent.point
        assert isinstance(point, CumulativePoint)
        own_alpha, _, own_beta = unpack(ascent.coefficients, own.intercepts)
        inverse, usable = point.factor.inverse(), estimable[1:][free[1:]]
        response = point.factor.sensitivity + constant[free[1:]]
        spread = np.interp(own_alpha, own_alpha[point.factor.knots], ((response @ inverse) * response).sum(axis=1))
        spread += point.factor.chain.inverse_diagonal()
        if ascent.ending is Ending.PLATEAU and ascent.previous is not None:
            usable &= inverse.diagonal() < GROWING * ascent.previous.factor.variances()
            estimable[0] &= bool(np.median(np.abs(point.direction[: own.intercepts])) < _STILL)
        elif ascent.ending is not Ending.CONVERGED:
            failures += 1
            continue
        used = np.flatnonzero(free[1:])[usable]
        beta[used] += own_beta[usable]
        covariance[np.ix_(used, used)] += inverse[np.ix_(usable, usable)]
        users[used] += 1
        history.append(replace(steps[-1], kind="subset", coefficients=beta / np.maximum(users, 1), loss=None))
        if estimable[0]:  # the K-vector's entry: the subset's intercept in force at each level within its range
            covered, repeats = slice(levels[0], levels[-1]), np.diff(levels)
            alpha[covered] += np.repeat(own_alpha, repeats)
            variance[covered] += np.repeat(spread, repeats)
            voters[covered] += 1
    if not (users.all() and voters.any()):
        lost = listing(np.array(model.design.names, object)[users == 0]) or "the intercepts"
        raise SqlglmError(f"No subset can estimate {lost}. Lower subsets=, merge rare levels, or use method='exact'.")
    notes = tuple("aliased" if aliased else None for aliased in basis.aliased)
    failed = f"{failures} of the {count} subsets did not converge, and are left out. Lower subsets=."
    warnings = [failed] if failures else []
    remarks = (f"The estimates are averages over {count} subsets.",)
    return CumulativeEstimate(
        beta / users, covariance / np.outer(users, users), *_combined(alpha, variance, voters), None,
        Diagnosis(True, notes, tuple(warnings)), history, remarks=remarks,
    )  # fmt: skip


def _assign(model: Cumulative, count: int, seed: int) -> Rows:
    """The rows, stored with their subsets. The K least outcomes go one to a subset, and so do the K greatest."""
    rows, draw = model.rows.with_uniform(seed, "subsets")
    names = columns_of([model.design.linear(np.ones(model.design.size)), model.weight, model.offset, model.outcome.key])
    inputs = rows.project({**{name: column(name) for name in names}, "outcome": model.outcome.key, "draw": draw})
    ranked = select({**ALL, "place": "ROW_NUMBER() OVER (ORDER BY outcome ASC, draw ASC)"}, inputs)
    end = f"CASE WHEN place <= {count} THEN 0 WHEN place > {(rows.size or 0) - count} THEN 1 ELSE 2 END"
    dealt = select({**named(names), "subset": f"ROW_NUMBER() OVER (ORDER BY {end} ASC, draw ASC) % {count}"}, ranked)
    return rows.stored(dealt, "dividing the rows")


def _own_levels(model: Cumulative, part: Rows) -> tuple[Outcome, Array]:
    """The subset's outcome, and the position of each of its levels among those of all the rows."""
    found = distinct_outcome(part, model.outcome.key, model.weight, noisy=False)
    levels, level = np.unique(model.outcome.level[np.searchsorted(model.outcome.keys, found.keys)], return_inverse=True)
    return Outcome(
        found.key, found.keys, level, model.outcome.values[levels], np.bincount(level, found.weights)
    ), levels


def _estimable(squares: Array) -> tuple[Array, Array]:
    """The independent columns; and those whose coefficients keep their meaning when the others are left out."""
    free = independent(squares)
    estimable, norms = free.copy(), np.sqrt(squares.diagonal())
    for lacking in np.flatnonzero(~free & (norms > 0)):
        estimable &= np.abs(regress(squares, int(lacking), free)) * norms < _NO_PART * norms[lacking]
    return free, estimable


def _combined(alpha: Array, variance: Array, voters: Array) -> tuple[Array, Array]:
    """The averages, made monotone outwards from where the most subsets contribute."""
    known, everywhere = np.flatnonzero(voters), np.arange(len(alpha))
    alpha = np.interp(everywhere, known, alpha[known] / voters[known])
    best = np.flatnonzero(voters == voters.max())
    middle = best[len(best) // 2]
    ordered = np.concatenate([np.minimum.accumulate(alpha[middle::-1])[:0:-1], np.maximum.accumulate(alpha[middle:])])
    return ordered, np.interp(everywhere, known, variance[known] / voters[known] ** 2)
