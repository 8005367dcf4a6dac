"""A part is refused here if a value is so rare in it that a sum over all its rows would be one over a few."""

from __future__ import annotations

from sqlglm.algebra import column, indicator
from sqlglm.errors import SqlglmError
from sqlglm.estimators.data.dataset import Dataset
from sqlglm.estimators.data.variables import FREQUENCY, WEIGHTS


def check_nothing_is_rare(data: Dataset, min_rows: int) -> None:
    """Refuse a level with under `min_rows` rows, and a number that leaves its least or its greatest value on so few.

    The response counts too, since the sums of a few events would give away those rows' predictors.
    """
    fields, ranges = data.scan.fields, data.profile.ranges
    for name, counts in data.profile.levels.items():
        if rare := [level for level, count in counts.items() if count < min_rows]:
            raise SqlglmError(
                f"The level {rare[0]!r} of {fields[name].name!r} has fewer than {min_rows} rows, and so may not leave. "
                "Merge the rare levels, or leave their rows out with where=, or lower min_rows=."
            )
    varying = {name: ends for name, ends in ranges.items() if ends[0] < ends[1] and name not in (WEIGHTS, FREQUENCY)}
    tallies = {f"{name}_above": indicator(column(name) > low) for name, (low, _) in varying.items()}
    tallies |= {f"{name}_below": indicator(column(name) < high) for name, (_, high) in varying.items()}
    others = data.rows.sums(tallies, "looking for rare values") if tallies else {}
    if few := [name.rpartition("_")[0] for name, count in others.items() if count < min_rows]:
        raise SqlglmError(
            f"{fields[few[0]].name!r} has one value on all but fewer than {min_rows} rows, whose other values its sums "
            "would give away. Represent more rows together, or lower min_rows=."
        )
