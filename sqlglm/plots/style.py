"""The look that every figure shares."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from sqlglm.errors import SqlglmError, printable

INK, ACCENT, FAINT = "#1f4e79", "#c55a11", "#9aa5b1"
SERIES = (INK, ACCENT, "#2e8b57", "#7b4b94", "#b5913a", "#3c9cb4", "#a23b52", "#52606d")
Z_95 = 1.96  # standard errors to each side of a 95% band
MOST_TERMS = 30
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


def interval_rows(axes: Any, rows: Sequence[Mapping[str, Any]], title: str) -> None:
    """A line for each term's estimate and interval. Of many, the clearest are shown."""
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
