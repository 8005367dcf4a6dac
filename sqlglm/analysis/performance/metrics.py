"""How close the predictions come to the responses, and how well they rank them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from sqlglm.algebra import (
    ONE,
    ZERO,
    Array,
    Expr,
    column,
    exp,
    indicator,
    interval,
    log,
    lookup,
    maximum,
    search,
    substitute,
    total,
    where,
)
from sqlglm.analysis.observed import FREQUENCY, GROUP, PRIOR, WEIGHT, Observation, Y, loss_of_row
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
    exposure: Expr  # 1 in a model with none
    rate: Expr  # the prediction for one unit of exposure


def is_binary(record: Record) -> bool:
    return isinstance(record.family, Binomial)


def compared(record: Record, etas: list[Expr]) -> tuple[Expr, Expr]:
    """The response and its prediction. A censored count is compared with its own mean."""
    record.kind.require(Ability.MEAN)

    def prediction(own: Record) -> Expr:
        return own.family.recorded_mean(etas) if isinstance(own.family, Count) else mean_of(own, etas)

    return record.family.recorded(Y) if isinstance(record.family, Count) else Y, record.by_member(prediction)


def scored_rows(record: Record, rows: Rows) -> Scored:
    etas, offset = record.merged_etas, record.log_exposure
    y, prediction = compared(record, etas)
    rate = prediction if offset is ZERO else compared(record, substitute(etas, {offset: ZERO}))[1]
    return Scored(rows, etas, y, prediction, exp(offset), rate)


def _stored(record: Record, rows: Rows, group: Expr | None) -> tuple[Scored, Expr | None]:
    """The rows kept in the database with only their linear predictors, for where several passes will sort them."""
    scored = scored_rows(record, rows)
    if not rows.engine.can_keep or rows.n_cells:
        return scored, group
    etas = {f"eta{part}": eta for part, eta in enumerate(record.merged_etas)}
    by_rate = {} if scored.exposure is ONE else {"exposure": scored.exposure, "rate": scored.rate}
    inputs = [Y, PRIOR, FREQUENCY, *([record.group] if record.groups_differ else [])]
    extra = etas | by_rate | ({} if group is None else {GROUP: group})
    kept, kept_etas = rows.keep(extra, "scoring the rows", [each.value for each in inputs]), list(map(column, etas))
    y, prediction = compared(record, kept_etas)
    exposure, rate = map(column, by_rate) if by_rate else (ONE, prediction)
    return Scored(kept, kept_etas, y, prediction, exposure, rate), None if group is None else column(GROUP)


def evaluation_table(record: Record, seen: Observation) -> pa.Table:
    offered, groups = seen.offered, seen.grouped()
    measure = _of_classes if record.kind.has_classes else _of_numbers
    found, figures = measure(record, groups.rows, groups.position, len(groups.labels), offered)
    if groups.name and not groups.rows.allows_single_rows and found.groups[-1] == len(groups.labels) - 1:
        warn(f"The row for NULL also holds each value of {groups.name!r} with too few rows at every site. Merge them.")
    return groups.labelled(numbers_table({"n_obs": found.totals["n_obs"], **figures}), found.groups)


def _of_classes(
    record: Record, rows: Rows, group: Expr | None, count: int, offered: int
) -> tuple[Moments, dict[str, Array]]:
    family, etas = record.specification.make_family(), record.merged_etas
    assert isinstance(family, Multinomial)
    errors = (chance - indicator(Y.equals(place)) for place, chance in enumerate(family.probabilities(etas)))
    terms = {
        "mean_deviance": loss_of_row(record, etas),
        "log_loss": loss_of_row(record, etas) / 2,
        "brier": total(error**2 for error in errors),
        "accuracy": indicator(glm_predictions.likeliest_class(record).equals(Y)),
    }
    totals = {name: ("SUM", WEIGHT * term) for name, term in terms.items()}
    totals |= {"weight": ("SUM", WEIGHT), "n_obs": ("SUM", FREQUENCY)}
    found = moments(rows, NO_COLUMNS, Request(totals, by=group, groups=count), "measuring the errors")
    check_scored(record, offered, found.totals)
    return found, {name: found.totals[name] / found.totals["weight"] for name in terms}


def _of_numbers(
    record: Record, rows: Rows, group: Expr | None, count: int, offered: int
) -> tuple[Moments, dict[str, Array]]:
    binary, can_rank = is_binary(record), rows.allows_single_rows
    is_ranked = record.family is not None and record.family.means[0] == 0  # a chance, a count or an amount
    own, group = _stored(record, rows, group) if is_ranked and can_rank else (scored_rows(record, rows), group)
    aggregates = {name: ("SUM", term) for name, term in _terms(record, own).items()}
    aggregates["wrong"] = ("MAX", _is_impossible(record))
    request = Request(aggregates, by=group, groups=count)
    found = moments(own.rows, NO_COLUMNS, request, "measuring the errors")
    sums = found.totals
    check_scored(record, offered, sums)
    with np.errstate(all="ignore"):
        means = {name: values / sums["weight"] for name, values in sums.items()}
        spread = means["y_squares"] - means["y_shifted"] ** 2
        figures = {
            "mean_deviance": np.where(sums["strange"] > 0, np.nan, means["deviance"]),
            "rmse": np.sqrt(means["squares"]),
            "mae": means["absolute"],
            "r_squared": np.where(spread > _ROUNDING * means["y_squares"], 1 - means["squares"] / spread, np.nan),
        }

    def ranked(score: Expr, others: Expr, their_sums: Array) -> tuple[Array, Array]:
        totals = np.zeros((2, count))
        totals[:, found.groups] = sums["mean_response"], their_sums
        ranks = ranking(own.rows, score, WEIGHT * own.y, WEIGHT * others, group, totals)
        return ranks.auc[found.groups], ranks.ks[found.groups]

    auc = ks = area = np.full(len(found.groups), np.nan)
    if is_ranked and can_rank:
        auc, ks = ranked(own.prediction, 1 - Y, sums["others"]) if binary else (auc, ks)
        area = auc if binary and own.exposure is ONE else ranked(own.rate, own.exposure, sums["exposure"])[0]
    elif binary:
        warn("auc, ks and gini rank single rows, which may not leave a site, so they are NULL. Use lift().")
    figures |= {"auc": auc, "log_loss": means["log_loss"], "brier": means["brier"], "ks": ks} if binary else {}
    figures |= {"gini": 2 * area - 1} if is_ranked else {}
    last = ("accuracy", "mean_prediction", "mean_response")
    return found, figures | {name: means[name] for name in last if name in means}


def _terms(record: Record, own: Scored) -> dict[str, Expr]:
    error, mean = own.y - own.prediction, own.prediction
    shifted = own.y - record.checksums.get("total", 0.0) / record.checksums.get("weight", 1.0)  # to keep its digits
    if record.kind.is_ordinal:
        deviance, strange = (
            record.among(list(each))
            for each in zip(*(_cpm_deviance(member, own) for member in record.scorers()), strict=True)
        )
    else:
        deviance, strange = loss_of_row(record, own.etas), ZERO
    terms = {"deviance": deviance, "strange": strange, "squares": error**2, "absolute": abs(error)}
    terms |= {"weight": ONE, "y_shifted": shifted, "y_squares": shifted**2}
    terms |= {"mean_prediction": mean, "mean_response": own.y, "exposure": own.exposure}
    if is_binary(record):  # each is for one trial, so that counts of successes give what their single rows would
        saturated = Y * log(maximum(Y, 1e-300)) + (1 - Y) * log(maximum(1 - Y, 1e-300))
        terms |= {"others": 1 - Y, "accuracy": where(mean > 0.5, Y, 1 - Y), "log_loss": deviance / 2 - saturated}
        terms["brier"] = Y * (1 - mean) ** 2 + (1 - Y) * mean**2
    return {"n_obs": FREQUENCY} | {name: WEIGHT * term for name, term in terms.items()}


def _cpm_deviance(record: Record, own: Scored) -> tuple[Expr, Expr]:
    """A row's deviance; and 1 if it has none, because its outcome is not one of the model's levels."""
    fitted = Distributions(record)
    values, intercepts = fitted.values, fitted.intercepts
    if len(values) > _MOST_LEVELS:
        return ONE, ONE
    level = search(Y, (values[:-1] + values[1:]) / 2)
    upper = lookup(np.append(intercepts, intercepts[-1]), level)
    gap = lookup(np.r_[FIRST, np.diff(intercepts), LAST], level)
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


def check_scored(record: Record, offered: int, sums: dict[str, Array]) -> None:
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


def lift_table(record: Record, seen: Observation, bins: int, by_rate: bool = True) -> pa.Table:
    """A row for each bin, from the highest predictions down. Equal predictions share a bin, so there may be fewer.

    With an exposure and `by_rate`, the bins have equal exposure, and the predictions and responses are rates.
    """
    offered, (own, _) = seen.offered, _stored(record, seen.rows, None)
    own = own if by_rate else replace(own, exposure=ONE, rate=own.prediction)
    check_scored(
        record, offered, own.rows.aggregate({"wrong": ("MAX", _is_impossible(record))}, {}, "checking the responses")
    )
    cuts = exact_cuts(own.rows, own.rate, size := WEIGHT * own.exposure, bins)
    terms = {"n_obs": FREQUENCY, "weight": size, "predicted": WEIGHT * own.prediction, "observed": WEIGHT * own.y}
    keys = {"grp": interval(own.rate, cuts)} if len(cuts) else {}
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
    return numbers_table(figures | ({} if own.exposure is ONE else {"exposure": sums["weight"]}))
