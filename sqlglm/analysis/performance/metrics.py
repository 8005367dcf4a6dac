"""How close the predictions come to the responses, and how well they rank them."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sqlglm.algebra import (
    ONE,
    ZERO,
    Array,
    Expr,
    column,
    indicator,
    interval,
    log,
    lookup,
    maximum,
    search,
    total,
    where,
)
from sqlglm.analysis.observed import FREQUENCY, GROUP, PRIOR, WEIGHT, Observation, Y, row_loss
from sqlglm.analysis.tables import numbers_table
from sqlglm.errors import SqlglmError, counted, warn
from sqlglm.families.counts import Count
from sqlglm.families.cumulative import FIRST, LAST, cell_terms
from sqlglm.families.exponential import Binomial
from sqlglm.families.multinomial import Multinomial
from sqlglm.formula.design import NO_COLUMNS
from sqlglm.kinds import Ability
from sqlglm.passes.moments import moments
from sqlglm.passes.order.bins import exact_cuts
from sqlglm.passes.order.ranks import ranking
from sqlglm.passes.request import Moments, Request
from sqlglm.passes.rows import Rows
from sqlglm.passes.values import distinct_values, with_distinct_values
from sqlglm.record import Record
from sqlglm.scoring import glm_predictions
from sqlglm.scoring.cpm_predictions import Distributions
from sqlglm.scoring.outputs import mean_of

_MOST_LEVELS = 1_000  # of a CPM whose deviance is taken: other rows of a finer outcome have values that it never saw
_ROUNDING = 1e-12  # of a value's size: a smaller difference is taken for rounding


@dataclass(frozen=True)
class Scored:
    """Rows with a response and a prediction."""

    rows: Rows
    etas: list[Expr]
    y: Expr
    prediction: Expr


def is_binary(record: Record) -> bool:
    return isinstance(record.family, Binomial)


def compared(record: Record, etas: list[Expr]) -> tuple[Expr, Expr]:
    """The response and its prediction. A censored count is compared with its own mean."""
    record.kind.require(Ability.MEAN)

    def prediction(own: Record) -> Expr:
        return own.family.recorded_mean(etas) if isinstance(own.family, Count) else mean_of(own, etas)

    return record.family.recorded(Y) if isinstance(record.family, Count) else Y, record.by_member(prediction)


def _scored(record: Record, rows: Rows, etas: list[Expr] | None = None) -> Scored:
    etas = etas or record.merged_etas
    return Scored(rows, etas, *compared(record, etas))


def _stored(record: Record, rows: Rows, group: Expr | None) -> tuple[Scored, Expr | None]:
    """The rows kept in the database with only their linear predictors, for where several passes will sort them."""
    if not rows.engine.can_keep or rows.n_cells:
        return _scored(record, rows), group
    etas = {f"eta{part}": eta for part, eta in enumerate(record.merged_etas)}
    extra = etas | ({} if group is None else {GROUP: group})
    inputs = [Y, PRIOR, FREQUENCY, *([record.group] if record.groups_differ else [])]
    kept = rows.keep(extra, "scoring the rows", [each.value for each in inputs])
    return _scored(record, kept, list(map(column, etas))), None if group is None else column(GROUP)


def evaluation_table(record: Record, seen: Observation) -> pa.Table:
    rows, group, labels, offered = seen.rows, None, [None], seen.offered
    if GROUP in seen.scan.keys:
        labels = distinct_values(seen.scan, seen.scan.keys[GROUP])
        rows, group, _ = with_distinct_values(rows, seen.scan.keys[GROUP], labels, GROUP)
        labels = [*labels, None]
    measure = _of_classes if record.kind.has_classes else _of_numbers
    found, figures = measure(record, rows, group, len(labels), offered)
    table = numbers_table({"n_obs": found.totals["n_obs"], **figures})
    if group is None:
        return table
    name = seen.scan.keys[GROUP].name
    if not rows.allows_single_rows and found.groups[-1] == len(labels) - 1:
        warn(f"The row for NULL also holds each value of {name!r} with too few rows at every site. Merge them.")
    return table.add_column(
        0, f"{name}_value" if name in table.column_names else name, [[labels[i] for i in found.groups]]
    )


def _of_classes(
    record: Record, rows: Rows, group: Expr | None, count: int, offered: int
) -> tuple[Moments, dict[str, Array]]:
    family, etas = record.specification.make_family(), record.merged_etas
    assert isinstance(family, Multinomial)
    errors = (chance - indicator(Y.equals(place)) for place, chance in enumerate(family.probabilities(etas)))
    terms = {
        "mean_deviance": row_loss(record, etas),
        "log_loss": row_loss(record, etas) / 2,
        "brier": total(error**2 for error in errors),
        "accuracy": indicator(glm_predictions.likeliest_class(record).equals(Y)),
    }
    totals = {name: ("SUM", WEIGHT * term) for name, term in terms.items()}
    totals |= {"weight": ("SUM", WEIGHT), "n_obs": ("SUM", FREQUENCY)}
    found = moments(rows, NO_COLUMNS, Request(totals, by=group, groups=count), "measuring the errors")
    _check(record, offered, found.totals)
    return found, {name: found.totals[name] / found.totals["weight"] for name in terms}


def _of_numbers(
    record: Record, rows: Rows, group: Expr | None, count: int, offered: int
) -> tuple[Moments, dict[str, Array]]:
    binary, can_rank = is_binary(record), rows.allows_single_rows
    own, group = _stored(record, rows, group) if binary and can_rank else (_scored(record, rows), group)
    aggregates = {name: ("SUM", term) for name, term in _terms(record, own).items()}
    aggregates["wrong"] = ("MAX", _is_impossible(record))
    request = Request(aggregates, by=group, groups=count)
    found = moments(own.rows, NO_COLUMNS, request, "measuring the errors")
    sums = found.totals
    _check(record, offered, sums)
    with np.errstate(all="ignore"):
        means = {name: values / sums["weight"] for name, values in sums.items()}
        spread = means["y_squares"] - means["y_shifted"] ** 2
        figures = {
            "mean_deviance": np.where(sums["strange"] > 0, np.nan, means["deviance"]),
            "rmse": np.sqrt(means["squares"]),
            "mae": means["absolute"],
            "r_squared": np.where(spread > _ROUNDING * means["y_squares"], 1 - means["squares"] / spread, np.nan),
        }
    if binary:
        auc, ks = np.full((2, len(found.groups)), np.nan)
        if can_rank:
            totals = np.zeros((2, count))
            totals[:, found.groups] = sums["events"], sums["others"]
            ranks = ranking(own.rows, own.prediction, WEIGHT * Y, WEIGHT * (1 - Y), group, totals)
            auc, ks = ranks.auc[found.groups], ranks.ks[found.groups]
        else:
            warn("auc, ks and gini rank single rows, which may not leave a site, so they are NULL. Use lift().")
        figures |= {"auc": auc, "log_loss": means["log_loss"], "brier": means["brier"], "ks": ks, "gini": 2 * auc - 1}
    return found, figures


def _terms(record: Record, own: Scored) -> dict[str, Expr]:
    error, mean = own.y - own.prediction, own.prediction
    shifted = own.y - record.checksums.get("total", 0.0) / record.checksums.get("weight", 1.0)  # to keep its digits
    if record.kind.is_ordinal:
        deviance, strange = (
            record.among(list(each))
            for each in zip(*(_cpm_deviance(member, own) for member in record.scorers()), strict=True)
        )
    else:
        deviance, strange = row_loss(record, own.etas), ZERO
    terms = {"deviance": deviance, "strange": strange, "squares": error**2, "absolute": abs(error)}
    terms |= {"weight": ONE, "y_shifted": shifted, "y_squares": shifted**2}
    if is_binary(record):  # each is for one trial, so that counts of successes give what their single rows would
        saturated = Y * log(maximum(Y, 1e-300)) + (1 - Y) * log(maximum(1 - Y, 1e-300))
        terms |= {"events": Y, "others": 1 - Y, "log_loss": deviance / 2 - saturated}
        terms["brier"] = Y * (1 - mean) ** 2 + (1 - Y) * mean**2
    return {"n_obs": FREQUENCY} | {name: WEIGHT * term for name, term in terms.items()}


def _cpm_deviance(record: Record, own: Scored) -> tuple[Expr, Expr]:
    """A row's deviance; and 1 if it has none, because its outcome is not one of the model's levels."""
    fitted = Distributions(record)
    values, intercepts = fitted.values, fitted.intercepts
    if len(values) > _MOST_LEVELS:
        return ONE, ONE
    level = search(Y, (values[:-1] + values[1:]) / 2)
    upper, gap = (
        lookup(np.append(intercepts, intercepts[-1]), level),
        lookup(np.r_[FIRST, np.diff(intercepts), LAST], level),
    )
    is_strange = abs(Y - lookup(values, level)) > _ROUNDING * np.abs(values).max()
    return -2 * cell_terms(fitted.link, upper - own.etas[0], gap).log_probability, indicator(is_strange)


def _is_impossible(record: Record) -> Expr:
    """1 on a row whose response lies outside the family's range, and otherwise 0."""
    if (family := record.family) is None:
        return ZERO
    low, high = family.means
    if not math.isfinite(low):
        return ZERO
    low = (family.truncated_below or 0) if isinstance(family, Count) else low
    under = Y < low if family.allows_zero else Y <= low  # noqa: SIM300
    return where(under | (Y > high) if math.isfinite(high) else under, 1, 0)  # noqa: SIM300


