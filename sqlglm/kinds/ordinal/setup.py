"""This module takes a cumulative probability model (Li, Chen and Shepherd) from its dataset to its record."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pyarrow as pa

from sqlglm.algebra import ONE, ZERO, Array, Expr, column, lookup, search
from sqlglm.errors import SmallGroup, SqlglmError, Unfittable, listing
from sqlglm.estimators.data.basis import DOUBTFUL, centred_basis, gram, independent_basis
from sqlglm.estimators.data.checksums import checksum_terms
from sqlglm.estimators.data.constants import by_level
from sqlglm.estimators.data.dataset import Dataset
from sqlglm.estimators.data.pilot import draw_pilot, pilot_size
from sqlglm.estimators.data.response import constant_response
from sqlglm.estimators.data.specification import specify
from sqlglm.estimators.data.variables import FREQUENCY, RESPONSE, WEIGHTS
from sqlglm.estimators.fitter.iteration import Start, newton_fit
from sqlglm.estimators.fitter.likelihood import Fit, Likelihood
from sqlglm.estimators.fitter.penalised import varying_basis
from sqlglm.estimators.fitter.recording import Estimates
from sqlglm.estimators.fitter.setup import NO_AUC, Setup
from sqlglm.estimators.glm.setup import check_enough_rows
from sqlglm.families.links import LINKS, Distribution
from sqlglm.formula.design import level_name
from sqlglm.kinds.ordinal.intercepts import intercept_errors
from sqlglm.kinds.ordinal.likelihood import CumulativeLikelihood, packed
from sqlglm.kinds.ordinal.outcomes import Outcome, binned_outcome, count_distinct, distinct_outcome, rounded_outcome
from sqlglm.kinds.ordinal.predictions import expected_outcome
from sqlglm.options import CPM, Options
from sqlglm.passes.rows import Rows
from sqlglm.record import Record, Scale, Specification
from sqlglm.solvers.linear import Eliminated, independent
from sqlglm.solvers.newton import Point, maximise

METHODS_TAKING = {"levels": ("bin", "round", "significant"), "subsets": ("divide",)}  # Only they take each option.
MAX_EXACT_LEVELS = 5_000_000
_DEFAULT_LEVELS = 10_000  # An outcome is binned or rounded to this many levels, as in the paper.
_COARSE_BINS, _COARSE_ITERATIONS = 24, 12  # The coarse fit only gives a start, so it needs few of either.
_ROUGH_SHIFT = 0.1  # The coarse fit ends once a step moves the etas and the intercepts by less than this.


@dataclass(frozen=True, kw_only=True)
class CumulativeSetup(Setup):
    """This setup is a cumulative probability model that is ready to be fitted."""

    likelihood: CumulativeLikelihood
    sample: Rows  # the pilot, or all the rows
    sampling_weight: Expr  # of a pilot row
    seen: Array  # the working columns that the pilot can estimate
    method: str
    remarks: list[str]
    warnings: list[str]
    hidden: ClassVar[int] = 1

    def maximum(self, iterations: int | None = None, guess: Array | None = None) -> Fit:
        likelihood = self.likelihood
        point = likelihood.evaluate(self.start(likelihood, self.coarse_fit() if guess is None else guess))
        point = point if point.valid else likelihood.evaluate(self.start(likelihood))
        return newton_fit(Start(likelihood, iterations).at(point))

    def start(self, likelihood: Likelihood, coefficients: Array | None = None) -> Array:
        assert isinstance(likelihood, CumulativeLikelihood)
        coefficients = np.zeros(likelihood.design.size) if coefficients is None else coefficients
        likelihood = replace(likelihood, weight=self.likelihood.weight)  # which is the sample's, unlike a fold's
        return packed(coefficients, likelihood.matching_intercepts(coefficients, self.sample, self.sampling_weight))

    def coarse_fit(self) -> Array:
        """Return starting coefficients, from a rough fit to the pilot sample with its outcome in a few bins."""
        whole, weight = self.likelihood, self.likelihood.weight * self.sampling_weight
        outcome, coefficients = whole.outcome, np.zeros(whole.design.size)
        shares = np.cumsum(outcome.weights)[outcome.level] / outcome.weights.sum()
        last_keys = np.unique(np.searchsorted(shares, np.arange(1, _COARSE_BINS) / _COARSE_BINS, side="right") - 1)
        cuts = outcome.keys[last_keys[last_keys >= 0]].astype(float)
        coarse = distinct_outcome(self.sample, search(outcome.key, cuts), weight, noisy=False)
        if coarse.size < 2 or not self.seen.any():
            return coefficients
        small = replace(whole, rows=self.sample, weight=weight, outcome=coarse, design=whole.design.keeping(self.seen))

        def is_near(point: Point, _: Point | None) -> bool:
            return small.moved(point) < _ROUGH_SHIFT or point.gain < small.row_loss

        start = small.evaluate(
            packed(coefficients[self.seen], small.matching_intercepts(coefficients[self.seen], self.sample))
        )
        if start.valid:
            coefficients[self.seen] = maximise(
                small.evaluate, start, is_near, iterations=_COARSE_ITERATIONS
            ).coefficients
        return coefficients

    @property
    def prior_weight(self) -> Expr:
        return self.data.optional(WEIGHTS)

    def null_deviance(self) -> float:
        """Return the deviance with no coefficients. Without an offset, each level's probability is then its share."""
        whole, weights = self.likelihood, self.likelihood.outcome.weights
        if whole.offsets[0] is ZERO:
            return -2 * float(weights @ np.log(weights / weights.sum()))
        null = replace(whole, design=whole.design.keeping(np.zeros(whole.design.size, bool)), constraint=None)
        return float(replace(self, likelihood=null).maximum(guess=np.zeros(0)).ascent.loss)

    @property
    def _labels(self) -> list[str]:
        """Return the outcome's levels in order if they are text, and otherwise none."""
        return [level_name(level) for level in self.data.levels.get(RESPONSE, ()) if isinstance(level, str)]

    @property
    def _numbers(self) -> Array | None:
        """Return the number for each level of an outcome that is a factor, or else None. Labels count from 1."""
        if RESPONSE not in self.data.levels:
            return None
        return np.arange(len(self._labels)) + 1.0 if self._labels else np.array(self.data.levels[RESPONSE], float)

    def _values(self, outcome: Outcome) -> Array:
        """Return the number that stands for each of this outcome's levels in the model's means and tables."""
        return outcome.values if self._numbers is None else self._numbers[outcome.values.astype(int)]

    @property
    def _y(self) -> Expr:
        """Return a row's outcome as a number, which for a factor is the number that stands for its level."""
        return column(RESPONSE) if self._numbers is None else lookup(self._numbers, column(RESPONSE))

    def held_out(self, trained: Likelihood, parameters: Array, rows: Rows, loss: str | None) -> tuple[Rows, Expr]:
        assert isinstance(trained, CumulativeLikelihood)
        if loss == "auc":
            raise SqlglmError(NO_AUC)
        if loss in ("squared_error", "absolute_error"):
            intercepts, values = trained.intercepts(parameters)[0], self._values(trained.outcome)
            error = self._y - expected_outcome(trained.link, values, intercepts, trained.eta(parameters))
            return rows, error**2 if loss == "squared_error" else abs(error)
        if trained.outcome.size < self.likelihood.outcome.size:
            raise Unfittable(
                "too few rows",
                "Some level of the outcome lies in only one fold, so the fit to the others gives it no chance. Merge "
                "rare levels; or give loss='squared_error'.",
            )
        rows, terms, _ = replace(self.likelihood, rows=rows).located(parameters, [])
        return rows, terms.log_probability * (-1 if loss == "log_loss" else -2)

    def specification(self, estimates: Estimates) -> Specification:
        field, labels = self.data.scan.fields[RESPONSE], self._labels
        text = (
            by_level(field.variable.text, {label: str(place) for place, label in enumerate(labels, 1)})
            if labels
            else field.variable.text
        )
        specification = specify(
            self.data, self.basis, CPM, self.likelihood.link.name, {}, text, self.data.optional_text(WEIGHTS)
        )
        return replace(
            specification, scale=Scale(field.type.kind, float(self._values(self.likelihood.outcome)[-1]), tuple(labels))
        )

    def with_own_tables(self, record: Record, fit: Fit, meat: Array | None) -> Record:
        assert isinstance(fit.ascent.point.system, Eliminated)
        intercepts = self.likelihood.intercepts(fit.ascent.parameters)[0]
        variances, columns, covariance = np.full(len(intercepts), np.nan), dict[str, pa.Array](), tuple[float, ...]()
        if fit.likelihood.constraint is None:
            variances, columns, covariance = intercept_errors(
                self.likelihood, fit.ascent.point.system, intercepts, self.basis, meat
            )
        record = replace(record, intercept_covariance=covariance)
        return self.with_intercepts(record, fit.ascent.coefficients, intercepts, variances, columns)

    def with_intercepts(
        self, record: Record, coefficients: Array, intercepts: Array, variances: Array, columns: dict[str, pa.Array]
    ) -> Record:
        """Return the record with its table of intercepts, and the ordinal model's own figures, remarks and checksums.

        `intercepts` are centred, `variances` are those of the reported ones, and `columns` are added to the table.
        """
        outcome, labels = self.likelihood.outcome, self._labels
        values = self._values(outcome)[:-1]
        table = {
            "y": values,
            "label": pa.array([labels[int(each) - 1] for each in values])
            if labels
            else pa.nulls(len(values), pa.string()),
            "alpha": intercepts - (self.basis.to_reported @ coefficients)[0],
            "std_error": np.sqrt(np.where(variances < 0, np.nan, variances)),
            "centred_alpha": intercepts,
        }
        terms = checksum_terms(self._y, self.likelihood.weight, record.merged_etas[0])
        return replace(
            record,
            method=self.method,
            figures={**record.figures, "null_deviance": self.null_deviance(), "n_levels": outcome.size},
            remarks=(f"The outcome has {outcome.size:,} levels.", *self.remarks, *record.remarks),
            warnings=(*self.warnings, *record.warnings),
            tables={"intercepts": pa.table(table | columns)},
            checksums=self.data.rows.sums(terms, "taking checksums"),
        )


