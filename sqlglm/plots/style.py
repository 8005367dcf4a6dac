"""The look that every figure shares."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from sqlglm.analysis.effects.steps import MOMENTS, Step, as_moments
from sqlglm.errors import SqlglmError, printable

INK, ACCENT, FAINT = "#1f4e79", "#c55a11", "#9aa5b1"
SERIES = (INK, ACCENT, "#2e8b57", "#7b4b94", "#b5913a", "#3c9cb4", "#a23b52", "#52606d")
Z_95 = 1.96  # standard errors to each side of a 95% band
MOST_TERMS = 30
_LEGEND_LETTERS, _HANDLE_LETTERS = 60, 7  # A panel is 60 letters wide, and a legend entry's line takes 7.
_TICK_LETTERS, _LEVEL_LETTERS = 16, 40  # A level's label is cut at 16 letters, and labels are slanted past 40 in all.
_DATE_TICKS = 2, 7  # These are the fewest and the most ticks that suit a panel.
_GAP, _SLANT = 4.5, 0.55  # A legend lies this many letter heights below the axis, and more for each slanted letter.
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # a level with dollar signs is not a formula
    "text.usetex": False,
    "svg.fonttype": "none",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titleweight": "bold",
    "legend.frameon": False,
    "font.size": 9,
}


@contextmanager
def styled() -> Iterator[None]:
    try:
        import matplotlib
    except ImportError:
        raise SqlglmError("Plots need the extra plot: pip install matplotlib.") from None
    with matplotlib.rc_context(_STYLE):
        yield


def short_label(text: str) -> str:
    text = printable(text)
    return text if len(text) <= 36 else f"{text[:20]}…{text[-15:]}"


def legend_below(axes: Any) -> None:
    """Put the legend under the horizontal axis's label, where it hides nothing."""
    labels = axes.get_legend_handles_labels()[1]
    across = max(min(_LEGEND_LETTERS // (max(map(len, labels), default=0) + _HANDLE_LETTERS), len(labels)), 1)
    is_slanted = any(each.get_rotation() for each in axes.get_xticklabels())
    gap = _GAP + (_SLANT * max(len(each.get_text()) for each in axes.get_xticklabels()) if is_slanted else 0)
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, 0), borderaxespad=gap, ncols=across, fontsize=7.5)


def level_ticks(axes: Any, places: Any, levels: Sequence[str]) -> None:
    """Label the horizontal axis with these levels at these places, shortened and slanted if they need it."""
    labels = [
        label if len(label) <= _TICK_LETTERS else f"{label[: _TICK_LETTERS - 1]}…" for label in map(printable, levels)
    ]
    is_crowded = len(labels) * (max(map(len, labels)) + 1) > _LEVEL_LETTERS
    axes.set_xticks(
        places, labels, **({"rotation": 60, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {})
    )


def on_axis(axes: Any, column_kind: str, values: Any) -> Any:
    """Return an input's values for the horizontal axis. Dates and times are converted, and get ticks that fit."""
    if column_kind in MOMENTS:
        from matplotlib import dates

        axes.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=_DATE_TICKS[0], maxticks=_DATE_TICKS[1]))
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    return as_moments(column_kind, values)


def scaled(row: dict[str, Any], step: Step | None) -> dict[str, Any]:
    """Return a term's row with its estimate and interval multiplied by the step, and the step's label in its name."""
    if step is None:
        return row
    ends = {name: row[name] * step.size for name in ("estimate", "conf_low", "conf_high") if row.get(name)}
    return {**row, **ends, "term": f"{row['term']}, {step.label}"}


def interval_rows(axes: Any, rows: Sequence[Mapping[str, Any]], title: str) -> None:
    """Draw a line for each term's estimate and interval. Of many terms, those with the largest statistics are shown."""
    clearest = {row["term"] for row in sorted(rows, key=lambda row: -abs(row["statistic"] or 0))[:MOST_TERMS]}
    title += f" (the {MOST_TERMS} clearest of {len(rows):,})" if len(rows) > MOST_TERMS else ""
    rows = [row for row in rows if row["term"] in clearest]
    estimates, low, high = (
        np.array([row[name] for row in rows], float) for name in ("estimate", "conf_low", "conf_high")
    )
    axes.axvline(0, color=FAINT, linewidth=1)
    axes.errorbar(
        estimates, range(len(rows)), xerr=[estimates - low, high - estimates], fmt="o", color=INK, markersize=3.5
    )
    axes.set_yticks(range(len(rows)), [short_label(row["term"]) for row in rows], fontsize=9 if len(rows) < 20 else 7)
    axes.set(title=title, ylim=(max(len(rows), 1) - 0.5, -0.5))
