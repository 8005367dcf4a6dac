"""From a dataset with absorbed factors to its record. Every figure is that of the fit with dummies."""

from __future__ import annotations

import functools
import itertools
import math
import zlib
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sqlglm.algebra import ONE, Array
from sqlglm.errors import SqlglmError, counted, listing
from sqlglm.estimators.data.basis import Basis, centred_basis
from sqlglm.estimators.data.dataset import Dataset
from sqlglm.estimators.data.response import read_response
from sqlglm.estimators.data.variables import ABSORBED
from sqlglm.estimators.fitter.iteration import MAX_ITERATIONS, Fit, Step
from sqlglm.estimators.fitter.recording import ROUNDING, criteria, model_record, noting, whole_if_possible
from sqlglm.estimators.fitter.sandwich import lacks_variance, score_meat
from sqlglm.estimators.glm.absorbed.likelihood import Absorbed, AbsorbedPoint, with_factors
from sqlglm.estimators.glm.setup import Setup, Shared, need_plain_glm, null_deviance, response_constants, set_up_in
from sqlglm.estimators.glm.start import START_SHARES
from sqlglm.formula.design import design_of
from sqlglm.options import Options
from sqlglm.record import Record, Spelling, with_effects
from sqlglm.solvers.effects import FEW_LEVELS
from sqlglm.solvers.newton import NEGLIGIBLE_STEP, PROMISE, Ascent, Ending, Point, bare_point, gains_under, maximise

_LAST_EFFECT_STEP = 5e-3  # Newton's leaves half its square, and an effect's standard error is seldom under 0.1
_NO_GAIN = 1e-10  # of a row's loss
_LEAST_FRACTION, _LARGEST_FRACTION, _LARGEST_WHOLE = 1e-3, 1e7, 1e15  # beyond these, some engine writes an exponent
_RUNNING = 0.05  # a step that still moves eta so far, with no gain, is on its way to infinity


def absorbed_model(data: Dataset, options: Options) -> Record:
    data.rows.need_single_rows("Absorbing effects", "Write the factor as a term, as in y ~ x + C(g).")
    data = data.with_intercept()
    response = read_response(data, options)
    need_plain_glm(response, "Absorbing effects")
    names = {key: field.name for key, field in data.scan.keys.items() if key.startswith(ABSORBED)}
    basis = centred_basis(data, data.equations, data.rows)
    rows, factors = with_factors(data.rows, names, basis.centred.size)
    shared = Shared(None, ONE, *response_constants(data, response))
    setup = set_up_in(_keeping(basis, np.arange(basis.centred.size) > 0), replace(data, rows=rows), response, shared)
    model = Absorbed(setup.problem, factors, np.ones(sum(each.size for each in factors), bool))
    held, counts = model.edges(), np.concatenate([each.counts for each in factors])
    _need_rows_within_levels(setup, model, held, counts)
    model, first = _identified(replace(model, free=held == 0), response.mean, held)
    kept = np.r_[False, first.factor.unexplained]
    if not kept[1:].all():
        setup = set_up_in(_keeping(basis, kept), setup.data, response, shared)
        model, own = replace(model, problem=setup.problem), kept[1:]
        chosen = np.r_[own, np.ones(len(held), bool)]
        first = replace(
            first,
            coefficients=first.coefficients[chosen],
            score=first.score[chosen],
            curvature=first.curvature[np.ix_(own, own)],
            border=first.border[:, own],
        )
    ascent, history = _maximise(setup, model, first, options.iterations or MAX_ITERATIONS)
    return _record(setup, model, ascent, history, held, counts, options)


def _need_rows_within_levels(setup: Setup, model: Absorbed, held: Array, counts: Array) -> None:
    telling = model.by_factor((held == 0) & (counts > 1))
    for factor, levels in zip(model.factors, telling, strict=True):
        if not levels.any():
            raise SqlglmError(
                f"Absorbing {setup.data.scan.keys[factor.key].name!r} leaves nothing to fit: each of its levels has "
                "one row, no events or only events. If it is a covariate, write + for |. If you meant a zero part, "
                "choose a zero-inflated or hurdle family."
            )


