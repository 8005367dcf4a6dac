"""What the plan asks about a table, answered by queries that read few of its rows."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from sqlglm.formula.terms import MAX_COLUMNS
from sqlglm.passes.batch_profile import kept_row_bytes
from sqlglm.passes.plan import SMALL_TABLE, Job, most_kept_bytes
from sqlglm.passes.profile import first_level_counts
from sqlglm.passes.sample import Sample, block_sample
from sqlglm.passes.scan import Scan
from sqlglm.passes.text_hashes import FIRST_ROWS
from sqlglm.translation.trees import select


@dataclass
class TableFacts:
    """The size, memory and levels of a table that has not been profiled. Each is queried when first asked for."""

    scan: Scan
    labels: Sequence[str]  # the keys whose codes would be kept with the rows
    job: Job
    response: str
    count: Callable[[], int]  # counts the scan's rows, which under a condition reads that condition's columns
    is_local: bool
    true_levels: Mapping[str, int] | None = None  # how many levels each factor has, once the profile is known

    @cached_property
    def _whole(self) -> int | None:
        """The table's count of rows before any condition, or None if finding it would take a scan."""
        if self.is_local and not self.scan.conditions:
            return self.count()
        return self.scan.engine.rough_size(self.scan.table)

    @cached_property
    def most_rows(self) -> int:
        """A bound on the scan's rows: their count, or the whole table's if they are clearly many, to spare a scan."""
        if self._whole is None or (self._whole <= SMALL_TABLE and not self.is_local):
            return self.count()  # A server's own estimate can be far off.
        if self._whole <= SMALL_TABLE or not self.scan.conditions or self._has_many_rows():
            return self._whole
        return self.count()

    def _has_many_rows(self) -> bool:
        """Return whether over SMALL_TABLE rows meet the conditions, by a query that stops at that many."""
        head = select({"n": "COUNT(*)"}, self.scan.values([], SMALL_TABLE + 1))
        return self.scan.run(head)[0][0].as_py() > SMALL_TABLE

    def is_small(self) -> bool:
        """Return whether the scan has at most SMALL_TABLE rows."""
        return self.most_rows <= SMALL_TABLE

    def kept_bytes(self) -> float:
        """Return a bound on the memory that the coded rows would take."""
        each, resources = kept_row_bytes(self.scan, self.labels), self.scan.engine.resources
        if resources and self.most_rows * each > most_kept_bytes(resources):
            self.most_rows = self.count()  # The conditions may leave few enough rows to keep.
        return self.most_rows * each

    def level_counts(self) -> Iterator[Mapping[str, int]]:
        """Yield counts of each factor's levels, each from more of the table than the one before."""
        if self.true_levels is not None:
            yield {name: self.true_levels[name] for name in self._first_levels}
            return
        yield self._first_levels
        if self._first_levels and self.job.has_pilot and self.sample:  # A sorted table's first rows lack levels.
            yield {name: len(levels) for name, levels in self.sample.levels.items() if name != self.response}

    @cached_property
    def _first_levels(self) -> dict[str, int]:
        """About how many levels each factor among the predictors has in the table's first rows."""
        predictors = {name: self.scan.fields[name] for term in self.job.terms for name in term}
        return first_level_counts(replace(self.scan, fields=predictors), FIRST_ROWS)

    @cached_property
    def sample(self) -> Sample | None:
        """A sample of the table's blocks for a pilot; None if the engine stores nothing or the design is very wide."""
        levels = self._first_levels
        columns = 1 + sum(math.prod(max(levels.get(name, 2) - 1, 1) for name in term) for term in self.job.terms)
        if not self.scan.engine.can_keep or columns > MAX_COLUMNS / 2:
            return None
        return block_sample(self.scan, self.response, columns, self._whole, self.count, fetch=self.is_local)
