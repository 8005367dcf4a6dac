"""This module sets up and records a model with absorbed factors. Every figure is that of the fit with dummies."""

from __future__ import annotations

import itertools
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sqlglm.algebra import Array, Expr, column, evaluate, lift
from sqlglm.errors import SqlglmError, counted, listing
from sqlglm.estimators.data.basis import centred_basis
from sqlglm.estimators.data.dataset import Dataset
from sqlglm.estimators.data.response import Response
from sqlglm.estimators.data.variables import ABSORBED, FREQUENCY
from sqlglm.estimators.fitter.likelihood import Fit, Likelihood, as_subclass
from sqlglm.estimators.fitter.penalised import varying_basis
from sqlglm.estimators.fitter.recording import Estimates
from sqlglm.estimators.fitter.sandwich import Counts, FixestCounts
from sqlglm.estimators.glm.absorbed.informative import informative_rows
from sqlglm.estimators.glm.absorbed.likelihood import AbsorbedLikelihood
from sqlglm.estimators.glm.levels import Factor, level_spelling, level_texts, with_factors
from sqlglm.estimators.glm.setup import FamilySetup, set_up_in, shared_by, with_equations
from sqlglm.estimators.glm.start import FirstStep, first_step, linear_step
from sqlglm.formula.parser import NO_INSTRUMENTS, as_declared_factor
from sqlglm.options import Options
from sqlglm.passes.rows import Rows
from sqlglm.passes.values import is_nested
from sqlglm.record import ALIASED, SEPARATED, Record, Specification, with_effects
from sqlglm.solvers.effects import unexplained
from sqlglm.solvers.linear import Eliminated, System
from sqlglm.solvers.newton import Ending
from sqlglm.translation.fields import Field

_MAX_OTHER_LEVELS = 100_000
# The first of these linear predictors that leaves a row no loss stands for infinity.
_MARGINS = 50 * 2.0 ** np.arange(40)
_NO_LOSS = 1e-12  # A loss under this share of a typical row's counts as none.
_MOST_ROUNDS = 30  # Only so many rounds of infinite effects get different sizes, so that no effect overflows.
_RUNAWAY_STEP = 0.05  # An effect that a step still moves so far, with no gain, is on its way to infinity.