def set_up_cumulative(data: Dataset, options: Options) -> CumulativeSetup:
    """Return a cumulative probability model of the data, ready to be fitted, or refuse options that do not suit one."""
    method, link = _method(options), LINKS[options.link or "logit"]
    if not isinstance(link, Distribution):
        raise SqlglmError(f"A CPM cannot use the {link.name} link. Use logit, probit, cloglog, loglog or cauchit.")
    for name in options.family_settings:
        raise SqlglmError(f"The option {name!r} does not apply to a CPM. Leave it out.")
    _check_outcome(data, method)
    # The intercepts are the model's own, so the design is coded with one, which is then taken out.
    data = data.with_intercept()
    weight, columns = data.optional(WEIGHTS) * data.optional(FREQUENCY), data.uncentred_design().size
    n_obs = (
        data.rows.sums({"n": column(FREQUENCY)}, "counting")["n"]
        if FREQUENCY in data.scan.fields
        else data.profile.size
    )
    if not options.penalty:
        check_enough_rows(data, columns, n_obs)
    size = pilot_size(data, columns)
    sample, sampling_weight = (data.rows, ONE) if size is None else draw_pilot(data, None, size, options.seed or 0)
    basis = centred_basis(data, data.equations, sample, in_products=not options.penalty)
    basis = varying_basis(basis, data, weight) if options.penalty else basis
    seen = independent(gram(sample, basis.working, weight * sampling_weight)[0], DOUBTFUL) | bool(options.penalty)
    if not seen.all():
        basis = independent_basis(basis, data.rows, weight)
        seen = independent(gram(sample, basis.working, weight * sampling_weight)[0], DOUBTFUL)
    (outcome, method, remarks, warnings), basis = _outcome(data, weight, method, options), basis.without_intercept()
    total = float(outcome.weights.sum())
    likelihood = CumulativeLikelihood(
        rows=data.rows, design=basis.working, weight=weight, offsets=data.offsets, n_obs=n_obs,
        row_loss=min(1.0, total / data.profile.size), extents=basis.extents, link=link, outcome=outcome,
    )  # fmt: skip
    return CumulativeSetup(
        data=data, basis=basis, likelihood=likelihood, total_weight=total, sample=sample,
        sampling_weight=sampling_weight, seen=seen[1:], method=method, remarks=remarks, warnings=warnings,
    )  # fmt: skip


