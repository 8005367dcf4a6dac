"""Terms are chosen here as by R's step, but without refitting every candidate.

One pass over all the columns at the current fit gives a quadratic model of the likelihood, and so a score or
Wald estimate of every neighbour's criterion. A neighbour is refitted only if the most that this estimate can be
off by would let it win.

With exact=False the search is that of Zheng, Li and Yang (2024, section 3.3), which fits every candidate by RASMR.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sqlglm.algebra import Array
from sqlglm.errors import SqlglmError
from sqlglm.estimators.data.dataset import Dataset
from sqlglm.estimators.fitter.likelihood import Fit, as_subclass
from sqlglm.estimators.fitter.recording import NEAR_ENOUGH
from sqlglm.estimators.fitter.setup import Setup
from sqlglm.estimators.glm.setup import FamilySetup
from sqlglm.estimators.methods import prepare, prepare_by_method, with_selection_delta
from sqlglm.estimators.representatives.blocks import RepresentedFit
from sqlglm.estimators.representatives.setup import RepresentedSetup
from sqlglm.estimators.selection.candidates import SCREENED_OUT, Candidate, criterion_of, with_candidates
from sqlglm.estimators.selection.cross_validation import folds_of, mean_loss, validate, validate_published
from sqlglm.estimators.selection.folds import Folds
from sqlglm.estimators.selection.scope import Scope, Subset, columns_in
from sqlglm.estimators.selection.screening import screen_terms
from sqlglm.formula.centring import uncentring
from sqlglm.options import Options
from sqlglm.options.checks import GivenStart
from sqlglm.record import APPROXIMATE, NOT_CONVERGED, Record
from sqlglm.solvers.linear import DEPENDENT, System, pivots_in_order
from sqlglm.solvers.newton import Ending, Point

_TIE = 1e-7  # Criteria this close differ only by rounding.
_DOUBTFUL_RANK = 1e-9  # A pivot under this leaves the count of parameters in doubt, so the neighbour is refitted.
_LOSS_MARGIN = 1e-9  # This share of the loss is taken off a best case, to allow for rounding.


@dataclass(frozen=True)
class _Trial:
    setup: Setup
    fit: Fit


@dataclass(frozen=True)
class _Forecast:
    """A forecast has the least criterion that a model could have if it were refitted, and a start for that refit."""

    best_case: float
    start: Array | None = None  # in the whole formula's centred columns


def choose_terms(data: Dataset, options: Options) -> Record:
    """Return the record of the model with the best criterion, by a stepwise search or among all subsets of terms."""
    scope, direction = Scope(data), options.direction or "both"
    if direction == "subsets" and not options.screen:
        scope.subsets(scope.everything)  # refuse too many before any fitting
    whole = prepare_by_method(data, options)
    among, partition = scope.everything, whole.passes.partition if isinstance(whole, RepresentedSetup) else None
    if options.screen:
        if not (isinstance(whole, FamilySetup) and whole.likelihood.is_dense):
            raise SqlglmError(
                "A CPM or absorbed effects have no representatives to screen terms on. Leave out screen=."
            )
        among = screen_terms(whole, scope, options, partition)
    if options.is_published:
        selector: _Selector = _RepresentedSelector(whole, scope, with_selection_delta(data, options))
    else:
        method = "irls" if isinstance(whole, FamilySetup) else None
        selector = _Selector(whole, scope, replace(options, method=method, partition=None))
    current = frozenset() if direction == "forward" else among
    if direction == "subsets":
        current = selector.best(current, scope.subsets(among))
    while direction != "subsets":
        neighbours = [] if direction == "forward" else scope.removals(current)
        neighbours += [] if direction == "backward" else scope.additions(current, among)
        previous, current = current, selector.best(current, list(filter(scope.has_columns, neighbours)))
        if current == previous:
            break
    if isinstance(selector, _RepresentedSelector) and options.screen is True and selector.criterion != "cv":
        selector.check_screening(scope.additions(current, scope.everything - among))
    fitted = selector.fit(current)
    remarks = [f"Screening left {len(among)} of {len(scope.terms)} terms."] if options.screen else []
    remarks += [f"The partition is {partition.text}."] if partition else []
    record = fitted.setup.record(fitted.fit, selector.options)
    record = replace(record, remarks=(*remarks, *record.remarks), warnings=(*record.warnings, *selector.doubts()))
    return with_candidates(record, list(selector.tried.values()), selector.tried[current], selector.criterion)


def _widened(point: Point, keep: Array) -> Point:
    """Return the point over all the columns, with zeros for those that the mask `keep` leaves out."""
    coefficients, score, curvature = np.zeros(len(keep)), np.zeros(len(keep)), np.zeros((len(keep), len(keep)))
    coefficients[keep], score[keep], curvature[np.ix_(keep, keep)] = (
        point.coefficients,
        point.score,
        point.system.matrix,
    )
    return Point(coefficients, point.loss, score, System(curvature), point.dispersion)


def _clearly_independent(curvature: Array) -> Array | None:
    """Return which columns are not empty, if all of those are far from dependent; and otherwise None.

    Leaving out columns only raises the others' pivots, so no subset of those needs its own checked.
    """
    is_present = curvature.diagonal() != 0
    return is_present if (pivots_in_order(curvature)[is_present] >= _DOUBTFUL_RANK).all() else None


class _Selector:
    """A selector compares subsets of a formula's terms, and refits only those whose forecast could win."""

    def __init__(self, whole: Setup, scope: Scope, options: Options) -> None:
        self.whole, self.scope, self.options = whole, scope, options
        self.criterion = criterion_of(whole, options)
        self.design = whole.basis.centred
        self.likelihood = replace(whole.likelihood, design=self.design)
        self.owners = scope.owners(self.design)
        self.to_reported = uncentring(self.design)
        self.tried: dict[Subset, Candidate] = {}
        self.scored: set[Subset] = set()  # those of `tried` whose figures come from a fit, and not from a forecast
        self.fitted: dict[Subset, _Trial] = {}
        self.step, self.link = (
            0,
            whole.response.family.link.name if isinstance(whole, FamilySetup) else options.link or "logit",
        )
        # With no intercept, taking a factor out changes how the others are coded.
        has_intercepts = all(part.intercept for part in scope.data.formula.parts)
        is_by_maximum = self.criterion != "cv" and not options.is_published
        self.can_forecast = is_by_maximum and whole.likelihood.is_dense and has_intercepts

    @cached_property
    def folds(self) -> Folds:
        """Return the folds, which are dealt once since a view's rows might come in another order the next time."""
        return folds_of(self.whole, self.options)

    def best(self, current: Subset, neighbours: Sequence[Subset]) -> Subset:
        """Return the neighbour with the least criterion, or the current model if none is better."""
        best, least = current, self.score(current) if self.scope.has_columns(current) else math.inf
        self.step += 1
        point = (
            self._everything_at(current, all(map(current.issuperset, neighbours)))
            if self.can_forecast and neighbours
            else None
        )
        is_clear = None if point is None else _clearly_independent(point.system.matrix)
        forecasts = {subset: self._forecast(point, subset, is_clear) for subset in neighbours}
        for subset in sorted(forecasts, key=lambda subset: forecasts[subset].best_case):
            if forecasts[subset].best_case > least:
                break
            score = self.score(subset, forecasts[subset].start)
            simpler = (len(subset), sorted(subset)) < (len(best), sorted(best))  # the later aliased term goes, as in R
            if score < least - _TIE or (score <= least + _TIE and simpler):
                best, least = subset, score
            self.fitted = {each: fitted for each, fitted in self.fitted.items() if each == best}
        return best

    def score(self, subset: Subset, start: Array | None = None) -> float:
        """Return the criterion of the model with these terms, fitting it if that has not been done."""
        if subset not in self.scored:
            self.tried[subset] = self._judged(subset, self.fit(subset, start))
            self.scored.add(subset)
        return self.tried[subset].score(self.criterion, self.likelihood.n_obs, self.options.loss_sign)

    def fit(self, subset: Subset, start: Array | None = None) -> _Trial:
        """Return the fit of the model with these terms. `start` is in the whole formula's centred columns."""
        if subset not in self.fitted:
            shared = (self.whole.response, self.whole.shared) if isinstance(self.whole, FamilySetup) else (None, None)
            setup = prepare(self.scope.dataset(subset), self.options, *shared)
            guess = None
            if start is not None:
                by_term = dict(zip(self.design.names, self.to_reported @ start, strict=True))
                guess = setup.basis.working_coefficients(
                    GivenStart(by_term, of_model=True).values_for(setup.basis.centred.names)
                )
            self.fitted[subset] = self._solved(setup, guess)
        return self.fitted[subset]

    def doubts(self) -> list[str]:
        """Return the warnings about the search as a whole, once it has ended."""
        return []

    def _solved(self, setup: Setup, guess: Array | None) -> _Trial:
        return _Trial(setup, setup.maximum(guess=guess))

    def _judged(self, subset: Subset, fitted: _Trial) -> Candidate:
        """Return a fitted model as a candidate, with its cross-validated loss if that is the criterion."""
        setup, ascent, cv = fitted.setup, fitted.fit.ascent, None
        if self.criterion == "cv":
            cv = mean_loss(validate(setup, self.folds, ascent.coefficients, self.options))
        note = None if ascent.ending in (Ending.CONVERGED, Ending.PLATEAU) else NOT_CONVERGED
        return replace(self._candidate(subset, setup.parameters, ascent.loss), cv=cv, note=note)

    def _candidate(self, subset: Subset, parameters: int, loss: float) -> Candidate:
        formula, link = self.scope.dataset(subset).formula.text, self.link
        return Candidate(formula, link, parameters, self.whole.log_likelihood(float(loss)), step=self.step)

    def _everything_at(self, subset: Subset, only_removals: bool) -> Point | None:
        """Return the point over all the formula's columns at this subset's fit, or None if it cannot forecast."""
        fitted = self.fit(subset)
        basis, keep = fitted.setup.basis, columns_in(self.owners, subset)
        regular = fitted.fit.ascent.ending is Ending.CONVERGED and not fitted.fit.likelihood.infinite
        if not regular or list(basis.centred.names) != list(np.array(self.design.names, object)[keep]):
            return None
        if (
            only_removals
            and basis.working is basis.centred
            and set(basis.centred.predictors) <= set(self.design.predictors)
        ):
            return _widened(fitted.fit.ascent.point, keep)  # its own last pass has all that is needed
        by_term = dict(zip(basis.centred.names, basis.to_reported @ fitted.fit.ascent.coefficients, strict=True))
        reported = np.array([by_term.get(name, 0.0) for name in self.design.names])
        point = self.likelihood.evaluate(self.to_reported.solve(reported), inference=False)
        return point if point.valid else None

    def _forecast(self, point: Point | None, subset: Subset, is_clear: Array | None) -> _Forecast:
        """Return the best criterion that a subset of terms could have, and a start for its fit, without fitting it.

        Both come from the quadratic model at `point`; with no point, nothing is ruled out. The subset is listed among
        the candidates with `exact` false. `is_clear` marks any columns that are known to be linearly independent.
        """
        if subset in self.scored:
            return _Forecast(self.score(subset))
        if point is None:
            return _Forecast(-math.inf)
        keep, curvature = columns_in(self.owners, subset), point.system.matrix
        is_regular = is_clear is not None and is_clear[keep].all()
        pivots = np.ones(keep.sum()) if is_regular else pivots_in_order(curvature[np.ix_(keep, keep)])
        keep[keep] = pivots > DEPENDENT
        step = np.where(keep, 0, -point.coefficients)
        step[keep] = System(curvature[np.ix_(keep, keep)]).solve((point.score - curvature @ step)[keep])
        change = float(step @ (curvature @ step - 2 * point.score))
        parameters = int(keep.sum()) + (1 if self.likelihood.estimates_dispersion else 0)
        self.tried[subset] = replace(
            self._candidate(subset, parameters, self._at_least_zero(point.loss + change)), exact=False
        )
        if pivots.min() < _DOUBTFUL_RANK:
            return _Forecast(-math.inf)
        lowest = self._at_least_zero(point.loss + change * self._leeway(step, change) - _LOSS_MARGIN * abs(point.loss))
        best_case = replace(self.tried[subset], log_likelihood=self.whole.log_likelihood(float(lowest)))
        return _Forecast(best_case.score(self.criterion, self.likelihood.n_obs), point.coefficients + step)

    def _at_least_zero(self, loss: float) -> float:
        return max(loss, 0) if self.likelihood.estimates_dispersion else loss

    def _leeway(self, step: Array, change: float) -> float:
        """Return the least share of a forecast rise in the loss, or the greatest multiple of a fall, that can happen.

        A row's weight changes by at most a factor of exp(s) when its linear predictor moves by s.
        """
        tolerance = self.likelihood.tolerance
        if tolerance.quadratic:
            return 1.0
        shift = max(self.likelihood.shift(step), 1e-3) if tolerance.unitless else 3.0
        family = self.whole.response.family if isinstance(self.whole, FamilySetup) else None
        shift *= 1 if family and family.is_glm else 3  # A mixture's weights change faster.
        if change > 0 and family and family.estimates_scale:  # The scale would widen, and so weigh every row less.
            shift += 3 * change / self.whole.total_weight
        signed = -shift if change > 0 else min(shift, 50)
        return 2 * (math.expm1(signed) - signed) / signed**2