def _keeping(basis: Basis, kept: Array) -> Basis:
    """The basis with only these columns. The rest are marked as aliased, but for the intercept: the effects hold it."""
    aliased = np.r_[False, ~kept[1:]]
    return replace(basis, working=basis.centred.keeping(kept), to_centred=basis.to_centred[:, kept], aliased=aliased)


def _identified(model: Absorbed, average: float, held: Array) -> tuple[Absorbed, AbsorbedPoint]:
    """The model with its reference levels held fixed, and its first point."""
    first = model.first_point(average, held)
    assert first.effects is not None
    first.effects.free = first.effects.identified(model.sizes)
    return replace(model, free=first.effects.free), first


def _maximise(setup: Setup, model: Absorbed, first: AbsorbedPoint, iterations: int) -> tuple[Ascent, list[Step]]:
    problem, size, history = model.problem, model.problem.design.size, list[Step]()
    tolerance, terms = problem.tolerance, problem.terms(np.ones(size))[0]
    is_newton = tolerance.unitless and terms.curvature == terms.information
    objective = functools.partial(model.evaluate, like=first if tolerance.quadratic else None)

    def reached(point: Point) -> bool:
        assert isinstance(point, AbsorbedPoint) and point.effects is not None
        if not is_newton:
            return point.distance <= NEGLIGIBLE_STEP or point.gain <= ROUNDING * setup.shared.constant_loss
        typical = math.sqrt(point.gain * point.effects.inverse[point.effects.inverse > 0].mean() / point.effects.size)
        is_near = max(problem.shift(point.step[:size]), typical) <= PROMISE
        return is_near and np.abs(point.step[size:]).max() <= _LAST_EFFECT_STEP

    def note(point: Point) -> None:
        history.append(Step("newton", point.coefficients[:size], point.loss, point.distance))

    flat = first.coefficients.copy()
    flat[size : size + model.sizes[0]] += setup.constant_intercept(setup.response.mean)
    tries = (objective(flat + share * (first.coefficients + first.step - flat)) for share in START_SHARES)
    if (start := next((each for each in tries if each.valid), None)) is None:
        raise SqlglmError("No effects were found that give every row a valid mean. Choose a link such as log or logit.")
    note(start)
    is_flat = gains_under(_NO_GAIN * problem.row_loss)
    return maximise(objective, start, reached, is_flat, iterations, accepted=note), history


def _record(
    setup: Setup, model: Absorbed, ascent: Ascent, history: list[Step], held: Array, counts: Array, options: Options
) -> Record:
    problem, point, basis, size = model.problem, ascent.point, setup.basis, model.problem.design.size
    assert isinstance(point, AbsorbedPoint)
    parameters = size + int(model.free.sum()) + int(np.count_nonzero(held))
    df, bread = problem.n_obs - parameters, point.factor.inverse()
    dispersion = (point.pearson / df if df > 0 else None) if problem.family.estimates_dispersion else 1.0
    is_perfect = problem.family.estimates_dispersion and (dispersion or 0) < ROUNDING * problem.row_loss
    covariance, no_variance, remarks = bread * (math.nan if is_perfect else dispersion), np.zeros(0, bool), []
    if options.is_robust and size and not is_perfect:
        meat, remark = _meat(setup, model, ascent, parameters, options)
        covariance, remarks = bread @ meat @ bread, [remark]
        no_variance = lacks_variance(basis, covariance, bread * dispersion)
        no_variance[0] = False
    is_there = ascent.ending in (Ending.CONVERGED, Ending.PLATEAU)
    plain = bare_point(ascent.coefficients[:size], ascent.loss)
    shown = (
        Ascent(Ending.CONVERGED, plain) if is_there else Ascent(ascent.ending, replace(plain, score=point.step[:size]))
    )
    record = model_record(setup, Fit(problem, shown, history, ()), options, covariance, "absorbed")
    running = (
        basis.to_centred @ np.abs(point.step[:size] * problem.column_extents) > _RUNNING
        if ascent.ending is Ending.PLATEAU
        else []
    )
    notes = [*record.notes]
    for place in np.flatnonzero(running):
        notes[place] = "separated"
    likelihood = setup.log_likelihood(ascent.loss)
    figures = {
        **record.figures,
        "df_residual": whole_if_possible(df),
        "deviance": ascent.loss,
        "null_deviance": null_deviance(setup),
        **criteria(likelihood, parameters + problem.family.estimates_dispersion, problem.n_obs),
        "dispersion": dispersion,
    }
    record = replace(
        record,
        notes=tuple(notes),
        figures=figures,
        t_degrees=df if problem.family.estimates_dispersion and not options.is_robust else None,
        tables={"absorbed": _effects_table(setup, model, ascent.coefficients, held, counts)},
    )
    told, warnings = _findings(setup, model, record, held, counts)
    record = replace(record, remarks=(*told, *remarks, *record.remarks), warnings=(*record.warnings, *warnings))
    record = _with_factors_as_inputs(record, setup.data, model)
    return noting(record, no_variance) if len(no_variance) else record


