"""The link is chosen here (Zheng, Li and Yang 2024, section 3.2). The links share one profile, pilot and partition."""

from __future__ import annotations

from dataclasses import replace

from sqlglm.errors import SqlglmError, warn
from sqlglm.estimators.data.dataset import Dataset
from sqlglm.estimators.data.response import RATE_LINKS
from sqlglm.estimators.fitter.likelihood import as_subclass
from sqlglm.estimators.fitter.setup import Setup
from sqlglm.estimators.glm.setup import FamilySetup
from sqlglm.estimators.methods import has_representatives, is_exact, prepare, with_selection_delta
from sqlglm.estimators.representatives.blocks import RepresentedFit
from sqlglm.estimators.representatives.corrected import RasmrPasses
from sqlglm.estimators.representatives.partitions import make_partition
from sqlglm.estimators.representatives.setup import RepresentedSetup
from sqlglm.estimators.selection.candidates import Candidate, criterion_of, with_candidates
from sqlglm.estimators.selection.cross_validation import (
    far_folds_warning,
    folds_of,
    mean_loss,
    validate,
    validate_published,
)
from sqlglm.estimators.selection.folds import Folds
from sqlglm.options import Options
from sqlglm.record import APPROXIMATE, NOT_CONVERGED, Record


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
    if partition is not None:
        base = as_subclass(RepresentedSetup, base, passes=RasmrPasses(partition))
    options = with_selection_delta(data, options)
    folds = folds_of(base, options) if criterion == "cv" else None  # the same for every link
    tried: list[tuple[Candidate, Record | None]] = []
    for link, own in zip(links, responses, strict=True):
        try:
            setup = prepare(data, replace(options, link=link), own, shared)
            setup = as_subclass(RepresentedSetup, setup, passes=RasmrPasses(partition)) if is_represented else setup
            tried.append(_try(setup, options, folds))
        except SqlglmError as error:
            tried.append((Candidate(data.formula.text, link, note=str(error)), None))
    chosen, record = min(
        tried, key=lambda pair: (pair[1] is None, pair[0].score(criterion, base.likelihood.n_obs, options.loss_sign))
    )
    if record is None:
        raise SqlglmError(f"No link could be fitted. With {chosen.link}: {chosen.note}")
    record = replace(record, figures={**record.figures, "passes": data.scan.monitor.passes})
    return with_candidates(record, [candidate for candidate, _ in tried], chosen, criterion)


def _try(setup: Setup, options: Options, folds: Folds | None) -> tuple[Candidate, Record]:
    """Fit the model under one link, and return it as a candidate and as a record."""
    fit = setup.solve(options)
    record = setup.record(fit, options)
    link, log_likelihood = record.specification.link, record.figures["log_likelihood"]
    candidate, is_far = Candidate(setup.data.formula.text, link, setup.parameters, log_likelihood), False
    if options.is_published:
        assert isinstance(setup, FamilySetup) and isinstance(fit, RepresentedFit)
        candidate, is_far = candidate.on_representatives(setup, fit), APPROXIMATE in record.notes
    if folds and options.is_published:
        losses, far = validate_published(setup, folds, fit.ascent.coefficients, options)
        candidate, is_far = replace(candidate, cv=mean_loss(losses)), is_far or bool(far)
        if far:
            warn(f"Under the {link} link: {far_folds_warning(far)}")
    elif folds:
        candidate = replace(candidate, cv=mean_loss(validate(setup, folds, fit.ascent.coefficients, options)))
    note = NOT_CONVERGED if not record.figures["converged"] else APPROXIMATE if is_far else None
    return replace(candidate, note=note), record
