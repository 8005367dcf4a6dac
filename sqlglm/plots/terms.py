"""Figures with a panel for each term: its fitted curve, its levels or its random effects, with a band."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyarrow.compute as pc

from sqlglm.analysis.effects.term_curves import TermCurves
from sqlglm.errors import SqlglmError, warn
from sqlglm.formula.design import level_name
from sqlglm.plots.style import FAINT, INK, SERIES, Z_95, legend_below, level_ticks, on_axis, short_label, styled
from sqlglm.record import RANDOM_EFFECTS, Record
from sqlglm.scoring.wald import critical_value

_MOST_PANELS, _ACROSS = 24, 3
_MOST_RANKS, _MOST_NAMED = 200, 24  # A panel has room to draw, and to name, only so many levels.
_DODGE = 0.08  # The points of one level are this far apart, so that their intervals do not hide each other.


def terms_figure(record: Record, terms: Sequence[TermCurves]) -> Any:
    if not terms:
        raise SqlglmError("The model has only an intercept, so there is no term to draw. Add one.")
    return _panels(record, terms, draw_term)


def ranked_figure(record: Record) -> Any:
    return _panels(record, list(record.specification.looked_up.values()), draw_ranked)


def _panels(record: Record, terms: Sequence[Any], draw: Callable[[Any, Record, Any], None]) -> Any:
    if len(terms) > _MOST_PANELS:
        warn(f"Only the first {_MOST_PANELS} of the {len(terms):,} terms are drawn.")
    shown = terms[:_MOST_PANELS]
    across, down = min(len(shown), _ACROSS), math.ceil(len(shown) / _ACROSS)
    with styled():
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=(4.2 * across, 3.3 * down), layout="constrained")
        for place, term in enumerate(shown, 1):
            draw(figure.add_subplot(down, across, place), record, term)
    return figure


def draw_ranked(axes: Any, record: Record, label: str) -> None:
    """Draw the random effects named `label`, lowest to highest. Of many levels, evenly spaced ranks are drawn."""
    table = record.tables[RANDOM_EFFECTS]
    table = table.filter(pc.equal(table["factor"], label)).sort_by("estimate")
    ranks = np.unique(np.linspace(0, len(table) - 1, _MOST_RANKS).round().astype(int))
    estimates, errors = (table[name].to_numpy()[ranks] for name in ("estimate", "std_error"))
    is_named = len(table) <= _MOST_NAMED
    axes.axhline(0, color=FAINT, linewidth=1)
    style = {"color": INK, "ecolor": INK if is_named else FAINT, "markersize": 3.5 if is_named else 1.5}
    axes.errorbar(ranks + 1, estimates, Z_95 * errors, fmt="o", linewidth=0.8, **style)
    if is_named:
        level_ticks(axes, ranks + 1, table["level"].to_pylist())
    axes.set(
        title=short_label(label),
        xlabel="level" if is_named else f"rank among {len(table):,} levels",
        ylabel=f"effect, on the {record.specification.link} scale",
    )


def draw_term(axes: Any, record: Record, term: TermCurves) -> None:
    axes.axhline(0, color=FAINT, linewidth=1)
    spelling = record.specification.inputs[term.along.input]
    for place, (curve, colour) in enumerate(zip(term.curves, SERIES, strict=False)):
        margin = critical_value(0.95, record.t_degrees) * curve.error
        style = {"color": colour, "label": short_label(curve.label)}
        if term.along.levels:
            points = term.points + _DODGE * (place - (len(term.curves) - 1) / 2)
            axes.errorbar(points, curve.effect, np.nan_to_num(margin), fmt="o", markersize=3.5, **style)
        else:
            points = on_axis(axes, spelling.kind, term.points)
            axes.fill_between(points, curve.effect - margin, curve.effect + margin, color=colour, alpha=0.15, lw=0)
            axes.plot(points, curve.effect, **style)
    if term.along.levels:
        level_ticks(axes, term.points, [level_name(term.along.levels[point]) for point in term.points])
    if term.reference is not None:
        axes.axvline(term.reference, color=FAINT, linewidth=1, linestyle="--")
    if len(term.curves) > 1:
        legend_below(axes)
    axes.set(
        title=short_label(term.term) + ("" if term.is_whole else " (first levels)"),
        xlabel=short_label(spelling.column or (spelling.text if term.along.expansion else term.along.name)),
        ylabel=f"effect, on the {record.specification.link} scale",
    )