def _check(record: Record, offered: int, sums: dict[str, Array]) -> None:
    used = int(sums["n_rows"].sum())
    if not used:
        raise SqlglmError("No row has both a response and a prediction. Check the source, and where=.")
    if "wrong" in sums and sums["wrong"].any():
        family = record.specification.family
        raise SqlglmError(
            f"Some response is one that the {family} model cannot have. Leave those rows out with where=."
        )
    if offered > used:
        warn(
            f"{offered - used:,} of {counted(offered)} are left out: they have no response, or get no score. "
            "A missing value does that, and so does a level that the fit did not see. The command sqlglm predict "
            "counts them by cause."
        )


def lift_table(record: Record, seen: Observation, bins: int) -> pa.Table:
    """A row for each bin, from the highest predictions down. Equal predictions share a bin, so there may be fewer."""
    offered, (own, _) = seen.offered, _stored(record, seen.rows, None)
    _check(
        record, offered, own.rows.aggregate({"wrong": ("MAX", _is_impossible(record))}, {}, "checking the responses")
    )
    cuts = exact_cuts(own.rows, own.prediction, WEIGHT, bins)
    terms = {"n_obs": FREQUENCY, "weight": WEIGHT, "predicted": WEIGHT * own.prediction, "observed": WEIGHT * own.y}
    keys = {"grp": interval(own.prediction, cuts)} if len(cuts) else {}
    found = own.rows.aggregate({name: ("SUM", term) for name, term in terms.items()}, keys, "summing each bin")
    sums = {name: values[np.argsort(-found.get("grp", np.zeros(1)))] for name, values in found.items()}
    means, whole = sums["observed"] / sums["weight"], sums["observed"].sum() or math.nan
    figures = {
        "bin": np.arange(1, len(means) + 1),
        "n_obs": sums["n_obs"],
        "mean_prediction": sums["predicted"] / sums["weight"],
        "mean_response": means,
        "cumulative_share": np.cumsum(sums["observed"]) / whole,
        "lift": means / whole * sums["weight"].sum(),
        "cumulative_rows": np.cumsum(sums["weight"]) / sums["weight"].sum(),
    }
    return numbers_table(figures)
