"""The sums that are taken from the batches of a streamed profile, so that they cost no scan of their own."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sqlglm.algebra import Array, column, integer
from sqlglm.formula.design import Level
from sqlglm.passes.batches.fetching import Batch
from sqlglm.passes.batches.kernel import Kernel, Shares
from sqlglm.passes.batches.keyed import KeyedTotals
from sqlglm.passes.batches.program import BatchProgram
from sqlglm.passes.codes import recoded
from sqlglm.passes.plan import SMALL_TABLE
from sqlglm.passes.request import Aggregates

_MOST_KEYED_TOTALS = SMALL_TABLE  # Totals by more values than this would be no small table, and are given up.
BatchShares = tuple[Shares | None, tuple[int, Sequence[Any]] | None]


class ProfileSums:
    """Adds up `totals` of the response and the weights and, with a `kernel`, the sums of a fit's first pass.

    The totals are taken for each value of the input `by`, if one is named. The kernel codes factors by `levels`.
    """

    def __init__(
        self,
        totals: Aggregates,
        by: str | None = None,
        kernel: Kernel | None = None,
        levels: Mapping[str, Sequence[Level]] = {},
    ) -> None:
        self.kernel, self.levels, self._by, self._has_totals = kernel, levels, by, bool(totals)
        self._places = {name: {level: place for place, level in enumerate(own)} for name, own in levels.items()}
        self._program = BatchProgram([column(by) if by else integer(0), *(term for _, term in totals.values())])
        self._totals = KeyedTotals(totals)

    def shares(self, batch: Batch, met: Mapping[str, Sequence[Any]]) -> BatchShares:
        """Return one batch's share of the first pass, and its rows' terms of the totals. Any thread may call this.

        `met` has the level of each code in the batch. A level outside `levels` is summed as the first one, so the
        caller must discard the sums if the profile shows such a level.
        """
        columns = dict(batch.columns)
        for name, places in self._places.items():
            if met[name]:
                columns[name] = recoded(columns[name], np.array([places.get(level, 0) for level in met[name]]))
        shares = self.kernel.shares(columns, batch.rows) if self.kernel and batch.rows else None
        return shares, (batch.rows, self._program(columns)) if self._has_totals else None

    def add(self, shares: BatchShares) -> None:
        if self.kernel and shares[0] is not None:
            self.kernel.add(shares[0])
        if shares[1] is not None and self._has_totals:
            self._totals.add(shares[1])
            self._has_totals = self._totals.size <= _MOST_KEYED_TOTALS

    def totals(self) -> dict[str, Array]:
        """Return the totals, with the values of `by` that they belong to; nothing if those values proved too many."""
        if not self._has_totals:
            return {}
        values, totals = self._totals.result()
        del totals["n_rows"]
        return totals | ({self._by: values} if self._by else {})
