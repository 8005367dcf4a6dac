"""This module averages cumulative probability models of subsets of the rows (Li, Chen and Shepherd, section 2.2)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sqlglm.algebra import ONE, Array, column, columns_of, integer
from sqlglm.errors import SqlglmError, listing
from sqlglm.estimators.data.basis import gram
from sqlglm.estimators.fitter.diagnosis import GROWING, Diagnosis, term_notes
from sqlglm.estimators.fitter.recording import Estimates, with_route
from sqlglm.estimators.fitter.sandwich import Errors
from sqlglm.formula.design import Block
from sqlglm.kinds.ordinal.intercepts import intercept_variances
from sqlglm.kinds.ordinal.likelihood import CumulativeLikelihood
from sqlglm.kinds.ordinal.setup import CumulativeSetup
from sqlglm.options import Options
from sqlglm.passes.rows import Rows
from sqlglm.record import Record
from sqlglm.solvers.linear import Eliminated, independent, regress
from sqlglm.solvers.newton import Ending
from sqlglm.translation.trees import ALL, named, select

_SUBSET_ROWS, _MOST_SUBSETS = 100_000, 100  # The default number of subsets follows from these.
_SETTLED_STEP = 1e-3  # Intercepts whose median step is under this are not running off with a separated term.
_NEGLIGIBLE_SHARE = 1e-6  # A column that gives under this share of a dependent column is not in the dependence.


class DividedSetup(CumulativeSetup):
    """This setup estimates a cumulative probability model by averaging its fits to subsets of the rows."""

    def estimate(self, options: Options) -> Record:
        return _divide_and_combine(self, options)


def _divide_and_combine(setup: CumulativeSetup, options: Options) -> Record:
    """Return the record of the subsets' averaged estimates. A subset gives none for a level it lacks or separates."""
    model, basis, start = setup.likelihood, setup.basis, setup.coarse_fit()
    size, columns = model.rows.size or 0, model.design.size
    count = options.subsets or int(np.clip(size // _SUBSET_ROWS, 2, _MOST_SUBSETS))
    if size < count * 2 * (columns + 2):
        raise SqlglmError(
            f"{size:,} rows are too few for {count:,} subsets and {columns:,} coefficients. Lower subsets=."
        )
    rows, constant = _assign(model, count, options.seed or 0), basis.to_reported[[0]].toarray()[0]
    ones = Block(0, (), (), np.asarray(columns), ONE, None)
    with_ones = replace(model.design, blocks=(*model.design.blocks, ones), names=(*model.design.names, ""))
    ones_first = np.roll(range(columns + 1), 1)
    sums, covariance, users = np.zeros(columns), np.zeros((columns, columns)), np.zeros(columns)
    intercepts, variances, voters = (np.zeros(model.outcome.size - 1) for _ in range(3))
    history, failures = [], 0
    for subset in range(count):
        model.rows.monitor.announce(f"subset {subset + 1} of {count}")
        with rows.engine.scope():
            part = rows.where(column("subset").equals(integer(subset))).keep({}, "")
            outcome, levels = model.outcome.on(part, model.weight)
            free, estimable = _estimable(gram(part, with_ones, model.weight)[0][np.ix_(ones_first, ones_first)])
            own, free = replace(model, rows=part, outcome=outcome, design=model.design.keeping(free[1:])), free[1:]
            if outcome.size < 2:
                continue
            fit = replace(setup, likelihood=own, sample=part, sampling_weight=ONE).maximum(
                options.iterations, start[free]
            )
        ascent, system = fit.ascent, fit.ascent.point.system
        assert isinstance(system, Eliminated)
        inverse, usable = system.inverse(), estimable[1:][free]
        if ascent.ending is Ending.PLATEAU and ascent.previous is not None:
            usable &= inverse.diagonal() < GROWING * ascent.previous.system.variances()
            estimable[0] &= bool(np.median(np.abs(ascent.point.direction[own.design.size :])) < _SETTLED_STEP)
        elif ascent.ending is not Ending.CONVERGED:
            failures += 1
            continue
        used = np.flatnonzero(free)[usable]
        sums[used] += ascent.coefficients[usable]
        covariance[np.ix_(used, used)] += inverse[np.ix_(usable, usable)]
        users[used] += 1
        history.append(replace(fit.history[-1], method="subset", coefficients=sums / np.maximum(users, 1), loss=None))
        if estimable[0]:  # the K-vector's entry: the subset's intercept in force at each level within its range
            covered = slice(levels[0], levels[-1])
            repeats = np.diff(levels)
            found = own.intercepts(ascent.parameters)[0]
            intercepts[covered] += np.repeat(found, repeats)
            variances[covered] += np.repeat(intercept_variances(system, found, constant[free]), repeats)
            voters[covered] += 1
    if not (users.all() and voters.any()):
        lost = listing(np.array(model.design.names, object)[users == 0]) or "the intercepts"
        raise SqlglmError(f"No subset can estimate {lost}. Lower subsets=, merge rare levels, or use method='exact'.")
    warning = f"{failures} of the {count} subsets did not converge, and are left out. Lower subsets=."
    diagnosis = Diagnosis(True, term_notes(basis, converged=True), (warning,) if failures else ())
    errors = Errors(covariance / np.outer(users, users), 1.0, (f"The estimates are averages over {count} subsets.",))
    record = setup.record_from(Estimates(sums / users, None, diagnosis, history), errors, options)
    return with_route(
        setup.with_intercepts(record, sums / users, *_combined(intercepts, variances, voters), {}), setup.data
    )


def _assign(model: CumulativeLikelihood, count: int, seed: int) -> Rows:
    """Return the rows, stored with a column `subset` that deals them at random into `count` subsets.

    The `count` least outcomes go one to each subset, and so do the `count` greatest.
    """
    rows, draw = model.rows.with_lasting_ids().with_uniform(seed, "subsets")
    names = columns_of(
        [model.design.linear(np.ones(model.design.size)), model.weight, *model.offsets, model.outcome.key]
    )
    inputs = rows.project({**{name: column(name) for name in names}, "outcome": model.outcome.key, "draw": draw})
    ranked = select({**ALL, "place": "ROW_NUMBER() OVER (ORDER BY outcome ASC, draw ASC)"}, inputs)
    end = f"CASE WHEN place <= {count} THEN 0 WHEN place > {(rows.size or 0) - count} THEN 1 ELSE 2 END"
    dealt = select({**named(names), "subset": f"ROW_NUMBER() OVER (ORDER BY {end} ASC, draw ASC) % {count}"}, ranked)
    return rows.stored(dealt, "dividing the rows")


def _estimable(squares: Array) -> tuple[Array, Array]:
    """Return masks of the independent columns, and of the estimable ones, given their Gram matrix `squares`.

    A column is estimable if its coefficient keeps its meaning when the dependent columns are left out.
    """
    free = independent(squares)
    estimable, norms = free.copy(), np.sqrt(squares.diagonal())
    for lacking in np.flatnonzero(~free & (norms > 0)):
        estimable &= np.abs(regress(squares, int(lacking), free)) * norms < _NEGLIGIBLE_SHARE * norms[lacking]
    return free, estimable


def _combined(intercepts: Array, variance: Array, voters: Array) -> tuple[Array, Array]:
    """Return the averaged intercepts and their variances, from their sums over the `voters` subsets that gave each.

    Any that no subset gave are interpolated. The intercepts are made monotone outwards from where the most subsets
    contribute.
    """
    known, everywhere = np.flatnonzero(voters), np.arange(len(intercepts))
    intercepts = np.interp(everywhere, known, intercepts[known] / voters[known])
    best = np.flatnonzero(voters == voters.max())
    middle = best[len(best) // 2]
    ordered = np.concatenate(
        [np.minimum.accumulate(intercepts[middle::-1])[:0:-1], np.maximum.accumulate(intercepts[middle:])]
    )
    return ordered, np.interp(everywhere, known, variance[known] / voters[known] ** 2)
