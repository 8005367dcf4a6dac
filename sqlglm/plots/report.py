"""A model as one HTML page that needs no other file, and runs no script."""

from __future__ import annotations

import base64
import io
import warnings
from html import escape

from sqlglm.analysis.summary import sections
from sqlglm.plots import figures
from sqlglm.plots.style import styled

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1f2933; max-width: 1080px; margin: 2rem auto; padding: 0 1rem }
h1 { margin-bottom: 0 } h2 { margin-top: 2rem } p { margin: .3rem 0; overflow-wrap: anywhere }
.warning { background: #fff4e5; border-left: 4px solid #c55a11; padding: .5rem .8rem; margin: .8rem 0 }
.plots { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(440px, 100%), 1fr)); gap: 1.5rem }
figure { margin: 0 } img { width: 100% } figcaption { color: #52606d; font-size: 13px }
.terms { overflow-x: auto } table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .8rem; text-align: right; border-bottom: 1px solid #e4e7eb; white-space: nowrap }
tr > :first-child, tr > :last-child { text-align: left }
"""


def report_page(subject: figures.Subject, name: str) -> str:
    (formula, *heading), (columns, *rows), footing = sections(subject.record)
    kinds, reasons = subject.drawable()
    table = [_row("th", columns), *(_row("td", row) for row in rows)]
    return f"""<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{escape(name)}</title>
<style>{_STYLE}</style>
<h1>{escape(name)}</h1>
<p><code>{escape(formula)}</code></p>
{"".join(f"<p>{escape(line)}</p>" for line in (*heading, *footing))}
{"".join(f'<p class="warning">{escape(line)}</p>' for line in (*subject.record.warnings, *reasons))}
<h2>Plots</h2>
<div class="plots">{"".join(_figure(subject, kind) for kind in kinds)}</div>
<h2>Terms</h2>
<div class="terms"><table>{"".join(table)}</table></div>
</html>
"""


def _row(tag: str, cells: list[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>\n"


def _figure(subject: figures.Subject, kind: str) -> str:
    draw, image = figures.KINDS[kind], io.BytesIO()
    with styled(), warnings.catch_warnings():
        from matplotlib.figure import Figure

        warnings.filterwarnings("ignore", "Glyph")  # the browser draws the letters, in its own fonts
        figure = Figure(figsize=(5.5, 4), layout="constrained")
        draw(figure.add_subplot(), subject)
        figure.savefig(image, format="svg", metadata={"Date": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
    return f'<figure><img alt="{kind}" src="{source}"><figcaption>{escape(draw.__doc__ or "")}</figcaption></figure>\n'
