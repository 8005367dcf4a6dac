"""Choosing the link (Zheng, Li and Yang 2024, section 3.2). The links share one profile, pilot and partition."""

from __future__ import annotations

from dataclasses import replace

from sqlglm.algebra import Array
from sqlglm.errors import SqlglmError
from sqlglm.estimators.data.dataset import Dataset
from sqlglm.estimators.data.response import read_response
from sqlglm.estimators.fitter.recording import glm_record
from sqlglm.estimators.glm.setup import Setup, set_up
from sqlglm.estimators.methods import fit_by_method, is_exact, refuse_representatives
from sqlglm.estimators.representatives.blocks import RepresentedFit, is_binary
from sqlglm.estimators.representatives.corrected import RasmrPasses
from sqlglm.estimators.representatives.partitions import Partition, make_partition
from sqlglm.estimators.representatives.published import published_fit
from sqlglm.estimators.representatives.recording import representatives_likelihood, with_representatives
from sqlglm.estimators.selection.candidates import Candidate, criterion_of, with_candidates
from sqlglm.estimators.selection.cross_validation import folds_of, held_out_losses, mean_loss, training, validate
from sqlglm.estimators.selection.folds import Folds
from sqlglm.families.exponential import ExponentialFamily
from sqlglm.families.registry import FAMILIES, with_link
from sqlglm.options import Options
from sqlglm.record import Record

_FOLD_ITERATIONS = 3  # as in the paper


def choose_link(data: Dataset, options: Options) -> Record:
    response = read_response(data, options)
    links = options.links or FAMILIES[response.family.name].links
    families = [with_link(response.family, link) for link in links]
    base, exact = set_up(data, response, replace(options, links=links)), is_exact(options)
    if not isinstance(response.family, ExponentialFamily):
        refuse_representatives(options)
    criterion, partition = criterion_of(base, options), None
    if options.partition is not None or not exact:
        partition = make_partition(data, options.partition, response.y, base.problem.design.size, options.seed or 0)
    if not exact and data.rows.allows_single_rows:  # without the paper's threshold, the likelihood is matched badly
        options = replace(options, delta=options.delta or 1.0)
    dealt = base if exact or partition is None else replace(base, problem=replace(base.problem, rows=partition.rows))
    folds = folds_of(dealt, options) if criterion == "cv" else None  # the same for every link
    tried: list[tuple[Candidate, Record | None]] = []
    for family in families:
        try:
            setup = set_up(data, replace(response, family=family), options, base.shared)
            tried.append(_try(setup, partition, options, folds))
        except SqlglmError as error:
            tried.append((Candidate(data.formula.text, family.link.name, note=str(error)), None))
    chosen, record = min(tried, key=lambda pair: (pair[1] is None, pair[0].score(criterion, response.n_obs)))
    if record is None:
        raise SqlglmError(f"No link could be fitted. With {chosen.link}: {chosen.note}")
    record = replace(record, figures={**record.figures, "passes": data.scan.monitor.passes})
    return with_candidates(record, [candidate for candidate, _ in tried], chosen, criterion)


def _try(setup: Setup, partition: Partition | None, options: Options, folds: Folds | None) -> tuple[Candidate, Record]:
    fit = fit_by_method(setup, options, None, RasmrPasses(partition))
    record = with_representatives(glm_record(setup, fit, options), setup, fit)
    log_likelihood, exact, cv = record.figures["log_likelihood"], is_exact(options), None
    # Other families' representatives have responses that depend on the link, so their likelihoods do not compare.
    if (
        not exact
        and log_likelihood is not None
        and isinstance(fit, RepresentedFit)
        and is_binary(setup.problem.exponential)
    ):
        log_likelihood = representatives_likelihood(setup, fit)
    if folds and (exact or partition is None):
        cv = mean_loss(validate(setup, folds, fit.ascent.coefficients, options.loss))
    elif folds and partition is not None:
        cv = _validate_published(setup, partition, folds, fit.ascent.coefficients, options)
    note = None if record.figures["converged"] else "not converged"
    link = setup.problem.family.link.name
    return Candidate(setup.data.formula.text, link, setup.parameters, log_likelihood, cv, exact, note=note), record


def _validate_published(setup: Setup, partition: Partition, folds: Folds, full: Array, options: Options) -> float:
    """Section 3.4: a few iterations for each fold, from the fit to all of them."""
    setup = replace(setup, problem=replace(setup.problem, rows=partition.rows))
    estimates = []
    for fold in range(len(folds.labels)):
        part = training(setup.problem, folds, fold)
        brief = replace(options, iterations=_FOLD_ITERATIONS)
        fit = published_fit(replace(setup, problem=part), replace(partition, rows=part.rows), full, brief)
        estimates.append(fit.ascent.coefficients)
    return mean_loss(held_out_losses(setup, folds, estimates, options.loss))
