"""A forecast, from a sample, of whether grouping a table into its distinct rows will pay, and of which inputs to sum.

The distinct rows are estimated as species are, from the counts of those seen once and twice (Chao 1984). That errs on
the low side, so the first rows are enough to turn a table down. To accept one takes rows from all over it, where those
are cheap to get.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from sqlglm.formula.terms import MAX_COLUMNS
from sqlglm.passes.scan import Scan
from sqlglm.passes.summation import NeededSums, Summation, can_sum, summation_of
from sqlglm.translation.trees import Tree, named, select

# From this many rows for each distinct one, a GROUP BY and passes over its result beat passes over the table.
LEAST_REPEATS = 8
MOST_DISTINCT_ROWS = 3_000_000  # The hash table of this many takes about 300 MB.
FEW_DISTINCT_ROWS = 100_000  # A fit of up to this many takes no time to speak of.
# The sizes of the first look and of the full sample. Each is large enough to hold repeats if the distinct rows are few
# enough to pay.
_FIRST_ROWS, _SAMPLE_ROWS = 4_096, 32_768
# A middling table has one row in this many sampled, so that the sample costs little beside a pass.
_SAMPLED_ONE_IN = 50
_FEWEST_SAMPLE_ROWS = 1_000  # A smaller sample tells nothing, and a smaller table is not worth grouping.
# Each column whose values are counted by themselves adds a grouping set to the sample's query.
_MOST_COUNTED_COLUMNS = 24
_GROUPING_SET_BYTES = 5e6  # DuckDB sets this much aside on each thread for each grouping set, however few its groups.
# A response whose mean is more standard deviations than this from zero is centred before it is squared, or its squares
# would lose digits.
_MOST_UNCENTRED_DEVIATIONS = 3
# These name the grouping sets with and without the inputs that may be summed.
_ALL_COLUMNS, _KEY_COLUMNS = "all", "keys"


@dataclass(frozen=True)
class Forecast:
    """What a sample foretells of the GROUP BY that would reduce a table to its distinct rows."""

    summation: Summation
    n_distinct_rows: float  # the number to expect; infinity where grouping will not pay
    seen: Mapping[str, int] = field(default_factory=dict)  # how many values of each column the sample had

    @property
    def pays(self) -> bool:
        return math.isfinite(self.n_distinct_rows)


@dataclass(frozen=True)
class _Sample:
    """The counts of distinct rows in a sample, for each of several sets of columns."""

    rows: int
    counts: Mapping[str, Mapping[str, float]]  # by set: how many were `seen`, seen `once` and seen `twice`
    centre: float  # what to subtract from the response before it is summed

    def seen(self, name: str) -> int:
        return int(self.counts[name]["seen"])

    def lower_bound(self, name: str, size: float) -> float:
        """Return Chao's lower bound on the distinct values of a set of columns, in a table of `size` rows.

        The bound is near the truth if the values are about equally common.
        """
        seen, once, twice = (self.counts[name][each] for each in ("seen", "once", "twice"))
        return min(seen + once * (once - 1) / (2 * (twice + 1)) if twice else math.inf, self._upper_bound(name, size))

    def estimate(self, name: str, size: float) -> float:
        """Return an estimate of the distinct values of a set of columns, in a table of `size` rows.

        It is Chao's bound, raised by more the further that lies beyond the sample, since skewed columns have many rare
        values.
        """
        lower_bound = self.lower_bound(name, size)
        return min(lower_bound * math.sqrt(lower_bound / self.seen(name)), self._upper_bound(name, size))

    def _upper_bound(self, name: str, size: float) -> float:
        """Return the distinct values that a table of `size` rows would have if each rare row had a value of its own."""
        return self.seen(name) + self.counts[name]["once"] * max(size / self.rows - 1, 0)


class Forecaster:
    """Samples a scan's rows to judge whether to group them, and which inputs to sum in place of grouping by them.

    Each mapping gives SQL by name. `keys` must be grouped by, `summable` may be summed, and `others` only have their
    values counted.
    """

    def __init__(
        self,
        scan: Scan,
        needed: NeededSums,
        keys: Mapping[str, str],
        summable: Mapping[str, str],
        others: Mapping[str, str],
        least_rows: int,
    ) -> None:
        self.scan, self.needed, self.keys, self.summable, self.others = scan, needed, keys, summable, others
        self.least_rows = max(least_rows, _FEWEST_SAMPLE_ROWS)

    def forecast(self, size: int | None, whole: int | None) -> Forecast | None:
        """Return how many distinct rows a GROUP BY should leave, and what it must sum; None for too small a sample.

        `size` counts the rows that meet the conditions, and `whole` all the table's rows, where they are known.
        """
        scan, sample = self.scan, None
        if (most := size or whole or (None if scan.engine.at_site else sys.maxsize)) is not None:
            first = self._sample(scan.table.sql, _FIRST_ROWS, self.summable)
            if first is None or first.lower_bound(_KEY_COLUMNS, most) > _most_that_pay(most):
                return None if first is None else self._declined(first)
        counted = dict(list({**self.summable, **self.keys, **self.others}.items())[: self._most_counted_columns()])
        sample_rows = min(max((whole or 0) / _SAMPLED_ONE_IN, 4 * _FIRST_ROWS), _SAMPLE_ROWS)
        if (
            whole
            and whole > 2 * sample_rows
            and (source := scan.engine.spread_sample(scan.table, sample_rows / whole, whole))
        ):
            sample = self._sample(source, 4 * _SAMPLE_ROWS, counted)
        if sample is not None and whole:
            return self._chosen(
                sample, size or (whole * min(sample.rows / sample_rows, 1) if scan.conditions else whole)
            )
        if (sample := self._sample(scan.table.sql, _SAMPLE_ROWS, counted)) is None:
            return None
        if sample.rows < _SAMPLE_ROWS or size is not None:
            return self._chosen(sample, size or sample.rows)
        # Counting the rows may take a pass. Skip it if grouping pays at any large size, or pays at none.
        if (forecast := self._chosen(sample, LEAST_REPEATS * FEW_DISTINCT_ROWS)).n_distinct_rows <= FEW_DISTINCT_ROWS:
            return forecast
        if sample.lower_bound(_KEY_COLUMNS, sys.maxsize) > MOST_DISTINCT_ROWS:
            return forecast
        counts = select({"n_rows": "COUNT(*)"}, scan.table.sql, scan.conditions)
        return self._chosen(sample, scan.run(counts)[0][0].as_py())

    def _most_counted_columns(self) -> int:
        """Return how many columns may have their values counted singly: as many as fit in half of DuckDB's memory.

        The inputs that may be summed are always counted, since the choice of what to sum depends on them.
        """
        if (resources := self.scan.engine.resources) is None:
            return _MOST_COUNTED_COLUMNS
        room = resources.memory / 2 / (_GROUPING_SET_BYTES * resources.threads)
        return max(int(min(room, _MOST_COUNTED_COLUMNS)), len(self.summable))

    def _declined(self, sample: _Sample) -> Forecast:
        """Return the verdict not to collapse repeated rows. For a linear model it lists sums for the first pass."""
        names = self._may_be_summed(sample) if self.needed.is_linear else []
        return Forecast(summation_of(self.needed, names, sample.centre) if names else Summation(), math.inf)

    def _may_be_summed(self, sample: _Sample) -> list[str]:
        """Return the inputs that may be summed, leaving out a response that may be binary and so must be grouped by."""
        stays = self.needed.response if self.needed.needs_three_values else None
        names = [name for name in self.summable if name != stays or sample.seen(name) > 2]
        return names if can_sum(self.needed, names) else []

    def _chosen(self, sample: _Sample, size: float) -> Forecast:
        """Return the forecast for a table of `size` rows, with the choice of which inputs to sum.

        An input is grouped by, and not summed, while the distinct rows stay few, since a sum may cost a logarithm on
        every row.
        """
        most, summed = _most_that_pay(size), self._may_be_summed(sample)
        everything = sample.estimate(_ALL_COLUMNS, size)
        values = {name: sample.estimate(name, size) for name in sample.counts if name in {**self.keys, **self.summable}}

        def n_distinct(summed: Sequence[str]) -> float:
            keyed = [name for name in self.summable if name not in summed]
            product = sample.estimate(_KEY_COLUMNS, size) * math.prod(values[name] for name in keyed)
            return max([min(product, everything), *(count for name, count in values.items() if name not in summed)])

        for name in list(summed):
            rest = [other for other in summed if other != name]
            if n_distinct(rest) <= max(min(most, FEW_DISTINCT_ROWS), n_distinct(summed)) and can_sum(self.needed, rest):
                summed = rest
        factors = (name for name, each in self.scan.fields.items() if each.factor and name in sample.counts)
        if n_distinct(summed) > most or any(sample.seen(name) > MAX_COLUMNS for name in factors):
            return self._declined(sample)
        summation = summation_of(self.needed, summed, sample.centre) if summed else Summation()
        return Forecast(summation, n_distinct(summed), {name: sample.seen(name) for name in sample.counts})

    def _sample(self, source: str, limit: int, counted: Mapping[str, str]) -> _Sample | None:
        """Count the distinct values of each set of columns in up to `limit` rows. Return None if too few are usable."""
        scan, columns = self.scan.complete(), {**self.keys, **self.summable, **counted}
        sets = {_KEY_COLUMNS: list(self.keys), **{name: [name] for name in counted}}
        sets |= {_ALL_COLUMNS: [*self.keys, *self.summable]} if self.summable else {}
        marks = {f"mark{place}": str(place) for place in range(len(sets))}  # A constant key marks each set's groups.
        rows = select(
            {**named(columns), **marks}, select(columns or {"one": "1"}, source, scan.conditions, limit=limit)
        )
        value = f"CAST(0 AS {scan.dialect.words['double']})"
        if (response := self.needed.response) and response in self.summable:
            value = scan.dialect.null_if_too_large(response)
        items: dict[str, Tree] = {"place": f"COALESCE({', '.join(marks)}, 0)", "n": "COUNT(*)"}
        items |= {"total": f"SUM({value})", "squares": f"SUM({value} * {value})"}
        groups = select(items, rows, groups=[[mark, *names] for mark, names in zip(marks, sets.values(), strict=True)])
        counts = {"seen": "COUNT(*)", "n_rows": "SUM(n)", "total": "SUM(total)", "squares": "SUM(squares)"}
        counts |= {name: f"SUM(CASE WHEN n = {n} THEN 1 ELSE 0 END)" for name, n in (("once", 1), ("twice", 2))}
        query = select({"place": "place", **counts}, groups, groups=[["place"]])
        found = scan.engine.numbers(scan.dialect.render(select({"*": "*"}, query, [f"n_rows >= {self.least_rows}"])))
        if not len(found["place"]):
            return None
        names = list(sets)
        by_set = {
            names[int(place)]: {key: float(found[key][row]) for key in counts}
            for row, place in enumerate(found["place"])
        }
        by_keys = by_set[_KEY_COLUMNS]
        mean, mean_square = by_keys["total"] / by_keys["n_rows"], by_keys["squares"] / by_keys["n_rows"]
        is_far = mean**2 > _MOST_UNCENTRED_DEVIATIONS**2 * (mean_square - mean**2)
        return _Sample(int(by_keys["n_rows"]), {_ALL_COLUMNS: by_keys, **by_set}, mean if is_far else 0.0)


def _most_that_pay(size: float) -> float:
    """Return the most distinct rows at which a table of `size` rows is still worth grouping."""
    return min(size / LEAST_REPEATS, MOST_DISTINCT_ROWS)