class _RepresentedSelector(_Selector):
    """This selector fits every candidate by RASMR as published, on the one partition that `whole` holds."""

    whole: RepresentedSetup
    n_far = 0  # how many candidates have a fit, to all the rows or without a fold, that ended far from its maximum

    def _solved(self, setup: Setup, guess: Array | None) -> _Trial:
        setup = as_subclass(RepresentedSetup, setup, passes=self.whole.passes)
        with setup.likelihood.rows.engine.scope():  # This drops the copy of the rows that the fit stores.
            return _Trial(setup, setup.solve(self.options))

    def _judged(self, subset: Subset, fitted: _Trial) -> Candidate:
        setup, fit, cv = fitted.setup, fitted.fit, None
        assert isinstance(setup, FamilySetup) and isinstance(fit, RepresentedFit)
        is_far = not fit.ascent.point.distance <= NEAR_ENOUGH
        if self.criterion == "cv":
            losses, far_folds = validate_published(setup, self.folds, fit.ascent.coefficients, self.options)
            cv, is_far = mean_loss(losses), is_far or bool(far_folds)
        self.n_far += is_far
        note = NOT_CONVERGED if fit.doubts else APPROXIMATE if is_far else None
        found = self._candidate(subset, setup.parameters, fit.ascent.loss)
        return replace(found.on_representatives(setup, fit), cv=cv, note=note)

    def check_screening(self, larger: Sequence[Subset]) -> None:
        """List among the candidates these models, each of which adds to the chosen one a term that screening removed.

        Means show only part of a term's effect, so the likelihood of the rows may prefer one of them.
        """
        self.step += 1
        for subset in larger:
            self.score(subset)
            self.tried[subset] = self.tried[subset].noting(SCREENED_OUT)
            del self.fitted[subset]

    def doubts(self) -> list[str]:
        if not self.n_far:
            return []
        return [
            f"For {self.n_far:,} of the {len(self.tried):,} candidates, a fit from representatives ended over "
            f"{NEAR_ENOUGH} standard errors from the maximum likelihood estimate, so a better model may have been "
            "passed over. Their notes in candidates say which. Use a partition that divides the rows by every "
            "predictor, more iterations, or exact=True."
        ]
