"""Draws docs/speed.svg from the first table of docs/benchmarks.md. Run: python -m benchmarks.chart"""

import re
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

DOCS = Path(__file__).parent.parent / "docs"
TITLES = {
    "logistic": "Logistic, 10M x 7",
    "flights": "10M flights, 3 factors",
    "routes": "10M flights, 6 factors",
    "wide": "Logistic, 2M x 50",
}
NAMES = {"**sqlglm**": "sqlglm", "lbfgs": "scikit-learn L-BFGS", "newton-cholesky": "scikit-learn Newton"}


def main() -> None:
    rows = re.findall(
        r"^\| (\w+) \| ([^|,]+) \| ([\d.]+) \|.* (\S+) \|$", (DOCS / "benchmarks.md").read_text(), re.MULTILINE
    )
    matplotlib.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "sqlglm", "font.size": 9})
    figure = Figure(figsize=(9, 4), layout="constrained")
    for axes, (case, title) in zip(figure.subplots(2, 2).ravel(), TITLES.items(), strict=True):
        found = sorted(
            (float(seconds), NAMES.get(name, name) + "*" * (float(gap) > 1e-4))
            for own, name, seconds, gap in rows
            if own == case
        )
        seconds, names = zip(*found, strict=True)
        bars = axes.barh(names, seconds, color=["#c55a11" if name == "sqlglm" else "#9aa5b1" for name in names])
        axes.bar_label(bars, fmt="%.1f s", padding=3)
        axes.set_title(title, loc="left", fontweight="bold")
        axes.set(xticks=[], xlim=(0, 1.2 * seconds[-1]), ylim=(5.5, -0.5))
        axes.spines[["top", "right", "bottom"]].set_visible(False)
    figure.supxlabel("* stopped more than 1e-4 standard errors from the maximum", fontsize=8, color="#52606d")
    figure.savefig(DOCS / "speed.svg", metadata={"Date": None})


if __name__ == "__main__":
    main()