def _method(options: Options) -> str | None:
    """Return the method that the options name or imply, or None. Refuse a levels= or subsets= that it cannot take."""
    method = options.method or ("bin" if options.levels else "divide" if options.subsets else None)
    for name, methods in METHODS_TAKING.items():
        if getattr(options, name) is not None and method not in methods:
            raise SqlglmError(f"The option {name!r} does not apply to method={method!r}. Use {' or '.join(methods)}.")
    return method


def _check_outcome(data: Dataset, method: str | None) -> None:
    field = data.scan.fields[RESPONSE]
    if len(data.formula.response) > 1:
        raise SqlglmError("A CPM has one outcome. Leave out cbind(), and give counts with frequency=.")
    if field.type.kind == "text" and field.variable.levels is None:
        raise SqlglmError(
            f"The outcome {field.name!r} is text, which has no order that a CPM can use. Give it one, as in "
            f"factor({field.variable.text}, levels = c('low', 'middle', 'high')), or make it an ENUM."
        )
    if method in ("round", "significant", "divide"):
        data.rows.need_single_rows(f"method={method!r}", "Use method='bin'.")
    if method in ("round", "significant") and (field.factor or field.type.kind in ("date", "timestamp")):
        raise SqlglmError(f"method={method!r} needs a numeric outcome. Use method='bin'.")


