"""Whether grouping the rows will pay, and which inputs to sum, judged from a sample.

The count of cells is estimated as that of species is, from those seen once and twice (Chao 1984). That errs on the low
side, so the first rows are enough to turn a table down. To accept one takes rows from all over it, where those are
cheap to get.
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

LEAST_REPEATS = 8  # on average, from which a GROUP BY and passes over its cells beat passes over the rows
MOST_DISTINCT_ROWS = 3_000_000  # whose hash table takes about 300 MB
FEW_DISTINCT_ROWS = 100_000  # up to which a fit of the cells takes no time to speak of
_FIRST_ROWS, _SAMPLE_ROWS = 4_096, 32_768  # in each, some pairs of rows share a cell if the cells are few enough
_SAMPLED_ONE_IN = 50  # rows of a middling table that are sampled
_FEWEST_SAMPLE_ROWS = 1_000  # in a sample that tells anything. A smaller table is not worth grouping.
_MOST_COUNTED_COLUMNS = 24  # columns whose values are counted one by one
_GROUPING_SET_BYTES = 5e6  # that DuckDB sets aside on each thread for each set of columns, however few its values are
_MOST_UNCENTRED_DEVIATIONS = 3  # standard deviations from zero, beyond which a mean is subtracted before squaring
_ALL_COLUMNS, _KEY_COLUMNS = "all", "keys"


@dataclass(frozen=True)
class Forecast:
    """What a sample foretells of the GROUP BY that would reduce the rows to cells."""

    summation: Summation
    n_distinct_rows: float  # that the sample leads us to expect. Infinity where grouping will not pay.
    seen: Mapping[str, int] = field(default_factory=dict)  # how many values of each column the sample had

    @property
    def pays(self) -> bool:
        return math.isfinite(self.n_distinct_rows)


@dataclass(frozen=True)
class _Sample:
    rows: int
    counts: Mapping[str, Mapping[str, float]]  # for each set of columns: the cells seen, those seen once, and twice
    centre: float  # of the response

    def seen(self, name: str) -> int:
        return int(self.counts[name]["seen"])

    def lower_bound(self, name: str, size: float) -> float:
        """Chao's bound on the cells in a table of this many rows. It is near the truth if they are of like size."""
        seen, once, twice = (self.counts[name][each] for each in ("seen", "once", "twice"))
        return min(seen + once * (once - 1) / (2 * (twice + 1)) if twice else math.inf, self._upper_bound(name, size))

    def estimate(self, name: str, size: float) -> float:
        """The bound, raised by more the further it lies beyond the sample: skewed columns have many rare cells."""
        lower_bound = self.lower_bound(name, size)
        return min(lower_bound * math.sqrt(lower_bound / self.seen(name)), self._upper_bound(name, size))

    def _upper_bound(self, name: str, size: float) -> float:
        """The cells if every row that is like those seen once has its own."""
        return self.seen(name) + self.counts[name]["once"] * max(size / self.rows - 1, 0)


class Forecaster:
    """`keys` and `summable` are SQL by name: what must be in the key, and what may be summed. `others` are counted."""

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
        """`size` is the count of the scan's rows, and `whole` that of the table's, where they are known."""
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
        # A count may be a pass. It is not needed where even the smallest large table would pay, or no table would.
        if (forecast := self._chosen(sample, LEAST_REPEATS * FEW_DISTINCT_ROWS)).n_distinct_rows <= FEW_DISTINCT_ROWS:
            return forecast
        if sample.lower_bound(_KEY_COLUMNS, sys.maxsize) > MOST_DISTINCT_ROWS:
            return forecast
        counts = select({"n_rows": "COUNT(*)"}, scan.table.sql, scan.conditions)
        return self._chosen(sample, scan.run(counts)[0][0].as_py())

    def _most_counted_columns(self) -> int:
        """As many as fit in half of the memory. Only those that may be summed cannot be done without."""
        if (resources := self.scan.engine.resources) is None:
            return _MOST_COUNTED_COLUMNS
        room = resources.memory / 2 / (_GROUPING_SET_BYTES * resources.threads)
        return max(int(min(room, _MOST_COUNTED_COLUMNS)), len(self.summable))

    def _declined(self, sample: _Sample) -> Forecast:
        """A linear model's profile still sums its response."""
        names = self._may_be_summed(sample) if self.needed.is_linear else []
        return Forecast(summation_of(self.needed, names, sample.centre) if names else Summation(), math.inf)

    def _may_be_summed(self, sample: _Sample) -> list[str]:
        stays = self.needed.response if self.needed.needs_three_values else None
        names = [name for name in self.summable if name != stays or sample.seen(name) > 2]
        return names if can_sum(self.needed, names) else []

    def _chosen(self, sample: _Sample, size: float) -> Forecast:
        """An input stays in the key while the cells are few, since a sum may cost a logarithm on every row."""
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
        """One query, which returns a row for each set of columns. None if the sample has too few usable rows."""
        scan, columns = self.scan.complete(), {**self.keys, **self.summable, **counted}
        sets = {_KEY_COLUMNS: list(self.keys), **{name: [name] for name in counted}}
        sets |= {_ALL_COLUMNS: [*self.keys, *self.summable]} if self.summable else {}
        marks = {f"mark{place}": str(place) for place in range(len(sets))}  # each set is known by a constant in it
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
    return min(size / LEAST_REPEATS, MOST_DISTINCT_ROWS)
