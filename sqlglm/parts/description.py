"""What some parts hold is described here: as a table with a row for each, and in words for the owner of a file."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence

import pyarrow as pa

from sqlglm.errors import counted, printable
from sqlglm.formula.design import level_name
from sqlglm.parts.layout import COUNT, PART
from sqlglm.parts.part import Part

_WIDTH = 100
_CAUTION = (
    "That is not differential privacy. A sum over many rows can still be non-zero on few of them, as for the events "
    "at one level or a rare pair of levels, and the files of two rounds can be compared. Any Parquet reader shows "
    "all of the file."
)


def overview(parts: Sequence[tuple[Part, str]]) -> pa.Table:
    """Return a row for each part, which is given with a word for what became of it."""
    schema = {PART: pa.string(), "state": pa.string(), COUNT: pa.float64(), "n_dropped": pa.int64()}
    schema |= {"representatives": pa.int64(), "smallest_n": pa.float64(), "exact": pa.bool_()}
    rows = (
        (part.label, state, part.about.n_obs, part.about.dropped, len(part.n), min(part.n, default=None), part.is_exact)
        for part, state in parts
    )
    return pa.Table.from_pylist([dict(zip(schema, row, strict=True)) for row in rows], pa.schema(schema))


def contents(path: str, parts: Sequence[Part]) -> str:
    """Return an account of all that a file of these parts holds, by which its owner can decide whether to send it."""
    lines = [f"{path} holds {counted(len(parts), 'part')}, and nothing else."]
    for part in parts:
        lines += ["", f"The part {part.label!r} stands for {counted(part.about.n_obs)}. It has:"]
        lines += [_wrapped(each, "- ", "  ") for each in _holdings(part)]
    least = min((part.about.min_rows for part in parts), default=1)
    rule = f"Every row and sum is of at least {counted(least)}." if least > 1 else "A row or a sum may be of one row."
    return "\n".join([*lines, "", _wrapped(f"{rule} {_CAUTION}")])


def _holdings(part: Part) -> list[str]:
    """Return a phrase for each thing that a part holds."""
    about, recipe = part.about, part.about.recipe
    options = [f"{name}={each.text!r}" for name, each in recipe.multipliers.items()]
    options += [] if about.where is None else [f"where={about.where!r}"]
    found = [
        f"the call: {', '.join([recipe.formula, f'{recipe.family} family', f'{recipe.link} link', *options])};",
        f"the names and types of the columns {', '.join(about.columns)};",
        *(
            f"every level of the type of {name}, used or not: {', '.join(each.levels)};"
            for name, each in about.columns.items()
            if each.levels
        ),
        *(["the path, the size and the time of its file;"] if about.file else []),
        f"the number of rows that were dropped for a missing value, {about.dropped:,};",
    ]
    sizes = f"Each stands for {min(part.n, default=0):,.0f} to {counted(max(part.n, default=0))}"
    if part.is_exact:
        return [*found, f"{counted(len(part.n), 'distinct row')} of those columns, with their very values. {sizes}."]
    for variable in (each for each in about.variables if each.levels):
        counts = ", ".join(
            f"{level_name(level)} {n:,}" for level, n in zip(variable.levels, variable.counts, strict=True)
        )
        found.append(f"the rows at each level of {variable.key.removesuffix(' as a factor')}: {counts};")
    numbers = "a centre and bounds, from its mean and variance" if about.min_rows > 1 else "a centre and the extremes"
    return [
        *found,
        f"for each number, {numbers};",
        f"{counted(len(part.n), 'representative')}, which are weighted means of blocks of rows. {sizes};",
        f"sums over all its rows for {counted(len(about.names), 'design column')}: the deviance, the score and the "
        "information at the coefficients that it lists, and each column's total, total with the response, and size.",
    ]


def _wrapped(text: str, first: str = "", rest: str = "") -> str:
    return textwrap.fill(printable(text), _WIDTH, initial_indent=first, subsequent_indent=rest)