def _outcome(
    data: Dataset, weight: Expr, method: str | None, options: Options
) -> tuple[Outcome, str, list[str], list[str]]:
    """Return the outcome cut into levels, the method that was finally used, and the remarks and warnings on that."""
    rows, field, levels = data.rows, data.scan.fields[RESPONSE], options.levels or _DEFAULT_LEVELS
    y, remarks, warnings = column(RESPONSE), [], []
    if field.type.unordered:
        warnings.append(
            f"The outcome {field.name!r} is a categorical with no stated order, and is taken in the order "
            f"{listing(data.levels[RESPONSE])}. If that is wrong, so is the model. State it with ordered=True."
        )
    low, high = data.profile.ranges.get(RESPONSE, (0, len(data.levels.get(RESPONSE, ())) - 1))
    if method in (None, "exact"):
        try:
            rows.need_large_groups(y, f"Some level of the outcome {field.name!r}")
        except SmallGroup as error:
            if method or field.factor:
                raise SqlglmError(f"{error} Use method='bin'.") from None
            method = "bin"
            warnings.append(f"{error} So the outcome is binned. Pass method='bin' to choose this.")
    if method is None and data.profile.size > MAX_EXACT_LEVELS and count_distinct(rows, y) > MAX_EXACT_LEVELS:
        method = "bin"
        warnings.append(
            f"The outcome has more than {MAX_EXACT_LEVELS:,} distinct values, so it is binned to {levels:,} levels. "
            "That hardly changes the coefficients. Pass method='bin' to choose this, or method='exact' to insist."
        )
    if method == "bin":
        outcome = binned_outcome(rows, y, weight, levels, whole=field.factor or field.type.kind == "date")
        remarks.append(f"The outcome is binned to {outcome.size:,} levels.")
    elif method in ("round", "significant") and low < high:
        outcome, remark = rounded_outcome(rows, y, weight, levels, method == "significant", high - low)
        remarks.append(remark)
    else:
        outcome = distinct_outcome(rows, y, weight, noisy=field.type.kind == "float" and not field.factor)
    if outcome.size < 2:
        raise constant_response(
            data, "one value" if method in (None, "exact", "divide") else "one level, with these levels=,"
        )
    return outcome, method or "exact", remarks, warnings