def _meat(setup: Setup, model: Absorbed, ascent: Ascent, parameters: int, options: Options) -> tuple[Array, str]:
    """`score_meat` of the columns less their fits on the effects, by the Frisch-Waugh-Lovell theorem."""
    assert isinstance(ascent.point, AbsorbedPoint)
    problem, size = model.problem, model.problem.design.size
    with problem.rows.engine.scope():
        rows, (effect, *means) = model.with_values(
            np.column_stack([ascent.coefficients[size:], ascent.point.factor.means])
        )
        score = replace(problem, offsets=[problem.offsets[0] + effect]).terms(ascent.coefficients[:size])[0].score[0]
        within = [problem.design.linear(unit) - mean for unit, mean in zip(np.eye(size), means, strict=True)]
        scores = [setup.response.prior * score]
        return score_meat(setup.data, rows, design_of(within), scores, options, problem.n_obs, parameters)


def _effects_table(setup: Setup, model: Absorbed, parameters: Array, held: Array, counts: Array) -> pa.Table:
    size, keys = model.problem.design.size, setup.data.scan.keys
    centred = parameters[size:]
    estimates = centred.copy()
    estimates[: model.sizes[0]] += (setup.basis.to_reported @ parameters[:size])[0]  # what centring took out
    cases = {"no events": held < 0, "only events": held > 0, "reference": ~model.free, "one row": counts == 1}
    first_case = np.select(list(cases.values()), list(range(len(cases))), default=len(cases))
    labels = [_as_text(each.labels, keys[each.key].name) for each in model.factors]
    table = pa.table(
        {
            "factor": pa.array([keys[each.key].name for each in model.factors]).take(
                np.repeat(range(len(labels)), model.sizes)
            ),
            "level": pa.chunked_array([chunk for each in labels for chunk in each.chunks], pa.string()),
            "estimate": pa.array(estimates, mask=held != 0),
            "n_rows": counts.astype(np.int64),
            "note": pa.array([*cases, None], pa.string()).take(first_case),
            "centred": centred,
            "checksum": np.full(len(centred), zlib.crc32(centred.tobytes())),
        }
    )
    starts = dict(
        zip((each.key for each in model.factors), itertools.pairwise(np.cumsum([0, *model.sizes])), strict=True)
    )
    return pa.concat_tables(table[slice(*starts[key])] for key in keys if key in starts)  # in the formula's order


