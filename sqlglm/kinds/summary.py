"""This module has the pieces from which each kind of model makes its summary."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sqlglm.errors import counted, printable
from sqlglm.formula.design import level_name
from sqlglm.record import ALIASED, Record
from sqlglm.scoring.statistics import p_value
from sqlglm.scoring.wald import tidy_table

MOST_LISTED = 12  # A summary lists at most this many intercepts, or columns with missing values, to stay short.
_FIGURES = {
    "deviance": "Deviance",
    "null_deviance": "null deviance",
    "log_likelihood": "log-likelihood",
    "aic": "AIC",
    "bic": "BIC",
}
_RESTRICTED = "The last three are REML's, and compare only between models with the same fixed terms."


class Sections(NamedTuple):
    """These are the three sections of a model's summary."""

    heading: list[str]  # the lines above the table of terms
    table: list[list[str]]  # its rows, the column names first
    footing: list[str]  # the lines below it


def sections(record: Record, own_lines: Sequence[str] = ()) -> Sections:
    """Return the summary of one model. `own_lines` are the kind's, and come before the figures of the fit."""
    figures = record.figures
    if figures["df_residual"] is None:  # a group that was not fitted
        return Sections(
            heading(record), [["term", ""], *([printable(term), "not fitted"] for term in record.terms)], []
        )
    statistic = "z" if record.t_degrees is None else "t"
    rows = [["term", "estimate", "std error", statistic, "p value", ""]]
    for row in tidy_table(record).to_pylist():
        numbers = [
            number_text(row["estimate"], ".6g"),
            number_text(row["std_error"], ".4g"),
            number_text(row["statistic"], ".2f"),
        ]
        rows.append([printable(row["term"]), *numbers, p_value_text(row["p_value"]), row["note"] or ""])
    fit = ", ".join(
        f"{label} {_figure(figures[name])}" for name, label in _FIGURES.items() if figures.get(name) is not None
    )
    state = "Converged" if figures["converged"] else "Not converged"
    if figures["converged"] and "distance_from_mle" in figures:
        state = "Stopped"
    dispersion = (
        f"Dispersion {number_text(figures['dispersion'], '.6g')}. "
        if figures.get("dispersion") not in (1, None)
        else ""
    )
    footing = [
        *reference_lines(record),
        *own_lines,
        *_linear_figures(record),
        f"{round(figures['df_residual'], 2):,.10g} residual degrees of freedom.",
        *([f"{fit[0].upper()}{fit[1:]}."] if fit else []),
        *([_RESTRICTED] if record.traits.has_random_effects and record.method == "reml" else []),
        f"{dispersion}{state} after {counted(figures['iterations'], 'iteration')} ({_method(record)}).",
        *_passes_lines(record),
    ]
    return Sections(heading(record), rows, footing)


def _method(record: Record) -> str:
    """Return the method's name for the summary: "newton" if the default method found no RASMR step worth taking."""
    return "newton" if record.method == "rasmr" and "rasmr" not in record.history["kind"].to_pylist() else record.method


def _passes_lines(record: Record) -> list[str]:
    """Return the summary's line on how many passes the fit took over the rows, or no line if it counted none."""
    if not (passes := record.figures.get("passes")):
        return []
    by_rasmr = record.history["kind"].to_pylist().count("rasmr") if "distance_from_mle" not in record.figures else 0
    share = f", {by_rasmr} of them RASMR's" if by_rasmr else ""
    return [f"{passes:,} {'pass' if passes == 1 else 'passes'} over the rows{share}."]


def heading(record: Record) -> list[str]:
    """Return the summary's first lines: the formula, the family, the rows used and dropped, and the remarks."""
    specification, figures = record.specification, record.figures
    causes = ", ".join(f"{name} {count:,}" for name, count in list(record.origin.dropped.items())[:MOST_LISTED])
    dropped = f" ({figures['n_dropped']:,} dropped for NULL or NaN)" if figures["n_dropped"] else ""
    return [
        specification.formula,
        f"{specification.family}, {specification.link} link, on {counted(figures['n_obs'])} of "
        f"{record.source}{dropped}",
        *([f"Missing values, by column: {causes}."] if causes else []),
        *([f"The exposure is {record.exposure}."] if record.exposure else []),
        *record.remarks,
    ]


def reference_levels(record: Record) -> dict[str, str]:
    """Return each factor's reference level, by the factor's name. A factor coded in full has none."""
    design, found = record.specification.design, {}
    null = np.abs(record.specification.null_vector or np.zeros(design.size))
    # A level that is not aliased has a part in a dependence if the reference is absent, as it may be from a group.
    is_moved = np.append((null > 1e-8 * null.max()) & [note != ALIASED for note in record.notes], False)
    for block in design.blocks:
        for axis, factor in enumerate(design.predictors[index] for index in block.factors):
            if factor.levels and (block.columns.take(0, axis) < 0).all():
                found[factor.name] = level_name(factor.levels[0])
    for block in (
        each for each in design.blocks if len(each.factors) == 1 and not each.numerics and record.origin.group
    ):
        factor, aliased = design.predictors[block.factors[0]], [record.notes[each] == ALIASED for each in block.columns]
        if is_moved[0] and (is_moved[block.columns] | aliased)[1:].all() and any(aliased[1:]):
            found[factor.name] = f"its last aliased level that occurs, since this group lacks {found.get(factor.name)}"
    return found


def reference_lines(record: Record) -> list[str]:
    listed = ", ".join(f"{name} = {level}" for name, level in reference_levels(record).items())
    return [f"Reference levels: {listed}."] if listed else []


def r_squared(record: Record) -> list[float]:
    """Return a linear model's R-squared and, unless it is penalised, the adjusted one; nothing for other models."""
    specification, figures = record.specification, record.figures
    is_linear = record.family and record.family.is_linear
    if not (is_linear and figures["null_deviance"] and figures["dispersion"]) or record.traits.has_random_effects:
        return []
    unexplained = figures["deviance"] / figures["null_deviance"]
    adjustment = (figures["n_obs"] - specification.equations[0].intercept) / (figures["df_residual"] or math.nan)
    return [1 - unexplained, *([] if record.traits.is_penalised else [1 - unexplained * adjustment])]


def _linear_figures(record: Record) -> list[str]:
    """Return a linear model's line of R-squared, sigma and the overall F test, as in R's summary of an lm.

    The F test is left out under robust errors, which call for the one that test() gives.
    """
    if len(shares := r_squared(record)) < 2:
        return [f"R-squared {share:.4g}." for share in shares]
    figures, residual_df = record.figures, record.figures["df_residual"]
    df = round(figures["n_obs"] - record.specification.equations[0].intercept - residual_df)
    parts = [f"R-squared {shares[0]:.4g}", f"adjusted {shares[1]:.4g}", f"sigma {math.sqrt(figures['dispersion']):.6g}"]
    if df and not (record.traits.is_robust or record.traits.has_smooths) and not np.isnan(record.covariance).all():
        statistic = max(figures["null_deviance"] - figures["deviance"], 0) / df / figures["dispersion"]
        chance = p_value_text(p_value(statistic, df, residual_df))
        parts.append(f"F {statistic:.4g} on {df:,} and {residual_df:,.10g} degrees of freedom, p value {chance}")
    return [", ".join(parts) + "."]


def number_text(value: Any, style: str) -> str:
    return "NA" if value is None else format(value, style)


def _figure(value: float) -> str:
    return format(value, ",.1f" if 1000 <= abs(value) < 1e13 else ".6g")


def p_value_text(value: float | None) -> str:
    return "<1e-16" if value is not None and value < 1e-16 else number_text(value, ".3g")
