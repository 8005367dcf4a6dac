"""A model's plots. Each is a function that draws on one set of axes, and its docstring is its caption in a report."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from sqlglm.algebra import ZERO
from sqlglm.analysis.effects.importance import Importance, importances
from sqlglm.analysis.effects.margins import Question, contrasts, marginal_effects
from sqlglm.analysis.effects.steps import column_steps, is_flag, term_steps
from sqlglm.analysis.effects.term_curves import TermCurves, term_curves, typical_ranges
from sqlglm.analysis.model_scan import Extra
from sqlglm.analysis.observed import ModelRows, Observation
from sqlglm.analysis.performance.calibration import (
    Bins,
    Frequencies,
    binned,
    calibration_sums,
    count_family,
    count_frequencies,
)
from sqlglm.analysis.performance.lift import gains_table, lift_table
from sqlglm.analysis.performance.metrics import error_sums, evaluation_table
from sqlglm.analysis.performance.scored import predicts_chance, rate_histogram, scored_rows
from sqlglm.errors import SmallGroup, SqlglmError, unknown, warn
from sqlglm.kinds.traits import Ability
from sqlglm.passes.order.histogram import Histogram
from sqlglm.passes.rows import Rows
from sqlglm.plots.performance import draw_effects, draw_importance, draw_lift, draw_path, draw_roc
from sqlglm.plots.style import ACCENT, FAINT, INK, Z_95, interval_rows, legend_below, scaled, short_label, styled
from sqlglm.plots.terms import draw_ranked, ranked_figure, terms_figure
from sqlglm.record import Record
from sqlglm.scoring.wald import tidy_table

_ROC_BINS = 200  # The ROC curve is exact at the end of each bin.


@dataclass
class Subject:
    """The model and rows that plots and reports show, with a cache of the statistics computed from them."""

    fitted: ModelRows
    source: Any  # other rows, or None for the fit's own
    where: str | None = None  # a condition on them, in place of the fit's
    _shared: tuple[Observation, Histogram | None] | None = None  # while `sharing`

    @property
    def record(self) -> Record:
        return self.fitted.record

    @contextmanager
    def rows(self, extras: Mapping[str, Extra] = {}) -> Iterator[Rows]:
        if self._shared and not extras:
            yield self._shared[0].rows
        else:
            with self.fitted.observed(self.source, self.where, extras=extras) as seen:
                yield seen.rows

    @contextmanager
    def scored(self) -> Iterator[tuple[Observation, Histogram | None]]:
        """Yield the rows, which the caller's first pass must check, and any histogram of rates that is being shared."""
        if self._shared:
            yield self._shared
        else:
            with self.fitted.observed(self.source, self.where, checks_later=True) as seen:
                yield seen, None

    @contextmanager
    def sharing(self) -> Iterator[None]:
        """Open a context in which the evaluation, lift, ROC curve and calibration share the rows and one first pass."""
        record = self.record
        with self.scored() as (seen, rates):
            if not (record.traits.lacks(Ability.MEAN) or seen.rows.n_distinct_rows) and seen.rows.allows_single_rows:
                own = scored_rows(record, seen.rows)
                rates = rate_histogram(record, seen, own, {**error_sums(record, own), **calibration_sums(own)})
            self._shared = seen, rates
            try:
                _ = self.evaluation
                if seen.is_own:
                    self.fitted = replace(self.fitted, is_checked=True)
                yield
            finally:
                self._shared = None

    def lift(self, bins: int) -> pa.Table:
        with self.scored() as (seen, rates):
            return lift_table(self.record, seen, bins, rates)

    @cached_property
    def gains(self) -> pa.Table:
        """The lift table, in fine bins, from which the ROC curve is drawn."""
        with self.scored() as (seen, rates):
            return gains_table(self.record, seen, _ROC_BINS, rates)

    @cached_property
    def evaluation(self) -> pa.Table:
        with self.scored() as (seen, rates):
            return evaluation_table(self.record, seen, rates)

    @cached_property
    def importances(self) -> list[Importance]:
        with self.rows() as rows:
            return importances(self.record, rows)

    @cached_property
    def bins(self) -> Bins:
        """The mean prediction and response by bin, for the plots of calibration and residuals."""
        with self.scored() as (seen, rates):
            return binned(self.record, seen, rates)

    @cached_property
    def frequencies(self) -> Frequencies:
        family = count_family(self.record)
        assert family is not None
        with self.rows() as rows:
            try:
                return count_frequencies(self.record, family, rows)
            except SmallGroup:
                raise SqlglmError("At some site a count has too few rows to leave it.") from None

    @cached_property
    def terms(self) -> list[TermCurves]:
        specification = self.record.specification
        if all(each.levels or each.input in specification.ranges for each in specification.predictors):
            return term_curves(self.record, specification.ranges)
        with self.rows() as rows:
            numbers = [each.input for each in specification.predictors if each.levels is None]
            return term_curves(self.record, typical_ranges(rows, numbers))

    def drawable(self) -> tuple[list[str], list[str]]:
        """Return the default plots that can be drawn, and the reasons why any others that suit the model cannot."""
        plots, reasons = self.plots, []
        for data, users in (("bins", ["calibration", "residuals"]), ("frequencies", ["frequencies"])):
            try:
                if users[0] in plots:
                    getattr(self, data)
            except SqlglmError as error:
                plots = [name for name in plots if name not in users]
                reasons.append(f"No plot of the {' or '.join(users)}: the rows could not be summed. {error}")
        return plots, reasons

    @property
    def plots(self) -> list[str]:
        suits = {
            "coefficients": bool(self.record.terms) and not self.record.traits.lacks(Ability.CURVES),
            **dict.fromkeys(("calibration", "residuals"), not self.record.traits.lacks(Ability.MEAN)),
            "transformation": self.record.kind.intercepts(self.record) is not None,
            "random_effects": self.record.traits.has_random_effects,
            "frequencies": count_family(self.record) is not None,
            "convergence": self.record.method != "divide"
            and self.record.history["step"].null_count < len(self.record.history),
        }
        return [name for name in PLOTS if suits.get(name, True)]


