"""The kind that `by=` asks for, which holds a model of any other kind for each group."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import pyarrow as pa

from sqlglm.algebra import Expr, if_known
from sqlglm.errors import SqlglmError, counted, printable
from sqlglm.estimators.data.dataset import Dataset
from sqlglm.families.base import Family
from sqlglm.kinds import summary
from sqlglm.kinds.base import Kind, Outcomes, PredictionRequest, Predictions
from sqlglm.kinds.grouped.coefficients import GroupCoefficients
from sqlglm.kinds.grouped.fitting import fit_groups
from sqlglm.kinds.grouped.members import among, members_differ, scorers
from sqlglm.kinds.grouped.table import group_position, grouped_tidy, term_quartiles
from sqlglm.kinds.traits import Ability, Limits, Trait
from sqlglm.kinds.wording import Wording
from sqlglm.options import Options
from sqlglm.record import GROUPS, Record

_SPANS_GROUPS = "a level's effect may span groups. Fit each group with where="


def _of_each(name: str) -> Any:
    """Return a property that gives the inner kind's attribute of this name."""
    return property(lambda self: getattr(self.each, name))


@dataclass(frozen=True)
class Grouped(Kind):
    """A model of the kind `each` for every group. A row is scored by its own group's model."""

    each: Kind
    name, title, tables, has_only_coefficients = "grouped", "by=", (GROUPS,), False
    cannot: ClassVar[Limits] = {
        Trait.ABSORBED: _SPANS_GROUPS,
        Trait.RANDOM: _SPANS_GROUPS,
        Trait.SMOOTH: "a curve for each group is written g + s(x, by = g)",
        Ability.CURVES: "each group has its own. Choose one first, as in models[group].plot",
    }

    # These do not depend on the group.
    family_option = _of_each("family_option")
    is_asked_for = _of_each("is_asked_for")
    shares_passes = _of_each("shares_passes")
    function = _of_each("function")
    hides_intercept = _of_each("hides_intercept")
    predicts_label = _of_each("predicts_label")
    prediction_types = _of_each("prediction_types")
    needs_number = _of_each("needs_number")
    families_asked = _of_each("families_asked")
    read_formula = _of_each("read_formula")
    parts = _of_each("parts")
    parts_by_terms = _of_each("parts_by_terms")
    read_response = _of_each("read_response")
    specified = _of_each("specified")
    implied_options = _of_each("implied_options")
    takes = _of_each("takes")
    family = _of_each("family")
    as_outcome = _of_each("as_outcome")
    parse_outcome = _of_each("parse_outcome")
    term_shares = _of_each("term_shares")

    # These are asked only of a single model, since `Models` asks each member in turn.
    usual_links = _of_each("usual_links")
    set_up = _of_each("set_up")
    set_up_method = _of_each("set_up_method")
    check_loss = _of_each("check_loss")
    outcome_values = _of_each("outcome_values")
    steepest_etas = _of_each("steepest_etas")
    targets = _of_each("targets")
    chances = _of_each("chances")

    @property
    def layers(self) -> tuple[Kind, ...]:
        return self.each, self

    def fit(self, data: Dataset, options: Options) -> Record:
        return fit_groups(data, options)

    def row_coefficients(self, record: Record) -> GroupCoefficients:
        return GroupCoefficients(record)

    def is_uniform(self, record: Record) -> bool:
        return not members_differ(record)

    def by_family(self, record: Record, value: Callable[[Family], Expr]) -> Expr:
        return among(record, [self.each.by_family(own, value) for own in scorers(record)])

    def prediction(self, record: Record, shared: bool = True) -> Expr:
        return among(record, [self.each.prediction(own, shared) for own in scorers(record)])

    def predictions(self, record: Record, request: PredictionRequest) -> Predictions:
        if request.type == "probabilities" and not self._share_outcomes(record):
            raise SqlglmError(
                "The groups have different levels of the outcome, so their lists would not match. Use "
                "type='exceedance'."
            )
        ranges = record.specification.ranges  # the same for every group, so that all list the same counts
        found = [
            self.each.predictions(replace(own, specification=replace(own.specification, ranges=ranges)), request)
            for own in scorers(record, always=request.conf_level is not None)
        ]
        columns = {name: among(record, [each.columns[name] for each in found]) for name in found[0].columns}
        if "std_error" in columns:  # which need not read the linear predictor, and so be NULL outside the groups
            columns["std_error"] = if_known(group_position(record), columns["std_error"])
        return found[0]._replace(columns=columns)

    def _share_outcomes(self, record: Record) -> bool:
        """Return whether all the members give probabilities to the same values of the outcome."""
        return len({self.each.outcome_values(own) for own in record.members.values()}) <= 1

    def compared(self, record: Record, etas: list[Expr], y: Expr) -> tuple[Expr, Expr]:
        responses, means = zip(*(self.each.compared(own, etas, y) for own in scorers(record)), strict=True)
        return responses[0], among(record, means)

    def loss(self, record: Record, etas: list[Expr], y: Expr) -> Expr:
        return among(record, [self.each.loss(own, etas, y) for own in scorers(record)])

    def lacks_loss(self, record: Record, y: Expr) -> Expr:
        values = [self.each.lacks_loss(own, y) for own in scorers(record)]
        return values[0] if all(each is values[0] for each in values) else among(record, values)

    def measures(self, record: Record, y: Expr) -> dict[str, Expr]:
        found = [self.each.measures(own, y) for own in scorers(record)]
        return {name: among(record, [each[name] for each in found]) for name in found[0]}

    def outcomes(self, record: Record, y: Expr, threshold: float | None) -> Outcomes | None:
        found = [each for own in scorers(record) if (each := self.each.outcomes(own, y, threshold))]
        if not (found and self._share_outcomes(record)):
            return None
        return found[0]._replace(predicted=among(record, [each.predicted for each in found]))

    def tidy(self, record: Record) -> pa.Table:
        return grouped_tidy(record)

    def intercepts(self, record: Record) -> None:
        return None

    def sections(self, record: Record) -> summary.Sections:
        specification, by = record.specification, record.specification.grouping
        rows = [["term", "groups", "lower quartile", "median", "upper quartile", ""]]
        for term, count, quartiles in term_quartiles(record):
            rows.append([printable(term), f"{count:,}", *(summary.number_text(each, ".6g") for each in quartiles), ""])
        fitted = (
            f"A model for each {by.name}: {by.size:,} of {counted(len(specification.groups), 'group')} were fitted."
        )
        footing = [*summary.reference_lines(record), "tidy() and glance() have every group."]
        return summary.Sections([*summary.heading(record), fitted], rows, footing)

    def wording(self, record: Record) -> Wording:
        return replace(
            self.each.wording(record),
            scope=f", fitted apart for each {record.specification.grouping.name}",
            typical=", in the middle group",
            ends="half the groups lie from {} to {}",
            ends_title="middle half of groups",
        )