@dataclass(frozen=True, kw_only=True)
class AbsorbedSetup(FamilySetup):
    likelihood: AbsorbedLikelihood
    null: Array | None = None  # for each aliased column, centred coefficients and effects that give 0 on every row
    hidden: ClassVar[int] = 1

    def start(self, likelihood: Likelihood, coefficients: Array | None = None) -> Array:
        assert isinstance(likelihood, AbsorbedLikelihood)
        effects = np.zeros(sum(likelihood.sizes))
        effects[: likelihood.sizes[0]] += self.constant_intercept(self.response.mean)
        return np.r_[super().start(likelihood, coefficients), effects]

    def for_scoring(self, likelihood: AbsorbedLikelihood, parameters: Array) -> Array:
        """Return the parameters with each infinite effect as a number that outweighs the other terms of its rows."""
        if not likelihood.infinite_effects:
            return parameters
        (coefficients, effects), rounds = np.split(parameters, [likelihood.design.size]), np.abs(likelihood.infinite_in)
        others = np.abs(coefficients) @ likelihood.column_extents + np.abs(self.data.offset_range).max()
        others += len(likelihood.factors) * np.abs(effects).max()
        family, signs = likelihood.family, np.sign(likelihood.infinite_in)
        at_edge = family.terms([column("eta"), *map(lift, family.starts)], column("y")).loss
        sides = np.unique(signs[signs != 0])[:, None]
        (losses,) = evaluate([at_edge], eta=sides * _MARGINS, y=(sides + 1) / 2)
        margin = _MARGINS[np.argmax((losses < _NO_LOSS * likelihood.row_loss).all(axis=0) | (_MARGINS[-1] == _MARGINS))]
        # A level that was found in an earlier round outweighs those found later.
        sizes = (margin + others) * float(len(likelihood.factors)) ** np.minimum(rounds.max() - rounds, _MOST_ROUNDS)
        return np.r_[coefficients, np.where(rounds > 0, signs * sizes, effects)]

    @property
    def counts(self) -> Counts:
        return replace(super().counts, nested_factors=self.nested_factors, as_in_fixest=self.fixest_counts)

    def nested_factors(self, clusters: Mapping[str, int]) -> list[bool]:
        """Return whether each factor's every level lies in one cluster, given the number of clusters of each key."""
        scan = self.data.profile.scan
        return [
            any(factor.size >= count and is_nested(scan, factor.key, way) for way, count in clusters.items())
            for factor in self.likelihood.factors
        ]

    def fixest_counts(self, clusters: Mapping[str, int]) -> FixestCounts:
        """Return fixest's counts, on the rows that it keeps. A level made redundant by overlap is still a parameter."""
        likelihood = self.likelihood
        if (kept := informative_rows(likelihood, self.data.optional(FREQUENCY))) is None:
            n_obs, sizes, nesting = likelihood.n_obs, likelihood.sizes, self.nested_factors(clusters)
        else:
            n_obs, sizes = kept.level_sizes[0].sum(), [int(np.count_nonzero(each)) for each in kept.level_sizes]
            found = {way: kept.clusters(way) for way in clusters}
            clusters = {way: count for way, (count, _) in found.items()}
            nesting = [any(nested[place] for _, nested in found.values()) for place in range(len(sizes))]
        effects = 1 + sum(size - 1 for size, nested in zip(sizes, nesting, strict=True) if not nested)
        further = likelihood.estimated_parameter
        parameters = likelihood.design.size - bool(further) + effects
        if clusters:  # fixest then counts at least one more than its coefficients, a further parameter among them.
            parameters = max(parameters, likelihood.design.size + 1)
        if not (kept and kept.lone_rows and further and further.unlike_fixest):
            return FixestCounts(n_obs, parameters, clusters)
        warning = further.unlike_fixest.format(counted(kept.lone_rows))
        return FixestCounts(n_obs, parameters, clusters, (warning,), further.name)

    def held_out(self, trained: Likelihood, parameters: Array, rows: Rows, loss: str | None) -> tuple[Rows, Expr]:
        assert isinstance(trained, AbsorbedLikelihood)
        return super().held_out(trained, self.for_scoring(trained, parameters), rows, loss)

    def specification(self, estimates: Estimates) -> Specification:
        """Return the specification with each absorbed factor as an offset, which scoring looks up by level."""
        specification, keys = super().specification(estimates), self.data.scan.keys
        inputs = {key: level_spelling(field) for key, field in keys.items() if key.startswith(ABSORBED)}
        return replace(
            specification,
            inputs={**specification.inputs, **inputs},
            offsets=((*specification.offsets[0], *inputs),),
            absorbed={key: self.data.scan.keys[key].name for key in inputs},
        )

    def with_own_tables(self, record: Record, fit: Fit, meat: Array | None) -> Record:
        likelihood, ascent = self.likelihood, fit.ascent
        counts, infinite = np.concatenate([each.counts for each in likelihood.factors]), likelihood.infinite_in
        cases = {
            "no events": infinite < 0,
            "only events": infinite > 0,
            "reference": ~likelihood.free,
            SEPARATED: (np.abs(ascent.point.step[likelihood.design.size :]) > _RUNAWAY_STEP)
            & (ascent.ending is Ending.PLATEAU),
            "one row": counts == 1,
        }
        # Effects also run off to make up for a separated term, or for nothing while a further parameter does.
        cases[SEPARATED] &= SEPARATED not in record.notes
        notes = np.select(list(cases.values()), list(range(len(cases))), default=len(cases))
        parameters = self.for_scoring(likelihood, ascent.parameters)
        table = self._effects(parameters, counts, pa.array([*cases, None], pa.string()).take(notes))
        names = (f"{self.data.scan.keys[each.key].name} ({each.size:,} levels)" for each in likelihood.factors)
        remarks = [f"Absorbed: {', '.join(names)}."]
        if singles := int((cases["one row"] & (infinite == 0)).sum()):
            further = likelihood.estimated_parameter
            clause = further.lone_rows.format(further.name) if further else "tell nothing of the coefficients"
            remarks.append(f"{counted(singles, 'level')} with one row each {clause}.")
        doubts = _fractions(likelihood.factors, self.data.scan.keys)
        warnings = _warnings(record, table, counts[infinite != 0], len(likelihood.factors))
        record = replace(record, method="absorbed", tables={"absorbed": table}, remarks=(*remarks, *record.remarks))
        return with_effects(replace(record, warnings=(*doubts, *record.warnings, *warnings)))

    @property
    def spans(self) -> list[slice]:
        """Return the slice of all the effects that belongs to each factor, in the formula's order."""
        factors, ends = self.likelihood.factors, itertools.pairwise(np.cumsum([0, *self.likelihood.sizes]))
        spans = {factor.key: slice(*span) for factor, span in zip(factors, ends, strict=True)}
        return [spans[key] for key in self.data.scan.keys if key in spans]

    def _effects(self, parameters: Array, counts: Array, notes: pa.Array) -> pa.Table:
        likelihood, size = self.likelihood, self.likelihood.design.size
        names = [self.data.scan.keys[each.key].name for each in likelihood.factors]
        centred, estimates = parameters[size:], parameters[size:].copy()
        estimates[: likelihood.sizes[0]] += (self.basis.to_reported @ parameters[:size])[0]  # what centring took out
        labels = [level_texts(each.labels, name) for each, name in zip(likelihood.factors, names, strict=True)]
        table = pa.table(
            {
                "factor": pa.array(names).take(np.repeat(range(len(names)), likelihood.sizes)),
                "level": pa.chunked_array([chunk for each in labels for chunk in each.chunks], pa.string()),
                "estimate": pa.array(estimates, mask=likelihood.infinite_in != 0),
                "n_rows": counts.astype(np.int64),
                "note": notes,
                "centred": centred,
                "checksum": np.full(len(centred), zlib.crc32(centred.tobytes())),
            }
        )
        return pa.concat_tables(table[span] for span in self.spans)


