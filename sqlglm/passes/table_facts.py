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
    """The facts of a table that has not been profiled. Each may cost a query, and is found when first asked for."""

    scan: Scan
    labels: Sequence[str]  # the keys whose codes would be kept with the rows
    job: Job
    response: str
    count: Callable[[], int]  # counts the scan's rows, which under a condition reads that condition's columns
    is_local: bool
    true_levels: Mapping[str, int] | None = None  # the count of each factor's, once the profile is known

    @cached_property
    def _whole(self) -> int | None:
        """The table's size before any condition, if that is known without a scan."""
        if self.is_local and not self.scan.conditions:
            return self.count()
        return self.scan.engine.rough_size(self.scan.table)

    @cached_property
    def most_rows(self) -> int:
        """The scan's rows; or, to spare a count, the whole table's where the scan clearly has many."""
        if self._whole is None or (self._whole <= SMALL_TABLE and not self.is_local):
            return self.count()  # a server's own estimate can be far off
        if self._whole <= SMALL_TABLE or not self.scan.conditions or self._has_many_rows():
            return self._whole
        return self.count()

    def _has_many_rows(self) -> bool:
        """Whether over SMALL_TABLE rows meet the conditions. The query stops as soon as it has seen that many."""
        head = select({"n": "COUNT(*)"}, self.scan.values([], SMALL_TABLE + 1))
        return self.scan.run(head)[0][0].as_py() > SMALL_TABLE

    def is_small(self) -> bool:
        """Whether the scan has at most SMALL_TABLE rows."""
        return self.most_rows <= SMALL_TABLE

    def kept_bytes(self) -> float:
        """Return a bound on the memory that the coded rows would take."""
        each, resources = kept_row_bytes(self.scan, self.labels), self.scan.engine.resources
        if resources and self.most_rows * each > most_kept_bytes(resources):
            self.most_rows = self.count()  # the conditions may leave few enough
        return self.most_rows * each

    def level_counts(self) -> Iterator[Mapping[str, int]]:
        """Yield counts of each factor's levels, each from more of the table than the one before."""
        if self.true_levels is not None:
            yield {name: self.true_levels[name] for name in self._first_levels}
            return
        yield self._first_levels
        if self._first_levels and self.job.has_pilot and self.sample:  # the table may be sorted
            yield {name: len(levels) for name, levels in self.sample.levels.items() if name != self.response}

    @cached_property
    def _first_levels(self) -> dict[str, int]:
        predictors = {name: self.scan.fields[name] for term in self.job.terms for name in term}
        return first_level_counts(replace(self.scan, fields=predictors), FIRST_ROWS)

    @cached_property
    def sample(self) -> Sample | None:
        """A sample of blocks, where one can be fetched or stored and no factor looks like an ID."""
        levels = self._first_levels
        columns = 1 + sum(math.prod(max(levels.get(name, 2) - 1, 1) for name in term) for term in self.job.terms)
        if not self.scan.engine.can_keep or columns > MAX_COLUMNS / 2:
            return None
        return block_sample(self.scan, self.response, columns, self._whole, self.count, fetch=self.is_local)
