"""The link is chosen here (Zheng, Li and Yang 2024, section 3.2). The links share one profile, pilot and partition."""

from __future__ import annotations

import math
from dataclasses import replace

from sqlglm.algebra import Array
from sqlglm.errors import SqlglmError
from sqlglm.estimators.data.dataset import Dataset
from sqlglm.estimators.data.response import RATE_LINKS
from sqlglm.estimators.fitter.likelihood import as_subclass
from sqlglm.estimators.fitter.recording import NEAR_ENOUGH
from sqlglm.estimators.fitter.setup import Setup
from sqlglm.estimators.glm.likelihood import FamilyLikelihood
from sqlglm.estimators.glm.setup import FamilySetup
from sqlglm.estimators.methods import has_representatives, is_exact, prepare
from sqlglm.estimators.representatives.blocks import RepresentedFit
from sqlglm.estimators.representatives.corrected import RasmrPasses
from sqlglm.estimators.representatives.partitions import Partition, make_partition
from sqlglm.estimators.representatives.published import published_fit
from sqlglm.estimators.representatives.setup import RepresentedSetup, representatives_likelihood
from sqlglm.estimators.selection.candidates import Candidate, criterion_of, with_candidates
from sqlglm.estimators.selection.cross_validation import folds_of, held_out_losses, mean_loss, training, validate
from sqlglm.estimators.selection.folds import Folds
from sqlglm.options import Options
from sqlglm.record import APPROXIMATE, NOT_CONVERGED, Record

_FOLD_ITERATIONS = 3  # A fold's approximate fit takes so many iterations, as in the paper.
# Links whose exact criteria are this close count as tied: an estimate that is NEAR_ENOUGH loses as much.
_TIED = NEAR_ENOUGH**2


def choose_link(data: Dataset, options: Options) -> Record:
    """Fit the model under each link, and return the record of the one with the best criterion."""
    response = data.kind.read_response(data, replace(options, links=options.links or RATE_LINKS))
    usual = data.kind.usual_links(response)
    links = options.links or tuple(each for each in usual if each in RATE_LINKS or not options.exposure)
    responses = [response and replace(response, family=response.family.with_link(link)) for link in links]
    exact, partition = is_exact(options), None
    is_represented = has_representatives(data, response, options)
    base = prepare(data, replace(options, links=links), response)
    criterion, shared = criterion_of(base, options), base.shared if isinstance(base, FamilySetup) else None
    if response and (options.partition is not None or not exact):
        partition = make_partition(data, options.partition, response.y, base.likelihood.design.size, options.seed or 0)
    if not exact and data.rows.allows_single_rows:  # without the paper's threshold, the likelihood is matched badly
        options = replace(options, delta=options.delta or 1.0)
    dealt = (
        base if exact or partition is None else replace(base, likelihood=replace(base.likelihood, rows=partition.rows))
    )
    folds = folds_of(dealt, options) if criterion == "cv" else None  # the same for every link
    tried: list[tuple[Candidate, Record | None]] = []
    for link, own in zip(links, responses, strict=True):
        try:
            setup = prepare(data, replace(options, link=link), own, shared)
            setup = as_subclass(RepresentedSetup, setup, passes=RasmrPasses(partition)) if is_represented else setup
            tried.append(_try(setup, partition, options, folds))
        except SqlglmError as error:
            tried.append((Candidate(data.formula.text, link, note=str(error)), None))
    chosen, record = min(
        tried, key=lambda pair: (pair[1] is None, pair[0].score(criterion, base.likelihood.n_obs, options.loss_sign))
    )
    if record is None:
        raise SqlglmError(f"No link could be fitted. With {chosen.link}: {chosen.note}")
    record = replace(record, figures={**record.figures, "passes": data.scan.monitor.passes})
    if not exact and criterion != "cv":
        return _with_checked_candidates(record, tried, chosen, criterion)
    return with_candidates(record, [candidate for candidate, _ in tried], chosen, criterion)


def _with_checked_candidates(
    record: Record, tried: list[tuple[Candidate, Record | None]], chosen: Candidate, criterion: str
) -> Record:
    """Return the record with its candidates, and with a warning and notes if the exact likelihood prefers another link.

    Each candidate's own record has the criterion of all the rows, at its approximate estimate.
    """
    noted = [candidate for candidate, _ in tried]
    scores = [math.inf if own is None else own.figures[criterion] for _, own in tried]
    taken, best, name = noted.index(chosen), scores.index(min(scores)), criterion.upper()
    gap, better = scores[taken] - scores[best], noted[best].link
    if gap > _TIED:
        for place, note in ((taken, f"prefers {better}"), (best, f"prefers this to {chosen.link}")):
            notes = (noted[place].note, f"the exact {name} {note}, by {gap:,.2f}")
            noted[place] = replace(noted[place], note="; ".join(filter(None, notes)))
        warning = (
            f"The representatives' {name} chose the {chosen.link} link, but the exact {name} of the {better} link is "
            f"lower by {gap:,.2f}. Use link={better!r}, or choose with a smaller delta= or with exact=True."
        )
        record = replace(record, warnings=(*record.warnings, warning))
    return with_candidates(record, noted, noted[taken], criterion)


def _try(setup: Setup, partition: Partition | None, options: Options, folds: Folds | None) -> tuple[Candidate, Record]:
    """Fit the model under one link, and return it as a candidate and as a record."""
    fit = setup.solve(options)
    record, exact, cv = setup.record(fit, options), is_exact(options), None
    log_likelihood = record.figures["log_likelihood"]
    if isinstance(setup, FamilySetup) and isinstance(fit, RepresentedFit):
        # Other families' representatives have responses that depend on the link, so their likelihoods do not compare.
        if not exact and log_likelihood is not None and setup.likelihood.family.is_binary:
            log_likelihood = representatives_likelihood(setup, fit)
        if folds and partition is not None and not exact:
            cv = _validate_published(setup, partition, folds, fit.ascent.coefficients, options)
    if folds and cv is None:
        cv = mean_loss(validate(setup, folds, fit.ascent.coefficients, options))
    note = NOT_CONVERGED if not record.figures["converged"] else APPROXIMATE if APPROXIMATE in record.notes else None
    link = record.specification.link
    return Candidate(setup.data.formula.text, link, setup.parameters, log_likelihood, cv, exact, note=note), record


def _validate_published(setup: FamilySetup, partition: Partition, folds: Folds, full: Array, options: Options) -> float:
    """Return the mean held-out loss after a few approximate iterations for each fold from `full` (section 3.4)."""
    setup = replace(setup, likelihood=replace(setup.likelihood, rows=partition.rows))
    estimates = []
    for fold in range(len(folds.labels)):
        trained = training(setup.likelihood, folds, fold)
        assert isinstance(trained, FamilyLikelihood)
        brief = replace(options, iterations=_FOLD_ITERATIONS)
        fit = published_fit(replace(setup, likelihood=trained), replace(partition, rows=trained.rows), full, brief)
        estimates.append((trained, fit.ascent.coefficients))
    return mean_loss(held_out_losses(setup, folds, estimates, options.loss))
