"""The parsing of `partition=`, whose terms, joined by `+`, say how to divide the rows into blocks."""

from __future__ import annotations

from dataclasses import dataclass

from sqlglm.errors import SqlglmError
from sqlglm.formula.parser import read_variable
from sqlglm.formula.scanner import read_call, scan, source_text, split
from sqlglm.formula.terms import Names, Variable

# The largest size that each function of a partition takes: the m of quantiles(m), or the k of kmeans(k)
SIZE_LIMITS = {"quantiles": 1_000, "correlation_quantiles": 1_000_000, "kmeans": 10_000}


@dataclass(frozen=True)
class Split:
    """One term of a partition, such as month or kmeans(64), which divides the rows into blocks."""

    scheme: str  # "values", for the distinct values of one variable, or a key of SIZE_LIMITS
    size: int
    variables: tuple[Variable, ...]  # empty where the term names none, and so uses the model's numeric predictors


def parse_partition(text: str, names: Names) -> list[Split]:
    """Return the distinct terms of a partition's text. A text that is a column's name needs no quotes."""
    if names.find(text):
        return [Split("values", 0, (names.column(text),))]
    runs = split(scan(text), "+")
    if not all(runs):
        raise SqlglmError(f"A term is missing in the partition {text[:200]!r}. Write it as in 'month + kmeans(64)'.")
    return list(dict.fromkeys(_term(source_text(text, run), names) for run in runs))


def _term(text: str, names: Names) -> Split:
    """Parse one term of a partition: a call such as quantiles(4, x), or else a variable whose values are the blocks."""
    function, arguments = read_call(text)
    scheme = function.lower()
    if scheme not in SIZE_LIMITS:
        return Split("values", 0, (read_variable(text, names),))
    size, *columns = arguments
    if not (
        size.isascii() and size.isdigit() and len(size) < 9 and 0 < int(size) <= SIZE_LIMITS[scheme] and all(columns)
    ):
        raise SqlglmError(
            f"{scheme} takes a whole number from 1 to {SIZE_LIMITS[scheme]:,} and then, if you wish, columns, as in "
            f"{scheme}(4, distance). Got {text[:200]!r}."
        )
    return Split(scheme, int(size), tuple(dict.fromkeys(map(names.variable, columns))))
