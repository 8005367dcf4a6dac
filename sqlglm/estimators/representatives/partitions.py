"""The user's partition of the rows into blocks is built here, as an integer expression."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sqlglm.algebra import Array, Expr, call, column, integer, interval, to_integer, where
from sqlglm.engines.duckdb_udfs import NEAREST
from sqlglm.errors import SqlglmError
from sqlglm.estimators.data.dataset import Dataset
from sqlglm.formula.partition import Split, parse_partition
from sqlglm.formula.terms import Names, Variable
from sqlglm.passes.order.bins import quantile_cuts, sampled_values
from sqlglm.passes.rows import Rows
from sqlglm.passes.values import distinct_values, most_groups, with_distinct_values, with_number
from sqlglm.solvers.kmeans import kmeans_centres, nearest_centre

_MAX_NUMBERS = 100_000_000  # Blocks times design columns is limited, since the representatives are held in memory.
_MAX_CENTRE_NUMBERS = 2_000  # Centres times columns is limited where each number is written into the SQL.


@dataclass(frozen=True)
class Partition:
    """A partition divides the rows into blocks, each of which gets its own representatives."""

    rows: Rows
    key: Expr  # a row's block, from 0 to size - 1
    size: int  # the number of blocks, of which some may be empty
    text: str = ""


def make_partition(data: Dataset, text: str | None, y: Expr, columns: int, seed: int) -> Partition:
    """Return the partition that `text` describes, or the default one, for a design of so many `columns`."""
    text = default_partition(data, columns) if text is None else text
    table = data.scan.table
    builder = _Builder(data, y, seed)
    key, size = integer(0), 1
    splits = parse_partition(text, Names(table.columns | table.hidden))
    builder.read_numbers([split for split in splits if split.scheme != "values"])
    for split in sorted(splits, key=lambda split: split.scheme == "kmeans"):  # K-means is last: it stores the rows.
        for code, count in builder.codes(split):
            key, size = code if size == 1 else key * integer(count) + code, size * count
            if size > 2**45 or min(size, data.profile.size) * columns > _MAX_NUMBERS:
                raise SqlglmError(
                    f"The partition {text!r} can have {size:,} blocks or more. Blocks times design columns is limited "
                    f"to {_MAX_NUMBERS:,}. Use fewer terms or bins, or kmeans(k)."
                )
    return Partition(builder.rows, key, size, text)


def default_partition(data: Dataset, columns: int) -> str:
    """Return the text of a partition into about 1,000 blocks, or more for a wide model.

    It crosses every factor with clusters or bins of the numeric predictors.
    """
    factors = [variable for variable in data.formula.predictors if data.inputs[variable] in data.levels]
    terms = [f"C({variable.text})" for variable in factors]
    if len(factors) < len(data.formula.predictors):
        cells = _cells_that_occur(data, [data.inputs[factor] for factor in factors])
        blocks = min(max(1_000, 30 * columns), 10_000, data.profile.size // 5)
        blocks, numbers = max(int(blocks / cells), 16), len(data.formula.predictors) - len(factors)
        if not data.rows.allows_single_rows:
            terms.append(f"quantiles({int(np.clip((blocks / 4) ** (1 / numbers), 2, 1000))})")
        elif data.scan.engine.has_udfs:
            terms.append(f"kmeans({blocks})")
        else:
            terms.append(f"correlation_quantiles({max(blocks, 2 ** min(numbers, 13))})")
    return " + ".join(terms) or "1"


def _cells_that_occur(data: Dataset, factors: Sequence[str]) -> int:
    """Return a bound on how many combinations of these factors' levels occur in the rows."""
    grid = math.prod(len(data.levels[name]) for name in factors)
    if len(factors) < 2:
        return grid
    return min(grid, most_groups(data.rows, {name: column(name) for name in factors}, "counting the factors' cells"))


