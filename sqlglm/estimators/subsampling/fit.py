"""A GLM is fitted here to an A-optimal subsample, by the scoring algorithm (Zhao 2018, chapters 3 and 4)."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import pyarrow as pa

from sqlglm.algebra import Array, column, lift, maximum
from sqlglm.engines.quoting import identifier
from sqlglm.errors import SqlglmError, counted, listing
from sqlglm.estimators.data.basis import independent_basis
from sqlglm.estimators.data.checksums import checksum_terms
from sqlglm.estimators.data.dataset import Dataset
from sqlglm.estimators.data.pilot import draw_pilot, rare_chance
from sqlglm.estimators.data.response import read_response
from sqlglm.estimators.fitter.iteration import Start, newton_fit
from sqlglm.estimators.fitter.likelihood import as_subclass
from sqlglm.estimators.fitter.sandwich import Errors
from sqlglm.estimators.fitter.setup import dispersion_of
from sqlglm.estimators.glm.likelihood import FamilyLikelihood
from sqlglm.estimators.glm.setup import FamilySetup, Shared, response_constants, set_up
from sqlglm.estimators.glm.start import first_step
from sqlglm.estimators.subsampling.draws import Sample, draw, intensity
from sqlglm.estimators.subsampling.importance import importance
from sqlglm.formula.terms import Names
from sqlglm.options import Options
from sqlglm.passes.batches.numpy_rows import FetchedRows, fetched_rows
from sqlglm.record import Record

_SIZE, _PILOT, _FLOOR, _CAP = 20_000, 2_000, 0.1, 0.01  # These are the defaults of the options of those names.
_SIZE_A_COLUMN, _PILOT_A_COLUMN = 50, 40  # A wide model's defaults rise to so many rows for each column.
_FEW_EVENTS = 50  # With fewer of the rarer outcome than this, the sandwich is too small.
_MAX_NUMBERS = 200_000_000  # Sampled rows times design columns is limited, since the sample is held in memory.


class _SampleSetup(FamilySetup):
    def deviances(self, record: Record) -> dict[str, float | None]:
        """Return no deviances: computing them would take a pass over the whole table."""
        return {}


def subsample_model(data: Dataset, options: Options) -> Record:
    """Return the record of a model fitted to a weighted subsample, whose chances a pilot's fit has set."""
    _check(options)
    response, seed = read_response(data, options), options.seed or 0
    design = data.uncentred_design()
    columns, rows = design.size, data.profile.size
    if options.probabilities != "uniform":
        design.check_pairs()
    size = options.size or max(_SIZE, _SIZE_A_COLUMN * columns)
    pilot = options.pilot or max(_PILOT, _PILOT_A_COLUMN * columns)
    if min(size, pilot) < 2 * columns:
        raise SqlglmError(f"size and pilot must be at least twice the model's {columns:,} columns.")
    if min(max(size, pilot), rows) * columns > _MAX_NUMBERS:
        raise SqlglmError(f"Sampled rows times design columns is limited to {_MAX_NUMBERS:,}. Lower size=, or use fit.")
    shared = Shared(*draw_pilot(data, response, pilot, seed, by_size=False), *response_constants(data, response))
    setup = set_up(data, response, options, shared)
    with ExitStack() as stack:
        if options.probabilities == "uniform" or (size >= rows and not options.replace):
            expected = lift(size / rows)
        else:
            share = _FLOOR if options.floor is None else options.floor
            most = size * max(_CAP if options.cap is None else options.cap, 2 / rows) if options.replace else 1.0
            expected = intensity(data.rows, importance(setup, options, stack), size, share, most)
            if not options.replace:  # with replacement, the chances must add up exactly
                expected = maximum(expected, rare_chance(data, None, size // 10, lift(0)))
        reads = {name: identifier(name, data.scan.dialect.name) for name in _columns_used(data)}
        sample = draw(data.rows, expected, reads, list(data.scan.fields), size if options.replace else None, seed)
    record = _weighted_fit(setup, sample, options)
    sums = data.rows.sums(checksum_terms(response.y, response.weight, record.merged_etas[0]), "taking checksums")
    return replace(record, checksums=sums, figures={**record.figures, "passes": data.scan.monitor.passes})


def _check(options: Options) -> None:
    """Refuse the options of `subsample` that do not go together."""
    given = [
        name for name in ("order", "floor", "cap", "shrink", "pilot", "start") if getattr(options, name) is not None
    ]
    if options.probabilities == "uniform" and given:
        raise SqlglmError(f"The option {given[0]!r} does not apply to probabilities='uniform'. Leave it out.")
    if options.cap is not None and not options.replace:
        raise SqlglmError("cap= limits how often a row is drawn, so it needs replace=True. Add that, or leave it out.")
    if options.start is not None and options.pilot is not None:
        raise SqlglmError("start= takes the place of the pilot's fit. Leave out one of start= and pilot=.")


def _columns_used(data: Dataset) -> list[str]:
    """Return the names of the source's columns that the model reads, in the source's order."""
    names = Names(data.scan.table.columns)
    used = {name for field in data.scan.fields.values() for name in names.mentioned(field.variable.text)}
    return [name for name in names.columns if name in used]


def _weighted_fit(setup: FamilySetup, sample: Sample, options: Options) -> Record:
    """Return the record of the inverse-probability weighted fit to the sample, with errors that include sampling's."""
    response, design = setup.response, setup.basis.centred
    if len(sample.drawn) <= design.size:
        raise SqlglmError(
            f"Only {len(sample.drawn):,} distinct rows were drawn, for {design.size:,} columns. Raise size=."
        )
    # Of a row's squared weight, this much is due to sampling: equation 3.3.1, or its form without replacement.
    noise = sample.weights / sample.expected * (1 if options.replace else 1 - sample.expected)
    columns = {**sample.inputs, "sampling_weight": sample.weights}
    rows = fetched_rows(setup.data.rows, columns, setup.data.levels)
    weight = response.weight * column("sampling_weight")
    basis, warnings = independent_basis(setup.basis, rows, response.weight), []
    if (lost := basis.aliased & ~setup.basis.aliased).any():
        warnings.append(
            f"The sample cannot tell {listing(np.array(design.names, object)[lost])} from the other terms, though the "
            "full data can. They are reported as aliased. Raise size=, or use A-optimal probabilities."
        )
    warnings += _few_events(setup, rows)
    likelihood = replace(setup.likelihood, rows=rows, weight=weight, design=basis.working, extents=basis.extents)
    setup = replace(setup, basis=basis, likelihood=likelihood)
    first = first_step(likelihood, response.mean, setup.data.offset_range)
    fit = newton_fit(Start(likelihood).at(first.valid_start(likelihood.evaluate, likelihood.family)))
    ascent = fit.ascent
    bread = ascent.point.system.inverse()
    shares = [response.weight**2 * column("noise"), weight * response.prior_weight]
    # A heavy row draws the fit towards itself, and its score looks too small. So it is inflated as in HC3.
    leverage = np.clip(_leverages(likelihood, ascent.coefficients, bread) / sample.drawn, 0, 0.5)
    columns["noise"] = noise / (1 - leverage) ** 2
    likelihood = replace(likelihood, rows=fetched_rows(setup.data.rows, columns, setup.data.levels))
    scores = likelihood.scores(ascent)
    squares = [[[share * a * b for a in scores.values] for b in scores.values] for share in shares]
    sampling, model = (bread @ meat @ bread for meat in scores.squares(squares))
    reported = ~basis.aliased & (np.arange(design.size) < design.size - bool(likelihood.estimated_parameter))
    share = float(
        np.mean(basis.variances(sampling)[reported] / np.maximum(basis.variances(sampling + model)[reported], 1e-300))
    )
    record = as_subclass(_SampleSetup, setup).record(fit, options, Errors(sampling + model, dispersion_of(fit)))
    own = {"n_sample": int(sample.drawn.sum()), "sampling_variance_share": share}
    remark = f"Fitted to a sample of {own['n_sample']:,} rows. Sampling causes {share:.0%} of the variance."
    return replace(
        record,
        method="subsample",
        t_degrees=None,
        figures={**record.figures, **dict.fromkeys(("deviance", "log_likelihood", "aic", "bic")), **own},
        remarks=(*record.remarks, remark),
        warnings=(*record.warnings, *warnings),
        sample=_sample_table(sample),
    )


def _few_events(setup: FamilySetup, rows: FetchedRows) -> list[str]:
    """Return a warning if the sample holds too few of the rarer outcome for its intervals to be trusted."""
    (y,), family = rows.values([setup.response.y]), setup.likelihood.family
    events = min(np.count_nonzero(y), np.count_nonzero(y < 1) if family.means == (0, 1) else len(y))
    if events >= _FEW_EVENTS or events > len(y) / 10 or len(y) >= setup.data.profile.size:
        return []
    return [
        f"The sample holds only {counted(int(events))} of the rarer outcome, so its intervals are too narrow. "
        "Raise size=, use probabilities='residual', or use fit."
    ]


def _leverages(likelihood: FamilyLikelihood, coefficients: Array, bread: Array) -> Array:
    """Return each sampled row's leverage on its own mean. `bread` is the inverse of the curvature."""
    assert isinstance(likelihood.rows, FetchedRows)
    x = likelihood.rows.matrix(likelihood.design) * (likelihood.design.part_of == 0)
    (weight,) = likelihood.rows.values(
        [likelihood.weight * likelihood.terms(likelihood.etas(coefficients))[0].curvature[0][0]]
    )
    return weight * ((x @ bread) * x).sum(axis=1)


def _sample_table(sample: Sample) -> pa.Table:
    """Return the sampled rows as a table, with how often each was drawn and its weight."""
    added = {"sample_draws": sample.drawn, "sample_weight": sample.weights}
    table = sample.table.drop_columns([name for name in sample.table.column_names if name.lower() in added])
    return pa.table({**{name: table[name] for name in table.column_names}, **added})