def coefficients(axes: Any, subject: Subject) -> None:
    """Each estimate with its 95% interval; a number's is for a typical change.

    One that misses zero is a clear effect.
    """
    steps = term_steps(subject.record)
    rows = [scaled(row, steps.get(row["term"])) for row in tidy_table(subject.record).to_pylist()]
    rows = [row for row in rows if row["note"] not in ("aliased", "separated")]
    rows = [row for row in rows if row["term"] != "(Intercept)"] or rows
    interval_rows(axes, rows, "Coefficients")
    axes.set(xlabel=f"estimate, on the {subject.record.specification.link} scale")


def random_effects(axes: Any, subject: Subject) -> None:
    """The first random effect of each level, ranked, with a 95% interval."""
    draw_ranked(axes, subject.record, next(iter(subject.record.specification.looked_up.values())))


def roc(axes: Any, subject: Subject) -> None:
    """As the cut-off falls, the events caught against the false alarms. The further above the line, the better."""
    draw_roc(axes, subject.gains)


def lift(axes: Any, subject: Subject) -> None:
    """The rows in tenths, by their predictions. Each bar says how many times the average response that tenth has."""
    draw_lift(axes, subject.lift(10))


def effects(axes: Any, subject: Subject) -> None:
    """How much each variable moves the prediction of an average row, with a 95% interval."""
    specification = subject.record.specification
    question = Question(subject.fitted, moved=subject.source, where=subject.where)
    rows = marginal_effects(question, None).to_pylist()
    slopes = {row["variable"] for row in rows if row["level"] is None and row["estimate"] is not None}
    flags = {
        specification.inputs[each.input].column for each in specification.predictors if is_flag(specification, each)
    }
    for name in slopes & flags:  # A flag's label speaks of the whole change from 0 to 1, which is not its slope.
        changes = iter(contrasts(question, name, [0, 1], "difference", False).to_pylist())
        rows = [row | next(changes) if row["variable"] == name else row for row in rows]
    draw_effects(axes, rows, column_steps(subject.fitted, subject.source, slopes & {*specification.columns}))


def importance(axes: Any, subject: Subject) -> None:
    """The standard deviation, over the rows, of what each term adds to the linear predictor."""
    draw_importance(axes, subject.importances, subject.record.specification.link)


def path(axes: Any, subject: Subject) -> None:
    """Each coefficient as the penalty falls, and the held-out loss, dashed. The upright line is the one chosen."""
    if "paths" not in subject.record.tables:
        raise SqlglmError("The model has no path of penalties. Fit it with penalty='cv'.")
    draw_path(axes, subject.record.tables["paths"], subject.record.terms, term_steps(subject.record))


def calibration(axes: Any, subject: Subject) -> None:
    """Rows in bins of like prediction. A good model's points lie on the line."""
    bins = subject.bins
    ends = bins.predicted.min(), bins.predicted.max()
    axes.plot(ends, ends, color=FAINT, linewidth=1)
    axes.errorbar(bins.predicted, bins.observed, Z_95 * bins.error, fmt="o", color=INK, markersize=3.5, linewidth=0.8)
    labels = (
        ("mean prediction", "mean response")
        if subject.record.log_exposure is ZERO
        else ("predicted rate", "observed rate")
    )
    axes.set(title="Calibration", xlabel=labels[0], ylabel=labels[1])


