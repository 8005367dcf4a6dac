"""`cpm`: cumulative probability models (Li, Chen and Shepherd), from the source to the record."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sqlglm.algebra import ONE, Array, Expr, column, search
from sqlglm.errors import SmallGroup, SqlglmError, listing
from sqlglm.estimators.cpm.divide_and_combine import divide_and_combine
from sqlglm.estimators.cpm.likelihood import Cumulative, unpack
from sqlglm.estimators.cpm.outcomes import Outcome, binned_outcome, count_distinct, distinct_outcome, rounded_outcome
from sqlglm.estimators.cpm.recording import cpm_record, estimate_of
from sqlglm.estimators.cpm.sandwich import with_sandwich
from sqlglm.estimators.data.basis import DOUBTFUL, Basis, centred_basis, gram, independent_basis
from sqlglm.estimators.data.dataset import Dataset
from sqlglm.estimators.data.pilot import draw_pilot, pilot_size
from sqlglm.estimators.data.response import constant_response
from sqlglm.estimators.data.variables import FREQUENCY, RESPONSE, WEIGHTS
from sqlglm.estimators.fitter.iteration import MAX_ITERATIONS
from sqlglm.estimators.glm.setup import check_columns
from sqlglm.families.links import LINKS, Distribution
from sqlglm.options import Options
from sqlglm.passes.rows import Rows
from sqlglm.record import Record
from sqlglm.solvers.linear import independent

MAX_EXACT_LEVELS = 5_000_000
_LEVELS = 10_000  # to bin or round to, as in the paper
_COARSE, _COARSE_ITERATIONS = 24, 12  # the bins and steps of the fit that gives a start


@dataclass(frozen=True)
class Prepared:
    """A cumulative probability model that is ready to be fitted."""

    data: Dataset
    model: Cumulative
    basis: Basis
    sample: Rows  # the pilot, or all the rows
    sampling_weight: Expr  # a pilot row's weight
    seen: Array  # the working columns that the pilot can estimate
    n_obs: float
    method: str
    remarks: list[str]
    warnings: list[str]


def cpm_model(data: Dataset, options: Options) -> Record:
    if options.se in ("hc2", "hc3") or (options.is_robust and _method(options) == "divide"):
        raise SqlglmError(
            "A CPM's robust errors are 'robust' or 'hc1', and not for method='divide'. Choose those, or 'bin'."
        )
    ready = prepare_cpm(data, options)
    model, basis, data = ready.model, ready.basis, ready.data
    beta = _coarse_fit(model, ready.sample, ready.sampling_weight, ready.seen[1:])
    if ready.method == "divide":
        estimate = divide_and_combine(model, basis, beta, options)
    else:
        alpha = model.matching_intercepts(beta, ready.sample, ready.sampling_weight)
        ascent, history = model.maximise(alpha, beta, options.iterations or MAX_ITERATIONS)
        estimate = estimate_of(model, basis, ascent, history)
        if options.is_robust:
            estimate = with_sandwich(estimate, data, model, basis, ascent, ready.n_obs, options)
    remarks, warnings = (*ready.remarks, *estimate.remarks), (*ready.warnings, *estimate.warnings)
    return cpm_record(
        data, basis, model, replace(estimate, remarks=remarks, warnings=warnings), ready.method, ready.n_obs
    )


def prepare_cpm(data: Dataset, options: Options) -> Prepared:
    method, link = _method(options), LINKS[options.link or "logit"]
    if not isinstance(link, Distribution):
        raise SqlglmError(f"A CPM cannot use the {link.name} link. Use logit, probit, cloglog, loglog or cauchit.")
    _check_outcome(data, method)
    # The intercepts are the model's own, so the design is coded with one, which is then taken out.
    data = data.with_intercept()
    weight = data.optional(WEIGHTS) * data.optional(FREQUENCY)
    n_obs = (
        data.profile.size
        if FREQUENCY not in data.scan.fields
        else data.rows.sums({"n": column(FREQUENCY)}, "counting")["n"]
    )
    columns = data.uncentred_design().size
    check_columns(data, columns, n_obs)
    size = pilot_size(data, columns)
    sample, sampling_weight = (data.rows, ONE) if size is None else draw_pilot(data, None, size, options.seed or 0)
    basis = centred_basis(data, data.equations, sample)
    seen = independent(gram(sample, basis.working, weight * sampling_weight)[0], DOUBTFUL)
    if not seen.all():
        basis = independent_basis(basis, data.rows, weight)
        seen = independent(gram(sample, basis.working, weight * sampling_weight)[0], DOUBTFUL)
    outcome, method, remarks, warnings = _outcome(data, weight, method, options)
    design = basis.working.keeping(np.arange(basis.working.size) > 0)
    model = Cumulative(data.rows, design, link, weight, data.offsets[0], outcome, basis.extents)
    return Prepared(data, model, basis, sample, sampling_weight, seen, n_obs, method, remarks, warnings)


def _method(options: Options) -> str | None:
    method = options.method or ("bin" if options.levels else "divide" if options.subsets else None)
    for name, methods in (("levels", ("bin", "round", "significant")), ("subsets", ("divide",))):
        if getattr(options, name) is not None and method not in methods:
            raise SqlglmError(f"The option {name!r} does not apply to method={method!r}. Use {' or '.join(methods)}.")
    return method


def _check_outcome(data: Dataset, method: str | None) -> None:
    field = data.scan.fields[RESPONSE]
    if len(data.formula.response) > 1 or data.formula.absorbed:
        raise SqlglmError("A CPM has one outcome, no zero part and no absorbed effects. Leave out cbind() and '|'.")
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
    rows, field, levels = data.rows, data.scan.fields[RESPONSE], options.levels or _LEVELS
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


def _coarse_fit(model: Cumulative, sample: Rows, sampling_weight: Expr, seen: Array) -> Array:
    """A first beta, from the sample with its outcome in a few bins."""
    outcome, beta = model.outcome, np.zeros(model.design.size)
    shares = np.cumsum(outcome.weights)[outcome.level] / outcome.weights.sum()
    last_keys = np.unique(np.searchsorted(shares, np.arange(1, _COARSE) / _COARSE, side="right") - 1)
    cuts = outcome.keys[last_keys[last_keys >= 0]].astype(float)
    coarse = distinct_outcome(sample, search(outcome.key, cuts), model.weight * sampling_weight, noisy=False)
    if coarse.size < 2 or not seen.any():
        return beta
    small = replace(
        model, rows=sample, weight=model.weight * sampling_weight, outcome=coarse, design=model.design.keeping(seen)
    )
    ascent, _ = small.maximise(
        small.matching_intercepts(beta[seen], sample), beta[seen], _COARSE_ITERATIONS, rough=True
    )
    beta[seen] = unpack(ascent.coefficients, small.intercepts)[2]
    return beta
