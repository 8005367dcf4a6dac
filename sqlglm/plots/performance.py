"""Pictures of how well a model ranks rows, of what matters in it, and of its path of penalties."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from sqlglm.algebra import Array
from sqlglm.analysis.effects.importance import Importance
from sqlglm.analysis.effects.steps import Step
from sqlglm.analysis.performance.calibration import ByValue
from sqlglm.formula.design import INTERCEPT, Predictor, level_name
from sqlglm.plots.style import (
    ACCENT,
    FAINT,
    INK,
    MOST_TERMS,
    SERIES,
    interval_rows,
    legend_below,
    level_ticks,
    on_axis,
    scaled,
    short_label,
)
from sqlglm.record import list_matrix


def draw_roc(axes: Any, fine_lift: pa.Table) -> None:
    rows, events, means = (
        fine_lift[name].to_numpy() for name in ("cumulative_rows", "cumulative_share", "mean_response")
    )
    others = np.cumsum(np.diff(rows, prepend=0) * (1 - means))
    axes.plot([0, 1], [0, 1], color=FAINT, linewidth=1)
    axes.plot(np.r_[0, others / (others[-1] or np.nan)], np.r_[0, events], color=INK)
    axes.set(title="ROC curve", xlabel="share of the other rows flagged", ylabel="share of the events flagged")


def draw_lift(axes: Any, lift: pa.Table) -> None:
    bins = lift["bin"].to_numpy()
    axes.bar(bins, lift["mean_response"].to_numpy(), color=FAINT, label="observed")
    axes.plot(
        bins, lift["mean_prediction"].to_numpy(), "o-", color=ACCENT, markersize=3.5, linewidth=1, label="predicted"
    )
    for place, height, times in zip(bins, lift["mean_response"].to_numpy(), lift["lift"].to_pylist(), strict=True):
        axes.annotate(
            "" if times is None else f"{times:.1f}x", (place, height / 2), ha="center", va="bottom", fontsize=8
        )
    y_label = "response per unit of exposure" if "exposure" in lift.column_names else "mean response"
    axes.set(title="Lift", xticks=bins, xlabel="bin, from the highest predictions down", ylabel=y_label)
    legend_below(axes)


def draw_effects(axes: Any, effects: Sequence[dict[str, Any]], steps: Mapping[str, Step]) -> None:
    rows = [row for row in effects if row["estimate"] is not None]
    rows = [scaled(row, steps.get(row["variable"])) if row["level"] is None else row for row in rows]
    rows = [row | {"term": f"{row['term']} on {row['outcome']}"} if "outcome" in row else row for row in rows]
    interval_rows(axes, rows, "Average marginal effects")
    axes.set(xlabel="change in the prediction")


def draw_by_value(axes: Any, found: ByValue, predictor: Predictor, column_kind: str, y_label: str) -> None:
    """Draw the actual and expected response at each level or tenth of a predictor."""
    if predictor.levels:
        places = np.arange(min(len(found.values), MOST_TERMS))
        axes.bar(places, found.observed[places], color=FAINT, label="actual")
        axes.plot(places, found.predicted[places], "o", color=ACCENT, markersize=4, label="expected")
        level_ticks(axes, places, [level_name(predictor.levels[round(each)]) for each in found.values[places]])
    else:
        values = on_axis(axes, column_kind, found.values)
        axes.plot(values, found.observed, "o", color=INK, markersize=4, label="actual", zorder=3)
        axes.plot(values, found.predicted, color=ACCENT, label="expected")
    is_cut = bool(predictor.levels) and len(found.values) > MOST_TERMS
    axes.set(title=short_label(predictor.name) + " (first levels)" * is_cut, ylabel=short_label(y_label))
    legend_below(axes)


def draw_means(axes: Any, means: pa.Table, values: Array, name: str, column_kind: str, y_label: str) -> None:
    """Draw the average predictions, with a band, over the `values` of column `name`: a curve for each outcome."""
    rows, x = means.to_pylist(), on_axis(axes, column_kind, values)
    for (outcome, own), colour in zip(itertools.groupby(rows, lambda row: row.get("outcome")), SERIES, strict=False):
        y, low, high = np.array([[row[key] for key in ("estimate", "conf_low", "conf_high")] for row in own], float).T
        axes.fill_between(x, low, high, color=colour, alpha=0.15, linewidth=0)
        axes.plot(x, y, color=colour, label=outcome and short_label(outcome))
    axes.set(title=short_label(name), xlabel=short_label(name), ylabel=short_label(y_label))
    if "outcome" in means.column_names:
        legend_below(axes)


def draw_importance(axes: Any, importances: Sequence[Importance], link: str) -> None:
    shown = sorted(importances, key=lambda each: -each.spread)[:MOST_TERMS]
    axes.barh(range(len(shown)), [each.spread for each in shown], color=INK)
    axes.set_yticks(range(len(shown)), [short_label("zero_" * each.part + each.name) for each in shown])
    axes.set(title="Importance", xlabel=f"spread, on the {link} scale", ylim=(max(len(shown), 1) - 0.5, -0.5))


def draw_path(axes: Any, path: pa.Table, terms: Sequence[str], steps: Mapping[str, Step]) -> None:
    penalties, values = path["penalty"].to_numpy(), list_matrix(path["coefficients"])
    slopes = [place for place, term in enumerate(terms) if term != INTERCEPT]
    slopes.sort(key=lambda place: int(np.argmax(np.r_[values[:, place] != 0, True])))  # the first to enter are named
    for place, colour in zip(slopes, itertools.chain(SERIES, itertools.repeat(None)), strict=False):
        row = scaled({"term": terms[place], "estimate": 1}, steps.get(terms[place]))
        style = {"color": colour or FAINT, "linewidth": 1, "label": colour and short_label(row["term"])}
        axes.plot(penalties, values[:, place] * row["estimate"], **style)
    axes.axvline(penalties[path["chosen"].to_numpy(zero_copy_only=False)][0], color=INK, linewidth=0.8)
    axes.set(title="Path of penalties", xscale="log", xlabel="penalty", ylabel="coefficient", xlim=penalties[[0, -1]])
    axes.xaxis.set_major_formatter("{x:g}")
    legend_below(axes)
    losses = axes.twinx()
    losses.plot(penalties, path["cv"].to_numpy(), "--", color="black", linewidth=1)
    losses.set(ylabel="held-out loss")