def residuals(axes: Any, subject: Subject) -> None:
    """The same bins' mean residuals. About 19 in 20 should lie in the band; a curve suggests a missing term."""
    bins = subject.bins
    residual, margin = bins.observed - bins.predicted, Z_95 * bins.error
    axes.fill_between(bins.predicted, -margin, margin, color=FAINT, alpha=0.3, linewidth=0)
    axes.axhline(0, color=FAINT, linewidth=1)
    axes.scatter(bins.predicted, residual, 14, np.where(np.abs(residual) > margin, ACCENT, INK))
    axes.set(title="Binned residuals", xlabel="mean prediction", ylabel="response less prediction")


def frequencies(axes: Any, subject: Subject) -> None:
    """How often each count occurs, and how often the model expects it. Look first at zero and at the tail."""
    found = subject.frequencies
    starts = np.arange(len(found.observed)) * found.width
    axes.bar(starts, found.observed, 0.85 * found.width, color=FAINT, label="observed")
    axes.plot(starts, found.expected, "o-", color=ACCENT, markersize=3.5, linewidth=1, label="expected")
    ticks = starts[:: -max(len(starts) // 7, 1)][::-1]
    axes.set_xticks(ticks, [f"{tick:,}{'+' if tick == starts[-1] else ''}" for tick in ticks])
    label = f"count, in bars of {found.width:,}" if found.width > 1 else "count"
    axes.set(title="Frequencies", ylabel="rows", xlabel=label)
    legend_below(axes)


def transformation(axes: Any, subject: Subject) -> None:
    """The intercepts alpha(y), with a 95% band: the scale on which the outcome is linear in the terms."""
    table = subject.record.kind.intercepts(subject.record)
    assert table is not None
    table = table.take(np.unique(np.linspace(0, len(table) - 1, 1_500).astype(int)))
    y, alpha, error = (values.to_numpy() for values in table.columns)
    y = [short_label(label) for label in y] if y.dtype == object else y
    axes.fill_between(y, alpha - Z_95 * error, alpha + Z_95 * error, step="post", color=FAINT, alpha=0.4, linewidth=0)
    axes.step(y, alpha, "o-" if len(alpha) < 30 else "-", where="post", color=INK, markersize=3.5)
    axes.set(title="Transformation", xlabel="outcome", ylabel="alpha(y)")


def convergence(axes: Any, subject: Subject) -> None:
    """The length of each iteration's step. It should fall fast. The last step shown was also taken."""
    history = subject.record.history.filter(subject.record.history["step"].is_valid())
    iterations, powers = history["iteration"].to_numpy(), np.log10(history["step"].to_numpy() + 1e-16)
    axes.plot(iterations, powers, "o-", color=INK, markersize=3.5)
    axes.set_xticks(iterations[:: 1 + len(iterations) // 12])
    ticks = range(int(powers.min() // 1), int(powers.max() // 1) + 2, 1 + int(np.ptp(powers)) // 8)
    axes.set_yticks(ticks, [f"{10.0**power:g}" for power in ticks])
    axes.set(title="Convergence", xlabel="iteration", ylabel="step, in standard errors")


PLOTS = {
    draw.__name__: draw
    for draw in (coefficients, random_effects, calibration, residuals, frequencies, transformation, convergence)
}
ON_REQUEST = {draw.__name__: draw for draw in (roc, lift, effects, importance, path)}  # each takes passes of its own


def plot(subject: Subject, name: str | None) -> Any:
    """Return a pyplot figure of the named plot; with no name, of all the default plots that suit the model."""
    if name in ("terms", "effects", "path"):
        subject.record.traits.require(Ability.CURVES, f"plot {name!r}")
    if name == "terms":
        return terms_figure(subject.record, subject.terms)
    if name == "smooths" and subject.record.traits.has_smooths:
        return terms_figure(subject.record, [each for each in subject.terms if each.is_smooth])
    if name == "random_effects" and subject.record.traits.has_random_effects:
        return ranked_figure(subject.record)
    if name == "roc" and not predicts_chance(subject.record):
        raise SqlglmError("A ROC curve is for a binary response. Use the plot 'lift'.")
    if name is not None and name not in (*subject.plots, *ON_REQUEST):
        raise unknown(
            "plot for this model",
            name,
            [*subject.plots, *ON_REQUEST, "terms", *["smooths"] * subject.record.traits.has_smooths],
        )
    with styled():
        from matplotlib import pyplot

        plots, reasons = subject.drawable() if name is None else ([name], [])
        for reason in reasons:
            warn(reason)
        across = min(len(plots), 2) or 1
        down = math.ceil(len(plots) / across) or 1
        figure = pyplot.figure(figsize=(5.5 * across, 4 * down), layout="constrained")
        for place, each in enumerate(plots, 1):
            (PLOTS | ON_REQUEST)[each](figure.add_subplot(down, across, place), subject)
    return figure
