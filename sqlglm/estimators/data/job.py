"""This module describes what a model asks of its rows, so that a route can be planned before any is read."""

from __future__ import annotations

from typing import TYPE_CHECKING

from sqlglm.estimators.data.variables import inputs_of
from sqlglm.formula.terms import Formula
from sqlglm.options import Options
from sqlglm.passes.plan import Job

if TYPE_CHECKING:
    from sqlglm.kinds.base import Kind


def job_of(formula: Formula, kind: Kind, options: Options, is_one_fit: bool) -> Job:
    """Return what the planner needs to choose this model's route: for one fit, or the many of a selection or a test."""
    names = {variable: name for name, variable in inputs_of(formula).items()}
    terms = [[names[each] for each in term] for part in formula.parts for term in part.terms]
    is_dense = is_one_fit and not _has_structure(formula, kind, options)
    if not is_one_fit or options.chooses_penalty:
        need = "The work takes many fits of the same rows."
    elif not (is_dense and _is_glm(kind, options)):
        need = "A model of this kind takes many passes."
    elif any(each.shape or each.contrast for each in formula.predictors):
        need = "A basis or a contrast is computed faster in batches."
    else:
        need = None
    return Job(terms, need, has_pilot=is_dense and not options.is_published)


def has_first_pass(formula: Formula, kind: Kind, options: Options) -> bool:
    """Return whether the fit starts with a RASMR pass that can be planned from a sample, and taken with the profile."""
    is_default = options.method != "irls" and options.partition is None and options.start is None
    return is_default and _is_glm(kind, options) and not any(each.shape for each in formula.predictors)


def _has_structure(formula: Formula, kind: Kind, options: Options) -> bool:
    """Return whether the model is more than one unpenalised vector of coefficients."""
    has_effects = formula.absorbed or formula.random or formula.has_smooths
    return bool(has_effects or options.penalty or not kind.has_only_coefficients)


def _is_glm(kind: Kind, options: Options) -> bool:
    """Return whether the model's family is a GLM's, as RASMR needs. The defaults, binomial and Gaussian, both are."""
    return any(each.is_glm for each in kind.families_asked(options if options.family else Options(), "gaussian"))