class _Builder:
    """A builder turns each term of a partition into integer codes, and adds to the rows the inputs that they need."""

    def __init__(self, data: Dataset, y: Expr, seed: int) -> None:
        self.data, self.y, self.seed, self.rows = data, y, seed, data.rows
        table = data.scan.table
        self.scan = replace(data.scan, table=replace(table, columns=table.columns | table.hidden))
        self.numbers: dict[Split, list[Expr]] = {}

    def read_numbers(self, splits: Sequence[Split]) -> None:
        """Add to the rows the numeric variables that these terms of the partition bin or cluster."""
        for split in splits:
            self.numbers[split] = [self._number(each) for each in split.variables or self._numeric_predictors(split)]

    def codes(self, split: Split) -> Iterable[tuple[Expr, int]]:
        """Return the integer codes that a term of the partition gives a row, each with its number of values."""
        if split.scheme == "values":
            return [self._values(split.variables[0])]
        values = self.numbers[split]
        bins = [split.size] * len(values)
        if split.scheme != "quantiles":
            self.rows.need_single_rows(f"{split.scheme}()", "Use quantiles(m).")
            y, *columns = sampled_values(self.rows, [self.y, *values], self.seed).T
            if split.scheme == "kmeans":
                return [self._clusters(values, np.column_stack(columns), split.size)]
            bins = _share_bins(columns, y, split.size)
        # One at a time, so that too many blocks are refused before the rest are built.
        cuts = quantile_cuts(self.rows, values, bins, self.seed)
        return ((interval(value, points), len(points) + 1) for value, points in zip(values, cuts, strict=True))

    def _values(self, variable: Variable) -> tuple[Expr, int]:
        """Return a code for each distinct value of the variable, and the number of values."""
        for known, name in self.data.inputs.items():
            if known.key == variable.key and name in self.data.levels:
                return column(name), len(self.data.levels[name])
        field = self.scan.bind(replace(variable, as_factor=True), may_be_factor=True)
        self.rows, code, count = with_distinct_values(self.rows, field, distinct_values(self.scan, field))
        return code, count

    def _numeric_predictors(self, split: Split) -> list[Variable]:
        found = [each for each in self.data.formula.predictors if self.data.inputs[each] not in self.data.levels]
        if not found:
            raise SqlglmError(
                f"{split.scheme} needs numeric columns, and the model has none. Name some, or use factors."
            )
        return found

    def _number(self, variable: Variable) -> Expr:
        name = self.data.inputs.get(variable)
        if name is not None and name not in self.data.levels:
            return column(name)
        self.rows, value = with_number(self.rows, self.scan.bind(variable, may_be_factor=False))
        return value

    def _clusters(self, values: Sequence[Expr], x: Array, count: int) -> tuple[Expr, int]:
        """Return a row's k-means cluster, stored with the rows, and the number of centres found in the sample `x`."""
        middle, spread = x.mean(axis=0), np.where(x.std(axis=0) > 0, x.std(axis=0), 1)
        centres = kmeans_centres((x - middle) / spread, count, np.random.default_rng(abs(self.seed)))

        def assign(columns: Array) -> Array:
            return nearest_centre(centres, (columns.T - middle) / spread).astype(float)

        with self.rows.engine.serving(assign) as handle:
            if handle is None:
                code = _nearest_in_sql([(v - m) / s for v, m, s in zip(values, middle, spread, strict=True)], centres)
            else:
                code = to_integer(call(NEAREST, integer(handle), call("struct", *values)))
            self.rows, code = self.rows.with_stored(code)
        return code, len(centres)


def _nearest_in_sql(values: Sequence[Expr], centres: Array) -> Expr:
    """Return the index of a row's nearest centre as plain SQL comparisons, for an engine that has no UDF."""
    if centres.size > _MAX_CENTRE_NUMBERS:
        raise SqlglmError(
            "Without a UDF, as on this engine or in a transaction opened before sqlglm.register, kmeans is limited to "
            f"{_MAX_CENTRE_NUMBERS:,} centres times columns. Use a smaller k, or quantiles(m)."
        )
    entrants = [
        (sum((value * (-2 * at) for value, at in zip(values, centre, strict=True)), centre @ centre), integer(index))
        for index, centre in enumerate(centres)
    ]
    while len(entrants) > 1:
        (a, first), (b, second), *entrants = entrants
        entrants.append((where(a <= b, a, b), where(a <= b, first, second)))
    return entrants[0][1]


def _share_bins(columns: Sequence[Array], y: Array, blocks: int) -> list[int]:
    """Return each column's number of bins, in proportion to its correlation with y, at most `blocks` in product.

    Every column is halved first, the most correlated first, since one that is never split is never identified.
    """
    with np.errstate(all="ignore"):
        strength = np.nan_to_num([abs(np.corrcoef(values, y)[0, 1]) for values in columns]) + 1e-3
    bins = [1] * len(strength)
    while room := [
        j for j, count in enumerate(bins) if math.prod(bins) // count * (count + 1) <= blocks and count < 1000
    ]:
        bins[max(room, key=lambda j: (bins[j] == 1, strength[j] / bins[j]))] += 1
    return bins