def set_up_absorbed(data: Dataset, response: Response, options: Options) -> AbsorbedSetup:
    """Return a model with absorbed factors ready to be fitted, without the columns that the effects explain."""
    data.rows.need_single_rows("Absorbing effects", "Write the factor as a term, as in y ~ x + C(g).")
    response.family.check_absorbing()
    data, equations = with_equations(data.with_intercept(), response)
    basis = centred_basis(data, equations, data.rows, in_products=not options.penalty)
    basis = (varying_basis(basis, data, response.weight) if options.penalty else basis).without_intercept()
    names = {key: field.name for key, field in data.scan.keys.items() if key.startswith(ABSORBED)}
    rows, factors = with_factors(data.rows, names, basis.centred.size, _MAX_OTHER_LEVELS)
    plain = set_up_in(basis, data, response, shared_by(data, response, options, None))
    none = np.zeros(sum(each.size for each in factors))
    likelihood = as_subclass(
        AbsorbedLikelihood,
        plain.likelihood,
        rows=rows,
        factors=factors,
        infinite_in=none,
        free=none == 0,
        is_unseen=none != 0,
    )
    setup = as_subclass(AbsorbedSetup, plain, likelihood=likelihood.with_infinite_effects())
    likelihood = setup.likelihood
    for factor, infinite in zip(factors, likelihood.by_factor(likelihood.infinite_in), strict=True):
        if not ((infinite == 0) & (factor.counts > 1)).any():
            raise SqlglmError(
                f"Absorbing {names[factor.key]!r} leaves nothing to fit: each of its levels has one row, no events or "
                "only events. If it is a covariate, write + for |. If you meant a zero part, choose a zero-inflated or "
                f"hurdle family. {NO_INSTRUMENTS}"
            )
    if response.family.is_linear:
        first = linear_step(likelihood.evaluate(setup.start(likelihood)))
    else:
        used = replace(likelihood, weight=likelihood.weight * likelihood.is_used)
        first = first_step(used, response.mean, setup.data.offset_range)
    return _without_explained(
        replace(setup, likelihood=likelihood.identified(first.system), first_found=first), bool(options.penalty)
    )


