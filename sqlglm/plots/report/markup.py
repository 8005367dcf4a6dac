"""The report's HTML and its look. Everything that is not `Html` already is escaped, so users' text stays text."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Callable, Iterable, Sequence
from html import escape
from typing import Any

from sqlglm.plots.style import ACCENT, FAINT, INK, styled

_PICTURE_INCHES = 4.2, 3.1  # A picture is small, so that its letters can still be read on a phone.
_STYLE = f"""
:root {{ --ink: {INK}; --accent: {ACCENT}; --faint: {FAINT}; --quiet: #52606d; --rule: #e4e7eb }}
* {{ box-sizing: border-box; print-color-adjust: exact; -webkit-print-color-adjust: exact }}
body {{ font: 16px/1.5 system-ui, sans-serif; color: #1f2933; background: white; max-width: 980px;
  margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }}
h1 {{ margin: 0 }} h2 {{ margin: 2.2rem 0 .5rem; padding-top: .8rem; border-top: 2px solid var(--ink) }}
h3 {{ margin: 1.4rem 0 .2rem }} h4 {{ margin: 1.2rem 0 .1rem; font-size: 1.05rem }} p, li {{ margin: .3rem 0 }}
ul {{ padding-left: 1.2rem; margin: .4rem 0 }} .quiet, figcaption {{ color: var(--quiet); font-size: .85rem }}
.warning {{ background: #fff4e5; border-left: 4px solid var(--accent); padding: .5rem .8rem; margin: .6rem 0 }}
.tiles, .pictures {{ display: grid; gap: 1rem; margin: 1rem 0 }}
.tiles {{ grid-template-columns: repeat(auto-fit, minmax(150px, 1fr)) }}
.tile {{ background: #f3f6f9; border-radius: 6px; padding: .6rem .8rem }}
.tile b {{ display: block; font-size: 1.6rem; color: var(--ink); line-height: 1.2 }} .tile span {{ display: block }}
.pictures {{ grid-template-columns: repeat(auto-fill, minmax(min(300px, 100%), 1fr)) }}
figure {{ margin: 0; max-width: 460px }} img {{ width: 100% }}
table {{ border-collapse: collapse; font-variant-numeric: tabular-nums; width: 100% }}
th, td {{ padding: .25rem .5rem; text-align: right; border-bottom: 1px solid var(--rule) }}
th {{ color: var(--quiet); font-size: .8rem; font-weight: normal; overflow-wrap: normal }}
tr > :first-child {{ text-align: left; padding-left: 0 }}
.wide {{ overflow-x: auto; font-size: .85rem }} .wide td + td, .wide th {{ white-space: nowrap }}
.wide td:first-child {{ min-width: 10em }}
.charted {{ table-layout: fixed; font-size: .92rem }} .charted tr > :last-child {{ width: 36% }}
.bars tr > :last-child {{ width: 55% }} .bars tr > :nth-child(2) {{ width: 5.5em }}
.ruler {{ position: relative; height: 1.1em }} .ruler i {{ position: absolute; top: 50%; background: var(--ink) }}
.ruler .bar {{ height: .8em; margin-top: -.4em }} .ruler .range {{ height: 2px; margin-top: -1px }}
.ruler .none {{ width: 1px; height: 1.9em; margin-top: -.95em; background: var(--faint) }}
.ruler .dot {{ width: 8px; height: 8px; margin: -4px; border-radius: 50% }}
.ruler .reference {{ background: white; border: 1px solid var(--quiet) }}
@media (max-width: 600px) {{ body {{ font-size: 15px; margin: 1rem auto }} th, td {{ padding: .25rem .3rem }}
  .charted {{ font-size: .82rem }} .charted tr > :last-child {{ width: 25% }} .bars tr > :last-child {{ width: 45% }}
  .charted:not(.bars) tr > :nth-child(2) {{ width: 19% }} }}
@media print {{ body {{ font-size: 10pt; margin: 0; max-width: none }} .wide {{ overflow: visible }}
  .pictures {{ grid-template-columns: repeat(3, 1fr) }} h2, h3, h4 {{ break-after: avoid }}
  figure, tr, .tile, .warning, .finding {{ break-inside: avoid }} }}
"""


class Html(str):
    """A string that is HTML already, and so is not escaped again."""


def tag(name: str, *content: str | Iterable[str], css_class: str = "", **attributes: str) -> Html:
    """Return the HTML element `name` around the content, in which any text that is not `Html` is escaped."""
    pieces = (piece for each in content for piece in ([each] if isinstance(each, str) else each))
    inner = "".join(piece if isinstance(piece, Html) else escape(piece) for piece in pieces)
    given = "".join(f' {key}="{escape(value)}"' for key, value in {"class": css_class, **attributes}.items() if value)
    return Html(
        f"<{name}{given}>" + ("" if name == "img" else f"{inner}</{name}>") + "\n" * (name in ("tr", "p", "div"))
    )


def document(title: str, body: Iterable[str]) -> str:
    return f"""<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
{tag("title", title)}
<style>{_STYLE}</style>
{tag("body", body)}
</html>"""


def table(header: Sequence[str], rows: Iterable[Sequence[str]], css_class: str = "") -> Html:
    head = tag("thead", tag("tr", (tag("th", cell) for cell in header)))
    return tag("table", head, (tag("tr", (tag("td", cell) for cell in row)) for row in rows), css_class=css_class)


def tile(value: str, name: str, meaning: str) -> Html:
    return tag("div", tag("b", value), tag("span", name), tag("span", meaning, css_class="quiet"), css_class="tile")


def mark(css_class: str, start: float, end: float | None = None) -> Html:
    """Return a mark for a `ruler`: a point at `start`, or a bar from there to `end`, as shares of the ruler's width."""
    width = "" if end is None else f"; width: {100 * (end - start):.1f}%"
    return tag("i", css_class=css_class, style=f"left: {100 * start:.1f}%{width}")


def ruler(*marks: Html) -> Html:
    """Return a horizontal strip that holds these marks, as a small chart within a table's row."""
    return tag("div", marks, css_class="ruler")


def picture(draw: Callable[[Any], None], name: str, caption: str) -> Html:
    """Return a captioned figure of what `draw` puts on a set of axes, embedded as an image so that nothing can run."""
    image = io.BytesIO()
    with styled(), warnings.catch_warnings():
        from matplotlib.figure import Figure

        warnings.filterwarnings("ignore", "Glyph")  # the browser draws the letters, in its own fonts
        figure = Figure(figsize=_PICTURE_INCHES, layout="constrained")
        draw(figure.add_subplot())
        figure.savefig(image, format="svg", metadata={"Date": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
    return tag("figure", tag("img", alt=name, src=source), tag("figcaption", caption))