def _as_text(labels: pa.ChunkedArray, name: str) -> pa.ChunkedArray:
    """The labels as as.character spells them, since scoring looks a level up by that."""
    if pa.types.is_boolean(labels.type):
        return pc.utf8_upper(labels.cast(pa.string()))
    if not pa.types.is_floating(labels.type):
        return labels.cast(pa.string())
    values = labels.to_numpy()
    sizes, is_whole = np.abs(values), values == np.floor(values)
    is_plain = np.where(is_whole, sizes < _LARGEST_WHOLE, (sizes >= _LEAST_FRACTION) & (sizes < _LARGEST_FRACTION))
    if (odd := values[~is_plain]).size:
        raise SqlglmError(
            f"The absorbed factor {name!r} has the value {odd[0]:g}, which databases spell in different ways. "
            "Store it as a whole number or as text."
        )
    return pa.chunked_array(
        [
            pc.if_else(
                is_whole, pa.array(values.astype(np.int64)).cast(pa.string()), labels.cast(pa.string()).combine_chunks()
            )
        ]
    )


def _findings(setup: Setup, model: Absorbed, record: Record, held: Array, counts: Array) -> tuple[list[str], list[str]]:
    """The remarks, and the warnings."""
    names = [setup.data.scan.keys[each.key].name for each in model.factors]
    remarks = [
        "Absorbed: "
        + ", ".join(f"{name} ({size:,} levels)" for name, size in zip(names, model.sizes, strict=True))
        + "."
    ]
    warnings, by_note = [], dict(zip(setup.basis.centred.names, record.notes, strict=True))
    if singles := int(((counts == 1) & (held == 0)).sum()):
        remarks.append(f"{counted(singles, 'level')} with one row each tell nothing of the coefficients.")
    if held.any():
        warnings.append(
            f"{counted(int(np.count_nonzero(held)), 'absorbed level')}, with up to "
            f"{counted(counts[held != 0].sum())}, had no events or only events, and so no finite effect. Those rows "
            "were dropped from the estimation, and still count in n_obs, as with dummies. The coefficients are "
            "right; `absorbed` lists the levels."
        )
    if (references := int((~model.free & (held == 0)).sum())) >= len(model.factors):
        warnings.append(
            f"The absorbed levels fall into sets that no row connects, as they do where one factor is nested in "
            f"another, so {references:,} are references, not {len(model.factors) - 1}. The degrees of freedom allow "
            "for it. Do not compare effects between sets, or trust the score of a row whose levels are from two."
        )
    if len(model.factors) > 2 and sum(model.sizes[1:]) > FEW_LEVELS:
        warnings.append(
            "With three large absorbed factors, some redundant levels may be counted in the degrees of freedom."
        )
    if explained := [name for name, note in by_note.items() if note == "aliased"]:
        warnings.append(
            f"The absorbed effects and the earlier terms explain {listing(explained)} wholly, or all but a billionth "
            "of it, so it has no estimate. Scores ignore it. Leave it out, or absorb less; or, if it does vary within "
            "the levels, subtract each level's typical value from it."
        )
    if separated := [name for name, note in by_note.items() if note == "separated"]:
        warnings.append(
            f"Separation: no finite estimate exists for {listing(separated)}. Drop it, or merge its levels."
        )
    return remarks, warnings


def _with_factors_as_inputs(record: Record, data: Dataset, model: Absorbed) -> Record:
    """Each factor becomes an offset, whose value scoring looks up by the level's text."""
    specification, inputs = record.specification, {}
    for key, field in ((key, field) for key, field in data.scan.keys.items() if key.startswith(ABSORBED)):
        variable, is_text = field.variable, field.type.kind in ("text", "enum", "date", "timestamp")
        number = f"as.numeric({variable.text})" if field.type.kind == "decimal" else variable.text
        inputs[key] = (
            Spelling(variable.text, variable.column, field.type.kind)
            if is_text
            else Spelling(f"as.character({number})", None, "text")
        )
    specification = replace(
        specification,
        inputs={**specification.inputs, **inputs},
        offsets=((*specification.offsets[0], *inputs),),
        absorbed={key: data.scan.keys[key].name for key in inputs},
    )
    return with_effects(replace(record, specification=specification))
