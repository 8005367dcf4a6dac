"""The look that every figure shares."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from sqlglm.errors import SqlglmError, printable

INK, ACCENT, FAINT = "#1f4e79", "#c55a11", "#9aa5b1"
SERIES = (INK, ACCENT, "#2e8b57", "#7b4b94", "#b5913a", "#3c9cb4", "#a23b52", "#52606d")
Z_95 = 1.96  # standard errors to each side of a 95% band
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