def _without_explained(setup: AbsorbedSetup, is_penalised: bool) -> AbsorbedSetup:
    """Return the setup without the columns that the effects explain, helped by earlier columns if not penalised."""
    first, system = setup.first, setup.first.system
    assert isinstance(system, Eliminated)
    kept = unexplained(np.diag(system.matrix.diagonal()) if is_penalised else system.matrix, system.corner.diagonal())
    if kept.all():
        return setup
    null = np.eye(len(kept))[:, ~kept]
    null[kept] = -System(system.matrix[np.ix_(kept, kept)]).solve(system.matrix[np.ix_(kept, ~kept)])
    chosen, basis = np.r_[kept, np.ones(len(system.border), bool)], setup.basis.keeping(kept)
    own = Eliminated(system.corner[np.ix_(kept, kept)], system.border[:, kept], system.block)
    sums = first.sums and replace(
        first.sums, parameters=first.sums.parameters[chosen], score=first.sums.score[chosen], system=own
    )
    origin = 0.0 if sums is None else sums.parameters
    first = FirstStep(own, first.working[chosen], first.constant[chosen], origin, sums)
    null = np.vstack([setup.basis.to_centred @ null, -system.response @ null])
    sizes = np.sqrt(setup.basis.to_centred @ system.corner.diagonal())
    basis = replace(basis, null=null[: len(sizes)], sizes=np.where(sizes > 0, sizes, 1))
    likelihood = replace(setup.likelihood, design=basis.working)
    return replace(setup, basis=basis, likelihood=likelihood, first_found=first, null=null)


def _fractions(factors: Sequence[Factor], keys: Mapping[str, Field]) -> Iterator[str]:
    """Yield a warning for each factor that has fractions as levels, and so may have been meant as an instrument."""
    for factor in factors:
        variable, label_type = keys[factor.key].variable, factor.labels.type
        is_number = pa.types.is_floating(label_type) or pa.types.is_decimal(label_type)
        if is_number and not variable.declared and (factor.labels.cast(pa.float64()).to_numpy() % 1).any():
            yield (
                f"After '|', {variable.name!r} is absorbed as a factor of {factor.size:,} levels, though its values "
                f"are fractions. It is not read as ivreg's instrument. {NO_INSTRUMENTS} If it is a covariate, put it "
                f"before the bar. {as_declared_factor(variable)}"
            )


def _warnings(record: Record, effects: pa.Table, dropped: Array, factors: int) -> list[str]:
    """Return the warnings on absorbed effects. `dropped` has the number of rows of each level with an infinite one."""
    warnings, counts = [], {each["values"]: each["counts"] for each in pc.value_counts(effects["note"]).to_pylist()}
    if len(dropped):
        warnings.append(
            f"{counted(len(dropped), 'absorbed level')}, with up to {counted(dropped.sum())}, had no events or "
            "only events, and so no finite effect. Those rows were dropped from the estimation, and still count in "
            "n_obs, as with dummies. The coefficients are right; `absorbed` lists the levels."
        )
    if SEPARATED in counts:
        warnings.append(
            f"Separation: no finite effect exists for {counted(counts[SEPARATED], 'absorbed level')}, which `absorbed` "
            "lists. The coefficients are right, but not the score of a combination of levels that the fit did not see."
        )
    if counts.get("reference", 0) >= factors:
        warnings.append(
            "The absorbed factors overlap, as they do where one is nested in another or no row connects two sets of "
            f"levels, so {counts['reference']:,} levels are references, not {factors - 1}. The degrees of freedom "
            "allow for it. Do not compare effects between sets, or trust the score of a row whose levels are from two."
        )
    if explained := [name for name, note in zip(record.terms, record.notes[1:], strict=True) if note == ALIASED]:
        warnings.append(
            f"The absorbed effects and the earlier terms explain {listing(explained)} wholly, or all but a billionth "
            "of it, so it has no estimate. Scores ignore it. Leave it out, or absorb less; or, if it does vary within "
            "the levels, subtract each level's typical value from it."
        )
    return warnings
