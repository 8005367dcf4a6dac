"""The rows are divided here into the folds of a cross-validation."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from sqlglm.algebra import ONE, Expr, indicator, integer, maximum
from sqlglm.errors import SqlglmError
from sqlglm.estimators.data.dataset import Dataset
from sqlglm.estimators.data.variables import FOLD
from sqlglm.passes.rows import Rows
from sqlglm.passes.values import key_values, split_distinct_rows, with_distinct_values

MAX_FOLDS = 100


@dataclass(frozen=True)
class Folds:
    """The folds of a cross-validation are held as expressions over the rows."""

    rows: Rows
    labels: list[Any]
    shares: list[Expr]  # for each fold, the share of a row that it holds
    key: Expr | None  # the row's fold, where each row lies in just one


def make_folds(data: Dataset, rows: Rows, folds: int | str, frequency: Expr, seed: int) -> Folds:
    """Return folds by the column that `folds` names, or so many by a hash of position, which separates equal rows."""
    if isinstance(folds, str):
        labels = key_values(data.scan, rows, FOLD)
        _check_count(len(labels))
        rows, key, _ = with_distinct_values(rows, data.scan.keys[FOLD], labels, FOLD)
    else:
        _check_count(folds)
        (rows, key), labels = rows.with_random_integer(seed, "folds", folds), list(range(1, folds + 1))
        if not data.scan.table.steady:
            rows, key = rows.with_stored(key)
        rows = split_distinct_rows(rows, key, folds)
        if frequency is not ONE:
            # These shares have the mean and the covariance of those of n rows dealt at random.
            own = 1 / maximum(frequency, 1) ** 0.5
            spread = [(1 - own) / folds + own * indicator(key.equals(integer(fold))) for fold in range(folds)]
            return Folds(rows, labels, spread, None)
    shares = [indicator(key.equals(integer(fold))) for fold in range(len(labels))]
    rows.need_large_groups(key, "Some fold")
    return Folds(rows, labels, shares, key)


def _check_count(count: int) -> None:
    if not 2 <= count <= MAX_FOLDS:
        raise SqlglmError(f"Cross-validation takes 2 to {MAX_FOLDS} folds, not {count:,}. Change folds=.")
