"""A part is defined here as plain data: what it was made for, and what it keeps in place of its rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import pyarrow as pa

from sqlglm.algebra import Array
from sqlglm.formula.design import Level
from sqlglm.solvers.representatives import Representatives

MULTIPLIERS = ("weights", "frequency", "exposure")


@dataclass(frozen=True)
class Multiplier:
    """This records the weights, the frequency or the exposure with which a part was made."""

    text: str
    column: str | None  # the column, if the text is only that. Other text is shown and compared, and never run.


@dataclass(frozen=True)
class Recipe:
    """A recipe describes the model for which a part was made. Parts that are fitted together must agree on it."""

    formula: str  # as it was written, which is only ever shown
    terms: tuple[str, ...]  # the response, terms and offsets, in a form that ignores their order and spelling
    multipliers: Mapping[str, Multiplier]  # by option
    constants: Mapping[str, tuple[Level, ...]]  # see estimators/data/fixed.py
    time_zone: str | None = None  # in which clock times were read, if the model reads any
    family: str | None = None  # None in a part with no usable row, unless it was given
    link: str | None = None
    settings: Mapping[str, float] = field(default_factory=dict)
    is_family_given: bool = False
    outcomes: tuple[Level, ...] = ()  # the two values of a response that is coded as 0 and 1

    def multiplier_text(self, option: str) -> str | None:
        """Return one of `MULTIPLIERS` as it was written; None if it was not given."""
        return self.multipliers[option].text if option in self.multipliers else None


@dataclass(frozen=True)
class SourceColumn:
    """A source column's type, as far as a table of parts cannot show it."""

    kind: str
    levels: tuple[str, ...] = ()  # an ENUM's
    unordered: bool = False


@dataclass(frozen=True)
class KeptVariable:
    """A predictor as one part found it: a factor's levels with their counts, or a number's centre and range."""

    key: str  # the same in every part, however each spelt the variable
    levels: tuple[Level, ...] = ()
    counts: tuple[int, ...] = ()
    centre: float = 0.0
    low: float = 0.0  # At a site these two are bounds that follow from the mean and the variance.
    high: float = 0.0


@dataclass(frozen=True)
class Totals:
    """These are the single numbers that a part sums over its rows."""

    weight: float
    response: float  # the weighted sum
    constant: float  # the term of the log-likelihood that no coefficient enters
    loss: float  # the deviance at the anchor
    pearson: float  # Pearson's statistic at the anchor, in a family that estimates its dispersion
    offset_moment: float  # the offsets' share of the checksum `moment`
    # The weight, mean, linear predictor and deviance from which the null deviance follows; empty where it does not.
    null: tuple[float, ...] = ()


@dataclass(frozen=True)
class SourceFile:
    """This records the version of the file from which a part was made, so that the file is not read again."""

    size: int
    modified: int  # in nanoseconds
    options: str  # those that choose or divide its rows


@dataclass(frozen=True)
class About:
    """This is all of a part that is not an array of numbers. It is stored as JSON."""

    recipe: Recipe
    columns: Mapping[str, SourceColumn]
    min_rows: int
    size: int  # the usable rows
    n_obs: float  # the same, counted by any frequency
    dropped: int  # the rows with a missing value
    is_sent: bool  # whether it was written to a file, to be sent away
    where: str | None = None  # only ever shown
    file: SourceFile | None = None
    variables: tuple[KeptVariable, ...] = ()  # The rest are empty in an exact part.
    names: tuple[str, ...] = ()  # of the design's columns, in which the arrays are held
    totals: Totals | None = None
    is_binary: bool = False  # whether the family is binomial, and every response is 0 or 1


@dataclass(frozen=True)
class Sums:
    """These are the arrays that a part sums over its rows, with an entry for each column of its design."""

    anchor: Array  # the coefficients at which the representatives were made, and the next three were taken
    score: Array
    curvature: Array  # minus the Hessian
    information: Array  # its expectation, from which standard errors come
    weights: Array  # X'w
    responses: Array  # X'wy
    sizes: Array  # the size of a value in each column, by its fourth moment; 1 for a dummy
    # The derivatives of Pearson's statistic, if the family estimates a dispersion that is not the deviance's
    pearson_slope: Array | None = None
    pearson_curvature: Array | None = None


@dataclass(frozen=True, eq=False)
class Part:
    """A part of the rows. An exact one holds its distinct rows, and any other holds representatives and sums."""

    label: str
    about: About
    n: Array  # how many rows each distinct row or representative stands for
    rows: pa.Table  # the source's columns: the distinct rows if the part is exact, and otherwise none
    representatives: Representatives | None = None
    sums: Sums | None = None

    @property
    def is_exact(self) -> bool:
        return self.sums is None
